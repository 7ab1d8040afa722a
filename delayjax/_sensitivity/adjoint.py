"""The adjoint method: the state forward, the costate backward, then the gradient integrals."""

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
from .._solver.status import Code
from . import costate_events
from .costate import CostateEquations, CostateJumps, costate_problem, list_jumps, through_jump
from .parametric import ParametricProblem, require_coverage
from .trajectory import Gradient, Partials, Trajectory

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(5)


class Adjoint(NamedTuple):
    """What the adjoint method finds."""

    ys: Float[Array, "times outputs"]
    gradient: PyTree[Array]
    costates: Float[Array, "watched n"]
    outcome: Array


def _add_breakpoint(path: Trajectory, total: Gradient, row: Array, z: Array) -> Gradient:
    """The terms of the breakpoint at which step `row` begins, from the reversed system's state."""
    if path.system.events:
        return costate_events.add_breakpoint(path, total, row, z)
    plan = path.plan(row)
    costate = z[: path.problem.initial.size]
    moment, partials = through_jump(path, row, costate)
    before, after = (path.segment(r).slope(moment.t) for r in (jnp.maximum(row - 1, 0), row))
    # Moving the breakpoint later keeps the old slope for longer, and moves the jump's arguments.
    rate = jnp.sum(partials.x * before - costate * after) + partials.t
    rate += sum(jnp.sum(drift) for drift in path.drifts(moment, partials))
    rate = jnp.where(plan.arrival.origin < total.primaries.size, rate, 0)  # else nothing jumps
    total = path.accumulate(total, moment, partials)
    crossed = jnp.arange(total.delays.size, dtype=jnp.int32) == plan.arrival.channel
    return total._replace(
        initial=total.initial + jnp.where(row == 1, costate, 0),
        delays=total.delays + jnp.where(crossed, rate, 0),
        primaries=add_rows(total.primaries, plan.arrival.origin, rate),
    )


def _costate_segment(path: Trajectory, costates: Trajectory, rows: Array) -> DenseSegment:
    """The costate itself, which is the first part of the reversed system's state."""
    segment = costates.segment(rows)
    return segment._replace(terms=segment.terms[..., : path.problem.initial.size])


def _integrals(
    path: Trajectory, jumps: CostateJumps, costates: Trajectory, total: Gradient
) -> Gradient:
    """Add the gradient integrals, by Gauss's rule on the costate's steps, and the jump terms."""
    dtype = path.problem.initial.dtype
    rule: PyTree = ((1 + _NODES) / 2).astype(dtype), (_WEIGHTS / 2).astype(dtype)

    def add_step(row: Array, total: Gradient) -> Gradient:
        plan = costates.plan(row)
        previous = costates.segment(row - 1)
        step = _costate_segment(path, costates, row)
        length = jnp.maximum(jnp.minimum(step.t1, -path.problem.start) - step.t0, 0)

        def add_node(total: Gradient, node: tuple[Array, Array]) -> tuple[Gradient, None]:
            s = step.t0 + node[0] * length
            moment = path.at(-s, 1)
            covector = node[1] * length * step.value(s)
            partials = path.partials(path.system.dynamics, moment, covector)
            return path.accumulate(total, moment, partials), None

        state_row = take(jumps.rows, jnp.maximum(plan.arrival.origin - 1, 0))
        on_breakpoint = (plan.arrival.channel == switch_channel(costates.problem)) & (state_row > 0)
        # A loop of no or one turn, as a conditional would copy the totals.
        total = lax.fori_loop(
            0,
            on_breakpoint.astype(jnp.int32),
            lambda _, total: _add_breakpoint(path, total, state_row, previous.x1),
            total,
        )
        return lax.scan(add_node, total, rule)[0]

    return lax.fori_loop(jnp.int32(1), costates.tape.steps + 1, add_step, total)


def _add_samples(path: Trajectory, weights: Array) -> tuple[Gradient, Partials]:
    """The gradient through the output function alone, and its partials at each sample."""
    problem = path.problem
    start = (
        path.moving_params,
        problem.initial,
        problem.delays,
        path.primaries,
        problem.input_pieces,
    )

    def add(total: Gradient, sample: tuple[Array, Array]) -> tuple[Gradient, Partials]:
        moment = path.at(sample[0], 1)
        partials = path.partials(path.system.output, moment, sample[1])
        return path.accumulate(total, moment, partials), partials._replace(params=[])

    return lax.scan(add, jax.tree.map(jnp.zeros_like, Gradient(*start)), (problem.ts, weights))


def _reversed_setup(
    path: Trajectory, options: Options, impulses: Partials
) -> tuple[CostateJumps, Setup]:
    if path.system.events:
        return costate_events.reversed_setup(path, options, impulses)
    jumps = list_jumps(path)
    system, problem = costate_problem(CostateEquations(path, jumps, impulses))
    rougher = int(path.system.jump is not None or path.system.output_reads_past)
    return jumps, Setup(system, choose_scheme(options, system, problem, rougher), problem)


def _backward(
    path: Trajectory, options: Options, weights: Array, watched: Array
) -> tuple[Gradient, Array, Array]:
    """The gradient, the costate at the `watched` times, and the outcome of its solve."""
    total, impulses = fused(lambda: _add_samples(path, weights))
    # The costate is linear in its jumps; scaling them to one gives the tolerances a meaning.
    scale = jnp.max(jnp.abs(jnp.concatenate([impulses.x.ravel(), impulses.lagged.ravel()])))
    scale = jnp.where(scale > 0, scale, 1)
    total, impulses = jax.tree.map(lambda array: array / scale, (total, impulses))
    jumps, setup = _reversed_setup(path, options, impulses)
    problem = setup.problem
    tape = fused(lambda: rollout(setup, taped=True))
    reversed_path = Trajectory(setup, problem.primaries, tape, moving=[])
    total = fused(lambda: _integrals(path, jumps, reversed_path, total))
    rows = bisect_for(setup, tape.buffer, tape.steps, round_off(watched, problem.start) - watched)
    costates = _costate_segment(path, reversed_path, rows).value(-watched)
    total, costates = jax.tree.map(lambda array: array * scale, (total, costates))
    return total, costates, tape.outcome.at[1].multiply(-1)


def _run(
    system: System,
    options: Options,
    moving: list[bool],
    weigh: Callable[[Array, PyTree], Array],
    problem: Problem,
    given: PyTree,
    watched: Array,
) -> Adjoint:
    scheme = dataclasses.replace(choose_scheme(options, system, problem, 1), differentiated=True)
    setup = Setup(system, scheme, problem)

    def forward() -> tuple[Tape, Array]:
        tape = rollout(setup, taped=True)
        return tape, sample_buffer(setup, tape.buffer, find_sites(setup, tape)).ys

    tape, ys = fused(forward)
    path = Trajectory(setup, problem.primaries, tape, moving)
    weights = weigh(ys, given)
    if system.events and any(system.events.terminal):
        path, weights, spoiled = costate_events.until_stopped(path, weights)
        found = _backward(path, options, weights, watched)
        total, costates = jax.tree.map(lambda a: jnp.where(spoiled, jnp.nan, a), found[:2])
        outcome = found[2]
    else:
        total, costates, outcome = _backward(path, options, weights, watched)
    solved = tape.outcome[0] == Code.OK
    return Adjoint(ys, total, costates, jnp.where(solved, outcome, tape.outcome))


def adjoint(
    parametric: ParametricProblem,
    options: Options,
    weigh: Callable[[Array, PyTree], Array],
    given: PyTree,
    watched: Array | None = None,
) -> Adjoint:
    """The gradient of a loss by the problem's parameters, and the costate at the `watched` times.

    `weigh(ys, given)` is the loss's gradient by the flat outputs.
    """
    require_coverage(parametric.system, "adjoint system")
    problem = parametric.problem

    def run(*args: PyTree) -> Adjoint:
        return _run(parametric.system, options, parametric.moving.params, weigh, *args)

    found = sequential_vmap(run)(problem, given, problem.ts[:0] if watched is None else watched)
    total: Gradient = found.gradient
    cotangent = problem._replace(
        params=total.params, initial=total.initial, delays=total.delays, input_pieces=total.pieces
    )
    gradient = parametric.gradient(cotangent.with_primaries(total.primaries))
    failed = found.outcome[0] != Code.OK
    return found._replace(
        gradient=jnp.where(failed, jnp.nan, gradient),
        costates=jnp.where(failed, jnp.nan, found.costates),
    )
