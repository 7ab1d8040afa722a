"""What a source of discontinuities must supply.

For each attempt at a step, the rollout calls on every source in this order:

1. `propose` says where the step should end. The earliest `StepEnd` is taken.
2. `prepare` adds the source's decisions to the step, which is then taken.
3. `review` sees the result, and may overrule the step-size controller's `Verdict`.
4. `update` is told the final verdict.

Each source numbers its breakpoints in a range of *channels* of its own: one for each delay, say.
The tape records a breakpoint's channel and origin, and from those alone `moving_end` must work out
its time again, differentiably. All that a source remembers is in its state, a pytree of small
arrays that the loop carries.
"""

import abc
from collections.abc import Callable
from typing import Generic, NamedTuple, TypeVar

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PyTree

from ..history.buffer import Buffer
from ..history.gather import Indices, StepInputs
from ..history.lookup import Step
from ..history.segment import DenseSegment
from ..history.tape import StepPlan
from ..problem.flat import FlatContext
from ..scheme import Setup
from ..status import Code, Outcome
from .log import BreakpointLog
from .stop import StepEnd

SourceState = TypeVar("SourceState")


class Position(NamedTuple):
    """Where the rollout stands before an attempt."""

    t: Float[Array, ""]
    row: Int[Array, ""]
    """The row of the buffer that the step will fill."""
    length: Float[Array, ""]
    """The length that the step-size controller wants."""
    buffer: Buffer
    log: BreakpointLog
    primaries: Float[Array, " primaries"]
    """`Problem.primaries`, joined once outside the loop."""


class Attempt(NamedTuple):
    """A step that has been taken, but not yet accepted."""

    at: Position
    stop: StepEnd
    step: Step
    indices: Indices
    inputs: StepInputs
    segment: DenseSegment

    @property
    def plan(self) -> StepPlan:
        return self.step.plan


class Verdict(NamedTuple):
    """What becomes of an attempt. If none of the first three holds, it is rejected."""

    accept: Bool[Array, ""]
    repeat: Bool[Array, ""]
    """Take another pass over the same step, for a delay that is shorter than it."""
    retry: Bool[Array, ""]
    """Start the step afresh, as a source has learned something from it."""
    length: Float[Array, ""]
    """The length to want next."""
    code: Int[Array, ""]
    """Anything but `Code.OK` ends the solve."""
    settled: Bool[Array, ""]
    """Whether the step's dense output is final, whatever its error."""
    change: Float[Array, ""]
    """How far this pass moved the step, in units of the tolerance."""

    def with_retry(self, retry: Array, length: Array) -> "Verdict":
        """The verdict with the next `length`, and overruled if a source asks to `retry`."""
        return self._replace(
            accept=self.accept & ~retry,
            repeat=self.repeat & ~retry,
            retry=self.retry | retry,
            length=length,
            code=jnp.where(retry, int(Code.OK), self.code),
        )


class Jump(NamedTuple):
    """A change of the state at the start of a step."""

    fires: Bool[Array, ""]
    new_state: Callable[[Array, FlatContext], Array]
    """Takes the state and the context just before the step."""


class BreakpointSource(abc.ABC, Generic[SourceState]):
    """One kind of breakpoint. Only the abstract members are required."""

    def __init__(self, setup: Setup, first_channel: int) -> None:
        self.setup = setup
        self.first_channel = first_channel

    @staticmethod
    @abc.abstractmethod
    def applies(setup: Setup) -> bool:
        """Whether the model has such breakpoints. If not, none of the source is traced."""

    @property
    @abc.abstractmethod
    def channels(self) -> int:
        """How many channels it needs."""

    @property
    def most_logged(self) -> int:
        """A bound on the breakpoints that it adds to the log, if it were the only source."""
        return self.setup.scheme.capacity

    def owns(self, channel: Array) -> Bool[Array, ""]:
        """Whether a channel is one of this source's."""
        return (channel >= self.first_channel) & (channel < self.first_channel + self.channels)

    def has_arrived(self, attempt: Attempt, verdict: Verdict) -> Bool[Array, ""]:
        """Whether the attempt was accepted, and ends on a breakpoint of this source."""
        stop = attempt.stop
        return verdict.accept & stop.arrives & self.owns(stop.breakpoint.ref.channel)

    @abc.abstractmethod
    def start(self) -> SourceState:
        """Its state at the start time."""

    @abc.abstractmethod
    def propose(self, state: SourceState, at: Position) -> tuple[SourceState, StepEnd]:
        """Where the step should end; `stop.head_for` gives that for a known breakpoint."""

    def prepare(self, state: SourceState, at: Position, step: Step) -> Step:
        """The step with this source's decisions."""
        return step

    def jump(self, plan: StepPlan, previous: DenseSegment) -> Jump | None:
        """How the state changes on the breakpoint `plan.arrival`, if it ever does."""
        return None

    def review(
        self, state: SourceState, attempt: Attempt, verdict: Verdict
    ) -> tuple[PyTree, Verdict]:
        """Anything that `update` should know of the attempt, and the verdict, amended."""
        return None, verdict

    @abc.abstractmethod
    def update(
        self, state: SourceState, review: PyTree, attempt: Attempt, verdict: Verdict
    ) -> SourceState:
        """Its state after the attempt, of the same types. `review` is what that method gave."""

    def failure(self, state: SourceState) -> Int[Array, ""]:
        """A code that ends the solve, or `Code.OK`."""
        return jnp.int32(Code.OK)

    def explain(self, state: SourceState, outcome: Outcome) -> Outcome:
        """The outcome, with what the message of this source's `failure` needs."""
        return outcome

    @abc.abstractmethod
    def moving_end(self, step: Step, inputs: StepInputs, otherwise: Array) -> Float[Array, ""]:
        """In a replay, a time with the derivatives of the step's end.

        It is `otherwise`, unless the source owns the channel of `step.plan.target`.
        """
