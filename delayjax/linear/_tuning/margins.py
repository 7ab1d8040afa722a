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

_POINTS_PER_DECADE = 60


class Margins(NamedTuple):
    """How far a loop is from instability. The phase margin is in degrees."""

    peak_sensitivity: float
    gain_margin: float
    phase_margin: float
    delay_margin: float

    @property
    def stable(self) -> bool:
        return self.peak_sensitivity < np.inf


UNSTABLE = Margins(peak_sensitivity=np.inf, gain_margin=0.0, phase_margin=0.0, delay_margin=0.0)


def margins(loop: Factors) -> Margins:
    """The margins of a loop with integral action under negative feedback, or `UNSTABLE`."""
    if loop.gain <= 0 or loop.has_unstable_poles or loop.relative_degree < 0:
        return UNSTABLE

    grid = _frequencies(loop)
    crossovers = _gain_crossovers(loop, grid)
    is_resolved = grid * loop.dead_time <= _RESOLVED_PHASE
    # Beyond, the delay turns the response through every phase while its size hardly changes.
    unresolved_gain = float(_magnitude(loop, grid[~is_resolved]).max(initial=0))
    if unresolved_gain >= 1 or not _is_stable(loop, crossovers):
        return UNSTABLE

    peak = max(_peak_sensitivity(loop, grid[is_resolved]), 1 / (1 - unresolved_gain))
    critical_gain = max(_critical_gain(loop, grid[is_resolved]), unresolved_gain)

    # At each crossover: the phase lag that would take the response to -1, and its angle from there
    spare_lags = (loop.phase(crossovers) + np.pi) % (2 * np.pi)
    angles = np.minimum(spare_lags, 2 * np.pi - spare_lags)
    # If the loop's gain stays above 1 for good, the least delay makes it unstable.
    rolls_off = _magnitude(loop, grid[-1]) < 1
    return Margins(
        peak_sensitivity=peak,
        gain_margin=1 / critical_gain if critical_gain else np.inf,
        phase_margin=float(np.degrees(angles.min(initial=np.inf))),
        delay_margin=float((spare_lags / crossovers).min(initial=np.inf)) if rolls_off else 0.0,
    )


def _magnitude(loop: Factors, frequency: np.ndarray | float) -> np.ndarray:
    """The loop's gain, which the delay doesn't affect."""
    return abs(loop.rational(1j * frequency))


def _corner_frequencies(loop: Factors) -> list[float]:
    """Those of the factors and the delay, and where the gain's two asymptotes pass 1."""
    time_constants = np.concatenate([loop.leads, loop.lags])
    corners = list(1 / abs(time_constants))
    corners.append(loop.gain ** (1 / loop.integrators))
    if loop.relative_degree:
        high_frequency_gain = loop.gain * abs(loop.leads.prod() / loop.lags.prod())
        corners.append(high_frequency_gain ** (1 / loop.relative_degree))
    if loop.dead_time:
        corners.append(1 / loop.dead_time)
    return corners


def _frequencies(loop: Factors) -> np.ndarray:
    """A grid far past every corner, and finer around resonances and for the delay's turns."""
    corners = _corner_frequencies(loop)
    first_decade = np.log10(min(corners)) - 3
    last_decade = np.log10(max(corners)) + 4
    n_points = int(_POINTS_PER_DECADE * (last_decade - first_decade))
    parts = [np.logspace(first_decade, last_decade, n_points)]

    if loop.dead_time:
        parts.append(np.linspace(0, _RESOLVED_PHASE, 1001) / loop.dead_time)

    # A complex pair resonates at its imaginary part, over a few times its real part.
    time_constants = np.concatenate([loop.leads, loop.lags])
    for root in -1 / time_constants[np.imag(time_constants) > 0]:
        parts.append(abs(root.imag) + abs(root.real) * np.linspace(-8, 8, 81))

    grid = np.unique(np.concatenate(parts))
    return grid[grid > 0]


def _root(function: Callable[[float], float], low: float, high: float) -> float:
    from scipy.optimize import brentq

    at_low = function(low)
    at_high = function(high)
    if at_low * at_high >= 0:  # The root is on a point of the grid, to within round-off.
        return low if abs(at_low) < abs(at_high) else high
    return float(np.asarray(brentq(function, low, high, xtol=1e-13 * low)))


def _gain_crossovers(loop: Factors, grid: np.ndarray) -> np.ndarray:
    """The frequencies at which the loop's gain passes 1: downwards first, then in turns."""
    brackets = np.flatnonzero(np.diff(_magnitude(loop, grid) > 1))

    def excess(frequency: float) -> float:
        return float(_magnitude(loop, frequency)) - 1

    return np.array([_root(excess, grid[k], grid[k + 1]) for k in brackets])


def _turns(phase: np.ndarray) -> np.ndarray:
    """A count that changes by one whenever the phase passes the negative real axis."""
    return np.floor((phase + np.pi) / (2 * np.pi))


def _is_stable(loop: Factors, crossovers: np.ndarray) -> bool:
    """Nyquist's criterion for a loop with no unstable pole: the response doesn't encircle -1."""
    if not loop.dead_time:
        # Without a delay the gain need not fall below 1, but the poles are a polynomial's roots.
        open_loop_poles = np.append(-1 / loop.lags, np.zeros(loop.integrators))
        numerator = loop.gain * loop.leads.prod() * np.poly(-1 / loop.leads)
        denominator = loop.lags.prod() * np.poly(open_loop_poles)
        closed_loop_poles = np.roots(np.polyadd(numerator, denominator).real)
        return bool((closed_loop_poles.real < 0).all())

    # The response passes to the left of -1 only while its gain is above 1, so the phases at the
    # ends of those stretches count the passes. The first begins at phase 0, beside the origin.
    turns = _turns(loop.phase(crossovers))
    return bool(turns[::2].sum() == turns[1::2].sum())


def _critical_gain(loop: Factors, grid: np.ndarray) -> float:
    """The loop's largest gain below 1 on the negative real axis, or 0 if it never gets there."""
    turns = _turns(loop.phase(grid))
    magnitude = _magnitude(loop, grid)
    crosses_axis = np.diff(turns) != 0
    is_below_one = np.minimum(magnitude[:-1], magnitude[1:]) < 1
    brackets = np.flatnonzero(crosses_axis & is_below_one)

    def gain_at_crossing(k: int) -> float:
        phase_on_axis = (2 * max(turns[k], turns[k + 1]) - 1) * np.pi
        frequency = _root(lambda w: float(loop.phase(w) - phase_on_axis), grid[k], grid[k + 1])
        return float(_magnitude(loop, frequency))

    largest_first = brackets[np.argsort(-magnitude[brackets])]
    gains = [0.0]
    gains += [gain_at_crossing(k) for k in largest_first[:_REFINED]]
    # Without a delay, the response can end on the axis at infinite frequency.
    if not loop.dead_time and not loop.relative_degree:
        gains.append(-float(np.real(loop.response(grid[-1]))))
    return max(gain for gain in gains if gain < 1)


def _least_distance_between(loop: Factors, low: float, high: float) -> float:
    """The response's least distance from -1 in this range, by ever finer grids."""
    least = np.inf
    for _ in range(3):
        fine = np.linspace(low, high, 65)
        distance = abs(1 + loop.response(fine))
        best = int(distance.argmin())
        least = min(least, distance[best])
        low = fine[max(best - 1, 0)]
        high = fine[min(best + 1, fine.size - 1)]
    return least


def _peak_sensitivity(loop: Factors, grid: np.ndarray) -> float:
    """The reciprocal of the response's least distance from -1."""
    distance = abs(1 + loop.response(grid))
    least = distance.min()
    if loop.relative_degree:
        least = min(least, 1.0)  # a loop that rolls off ends at the origin

    inner = distance[1:-1]
    dips = np.flatnonzero((inner <= distance[:-2]) & (inner <= distance[2:])) + 1
    deepest_first = dips[np.argsort(distance[dips])]
    for k in deepest_first[:_REFINED]:
        # Two steps either way, as the merged grids can have points that nearly coincide.
        near = grid[max(k - 2, 0) : k + 3]
        least = min(least, _least_distance_between(loop, near[0], near[-1]))
    return float(1 / least)
