"""The costate system, written as a delay equation in reversed time.

The costate may jump at the state's samples and breakpoints, so those are its switching times. The
solver follows each of them backward through the delays, which gives the costate's own breakpoints.
`docs/gradients.md` has the equations.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from .._jax.rows import take
from .._solver.discontinuities.log import SMOOTH, count_descendants
from .._solver.discontinuities.scheduled import switch_channel
from .._solver.history.buffer import START
from .._solver.history.tape import BreakpointRef
from .._solver.problem.flat import Arrival, FlatContext, Problem, System, round_off
from .._solver.rollout.error_tangent import arbitrary_direction
from .crossing import delay_mask
from .trajectory import Moment, Partials, Trajectory


class CostateJumps(NamedTuple):
    """Where the costate may jump, from last to first. Unused entries come at the end."""

    times: Float[Array, " jumps"]
    rows: Int[Array, " jumps"]
    """The step of the state that begins there, or 0 for a sample."""
    samples: Int[Array, " jumps"]
    """The index of the output time, for a sample."""
    orders: Int[Array, " jumps"]
    """The lowest derivative of the costate that jumps there; -1 if it jumps a delay earlier too."""

    def at(self, index: Array) -> "CostateJumps":
        """One of the jumps."""
        return CostateJumps(*(take(field, index) for field in self))

    def index_of(self, arrival: Arrival) -> Int[Array, ""]:
        """The jump that a breakpoint of the reversed system is, or is propagated from."""
        return jnp.maximum(arrival.primary - 1, 0)  # primary 0 is the start of the reversed time

    def includes(self, arrival: Arrival) -> Bool[Array, ""]:
        """Whether there is such a jump, at most one delay away."""
        return (arrival.primary > 0) & (arrival.primary <= self.rows.size)


def list_jumps(solved: Trajectory) -> CostateJumps:
    """The samples, and the breakpoints on which the state's mesh landed."""
    problem = solved.problem
    all_rows = jnp.arange(len(solved.tape.plans), dtype=jnp.int32)
    plans = jax.vmap(solved.plan)(jnp.arange(len(solved.tape.plans)))
    landed = has_landed(solved, plans.arrival, all_rows)

    # Those within one delay of a primary carry gradient terms, and always get a place.
    n_primaries = problem.orders.size
    near_primary = plans.arrival.origin < n_primaries
    priority = jnp.where(landed, jnp.where(near_primary, 0, 1), 2)
    generations = max(solved.setup.scheme.generations, 2)
    capacity = n_primaries * count_descendants(problem.delays.size, generations)
    rows = jnp.argsort(priority, stable=True)[: min(capacity, all_rows.size)]
    rows = jnp.sort(jnp.where(landed[rows], rows, 0))
    return with_samples(solved, rows, costate_orders(problem, plans.arrival)[rows])


def has_landed(solved: Trajectory, arrivals: BreakpointRef, rows: Array) -> Bool[Array, " rows"]:
    """Which of these rows of the tape hold a step that begins on a breakpoint."""
    return (arrivals.channel >= 0) & (rows >= 1) & (rows <= solved.tape.steps)


def costate_orders(problem: Problem, arrivals: BreakpointRef) -> Int[Array, " rows"]:
    """How rough the costate is at these scheduled breakpoints of the state."""
    primary_orders = problem.orders.at[problem.start_index].set(0)
    origin_orders = take(primary_orders, arrivals.origin)

    # One order less than the state's, as the coefficients of the advanced terms jump there too.
    # So that is the origin's order after a delay, and one less at the primary itself.
    is_primary = arrivals.channel >= problem.delays.size
    orders = jnp.minimum(origin_orders - is_primary.astype(jnp.int32), 2)
    near_primary = arrivals.origin < problem.orders.size
    return jnp.where(near_primary, orders, SMOOTH)


def with_samples(solved: Trajectory, rows: Array, orders: Array) -> CostateJumps:
    """The breakpoints on which these steps begin, among the samples. Row 0 is padding."""
    problem = solved.problem
    n_samples = problem.ts.size
    times = jnp.where(rows > 0, solved.tape.buffer[rows, START], -jnp.inf)
    sample_order = -1 if solved.system.output_reads_past else 0
    unsorted = CostateJumps(
        times=jnp.concatenate([times, problem.ts]),
        rows=jnp.pad(rows, (0, n_samples)),
        samples=jnp.pad(jnp.arange(n_samples), (rows.size, 0)),
        orders=jnp.pad(orders, (0, n_samples), constant_values=sample_order),
    )

    # A sample reads from the right, so it follows every breakpoint that it ties with.
    just_after_samples = problem.ts + round_off(problem.ts, problem.start)
    last_first = jnp.argsort(jnp.concatenate([times, just_after_samples]))[::-1]
    # That may put times out of order by round-off, which switching times must not be.
    ordered_times = lax.cummin(unsorted.times[last_first])
    return CostateJumps(
        times=jnp.minimum(ordered_times, problem.end),
        rows=unsorted.rows[last_first].astype(jnp.int32),
        samples=unsorted.samples[last_first].astype(jnp.int32),
        orders=unsorted.orders[last_first].astype(jnp.int32),
    )


def through_jump(solved: Trajectory, row: Array, costate: Array) -> tuple[Moment, Partials]:
    """The costate just after the breakpoint at which step `row` begins, pulled back across it."""
    plan = solved.plan(row)
    before = solved.segment(jnp.maximum(row - 1, 0))
    moment = solved.at(before.t1, side=1, last_row=row - 1)
    moment = moment._replace(x=before.x1, ctx=moment.ctx._replace(stage=plan.stage))

    def unchanged() -> Partials:
        return solved.identity_partials(moment, costate)

    jump = solved.system.jump
    if jump is None:
        return moment, unchanged()
    switched = (row > 0) & (plan.arrival.channel == switch_channel(solved.problem))
    return moment, lax.cond(switched, lambda: solved.partials(jump, moment, costate), unchanged)


@dataclasses.dataclass(frozen=True)
class CostateEquations:
    """The functions of the reversed system, in the time s = -t.

    Its state is the costate; a copy of it from before its last jump, which a jump that reads
    delayed states passes back later; and one gradient integral, which makes the mesh fine enough
    for them all.
    """

    solved: Trajectory
    jumps: CostateJumps
    impulses: Partials
    """The weighted output's partials at each sample."""

    @property
    def size(self) -> int:
        """The length of the reversed system's state."""
        return 2 * self.solved.problem.initial.size + 1

    @property
    def delays(self) -> Float[Array, " delays"]:
        return self.solved.problem.delays

    def dynamics(self, _: object, s: Array, z: Array, ctx: FlatContext) -> Array:
        solved = self.solved
        n = solved.problem.initial.size
        dynamics = solved.system.dynamics
        side = -4 * jnp.sign(ctx.side)  # into the step, which in t lies the other way

        def advanced_term(index: Array, delay: Array, later_costate: Array) -> Array:
            later = solved.at(jnp.minimum(delay - s, solved.problem.end), side)
            return take(solved.partials(dynamics, later, later_costate).lagged, index)

        moment = solved.at(-s, side)
        partials = solved.partials(dynamics, moment, z[:n])
        slope = partials.x
        delays = self.delays
        if delays.size:
            terms = jax.vmap(advanced_term)(jnp.arange(delays.size), delays, ctx.lagged[:, :n])
            slope += terms.sum(0)
        return jnp.concatenate([slope, jnp.zeros_like(slope), self._integrand(moment, partials)])

    def _integrand(self, moment: Moment, partials: Partials) -> Float[Array, "1"]:
        """The integrands of the gradient, projected on one arbitrary direction."""
        solved = self.solved
        by_delay, _ = solved.by_lookup_time(moment, partials)
        terms = [*solved.through_history(moment, partials), by_delay]
        values = [*solved.differentiated_params, solved.problem.delays]
        products = [
            jnp.sum(term * arbitrary_direction(value, seed)).real
            for seed, (term, value) in enumerate(zip(terms, values, strict=True))
        ]
        return jnp.sum(jnp.stack(products), keepdims=True)

    def jump(self, _: object, s: Array, z: Array, ctx: FlatContext, arrival: Arrival) -> Array:
        """The costate jumps at a sample or a breakpoint, and again one delay before it."""
        n = self.solved.problem.initial.size
        costate, saved, integral = jnp.split(z, [n, 2 * n])
        jump = self.jumps.at(self.jumps.index_of(arrival))
        is_breakpoint = jump.rows > 0
        is_delay = delay_mask(self.solved.problem, arrival.delay)[:, None]

        saved_at_jump = jnp.sum(jnp.where(is_delay, ctx.lagged[:, n : 2 * n], 0), axis=0)
        costate_at_jump = jnp.where(arrival.switched, costate, saved_at_jump)
        _, pulled = through_jump(self.solved, jump.rows, costate_at_jump)

        after_sample = costate + take(self.impulses.x, jump.samples)
        new_costate = jnp.where(is_breakpoint, pulled.x, after_sample)
        at_the_jump = jnp.concatenate([new_costate, costate, integral])

        lagged = jnp.where(is_breakpoint, pulled.lagged, take(self.impulses.lagged, jump.samples))
        propagated = jnp.sum(jnp.where(is_delay & self.jumps.includes(arrival), lagged, 0), axis=0)
        one_delay_before = jnp.concatenate([costate + propagated, saved, integral])
        return jnp.where(arrival.switched, at_the_jump, one_delay_before)


def costate_problem(equations: CostateEquations) -> tuple[System, Problem]:
    """The costate's delay equation, from the last sample back to the start."""
    solved = equations.solved
    jumps = equations.jumps
    problem = solved.problem
    zero = jnp.zeros(equations.size, problem.initial.dtype)
    system = System(
        effects=solved.system.effects,
        dynamics=equations.dynamics,
        history=lambda _params, _s: zero,
        output=lambda _params, _s, z, _ctx: z,
        jump=equations.jump,
        output_size=zero.size,
        delay_positions=solved.system.delay_positions,
        jumps_everywhere=True,
        output_reads_past=False,
    )

    reversed_problem = Problem(
        params=[],
        initial=zero,
        delays=equations.delays,
        history_times=-problem.end[None],
        switch_times=-jumps.times,
        input_times=(),
        input_pieces=(),
        ts=-problem.start[None],
        orders=jnp.pad(jumps.orders, (1, 0), constant_values=SMOOTH),
        end=-problem.start,
        # The strictest: the costate has other units than the state, and can't share its own.
        rtol=problem.rtol,
        atol=problem.atol,
    )
    return system, reversed_problem
