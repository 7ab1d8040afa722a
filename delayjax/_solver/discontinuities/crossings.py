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
from ..history.tape import BreakpointRef, Plan
from ..history.varying_delays import Found, VaryingDelays
from ..problem.flat import round_off
from ..problem.tolerances import component_tolerances
from ..scheme import Setup
from ..status import Code, Outcome
from .crossing_survey import NO_BOUND, Bounds, DelayFunction, Finding, Target, survey
from .interface import Attempt, BreakpointSource, Position, Verdict
from .log import SMOOTH, Breakpoint, BreakpointLog, Lineage
from .roots import moving_root
from .stop import StepEnd

_MOST_REVERSALS = 6
_MOST_WAITING = 50
"""With 15 for each primary, how many breakpoints may lie ahead of a delay and still be echoed."""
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
    target: Target
    closing: Bool[Array, ""]
    """Whether the closing step is due."""
    last_bound: Int[Array, ""]
    """With `last_time`, the latest crossing; or which delay turned negative, and when."""
    last_time: Float[Array, ""]
    reversals: Int[Array, ""]
    """How often in a row a crossing was at once undone."""
    code: Int[Array, ""]


class _Review(NamedTuple):
    finding: Finding
    retry: Bool[Array, ""]
    """Whether this source asked for the step to be started afresh."""


def _bounds(state: CrossingState, log: BreakpointLog) -> Bounds:
    passed = state.passed
    return Bounds(
        lower=jnp.where(passed > 0, log.time(jnp.maximum(passed - 1, 0)), -jnp.inf),
        upper=jnp.where(passed < log.length, log.time(passed), jnp.inf),
    )


def _is_faint(setup: Setup, at: Position, row: Array) -> Bool[Array, ""]:
    """Whether a step across the jump in slope at the start of `row` would meet the tolerance."""
    before, after = (read_segments(setup, at.buffer, each) for each in (row - 1, row))
    jump = jnp.abs(after.slope(after.t0) - before.slope(before.t1))
    size = jnp.maximum(jnp.abs(after.x0), jnp.abs(after.x1))
    n = setup.state_size
    # A derivative may have a kink where the state has none, so the error-control tangent counts.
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
        zero = jnp.int32(0)
        none = jnp.int32(NO_BOUND)
        return CrossingState(
            passed=jnp.full(self.channels, problem.start_index, jnp.int32),
            furthest=jnp.full(self.channels, problem.start_index, jnp.int32),
            short=jnp.zeros(self.channels, bool),
            target=Target(none, problem.start, zero),
            closing=jnp.array(False),
            last_bound=none,
            last_time=problem.start,
            reversals=zero,
            code=zero,
        )

    def propose(self, state: CrossingState, at: Position) -> tuple[CrossingState, StepEnd]:
        target = state.target
        closing = state.closing
        t1 = jnp.where(closing, at.t, jnp.where(target.bound != NO_BOUND, target.time, jnp.inf))
        return state, StepEnd(t1, jnp.zeros_like(t1), closing, closing, self._breakpoint(state, at))

    def _breakpoint(self, state: CrossingState, at: Position) -> Breakpoint:
        delay = state.target.bound % self.channels
        upward = state.target.bound < self.channels
        passed = take(state.passed, delay)
        index = jnp.maximum(jnp.where(upward, passed, passed - 1), 0)
        parent = at.log.entry(index)
        order, generation, signature = parent.lineage
        # Where a delay vanishes, a breakpoint would give rise to itself without end.
        itself = at.t - at.log.time(index) <= 64 * round_off(at.t)
        dropped = itself | self._dies_out(at, index, again=index < take(state.furthest, delay))
        order = jnp.where(dropped, SMOOTH, order + (0 if self.setup.system.neutral else 1))
        lineage = Lineage(order, generation + 1, signature * 31 + delay + at.log.length)
        ref = BreakpointRef(parent.origin, self.first_channel + delay)
        return Breakpoint(ref, lineage, is_primary=jnp.array(False))

    def _dies_out(self, at: Position, index: Array, again: Array) -> Bool[Array, ""]:
        """Whether the crossing of this entry of the log is left to the error control from here on.

        A delay that swings to and fro multiplies the breakpoints with each swing. In a neutral
        equation they never get smoother, and infinitely many lie before a point where the delay
        touches zero. But their jumps shrink, so where they crowd, the faint ones are dropped.
        """
        parent = at.log.entry(index)
        primaries = self.setup.problem.orders.size
        waiting = at.log.length - index
        if not self.setup.system.neutral:
            return (waiting > _MOST_WAITING + 15 * primaries) & (parent.lineage.order > 1)
        short = at.t - at.log.time(index) < at.length
        crowded = again | short | (waiting > 4 + 4 * primaries)
        return crowded & (parent.lineage.generation > 0) & _is_faint(self.setup, at, parent.row)

    def prepare(self, state: CrossingState, at: Position, step: Step) -> Step:
        visits = step.plan.notes[VaryingDelays.name]._replace(short=state.short)
        plan = step.plan.with_note(VaryingDelays.name, visits)
        return step._replace(plan=plan, search=partial(self._search, state, at))

    def _search(self, state: CrossingState, at: Position, times: Array, entering: bool) -> Found:
        """Where delayed times lie: within their bounds for a stage, but anywhere for a jump."""
        problem = self.setup.problem
        times = lax.stop_gradient(times)
        row = at.row
        tie = 2 * round_off(at.t, problem.start)
        if entering:
            rows = bisect_for(self.setup, at.buffer, row - 1, times + tie)
            places = jnp.where(rows > 0, rows, -count_in(problem.history_times[:-1], times + tie))
        else:
            bounds = _bounds(state, at.log)
            first, last = at.log.rows_after(state.passed, row)
            times = jnp.maximum(jnp.minimum(times, bounds.upper - tie), bounds.lower + tie)
            rows = jnp.where(
                times > at.t + tie, row, bisect_for(self.setup, at.buffer, row - 1, times)
            )
            rows = jnp.maximum(jnp.minimum(rows, last), first)
            places = jnp.where(state.passed <= problem.start_index, -state.passed, rows)
        return Found(places, read_segments(self.setup, at.buffer, jnp.maximum(places, 0)))

    def _delays_within(self, plan: Plan, inputs: StepInputs) -> DelayFunction:
        lookup = VaryingDelays(self.setup)
        return lambda t, x: lookup.evaluate(Instant(t, x, inputs.present(plan, t)))

    def review(
        self, state: CrossingState, attempt: Attempt, verdict: Verdict
    ) -> tuple[_Review, Verdict]:
        at = attempt.at
        bounds = _bounds(state, attempt.at.log)
        delays = self._delays_within(attempt.plan, attempt.inputs)
        finding = survey(self.setup, state.target, bounds, attempt.segment, delays)
        halve = ~state.closing & verdict.settled & finding.doubtful
        overshot = verdict.settled & (finding.bound != NO_BOUND) & ~finding.landed & ~halve
        retry = ~state.closing & (overshot | jnp.any(finding.moves != 0))
        length = self._keep_in_view(bounds, at.length, verdict.length)
        length = jnp.where(halve, (attempt.stop.t1 - at.t) / 2, length)
        return _Review(finding, retry), verdict._replace(
            accept=verdict.accept & ~retry & ~halve,
            repeat=verdict.repeat & ~retry,
            retry=verdict.retry | retry,
            length=jnp.where(retry, at.length, length),
            code=jnp.where(retry, int(Code.OK), verdict.code),
        )

    def _keep_in_view(self, bounds: Bounds, wanted: Array, proposed: Array) -> Array:
        """So that the samples miss no crossing, steps grow slowly, and stay short before one."""
        if not self.setup.adaptive:
            return proposed
        horizon = self.setup.problem.end - self.setup.problem.start
        longest = jnp.where(jnp.isfinite(bounds.upper).any(), horizon / 20, jnp.inf)
        return jnp.minimum(proposed, jnp.clip(longest, wanted / 2, 2 * wanted))

    def update(
        self, state: CrossingState, finding: PyTree, attempt: Attempt, verdict: Verdict
    ) -> CrossingState:
        finding, retry = finding
        target = state.target
        astray = retry & jnp.any(finding.moves != 0)
        closing = jnp.where(verdict.accept, finding.landed & ~state.closing, state.closing)
        kept = Target(
            bound=jnp.where(verdict.repeat | closing, target.bound, NO_BOUND),
            time=target.time,
            tries=jnp.where(verdict.repeat, target.tries, 0),
        )
        visits = attempt.plan.notes[VaryingDelays.name]
        crossed = select(verdict.accept & state.closing, self._cross(state, attempt.stop.t1), state)
        state = crossed._replace(
            passed=crossed.passed + jnp.where(astray, finding.moves, 0),
            furthest=jnp.maximum(state.furthest, crossed.passed),
            short=visits.any_in_row(attempt.at.row) & verdict.repeat,
            target=select(
                retry & ~astray, Target(finding.bound, finding.time, target.tries + 1), kept
            ),
            closing=closing,
        )
        if ring := self.setup.scheme.ring:
            forgotten = (visits.places > 0) & (visits.places <= attempt.at.row - ring.length // 2)
            code = jnp.where(verdict.accept & forgotten.any(), int(Code.MAX_STEPS), state.code)
            state = state._replace(code=code)
        failed = state._replace(
            last_bound=finding.negative,
            last_time=finding.negative_time,
            code=jnp.int32(Code.NEGATIVE_DELAY),
        )
        return select(verdict.accept & (finding.negative >= 0), failed, state)

    def _cross(self, state: CrossingState, t: Array) -> CrossingState:
        """The state once the target's delay has changed sides, at time `t`."""
        count = self.channels
        bound = state.target.bound
        is_delay = jnp.arange(count, dtype=jnp.int32) == bound % count
        moved = jnp.where(bound < count, state.passed + 1, state.passed - 1)
        soon = t - state.last_time <= 1e-6 * self.setup.first_length + 64 * round_off(t)
        back = state.last_bound == (bound + count) % (2 * count)
        reversals = jnp.where(soon, state.reversals + back.astype(jnp.int32), 0)
        return state._replace(
            passed=jnp.where(is_delay, moved, state.passed),
            last_bound=bound,
            last_time=t,
            reversals=reversals,
            code=jnp.where(reversals >= _MOST_REVERSALS, int(Code.CEASES), state.code),
        )

    def failure(self, state: CrossingState) -> Array:
        return state.code

    def explain(self, state: CrossingState, outcome: Outcome) -> Outcome:
        if ring := self.setup.scheme.ring:
            cramped = state.code == Code.MAX_STEPS
            outcome = outcome.with_short_ring(cramped, ring.length // 2)
        at_fault = (outcome.code == Code.NEGATIVE_DELAY) | (outcome.code == Code.CEASES)
        positions = jnp.array(self.setup.system.delay_positions[-self.channels :], jnp.int32)
        return outcome._replace(
            entry=jnp.where(at_fault, positions[state.last_bound % self.channels], outcome.entry),
            time=jnp.where(at_fault, state.last_time, outcome.time),
        )

    def moving_end(self, step: Step, inputs: StepInputs, otherwise: Array) -> Array:
        """A closing step ends where t - delay meets the origin, on the step before."""
        plan = step.plan
        previous = inputs.previous
        delays = self._delays_within(plan, inputs)
        origin = inputs.origin_time(self.setup, plan)

        def miss(t: Array) -> Array:
            delay = take(delays(t, previous.value(t)), plan.target.channel - self.first_channel)
            return t - delay - origin

        crossing = partial(moving_root, miss, previous.t1, least_rate=1e-9)
        return lax.cond(self.owns(plan.target.channel), crossing, lambda: otherwise)
