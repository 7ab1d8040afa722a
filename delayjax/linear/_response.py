"""A linear model's response to the inputs, without noise.

Each path is simulated without its dead time, and its output then read at the delayed times. So a
dead time adds no state, and its length costs nothing.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from .._jax.rows import count_in, take
from ._algebra import apply, flow
from ._elements import Element, Realisation
from ._models import Linear, Model, StateSpace, paths
from ._record import Record


def with_held_input(system: Realisation) -> Array:
    """[[a, b], [0, 0]], whose exponential gives both matrices of a zero-order hold."""
    return jnp.pad(jnp.column_stack([system.a, system.b]), ((0, 1), (0, 0)))


def time_tolerance(samples: Array) -> Array:
    """The distance below which times of this size, in samples, count as equal."""
    return lax.stop_gradient(8 * float(jnp.finfo(samples.dtype).eps) * jnp.maximum(samples, 1))


def run_states(transitions: Array, first: Array, pushes: Array) -> Float[Array, "samples n"]:
    """x_k, for x_(k+1) = transitions[k] x_k + pushes[k]; one transition serves all samples."""

    def step(x: Array, item: tuple[Array, Array]) -> tuple[Array, Array]:
        return apply(take(transitions, item[0]), x) + item[1], x

    return lax.scan(step, first, (jnp.arange(len(pushes), dtype=jnp.int32), pushes))[1]


class _DelayedTimes(NamedTuple):
    """Where each sample's time, less a dead time, falls. A negative index precedes the record."""

    earlier: Int[Array, " samples"]
    """The last sample strictly before that time, from which the state is carried on."""
    since: Float[Array, " gaps"]
    """The time since that sample; one number for all if the samples are evenly spaced."""
    latest: Int[Array, " samples"]
    """The last sample up to and including that time, whose input is then in force."""


def _delayed_times(record: Record, delay: Array) -> _DelayedTimes:
    own = jnp.arange(record._elapsed.size, dtype=jnp.int32)
    if record.even:
        whole = jnp.floor(delay + time_tolerance(delay))
        earlier = own - whole - 1
        latest = own - jnp.ceil(delay - time_tolerance(delay))
        return _DelayedTimes(
            earlier.astype(jnp.int32), (whole + 1 - delay)[None], latest.astype(jnp.int32)
        )
    elapsed = jnp.asarray(record._elapsed)
    times = elapsed - delay
    tie = time_tolerance(elapsed)
    earlier, latest = (count_in(elapsed, times + side) - 1 for side in (-tie, tie))
    since = jnp.where(earlier < 0, 0, times - take(elapsed, jnp.maximum(earlier, 0)))
    return _DelayedTimes(earlier, since, jnp.minimum(latest, own))


def _at(values: Array, index: Array) -> Array:
    """Rows of `values`, and zero before the first."""
    return jnp.where((index < 0)[:, None], 0, take(values, jnp.maximum(index, 0)))


def _forced(element: Element, record: Record, drive: Array, start: Array | None) -> Array:
    """One element's response to `drive` from rest, plus its own motion from `start`."""
    system = element._realise(record.dt)
    gaps = jnp.asarray(record._gaps())
    delayed = _delayed_times(record, element.dead_time / record.dt)
    size = len(system.a)
    moves = flow(with_held_input(system), jnp.concatenate([gaps, delayed.since]))[0][:, :size]
    steps = moves[: gaps.size]
    readers = apply(moves[gaps.size :].mT, system.c)
    states = run_states(steps[..., :size], jnp.zeros_like(system.b), steps[..., size] * drive)
    response = jnp.sum(
        readers * _at(jnp.concatenate([states, drive], axis=1), delayed.earlier), axis=1
    )
    if system.d is not None:
        response += system.d * _at(drive, delayed.latest)[:, 0]
    if start is not None:
        response += apply(run_states(steps[..., :size], start, jnp.zeros_like(states)), system.c)
    return jnp.where(element.dead_time >= 0, response, jnp.nan)


def _plant_response(model: Model, record: Record) -> Array:
    before = record.input_before
    first = 0
    operating = before if model.operating_input is None else model.operating_input
    operating = jnp.broadcast_to(operating, before.shape)
    outputs = [jnp.zeros_like(record._elapsed) for _ in range(model.shape[0])]
    for i, j, element in paths(model._plant()):
        numerator, denominator = element.coefficients()
        size = max(len(denominator) - 1, 1)
        start = None if model.initial_state is None else model.initial_state[first : first + size]
        first += size
        # An integrator rests at the operating input alone.
        rest = operating[j] if element._integrators else before[j]
        outputs[i] += _forced(element, record, record.u[:, j : j + 1] - rest, start)
        if model.operating_input is not None and not element._integrators:
            outputs[i] += numerator[-1] / denominator[-1] * (rest - operating[j])
    total = jnp.stack(outputs, axis=1) + model.offset
    if model.drift is None:
        return total
    return total + (record._elapsed * record.dt)[:, None] * model.drift.reshape(1, -1)


def mean_states(model: StateSpace, record: Record) -> Float[Array, "samples n"]:
    """The states without noise."""
    return run_states(model.A[None], model.x0, apply(model.B, record.u))


def response(model: Linear, record: Record) -> Float[Array, "samples outputs"]:
    """The outputs without noise."""
    if isinstance(model, StateSpace):
        return apply(model.C, mean_states(model, record)) + apply(model.D, record.u)
    return _plant_response(model, record)
