"""Putting together the `ctx` that a model sees within a step, from what its look-ups read."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, PyTree

from ..problem.flat import FlatContext, Present
from ..scheme import Setup
from .buffer import Buffer
from .gather import StepInputs, lookups_of
from .lookup import Instant, PastReading, Step, first_stage
from .nodes import source_columns
from .tape import StepPlan

Places = dict[str, PyTree[Array]]
"""Where each look-up read; see `PastReading.places`."""


class StageData(NamedTuple):
    """What is known of an instant, or of all stages, before the state there is."""

    lookups: dict[str, PyTree[Array]]
    """What each look-up has prepared, under its name."""
    inputs: tuple[Array, ...]
    side: Array
    """See `FlatContext.side`."""


def prepare_stages(
    setup: Setup, step: Step, inputs: StepInputs, times: Array
) -> tuple[StageData, StageData]:
    """What is known of the instant before the step, and of its stages."""
    step = step._replace(previous=inputs.previous)
    prepared = {
        lookup.name: lookup.prepare(step, inputs.lookups[lookup.name], inputs.guess, times)
        for lookup in lookups_of(setup)
    }
    signals = inputs.signals.at(times)
    sides = jnp.asarray(1 - 2 * setup.method.nodes, times.dtype)

    entry = StageData(
        lookups={name: reads.entry for name, reads in prepared.items()},
        inputs=first_stage(signals),
        side=sides[0],
    )
    stages = StageData(
        lookups={name: reads.stages for name, reads in prepared.items()},
        inputs=signals,
        side=sides,
    )
    return entry, stages


def _join_readings(
    plan: StepPlan, readings: list[PastReading], present: Present, side: Array
) -> FlatContext:
    edges = None
    for reading in readings:
        if reading.edges is not None:
            edges = reading.edges

    return FlatContext(
        lagged=jnp.concatenate([reading.values for reading in readings]),
        lagged_slope=jnp.concatenate([reading.slopes for reading in readings]),
        stage=present.stage,
        inputs=present.inputs,
        pieces=plan.pieces,
        side=side,
        fired=present.fired,
        held=None if plan.modes is None else plan.modes.held,
        edges=edges,
    )


def context_at(
    setup: Setup, step: Step, t: Array, x: Array, known: StageData, entering: bool
) -> tuple[FlatContext, Places]:
    """What the model sees at a stage, or just before the step if `entering`."""
    at = Instant(t, x, step.plan.present(known.inputs))
    readings = {
        lookup.name: lookup.read(step, known.lookups[lookup.name], at, entering)
        for lookup in lookups_of(setup)
    }
    context = _join_readings(step.plan, list(readings.values()), at.present, known.side)
    places = {name: reading.places for name, reading in readings.items()}
    return context, places


def _zero_reading(setup: Setup, x: Array) -> PastReading:
    """Stands for all look-ups, where the model is known not to read the past."""
    zeros = jnp.zeros((len(setup.system.delay_positions), x.size), x.dtype)
    edges = None
    if setup.system.edges:
        edges = jnp.zeros(source_columns(setup).shape, x.dtype)
    return PastReading(values=zeros, slopes=zeros, edges=edges)


def context_in_rollout(
    setup: Setup, step: Step, inputs: StepInputs, buffer: Buffer, t: Array, x: Array
) -> FlatContext:
    """What an event's condition sees at any time within a step that has just been taken."""
    at = Instant(t, x, inputs.present(step.plan, t))
    events = setup.system.events
    if events and events.reads_past:
        readings = [lookup.read_anywhere(step, buffer, at) for lookup in lookups_of(setup)]
    else:
        readings = [_zero_reading(setup, x)]
    return _join_readings(step.plan, readings, at.present, side=jnp.zeros_like(t))


def context_near_start(
    setup: Setup, step: Step, inputs: StepInputs, t: Array, x: Array
) -> FlatContext:
    """What the model sees in the replay of a step of length zero, at a time that moves about it."""
    times = jnp.full(setup.method.nodes.size, t)
    _, stages = prepare_stages(setup, step, inputs, times)
    context, _ = context_at(setup, step, t, x, first_stage(stages), entering=False)
    return context
