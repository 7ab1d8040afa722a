"""Error control for derivatives.

A mesh that suits the state may be far too coarse for its derivatives: at an equilibrium any step
is exact, while the sensitivities still swing. So when a solve is differentiated, one tangent in
an arbitrary direction rides along with the state, and its error counts too.
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .problem import Frame, Problem, System


def _direction(value: Array, seed: int) -> Array:
    """A change of about the value's own size, spread so that entries don't cancel."""
    weights = np.random.default_rng(seed).uniform(0.5, 1, value.shape) / max(value.size, 1) ** 0.5
    return jnp.where(value == 0, 1, value) * weights.astype(value.dtype)


def _halves(array: Array) -> tuple[Array, Array]:
    state, tangent = jnp.split(array, 2, axis=-1)
    return state, tangent


def _doubled(function: Callable[..., Array], varied: list[bool]) -> Callable[..., Array]:
    """`function` acting on a state that is followed by its tangent."""

    def doubled(params: Any, t: Array, *rest: Any) -> Array:
        values, directions = params
        moving = [value for value, vary in zip(values, varied, strict=True) if vary]
        stacked = []
        if rest:
            x, frame = rest[:2]
            stacked = [x, frame.lagged, frame.lagged_slope, *frame.inputs]

        def call(moving: list[Array], stacked: list[Array]) -> Array:
            fresh = iter(moving)
            merged = [next(fresh) if vary else v for v, vary in zip(values, varied, strict=True)]
            if not rest:
                return function(merged, t)
            x, lagged, lagged_slope, *inputs = stacked
            single = Frame(lagged, lagged_slope, frame.stage, tuple(inputs), *frame[4:])
            return function(merged, t, x, single, *rest[2:])

        primals, tangents = ([_halves(a)[half] for a in stacked] for half in (0, 1))
        return jnp.concatenate(jax.jvp(call, (moving, primals), (directions, tangents)))

    return doubled


def with_probe(system: System, problem: Problem, varied: Problem) -> tuple[System, Problem]:
    """The problem with a tangent along the fields that `varied` marks as True."""

    def followed(value: Array, vary: Any) -> Array:
        tangent = _direction(value, 0) if vary else jnp.zeros_like(value)
        return jnp.concatenate([value, tangent], axis=-1)

    def followed_pieces(pieces: Array, vary: Any) -> Array:
        offset = (jnp.arange(pieces.shape[1]) == 0)[:, None] & vary
        return jnp.concatenate([pieces, jnp.zeros_like(pieces) + offset], axis=-1)

    moving = [value for value, vary in zip(problem.params, varied.params, strict=True) if vary]
    directions = [_direction(value, seed + 1) for seed, value in enumerate(moving)]
    probed = dataclasses.replace(
        system,
        dynamics=_doubled(system.dynamics, varied.params),
        history=_doubled(system.history, varied.params),
        jump=system.jump and _doubled(system.jump, varied.params),
        probed=True,
    )
    return probed, problem._replace(
        params=(problem.params, directions),
        initial=followed(problem.initial, varied.initial),
        pieces=tuple(map(followed_pieces, problem.pieces, varied.pieces)),
    )
