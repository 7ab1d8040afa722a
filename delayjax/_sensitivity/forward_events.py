"""The forward system of a model with events or thresholds.

An event's time depends on the solution, so its *rate*, its derivative in each direction, is known
only once it is reached. Rates are kept as piecewise-constant state after the sensitivities, where
a propagated discontinuity finds that of its origin one delay back.
"""

import dataclasses
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from .._jax.rows import take
from .._solver.problem.flat import Arrival, FlatContext, Problem, System
from .crossing import Approach, ModelArguments, closing_level, delay_mask, level_of, reset_at
from .forward_equations import ForwardEquations, ForwardParams, stack_sensitivities


class _StateWithRates(NamedTuple):
    stacked: Float[Array, "... width"]
    """The state and its sensitivities."""
    latest: Float[Array, "... directions"]
    """The rate of the last breakpoint or root. An event that a jump fires has that jump's."""
    logged: Float[Array, "... directions"]
    """The rate of the last breakpoint that delays propagate. They never read across one of those,
    so round-off can't make a propagated discontinuity read the rate of a neighbour."""


@dataclasses.dataclass(frozen=True)
class _EquationsWithRates:
    """The functions of the forward system, on the longer state."""

    equations: ForwardEquations
    n_directions: int

    def _split(self, z: Array) -> _StateWithRates:
        width = z.shape[-1] - 2 * self.n_directions
        return _StateWithRates(*jnp.split(z, [width, width + self.n_directions], axis=-1))

    def _without_rates(self, ctx: FlatContext) -> FlatContext:
        lagged = self._split(ctx.lagged).stacked
        lagged_slope = self._split(ctx.lagged_slope).stacked
        return ctx._replace(lagged=lagged, lagged_slope=lagged_slope)

    def with_zero_rates(self, stacked: Array) -> Array:
        return jnp.pad(stacked, (0, 2 * self.n_directions))

    def dynamics(self, params: ForwardParams, t: Array, z: Array, ctx: FlatContext) -> Array:
        stacked = self._split(z).stacked
        slope = self.equations.dynamics(params, t, stacked, self._without_rates(ctx))
        return self.with_zero_rates(slope)

    def output(self, params: ForwardParams, t: Array, z: Array, ctx: FlatContext) -> Array:
        return self.equations.output(params, t, self._split(z).stacked, self._without_rates(ctx))

    def history(self, params: ForwardParams, t: Array) -> Array:
        return self.with_zero_rates(self.equations.history(params, t))

    def levels(self, params: ForwardParams, t: Array, z: Array, ctx: FlatContext) -> Array:
        events = self.equations.system.events
        assert events is not None
        x = z[: self.equations.state_size]
        model_ctx = self.equations.model_context(self._without_rates(ctx))
        return events.levels(params.problem.params, t, x, model_ctx)

    def _arrival_rates(
        self, params: ForwardParams, state: _StateWithRates, ctx: FlatContext, arrival: Arrival
    ) -> Float[Array, " directions"]:
        """The rate of the breakpoint on which the step begins."""
        tangents = params.tangents
        is_delay = delay_mask(params.problem, arrival.delay)
        of_primary = jax.vmap(take, (0, None))(tangents.primaries, arrival.primary)
        logged_rates = self._split(ctx.lagged).logged
        one_delay_back = jnp.sum(jnp.where(is_delay[:, None], logged_rates, 0), axis=0)
        of_origin = jnp.where(arrival.primary < params.primaries.size, of_primary, one_delay_back)
        if_scheduled = of_origin + jnp.sum(jnp.where(is_delay[None], tangents.delays, 0), axis=1)

        is_event = level_of(params.problem, arrival.plan.arrival.channel) >= 0
        return jnp.where(is_event, state.latest, if_scheduled)

    def _cross(
        self,
        params: ForwardParams,
        t: Array,
        state: _StateWithRates,
        ctx: FlatContext,
        arrival: Arrival,
    ) -> _StateWithRates:
        """The state after the breakpoint on which the step begins."""
        equations = self.equations
        rates = self._arrival_rates(params, state, ctx, arrival)
        reset = reset_at(equations.system, params.problem, arrival.plan)
        slope = self._split(arrival.slope).stacked
        before = ModelArguments(t, state.stacked, self._without_rates(ctx))
        x, totals = equations.totals_after(params, before, slope, rates, reset)

        after = ModelArguments(t, x, equations.model_context(before.ctx))
        approach = Approach(params.problem, params.primaries, after, slope[: x.size])
        slope_after = approach.slope_beyond(equations.system, arrival.plan)
        return _StateWithRates(
            stacked=stack_sensitivities(x, totals - jnp.outer(rates, slope_after)),
            latest=rates,
            logged=jnp.where(arrival.plan.modes.logged > 0, rates, state.logged),
        )

    def _close(
        self,
        params: ForwardParams,
        t: Array,
        state: _StateWithRates,
        ctx: FlatContext,
        arrival: Arrival,
    ) -> _StateWithRates:
        """Note the rate of the root that a closing step follows, by implicit differentiation."""
        equations = self.equations
        problem = params.problem
        x, sensitivities = equations.split(state.stacked)
        ctx = self._without_rates(ctx)
        model_ctx = equations.model_context(ctx)

        slope = equations.system.dynamics(problem.params, t, x, model_ctx)
        level = closing_level(equations.system, problem, arrival.plan)
        approach = Approach(problem, params.primaries, ModelArguments(t, x, model_ctx), slope)
        near_root, level_slope = approach.linearise(partial(level, problem.params), arrival.plan)

        # The delayed sensitivities are put back behind the delayed states.
        lagged = jnp.concatenate([near_root.ctx.lagged, ctx.lagged[:, x.size :]], axis=1)
        at = near_root._replace(ctx=ctx._replace(lagged=lagged, inputs=near_root.ctx.inputs))
        dts = jnp.zeros_like(state.latest)
        _, level_changes = equations.value_and_changes(level, params, at, sensitivities, dts)
        return state._replace(latest=-level_changes / level_slope)

    def jump(
        self, params: ForwardParams, t: Array, z: Array, ctx: FlatContext, arrival: Arrival
    ) -> Array:
        """A step may begin on one breakpoint, and be the closing step of the next."""
        begins_on_breakpoint = arrival.plan.arrival.channel >= 0
        is_closing_step = level_of(params.problem, arrival.plan.target.channel) >= 0
        cross = partial(self._cross, params, t, ctx=ctx, arrival=arrival)
        close = partial(self._close, params, t, ctx=ctx, arrival=arrival)

        state = self._split(z)
        state = lax.cond(begins_on_breakpoint, cross, lambda state: state, state)
        state = lax.cond(is_closing_step, close, lambda state: state, state)
        return jnp.concatenate(state)


def _no_action(_params: object, _t: Array, z: Array, _ctx: FlatContext, _index: Array) -> Array:
    return z


def with_event_rates(
    equations: ForwardEquations, system: System, problem: Problem
) -> tuple[System, Problem]:
    """The forward system and its problem, extended to events."""
    assert system.events is not None
    n_directions = problem.initial.size // equations.state_size - 1
    extended = _EquationsWithRates(equations, n_directions)

    # `jump` takes the actions. One that does nothing still tells the solver that the state jumps.
    action = None if system.events.action is None else _no_action
    system = dataclasses.replace(
        system,
        dynamics=extended.dynamics,
        history=extended.history,
        output=extended.output,
        jump=extended.jump,
        events=dataclasses.replace(system.events, levels=extended.levels, action=action),
    )
    return system, problem._replace(initial=extended.with_zero_rates(problem.initial))
