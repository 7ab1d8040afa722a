"""The Pareto front between two costs, for many weights or many budgets.

Searching from many starts for every value would be slow. So each cost is first minimised alone,
which gives the front's ends. A few values, the knots, are then solved from the local minima of
those two searches, and every other value starts from an interpolation between the knots.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._jax.arrays import (
    array_module,
    join_members,
    repeat_member,
    repeat_while,
    select_members,
    stack_members,
    take_members,
)
from .budget import Blend, BlendedMinima, budget_tolerance, by_weight, enforce, two_costs
from .criterion import BoundedProblem
from .descent import Descent, Stop
from .multistart import Effort, best_of, distinct_minima

_KNOTS = 21
_MINIMA_PER_END = 4
"""How many local minima of each cost serve as starts for the knots."""
_STIFFENING = 100
_MOST_REPAIRS = 2

GlobalSearch = Callable[[BoundedProblem, Array, Effort], Descent]
"""From a problem and a start to the ends of many descents, as `multistart.search` is."""


class Front(NamedTuple):
    """The minimum and the final blend for each value, and the searches of the two ends."""

    best: Descent
    blends: Blend
    first_search: Descent
    """The descents on the first cost alone."""
    second_search: Descent


class _Repair(NamedTuple):
    points: BlendedMinima
    rounds: Array | np.int32


@dataclass(frozen=True)
class _FrontSolver:
    """Finds points between two known ends. A value is a budget if `budgeted`, else a weight."""

    problem: BoundedProblem
    max_iterations: int
    ends: Descent
    """The minima of the first and of the second cost."""
    budgeted: bool

    def _initial_blends(self, values: Array) -> Blend:
        """Blends whose multipliers are guessed from a front shaped like a square root."""
        if not self.budgeted:
            return by_weight(values)
        xp = array_module((values, self.ends))
        first, second = two_costs(self.ends.point)
        tiny = float(np.finfo(values.dtype).tiny) ** 0.25
        slack = xp.maximum(values * first[0], tiny)
        rise_of_first = xp.maximum(first[1] - first[0], slack)
        resolved = self.problem.box.accuracy * second[0] + tiny
        fall_of_second = xp.maximum(second[0] - second[1], resolved)
        multiplier = fall_of_second / (2 * xp.sqrt(slack * rise_of_first))
        return Blend(
            weight=xp.zeros_like(values),
            budget=first[0] + slack,
            multiplier=multiplier,
            stiffness=10 * multiplier / slack,
        )

    def _at_ends(self, values: Array, blends: Blend) -> tuple[Array, Array]:
        """Which values are solved by the minimum of the first cost, and which by the second's."""
        if not self.budgeted:
            return values == 1, values == 0
        first = two_costs(self.ends.point).first
        is_saturated = first[1] <= blends.budget
        is_tight = blends.budget - first[0] <= budget_tolerance(blends.budget, self.problem.box)
        return is_tight & ~is_saturated, is_saturated

    def _score(self, points: BlendedMinima) -> Array:
        """The cost that each point minimises, without any penalty."""
        first, second = two_costs(points.states.point)
        weight = points.blends.weight
        return second if self.budgeted else weight * first + (1 - weight) * second

    def _choose(self, points: BlendedMinima, wanted: Bool[Array, "values starts"]) -> BlendedMinima:
        """The best of each value's starts, and a converged one if there is any."""
        xp = array_module((points, wanted))
        n_values, n_starts = wanted.shape
        stop = points.states.stop.reshape(wanted.shape)
        converged = wanted & (stop == Stop.CONVERGED)
        usable = wanted & (stop != Stop.OVER_BUDGET) & (stop != Stop.BAD_START)
        allowed = xp.where(converged.any(axis=1, keepdims=True), converged, usable)
        scores = xp.where(allowed, self._score(points).reshape(wanted.shape), np.inf)
        return take_members(points, xp.argmin(scores, axis=1) + n_starts * np.arange(n_values))

    def solve(
        self,
        values: Float[Array, " values"],
        starts: Float[Array, "values starts p"],
        wanted: Bool[Array, "values starts"],
        multipliers: Float[Array, " values"] | None = None,
    ) -> BlendedMinima:
        """Each value from its `wanted` starts. Near starts come with a guess at `multipliers`."""
        xp = array_module((values, starts, wanted, self.ends))
        blends = self._initial_blends(values)
        at_first, at_second = self._at_ends(values, blends)
        at_an_end = at_first | at_second
        wanted = wanted & ~at_an_end[:, None]

        stiffening = _STIFFENING
        if multipliers is not None:  # so near the answer, the penalty can be stiff at once
            blends = blends._replace(
                multiplier=multipliers, stiffness=stiffening * blends.stiffness
            )
            stiffening = 1
        points = enforce(
            self.problem,
            starts.reshape(-1, starts.shape[-1]),
            jax.tree.map(lambda field: xp.repeat(field, wanted.shape[1]), blends),
            wanted.ravel(),
            self.max_iterations,
            stiffening,
        )

        ends = BlendedMinima(
            states=take_members(self.ends, xp.where(at_first, 0, 1)),
            blends=by_weight(at_first.astype(values.dtype))._replace(budget=blends.budget),
        )
        return select_members(at_an_end, ends, self._choose(points, wanted))

    def _positions(self, values: Array) -> Array:
        """A coordinate in which the front is smooth: it leaves its first end like a root."""
        xp = array_module((values, self.ends))
        if not self.budgeted:
            return 1 - xp.sqrt(1 - values)
        first = two_costs(self.ends.point).first
        return xp.sqrt(xp.minimum(values, saturation(first[0], first[1])))

    def knots(self, values: Array) -> Int[Array | np.ndarray, " knots"]:
        """The indices of a few of the sorted `values`, evenly spread along the front."""
        if values.size <= _KNOTS:
            return np.arange(values.size)
        positions = self._positions(values)
        xp = array_module(positions)
        ranks = np.arange(_KNOTS)
        even = xp.linspace(positions[0], positions[-1], _KNOTS)
        nearest = xp.searchsorted(positions, even).astype(ranks.dtype)
        # Each knot is pushed past the one before, and back from the end, so that all differ.
        return xp.minimum(xp.maximum.accumulate(nearest - ranks), values.size - _KNOTS) + ranks

    def fill(self, values: Array, knots: Array | np.ndarray, known: BlendedMinima) -> BlendedMinima:
        """All values, from cubics through the solutions at the `knots`."""
        xp = array_module((values, known))
        box = self.problem.box
        xs = known.states.x
        positions = self._positions(values)
        at_knots = positions[knots]

        # For each value: the knot before it, and the four around it with their weights.
        left = xp.clip(xp.searchsorted(knots, np.arange(values.size)) - 1, 0, knots.size - 2)
        first_node = xp.clip(left - 1, 0, knots.size - 4)
        nodes = first_node[:, None] + np.arange(4, dtype=left.dtype)[None]
        weights = _lagrange_weights(positions, at_knots[nodes])
        between = xp.sum(weights[..., None] * xs[nodes], axis=1)
        between = xp.clip(between, box.lower[None], box.upper[None])

        # Where the solution jumps between two knots, the local minima on both sides are tried.
        jumps = _jumps_between(known.states, at_knots)[left]
        starts = xp.stack([between, xs[left], xs[left + 1]], axis=1)
        wanted = xp.stack([xp.ones_like(jumps), jumps, jumps], axis=1)

        products = xp.sum(weights * _multiplier_products(known.blends, at_knots)[nodes], axis=1)
        multipliers = xp.maximum(products, 0) / xp.maximum(positions, 1e-15)
        return self.solve(values, starts, wanted, multipliers)

    def _leaders(self, points: BlendedMinima) -> Int[Array, " values"]:
        """For each budget, the best converged point at that budget or a lower one."""
        xp = array_module(points)
        scores = xp.where(points.states.stop == Stop.CONVERGED, self._score(points), np.inf)
        is_record = scores <= xp.minimum.accumulate(scores)
        return xp.maximum.accumulate(xp.where(is_record, np.arange(scores.size), 0))

    def _is_beaten(self, points: BlendedMinima) -> Bool[Array, " values"]:
        """Which points are worse than their leader, or failed where that didn't."""
        leaders = self._leaders(points)
        scores = self._score(points)
        margin = 100 * self.problem.box.accuracy * abs(scores[leaders])
        failed = (points.states.stop != Stop.CONVERGED) & (leaders < np.arange(scores.size))
        return failed | (scores > scores[leaders] + margin)

    def make_monotone(self, values: Array, points: BlendedMinima) -> BlendedMinima:
        """Make the second cost fall with the budget: what meets one budget meets all larger."""

        def unfinished(repair: _Repair) -> Array:
            return self._is_beaten(repair.points).any() & (repair.rounds < _MOST_REPAIRS)

        def from_leaders(repair: _Repair) -> _Repair:
            is_beaten = self._is_beaten(repair.points)
            starts = repair.points.states.x[self._leaders(repair.points)]
            fresh = self.solve(values, starts[:, None], is_beaten[:, None])
            return _Repair(select_members(is_beaten, fresh, repair.points), repair.rounds + 1)

        points = repeat_while(unfinished, from_leaders, _Repair(points, np.int32(0))).points
        leaders = take_members(points.states, self._leaders(points))
        states = select_members(self._is_beaten(points), points.states, leaders)
        return points._replace(states=states)


def saturation(least: Array, at_second_minimum: Array) -> Array:
    """The share by which the first cost exceeds its `least` where the second cost is lowest.

    From there on, a budget no longer binds.
    """
    xp = array_module((least, at_second_minimum))
    return xp.maximum(at_second_minimum - least, 0) / xp.where(least > 0, least, 1)


def _jumps_between(states: Descent, positions: Array) -> Bool[Array, " knots-1"]:
    """Between which knots the solution moves much faster than it does beside them."""
    xp = array_module((states, positions))
    distances = xp.max(abs(xp.diff(states.x, axis=0)) / states.scale[1:], axis=1)
    speeds = distances / xp.maximum(xp.diff(positions), 1e-30)
    after = xp.append(speeds[1:], speeds[-2])
    before = xp.append(speeds[1], speeds[:-1])
    return speeds > 4 * xp.minimum(after, before)


def _multiplier_products(blends: Blend, positions: Array) -> Array:
    """The multiplier grows like 1 / position, so their product is what can be interpolated."""
    xp = array_module((blends, positions))
    products = blends.multiplier * positions
    # At a budget of zero the multiplier isn't known, and the product is extrapolated.
    extrapolated = 2 * xp.roll(products, -1) - xp.roll(products, -2)
    return xp.where(blends.weight == 1, extrapolated, products)


def _lagrange_weights(at: Array, nodes: Array) -> Array:
    """The weights of the cubic through each row of `nodes`; of the second node if some coincide."""
    xp = array_module((at, nodes))
    is_other = ~np.eye(4, dtype=bool)
    spans = xp.where(is_other, nodes[:, :, None] - nodes[:, None, :], 1)
    are_distinct = xp.all(spans != 0, axis=(1, 2))[:, None]
    ratios = (at[:, None] - nodes)[:, None, :] / xp.where(spans != 0, spans, 1)
    weights = xp.prod(xp.where(is_other, ratios, 1), axis=2)
    return xp.where(are_distinct, weights, np.eye(4, dtype=at.dtype)[1])


def _between_the_ends(
    solver: _FrontSolver, values: Array, starts: Float[Array, "starts p"], wanted: Array
) -> BlendedMinima:
    """The points for sorted `values`. The knots among them try each of the `wanted` starts."""
    knots = solver.knots(values)
    points = solver.solve(values[knots], *repeat_member((starts, wanted), knots.size))
    if knots.size < values.size:
        points = solver.fill(values, knots, points)
    if solver.budgeted and values.size > 1:
        points = solver.make_monotone(values, points)
    return points


def trace_front(
    problem: BoundedProblem,
    search: GlobalSearch,
    x: Array,
    effort: Effort,
    values: Array,
    budgeted: bool,
) -> Front:
    """The minima for each weight of the first cost, or for each budget (1 + value) * its least."""
    box = problem.box

    def search_with_weight(weight: float, start: Array) -> Descent:
        blend = by_weight(np.asarray(weight, x.dtype))
        return search(problem._replace(terms=(blend,)), start, effort)

    first_search = search_with_weight(1, x)
    first = best_of(first_search, box)
    second_search = search_with_weight(0, first.x)
    ends = stack_members([first, best_of(second_search, box)])
    solver = _FrontSolver(problem, effort.max_iterations, ends, budgeted)

    count = min(_MINIMA_PER_END, effort.starts)
    searches = first_search, second_search
    pool = join_members([distinct_minima(s.x, s.point.cost, box, count) for s in searches])
    xp = array_module((ends, values))
    order = xp.argsort(values)
    points = _between_the_ends(solver, xp.asarray(values)[order], pool.x, pool.found)
    best, blends = take_members(points, xp.argsort(order))

    # A budget means little if the least first cost is in doubt.
    in_doubt = budgeted & (first.stop != Stop.CONVERGED)
    best = best._replace(stop=xp.where(in_doubt, first.stop, best.stop))
    return Front(best, blends, first_search, second_search)
