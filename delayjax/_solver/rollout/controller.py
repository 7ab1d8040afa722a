"""The step-size controller: whether a step was good enough, and how long the next should be.

A step that reads itself through a short delay is taken in passes (see `history/lookup.py`), and the
controller also decides when those have *settled*. Errors and changes are in units of the tolerance,
so 1 is just good enough.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from ..discontinuities.interface import Verdict
from ..discontinuities.log import followed_edges
from ..history.segment import DenseSegment
from ..problem.flat import Problem, round_off
from ..problem.tolerances import component_tolerances
from ..scheme import Setup
from ..status import Code

# The factor by which a step's length changes.
_SAFETY = 0.9
_MOST_GROWTH = 10.0
_MOST_SHRINKAGE = 0.1

_MOST_PASSES = 8
_MOST_PASSES_ON_A_FIXED_MESH = 40
_MOST_NEUTRAL_PASSES = 400
"""A pass over a step that reads its own slope gains only the factor in front of that slope, however
short the step. So such passes go on for as long as they contract."""
_CONTRACTION = 0.5
"""For derivatives, a pass may move the step by at most this share of what the last one did."""
_SETTLED_ON_A_FIXED_MESH = 0.01
"""The change at which passes stop there. On an adaptive mesh it is 1."""
_HOPELESS_ERROR = 10
"""With a larger error, more passes are not worth taking."""

_NEWTON_SHARE = 0.01
"""The share of the tolerance that an implicit method's iteration may use."""
_TANGENT_SLACK = 30.0
"""By this factor the error-control tangent may exceed the tolerance."""
_SHORTEST_STEP_FOR_TANGENT = 1e-7
"""In a step shorter than this share of the whole solve, the tangent's error is ignored."""
_KINK_WEIGHT = 10
"""By about this factor the estimate falls short while many edges propagate the start's kink."""


class TrialStep(NamedTuple):
    """What the controller sees of an attempt."""

    segment: DenseSegment
    errors: Float[Array, "estimates n"]
    reads_itself: Bool[Array, ""]
    """Whether a delay was shorter than the step."""
    passes: Int[Array, ""]
    """How many passes over this step came before."""
    last_pass: DenseSegment
    last_change: Float[Array, ""]
    """How far the last pass moved the step."""
    wanted: Float[Array, ""]
    """The length that the controller had asked for."""


def _as_row(tolerance: Array) -> Array:
    """One number as it is, and one for each component as a matrix of one row."""
    return tolerance[None] if tolerance.ndim else tolerance


def _in_tolerances(setup: Setup, segment: DenseSegment, errors: Array) -> Float[Array, " rows"]:
    """The size of each row of `errors` in units of the tolerance."""
    problem = setup.problem
    n = setup.state_size
    magnitude = jnp.maximum(jnp.abs(segment.x0), jnp.abs(segment.x1))[None]
    rtol, atol = component_tolerances(problem, n)
    rtol = _as_row(rtol)
    # With an `atol` of zero, a state at zero must not give 0 / 0.
    atol = _as_row(atol) + float(jnp.finfo(magnitude.dtype).tiny) ** 0.5

    state_errors = jnp.abs(errors[:, :n]) / (atol + rtol * magnitude[:, :n])
    if not setup.system.has_error_tangent:
        return jnp.max(state_errors, axis=-1)

    larger_magnitude = jnp.maximum(magnitude[:, :n], magnitude[:, n:])
    tangent_tolerance = _TANGENT_SLACK * (atol + rtol * larger_magnitude)
    tangent_errors = jnp.abs(errors[:, n:]) / tangent_tolerance
    # A derivative may be singular where the state is not; that must not stop the solve.
    heeded = segment.length > _SHORTEST_STEP_FOR_TANGENT * (problem.end - problem.start)
    tangent_errors = jnp.where(heeded & jnp.isfinite(tangent_errors), tangent_errors, 0)
    return jnp.max(jnp.maximum(state_errors, tangent_errors), axis=-1)


def newton_tolerance(setup: Setup, magnitude: Float[Array, " n"]) -> Float[Array, " n"]:
    """For an implicit method's iteration: a small share of the tolerance, but above round-off."""
    if setup.system.has_error_tangent:
        state = magnitude[: setup.state_size]
        tangent = magnitude[setup.state_size :]
        magnitude = jnp.concatenate([state, _TANGENT_SLACK * jnp.maximum(state, tangent)])

    limits = jnp.finfo(magnitude.dtype)
    rtol, atol = component_tolerances(setup.problem, magnitude.size)
    relative = jnp.maximum(_NEWTON_SHARE * rtol, 20 * float(limits.eps))
    return _NEWTON_SHARE * atol + relative * magnitude + float(limits.tiny) ** 0.5


def looks_stiff(setup: Setup, segment: DenseSegment) -> Bool[Array, ""]:
    """Whether the solution bends far less over this step than the tolerance would let it."""
    bend = segment.length * segment.terms[2:4]  # c2 and c3, which vanish on a straight line
    return jnp.max(_in_tolerances(setup, segment, bend)) < setup.problem.rtol**-0.4


def _estimate_error(setup: Setup, trial: TrialStep) -> Float[Array, ""]:
    """The step's error in units of the tolerance, as its method estimates it."""
    segment = trial.segment
    method = setup.method
    # A neutral equation reads slopes that are rough at the level of the tolerance, which the guard
    # would chase.
    if method.guard is None or setup.system.neutral:
        sizes = _in_tolerances(setup, segment, segment.length * trial.errors)
        return method.error_norm(sizes)

    guard_error = method.guard.error(segment.terms, segment.x1)
    errors = jnp.concatenate([trial.errors, guard_error[None]])
    sizes = _in_tolerances(setup, segment, segment.length * errors)
    return jnp.maximum(method.error_norm(sizes[:-1]), sizes[-1])


def _weigh_for_edge_kinks(problem: Problem, t0: Array, error: Array) -> Array:
    """The error, raised while edges too many to land on still propagate the kink at the start."""
    if problem.edge_count <= followed_edges(problem):
        return error
    last_kink = problem.start + jnp.max(problem.all_delays)
    return error * jnp.where(t0 < last_kink, _KINK_WEIGHT, 1)


def _pass_change(setup: Setup, trial: TrialStep) -> Array:
    """How far a pass moved the step's end and middle, in units of the tolerance."""
    length = trial.segment.length
    if setup.system.neutral:
        # Later steps read this slope, so it must be as good in a step that was cut short.
        length = jnp.maximum(length, trial.wanted)

    c1, c2, c3 = length * (trial.segment.terms[1:4] - trial.last_pass.terms[1:4])
    at_end = c1
    at_middle = c1 / 2 + c2 / 4 + c3 / 8
    return jnp.max(_in_tolerances(setup, trial.segment, jnp.stack([at_end, at_middle])))


def _is_settled(setup: Setup, trial: TrialStep, change: Array) -> Array:
    """Whether another pass would leave the step as it is."""
    limit = 1 if setup.adaptive else _SETTLED_ON_A_FIXED_MESH
    contraction = _CONTRACTION
    if setup.system.neutral:
        # At a slow rate r, the passes to come would add up to r / (1 - r) times this one.
        inverse_rate = trial.last_change / jnp.where(change > 0, change, 1)
        limit = limit * jnp.clip(inverse_rate - 1, 0.01, 1)
        contraction = 1

    # Near a delay of zero, each pass after the first makes one more order of derivatives right.
    # Edges predict their first pass, so for values alone a second one can confirm it.
    fewest_passes = 1 if setup.system.edges and not setup.scheme.differentiated else 2
    converged = (trial.passes >= fewest_passes) & (change <= limit)

    if setup.system.has_error_tangent:
        # At rest even diverging passes change little, but they would magnify the errors of
        # derivatives. So the passes must also contract, or have reached round-off.
        noise = 100 * float(jnp.finfo(change.dtype).eps) / setup.problem.rtol
        converged &= change <= jnp.maximum(contraction * trial.last_change, noise)
    return ~trial.reads_itself | converged


def _worth_another_pass(setup: Setup, trial: TrialStep, change: Array, error: Array) -> Array:
    """Whether an unsettled step on an adaptive mesh may yet settle and be accepted."""
    passes = trial.passes
    if not setup.system.neutral:
        hopeless = (passes > 1) & (error > _HOPELESS_ERROR)
        return ~hopeless & (passes < _MOST_PASSES)

    # The error estimate of an unsettled pass mostly shows how far it is from the next.
    promising = (passes <= 1) | (error <= _HOPELESS_ERROR + _HOPELESS_ERROR * change)
    contracting = (change < trial.last_change) & (passes < _MOST_NEUTRAL_PASSES)
    return promising & (contracting | (passes < _MOST_PASSES))


def _next_length(error_order: int, wanted: Array, taken: Array, error: Array) -> Array:
    """The length to try after a step of length `taken` had this error."""
    positive_error = jnp.maximum(error, 1e-30)
    factor = _SAFETY * positive_error ** (-1 / error_order)
    factor = jnp.clip(factor, _MOST_SHRINKAGE, _MOST_GROWTH)

    # A step that a breakpoint cut short says nothing against the length that was wanted.
    short_and_easy = (taken < 0.1 * wanted) & (factor > 2)
    uninformative = (factor == _MOST_GROWTH) | short_and_easy
    length = factor * taken
    return jnp.where(uninformative, jnp.maximum(wanted, length), length)


def _failure_code(failed: Array, finite: Array, cause: Code) -> Array:
    """`Code.OK` unless `failed`. A step that isn't `finite` is blamed on that instead."""
    code = jnp.where(finite, jnp.int32(cause), jnp.int32(Code.NOT_FINITE))
    return jnp.where(failed, code, int(Code.OK))


def _judge_on_fixed_mesh(
    setup: Setup, trial: TrialStep, finite: Array, change: Array, settled: Array
) -> Verdict:
    """No step can be shortened, so one that can't be accepted ends the solve."""
    most_passes = _MOST_NEUTRAL_PASSES if setup.system.neutral else _MOST_PASSES_ON_A_FIXED_MESH
    repeat = finite & ~settled & (trial.passes < most_passes)
    # After the last pass, a change within the tolerance will do.
    accept = finite & ~repeat & (settled | (change <= 1))
    return Verdict(
        accept=accept,
        repeat=repeat,
        retry=jnp.array(False),
        length=trial.wanted,
        code=_failure_code(~accept & ~repeat, finite, Code.COARSE_MESH),
        settled=accept,
        change=change,
    )


def _judge_on_adaptive_mesh(
    setup: Setup, trial: TrialStep, finite: Array, change: Array, settled: Array
) -> Verdict:
    segment = trial.segment
    error = jnp.where(finite, _estimate_error(setup, trial), jnp.inf)
    error = _weigh_for_edge_kinks(setup.problem, segment.t0, error)
    repeat = finite & ~settled & _worth_another_pass(setup, trial, change, error)
    accept = settled & (error <= 1)

    # A step whose passes don't settle is at least halved.
    error_order = setup.method.error_order
    error = jnp.where(jnp.isnan(error), jnp.inf, error)
    error = jnp.where(settled, error, jnp.maximum(error, 2.0**error_order))
    length = _next_length(error_order, trial.wanted, segment.length, error)

    shortest = 4 * round_off(segment.t0)
    underflows = ~accept & ~repeat & (length < shortest)
    return Verdict(
        accept=accept,
        repeat=repeat,
        retry=jnp.array(False),
        length=jnp.where(repeat, trial.wanted, jnp.maximum(length, shortest)),
        code=_failure_code(underflows, finite, Code.STEP_TOO_SMALL),
        settled=settled & finite,
        change=change,
    )


def judge(setup: Setup, trial: TrialStep) -> Verdict:
    """Accept the step, take another pass over it, or reject it."""
    finite = jnp.all(jnp.isfinite(trial.segment.terms[:, : setup.state_size]))
    change = _pass_change(setup, trial)
    settled = _is_settled(setup, trial, change)
    if setup.adaptive:
        return _judge_on_adaptive_mesh(setup, trial, finite, change, settled)
    return _judge_on_fixed_mesh(setup, trial, finite, change, settled)
