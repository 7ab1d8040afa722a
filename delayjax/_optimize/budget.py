"""Two costs as one: by a weight, or by a budget on the first.

A budget is an inequality constraint, and is met by the augmented Lagrangian method: minimise the
second cost plus a penalty, update the Lagrange multiplier, and repeat. `front` builds on this.
"""

from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from .._jax.arrays import array_module, repeat_while, select_members
from .descent import Box, Descent, Point, Stop, begin
from .multistart import BoundedProblem, Criterion, advance

_MOST_ROUNDS = 20


class Blend(NamedTuple):
    """The cost weight * first + (1 - weight) * second, plus a penalty on first > budget."""

    weight: Array
    budget: Array
    multiplier: Array
    """The Lagrange multiplier of the budget."""
    stiffness: Array
    """The penalty parameter; zero if there is no budget."""

    @property
    def binds(self) -> Array:
        """Whether a larger budget would lower the second cost."""
        return (self.multiplier > 0) | (self.weight == 1)


class BlendedMinima(NamedTuple):
    """Descents, each with the blend that it minimised."""

    states: Descent
    blends: Blend


class TwoCosts(NamedTuple):
    """The costs that a blend is made of."""

    first: Array
    second: Array


def by_weight(weight: Array | np.ndarray) -> Blend:
    """The blend without a budget."""
    xp = array_module(weight)
    zero = xp.zeros_like(weight)
    return Blend(xp.asarray(weight), zero, zero, zero)


def two_costs(point: Point) -> TwoCosts:
    """The costs at a point of a blend, which `blended` keeps in the last two entries of aux."""
    return TwoCosts(point.aux[..., -2], point.aux[..., -1])


def blended(parts: Point, blend: Blend) -> Point:
    """One point out of the two costs on the first axis of `parts`."""
    excess = parts.cost[0] - blend.budget
    multiplier = jnp.maximum(blend.multiplier + blend.stiffness * excess, 0)
    slack = -blend.multiplier / jnp.where(blend.stiffness > 0, blend.stiffness, 1)
    violation = jnp.where(multiplier > 0, excess, slack)
    # The constant makes the cost as large as its terms, which is what its accuracy goes by.
    penalty = blend.multiplier * (blend.budget + violation) + blend.stiffness * violation**2 / 2
    plain = jnp.stack([blend.weight, 1 - blend.weight])
    weights = plain.at[0].add(multiplier)
    curvature = parts.curvature
    if curvature is not None:
        penalty_slope = jnp.where(multiplier > 0, blend.stiffness, 0) * parts.gradient[0]
        curvature = jnp.tensordot(weights, curvature, 1) + jnp.outer(
            penalty_slope, parts.gradient[0]
        )
    return Point(
        cost=jnp.where(jnp.isfinite(parts.cost).all(), plain @ parts.cost + penalty, jnp.inf),
        gradient=weights @ parts.gradient,
        curvature=curvature,
        floor=weights @ parts.floor,
        aux=parts.aux.at[-2:].set(parts.cost),
    )


@dataclass(frozen=True)
class Blended:
    """One criterion out of another whose points hold two costs on their first axis."""

    parts: Criterion

    def __call__(self, args: PyTree[Array], x: Array, blend: Blend) -> Point:
        return blended(self.parts(args, x), blend)


def budget_tolerance(budget: Array, box: Box) -> Array:
    """By how much a cost may miss its budget."""
    eps = float(np.finfo(budget.dtype).eps)
    return array_module((budget, box)).maximum(0.3 * box.accuracy, 8 * eps) * abs(budget)


class _Round(NamedTuple):
    """The state of the outer loop, which updates the multipliers."""

    states: Descent
    blends: Blend
    miss: Array
    """How far each first cost is from a budget that binds."""
    running: Array
    number: Array | np.int32


def _next_round(
    old: _Round, states: Descent, starts: Array, box: Box, target_stiffness: Array
) -> _Round:
    """Update the multipliers, and stiffen the penalties that didn't bring the budget nearer."""
    xp = array_module((states, old))
    blends = old.blends
    excess = two_costs(states.point).first - blends.budget
    multiplier = xp.maximum(blends.multiplier + blends.stiffness * excess, 0)
    miss = xp.where(multiplier > 0, abs(excess), 0)
    met = (miss <= budget_tolerance(blends.budget, box)) | (states.stop == Stop.BAD_START)
    slow = miss > 0.25 * old.miss
    trapped = (miss > 0.7 * old.miss) & (excess > 0)
    stiffness = blends.stiffness * xp.where(slow | (blends.stiffness < target_stiffness), 10, 1)
    blends = blends._replace(
        multiplier=xp.where(trapped, blends.multiplier, multiplier),
        stiffness=stiffness.astype(multiplier.dtype),
    )
    # A descent that ended in a local minimum beyond the budget restarts with a stiffer penalty.
    states = states._replace(x=xp.where((trapped & ~met)[:, None], starts, states.x))
    new = states, blends, xp.where(trapped, xp.inf, miss), ~met
    kept = old.states, old.blends, old.miss, old.running
    return _Round(*select_members(old.running, new, kept), old.number + 1)


def enforce(
    problem: BoundedProblem,
    starts: Array,
    blends: Blend,
    wanted: Array,
    max_iterations: int,
    stiffening: float = 100,
) -> BlendedMinima:
    """Descend from each start that is `wanted`, each to a minimum that meets its own budget.

    Penalties grow by at least the factor `stiffening` on the way, for fast multiplier updates.
    """
    criterion, args, box = problem
    xp = array_module((starts, blends, wanted))
    target_stiffness = 0.99 * stiffening * blends.stiffness

    def one_round(old: _Round) -> _Round:
        xp = array_module(old)
        fresh = begin(old.states.x, box)
        # The last steps onto a budget lower the cost by less than a descent would bother with.
        least = xp.where(old.blends.stiffness > 0, 1, 0).astype("int32")
        fresh = fresh._replace(
            min_iterations=least, hessian=old.states.hessian, damping=fresh.damping * 1e-3
        )
        until = xp.where(old.running, max_iterations, -1)
        states = advance(criterion, args, box, fresh, until, (old.blends,))
        spent = xp.maximum(old.states.iterations, 0)
        states = states._replace(iterations=states.iterations + spent)
        return _next_round(old, states, starts, box, target_stiffness)

    unknown = xp.full(len(starts), np.inf, starts.dtype)
    first = _Round(begin(starts, box), blends, unknown, wanted, np.int32(0))
    last = repeat_while(lambda r: r.running.any() & (r.number < _MOST_ROUNDS), one_round, first)
    stop = array_module(last).where(last.running, int(Stop.OVER_BUDGET), last.states.stop)
    return BlendedMinima(last.states._replace(stop=stop.astype("int32")), last.blends)
