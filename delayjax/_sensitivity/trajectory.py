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
from .._solver.history.tape import StepPlan, Tape
from .._solver.problem.flat import FlatContext, Problem, System, round_off
from .._solver.scheme import Setup
from .crossing import ModelArguments, with_modes


class Moment(NamedTuple):
    """The arguments of the model's functions at one time, and where the delayed ones came from."""

    t: Float[Array, ""]
    x: Float[Array, " n"]
    ctx: FlatContext
    lagged_times: Float[Array, " delays"]
    """Where each delay reads the history, if it does."""
    in_history: Bool[Array, " delays"]

    @property
    def arguments(self) -> ModelArguments:
        return ModelArguments(self.t, self.x, self.ctx)


class _InputPiece(NamedTuple):
    """The polynomial that an input follows at some time."""

    coefficients: Float[Array, "powers width"]
    elapsed: Float[Array, ""]
    """The time since the piece began."""


class Partials(NamedTuple):
    """A covector times the partial derivatives of one of the model's functions."""

    params: list[Array]
    t: Float[Array, ""]
    x: Float[Array, " n"]
    lagged: Float[Array, "delays n"]
    inputs: tuple[Array, ...]


class ProblemGradient(NamedTuple):
    """Running totals of the gradient with respect to a problem's numbers."""

    params: list[Array]
    initial: Float[Array, " n"]
    delays: Float[Array, " delays"]
    primaries: Float[Array, " primaries"]
    input_pieces: tuple[Array, ...]


@dataclasses.dataclass(frozen=True)
class Trajectory:
    """A solution, with the system that made it."""

    setup: Setup
    primaries: Float[Array, " primaries"]
    """The problem's, joined once outside all loops."""
    tape: Tape
    differentiated: list[bool]
    """Which of the problem's `params` are differentiated."""

    @property
    def system(self) -> System:
        return self.setup.system

    @property
    def problem(self) -> Problem:
        return self.setup.problem

    @property
    def differentiated_params(self) -> list[Array]:
        return list(compress(self.problem.params, self.differentiated))

    def segment(self, rows: Array) -> DenseSegment:
        return read_segments(self.setup, self.tape.buffer, rows)

    def plan(self, row: Array) -> StepPlan:
        return blank_plan(self.setup).unpack(take(self.tape.plans, row))

    def at(self, t: Array, side: ArrayLike, last_row: Array | None = None) -> Moment:
        """The moment `t`, seen from the right if `side` is positive, and else from the left.

        `side` is in units of round-off. No step after `last_row` is read.
        """
        problem = self.problem
        bias = side * round_off(t, problem.start)
        # The present is read along with the past, as a first delay of zero.
        offsets = jnp.concatenate([jnp.zeros(1, t.dtype), problem.delays])
        times = t - offsets
        last_row = self.tape.steps if last_row is None else last_row
        rows = bisect_for(self.setup, self.tape.buffer, last_row, times + bias)
        in_history = rows == 0

        # Both the buffer and the history are read for every time, each within its own domain.
        stored = self.segment(rows)
        stored_times = jnp.where(in_history, stored.t0, times)
        history_times = jnp.minimum(times + bias, problem.start - round_off(problem.start))
        old_values, old_slopes = history_and_slope(self.setup, history_times, need_slope=True)
        values = jnp.where(in_history[:, None], old_values, stored.value(stored_times))
        slopes = jnp.where(in_history[:, None], old_slopes, stored.slope(stored_times))

        pieces = jnp.array([count_in(edges, t + bias) for edges in problem.input_times], jnp.int32)
        ctx = FlatContext(
            lagged=values[1:],
            lagged_slope=slopes[1:],
            stage=count_in(problem.switch_times, t + bias),
            inputs=tuple(evaluate_piece(*piece) for piece in self._input_pieces(t, pieces)),
            pieces=pieces,
            side=jnp.zeros_like(t),
        )
        if self.system.events:
            ctx = with_modes(ctx, self.plan(jnp.maximum(rows[0], 1)))
        return Moment(t, values[0], ctx, lagged_times=history_times[1:], in_history=in_history[1:])

    def _input_pieces(self, t: Array, pieces: Array) -> list[_InputPiece]:
        elapsed = t - take(self.primaries, self.problem.piece_starts(pieces))
        return [
            _InputPiece(take(table, pieces[k]), elapsed[k])
            for k, table in enumerate(self.problem.input_pieces)
        ]

    def partials(self, function: Callable[..., Array], moment: Moment, covector: Array) -> Partials:
        """`covector` times the Jacobians of `function` at `moment`."""

        def call(varied: list[Array], t: Array, x: Array, lagged: Array, inputs: tuple) -> Array:
            ctx = moment.ctx._replace(lagged=lagged, inputs=inputs)
            return function(merge(self.problem.params, self.differentiated, varied), t, x, ctx)

        ctx = moment.ctx
        point = self.differentiated_params, moment.t, moment.x, ctx.lagged, ctx.inputs
        _, pull_back = jax.vjp(call, *point)
        return Partials(*pull_back(covector))

    def identity_partials(self, moment: Moment, covector: Array) -> Partials:
        """`partials` of a jump that leaves the state as it is."""
        return self.partials(lambda _params, _t, x, _ctx: x, moment, covector)

    def through_history(self, moment: Moment, partials: Partials) -> list[Array]:
        """`partials.params`, plus the part that acts through the history which delays read."""
        if not (self.differentiated_params and self.problem.delays.size):
            return partials.params

        def history(varied: list[Array]) -> Array:
            params = merge(self.problem.params, self.differentiated, varied)
            return jax.vmap(partial(self.system.history, params))(moment.lagged_times)

        covectors = jnp.where(moment.in_history[:, None], partials.lagged, 0)
        _, pull_back = jax.vjp(history, self.differentiated_params)
        (extra,) = pull_back(covectors)
        return jax.tree.map(jnp.add, partials.params, extra)

    def by_lookup_time(self, moment: Moment, partials: Partials) -> tuple[Array, Array]:
        """The derivative with respect to the time at which each delay, and each input, is read."""
        by_delay = jnp.sum(partials.lagged * moment.ctx.lagged_slope, axis=1)
        by_input = []
        pieces = self._input_pieces(moment.t, moment.ctx.pieces)
        for covector, piece in zip(partials.inputs, pieces, strict=True):
            slope = time_derivative(partial(evaluate_piece, piece.coefficients), piece.elapsed)
            by_input.append(jnp.sum(covector * slope))
        return by_delay, jnp.array(by_input, moment.t.dtype)

    def through_lookups(self, moment: Moment, partials: Partials) -> Array:
        """The part of the time derivative that comes from the delayed states and the inputs."""
        by_delay, by_input = self.by_lookup_time(moment, partials)
        return jnp.sum(by_delay) + jnp.sum(by_input)

    def accumulate(
        self, total: ProblemGradient, moment: Moment, partials: Partials
    ) -> ProblemGradient:
        """Add all that `partials` contributes other than through the state after the start."""
        pieces = moment.ctx.pieces
        by_coefficients = []
        for k, (coefficients, elapsed) in enumerate(self._input_pieces(moment.t, pieces)):
            powers = jnp.stack([elapsed**power for power in range(len(coefficients))])
            term = jnp.outer(powers, partials.inputs[k])
            by_coefficients.append(add_rows(total.input_pieces[k], pieces[k], term))

        # A longer delay, or a later sample of an input, reads at an earlier time.
        by_delay, by_input = self.by_lookup_time(moment, partials)
        return total._replace(
            params=jax.tree.map(jnp.add, total.params, self.through_history(moment, partials)),
            delays=total.delays - by_delay,
            primaries=add_rows(total.primaries, self.problem.piece_starts(pieces), -by_input),
            input_pieces=tuple(by_coefficients),
        )
