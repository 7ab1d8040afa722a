"""Breakpoints of delays that vary: the times at which t - delay crosses an earlier breakpoint.

A step reads on one side of each breakpoint. If its dense output shows a crossing, it is taken
again up to there, until it ends on it. A *closing* step of length zero follows, whose end moves
with the crossing under differentiation, and then the delay changes sides. Each varying delay has
a channel.
"""

from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PyTree

from ..._jax.arrays import select
from ..._jax.rows import count_in, take
from ..history.buffer import bisect_for, read_segments
from ..history.gather import StepInputs
from ..history.lookup import Instant, Step
from ..history.tape import BreakpointRef, StepPlan
from ..history.varying_delays import Found, VaryingDelays
from ..problem.flat import round_off
from ..problem.tolerances import component_tolerances
from ..scheme import Setup
from ..status import Code, Outcome
from .crossing_survey import (
    NO_BOUND,
    CrossingTarget,
    DelayBounds,
    DelayFunction,
    DelaySurvey,
    survey,
)
from .interface import Attempt, BreakpointSource, Position, Verdict
from .log import SMOOTH, Breakpoint, BreakpointLog, Lineage
from .roots import moving_root
from .stop import StepEnd

_MOST_REVERSALS = 6
"""After so many crossings that are at once undone, the solution has ceased to exist."""
_MOST_WAITING = 50
_MOST_WAITING_PER_PRIMARY = 15
"""How many breakpoints may lie ahead of a delay, for the smooth ones to be still propagated."""
_MOST_WAITING_IF_NEUTRAL = 4
"""The same for a neutral equation, both in all and for each primary breakpoint."""
_FEWEST_STEPS = 20
"""While a breakpoint lies ahead of a delay, steps shrink until the horizon holds so many."""
_JUMP_ERROR = 0.1
"""About the error of a step across a jump in slope, as a share of the jump times its length."""


class CrossingState(NamedTuple):
    """What the rollout remembers of the varying delays. `crossing_survey.py` numbers the bounds."""

    passed: Int[Array, " varying"]
    """How many breakpoints of the log each delayed time has passed."""
    furthest: Int[Array, " varying"]
    """The most that each has ever passed."""
    short: Bool[Array, " varying"]
    """Whether the last pass read the step itself."""
    target: CrossingTarget
    closing: Bool[Array, ""]
    """Whether the closing step is due."""
    last_bound: Int[Array, ""]
    """With `last_time`, the latest crossing; or which delay turned negative, and when."""
    last_time: Float[Array, ""]
    reversals: Int[Array, ""]
    """How often in a row a crossing was at once undone."""
    code: Int[Array, ""]
    """Anything but `Code.OK` ends the solve."""


class _CrossingReview(NamedTuple):
    survey: DelaySurvey
    retry: Bool[Array, ""]
    """Whether this source asked for the step to be started afresh."""


def _bounds(passed: Int[Array, " varying"], log: BreakpointLog) -> DelayBounds:
    return DelayBounds(
        lower=jnp.where(passed > 0, log.time(jnp.maximum(passed - 1, 0)), -jnp.inf),
        upper=jnp.where(passed < log.length, log.time(passed), jnp.inf),
    )


def _is_negligible(setup: Setup, at: Position, row: Array) -> Bool[Array, ""]:
    """Whether a step across the jump in slope at the start of `row` would meet the tolerance."""
    before = read_segments(setup, at.buffer, row - 1)
    after = read_segments(setup, at.buffer, row)
    jump = jnp.abs(after.slope(after.t0) - before.slope(before.t1))

    # A derivative may have a kink where the state has none, so the error-control tangent counts.
    n = setup.state_size
    size = jnp.maximum(jnp.abs(after.x0), jnp.abs(after.x1))
    size = jnp.maximum(size, jnp.tile(size[:n], size.size // n))
    rtol, atol = component_tolerances(setup.problem, size.size)
    tolerance = atol + rtol * size
    return ~jnp.any(_JUMP_ERROR * jump * at.length > tolerance)


class Crossings(BreakpointSource[CrossingState]):
    """It also tells the look-up `VaryingDelays` where to read."""

    @staticmethod
    def applies(setup: Setup) -> bool:
        return VaryingDelays.applies(setup)

    @property
    def channels(self) -> int:
        return VaryingDelays(self.setup).count

    def start(self) -> CrossingState:
        """Every delay reads just before the start, until the first attempt corrects that."""
        problem = self.setup.problem
        at_start = jnp.full(self.channels, problem.start_index, jnp.int32)
        return CrossingState(
            passed=at_start,
            furthest=at_start,
            short=jnp.zeros(self.channels, bool),
            target=CrossingTarget(jnp.int32(NO_BOUND), time=problem.start, tries=jnp.int32(0)),
            closing=jnp.array(False),
            last_bound=jnp.int32(NO_BOUND),
            last_time=problem.start,
            reversals=jnp.int32(0),
            code=jnp.int32(Code.OK),
        )

    def propose(self, state: CrossingState, at: Position) -> tuple[CrossingState, StepEnd]:
        """A step to the target is no arrival: only the closing step that follows it is."""
        target_time = jnp.where(state.target.bound != NO_BOUND, state.target.time, jnp.inf)
        t1 = jnp.where(state.closing, at.t, target_time)
        stop = StepEnd(
            t1=t1,
            fraction=jnp.zeros_like(t1),
            arrives=state.closing,
            follows=state.closing,
            breakpoint=self._breakpoint(state, at),
        )
        return state, stop

    def _breakpoint(self, state: CrossingState, at: Position) -> Breakpoint:
        """The breakpoint that arises where the target is crossed."""
        delay = state.target.bound % self.channels
        upward = state.target.bound < self.channels
        passed = take(state.passed, delay)
        index = jnp.maximum(jnp.where(upward, passed, passed - 1), 0)
        parent = at.log.entry(index)

        # Where a delay vanishes, a breakpoint would give rise to itself without end.
        is_own_parent = at.t - at.log.time(index) <= 64 * round_off(at.t)
        crossed_before = index < take(state.furthest, delay)
        dropped = is_own_parent | self._dies_out(at, index, crossed_before)

        smoothing = 0 if self.setup.system.neutral else 1
        lineage = Lineage(
            order=jnp.where(dropped, SMOOTH, parent.lineage.order + smoothing),
            generation=parent.lineage.generation + 1,
            # The log's length tells one crossing of a parent from the next.
            signature=parent.lineage.signature * 31 + delay + at.log.length,
        )
        ref = BreakpointRef(parent.origin, self.first_channel + delay)
        return Breakpoint(ref, lineage, is_primary=jnp.array(False))

    def _dies_out(self, at: Position, index: Array, crossed_before: Array) -> Bool[Array, ""]:
        """Whether the crossing of this entry of the log is left to the error control from here on.

        A delay that swings to and fro multiplies the breakpoints with each swing. In a neutral
        equation they never get smoother, and infinitely many lie before a point where the delay
        touches zero. But their jumps shrink, so where they crowd, the negligible ones are dropped.
        """
        parent = at.log.entry(index)
        n_primaries = self.setup.problem.orders.size
        waiting = at.log.length - index
        if not self.setup.system.neutral:
            crowded = waiting > _MOST_WAITING + _MOST_WAITING_PER_PRIMARY * n_primaries
            return crowded & (parent.lineage.order > 1)

        within_a_step = at.t - at.log.time(index) < at.length
        many_wait = waiting > _MOST_WAITING_IF_NEUTRAL * (1 + n_primaries)
        crowded = crossed_before | within_a_step | many_wait
        is_propagated = parent.lineage.generation > 0
        return crowded & is_propagated & _is_negligible(self.setup, at, parent.row)

    def prepare(self, state: CrossingState, at: Position, step: Step) -> Step:
        visits = step.plan.notes[VaryingDelays.name]._replace(short=state.short)
        plan = step.plan.with_note(VaryingDelays.name, visits)
        return step._replace(plan=plan, search=partial(self._search, state, at))

    def _search(self, state: CrossingState, at: Position, times: Array, entering: bool) -> Found:
        """Where delayed times lie: within their bounds for a stage, but anywhere for a jump."""
        times = lax.stop_gradient(times)
        tie = 2 * round_off(at.t, self.setup.problem.start)
        if entering:
            places = self._places_anywhere(at, times + tie)
        else:
            places = self._places_within_bounds(state.passed, at, times, tie)
        return Found(places, read_segments(self.setup, at.buffer, jnp.maximum(places, 0)))

    def _places_anywhere(self, at: Position, times: Array) -> Int[Array, " varying"]:
        rows = bisect_for(self.setup, at.buffer, at.row - 1, times)
        history_pieces = count_in(self.setup.problem.history_times[:-1], times)
        return jnp.where(rows > 0, rows, -history_pieces)

    def _places_within_bounds(
        self, passed: Array, at: Position, times: Array, tie: Array
    ) -> Int[Array, " varying"]:
        bounds = _bounds(passed, at.log)
        times = jnp.maximum(jnp.minimum(times, bounds.upper - tie), bounds.lower + tie)
        earlier_rows = bisect_for(self.setup, at.buffer, at.row - 1, times)
        rows = jnp.where(times > at.t + tie, at.row, earlier_rows)

        first_row, last_row = at.log.rows_after(passed, at.row)
        rows = jnp.maximum(jnp.minimum(rows, last_row), first_row)
        in_history = passed <= self.setup.problem.start_index
        return jnp.where(in_history, -passed, rows)

    def _delays_within(self, plan: StepPlan, inputs: StepInputs) -> DelayFunction:
        lookup = VaryingDelays(self.setup)
        return lambda t, x: lookup.evaluate(Instant(t, x, inputs.present(plan, t)))

    def review(
        self, state: CrossingState, attempt: Attempt, verdict: Verdict
    ) -> tuple[_CrossingReview, Verdict]:
        at = attempt.at
        bounds = _bounds(state.passed, at.log)
        delays = self._delays_within(attempt.plan, attempt.inputs)
        found = survey(self.setup, state.target, bounds, attempt.segment, delays)

        halve = ~state.closing & verdict.settled & found.undersampled
        crosses = found.crossing.bound != NO_BOUND
        overshot = verdict.settled & crosses & ~found.crossing.landed & ~halve
        retry = ~state.closing & (overshot | jnp.any(found.corrections != 0))

        length = self._limit_growth(bounds, at.length, verdict.length)
        length = jnp.where(halve, (attempt.stop.t1 - at.t) / 2, length)
        length = jnp.where(retry, at.length, length)
        verdict = verdict.with_retry(retry, length)
        return _CrossingReview(found, retry), verdict._replace(accept=verdict.accept & ~halve)

    def _limit_growth(self, bounds: DelayBounds, current: Array, proposed: Array) -> Array:
        """So that the samples miss no crossing, steps grow slowly, and stay short before one."""
        if not self.setup.adaptive:
            return proposed
        horizon = self.setup.problem.end - self.setup.problem.start
        breakpoint_ahead = jnp.isfinite(bounds.upper).any()
        longest = jnp.where(breakpoint_ahead, horizon / _FEWEST_STEPS, jnp.inf)
        return jnp.minimum(proposed, jnp.clip(longest, current / 2, 2 * current))

    def update(
        self, state: CrossingState, review: PyTree, attempt: Attempt, verdict: Verdict
    ) -> CrossingState:
        found: DelaySurvey = review.survey
        corrected = review.retry & jnp.any(found.corrections != 0)
        closing = jnp.where(verdict.accept, found.crossing.landed & ~state.closing, state.closing)

        # The target stays for another pass over the step, and for the closing step.
        kept_target = CrossingTarget(
            bound=jnp.where(verdict.repeat | closing, state.target.bound, NO_BOUND),
            time=state.target.time,
            tries=jnp.where(verdict.repeat, state.target.tries, 0),
        )
        new_target = CrossingTarget(
            bound=found.crossing.bound, time=found.crossing.time, tries=state.target.tries + 1
        )

        closed = verdict.accept & state.closing
        crossed = select(closed, self._cross(state, attempt.stop.t1), state)
        visits = attempt.plan.notes[VaryingDelays.name]
        state = crossed._replace(
            passed=crossed.passed + jnp.where(corrected, found.corrections, 0),
            furthest=jnp.maximum(state.furthest, crossed.passed),
            short=visits.any_in_row(attempt.at.row) & verdict.repeat,
            target=select(review.retry & ~corrected, new_target, kept_target),
            closing=closing,
        )
        return self._with_failures(state, found, attempt, verdict.accept)

    def _with_failures(
        self, state: CrossingState, found: DelaySurvey, attempt: Attempt, accepted: Array
    ) -> CrossingState:
        """End the solve if the step read further back than a ring keeps, or a delay is negative."""
        ring = self.setup.scheme.ring
        if ring is not None:
            places = attempt.plan.notes[VaryingDelays.name].places
            forgotten = (places > 0) & (places <= attempt.at.row - ring.length // 2)
            code = jnp.where(accepted & forgotten.any(), int(Code.MAX_STEPS), state.code)
            state = state._replace(code=code)

        failed = state._replace(
            last_bound=found.negative.delay,
            last_time=found.negative.time,
            code=jnp.int32(Code.NEGATIVE_DELAY),
        )
        return select(accepted & (found.negative.delay >= 0), failed, state)

    def _cross(self, state: CrossingState, t: Array) -> CrossingState:
        """The state once the target's delay has changed sides, at time `t`."""
        count = self.channels
        bound = state.target.bound
        is_delay = jnp.arange(count, dtype=jnp.int32) == bound % count
        passed = jnp.where(bound < count, state.passed + 1, state.passed - 1)

        no_time = 1e-6 * self.setup.first_length + 64 * round_off(t)
        at_once = t - state.last_time <= no_time
        opposite_bound = (bound + count) % (2 * count)
        undoes_last = state.last_bound == opposite_bound
        reversals = jnp.where(at_once, state.reversals + undoes_last.astype(jnp.int32), 0)
        return state._replace(
            passed=jnp.where(is_delay, passed, state.passed),
            last_bound=bound,
            last_time=t,
            reversals=reversals,
            code=jnp.where(reversals >= _MOST_REVERSALS, int(Code.CEASES), state.code),
        )

    def failure(self, state: CrossingState) -> Array:
        return state.code

    def explain(self, state: CrossingState, outcome: Outcome) -> Outcome:
        ring = self.setup.scheme.ring
        if ring is not None:
            outcome = outcome.with_short_ring(state.code == Code.MAX_STEPS, ring.length // 2)

        # The message names the delay by its index in the model's `delays()`.
        at_fault = (outcome.code == Code.NEGATIVE_DELAY) | (outcome.code == Code.CEASES)
        positions = jnp.array(self.setup.system.delay_positions[-self.channels :], jnp.int32)
        position = positions[state.last_bound % self.channels]
        return outcome._replace(
            entry=jnp.where(at_fault, position, outcome.entry),
            time=jnp.where(at_fault, state.last_time, outcome.time),
        )

    def moving_end(self, step: Step, inputs: StepInputs, otherwise: Array) -> Array:
        """A closing step ends where t - delay meets the origin, on the step before."""
        plan = step.plan
        previous = inputs.previous
        delays = self._delays_within(plan, inputs)
        origin = inputs.origin_time(self.setup, plan)

        def gap(t: Array) -> Array:
            delay = take(delays(t, previous.value(t)), plan.target.channel - self.first_channel)
            return t - delay - origin

        def crossing() -> Array:
            return moving_root(gap, previous.t1, least_rate=1e-9)

        return lax.cond(self.owns(plan.target.channel), crossing, lambda: otherwise)
