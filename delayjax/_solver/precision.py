"""Telling the user, once, that a delay model is solved in float32 only because JAX defaults to it.

No error estimate sees the rounding of a model's own terms, so the solver can't tell when float32
has spoiled an answer.
"""

import inspect
import os
import warnings

import numpy as np

from .._jax.arrays import float_dtype, in_float32_block
from .._jax.watch import is_library
from .status import ENABLE_FLOAT64

_MESSAGE = (
    "delayjax is solving in float32, JAX's default. That keeps 7 digits and allows no rtol below "
    "1e-6; where large terms cancel, results can be far off without any error. For float64, call "
    f"{ENABLE_FLOAT64} before making any model or array. To keep float32 without this warning, "
    "set the environment variable JAX_ENABLE_X64=0."
)
_SPELLINGS_OF_OFF = ("0", "false", "f", "no", "n", "off")
"""Those that JAX accepts in an environment variable."""
_warned = False


def _chosen_on_purpose() -> bool:
    # A variable that says "on" was set too late for JAX to read it, and that deserves the warning.
    # Arrays of float32 are no evidence, even NumPy's: any that came from JAX have that type.
    variable = os.environ.get("JAX_ENABLE_X64", "").lower()
    return in_float32_block() or variable in _SPELLINGS_OF_OFF


def _users_stack_level() -> int:
    """The `stacklevel` at which the caller finds the first frame outside delayjax and JAX."""
    frame = inspect.currentframe()
    level = 0
    while frame is not None and is_library(frame.f_globals.get("__name__")):
        frame = frame.f_back
        level += 1
    return level


def warn_of_default_float32() -> None:
    """Warn if float32 is in use and nobody asked for it, at most once in a process."""
    global _warned
    if _warned or float_dtype() == np.float64 or _chosen_on_purpose():
        return
    _warned = True
    warnings.warn(_MESSAGE, stacklevel=_users_stack_level())
