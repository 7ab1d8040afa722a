"""How much each measurement, and the equation, count in the cost of a path."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from jaxtyping import Float

from .cost import Penalty, Scales
from .guess import Survey
from .misfit import ByObjective, Misfit, Squares

_LARGEST_WEIGHT = 30
"""As a multiple of the median one."""


@dataclass(frozen=True)
class Weighting:
    """Weights that follow from the data's spread and the objective."""

    survey: Survey

    @cached_property
    def _spreads(self) -> Float[np.ndarray, " values"]:
        """For each value, the spread of its output."""
        pairs = zip(self.survey.spreads, self.survey.record.samples, strict=True)
        spreads = np.concatenate([np.tile(own, len(samples.ts)) for own, samples in pairs])
        return np.nan_to_num(spreads, posinf=1)

    def _without_extremes(self, roots: Float[np.ndarray, " values"]) -> np.ndarray:
        """Weights in units of each output's spread, none of which dwarfs the typical one."""
        relative = np.nan_to_num(abs(roots) * self._spreads, posinf=0)
        return np.minimum(relative, _LARGEST_WEIGHT * np.median(relative[relative > 0]))

    def _smoothed_values(self, experiment: int) -> np.ndarray:
        """Kept positive where the data is, since a likelihood may need that."""
        record = self.survey.record
        ys = self.survey.smoothed(experiment, record.times(experiment))
        is_positive = ~(np.asarray(record.samples[experiment].measured) < 0).any(axis=0)
        floor = 0.02 * self.survey.spreads[experiment]
        return np.where(is_positive, np.maximum(ys, floor), ys).ravel()

    @cached_property
    def squares(self) -> Squares:
        """A stand-in for the objective, with the weights that it gives the smoothed data."""
        record = self.survey.record
        smoothed = np.concatenate([self._smoothed_values(k) for k in record.problem.experiments])
        misfit = ByObjective(record)(smoothed, np.asarray(record.problem.start))
        return Squares(record.measured, self._without_extremes(misfit.own_root) / self._spreads)

    def penalty(self, scales: Scales, defect_weight: float, misfit: Misfit) -> Penalty:
        """For a path that has this misfit."""
        weights = self._without_extremes(misfit.own_root)
        data_scale_cost = float(weights @ weights) / 2
        # Without noise, a prior that went by the residuals would vanish in round-off.
        least_mean_cost = 1e-8 * data_scale_cost / np.count_nonzero(weights)
        # A larger weight would magnify the solver's own error past the data's.
        largest_weight = 0.01 / float(self.survey.record.problem.box.accuracy)
        return Penalty(
            scales,
            defect_weight=min(defect_weight, largest_weight),
            data_scale_cost=data_scale_cost,
            mean_cost_per_value=max(misfit.mean_cost_per_value, least_mean_cost),
        )
