"""The forward system of a model with events or thresholds.

An event's time depends on the solution, so its *rate*, the derivative by each direction, is known
only once it is reached. Rates are kept as piecewise-constant state after the sensitivities, where
an echo finds that of its origin one delay back.
"""

import dataclasses
from functools import partial
from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from .._jax.rows import take
from .._solver.problem.flat import Arrival, FlatContext, Problem, System
from .crossing import Approach, closing_level, level_of, reset_at

if TYPE_CHECKING:
    from .forward import _Equations, _Numbers


class _State(NamedTuple):
    stacked: Float[Array, "... width"]
    """The state and its sensitivities."""
    latest: Float[Array, "... directions"]
    """The rate of the last breakpoint or root. An event that a jump fires has that jump's."""
    logged: Float[Array, "... directions"]
    """The rate of the last breakpoint that has echoes. Delays never read across one of those, so
    round-off can't make an echo read the rate of a neighbour."""


@dataclasses.dataclass(frozen=True)
class _WithRates:
    """The functions of the forward system, on the longer state."""

    equations: "_Equations"
    directions: int

    def _split(self, z: Array) -> _State:
        width = z.shape[-1] - 2 * self.directions
        return _State(*jnp.split(z, [width, width + self.directions], axis=-1))

    def _inner(self, ctx: FlatContext) -> FlatContext:
        lagged = self._split(ctx.lagged).stacked
        slope = self._split(ctx.lagged_slope).stacked
        return ctx._replace(lagged=lagged, lagged_slope=slope)

    def padded(self, stacked: Array) -> Array:
        return jnp.pad(stacked, (0, 2 * self.directions))

    def dynamics(self, numbers: "_Numbers", t: Array, z: Array, ctx: FlatContext) -> Array:
        slope = self.equations.dynamics(numbers, t, self._split(z).stacked, self._inner(ctx))
        return self.padded(slope)

    def output(self, numbers: "_Numbers", t: Array, z: Array, ctx: FlatContext) -> Array:
        return self.equations.output(numbers, t, self._split(z).stacked, self._inner(ctx))

    def history(self, numbers: "_Numbers", t: Array) -> Array:
        return self.padded(self.equations.history(numbers, t))

    def levels(self, numbers: "_Numbers", t: Array, z: Array, ctx: FlatContext) -> Array:
        equations = self.equations
        events = self.equations.system.events
        assert events is not None
        plain = equations._plain(self._inner(ctx))
        return events.levels(numbers.problem.params, t, z[: equations.size], plain)

    def _arrival_rates(
        self, numbers: "_Numbers", state: _State, ctx: FlatContext, arrival: Arrival
    ) -> Float[Array, " directions"]:
        motions = numbers.motions
        delays = numbers.problem.delays.size
        crossed = jnp.arange(delays, dtype=jnp.int32) == arrival.delay
        origin = jnp.where(
            arrival.primary < numbers.primaries.size,
            jax.vmap(take, (0, None))(motions.primaries, arrival.primary),
            jnp.sum(jnp.where(crossed[:, None], self._split(ctx.lagged).logged, 0), axis=0),
        )
        scheduled = origin + jnp.sum(jnp.where(crossed[None], motions.delays, 0), axis=1)
        is_event = level_of(numbers.problem, arrival.plan.arrival.channel) >= 0
        return jnp.where(is_event, state.latest, scheduled)

    def _cross(
        self, numbers: "_Numbers", t: Array, state: _State, ctx: FlatContext, arrival: Arrival
    ) -> _State:
        equations = self.equations
        rates = self._arrival_rates(numbers, state, ctx, arrival)
        reset = reset_at(equations.system, numbers.problem, arrival.plan)
        slope = self._split(arrival.slope).stacked
        inner = self._inner(ctx)
        x, totals = equations.totals_after(numbers, t, state.stacked, inner, slope, rates, reset)
        at = t, x, equations._plain(inner)
        approach = Approach(numbers.problem, numbers.primaries, at, slope[: x.size])
        after = approach.slope_beyond(equations.system, arrival.plan)
        stacked = jnp.concatenate([x, jnp.ravel(totals - jnp.outer(rates, after))])
        return _State(stacked, rates, jnp.where(arrival.plan.modes.logged > 0, rates, state.logged))

    def _close(
        self, numbers: "_Numbers", t: Array, state: _State, ctx: FlatContext, arrival: Arrival
    ) -> _State:
        """Note the rate of the root that a closing step follows."""
        equations = self.equations
        problem = numbers.problem
        inner = self._inner(ctx)
        x, sensitivities = equations._split(state.stacked)
        plain = equations._plain(inner)
        slope = equations.system.dynamics(problem.params, t, x, plain)
        level = closing_level(equations.system, problem, arrival.plan)
        approach = Approach(problem, numbers.primaries, (t, x, plain), slope)
        (t, x, plain), rate = approach.linearise(partial(level, problem.params), arrival.plan)
        lagged = jnp.concatenate([plain.lagged, inner.lagged[:, x.size :]], axis=1)
        seen = inner._replace(lagged=lagged, inputs=plain.inputs)
        still = jnp.zeros_like(state.latest)
        _, changes = equations._with_changes(level, numbers, t, x, seen, sensitivities, still)
        return state._replace(latest=-changes / rate)

    def jump(
        self, numbers: "_Numbers", t: Array, z: Array, ctx: FlatContext, arrival: Arrival
    ) -> Array:
        """A step may begin on one breakpoint, and be the closing step of the next."""
        plan = arrival.plan
        state = self._split(z)
        closes = level_of(numbers.problem, plan.target.channel) >= 0
        for applies, change in (plan.arrival.channel >= 0, self._cross), (closes, self._close):
            changed = partial(change, numbers, t, ctx=ctx, arrival=arrival)
            state = lax.cond(applies, changed, lambda state: state, state)
        return jnp.concatenate(state)


def with_event_rates(
    equations: "_Equations", system: System, problem: Problem
) -> tuple[System, Problem]:
    """The forward system and its problem, extended to events."""
    assert system.events is not None
    extended = _WithRates(equations, problem.initial.size // equations.size - 1)
    # `jump` takes the actions. One that does nothing still tells the solver that the state jumps.
    action = system.events.action and (lambda _numbers, _t, z, _ctx, _index: z)
    system = dataclasses.replace(
        system,
        dynamics=extended.dynamics,
        history=extended.history,
        output=extended.output,
        jump=extended.jump,
        events=dataclasses.replace(system.events, levels=extended.levels, action=action),
    )
    return system, problem._replace(initial=extended.padded(problem.initial))
