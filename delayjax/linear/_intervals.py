"""Intervals for linear fits that stay honest where the standard errors don't.

Standard errors fail in two ways here: residuals are often correlated (`_widening`), and the
likelihood of a dead time is no parabola (`_dead_time`). A `ConfidenceRegion` holds all three.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from .._optimize.descent import Box
from ._dead_time import DeadTimeProfile
from ._widening import Widening

_AGREEMENT = 0.1
"""A profile bears out the usual interval if their ends differ by under this share of its reach."""


class _ParameterRanges(NamedTuple):
    """The parameters' intervals at one level."""

    low: Float[np.ndarray, " p"]
    high: Float[np.ndarray, " p"]


@dataclass(frozen=True)
class ConfidenceRegion:
    """All that a fit knows of its uncertainty.

    Attributes:
        x: The estimates.
        quantile: Gives the half-width of an interval in standard errors, for a confidence level.
        profiles: One for each dead time that has need of one.
    """

    x: Float[np.ndarray, " p"]
    stderr: Float[np.ndarray, " p"]
    box: Box
    quantile: Callable[[float], np.ndarray]
    widening: Widening
    profiles: Sequence[DeadTimeProfile]

    def parameter_ends(self, level: float) -> Float[np.ndarray, "2 p"]:
        """The low and the high end of each parameter's interval."""
        ranges = self._parameter_ranges(level)
        return np.stack([ranges.low, ranges.high]).astype(self.x.dtype)

    def _parameter_ranges(self, level: float) -> _ParameterRanges:
        reach = self.quantile(level) * self.stderr * self.widening.of_parameters()
        low = np.maximum(self.x - reach, self.box.lower)
        high = np.minimum(self.x + reach, self.box.upper)

        for profile in self.profiles:
            place = profile.place
            shortest, longest = profile.interval(level, float(self.x[place]), self.box)
            difference = max(abs(shortest - low[place]), abs(longest - high[place]))
            if difference < _AGREEMENT * reach[place] < np.inf:
                continue

            # The dead time takes the profile's interval in place of the usual one. The other
            # parameters' intervals grow to hold all that they become along it.
            least, most = range_between(profile.dead_times, profile.points.xs, shortest, longest)
            low = np.minimum(low, least)
            high = np.maximum(high, most)
            low[place] = min(shortest, self.x[place])
            high[place] = max(longest, self.x[place])
        return _ParameterRanges(low, high)


def range_between(
    knots: Float[np.ndarray, " points"],
    values: Float[np.ndarray, "points columns"],
    low: float,
    high: float,
) -> tuple[Float[np.ndarray, " columns"], Float[np.ndarray, " columns"]]:
    """The least and the most of each column, interpolated over the knots from `low` to `high`."""
    places = np.append(knots[(knots > low) & (knots < high)], [low, high])
    along = np.array([np.interp(places, knots, column) for column in values.T])
    return along.min(axis=1), along.max(axis=1)
