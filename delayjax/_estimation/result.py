"""`Fit`, the result of fitting a `Model`, with its report and its plot.

`Estimate` supplies what every kind of fit has. `Fit` holds an estimator and what that found, and
hands all other work to them, to its objective, and to `uncertainty/` and `robust/`.
"""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any, ClassVar, NoReturn

import equinox as eqx
import numpy as np
import numpy.typing as npt
from jaxtyping import Array, ArrayLike, Bool, Float, PyTree

from .. import _plots as plots
from .._inference.covariance import Uncertainty
from .._inference.derived import Derived, LinearisedQuantity, linearise
from .._inference.estimate import Estimate
from .._inference.findings import Finding
from .._inference.report import name_list, number, plain
from .._inference.search import Search
from .._inference.sections import Experiments
from .._jax.arrays import array_module
from .._jax.memo import remembered
from .._optimize.budget import Blend
from .._optimize.descent import Stop
from .._solver import SolveError, output_times
from .curves import Course, Curve, plot_experiments
from .data.measurements import Data
from .diagnosis import UsualIntervals, diagnose
from .estimators.interface import Estimator, Minimum
from .fitted import Fitted
from .problem import FitProblem
from .robust.noise_study import Draws, NoiseStudy, noise_study
from .subjects import Selection, function_label, position_of, report_layout
from .uncertainty.bands import Band, predict_band
from .uncertainty.holds import hold_function, hold_parameter
from .uncertainty.profile import Profile, profile_of
from .uncertainty.refits import Refits, bootstrap, refit_to_draws

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Fit(Estimate):
    """The result of `fit`. Print it for a report."""

    _KIND: ClassVar[str] = "delay"

    _estimator: Estimator
    _latent: PyTree
    _constraint: Blend | None
    _history: Float[Array, " iterations+1"] | None

    __repr__ = Estimate.__repr__

    @property
    def model(self) -> Any:
        """The model with the estimates in its fields; of several experiments, the first."""
        if self._batch_shape():
            return eqx.filter_vmap(lambda member: member.model)(self)
        return self._problem.model(self._search.best.x)

    @property
    def models(self) -> list[Any]:
        """The fitted model of each experiment."""
        if self._batch_shape():
            return eqx.filter_vmap(lambda member: member.models)(self)
        return [self._problem.model(self._search.best.x, k) for k in self._problem.experiments]

    @property
    def mean(self) -> Float[Array, ""] | None:
        """The mean of the squared error over the data's distribution, if it has one."""
        return self._error_moment(0)

    @property
    def variance(self) -> Float[Array, ""] | None:
        """The variance of the squared error over the data's distribution, if it has one."""
        return self._error_moment(1)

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
        fitted = self._fitted
        return fitted.objective._noise_by_name(fitted.optimum)

    @property
    def residuals(self) -> Any:
        """Measured minus fitted, shaped like the data's `ys`; a list for several experiments."""
        if self._batch_shape():
            return eqx.filter_vmap(lambda member: member.residuals)(self)
        datas = self._problem.datas
        if any(data.ys is None for data in datas):
            raise ValueError("The data has no ys, so there are no residuals.")
        xp = array_module((self._search, self._problem))
        each = [
            data._layout().unflatten(xp.asarray(data._samples().measured) - ys)
            for data, ys in zip(datas, self._fitted.outputs, strict=True)
        ]
        return each if len(each) > 1 else each[0]

    @property
    def log_likelihood(self) -> Float[Array, ""]:
        """With its constants. Least squares counts as normal errors; other costs give NaN."""
        return self._fitted.log_likelihood

    @property
    def aic(self) -> Float[Array, ""]:
        """Akaike's criterion. Fitted noise levels count as parameters."""
        fitted = self._fitted
        return 2 * fitted.parameter_count - 2 * fitted.log_likelihood

    @property
    def bic(self) -> Float[Array, ""]:
        """The Bayesian information criterion."""
        fitted = self._fitted
        n_values = fitted.optimum.diagnostics.measurements
        xp = array_module(n_values)
        return fitted.parameter_count * xp.log(xp.maximum(n_values, 1)) - 2 * fitted.log_likelihood

    def derive(self, function: Callable[[Any], Any], experiment: int | str = 0) -> Derived:
        """A function of the fitted model, such as R0 or a half-life, with its standard error.

        Args:
            function: Takes a model, and returns a number, an array or a dict of those. JAX must be
                able to differentiate it.
            experiment: Whose model it gets: a position from 0, or a name as text.

        Example:
            `fit.derive(lambda model: jnp.log(2) / model.rate).interval()`
        """
        parameters = self._with_errors("derive").problem.parameters
        position = position_of(parameters, experiment)
        derived, quantity = self._to_first_order(function, position)
        places = parameters.model_index[position]
        return self._checked(derived, quantity, places, "Use profile(function).")

    def profile(
        self, name: str | Callable[[Any], Any], level: float = 0.95, *, experiment: int | str = 0
    ) -> Profile:
        """The profile-likelihood interval, which may be lopsided.

        Args:
            name: One of `names`, or a function of the model as for `derive` that gives one number.
            level: The interval's confidence.
            experiment: Whose model a function gets.
        """
        position = position_of(self._problem.parameters, experiment)
        fitted = self._with_errors("profile")
        quantile = float(self._quantile(level))
        if callable(name):
            derived, _ = self._to_first_order(name, position)
            places = self._problem.parameters.model_index[position]
            plausible = self._plausible_points(places, radius=0.95 * quantile)
            hold = hold_function(fitted, name, position, derived, quantile, plausible)
            findings = self._findings_on(name, position)
        elif name in self.names:
            hold = hold_parameter(fitted, self.names.index(name), self._errors().stderr, quantile)
            findings = self._findings()
        else:
            raise ValueError(f"{name!r} is not among the fitted {name_list(self.names)}.")
        return profile_of(fitted, hold, level, quantile, self.rivals, findings)

    def bootstrap(self, realisations: int = 1000, key: ArrayLike = 0) -> Refits:
        """Fits to data simulated from this one. Each also tries the minima that rival this one.

        A `Likelihood` draws from its family. Least squares draws normal errors of the data's sigma,
        or else resamples its residuals.
        """
        fitted = self._with_errors("bootstrap")
        return bootstrap(fitted, Draws(realisations, key), self._intervals(), self._findings())

    def predict(self, ts: npt.ArrayLike, level: float = 0.95, experiment: int | str = 0) -> Band:
        """The outputs at `ts`, with bands for the true ones and for new measurements."""
        fitted = self._with_errors("predict")
        position = position_of(fitted.problem.parameters, experiment)
        times = np.asarray(output_times(ts))
        band = predict_band(fitted, position, times, self._errors(), float(self._quantile(level)))
        return replace(band, warnings=self.warnings)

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
        self._require_single()
        draws = Draws(realisations, key, data, shift)
        study = noise_study(self._estimator, self._search.best.x, self.converged, draws)
        return replace(study, warnings=self.warnings)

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
        self._require_evaluated("refit")
        draws = Draws(realisations, key, data)
        return refit_to_draws(self._fitted, draws, self._errors().stderr, self._findings())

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
        self._require_single()
        curve = Curve(
            experiment=0,
            label="fitted",
            course=partial(self._course, band=band),
            first_time=partial(self._estimator.first_time, self._fitted.estimates),
        )
        title = f"Fit of {type(self.model).__name__}"
        return plot_experiments(self._problem, curve, experiments, title, options)

    def to_dict(self) -> dict[str, Any]:
        """The result as plain numbers, ready for JSON; None stands for NaN and infinity."""
        keys = ["mean", "variance", "budget", "budget_binds"]
        if not np.isnan(self.log_likelihood).all():
            keys += ["noise", "log_likelihood", "aic", "bic"]
        more = {key: getattr(self, key) for key in keys}
        return super().to_dict() | plain({k: v for k, v in more.items() if v is not None})

    # Helpers

    @property
    def _problem(self) -> FitProblem:
        return self._estimator.problem

    @property
    def _fitted(self) -> Fitted:
        return Fitted(self._estimator, self._search, self._latent, self._constraint)

    def _to_first_order(
        self, function: Callable[[Any], Any], experiment: int
    ) -> tuple[Derived, LinearisedQuantity]:
        """`derive` without its check of the interval, which a profile has no use for."""
        model_at = partial(self._problem.model, experiment=experiment)
        quantity = linearise(function, model_at, self._search.best.x)
        findings = self._findings_on(function, experiment)
        derived = self._derive(quantity, findings, "Use profile(function).")
        name = function_label(self._problem.parameters, function, experiment)
        return replace(derived, _name=name), quantity

    def _findings_on(self, function: Callable[[Any], Any], experiment: int) -> list[Finding]:
        """For a function of one experiment's model: the estimator's doubts, and then the fit's."""

        def of_numbers(x: Array) -> Any:
            return function(self._problem.model(x, experiment))

        doubts = self._estimator.doubts_on_function(of_numbers, self._search.best.x)
        return [*doubts, *self._findings()]

    def _require_evaluated(self, method: str) -> None:
        """Raise unless this is a single fit, which found a finite cost."""
        self._require_single()
        if not np.isfinite(self.cost):
            raise ValueError(
                f"{method} needs a fit that worked, but this one could not be evaluated at any "
                "start. Print it for the cause."
            )

    def _with_errors(self, method: str) -> Fitted:
        """`_fitted`, if this is a single fit that has standard errors."""
        self._require_evaluated(method)
        fitted = self._fitted
        if not fitted.has_errors:
            self._refuse_intervals(
                f"{method} needs a least-squares fit or a likelihood, with standard errors."
            )
        return fitted

    def _error_moment(self, which: int) -> Array | None:
        has_distribution = all(data._distribution is not None for data in self._problem.datas)
        # Latent unknowns would follow each draw, so the moments at fixed outputs don't apply.
        if not has_distribution or self._latent is not None:
            return None
        xp = array_module(self._search)
        moment = self._search.best.point.info.error_moments[..., which]
        return xp.where(xp.isfinite(self.cost), moment, np.nan)[()]

    def _course(self, ts: np.ndarray, experiment: int, band: bool) -> Course:
        """What a plot draws: as `predict` gives it if that works, and else without a band."""
        fitted = self._fitted
        if fitted.has_errors:
            # An objective may have no bands, and a solution no derivatives; the curve still helps.
            with suppress(NotImplementedError, SolveError):
                found = self.predict(ts, experiment=experiment)
                return Course(found.ys, (found.low, found.high) if band else None)
        return Course(self._estimator.outputs_at(fitted.estimates, experiment, ts))

    def _intervals(self) -> UsualIntervals:
        reach = float(self._quantile(0.95)) if self._fitted.has_errors else np.nan
        return UsualIntervals(
            stderr=np.asarray(self._errors().stderr),
            reach=reach * self._stderr_factor_for_exact_data(),
            rivals=self.rivals,
            any_poorly_determined=bool(self._is_poorly_determined().any()),
        )

    # What `Estimate` asks for

    def _uncertainty(self) -> Uncertainty | None:
        return self._fitted.uncertainty()

    def _quantile(self, level: float) -> np.ndarray:
        scale = self._fitted.covariance_scale
        return super()._quantile(level) * (1 if scale is None else scale.widening)

    def _noise_degrees_of_freedom(self) -> Array | None:
        scale = self._fitted.covariance_scale
        return None if scale is None else scale.degrees_of_freedom

    def _stderr_factor_for_exact_data(self) -> float:
        fitted = self._fitted
        if fitted.covariance_scale is None:
            return 1.0
        return fitted.objective._stderr_factor_for_exact_data(fitted.optimum)

    def _refuse_intervals(self, reason: str) -> NoReturn:
        self._problem.objective._refuse_intervals(reason)

    def _is_nuisance(self) -> Bool[np.ndarray, " p"]:
        return self._problem.parameters.is_noise

    def _experiments(self) -> Experiments | None:
        return report_layout(self._problem.parameters)

    def _summary(self) -> list[str]:
        fitted = self._fitted
        count = len(fitted.problem.datas)
        title = f"Fit of {type(self.model).__name__}"
        if count > 1:
            title += f" to {count} experiments"
        lines = [title, *fitted.objective._report_lines(fitted.optimum)]
        if self.mean is not None:
            lines.append(
                f"Squared error: mean {number(self.mean)}, variance {number(self.variance)}"
            )
        return lines + self._estimator.report_lines(fitted.estimates)

    @remembered
    def _own_findings(self) -> list[Finding]:
        return diagnose(self._fitted, self._intervals(), was_trained=self._history is not None)


def make_fit(estimator: Estimator, minimum: Minimum) -> Fit:
    """The result for what `estimator` found."""
    problem = estimator.problem
    starts = minimum.starts
    stops = starts.stop
    if minimum.constraint is not None:
        # The starts minimised another cost. Marked as unfinished, they count as no rivals.
        stops = array_module(stops).full_like(stops, int(Stop.RUNNING))
    return Fit(
        _search=Search(
            minimum.best, problem.start, problem.box, starts.x, starts.point.cost, stops
        ),
        _free=problem.parameters,
        _estimator=estimator,
        _latent=minimum.latent,
        _constraint=minimum.constraint,
        _history=minimum.cost_history,
    )
