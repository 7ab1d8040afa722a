"""Collecting the few numbers that one step reads from the large arrays of a solve.

`find_indices` says where they are, and `gather` reads them. The two are apart because the backward
pass adds the cotangents of what was read back at the same indices.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from ..._jax.rows import take
from ..._model.signal import evaluate_piece
from ..problem.flat import Present
from ..scheme import Setup
from .buffer import END, Buffer, read_segments, read_times
from .constant_delays import ConstantDelays
from .edges import EdgeDelays
from .lookup import Lookup, Step
from .noise import NoiseForcing
from .segment import DenseSegment
from .tape import NO_CHANNEL, BreakpointRef, Modes, StepPlan
from .varying_delays import VaryingDelays

_LOOKUPS = (ConstantDelays, VaryingDelays, EdgeDelays, NoiseForcing)
"""In the order of their rows in `FlatContext.lagged`."""


def lookups_of(setup: Setup) -> list[Lookup]:
    """The look-ups that this model needs."""
    return [kind(setup) for kind in _LOOKUPS if kind.applies(setup)]


def blank_plan(setup: Setup) -> StepPlan:
    """A plan of the right structure, with no decision in it yet."""
    zero = jnp.int32(0)
    no_breakpoint = BreakpointRef(origin=zero, channel=jnp.int32(NO_CHANNEL))

    modes = None
    events = setup.system.events
    if events:
        modes = Modes(
            fired=jnp.zeros(events.declared, jnp.int32),
            held=jnp.zeros(len(events.rounds), jnp.int32),
            firing=zero,
            nudge=zero,
            logged=zero,
        )

    return StepPlan(
        target=no_breakpoint,
        arrival=no_breakpoint,
        passes=zero,
        stage=zero,
        pieces=jnp.zeros(len(setup.problem.input_times), jnp.int32),
        notes={lookup.name: lookup.blank_note() for lookup in lookups_of(setup)},
        modes=modes,
    )


class Indices(NamedTuple):
    """Where a step finds its `StepInputs`."""

    row: Int[Array, ""]
    """The step's own row."""
    lookups: dict[str, Int[Array, "..."]]
    """The rows of each look-up."""
    origin_primary: Int[Array, ""]
    """The origin of the step's target is this primary breakpoint, or the end of `origin_row`."""
    origin_row: Int[Array, ""]
    piece_starts: Int[Array, " inputs"]
    """For each input, the primary breakpoint on which its piece in force begins."""
    pieces: Int[Array, " inputs"]


class InputPieces(NamedTuple):
    """The polynomial piece of each input that is in force, at one time or at each of several."""

    starts: Float[Array, "*times inputs"]
    coefficients: tuple[Float[Array, "*times powers width"], ...]

    def at(self, times: Array) -> tuple[Float[Array, "*times width"], ...]:
        """The value of each input."""
        values = []
        for k, piece in enumerate(self.coefficients):
            value = evaluate_piece(piece, times - self.starts[..., k])
            width = piece.shape[-1]
            values.append(jnp.broadcast_to(value, (*times.shape, width)))
        return tuple(values)


class StepInputs(NamedTuple):
    """All that a step reads and that derivatives flow through, but for parameters and delays."""

    previous: DenseSegment
    guess: DenseSegment
    """The step's own segment from its last pass."""
    lookups: dict[str, DenseSegment]
    """What each look-up gathered, under its name."""
    origin_primary: Float[Array, ""]
    """With `origin_row`, the two candidates for `origin_time`."""
    origin_row: Float[Array, ""]
    signals: InputPieces

    def origin_time(self, setup: Setup, plan: StepPlan) -> Float[Array, ""]:
        """The time of the breakpoint that the step's target comes from."""
        is_primary = plan.target.origin < setup.problem.orders.size
        return jnp.where(is_primary, self.origin_primary, self.origin_row)

    def present(self, plan: StepPlan, t: Array) -> Present:
        """The stage and the inputs at a time within the step."""
        return plan.present(self.signals.at(t))


def stage_times(setup: Setup, t0: Array, t1: Array) -> Float[Array, " stages"]:
    """The times at which a step evaluates the dynamics."""
    return t0 + setup.method.nodes.astype(t0.dtype) * (t1 - t0)


def find_indices(setup: Setup, step: Step, buffer: Buffer, t0: Array) -> Indices:
    """Where a step that begins at `t0` reads."""
    plan = step.plan
    times = stage_times(setup, t0, step.t1)
    rows = {lookup.name: lookup.find_rows(step, buffer, times) for lookup in lookups_of(setup)}

    # Both kinds of origin are read, so both must be in range; see `BreakpointRef.origin`. A
    # breakpoint on which a row begins is the end of the row before.
    origin = plan.target.origin
    primary_count = setup.problem.orders.size
    return Indices(
        row=step.row,
        lookups=rows,
        origin_primary=jnp.minimum(origin, primary_count - 1),
        origin_row=jnp.maximum(origin - primary_count - 1, 0),
        piece_starts=setup.problem.piece_starts(plan.pieces),
        pieces=plan.pieces,
    )


def gather_pieces(setup: Setup, primaries: Array, starts: Array, pieces: Array) -> InputPieces:
    """These pieces of the inputs, which begin at the primary breakpoints `starts`."""
    tables = setup.problem.input_pieces
    return InputPieces(
        starts=take(primaries, starts),
        coefficients=tuple(take(table, pieces[..., k]) for k, table in enumerate(tables)),
    )


def gather(setup: Setup, primaries: Array, buffer: Buffer, indices: Indices) -> StepInputs:
    """Read a step's inputs. `primaries` is the problem's, joined once outside the loop."""
    return StepInputs(
        previous=read_segments(setup, buffer, indices.row - 1),
        guess=read_segments(setup, buffer, indices.row),
        lookups={
            lookup.name: lookup.gather(buffer, indices.lookups[lookup.name])
            for lookup in lookups_of(setup)
        },
        origin_primary=take(primaries, indices.origin_primary),
        origin_row=read_times(setup, buffer, indices.origin_row, END),
        signals=gather_pieces(setup, primaries, indices.piece_starts, indices.pieces),
    )
