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
from ..history.tape import BreakpointRef, Modes, Plan
from ..problem.flat import EventSystem, FlatContext, Problem, round_off
from ..scheme import Setup
from ..status import Code, Outcome
from .event_modes import Sides
from .event_review import Due, StepUnderReview, review_step
from .event_survey import reader
from .interface import Attempt, BreakpointSource, Jump, Position, Verdict
from .log import SMOOTH, Breakpoint, Lineage
from .roots import moving_root
from .stop import StepEnd

_MOST_SHORTENINGS = 8
_MOST_AIMS = 32
_MOST_TRIES = 64
"""After so many tries at one step: its samples must do, its end must do, and no modes will do."""
_MOST_IN_A_ROW = 8
"""So many crossings of one level, each hard upon the last, are a pile-up."""
_TERMINATED = 99
"""Ends the rollout like a failure, but is reported as a success."""


class _Trouble(NamedTuple):
    """Why the solve must end, or why it will have if it later runs out of steps."""

    code: Int[Array, ""]
    level: Int[Array, ""]
    time: Float[Array, ""]


class EventState(NamedTuple):
    """What the rollout remembers of the events."""

    sides: Sides
    fired: Int[Array, " declared"]
    target: Float[Array, ""]
    """Where the step must end, or infinity."""
    aimed: Bool[Array, ""]
    """Whether the target is a root."""
    tries: Int[Array, ""]
    """How often this source has had the present step taken again."""
    approaches: Int[Array, ""]
    """How many accepted steps in a row were aimed at a root, and fell short of it."""
    due: Due
    last_times: Float[Array, " levels"]
    in_a_row: Int[Array, " levels"]
    trouble: _Trouble


class _Review(NamedTuple):
    if_accepted: Sides
    was_aimed: Bool[Array, ""]
    retry: Bool[Array, ""]
    if_retried: EventState


def _set(array: Array, index: Array, value: Array) -> Array:
    return jnp.where(jnp.arange(array.size, dtype=jnp.int32) == index, value, array)


def crossing_margin(problem: Problem, t: Array) -> Array:
    """The precision to which a crossing's time is found."""
    unit = jnp.minimum(problem.end - problem.start, 1)
    return 2 * round_off(t, problem.start) + 5e-4 * jnp.minimum(problem.rtol, 1e-6) * unit


class Events(BreakpointSource[EventState]):
    """It writes `Plan.modes`, through which the model sees the counts and the held thresholds."""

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
        no = jnp.array(False)
        counts = jnp.zeros(size, jnp.int32)
        zeros = jnp.zeros(size, t.dtype)
        return EventState(
            sides=Sides(counts, zeros, jnp.zeros(size, bool), zeros),
            fired=counts[: self.events.declared],
            target=jnp.full_like(t, jnp.inf),
            aimed=no,
            tries=zero,
            approaches=zero,
            due=Due(zero - 1, zero, jnp.zeros_like(t), no, no, zero),
            last_times=jnp.full(size, -jnp.inf, t.dtype),
            in_a_row=counts,
            trouble=_Trouble(zero, zero - 1, t),
        )

    def propose(self, state: EventState, at: Position) -> tuple[EventState, StepEnd]:
        due = state.due
        zero = jnp.int32(0)
        closing = due.level >= 0
        moves_the_state = self.events.action is not None
        order = jnp.where(moves_the_state & (due.level < self.events.declared), zero, zero + 1)
        lineage = Lineage(jnp.where(due.fires, order, SMOOTH), zero, at.row * 7919 + 2**19)
        channel = self.first_channel + jnp.where(due.fires, due.level, self.events.size)
        breakpoint = Breakpoint(BreakpointRef(zero, channel), lineage, jnp.array(False))
        t1 = jnp.where(closing, at.t, state.target)
        follows = closing & due.fires & due.is_root
        return state, StepEnd(t1, jnp.zeros_like(t1), closing, follows, breakpoint)

    def prepare(self, state: EventState, at: Position, step: Step) -> Step:
        due = state.due
        declared = self.events.declared
        firing = jnp.where(due.fires & (due.level < declared) & (step.t1 == at.t), due.level, -1)
        logged = (at.log.entry(at.log.length - 1).row == at.row).astype(jnp.int32)
        modes = Modes(state.fired, state.sides.modes[declared:], firing, due.nudge, logged)
        return step._replace(plan=step.plan._replace(modes=modes))

    def jump(self, plan: Plan, previous: DenseSegment) -> Jump | None:
        if (action := self.events.action) is None:
            return None
        index = plan.arrival.channel - self.first_channel

        def new_state(x: Array, ctx: FlatContext) -> Array:
            return action(self.setup.problem.params, previous.t1, x, ctx, index)

        return Jump((index >= 0) & (index < self.events.declared), new_state)

    def _levels_along(self, attempt: Attempt, t: Array) -> Array:
        x = attempt.segment.value(t)
        ctx = context_in_rollout(self.setup, attempt.step, attempt.inputs, attempt.at.buffer, t, x)
        return self.events.levels(self.setup.problem.params, t, x, ctx)

    def review(
        self, state: EventState, attempt: Attempt, verdict: Verdict
    ) -> tuple[_Review, Verdict]:
        t0 = attempt.at.t
        t1 = attempt.stop.t1
        # A level that moves by less than its own round-off can't be brought any nearer its root.
        margin = self._margin(t1) * 4 ** jnp.maximum(state.approaches - 1, 0).astype(t1.dtype)
        read = reader(partial(self._levels_along, attempt))
        on_breakpoint = attempt.plan.arrival.channel >= 0
        step = StepUnderReview(read, t0, t1, margin, on_breakpoint, verdict.accept)
        found = review_step(self.events, state.sides, step)
        # The step is to end just short of a root, beyond which a held branch may be undefined.
        aims = (found.root <= self.setup.problem.end + margin) & (state.tries < _MOST_AIMS)
        coarse = found.coarse & (state.tries < _MOST_SHORTENINGS)
        target = jnp.where(aims, found.root - margin / 2, state.target)
        if_retried = state._replace(
            sides=select(found.astray, found.corrected, state.sides),
            target=jnp.where(coarse, jnp.minimum(target, t0 + (t1 - t0) / 4), target),
            aimed=aims & ~coarse,
            tries=state.tries + 1,
            due=select(found.due.level >= 0, found.due, state.due),
        )
        objects = found.astray | (found.due.level >= 0) | aims | coarse
        retry = objects & verdict.settled & (state.due.level < 0)
        length = jnp.where(coarse & self.setup.adaptive, (t1 - t0) / 4, attempt.at.length)
        return _Review(
            found.at_end, state.aimed & (t1 == state.target), retry, if_retried
        ), verdict._replace(
            accept=verdict.accept & ~retry,
            repeat=verdict.repeat & ~retry,
            retry=verdict.retry | retry,
            length=jnp.where(retry, length, verdict.length),
            code=jnp.where(retry, int(Code.OK), verdict.code),
        )

    def update(
        self, state: EventState, finding: PyTree, attempt: Attempt, verdict: Verdict
    ) -> EventState:
        stop = attempt.stop
        closing = state.due.level >= 0
        closed = verdict.accept & stop.arrives & self.owns(stop.breakpoint.ref.channel)
        moved_on = state._replace(
            sides=select(closing, state.sides, finding.if_accepted),
            target=jnp.full_like(state.target, jnp.inf),
            tries=jnp.int32(0),
            approaches=jnp.where(finding.was_aimed, state.approaches + 1, 0),
        )
        retried = finding.if_retried
        undecided = _Trouble(jnp.int32(Code.SLIDING), jnp.int32(0), attempt.at.t)
        retried = retried._replace(
            trouble=select(state.tries > _MOST_TRIES, undecided, state.trouble)
        )
        state = select(verdict.accept, moved_on, select(finding.retry, retried, state))
        return select(closed, self._cross(state, stop.t1), state)

    def _cross(self, state: EventState, t: Array) -> EventState:
        """The state after the closing step."""
        due = state.due
        sides = state.sides
        problem = self.setup.problem
        brief = 1e-7 * (problem.end - problem.start) + 32 * self._margin(t)
        soon = t - take(state.last_times, due.level) <= brief
        in_a_row = jnp.where(soon, take(state.in_a_row, due.level) + 1, 0)
        piles_up = in_a_row >= _MOST_IN_A_ROW
        is_declared = due.level < self.events.declared
        fired = _set(state.fired, due.level, state.fired + due.fires.astype(jnp.int32))
        # Values alone can be had from a threshold that chatters, so a plain solve lets it go.
        lets_go = piles_up & ~is_declared & (not self.setup.scheme.differentiated)
        ends = due.fires & take(np.array([*self.events.terminal, False]), due.level)
        too_many = jnp.sum(fired, dtype=jnp.int32) > self.setup.scheme.max_events
        code = jnp.where(is_declared, jnp.int32(Code.EVENTS_PILE_UP), jnp.int32(Code.SLIDING))
        code = jnp.where(
            too_many | (piles_up & ~lets_go), code, jnp.where(ends, _TERMINATED, code * 0)
        )
        is_news = (code != 0) | (lets_go & (state.trouble.level < 0))
        return state._replace(
            sides=sides._replace(
                modes=_set(sides.modes, due.level, jnp.where(lets_go, LIVE, due.mode)),
                allowance=_set(sides.allowance, due.level, due.allowance),
                overshot=_set(sides.overshot, due.level, jnp.array(False)),
            ),
            fired=fired,
            due=due._replace(level=jnp.int32(-1), fires=jnp.array(False)),
            last_times=_set(state.last_times, due.level, t),
            in_a_row=_set(state.in_a_row, due.level, in_a_row),
            trouble=select(is_news, _Trouble(code, due.level, t), state.trouble),
        )

    def failure(self, state: EventState) -> Array:
        return state.trouble.code

    def explain(self, state: EventState, outcome: Outcome) -> Outcome:
        code, index, time = state.trouble
        stuck = (outcome.code != int(Code.OK)) & (outcome.code != int(Code.NOT_FINITE))
        chattered = (code == 0) & (index >= 0) & stuck
        code = jnp.where(chattered, int(Code.SLIDING), code)
        terminated = code == _TERMINATED
        most = self.setup.scheme.max_events
        too_many = jnp.sum(state.fired, dtype=jnp.int32) > most
        explained = outcome._replace(
            code=jnp.where(terminated, int(Code.OK), code),
            time=time,
            entry=jnp.where(terminated, index + 1, index),
            value=jnp.where(too_many, most, jnp.zeros_like(time)),
        )
        return select(code != 0, explained, outcome)

    def moving_end(self, step: Step, inputs: StepInputs, otherwise: Array) -> Array:
        """A closing step ends where the level passes its bound, on the step before."""
        setup = self.setup
        plan = step.plan
        t0 = inputs.previous.t1
        assert plan.modes is not None

        def level(t: Array) -> Array:
            x = inputs.previous.value(t)
            ctx = context_near_start(setup, step, inputs, t, x)
            levels = self.events.levels(setup.problem.params, t, x, ctx)
            return take(levels, plan.target.channel - self.first_channel)

        def crossing(nudge: Array = plan.modes.nudge) -> Array:
            t = lax.stop_gradient(t0) + 4 * nudge.astype(t0.dtype) * self._margin(t0)
            return with_value(t0, moving_root(level, lax.stop_gradient(t)))

        return lax.cond(self.owns(plan.target.channel), crossing, lambda: otherwise)
