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


def held_input_flow(system: Realisation, spans: Array) -> Float[Array, "spans n n+1"]:
    """For each span, the matrix that takes the state and a held input to the state at its end.

    It is the top of the exponential of [[a, b], [0, 0]]: both matrices of a zero-order hold.
    """
    augmented = jnp.pad(jnp.column_stack([system.a, system.b]), ((0, 1), (0, 0)))
    exponentials, _ = flow(augmented, spans)
    return exponentials[:, : len(system.a)]


def time_tolerance(samples: Array) -> Array:
    """The distance below which times of this size, in samples, count as equal."""
    return lax.stop_gradient(8 * float(jnp.finfo(samples.dtype).eps) * jnp.maximum(samples, 1))


def samples_below(delay: Array) -> Array:
    """A delay in samples, rounded down; but up, if only round-off keeps it from being whole."""
    return jnp.floor(delay + time_tolerance(delay))


def samples_above(delay: Array) -> Array:
    """A delay in samples, rounded up; but down, if only round-off keeps it from being whole."""
    return jnp.ceil(delay - time_tolerance(delay))


def run_states(transitions: Array, first: Array, increments: Array) -> Float[Array, "samples n"]:
    """x_k, for x_(k+1) = transitions[k] x_k + increments[k]; one transition may serve for all."""

    def step(x: Array, sample: tuple[Array, Array]) -> tuple[Array, Array]:
        index, increment = sample
        return apply(take(transitions, index), x) + increment, x

    indices = jnp.arange(len(increments), dtype=jnp.int32)
    _, states = lax.scan(step, first, (indices, increments))
    return states


class _DelayedTimes(NamedTuple):
    """Where each sample's time, less a dead time, falls. A negative index precedes the record."""

    earlier: Int[Array, " samples"]
    """The last sample strictly before that time, from which the state is carried on."""
    since: Float[Array, " gaps"]
    """The time since that sample; one number for all if the samples are evenly spaced."""
    latest: Int[Array, " samples"]
    """The last sample up to and including that time, whose input is then in force."""


def _delayed_times(record: Record, delay: Array) -> _DelayedTimes:
    """For a `delay` in samples."""
    index = jnp.arange(record._elapsed.size, dtype=jnp.int32)
    if record.even:
        whole = samples_below(delay)
        return _DelayedTimes(
            earlier=(index - whole - 1).astype(jnp.int32),
            since=(whole + 1 - delay)[None],
            latest=(index - samples_above(delay)).astype(jnp.int32),
        )

    elapsed = jnp.asarray(record._elapsed)
    times = elapsed - delay
    tolerance = time_tolerance(elapsed)
    earlier = count_in(elapsed, times - tolerance) - 1
    latest = count_in(elapsed, times + tolerance) - 1
    since = jnp.where(earlier < 0, 0, times - take(elapsed, jnp.maximum(earlier, 0)))
    # Of two samples at one time, the first must not see the input of the second.
    return _DelayedTimes(earlier, since, jnp.minimum(latest, index))


def _rows_at(values: Array, index: Array) -> Array:
    """Rows of `values`, and zero before the first."""
    return jnp.where((index < 0)[:, None], 0, take(values, jnp.maximum(index, 0)))


def _element_response(
    element: Element, record: Record, u: Float[Array, "samples 1"], start: Array | None
) -> Float[Array, " samples"]:
    """One element's response to `u` from rest, plus its own motion from the state `start`."""
    system = element._realise(record.dt)
    size = len(system.a)
    gaps = jnp.asarray(record._gaps())
    delayed = _delayed_times(record, element.dead_time / record.dt)

    # One call gives the flows from sample to sample, and from a sample to each delayed time.
    flows = held_input_flow(system, jnp.concatenate([gaps, delayed.since]))
    transitions = flows[: gaps.size, :, :size]
    input_gains = flows[: gaps.size, :, size]
    readers = apply(flows[gaps.size :].mT, system.c)

    states = run_states(transitions, jnp.zeros_like(system.b), input_gains * u)
    states_and_inputs = jnp.concatenate([states, u], axis=1)
    output = jnp.sum(readers * _rows_at(states_and_inputs, delayed.earlier), axis=1)
    if system.d is not None:
        output += system.d * _rows_at(u, delayed.latest)[:, 0]
    if start is not None:
        output += apply(run_states(transitions, start, jnp.zeros_like(states)), system.c)
    return jnp.where(element.dead_time >= 0, output, jnp.nan)


def _plant_response(model: Model, record: Record) -> Float[Array, "samples outputs"]:
    before = record.input_before
    operating = before if model.operating_input is None else model.operating_input
    operating = jnp.broadcast_to(operating, before.shape)

    outputs = [jnp.zeros_like(record._elapsed) for _ in range(model.shape[0])]
    first_state = 0
    for i, j, element in paths(model._plant()):
        start = None
        if model.initial_state is not None:
            start = model.initial_state[first_state : first_state + element._states]
            first_state += element._states

        # An integrator rests at the operating input alone. Any other path rests at the input
        # before the record, and so starts away from the offset by its steady-state response.
        at_rest = operating[j] if element._integrators else before[j]
        outputs[i] += _element_response(element, record, record.u[:, j : j + 1] - at_rest, start)
        if model.operating_input is not None and not element._integrators:
            numerator, denominator = element.coefficients()
            outputs[i] += numerator[-1] / denominator[-1] * (at_rest - operating[j])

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
