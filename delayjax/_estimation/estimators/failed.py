"""What a fit holds if its estimator could not begin, and `throw` is false."""

import enum

import equinox as eqx
import numpy as np

from ..._inference.findings import Finding, Severity
from ..._jax.arrays import take_members
from ..._optimize.descent import Stop, begin_without_curvature
from ..data.samples import Matrix, Outputs
from ..objectives.diagnostics import Diagnostics
from .interface import Estimates, Estimator, Minimum, SearchSettings, Symptoms


class FailureKind(enum.StrEnum):
    CANNOT_BEGIN = enum.auto()


class FailedEstimator(Estimator):
    """Its estimates are the starting values, at an infinite cost, and its outputs are NaN."""

    reason: str = eqx.field(static=True)

    def minimise(self, settings: SearchSettings) -> Minimum:
        best = begin_without_curvature(self.problem.start, self.problem.box, Diagnostics.blank())
        best = best._replace(iterations=np.int32(0), stop=np.int32(Stop.BAD_START))
        return Minimum(starts=take_members(best, None), best=best)

    def _unknown(self, experiment: int, n_times: int) -> Matrix:
        n_outputs = self.problem.datas[experiment]._layout().size
        return np.full((n_times, n_outputs), np.nan, self.problem.start.dtype)  # pyright: ignore[reportReturnType]

    def fitted_outputs(self, estimates: Estimates) -> list[Matrix]:
        return [self._unknown(k, data.ts.size) for k, data in enumerate(self.problem.datas)]

    def outputs_at(self, estimates: Estimates, experiment: int, ts: np.ndarray) -> Outputs:
        return (
            self.problem.datas[experiment]._layout().unflatten(self._unknown(experiment, ts.size))
        )

    def first_time(self, estimates: Estimates, experiment: int) -> float:
        return float(np.min(self.problem.datas[experiment].ts))

    def findings(self, estimates: Estimates, symptoms: Symptoms) -> list[Finding]:
        values = {"reason": self.reason}
        return [Finding(FailureKind.CANNOT_BEGIN, "{reason}", values, severity=Severity.FAILURE)]

    def doubt_on_start_time(self, fit_is_poor: bool) -> None:
        return None
