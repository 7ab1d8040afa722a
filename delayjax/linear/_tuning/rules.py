"""The tuning rules: formulas from a reduced model to settings in ideal form.

The symbols are those of docs/tuning.md: gain K, lag T, dead time L and closed-loop time c.
"""

from typing import NamedTuple

import numpy as np

from .factors import Factors, time_constants
from .reduction import ReducedPlant

NAMES = {"simc": "SIMC", "lambda": "lambda", "amigo": "AMIGO"}


class Settings(NamedTuple):
    """The controller gain (1 + 1 / (integral_time s) + derivative_time s)."""

    gain: float
    integral_time: float
    derivative_time: float = 0.0

    def loop(self, plant: Factors) -> Factors:
        """The controller in series with `plant`."""
        numerator = [self.integral_time * self.derivative_time, self.integral_time, 1]
        leads = time_constants(numerator)
        return plant._replace(
            gain=plant.gain * self.gain / self.integral_time,
            leads=np.concatenate([plant.leads, leads]),
            integrators=plant.integrators + 1,
        )


def simc(model: ReducedPlant, c: float) -> Settings:
    """Skogestad's rule. It has derivative action only for a model of second order."""
    K = model.gain
    T = model.lag
    L = model.dead_time
    if model.damping < 1:
        return _cancel_pair(model, c)
    slope = K if model.integrating else K / T
    gain = 1 / (slope * (c + L))
    integral_time = min(T, 4 * (c + L))
    return _from_series(gain, integral_time, derivative_time=model.second_lag)


def lambda_rule(model: ReducedPlant, c: float, derivative: bool) -> Settings:
    """Lambda tuning. The derivative cancels a second lag, or else offsets half the dead time."""
    K = model.gain
    T = model.lag
    L = model.dead_time
    if model.damping < 1:
        return _cancel_pair(model, c)
    # Padé's (1 - L s / 2) / (1 + L s / 2) is a lag of L / 2 and about as much dead time.
    half = L / 2 if derivative and not model.second_lag else 0.0
    L = L - half
    second_lag = model.second_lag + half

    if model.integrating:
        integral_time = 2 * c + L
        gain = integral_time / (K * (c + L) ** 2)
    else:
        integral_time = T
        gain = T / (K * (c + L))
    return _from_series(gain, integral_time, derivative_time=second_lag)


def amigo(model: ReducedPlant, derivative: bool) -> Settings:
    """Åström and Hägglund's rule, for a model of first order."""
    K = model.gain
    T = model.lag
    L = model.dead_time
    if model.integrating and derivative:
        return Settings(gain=0.45 / (K * L), integral_time=8 * L, derivative_time=0.5 * L)
    if model.integrating:
        return Settings(gain=0.35 / (K * L), integral_time=13.4 * L)
    if derivative:
        return Settings(
            gain=(0.2 + 0.45 * T / L) / K,
            integral_time=L * (0.4 * L + 0.8 * T) / (L + 0.1 * T),
            derivative_time=0.5 * L * T / (0.3 * L + T),
        )
    return Settings(
        gain=(0.15 + (0.35 - L * T / (L + T) ** 2) * T / L) / K,
        integral_time=0.35 * L + 13 * L * T**2 / (T**2 + 12 * L * T + 7 * L**2),
    )


def _from_series(gain: float, integral_time: float, derivative_time: float) -> Settings:
    """The ideal form of gain (1 + 1 / (integral_time s)) (1 + derivative_time s)."""
    factor = 1 + derivative_time / integral_time
    return Settings(gain * factor, integral_time * factor, derivative_time / factor)


def _cancel_pair(model: ReducedPlant, c: float) -> Settings:
    """Zeros on the complex poles, which leaves the loop e^(-L s) / ((c + L) s)."""
    integral_time = 2 * model.damping * model.lag
    gain = integral_time / (model.gain * (c + model.dead_time))
    return Settings(gain, integral_time, derivative_time=model.lag / (2 * model.damping))
