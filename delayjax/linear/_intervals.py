"""Intervals for linear fits that stay honest where the standard errors don't.

Standard errors fail in two ways here: residuals are often correlated (`_widening`), and the
likelihood of a dead time is no parabola (`_dead_time`). A `ConfidenceRegion` holds the errors and
both corrections. It is the one source of the intervals of parameters and of functions of them.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from .._optimize.criterion import Box
from ._dead_time import DeadTimeProfile
from ._widening import Widening

_AGREEMENT = 0.1
"""A profile bears out the usual interval if their ends differ by under this share of its reach."""

_OFFSETS = np.geomspace(0.25, 256, 41)
"""In widened standard errors: where a function of one parameter is tabulated, to each side."""


class _ParameterRanges(NamedTuple):
    """The parameters' intervals at one level."""

    low: Float[np.ndarray, " p"]
    high: Float[np.ndarray, " p"]
    along_profiles: dict[int, tuple[float, float]]
    """By its place, the interval of each dead time whose profile departs from the usual one."""


class _AlongParameter(NamedTuple):
    """The quantities that depend on one parameter alone, over a row of its values."""

    which: Bool[np.ndarray, " quantities"]
    knots: Float[np.ndarray, " points"]
    values: Float[np.ndarray, "points chosen"]


class TabulatedQuantities(NamedTuple):
    """Functions of the parameters: to first order, and at the points that their intervals need.

    Both tables are keyed by the place of a parameter.
    """

    values: Float[np.ndarray, " quantities"]
    slopes: Float[np.ndarray, "quantities p"]
    stderr: Float[np.ndarray, " quantities"]
    along_profiles: dict[int, Float[np.ndarray, "points quantities"]]
    along_parameters: dict[int, _AlongParameter]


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

        along_profiles = {}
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
            along_profiles[place] = shortest, longest
        return _ParameterRanges(low, high, along_profiles)

    def tabulate(
        self,
        evaluate: Callable[[np.ndarray], np.ndarray],
        values: Float[np.ndarray, " quantities"],
        slopes: Float[np.ndarray, "quantities p"],
        stderr: Float[np.ndarray, " quantities"],
    ) -> TabulatedQuantities:
        """Prepare for `quantity_ends`. `evaluate` gives the quantities at any parameters."""
        along_profiles = {
            profile.place: np.array([evaluate(x) for x in profile.points.xs])
            for profile in self.profiles
        }

        along_parameters = self._functions_of_one_parameter(evaluate, slopes)
        return TabulatedQuantities(values, slopes, stderr, along_profiles, along_parameters)

    def _functions_of_one_parameter(
        self, evaluate: Callable[[np.ndarray], np.ndarray], slopes: np.ndarray
    ) -> dict[int, _AlongParameter]:
        """Their tables, by the place of that parameter."""
        has_slope = slopes != 0
        if (has_slope.sum(axis=1) > 1).all():
            return {}
        knots = [self._knots(place) for place in range(self.x.size)]
        tables = [self._table(evaluate, place, row) for place, row in enumerate(knots)]

        # A function that is flat at the estimates may depend on a parameter all the same.
        at_estimates = evaluate(self.x)
        with np.errstate(invalid="ignore"):
            varies = [(abs(table - at_estimates) > 0).any(axis=0) for table in tables]
        depends = has_slope | np.transpose(varies)

        depends_on_it_alone = depends & (depends.sum(axis=1, keepdims=True) == 1)
        return {
            place: _AlongParameter(which, knots[place], tables[place][:, which])
            for place, which in enumerate(depends_on_it_alone.T)
            if which.any()
        }

    def _table(
        self, evaluate: Callable[[np.ndarray], np.ndarray], place: int, knots: np.ndarray
    ) -> Float[np.ndarray, "points quantities"]:
        """The quantities with one parameter at each knot, and the others at their estimates."""
        xs = np.tile(self.x, (knots.size, 1))
        xs[:, place] = knots
        return np.array([evaluate(x) for x in xs])

    def _knots(self, place: int) -> Float[np.ndarray, " points"]:
        """Values of one parameter that span its interval at any usual level, in order."""
        estimate = self.x[place]
        bounds = np.array([self.box.lower[place], self.box.upper[place]])
        error = self.stderr[place] * self.widening.of_parameters()[place]
        if not np.isfinite(error):
            error = abs(estimate) / 10

        around = np.clip(estimate + error * np.concatenate([-_OFFSETS, [0], _OFFSETS]), *bounds)
        on_profiles = [profile.points.xs[:, place] for profile in self.profiles]
        knots = np.concatenate([around, bounds[np.isfinite(bounds)], *on_profiles])
        return np.unique(knots.astype(self.x.dtype))

    def quantity_ends(
        self, quantities: TabulatedQuantities, level: float
    ) -> Float[np.ndarray, "2 quantities"]:
        """The low and the high end of each quantity's interval.

        A function of one parameter ranges over that parameter's interval. A function of several
        gets what a parameter does: its widened error, and all that it becomes along a profile.
        """
        ranges = self._parameter_ranges(level)
        widening = self.widening.of_quantities(quantities.slopes)
        reach = self.quantile(level) * quantities.stderr * widening
        low = quantities.values - reach
        high = quantities.values + reach

        for profile in self.profiles:
            if profile.place in ranges.along_profiles:
                shortest, longest = ranges.along_profiles[profile.place]
                table = quantities.along_profiles[profile.place]
                least, most = range_between(profile.dead_times, table, shortest, longest)
                low = np.minimum(low, least)
                high = np.maximum(high, most)

        for place, (which, knots, table) in quantities.along_parameters.items():
            if np.isnan(ranges.low[place]):  # held at a bound: the quantity's ends are NaN too
                continue
            least, most = range_between(knots, table, ranges.low[place], ranges.high[place])
            # An interval that outruns the table, as an infinite one does, keeps that end as it is.
            runs_below = ranges.low[place] < knots[0]
            runs_above = ranges.high[place] > knots[-1]
            rises = quantities.slopes[which, place] > 0
            keeps_low = np.where(rises, runs_below, runs_above)
            keeps_high = np.where(rises, runs_above, runs_below)
            low[which] = np.where(keeps_low, np.minimum(low[which], least), least)
            high[which] = np.where(keeps_high, np.maximum(high[which], most), most)
        return np.stack([low, high])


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
