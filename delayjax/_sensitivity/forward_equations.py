"""The equations of the forward sensitivity system, as functions that the solver can integrate.

The solver's state z is x followed by S = dx/dp for several directions p, each as long as x.
`docs/gradients.md` has the equations, in which `value_and_changes` is the operator D.
"""

import dataclasses
from collections.abc import Callable
from functools import partial
from itertools import compress
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from .._jax.arrays import merge
from .._jax.rows import take
from .._model.signal import evaluate_piece
from .._solver.history.segment import time_derivative
from .._solver.problem.flat import Arrival, FlatContext, Problem, System
from .crossing import ModelArguments, Reset, delay_mask


class ProblemTangent(NamedTuple):
    """The derivatives of a problem's numbers in one direction, or in a batch of directions."""

    params: list[Array]
    """Only those that depend on the parameters."""
    delays: Array
    primaries: Array
    input_pieces: tuple[Array, ...]


class ForwardParams(NamedTuple):
    """What the forward system has for `Problem.params`."""

    problem: Problem
    """The model's own."""
    primaries: Float[Array, " primaries"]
    """The problem's, joined once outside all loops."""
    tangents: ProblemTangent
    """With the directions on the first axis."""


def stack_sensitivities(value: Array, changes: Float[Array, "directions n"]) -> Array:
    """A value followed by its derivatives, as one vector."""
    return jnp.concatenate([value, changes.ravel()])


def _input_changes(
    params: ForwardParams, tangent: ProblemTangent, t: Array, dt: Array, pieces: Array
) -> tuple[Array, ...]:
    """How each input changes: with its coefficients, and with the time since its piece began."""
    origins = params.problem.piece_starts(pieces)
    changes = []
    for k, table in enumerate(params.problem.input_pieces):
        elapsed = t - take(params.primaries, origins[k])
        elapsed_change = dt - take(tangent.primaries, origins[k])
        slope = time_derivative(partial(evaluate_piece, take(table, pieces[k])), elapsed)
        by_coefficients = evaluate_piece(take(tangent.input_pieces[k], pieces[k]), elapsed)
        changes.append(by_coefficients + slope * elapsed_change)
    return tuple(changes)


@dataclasses.dataclass(frozen=True)
class ForwardEquations:
    """The functions of the augmented system."""

    system: System
    """The model's own."""
    differentiated: list[bool]
    """Which of the model's `Problem.params` depend on the parameters."""
    state_size: int

    def split(self, z: Array) -> tuple[Array, Array]:
        """The state's part, and the sensitivities with the directions first."""
        *batch_shape, width = z.shape
        blocks = z.reshape(*batch_shape, width // self.state_size, self.state_size)
        blocks = jnp.moveaxis(blocks, -2, 0)
        return blocks[0], blocks[1:]

    def model_context(self, ctx: FlatContext) -> FlatContext:
        """The context without the sensitivities, as the model's own functions take it."""
        lagged, _ = self.split(ctx.lagged)
        lagged_slope, _ = self.split(ctx.lagged_slope)
        return ctx._replace(lagged=lagged, lagged_slope=lagged_slope)

    def value_and_changes(
        self,
        function: Callable[..., Array],
        params: ForwardParams,
        at: ModelArguments,
        dxs: Float[Array, "directions n"],
        dts: Float[Array, " directions"],
    ) -> tuple[Array, Array]:
        """A function of the model, and its total change when x moves by `dxs` and t by `dts`.

        `at.ctx` is the augmented system's, which holds the delayed sensitivities too.
        """
        ctx = self.model_context(at.ctx)
        constants = params.problem.params

        def call(varied: list[Array], t: Array, x: Array, lagged: Array, inputs: tuple) -> Array:
            varied_ctx = ctx._replace(lagged=lagged, inputs=inputs)
            return function(merge(constants, self.differentiated, varied), t, x, varied_ctx)

        def in_one_direction(
            tangent: ProblemTangent, dx: Array, dt: Array, lagged_sensitivity: Array
        ) -> tuple[Array, Array]:
            lagged_time_change = dt - tangent.delays
            dlagged = lagged_sensitivity + ctx.lagged_slope * lagged_time_change[:, None]
            dinputs = _input_changes(params, tangent, at.t, dt, ctx.pieces)
            varied = list(compress(constants, self.differentiated))
            point = varied, at.t, at.x, ctx.lagged, ctx.inputs
            return jax.jvp(call, point, (tangent.params, dt, dx, dlagged, dinputs))

        _, lagged_sensitivities = self.split(at.ctx.lagged)
        in_all_directions = jax.vmap(in_one_direction, out_axes=(None, 0))
        return in_all_directions(params.tangents, dxs, dts, lagged_sensitivities)

    def _at_fixed_time(
        self,
        function: Callable[..., Array],
        params: ForwardParams,
        t: Array,
        z: Array,
        ctx: FlatContext,
    ) -> Array:
        x, sensitivities = self.split(z)
        at = ModelArguments(t, x, ctx)
        dts = jnp.zeros(len(sensitivities), t.dtype)
        value, changes = self.value_and_changes(function, params, at, sensitivities, dts)
        return stack_sensitivities(value, changes)

    def dynamics(self, params: ForwardParams, t: Array, z: Array, ctx: FlatContext) -> Array:
        return self._at_fixed_time(self.system.dynamics, params, t, z, ctx)

    def output(self, params: ForwardParams, t: Array, z: Array, ctx: FlatContext) -> Array:
        return self._at_fixed_time(self.system.output, params, t, z, ctx)

    def history(self, params: ForwardParams, t: Array) -> Array:
        constants = params.problem.params

        def call(varied: list[Array]) -> Array:
            return self.system.history(merge(constants, self.differentiated, varied), t)

        def in_one_direction(tangent: ProblemTangent) -> tuple[Array, Array]:
            varied = list(compress(constants, self.differentiated))
            return jax.jvp(call, (varied,), (tangent.params,))

        value, changes = jax.vmap(in_one_direction, out_axes=(None, 0))(params.tangents)
        return stack_sensitivities(value, changes)

    def jump(
        self, params: ForwardParams, t: Array, z: Array, ctx: FlatContext, arrival: Arrival
    ) -> Array:
        """Cross a breakpoint that moves: what stays continuous is S + x' dt, and not S."""
        tangents = params.tangents
        is_delay = delay_mask(params.problem, arrival.delay)
        by_primary = jax.vmap(take, (0, None))(tangents.primaries, arrival.primary)
        by_delay = jnp.sum(jnp.where(is_delay, tangents.delays, 0), axis=1)
        # Further than one delay from a primary the slope is continuous, so dt has no effect.
        near_primary = arrival.primary < params.primaries.size
        dts = jnp.where(near_primary, by_primary + by_delay, 0)

        reset = Reset(self.system.jump, applies=arrival.switched)
        before = ModelArguments(t, z, ctx)
        x, totals = self.totals_after(params, before, arrival.slope, dts, reset)
        slope = self.system.dynamics(params.problem.params, t, x, self.model_context(ctx))
        return stack_sensitivities(x, totals - dts[:, None] * slope[None])

    def totals_after(
        self, params: ForwardParams, before: ModelArguments, slope: Array, dts: Array, reset: Reset
    ) -> tuple[Array, Array]:
        """x and S + x' dt after a breakpoint that moves by `dts`.

        It is reached with the augmented state `before.x`, whose slope is `slope`.
        """
        x, sensitivities = self.split(before.x)
        state_slope, _ = self.split(slope)
        totals = sensitivities + dts[:, None] * state_slope[None]
        function = reset.function
        if function is None:
            return x, totals

        def through_reset() -> tuple[Array, Array]:
            return self.value_and_changes(function, params, before._replace(x=x), totals, dts)

        return lax.cond(reset.applies, through_reset, lambda: (x, totals))
