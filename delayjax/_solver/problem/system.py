"""Tracing all of a model's methods into a `System`."""

from collections.abc import Callable
from typing import NamedTuple

from jaxtyping import Array, PyTree

from ..._model.event import Event
from ..._model.model import Model
from .events import trace_events
from .flat import System
from .layout import Layout
from .noise import flat_diffusion
from .settings import (
    Delays,
)
from .thresholds import ThresholdHolder, blindspots_of_delays
from .tracer import MethodTracer, Traced


class ModelParts(NamedTuple):
    """What has been read of a model before its methods are traced."""

    history: Traced
    delays: Delays
    events: list[Event]
    has_jump: bool
    noisy: bool


def trace_system(
    model: Model, tracer: MethodTracer, parts: ModelParts
) -> tuple[System, Layout, bool]:
    """The model's functions, the layout of its output, and whether that reads the edges."""
    states = tracer.states
    history, delays, events, has_jump, noisy = parts
    outputs: list[Layout] = []  # known only once `output` has been traced

    def giving_a_state(name: str) -> Callable[..., Array]:
        return lambda *args: states.flatten(getattr(model, name)(*args), name)

    def flat_output(*args: PyTree) -> Array:
        value = model.output(*args)
        outputs.append(Layout.of(value, "output"))
        return outputs[0].flatten(value, "output")

    dynamics = tracer.trace_method("dynamics", giving_a_state("dynamics"))
    output = tracer.trace_method("output", flat_output)
    jump = tracer.trace_method("jump", giving_a_state("jump")) if has_jump else None
    holder = ThresholdHolder(noisy)
    dynamics = holder.hold("dynamics", dynamics)
    diffusion = None
    if noisy:
        diffusion = tracer.trace_method("diffusion", flat_diffusion(model, states))
        diffusion = holder.hold("diffusion", diffusion)
    event_system = trace_events(tracer, events, holder)
    varying = tracer.trace_delays(delays.functions) if delays.functions else None
    readers = dynamics, output, jump, event_system, diffusion
    system = System(
        dynamics=dynamics.function,
        history=history,
        output=output.function,
        jump=jump.function if jump else None,
        output_size=outputs[0].size,
        delay_positions=delays.positions,
        varying_delays=varying,
        events=event_system,
        diffusion=diffusion.function if diffusion else None,
        blindspots=(*holder.blindspots, *(blindspots_of_delays(varying) if varying else ())),
        reads_slopes=any(method.reads_slopes for method in readers if method),
        neutral=dynamics.reads_slopes,
        output_reads_past=output.reads_lagged or output.reads_slopes,
        reverse_only=tracer.reverse_only,
        effects=tracer.effects,
    )
    return system, outputs[0], output.reads_edges
