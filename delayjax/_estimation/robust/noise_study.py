"""Noise studies: the squared error of fitted models over many random measurements.

This checks by Monte Carlo what `data/distribution.py` computes exactly, also under noise other
than that which was fitted. Each model is solved once; the draws are then summed block by block,
so that memory doesn't grow with their number.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpy.typing as npt
from jaxtyping import Array, ArrayLike, Float

from ..._inference import report as reports
from ..._inference.display import Block, Grid, Printed
from ..._jax.arrays import as_floats, as_key, columns, whole_number
from ..._jax.members import map_members
from ..._jax.progress import progress
from ..data.distribution import Distribution
from ..data.measurements import Data
from ..data.samples import Samples, draw_deviations
from ..objectives.evaluation import Args, CostFunction, ExperimentCost
from ..problem import FitProblem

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
    """

    mean: Float[np.ndarray, "*points"]
    variance: Float[np.ndarray, "*points"]
    mean_stderr: Float[np.ndarray, "*points"]
    variance_stderr: Float[np.ndarray, "*points"]
    realisations: int
    failed_realisations: int
    failed_points: int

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
        ]


class Draws(NamedTuple):
    """Which random measurements to draw; see `Fit.noise_study`."""

    realisations: int
    key: ArrayLike
    data: Data | Sequence[Data] | None = None
    shift: npt.ArrayLike = 0.0


@dataclass(frozen=True)
class _GroupOutputs:
    """The flat outputs of each group of experiments, with their members first."""

    cost_function: CostFunction

    def __call__(self, args: Args, x: Array) -> list[Array]:
        def flat(experiment: ExperimentCost, own_x: Array) -> Array:
            ys, _ = experiment.outputs(own_x)
            return columns(ys)

        return self.cost_function.map_groups(flat, args, x)


def samples_to_draw(problem: FitProblem, data: Data | Sequence[Data] | None) -> list[Samples]:
    """Each experiment's samples with a distribution: those of `data`, or else the fit's own."""
    datas = problem.datas if data is None else [data] if isinstance(data, Data) else list(data)
    if not all(isinstance(one, Data) and one._distribution is not None for one in datas):
        raise ValueError(
            "Drawing measurements needs data with a distribution. Pass data=Data.from_noise(...), "
            "or make the fit's data that way, from replicates or from moments."
        )
    if len(datas) != len(problem.datas):
        raise ValueError(f"There are {len(problem.datas)} experiments, but {len(datas)} data sets.")
    for new, old in zip(datas, problem.datas, strict=True):
        outputs = old._layout().size or new._layout().size
        if new._layout().size != outputs or not np.array_equal(new.ts, old.ts):
            raise ValueError("The data to draw from must have the fit's own times and outputs.")
    return [one._samples() for one in datas]


class _Shared(NamedTuple):
    """What all blocks of realisations have in common."""

    distributions: list[Distribution]
    residuals: Float[np.ndarray, "points values"]
    units: Float[np.ndarray, " points"]
    """About the spread of each point's squared error. Its fourth power may not fit in float32."""
    key_data: Array
    total: np.int32
    """The number of realisations. The last block may reach beyond it."""


class _PowerSums(NamedTuple):
    """How many realisations were usable, and their sums of (J - E J)^k for k = 1, ..., 4.

    J is the squared error. Sums about its exact mean E J don't cancel when that is large.
    """

    usable: Array | int
    sums: Float[Array | np.ndarray, "4 points"]


def _block_sums(shared: _Shared, numbers: Array) -> _PowerSums:
    """The sums over the realisations with these numbers."""
    distributions = shared.distributions
    residuals = shared.residuals
    total = shared.total
    key = jax.random.wrap_key_data(shared.key_data)
    drawn = jax.vmap(lambda k: jnp.concatenate(draw_deviations(distributions, key, k)))(numbers)
    usable = (numbers < total) & jnp.all(jnp.isfinite(drawn), axis=1)
    drawn = jnp.where(usable[:, None], drawn, 0)
    trace = sum(d.trace for d in distributions)
    excess = jnp.sum(drawn**2, axis=1)[None] - trace - 2 * residuals @ drawn.T
    excess = jnp.where(usable[None], excess / shared.units[:, None], 0)
    sums = jnp.stack([jnp.sum(excess**power, axis=1) for power in range(1, 5)])
    return _PowerSums(usable.sum(), sums)


def _all_sums(shared: _Shared) -> _PowerSums:
    # Blocks depend on the data alone, so neither chunks nor devices change the order of a sum.
    block = int(np.clip(_BLOCK_NUMBERS // max(shared.residuals.shape), 1, _LONGEST_BLOCK))
    total = int(shared.total)
    stride = block * _BLOCKS_AT_ONCE
    count = 0
    sums = np.zeros((4, len(shared.residuals)))
    with progress("Realisations", total) as done:
        for first in range(0, total, stride):
            starts = np.arange(first, min(first + stride, total), block)
            numbers = (starts[:, None] + np.arange(block)).astype(np.int32)
            blocks = map_members(_block_sums, shared, numbers, chunk=2)
            count += int(blocks.usable.sum())
            sums = sums + blocks.sums.sum(axis=0, dtype=float)
            done(min(stride, total - first))
    return _PowerSums(count, sums * shared.units.astype(float) ** np.arange(1, 5)[:, None])


def _residuals(
    problem: FitProblem, xs: Array, samples: list[Samples], shift: npt.ArrayLike
) -> np.ndarray:
    """Each point's flat distance from the shifted mean of the measurements."""
    cost_function = problem.cost_function
    outputs = {}
    grouped = map_members(_GroupOutputs(cost_function), problem.args, xs)
    for group, stacked in zip(cost_function.groups, grouped, strict=True):
        outputs |= dict(zip(group.members, stacked.swapaxes(0, 1), strict=True))
    shift = np.asarray(as_floats(shift, "shift"))
    parts = []
    for number, own in enumerate(samples):
        per_time = shift.shape == own.ts.shape and shift.shape != own.measured.shape[1:]
        try:
            mean = own.measured + np.broadcast_to(
                shift[:, None] if per_time else shift, own.measured.shape
            )
        except ValueError as error:
            raise ValueError(f"shift has the shape {shift.shape}, not the data's.") from error
        gap = np.where(np.isnan(own.measured), 0, outputs[number][:, : len(mean)] - mean)
        parts.append(gap.reshape(len(xs), -1))
    return np.concatenate(parts, axis=1)


def noise_study(problem: FitProblem, xs: Array, converged: Array, draws: Draws) -> NoiseStudy:
    """The study of the parameters `xs`, one vector or several, where they have `converged`."""
    total = whole_number("realisations", draws.realisations)
    samples = samples_to_draw(problem, draws.data)
    residuals = _residuals(problem, xs.reshape(-1, xs.shape[-1]), samples, draws.shift)
    usable = np.ravel(converged) & np.isfinite(residuals).all(axis=1)
    distributions = [s.moments for s in samples]
    key_data = jax.random.key_data(as_key(draws.key))
    trace = sum(float(d.trace) for d in distributions)
    exact_mean = np.sum(residuals**2, axis=1) + trace
    units = np.where(trace > 0, np.sqrt(exact_mean) * trace**0.5, 1).astype(residuals.dtype)
    found = _all_sums(_Shared(distributions, residuals, units, key_data, np.int32(total)))
    summary = {
        name: np.where(usable, values, np.nan).reshape(xs.shape[:-1])[()]
        for name, values in _sample_moments(exact_mean, found).items()
    }
    return NoiseStudy(
        **summary,
        realisations=int(found.usable),
        failed_realisations=total - int(found.usable),
        failed_points=int((~usable).sum()),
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
