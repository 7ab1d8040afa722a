"""How a step reads the past: one `Lookup` for each kind of delay that a model has.

A step never touches the history buffer. Its look-ups say which rows they need, those are gathered,
and the step is a pure function of them. The backward pass relies on that: it adds the cotangents
of the gathered segments back into the same rows.

For each attempt at a step, every look-up is called on in this order:

1. `find_rows` says which rows of the buffer it needs, and `gather` reads them.
2. `prepare` does the work that all stages share, before any stage's state is known.
3. `read` gives the past at one stage.
4. `record` writes into the step's `StepPlan` whatever a replay couldn't find again.
5. `reads_own_step` says whether the step must be taken again.

A replay, from which the derivatives come, repeats the first three with the recorded plan. A new
kind of delay is a subclass of `Lookup`, listed in `_LOOKUPS` in `gather.py`.

**Short delays.** A delay shorter than the step reads the step itself. The step is then taken in
several *passes*, each reading the dense output of the one before, until that stops changing.
"""

import abc
from collections.abc import Callable
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PyTree

from ..problem.flat import FlatContext, Present
from ..scheme import Setup
from .buffer import Buffer, read_segments
from .segment import DenseSegment
from .tape import StepPlan


class Step(NamedTuple):
    """One attempt at a step, in the rollout or in a replay."""

    plan: StepPlan
    row: Int[Array, ""]
    """The row of the buffer that it fills."""
    t1: Float[Array, ""]
    """Where it ends."""
    fraction: Float[Array, ""]
    """How much of the way to the plan's target that is."""
    first_pass: Bool[Array, ""] | None = None
    """In a replay, whether this is the step's first pass. None in the rollout."""
    search: Callable[..., PyTree] | None = None
    """In the rollout, finds the rows of look-ups that can't be known before the step."""
    previous: DenseSegment | None = None
    """The step before, for `Lookup.prepare`."""

    @property
    def replayed(self) -> bool:
        return self.first_pass is not None

    def last_written_row(self) -> Int[Array, ""]:
        """The last row that the step may read. In its first pass, its own holds nothing yet."""
        return jnp.where(self.plan.passes > 0, self.row, self.row - 1)


class PreparedReads(NamedTuple):
    """What a look-up works out for a step before any stage's state is known."""

    entry: PyTree[Array]
    """For the instant before the step, which a jump of the state may read."""
    stages: PyTree[Array]
    """For the stages, which are on a first axis."""


def first_stage(stages: PyTree[Array]) -> PyTree[Array]:
    """Of arrays with the stages on their first axis, the part for the start of the step."""
    return jax.tree.map(lambda array: array[0], stages)


class Instant(NamedTuple):
    """A time at which the model is evaluated, and what is known there without the past."""

    t: Float[Array, ""]
    x: Float[Array, " n"]
    present: Present


class PastReading(NamedTuple):
    """The past as one kind of delay sees it at one instant."""

    values: Float[Array, "delays n"]
    """Its rows of `ctx.lagged`."""
    slopes: Float[Array, "delays n"]
    """Its rows of `ctx.lagged_slope`."""
    places: PyTree[Array] = None
    """Where it was read, if that has to be recorded for the replay."""
    edges: Float[Array, "edges width"] | None = None
    """`ctx.edges`, which at most one look-up may give."""


class Lookup(abc.ABC):
    """Reads the past for one kind of delay.

    Its decisions for a step are its *note*: a pytree of integers and flags in `plan.notes[name]`.
    """

    name: ClassVar[str]
    reads_whole_rows: ClassVar[bool] = True
    """If not, it has its own `gather` and `add_cotangent`."""

    def __init__(self, setup: Setup) -> None:
        self.setup = setup

    @staticmethod
    @abc.abstractmethod
    def applies(setup: Setup) -> bool:
        """Whether the model has this kind of delay. If not, none of this is traced."""

    @abc.abstractmethod
    def blank_note(self) -> PyTree[Array]:
        """A note of the right structure, whose values mean nothing."""

    @abc.abstractmethod
    def find_rows(self, step: Step, buffer: Buffer, times: Array) -> Int[Array, "..."]:
        """The rows to gather for a step whose stages are at `times`."""

    def gather(self, buffer: Buffer, rows: Array) -> DenseSegment:
        """What the look-up needs of the rows that `find_rows` gave."""
        return read_segments(self.setup, buffer, rows)

    def add_cotangent(self, buffer: Buffer, rows: Array, bar: DenseSegment) -> Buffer:
        """The transpose of `gather`, added to `buffer`."""
        raise NotImplementedError

    def forcing(
        self, step: Step, segments: DenseSegment, t: Array, x: Array, ctx: Callable[[], FlatContext]
    ) -> Float[Array, " n"] | None:
        """What is added to dx/dt throughout a step that begins at `t` with the state `x`, if any.

        `ctx()` gives what the model sees there. It is a function so that it is traced only if used.
        """
        return None

    def no_delays(self) -> PastReading:
        """The reading of a look-up that adds nothing to `ctx.lagged`."""
        initial = self.setup.problem.initial
        empty = jnp.zeros((0, initial.size), initial.dtype)
        return PastReading(values=empty, slopes=empty)

    @abc.abstractmethod
    def prepare(
        self, step: Step, segments: DenseSegment, guess: DenseSegment, times: Array
    ) -> PreparedReads:
        """The work that all stages can share. `guess` is the step's own last pass."""

    @abc.abstractmethod
    def read(self, step: Step, prepared: PyTree, at: Instant, entering: bool) -> PastReading:
        """The past at one stage, or just before the step if `entering`.

        `prepared` is that instant's part of what `prepare` gave.
        """

    @abc.abstractmethod
    def read_anywhere(self, step: Step, buffer: Buffer, at: Instant) -> PastReading:
        """In the rollout, the past at any time within a settled step, for locating events."""

    def nowhere(self) -> PyTree[Array]:
        """What stands for `PastReading.places` where nothing was read."""
        return None

    def record(self, plan: StepPlan, places: PyTree) -> StepPlan:
        """The plan with the `places` of a step's readings: its entry's, then its stages'."""
        return plan

    @abc.abstractmethod
    def reads_own_step(self, plan: StepPlan, row: Array) -> Bool[Array, ""]:
        """Whether a step with this plan needs passes."""

    def delays_at(self, at: Instant) -> Float[Array, " delays"]:
        """The values of the delays in `ctx.lagged`, for an output that reads the past."""
        return jnp.zeros(0, at.t.dtype)
