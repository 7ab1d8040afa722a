"""How much memory a program needs, and how much a device has, without compiling anything."""

import math
from collections.abc import Callable, Iterable, Sequence
from typing import Any

from jax.extend.core import Jaxpr, Primitive

from .devices import Device, is_distributed
from .jaxprs import all_equations

SCRATCH: dict[Primitive, Callable[..., int]] = {}
"""For a primitive that hides large arrays, their bytes. It takes the arguments of a shape rule."""

_SHARE_OF_MEMORY = 0.5
_ASSUMED_BYTES = 2**31
"""The memory of a device that reports none."""


def total_bytes(types: Iterable[Any]) -> int:
    """The size of arrays of these shapes and types. What has no shape counts as nothing."""
    arrays = [each for each in types if hasattr(each, "shape")]
    return sum(math.prod(array.shape) * array.dtype.itemsize for array in arrays)


def estimate_bytes(jaxpr: Jaxpr) -> int:
    """A generous estimate: every intermediate value counts, as if no memory were used twice."""
    total = 0
    for equation in all_equations(jaxpr):
        total += total_bytes(variable.aval for variable in equation.outvars)
        scratch_bytes = SCRATCH.get(equation.primitive)
        if scratch_bytes is not None:
            operand_types = [atom.aval for atom in equation.invars]
            total += scratch_bytes(*operand_types, **equation.params)
    return total


def _memory_of(device: Device) -> int:
    report = device.memory_stats() or {}
    return report.get("bytes_limit", _ASSUMED_BYTES)


def usable_bytes(devices: Sequence[Device]) -> int:
    """What one program may take on each device."""
    if is_distributed(devices):  # all processes of a job must get the same answer
        return int(_SHARE_OF_MEMORY * _ASSUMED_BYTES)
    return int(_SHARE_OF_MEMORY * min(map(_memory_of, devices)))
