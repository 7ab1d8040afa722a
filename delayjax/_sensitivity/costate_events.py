"""The costate system of a model with events or thresholds.

Each breakpoint has a *rate*: the loss's derivative by its time. An echo passes its rate back to its
origin, and an event that a jump fired passes it to that jump. A root turns its rate into a jump of
the costate, and a primary breakpoint into a term of the gradient.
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
from .._solver.history.tape import Plan
from .._solver.options import Options
from .._solver.problem.flat import Arrival, FlatContext, round_off
from .._solver.scheme import Setup
from .._solver.status import Outcome
from .costate import CostateEquations, CostateJumps, costate_orders, costate_problem, with_samples
from .crossing import Approach, closing_level, inputs_at, level_of, reset_at, with_modes
from .trajectory import Gradient, Moment, Partials, Trajectory


class _State(NamedTuple):
    """The reversed system's state, which begins as that of `CostateEquations` does."""

    costate: Float[Array, "... n"]
    saved: Float[Array, "... n"]
    integral: Float[Array, "... 1"]
    saved_rate: Float[Array, "... 1"]
    """What had been passed to the breakpoint at which `saved` was taken."""
    passed: Float[Array, "... slots"]
    """Rates on their way to breakpoints just ahead, each at its row modulo the slots."""

    @staticmethod
    def of(z: Array, n: int) -> "_State":
        return _State(*jnp.split(z, [n, 2 * n, 2 * n + 1, 2 * n + 2], axis=-1))

    def slot(self, row: Array) -> Bool[Array, " slots"]:
        return jnp.arange(self.passed.size, dtype=jnp.int32) == row % self.passed.size


class _Pulled(NamedTuple):
    """The costate pulled back across a breakpoint."""

    through_reset: tuple[Moment, Partials]
    through_root: tuple[Moment, Partials]
    rate: Float[Array, ""]
    """Zero for a root, which has spent it."""

    @property
    def partials(self) -> Partials:
        return jax.tree.map(jnp.add, self.through_reset[1], self.through_root[1])


def _lead(path: Trajectory) -> Array:
    """By how much the reversed system's delays are shortened.

    A root often lies one delay after another, to the precision of both. It must then read the past
    on the same side of the earlier one as that on which the costate takes its echo. With this
    lead, both are on the right.
    """
    return 2 * crossing_margin(path.problem, path.problem.end)


def _slots(path: Trajectory) -> int:
    """Room for every level and channel to have a breakpoint at one time, twice over."""
    assert path.system.events is not None
    return 2 * (
        path.system.events.size + path.problem.delays.size + len(path.problem.input_times) + 4
    )


def _moment(path: Trajectory, row: Array, plan: Plan, side: int = 1) -> Moment:
    """The arguments just before step `row`, under the decisions of `plan`."""
    before = path.segment(row - 1)
    t = before.t1
    problem = path.problem
    moment = path.at(t, side * _lead(path) / round_off(t, problem.start), last_row=row - 1)
    inputs = inputs_at(problem, path.primaries, plan.pieces, t)
    ctx = moment.ctx._replace(stage=plan.stage, pieces=plan.pieces, inputs=inputs)
    return moment._replace(x=before.x1, ctx=with_modes(ctx, plan))


def _misread(path: Trajectory, row: Array, right: Moment) -> Bool[Array, "delays n"]:
    """The delayed states that jump here, and that the solver read from the left."""
    lead = _lead(path)
    plan = path.plan(row)
    later = path.plan(bisect_for(path.setup, path.tape.buffer, path.tape.steps, right.t + lead))
    waiting = later.notes[ConstantDelays.name].passed > plan.notes[ConstantDelays.name].passed
    one = _moment(path, row, plan, side=-1).ctx
    other = right.ctx
    drift = 4 * lead * (jnp.abs(one.lagged_slope) + jnp.abs(other.lagged_slope))
    noise = 100 * round_off(one.lagged)
    return waiting[:, None] & (jnp.abs(one.lagged - other.lagged) > drift + noise)


def _through_root(path: Trajectory, row: Array, rate: Array) -> tuple[Moment, Partials]:
    """`rate` times the derivatives of the root on which step `row` begins."""
    problem = path.problem
    plan = path.plan(row - 1)
    moment = _moment(path, row, plan)
    level = closing_level(path.system, problem, plan)
    slope = path.segment(row - 1).slope(moment.t)
    approach = Approach(problem, path.primaries, (moment.t, moment.x, moment.ctx), slope)
    (t, x, ctx), speed = approach.linearise(partial(level, problem.params), plan)
    moment = moment._replace(t=t, x=x, ctx=ctx)
    return moment, path.partials(level, moment, -rate / speed)


def _slopes(path: Trajectory, row: Array, moment: Moment) -> tuple[Array, Array]:
    """dx/dt on both sides of the breakpoint on which step `row` begins."""
    events = path.system.events
    plan = path.plan(row)
    assert events is not None
    before, after = (path.segment(r).slope(moment.t) for r in (row - 1, row))
    if not events.rounds:
        return before, after
    approach = Approach(path.problem, path.primaries, (moment.t, moment.x, moment.ctx), before)
    is_threshold = level_of(path.problem, plan.arrival.channel) >= events.declared
    return before, jnp.where(is_threshold, approach.slope_beyond(path.system, plan), after)


def _pull(path: Trajectory, row: Array, costate: Array, passed: Array) -> _Pulled:
    """Cross the breakpoint on which step `row` begins, to which the rate `passed` has come."""
    row = jnp.maximum(row, 1)
    plan = path.plan(row)
    moment = _moment(path, row, plan)
    reset = reset_at(path.system, path.problem, plan)
    partials = path.partials(lambda _params, _t, x, _ctx: x, moment, costate)
    if (function := reset.function) is not None:
        through = partial(path.partials, function, moment, costate)
        partials = lax.cond(reset.applies, through, lambda: partials)
    before, after = _slopes(path, row, moment)
    rate = passed + jnp.sum(partials.x * before - costate * after) + partials.t
    rate += sum(jnp.sum(drift) for drift in path.drifts(moment, partials))
    is_root = (row > 1) & (level_of(path.problem, path.plan(row - 1).target.channel) >= 0)
    nothing = moment, jax.tree.map(jnp.zeros_like, partials)
    root = lax.cond(is_root, lambda: _through_root(path, row, rate), lambda: nothing)
    pulled = _Pulled((moment, partials), root, jnp.where(is_root, 0, rate))
    # The costate can't take an echo on the left, so NaN makes its solve fail.
    misread = jnp.any(_misread(path, row, moment) & (pulled.partials.lagged != 0))
    partials = partials._replace(x=jnp.where(misread, jnp.nan, partials.x))
    return pulled._replace(through_reset=(moment, partials))


def add_breakpoint(path: Trajectory, total: Gradient, row: Array, z: Array) -> Gradient:
    """The gradient's terms at the breakpoint on which step `row` begins."""
    state = _State.of(z, path.problem.initial.size)
    origin, channel = path.plan(row).arrival
    pulled = _pull(path, row, state.costate, take(state.passed, row % state.passed.size))
    total = path.accumulate(path.accumulate(total, *pulled.through_reset), *pulled.through_root)
    crossed = jnp.arange(total.delays.size, dtype=jnp.int32) == channel
    is_near = (level_of(path.problem, channel) < 0) & (origin < total.primaries.size)
    return total._replace(
        initial=total.initial + jnp.where(row == 1, state.costate, 0),
        delays=total.delays + jnp.where(crossed, pulled.rate, 0),
        primaries=add_rows(total.primaries, origin, jnp.where(is_near, pulled.rate, 0)),
    )


@dataclasses.dataclass(frozen=True)
class _Equations(CostateEquations):
    @property
    def size(self) -> int:
        return super().size + 1 + _slots(self.path)

    @property
    def delays(self) -> Float[Array, " delays"]:
        return jnp.maximum(self.path.problem.delays - _lead(self.path), 0)

    def dynamics(self, _: object, s: Array, z: Array, ctx: FlatContext) -> Array:
        slope = super().dynamics(None, s, z, ctx)
        return jnp.pad(slope, (0, z.size - slope.size))

    def jump(self, _: object, s: Array, z: Array, ctx: FlatContext, arrival: Arrival) -> Array:
        n = self.path.problem.initial.size
        index = jnp.maximum(arrival.primary - 1, 0)
        state = _State.of(z, n)
        row = take(self.jumps.rows, index)
        crossed = (jnp.arange(len(ctx.lagged), dtype=jnp.int32) == arrival.delay)[:, None]
        earlier = _State.of(jnp.sum(jnp.where(crossed, ctx.lagged, 0), axis=0), n)
        passed = jnp.where(row > 0, take(state.passed, row % state.passed.size), 0)
        pulled = _pull(
            self.path,
            row,
            jnp.where(arrival.switched, state.costate, earlier.saved),
            jnp.where(arrival.switched, passed, earlier.saved_rate[0]),
        )
        direct = jnp.concatenate(self._switch(state, index, pulled, passed))
        echoed = jnp.concatenate(self._echo(state, index, pulled, crossed))
        echoes = (arrival.primary > 0) & (arrival.primary <= self.jumps.rows.size)
        return jnp.where(arrival.switched, direct, jnp.where(echoes, echoed, z))

    def _switch(self, state: _State, index: Array, pulled: _Pulled, passed: Array) -> _State:
        """The state after a sample, or after a breakpoint of the solution."""
        path = self.path
        _, row, sample, order = (take(field, index) for field in self.jumps)
        is_event = (row > 1) & (level_of(path.problem, path.plan(row).arrival.channel) >= 0)
        has_cause = is_event & (path.plan(jnp.maximum(row - 1, 0)).arrival.channel >= 0)
        rates = jnp.where(state.slot(row) & (row > 0), 0, state.passed)
        sampled = state.costate + take(self.impulses.x, sample)
        # A delay may read past a jump that has no echo, so such a one must save nothing.
        return state._replace(
            costate=jnp.where(row > 0, pulled.partials.x, sampled),
            saved=jnp.where(order < SMOOTH, state.costate, state.saved),
            saved_rate=jnp.where(order < SMOOTH, passed, state.saved_rate),
            passed=rates + jnp.where(state.slot(row - 1) & has_cause, pulled.rate, 0),
        )

    def _echo(self, state: _State, index: Array, pulled: _Pulled, crossed: Array) -> _State:
        """The state one delay before a sample or a breakpoint."""
        path = self.path
        _, row, sample, _ = (take(field, index) for field in self.jumps)
        lagged = jnp.where(row > 0, pulled.partials.lagged, take(self.impulses.lagged, sample))
        origin, channel = path.plan(row).arrival
        source = origin - path.primaries.size
        own_delay = jnp.arange(len(crossed), dtype=jnp.int32) == channel
        passes = (row > 0) & (source > 0) & jnp.any(crossed[:, 0] & own_delay)
        rate = jnp.where(self._is_crowded(jnp.maximum(source, 0)), jnp.nan, pulled.rate)
        return state._replace(
            costate=state.costate + jnp.sum(jnp.where(crossed, lagged, 0), axis=0),
            passed=state.passed + jnp.where(state.slot(source) & passes, rate, 0),
        )

    def _is_crowded(self, row: Array) -> Bool[Array, ""]:
        """Whether another breakpoint would take the rate that is on its way to this one."""
        tape = self.path.tape
        rival = row + _slots(self.path)
        rival_start = read_times(self.path.setup, tape.buffer, rival, START)
        gap = rival_start - read_times(self.path.setup, tape.buffer, row, START)
        return (rival <= tape.steps) & (gap < 2 * _lead(self.path))


def _have_rates(path: Trajectory, plans: Plan, levels: Array) -> Bool[Array, " rows"]:
    """The breakpoints at which events or thresholds make the slope jump, and their ancestors."""
    events = path.system.events
    modes = plans.modes
    assert events is not None and modes is not None
    sources = jnp.maximum(plans.arrival.origin - path.primaries.size, 0)
    acts = (levels >= 0) & (levels < events.declared) & (events.action is not None)
    flips = jnp.any(modes.held != jnp.roll(modes.held, 1, axis=0), axis=1)
    marks = take(acts, sources) | flips | jnp.roll(levels >= 0, -1)

    def mark_source(count: Array, marks: Array) -> Array:
        row = path.tape.steps - count
        inherits = marks[row] & (plans.arrival.channel[row] >= 0)
        return marks.at[sources[row]].set(marks[sources[row]] | inherits)

    return lax.fori_loop(jnp.int32(0), path.tape.steps, mark_source, marks)


def _list_jumps(path: Trajectory) -> CostateJumps:
    """The samples and all breakpoints. How many of those there are is known only as they come."""
    events = path.system.events
    rows = jnp.arange(len(path.tape.plans), dtype=jnp.int32)
    assert events is not None
    plans = jax.vmap(path.plan)(rows)
    landed = (plans.arrival.channel >= 0) & (rows >= 1) & (rows <= path.tape.steps)
    levels = jnp.where(landed, level_of(path.problem, plans.arrival.channel), -1)
    orders = costate_orders(path.problem, plans.arrival)
    orders = jnp.where(_have_rates(path, plans, levels), jnp.minimum(orders, 0), orders)
    # An event that reads the past makes the costate jump again, one delay before.
    echo_jumps = events.reads_past or events.action is not None
    orders = jnp.where(levels >= 0, -int(echo_jumps), orders)
    return with_samples(path, jnp.where(landed, rows, 0), orders)


def reversed_setup(
    path: Trajectory, options: Options, impulses: Partials
) -> tuple[CostateJumps, Setup]:
    """The costate's solve. Its switching times are mostly padding, so the state's sizes it."""
    jumps = _list_jumps(path)
    scheme = path.setup.scheme
    system, problem = costate_problem(_Equations(path, jumps, impulses))
    delays = problem.delays.size
    stated = path.problem.ts.size + path.primaries.size
    generations = choose_generations(delays, stated + 20, scheme.method.order - 1)
    landings = stated * count_descendants(delays, max(generations, 3))
    capacity = options.max_steps or 3 * scheme.capacity + landings
    scheme = dataclasses.replace(scheme, capacity=capacity, generations=generations)
    return jumps, Setup(system, scheme, problem)


def until_stopped(path: Trajectory, weights: Array) -> tuple[Trajectory, Array, Bool[Array, ""]]:
    """The solve and the weights up to any terminal event, and whether the loss needs more."""
    problem = path.problem
    reached = find_sites(path.setup, path.tape).reached
    end = jnp.minimum(Outcome.unpack(path.tape.outcome).time, problem.end)
    problem = problem._replace(end=end, ts=jnp.where(reached, problem.ts, problem.start))
    path = dataclasses.replace(path, setup=path.setup._replace(problem=problem))
    spoiled = jnp.any((weights != 0) & ~reached[:, None])
    return path, jnp.where(reached[:, None], weights, 0), spoiled
