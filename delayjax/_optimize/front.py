"""The Pareto front between two costs, for many weights or many budgets.

Searching from many starts for every value would be slow. So each cost is first minimised alone,
which gives the front's ends. A few values, the knots, are then solved from the local minima of
those two searches, and every other value starts from an interpolation between the knots.
"""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array

from .._jax.arrays import array_module, repeat_while, select_members, take_members
from .budget import Blend, BlendedMinima, budget_tolerance, by_weight, enforce, two_costs
from .descent import Descent, Stop
from .multistart import BoundedProblem, Effort, best_of, distinct_minima, search

_KNOTS = 21
_MINIMA_PER_END = 4
"""How many local minima of each cost serve as starts for the knots."""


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
        gain = xp.maximum(second[0] - second[1], self.problem.box.accuracy * second[0] + tiny)
        multiplier = gain / (2 * xp.sqrt(slack * xp.maximum(first[1] - first[0], slack)))
        return Blend(xp.zeros_like(values), first[0] + slack, multiplier, 10 * multiplier / slack)

    def _at_ends(self, values: Array, blends: Blend) -> tuple[Array, Array]:
        """Which values are solved by the minimum of the first cost, and which by the second's."""
        if not self.budgeted:
            return values == 1, values == 0
        first = two_costs(self.ends.point).first
        saturated = first[1] <= blends.budget
        tight = blends.budget - first[0] <= budget_tolerance(blends.budget, self.problem.box)
        return tight & ~saturated, saturated

    def score(self, points: BlendedMinima) -> Array:
        """The cost that each point minimises, without any penalty."""
        first, second = two_costs(points.states.point)
        weight = points.blends.weight
        return second if self.budgeted else weight * first + (1 - weight) * second

    def _choose(self, points: BlendedMinima, wanted: Array) -> BlendedMinima:
        """The best of each value's starts, and a converged one if there is any."""
        xp = array_module((points, wanted))
        stop = points.states.stop.reshape(wanted.shape)
        good = wanted & (stop == Stop.CONVERGED)
        usable = wanted & (stop != Stop.OVER_BUDGET) & (stop != Stop.BAD_START)
        allowed = xp.where(good.any(axis=1, keepdims=True), good, usable)
        scores = xp.where(allowed, self.score(points).reshape(wanted.shape), xp.inf)
        return take_members(points, xp.argmin(scores, 1) + wanted.shape[1] * np.arange(len(stop)))

    def solve(
        self, values: Array, starts: Array, wanted: Array, guess: Array | None = None
    ) -> BlendedMinima:
        """Each value from its `wanted` starts. A `guess` is of the multipliers, for near starts."""
        xp = array_module((values, starts, wanted, self.ends))
        blends = self._initial_blends(values)
        at_first, at_second = self._at_ends(values, blends)
        wanted = wanted & ~(at_first | at_second)[:, None]
        own = blends
        if guess is not None:
            own = blends._replace(multiplier=guess, stiffness=100 * blends.stiffness)
        points = enforce(
            self.problem,
            starts.reshape(-1, starts.shape[-1]),
            jax.tree.map(lambda field: xp.repeat(field, wanted.shape[1]), own),
            wanted.ravel(),
            self.max_iterations,
            100 if guess is None else 1,
        )
        end = take_members(self.ends, xp.where(at_first, 0, 1))
        plain = by_weight(at_first.astype(values.dtype))._replace(budget=blends.budget)
        chosen = self._choose(points, wanted)
        return select_members(at_first | at_second, BlendedMinima(end, plain), chosen)

    def _positions(self, values: Array) -> Array:
        """A coordinate in which the front is smooth: it leaves its first end like a root."""
        xp = array_module((values, self.ends))
        first = two_costs(self.ends.point).first
        if not self.budgeted:
            return 1 - xp.sqrt(1 - values)
        saturation = xp.maximum(first[1] - first[0], 0) / xp.where(first[0] > 0, first[0], 1)
        return xp.sqrt(xp.minimum(values, saturation))

    def knots(self, values: Array) -> Array:
        """The indices of a few of the sorted `values`, evenly spread along the front."""
        if values.size <= _KNOTS:
            return np.arange(values.size)  # pyright: ignore[reportReturnType]
        position = self._positions(values)
        steps = np.arange(_KNOTS)
        xp = array_module(position)
        nearest = xp.searchsorted(position, xp.linspace(position[0], position[-1], _KNOTS))
        nearest = nearest.astype(steps.dtype)
        return xp.minimum(xp.maximum.accumulate(nearest - steps), values.size - _KNOTS) + steps

    def fill(self, values: Array, knots: Array, known: BlendedMinima) -> BlendedMinima:
        """All values, from cubics through the solutions at the `knots`."""
        xp = array_module((values, known))
        states, blends = known
        box = self.problem.box
        left = xp.clip(xp.searchsorted(knots, np.arange(values.size)) - 1, 0, knots.size - 2)
        nodes = xp.clip(left - 1, 0, knots.size - 4)[:, None] + np.arange(4, dtype=left.dtype)[None]
        position = self._positions(values)
        weights = _lagrange_weights(position, position[knots][nodes])
        between = xp.sum(weights[..., None] * states.x[nodes], 1)
        between = xp.clip(between, box.lower[None], box.upper[None])
        starts = xp.stack([between, states.x[left], states.x[left + 1]], axis=1)
        # Where the solution jumps between two knots, the local minima on both sides are tried.
        gaps = xp.max(abs(xp.diff(states.x, axis=0)) / states.scale[1:], axis=1)
        gaps = gaps / xp.maximum(xp.diff(position[knots]), 1e-30)
        calm = xp.minimum(xp.append(gaps[1:], gaps[-2]), xp.append(gaps[1], gaps[:-1]))
        broken = (gaps > 4 * calm)[left]
        wanted = xp.stack([xp.ones_like(broken), broken, broken], axis=1)
        # The multiplier grows like 1 / position, so their product is interpolated. At a budget
        # of zero the multiplier isn't known, and the product is extrapolated.
        scaled = blends.multiplier * position[knots]
        scaled = xp.where(blends.weight == 1, 2 * xp.roll(scaled, -1) - xp.roll(scaled, -2), scaled)
        guess = xp.maximum(xp.sum(weights * scaled[nodes], 1), 0) / xp.maximum(position, 1e-15)
        return self.solve(values, starts, wanted, guess)

    def _leaders(self, points: BlendedMinima) -> Array:
        """For each budget, the best converged point at that budget or a lower one."""
        xp = array_module(points)
        scores = xp.where(points.states.stop == Stop.CONVERGED, self.score(points), xp.inf)
        records = scores <= xp.minimum.accumulate(scores)
        return xp.maximum.accumulate(xp.where(records, np.arange(scores.size), 0))

    def make_monotone(self, values: Array, points: BlendedMinima) -> BlendedMinima:
        """Make the second cost fall with the budget: what meets one budget meets all larger."""

        def beaten(points: BlendedMinima) -> tuple[Array, Array]:
            leaders = self._leaders(points)
            scores = self.score(points)
            margin = 100 * self.problem.box.accuracy * abs(scores[leaders])
            failed = (points.states.stop != Stop.CONVERGED) & (leaders < np.arange(values.size))
            return leaders, failed | (scores > scores[leaders] + margin)

        def again(state: _Repair) -> _Repair:
            leaders, redo = beaten(state.points)
            fresh = self.solve(values, state.points.states.x[leaders][:, None], redo[:, None])
            return _Repair(select_members(redo, fresh, state.points), state.rounds + 1)

        def unfinished(state: _Repair) -> Array:
            _, redo = beaten(state.points)
            return redo.any() & (state.rounds < 2)

        points = repeat_while(unfinished, again, _Repair(points, np.int32(0))).points
        leaders, worse = beaten(points)
        states = select_members(worse, points.states, take_members(points.states, leaders))
        return points._replace(states=states)


def _lagrange_weights(at: Array, nodes: Array) -> Array:
    """The weights of the cubic through each row of `nodes`; of the second node if some coincide."""
    xp = array_module((at, nodes))
    others = ~np.eye(4, dtype=bool)
    spans = xp.where(others, nodes[:, :, None] - nodes[:, None, :], 1)
    distinct = xp.all(spans != 0, axis=(1, 2))[:, None]
    ratios = (at[:, None] - nodes)[:, None, :] / xp.where(spans != 0, spans, 1)
    weights = xp.prod(xp.where(others, ratios, 1), axis=2)
    return xp.where(distinct, weights, np.eye(4, dtype=at.dtype)[1])


def trace_front(
    problem: BoundedProblem, x: Array, effort: Effort, values: Array, budgeted: bool
) -> Front:
    """The minima for each weight of the first cost, or for each budget (1 + value) * its least.

    The problem's criterion must be a `Blended` one.
    """
    criterion, args, box = problem
    one, zero = (by_weight(np.asarray(weight, x.dtype)) for weight in (1, 0))
    firsts = search(criterion, args, box, x, effort, (one,))
    first = best_of(firsts, box)
    seconds = search(criterion, args, box, first.x, effort, (zero,))
    xp = array_module((seconds, values))
    ends = jax.tree.map(lambda *pair: xp.stack(pair), first, best_of(seconds, box))
    solver = _FrontSolver(problem, effort.max_iterations, ends, budgeted)

    order = xp.argsort(values)
    ordered = values[order]
    knots = solver.knots(ordered)
    count = min(_MINIMA_PER_END, effort.starts)
    a, b = (distinct_minima(ends, box, count) for ends in (firsts, seconds))
    pool = (a.x, b.x), (a.found, b.found)
    starts, wanted = (xp.concatenate(pair)[None].repeat(knots.size, 0) for pair in pool)
    points = solver.solve(ordered[knots], starts, wanted)
    if knots.size < values.size:
        points = solver.fill(ordered, knots, points)
    if budgeted and values.size > 1:
        points = solver.make_monotone(ordered, points)
    best, blends = take_members(points, xp.argsort(order))
    # A budget means little if the least first cost is in doubt.
    doubted = budgeted & (first.stop != Stop.CONVERGED)
    best = best._replace(stop=xp.where(doubted, first.stop, best.stop))
    return Front(best, blends, firsts, seconds)
