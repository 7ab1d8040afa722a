"""The linear algebra of one step of `descent`: quadratic models inside bounds."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jax.scipy.linalg import cho_solve
from jaxtyping import Array, Bool, Float

from .._jax.linalg import LARGEST_PLAIN_INVERSE, invert
from .._jax.rows import take
from .arrow import Arrow, Curvature, plus_diagonal, scaled


def _equilibrated(matrix: Curvature, free: Array) -> tuple[Curvature, Array]:
    """The matrix of the free unknowns with a unit diagonal, and the scale that makes it so."""
    diagonal = matrix.diagonal()
    free = free & (diagonal > 0)
    scale = jnp.where(free, lax.rsqrt(jnp.where(free, diagonal, 1)), 0)
    # The ridge outweighs round-off, which can leave a singular matrix slightly indefinite.
    ridge = jnp.where(free, 16 * free.size * jnp.finfo(diagonal.dtype).eps, 1)
    return plus_diagonal(scaled(matrix, scale), ridge), scale


def solve_free(
    matrix: Curvature,
    vector: Float[Array, " p"],
    free: Bool[Array, " p"],
    plain: bool = False,
) -> Float[Array, " p"]:
    """Solve a positive semidefinite system for the free unknowns; the others are zero.

    If `plain`, a small one is solved without LAPACK, which a fused CPU kernel can't call.
    """
    unit, scale = _equilibrated(matrix, free)
    if isinstance(unit, Arrow):
        return scale * unit.solve(scale * vector)
    if plain and vector.size <= LARGEST_PLAIN_INVERSE:
        return scale * (invert(unit) @ (scale * vector))
    is_lower = True
    return scale * cho_solve((jnp.linalg.cholesky(unit), is_lower), scale * vector)


class _Elimination(NamedTuple):
    """The system that is left, and the decrease due to the unknowns eliminated so far."""

    matrix: Array
    vector: Array
    fall: Array


def predicted_decrease(
    gradient: Float[Array, " p"], curvature: Curvature, free: Bool[Array, " p"]
) -> Float[Array, ""]:
    """How far the model falls to its minimum in the free unknowns; NaN if it is indefinite."""
    if gradient.size > LARGEST_PLAIN_INVERSE or isinstance(curvature, Arrow):
        return gradient @ solve_free(curvature, gradient, free) / 2
    unit, scale = _equilibrated(curvature, free)
    assert not isinstance(unit, Arrow)

    def eliminate(index: Array, state: _Elimination) -> _Elimination:
        row = take(state.matrix, index)
        pivot_root = jnp.sqrt(take(row, index))
        factor_row = row / pivot_root
        component = take(state.vector, index) / pivot_root
        return _Elimination(
            matrix=state.matrix - factor_row[:, None] * factor_row[None],
            vector=state.vector - factor_row * component,
            fall=state.fall + component * component / 2,
        )

    # Cholesky's method, which keeps the sum positive where an explicit inverse might not.
    start = _Elimination(unit, scale * gradient, jnp.zeros((), gradient.dtype))
    return lax.fori_loop(0, gradient.size, eliminate, start).fall


class _ActiveSet(NamedTuple):
    step: Array
    free: Array
    rounds: Array
    done: Array


def minimise_in_box(
    gradient: Float[Array, " p"],
    curvature: Curvature,
    lower: Float[Array, " p"],
    upper: Float[Array, " p"],
) -> Float[Array, " p"]:
    """The step in [lower, upper], a box around zero, that minimises g's + s'Hs / 2.

    An active-set method: go towards the minimum in the free unknowns, hold the first that meets a
    bound, and release those whose slope points back inside.
    """
    index = jnp.arange(gradient.size)
    most_rounds = 3 * gradient.size + 3

    def may_move(step: Array) -> Array:
        slope = gradient + curvature @ step
        held_at_lower = (step <= lower) & (slope >= 0)
        held_at_upper = (step >= upper) & (slope <= 0)
        return ~(held_at_lower | held_at_upper)

    def improve(state: _ActiveSet) -> _ActiveSet:
        slope = gradient + curvature @ state.step
        move = -solve_free(curvature, slope, state.free, plain=True)

        # The share of the move at which each unknown would meet the bound ahead of it.
        bound = jnp.where(move > 0, upper, lower)
        is_moving = move != 0
        shares = (bound - state.step) / jnp.where(is_moving, move, 1)
        shares = jnp.where(is_moving, shares, jnp.inf)
        least_share = jnp.min(shares)
        is_blocked = least_share < 1
        meets_bound = is_blocked & (index == jnp.argmin(shares))

        step = state.step + jnp.minimum(least_share, 1) * move
        step = jnp.clip(jnp.where(meets_bound, bound, step), lower, upper)
        released = ~is_blocked & ~state.free & may_move(step)
        return _ActiveSet(
            step=step,
            free=(state.free & ~meets_bound) | released,
            rounds=state.rounds + 1,
            done=~is_blocked & ~jnp.any(released),
        )

    def is_unfinished(state: _ActiveSet) -> Array:
        return ~state.done & (state.rounds < most_rounds)

    zero = jnp.zeros_like(gradient)
    start = _ActiveSet(step=zero, free=may_move(zero), rounds=jnp.int32(0), done=jnp.array(False))
    return lax.while_loop(is_unfinished, improve, start).step


def secant_update(
    curvature: Curvature, step: Float[Array, " p"], change: Float[Array, " p"]
) -> Curvature:
    """The BFGS update for a gradient's `change` over `step`, with Powell's damping."""
    if isinstance(curvature, Arrow):
        return curvature.stiffened(step, change)
    expected_change = curvature @ step
    expected_curvature = step @ expected_change
    seen_curvature = step @ change

    # The damping keeps at least a fifth of the curvature along the step, so that it stays positive.
    is_too_flat = seen_curvature < 0.2 * expected_curvature
    damped_weight = 0.8 * expected_curvature / (expected_curvature - seen_curvature)
    weight = jnp.where(is_too_flat, damped_weight, 1)
    change = weight * change + (1 - weight) * expected_change

    added = change / jnp.sqrt(step @ change)
    removed = expected_change / jnp.sqrt(expected_curvature)
    updated = curvature + jnp.outer(added, added) - jnp.outer(removed, removed)
    return jnp.where(jnp.all(jnp.isfinite(updated)), updated, curvature)
