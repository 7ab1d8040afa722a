"""Evaluating a function with each threshold held on one side, so that it stays smooth.

A *mode* is an integer that says where a level lies, in halves: 2n is exactly at n, and 2n + 1 is
between n and n + 1. For a comparison or a sign, only -1, 0 and 1 occur. A held operation is applied
to half its mode in place of its level.
"""

import math
from collections.abc import Sequence

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Float, Int

from ...._jax.jaxprs import JaxprEqn
from .find import Thresholds
from .unfold import COMPARISONS, interpret

LIVE = -(2**31)
"""The mode of a threshold that is not held."""


def mode_at(levels: Array, rounds: ArrayLike) -> Int[Array, "..."]:
    """The modes that agree with these levels."""
    halves = jnp.where(rounds, jnp.floor(levels) + jnp.ceil(levels), jnp.sign(levels))
    return jnp.clip(halves, -(2**30), 2**30).astype(jnp.int32)


def _level(name: str, operands: Sequence[Array]) -> Array:
    if name in COMPARISONS:
        return lax.sub(*operands)
    return operands[0] + 0.5 if name == "round" else operands[0]


def _result(equation: JaxprEqn, level: Array) -> Array:
    name = equation.primitive.name
    if name in COMPARISONS:
        return COMPARISONS[name](level, jnp.zeros_like(level))
    return equation.primitive.bind(level - 0.5 if name == "round" else level, **equation.params)


def evaluate_held(
    thresholds: Thresholds, args: Sequence[Array], modes: Int[Array, " levels"]
) -> tuple[Array, Float[Array, " levels"]]:
    """The function's result under these modes, and the level of every threshold."""
    places = {}
    levels = {}
    first = 0
    for surface in thresholds.surfaces:
        size = math.prod(surface.shape)
        own = modes[first : first + size].reshape(surface.shape)
        first = first + size
        for equation, is_reversed in zip(surface.equations, surface.reversed, strict=True):
            places[id(equation)] = own, -1 if is_reversed else 1

    def special(equation: JaxprEqn, operands: list[Array]) -> list[Array] | None:
        if id(equation) not in places:
            return None
        mode, sign = places[id(equation)]
        level = levels[id(equation)] = _level(equation.primitive.name, operands)
        held = mode.astype(level.dtype) * (sign / 2)
        return [_result(equation, jnp.where(mode == LIVE, lax.stop_gradient(level), held))]

    (result,) = interpret(thresholds.jaxpr, [*thresholds.constants, *args], special)
    each = [levels[id(surface.equations[0])].ravel() for surface in thresholds.surfaces]
    return result, jnp.concatenate([level.astype(result.dtype) for level in each])
