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
from .settings import Delays
from .thresholds import ThresholdHolder, blindspots_of_delays
from .tracer import MethodTracer, TracedMethod


class ModelParts(NamedTuple):
    """What has been read of a model before its methods are traced."""

    history: TracedMethod
    delays: Delays
    events: list[Event]
    has_jump: bool
    noisy: bool


def trace_system(
    model: Model, tracer: MethodTracer, parts: ModelParts
) -> tuple[System, Layout, bool]:
    """The model's functions, the layout of its output, and whether that reads the edges."""
    states = tracer.states
    outputs: list[Layout] = []  # known only once `output` has been traced

    def flat_state_of(name: str) -> Callable[..., Array]:
        return lambda *args: states.flatten(getattr(model, name)(*args), name)

    def flat_output(*args: PyTree) -> Array:
        value = model.output(*args)
        outputs.append(Layout.of(value, "output"))
        return outputs[0].flatten(value, "output")

    dynamics = tracer.trace_method("dynamics", flat_state_of("dynamics"))
    output = tracer.trace_method("output", flat_output)
    jump = tracer.trace_method("jump", flat_state_of("jump")) if parts.has_jump else None

    holder = ThresholdHolder(parts.noisy)
    dynamics = holder.hold("dynamics", dynamics)
    diffusion = None
    if parts.noisy:
        diffusion = tracer.trace_method("diffusion", flat_diffusion(model, states))
        diffusion = holder.hold("diffusion", diffusion)
    event_system = trace_events(tracer, parts.events, holder)

    varying_delays = None
    blindspots = holder.blindspots
    if parts.delays.functions:
        varying_delays = tracer.trace_delays(parts.delays.functions)
        blindspots = blindspots + blindspots_of_delays(varying_delays)

    readers = dynamics, output, jump, event_system, diffusion
    output_layout = outputs[0]
    system = System(
        dynamics=dynamics.function,
        history=parts.history,
        output=output.function,
        jump=jump.function if jump else None,
        output_size=output_layout.size,
        delay_positions=parts.delays.positions,
        varying_delays=varying_delays,
        events=event_system,
        diffusion=diffusion.function if diffusion else None,
        blindspots=tuple(blindspots),
        reads_slopes=any(method.reads_slopes for method in readers if method),
        neutral=dynamics.reads_slopes,
        output_reads_past=output.reads_lagged or output.reads_slopes,
        reverse_only=tracer.reverse_only,
        effects=tracer.effects,
    )
    return system, output_layout, output.reads_edges
