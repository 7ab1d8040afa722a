"""`Fit`: the result of fitting a linear model.

`Estimate` gives the parameters, their standard errors and the frame of the report. This adds the
fitted model, its validation and figure, the covariance that suits each criterion, and the
intervals of `_intervals`.
"""

import re
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, ClassVar

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float, PyTree

from .. import _plots as plots
from .._inference.covariance import Uncertainty, uncertainty
from .._inference.derived import Derived, linearise
from .._inference.display import Block
from .._inference.estimate import Estimate, EstimateKind
from .._inference.findings import Finding, in_words
from .._inference.report import number, plain
from .._inference.sections import Rival
from .._jax.arrays import array_module
from .._jax.memo import remembered
from .._model.free import Free
from . import _warnings as checks
from ._convert import Converted, to_control, to_scipy
from ._criteria import LeastSquares, Posterior, PredictionCriterion, read_criterion
from ._dead_time import DeadTimeProfile, DeadTimeProfiler
from ._derived import with_intervals_of
from ._diagnostics import Validation, validate, with_own_offset
from ._figure import fit_figure
from ._intervals import ConfidenceRegion
from ._models import plant_paths
from ._noise import has_disturbance
from ._plants import report as plant_report
from ._plants.findings import ranked_findings, verdict
from ._plants.identification import Identification
from ._prediction import one_step_predictions
from ._record import Record
from ._scoring import FitData, Scoring, Totals
from ._widening import LocalPredictions, Widening, local_predictions, widening

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_PLANT_DEAD_TIME = re.compile(r"plant.*dead_time")
_PLANT_LATER_LAG = re.compile(r"plant.*time_constants\[[1-9]\d*\]")
_MOST_CAPTION_LINES = 4


class Fit(Estimate):
    """The result of `linear.fit` and `linear.identify`. Print it for a report."""

    _KIND: ClassVar[str] = "linear"

    _free: Free = eqx.field(static=True)  # pyright: ignore[reportIncompatibleVariableOverride]
    _data: FitData
    _criterion: PredictionCriterion
    _information: Float[Array, "p p"] | None
    """For a criterion that looks further than one sample, in place of its curvature."""
    _identified: Identification | None = eqx.field(static=True, default=None)
    """What else `identify` found out."""

    # The public interface.

    @property
    def model(self) -> PyTree:
        """The model with the estimates in its fields."""
        if self._batch_shape():
            return eqx.filter_vmap(lambda member: member.model)(self)
        return self._model_at(self._search.best.x)

    @property
    def aic(self) -> Float[Array, ""]:
        """Akaike's criterion, for normal errors; NaN unless the horizon is 1."""
        count, cost = Totals.of(self._search.best.point)
        n_parameters = len(self.names)
        if isinstance(self._criterion, LeastSquares):
            # As a negative log-likelihood, with the noise level as one more parameter.
            n_parameters += 1
            with np.errstate(divide="ignore"):
                cost = count / 2 * (array_module(cost).log(2 * np.pi * cost / count) + 1)

        aic = 2 * (cost + n_parameters)
        return aic if self._criterion.horizon == 1 else aic * np.nan

    @property
    def warnings(self) -> list[str]:
        """What a reader of the estimates should know. `identify` puts the most serious first."""
        return in_words(self._findings())

    def interval(self, level: float = 0.95) -> dict[str, PyTree]:
        """Low and high for each parameter.

        A dead time's interval comes from its whole profile, and may be lopsided. All are widened if
        the residuals are correlated. Under `jit` or `vmap`, or for a horizon past 1, they come from
        the standard errors alone.
        """
        if self._batch_shape() or self._is_traced():
            return super().interval(level)
        ends = self._confidence_region().parameter_ends(level)
        return self._free.by_name(ends)  # pyright: ignore[reportArgumentType]

    def derive(self, function: Callable[[Any], Any]) -> Derived:
        """A function of the fitted model with its standard error, as for `delayjax.Fit.derive`.

        Its `interval()` makes the same allowances as the fit's own, so a function that returns one
        parameter gets that parameter's interval. An end is NaN if the function is not defined
        throughout the parameters' intervals.
        """
        self._require_single()
        quantity = linearise(function, self._model_at, self._search.best.x)
        derived = self._derive(quantity, self._findings(), "Widen that bound, if you can.")
        derived = with_intervals_of(self._confidence_region(), derived, quantity)
        places = np.arange(len(self.names))
        cure = "Derive a smooth part of it, and map that interval."
        return self._checked(derived, quantity, places, cure)

    @property
    def rivals(self) -> list[Rival]:
        """The other local minima that the search found, unless they are far worse."""
        weight = float(Totals.of(self._search.best.point).weight)
        cost = float(self.cost)
        # Far worse is twice the sum of squares, or 10 plus 0.02 for each error in log-likelihood.
        margin = cost if isinstance(self._criterion, LeastSquares) else 0.02 * weight + 10
        return [rival for rival in super().rivals if rival["cost"] < cost + margin]

    def validate(
        self, record: Record | None = None, skip: int | None = None, *, own_offset: bool = False
    ) -> Validation:
        """The model's errors on its own record, or on another that starts at rest.

        Args:
            record: By default the one that was fitted.
            skip: How many errors at the start to leave out: by default as in the fit, or none of
                another record.
            own_offset: Give another record the offset that suits it best; and so for a drift that
                is no integrator's imbalance.
        """
        model = self.model
        if record is None:
            return validate(model, self._record, self._skip if skip is None else skip)

        if getattr(model, "initial_state", None) is not None:
            model = eqx.tree_at(lambda m: m.initial_state, model, 0 * model.initial_state)
        if own_offset:
            model = with_own_offset(model, record, skip or 0)
        return validate(model, record, skip or 0)

    def to_scipy(self, output: int = 0, input: int = 0, *, pade: int | None = None) -> Converted:
        """One path as `(system, dead_time)`; see `linear.to_scipy`."""
        return to_scipy(self.model._plant()[output][input], pade)

    def to_control(self, output: int = 0, input: int = 0, *, pade: int | None = None) -> Converted:
        """One path as `(system, dead_time)`; see `linear.to_control`."""
        return to_control(self.model._plant()[output][input], pade)

    def plot(
        self,
        path: plots.Path = None,
        *,
        inputs: Sequence[str] | None = None,
        outputs: Sequence[str] | None = None,
        xlabel: str | None = None,
        ylabel: plots.Labels = None,
        log: plots.Log = False,
        ax: plots.Panels = None,
    ) -> "Figure":
        """Draw the fit, the residuals, their autocorrelation and the step responses.

        `inputs` and `outputs` are names for the axes. The other arguments are those of
        `delayjax.Fit.plot`; `ax` has axes for each output, which get only its fit.
        """
        options = plots.PlotOptions(path, xlabel, ylabel, log, ax)
        model = self.model
        found = self._identified
        formulas = [] if found is None else plant_report.formulas(model, found)
        return fit_figure(
            model,
            self._record,
            self._validation(),
            options,
            inputs=inputs,
            outputs=outputs,
            caption="\n".join(formulas[:_MOST_CAPTION_LINES]),
        )

    def to_dict(self) -> dict[str, Any]:
        """The result as plain numbers, ready for JSON; None stands for NaN and infinity."""
        more: dict[str, object] = {"aic": self.aic, **self._validation()._figures()}
        if self._identified is not None:
            more["verdict"] = verdict(self._findings())
        return super().to_dict() | plain(more)

    # The model and its record.

    @property
    def _record(self) -> Record:
        return self._data.setting.record

    @property
    def _skip(self) -> int:
        return int(self._data.setting.skip)

    def _model_at(self, x: Array | np.ndarray) -> PyTree:
        return self._free.model(self._data.arrays, x)  # pyright: ignore[reportArgumentType]

    @remembered
    def _padded_data(self) -> FitData:
        """As `identify` compiled it. Another fit's model may blow up past the record's end."""
        return self._data if self._identified is None else self._data.padded()

    @remembered
    def _validation(self) -> Validation:
        return self.validate()

    # Standard errors.

    def _pinned(self) -> Array:
        """A lag that `identify` shrank to nothing isn't known: it trades against the dead time."""
        pinned = super()._pinned()
        if self._identified is None:
            return pinned
        is_later_lag = np.array([bool(_PLANT_LATER_LAG.fullmatch(name)) for name in self.names])
        has_vanished = is_later_lag & (self._search.best.x <= self._search.box.lower)
        return pinned & ~has_vanished

    def _is_nuisance(self) -> np.ndarray:
        """`identify` chose the noise parameters itself, and the user any that are fixed."""
        if self._identified is None:
            return super()._is_nuisance()
        is_noise = np.array([name.startswith(("disturbance", "measure")) for name in self.names])
        is_fixed = np.asarray(self._search.box.lower == self._search.box.upper)
        return is_noise | is_fixed

    def _noise_degrees_of_freedom(self) -> Array | None:
        if self._information is not None or not isinstance(self._criterion, LeastSquares):
            return None
        return Totals.of(self._search.best.point).weight - (~self._pinned()).sum(axis=-1)

    def _uncertainty(self) -> Uncertainty:
        xp = array_module(self)
        point = self._search.best.point
        freedom = self._noise_degrees_of_freedom()
        information = point.curvature if self._information is None else self._information
        variance = xp.ones_like(point.cost)
        if freedom is not None:
            # The curvature of a sum of squares is 2 J'J, so the residual variance is doubled too.
            variance = 2 * point.cost / xp.where(freedom > 0, freedom, np.nan)
        with np.errstate(invalid="ignore"):
            return uncertainty(xp.asarray(information), variance, self._pinned())

    # Intervals. Their costly parts are remembered, and not the region itself: that refers to the
    # fit through `_quantile`, and would keep it alive.

    def _confidence_region(self) -> ConfidenceRegion:
        # Past a horizon of 1 the cost is no likelihood, and has no profile. Its standard errors
        # are a sandwich already.
        is_one_step = self._criterion.horizon == 1
        return ConfidenceRegion(
            x=np.asarray(self._search.best.x),
            stderr=np.asarray(self._errors().stderr),
            box=self._search.box,
            quantile=self._quantile,
            widening=self._widening() if is_one_step else Widening.none(len(self.names)),
            profiles=self._dead_time_profiles() if is_one_step else (),
        )

    @remembered
    def _local_predictions(self) -> LocalPredictions:
        # Not through `self`, which a remembered function must not keep alive.
        free = self._free
        arrays = self._data.arrays
        padded = self._padded_data().setting.record
        count = len(self._record.u)

        def predictions(x: np.ndarray) -> np.ndarray:
            model = free.model(arrays, x)  # pyright: ignore[reportArgumentType]
            return np.asarray(one_step_predictions(model, padded), float)[:count]

        return local_predictions(
            predictions,
            x=np.asarray(self._search.best.x),
            stderr=np.asarray(self._errors().stderr),
            box=self._search.box,
            residuals=self._validation().residuals,
        )

    @remembered
    def _widening(self) -> Widening:
        validation = self._validation()
        is_coloured = checks.is_coloured(self._record, validation)
        if not is_coloured.any():
            return Widening.none(len(self.names))
        return widening(self._local_predictions(), validation.residuals, is_coloured)

    @remembered
    def _dead_time_profiles(self) -> list[DeadTimeProfile]:
        model = self._free.skeleton.fill(self._data.arrays)
        rule, _ = read_criterion(model, self._record, self._criterion, self._skip)
        freedom = self._noise_degrees_of_freedom()
        profiler = DeadTimeProfiler(
            scoring=Scoring(rule, self._free),
            data=self._padded_data(),
            box=self._search.box,
            x=np.asarray(self._search.best.x),
            stderr=np.asarray(self._errors().stderr),
            cost=float(self.cost),
            freedom=None if freedom is None else float(freedom),
            dt=float(self._record.dt),
            local=self._local_predictions,
        )
        factors = self._widening().of_parameters()
        places = [k for k, name in enumerate(self.names) if _PLANT_DEAD_TIME.fullmatch(name)]
        profiles = [profiler.profile(place, factors[place]) for place in places]
        return [profile for profile in profiles if profile is not None]

    def _reported_intervals(self) -> Float[np.ndarray, "2 p"] | None:
        if self._criterion.horizon > 1:
            return None
        return self._confidence_region().parameter_ends(0.95)

    # Warnings.

    @remembered
    def _findings(self) -> list[Finding]:
        general = []
        for finding in self._general_findings():
            if finding.kind is EstimateKind.NOT_CONVERGED:
                finding = checks.distrusting(finding, "the fit did not converge")
            general.append(finding)

        if self._identified is None:
            return [*general, *self._own_findings()]
        return ranked_findings(
            self._identified,
            self.model,
            self._record,
            self._skip,
            self._validation(),
            general=general,
            at_bounds=self._dead_times_at_bounds(),
            widening=lambda: float(self._widening().of_parameters().max()),
        )

    def _own_findings(self) -> list[Finding]:
        record = self._record
        model = self.model
        findings = checks.constant_inputs(record)
        # If an input never changes, its path is arbitrary and the other checks would only mislead.
        if not findings:
            elements = [path.element for path in plant_paths(model)]
            findings = [
                *self._dead_times_at_bounds(),
                *checks.doubtful_time_constants(elements, record),
                *checks.residual_patterns(model, record, self._validation()),
                *checks.collinear_inputs(record),
                *checks.outliers(record, self._validation()),
            ]
        if isinstance(self._criterion, LeastSquares) and has_disturbance(model):
            findings.append(checks.NOISE_RATIO_ONLY)
        return findings

    def _dead_times_at_bounds(self) -> list[Finding]:
        x = np.asarray(self._search.best.x)
        return checks.dead_times_at_bounds(self.names, x, self._search.box)

    def _distrust(self) -> str | None:
        """Why the model should not be used to tune a loop, if there is a reason."""
        # A constant input comes first, as it may be why the fit didn't converge.
        return checks.reason_to_distrust([*checks.constant_inputs(self._record), *self._findings()])

    # The report.

    def _summary(self) -> list[Block]:
        blocks: list[Block] = ["Fit of a linear model"]
        found = self._identified
        if found is not None:
            model = self.model
            blocks.append(f"Verdict: {verdict(self._findings())}")
            blocks += plant_report.formulas(model, found)
            blocks += plant_report.notes(model, found, self._record, self._skip)
            blocks += plant_report.candidate_table(found)
        return [*blocks, self._cost_line(), *self._validation()._report()]

    def _cost_line(self) -> str:
        criterion = self._criterion
        names = {LeastSquares: "Sum of squares", Posterior: "Negative log-posterior"}
        name = names.get(type(criterion), "Negative log-likelihood")
        samples = len(self._record.u) - self._skip

        line = f"{name} {number(self.cost, 8)} over {samples} samples"
        if criterion.horizon == 1:
            return f"{line}; AIC {number(self.aic)}"
        if criterion.multi_step:
            return f"{line}, up to {criterion.horizon} samples ahead"
        return f"{line}, {criterion.horizon} samples ahead"
