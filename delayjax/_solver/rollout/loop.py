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
    length: Float[Array, ""]
    passes: Int[Array, ""]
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
    buffer = empty_buffer(setup)
    zero = jnp.int32(0)
    rows = len(buffer) if taped else 0
    plans = jnp.zeros((rows, blank_plan(setup).width), jnp.int32)
    breakpoints = log.open_log(setup, sum(source.most_logged for source in sources_of(setup)))
    tables = Tables(buffer, plans, jnp.zeros(rows, buffer.dtype), breakpoints)
    progress = RolloutProgress(
        t=problem.start,
        row=jnp.int32(1),
        length=setup.first_length,
        passes=zero,
        change=jnp.zeros_like(problem.start),
        arrival=start_ref(problem),
        pending=_Pending(initial_segment(setup), zero, Breakpoint.blank(), jnp.array(False)),
        sources=[source.start() for source in sources_of(setup)],
        rejected=zero,
        breakpoints=zero,
        code=code,
        running=code == Code.OK,
    )
    return LoopState(tables, progress)


def _write_segment(setup: Setup, buffer: Buffer, pending: _Pending) -> Buffer:
    return put_before_reading(
        buffer, slot(setup.scheme.ring, pending.row), pending.segment.packed()
    )


def _write_pending(
    setup: Setup, tables: Tables, progress: RolloutProgress, active: Array
) -> Tables:
    """A member of a batch that has finished writes the same rows again, but logs nothing."""
    pending = progress.pending
    t = progress.t
    row = progress.row
    return tables._replace(
        buffer=_write_segment(setup, tables.buffer, pending),
        log=log.append(setup, tables.log, pending.breakpoint, t, row, pending.arrived & active),
    )


def _choose_stop(
    sources: Sequence[BreakpointSource], states: list, at: Position
) -> tuple[list, StepEnd]:
    """The sources' states, and the earliest of their proposals."""
    pairs = zip(sources, states, strict=True)
    proposed, stops = zip(*(source.propose(state, at) for source, state in pairs), strict=True)
    return list(proposed), reduce(lambda one, other: select(other.t1 <= one.t1, other, one), stops)


def _try_step(
    setup: Setup, progress: RolloutProgress, at: Position, stop: StepEnd
) -> tuple[Attempt, Verdict]:
    """Take the step up to `stop`, and ask the step-size controller."""
    origin, channel = stop.breakpoint.ref
    target = BreakpointRef(origin, jnp.where(stop.follows, channel, NO_CHANNEL))
    plan = blank_plan(setup)._replace(
        target=target, arrival=progress.arrival, passes=progress.passes
    )
    step = Step(plan, at.row, stop.t1, stop.fraction)
    for source, state in zip(sources_of(setup), progress.sources, strict=True):
        step = source.prepare(state, at, step)
    indices = find_indices(setup, step, at.buffer, at.t)
    inputs = gather(setup, at.primaries, at.buffer, indices)
    if setup.system.has_error_tangent:
        inputs = inputs._replace(previous=perturb_tangent(setup.problem, inputs.previous))
    segment, errors, plan = take_step(setup, step, inputs)
    short = reduce(
        jnp.logical_or, [each.reads_own_step(plan, at.row) for each in lookups_of(setup)]
    )
    last_pass = progress.pending.segment
    trial = TrialStep(
        segment, errors, short, progress.passes, last_pass, progress.change, at.length
    )
    return Attempt(at, stop, step._replace(plan=plan), indices, inputs, segment), judge(
        setup, trial
    )


def _consult(
    sources: Sequence[BreakpointSource], states: list, attempt: Attempt, verdict: Verdict
) -> tuple[list, Verdict]:
    """Let the sources review the attempt, and then tell them the final verdict."""
    findings = []
    updated = []
    for source, state in zip(sources, states, strict=True):
        finding, verdict = source.review(state, attempt, verdict)
        findings.append(finding)
    code = verdict.code
    for source, state, finding in zip(sources, states, findings, strict=True):
        updated.append(source.update(state, finding, attempt, verdict))
        code = jnp.maximum(code, source.failure(updated[-1]))
    return updated, verdict._replace(code=code)


def _advance(
    setup: Setup, progress: RolloutProgress, attempt: Attempt, verdict: Verdict
) -> RolloutProgress:
    stop = attempt.stop
    accept = verdict.accept
    row = progress.row
    arrived = accept & stop.arrives
    done = accept & is_last(setup, stop)
    full = accept & ~done & (row >= setup.scheme.capacity)
    code = jnp.where(full, int(Code.MAX_STEPS), verdict.code)
    origin, channel = stop.breakpoint.ref
    arrival = BreakpointRef(origin, jnp.where(arrived, channel, NO_CHANNEL))
    return progress._replace(
        t=jnp.where(accept, stop.t1, progress.t),
        row=row + accept.astype(jnp.int32),
        length=verdict.length,
        passes=jnp.where(verdict.repeat, progress.passes + 1, 0),
        change=verdict.change,
        arrival=select(accept, arrival, progress.arrival),
        pending=_Pending(attempt.segment, row, stop.breakpoint, arrived),
        rejected=progress.rejected + (~accept & ~verdict.repeat).astype(jnp.int32),
        breakpoints=progress.breakpoints + arrived.astype(jnp.int32),
        code=code,
        running=~done & (code == Code.OK),
    )


def _attempt(
    setup: Setup, primaries: Array, tables: Tables, progress: RolloutProgress, active: Array
) -> tuple[Tables, RolloutProgress]:
    """Try one step."""
    tables = _write_pending(setup, tables, progress, active)
    sources = sources_of(setup)
    at = Position(progress.t, progress.row, progress.length, tables.buffer, tables.log, primaries)
    states, stop = _choose_stop(sources, progress.sources, at)
    attempt, verdict = _try_step(setup, progress._replace(sources=states), at, stop)
    states, verdict = _consult(sources, states, attempt, verdict)
    if tables.plans.size:
        tables = tables._replace(
            plans=put(tables.plans, slot(setup.scheme.ring, at.row), attempt.plan.packed()),
            fractions=put(tables.fractions, slot(setup.scheme.ring, at.row), stop.fraction),
        )
    return tables, _advance(setup, progress._replace(sources=states), attempt, verdict)


def outcome_of(
    setup: Setup, checked: Outcome, progress: RolloutProgress, buffer: Buffer
) -> Outcome:
    """How the solve ended, with what its message needs."""
    last = read_segments(setup, buffer, progress.row - 1)
    valid = checked.code == Code.OK
    outcome = checked._replace(
        code=progress.code,
        time=jnp.where(valid & (progress.code == Code.OK), setup.problem.end, progress.t),
        value=jnp.where(valid, jnp.max(jnp.abs(last.x1[: setup.state_size])), checked.value),
        steps=progress.row - 1,
        rejected=jnp.where(valid, progress.rejected, checked.rejected),
        breakpoints=progress.breakpoints,
    )
    if setup.adaptive:
        outcome = explain_lack_of_steps(setup, buffer, outcome)
    for source, state in zip(sources_of(setup), progress.sources, strict=True):
        outcome = source.explain(state, outcome)
    return outcome


def _attempts(
    setup: Setup, state: LoopState, may_go_on: Callable[[RolloutProgress], Array]
) -> LoopState:
    attempt = partial(_attempt, setup, setup.problem.primaries)
    return LoopState(
        *while_any(lambda progress: progress.running & may_go_on(progress), attempt, *state)
    )


def _with_last_segment(setup: Setup, state: LoopState) -> LoopState:
    buffer = _write_segment(setup, state.tables.buffer, state.progress.pending)
    return state._replace(tables=state.tables._replace(buffer=buffer))


def advance(
    setup: Setup, state: LoopState, may_go_on: Callable[[RolloutProgress], Array]
) -> LoopState:
    """Take steps for as long as the solve runs and `may_go_on`."""
    return _with_last_segment(setup, _attempts(setup, state, may_go_on))


def rollout(setup: Setup, taped: bool = False) -> Tape:
    """Integrate up to the end time. The plans are kept only if `taped`, or for events."""
    checked = check_problem(setup)
    state = begin(setup, checked.code, taped or setup.event_slots > 0)

    def fixed_step(state: LoopState, row: Array) -> tuple[LoopState, None]:
        return _attempts(setup, state, lambda progress: progress.row == row), None

    if setup.adaptive:
        tables, progress = advance(setup, state, lambda progress: progress.running)
    else:
        rows = jnp.arange(1, setup.scheme.capacity + 1, dtype=jnp.int32)
        tables, progress = _with_last_segment(setup, lax.scan(fixed_step, state, rows)[0])
    outcome = outcome_of(setup, checked, progress, tables.buffer)
    return Tape(tables.buffer, tables.plans, tables.fractions, progress.row - 1, outcome.packed())
