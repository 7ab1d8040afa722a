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
from jaxtyping import Array, Float, Int

from .._jax.rows import take
from .._solver.discontinuities.log import SMOOTH, count_descendants
from .._solver.discontinuities.scheduled import switch_channel
from .._solver.history.tape import BreakpointRef
from .._solver.problem.flat import Arrival, FlatContext, Problem, System, round_off
from .._solver.rollout.error_tangent import arbitrary_direction
from .trajectory import Moment, Partials, Trajectory


class CostateJumps(NamedTuple):
    """Where the costate may jump, from last to first. Unused entries come at the end."""

    times: Float[Array, " jumps"]
    rows: Int[Array, " jumps"]
    """The step of the state that begins there, or 0 for a sample."""
    samples: Int[Array, " jumps"]
    orders: Int[Array, " jumps"]


def list_jumps(path: Trajectory) -> CostateJumps:
    """The samples, and the breakpoints on which the state's mesh landed."""
    problem = path.problem
    tape = path.tape
    delays = path.problem.delays.size
    plans = jax.vmap(path.plan)(jnp.arange(len(tape.plans)))
    index = jnp.arange(len(tape.plans), dtype=jnp.int32)
    primaries = problem.orders.size
    landed = (plans.arrival.channel >= 0) & (index >= 1) & (index <= tape.steps)
    near = plans.arrival.origin < primaries
    # Those within one delay of a primary carry gradient terms, and always get a place.
    size = min(
        primaries * count_descendants(delays, max(path.setup.scheme.generations, 2)), index.size
    )
    rows = jnp.argsort(jnp.where(landed, jnp.where(near, 0, 1), 2), stable=True)[:size]
    rows = jnp.sort(jnp.where(landed[rows], rows, 0))
    return with_samples(path, rows, costate_orders(problem, plans.arrival)[rows])


def costate_orders(problem: Problem, arrivals: BreakpointRef) -> Int[Array, " rows"]:
    """How rough the costate is at these scheduled breakpoints of the state."""
    orders = take(problem.orders.at[problem.start_index].set(0), arrivals.origin)
    # One order less than the state's, as the coefficients of the advanced terms jump there too.
    orders = jnp.minimum(orders - (arrivals.channel >= problem.delays.size).astype(jnp.int32), 2)
    return jnp.where(arrivals.origin < problem.orders.size, orders, SMOOTH)


def with_samples(path: Trajectory, rows: Array, orders: Array) -> CostateJumps:
    """The breakpoints on which these steps begin, among the samples. Row 0 is padding."""
    problem = path.problem
    tape = path.tape
    size = rows.size
    times = jnp.where(rows > 0, tape.buffer[rows, 0], -jnp.inf)
    # A sample reads from the right, so it follows every breakpoint that it ties with.
    rank = jnp.argsort(jnp.concatenate([times, problem.ts + round_off(problem.ts, problem.start)]))
    samples = jnp.arange(problem.ts.size)
    jumps = CostateJumps(
        times=jnp.concatenate([times, problem.ts]),
        rows=jnp.pad(rows, (0, samples.size)),
        samples=jnp.pad(samples, (size, 0)),
        orders=jnp.pad(orders, (0, samples.size), constant_values=-path.system.output_reads_past),
    )
    times, *rest = (field[rank[::-1]] for field in jumps)
    return CostateJumps(
        jnp.minimum(lax.cummin(times), problem.end), *(a.astype(jnp.int32) for a in rest)
    )


def through_jump(path: Trajectory, row: Array, costate: Array) -> tuple[Moment, Partials]:
    """The costate just after the breakpoint at which step `row` begins, pulled back across it."""
    plan = path.plan(row)
    before = path.segment(jnp.maximum(row - 1, 0))
    moment = path.at(before.t1, 1, last_row=row - 1)
    moment = moment._replace(x=before.x1, ctx=moment.ctx._replace(stage=plan.stage))

    def unchanged() -> Partials:
        return path.partials(lambda _params, _t, x, _ctx: x, moment, costate)

    jump = path.system.jump
    if jump is None:
        return moment, unchanged()
    switched = (row > 0) & (plan.arrival.channel == switch_channel(path.problem))
    return moment, lax.cond(switched, lambda: path.partials(jump, moment, costate), unchanged)


@dataclasses.dataclass(frozen=True)
class CostateEquations:
    """The functions of the reversed system, in the time s = -t.

    Its state is the costate; a copy of it from before its last jump, which a jump that reads
    delayed states passes back later; and one gradient integral, which makes the mesh fine enough
    for them all.
    """

    path: Trajectory
    jumps: CostateJumps
    impulses: Partials
    """The weighted output's partials at each sample."""

    @property
    def size(self) -> int:
        return 2 * self.path.problem.initial.size + 1

    @property
    def delays(self) -> Float[Array, " delays"]:
        return self.path.problem.delays

    def dynamics(self, _: object, s: Array, z: Array, ctx: FlatContext) -> Array:
        path = self.path
        size = self.path.problem.initial.size
        dynamics = self.path.system.dynamics
        side = -4 * jnp.sign(ctx.side)

        def advanced(index: Array, delay: Array, costate: Array) -> Array:
            later = path.at(jnp.minimum(delay - s, path.problem.end), side)
            return take(path.partials(dynamics, later, costate).lagged, index)

        moment = path.at(-s, side)
        delays = self.delays
        partials = path.partials(dynamics, moment, z[:size])
        slope = partials.x
        if delays.size:
            terms = jax.vmap(advanced)(jnp.arange(delays.size), delays, ctx.lagged[:, :size])
            slope += terms.sum(0)
        return jnp.concatenate([slope, jnp.zeros_like(slope), self._integrand(moment, partials)])

    def _integrand(self, moment: Moment, partials: Partials) -> Float[Array, "1"]:
        path = self.path
        values = [*path.moving_params, path.problem.delays]
        terms = [*path.through_history(moment, partials), path.drifts(moment, partials)[0]]
        directions = map(arbitrary_direction, values, range(len(values)))
        products = [jnp.sum(a * b).real for a, b in zip(terms, directions, strict=True)]
        return jnp.sum(jnp.stack(products), keepdims=True)

    def jump(self, _: object, s: Array, z: Array, ctx: FlatContext, arrival: Arrival) -> Array:
        size = self.path.problem.initial.size
        delays = self.path.problem.delays.size
        costate, saved, integral = jnp.split(z, [size, 2 * size])
        index = jnp.maximum(arrival.primary - 1, 0)  # primary 0 is the start of the reversed time
        row = take(self.jumps.rows, index)
        sample = take(self.jumps.samples, index)
        crossed = (jnp.arange(delays, dtype=jnp.int32) == arrival.delay)[:, None]
        earlier = jnp.sum(jnp.where(crossed, ctx.lagged[:, size : 2 * size], 0), axis=0)
        _, pulled = through_jump(self.path, row, jnp.where(arrival.switched, costate, earlier))
        direct = jnp.where(row > 0, pulled.x, costate + take(self.impulses.x, sample))
        lagged = jnp.where(row > 0, pulled.lagged, take(self.impulses.lagged, sample))
        echoes = (arrival.primary > 0) & (arrival.primary <= self.jumps.rows.size)
        echo = jnp.sum(jnp.where(crossed & echoes, lagged, 0), axis=0)
        switched = jnp.concatenate([direct, costate, integral])
        return jnp.where(
            arrival.switched, switched, jnp.concatenate([costate + echo, saved, integral])
        )


def costate_problem(equations: CostateEquations) -> tuple[System, Problem]:
    """The costate's delay equation, from the last sample back to the start."""
    path = equations.path
    jumps = equations.jumps
    problem = equations.path.problem
    zero = jnp.zeros(equations.size, problem.initial.dtype)
    system = System(
        effects=path.setup.system.effects,
        dynamics=equations.dynamics,
        history=lambda _params, _s: zero,
        output=lambda _params, _s, z, _ctx: z,
        jump=equations.jump,
        output_size=zero.size,
        delay_positions=path.system.delay_positions,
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
