"""Checks of a solve's input: of its Python arguments at once, and of its numbers in the program."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import numpy.typing as npt
from jaxtyping import Array, Bool, Float, PyTree

from ..._jax.arrays import as_floats, float_dtype
from ..._jax.trees import is_array
from ..._model.model import Model
from ..scheme import Setup
from ..status import Code, Outcome
from .flat import round_off

_COARSEST_TIME = 1e-4
"""The start time's round-off may be at most this share of the span of the solve."""


def check_model(model: object) -> None:
    """Raise unless `model` is an instance of `Model`."""
    if not isinstance(model, Model):
        raise TypeError(f"Expected an instance of a subclass of delayjax.Model, got {model!r}.")


def output_times(ts: npt.ArrayLike) -> Float[Array, " times"]:
    """`ts` as a 1-D float array that the caller can't alter."""
    is_ready = is_array(ts) and ts.dtype is float_dtype()
    times: PyTree = ts if is_ready else as_floats(ts, "ts")
    if isinstance(times, np.ndarray):
        times = times.copy()
    if times.ndim != 1 or times.size == 0:
        raise ValueError(
            f"ts must be a 1-D array of at least one time, got the shape {times.shape}."
        )
    return times


class _InputRule(NamedTuple):
    """A rule that each of some values must keep."""

    code: Code
    values: Float[Array, " k"]
    broken: Bool[Array, " k"]
    labels: Array | None = None
    """What the message calls each value, if not its index."""


def _out_of_order(times: Array) -> Array:
    """Marks NaN too."""
    earlier = jnp.concatenate([times[:1], times[:-1]])
    return ~(times >= earlier)


def _is_bad_delay(delays: Array) -> Array:
    """Marks NaN too."""
    return ~(delays >= 0) | jnp.isinf(delays)


def _general_rules(setup: Setup) -> list[_InputRule]:
    """The rules that apply to every model."""
    system, scheme, problem = setup
    start = problem.start
    end = problem.end
    ts = problem.ts
    delays = problem.delays
    eps = float(jnp.finfo(start.dtype).eps)

    initial_and_start = jnp.concatenate([problem.initial, start[None]])
    delay_positions = jnp.array(system.delay_positions[: delays.size], jnp.int32)
    too_early = (ts < start - round_off(start)) & (not scheme.allow_history)
    too_late = ts > end + round_off(end, start)
    tolerances_are_valid = (problem.rtol >= 4 * eps) & (problem.atol >= 0)
    span = end - start
    too_coarse = (span > 0) & (eps * abs(start) > _COARSEST_TIME * span)
    return [
        _InputRule(Code.BAD_START, initial_and_start, ~jnp.isfinite(initial_and_start)),
        _InputRule(Code.BAD_START, problem.history_times, jnp.isnan(problem.history_times)),
        _InputRule(Code.BAD_DELAY, delays, _is_bad_delay(delays), labels=delay_positions),
        _InputRule(Code.BAD_SWITCH, problem.switch_times, _out_of_order(problem.switch_times)),
        _InputRule(Code.BAD_TIME, ts, ~jnp.isfinite(ts) | too_early),
        _InputRule(Code.LATE_TIME, ts, too_late),
        _InputRule(Code.BAD_TOLERANCE, problem.rtol[None], ~tolerances_are_valid[None]),
        _InputRule(Code.COARSE_TIME, span[None], too_coarse[None]),
    ]


def _rules(setup: Setup) -> list[_InputRule]:
    """All rules for this model, in the order in which their faults are reported."""
    system, scheme, problem = setup
    rules = _general_rules(setup)

    delays = problem.edge_delays
    if system.edges and delays is not None:
        sources = jnp.asarray(problem.edge_sources)
        n_nodes = len(system.edges.columns)
        no_such_node = (sources < 0) | (sources >= n_nodes)
        rules.append(_InputRule(Code.BAD_EDGE_DELAY, delays, _is_bad_delay(delays)))
        rules.append(_InputRule(Code.BAD_EDGE_SOURCE, sources.astype(delays.dtype), no_such_node))

    for number, times in enumerate(problem.input_times):
        broken = _out_of_order(times) | jnp.isinf(times)
        labels = jnp.broadcast_to(jnp.array([number], jnp.int32), times.shape)
        rules.append(_InputRule(Code.BAD_SIGNAL, times, broken, labels))

    if scheme.differentiated and problem.history_complete is not None:
        rules.append(
            _InputRule(Code.BUSY_HISTORY, problem.start[None], ~problem.history_complete[None])
        )
    return rules


def _with_fault(outcome: Outcome, rule: _InputRule) -> Outcome:
    """The outcome, overwritten by the first value that breaks the rule, if any does."""
    count = rule.values.size
    first = jnp.min(jnp.where(rule.broken, jnp.arange(count, dtype=jnp.int32), count))
    found = first < count
    label = first if rule.labels is None else rule.labels[first]
    return outcome._replace(
        code=jnp.where(found, int(rule.code), outcome.code),
        entry=jnp.where(found, label, outcome.entry),
        value=jnp.where(found, rule.values[first], outcome.value),
    )


def check_problem(setup: Setup) -> Outcome:
    """The first fault in a problem's numbers, or an outcome of `Code.OK`.

    The numbers may be traced, so a fault is a status and not an exception.
    """
    outcome = Outcome.at_start(setup.problem.start)
    for rule in reversed(_rules(setup)):  # so that the first has the last word
        if rule.values.size:
            outcome = _with_fault(outcome, rule)

    # A message names an edge of a matrix by row and column; see `Outcome.rejected`.
    edges = setup.system.edges
    if edges and len(edges.shape) == 2:
        outcome = outcome._replace(rejected=jnp.int32(edges.shape[1]))
    return outcome
