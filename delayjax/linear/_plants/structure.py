"""The structures that `identify` chooses from: a shape of path, a disturbance and a start."""

from typing import NamedTuple

import numpy as np

from .._elements import Element, Integrator, LaggedIntegrator, Lags, LeadLags, Oscillator

MODELS = ("lags", "integrating", "underdamped", "inverse")
NOISES = ("none", "first-order", "integrator")

_CLOSEST_LAGS = 0.97
"""The ratio of two time constants. Any closer, their partial fractions would cancel."""
_LOG_RATIOS = -12.0, np.log(_CLOSEST_LAGS)
_DAMPINGS = 0.02, 0.98


def _lags_in_words(count: int) -> str:
    return f"{count} lags" if count > 1 else f"{count} lag"


class PathShape(NamedTuple):
    """The form of each path, but for its gain and its zero. The model `"none"` has no path.

    Its *shape parameters* are the logarithm of the slowest time constant, and then that of each
    other's ratio to the one before; or, for an underdamped plant, the damping.
    """

    model: str
    poles: int

    @staticmethod
    def of(model: str, poles: int) -> "PathShape":
        """With as many poles as asked for, or as the model needs."""
        if model == "underdamped" and poles > 2:
            raise ValueError(f"An underdamped model has two poles, not {poles}.")
        fewest = 2 if model in ("underdamped", "inverse") else 1
        return PathShape(model, max(poles, fewest))

    @property
    def lags(self) -> int:
        """The poles that are not at zero. Each has one shape parameter."""
        return self.poles - 1 if self.model == "integrating" else self.poles

    def time_constants(self, parameters: np.ndarray) -> np.ndarray:
        """-1 over each of those poles. They are complex for an underdamped plant."""
        if self.model != "underdamped":
            return np.exp(np.cumsum(parameters))
        log_lag, damping = parameters
        phase = damping + 1j * np.sqrt(1 - damping**2)
        return np.exp(log_lag) * np.array([phase, phase.conjugate()])

    def bounds(self, dt: float, span: float) -> list[tuple[float, float]]:
        """Of each shape parameter, for samples `dt` apart over a time of `span`."""
        if not self.lags:
            return []
        slowest = np.log(0.01 * dt), np.log(50 * span)
        other = _DAMPINGS if self.model == "underdamped" else _LOG_RATIOS
        return [slowest] + [other] * (self.lags - 1)

    def element(
        self, gain: float, zero_time: float, parameters: np.ndarray, dead_time: float
    ) -> Element:
        """The transfer function. Only the model `"inverse"` uses `zero_time`."""
        if self.model == "underdamped":
            log_lag, damping = parameters
            return Oscillator(gain, np.exp(log_lag), damping, dead_time)

        lags = self.time_constants(parameters)
        if self.model == "integrating" and self.lags:
            return LaggedIntegrator(gain, lags, dead_time)
        if self.model == "integrating":
            return Integrator(gain, dead_time)
        if self.model == "inverse":
            return LeadLags(gain, lags, zero_time, dead_time)
        return Lags(gain, lags, dead_time)

    def __str__(self) -> str:
        if self.model == "lags":
            return _lags_in_words(self.lags)
        if self.model == "integrating" and self.lags:
            return f"integrating, {_lags_in_words(self.lags)}"
        return {"none": "no response", "inverse": "lags with a zero"}.get(self.model, self.model)


NO_RESPONSE = PathShape("none", 0)
AUTO_SHAPES = (
    PathShape("lags", 1),
    PathShape("lags", 2),
    PathShape("integrating", 1),
    PathShape("integrating", 2),
    PathShape("underdamped", 2),
    PathShape("inverse", 2),
)


class ModelStructure(NamedTuple):
    """A shape, with what else moves the output."""

    shape: PathShape
    noise: str = "none"
    drift: bool = False
    start: str = "rest"
    """`"state"` if the first state is fitted; `"stepped"` if the input before the record is."""

    @property
    def fits_operating_input(self) -> bool:
        """An integrator that was stepped has an unknown input at which it is steady."""
        return self.start == "stepped" and self.shape.model == "integrating"

    def __str__(self) -> str:
        parts = [str(self.shape)]
        if self.noise != "none":
            parts.append(f"{self.noise} noise")
        if self.drift:
            parts.append("drift")
        if self.start == "state":
            parts.append("a moving start")
        elif self.start == "stepped":
            parts.append("a step before the record")
        return ", ".join(parts)
