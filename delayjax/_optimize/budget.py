"""Two costs as one: by a weight, or by a budget on the first.

A budget is an inequality constraint, and is met by the augmented Lagrangian method: minimise the
second cost plus a penalty, update the Lagrange multiplier, and repeat. `front` builds on this.

The criterion has both costs on the first axis of its points. It also reports them in `Point.info`,
as the attribute `two_costs`, since a blend hides them.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._jax.arrays import array_module, repeat_while, select_members, with_value
from .advance import advance
from .criterion import BoundedProblem, Box, Point
from .descent import Descent, Stop, begin

_MOST_ROUNDS = 20


class Blend(NamedTuple):
    """The `Term` for weight * first + (1 - weight) * second, plus a penalty on first > budget."""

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

    def _penalty(self, excess: Array, is_active: Array) -> Array:
        """The augmented Lagrangian's, where the first cost exceeds the budget by `excess`."""
        at_release = -self.multiplier / jnp.where(self.stiffness > 0, self.stiffness, 1)
        violation = jnp.where(is_active, excess, at_release)
        # The constant makes the cost as large as its terms, which is what its accuracy goes by.
        return self.multiplier * (self.budget + violation) + self.stiffness * violation**2 / 2

    def add_to(self, point: Point, x: Array) -> Point:
        excess = point.cost[0] - self.budget
        multiplier = jnp.maximum(self.multiplier + self.stiffness * excess, 0)
        is_active = multiplier > 0
        plain_weights = jnp.stack([self.weight, 1 - self.weight])
        weights = plain_weights.at[0].add(multiplier)
        cost = plain_weights @ point.cost + self._penalty(excess, is_active)

        curvature = point.curvature
        if curvature is not None:
            slope = point.gradient[0]
            of_penalty = jnp.outer(jnp.where(is_active, self.stiffness, 0) * slope, slope)
            curvature = jnp.tensordot(weights, curvature, 1) + of_penalty
        return point._replace(
            cost=jnp.where(jnp.isfinite(point.cost).all(), cost, jnp.inf),
            gradient=weights @ point.gradient,
            curvature=curvature,
            floor=weights @ point.floor,
        )


class BlendOnBudget(NamedTuple):
    """A blend whose budget takes the value of the first cost, but keeps its own derivatives.

    It serves to differentiate a minimum. That meets its budget only to a tolerance, and a stiff
    penalty would magnify the miss.
    """

    blend: Blend

    def add_to(self, point: Point, x: Array) -> Point:
        budget = with_value(point.cost[0], self.blend.budget)
        return self.blend._replace(budget=budget).add_to(point, x)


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
    return Blend(xp.asarray(weight), budget=zero, multiplier=zero, stiffness=zero)


def two_costs(point: Point) -> TwoCosts:
    """The costs at a point of a blend."""
    costs = point.info.two_costs
    return TwoCosts(costs[..., 0], costs[..., 1])


def budget_tolerance(budget: Array, box: Box) -> Array:
    """By how much a cost may miss its budget."""
    round_off = 8 * float(np.finfo(budget.dtype).eps)
    return array_module((budget, box)).maximum(0.3 * box.accuracy, round_off) * abs(budget)


class _Constrained(NamedTuple):
    """Descents under budgets, between two updates of their multipliers."""

    states: Descent
    blends: Blend
    miss: Float[Array, " descents"]
    """How far each first cost is from a budget that binds."""
    running: Bool[Array, " descents"]


def _update_multipliers(
    old: _Constrained, states: Descent, starts: Array, box: Box, target_stiffness: Array
) -> _Constrained:
    """Also stiffen the penalties that didn't bring the budget nearer."""
    xp = array_module((states, old))
    blends = old.blends
    excess = two_costs(states.point).first - blends.budget
    multiplier = xp.maximum(blends.multiplier + blends.stiffness * excess, 0)
    miss = xp.where(multiplier > 0, abs(excess), 0)
    is_over = (miss <= budget_tolerance(blends.budget, box)) | (states.stop == Stop.BAD_START)

    is_slow = miss > 0.25 * old.miss
    too_soft = is_slow | (blends.stiffness < target_stiffness)
    stiffness = blends.stiffness * xp.where(too_soft, 10, 1)

    # A descent that ended in a local minimum beyond the budget restarts with a stiffer penalty.
    is_trapped = (miss > 0.7 * old.miss) & (excess > 0)
    restarts = is_trapped & ~is_over
    new = _Constrained(
        states=states._replace(x=xp.where(restarts[:, None], starts, states.x)),
        blends=blends._replace(
            multiplier=xp.where(is_trapped, blends.multiplier, multiplier),
            stiffness=stiffness.astype(multiplier.dtype),
        ),
        miss=xp.where(is_trapped, np.inf, miss),
        running=~is_over,
    )
    return select_members(old.running, new, old)


def _descend_again(problem: BoundedProblem, old: _Constrained, max_iterations: int) -> Descent:
    """From where the last round ended, with its Hessian and little damping."""
    xp = array_module(old)
    fresh = begin(old.states.x, problem.box, problem.criterion.layout)
    fresh = fresh._replace(
        # The last steps onto a budget lower the cost by less than a descent would bother with.
        min_iterations=(old.blends.stiffness > 0).astype("int32"),
        hessian=old.states.hessian,
        damping=fresh.damping * 1e-3,
    )
    until = xp.where(old.running, max_iterations, -1)
    states = advance(problem, fresh, until, own_terms=(old.blends,))
    return states._replace(iterations=states.iterations + xp.maximum(old.states.iterations, 0))


def enforce(
    problem: BoundedProblem,
    starts: Float[Array, "descents p"],
    blends: Blend,
    wanted: Bool[Array, " descents"],
    max_iterations: int,
    stiffening: float,
) -> BlendedMinima:
    """Descend from each start that is `wanted`, each to a minimum that meets its own budget.

    Penalties grow by at least the factor `stiffening` on the way, for fast multiplier updates.
    """
    target_stiffness = 0.99 * stiffening * blends.stiffness

    def unfinished(carry: tuple[_Constrained, Array]) -> Array:
        descents, rounds = carry
        return descents.running.any() & (rounds < _MOST_ROUNDS)

    def one_round(carry: tuple[_Constrained, Array]) -> tuple[_Constrained, Array]:
        old, rounds = carry
        states = _descend_again(problem, old, max_iterations)
        return _update_multipliers(old, states, starts, problem.box, target_stiffness), rounds + 1

    first = _Constrained(
        states=begin(starts, problem.box, problem.criterion.layout),
        blends=blends,
        miss=array_module((starts, blends, wanted)).full(len(starts), np.inf, starts.dtype),
        running=wanted,
    )
    last, _ = repeat_while(unfinished, one_round, (first, np.int32(0)))  # pyright: ignore[reportArgumentType]
    stop = array_module(last).where(last.running, int(Stop.OVER_BUDGET), last.states.stop)
    return BlendedMinima(last.states._replace(stop=stop.astype("int32")), last.blends)
