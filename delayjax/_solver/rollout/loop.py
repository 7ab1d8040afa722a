"""The loop over steps, which decides the mesh and fills the history buffer.

An attempt first writes what the last one left, and only then reads. In the other order XLA copies
the whole buffer at every step; see `put_before_reading`.
"""

from collections.abc import Callable, Sequence
from functools import partial, reduce
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PyTree

from ..._jax.arrays import select
from ..._jax.loops import while_any
from ..._jax.rows import put, put_before_reading, slot
from ..discontinuities import log, sources_of
from ..discontinuities.interface import Attempt, BreakpointSource, Position, Verdict
from ..discontinuities.log import Breakpoint, BreakpointLog
from ..discontinuities.scheduled import start_ref
from ..discontinuities.stop import StepEnd, is_last
from ..history.buffer import Buffer, empty_buffer, initial_segment, read_segments
from ..history.gather import blank_plan, find_indices, gather, lookups_of
from ..history.lookup import Step
from ..history.segment import DenseSegment
from ..history.tape import NO_CHANNEL, BreakpointRef, Tape
from ..problem.checks import check_problem
from ..scheme import Setup
from ..status import Code, Outcome
from .controller import TrialStep, judge
from .error_tangent import perturb_tangent
from .stalls import explain_lack_of_steps
from .step import take_step


class Tables(NamedTuple):
    """The large arrays, of which an attempt writes one row each. See `Tape`."""

    buffer: Buffer
    plans: Int[Array, "rows plan"]
    fractions: Float[Array, " rows"]
    log: BreakpointLog


class _Pending(NamedTuple):
    """What the last attempt left for the next to write."""

    segment: DenseSegment
    row: Int[Array, ""]
    breakpoint: Breakpoint
    arrived: Bool[Array, ""]
    """Whether that attempt was accepted and ended on the breakpoint."""


class RolloutProgress(NamedTuple):
    """The rest of the loop's state."""

    t: Float[Array, ""]
    row: Int[Array, ""]
    """The row of the buffer that the next step will fill."""
    length: Float[Array, ""]
    """The length that the step-size controller wants for it."""
    passes: Int[Array, ""]
    """How many passes over it have been taken."""
    change: Float[Array, ""]
    """How far the last pass moved the step."""
    arrival: BreakpointRef
    """The breakpoint at `t`, if any."""
    pending: _Pending
    sources: list[PyTree[Array]]
    """The state of each source of discontinuities."""
    rejected: Int[Array, ""]
    breakpoints: Int[Array, ""]
    code: Int[Array, ""]
    running: Bool[Array, ""]


class LoopState(NamedTuple):
    """All that the loop carries."""

    tables: Tables
    progress: RolloutProgress


def begin(setup: Setup, code: Array, taped: bool) -> LoopState:
    """The state at the start time. Unless `code` is `Code.OK`, the solve has already failed."""
    problem = setup.problem
    sources = sources_of(setup)
    zero = jnp.int32(0)

    buffer = empty_buffer(setup)
    taped_rows = len(buffer) if taped else 0
    most_logged = sum(source.most_logged for source in sources)
    tables = Tables(
        buffer=buffer,
        plans=jnp.zeros((taped_rows, blank_plan(setup).width), jnp.int32),
        fractions=jnp.zeros(taped_rows, buffer.dtype),
        log=log.open_log(setup, most_logged),
    )

    # The first attempt writes row 0, as if a step had left it.
    pending = _Pending(
        segment=initial_segment(setup),
        row=zero,
        breakpoint=Breakpoint.blank(),
        arrived=jnp.array(False),
    )
    progress = RolloutProgress(
        t=problem.start,
        row=jnp.int32(1),
        length=setup.first_length,
        passes=zero,
        change=jnp.zeros_like(problem.start),
        arrival=start_ref(problem),
        pending=pending,
        sources=[source.start() for source in sources],
        rejected=zero,
        breakpoints=zero,
        code=code,
        running=code == Code.OK,
    )
    return LoopState(tables, progress)


def _write_segment(setup: Setup, buffer: Buffer, pending: _Pending) -> Buffer:
    place = slot(setup.scheme.ring, pending.row)
    return put_before_reading(buffer, place, pending.segment.packed())


def _write_pending(
    setup: Setup, tables: Tables, progress: RolloutProgress, active: Array
) -> Tables:
    """The tables with the last attempt's segment, and with the breakpoint that it arrived on."""
    pending = progress.pending
    # A member of a batch that has finished writes the same row again, but must log nothing more.
    arrived = pending.arrived & active
    return tables._replace(
        buffer=_write_segment(setup, tables.buffer, pending),
        log=log.append(setup, tables.log, pending.breakpoint, progress.t, progress.row, arrived),
    )


def _write_plan(setup: Setup, tables: Tables, attempt: Attempt) -> Tables:
    """The tables with the attempt's decisions. If it isn't accepted, the next overwrites them."""
    place = slot(setup.scheme.ring, attempt.at.row)
    return tables._replace(
        plans=put(tables.plans, place, attempt.plan.packed()),
        fractions=put(tables.fractions, place, attempt.stop.fraction),
    )


def _choose_stop(
    sources: Sequence[BreakpointSource], states: list, at: Position
) -> tuple[list, StepEnd]:
    """The sources' states, and the earliest of their proposals. In a tie, the later source wins."""
    new_states = []
    stops = []
    for source, state in zip(sources, states, strict=True):
        new_state, stop = source.propose(state, at)
        new_states.append(new_state)
        stops.append(stop)

    earliest = stops[0]
    for stop in stops[1:]:
        earliest = select(stop.t1 <= earliest.t1, stop, earliest)
    return new_states, earliest


def _ref_if(condition: Array, ref: BreakpointRef) -> BreakpointRef:
    """`ref`, or one that names no breakpoint."""
    return ref._replace(channel=jnp.where(condition, ref.channel, NO_CHANNEL))


def _try_step(
    setup: Setup, progress: RolloutProgress, at: Position, stop: StepEnd
) -> tuple[Attempt, TrialStep]:
    """Take the step up to `stop`. Give it as the sources see it, and as the controller does."""
    plan = blank_plan(setup)._replace(
        target=_ref_if(stop.follows, stop.breakpoint.ref),
        arrival=progress.arrival,
        passes=progress.passes,
    )
    step = Step(plan, at.row, stop.t1, stop.fraction)
    for source, state in zip(sources_of(setup), progress.sources, strict=True):
        step = source.prepare(state, at, step)

    indices = find_indices(setup, step, at.buffer, at.t)
    inputs = gather(setup, at.primaries, at.buffer, indices)
    if setup.system.has_error_tangent:
        inputs = inputs._replace(previous=perturb_tangent(setup.problem, inputs.previous))
    taken = take_step(setup, step, inputs)

    reads_own_step = [lookup.reads_own_step(taken.plan, at.row) for lookup in lookups_of(setup)]
    trial = TrialStep(
        segment=taken.segment,
        errors=taken.errors,
        reads_itself=reduce(jnp.logical_or, reads_own_step),
        passes=progress.passes,
        last_pass=progress.pending.segment,
        last_change=progress.change,
        wanted=at.length,
    )
    attempt = Attempt(
        at=at,
        stop=stop,
        step=step._replace(plan=taken.plan),
        indices=indices,
        inputs=inputs,
        segment=taken.segment,
    )
    return attempt, trial


def _consult_sources(
    sources: Sequence[BreakpointSource], states: list, attempt: Attempt, verdict: Verdict
) -> tuple[list, Verdict]:
    """Let the sources review the attempt, and then tell them the final verdict."""
    reviews = []
    for source, state in zip(sources, states, strict=True):
        review, verdict = source.review(state, attempt, verdict)
        reviews.append(review)

    new_states = []
    code = verdict.code
    for source, state, review in zip(sources, states, reviews, strict=True):
        new_state = source.update(state, review, attempt, verdict)
        new_states.append(new_state)
        code = jnp.maximum(code, source.failure(new_state))  # `Code.OK` is the lowest
    return new_states, verdict._replace(code=code)


def _apply_verdict(
    setup: Setup, progress: RolloutProgress, attempt: Attempt, verdict: Verdict
) -> RolloutProgress:
    """The progress after an attempt, which was accepted, rejected or is to be repeated."""
    stop = attempt.stop
    accept = verdict.accept
    rejected = ~accept & ~verdict.repeat
    arrived = accept & stop.arrives
    arrival = _ref_if(arrived, stop.breakpoint.ref)

    done = accept & is_last(setup, stop)
    out_of_steps = accept & ~done & (progress.row >= setup.scheme.capacity)
    code = jnp.where(out_of_steps, int(Code.MAX_STEPS), verdict.code)

    return progress._replace(
        t=jnp.where(accept, stop.t1, progress.t),
        row=progress.row + accept.astype(jnp.int32),
        length=verdict.length,
        passes=jnp.where(verdict.repeat, progress.passes + 1, 0),
        change=verdict.change,
        arrival=select(accept, arrival, progress.arrival),
        pending=_Pending(attempt.segment, progress.row, stop.breakpoint, arrived),
        rejected=progress.rejected + rejected.astype(jnp.int32),
        breakpoints=progress.breakpoints + arrived.astype(jnp.int32),
        code=code,
        running=~done & (code == Code.OK),
    )


def _attempt(
    setup: Setup, primaries: Array, tables: Tables, progress: RolloutProgress, active: Array
) -> tuple[Tables, RolloutProgress]:
    """One iteration of the loop: try one step."""
    sources = sources_of(setup)
    tables = _write_pending(setup, tables, progress, active)
    at = Position(
        t=progress.t,
        row=progress.row,
        length=progress.length,
        buffer=tables.buffer,
        log=tables.log,
        primaries=primaries,
    )

    states, stop = _choose_stop(sources, progress.sources, at)
    progress = progress._replace(sources=states)

    attempt, trial = _try_step(setup, progress, at, stop)
    verdict = judge(setup, trial)

    states, verdict = _consult_sources(sources, progress.sources, attempt, verdict)
    progress = progress._replace(sources=states)

    is_taped = tables.plans.size > 0
    if is_taped:
        tables = _write_plan(setup, tables, attempt)
    return tables, _apply_verdict(setup, progress, attempt, verdict)


def outcome_of(
    setup: Setup, checked: Outcome, progress: RolloutProgress, buffer: Buffer
) -> Outcome:
    """How the solve ended, with what its message needs. `checked` is `check_problem`'s outcome."""
    steps = progress.row - 1
    last_state = read_segments(setup, buffer, steps).x1[: setup.state_size]
    valid_input = checked.code == Code.OK
    succeeded = valid_input & (progress.code == Code.OK)
    outcome = checked._replace(
        code=progress.code,
        time=jnp.where(succeeded, setup.problem.end, progress.t),
        value=jnp.where(valid_input, jnp.max(jnp.abs(last_state)), checked.value),
        steps=steps,
        rejected=jnp.where(valid_input, progress.rejected, checked.rejected),
        breakpoints=progress.breakpoints,
    )

    if setup.adaptive:
        outcome = explain_lack_of_steps(setup, buffer, outcome)
    for source, state in zip(sources_of(setup), progress.sources, strict=True):
        outcome = source.explain(state, outcome)
    return outcome


def _attempt_while(
    setup: Setup, state: LoopState, may_go_on: Callable[[RolloutProgress], Array]
) -> LoopState:
    """The loop itself. It leaves the segment of its last attempt pending."""

    def running(progress: RolloutProgress) -> Array:
        return progress.running & may_go_on(progress)

    attempt = partial(_attempt, setup, setup.problem.primaries)
    tables, progress = while_any(running, attempt, state.tables, state.progress)
    return LoopState(tables, progress)


def _with_last_segment(setup: Setup, state: LoopState) -> LoopState:
    buffer = _write_segment(setup, state.tables.buffer, state.progress.pending)
    return state._replace(tables=state.tables._replace(buffer=buffer))


def advance(
    setup: Setup, state: LoopState, may_go_on: Callable[[RolloutProgress], Array]
) -> LoopState:
    """Take steps for as long as the solve runs and `may_go_on`."""
    state = _attempt_while(setup, state, may_go_on)
    return _with_last_segment(setup, state)


def _advance_row_by_row(setup: Setup, state: LoopState) -> LoopState:
    """Take all steps of a fixed mesh. The members of a batch fill each row together."""

    def fill_row(state: LoopState, row: Array) -> tuple[LoopState, None]:
        return _attempt_while(setup, state, lambda progress: progress.row == row), None

    rows = jnp.arange(1, setup.scheme.capacity + 1, dtype=jnp.int32)
    state, _ = lax.scan(fill_row, state, rows)
    return _with_last_segment(setup, state)


def rollout(setup: Setup, taped: bool = False) -> Tape:
    """Integrate up to the end time. The plans are kept only if `taped`, or for events."""
    checked = check_problem(setup)
    state = begin(setup, checked.code, taped=taped or setup.event_slots > 0)

    if setup.adaptive:
        tables, progress = advance(setup, state, lambda progress: progress.running)
    else:
        tables, progress = _advance_row_by_row(setup, state)

    outcome = outcome_of(setup, checked, progress, tables.buffer)
    return Tape(
        buffer=tables.buffer,
        plans=tables.plans,
        fractions=tables.fractions,
        steps=progress.row - 1,
        outcome=outcome.packed(),
    )
