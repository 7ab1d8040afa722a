"""The backward pass: the recorded steps in reverse, each pulled back by `jax.vjp`.

A step's inputs were gathered from a few rows, so their cotangents are added to the same rows, and
the cost is linear in the steps. Forward mode can differentiate this loop to any order. A name that
ends in `_bar` is a cotangent.
"""

from collections.abc import Sequence
from functools import partial
from itertools import compress
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PyTree

from ..._jax.arrays import merge
from ..._jax.loops import while_any
from ..._jax.rows import add_rows, slot, take
from ..history.buffer import END, Buffer, empty_buffer, read_segments
from ..history.gather import Indices, InputPieces, StepInputs, gather, lookups_of
from ..history.nodes import add_to_nodes
from ..history.sampling import SampledSolution, SiteInputs, Sites, read_sites, sample
from ..history.tape import Tape
from ..problem.flat import Problem
from ..rollout.step import replay_step
from ..scheme import Setup
from .replay import recall_step


class Recording(NamedTuple):
    """The solve that is differentiated."""

    tape: Tape
    buffer: Buffer
    """The tape's, or a replay of it that carries tangents."""
    sites: Sites


class _Parameters(NamedTuple):
    """What every step reads whole: the parameters whose cotangents are wanted, and the delays."""

    params: list[Array]
    delays: Float[Array, " delays"]
    edge_delays: Float[Array, " edges"] | None

    @staticmethod
    def of(problem: Problem, wanted: Sequence[bool]) -> "_Parameters":
        params = list(compress(problem.params, wanted))
        return _Parameters(params, problem.delays, problem.edge_delays)

    def put_into(self, problem: Problem, wanted: Sequence[bool]) -> Problem:
        """The inverse of `of`."""
        return problem._replace(
            params=merge(problem.params, wanted, self.params),
            delays=self.delays,
            edge_delays=self.edge_delays,
        )


class _TableCotangents(NamedTuple):
    """The cotangents of the large arrays, from which steps gather."""

    buffer: Buffer
    primaries: Float[Array, " primaries"]
    input_pieces: tuple[Array, ...]

    def plus_signals(self, starts: Array, pieces: Array, bar: InputPieces) -> "_TableCotangents":
        """With the transpose of `gather_pieces` added."""
        primaries = add_rows(self.primaries, starts, bar.starts)
        input_pieces = tuple(
            add_rows(table, pieces[..., k], bar.coefficients[k])
            for k, table in enumerate(self.input_pieces)
        )
        return self._replace(primaries=primaries, input_pieces=input_pieces)

    def plus_rows(self, setup: Setup, rows: Array, values: Array) -> "_TableCotangents":
        """With `values` added to these rows of the buffer."""
        places = slot(setup.scheme.ring, rows)
        return self._replace(buffer=add_rows(self.buffer, places, values))

    def plus_step(self, setup: Setup, indices: Indices, bar: StepInputs) -> "_TableCotangents":
        """With the transpose of `gather` added."""
        guess_bar = bar.guess.packed()
        origin_bar = jnp.zeros_like(guess_bar).at[END].set(bar.origin_row)

        # All whole rows are collected, to be added in one loop, which compiles sooner than several.
        rows = [jnp.stack([indices.row - 1, indices.row, indices.origin_row])]
        values = [jnp.stack([bar.previous.packed(), guess_bar, origin_bar])]
        buffer = self.buffer
        for lookup in lookups_of(setup):
            lookup_rows = indices.lookups[lookup.name]
            lookup_bar = bar.lookups[lookup.name]
            if lookup.reads_whole_rows:
                rows.append(lookup_rows.ravel())
                values.append(lookup_bar.packed().reshape(-1, guess_bar.size))
            else:
                buffer = lookup.add_cotangent(buffer, lookup_rows, lookup_bar)

        primaries = add_rows(self.primaries, indices.origin_primary, bar.origin_primary)
        tables = self._replace(buffer=buffer, primaries=primaries)
        tables = tables.plus_rows(setup, jnp.concatenate(rows), jnp.concatenate(values))
        return tables.plus_signals(indices.piece_starts, indices.pieces, bar.signals)

    def plus_sites(self, setup: Setup, sites: Sites, bar: SiteInputs) -> "_TableCotangents":
        """With the transpose of `read_sites` added."""
        # An event's time is the end of its closing step.
        is_end = jnp.arange(self.buffer.shape[1]) == END
        ends_bar = jnp.where(is_end[None], bar.event_times[:, None], 0)

        tables = self.plus_rows(setup, sites.rows, bar.segments.packed())
        tables = tables.plus_rows(setup, sites.firings.rows, ends_bar)
        tables = tables.plus_signals(sites.piece_starts, sites.pieces, bar.signals)
        if sites.edge_rows is not None and bar.nodes is not None:
            buffer = add_to_nodes(setup, tables.buffer, sites.edge_rows, bar.nodes)
            tables = tables._replace(buffer=buffer)
        return tables


class Cotangents(NamedTuple):
    """All that has been pulled back so far."""

    tables: _TableCotangents
    parameters: _Parameters

    def without_rows(self, setup: Setup, first: Array, last: Array) -> "Cotangents":
        """With these rows of a ring cleared, for the older ones that had their places."""
        buffer = self.tables.buffer
        places = jnp.arange(len(buffer), dtype=jnp.int32)
        rows_after_first = slot(setup.scheme.ring, places - first)
        is_cleared = rows_after_first <= last - first
        buffer = jnp.where(is_cleared[:, None], 0, buffer)
        return self._replace(tables=self.tables._replace(buffer=buffer))

    def as_problem(self, setup: Setup, ts_bar: Array, wanted: Sequence[bool]) -> Problem:
        """Once all steps are pulled back, the problem's cotangent."""
        problem = setup.problem
        tables = self.tables

        # Row 0 was made of the start time and the initial state.
        first_bar = read_segments(setup, tables.buffer, jnp.int32(0))
        is_start = jnp.arange(tables.primaries.size) == problem.start_index
        primaries_bar = tables.primaries + jnp.where(is_start, first_bar.t0 + first_bar.t1, 0)

        bar = self.parameters.put_into(problem, wanted).with_primaries(primaries_bar)
        return bar._replace(ts=ts_bar, initial=first_bar.x0, input_pieces=tables.input_pieces)


def _zeros_like(tree: PyTree) -> PyTree[Array]:
    return jax.tree.map(jnp.zeros_like, tree)


def no_cotangents(setup: Setup, wanted: Sequence[bool]) -> Cotangents:
    """Zeros. Of `problem.params`, only those marked in `wanted` get one."""
    problem = setup.problem
    tables = _TableCotangents(
        buffer=empty_buffer(setup),
        primaries=jnp.zeros_like(problem.primaries),
        input_pieces=_zeros_like(problem.input_pieces),
    )
    return Cotangents(tables, _zeros_like(_Parameters.of(problem, wanted)))


def pull_back_samples(
    setup: Setup,
    recording: Recording,
    samples_bar: SampledSolution,
    bars: Cotangents,
    wanted: Sequence[bool],
) -> tuple[Cotangents, Array]:
    """`bars` with what the samples add, and the cotangent of the output times."""
    problem = setup.problem
    sites = recording.sites

    def sampled(parameters: _Parameters, ts: Array, inputs: SiteInputs) -> SampledSolution:
        varied = parameters.put_into(problem, wanted)._replace(ts=ts)
        return sample(setup._replace(problem=varied), sites, inputs)

    inputs = read_sites(setup, recording.buffer, sites)
    _, pull_back = jax.vjp(sampled, _Parameters.of(problem, wanted), problem.ts, inputs)
    parameters_bar, ts_bar, inputs_bar = pull_back(samples_bar)

    bars = Cotangents(
        tables=bars.tables.plus_sites(setup, sites, inputs_bar),
        parameters=jax.tree.map(jnp.add, bars.parameters, parameters_bar),
    )
    return bars, ts_bar


class _BackwardState(NamedTuple):
    """The state of the loop over steps, but for the large arrays."""

    parameters_bar: _Parameters
    indices: Indices
    inputs_bar: StepInputs
    """Of the pass just pulled back; still to be added to the tables at `indices`."""
    row: Int[Array, ""]
    """The step to pull back next."""
    passes: Int[Array, ""]
    """How many passes over it have been pulled back."""
    used: Float[Array, " width"]
    """How much of this row's cotangent those passes have pulled back."""


def _pull_back_pass(
    setup: Setup,
    tape: Tape,
    buffer: Buffer,
    primaries: Array,
    wanted: Sequence[bool],
    tables: _TableCotangents,
    state: _BackwardState,
    active: Array,
) -> tuple[_TableCotangents, _BackwardState]:
    """One iteration of the loop: one pass over one step. Like the rollout, it writes first."""
    # A member of a batch that has finished keeps its last cotangents for after the loop.
    pending = jax.tree.map(lambda bar: jnp.where(active, bar, 0), state.inputs_bar)
    tables = tables.plus_step(setup, state.indices, pending)

    step, indices = recall_step(setup, tape, state.row)
    # Going back, the rollout's first pass comes last.
    is_first_pass = state.passes == step.plan.passes
    step = step._replace(first_pass=is_first_pass)

    def stepped(parameters: _Parameters, inputs: StepInputs) -> Array:
        varied = parameters.put_into(setup.problem, wanted)
        return replay_step(setup._replace(problem=varied), step, inputs).packed()

    # Each pass adds to its own row the cotangent of the pass before, so only the rest is new.
    row_bar = take(tables.buffer, slot(setup.scheme.ring, state.row))
    inputs = gather(setup, primaries, buffer, indices)
    _, pull_back = jax.vjp(stepped, _Parameters.of(setup.problem, wanted), inputs)
    parameters_bar, inputs_bar = pull_back(row_bar - state.used)

    return tables, _BackwardState(
        parameters_bar=jax.tree.map(jnp.add, state.parameters_bar, parameters_bar),
        indices=indices,
        inputs_bar=inputs_bar,
        row=state.row - is_first_pass.astype(jnp.int32),
        passes=jnp.where(is_first_pass, 0, state.passes + 1),
        used=jnp.where(is_first_pass, 0, row_bar),
    )


def pull_back_steps(
    setup: Setup,
    tape: Tape,
    buffer: Buffer,
    bars: Cotangents,
    wanted: Sequence[bool],
    after: Array | int = 0,
) -> Cotangents:
    """`bars` with the tape's steps pulled back, from its last down to the row `after`."""
    primaries = setup.problem.primaries

    # The first iteration has nothing pending, so it adds zeros to the first rows.
    _, index_types = jax.eval_shape(partial(recall_step, setup, tape), jnp.int32(1))
    indices = _zeros_like(index_types)._replace(row=jnp.int32(1))
    state = _BackwardState(
        parameters_bar=bars.parameters,
        indices=indices,
        inputs_bar=_zeros_like(gather(setup, primaries, buffer, indices)),
        row=tape.steps,
        passes=jnp.int32(0),
        used=jnp.zeros_like(bars.tables.buffer[0]),
    )

    pull_back_pass = partial(_pull_back_pass, setup, tape, buffer, primaries, wanted)
    tables, state = while_any(lambda state: state.row > after, pull_back_pass, bars.tables, state)
    tables = tables.plus_step(setup, state.indices, state.inputs_bar)
    return Cotangents(tables, state.parameters_bar)


def backward_pass(
    setup: Setup, recording: Recording, samples_bar: SampledSolution, wanted: Sequence[bool]
) -> Problem:
    """Pull the cotangents of states and outputs back to the problem.

    Of `problem.params`, only those marked in `wanted` get one; the others are left as they are.
    """
    bars = no_cotangents(setup, wanted)
    bars, ts_bar = pull_back_samples(setup, recording, samples_bar, bars, wanted)
    bars = pull_back_steps(setup, recording.tape, recording.buffer, bars, wanted)
    return bars.as_problem(setup, ts_bar, wanted)
