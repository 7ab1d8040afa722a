"""Putting together the `ctx` that a model sees within a step, from what its look-ups read."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from ..problem.flat import FlatContext, Present
from ..scheme import Setup
from .buffer import Buffer
from .gather import StepInputs, lookups_of
from .lookup import Instant, PastReading, Step
from .nodes import source_columns
from .tape import Plan

Places = dict[str, PyTree[Array]]
"""Where each look-up read; see `PastReading.places`."""


class StageData(NamedTuple):
    """What is known of an instant, or of all stages, before the state there is."""

    lookups: dict[str, PyTree[Array]]
    inputs: tuple[Array, ...]
    side: Array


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
    entry = {name: each.entry for name, each in prepared.items()}
    stages = {name: each.stages for name, each in prepared.items()}
    return StageData(entry, tuple(u[0] for u in signals), sides[0]), StageData(
        stages, signals, sides
    )


def context_at(
    setup: Setup, step: Step, t: Array, x: Array, known: StageData, entering: bool
) -> tuple[FlatContext, Places]:
    """What the model sees at a stage, or just before the step if `entering`."""
    plan = step.plan
    at = Instant(t, x, step.plan.present(known.inputs))
    readings = {
        lookup.name: lookup.read(step, known.lookups[lookup.name], at, entering)
        for lookup in lookups_of(setup)
    }
    places = {name: reading.places for name, reading in readings.items()}
    return _joined(plan, list(readings.values()), at.present, known.side), places


def _joined(plan: Plan, readings: list[PastReading], present: Present, side: Array) -> FlatContext:
    lagged = jnp.concatenate([reading.values for reading in readings])
    slopes = jnp.concatenate([reading.slopes for reading in readings])
    stage, inputs, fired = present
    held = plan.modes and plan.modes.held
    edges = next((reading.edges for reading in readings if reading.edges is not None), None)
    return FlatContext(lagged, slopes, stage, inputs, plan.pieces, side, fired, held, edges)


def context_in_rollout(
    setup: Setup, step: Step, inputs: StepInputs, buffer: Buffer, t: Array, x: Array
) -> FlatContext:
    """What an event's condition sees at any time within a step that has just been taken."""
    at = Instant(t, x, inputs.present(step.plan, t))
    events = setup.system.events
    unread = jnp.zeros((len(setup.system.delay_positions), x.size), x.dtype)
    edges = setup.system.edges and jnp.zeros(source_columns(setup).shape, x.dtype)
    readings = [PastReading(unread, unread, edges=edges)]
    if events and events.reads_past:
        readings = [lookup.read_anywhere(step, buffer, at) for lookup in lookups_of(setup)]
    return _joined(step.plan, readings, at.present, jnp.zeros_like(t))


def context_near_start(
    setup: Setup, step: Step, inputs: StepInputs, t: Array, x: Array
) -> FlatContext:
    """What it sees in the replay of a step of length zero, at a time that moves about that step."""
    _, stages = prepare_stages(setup, step, inputs, jnp.full(setup.method.nodes.size, t))
    first = jax.tree.map(lambda array: array[0], stages)
    return context_at(setup, step, t, x, first, entering=False)[0]
