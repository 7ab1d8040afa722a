"""A finished solve as the adjoint reads it, and the partial derivatives of the model along it."""

import dataclasses
from collections.abc import Callable
from functools import partial
from itertools import compress
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float

from .._jax.arrays import merge
from .._jax.rows import add_rows, count_in, take
from .._model.signal import evaluate_piece
from .._solver.history.before_start import history_and_slope
from .._solver.history.buffer import bisect_for, read_segments
from .._solver.history.gather import blank_plan
from .._solver.history.segment import DenseSegment, time_derivative
from .._solver.history.tape import Plan, Tape
from .._solver.problem.flat import FlatContext, Problem, System, round_off
from .._solver.scheme import Setup
from .crossing import with_modes


class Moment(NamedTuple):
    """The arguments of the model's functions at one time, and what else moves them."""

    t: Float[Array, ""]
    x: Float[Array, " n"]
    ctx: FlatContext
    lagged_times: Float[Array, " delays"]
    in_history: Bool[Array, " delays"]


class Partials(NamedTuple):
    """A covector times the partial derivatives of one of the model's functions."""

    params: list[Array]
    t: Float[Array, ""]
    x: Float[Array, " n"]
    lagged: Float[Array, "delays n"]
    inputs: tuple[Array, ...]


class Gradient(NamedTuple):
    """Running totals of the gradient by a problem's numbers."""

    params: list[Array]
    initial: Float[Array, " n"]
    delays: Float[Array, " delays"]
    primaries: Float[Array, " primaries"]
    pieces: tuple[Array, ...]


@dataclasses.dataclass(frozen=True)
class Trajectory:
    """A solution, with the system that made it."""

    setup: Setup
    primaries: Float[Array, " primaries"]
    """The problem's, joined once outside all loops."""
    tape: Tape
    moving: list[bool]
    """Which of the problem's `params` are differentiated."""

    @property
    def system(self) -> System:
        return self.setup.system

    @property
    def problem(self) -> Problem:
        return self.setup.problem

    @property
    def moving_params(self) -> list[Array]:
        return list(compress(self.problem.params, self.moving))

    def segment(self, rows: Array) -> DenseSegment:
        return read_segments(self.setup, self.tape.buffer, rows)

    def plan(self, row: Array) -> Plan:
        return blank_plan(self.setup).unpack(take(self.tape.plans, row))

    def at(self, t: Array, side: ArrayLike, last_row: Array | None = None) -> Moment:
        """The moment `t`, seen from the right if `side` is positive, and else from the left."""
        problem = self.problem
        offsets = jnp.concatenate([jnp.zeros(1, t.dtype), problem.delays])
        bias = side * round_off(t, problem.start)
        times = t - offsets
        steps = self.tape.steps if last_row is None else last_row
        rows = bisect_for(self.setup, self.tape.buffer, steps, times + bias)
        stored = self.segment(rows)
        in_history = rows == 0
        inside = jnp.where(in_history, stored.t0, times)
        past = jnp.minimum(times + bias, problem.start - round_off(problem.start))
        old_values, old_slopes = history_and_slope(self.setup, past, need_slope=True)
        values = jnp.where(in_history[:, None], old_values, stored.value(inside))
        slopes = jnp.where(in_history[:, None], old_slopes, stored.slope(inside))
        pieces = jnp.array([count_in(times, t + bias) for times in problem.input_times], jnp.int32)
        inputs = tuple(evaluate_piece(*piece) for piece in self._pieces(t, pieces))
        stage = count_in(problem.switch_times, t + bias)
        ctx = FlatContext(values[1:], slopes[1:], stage, inputs, pieces, jnp.zeros_like(t))
        if self.system.events:
            ctx = with_modes(ctx, self.plan(jnp.maximum(rows[0], 1)))
        return Moment(t, values[0], ctx, past[1:], in_history[1:])

    def _pieces(self, t: Array, pieces: Array) -> list[tuple[Array, Array]]:
        """Each input's polynomial, and the time since it began."""
        elapsed = t - take(self.primaries, self.problem.piece_starts(pieces))
        return [
            (take(table, pieces[k]), elapsed[k])
            for k, table in enumerate(self.problem.input_pieces)
        ]

    def partials(self, function: Callable[..., Array], moment: Moment, covector: Array) -> Partials:
        """`covector` times the Jacobians of `function` at `moment`."""

        def call(moving: list[Array], t: Array, x: Array, lagged: Array, inputs: tuple) -> Array:
            ctx = moment.ctx._replace(lagged=lagged, inputs=inputs)
            return function(merge(self.problem.params, self.moving, moving), t, x, ctx)

        point = self.moving_params, moment.t, moment.x, moment.ctx.lagged, moment.ctx.inputs
        return Partials(*jax.vjp(call, *point)[1](covector))

    def through_history(self, moment: Moment, partials: Partials) -> list[Array]:
        """The partials by the parameters, with those that act through a delayed history added."""
        if not (self.moving_params and self.problem.delays.size):
            return partials.params

        def history(moving: list[Array]) -> Array:
            params = merge(self.problem.params, self.moving, moving)
            return jax.vmap(partial(self.system.history, params))(moment.lagged_times)

        covectors = jnp.where(moment.in_history[:, None], partials.lagged, 0)
        (extra,) = jax.vjp(history, self.moving_params)[1](covectors)
        return jax.tree.map(jnp.add, partials.params, extra)

    def drifts(self, moment: Moment, partials: Partials) -> tuple[Array, Array]:
        """The change per unit of a later look-up time, for each delay and for each input."""
        by_input = [
            jnp.sum(covector * time_derivative(partial(evaluate_piece, piece), elapsed))
            for covector, (piece, elapsed) in zip(
                partials.inputs, self._pieces(moment.t, moment.ctx.pieces), strict=True
            )
        ]
        by_delay = jnp.sum(partials.lagged * moment.ctx.lagged_slope, axis=1)
        return by_delay, jnp.array(by_input, moment.t.dtype)

    def accumulate(self, total: Gradient, moment: Moment, partials: Partials) -> Gradient:
        """Add all that `partials` contributes other than through the state after the start."""
        by_delay, by_input = self.drifts(moment, partials)
        pieces = moment.ctx.pieces
        updated = []
        for k, (piece, elapsed) in enumerate(self._pieces(moment.t, pieces)):
            powers = jnp.stack([elapsed**power for power in range(len(piece))])
            updated.append(
                add_rows(total.pieces[k], pieces[k], jnp.outer(powers, partials.inputs[k]))
            )
        return total._replace(
            params=jax.tree.map(jnp.add, total.params, self.through_history(moment, partials)),
            delays=total.delays - by_delay,
            primaries=add_rows(total.primaries, self.problem.piece_starts(pieces), -by_input),
            pieces=tuple(updated),
        )
