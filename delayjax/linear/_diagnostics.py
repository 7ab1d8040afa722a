"""`validate`: how well a linear model accounts for a record.

The report and the figure of a `Fit` show these errors, and `_warnings` looks for patterns in them.
"""

from dataclasses import dataclass

import equinox as eqx
import numpy as np
from jaxtyping import Float

from .._inference.display import Block, Grid, Printed
from .._inference.report import number
from ._models import Linear, Model, plant_paths
from ._noise import has_disturbance
from ._prediction import predict, simulate
from ._record import Record

_MAX_LAGS = 20
"""The lags in the test for whiteness; fewer if that is over a fifth of the samples."""


def autocorrelation(errors: np.ndarray) -> np.ndarray:
    """At the lags 1, 2, ..., over the pairs in which neither error is missing."""
    centred = np.nan_to_num(errors - np.nanmean(errors))
    n_lags = np.clip(np.isfinite(errors).sum() // 5, 1, _MAX_LAGS)
    products = np.array([centred[lag:] @ centred[:-lag] for lag in range(1, n_lags + 1)])
    return products / (centred @ centred or 1)


def _ljung_box(errors: np.ndarray) -> float:
    """The p-value of the hypothesis that the errors are white."""
    from scipy.special import chdtrc

    count = np.isfinite(errors).sum()
    correlation = autocorrelation(errors)
    pairs = np.maximum(count - np.arange(1, correlation.size + 1), 1)
    statistic = count * (count + 2) * np.sum(correlation**2 / pairs)
    return float(chdtrc(correlation.size, statistic))


@dataclass(frozen=True, repr=False)
class Validation(Printed):
    """A model on a record. Skipped and missing samples have NaN errors.

    Attributes:
        simulated: The response to the inputs alone.
        simulation_errors: The measurements less that response.
        residuals: The measurements less their one-step predictions.
    """

    simulated: Float[np.ndarray, "samples outputs"]
    simulation_errors: Float[np.ndarray, "samples outputs"]
    residuals: Float[np.ndarray, "samples outputs"]
    _measured: np.ndarray

    @property
    def rms(self) -> Float[np.ndarray, " outputs"]:
        """The root mean square of the residuals."""
        return np.sqrt(np.nanmean(self.residuals**2, axis=0))

    @property
    def simulation_rms(self) -> Float[np.ndarray, " outputs"]:
        """The root mean square of the simulation errors."""
        return np.sqrt(np.nanmean(self.simulation_errors**2, axis=0))

    @property
    def fit_percent(self) -> Float[np.ndarray, " outputs"]:
        """100 for a perfect simulation, and 0 for one no better than the measurements' mean."""
        spread = np.nanstd(self._measured, axis=0)
        return 100 * (1 - self.simulation_rms / np.where(spread > 0, spread, np.nan))

    @property
    def whiteness(self) -> Float[np.ndarray, " outputs"]:
        """The p-value of Ljung and Box's test that the residuals are white, over 20 lags."""
        return np.array([_ljung_box(errors) for errors in self.residuals.T])

    def _figures(self) -> dict[str, Float[np.ndarray, " outputs"]]:
        """The four figures, by the names that JSON gives them."""
        return {
            "rms": self.rms,
            "simulation_rms": self.simulation_rms,
            "fit_percent": self.fit_percent,
            "whiteness": self.whiteness,
        }

    def _report(self) -> list[Block]:
        rows = []
        for output, figures in enumerate(zip(*self._figures().values(), strict=True)):
            rms, simulation_rms, percent, whiteness = figures
            errors = [number(rms, 4), number(simulation_rms, 4)]
            rows.append([str(output), *errors, number(percent, 4), number(whiteness, 2)])
        return [Grid(["output", "rms", "simulation rms", "fit %", "whiteness p"], rows)]


def validate(model: Linear, record: Record, skip: int = 0) -> Validation:
    """Run a model on a record, leaving out the first `skip` errors.

    Raises:
        TypeError: If the record has no `y`.
        ValueError: If the model doesn't suit the record, or an output has no measurement left.
    """
    if getattr(record, "y", None) is None:
        raise TypeError("validate needs a linear.Record(ts, u, y).")
    simulated = np.asarray(simulate(model, record))

    measured = np.array(record.y)
    measured[:skip] = np.nan
    if skip < 0 or np.isnan(measured).all(axis=0).any():
        raise ValueError(f"With skip={skip}, an output has no measurement to validate on.")

    predicted = np.asarray(predict(model, record).mean) if has_disturbance(model) else simulated
    return Validation(
        simulated,
        simulation_errors=measured - simulated,
        residuals=measured - predicted,
        _measured=measured,
    )


def with_own_offset(model: Linear, record: Record, skip: int) -> Linear:
    """The model with the offset that suits `record` best; and its drift, unless it integrates."""
    if not isinstance(model, Model):
        raise TypeError("A StateSpace has no offset.")
    integrates = any(path.element._integrators for path in plant_paths(model))
    fits_drift = model.drift is not None and not integrates

    # A constant, or a straight line, through each output's errors.
    elapsed = record.ts - record.ts[0]
    degree = 1 if fits_drift else 0
    lines = []
    for errors in validate(model, record, skip).simulation_errors.T:
        known = ~np.isnan(errors)
        lines.append(np.polynomial.polynomial.polyfit(elapsed[known], errors[known], degree))
    by_power = np.array(lines, model.offset.dtype).T

    moved = eqx.tree_at(lambda m: m.offset, model, model.offset + by_power[0])
    if fits_drift:
        moved = eqx.tree_at(lambda m: m.drift, moved, model.drift + by_power[1])
    return moved
