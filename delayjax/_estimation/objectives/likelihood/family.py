"""`Family`: the distribution of one measurement, given the model's output.

A family has at most two parameters for each value. Its *location* is the output, or the output's
logarithm. Its *spread* is a standard deviation or a dispersion. All arrays here have a row for each
time, and a column for each output of that family.
"""

import abc
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ...._inference.residuals import Remedies
from ...data.samples import Matrix
from ..interface import BandEdges, NoiseParameter, Prediction


class Values(NamedTuple):
    """Measurements. Missing ones are replaced by 1, which every family can produce."""

    ys: Matrix
    censoring: Matrix | None
    """As in `Samples`."""
    counts: Float[Array, " counts"] | None = None
    """0, 1, ..., past the largest limit of detection, if counts have such limits."""


class Information(NamedTuple):
    """Second derivatives of each value's cost, or their expectations."""

    location: Matrix
    mixed: Matrix
    """With respect to the location and the spread."""
    spread: Matrix


@dataclass(frozen=True)
class Family(abc.ABC):
    """It holds no arrays, and compares by value, so that it can select a compiled program."""

    name: ClassVar[str]
    spread_name: ClassVar[str | None] = None
    """What the fitted spread is called, if there is one. A sigma takes the place of `"sd"`."""
    support: ClassVar[str] = "a finite number"
    """What a measurement must be."""
    is_discrete: ClassVar[bool] = False

    def can_produce(self, ys: np.ndarray) -> np.ndarray:
        """Which of these measurements lie in the `support`."""
        return np.ones(ys.shape, bool)

    def spread_parameter(self, ys: Float[Array | np.ndarray, " values"]) -> NoiseParameter:
        """The start and the bounds of one output's spread. The search holds it at that start."""
        raise NotImplementedError

    @abc.abstractmethod
    def remedies(self, has_sigma: bool) -> Remedies:
        """What to advise if the residuals speak against this family."""

    # The cost, in JAX

    def location(self, predicted: Matrix, values: Values) -> Matrix:
        """The location that goes with the model's outputs."""
        return predicted

    @abc.abstractmethod
    def costs(self, values: Values, location: Matrix, spread: Matrix) -> Matrix:
        """The negative logarithm of each value's density, or probability."""

    @abc.abstractmethod
    def expected(self, values: Values, location: Matrix, spread: Matrix) -> Information:
        """Fisher's information, or a stand-in for it. It steers the search, and is positive."""

    def observed(self, exact: Information, expected: Information) -> Information:
        """The information that gives the standard errors: by default, the `exact` derivatives."""
        return exact

    # The distribution, in NumPy

    @abc.abstractmethod
    def probabilities(
        self, ys: np.ndarray, predicted: np.ndarray, spread: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The probabilities of a measurement less than `ys`, and of one at most `ys`."""

    @abc.abstractmethod
    def band(self, prediction: Prediction, spread: np.ndarray, ys: np.ndarray) -> BandEdges:
        """The bands for the true outputs, and for new measurements like `ys`."""

    # Simulation

    def for_drawing(self, ys: np.ndarray, predicted: np.ndarray, spread: np.ndarray) -> np.ndarray:
        """What `draw` needs besides `predicted`."""
        return spread

    @abc.abstractmethod
    def draw(self, key: Array, predicted: Matrix, spread: Array) -> Matrix:
        """Independent measurements."""


def log_location(predicted: Matrix, floor: Matrix) -> Matrix:
    """The logarithm of the outputs. Those under a positive `floor` count as that floor.

    A model gives exactly 0 before a delay has passed, or a hair less in a tail. That suits a count
    of 0 or a value below a limit, and only those should have a floor.
    """
    return jnp.log(jnp.where(predicted > floor, predicted, floor))


def positive_band(prediction: Prediction, spread: np.ndarray | float = 0.0) -> np.ndarray:
    """Low and high, symmetric in the logarithm, in which `spread` adds to the standard error."""
    ys, stderr, quantile = prediction
    with np.errstate(all="ignore"):
        factor = np.exp(quantile * np.hypot(stderr / ys, spread))
        low = np.where(ys > 0, ys / factor, 0)

        # Where an output is lost in its own error, the logarithm would give an absurd upper edge.
        noise_factor = np.exp(quantile * np.asarray(spread))
        linear_high = (np.maximum(ys, 0) + quantile**2 * stderr) * noise_factor
        capped_high = np.minimum(ys * factor, 3 * linear_high)
        high = np.where(ys > stderr / quantile, capped_high, linear_high)
        return np.stack([low, high])
