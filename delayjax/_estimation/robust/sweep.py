"""`sweep`: the whole trade-off between the mean and the variance of the squared error.

It reads its problem as `fit` does, and has `_optimize/front.py` solve all values together, which
is much quicker than a fit for each.
"""

import enum
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any, Literal, NamedTuple

import equinox as eqx
import numpy as np
import numpy.typing as npt
from jaxtyping import Array, ArrayLike, Bool, Float

from ... import _plots as plots
from ..._inference import report as reports
from ..._inference.display import Alert, Block, Grid, Printed
from ..._inference.findings import Finding, Severity, in_words
from ..._jax.arrays import array_module, float_dtype, on_host
from ..._model.model import Model
from ..._optimize.budget import Blend, two_costs
from ..._optimize.descent import REASONS, Descent, Stop
from ..._optimize.front import saturation
from ..._optimize.multistart import Effort, best_of, read_effort
from ..._solver import Tolerance
from ..arguments import Bounds, FitRequest, read_problem
from ..curves import Course, Curve, plot_curves
from ..data.measurements import Data
from ..estimators.interface import Estimates
from ..estimators.single_shooting import SingleShooting
from ..estimators.trade_off import find_front
from ..objectives.error_moments import ErrorMoments
from ..objectives.interface import read_settings
from ..predictors.solver import GradientRoute, SolverKeywords
from ..problem import FitProblem
from ..running import run_search
from .noise_study import Draws, NoiseStudy, noise_study

if TYPE_CHECKING:
    from matplotlib.figure import Figure


_MOST_CURVES = 5
_MOST_ROWS = 12
_MOST_COLUMNS = 8


class SweepKind(enum.StrEnum):
    NOT_CONVERGED = enum.auto()


class Sweep(Printed, eqx.Module):
    """The result of `sweep`. Its arrays have the swept values on their first axis.

    Attributes:
        beta: The values swept, or None in a sweep over gamma.
        gamma: Likewise.
        saturation: The beta from which on the budget no longer binds.
    """

    beta: Float[Array, " points"] | None
    gamma: Float[Array, " points"] | None
    saturation: Float[Array, ""]
    _best: Descent
    _blends: Blend
    _estimator: SingleShooting

    @property
    def params(self) -> dict[str, Any]:
        """The estimates, keyed like `free`."""
        return self._problem.parameters.by_name(self._best.x)

    @property
    def mean(self) -> Float[Array, " points"]:
        """The mean of the squared error."""
        return self._moment(0)

    @property
    def variance(self) -> Float[Array, " points"]:
        """The variance of the squared error."""
        return self._moment(1)

    @property
    def converged(self) -> Bool[Array, " points"]:
        """Whether each point is a local minimum that keeps to its budget."""
        return self._best.stop == int(Stop.CONVERGED)

    @property
    def budget_binds(self) -> Bool[Array, " points"] | None:
        """Whether each mean is held by its budget; None in a sweep over gamma."""
        return None if self.beta is None else self._blends.binds

    def model(self, point: int, experiment: int = 0) -> Any:
        """The fitted model at one point of the sweep."""
        return self._problem.model(self._best.x[point], experiment)

    def noise_study(
        self,
        realisations: int = 100_000,
        key: ArrayLike = 0,
        *,
        data: Data | Sequence[Data] | None = None,
        shift: npt.ArrayLike = 0.0,
    ) -> NoiseStudy:
        """The squared error of every point over random measurements; see `Fit.noise_study`."""
        draws = Draws(realisations, key, data, shift)
        study = noise_study(self._estimator, self._best.x, self.converged, draws)
        return replace(study, warnings=in_words(self._findings()))

    def plot(
        self,
        path: plots.Path = None,
        *,
        xlabel: str | None = None,
        ylabel: str | None = None,
        log: plots.Log = False,
        ax: plots.Panels = None,
    ) -> "Figure":
        """Draw the front, and each parameter against the swept value.

        The arguments are those of `Fit.plot`, and apply to the front. `ax` gets only the front.
        """
        options = plots.PlotOptions(path, xlabel, ylabel, log, ax)
        name, values = self._swept()
        labels = self._problem.parameters.labels
        mean, variance, converged = map(np.asarray, (self.mean, self.variance, self.converged))
        params = dict(zip(labels, np.asarray(self._best.x).T, strict=True))
        return plots.front_figure(name, values, mean, variance, converged, params, options)

    def plot_trajectories(
        self,
        path: plots.Path = None,
        experiment: int = 0,
        *,
        xlabel: str | None = None,
        ylabel: plots.Labels = None,
        log: plots.Log = False,
        ax: plots.Panels = None,
    ) -> "Figure":
        """Draw the mean measurements and the outputs of up to five converged points.

        The keywords are those of `Fit.plot`.
        """
        options = plots.PlotOptions(path, xlabel, ylabel, log, ax)
        name, values = self._swept()
        order = np.argsort(values)
        shown = _evenly(order[np.asarray(self.converged)[order]], _MOST_CURVES)
        curves = [self._curve(k, experiment, f"{name} = {values[k]:.3g}") for k in shown]
        if not curves:
            raise ValueError("No point of the sweep converged, so there is nothing to draw.")
        return plot_curves(self._problem, curves, "Trajectories along the front", options)

    def to_dict(self) -> dict[str, Any]:
        """The result as plain numbers, ready for JSON."""
        keys = "beta gamma params mean variance converged budget_binds saturation"
        return reports.plain({key: getattr(self, key) for key in keys.split()})

    @property
    def _problem(self) -> FitProblem:
        return self._estimator.problem

    def _curve(self, point: int, experiment: int, label: str) -> Curve:
        estimates = Estimates(self._best.x[point], self._best.point.cost[point])

        def course(ts: np.ndarray, experiment: int) -> Course:
            return Course(self._estimator.outputs_at(estimates, experiment, ts))

        return Curve(experiment, label, course, partial(self._estimator.first_time, estimates))

    def _findings(self) -> list[Finding]:
        stops, counts = np.unique(self._best.stop, return_counts=True)
        return [
            Finding(
                SweepKind.NOT_CONVERGED,
                "at {count} points {reason}.",
                {"count": count, "reason": REASONS[Stop(stop)]},
                severity=Severity.FAILURE,
            )
            for stop, count in zip(stops.tolist(), counts.tolist(), strict=True)
            if stop != Stop.CONVERGED
        ]

    def _moment(self, which: int) -> Array:
        point = self._best.point
        xp = array_module(point)
        return xp.where(xp.isfinite(point.cost), two_costs(point)[which], np.nan)

    def _swept(self) -> tuple[str, np.ndarray]:
        name = "gamma" if self.beta is None else "beta"
        return name, np.asarray(getattr(self, name))

    def _remark(self, point: int) -> str:
        if not self.converged[point]:
            return "NOT CONVERGED"
        is_saturated = self.budget_binds is not None and not self.budget_binds[point]
        return "saturated" if is_saturated else ""

    def _row(self, point: int) -> list[str]:
        _, values = self._swept()
        estimates = self._best.x[point, :_MOST_COLUMNS]
        numbers = values[point], *estimates, self.mean[point], self.variance[point]
        return [*map(reports.number, numbers), self._remark(point)]

    def _report(self) -> list[Block]:
        if on_host(self._best.x) is None or self._best.x.ndim > 2:
            return ["Sweep(traced or batched)"]
        name, values = self._swept()
        header = [name, *self._problem.parameters.labels[:_MOST_COLUMNS], "mean", "variance", ""]
        return [
            f"Sweep over {name}: {int(self.converged.sum())} of {values.size} points converged; "
            f"the front saturates at beta = {reports.number(self.saturation, 4)}",
            Grid(header, [self._row(k) for k in _evenly(np.arange(values.size), _MOST_ROWS)]),
            *map(Alert, in_words(self._findings())),
        ]


def _evenly(items: np.ndarray, most: int) -> np.ndarray:
    return items[np.linspace(0, items.size - 1, min(most, items.size)).round().astype(int)]


def _swept_values(beta: ArrayLike | None, gamma: ArrayLike | None) -> Array:
    given = gamma if beta is None else beta
    if given is None or (beta is not None and gamma is not None):
        raise ValueError("Pass either beta=array or gamma=array to sweep.")
    name, highest = ("gamma", 1) if beta is None else ("beta", np.inf)
    values = read_settings(name, given, highest)
    if values.ndim != 1 or values.size == 0:
        raise ValueError(f"{name} must be a 1-D array of values, got the shape {values.shape}.")
    return array_module(values).array(values, float_dtype())


class _Swept(NamedTuple):
    starts: Descent
    """The search for the least mean."""
    best: Descent
    blends: Blend
    saturation: Array


def _sweep(estimator: SingleShooting, values: Array, effort: Effort, budgeted: bool) -> _Swept:
    problem = estimator.problem
    front = find_front(problem, estimator.criterion(dense=True), effort, values, budgeted)
    least_mean = two_costs(best_of(front.first_search, problem.box).point).first
    mean_at_least_variance = two_costs(best_of(front.second_search, problem.box).point).first
    beta = saturation(least_mean, mean_at_least_variance)
    return _Swept(front.first_search, front.best, front.blends, beta)


def sweep(
    model: Model | Sequence[Model],
    data: Data | Sequence[Data],
    free: Mapping[str, Bounds],
    *,
    beta: Float[ArrayLike, " points"] | None = None,
    gamma: Float[ArrayLike, " points"] | None = None,
    per_experiment: Sequence[str] = (),
    starts: int | Literal["auto"] = "auto",
    gradient: GradientRoute = "autodiff",
    max_iterations: int = 200,
    seed: int = 0,
    rtol: Tolerance | None = None,
    atol: Tolerance | None = None,
    steps: int | None = None,
    max_steps: int | None = None,
    method: str = "auto",
    throw: bool = True,
    max_events: int | None = None,
) -> Sweep:
    """Fit with `MinVariance` for each `beta`, or with `MeanVariance` for each `gamma`.

    The values may come in any order. The other arguments, and the errors, are those of `fit`.
    """
    values = _swept_values(beta, gamma)
    problem = read_problem(
        FitRequest(model, data, free, per_experiment, ErrorMoments()),
        SolverKeywords(rtol, atol, steps, max_steps, method, max_events, gradient),
    )
    effort = read_effort(starts, max_iterations, seed, problem.box)
    budgeted = gamma is None
    search = partial(_sweep, effort=effort, budgeted=budgeted)
    estimator, found = run_search(search, SingleShooting(problem), values, throw)
    return Sweep(
        beta=values if budgeted else None,
        gamma=None if budgeted else values,
        saturation=found.saturation,
        _best=found.best,
        _blends=found.blends,
        _estimator=estimator,
    )
