"""`Fit.predict`: confidence and prediction bands for the outputs.

The delta method turns the covariance of the parameters into a standard error of each output. The
objective, which knows the noise of a measurement, makes the bands from that.
"""

from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import jax
import numpy as np
from jaxtyping import Array, PyTree

from ... import _plots as plots
from ..._inference.covariance import Uncertainty
from ..._inference.display import Alert
from ..._jax.arrays import columns, take_members
from ..._solver import Layout
from ..data.samples import Outputs, Samples
from ..estimators.interface import Spread
from ..fitted import Fitted
from ..objectives.interface import Prediction
from ..panels import measured, panel_names

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, repr=False)
class Band:
    """The result of `Fit.predict`. Its outputs and bands are shaped like `Solution.ys`.

    Attributes:
        ts: The times.
        ys: The fitted model's outputs.
        low: With `high`, the band for the true outputs, time by time. It is infinite where they
            depend on something that the data can't identify.
        high: See `low`.
        sample_low: With `sample_high`, the wider band for a new measurement.
        sample_high: See `sample_low`.
        xs: The fitted states, hidden ones too, shaped like `Solution.xs`.
        warnings: Those of the fit, which apply to its bands too.
    """

    ts: np.ndarray
    ys: Outputs
    low: Outputs
    high: Outputs
    sample_low: Outputs
    sample_high: Outputs
    _samples: Samples
    xs: PyTree[Array] = None
    warnings: list[str] = field(default_factory=list)

    def plot(
        self,
        path: plots.Path = None,
        *,
        xlabel: str | None = None,
        ylabel: plots.Labels = None,
        log: plots.Log = False,
        ax: plots.Panels = None,
    ) -> "Figure":
        """Draw both bands and the measurements. The arguments are those of `Fit.plot`."""
        order = np.argsort(self.ts)
        curves = self.ys, self.low, self.high, self.sample_low, self.sample_high
        stacked = np.stack([columns(curve)[order] for curve in curves])
        panels = {
            name: (stacked[:, :, k], measured(self._samples, k))
            for k, name in enumerate(panel_names(self.ys))
        }
        return plots.band_figure(
            self.ts[order], panels, plots.PlotOptions(path, xlabel, ylabel, log, ax)
        )

    def __repr__(self) -> str:
        summary = f"Band(at {self.ts.size} times: ys, low, high, sample_low, sample_high)"
        return "\n".join([summary, *(str(Alert(warning)) for warning in self.warnings)])


def predict_band(
    fitted: Fitted, experiment: int, ts: np.ndarray, errors: Uncertainty, quantile: float
) -> Band:
    """The bands that reach `quantile` standard errors to each side."""
    assert fitted.covariance_scale is not None
    sizes = np.asarray(fitted.search.best.scale)
    spread = Spread(errors, sizes, float(fitted.covariance_scale.factor))
    predicted = fitted.estimator.predict(fitted.estimates, experiment, ts, spread)

    samples = fitted.problem.datas[experiment]._samples()
    ys = np.asarray(columns(predicted.ys))
    edges = fitted.objective._band(
        fitted.optimum, samples, Prediction(ys, predicted.stderr, quantile)
    )
    unflatten = Layout.of(take_members(predicted.ys, 0), "output").unflatten
    return Band(
        ts,
        unflatten(ys),  # pyright: ignore[reportArgumentType]
        **jax.tree.map(unflatten, edges._asdict()),
        _samples=samples,
        xs=jax.tree.map(np.asarray, predicted.xs),
    )
