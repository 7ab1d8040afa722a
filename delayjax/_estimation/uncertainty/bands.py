"""`Fit.predict`: confidence and prediction bands for the outputs.

The delta method turns the covariance of the parameters into a standard error of each output. The
objective, which knows the noise of a measurement, makes the bands from that.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Float, PyTree

from ... import _plots as plots
from ..._inference.covariance import Uncertainty
from ..._jax.arrays import columns, take_members
from ..._optimize.descent import Descent
from ..._solver import Code, Layout, can_grow, error_for
from ..data.samples import Outputs, Samples
from ..objectives.interface import BandEdges, Prediction
from ..panels import measured, panel_names
from ..problem import FitProblem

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
    """

    ts: np.ndarray
    ys: Outputs
    low: Outputs
    high: Outputs
    sample_low: Outputs
    sample_high: Outputs
    _samples: Samples
    xs: PyTree[Array] = None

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
        return f"Band(at {self.ts.size} times: ys, low, high, sample_low, sample_high)"


class Estimated(NamedTuple):
    """A fit's states and outputs at some times."""

    xs: PyTree[Array]
    ys: Outputs
    stderr: Float[np.ndarray, "times outputs"]


def by_solving(
    problem: FitProblem, experiment: int, best: Descent, errors: Uncertainty, ts: np.ndarray
) -> Estimated:
    """From the fitted model's history, with the errors that its parameters cause."""
    places = problem.parameters.model_index[experiment]
    found = problem.linearised(best.x, ts, experiment)
    # The fit's room for steps may not reach to later times.
    exhausted: list[float] = []
    while can_grow(problem.cost_function.options, np.asarray(found.outcome), exhausted):
        problem = problem.with_more_steps()
        found = problem.linearised(best.x, ts, experiment)
    if found.outcome[0] != Code.OK:
        raise error_for(np.asarray(found.outcome))
    own = np.stack([columns(take_members(found.tangents, k)) for k in range(places.size)], axis=-1)
    slopes = np.zeros((*own.shape[:2], best.x.size), own.dtype)
    slopes[..., places] = own
    return Estimated(found.xs, found.ys, errors.spread_of(slopes, np.asarray(best.scale)))


def make_band(
    ts: np.ndarray,
    estimated: Estimated,
    quantile: float,
    edges: Callable[[Prediction], BandEdges],
    samples: Samples,
) -> Band:
    """The bands, with the `edges` that the objective gives them."""
    xs, ys, stderr = estimated
    flat = np.asarray(columns(ys))
    layout = Layout.of(jax.tree.map(lambda leaf: leaf[0], ys), "output")
    matrices = [flat, *edges(Prediction(flat, stderr, quantile))]
    fitted, low, high, sample_low, sample_high = jax.tree.map(layout.unflatten, matrices)
    states = jax.tree.map(np.asarray, xs)
    return Band(ts, fitted, low, high, sample_low, sample_high, samples, states)
