"""Step-size control: where a step should end, and whether it was good enough."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from .problem import Problem, Scheme, System, round_off
from .records import Record
from .step import Span

_SAFETY, _MOST_GROWTH, _MOST_SHRINKAGE = 0.9, 10.0, 0.1
_PROBE_SLACK = 30.0
_CONTRACTION = 0.5


class Aim(NamedTuple):
    """The end of the next step."""

    span: Span
    arrives: Array
    """Whether it is the next breakpoint."""
    follows: Array
    """Whether it moves with that breakpoint."""


def slack(t: Array) -> float:
    """A relative excess of a step's length that is too small to matter."""
    return 4 * float(jnp.finfo(t.dtype).eps) ** 0.5


def first_length(scheme: Scheme, problem: Problem) -> Array:
    """The length to try first.

    For an adaptive mesh it ignores the end time where it can, so that asking for a later output
    leaves the earlier ones as they were.
    """
    horizon = problem.end - problem.start
    horizon = jnp.where(horizon > round_off(problem.start), horizon, 1)
    length = horizon / scheme.steps if scheme.steps else 0.05 * jnp.minimum(horizon, 1)
    return jnp.maximum(length, 100 * round_off(problem.start))


def aim(scheme: Scheme, problem: Problem, t: Array, length: Array, breakpoint: Array) -> Aim:
    """Divide the way to the next breakpoint into equal steps of at most `length`."""
    if scheme.steps is None and problem.delays.size:
        # Stepping over a delay takes several passes, so it must gain several steps.
        shortest = jnp.min(problem.delays)
        length = jnp.where((shortest < length) & (length < 4 * shortest), shortest, length)
    ahead = jnp.isfinite(breakpoint)
    remaining = jnp.where(ahead, jnp.maximum(breakpoint - t, 0), length)
    count = jnp.maximum(jnp.ceil(remaining / length - slack(t)), 1)
    arrives = ahead & (count == 1)
    t1 = jnp.where(arrives, jnp.maximum(breakpoint, t), t + remaining / count)

    # Past a breakpoint at the very end, one short step supplies the value from the right.
    end, tie = problem.end, round_off(problem.end, problem.start)
    overshoot = jnp.maximum(1e-4 * first_length(scheme, problem), 16 * tie)
    stop = jnp.where(t >= end - tie, end + overshoot, end)
    cut = t1 > stop + tie
    # A breakpoint that is never reached has no effect, so its derivative should be exactly zero.
    follows = ahead & ~cut & ((breakpoint <= stop + tie) | (scheme.steps is not None))
    fraction = jnp.where(follows, 1 / count, jnp.where(cut, 1, 0))
    return Aim(Span(jnp.where(cut, stop, t1), fraction), arrives & ~cut, follows)


def finishes(problem: Problem, target: Aim) -> Array:
    """Whether an accepted step with this end is the last."""
    end, tie = problem.end, round_off(problem.end, problem.start)
    return jnp.where(target.arrives, target.span.t1 > end + 8 * tie, target.span.t1 >= end - tie)


def _weighted(system: System, problem: Problem, record: Record, errors: Array) -> Array:
    """The size of each row of `errors` in units of the tolerance."""
    _, rtol, atol = problem.limits
    size = jnp.maximum(jnp.abs(record.terms[0]), jnp.abs(record.final()))
    floor = atol + float(jnp.finfo(size.dtype).tiny) ** 0.5
    if not system.probed:
        return jnp.max(jnp.abs(errors) / (floor + rtol * size), axis=-1)
    half = size.size // 2
    state = jnp.abs(errors[:, :half]) / (floor + rtol * size[:half])
    scale = _PROBE_SLACK * (floor + rtol * jnp.maximum(size[:half], size[half:]))
    probe = jnp.abs(errors[:, half:]) / scale
    # A derivative may be singular where the state is not; that must not stop the solve.
    heeded = record.t1 - record.t0 > 1e-7 * (problem.end - problem.start)
    probe = jnp.where(heeded & jnp.isfinite(probe), probe, 0)
    return jnp.max(jnp.maximum(state, probe), axis=-1)


def is_finite(system: System, record: Record) -> Array:
    """Whether the step gave numbers."""
    size = record.terms.shape[1] // (2 if system.probed else 1)
    return jnp.all(jnp.isfinite(record.terms[:, :size]))


def local_error(
    system: System, problem: Problem, record: Record, estimates: Float[Array, "estimates n"]
) -> Array:
    """The step's error in units of the tolerance."""
    sizes = _weighted(system, problem, record, (record.t1 - record.t0) * estimates)
    if sizes.size == 1:
        return sizes[0]
    # Hairer's blend of a fifth- and a third-order estimate, which behaves like an eighth-order one.
    fifth, third = sizes
    ratio = 0.1 * third / jnp.where(fifth > 0, fifth, 1)
    return fifth / jnp.sqrt(1 + ratio * ratio)


def pass_change(system: System, problem: Problem, record: Record, guess: Record) -> Array:
    """How far a pass moved the step's end and middle, in units of the tolerance."""
    change = (record.t1 - record.t0) * (record.terms[1:4] - guess.terms[1:4])
    middle = change[0] / 2 + change[1] / 4 + change[2] / 8
    return jnp.max(_weighted(system, problem, record, jnp.stack([change[0], middle])))


def contracts(problem: Problem, change: Array, last_change: Array) -> Array:
    """Whether the passes converge, or have reached round-off.

    At rest even diverging passes change little, but they would magnify the errors of derivatives.
    """
    noise = 100 * float(jnp.finfo(change.dtype).eps) / problem.limits[1]
    return change <= jnp.maximum(_CONTRACTION * last_change, noise)


def looks_stiff(system: System, problem: Problem, record: Record) -> Array:
    """Whether the solution bends far less over this step than the tolerance would let it."""
    bend = (record.t1 - record.t0) * record.terms[2:4]
    return jnp.max(_weighted(system, problem, record, bend)) < problem.limits[1] ** -0.4


def next_length(scheme: Scheme, wanted: Array, taken: Array, error: Array) -> Array:
    """The length to try after a step of length `taken` had this error."""
    factor = _SAFETY * jnp.maximum(error, 1e-30) ** (-1 / scheme.method.error_order)
    factor = jnp.clip(factor, _MOST_SHRINKAGE, _MOST_GROWTH)
    # A step that a breakpoint cut short says nothing against the length that was wanted.
    uninformative = (factor == _MOST_GROWTH) | ((taken < 0.1 * wanted) & (factor > 2))
    return jnp.where(uninformative, jnp.maximum(wanted, factor * taken), factor * taken)
