"""`Fit`: the result of `multimodel.fit`, with its predictions, warnings and report.

It keeps the fit of every candidate delay, and its properties pick that of the most probable one.
The choice is an array operation, so it works on a batch and under `jit`.
"""

from typing import TYPE_CHECKING, ClassVar, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import numpy.typing as npt
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from .. import _plots as plots
from .._inference.display import Block, Grid
from .._inference.findings import Finding, in_words
from .._inference.report import name_list, number
from .._inference.result import FitResult
from .._jax.arrays import as_floats, on_host
from .._jax.programs import jit_with_static
from ..linear._record import as_columns
from . import _findings as checks
from ._arx import Orders, gaussian_weights, squared_distances
from ._em import BlendProblem, DelayFit
from ._schedules import Schedule, Smoothed, smooth

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_PLAUSIBLE = 1e-6
"""A delay with a lower posterior probability is not reported, and need not have converged."""


def read_signals(
    u: npt.ArrayLike, y: npt.ArrayLike | None, schedule: Schedule
) -> tuple[Array, Array, Smoothed]:
    """The inputs as columns, the output as a vector, and the scheduling values.

    A simulation has no `y`. The first input then stands in for it.
    """
    u = as_columns(u, "u")
    smoothed = smooth(schedule)
    y = u[:, :1] if y is None else as_columns(y, "y")
    if y.shape[1] > 1:
        raise ValueError(f"y must be one output, got the shape {y.shape}. Fit each on its own.")
    if not len(u) == len(y) == len(smoothed.points):
        raise ValueError(
            f"The lengths differ: u has {len(u)} samples, y {len(y)}, and the schedule "
            f"{len(smoothed.points)}."
        )
    return u, y[:, 0], smoothed


@jit_with_static(1)
def _run_freely(
    orders: Orders, coefficients: Array, u: Array, delay: Array, y_start: Array
) -> Array:
    """The output for each sample's blended coefficients, which begins with `y_start`."""
    feedback = coefficients[:, : orders.outputs]
    # With outputs of zero, the regression leaves the share of the inputs and the intercept.
    no_outputs = jnp.zeros(len(u), u.dtype)
    drive = jnp.sum(coefficients * orders.regressors(u, no_outputs, delay), axis=1)

    at_rest = drive[0] / (1 - feedback[0].sum())
    before_record = jnp.full(orders.outputs, y_start[0] if y_start.size else at_rest)
    given = jnp.pad(y_start, (0, len(u) - y_start.size), constant_values=jnp.nan)

    def step(past_outputs: Array, sample: tuple[Array, ...]) -> tuple[Array, Array]:
        feedback_now, drive_now, given_now = sample
        y = jnp.where(jnp.isnan(given_now), feedback_now @ past_outputs + drive_now, given_now)
        return jnp.append(y, past_outputs)[:-1], y

    _, outputs = lax.scan(step, before_record, (feedback, drive, given))
    return outputs


class Fit(FitResult):
    """The local models at the most probable delay. Print it for a report."""

    _KIND: ClassVar[str] = "multimodel"

    _candidates: DelayFit
    _problem: BlendProblem
    _fewest_particles: Array | float
    _orders: Orders = eqx.field(static=True)

    _EXPORTED: ClassVar[tuple[str, ...]] = (
        "delay",
        "delays",
        "delay_posterior",
        "operating_points",
        "names",
        "coefficients",
        "widths",
        "noise_sd",
        "log_likelihood",
        "converged",
        "iterations",
        "warnings",
    )
    _NOT_SINGLE: ClassVar[str] = (
        "Pick one fit of the batch with jax.tree.map(lambda a: a[i], fits)."
    )

    @property
    def delays(self) -> Int[Array, " delays"]:
        """The candidates, in the order of `delay_posterior`."""
        return self._problem.delays

    @property
    def delay_posterior(self) -> Float[Array, " delays"]:
        """The probability of each candidate, each with its own best parameters."""
        log_likelihoods = self._candidates.history[..., -1]
        return jax.nn.softmax(log_likelihoods + self._problem.log_prior, axis=-1)

    @property
    def delay(self) -> Int[Array, ""]:
        """The most probable delay, in samples."""
        return self._chosen(self.delays)

    @property
    def operating_points(self) -> Float[Array, " models"]:
        """The scheduling values about which the local models hold."""
        return self._problem.centres

    @property
    def coefficients(self) -> Float[Array, "models regressors"]:
        """For each local model: those of the past outputs, of the inputs, and the intercept."""
        return self._chosen(self._candidates.coefficients)

    @property
    def names(self) -> list[str]:
        """A name for each column of `coefficients`."""
        return self._orders.labels(self._problem.u.shape[-1], int(self.delay))

    @property
    def widths(self) -> Float[Array, " models"]:
        """Of each model's Gaussian weight, in the units of the scheduling variable."""
        return self._chosen(self._candidates.widths)

    @property
    def noise_sd(self) -> Float[Array, ""]:
        """The standard deviation of the equation error, which all models share."""
        return self._chosen(self._candidates.noise_sd)

    @property
    def iterations(self) -> Int[Array, ""]:
        """The most that any candidate took."""
        return self._candidates.iterations.max(axis=-1)

    @property
    def log_likelihood(self) -> Float[Array, " iterations+1"]:
        """At the start and after each iteration, with the delay summed out.

        In a batch or under `jit`, the last value is repeated up to `max_iterations`.
        """
        joint = self._candidates.history + self._problem.log_prior[..., None]
        history = jax.nn.logsumexp(joint, axis=-2)
        iterations = on_host(self.iterations)
        if iterations is None or iterations.ndim:
            return history
        return history[: iterations + 1]

    @property
    def converged(self) -> Bool[Array, ""]:
        """Whether the likelihood has stopped rising for every delay that is plausible."""
        is_implausible = self.delay_posterior < _PLAUSIBLE
        return jnp.all(self._candidates.converged | is_implausible, axis=-1)

    def weights(self, schedule: Schedule) -> Float[Array, "samples models"]:
        """Each local model's weight, for known scheduling values or `Readings`."""
        self._require_single(allow_traced=True)
        squares = squared_distances(smooth(schedule).points, self.operating_points, self.widths)
        return gaussian_weights(squares).mean(axis=1).T

    def predict(
        self, u: npt.ArrayLike, y: npt.ArrayLike, schedule: Schedule
    ) -> Float[Array, " samples"]:
        """Each output from the measured ones before it; NaN where those aren't in the record."""
        u, y, coefficients = self._blend(u, y, schedule)
        predicted = jnp.sum(coefficients * self._orders.regressors(u, y, self.delay), axis=1)
        lacks_history = jnp.arange(len(y)) < self._orders.history(self.delay)
        return jnp.where(lacks_history, jnp.nan, predicted)

    def simulate(
        self, u: npt.ArrayLike, schedule: Schedule, y_start: npt.ArrayLike = ()
    ) -> Float[Array, " samples"]:
        """The output from the inputs alone: from rest, or beginning with the values `y_start`."""
        u, _, coefficients = self._blend(u, None, schedule)
        start = as_floats(y_start, "y_start").ravel()
        if start.size >= len(u):
            raise ValueError("y_start must hold the first few outputs only, such as y[:5].")
        return _run_freely(self._orders, coefficients, u, self.delay, start)

    def plot(
        self,
        path: plots.Path = None,
        *,
        u: npt.ArrayLike | None = None,
        y: npt.ArrayLike | None = None,
        schedule: Schedule | None = None,
        xlabel: str | None = None,
        ylabel: str | None = None,
        log: plots.Log = False,
        ax: plots.Panels = None,
    ) -> "Figure":
        """Draw the fit, the weights and the posterior; on other data if all three are given.

        The arguments after `schedule` are those of `delayjax.Fit.plot`. `ax` gets only the fit.
        """
        options = plots.PlotOptions(path, xlabel, ylabel, log, ax)
        if u is None:
            u = self._problem.u
            y = self._problem.y
            smoothed = Smoothed(self._problem.points)
        else:
            # `read_signals` refuses a schedule of None.
            u, y, smoothed = read_signals(u, y, cast(Schedule, schedule))

        y_start = y[: self._orders.history(self.delay)]
        weights = self.weights(smoothed).T
        record = plots.BlendedRecord(
            measured=y,
            simulated=self.simulate(u, smoothed, y_start),
            weights=dict(zip(self.operating_points.tolist(), weights, strict=True)),
            delays=self.delays,
            delay_posterior=self.delay_posterior,
        )
        return plots.multimodel_figure(record, options)

    @property
    def warnings(self) -> list[str]:
        """What a reader of the estimates should know."""
        return in_words(self._findings())

    def _findings(self) -> list[Finding]:
        self._require_single(allow_traced=True)
        problem = self._problem
        centres = np.asarray(problem.centres)
        return [
            *checks.check_visits(centres, problem.points, self._counts(), len(self.names)),
            *checks.check_widths(centres, self.widths, problem.widths),
            *checks.check_convergence(bool(self.converged)),
            *checks.check_delay(np.asarray(self.delay_posterior)),
            *checks.check_collinearity(bool(self._chosen(self._candidates.collinear))),
            *checks.check_particles(self._fewest_particles),
        ]

    def _chosen(self, values: Array) -> Array:
        """The entry of `values` for the most probable delay, in each fit of a batch."""
        best = jnp.argmax(self.delay_posterior, axis=-1)
        delay_axis = best.ndim  # it follows the batch axes
        index = jnp.expand_dims(best, range(delay_axis, values.ndim))
        return jnp.take_along_axis(jnp.asarray(values), index, delay_axis).squeeze(delay_axis)

    def _counts(self) -> Array:
        return self._chosen(self._candidates.counts)

    def _blend(
        self, u: npt.ArrayLike, y: npt.ArrayLike | None, schedule: Schedule
    ) -> tuple[Array, Array, Array]:
        """The checked `u` and `y`, and the weighted mean of the coefficients at each sample."""
        u, y, smoothed = read_signals(u, y, schedule)
        n_inputs = self._problem.u.shape[-1]
        if u.shape[1] != n_inputs:
            raise ValueError(f"u has {u.shape[1]} columns, but the models have {n_inputs} inputs.")
        return jnp.asarray(u), jnp.asarray(y), self.weights(smoothed) @ self.coefficients

    def _batch_shape(self) -> tuple[int, ...]:
        return self._candidates.history.shape[:-2]

    def _is_traced(self) -> bool:
        return on_host(self.delay) is None

    def _short_repr(self) -> str:
        return "multimodel.Fit(traced or batched)"

    def _report_parts(self) -> tuple[str, list[Block]]:
        summary = (
            f"Delay {int(self.delay)}; noise standard deviation {number(self.noise_sd, 4)}; "
            f"log-likelihood {number(self.log_likelihood[-1], 8)}"
        )

        candidates = zip(self.delays.tolist(), self.delay_posterior.tolist(), strict=True)
        plausible = [
            f"{delay}: {probability:.3g}"
            for delay, probability in candidates
            if probability > _PLAUSIBLE
        ]
        posterior = f"Posterior of the delay: {name_list(plausible)}"

        header = ["operating point", "width", "samples", *self.names]
        columns = [self.operating_points, self.widths, self._counts().round(), self.coefficients]
        rows = [[number(value, 5) for value in row] for row in np.column_stack(columns)]
        return "Fit of local ARX models", [summary, posterior, Grid(header, rows)]
