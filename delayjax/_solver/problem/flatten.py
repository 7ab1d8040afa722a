"""`flatten_model`: from a user's model to the solver's `System` and `Problem`."""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Int, PyTree

from ..._jax.arrays import float_dtype
from ..._model.event import Event
from ..._model.model import Model, history_at, overrides, setting
from ..._model.signal import Signal
from .edges import Network, read_network
from .events import read_events
from .flat import Blindspot, EdgeSystem, Problem, System, round_off
from .history_jumps import HistoryJumps, find_history_jumps
from .layout import Layout
from .model_errors import check_definition, explain_errors, warn_of_listed_state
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
from .thresholds import blindspots_of, thresholds_of
from .tolerances import Tolerance, flatten_tolerances, strictest
from .tracer import MethodTracer, TracedMethod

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
    has_jump = overrides(model, "jump") and switch_times.size > 0
    states, initial = _read_state(model, start, n_delays=len(delays.positions))
    events = read_events(model)

    network = read_network(model, states)
    # Without any edge there is nothing to look up, and `ctx.edges` is simply empty.
    looks_up_edges = network is not None and network.delays.size > 0 and not edges_as_delays
    if network is not None and edges_as_delays:
        delays = delays.extended_by(network.as_plain_delays())
    tracer = MethodTracer(states, delays.positions, signals, len(events))
    if network is not None:
        tracer.add_edges(network, as_delays=not looks_up_edges)
    if not looks_up_edges:
        network = None

    history = tracer.trace_history(lambda t: states.flatten(history_at(model, t), "history"))
    parts = ModelParts(history, delays, events, has_jump, noisy=key is not None)
    system, outputs, output_reads_edges = trace_system(model, tracer, parts)
    if key is not None:
        check_noisy(system)

    end = _end_time(start, jnp.max(ts) if end is None else end, has_events=bool(events))
    reach = _reach(delays, network, horizon=end - start)
    jumps, blindspots = _history_jumps(history, tracer.params, reach, start)
    system = dataclasses.replace(system, blindspots=(*system.blindspots, *blindspots))
    history_times, history_orders = read_history_times(model, start, jumps.times if jumps else None)

    problem = Problem(
        params=tracer.params,
        initial=states.flatten(initial, "initial_state"),
        delays=delays.constants,
        history_times=history_times,
        switch_times=switch_times,
        input_times=tuple(signal._edges() for signal in signals),
        input_pieces=tuple(signal._pieces() for signal in signals),
        ts=ts,
        orders=_primary_orders(history_orders, switch_times.size, has_jump, signals),
        end=end,
        rtol=_one_number(rtol),
        atol=_one_number(atol),
        tolerances=flatten_tolerances(rtol, atol, states),
        history_complete=jumps.complete if jumps else None,
        noise_key=key,
    )
    if network is not None:
        may_jump = has_jump or _may_jump(model, events, history_breakpoints=problem.start_index)
        edges = EdgeSystem(network.columns, network.shape, may_jump, output_reads_edges)
        system = dataclasses.replace(system, edges=edges)
        problem = problem._replace(edge_delays=network.delays, edge_sources=network.sources)
    return FlatModel(system, problem, states, outputs)


def _read_state(model: Model, start: Array, n_delays: int) -> tuple[Layout, PyTree]:
    """The state's layout, which the history sets, and the initial state."""
    with explain_errors("history"):
        history_at_start = history_at(model, start)
    initial = setting(model, "initial_state")
    states = Layout.of(history_at_start, "history").promoted_by(initial)
    warn_of_listed_state(history_at_start, n_delays)
    return states, initial


def _end_time(start: Array, last_time: Array, has_events: bool) -> Array:
    """`Problem.end`."""
    end = lax.stop_gradient(jnp.maximum(last_time, start))
    if not has_events:
        return end
    # An event at the last output time must be crossed, to fire before that output. So the solve
    # goes on for a few times the precision of a root, `crossing_margin`.
    time_unit = lax.stop_gradient(jnp.minimum(end - start, 1))
    overshoot = 16 * round_off(end, start) + 2e-9 * time_unit
    return end + overshoot


def _primary_orders(
    history_orders: Array, n_switches: int, has_jump: bool, signals: Sequence[Signal]
) -> Int[Array, " primaries"]:
    """`Problem.orders`."""
    # At a switch the slope jumps, or the state itself. The state is one order smoother than inputs.
    switch_orders = jnp.full(n_switches, 0 if has_jump else 1, jnp.int32)
    input_orders = [signal._orders() + 1 for signal in signals]
    return jnp.concatenate([history_orders, switch_orders, *input_orders])


def _one_number(tolerance: Tolerance) -> Array:
    return lax.stop_gradient(jnp.asarray(strictest(tolerance), float_dtype()))


def _may_jump(model: Model, events: Sequence[Event], history_breakpoints: int) -> bool:
    """Whether the state can jump, other than at a switch."""
    acts = any(event.action is not None for event in events)
    return acts or history_breakpoints > 0 or overrides(model, "initial_state")


def _reach(delays: Delays, network: Network | None, horizon: Array) -> Array | None:
    """How far back any delay is likely to read; None if the model has no delay."""
    if not (delays.positions or network):
        return None
    constants = jnp.append(delays.constants, network.delays) if network else delays.constants
    reach = jnp.max(constants, initial=0)
    return jnp.maximum(reach, _VARYING_REACH * horizon) if delays.functions else reach


def _history_jumps(
    history: TracedMethod, params: PyTree, reach: Array | None, start: Array
) -> tuple[HistoryJumps | None, list[Blindspot]]:
    """The undeclared jumps of the history, as far back as `reach`."""
    found = None if reach is None else thresholds_of(history)
    if reach is None or found is None:
        return None, []
    blindspots = blindspots_of("history", history, found, found.unreachable)
    if not found.surfaces:
        return None, blindspots
    return find_history_jumps(history, found, params, start, reach), blindspots
