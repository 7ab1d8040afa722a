"""`Fit`, the result of fitting a `Model`, with its report and its plot.

`Estimate` supplies what every kind of fit has. `Fit` adds what takes the model, by handing its
problem to `uncertainty/` and `robust/`, and asks its objective whatever depends on the noise.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any, ClassVar, NoReturn

import equinox as eqx
import jax
import numpy as np
import numpy.typing as npt
from jaxtyping import Array, ArrayLike, Bool, Float

from .. import _plots as plots
from .._inference.covariance import Uncertainty, uncertainty
from .._inference.derived import Derived
from .._inference.estimate import Estimate, Search
from .._inference.report import number, plain
from .._inference.residuals import Series
from .._inference.sections import Experiments
from .._jax.arrays import array_module, on_host
from .._model.model import setting
from .._optimize.budget import Blend
from .._optimize.multistart import BoundedProblem
from .._solver import SolveError, output_times
from . import diagnosis
from .curves import Course, Curve, plot_experiments
from .data.measurements import Data
from .data.samples import RandomSamples
from .objectives.interface import CovarianceScale, Objective, Optimum
from .objectives.scoring import Aux
from .objectives.search import Minimum, evaluate, with_blocks
from .problem import FitProblem
from .robust.noise_study import Draws, NoiseStudy, noise_study, samples_to_draw
from .sensitivity_to_start import is_sensitive
from .start import far_from_start
from .subjects import Selection, report_layout, select
from .uncertainty.bands import Band, Estimated, by_solving, make_band
from .uncertainty.held import Held, HeldFunction, HeldParameter, OfModel
from .uncertainty.profile import Profile
from .uncertainty.profiling import profile_of
from .uncertainty.refits import Refits, refit

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_RIVAL_REACH = 25
"""By how many noise variances a local minimum may exceed the best and still win a refit."""


class Fit(Estimate):
    """The result of `fit`. Print it for a report."""

    _KIND: ClassVar[str] = "delay"

    _problem: FitProblem
    _objective: Objective
    _constraint: Blend | None
    _history: Float[Array, " iterations+1"] | None

    __repr__ = Estimate.__repr__

    @property
    def model(self) -> Any:
        """The model with the estimates in its fields; of several experiments, the first."""
        return self.models[0]

    @property
    def models(self) -> list[Any]:
        """The fitted model of each experiment."""
        x = self._search.best.x
        problem = self._problem
        if x.ndim > 1:
            return eqx.filter_vmap(lambda member: member.models)(self)
        return [problem.model(x, experiment) for experiment in range(len(problem.datas))]

    @property
    def mean(self) -> Float[Array, ""] | None:
        """The mean of the squared error over the data's distribution, if it has one."""
        return self._moment(0)

    @property
    def variance(self) -> Float[Array, ""] | None:
        """The variance of the squared error over the data's distribution, if it has one."""
        return self._moment(1)

    @property
    def budget(self) -> Float[Array, ""] | None:
        """Under `MinVariance`, the most that the mean may be."""
        return None if self._constraint is None else self._constraint.budget

    @property
    def budget_binds(self) -> Bool[Array, ""] | None:
        """Under `MinVariance`, whether the mean is held by its budget."""
        return None if self._constraint is None else self._constraint.binds

    @property
    def history(self) -> Float[Array, " iterations+1"] | None:
        """With an optax optimiser, the cost at the start and after each update."""
        return self._history

    @property
    def noise(self) -> dict[str, Any]:
        """The fitted `sd`, `dispersion` and `correlation_time`, each shaped like one output.

        It holds those that the objective has. Least squares without a sigma has `sd`.
        """
        return self._fitted_objective()._noise_by_name(self._optimum())

    @property
    def residuals(self) -> Any:
        """Measured minus fitted, shaped like the data's `ys`; a list for several experiments."""
        if self._batch_shape():
            return eqx.filter_vmap(lambda member: member.residuals)(self)
        datas = self._problem.datas
        xp = array_module((self._search, self._problem))
        if any(data.ys is None for data in datas):
            raise ValueError("The data has no ys, so there are no residuals.")
        each = [
            data._layout().unflatten(xp.asarray(data._samples().measured) - ys)
            for data, ys in zip(datas, self._fitted_outputs(), strict=True)
        ]
        return each if len(each) > 1 else each[0]

    @property
    def log_likelihood(self) -> Float[Array, ""]:
        """With its constants. Least squares counts as normal errors; other costs give NaN."""
        return self._fitted_objective()._log_likelihood(self._optimum())

    @property
    def aic(self) -> Float[Array, ""]:
        """Akaike's criterion. Fitted noise levels count as parameters."""
        return 2 * self._parameter_count() - 2 * self.log_likelihood

    @property
    def bic(self) -> Float[Array, ""]:
        """The Bayesian information criterion."""
        count = self._optimum().aux.measurements
        xp = array_module(count)
        return self._parameter_count() * xp.log(xp.maximum(count, 1)) - 2 * self.log_likelihood

    def derive(self, function: Callable[[Any], Any], experiment: int | str = 0) -> Derived:
        """A function of the fitted model, such as R0 or a half-life, with its standard error.

        Args:
            function: Takes a model, and returns a number, an array or a dict of those. JAX must be
                able to differentiate it.
            experiment: Whose model it gets: a position from 0, or a name as text.

        Example:
            `fit.derive(lambda model: jnp.log(2) / model.rate).interval()`
        """
        self._require_errors("derive")
        own = self._position_of(experiment)
        derived = self._derive(function, partial(self._problem.model, experiment=own))
        return replace(derived, _name=self._label_of(function, own))

    def profile(
        self, name: str | Callable[[Any], Any], level: float = 0.95, *, experiment: int | str = 0
    ) -> Profile:
        """The profile-likelihood interval, which may be lopsided.

        Args:
            name: One of `names`, or a function of the model as for `derive` that gives one number.
            level: The interval's confidence.
            experiment: Whose model a function gets.
        """
        return profile_of(self, name, level, self._position_of(experiment))

    def bootstrap(self, realisations: int = 1000, key: ArrayLike = 0) -> Refits:
        """Fits to data simulated from this one. Each also tries the minima that rival this one.

        A `Likelihood` draws from its family. Least squares draws normal errors of the data's sigma,
        or else resamples its residuals.
        """
        scale = self._require_errors("bootstrap")
        x = self._single_x()
        fitted = [np.asarray(ys) for ys in self._fitted_outputs()]
        sources = self._fitted_objective()._bootstrap_samples(self._optimum(), fitted)
        reach = self.cost + _RIVAL_REACH * scale.cost_rise
        near = [list(rival["params"].values()) for rival in self.rivals if rival["cost"] < reach]
        return self._refit(np.array([x, *near[:3]], x.dtype), sources, Draws(realisations, key))

    def predict(self, ts: npt.ArrayLike, level: float = 0.95, experiment: int | str = 0) -> Band:
        """The outputs at `ts`, with bands for the true ones and for new measurements."""
        self._require_errors("predict")
        experiment = self._position_of(experiment)
        quantile = float(self._quantile(level))
        problem = self._problem
        samples = problem.datas[experiment]._samples()
        edges = partial(self._fitted_objective()._band, self._optimum(), samples)
        times = np.asarray(output_times(ts))
        return make_band(times, self._estimated(times, experiment), quantile, edges, samples)

    def noise_study(
        self,
        realisations: int = 100_000,
        key: ArrayLike = 0,
        *,
        data: Data | Sequence[Data] | None = None,
        shift: npt.ArrayLike = 0.0,
    ) -> NoiseStudy:
        """The fitted model's squared error over random measurements.

        Args:
            realisations: How many sets of measurements to draw.
            key: A random key or a seed. It alone decides the draws.
            data: Data with another distribution to draw from, at the same times.
            shift: Added to every draw: a number, or one for each time, output or value.
        """
        x = self._single_x()
        draws = Draws(realisations, key, data, shift)
        return noise_study(self._problem, x, self.converged, draws)

    def refit(
        self,
        realisations: int = 1000,
        key: ArrayLike = 0,
        *,
        data: Data | Sequence[Data] | None = None,
    ) -> Refits:
        """A fit to each of many draws of the measurements, from these estimates.

        The arguments are those of `noise_study`. The objectives for a distribution refit by least
        squares, since one draw has none.
        """
        self._objective._for_refits()  # a Cost refuses, whatever the data
        sources = [
            RandomSamples(s.measured, s.moments) for s in samples_to_draw(self._problem, data)
        ]
        return self._refit(self._single_x()[None], sources, Draws(realisations, key))

    def plot(
        self,
        path: plots.Path = None,
        *,
        experiments: Selection | None = None,
        xlabel: str | None = None,
        ylabel: plots.Labels = None,
        log: plots.Log = False,
        ax: plots.Panels = None,
        band: bool = True,
    ) -> "Figure":
        """Draw the data and the fitted curve: with the residuals, or in a panel for each subject.

        Args:
            path: Where to save the figure. Without it, the figure stays open in pyplot.
            experiments: Those to draw, by name or by position. By default, up to 36 panels.
            xlabel: The label of the time axis.
            ylabel: One label, a list with one for each output, or a dict by the outputs' names.
            log: True for a logarithmic vertical axis; or `"x"`, `"y"` or `"xy"`.
            ax: Axes to draw in, without residuals: one for each output, which the experiments
                share, or one for each output of each experiment.
            band: Whether to shade the 95% confidence band of `predict`, if the fit has one.
        """
        options = plots.PlotOptions(path, xlabel, ylabel, log, ax)
        curve = Curve(
            self._single_x(), 0, "fitted", partial(self._course, band=band), self._first_time
        )
        title = f"Fit of {type(self.model).__name__}"
        return plot_experiments(self._problem, curve, experiments, title, options)

    def to_dict(self) -> dict[str, Any]:
        """The result as plain numbers, ready for JSON; None stands for NaN and infinity."""
        more = {key: getattr(self, key) for key in ("mean", "variance", "budget", "budget_binds")}
        if not np.isnan(self.log_likelihood).all():
            more |= {key: getattr(self, key) for key in ("noise", "log_likelihood", "aic", "bic")}
        return super().to_dict() | plain({k: v for k, v in more.items() if v is not None})

    def _position_of(self, experiment: int | str) -> int:
        if isinstance(experiment, str):
            return select(self._problem.parameters, experiment)[0]
        if experiment not in range(count := len(self._problem.datas)):
            raise ValueError(
                f"experiment must be from 0 to {count - 1}, or a name as text; got {experiment!r}."
            )
        return experiment

    def _label_of(self, function: Callable[[Any], Any], experiment: int) -> str:
        """The function's name; with the experiment's, if experiments have numbers of their own."""
        name = getattr(function, "__name__", "derived").replace("<lambda>", "derived")
        several = len(self._problem.datas) > 1
        parameters = self._problem.parameters
        return name + f" ({parameters.experiment_label(experiment)})" * (
            several and bool(parameters.per_experiment)
        )

    def _held_parameter(self, index: int) -> Held:
        return HeldParameter(self._bounded(with_blocks(self._problem)), index)

    def _held_function(self, quantity: OfModel, experiment: int, stiffness: float) -> Held:
        arrays = self._problem.model_arrays[experiment]
        return HeldFunction(self._bounded(self._problem), quantity, arrays, stiffness)

    def _bounded(self, problem: FitProblem) -> BoundedProblem:
        box = jax.tree.map(np.asarray, self._search.box)
        return BoundedProblem(problem.cost_function, problem.args, box)

    def _estimated(self, ts: np.ndarray, experiment: int) -> Estimated:
        return by_solving(self._problem, experiment, self._search.best, self._errors(), ts)

    def _first_time(self, experiment: int) -> float:
        """Where the plotted curve begins."""
        return float(setting(self._problem.model(self._search.best.x, experiment), "start_time"))

    def _fitted_outputs(self) -> list[Array]:
        """Each experiment's flat outputs at the times of its data."""
        return self._problem.fitted(self._search.best.x)

    def _evaluated_at(self, x: np.ndarray) -> "Fit | None":
        """This fit as if it had ended at `x`."""
        box = self._problem.box
        x = x.astype(self._problem.start.dtype)
        wide = box._replace(lower=np.minimum(box.lower, x), upper=np.maximum(box.upper, x))
        best = evaluate(replace(self._problem, box=wide), x)
        return replace(self, _search=replace(self._search, best=best._replace(x=x)))

    def _parameter_count(self) -> Array:
        """For the information criteria. A parameter held by equal bounds is not fitted."""
        box = self._search.box
        implied = self._objective._implied_parameters(self._optimum())
        return (box.lower < box.upper).sum(axis=-1, dtype=self.cost.dtype) + implied

    def _single_x(self) -> Array:
        """The estimates, for work that needs one fit with known numbers."""
        x = on_host(self._search.best.x)
        if x is None or x.ndim > 1:
            raise ValueError(
                "This needs a single fit, outside jit. Pick one of a batch with "
                "jax.tree.map(lambda leaf: leaf[i], fits)."
            )
        return x

    def _course(self, ts: np.ndarray, experiment: int, band: bool) -> Course | None:
        """What `predict` gives for a plot; None for a fit that can't predict."""
        if self._covariance_scale() is None or not np.isfinite(self.cost):
            return None
        try:
            found = self.predict(ts, experiment=experiment)
        except (NotImplementedError, SolveError):
            # An objective may have no bands, and a solution no derivatives; the curve still helps.
            return None
        return Course(found.ys, (found.low, found.high) if band else None)

    def _require_errors(self, method: str) -> CovarianceScale:
        """Raise unless this is a single fit that has standard errors."""
        self._single_x()
        scale = self._covariance_scale()
        if scale is None or not np.isfinite(self.cost):
            self._refuse_intervals(
                f"{method} needs a least-squares fit or a likelihood, with standard errors."
            )
        return scale

    def _refuse_intervals(self, reason: str) -> NoReturn:
        self._objective._refuse_intervals(reason)

    def _is_nuisance(self) -> Bool[np.ndarray, " p"]:
        return self._problem.parameters.is_noise

    def _quantile(self, level: float) -> np.ndarray:
        scale = self._covariance_scale()
        return super()._quantile(level) * (1 if scale is None else scale.widening)

    def _refit(
        self, starts: Array | np.ndarray, sources: list[RandomSamples], draws: Draws
    ) -> Refits:
        args = self._problem.args._replace(objective=self._objective._for_refits())
        unidentified = np.isinf(self._errors().stderr)
        return refit(replace(self._problem, args=args), starts, sources, draws, unidentified)

    def _moment(self, which: int) -> Array | None:
        if any(data._distribution is None for data in self._problem.datas):
            return None
        xp = array_module(self._search)
        moments = Aux.unpack(self._search.best.point.aux).moments
        return xp.where(xp.isfinite(self.cost), moments[..., which], np.nan)[()]

    def _fitted_objective(self) -> Objective:
        """The objective, with the estimates of its own parameters if it has any."""
        noise = self._problem.parameters.noise_values(self._search.best.x)
        return self._objective._with_noise(noise)

    def _optimum(self) -> Optimum:
        return Optimum(
            point=self._search.best.point,
            at_bound=self._pinned(),
            accuracy=self._search.box.accuracy,
            names=self.names,
            is_noise=self._is_nuisance(),
            datas=self._problem.datas,
            measured=self._problem.cost_function.groups[0].measured,
            constraint=self._constraint,
        )

    def _covariance_scale(self) -> CovarianceScale | None:
        """None if the fit has no standard errors."""
        if self._search.best.point.curvature.size == 0:
            return None
        with np.errstate(invalid="ignore"):
            return self._fitted_objective()._covariance_scale(self._optimum())

    def _noise_degrees_of_freedom(self) -> Array | None:
        scale = self._covariance_scale()
        return None if scale is None else scale.degrees_of_freedom

    def _stderr_factor_for_exact_data(self) -> float:
        if self._covariance_scale() is None:
            return 1.0
        return self._fitted_objective()._stderr_factor_for_exact_data(self._optimum())

    def _uncertainty(self, held: Array | None = None) -> Uncertainty | None:
        """With the parameters that are `held` as known; by default, those at their bounds."""
        if (scale := self._covariance_scale()) is None:
            return None
        with np.errstate(invalid="ignore"):
            held = self._pinned() if held is None else held
            return uncertainty(self._search.best.point.curvature / 2, scale.factor, held)

    def _experiments(self) -> Experiments | None:
        return report_layout(self._problem.parameters)

    def _summary(self) -> list[str]:
        count = len(self._problem.datas)
        title = f"Fit of {type(self.model).__name__}" + f" to {count} experiments" * (count > 1)
        lines = [title, *self._fitted_objective()._report_lines(self._optimum())]
        if self.mean is not None:
            mean = number(self.mean)
            variance = number(self.variance)
            lines.append(f"Squared error: mean {mean}, variance {variance}")
        return lines

    def _own_warnings(self) -> list[str]:
        return diagnosis.all_warnings(self)

    def _residual_series(self) -> list[Series]:
        fitted = [np.asarray(ys) for ys in self._fitted_outputs()]
        return diagnosis.residual_series(self._fitted_objective(), self._optimum(), fitted)

    def _residual_warnings(self) -> list[str]:
        return diagnosis.residual_warnings(self)

    def _advice_on_sensitivity(self) -> str | None:
        """What to try if correlated residuals may come from the model's hold on its start."""
        return diagnosis.FIT_THE_PATH if is_sensitive(self._problem, self._search.best.x) else None

    def _start_hint(self) -> str | None:
        """For a poor fit whose model may begin at the wrong time."""
        return far_from_start(self._problem, poor_fit=True)


def make_fit(problem: FitProblem, objective: Objective, minimum: Minimum) -> Fit:
    """The result for what `objective` found."""
    starts = minimum.starts
    # Under a constraint the starts minimised another cost. Marked unfinished, they are no rivals.
    stops = starts.stop * int(minimum.constraint is None)
    search = Search(minimum.best, problem.start, problem.box, starts.x, starts.point.cost, stops)
    return Fit(search, problem.parameters, problem, objective, minimum.constraint, minimum.history)
