"""`flatten_model`: from a user's model to the solver's `System` and `Problem`."""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, PyTree

from ..._jax.arrays import float_dtype
from ..._model.event import Event
from ..._model.model import Model, history_at, overrides, setting
from .edges import Network, read_network
from .events import read_events
from .flat import Blindspot, EdgeSystem, Problem, System, round_off
from .history_jumps import HistoryJumps, find_history_jumps
from .layout import Layout
from .model_errors import (
    check_definition,
    explain_errors,
    warn_of_listed_state,
)
from .noise import check_noisy
from .settings import (
    Delays,
    read_delays,
    read_history_times,
    read_inputs,
    read_start_time,
    read_times,
)
from .system import ModelParts, trace_system
from .thresholds import out_of_reach, thresholds_of
from .tolerances import Tolerance, flatten_tolerances, strictest
from .tracer import MethodTracer, Traced

_VARYING_REACH = 4
"""A delay function is taken to read at most this many horizons into the history."""


class FlatModel(NamedTuple):
    """A model in the solver's terms, with the layouts that lead back to the user's."""

    system: System
    problem: Problem
    states: Layout
    outputs: Layout


def flatten_model(
    model: Model,
    ts: Array,
    rtol: Tolerance,
    atol: Tolerance,
    end: Array | None = None,
    *,
    key: Array | None = None,
    edges_as_delays: bool = False,
) -> FlatModel:
    """The problem of finding the model's outputs at `ts`, integrating up to the last or `end`.

    With the integers of a `key`, the model's diffusion counts. `edges_as_delays` is for code that
    knows no edges: each becomes a delay, which reads the whole state.
    """
    check_definition(model)
    start = read_start_time(model)
    signals = read_inputs(model)
    delays = read_delays(model)
    switch_times = read_times(model, "switch_times")
    with explain_errors("history"):
        state = history_at(model, start)
    initial = setting(model, "initial_state")
    states = Layout.of(state, "history").promoted_by(initial)
    warn_of_listed_state(state, len(delays.positions))
    has_jump = overrides(model, "jump") and switch_times.size > 0
    events = read_events(model)
    if (network := read_network(model, states)) and edges_as_delays:
        delays = delays.extended_by(network.as_plain_delays())
    tracer = MethodTracer(states, delays.positions, signals, len(events))
    if network:
        # Without any edge there is nothing to look up, and `ctx.edges` is simply empty.
        edges_as_delays |= not network.delays.size
        tracer.add_edges(network, edges_as_delays)
    network = None if edges_as_delays else network
    history = tracer.trace_history(lambda t: states.flatten(history_at(model, t), "history"))
    parts = ModelParts(history, delays, events, has_jump, noisy=key is not None)
    system, outputs, output_reads_edges = trace_system(model, tracer, parts)
    if key is not None:
        check_noisy(system)
    end = lax.stop_gradient(jnp.maximum(jnp.max(ts) if end is None else end, start))
    if events:  # one at the last output time must be crossed, to fire before that output
        end += 16 * round_off(end, start) + 2e-9 * lax.stop_gradient(jnp.minimum(end - start, 1))
    jumps, blindspots = _history_jumps(
        history, tracer.params, _reach(delays, network, end - start), start
    )
    system = dataclasses.replace(system, blindspots=(*system.blindspots, *blindspots))
    history_times, history_orders = read_history_times(model, start, jumps and jumps.times)
    # At a switch the slope jumps, or the state itself. The state is one order smoother than inputs.
    switch_orders = jnp.full(switch_times.size, 0 if has_jump else 1, jnp.int32)
    input_orders = [signal._orders() + 1 for signal in signals]
    problem = Problem(
        params=tracer.params,
        initial=states.flatten(initial, "initial_state"),
        delays=delays.constants,
        history_times=history_times,
        switch_times=switch_times,
        input_times=tuple(signal._edges() for signal in signals),
        input_pieces=tuple(signal._pieces() for signal in signals),
        ts=ts,
        orders=jnp.concatenate([history_orders, switch_orders, *input_orders]),
        end=end,
        rtol=lax.stop_gradient(jnp.asarray(strictest(rtol), float_dtype())),
        atol=lax.stop_gradient(jnp.asarray(strictest(atol), float_dtype())),
        tolerances=flatten_tolerances(rtol, atol, states),
        history_complete=jumps and jumps.complete,
        noise_key=key,
    )
    if network:
        may_jump = has_jump or _may_jump(model, events, history_times.size - 1)
        edges = EdgeSystem(network.columns, network.shape, may_jump, output_reads_edges)
        system = dataclasses.replace(system, edges=edges)
        problem = problem._replace(edge_delays=network.delays, edge_sources=network.sources)
    return FlatModel(system, problem, states, outputs)


def _may_jump(model: Model, events: Sequence[Event], history_breakpoints: int) -> bool:
    """Whether the state can jump, other than at a switch."""
    acts = any(event.action is not None for event in events)
    return acts or history_breakpoints > 0 or overrides(model, "initial_state")


def _reach(delays: Delays, network: Network | None, horizon: Array) -> Array | None:
    """How far back any delay is likely to read; None if the model has no delay."""
    if not (delays.positions or network):
        return None
    reach = jnp.max(
        jnp.append(delays.constants, network.delays) if network else delays.constants, initial=0
    )
    return jnp.maximum(reach, _VARYING_REACH * horizon) if delays.functions else reach


def _history_jumps(
    history: Traced, params: PyTree, reach: Array | None, start: Array
) -> tuple[HistoryJumps | None, list[Blindspot]]:
    """The undeclared jumps of the history, as far back as `reach`."""
    if reach is None or (found := thresholds_of(history)) is None:
        return None, []
    blindspots = out_of_reach("history", history, found, found.unreachable)
    if not found.surfaces:
        return None, blindspots
    return find_history_jumps(history, found, params, start, reach), blindspots
