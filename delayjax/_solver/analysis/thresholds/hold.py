"""Evaluating a function with each threshold held on one side, so that it stays smooth.

A *mode* is an integer that says where a level lies, in halves: 2n is exactly at n, and 2n + 1 is
between n and n + 1. For a comparison or a sign, only -1, 0 and 1 occur. A held operation is applied
to half its mode in place of its level.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Float, Int

from ...._jax.jaxprs import JaxprEqn
from ..interpret import interpret
from .find import Thresholds
from .unfold import COMPARISONS

LIVE = -(2**31)
"""The mode of a threshold that is not held."""
_LARGEST_MODE = 2**30
"""Modes are clipped here, to fit in 32 bits and stay clear of `LIVE`."""


class HeldResult(NamedTuple):
    """What a function gives under some modes."""

    value: Array
    levels: Float[Array, " levels"]


class _EquationHold(NamedTuple):
    """How one equation is held."""

    modes: Int[Array, "..."]
    sign: int
    """-1 if its level is the negative of its surface's."""


def mode_at(levels: Array, rounds: ArrayLike) -> Int[Array, "..."]:
    """The modes that agree with these levels."""
    halves = jnp.where(rounds, jnp.floor(levels) + jnp.ceil(levels), jnp.sign(levels))
    return jnp.clip(halves, -_LARGEST_MODE, _LARGEST_MODE).astype(jnp.int32)


def _level(name: str, operands: Sequence[Array]) -> Array:
    """The level of a threshold. `round` changes at halves, which are shifted to the integers."""
    if name in COMPARISONS:
        return lax.sub(*operands)
    return operands[0] + 0.5 if name == "round" else operands[0]


def _result(equation: JaxprEqn, level: Array) -> Array:
    """What a threshold gives at this level."""
    name = equation.primitive.name
    if name in COMPARISONS:
        return COMPARISONS[name](level, jnp.zeros_like(level))
    operand = level - 0.5 if name == "round" else level
    return equation.primitive.bind(operand, **equation.params)


def _holds(thresholds: Thresholds, modes: Int[Array, " levels"]) -> dict[int, _EquationHold]:
    """The hold of each equation that is a threshold, under the equation's id."""
    holds = {}
    first = 0
    for surface in thresholds.surfaces:
        own_modes = modes[first : first + surface.size].reshape(surface.shape)
        first += surface.size
        for equation, is_reversed in zip(surface.equations, surface.reversed, strict=True):
            holds[id(equation)] = _EquationHold(own_modes, sign=-1 if is_reversed else 1)
    return holds


def evaluate_held(
    thresholds: Thresholds, args: Sequence[Array], modes: Int[Array, " levels"]
) -> HeldResult:
    """The function's result under these modes, and the level of every threshold."""
    holds = _holds(thresholds, modes)
    levels: dict[int, Array] = {}

    def replace(equation: JaxprEqn, operands: list[Array]) -> list[Array] | None:
        hold = holds.get(id(equation))
        if hold is None:
            return None
        level = _level(equation.primitive.name, operands)
        levels[id(equation)] = level
        held_level = hold.modes.astype(level.dtype) * (hold.sign / 2)
        used_level = jnp.where(hold.modes == LIVE, lax.stop_gradient(level), held_level)
        return [_result(equation, used_level)]

    (value,) = interpret(thresholds.jaxpr, [*thresholds.constants, *args], replace)
    by_surface = [levels[id(equation)].ravel() for equation in thresholds.crossed]
    return HeldResult(value, jnp.concatenate([level.astype(value.dtype) for level in by_surface]))
