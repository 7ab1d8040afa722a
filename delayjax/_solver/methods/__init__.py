"""The integration methods. Each is a module that defines `METHOD`; see `interface.py`."""

import importlib

from .interface import Method

NAMES = ("dopri5", "dop853", "radau")
"""What `solve` accepts as `method`, besides "auto". Each is the name of a module here."""


def method_named(name: str) -> Method:
    """The method called `name`."""
    if name not in NAMES:
        choices = ", ".join(f'"{choice}"' for choice in ("auto", *NAMES))
        raise ValueError(f"method must be one of {choices}, got {name!r}.")
    module = importlib.import_module(f"{__name__}.{name}")
    return module.METHOD
