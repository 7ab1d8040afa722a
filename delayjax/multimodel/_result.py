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
from .._inference.report import name_list, number
from .._inference.result import FitResult
from .._jax.arrays import as_floats, on_host
from .._jax.programs import jit_with_static
from ..linear._record import as_columns
from ._arx import Orders, distances, shares
from ._em import BlendProblem, DelayFit
from ._schedules import COLLAPSE, FEWEST_PARTICLES, Schedule, Smoothed, smooth

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_SURE = 0.9
"""A delay with a lower posterior probability gets a warning."""

_PLAUSIBLE = 1e-6
"""A delay with a lower one is not reported, and need not have converged."""


def read_signals(
    u: npt.ArrayLike, y: npt.ArrayLike | None, schedule: Schedule
) -> tuple[Array, Array, Smoothed]:
    """The inputs as columns, the output as a vector, and the scheduling values."""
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
def _run_freely(orders: Orders, blend: Array, u: Array, delay: Array, start: Array) -> Array:
    """The output for each sample's blended coefficients, which begins with `start`."""
    feedback = blend[:, : orders.outputs]
    drive = jnp.sum(blend * orders.regressors(u, jnp.zeros(len(u), u.dtype), delay), axis=1)
    first = start[0] if start.size else drive[0] / (1 - feedback[0].sum())
    given = jnp.pad(start, (0, len(u) - start.size), constant_values=jnp.nan)

    def step(past: Array, item: tuple[Array, ...]) -> tuple[Array, Array]:
        coefficients, driven, known = item
        y = jnp.where(jnp.isnan(known), coefficients @ past + driven, known)
        return jnp.append(y, past)[:-1], y

    return lax.scan(step, jnp.full(orders.outputs, first), (feedback, drive, given))[1]


class Fit(FitResult):
    """The local models at the most probable delay. Print it for a report."""

    _KIND: ClassVar[str] = "multimodel"

    _candidates: DelayFit
    _problem: BlendProblem
    _fewest_particles: Array | float
    _orders: Orders = eqx.field(static=True)

    _EXPORTED: ClassVar[tuple[str, ...]] = (
        *("delay", "delays", "delay_posterior", "operating_points", "names", "coefficients"),
        *("widths", "noise_sd", "log_likelihood", "converged", "iterations", "warnings"),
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
        return jax.nn.softmax(self._candidates.history[..., -1] + self._problem.log_prior, axis=-1)

    @property
    def delay(self) -> Int[Array, ""]:
        """The most probable delay, in samples."""
        return self._chosen(self.delays)

    @property
    def operating_points(self) -> Float[Array, " models"]:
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
        levels = jax.nn.logsumexp(joint, axis=-2)
        count = on_host(self.iterations)
        return levels if count is None or count.ndim else levels[: count + 1]

    @property
    def converged(self) -> Bool[Array, ""]:
        """Whether the likelihood has stopped rising for every delay that is plausible."""
        return jnp.all(self._candidates.converged | (self.delay_posterior < _PLAUSIBLE), axis=-1)

    def weights(self, schedule: Schedule) -> Float[Array, "samples models"]:
        """Each local model's weight, for known scheduling values or `Readings`."""
        self._require_single(allow_traced=True)
        squares = distances(smooth(schedule).points, self.operating_points, self.widths)
        return shares(squares).mean(axis=1).T

    def predict(
        self, u: npt.ArrayLike, y: npt.ArrayLike, schedule: Schedule
    ) -> Float[Array, " samples"]:
        """Each output from the measured ones before it; NaN where those aren't in the record."""
        u, y, blend = self._blend(u, y, schedule)
        predicted = jnp.sum(blend * self._orders.regressors(u, y, self.delay), axis=1)
        return jnp.where(jnp.arange(len(y)) < self._orders.history(self.delay), jnp.nan, predicted)

    def simulate(
        self, u: npt.ArrayLike, schedule: Schedule, y_start: npt.ArrayLike = ()
    ) -> Float[Array, " samples"]:
        """The output from the inputs alone: from rest, or beginning with the values `y_start`."""
        u, _, blend = self._blend(u, None, schedule)
        start = as_floats(y_start, "y_start").ravel()
        if start.size >= len(u):
            raise ValueError("y_start must hold the first few outputs only, such as y[:5].")
        return _run_freely(self._orders, blend, u, self.delay, start)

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
        own = self._problem.u, self._problem.y, Smoothed(self._problem.points)
        # `read_signals` refuses a schedule of None.
        u, y, smoothed = own if u is None else read_signals(u, y, cast(Schedule, schedule))
        simulated = self.simulate(u, smoothed, y[: self._orders.history(self.delay)])
        weights = dict(zip(self.operating_points.tolist(), self.weights(smoothed).T, strict=True))
        blended = plots.BlendedRecord(y, simulated, weights, self.delays, self.delay_posterior)
        return plots.multimodel_figure(blended, options)

    @property
    def warnings(self) -> list[str]:
        """What a reader of the estimates should know."""
        self._require_single(allow_traced=True)
        problem = self._problem
        sure = float(self.delay_posterior.max())
        centres = np.asarray(problem.centres)
        index = int(np.argmax(self.delay_posterior))
        nearest = np.argmin(abs(np.mean(problem.points, axis=1)[:, None] - centres), axis=1)
        visits = np.minimum(np.bincount(nearest, minlength=centres.size), self._counts())
        lower = problem.widths.lower
        upper = problem.widths.upper
        pinned = np.isclose(self.widths, np.stack([lower, upper]), rtol=1e-6).any(axis=0)
        pinned &= (lower < upper) & (centres.size > 1)
        groups = {
            "The data never or hardly visits these operating points, so their models mean little": (
                visits < 2 * len(self.names)
            ),
            "The widths at these operating points sit at a bound": pinned,
        }
        lines = [
            f"{title}: {name_list([number(centre) for centre in centres[marked]])}."
            for title, marked in groups.items()
            if marked.any()
        ]
        checks = {
            "EM did not converge: raise max_iterations.": not self.converged,
            f"The delay is uncertain: its probability is {sure:.2f}.": sure < _SURE,
            "The delay is the longest tried: raise max_delay.": 0 < index == self.delays.size - 1,
            "Some regressors are collinear, so the coefficients aren't unique. Lower the orders, "
            "or vary the input more.": self._candidates.collinear[index],
            COLLAPSE: self._fewest_particles < FEWEST_PARTICLES,
        }
        return lines + [line for line, holds in checks.items() if holds]

    def _chosen(self, values: Array) -> Array:
        """The entry of `values` for the most probable delay, in each fit of a batch."""
        index = jnp.argmax(self.delay_posterior, axis=-1)
        picks = index.reshape(index.shape + (1,) * (values.ndim - index.ndim))
        return jnp.take_along_axis(jnp.asarray(values), picks, index.ndim).squeeze(index.ndim)

    def _counts(self) -> Array:
        return self._chosen(self._candidates.counts)

    def _blend(
        self, u: npt.ArrayLike, y: npt.ArrayLike | None, schedule: Schedule
    ) -> tuple[Array, Array, Array]:
        """The checked `u` and `y`, and the weighted mean of the coefficients at each sample."""
        u, y, smoothed = read_signals(u, y, schedule)
        if u.shape[1] != (inputs := self._problem.u.shape[-1]):
            raise ValueError(f"u has {u.shape[1]} columns, but the models have {inputs} inputs.")
        return jnp.asarray(u), jnp.asarray(y), self.weights(smoothed) @ self.coefficients

    def _batch_shape(self) -> tuple[int, ...]:
        return self._candidates.history.shape[:-2]

    def _is_traced(self) -> bool:
        return on_host(self.delay) is None

    def _short_repr(self) -> str:
        return "multimodel.Fit(traced or batched)"

    def _report_parts(self) -> tuple[str, list[Block]]:
        figures = np.column_stack([self.operating_points, self.widths, self._counts().round()])
        rows = [[number(v, 5) for v in row] for row in np.hstack([figures, self.coefficients])]
        chances = zip(self.delays.tolist(), self.delay_posterior.tolist(), strict=True)
        return "Fit of local ARX models", [
            f"Delay {int(self.delay)}; noise standard deviation {number(self.noise_sd, 4)}; "
            f"log-likelihood {number(self.log_likelihood[-1], 8)}",
            "Posterior of the delay: "
            + name_list([f"{d}: {p:.3g}" for d, p in chances if p > _PLAUSIBLE]),
            Grid(["operating point", "width", "samples", *self.names], rows),
        ]
