"""`Fit`: the result of fitting a linear model.

`Estimate` gives the parameters, their intervals and the frame of the report. This adds the fitted
model, its validation and figure, and the covariance that suits each criterion.
"""

import re
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, ClassVar

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float, PyTree

from .. import _plots as plots
from .._inference.covariance import Uncertainty, uncertainty
from .._inference.derived import Derived
from .._inference.display import Block
from .._inference.estimate import Estimate
from .._inference.report import number, plain
from .._inference.sections import Rival
from .._jax.arrays import array_module
from .._jax.memo import remembered
from .._model.free import Free
from . import _intervals as intervals
from . import _warnings as checks
from ._convert import Converted, to_control, to_scipy
from ._criteria import LeastSquares, Posterior, PredictionCriterion
from ._diagnostics import Validation, autocorrelation, validate, with_own_offset
from ._elements import Element
from ._models import Model, paths
from ._noise import has_disturbance
from ._plants import report as plant_report
from ._plants.findings import Finding, findings, verdict
from ._plants.identification import Identification
from ._prediction import simulate
from ._record import Record
from ._scoring import FitData, Totals

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def _step_response(element: Element, span: float) -> tuple[np.ndarray, np.ndarray]:
    """The times and the response to a unit step, until it has settled or twice `span` is over."""
    poles = np.roots(np.asarray(element.coefficients()[1])).real
    settling = 5 * np.sum(-1 / poles[poles < 0]) or span / 4
    ts = np.linspace(0, min(1.2 * float(element.dead_time) + settling, 2 * span), 400)
    return ts, np.asarray(simulate(Model(element), Record(ts, np.ones(400), None, 0)))[:, 0]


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

    @property
    def model(self) -> PyTree:
        """The model with the estimates in its fields."""
        if self._batch_shape():
            return eqx.filter_vmap(lambda member: member.model)(self)
        return self._free.model(self._data.arrays, self._search.best.x)

    @property
    def aic(self) -> Float[Array, ""]:
        """Akaike's criterion, for normal errors; NaN unless the horizon is 1."""
        count, cost = Totals.of(self._search.best.point)
        xp = array_module(cost)
        fitted = len(self.names)
        if isinstance(self._criterion, LeastSquares):
            with np.errstate(divide="ignore"):
                cost = count / 2 * (xp.log(2 * np.pi * cost / count) + 1)
                fitted = fitted + 1
        return 2 * (cost + fitted) * (1 if self._criterion.horizon == 1 else np.nan)

    @property
    def warnings(self) -> list[str]:
        """What a reader of the estimates should know. `identify` puts the most serious first."""
        if self._identified is None:
            return super().warnings
        return [finding.text for finding in self._findings()]

    def interval(self, level: float = 0.95) -> dict[str, PyTree]:
        """Low and high for each parameter.

        A dead time's interval comes from its whole profile, and may be lopsided. All are widened if
        the residuals are correlated. Under `jit` or `vmap`, or for a horizon past 1, they come from
        the standard errors alone.
        """
        if self._batch_shape() or self._is_traced() or self._criterion.horizon > 1:
            return super().interval(level)
        return self._free.by_name(self._ends(level))  # pyright: ignore[reportArgumentType]

    def derive(self, function: Callable[[Any], Any]) -> Derived:
        """A function of the fitted model with its standard error, as for `delayjax.Fit.derive`."""
        self._require_single()
        return self._derive(function, lambda x: self._free.model(self._data.arrays, x))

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

        With `own_offset`, the other record gets the offset that suits it best; and so for a drift
        that is no integrator's imbalance.
        """
        if record is None:
            own = int(self._data.setting.skip) if skip is None else skip
            return validate(self.model, self._data.setting.record, own)
        model = self.model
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
        record = self._data.setting.record
        checked = self._validation()
        model = self.model
        outputs = outputs or [f"output {i}" for i in range(model.shape[0])]
        inputs = inputs or [f"input {j}" for j in range(model.shape[1])]
        steps: list[dict[str, tuple[np.ndarray, np.ndarray]]] = [{} for _ in outputs]
        for i, j, element in self._paths():
            steps[i][inputs[j]] = _step_response(element, np.ptp(record.ts))
        columns = np.asarray(record.y).T, checked.simulated.T, checked.residuals.T
        panels = [
            plots.Identified(name, measured, simulated, errors, autocorrelation(errors), step)
            for name, measured, simulated, errors, step in zip(
                outputs, *columns, steps, strict=True
            )
        ]
        driven = list(zip(inputs, np.asarray(record.u).T, strict=True))
        caption = (
            "\n".join(plant_report.formulas(self, found)[:4]) if (found := self._identified) else ""
        )
        first = [(j, float(element.dead_time)) for i, j, element in self._paths() if i == 0][:1]
        delays = [plots.Delay(*pair) for pair in first]
        return plots.identification_figure(record.ts, driven, panels, options, caption, *delays)

    def to_dict(self) -> dict[str, Any]:
        """The result as plain numbers, ready for JSON; None stands for NaN and infinity."""
        checked = self._validation()
        keys = "rms", "simulation_rms", "fit_percent", "whiteness"
        more = {"aic": self.aic} | {key: getattr(checked, key) for key in keys}
        if self._identified is not None:
            more["verdict"] = verdict(self._findings())
        return super().to_dict() | plain(more)

    @remembered
    def _padded_data(self) -> FitData:
        """As `identify` compiled it. Another fit's model may blow up past the record's end."""
        return self._data if self._identified is None else self._data.padded()

    @remembered
    def _validation(self) -> Validation:
        return self.validate()

    @remembered
    def _findings(self) -> list[Finding]:
        if self._identified is not None:
            return findings(self, self._identified)
        doubt = None if self.converged else "the fit did not converge"
        if checks.constant_inputs(self._data.setting.record):
            doubt = "an input never changes"
        return [Finding(line, doubt) for line in self.warnings]

    def _distrust(self) -> str | None:
        """Why the model should not be used to tune a loop, if there is a reason."""
        return next((finding.distrust for finding in self._findings() if finding.distrust), None)

    def _pinned(self) -> Array:
        """A lag that `identify` shrank to nothing isn't known: it trades against the dead time."""
        pinned = super()._pinned()
        if self._identified is None:
            return pinned
        spare = [re.fullmatch(r"plant.*time_constants\[[1-9]\d*\]", name) for name in self.names]
        return pinned & ~(np.array(spare, bool) & (self._search.best.x <= self._search.box.lower))

    def _is_nuisance(self) -> np.ndarray:
        """`identify` chose the noise parameters itself, and the user any that are fixed."""
        noise = np.array([name.startswith(("disturbance", "measure")) for name in self.names])
        fixed = np.asarray(self._search.box.lower == self._search.box.upper)
        return (noise | fixed) & (self._identified is not None)

    @remembered
    def _widening(self) -> np.ndarray:
        checked = self._validation()
        coloured = checks.is_coloured(self._data.setting.record, checked)
        if not coloured.any():
            return np.ones(len(self.names))
        return intervals.widening(self._slopes(), checked.residuals, coloured)

    @remembered
    def _slopes(self) -> np.ndarray:
        return intervals.prediction_slopes(self, self._validation().residuals)

    @remembered
    def _simulated_errors(self) -> dict[int, np.ndarray]:
        residuals = self._validation().residuals
        return {
            k: self._widening()[k] * intervals.simulated_errors(self, k, self._slopes(), residuals)
            for k in self._profiles()
        }

    @remembered
    def _profiles(self) -> dict[int, intervals.DeadTimeProfile]:
        places = [k for k, name in enumerate(self.names) if re.fullmatch(r"plant.*dead_time", name)]
        found = {k: intervals.profile(self, k, self._widening()[k]) for k in places}
        return {k: own for k, own in found.items() if own is not None}

    def _ends(self, level: float) -> Float[np.ndarray, "2 p"]:
        x = np.asarray(self._search.best.x)
        box = self._search.box
        reach = self._quantile(level) * np.asarray(self._errors().stderr) * self._widening()
        low = np.maximum(x - reach, box.lower)
        high = np.minimum(x + reach, box.upper)
        for place, found in self._profiles().items():
            errors = self._simulated_errors()[place]
            miss = intervals.likely_miss(found, place, level, errors)
            spread = np.clip(x[place] + np.array([-miss, miss]), box.lower[place], box.upper[place])
            least, most = intervals.central_range(found, place, level, spread)
            # The dead time keeps the usual interval only if its profile bears that out.
            apart = max(abs(least - low)[place], abs(most - high)[place])
            if not apart < 0.1 * reach[place] < np.inf:
                low[place] = high[place] = x[place]
                low = np.minimum(low, least)
                high = np.maximum(high, most)
        return np.stack([low, high]).astype(x.dtype)

    def _reported_intervals(self) -> Float[np.ndarray, "2 p"] | None:
        return self._ends(0.95) if self._criterion.horizon == 1 else None

    def _paths(self) -> list[tuple[int, int, Element]]:
        return list(paths(model._plant())) if isinstance(model := self.model, Model) else []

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

    def _summary(self) -> list[Block]:
        criterion = self._criterion
        setting = self._data.setting
        samples = len(setting.record.u) - int(setting.skip)
        kinds = {LeastSquares: "Sum of squares", Posterior: "Negative log-posterior"}
        name = kinds.get(type(criterion), "Negative log-likelihood")
        ahead = f", {'up to ' * criterion.multi_step}{criterion.horizon} samples ahead"
        ending = f"; AIC {number(self.aic)}" if criterion.horizon == 1 else ahead
        line = f"{name} {number(self.cost, 8)} over {samples} samples{ending}"
        plant = plant_report.summary(self, self._identified) if self._identified else []
        return ["Fit of a linear model", *plant, line, *self._validation()._report()]

    def _own_warnings(self) -> list[str]:
        record = self._data.setting.record
        model = self.model
        # If an input never changes, its path is arbitrary and the other checks would only mislead.
        lines = checks.constant_inputs(record) or [
            *checks.dead_times_at_bounds(self.names, self._search),
            *checks.doubtful_time_constants([element for *_, element in self._paths()], record),
            *checks.residual_patterns(model, record, validation := self._validation()),
            *checks.collinear_inputs(record),
            *checks.outliers(record, validation),
        ]
        if isinstance(self._criterion, LeastSquares) and has_disturbance(model):
            lines.append(
                "Least squares identifies only the ratio of the disturbance's gain to "
                "measurement_sd. Likelihood() gives both."
            )
        return lines
