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
    return scale * cho_solve((jnp.linalg.cholesky(unit), True), scale * vector)


class _Elimination(NamedTuple):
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
        matrix, vector, fall = state
        row = take(matrix, index)
        root = jnp.sqrt(take(row, index))
        row = row / root
        part = take(vector, index) / root
        return _Elimination(
            matrix - row[:, None] * row[None], vector - row * part, fall + part * part / 2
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

    def wants_inside(step: Array) -> Array:
        slope = gradient + curvature @ step
        return ~(((step <= lower) & (slope >= 0)) | ((step >= upper) & (slope <= 0)))

    def improve(state: _ActiveSet) -> _ActiveSet:
        move = -solve_free(curvature, gradient + curvature @ state.step, state.free, plain=True)
        bound = jnp.where(move > 0, upper, lower)
        reach = jnp.where(move != 0, (bound - state.step) / jnp.where(move != 0, move, 1), jnp.inf)
        blocked = jnp.min(reach) < 1
        hit = blocked & (index == jnp.argmin(reach))
        step = jnp.where(hit, bound, state.step + jnp.minimum(jnp.min(reach), 1) * move)
        step = jnp.clip(step, lower, upper)
        released = ~blocked & ~state.free & wants_inside(step)
        free = (state.free & ~hit) | released
        return _ActiveSet(step, free, state.rounds + 1, ~blocked & ~jnp.any(released))

    zero = jnp.zeros_like(gradient)
    state = _ActiveSet(zero, wants_inside(zero), jnp.int32(0), jnp.array(False))
    return lax.while_loop(lambda s: ~s.done & (s.rounds < 3 * index.size + 3), improve, state).step


def secant_update(
    curvature: Curvature, step: Float[Array, " p"], change: Float[Array, " p"]
) -> Curvature:
    """The BFGS update for a gradient's `change` over `step`, with Powell's damping."""
    if isinstance(curvature, Arrow):
        return curvature.stiffened(step, change)
    expected = curvature @ step
    bend = step @ expected
    seen = step @ change
    weight = jnp.where(seen < 0.2 * bend, 0.8 * bend / (bend - seen), 1)
    change = weight * change + (1 - weight) * expected
    gain = change / jnp.sqrt(step @ change)
    loss = expected / jnp.sqrt(bend)
    updated = curvature + jnp.outer(gain, gain) - jnp.outer(loss, loss)
    return jnp.where(jnp.all(jnp.isfinite(updated)), updated, curvature)
