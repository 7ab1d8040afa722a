"""A fit to each of many simulated data sets, for `Fit.bootstrap` and `Fit.refit`.

The two differ in where the data comes from: the bootstrap asks the objective to simulate it, and
`refit` draws it from the data's own distribution.
"""

import enum
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ..._inference import report as reports
from ..._inference.display import Alert, Block, Grid, Printed
from ..._inference.estimate import check_level
from ..._inference.findings import Finding, in_words
from ..._jax.arrays import as_key, join_members, whole_number
from ..._jax.members import map_members
from ..._jax.progress import progress
from ..._optimize.criterion import Box
from ..data.samples import Measurements, RandomSamples, draw_deviations
from ..diagnosis import UsualIntervals, describe_outside, plausible_rivals
from ..estimators.interface import Refitted
from ..fitted import Fitted
from ..parameters import ParameterLayout
from ..robust.noise_study import Draws, samples_to_draw

_RIVAL_REACH = 25
"""By how many noise variances a local minimum may exceed the best and still win a refit."""
_MOST_RIVALS = 3
_NUMBERS_AT_ONCE = 2**22
"""Data sets are drawn and fitted in blocks of about this many numbers, which bounds the memory."""


class RefitKind(enum.StrEnum):
    RIVAL_NOT_REACHED = enum.auto()


@dataclass(frozen=True, repr=False)
class Refits(Printed):
    """Estimates from many simulated data sets. Summaries count the converged ones only.

    Attributes:
        converged: Whether each fit converged.
        warnings: What a reader of the spread should know, and then the first fit's own warnings.
    """

    converged: Bool[np.ndarray, " realisations"]
    _xs: np.ndarray
    _parameters: ParameterLayout
    _box: Box
    _unidentified: np.ndarray
    """Refits leave these parameters near where they start, so their spread says nothing."""
    warnings: list[str] = field(default_factory=list)

    @property
    def params(self) -> dict[str, Any]:
        """Each fit's estimates, keyed like `free`; NaN for a failed one."""
        return self._parameters.by_name(np.where(self.converged[:, None], self._xs, np.nan))

    @property
    def failed(self) -> int:
        """How many fits did not converge."""
        return int((~self.converged).sum())

    @property
    def mean(self) -> dict[str, Any]:
        """The mean of each estimate."""
        return self._parameters.by_name(self._good().mean(axis=0))

    @property
    def std(self) -> dict[str, Any]:
        """The standard deviation of each estimate; infinite if the data can't identify it."""
        return self._parameters.by_name(self._spread())

    def interval(self, level: float = 0.95) -> dict[str, Any]:
        """The central range that holds this share of each estimate, as low and high.

        For a parameter that the data can't identify, it is the bounds.
        """
        return self._parameters.by_name(self._range(check_level(level)))

    def _good(self) -> np.ndarray:
        good = self._xs[self.converged]
        return good if len(good) > 1 else np.full((2, good.shape[1]), np.nan)

    def _range(self, level: float) -> np.ndarray:
        ends = np.quantile(self._good(), [(1 - level) / 2, (1 + level) / 2], axis=0)
        return np.where(self._unidentified, np.array([self._box.lower, self._box.upper]), ends)

    def _spread(self) -> np.ndarray:
        return np.where(self._unidentified, np.inf, self._good().std(axis=0, ddof=1))

    def _report(self) -> list[Block]:
        summary = np.vstack([self._good().mean(axis=0), self._spread(), self._range(0.95)]).T
        remarks = np.where(self._unidentified, "not identifiable", "").tolist()
        rows = [
            [name, *map(reports.number, row, (6, 3, 6, 6)), remark]
            for name, row, remark in zip(self._parameters.labels, summary, remarks, strict=True)
        ]
        return [
            f"Fits to {self.converged.size:,} simulated data sets; {self.failed:,} failed and are "
            "left out",
            Grid(["parameter", "mean", "std. deviation", "2.5%", "97.5%", ""], rows),
            *map(Alert, self.warnings),
        ]


def _draw(
    shared: tuple[list[RandomSamples], Array], realisation: Array
) -> tuple[list[Measurements], Array]:
    """Each experiment's measurements, and whether all are finite.

    A drawn NaN would pass for a missing value. The key travels as plain integers, which can be
    copied to other devices and processes.
    """
    sources, key_data = shared
    key = jax.random.wrap_key_data(key_data)
    deviations = draw_deviations([source.sampler for source in sources], key, realisation)
    measurements = [source.measure(own) for source, own in zip(sources, deviations, strict=True)]
    return measurements, jnp.isfinite(jnp.concatenate(deviations)).all()


def _refits(
    fitted: Fitted,
    starts: Float[np.ndarray, "starts p"],
    sources: list[RandomSamples],
    draws: Draws,
    stderr: Array | np.ndarray,
) -> Refits:
    """Fit draws of each experiment's `sources`, keeping the best result of all `starts`."""
    problem = fitted.problem
    estimator = replace(fitted.estimator, problem=problem.for_refits())
    numbers = np.arange(whole_number("realisations", draws.realisations), dtype=np.int32)
    key_data = jax.random.key_data(as_key(draws.key))
    # Each descent has its own measurements, and a curvature or a part of one.
    per_descent = sum(source.centre.size for source in sources) + 100 * starts.shape[1]
    block = max(_NUMBERS_AT_ONCE // (per_descent * len(starts)), 1)

    blocks = []
    with progress("Refits", numbers.size) as done:
        for first in range(0, numbers.size, block):
            drawn = map_members(_draw, (sources, key_data), numbers[first : first + block])
            measurements, is_finite = drawn
            found = estimator.refit(fitted.estimates, starts, measurements, done)
            blocks.append(Refitted(found.xs, found.converged & is_finite))
    xs, converged = join_members(blocks)
    return Refits(converged, xs, problem.parameters, problem.box, np.isinf(stderr))


def _on_unreached_rivals(
    fitted: Fitted, refits: Refits, intervals: UsualIntervals
) -> list[Finding]:
    """For minima as good as the fit's, at which next to no refit ended.

    A refit moves to a rival only if that fits its data better. One that fits equally well, such
    as a delay that is longer by a period, never wins.
    """
    low, high = refits._range(0.95)
    is_noise = fitted.optimum.is_noise
    low = np.where(is_noise, -np.inf, low)
    high = np.where(is_noise, np.inf, high)
    for rival in plausible_rivals(fitted, intervals.rivals, intervals.reach):
        if place := describe_outside(rival, low, high):
            statement = (
                "The refits don't reach the rival minimum at {place}, which the data can't reject, "
                "so their spread is too small."
            )
            cure = "Bootstrap each minimum apart, with bounds that exclude the others."
            return [Finding(RefitKind.RIVAL_NOT_REACHED, statement, {"place": place}, cure)]
    return []


def bootstrap(
    fitted: Fitted, draws: Draws, intervals: UsualIntervals, of_the_fit: Sequence[Finding]
) -> Refits:
    """Refits to data that the objective simulates, from the estimates and their near rivals."""
    assert fitted.covariance_scale is not None
    outputs = [np.asarray(ys) for ys in fitted.outputs]
    sources = fitted.objective._bootstrap_samples(fitted.optimum, outputs)

    reach = fitted.cost + _RIVAL_REACH * fitted.covariance_scale.cost_rise
    near = [[*rival["params"].values()] for rival in intervals.rivals if rival["cost"] < reach]
    starts = np.array([fitted.x, *near[:_MOST_RIVALS]], fitted.x.dtype)

    refits = _refits(fitted, starts, sources, draws, intervals.stderr)
    own = _on_unreached_rivals(fitted, refits, intervals) if refits.converged.sum() > 1 else []
    return replace(refits, warnings=in_words([*own, *of_the_fit]))


def refit_to_draws(
    fitted: Fitted, draws: Draws, stderr: Array, of_the_fit: Sequence[Finding]
) -> Refits:
    """Refits to draws from the data's own distribution, from the estimates."""
    fitted.problem.objective._for_refits()  # a Cost refuses, whatever the data
    samples = samples_to_draw(fitted.problem.datas, draws.data)
    sources = [RandomSamples(own.measured, own.moments) for own in samples]
    refits = _refits(fitted, np.asarray(fitted.x)[None], sources, draws, stderr)
    return replace(refits, warnings=in_words(of_the_fit))
