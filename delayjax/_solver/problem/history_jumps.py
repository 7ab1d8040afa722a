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
from ..._jax.jaxprs import JaxprEqn, Var, variables
from ..._jax.kernels import fused
from ..._jax.rows import take
from ..analysis.thresholds import LIVE, Thresholds, evaluate_held, mode_at
from ..discontinuities.roots import bisect, moving_root
from .flat import round_off
from .tracer import TracedMethod

MOST_JUMPS = 64
"""How many are located, unless they are linear in time."""
_SAMPLES = 2048
"""At how many times the history is sampled, to bracket them."""
_LINEAR = {"add", "broadcast_in_dim", "convert_element_type", "neg", "reshape", "sub"}

Levels = Callable[[Array, Array], Array]
"""The levels at a time, under some modes."""


class HistoryJumps(NamedTuple):
    """The times at which the history jumps."""

    times: Float[Array, " jumps"]
    """Padded with minus infinity."""
    complete: Bool[Array, ""] | None
    """Whether all were found; None if that is certain."""


def _is_linear_in(equation: JaxprEqn, operands: list[Var]) -> bool:
    """Whether an operation is linear in these operands of its own, while the others are fixed."""
    name = equation.primitive.name
    if name == "mul":
        return len(operands) == 1
    if name == "div":
        return len(operands) == 1 and operands[0] is equation.invars[0]
    return name in _LINEAR


def _are_linear_in_time(found: Thresholds) -> bool:
    """Whether each level is a straight line, as for `t < c`."""
    if any(found.rounds):
        return False

    time = found.jaxpr.invars[-1]
    varying = {time}
    linear = {time}
    for equation in found.jaxpr.eqns:
        operands = [each for each in variables(equation.invars) if each in varying]
        if not operands:
            continue
        varying.update(equation.outvars)
        if linear.issuperset(operands) and _is_linear_in(equation, operands):
            linear.update(equation.outvars)

    compared = {each for surface in found.surfaces for each in variables(surface.first.invars)}
    return linear.issuperset(compared & varying)


def _roots_of_lines(levels: Callable[[Array], Array], start: Array) -> Array:
    """The root of each level. One that has none gets the start, where it is later dropped."""

    def root(index: Array) -> Array:
        t = lax.stop_gradient(start)
        for _ in range(2):  # the second step of Newton's method removes the first one's round-off
            level, slope = jax.jvp(lambda t: take(levels(t), index), (t,), (jnp.ones_like(t),))
            usable = (slope != 0) & jnp.isfinite(level)
            t = t - jnp.where(usable, level, 0) / jnp.where(usable, slope, 1)
        return t

    n_levels = jax.eval_shape(levels, start).size
    return jax.vmap(root)(jnp.arange(n_levels, dtype=jnp.int32))


class _HistoryCrossing(NamedTuple):
    time: Array
    """Minus infinity if there was none left to find."""
    level: Array
    """Which level crosses."""
    modes: Array
    """Those just after it."""


def _scan_backwards(
    modes_at: Callable[[Array], Array], start: Array, reach: Array
) -> _HistoryCrossing:
    """The latest changes of mode before the start, and one more that shows if they are all."""
    fractions = np.linspace(0, 1, _SAMPLES, dtype=start.dtype)
    ts = start - round_off(start, reach) - reach * fractions
    sampled_modes = jax.vmap(modes_at)(ts)

    def crossing_before(later: Array, _: None) -> tuple[Array, _HistoryCrossing]:
        modes = modes_at(later)
        differs = jnp.any(sampled_modes != modes[None], axis=1) & (ts < later)
        found = jnp.any(differs)

        # The crossing lies between the latest sample that differs and the one after it.
        earliest = ts[-1]
        low = jnp.max(jnp.where(differs, ts, earliest))
        high = jnp.minimum(low + reach / (_SAMPLES - 1), later)
        time = bisect(lambda t: jnp.all(modes_at(t) == modes), low, high, found, scale=reach)

        just_before = jnp.where(found, time - 2 * round_off(time, reach), -jnp.inf)
        just_before = jnp.maximum(just_before, earliest)
        level = jnp.argmax(modes_at(just_before) != modes).astype(jnp.int32)
        return just_before, _HistoryCrossing(jnp.where(found, time, -jnp.inf), level, modes)

    _, crossings = lax.scan(crossing_before, ts[0], length=MOST_JUMPS + 1)
    return crossings


def _roots_in_reach(levels: Levels, rounds: np.ndarray, start: Array, reach: Array) -> HistoryJumps:
    """The roots of any levels: found by sampling and bisection, and then given derivatives."""
    live = jnp.full(rounds.size, LIVE, jnp.int32)

    def modes_at(t: Array) -> Array:
        return mode_at(lax.stop_gradient(levels(t, live)), rounds)

    start, reach = lax.stop_gradient((start, reach))
    crossings = lax.stop_gradient(fused(lambda: _scan_backwards(modes_at, start, reach)))

    def differentiable_time(crossing: _HistoryCrossing) -> Array:
        found = jnp.isfinite(crossing.time)
        t = jnp.where(found, crossing.time, start)
        root = moving_root(lambda t: take(levels(t, crossing.modes), crossing.level), t)
        return jnp.where(found, with_value(t, root), -jnp.inf)

    times = jax.vmap(differentiable_time)(crossings)
    return HistoryJumps(times[:-1], complete=jnp.isinf(crossings.time[-1]))


def find_history_jumps(
    traced: TracedMethod, found: Thresholds, params: PyTree, start: Array, reach: Array
) -> HistoryJumps:
    """The times at which the history's thresholds change, at least within `reach` of the start."""
    rounds = np.array(found.rounds)

    def levels(t: Array, modes: Array) -> Array:
        return evaluate_held(found, traced.operands(params, t), modes).levels

    if not _are_linear_in_time(found):
        return _roots_in_reach(levels, rounds, start, reach)
    live = jnp.full(rounds.size, LIVE, jnp.int32)
    return HistoryJumps(_roots_of_lines(lambda t: levels(t, live), start), complete=None)
