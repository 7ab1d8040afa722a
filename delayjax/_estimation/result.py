"""The result of fitting a `Model`."""

from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from .. import _plots as plots
from .._arrays import array_module, columns
from .._model import setting
from .._optimize.descent import Stop
from .._reports import number
from .._solver.solve import solve
from .._solver.status import describe
from .covariance import Uncertainty, uncertainty
from .criterion import Givens, ModelCriterion, sample_count, solve_outcome
from .estimate import Estimate
from .objectives import Cost

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Fit(Estimate):
    """The result of `fit`. Print it for a report."""

    _givens: Givens
    _criterion: ModelCriterion = eqx.field(static=True)

    __repr__ = Estimate.__repr__

    @property
    def model(self) -> Any:
        """The model with the estimates in its fields."""
        if self._search.best.x.ndim > 1:
            return eqx.filter_vmap(lambda member: member.model)(self)
        return self._criterion.model(self._givens, jnp.asarray(self._search.best.x))

    def _degrees_of_freedom(self) -> Any:
        fitted = (~self._pinned()).sum(axis=-1)
        return sample_count(self._search.best.point.notes) - fitted

    def _uncertainty(self) -> Uncertainty | None:
        if isinstance(self._criterion.objective, Cost):
            return None
        point, spare = self._search.best.point, self._degrees_of_freedom()
        xp = array_module(point)
        variance = xp.where(spare > 0, point.cost / xp.maximum(spare, 1), np.nan)
        if self._givens.data.sigma is not None:
            variance = xp.ones_like(variance)
        with np.errstate(invalid="ignore"):
            return uncertainty(point.curvature / 2, variance, self._pinned())

    def _summary(self) -> list[str]:
        name, cost = type(self.model).__name__, number(self.cost)
        if isinstance(self._criterion.objective, Cost):
            return [f"Fit of {name}", f"Cost {cost}; a general cost has no standard errors"]
        count, spare = sample_count(self._search.best.point.notes), self._degrees_of_freedom()
        level = self.cost / spare if spare > 0 else np.nan
        noise = f"residual standard deviation {number(level**0.5, 4)}"
        if self._givens.data.sigma is not None:
            noise = f"reduced chi-square {number(level, 4)}"
        return [f"Fit of {name}", f"Sum of squares {cost} over {int(count)} values; {noise}"]

    def _own_warnings(self) -> list[str]:
        best, lines = self._search.best, []
        if not self.converged and best.failures and best.failure[0]:
            lines.append(
                f"A trial solve failed. {describe(np.asarray(solve_outcome(best.failure)))}"
            )
        if failed := int((self._search.stops == Stop.BAD_START).sum()):
            lines.append(f"The model could not be evaluated at {failed} of the starts.")
        if isinstance(self._criterion.objective, Cost):
            return lines
        spare = float(self._degrees_of_freedom())
        if spare <= 0:
            lines.append("There are no more measurements than fitted parameters.")
        elif self._givens.data.sigma is not None and self.cost > spare + 6 * (2 * spare) ** 0.5:
            lines.append(
                "The residuals are much larger than sigma, so the standard errors are too small."
            )
        return lines

    def _outputs_at(self, ts: Any) -> Any:
        options, givens = self._criterion.options, self._givens
        keywords = {
            "steps": options.steps,
            "max_steps": options.max_steps,
            "method": options.method,
        }
        return solve(self.model, ts, rtol=givens.rtol, atol=givens.atol, throw=False, **keywords).ys

    def plot(self, path: plots.Path = None) -> "Figure":
        """Draw the data, the fitted curve and the residuals; save them if a `path` is given."""
        data, model = self._givens.data, self.model
        ts = np.asarray(data.ts)
        curve_ts = np.linspace(float(setting(model, "start_time")), ts.max(), 1000)
        ys = self._outputs_at(np.concatenate([ts, curve_ts]))
        fitted, curves = np.split(np.asarray(columns(ys)), [ts.size])
        measured = np.full_like(fitted, np.nan) if data.ys is None else np.asarray(columns(data.ys))
        sigma = (
            [None] * fitted.shape[1] if data.sigma is None else np.asarray(columns(data.sigma)).T
        )
        outputs = {
            name: [
                plots.Trace("", ts, measured[:, k], sigma[k], fitted[:, k], curve_ts, curves[:, k])
            ]
            for k, name in enumerate(_output_names(ys))
        }
        return plots.fit_figure(outputs, f"Fit of {type(model).__name__}", path)


def _output_names(ys: Any) -> list[str]:
    return [
        "output" + jax.tree_util.keystr(path) + (str(list(index)) if index else "")
        for path, leaf in jax.tree.leaves_with_path(ys)
        for index in np.ndindex(leaf.shape[1:])
    ]
