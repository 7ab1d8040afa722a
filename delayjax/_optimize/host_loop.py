"""Descents as a loop in Python, for known numbers on a CPU.

Each iteration has the criterion evaluate a batch of trial points, and then runs one small program
that updates the descents and proposes their next trials. That program knows nothing of the
criterion. So a model is compiled once for all fits of it, and the optimiser once for all models.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PyTree

from .._jax.arrays import select, take_members
from .._jax.batch_program import member_at, update_members
from .._jax.devices import chosen_cores
from .._jax.garbage import without_collection
from .._jax.kernels import fused, on_calling_thread
from .._jax.packing import Packing
from .._jax.programs import compiled
from .._jax.threads import share_out
from .._jax.trees import Structure
from .criterion import Box, Criterion, Point, PointLayout, Term, shared_size, with_terms
from .descent import Descent, propose, update


class Task(NamedTuple):
    """What each of a batch of descents is given, on a first axis."""

    box: Box
    until: Int[Array | np.ndarray, " descents"]
    """The count of iterations at which it pauses."""
    terms: tuple[Term, ...]
    data: PyTree
    """See `Criterion.at`."""


class _BoundsAndPause(NamedTuple):
    box: Box
    until: Int[Array | np.ndarray, ""]


class _Progress(NamedTuple):
    """`is_due` and `trial` come first, so that the host finds them in a packed row at once."""

    is_due: Bool[Array | np.ndarray, ""]
    """Whether the criterion is to be evaluated at `trial`."""
    trial: Float[Array, " padded"]
    state: Descent


class _Packings(NamedTuple):
    """What selects the optimiser's compiled code."""

    limits: Packing
    progress: Packing
    points: PointLayout
    terms: Structure


def _iterate(
    limits: _BoundsAndPause, terms: tuple[Term, ...], progress: _Progress, point: Point
) -> _Progress:
    """Take in the point at the last trial, and propose the next."""
    point = with_terms(point, progress.trial, terms)
    updated = update(progress.state, progress.trial, point, limits.box)
    # A descent that is resumed has no trial yet, so its first point means nothing.
    state = select(progress.is_due, updated, progress.state)
    return _Progress(state.is_running(limits.until), propose(state, limits.box), state)


def _optimiser_program(
    packings: _Packings, limits: Array, terms: list[Array], progress: Array, points: Point
) -> Array:
    """One iteration of each running descent. `limits` and `progress` have packed rows."""

    def iterate(k: Array) -> Array:
        moved = _iterate(
            packings.limits.unpack(member_at(limits, k)),
            jax.tree.unflatten(packings.terms, member_at(terms, k)),
            packings.progress.unpack(member_at(progress, k)),
            member_at(points, k),
        )
        return packings.progress.pack(moved)

    def iterate_all() -> Array:
        states = packings.progress.unpack(progress).state
        running = states.is_running(packings.limits.unpack(limits).until)
        return update_members(iterate, running, progress)

    return on_calling_thread(fused(iterate_all))


def _resized(array: Array | np.ndarray, size: int, n_axes: int = 1, fill: float = 0) -> np.ndarray:
    """The array with its last `n_axes` axes padded or cut to `size`."""
    resized = np.full(array.shape[:-n_axes] + (size,) * n_axes, fill, array.dtype)
    common = (..., *[slice(min(size, array.shape[-1]))] * n_axes)
    resized[common] = array[common]
    return resized


def _resized_states(states: Descent, size: int) -> Descent:
    if states.x.shape[-1] == size:
        return states
    point = states.point._replace(
        gradient=_resized(states.point.gradient, size),
        curvature=_resized(states.point.curvature, size, n_axes=2),
    )
    return states._replace(
        x=_resized(states.x, size),
        point=point,
        hessian=_resized(states.hessian, size, n_axes=2),
        scale=_resized(states.scale, size, fill=1),
        metric=_resized(states.metric, size),
    )


class _HostLoop:
    """Many descents of one criterion, of which a thread takes a few at a time."""

    def __init__(self, criterion: Criterion, states: Descent, tasks: Task) -> None:
        self._layout = criterion.layout
        self._size = states.x.shape[-1]
        self._padded_size = self._size if self._layout.blocks else shared_size(self._size)
        self._evaluate = criterion.for_batches(self._size, self._padded_size)
        self._data = tasks.data
        self.batch_size = criterion.batch_size

        # Equal bounds hold the padding at zero.
        lower = _resized(tasks.box.lower, self._padded_size)
        upper = _resized(tasks.box.upper, self._padded_size)
        limits = _BoundsAndPause(Box(lower, upper, tasks.box.accuracy), tasks.until)
        states = _resized_states(states, self._padded_size)
        progress = _Progress(is_due=states.iterations < 0, trial=states.x, state=states)
        self._terms, terms_structure = jax.tree.flatten(tasks.terms)

        self._packings = _Packings(
            limits=Packing.of(limits),
            progress=Packing.of(progress),
            points=self._layout._replace(info=()),
            terms=terms_structure,
        )
        self._program = compiled(_optimiser_program, self._packings)
        self._limits = self._packings.limits.pack(limits)
        self._progress = self._packings.progress.pack(progress)

    def _batch_of(
        self, part: range
    ) -> tuple[Callable[[np.ndarray, Point], Array], np.ndarray, PyTree]:
        """For these descents: the optimiser's step, their packed progress, and their data."""
        slots = np.arange(self.batch_size)
        index = np.minimum(part.start + slots, max(part.stop - 1, 0))
        # Unused slots get rows of zeros. Those have reached their limit of zero iterations.
        is_used = (slots < len(part))[:, None]
        limits = np.where(is_used, self._limits[index], 0)
        progress = np.where(is_used, self._progress[index], 0)
        step = partial(self._program, limits, take_members(self._terms, index))
        return step, progress, take_members(self._data, index)

    def _points(self, progress: np.ndarray, data: PyTree) -> Point:
        """The criterion's points at the trials that are due."""
        is_due = progress[:, 0] > 0
        trials = progress[:, 1 : 1 + self._size]
        return self._evaluate(trials, is_due, data)

    def compile(self) -> None:
        """The first time, compile the optimiser and the criterion side by side, on no descent."""
        if self._program.has_run:
            return
        step, progress, data = self._batch_of(range(0))
        blank = self._layout.blank(progress[:, 1 : 1 + self._padded_size])
        jobs = [partial(self._points, progress, data), partial(step, progress, blank)]
        share_out(lambda part: jobs[part.start](), len(jobs), 1, chosen_cores(), lambda _: None)

    def run(self, part: range) -> np.ndarray:
        """The packed progress of these descents, once all have stopped or paused."""
        step, progress, data = self._batch_of(part)
        while True:
            progress = np.asarray(step(progress, self._points(progress, data)))
            if not progress[:, 0].any():
                return progress[: len(part)]

    def unpack(self, parts: list[np.ndarray]) -> Descent:
        """The descents out of what `run` gave."""
        states = self._packings.progress.unpack(np.concatenate(parts)).state
        return _resized_states(states, self._size)


@without_collection()
def descend_on_host(
    criterion: Criterion, states: Descent, tasks: Task, done: Callable[[int], object]
) -> Descent:
    """Continue each descent until it stops or pauses. All must be running."""
    loop = _HostLoop(criterion, states, tasks)
    loop.compile()
    parts = share_out(loop.run, len(states.x), loop.batch_size, chosen_cores(), done)
    return loop.unpack(parts)
