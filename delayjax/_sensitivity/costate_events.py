"""The costate system of a model with events or thresholds.

Each breakpoint has a *rate*: the loss's derivative with respect to its time. A propagated
discontinuity passes its rate back to its origin, and an event that a jump fired passes it to that
jump. A root turns its rate into a jump of the costate, and a primary breakpoint into a term of the
gradient. `docs/gradients.md` calls the rate m.
"""

import dataclasses
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from .._jax.rows import add_rows, take
from .._solver.discontinuities.events import crossing_margin
from .._solver.discontinuities.log import SMOOTH, choose_generations, count_descendants
from .._solver.history.buffer import START, bisect_for, read_times
from .._solver.history.constant_delays import ConstantDelays
from .._solver.history.sampling import find_sites
from .._solver.history.tape import StepPlan
from .._solver.options import Options
from .._solver.problem.flat import Arrival, FlatContext, round_off
from .._solver.scheme import Setup
from .._solver.status import Outcome
from .costate import (
    CostateEquations,
    CostateJumps,
    costate_orders,
    costate_problem,
    has_landed,
    with_samples,
)
from .crossing import Approach, closing_level, delay_mask, inputs_at, level_of, reset_at, with_modes
from .trajectory import Moment, Partials, ProblemGradient, Trajectory

_TYPICAL_EVENTS = 20
"""How many crossings are assumed, in choosing how far to follow the costate's breakpoints."""


class _CostateWithRates(NamedTuple):
    """The reversed system's state, which begins as that of `CostateEquations` does."""

    costate: Float[Array, "... n"]
    saved: Float[Array, "... n"]
    integral: Float[Array, "... 1"]
    saved_rate: Float[Array, "... 1"]
    """What had been passed to the breakpoint at which `saved` was taken."""
    passed: Float[Array, "... slots"]
    """Rates on their way to breakpoints just ahead, each at its row modulo the slots."""

    @staticmethod
    def of(z: Array, n: int) -> "_CostateWithRates":
        return _CostateWithRates(*jnp.split(z, [n, 2 * n, 2 * n + 1, 2 * n + 2], axis=-1))

    def slot(self, row: Array) -> Bool[Array, " slots"]:
        """Marks the slot of the breakpoint on which step `row` begins."""
        return jnp.arange(self.passed.size, dtype=jnp.int32) == row % self.passed.size

    def passed_to(self, row: Array) -> Float[Array, ""]:
        """The rate in that slot."""
        return take(self.passed, row % self.passed.size)


class _PulledCostate(NamedTuple):
    """The costate pulled back across a breakpoint."""

    reset_moment: Moment
    reset_partials: Partials
    """Through the jump or the action."""
    root_moment: Moment
    root_partials: Partials
    """Through the time of a root, or zeros."""
    rate: Float[Array, ""]
    """Zero for a root, which has spent it."""

    @property
    def partials(self) -> Partials:
        return jax.tree.map(jnp.add, self.reset_partials, self.root_partials)


def _lead(solved: Trajectory) -> Array:
    """By how much the reversed system's delays are shortened.

    A root often lies one delay after another, to the precision of both. It must then read the past
    on the same side of the earlier one as that on which the costate jumps again. With this lead,
    both are on the right.
    """
    return 2 * crossing_margin(solved.problem, solved.problem.end)


def _count_slots(solved: Trajectory) -> int:
    """Enough for every level and channel to have a breakpoint at one time, twice over."""
    assert solved.system.events is not None
    problem = solved.problem
    at_once = solved.system.events.size + problem.delays.size + len(problem.input_times) + 4
    return 2 * at_once


def _moment_before(solved: Trajectory, row: Array, plan: StepPlan, side: int = 1) -> Moment:
    """The arguments just before step `row`, under the decisions of `plan`.

    The past is read a lead to the right of its time, or to the left if `side` is -1.
    """
    problem = solved.problem
    before = solved.segment(row - 1)
    t = before.t1
    in_round_offs = side * _lead(solved) / round_off(t, problem.start)
    moment = solved.at(t, in_round_offs, last_row=row - 1)

    inputs = inputs_at(problem, solved.primaries, plan.pieces, t)
    ctx = moment.ctx._replace(stage=plan.stage, pieces=plan.pieces, inputs=inputs)
    return moment._replace(x=before.x1, ctx=with_modes(ctx, plan))


def _read_from_the_left(solved: Trajectory, row: Array, moment: Moment) -> Bool[Array, "delays n"]:
    """The delayed states that jump here, and that the solver read from the left.

    `moment` has read them from the right.
    """
    lead = _lead(solved)
    tape = solved.tape
    plan = solved.plan(row)
    later = solved.plan(bisect_for(solved.setup, tape.buffer, tape.steps, moment.t + lead))
    passed_now = plan.notes[ConstantDelays.name].passed
    about_to_pass = later.notes[ConstantDelays.name].passed > passed_now

    left = _moment_before(solved, row, plan, side=-1).ctx
    right = moment.ctx
    smooth_change = 4 * lead * (jnp.abs(left.lagged_slope) + jnp.abs(right.lagged_slope))
    noise = 100 * round_off(left.lagged)
    jumps = jnp.abs(left.lagged - right.lagged) > smooth_change + noise
    return about_to_pass[:, None] & jumps


def _through_root(solved: Trajectory, row: Array, rate: Array) -> tuple[Moment, Partials]:
    """`rate` times the derivatives of the root on which step `row` begins."""
    problem = solved.problem
    closing_plan = solved.plan(row - 1)
    moment = _moment_before(solved, row, closing_plan)
    level = closing_level(solved.system, problem, closing_plan)

    slope = solved.segment(row - 1).slope(moment.t)
    approach = Approach(problem, solved.primaries, moment.arguments, slope)
    near_root, level_slope = approach.linearise(partial(level, problem.params), closing_plan)
    moment = moment._replace(t=near_root.t, x=near_root.x, ctx=near_root.ctx)
    return moment, solved.partials(level, moment, -rate / level_slope)


def _slopes(solved: Trajectory, row: Array, moment: Moment) -> tuple[Array, Array]:
    """dx/dt on both sides of the breakpoint on which step `row` begins."""
    events = solved.system.events
    assert events is not None
    before = solved.segment(row - 1).slope(moment.t)
    after = solved.segment(row).slope(moment.t)
    has_thresholds = bool(events.rounds)
    if not has_thresholds:
        return before, after

    plan = solved.plan(row)
    approach = Approach(solved.problem, solved.primaries, moment.arguments, before)
    is_threshold = level_of(solved.problem, plan.arrival.channel) >= events.declared
    return before, jnp.where(is_threshold, approach.slope_beyond(solved.system, plan), after)


def _through_reset(solved: Trajectory, plan: StepPlan, moment: Moment, costate: Array) -> Partials:
    """The costate pulled back through the jump or the action with which a step begins."""
    reset = reset_at(solved.system, solved.problem, plan)
    unchanged = solved.identity_partials(moment, costate)
    if reset.function is None:
        return unchanged
    changed = partial(solved.partials, reset.function, moment, costate)
    return lax.cond(reset.applies, changed, lambda: unchanged)


def _pull_back(solved: Trajectory, row: Array, costate: Array, passed: Array) -> _PulledCostate:
    """Cross the breakpoint on which step `row` begins, to which the rate `passed` has come."""
    row = jnp.maximum(row, 1)
    plan = solved.plan(row)
    moment = _moment_before(solved, row, plan)
    partials = _through_reset(solved, plan, moment, costate)

    # Moving the breakpoint later keeps the old slope for longer, and moves the reset's arguments.
    before, after = _slopes(solved, row, moment)
    rate = passed + jnp.sum(partials.x * before - costate * after) + partials.t
    rate += solved.through_lookups(moment, partials)

    previous_target = solved.plan(row - 1).target.channel
    is_root = (row > 1) & (level_of(solved.problem, previous_target) >= 0)
    no_partials = jax.tree.map(jnp.zeros_like, partials)
    root_moment, root_partials = lax.cond(
        is_root, lambda: _through_root(solved, row, rate), lambda: (moment, no_partials)
    )
    pulled = _PulledCostate(
        moment, partials, root_moment, root_partials, jnp.where(is_root, 0, rate)
    )

    # The costate's jump one delay earlier can't be put on the left, so NaN makes its solve fail.
    is_read = pulled.partials.lagged != 0
    is_not_covered = jnp.any(_read_from_the_left(solved, row, moment) & is_read)
    by_state = jnp.where(is_not_covered, jnp.nan, partials.x)
    return pulled._replace(reset_partials=partials._replace(x=by_state))


def add_breakpoint(
    solved: Trajectory, total: ProblemGradient, row: Array, z: Array
) -> ProblemGradient:
    """The gradient's terms at the breakpoint on which step `row` begins."""
    problem = solved.problem
    state = _CostateWithRates.of(z, problem.initial.size)
    pulled = _pull_back(solved, row, state.costate, state.passed_to(row))
    total = solved.accumulate(total, pulled.reset_moment, pulled.reset_partials)
    total = solved.accumulate(total, pulled.root_moment, pulled.root_partials)

    origin, channel = solved.plan(row).arrival
    near_primary = (level_of(problem, channel) < 0) & (origin < total.primaries.size)
    return total._replace(
        initial=total.initial + jnp.where(row == 1, state.costate, 0),
        delays=total.delays + jnp.where(delay_mask(problem, channel), pulled.rate, 0),
        primaries=add_rows(total.primaries, origin, jnp.where(near_primary, pulled.rate, 0)),
    )


@dataclasses.dataclass(frozen=True)
class _EventCostateEquations(CostateEquations):
    """The reversed system, whose state is a `_CostateWithRates`."""

    @property
    def size(self) -> int:
        return super().size + 1 + _count_slots(self.solved)

    @property
    def delays(self) -> Float[Array, " delays"]:
        return jnp.maximum(self.solved.problem.delays - _lead(self.solved), 0)

    def dynamics(self, _: object, s: Array, z: Array, ctx: FlatContext) -> Array:
        slope = super().dynamics(None, s, z, ctx)
        return jnp.pad(slope, (0, z.size - slope.size))

    def jump(self, _: object, s: Array, z: Array, ctx: FlatContext, arrival: Arrival) -> Array:
        n = self.solved.problem.initial.size
        state = _CostateWithRates.of(z, n)
        jump = self.jumps.at(self.jumps.index_of(arrival))
        is_delay = delay_mask(self.solved.problem, arrival.delay)[:, None]
        lagged_state = jnp.sum(jnp.where(is_delay, ctx.lagged, 0), axis=0)
        at_jump = _CostateWithRates.of(lagged_state, n)

        # One delay before a jump, it is crossed again with what was saved there.
        passed = jnp.where(jump.rows > 0, state.passed_to(jump.rows), 0)
        pulled = _pull_back(
            self.solved,
            jump.rows,
            costate=jnp.where(arrival.switched, state.costate, at_jump.saved),
            passed=jnp.where(arrival.switched, passed, at_jump.saved_rate[0]),
        )
        at_the_jump = jnp.concatenate(self._after_jump(state, jump, pulled, passed))
        propagated = jnp.concatenate(self._one_delay_before(state, jump, pulled, is_delay))
        otherwise = jnp.where(self.jumps.includes(arrival), propagated, z)
        return jnp.where(arrival.switched, at_the_jump, otherwise)

    def _after_jump(
        self, state: _CostateWithRates, jump: CostateJumps, pulled: _PulledCostate, passed: Array
    ) -> _CostateWithRates:
        """The state after a sample, or after a breakpoint of the solution."""
        solved = self.solved
        row = jump.rows
        after_sample = state.costate + take(self.impulses.x, jump.samples)

        # An event whose closing step began on a breakpoint was fired by that breakpoint.
        is_event = (row > 1) & (level_of(solved.problem, solved.plan(row).arrival.channel) >= 0)
        closing_plan = solved.plan(jnp.maximum(row - 1, 0))
        has_cause = is_event & (closing_plan.arrival.channel >= 0)
        still_passed = jnp.where(state.slot(row) & (row > 0), 0, state.passed)
        to_cause = jnp.where(state.slot(row - 1) & has_cause, pulled.rate, 0)

        # A delay may read past a jump that it doesn't propagate, so such a one must save nothing.
        is_propagated = jump.orders < SMOOTH
        return state._replace(
            costate=jnp.where(row > 0, pulled.partials.x, after_sample),
            saved=jnp.where(is_propagated, state.costate, state.saved),
            saved_rate=jnp.where(is_propagated, passed, state.saved_rate),
            passed=still_passed + to_cause,
        )

    def _one_delay_before(
        self, state: _CostateWithRates, jump: CostateJumps, pulled: _PulledCostate, is_delay: Array
    ) -> _CostateWithRates:
        """The state one delay before a sample or a breakpoint."""
        solved = self.solved
        row = jump.rows
        by_sample = take(self.impulses.lagged, jump.samples)
        lagged = jnp.where(row > 0, pulled.partials.lagged, by_sample)

        # If this very delay propagated the breakpoint, its origin lies here and gets the rate.
        origin, channel = solved.plan(row).arrival
        origin_row = origin - solved.primaries.size  # see `BreakpointRef.origin`
        is_own_delay = jnp.any(is_delay[:, 0] & delay_mask(solved.problem, channel))
        passes_rate = (row > 0) & (origin_row > 0) & is_own_delay
        rate = jnp.where(self._is_slot_shared(jnp.maximum(origin_row, 0)), jnp.nan, pulled.rate)
        return state._replace(
            costate=state.costate + jnp.sum(jnp.where(is_delay, lagged, 0), axis=0),
            passed=state.passed + jnp.where(state.slot(origin_row) & passes_rate, rate, 0),
        )

    def _is_slot_shared(self, row: Array) -> Bool[Array, ""]:
        """Whether another breakpoint would take the rate that is on its way to this one."""
        setup = self.solved.setup
        tape = self.solved.tape
        other_row = row + _count_slots(self.solved)
        other_start = read_times(setup, tape.buffer, other_row, START)
        gap = other_start - read_times(setup, tape.buffer, row, START)
        return (other_row <= tape.steps) & (gap < 2 * _lead(self.solved))


def _have_rates(solved: Trajectory, plans: StepPlan, levels: Array) -> Bool[Array, " rows"]:
    """The breakpoints at which events or thresholds make the slope jump, and their ancestors."""
    events = solved.system.events
    modes = plans.modes
    assert events is not None and modes is not None
    origin_rows = jnp.maximum(plans.arrival.origin - solved.primaries.size, 0)

    has_action = (levels >= 0) & (levels < events.declared) & (events.action is not None)
    follows_action = take(has_action, origin_rows)
    changes_mode = jnp.any(modes.held != jnp.roll(modes.held, 1, axis=0), axis=1)
    precedes_event = jnp.roll(levels >= 0, -1)
    marks = follows_action | changes_mode | precedes_event

    # From the last row to the first, so that a mark travels down a whole line of ancestors.
    def mark_origin(count: Array, marks: Array) -> Array:
        row = solved.tape.steps - count
        inherits = marks[row] & (plans.arrival.channel[row] >= 0)
        origin = origin_rows[row]
        return marks.at[origin].set(marks[origin] | inherits)

    return lax.fori_loop(jnp.int32(0), solved.tape.steps, mark_origin, marks)


def _list_jumps(solved: Trajectory) -> CostateJumps:
    """The samples and all breakpoints. How many of those there are is known only as they come."""
    events = solved.system.events
    assert events is not None
    rows = jnp.arange(len(solved.tape.plans), dtype=jnp.int32)
    plans = jax.vmap(solved.plan)(rows)
    landed = has_landed(solved, plans.arrival, rows)
    levels = jnp.where(landed, level_of(solved.problem, plans.arrival.channel), -1)

    orders = costate_orders(solved.problem, plans.arrival)
    orders = jnp.where(_have_rates(solved, plans, levels), jnp.minimum(orders, 0), orders)
    # An event that reads the past makes the costate jump again, one delay before.
    may_read_past = events.reads_past or events.action is not None
    orders = jnp.where(levels >= 0, -1 if may_read_past else 0, orders)
    return with_samples(solved, jnp.where(landed, rows, 0), orders)


def reversed_setup(
    solved: Trajectory, options: Options, impulses: Partials
) -> tuple[CostateJumps, Setup]:
    """The costate's solve. Its switching times are mostly padding, so the state's sizes it."""
    jumps = _list_jumps(solved)
    system, problem = costate_problem(_EventCostateEquations(solved, jumps, impulses))

    scheme = solved.setup.scheme
    n_delays = problem.delays.size
    n_stated = solved.problem.ts.size + solved.primaries.size
    generations = choose_generations(n_delays, n_stated + _TYPICAL_EVENTS, scheme.method.order - 1)
    landings = n_stated * count_descendants(n_delays, max(generations, 3))
    capacity = options.max_steps or 3 * scheme.capacity + landings
    scheme = dataclasses.replace(scheme, capacity=capacity, generations=generations)
    return jumps, Setup(system, scheme, problem)


def until_stopped(solved: Trajectory, weights: Array) -> tuple[Trajectory, Array, Bool[Array, ""]]:
    """The solve and the weights up to any terminal event, and whether the loss needs more."""
    problem = solved.problem
    reached = find_sites(solved.setup, solved.tape).reached
    end = jnp.minimum(Outcome.unpack(solved.tape.outcome).time, problem.end)
    problem = problem._replace(end=end, ts=jnp.where(reached, problem.ts, problem.start))
    solved = dataclasses.replace(solved, setup=solved.setup._replace(problem=problem))

    needs_later_outputs = jnp.any((weights != 0) & ~reached[:, None])
    return solved, jnp.where(reached[:, None], weights, 0), needs_later_outputs
