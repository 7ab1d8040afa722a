"""The stability and the margins of a loop, from its frequency response with the exact delay.

A dense grid brackets each crossing and peak, and a scalar search refines it.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .factors import Factors

_RESOLVED_PHASE = 200.0
"""The grid follows the delay's phase for so many radians. Beyond, the worst phase is assumed."""

_REFINED = 3
"""How many of the grid's best candidates for a peak or a crossing are refined."""


class Margins(NamedTuple):
    """How far a loop is from instability. The phase margin is in degrees."""

    peak_sensitivity: float
    gain_margin: float
    phase_margin: float
    delay_margin: float

    @property
    def stable(self) -> bool:
        return self.peak_sensitivity < np.inf


UNSTABLE = Margins(np.inf, 0.0, 0.0, 0.0)


def margins(loop: Factors) -> Margins:
    """The margins of a loop with integral action under negative feedback, or `UNSTABLE`."""
    if loop.gain <= 0 or loop.has_unstable_poles or loop.relative_degree < 0:
        return UNSTABLE
    grid = _frequencies(loop)
    crossovers = _gain_crossovers(loop, grid)
    resolved = grid * loop.dead_time <= _RESOLVED_PHASE
    # Up there the delay turns the response through every phase while its size hardly changes.
    tail = float(abs(loop.rational(1j * grid[~resolved])).max(initial=0))
    if tail >= 1 or not _is_stable(loop, crossovers):
        return UNSTABLE
    spare = (loop.phase(crossovers) + np.pi) % (2 * np.pi)
    critical = max(_critical_gain(loop, grid[resolved]), tail)
    # If the loop's gain stays above 1 for good, the least delay makes it unstable.
    rolls_off = abs(loop.rational(1j * grid[-1])) < 1
    return Margins(
        peak_sensitivity=max(_peak_sensitivity(loop, grid[resolved]), 1 / (1 - tail)),
        gain_margin=1 / critical if critical else np.inf,
        phase_margin=float(np.degrees(np.minimum(spare, 2 * np.pi - spare).min(initial=np.inf))),
        delay_margin=float((spare / crossovers).min(initial=np.inf)) if rolls_off else 0.0,
    )


def _frequencies(loop: Factors) -> np.ndarray:
    """A grid far past every corner, and finer around resonances and for the delay's turns."""
    factors = np.concatenate([loop.leads, loop.lags])
    corners = [*1 / abs(factors), loop.gain ** (1 / loop.integrators)]
    if loop.relative_degree:
        high_gain = loop.gain * abs(loop.leads.prod() / loop.lags.prod())
        corners.append(high_gain ** (1 / loop.relative_degree))
    parts = []
    if loop.dead_time:
        corners.append(1 / loop.dead_time)
        parts.append(np.linspace(0, _RESOLVED_PHASE, 1001) / loop.dead_time)
    low = np.log10(min(corners)) - 3
    high = np.log10(max(corners)) + 4
    parts.append(np.logspace(low, high, int(60 * (high - low))))
    for root in -1 / factors[np.imag(factors) > 0]:
        parts.append(abs(root.imag) + abs(root.real) * np.linspace(-8, 8, 81))
    grid = np.unique(np.concatenate(parts))
    return grid[grid > 0]


def _root(function: Callable[[float], float], low: float, high: float) -> float:
    from scipy.optimize import brentq

    ends = function(low), function(high)
    if ends[0] * ends[1] >= 0:  # The root is on a point of the grid, to within round-off.
        return low if abs(ends[0]) < abs(ends[1]) else high
    return float(np.asarray(brentq(function, low, high, xtol=1e-13 * low)))


def _gain_crossovers(loop: Factors, grid: np.ndarray) -> np.ndarray:
    """The frequencies at which the loop's gain passes 1: downwards first, then in turns."""
    brackets = np.flatnonzero(np.diff(abs(loop.rational(1j * grid)) > 1))

    def excess(frequency: float) -> float:
        return float(abs(loop.rational(1j * frequency))) - 1

    return np.array([_root(excess, grid[k], grid[k + 1]) for k in brackets])


def _turns(phase: np.ndarray) -> np.ndarray:
    """A count that changes by one whenever the phase passes the negative real axis."""
    return np.floor((phase + np.pi) / (2 * np.pi))


def _is_stable(loop: Factors, crossovers: np.ndarray) -> bool:
    """Nyquist's criterion for a loop with no unstable pole: the response doesn't encircle -1."""
    if not loop.dead_time:
        # Without a delay the gain need not fall below 1, but the poles are a polynomial's roots.
        top = loop.gain * loop.leads.prod() * np.poly(-1 / loop.leads)
        bottom = loop.lags.prod() * np.poly([*-1 / loop.lags, *[0] * loop.integrators])
        return bool((np.roots(np.polyadd(top, bottom).real).real < 0).all())
    # The response passes to the left of -1 only while its gain is above 1, so the phases at the
    # ends of those stretches count the passes. The first begins at phase 0, beside the origin.
    turns = _turns(loop.phase(crossovers))
    return bool(turns[::2].sum() == turns[1::2].sum())


def _critical_gain(loop: Factors, grid: np.ndarray) -> float:
    """The loop's largest gain below 1 on the negative real axis, or 0 if it never gets there."""
    turns = _turns(loop.phase(grid))
    size = abs(loop.rational(1j * grid))
    brackets = np.flatnonzero((np.diff(turns) != 0) & (np.minimum(size[:-1], size[1:]) < 1))

    def gain_at_crossing(k: int) -> float:
        target = (2 * max(turns[k], turns[k + 1]) - 1) * np.pi
        frequency = _root(lambda w: float(loop.phase(w) - target), grid[k], grid[k + 1])
        return float(abs(loop.rational(1j * frequency)))

    gains = map(gain_at_crossing, brackets[np.argsort(-size[brackets])[:_REFINED]])
    # Without a delay, the response can end on the axis at infinite frequency.
    ends_on_axis = not (loop.dead_time or loop.relative_degree)
    limit = -float(np.real(loop.response(grid[-1]))) if ends_on_axis else 0.0
    return max(gain for gain in (0.0, limit, *gains) if gain < 1)


def _peak_sensitivity(loop: Factors, grid: np.ndarray) -> float:
    """The reciprocal of the response's least distance from -1."""
    distance = abs(1 + loop.response(grid))
    dips = np.flatnonzero((distance[1:-1] <= distance[:-2]) & (distance[1:-1] <= distance[2:])) + 1
    # A loop that rolls off ends at the origin, whose distance is 1.
    least = min(distance.min(), 1.0 if loop.relative_degree else np.inf)
    for k in dips[np.argsort(distance[dips])[:_REFINED]]:
        # Two steps either way, as the merged grids can have points that nearly coincide.
        near = grid[max(k - 2, 0) : k + 3]
        for _ in range(3):
            fine = np.linspace(near[0], near[-1], 65)
            values = abs(1 + loop.response(fine))
            best = int(values.argmin())
            least = min(least, values[best])
            near = fine[max(best - 1, 0) : best + 2]
    return float(1 / least)
