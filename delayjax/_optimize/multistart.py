"""Searching a box for its best valley: screen many points, descend from some, finish a few."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import numpy as np
from jaxtyping import Array

from .._arrays import array_module
from .._batching import map_members, progress
from .._internals import is_untransformed
from .descent import Box, Descent, Point, Stop, begin, descend

Criterion = Callable[[Any, Array], Point]
"""Takes its data and a point. It is hashed to find its compiled code."""

_CHUNK, _ROUND, _FINALISTS, _SCREENED_PER_START = 8, 20, 8, 8


@dataclass(frozen=True)
class _Advance:
    criterion: Criterion

    def __call__(self, shared: tuple[Any, Box], member: tuple[Descent, Array]) -> Descent:
        return descend(partial(self.criterion, shared[0]), shared[1], *member)


def take_members(tree: Any, index: Any) -> Any:
    """Index the first axis of every leaf."""
    xp = array_module((tree, index))
    return jax.tree.map(lambda array: xp.asarray(array)[index], tree)


def _spread(x: Any, box: Box, count: int, rng: np.random.Generator) -> Any:
    """A Latin hypercube over the parameters that have two bounds; the others stay at `x`."""
    xp = array_module((x, box))
    strata = rng.permuted(np.tile(np.arange(count), (x.size, 1)), axis=1).T
    unit = ((strata + rng.uniform(size=strata.shape)) / max(count, 1)).astype(x.dtype)
    bounded = xp.isfinite(box.upper - box.lower)
    lower, upper = xp.where(bounded, box.lower, x), xp.where(bounded, box.upper, x)
    # Bounds that span decades get half of their points spread evenly over the decades.
    wide = (lower > 0) & (upper > 50 * lower) & (rng.uniform(size=unit.shape) < 0.5)
    geometric = lower * (xp.where(wide, upper, 1) / xp.where(wide, lower, 1)) ** unit
    return xp.clip(xp.where(wide, geometric, lower + unit * (upper - lower)), lower, upper)


def advance(
    criterion: Criterion,
    data: Any,
    box: Box,
    states: Descent,
    until: Any,
    done: Callable[[int], Any] = lambda _: None,
) -> Descent:
    """Continue each descent up to its own count of iterations."""
    xp = array_module((states, until))
    until = xp.broadcast_to(until, states.stop.shape).astype("int32")
    return map_members(_Advance(criterion), (data, box), (states, until), _CHUNK, done)


def _finish(criterion: Criterion, data: Any, box: Box, states: Descent, limits: Any) -> Descent:
    if not is_untransformed():
        return advance(criterion, data, box, states, limits)
    with progress("Iterations", int(limits.max())) as done:
        while (running := (states.stop == Stop.RUNNING) & (states.iterations < limits)).any():
            until = np.minimum(limits, states.iterations[running].min() + _ROUND)
            states = advance(criterion, data, box, states, until)
            done(_ROUND)
    return states


def _screen(
    criterion: Criterion, data: Any, box: Box, x: Any, starts: int, seed: int, iterations: int
) -> Descent:
    """Short descents from `x`, from points spread evenly, and from the best of many more."""
    xp, rng, even = array_module((x, box)), np.random.default_rng(seed), (starts - 1) // 2
    counts = even, _SCREENED_PER_START * starts
    points = xp.concatenate([x[None], *(_spread(x, box, count, rng) for count in counts)])
    with progress("Screening", len(points)) as done:
        states = advance(criterion, data, box, begin(points, box), 0, done)
    xp = array_module(states)
    forced = (np.arange(len(points)) <= even) & (states.stop != Stop.BAD_START)
    priority = xp.where(forced | (np.arange(len(points)) == 0), -xp.inf, states.point.cost)
    states = take_members(states, xp.argsort(priority, stable=True)[:starts])
    with progress("Starts", starts) as done:
        return advance(criterion, data, box, states, iterations, done)


def search(
    criterion: Criterion, data: Any, box: Box, x: Any, starts: int, max_iterations: int, seed: int
) -> Descent:
    """Descents from `starts` points, of which the first is `x`."""
    if starts == 1:
        return _finish(criterion, data, box, begin(x[None], box), np.array([max_iterations]))
    states = _screen(criterion, data, box, x, starts, seed, min(_ROUND, max_iterations))
    xp = array_module(states)
    unfinished = xp.where(states.stop == Stop.RUNNING, states.point.cost, xp.inf)
    rank = xp.argsort(xp.argsort(unfinished, stable=True))
    # The caller's own start is always followed to its end, so searching never does worse.
    finalist = (rank < _FINALISTS) | (np.arange(starts) == 0)
    return _finish(criterion, data, box, states, xp.where(finalist, max_iterations, 0))


def best_of(states: Descent, box: Box) -> Descent:
    """The lowest descent; among those within the criterion's error of it, a converged one."""
    xp, cost = array_module((states, box)), states.point.cost
    lowest = xp.argmin(cost)
    margin = 10 * box.accuracy * xp.abs(cost[lowest]) + states.point.floor[lowest]
    good = (cost <= cost[lowest] + margin) & (states.stop == Stop.CONVERGED)
    return take_members(states, xp.where(xp.any(good), xp.argmax(good), lowest))
