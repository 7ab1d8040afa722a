"""The structures that `identify` chooses from."""

from typing import NamedTuple

import numpy as np

from .._elements import Element, Integrator, LaggedIntegrator, Lags, LeadLags, Oscillator

MODELS = ("lags", "integrating", "underdamped", "inverse")
NOISES = ("none", "first-order", "integrator")

_CLOSEST_LAGS = 0.97
"""The ratio of two time constants. Any closer, their partial fractions would cancel."""
_DAMPINGS = 0.02, 0.98


class PathShape(NamedTuple):
    """The form of each path, but for its gain and its zero. The model `"none"` has no path.

    Its *numbers* are the logarithm of the slowest time constant, and then that of each other's
    ratio to the one before; or the damping.
    """

    model: str
    poles: int

    @staticmethod
    def of(model: str, poles: int) -> "PathShape":
        least = {"underdamped": 2, "inverse": 2}.get(model, 1)
        if model == "underdamped" and poles > 2:
            raise ValueError(f"An underdamped model has two poles, not {poles}.")
        return PathShape(model, max(poles, least))

    @property
    def lags(self) -> int:
        """The poles that are not at zero."""
        return self.poles - (self.model == "integrating")

    def time_constants(self, numbers: np.ndarray) -> np.ndarray:
        """-1 over each of those poles. They are complex for an underdamped plant."""
        if self.model != "underdamped":
            return np.exp(np.cumsum(numbers))
        turn = numbers[1] + 1j * np.sqrt(1 - numbers[1] ** 2)
        return np.exp(numbers[0]) * np.array([turn, turn.conjugate()])

    def bounds(self, dt: float, span: float) -> list[tuple[float, float]]:
        slowest = np.log(0.01 * dt), np.log(50 * span)
        others = _DAMPINGS if self.model == "underdamped" else (-12.0, np.log(_CLOSEST_LAGS))
        return [slowest, *[others] * (self.lags - 1)][: self.lags]

    def element(
        self, gain: float, zero_time: float, numbers: np.ndarray, dead_time: float
    ) -> Element:
        if self.model == "underdamped":
            return Oscillator(gain, np.exp(numbers[0]), numbers[1], dead_time)
        lags = self.time_constants(numbers)
        if self.model == "integrating":
            return (
                LaggedIntegrator(gain, lags, dead_time)
                if self.lags
                else Integrator(gain, dead_time)
            )
        if self.model == "inverse":
            return LeadLags(gain, lags, zero_time, dead_time)
        return Lags(gain, lags, dead_time)

    def __str__(self) -> str:
        if self.model == "lags":
            return f"{self.poles} lag" + "s" * (self.poles > 1)
        if self.model == "integrating" and self.lags:
            return f"integrating, {self.lags} lag" + "s" * (self.lags > 1)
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

    def __str__(self) -> str:
        start = {"state": "a moving start", "stepped": "a step before the record"}.get(self.start)
        extras = [f"{self.noise} noise" * (self.noise != "none"), "drift" * self.drift, start]
        return ", ".join([str(self.shape), *filter(None, extras)])
