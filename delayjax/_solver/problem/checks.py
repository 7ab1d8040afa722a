"""Checks of a solve's input: of its Python arguments at once, and of its numbers in the program."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import numpy.typing as npt
from jaxtyping import Array, Bool, Float

from ..._jax.arrays import as_floats, float_dtype
from ..._jax.trees import is_array
from ..._model.model import Model
from ..scheme import Setup
from ..status import Code, Outcome
from .flat import round_off


def check_model(model: object) -> None:
    """Raise unless `model` is an instance of `Model`."""
    if not isinstance(model, Model):
        raise TypeError(f"Expected an instance of a subclass of delayjax.Model, got {model!r}.")


def output_times(ts: npt.ArrayLike) -> Float[Array, " times"]:
    """`ts` as a 1-D float array that the caller can't alter."""
    times = ts if is_array(ts) and ts.dtype is float_dtype() else as_floats(ts, "ts")
    if isinstance(times, np.ndarray):
        times = times.copy()
    if times.ndim != 1 or times.size == 0:
        raise ValueError(
            f"ts must be a 1-D array of at least one time, got the shape {times.shape}."
        )
    return times


class _Check(NamedTuple):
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


def _checks(setup: Setup) -> list[_Check]:
    system, scheme, problem = setup
    start = problem.start
    end = problem.end
    ts = problem.ts
    delays = problem.delays
    eps = float(jnp.finfo(start.dtype).eps)
    span = end - start
    beginning = jnp.concatenate([problem.initial, start[None]])
    early = (ts < start - round_off(start)) & (not scheme.allow_history)
    positions = jnp.array(system.delay_positions[: delays.size], jnp.int32)
    reachable = (problem.rtol >= 4 * eps) & (problem.atol >= 0)
    checks = [
        _Check(Code.BAD_START, beginning, ~jnp.isfinite(beginning)),
        _Check(Code.BAD_START, problem.history_times, jnp.isnan(problem.history_times)),
        _Check(Code.BAD_DELAY, delays, ~(delays >= 0) | jnp.isinf(delays), positions),
        _Check(Code.BAD_SWITCH, problem.switch_times, _out_of_order(problem.switch_times)),
        _Check(Code.BAD_TIME, ts, ~jnp.isfinite(ts) | early),
        _Check(Code.LATE_TIME, ts, ts > end + round_off(end, start)),
        _Check(Code.BAD_TOLERANCE, problem.rtol[None], ~reachable[None]),
        _Check(Code.COARSE_TIME, span[None], ((span > 0) & (eps * abs(start) > 1e-4 * span))[None]),
    ]
    if system.edges and (edges := problem.edge_delays) is not None:
        sources = jnp.asarray(problem.edge_sources)
        absent = (sources < 0) | (sources >= len(system.edges.columns))
        checks.append(_Check(Code.BAD_EDGE_DELAY, edges, ~(edges >= 0) | jnp.isinf(edges)))
        checks.append(_Check(Code.BAD_EDGE_SOURCE, sources.astype(edges.dtype), absent))
    for number, times in enumerate(problem.input_times):
        broken = _out_of_order(times) | jnp.isinf(times)
        label = jnp.array([number], jnp.int32)
        checks.append(_Check(Code.BAD_SIGNAL, times, broken, jnp.broadcast_to(label, times.shape)))
    if scheme.differentiated and problem.history_complete is not None:
        checks.append(_Check(Code.BUSY_HISTORY, start[None], ~problem.history_complete[None]))
    return checks


def check_problem(setup: Setup) -> Outcome:
    """The first fault in a problem's numbers, or an outcome of `Code.OK`.

    The numbers may be traced, so a fault is a status and not an exception.
    """
    outcome = Outcome.at_start(setup.problem.start)
    for code, values, broken, labels in reversed(_checks(setup)):
        if values.size:
            first = jnp.min(
                jnp.where(broken, jnp.arange(values.size, dtype=jnp.int32), values.size)
            )
            found = first < values.size
            outcome = outcome._replace(
                code=jnp.where(found, int(code), outcome.code),
                entry=jnp.where(found, first if labels is None else labels[first], outcome.entry),
                value=jnp.where(found, values[first], outcome.value),
            )
    if setup.system.edges and len(shape := setup.system.edges.shape) == 2:
        outcome = outcome._replace(rejected=jnp.int32(shape[1]))
    return outcome
