"""Noise studies: the squared error of fitted models over many random measurements.

This checks by Monte Carlo what `data/distribution.py` computes exactly, also under noise other
than that which was fitted. Each model is solved once; the draws are then summed block by block,
so that memory doesn't grow with their number.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpy.typing as npt
from jaxtyping import Array, ArrayLike, Float

from ..._inference import report as reports
from ..._inference.display import Alert, Block, Grid, Printed
from ..._jax.arrays import as_floats, as_key, whole_number
from ..._jax.members import map_members
from ..._jax.progress import progress
from ..data.distribution import Distribution
from ..data.measurements import Data
from ..data.samples import Samples, draw_deviations
from ..estimators.interface import Estimator

_BLOCK_NUMBERS = 2**20
_LONGEST_BLOCK = 500
_BLOCKS_AT_ONCE = 64


@dataclass(frozen=True, repr=False)
class NoiseStudy(Printed):
    """The squared error over random measurements: a number for a fit, an array for a sweep.

    Attributes:
        mean: Its sample mean; NaN for a fit that failed.
        variance: Its sample variance, likewise.
        mean_stderr: The sampling error of `mean`.
        variance_stderr: The sampling error of `variance`.
        realisations: How many were averaged.
        failed_realisations: How many more were left out for holding NaN or infinity.
        failed_points: How many fits were left out for not having converged.
        warnings: Those of the fit or the sweep.
    """

    mean: Float[np.ndarray, "*points"]
    variance: Float[np.ndarray, "*points"]
    mean_stderr: Float[np.ndarray, "*points"]
    variance_stderr: Float[np.ndarray, "*points"]
    realisations: int
    failed_realisations: int
    failed_points: int
    warnings: list[str] = field(default_factory=list)

    def _report(self) -> list[Block]:
        fields = self.mean, self.mean_stderr, self.variance, self.variance_stderr
        rows = [
            [str(point), *map(reports.number, row, (6, 2, 6, 2))]
            for point, row in enumerate(zip(*map(np.atleast_1d, fields), strict=True))
        ]
        return [
            f"Squared error over {self.realisations:,} simulated realisations; left out: "
            f"{self.failed_realisations:,} failed realisations, {self.failed_points} failed fits",
            Grid(["point", "mean", "std. error", "variance", "std. error"], rows),
            *map(Alert, self.warnings),
        ]


class Draws(NamedTuple):
    """Which random measurements to draw; see `Fit.noise_study`."""

    realisations: int
    key: ArrayLike
    data: Data | Sequence[Data] | None = None
    shift: npt.ArrayLike = 0.0


def samples_to_draw(own: Sequence[Data], given: Data | Sequence[Data] | None) -> list[Samples]:
    """Each experiment's samples with a distribution: those that are `given`, or else its `own`."""
    datas = own if given is None else given
    datas = [datas] if isinstance(datas, Data) else list(datas)
    if not all(isinstance(data, Data) and data._distribution is not None for data in datas):
        raise ValueError(
            "Drawing measurements needs data with a distribution. Pass data=Data.from_noise(...), "
            "or make the fit's data that way, from replicates or from moments."
        )
    if len(datas) != len(own):
        raise ValueError(f"There are {len(own)} experiments, but {len(datas)} data sets.")
    for new, old in zip(datas, own, strict=True):
        same_outputs = old.ys is None or new._layout().size == old._layout().size
        if not (same_outputs and np.array_equal(new.ts, old.ts)):
            raise ValueError("The data to draw from must have the fit's own times and outputs.")
    return [data._samples() for data in datas]


class _ForAllBlocks(NamedTuple):
    """What all blocks of realisations have in common."""

    distributions: list[Distribution]
    residuals: Float[np.ndarray, "points values"]
    units: Float[np.ndarray, " points"]
    """About the spread of each point's squared error. Its fourth power may not fit in float32."""
    key_data: Array
    n_realisations: np.int32
    """The last block may reach beyond them."""


class _PowerSums(NamedTuple):
    """How many realisations were usable, and their sums of (J - E J)^k for k = 1, ..., 4.

    J is the squared error. Sums about its exact mean E J don't cancel when that is large.
    """

    usable: Array | int
    sums: Float[Array | np.ndarray, "4 points"]


def _block_sums(study: _ForAllBlocks, numbers: Array) -> _PowerSums:
    """The sums over the realisations with these numbers."""
    key = jax.random.wrap_key_data(study.key_data)

    def draw(realisation: Array) -> Array:
        return jnp.concatenate(draw_deviations(study.distributions, key, realisation))

    deviations = jax.vmap(draw)(numbers)
    is_usable = (numbers < study.n_realisations) & jnp.all(jnp.isfinite(deviations), axis=1)
    deviations = jnp.where(is_usable[:, None], deviations, 0)

    # With residuals r and deviations d, J - E J = |d|^2 - trace - 2 r.d.
    trace = sum(distribution.trace for distribution in study.distributions)
    excess = jnp.sum(deviations**2, axis=1)[None] - trace - 2 * study.residuals @ deviations.T
    excess = jnp.where(is_usable[None], excess / study.units[:, None], 0)
    sums = jnp.stack([jnp.sum(excess**power, axis=1) for power in range(1, 5)])
    return _PowerSums(is_usable.sum(), sums)


def _all_sums(study: _ForAllBlocks) -> _PowerSums:
    # Blocks depend on the data alone, so neither chunks nor devices change the order of a sum.
    block = int(np.clip(_BLOCK_NUMBERS // max(study.residuals.shape), 1, _LONGEST_BLOCK))
    total = int(study.n_realisations)
    stride = block * _BLOCKS_AT_ONCE
    count = 0
    sums = np.zeros((4, len(study.residuals)))
    with progress("Realisations", total) as done:
        for first in range(0, total, stride):
            starts = np.arange(first, min(first + stride, total), block)
            numbers = (starts[:, None] + np.arange(block)).astype(np.int32)
            blocks = map_members(_block_sums, study, numbers, chunk=2)
            count += int(blocks.usable.sum())
            sums = sums + blocks.sums.sum(axis=0, dtype=float)
            done(min(stride, total - first))
    powers = np.arange(1, 5)[:, None]
    return _PowerSums(count, sums * study.units.astype(float) ** powers)


def _shifted_mean(samples: Samples, shift: np.ndarray) -> Array:
    shape = samples.measured.shape
    is_per_time = shift.shape == samples.ts.shape and shift.shape != shape[1:]
    try:
        return samples.measured + np.broadcast_to(shift[:, None] if is_per_time else shift, shape)
    except ValueError as error:
        raise ValueError(f"shift has the shape {shift.shape}, not the data's.") from error


def _residuals(
    outputs: Sequence[np.ndarray], samples: Sequence[Samples], shift: npt.ArrayLike
) -> Float[np.ndarray, "points values"]:
    """Each point's flat distance from the shifted mean of the measurements."""
    shift = np.asarray(as_floats(shift, "shift"))
    parts = []
    for ys, own in zip(outputs, samples, strict=True):
        distance = np.where(np.isnan(own.measured), 0, ys - _shifted_mean(own, shift))
        parts.append(distance.reshape(len(ys), -1))
    return np.concatenate(parts, axis=1)


def noise_study(estimator: Estimator, xs: Array, converged: Array, draws: Draws) -> NoiseStudy:
    """The study of the parameters `xs`, one vector or several, where they have `converged`."""
    problem = estimator.problem
    total = whole_number("realisations", draws.realisations)
    points = xs.reshape(-1, xs.shape[-1])
    outputs = [estimator.outputs_for_each(points, k) for k in problem.experiments]
    samples = samples_to_draw(problem.datas, draws.data)
    residuals = _residuals(outputs, samples, draws.shift)
    is_usable = np.ravel(converged) & np.isfinite(residuals).all(axis=1)

    distributions = [own.moments for own in samples]
    trace = sum(float(distribution.trace) for distribution in distributions)
    exact_mean = np.sum(residuals**2, axis=1) + trace
    units = np.where(trace > 0, np.sqrt(exact_mean) * trace**0.5, 1).astype(residuals.dtype)
    key_data = jax.random.key_data(as_key(draws.key))
    found = _all_sums(_ForAllBlocks(distributions, residuals, units, key_data, np.int32(total)))

    summary: dict[str, Any] = {
        name: np.where(is_usable, values, np.nan).reshape(xs.shape[:-1])[()]
        for name, values in _sample_moments(exact_mean, found).items()
    }
    return NoiseStudy(
        **summary,
        realisations=int(found.usable),
        failed_realisations=total - int(found.usable),
        failed_points=int((~is_usable).sum()),
    )


def _sample_moments(exact_mean: np.ndarray, found: _PowerSums) -> dict[str, np.ndarray]:
    """The mean, the variance and their sampling errors, named as in `NoiseStudy`."""
    count = int(found.usable)
    with np.errstate(invalid="ignore", divide="ignore"):
        first, second, third, fourth = np.asarray(found.sums) / count
        central_second = np.maximum(second - first**2, 0)
        central_fourth = fourth - 4 * first * third + 6 * first**2 * second - 3 * first**4
        variance = central_second * count / (count - 1)
        return {
            "mean": exact_mean + first,
            "variance": variance,
            "mean_stderr": np.sqrt(variance / count),
            "variance_stderr": np.sqrt(np.maximum(central_fourth - central_second**2, 0) / count),
        }
