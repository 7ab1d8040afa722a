"""A model's declared events and its undeclared thresholds, as one `EventSystem`."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, PyTree

from ..._jax.arrays import as_floats
from ..._model.event import Event
from ..._model.model import Model, setting
from .flat import EventSystem, FlatContext
from .model_errors import check_signature, passed_code_that_reads
from .thresholds import ThresholdHolder
from .tracer import FlatMethod, MethodTracer


def read_events(model: Model) -> list[Event]:
    """The model's `events()`. Anything else of that name is the user's own affair."""
    try:
        found = setting(model, "events")
    except Exception as error:
        # An unrelated method may need arguments, say. One that builds an `Event` is meant for us.
        if passed_code_that_reads(error, "Event"):
            raise
        return []

    if isinstance(found, dict) and any(isinstance(entry, Event) for entry in found.values()):
        raise TypeError("events() must return a list, whose order numbers the events.")
    listed: list = list(found) if isinstance(found, list | tuple | Iterator) else [found]
    if not any(isinstance(entry, Event) for entry in listed):
        return []
    for index, entry in enumerate(listed):
        if not isinstance(entry, Event):
            raise TypeError(f"events()[{index}] must be a delayjax.Event, got {entry!r}.")
    return listed


def _trace_condition(
    tracer: MethodTracer, holder: ThresholdHolder, index: int, event: Event
) -> FlatMethod:
    name = f"The condition of events()[{index}]"

    def level(*args: PyTree) -> Array:
        value = event.condition(*args)
        if jnp.asarray(value).dtype == bool:
            raise TypeError(f"{name} must be a number that passes zero: write a - b, not a > b.")
        if jnp.size(value) != 1:
            raise ValueError(
                f"{name} must be one number, got the shape {jnp.shape(value)}. Make an Event for "
                "each component."
            )
        return as_floats(value, name).reshape(1)

    check_signature(name, event.condition, ("t", "x", "ctx"))
    return holder.hold(name, tracer.trace_method(name, level))


def _trace_action(tracer: MethodTracer, index: int, event: Event) -> FlatMethod | None:
    action = event.action
    if action is None:
        return None
    name = f"The action of events()[{index}]"

    def new_state(*args: PyTree) -> Array:
        return tracer.states.flatten(action(*args), name)

    check_signature(name, action, ("t", "x", "ctx"))
    return tracer.trace_method(name, new_state)


def _any_action(actions: Sequence[FlatMethod | None]) -> Callable[..., Array] | None:
    """`EventSystem.action`, from the action of each event."""
    if not any(actions):
        return None

    def unchanged(_params: PyTree, _t: Array, x: Array, _ctx: FlatContext) -> Array:
        return x

    def action(params: PyTree, t: Array, x: Array, ctx: FlatContext, index: Array) -> Array:
        functions = [unchanged if each is None else each.function for each in actions]
        return lax.switch(index, [partial(f, params, t, x, ctx) for f in functions])

    return action


def trace_events(
    tracer: MethodTracer, events: Sequence[Event], holder: ThresholdHolder
) -> EventSystem | None:
    """The declared events, followed by the thresholds that are held; None if there are none."""
    conditions = [
        _trace_condition(tracer, holder, index, event) for index, event in enumerate(events)
    ]
    actions = [_trace_action(tracer, index, event) for index, event in enumerate(events)]
    # Only now are the holder's levels complete: a condition may have thresholds of its own.
    watched = [*conditions, *holder.levels]
    if not watched:
        return None

    def levels(params: PyTree, t: Array, x: Array, ctx: FlatContext) -> Array:
        return jnp.concatenate([each.function(params, t, x, ctx) for each in watched])

    return EventSystem(
        levels=levels,
        action=_any_action(actions),
        directions=tuple(event.direction for event in events),
        terminal=tuple(event.terminal for event in events),
        rounds=holder.rounds,
        reads_past=any(each.reads_past for each in watched),
        reads_slopes=any(each.reads_slopes for each in (*watched, *actions) if each),
    )
