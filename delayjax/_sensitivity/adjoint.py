"""The adjoint method: the state forward, the costate backward, then the gradient integrals.

`solved` is the state's solution throughout. The costate is solved for in the reversed time s = -t,
by the same solver; see `costate.py`.
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.custom_batching import sequential_vmap
from jaxtyping import Array, Float, PyTree

from .._jax.kernels import fused
from .._jax.rows import add_rows, take
from .._solver.discontinuities.scheduled import switch_channel
from .._solver.history.buffer import bisect_for
from .._solver.history.sampling import find_sites, sample_buffer
from .._solver.history.segment import DenseSegment
from .._solver.history.tape import Tape
from .._solver.options import Options, choose_scheme
from .._solver.problem.flat import Problem, System, round_off
from .._solver.rollout.loop import rollout
from .._solver.scheme import Setup
from .._solver.status import Code, Outcome
from .costate import CostateEquations, CostateJumps, costate_problem, list_jumps, through_jump
from .costate_events import add_breakpoint, reversed_setup, until_stopped
from .crossing import delay_mask
from .parametric import ParametricProblem, require_coverage
from .trajectory import Partials, ProblemGradient, Trajectory

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(5)
"""Gauss's rule on [-1, 1], for the gradient integrals."""


class Adjoint(NamedTuple):
    """What the adjoint method finds."""

    ys: Float[Array, "times outputs"]
    gradient: PyTree[Array]
    costates: Float[Array, "watched n"]
    outcome: Array
    """Packed. That of the state's solve if it failed, and else that of the costate's."""


def _add_breakpoint(
    solved: Trajectory, total: ProblemGradient, row: Array, z: Array
) -> ProblemGradient:
    """The terms of the breakpoint at which step `row` begins, from the reversed system's state."""
    if solved.system.events:
        return add_breakpoint(solved, total, row, z)
    costate = z[: solved.problem.initial.size]
    moment, partials = through_jump(solved, row, costate)
    total = solved.accumulate(total, moment, partials)

    # Moving the breakpoint later keeps the old slope for longer, and moves the jump's arguments.
    slope_before = solved.segment(jnp.maximum(row - 1, 0)).slope(moment.t)
    slope_after = solved.segment(row).slope(moment.t)
    by_time = jnp.sum(partials.x * slope_before - costate * slope_after) + partials.t
    by_time += solved.through_lookups(moment, partials)

    # Further than one delay from a primary breakpoint, neither the state nor its slope jumps.
    origin, channel = solved.plan(row).arrival
    by_time = jnp.where(origin < total.primaries.size, by_time, 0)
    return total._replace(
        initial=total.initial + jnp.where(row == 1, costate, 0),
        delays=total.delays + jnp.where(delay_mask(solved.problem, channel), by_time, 0),
        primaries=add_rows(total.primaries, origin, by_time),
    )


def _costate_segment(solved: Trajectory, costates: Trajectory, rows: Array) -> DenseSegment:
    """The costate itself, which is the first part of the reversed system's state."""
    segment = costates.segment(rows)
    return segment._replace(terms=segment.terms[..., : solved.problem.initial.size])


def _add_integral(
    solved: Trajectory, total: ProblemGradient, step: DenseSegment
) -> ProblemGradient:
    """Add the gradient integrals over one step of the costate, by Gauss's rule."""
    dtype = solved.problem.initial.dtype
    fractions: PyTree = ((1 + _NODES) / 2).astype(dtype)
    weights: PyTree = (_WEIGHTS / 2).astype(dtype)
    # The last step may reach a little past the start, where the integrals end.
    length = jnp.maximum(jnp.minimum(step.t1, -solved.problem.start) - step.t0, 0)

    def add_node(total: ProblemGradient, node: tuple[Array, Array]) -> tuple[ProblemGradient, None]:
        fraction, weight = node
        s = step.t0 + fraction * length
        moment = solved.at(-s, side=1)
        covector = weight * length * step.value(s)
        partials = solved.partials(solved.system.dynamics, moment, covector)
        return solved.accumulate(total, moment, partials), None

    total, _ = lax.scan(add_node, total, (fractions, weights))
    return total


def _add_steps(
    solved: Trajectory, jumps: CostateJumps, costates: Trajectory, total: ProblemGradient
) -> ProblemGradient:
    """Add the integrals over all the costate's steps, and the terms of the state's breakpoints."""

    def add_step(row: Array, total: ProblemGradient) -> ProblemGradient:
        origin, channel = costates.plan(row).arrival
        state_row = take(jumps.rows, jnp.maximum(origin - 1, 0))  # primary 0 is the reversed start
        on_breakpoint = (channel == switch_channel(costates.problem)) & (state_row > 0)
        previous = costates.segment(row - 1)

        def add_terms(_: Array, total: ProblemGradient) -> ProblemGradient:
            return _add_breakpoint(solved, total, state_row, previous.x1)

        # A loop of no or one turn, as a conditional would copy the totals.
        total = lax.fori_loop(0, on_breakpoint.astype(jnp.int32), add_terms, total)
        return _add_integral(solved, total, _costate_segment(solved, costates, row))

    return lax.fori_loop(jnp.int32(1), costates.tape.steps + 1, add_step, total)


def _through_outputs(solved: Trajectory, weights: Array) -> tuple[ProblemGradient, Partials]:
    """The gradient through the output function alone, and its partials at each sample."""
    problem = solved.problem
    numbers = ProblemGradient(
        params=solved.differentiated_params,
        initial=problem.initial,
        delays=problem.delays,
        primaries=solved.primaries,
        input_pieces=problem.input_pieces,
    )

    def add_sample(
        total: ProblemGradient, sample: tuple[Array, Array]
    ) -> tuple[ProblemGradient, Partials]:
        t, weight = sample
        moment = solved.at(t, side=1)
        partials = solved.partials(solved.system.output, moment, weight)
        # The partials by the params are in the total, so they aren't kept for each sample.
        return solved.accumulate(total, moment, partials), partials._replace(params=[])

    return lax.scan(add_sample, jax.tree.map(jnp.zeros_like, numbers), (problem.ts, weights))


def _reversed_setup(
    solved: Trajectory, options: Options, impulses: Partials
) -> tuple[CostateJumps, Setup]:
    if solved.system.events:
        return reversed_setup(solved, options, impulses)
    jumps = list_jumps(solved)
    system, problem = costate_problem(CostateEquations(solved, jumps, impulses))
    # A jump or an output that reads the past makes the costate jump again, one delay before.
    may_read_past = solved.system.jump is not None or solved.system.output_reads_past
    scheme = choose_scheme(options, system, problem, rougher=1 if may_read_past else 0)
    return jumps, Setup(system, scheme, problem)


def _backward(
    solved: Trajectory, options: Options, weights: Array, watched: Array
) -> tuple[ProblemGradient, Array, Array]:
    """The gradient, the costate at the `watched` times, and the outcome of its solve."""
    total, impulses = fused(lambda: _through_outputs(solved, weights))

    # The costate is linear in its jumps; scaling them to one gives the tolerances a meaning.
    scale = jnp.max(jnp.abs(jnp.concatenate([impulses.x.ravel(), impulses.lagged.ravel()])))
    scale = jnp.where(scale > 0, scale, 1)
    total, impulses = jax.tree.map(lambda array: array / scale, (total, impulses))

    jumps, setup = _reversed_setup(solved, options, impulses)
    tape = fused(lambda: rollout(setup, taped=True))
    reversed_solve = Trajectory(setup, setup.problem.primaries, tape, differentiated=[])
    total = fused(lambda: _add_steps(solved, jumps, reversed_solve, total))

    # A push comes before any sample or jump at its time, which is after it in the reversed time.
    just_after = round_off(watched, setup.problem.start) - watched
    rows = bisect_for(setup, tape.buffer, tape.steps, just_after)
    costates = _costate_segment(solved, reversed_solve, rows).value(-watched)

    total, costates = jax.tree.map(lambda array: array * scale, (total, costates))
    in_forward_time = tape.outcome.at[Outcome._fields.index("time")].multiply(-1)
    return total, costates, in_forward_time


def _code_of(packed_outcome: Array) -> Array:
    return packed_outcome[Outcome._fields.index("code")]


def _forward(setup: Setup) -> tuple[Tape, Array]:
    """The state's solve, and the flat outputs."""
    tape = rollout(setup, taped=True)
    return tape, sample_buffer(setup, tape.buffer, find_sites(setup, tape)).ys


def _run(
    system: System,
    options: Options,
    differentiated: list[bool],
    weigh: Callable[[Array, PyTree], Array],
    problem: Problem,
    given: PyTree,
    watched: Array,
) -> Adjoint:
    """`adjoint`, with a `ProblemGradient` for the gradient."""
    scheme = choose_scheme(options, system, problem, rougher=1)
    setup = Setup(system, dataclasses.replace(scheme, differentiated=True), problem)
    tape, ys = fused(lambda: _forward(setup))
    solved = Trajectory(setup, problem.primaries, tape, differentiated)
    weights = weigh(ys, given)

    if system.events and any(system.events.terminal):
        solved, weights, is_undefined = until_stopped(solved, weights)
        total, costates, outcome = _backward(solved, options, weights, watched)
        total, costates = _nan_if(is_undefined, (total, costates))
    else:
        total, costates, outcome = _backward(solved, options, weights, watched)

    state_was_solved = _code_of(tape.outcome) == Code.OK
    return Adjoint(ys, total, costates, jnp.where(state_was_solved, outcome, tape.outcome))


def _nan_if(condition: Array, tree: PyTree) -> PyTree:
    return jax.tree.map(lambda array: jnp.where(condition, jnp.nan, array), tree)


def adjoint(
    parametric: ParametricProblem,
    options: Options,
    weigh: Callable[[Array, PyTree], Array],
    given: PyTree,
    watched: Array | None = None,
) -> Adjoint:
    """The gradient of a loss with respect to the parameters, and the costate at `watched` times.

    `weigh(ys, given)` is the loss's gradient with respect to the flat outputs. Any arrays that it
    needs go in `given`, so that they can be batched. After a failure the derivatives are NaN.
    """
    require_coverage(parametric.system, "adjoint system")
    problem = parametric.problem
    if watched is None:
        watched = problem.ts[:0]

    def run(problem: Problem, given: PyTree, watched: Array) -> Adjoint:
        differentiated = parametric.depends_on_x.params
        return _run(parametric.system, options, differentiated, weigh, problem, given, watched)

    found = sequential_vmap(run)(problem, given, watched)
    total: ProblemGradient = found.gradient
    cotangent = problem._replace(
        params=total.params,
        initial=total.initial,
        delays=total.delays,
        input_pieces=total.input_pieces,
    )
    gradient = parametric.gradient(cotangent.with_primaries(total.primaries))

    failed = _code_of(found.outcome) != Code.OK
    gradient, costates = _nan_if(failed, (gradient, found.costates))
    return found._replace(gradient=gradient, costates=costates)
