"""Descents as a loop in Python, for known numbers on a CPU.

Each iteration has the criterion evaluate a batch of trial points, and then runs one small program
that updates the descents and proposes their next trials. That program knows nothing of the
criterion. So a model is compiled once for all fits of it, and the optimiser once for all models.

The batch has a fixed number of *slots*. When a descent ends, the next one takes its slot, so that
the cost of each call is shared by many descents however much their lengths differ.
"""

import time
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
from .._jax.threads import Backlog, members_for, share_out
from .._jax.trees import Structure
from .criterion import Box, Criterion, Point, PointLayout, Term, shared_size, with_terms
from .descent import Descent, propose, update

_SECONDS_PER_ITERATION = 0.01
"""A thread fills slots up to this much work. More would save little, and share it out unevenly."""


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


class _Descents:
    """Many descents of one criterion, each as a packed row, and the programs that advance them."""

    def __init__(self, criterion: Criterion, states: Descent, tasks: Task) -> None:
        self._layout = criterion.layout
        self._size = states.x.shape[-1]
        self._padded_size = self._size if self._layout.blocks else shared_size(self._size)
        self._evaluate = criterion.for_batches(self._size, self._padded_size)
        self.data = tasks.data
        self.n_slots = criterion.batch_size

        # Equal bounds hold the padding at zero.
        lower = _resized(tasks.box.lower, self._padded_size)
        upper = _resized(tasks.box.upper, self._padded_size)
        limits = _BoundsAndPause(Box(lower, upper, tasks.box.accuracy), tasks.until)
        states = _resized_states(states, self._padded_size)
        progress = _Progress(is_due=states.iterations < 0, trial=states.x, state=states)
        self.terms, terms_structure = jax.tree.flatten(tasks.terms)

        self._packings = _Packings(
            limits=Packing.of(limits),
            progress=Packing.of(progress),
            points=self._layout._replace(info=()),
            terms=terms_structure,
        )
        self.step = compiled(_optimiser_program, self._packings)
        self.limits = self._packings.limits.pack(limits)
        self.progress = self._packings.progress.pack(progress)

    def points(self, progress: np.ndarray, data: PyTree) -> Point:
        """The criterion's points at the trials that are due."""
        is_due = progress[:, 0] > 0
        trials = progress[:, 1 : 1 + self._size]
        return self._evaluate(trials, is_due, data)

    def compile(self) -> None:
        """The first time, compile the optimiser and the criterion side by side, on empty slots."""
        if self.step.has_run:
            return
        slots = _BatchSlots(self)
        blank = self._layout.blank(slots.progress[:, 1 : 1 + self._padded_size])
        jobs = [
            partial(self.points, slots.progress, slots.data),
            partial(self.step, slots.limits, slots.terms, slots.progress, blank),
        ]
        share_out(lambda part: jobs[part.start](), len(jobs), 1, chosen_cores(), lambda _: None)

    def states(self) -> Descent:
        states = self._packings.progress.unpack(self.progress).state
        return _resized_states(states, self._size)


class _BatchSlots:
    """The descents that one thread is advancing."""

    def __init__(self, descents: _Descents) -> None:
        self._descents = descents
        self._occupants = np.zeros(descents.n_slots, int)
        self._is_used = np.zeros(descents.n_slots, bool)
        self.n_used = 0

        # Rows of zeros stay idle, since they have reached their limit of zero iterations.
        self.limits = np.zeros_like(descents.limits[self._occupants])
        self.progress = np.zeros_like(descents.progress[self._occupants])
        self._gather()

    def _gather(self) -> None:
        self.terms = take_members(self._descents.terms, self._occupants)
        self.data = take_members(self._descents.data, self._occupants)

    def admit(self, newcomers: range) -> None:
        free = np.flatnonzero(~self._is_used)[: len(newcomers)]
        self._occupants[free] = newcomers
        self._is_used[free] = True
        self.n_used += len(newcomers)

        self.limits[free] = self._descents.limits[newcomers.start : newcomers.stop]
        self.progress = self.progress.copy()  # what JAX returned is read-only
        self.progress[free] = self._descents.progress[newcomers.start : newcomers.stop]
        self._gather()

    def iterate(self) -> int:
        """One iteration of each. Those that stop or pause give up their slots, and are counted."""
        descents = self._descents
        points = descents.points(self.progress, self.data)
        self.progress = np.asarray(descents.step(self.limits, self.terms, self.progress, points))

        goes_on = self.progress[:, 0] > 0
        n_ended = self.n_used - int(np.count_nonzero(goes_on))
        if n_ended:
            has_ended = self._is_used & ~goes_on
            descents.progress[self._occupants[has_ended]] = self.progress[has_ended]
            self._is_used = goes_on
            self.n_used -= n_ended
        return n_ended


def _work_on(descents: _Descents, backlog: Backlog) -> None:
    """One thread's share of the descents."""
    slots = _BatchSlots(descents)
    capacity = 1
    while not backlog.is_cancelled:
        if capacity > slots.n_used and (newcomers := backlog.take(capacity - slots.n_used)):
            slots.admit(newcomers)
        n_running = slots.n_used
        if n_running == 0:
            return

        began = time.perf_counter()
        n_ended = slots.iterate()
        capacity = members_for(_SECONDS_PER_ITERATION, n_running, began, descents.n_slots)
        if n_ended:
            backlog.report(n_ended)


@without_collection()
def descend_on_host(
    criterion: Criterion, states: Descent, tasks: Task, done: Callable[[int], object]
) -> Descent:
    """Continue each descent until it stops or pauses. All must be running."""
    descents = _Descents(criterion, states, tasks)
    descents.compile()
    backlog = Backlog(len(states.x), chosen_cores(), done)
    backlog.work_off(partial(_work_on, descents, backlog))
    return descents.states()
