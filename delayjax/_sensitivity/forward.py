"""The forward sensitivity system, integrated together with the state.

The state is followed by S = dx/dp for several directions p. `docs/gradients.md` has the equations.
"""

import dataclasses
from collections.abc import Callable
from itertools import compress
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from .._jax.arrays import merge
from .._jax.rows import take
from .._model.signal import evaluate_piece
from .._solver.autodiff.primitives import integrate
from .._solver.history.segment import time_derivative
from .._solver.options import Options, choose_scheme
from .._solver.problem.flat import Arrival, FlatContext, Problem, System
from .._solver.raising import most_urgent
from .._solver.scheme import Setup
from .crossing import Reset
from .forward_events import with_event_rates
from .parametric import NotCovered, ParametricProblem, require_coverage

_DIRECTIONS_AT_ONCE = 32


class _Motion(NamedTuple):
    """The derivatives of a problem's numbers in one direction, or a batch of directions."""

    params: list[Array]
    delays: Array
    primaries: Array
    pieces: tuple[Array, ...]


class _Numbers(NamedTuple):
    problem: Problem
    primaries: Array
    motions: _Motion


@dataclasses.dataclass(frozen=True)
class _Equations:
    """The augmented system's functions."""

    system: System
    moving: list[bool]
    size: int

    def _split(self, stacked: Array) -> tuple[Array, Array]:
        """The state's part, and the sensitivities with the directions first."""
        *shape, width = stacked.shape
        parts = jnp.moveaxis(stacked.reshape(*shape, width // self.size, self.size), -2, 0)
        return parts[0], parts[1:]

    def _plain(self, ctx: FlatContext) -> FlatContext:
        lagged = self._split(ctx.lagged)[0]
        slope = self._split(ctx.lagged_slope)[0]
        return ctx._replace(lagged=lagged, lagged_slope=slope)

    def _input_changes(
        self, numbers: _Numbers, t: Array, ctx: FlatContext, motion: _Motion, dt: Array
    ) -> tuple[Array, ...]:
        origins = numbers.problem.piece_starts(ctx.pieces)
        changes = []
        for k, pieces in enumerate(numbers.problem.input_pieces):
            piece = take(pieces, ctx.pieces[k])
            elapsed = t - take(numbers.primaries, origins[k])
            slope = time_derivative(jax.tree_util.Partial(evaluate_piece, piece), elapsed)
            reshaped = evaluate_piece(take(motion.pieces[k], ctx.pieces[k]), elapsed)
            changes.append(reshaped + slope * (dt - take(motion.primaries, origins[k])))
        return tuple(changes)

    def _with_changes(
        self,
        function: Callable[..., Array],
        numbers: _Numbers,
        t: Array,
        x: Array,
        ctx: FlatContext,
        dxs: Array,
        dts: Array,
    ) -> tuple[Array, Array]:
        """A function of the model, and its total change when x moves by `dxs` and t by `dts`."""
        plain = self._plain(ctx)
        params = numbers.problem.params

        def call(moving: list[Array], t: Array, x: Array, lagged: Array, inputs: tuple) -> Array:
            seen = plain._replace(lagged=lagged, inputs=inputs)
            return function(merge(params, self.moving, moving), t, x, seen)

        def change(
            motion: _Motion, dx: Array, dt: Array, lagged_sensitivity: Array
        ) -> tuple[Array, Array]:
            dlagged = lagged_sensitivity + plain.lagged_slope * (dt - motion.delays)[:, None]
            dinputs = self._input_changes(numbers, t, ctx, motion, dt)
            point = list(compress(params, self.moving)), t, x, plain.lagged, plain.inputs
            return jax.jvp(call, point, (motion.params, dt, dx, dlagged, dinputs))

        lagged = self._split(ctx.lagged)[1]
        return jax.vmap(change, out_axes=(None, 0))(numbers.motions, dxs, dts, lagged)

    def _at_fixed_time(
        self,
        function: Callable[..., Array],
        numbers: _Numbers,
        t: Array,
        z: Array,
        ctx: FlatContext,
    ) -> Array:
        x, sensitivities = self._split(z)
        still = jnp.zeros(len(sensitivities), t.dtype)
        return _stacked(*self._with_changes(function, numbers, t, x, ctx, sensitivities, still))

    def dynamics(self, numbers: _Numbers, t: Array, z: Array, ctx: FlatContext) -> Array:
        return self._at_fixed_time(self.system.dynamics, numbers, t, z, ctx)

    def output(self, numbers: _Numbers, t: Array, z: Array, ctx: FlatContext) -> Array:
        return self._at_fixed_time(self.system.output, numbers, t, z, ctx)

    def history(self, numbers: _Numbers, t: Array) -> Array:
        params = numbers.problem.params

        def call(moving: list[Array]) -> Array:
            return self.system.history(merge(params, self.moving, moving), t)

        def change(motion: _Motion) -> tuple[Array, Array]:
            return jax.jvp(call, (list(compress(params, self.moving)),), (motion.params,))

        return _stacked(*jax.vmap(change, out_axes=(None, 0))(numbers.motions))

    def jump(
        self, numbers: _Numbers, t: Array, z: Array, ctx: FlatContext, arrival: Arrival
    ) -> Array:
        """Cross a breakpoint that moves: what stays continuous is S + x' dt, and not S."""
        motions = numbers.motions
        crossed = jnp.arange(motions.delays.shape[1], dtype=jnp.int32) == arrival.delay
        dts = jax.vmap(take, (0, None))(motions.primaries, arrival.primary)
        dts = dts + jnp.sum(jnp.where(crossed, motions.delays, 0), axis=1)
        dts = jnp.where(arrival.primary < numbers.primaries.size, dts, 0)
        reset = Reset(self.system.jump, arrival.switched)
        x, totals = self.totals_after(numbers, t, z, ctx, arrival.slope, dts, reset)
        slope = self.system.dynamics(numbers.problem.params, t, x, self._plain(ctx))
        return _stacked(x, totals - dts[:, None] * slope[None])

    def totals_after(
        self,
        numbers: _Numbers,
        t: Array,
        z: Array,
        ctx: FlatContext,
        slope: Array,
        dts: Array,
        reset: Reset,
    ) -> tuple[Array, Array]:
        """x and S + x' dt after a breakpoint that moves by `dts`, and is reached with `slope`."""
        x, sensitivities = self._split(z)
        totals = sensitivities + dts[:, None] * self._split(slope)[0][None]
        if (jump := reset.function) is not None:
            x, totals = lax.cond(
                reset.applies,
                lambda: self._with_changes(jump, numbers, t, x, ctx, totals, dts),
                lambda: (x, totals),
            )
        return x, totals


def _stacked(value: Array, changes: Array) -> Array:
    return jnp.concatenate([value, changes.ravel()])


def _integrate_directions(
    parametric: ParametricProblem, options: Options, directions: Array
) -> list[Array]:
    system = parametric.system
    problem = parametric.problem
    tangents = jax.vmap(parametric.tangent)(directions)
    primaries = jax.vmap(lambda tangent: tangent.primaries)(tangents)
    motions = _Motion(tangents.params, tangents.delays, primaries, tangents.input_pieces)
    equations = _Equations(system, parametric.moving.params, problem.initial.size)
    augmented = dataclasses.replace(
        system,
        dynamics=equations.dynamics,
        history=equations.history,
        output=equations.output,
        jump=equations.jump,
        output_size=system.output_size * (1 + len(directions)),
        jumps_everywhere=True,
        reads_slopes=True,
    )
    stacked = problem._replace(
        params=_Numbers(problem, problem.primaries, motions),
        initial=_stacked(problem.initial, tangents.initial),
    )
    if system.events:
        augmented, stacked = with_event_rates(equations, augmented, stacked)
    scheme = dataclasses.replace(choose_scheme(options, system, stacked, 1), differentiated=True)
    (_, ys, _), outcome, _ = integrate(Setup(augmented, scheme, stacked))
    return [ys.reshape(problem.ts.size, -1, system.output_size), outcome]


def forward_jacobian(
    parametric: ParametricProblem, options: Options
) -> tuple[Float[Array, "times outputs"], Float[Array, "times outputs p"], Array]:
    """The flat outputs, their derivatives by the problem's parameters, and the packed outcome."""
    require_coverage(parametric.system, "forward system")
    if parametric.system.reverse_only:
        raise NotCovered("The forward system can't pass through a model's jax.custom_vjp.")
    count = parametric.x.size
    chunks = -(-count // _DIRECTIONS_AT_ONCE)
    columns = jnp.arange(chunks * -(-count // chunks)).reshape(chunks, -1)

    def chunk(columns: Array) -> list[Array]:
        directions = jax.nn.one_hot(columns, count, dtype=parametric.x.dtype)
        return _integrate_directions(parametric, options, directions)

    ys, outcomes = lax.map(chunk, columns)
    jacobian = jnp.transpose(ys[:, :, 1:], (1, 3, 0, 2)).reshape(ys.shape[1], ys.shape[3], -1)
    return ys[0, :, 0], jacobian[..., :count], most_urgent(outcomes)
