"""The step-size controller: whether a step was good enough, and how long the next should be."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from ..discontinuities.interface import Verdict
from ..discontinuities.log import followed_edges
from ..history.segment import DenseSegment
from ..problem.flat import round_off
from ..problem.tolerances import component_tolerances
from ..scheme import Setup
from ..status import Code

_SAFETY = 0.9
_MOST_GROWTH = 10.0
_MOST_SHRINKAGE = 0.1
_MOST_PASSES = 8
_MOST_PASSES_ON_A_FIXED_MESH = 40
_TANGENT_SLACK = 30.0
"""By this factor the error-control tangent may exceed the tolerance."""
_KINK_WEIGHT = 10
"""By about this factor the estimate falls short while many edges echo the kink at the start."""
_CONTRACTION = 0.5
_MOST_NEUTRAL_PASSES = 400
"""A pass over a step that reads its own slope gains only the factor in front of that slope, however
short the step. So such passes go on for as long as they contract."""


class TrialStep(NamedTuple):
    """What the controller sees of an attempt."""

    segment: DenseSegment
    errors: Float[Array, "estimates n"]
    reads_itself: Bool[Array, ""]
    """Whether a delay was shorter than the step."""
    passes: Int[Array, ""]
    last_pass: DenseSegment
    last_change: Float[Array, ""]
    wanted: Float[Array, ""]
    """The length that the controller had asked for."""


def _in_tolerances(setup: Setup, segment: DenseSegment, errors: Array) -> Float[Array, " rows"]:
    """The size of each row of `errors` in units of the tolerance."""
    problem = setup.problem
    n = setup.state_size
    size = jnp.maximum(jnp.abs(segment.x0), jnp.abs(segment.x1))[None]
    rtol, atol = (t[None] if t.ndim else t for t in component_tolerances(problem, n))
    floor = atol + float(jnp.finfo(size.dtype).tiny) ** 0.5
    state = jnp.abs(errors[:, :n]) / (floor + rtol * size[:, :n])
    if not setup.system.has_error_tangent:
        return jnp.max(state, axis=-1)
    scale = _TANGENT_SLACK * (floor + rtol * jnp.maximum(size[:, :n], size[:, n:]))
    tangent = jnp.abs(errors[:, n:]) / scale
    # A derivative may be singular where the state is not; that must not stop the solve.
    heeded = segment.length > 1e-7 * (problem.end - problem.start)
    tangent = jnp.where(heeded & jnp.isfinite(tangent), tangent, 0)
    return jnp.max(jnp.maximum(state, tangent), axis=-1)


def newton_tolerance(setup: Setup, size: Float[Array, " n"]) -> Float[Array, " n"]:
    """For an implicit method's iteration: a small share of the tolerance, but above round-off."""
    problem = setup.problem
    limits = jnp.finfo(size.dtype)
    n = setup.state_size
    if setup.system.has_error_tangent:
        size = jnp.concatenate([size[:n], _TANGENT_SLACK * jnp.maximum(size[:n], size[n:])])
    rtol, atol = component_tolerances(problem, size.size)
    relative = jnp.maximum(0.01 * rtol, 20 * float(limits.eps))
    return 0.01 * atol + relative * size + float(limits.tiny) ** 0.5


def looks_stiff(setup: Setup, segment: DenseSegment) -> Bool[Array, ""]:
    """Whether the solution bends far less over this step than the tolerance would let it."""
    bend = segment.length * segment.terms[2:4]
    return jnp.max(_in_tolerances(setup, segment, bend)) < setup.problem.rtol**-0.4


def _error(setup: Setup, trial: TrialStep) -> Float[Array, ""]:
    """The step's error in units of the tolerance."""
    segment = trial.segment
    method = setup.method
    # A neutral equation reads slopes that are rough at the level of the tolerance, which the guard
    # would chase.
    if method.guard is None or setup.system.neutral:
        return method.error_norm(_in_tolerances(setup, segment, segment.length * trial.errors))
    errors = jnp.concatenate([trial.errors, method.guard.error(segment.terms, segment.x1)[None]])
    sizes = _in_tolerances(setup, segment, segment.length * errors)
    return jnp.maximum(method.error_norm(sizes[:-1]), sizes[-1])


def _pass_change(setup: Setup, trial: TrialStep) -> Array:
    """How far a pass moved the step's end and middle, in units of the tolerance."""
    length = trial.segment.length
    if setup.system.neutral:
        # Later steps read this slope, so it must be as good in a step that was cut short.
        length = jnp.maximum(length, trial.wanted)
    c1, c2, c3 = length * (trial.segment.terms[1:4] - trial.last_pass.terms[1:4])
    middle = c1 / 2 + c2 / 4 + c3 / 8
    return jnp.max(_in_tolerances(setup, trial.segment, jnp.stack([c1, middle])))


def _is_settled(setup: Setup, trial: TrialStep, change: Array) -> Array:
    """Whether another pass would leave the step as it is."""
    limit = 1 if setup.adaptive else 0.01
    contraction = _CONTRACTION
    noise = 100 * float(jnp.finfo(change.dtype).eps) / setup.problem.rtol
    if setup.system.neutral:
        # At a slow rate r, the passes to come would add up to r / (1 - r) times this one.
        rest = jnp.clip(trial.last_change / jnp.where(change > 0, change, 1) - 1, 0.01, 1)
        limit = limit * rest
        contraction = 1
    # Near a delay of zero, each pass after the first makes one more order of derivatives right.
    # Edges predict their first pass, so for values alone a second one can confirm it.
    least = 1 if setup.system.edges and not setup.scheme.differentiated else 2
    converged = (trial.passes >= least) & (change <= limit)
    if setup.system.has_error_tangent:
        # At rest even diverging passes change little, but they would magnify the errors of
        # derivatives. So the passes must also contract, or have reached round-off.
        converged &= change <= jnp.maximum(contraction * trial.last_change, noise)
    return ~trial.reads_itself | converged


def _worth_another_pass(setup: Setup, trial: TrialStep, change: Array, error: Array) -> Array:
    """Whether an unsettled step on an adaptive mesh may yet settle and be accepted."""
    passes = trial.passes
    if not setup.system.neutral:
        return ~((passes > 1) & (error > 10)) & (passes < _MOST_PASSES)
    # The error estimate of an unsettled pass mostly shows how far it is from the next.
    promising = (passes <= 1) | (error <= 10 + 10 * change)
    contracting = (change < trial.last_change) & (passes < _MOST_NEUTRAL_PASSES)
    return promising & (contracting | (passes < _MOST_PASSES))


def _next_length(setup: Setup, wanted: Array, taken: Array, error: Array) -> Array:
    """The length to try after a step of length `taken` had this error."""
    factor = _SAFETY * jnp.maximum(error, 1e-30) ** (-1 / setup.method.error_order)
    factor = jnp.clip(factor, _MOST_SHRINKAGE, _MOST_GROWTH)
    # A step that a breakpoint cut short says nothing against the length that was wanted.
    uninformative = (factor == _MOST_GROWTH) | ((taken < 0.1 * wanted) & (factor > 2))
    return jnp.where(uninformative, jnp.maximum(wanted, factor * taken), factor * taken)


def _failure(failed: Array, finite: Array, cause: Code) -> Array:
    code = jnp.where(finite, jnp.int32(cause), jnp.int32(Code.NOT_FINITE))
    return jnp.where(failed, code, int(Code.OK))


def judge(setup: Setup, trial: TrialStep) -> Verdict:
    """Accept the step, take another pass over it, or reject it."""
    segment = trial.segment
    passes = trial.passes
    no = jnp.array(False)
    finite = jnp.all(jnp.isfinite(segment.terms[:, : setup.state_size]))
    change = _pass_change(setup, trial)
    settled = _is_settled(setup, trial, change)
    if not setup.adaptive:
        most = _MOST_NEUTRAL_PASSES if setup.system.neutral else _MOST_PASSES_ON_A_FIXED_MESH
        repeat = finite & ~settled & (passes < most)
        accept = finite & ~repeat & (settled | (change <= 1))
        code = _failure(~accept & ~repeat, finite, Code.COARSE_MESH)
        return Verdict(accept, repeat, no, trial.wanted, code, accept, change)
    error = jnp.where(finite, _error(setup, trial), jnp.inf)
    if setup.problem.edge_count > followed_edges(setup.problem):
        kinks_end = setup.problem.start + jnp.max(setup.problem.all_delays)
        error *= jnp.where(segment.t0 < kinks_end, _KINK_WEIGHT, 1)
    repeat = finite & ~settled & _worth_another_pass(setup, trial, change, error)
    accept = settled & (error <= 1)
    error = jnp.where(jnp.isnan(error), jnp.inf, error)
    # A step whose passes don't settle is at least halved.
    error = jnp.where(settled, error, jnp.maximum(error, 2.0**setup.method.error_order))
    length = _next_length(setup, trial.wanted, segment.length, error)
    shortest = 4 * round_off(segment.t0)
    code = _failure(~accept & ~repeat & (length < shortest), finite, Code.STEP_TOO_SMALL)
    length = jnp.where(repeat, trial.wanted, jnp.maximum(length, shortest))
    return Verdict(accept, repeat, no, length, code, settled & finite, change)
