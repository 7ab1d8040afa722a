"""The search for the lowest local minimum inside bounds.

`search` evaluates many points, descends a little from the most promising, and finishes the best
few. `advance` is the one place where descents are compiled and spread over devices.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PyTree

from .._jax.arrays import array_module, on_host, take_members, whole_number
from .._jax.members import map_members
from .._jax.progress import progress
from .._jax.transforms import is_untransformed
from .arrow import Blocks
from .descent import Box, Descent, Point, Stop, begin, descend

Criterion = Callable[..., Point]
"""`criterion(args, x, *extra)`, where `extra` may differ between descents.

It is a static argument of `jit`, so equal criteria share their compiled code. If its curvature is
an `Arrow`, it has the attribute `blocks`. With a method `on_the_host(args)`, it may
run its descents itself.
"""

_AUTO_STARTS = 32
_SCREENED_PER_START = 8
_FINALISTS = 8
"""How many unfinished descents are followed to their end."""
_ROUND = 20
"""The iterations between two looks at the descents, to rank them or to show progress."""


class BoundedProblem(NamedTuple):
    """Minimise `criterion(args, x)` over the `x` in `box`."""

    criterion: Criterion
    args: PyTree[Array]
    box: Box


class Effort(NamedTuple):
    """How hard to search."""

    starts: int
    max_iterations: int
    seed: int = 0


def read_effort(starts: int | str, max_iterations: int, seed: int, box: Box) -> Effort:
    """Check a user's keywords."""
    known = on_host((box.lower, box.upper))
    searchable = known is None or bool(np.isfinite(np.subtract(*known)).any())
    if isinstance(starts, str) and starts == "auto":
        starts = _AUTO_STARTS if searchable else 1
    count = whole_number('starts, unless "auto",', starts)
    if count > 1 and not searchable:
        raise ValueError(f"starts={count} needs a parameter with two bounds to search between.")
    return Effort(count, whole_number("max_iterations", max_iterations), seed)


def blocks_of(criterion: Criterion) -> Blocks | None:
    """The layout of the criterion's curvature, unless that is a plain matrix."""
    return getattr(criterion, "blocks", None)


def holding(box: Box, x: Array | np.ndarray, held: Bool[np.ndarray, " p"]) -> Box:
    """The box in which the `held` parameters can't leave their values in `x`."""
    xp = array_module((box, x))
    return box._replace(lower=xp.where(held, x, box.lower), upper=xp.where(held, x, box.upper))


class _Member(NamedTuple):
    """What differs between the descents of one batch."""

    box: Box
    state: Descent
    until: Array
    extra: tuple[PyTree[Array], ...]


@dataclass(frozen=True)
class _Advance:
    """A class and not a closure, so that equal criteria find the same compiled code."""

    criterion: Criterion

    def __call__(self, args: PyTree[Array], member: _Member) -> Descent:
        def evaluate(x: Array) -> Point:
            return self.criterion(args, x, *member.extra)

        return descend(evaluate, member.box, member.state, member.until)


def latin_hypercube(x: Array, box: Box, count: int, rng: np.random.Generator) -> Array:
    """A Latin hypercube over the parameters that have two bounds; the others stay at `x`."""
    xp = array_module((x, box))
    strata = rng.permuted(np.tile(np.arange(count), (x.size, 1)), axis=1).T
    unit = ((strata + rng.uniform(size=strata.shape)) / max(count, 1)).astype(x.dtype)
    bounded = xp.isfinite(box.upper - box.lower)
    lower, upper = (xp.where(bounded, side, x)[None] for side in (box.lower, box.upper))
    # Bounds that span decades get half of their points spread evenly over the decades.
    wide = (lower > 0) & (upper > 50 * lower) & (rng.uniform(size=unit.shape) < 0.5)
    geometric = lower * (xp.where(wide, upper, 1) / xp.where(wide, lower, 1)) ** unit
    return xp.clip(xp.where(wide, geometric, lower + unit * (upper - lower)), lower, upper)


def _run(
    criterion: Criterion, args: PyTree[Array], members: _Member, done: Callable[[int], object]
) -> Descent:
    if hasattr(criterion, "on_the_host") and (own := criterion.on_the_host(args)):  # pyright: ignore[reportFunctionMemberAccess]
        return own.advance(members.box, members.state, members.until, done)
    return map_members(_Advance(criterion), args, members, done=done)


def advance(
    criterion: Criterion,
    args: PyTree[Array],
    box: Box,
    states: Descent,
    until: ArrayLike,
    extra: tuple[PyTree[Array], ...] = (),
    done: Callable[[int], object] = lambda _: None,
) -> Descent:
    """Continue each descent up to its count of iterations.

    The bounds, and the numbers in `extra`, are given either for each descent or once for all.
    """
    xp = array_module((box, states, until, extra))
    count = states.stop.shape
    lower, upper = (xp.broadcast_to(side, states.x.shape) for side in (box.lower, box.upper))
    accuracy, until, extra = jax.tree.map(
        lambda a: xp.broadcast_to(a, count), (box.accuracy, until, extra)
    )
    members = _Member(Box(lower, upper, accuracy), states, xp.asarray(until).astype("int32"), extra)
    if not is_untransformed():
        return map_members(_Advance(criterion), args, members)
    # With known numbers, the descents that have ended need not be sent to the device at all.
    busy = np.flatnonzero((states.stop == Stop.RUNNING) & (states.iterations < until))
    if busy.size == count[0]:
        return _run(criterion, args, members, done)
    if busy.size == 0:
        return states

    def updated(old: Array, new: Array) -> np.ndarray:
        result = np.array(old)
        result[busy] = new
        return result

    moved = _run(criterion, args, take_members(members, busy), done)
    return jax.tree.map(updated, states, moved)


def _finish(step: Callable[..., Descent], states: Descent, limits: Array | np.ndarray) -> Descent:
    """Run each descent to its limit of iterations; in rounds, if progress can be shown."""
    if not is_untransformed():
        return step(states, limits)
    with progress("Iterations", int(limits.max())) as done:
        while (running := (states.stop == Stop.RUNNING) & (states.iterations < limits)).any():
            states = step(states, np.minimum(limits, states.iterations[running].min() + _ROUND))
            done(_ROUND)
    return states


def descend_from(
    criterion: Criterion,
    args: PyTree[Array],
    box: Box,
    xs: Float[Array | np.ndarray, "starts p"],
    limits: Array | np.ndarray,
    extra: tuple[PyTree[Array], ...] = (),
) -> Descent:
    """A descent from each point, of at most its limit of iterations; -1 leaves it unevaluated."""
    step = partial(advance, criterion, args, box, extra=extra)
    return _finish(step, begin(xs, box, blocks=blocks_of(criterion)), limits)


def _screen(
    step: Callable[..., Descent], box: Box, x: Array, effort: Effort, blocks: Blocks | None
) -> Descent:
    """Short descents from `x`, from points spread evenly, and from the best of many more."""
    xp = array_module((x, box))
    rng = np.random.default_rng(effort.seed)
    starts = effort.starts
    counts = even, _ = (starts - 1) // 2, _SCREENED_PER_START * starts
    points = xp.concatenate([x[None], *(latin_hypercube(x, box, count, rng) for count in counts)])
    with progress("Screening", len(points)) as done:
        states = step(begin(points, box, blocks=blocks), 0, done=done)
    xp = array_module(states)
    # A low first cost says little of where a descent ends, so half the starts ignore it.
    forced = (np.arange(len(points)) <= even) & (states.stop != Stop.BAD_START)
    priority = xp.where(forced | (np.arange(len(points)) == 0), -xp.inf, states.point.cost)
    states = take_members(states, xp.argsort(priority, stable=True)[:starts])
    with progress("Starts", starts) as done:
        return step(states, min(_ROUND, effort.max_iterations), done=done)


def search(
    criterion: Criterion,
    args: PyTree[Array],
    box: Box,
    x: Array,
    effort: Effort,
    extra: tuple[PyTree[Array], ...] = (),
) -> Descent:
    """Descents from `effort.starts` points, of which the first is `x`."""
    if effort.starts == 1:
        return descend_from(criterion, args, box, x[None], np.array([effort.max_iterations]), extra)
    step = partial(advance, criterion, args, box, extra=extra)
    states = _screen(step, box, x, effort, blocks_of(criterion))
    xp = array_module(states)
    unfinished = xp.where(states.stop == Stop.RUNNING, states.point.cost, xp.inf)
    rank = xp.argsort(xp.argsort(unfinished, stable=True))
    # The caller's own start is always followed to its end, so searching never does worse.
    finalist = (rank < _FINALISTS) | (np.arange(effort.starts) == 0)
    return _finish(step, states, xp.where(finalist, effort.max_iterations, 0))


def in_one_valley(xs: Array | np.ndarray, x: Array | np.ndarray, box: Box) -> Array:
    """Which of the points `xs` are too near `x` to count as another minimum."""
    xp = array_module((xs, x, box))
    width = box.upper - box.lower
    reach = xp.where(xp.isfinite(width), xp.minimum(width, abs(x) + width / 10), abs(x))
    x, reach = (xp.broadcast_to(a, xp.broadcast_shapes(xs.shape, x.shape)) for a in (x, reach))
    return xp.all(abs(xs - x) <= 0.01 * reach, axis=-1)


class Minima(NamedTuple):
    """A fixed number of points, of which only those marked `found` mean anything."""

    x: Float[Array, "count p"]
    found: Bool[Array, " count"]
    descent: Int[Array, " count"]
    """Which descent ended there."""


def distinct_minima(states: Descent, box: Box, count: int) -> Minima:
    """The lowest `count` distinct ends of the descents."""
    xp = array_module((states, box))
    costs = states.point.cost
    minima = []
    for _ in range(count):
        lowest = xp.argmin(costs)
        minima.append(Minima(states.x[lowest], xp.isfinite(costs[lowest]), lowest))
        costs = xp.where(in_one_valley(states.x, states.x[lowest], box), xp.inf, costs)
    return jax.tree.map(lambda *parts: xp.stack(parts), *minima)


def best_of(states: Descent, box: Box) -> Descent:
    """The lowest descent; among those within the criterion's error of it, a converged one."""
    xp = array_module((states, box))
    cost = states.point.cost
    lowest = xp.argmin(cost)
    margin = 10 * box.accuracy * xp.abs(cost[lowest]) + states.point.floor[lowest]
    good = (cost <= cost[lowest] + margin) & (states.stop == Stop.CONVERGED)
    return take_members(states, xp.where(xp.any(good), xp.argmax(good), lowest))
