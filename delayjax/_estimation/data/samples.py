"""Measurements as matrices, with a row for each time and a column for each output.

A model's output may be any pytree, and `Data` keeps that shape. Objectives work on the flat form
defined here, whose columns are in the order that `columns` gives to the outputs.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PyTree

from ..._jax.arrays import array_module, columns, pad_rows
from ..._solver import Layout
from .distribution import Distribution, Sampler

Outputs = PyTree[Float[Array, "times ..."]]
"""A model's sampled outputs, shaped like `Solution.ys`."""
Matrix = Float[Array, "times outputs"]

REAL_MEASUREMENTS = (
    "A fit compares real numbers. Have output(self, t, x, ctx) return jnp.stack([z.real, z.imag]) "
    "for a complex z, and give the measurements as np.stack([ys.real, ys.imag], axis=1)."
)


class Measurements(NamedTuple):
    """The part of `Samples` that differs between simulated data sets."""

    ys: Matrix | None
    censoring: Matrix | None

    @property
    def measured(self) -> Matrix:
        assert self.ys is not None
        return self.ys


class Samples(NamedTuple):
    """One experiment's measurements. NaN marks a missing value."""

    ts: Float[Array, " times"]
    ys: Matrix | None
    sigma: Matrix | None
    distribution: Distribution | None
    censoring: Matrix | None = None
    """-1 where the value is below the limit in `ys`, 1 where it is above, and otherwise 0."""
    prepared: PyTree[Array] = None
    """What the objective has worked out once from these samples, in its `_prepared`."""

    @property
    def measured(self) -> Matrix:
        """`ys`, for an objective whose check of the data requires them."""
        assert self.ys is not None
        return self.ys

    @property
    def moments(self) -> Distribution:
        """`distribution`, for an objective whose check of the data requires one."""
        assert self.distribution is not None
        return self.distribution

    def residuals(self, ys: Outputs) -> Matrix:
        """Outputs less measurements; zero for a missing value."""
        return jnp.where(jnp.isnan(self.measured), 0, columns(ys) - jnp.nan_to_num(self.measured))

    @property
    def measurements(self) -> Measurements:
        return Measurements(self.ys, self.censoring)

    def padded(self, length: int) -> "Samples":
        """These samples, followed by missing ones at the last time."""

        def pad(matrix: Matrix | None, value: float) -> Matrix | None:
            return None if matrix is None else pad_rows(matrix, length, value)

        ts = array_module(self.ts).asarray(self.ts)
        return self._replace(
            ts=pad_rows(ts, length, ts[-1]),
            ys=pad(self.ys, np.nan),
            sigma=pad(self.sigma, np.nan),
            censoring=pad(self.censoring, 0),
        )

    def with_measurements(self, measurements: Measurements) -> "Samples":
        """With other values at the same times. Any times after theirs count as padding."""
        length = len(self.ts)
        ys = jax.tree.map(lambda ys: pad_rows(ys, length, np.nan), measurements.ys)
        censoring = jax.tree.map(lambda sides: pad_rows(sides, length, 0), measurements.censoring)
        return self._replace(ys=ys, censoring=censoring)


class Limits(NamedTuple):
    """The limits of detection of each value; infinite where there is none."""

    lower: Float[Array | np.ndarray, "times outputs"]
    upper: Float[Array | np.ndarray, "times outputs"]


class RandomSamples(NamedTuple):
    """One experiment's simulated measurements: `centre` plus a draw from `sampler`."""

    centre: Float[Array | np.ndarray, "times outputs"]
    sampler: Sampler
    limits: Limits | None = None

    def measure(self, deviation: Float[Array, " values"]) -> Measurements:
        """The values for one draw. One beyond a limit of detection is reported as that limit."""
        ys = deviation.reshape(self.centre.shape) + self.centre
        if self.limits is None:
            return Measurements(ys, censoring=None)
        is_above = (ys > self.limits.upper).astype(ys.dtype)
        is_below = (ys < self.limits.lower).astype(ys.dtype)
        return Measurements(jnp.clip(ys, *self.limits), censoring=is_above - is_below)


def previous_rows(samples: Samples) -> Int[Array, "times outputs"]:
    """The row of the last earlier measurement of each value's output, or -1."""
    xp = array_module(samples)
    order = xp.argsort(xp.asarray(samples.ts), stable=True)
    is_present = ~xp.isnan(xp.asarray(samples.measured))[order]

    # In order of time: the rank of the latest measurement so far, and of the one before each.
    ranks = xp.arange(order.size)[:, None]
    latest = xp.maximum.accumulate(xp.where(is_present, ranks, -1), axis=0)
    before = xp.concatenate([xp.full_like(latest[:1], -1), latest[:-1]])

    rows = xp.where(is_present & (before >= 0), order[before], -1)
    return rows[xp.argsort(order)].astype("int32")


def draw_deviations(samplers: Sequence[Sampler], key: Array, realisation: Array) -> list[Array]:
    """One realisation's flat deviations for each experiment.

    They depend on the key and the realisation's number alone, and so not on how the realisations
    are divided among chunks and devices.
    """
    key = jax.random.fold_in(key, realisation)
    return [sampler.deviation(jax.random.fold_in(key, k)) for k, sampler in enumerate(samplers)]


def output_names(ys: Outputs) -> list[str]:
    """A name for each column of the outputs."""
    return [
        "output" + jax.tree_util.keystr(path) + (str(list(index)) if index else "")
        for path, leaf in jax.tree.leaves_with_path(ys)
        for index in np.ndindex(leaf.shape[1:])
    ]


def _squeezed(shapes: Sequence[tuple[int, ...]]) -> list[list[int]]:
    return [[length for length in shape if length != 1] for shape in shapes]


def _is_row_of_scalars(measured: Layout, outputs: Layout) -> bool:
    """One array may stand for a tuple of scalar outputs, but not for a dict, which JAX reorders."""
    has_dict = "{" in str(outputs.structure) + str(measured.structure)
    is_one_row = _squeezed(measured.shapes) == _squeezed([(outputs.size,)])
    return is_one_row and not has_dict and not any(outputs.shapes)


def check_matches(measured: Layout, outputs: Layout) -> None:
    """Raise unless each measurement is shaped like the model's output, axes of length 1 aside."""
    same_structure = measured.structure == outputs.structure
    same_shapes = _squeezed(measured.shapes) == _squeezed(outputs.shapes)
    if not ((same_structure and same_shapes) or _is_row_of_scalars(measured, outputs)):
        raise ValueError(
            f"At each time the data is {measured}, but the model's output is {outputs}. Define "
            "output(self, t, x, ctx) to return what was measured, or reshape ys."
        )
