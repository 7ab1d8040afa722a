"""The backward pass: the recorded steps in reverse, each pulled back by `jax.vjp`.

A step's inputs were gathered from a few rows, so their cotangents are added to the same rows, and
the cost is linear in the steps. Forward mode can differentiate this loop to any order. A name that
ends in `_bar` is a cotangent.
"""

from collections.abc import Sequence
from itertools import compress
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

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


class _Direct(NamedTuple):
    """What every step reads whole: the parameters whose cotangents are wanted, and the delays."""

    params: list[Array]
    delays: Float[Array, " delays"]
    edge_delays: Float[Array, " edges"] | None


class _Totals(NamedTuple):
    """The cotangents of the large arrays, from which steps gather."""

    buffer: Buffer
    primaries: Float[Array, " primaries"]
    input_pieces: tuple[Array, ...]

    def plus_signals(self, starts: Array, pieces: Array, bar: InputPieces) -> "_Totals":
        pairs = enumerate(zip(self.input_pieces, bar.coefficients, strict=True))
        return self._replace(
            primaries=add_rows(self.primaries, starts, bar.starts),
            input_pieces=tuple(add_rows(total, pieces[..., k], rows) for k, (total, rows) in pairs),
        )

    def plus_rows(self, setup: Setup, rows: Array, values: Array) -> "_Totals":
        return self._replace(buffer=add_rows(self.buffer, slot(setup.scheme.ring, rows), values))

    def plus_step(self, setup: Setup, indices: Indices, bar: StepInputs) -> "_Totals":
        guess_bar = bar.guess.packed()
        origin_bar = jnp.zeros_like(guess_bar).at[END].set(bar.origin_row)
        rows = [jnp.stack([indices.row - 1, indices.row, indices.origin_row])]
        values = [jnp.stack([bar.previous.packed(), guess_bar, origin_bar])]
        buffer = self.buffer
        for lookup in lookups_of(setup):
            own_rows = indices.lookups[lookup.name]
            own_bar = bar.lookups[lookup.name]
            if lookup.reads_whole_rows:  # these share one loop, which compiles sooner
                rows.append(own_rows.ravel())
                values.append(own_bar.packed().reshape(-1, guess_bar.size))
            else:
                buffer = lookup.add_cotangent(buffer, own_rows, own_bar)
        primaries = add_rows(self.primaries, indices.origin_primary, bar.origin_primary)
        totals = self._replace(buffer=buffer, primaries=primaries)
        totals = totals.plus_rows(setup, jnp.concatenate(rows), jnp.concatenate(values))
        return totals.plus_signals(indices.piece_starts, indices.pieces, bar.signals)


class Cotangents(NamedTuple):
    """All that has been pulled back so far."""

    totals: _Totals
    direct: _Direct

    def without_rows(self, setup: Setup, first: Array, last: Array) -> "Cotangents":
        """With these rows of a ring cleared, for the older ones that had their places."""
        ring = self.totals.buffer
        spent = (
            slot(setup.scheme.ring, jnp.arange(len(ring), dtype=jnp.int32) - first) <= last - first
        )
        return self._replace(totals=self.totals._replace(buffer=jnp.where(spent[:, None], 0, ring)))

    def as_problem(self, setup: Setup, ts_bar: Array, wanted: Sequence[bool]) -> Problem:
        """Once all steps are pulled back, the problem's cotangent."""
        problem = setup.problem
        totals = self.totals
        # Row 0 was made of the start time and the initial state.
        first_bar = read_segments(setup, totals.buffer, jnp.int32(0))
        is_start = jnp.arange(totals.primaries.size) == problem.start_index
        primaries_bar = totals.primaries + jnp.where(is_start, first_bar.t0 + first_bar.t1, 0)
        bar = _with_direct(problem, wanted, self.direct).with_primaries(primaries_bar)
        return bar._replace(ts=ts_bar, initial=first_bar.x0, input_pieces=totals.input_pieces)


class _Sweep(NamedTuple):
    direct_bar: _Direct
    indices: Indices
    inputs_bar: StepInputs
    """Of the step just pulled back; still to be added to the totals at `indices`."""
    row: Int[Array, ""]
    passes: Int[Array, ""]
    used: Float[Array, " width"]
    """How much of this row's cotangent the passes so far have pulled back."""


def _with_direct(problem: Problem, wanted: Sequence[bool], direct: _Direct) -> Problem:
    return problem._replace(
        params=merge(problem.params, wanted, direct.params),
        delays=direct.delays,
        edge_delays=direct.edge_delays,
    )


def _direct(problem: Problem, wanted: Sequence[bool]) -> _Direct:
    return _Direct(list(compress(problem.params, wanted)), problem.delays, problem.edge_delays)


def no_cotangents(setup: Setup, wanted: Sequence[bool]) -> Cotangents:
    """Zeros. Of `problem.params`, only those marked in `wanted` get one."""
    problem = setup.problem
    primaries, pieces, direct = jax.tree.map(
        jnp.zeros_like, (problem.primaries, problem.input_pieces, _direct(problem, wanted))
    )
    return Cotangents(_Totals(empty_buffer(setup), primaries, pieces), direct)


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

    def sampled(direct: _Direct, ts: Array, inputs: SiteInputs) -> SampledSolution:
        varied = _with_direct(problem, wanted, direct)._replace(ts=ts)
        return sample(setup._replace(problem=varied), sites, inputs)

    inputs = read_sites(setup, recording.buffer, sites)
    _, pull_back = jax.vjp(sampled, _direct(problem, wanted), problem.ts, inputs)
    direct_bar, ts_bar, inputs_bar = pull_back(samples_bar)
    is_end = jnp.arange(bars.totals.buffer.shape[1]) == END
    ends_bar = jnp.where(is_end[None], inputs_bar.event_times[:, None], 0)
    totals = bars.totals.plus_rows(setup, sites.rows, inputs_bar.segments.packed())
    totals = totals.plus_rows(setup, sites.firings.rows, ends_bar)
    totals = totals.plus_signals(sites.piece_starts, sites.pieces, inputs_bar.signals)
    if sites.edge_rows is not None and inputs_bar.nodes is not None:
        buffer = add_to_nodes(setup, totals.buffer, sites.edge_rows, inputs_bar.nodes)
        totals = totals._replace(buffer=buffer)
    return Cotangents(totals, jax.tree.map(jnp.add, bars.direct, direct_bar)), ts_bar


def pull_back_steps(
    setup: Setup,
    tape: Tape,
    buffer: Buffer,
    bars: Cotangents,
    wanted: Sequence[bool],
    after: Array | int = 0,
) -> Cotangents:
    """`bars` with the tape's steps pulled back, from its last down to the row `after`."""
    problem = setup.problem
    primaries = setup.problem.primaries

    def retreat(totals: _Totals, state: _Sweep, active: Array) -> tuple[_Totals, _Sweep]:
        # A member of a batch that has finished keeps its last cotangents for after the loop.
        due = jax.tree.map(lambda bar: jnp.where(active, bar, 0), state.inputs_bar)
        row = state.row
        totals = totals.plus_step(setup, state.indices, due)
        step, indices = recall_step(setup, tape, row)
        last = state.passes == step.plan.passes  # going back, the rollout's first pass comes last

        def stepped(direct: _Direct, inputs: StepInputs) -> Array:
            varied = setup._replace(problem=_with_direct(problem, wanted, direct))
            return replay_step(varied, step._replace(first_pass=last), inputs).packed()

        own_bar = take(totals.buffer, slot(setup.scheme.ring, row))
        inputs = gather(setup, primaries, buffer, indices)
        _, pull_back = jax.vjp(stepped, _direct(problem, wanted), inputs)
        step_bar, inputs_bar = pull_back(own_bar - state.used)
        return totals, _Sweep(
            direct_bar=jax.tree.map(jnp.add, state.direct_bar, step_bar),
            indices=indices,
            inputs_bar=inputs_bar,
            row=row - last.astype(jnp.int32),
            passes=jnp.where(last, 0, state.passes + 1),
            used=jnp.where(last, 0, own_bar),
        )

    shapes = jax.eval_shape(lambda: recall_step(setup, tape, jnp.int32(1))[1])
    indices = jax.tree.map(jnp.zeros_like, shapes)._replace(row=jnp.int32(1))
    nothing = jax.tree.map(jnp.zeros_like, gather(setup, primaries, buffer, indices))
    unused = jnp.zeros_like(bars.totals.buffer[0])
    state = _Sweep(bars.direct, indices, nothing, tape.steps, jnp.int32(0), unused)
    totals, state = while_any(lambda state: state.row > after, retreat, bars.totals, state)
    return Cotangents(totals.plus_step(setup, state.indices, state.inputs_bar), state.direct_bar)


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
