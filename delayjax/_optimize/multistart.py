"""The search for the lowest local minimum inside bounds.

`search` evaluates many points, descends a little from the most promising, and finishes the best
few. The functions after it sort out where the descents ended.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._jax.arrays import array_module, on_host, stack_members, take_members, whole_number
from .._jax.progress import progress
from .._jax.transforms import is_untransformed
from .advance import advance
from .criterion import BoundedProblem, Box
from .descent import Descent, Stop, begin

_AUTO_STARTS = 32
_SCREENED_PER_START = 8
_FINALISTS = 8
"""How many unfinished descents are followed to their end."""
_ROUND = 20
"""The iterations between two looks at the descents, to rank them or to show progress."""
_WIDE_BOUNDS = 50
"""Positive bounds whose ratio exceeds this count as spanning decades."""


class Effort(NamedTuple):
    """How hard to search."""

    starts: int
    max_iterations: int
    seed: int = 0


def read_effort(starts: int | str, max_iterations: int, seed: int, box: Box) -> Effort:
    """Check a user's keywords."""
    widths = on_host(box.upper - box.lower)
    searchable = widths is None or bool(np.isfinite(widths).any())
    if isinstance(starts, str) and starts == "auto":
        starts = _AUTO_STARTS if searchable else 1
    count = whole_number('starts, unless "auto",', starts)
    if count > 1 and not searchable:
        raise ValueError(f"starts={count} needs a parameter with two bounds to search between.")
    return Effort(count, whole_number("max_iterations", max_iterations), seed)


def latin_hypercube(
    x: Array | np.ndarray, box: Box, count: int, rng: np.random.Generator
) -> Float[Array, "count p"]:
    """A Latin hypercube over the parameters that have two bounds; the others stay at `x`."""
    xp = array_module((x, box))
    strata = rng.permuted(np.tile(np.arange(count), (x.size, 1)), axis=1).T
    shares = ((strata + rng.uniform(size=strata.shape)) / max(count, 1)).astype(x.dtype)

    is_bounded = xp.isfinite(box.upper - box.lower)
    lower = xp.where(is_bounded, box.lower, x)[None]
    upper = xp.where(is_bounded, box.upper, x)[None]
    linear = lower + shares * (upper - lower)

    # Bounds that span decades get half of their points spread evenly over the decades.
    is_wide = (lower > 0) & (upper > _WIDE_BOUNDS * lower)
    by_decades = is_wide & (rng.uniform(size=shares.shape) < 0.5)
    ratio = xp.where(by_decades, upper, 1) / xp.where(by_decades, lower, 1)
    geometric = lower * ratio**shares
    return xp.clip(xp.where(by_decades, geometric, linear), lower, upper)


def _finish(problem: BoundedProblem, states: Descent, limits: Array | np.ndarray) -> Descent:
    """Run each descent to its limit of iterations; in rounds, if progress can be shown."""
    if not is_untransformed():
        return advance(problem, states, limits)
    with progress("Iterations", int(limits.max())) as done:
        while (running := states.is_running(limits)).any():
            end_of_round = states.iterations[running].min() + _ROUND
            states = advance(problem, states, np.minimum(limits, end_of_round))
            done(_ROUND)
    return states


def descend_from(
    problem: BoundedProblem,
    xs: Float[Array | np.ndarray, "starts p"],
    limits: Int[Array | np.ndarray, " starts"],
) -> Descent:
    """A descent from each point, of at most its limit of iterations; -1 leaves it unevaluated."""
    return _finish(problem, begin(xs, problem.box, problem.criterion.layout), limits)


def _screen(problem: BoundedProblem, x: Array, effort: Effort) -> Descent:
    """Short descents from `x`, from points spread evenly, and from the best of many more."""
    box = problem.box
    rng = np.random.default_rng(effort.seed)
    n_even = (effort.starts - 1) // 2
    even = latin_hypercube(x, box, n_even, rng)
    screened = latin_hypercube(x, box, _SCREENED_PER_START * effort.starts, rng)
    points = array_module((x, box)).concatenate([x[None], even, screened])
    with progress("Screening", len(points)) as done:
        states = advance(problem, begin(points, box, problem.criterion.layout), 0, done=done)

    # A low first cost says little of where a descent ends, so half the starts ignore it.
    xp = array_module(states)
    numbers = np.arange(len(points))
    is_forced = (numbers == 0) | ((numbers <= n_even) & (states.stop != Stop.BAD_START))
    priority = xp.where(is_forced, -np.inf, states.point.cost)
    states = take_members(states, xp.argsort(priority, stable=True)[: effort.starts])
    with progress("Starts", effort.starts) as done:
        return advance(problem, states, min(_ROUND, effort.max_iterations), done=done)


def search(problem: BoundedProblem, x: Float[Array, " p"], effort: Effort) -> Descent:
    """Descents from `effort.starts` points, of which the first is `x`."""
    if effort.starts == 1:
        return descend_from(problem, x[None], np.array([effort.max_iterations]))

    states = _screen(problem, x, effort)
    xp = array_module(states)
    unfinished_costs = xp.where(states.stop == Stop.RUNNING, states.point.cost, np.inf)
    ranks = xp.argsort(xp.argsort(unfinished_costs, stable=True))
    # The caller's own start is always followed to its end, so searching never does worse.
    is_finalist = (ranks < _FINALISTS) | (np.arange(effort.starts) == 0)
    return _finish(problem, states, xp.where(is_finalist, effort.max_iterations, 0))


def is_same_minimum(xs: Array | np.ndarray, x: Array | np.ndarray, box: Box) -> Array:
    """Which of the points `xs` are too near `x` to count as another local minimum."""
    xp = array_module((xs, x, box))
    width = box.upper - box.lower
    size = xp.where(xp.isfinite(width), xp.minimum(width, abs(x) + width / 10), abs(x))
    # Explicitly, as a user may have forbidden JAX to promote ranks.
    shape = xp.broadcast_shapes(xs.shape, x.shape)
    distance = abs(xs - xp.broadcast_to(x, shape))
    return xp.all(distance <= 0.01 * xp.broadcast_to(size, shape), axis=-1)


class DistinctMinima(NamedTuple):
    """A fixed number of points, of which only those marked `found` mean anything."""

    x: Float[Array, "count p"]
    found: Bool[Array, " count"]
    descent: Int[Array, " count"]
    """Which descent ended there."""


def distinct_minima(xs: Array, costs: Array, box: Box, count: int) -> DistinctMinima:
    """The lowest `count` distinct points among the ends of descents."""
    xp = array_module((xs, costs, box))
    xs = xp.asarray(xs)
    minima = []
    for _ in range(count):
        lowest = xp.argmin(costs)
        minima.append(DistinctMinima(xs[lowest], xp.isfinite(costs[lowest]), lowest))
        costs = xp.where(is_same_minimum(xs, xs[lowest], box), np.inf, costs)
    return stack_members(minima)


def best_among(states: Descent, box: Box) -> Int[Array, "*batch"]:
    """The place of the lowest descent, on the last axis of the costs.

    Among those within the criterion's error of it, a converged one is preferred.
    """
    xp = array_module((states, box))
    costs = states.point.cost
    lowest = xp.argmin(costs, axis=-1, keepdims=True)
    least = xp.take_along_axis(costs, lowest, axis=-1)
    floor = xp.take_along_axis(states.point.floor, lowest, axis=-1)
    margin = 10 * box.accuracy * abs(least) + floor
    is_good = (costs <= least + margin) & (states.stop == Stop.CONVERGED)
    return xp.where(is_good.any(axis=-1), xp.argmax(is_good, axis=-1), lowest[..., 0])


def best_of(states: Descent, box: Box) -> Descent:
    """The descent that `best_among` picks."""
    return take_members(states, 0 if len(states.x) == 1 else best_among(states, box))
