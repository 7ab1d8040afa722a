"""Jumps of the history that nobody declared, such as that of `jnp.where(t < -1, a, b)`.

The history is a function of time alone, so the crossings of its thresholds can be found before the
solve. They join the declared breakpoints, with the derivatives of their times.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, PyTree

from ..._jax.arrays import with_value
from ..._jax.jaxprs import variables
from ..._jax.kernels import fused
from ..._jax.rows import take
from ..analysis.thresholds import LIVE, Thresholds, evaluate_held, mode_at
from ..discontinuities.roots import bisect, moving_root
from .flat import round_off
from .tracer import Traced

MOST_JUMPS = 64
_SAMPLES = 2048
_LINEAR = set("add broadcast_in_dim convert_element_type neg reshape sub".split())  # noqa: SIM905

Levels = Callable[[Array, Array], Array]
"""The levels at a time, under some modes."""


class HistoryJumps(NamedTuple):
    """What was found."""

    times: Float[Array, " jumps"]
    """Minus infinity for a place that isn't needed."""
    complete: Bool[Array, ""] | None
    """Whether all were found; None if that is certain."""


def _are_linear_in_time(found: Thresholds) -> bool:
    """Whether each level is a straight line, as for `t < c`. The time is the last argument."""
    moving = {found.jaxpr.invars[-1]}
    linear = set(moving)
    for equation in found.jaxpr.eqns:
        name = equation.primitive.name
        used = [v for v in variables(equation.invars) if v in moving]
        scales = len(used) == 1 and (
            name == "mul" or (name == "div" and equation.invars[0] is used[0])
        )
        moving.update(equation.outvars if used else ())
        if used and linear.issuperset(used) and (name in _LINEAR or scales):
            linear.update(equation.outvars)
    operands = {v for s in found.surfaces for v in variables(s.equations[0].invars)}
    return not any(found.rounds) and linear.issuperset(operands & moving)


def _roots_of_lines(levels: Callable[[Array], Array], start: Array) -> Array:
    def root(index: Array) -> Array:
        t = lax.stop_gradient(start)
        for _ in range(2):  # the second step of Newton's method removes the first one's round-off
            level, slope = jax.jvp(lambda t: take(levels(t), index), (t,), (jnp.ones_like(t),))
            usable = (slope != 0) & jnp.isfinite(level)
            t = t - jnp.where(usable, level, 0) / jnp.where(usable, slope, 1)
        return t

    return jax.vmap(root)(jnp.arange(jax.eval_shape(levels, start).size, dtype=jnp.int32))


class _Crossing(NamedTuple):
    time: Array
    level: Array
    """Which level crosses."""
    modes: Array
    """Those just after it."""


def _scan_backwards(modes_at: Callable[[Array], Array], start: Array, reach: Array) -> _Crossing:
    """The latest changes of mode before the start, and one more that shows if they are all."""
    ts = start - round_off(start, reach) - reach * np.linspace(0, 1, _SAMPLES, dtype=start.dtype)
    sampled = jax.vmap(modes_at)(ts)

    def previous(later: Array, _: None) -> tuple[Array, _Crossing]:
        modes = modes_at(later)
        differs = jnp.any(sampled != modes[None], axis=1) & (ts < later)
        found = jnp.any(differs)
        low = jnp.max(jnp.where(differs, ts, ts[-1]))
        high = jnp.minimum(low + reach / (_SAMPLES - 1), later)
        time = bisect(lambda t: jnp.all(modes_at(t) == modes), low, high, found, scale=reach)
        earlier = jnp.where(found, time - 2 * round_off(time, reach), -jnp.inf)
        index = jnp.argmax(modes_at(jnp.maximum(earlier, ts[-1])) != modes).astype(jnp.int32)
        return jnp.maximum(earlier, ts[-1]), _Crossing(
            jnp.where(found, time, -jnp.inf), index, modes
        )

    return lax.scan(previous, ts[0], length=MOST_JUMPS + 1)[1]


def _roots_in_reach(levels: Levels, rounds: np.ndarray, start: Array, reach: Array) -> HistoryJumps:
    live = jnp.full(rounds.size, LIVE, jnp.int32)

    def modes_at(t: Array) -> Array:
        return mode_at(lax.stop_gradient(levels(t, live)), rounds)

    start, reach = lax.stop_gradient((start, reach))
    crossings = lax.stop_gradient(fused(lambda: _scan_backwards(modes_at, start, reach)))

    def moving(crossing: _Crossing) -> Array:
        found = jnp.isfinite(crossing.time)
        t = jnp.where(found, crossing.time, start)
        root = moving_root(lambda t: take(levels(t, crossing.modes), crossing.level), t)
        return jnp.where(found, with_value(t, root), -jnp.inf)

    return HistoryJumps(jax.vmap(moving)(crossings)[:-1], jnp.isinf(crossings.time[-1]))


def find_history_jumps(
    traced: Traced, found: Thresholds, params: PyTree, start: Array, reach: Array
) -> HistoryJumps:
    """The times at which the history's thresholds change, at least within `reach` of the start."""
    rounds = np.array(found.rounds)

    def levels(t: Array, modes: Array) -> Array:
        return evaluate_held(found, traced.operands(params, t), modes)[1]

    if not _are_linear_in_time(found):
        return _roots_in_reach(levels, rounds, start, reach)
    live = jnp.full(rounds.size, LIVE, jnp.int32)
    return HistoryJumps(_roots_of_lines(lambda t: levels(t, live), start), None)
