"""The model of first or second order with dead time that a tuning rule is applied to.

Lags are dropped by the half rule of Skogestad (2003). Only the settings depend on this
approximation: the margins are those of the full model.
"""

from typing import NamedTuple

import numpy as np

from .factors import Factors

_REAL_DAMPING = 0.99
"""Round-off splits a repeated lag into complex pairs, whose damping stays above this."""

_FIXED_POINT_ITERATIONS = 5


class ReducedPlant(NamedTuple):
    """gain e^(-dead_time s) / ((lag s + 1) (second_lag s + 1)).

    If `lag` is infinite, its factor is s, and `gain` is a slope. With a `damping` below 1 the
    denominator is lag^2 s^2 + 2 damping lag s + 1.
    """

    gain: float
    lag: float
    second_lag: float
    dead_time: float
    damping: float = 1.0

    @property
    def integrating(self) -> bool:
        return self.lag == np.inf


def reduce(plant: Factors, order: int, closed_loop_time: float | None) -> ReducedPlant:
    """A model with at most `order` poles that is close to `plant` near the loop's bandwidth."""
    reduced = _reduce_at(plant, order, closed_loop_time or plant.dead_time)
    if closed_loop_time is None:
        # How a zero cancels depends on the effective dead time, which depends on it in turn.
        for _ in range(_FIXED_POINT_ITERATIONS):
            reduced = _reduce_at(plant, order, reduced.dead_time)
    return reduced


def _reduce_at(plant: Factors, order: int, time_scale: float) -> ReducedPlant:
    """The reduction for a loop that responds in about `time_scale`."""
    keeps_pair = order == 2 and _oscillates(plant)
    other_lags = plant.lags[2:] if keeps_pair else plant.lags
    # Real parts keep the sum of the time constants, and so the phase at low frequencies.
    lags = np.real(other_lags).tolist()
    leads = np.real(plant.leads)

    # An inverse response costs phase as a dead time does.
    dead_time = plant.dead_time - float(leads[leads < 0].sum())
    gain = plant.gain
    for lead in leads[leads > 0].tolist():
        factor, lags = _cancel(lead, lags, time_scale)
        gain *= factor

    if keeps_pair:
        pair = complex(plant.lags[0])
        return ReducedPlant(
            gain,
            lag=abs(pair),
            second_lag=0.0,
            dead_time=dead_time + sum(lags),
            damping=pair.real / abs(pair),
        )

    integrators = [np.inf] * plant.integrators
    return _half_rule(gain, integrators + sorted(lags, reverse=True), dead_time, order)


def _oscillates(plant: Factors) -> bool:
    """Whether the slowest poles are an underdamped pair."""
    slowest = plant.lags[:1]
    return not plant.integrators and bool((np.real(slowest) < _REAL_DAMPING * abs(slowest)).any())


def _half_rule(gain: float, lags: list[float], dead_time: float, order: int) -> ReducedPlant:
    """Share the largest dropped lag between the last one kept and the dead time."""
    padded = [*lags, 0.0, 0.0, 0.0]  # a lag that the plant lacks is 0
    kept = padded[:order]
    largest_dropped = padded[order]
    other_dropped = padded[order + 1 :]

    kept[-1] += largest_dropped / 2
    return ReducedPlant(
        gain,
        lag=kept[0],
        second_lag=kept[1] if order == 2 else 0.0,
        dead_time=dead_time + largest_dropped / 2 + sum(other_dropped),
    )


def _cancel(lead: float, lags: list[float], time_scale: float) -> tuple[float, list[float]]:
    """Cancel a lead against a neighbouring lag: a factor for the gain, and the lags that remain."""
    if not lags:
        return 1.0, lags
    lag = _neighbour(lead, lags)
    others = list(lags)
    others.remove(lag)
    if lead >= lag:
        # The pair's gain at the bandwidth, from the asymptotes of its Bode plot.
        return max(lead, time_scale) / max(lag, time_scale), others

    # A lag far slower than the loop acts as an integrator, for which only gain / lag counts.
    shortened = min(lag, max(5 * time_scale, lead))
    if shortened > lead:
        others.append(shortened - lead)
    return shortened / lag, others


def _neighbour(lead: float, lags: list[float]) -> float:
    """The next larger lag; but the next smaller if that is close and closer, or the only choice."""
    larger = min((lag for lag in lags if lag >= lead), default=np.inf)
    smaller = max((lag for lag in lags if lag < lead), default=0.0)
    if larger == np.inf:
        return smaller

    # Closeness is measured by ratios.
    is_close_and_closer = lead < smaller * min(larger / lead, 1.5)
    return smaller if is_close_and_closer else larger
