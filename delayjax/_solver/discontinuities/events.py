"""Breakpoints that the solution itself causes: declared events, and thresholds of the dynamics.

Within a step every threshold is held, so the step stays smooth past a crossing, and its dense
output shows where that is. The step is then taken again up to there. The next attempt finds the
crossing at its very start, and gives way to a *closing* step of length zero, whose end moves with
the crossing under differentiation. After that the mode changes, and any action is taken.

Each level has a channel, and a last one serves crossings in a direction that fires nothing.
"""

from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PyTree

from ..._jax.arrays import select, with_value
from ..._jax.rows import take
from ..analysis.thresholds import LIVE
from ..history.context import context_in_rollout, context_near_start
from ..history.gather import StepInputs
from ..history.lookup import Step
from ..history.segment import DenseSegment
from ..history.tape import BreakpointRef, Modes, StepPlan
from ..problem.flat import EventSystem, FlatContext, Problem, round_off
from ..scheme import Setup
from ..status import Code, Outcome
from .event_modes import LevelSides
from .event_review import DueCrossing, StepUnderReview, review_step
from .event_survey import reader
from .interface import Attempt, BreakpointSource, Jump, Position, Verdict
from .log import SMOOTH, Breakpoint, Lineage
from .roots import moving_root
from .stop import StepEnd

_MOST_SHORTENINGS = 8
"""After so many tries at one step, it is no longer shortened to get denser samples."""
_MOST_AIMS = 32
"""After so many, it is no longer aimed at a root."""
_MOST_TRIES = 64
"""After so many, no modes fit the step, and the solution is taken to slide along a threshold."""
_MOST_IN_A_ROW = 8
"""So many crossings of one level, each just after the last, are a pile-up."""
_TERMINATED = 99
"""Ends the rollout like a failure, but is reported as a success."""


class _EventFailure(NamedTuple):
    """Why the solve must end, or why it will have if it later runs out of steps."""

    code: Int[Array, ""]
    level: Int[Array, ""]
    time: Float[Array, ""]


class EventState(NamedTuple):
    """What the rollout remembers of the events."""

    sides: LevelSides
    fired: Int[Array, " declared"]
    target: Float[Array, ""]
    """Where the step must end, or infinity."""
    aimed: Bool[Array, ""]
    """Whether the target is a root."""
    tries: Int[Array, ""]
    """How often this source has had the present step taken again."""
    approaches: Int[Array, ""]
    """How many accepted steps in a row were aimed at a root, and fell short of it."""
    due: DueCrossing
    last_times: Float[Array, " levels"]
    """When each level last crossed."""
    in_a_row: Int[Array, " levels"]
    """How many of its crossings came just after the one before."""
    failure: _EventFailure


class _EventReview(NamedTuple):
    if_accepted: LevelSides
    was_aimed: Bool[Array, ""]
    """Whether the step was meant to end at a root."""
    retry: Bool[Array, ""]
    """Whether this source asked for the step to be started afresh."""
    if_retried: EventState


def _with_entry(array: Array, index: Array, value: Array) -> Array:
    """`array.at[index].set(value)`, but an index outside the array changes nothing."""
    return jnp.where(jnp.arange(array.size, dtype=jnp.int32) == index, value, array)


def crossing_margin(problem: Problem, t: Array) -> Array:
    """The precision to which a crossing's time is found."""
    time_unit = jnp.minimum(problem.end - problem.start, 1)
    relative_precision = 5e-4 * jnp.minimum(problem.rtol, 1e-6)
    return 2 * round_off(t, problem.start) + relative_precision * time_unit


class Events(BreakpointSource[EventState]):
    """It writes `StepPlan.modes`, in which the model sees the counts and the held thresholds."""

    @staticmethod
    def applies(setup: Setup) -> bool:
        return setup.system.events is not None

    @property
    def events(self) -> EventSystem:
        assert self.setup.system.events is not None
        return self.setup.system.events

    @property
    def channels(self) -> int:
        return self.events.size + 1

    def _margin(self, t: Array) -> Array:
        return crossing_margin(self.setup.problem, t)

    def start(self) -> EventState:
        """Every level is taken for zero, until the first attempt corrects that."""
        t = self.setup.problem.start
        size = self.events.size
        zero = jnp.int32(0)
        no_level = zero - 1
        no = jnp.array(False)
        counts = jnp.zeros(size, jnp.int32)
        zeros = jnp.zeros(size, t.dtype)

        sides = LevelSides(
            modes=counts, allowance=zeros, overshot=jnp.zeros(size, bool), last_levels=zeros
        )
        nothing_due = DueCrossing(
            level=no_level, mode=zero, allowance=jnp.zeros_like(t), fires=no, is_root=no, nudge=zero
        )
        return EventState(
            sides=sides,
            fired=counts[: self.events.declared],
            target=jnp.full_like(t, jnp.inf),
            aimed=no,
            tries=zero,
            approaches=zero,
            due=nothing_due,
            last_times=jnp.full(size, -jnp.inf, t.dtype),
            in_a_row=counts,
            failure=_EventFailure(code=zero, level=no_level, time=t),
        )

    def propose(self, state: EventState, at: Position) -> tuple[EventState, StepEnd]:
        due = state.due
        closing = due.level >= 0
        t1 = jnp.where(closing, at.t, state.target)
        stop = StepEnd(
            t1=t1,
            fraction=jnp.zeros_like(t1),
            arrives=closing,
            follows=closing & due.fires & due.is_root,
            breakpoint=self._breakpoint(due, at.row),
        )
        return state, stop

    def _breakpoint(self, due: DueCrossing, row: Array) -> Breakpoint:
        """The breakpoint at a crossing. An action makes the state jump, and all else the slope."""
        zero = jnp.int32(0)
        has_actions = self.events.action is not None
        state_jumps = has_actions & (due.level < self.events.declared)
        order = jnp.where(state_jumps, zero, zero + 1)
        lineage = Lineage(
            order=jnp.where(due.fires, order, SMOOTH),
            generation=zero,
            # Its row identifies it. The offset keeps clear of the primaries, which use their index.
            signature=row * 7919 + 2**19,
        )
        channel = self.first_channel + jnp.where(due.fires, due.level, self.events.size)
        return Breakpoint(BreakpointRef(zero, channel), lineage, is_primary=jnp.array(False))

    def prepare(self, state: EventState, at: Position, step: Step) -> Step:
        due = state.due
        declared = self.events.declared
        closes_an_event = due.fires & (due.level < declared) & (step.t1 == at.t)
        last_logged = at.log.entry(at.log.length - 1)
        modes = Modes(
            fired=state.fired,
            held=state.sides.modes[declared:],
            firing=jnp.where(closes_an_event, due.level, -1),
            nudge=due.nudge,
            logged=(last_logged.row == at.row).astype(jnp.int32),
        )
        return step._replace(plan=step.plan._replace(modes=modes))

    def jump(self, plan: StepPlan, previous: DenseSegment) -> Jump | None:
        action = self.events.action
        if action is None:
            return None
        level = plan.arrival.channel - self.first_channel

        def new_state(x: Array, ctx: FlatContext) -> Array:
            return action(self.setup.problem.params, previous.t1, x, ctx, level)

        is_declared_event = (level >= 0) & (level < self.events.declared)
        return Jump(is_declared_event, new_state)

    def _levels_along(self, attempt: Attempt, t: Array) -> Array:
        x = attempt.segment.value(t)
        ctx = context_in_rollout(self.setup, attempt.step, attempt.inputs, attempt.at.buffer, t, x)
        return self.events.levels(self.setup.problem.params, t, x, ctx)

    def _under_review(
        self, attempt: Attempt, accepted: Array, approaches: Array
    ) -> StepUnderReview:
        t1 = attempt.stop.t1
        # A level that moves by less than its own round-off can't be brought any nearer its root.
        # So the margin widens with each step that falls short.
        widening = 4 ** jnp.maximum(approaches - 1, 0).astype(t1.dtype)
        return StepUnderReview(
            read=reader(partial(self._levels_along, attempt)),
            t0=attempt.at.t,
            t1=t1,
            margin=self._margin(t1) * widening,
            on_breakpoint=attempt.plan.arrival.channel >= 0,
            accepted=accepted,
        )

    def review(
        self, state: EventState, attempt: Attempt, verdict: Verdict
    ) -> tuple[_EventReview, Verdict]:
        step = self._under_review(attempt, verdict.accept, state.approaches)
        found = review_step(self.events, state.sides, step)
        is_due = found.due.level >= 0
        aims = (found.root <= self.setup.problem.end + step.margin) & (state.tries < _MOST_AIMS)
        shortens = found.coarse & (state.tries < _MOST_SHORTENINGS)

        # The step is to end just short of a root, beyond which a held branch may be undefined.
        target = jnp.where(aims, found.root - step.margin / 2, state.target)
        shorter = (step.t1 - step.t0) / 4
        if_retried = state._replace(
            sides=select(found.wrong_modes, found.corrected, state.sides),
            target=jnp.where(shortens, jnp.minimum(target, step.t0 + shorter), target),
            aimed=aims & ~shortens,
            tries=state.tries + 1,
            due=select(is_due, found.due, state.due),
        )

        must_change = found.wrong_modes | is_due | aims | shortens
        is_ordinary_step = state.due.level < 0  # a closing step is never taken again
        retry = must_change & verdict.settled & is_ordinary_step
        retry_length = jnp.where(shortens & self.setup.adaptive, shorter, attempt.at.length)
        review = _EventReview(
            if_accepted=found.at_end,
            was_aimed=state.aimed & (step.t1 == state.target),
            retry=retry,
            if_retried=if_retried,
        )
        return review, verdict.with_retry(retry, jnp.where(retry, retry_length, verdict.length))

    def update(
        self, state: EventState, review: PyTree, attempt: Attempt, verdict: Verdict
    ) -> EventState:
        closing = state.due.level >= 0
        if_accepted = state._replace(
            sides=select(closing, state.sides, review.if_accepted),
            target=jnp.full_like(state.target, jnp.inf),
            tries=jnp.int32(0),
            approaches=jnp.where(review.was_aimed, state.approaches + 1, 0),
        )

        sliding = _EventFailure(jnp.int32(Code.SLIDING), level=jnp.int32(0), time=attempt.at.t)
        failure = select(state.tries > _MOST_TRIES, sliding, state.failure)
        if_retried = review.if_retried._replace(failure=failure)

        state = select(review.retry, if_retried, state)
        state = select(verdict.accept, if_accepted, state)
        closed = self.has_arrived(attempt, verdict)
        return select(closed, self._cross(state, attempt.stop.t1), state)

    def _cross(self, state: EventState, t: Array) -> EventState:
        """The state after the closing step."""
        due = state.due
        problem = self.setup.problem
        no_time = 1e-7 * (problem.end - problem.start) + 32 * self._margin(t)
        at_once = t - take(state.last_times, due.level) <= no_time
        in_a_row = jnp.where(at_once, take(state.in_a_row, due.level) + 1, 0)
        piles_up = in_a_row >= _MOST_IN_A_ROW

        # Values alone can be had from a threshold that chatters, so a plain solve stops holding it.
        is_declared = due.level < self.events.declared
        released = piles_up & ~is_declared & (not self.setup.scheme.differentiated)

        fired = _with_entry(state.fired, due.level, state.fired + due.fires.astype(jnp.int32))
        code = self._code_after(due, fired, piles_up & ~released)
        # The first release is noted too, as the likely cause if the solve later gets stuck.
        is_noted = (code != 0) | (released & (state.failure.level < 0))

        mode = jnp.where(released, LIVE, due.mode)
        sides = state.sides._replace(
            modes=_with_entry(state.sides.modes, due.level, mode),
            allowance=_with_entry(state.sides.allowance, due.level, due.allowance),
            overshot=_with_entry(state.sides.overshot, due.level, jnp.array(False)),
        )
        return state._replace(
            sides=sides,
            fired=fired,
            due=due._replace(level=jnp.int32(-1), fires=jnp.array(False)),
            last_times=_with_entry(state.last_times, due.level, t),
            in_a_row=_with_entry(state.in_a_row, due.level, in_a_row),
            failure=select(is_noted, _EventFailure(code, due.level, t), state.failure),
        )

    def _code_after(self, due: DueCrossing, fired: Array, piles_up: Array) -> Int[Array, ""]:
        """The code with which this crossing ends the solve, or `Code.OK`."""
        is_declared = due.level < self.events.declared
        failure = jnp.where(is_declared, jnp.int32(Code.EVENTS_PILE_UP), jnp.int32(Code.SLIDING))
        ok = failure * 0

        # `take` clips, so every threshold gets the last entry.
        is_terminal = take(np.array([*self.events.terminal, False]), due.level)
        success = jnp.where(due.fires & is_terminal, _TERMINATED, ok)
        return jnp.where(self._are_too_many(fired) | piles_up, failure, success)

    def _are_too_many(self, fired: Array) -> Bool[Array, ""]:
        return jnp.sum(fired, dtype=jnp.int32) > self.setup.scheme.max_events

    def failure(self, state: EventState) -> Array:
        return state.failure.code

    def explain(self, state: EventState, outcome: Outcome) -> Outcome:
        code, level, time = state.failure
        was_released = (code == 0) & (level >= 0)
        got_stuck = (outcome.code != int(Code.OK)) & (outcome.code != int(Code.NOT_FINITE))
        code = jnp.where(was_released & got_stuck, int(Code.SLIDING), code)

        terminated = code == _TERMINATED
        max_events = self.setup.scheme.max_events
        explained = outcome._replace(
            code=jnp.where(terminated, int(Code.OK), code),
            time=time,
            entry=jnp.where(terminated, level + 1, level),  # see `Outcome.entry`
            value=jnp.where(self._are_too_many(state.fired), max_events, jnp.zeros_like(time)),
        )
        return select(code != 0, explained, outcome)

    def moving_end(self, step: Step, inputs: StepInputs, otherwise: Array) -> Array:
        """A closing step ends where the level passes its bound, on the step before."""
        setup = self.setup
        plan = step.plan
        t0 = inputs.previous.t1
        assert plan.modes is not None
        nudge = plan.modes.nudge

        def level(t: Array) -> Array:
            x = inputs.previous.value(t)
            ctx = context_near_start(setup, step, inputs, t, x)
            levels = self.events.levels(setup.problem.params, t, x, ctx)
            return take(levels, plan.target.channel - self.first_channel)

        def crossing() -> Array:
            # A level that is flat on one side of its root is differentiated on the other.
            t = lax.stop_gradient(t0) + 4 * nudge.astype(t0.dtype) * self._margin(t0)
            return with_value(t0, moving_root(level, lax.stop_gradient(t)))

        return lax.cond(self.owns(plan.target.channel), crossing, lambda: otherwise)
