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

from ..._jax.arrays import array_module, columns
from ..._solver import Layout
from .distribution import Distribution, Sampler

Outputs = PyTree[Float[Array, "times ..."]]
"""A model's sampled outputs, shaped like `Solution.ys`."""
Matrix = Float[Array, "times outputs"]

REAL_MEASUREMENTS = (
    "A fit compares real numbers. Have output(self, t, x, ctx) return jnp.stack([z.real, z.imag]) "
    "for a complex z, and give the measurements as np.stack([ys.real, ys.imag], axis=1)."
)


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

    def padded(self, length: int) -> "Samples":
        """These samples, followed by missing ones at the last time."""
        xp = array_module(self)
        extra = length - len(self.ts)

        def extend(values: Array) -> Array:
            return xp.pad(values, ((0, extra), (0, 0)), constant_values=np.nan)

        ys, sigma = jax.tree.map(extend, (self.ys, self.sigma))
        censoring = jax.tree.map(lambda side: xp.pad(side, ((0, extra), (0, 0))), self.censoring)
        ts = xp.pad(self.ts, (0, extra), mode="edge")
        return self._replace(ts=ts, ys=ys, sigma=sigma, censoring=censoring)


class Limits(NamedTuple):
    """The limits of detection of each value; infinite where there is none."""

    lower: Float[Array | np.ndarray, "times outputs"]
    upper: Float[Array | np.ndarray, "times outputs"]


class RandomSamples(NamedTuple):
    """One experiment's simulated measurements: `centre` plus a draw from `sampler`."""

    centre: Float[Array | np.ndarray, "times outputs"]
    sampler: Sampler
    limits: Limits | None = None

    def measure(self, deviation: Float[Array, " values"]) -> tuple[Matrix, Matrix | None]:
        """The `ys` and the `censoring` of `Samples`, for one draw."""
        ys = deviation.reshape(self.centre.shape) + self.centre
        if self.limits is None:
            return ys, None
        side = (ys > self.limits.upper).astype(ys.dtype) - (ys < self.limits.lower).astype(ys.dtype)
        return jnp.clip(ys, *self.limits), side


def previous_rows(samples: Samples) -> Int[Array, "times outputs"]:
    """The row of the last earlier measurement of each value's output, or -1."""
    xp = array_module(samples)
    order = xp.argsort(xp.asarray(samples.ts), stable=True)
    present = ~xp.isnan(xp.asarray(samples.measured))[order]
    latest = xp.maximum.accumulate(xp.where(present, xp.arange(order.size)[:, None], -1), axis=0)
    before = xp.concatenate([xp.full_like(latest[:1], -1), latest[:-1]])
    return xp.where(present & (before >= 0), order[before], -1)[xp.argsort(order)].astype("int32")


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


def check_matches(measured: Layout, outputs: Layout) -> None:
    """Raise unless each measurement is shaped like the model's output, axes of length 1 aside."""

    def squeezed(shapes: Sequence[tuple[int, ...]]) -> list[list[int]]:
        return [[length for length in shape if length != 1] for shape in shapes]

    structure = measured.structure
    same = structure == outputs.structure and squeezed(measured.shapes) == squeezed(outputs.shapes)
    # One array may stand for a tuple of scalar outputs, but not for a dict, which JAX reorders.
    in_order = len(measured.shapes) == 1 and "{" not in str(outputs.structure) + str(structure)
    as_row = in_order and squeezed(measured.shapes) == squeezed([(outputs.size,)])
    if not (same or (as_row and not any(outputs.shapes))):
        raise ValueError(
            f"At each time the data is {measured}, but the model's output is {outputs}. Define "
            "output(self, t, x, ctx) to return what was measured, or reshape ys."
        )
