"""`Record`: a log of inputs and outputs, checked once for every function that takes one.

It also holds the times in units of the sample time, in which the rest of the package counts.
"""

from typing import cast

import equinox as eqx
import numpy as np
import numpy.typing as npt
from jaxtyping import Array, Float

from .._jax.arrays import array_module, as_floats, float_dtype, on_host, padded_size
from .._jax.transforms import is_traced, known_value
from .._model.free import Vector

_FEWEST_COMPILED = 1024


def as_columns(
    values: npt.ArrayLike, name: str, gaps: bool = False
) -> Float[Array, "samples channels"]:
    """Samples with time first, as a matrix. NaN is allowed if `gaps`."""
    array = as_floats(values, name)
    if array.ndim not in (1, 2) or array.size == 0:
        raise ValueError(f"{name} must have a row for each sample, got the shape {array.shape}.")
    if (known := known_value(array)) is not None:
        for at in np.argwhere(np.isinf(known) | (np.isnan(known) & (not gaps)))[:1]:
            advice = "Use NaN for a missing value" if gaps else "Fill it in, or cut the record"
            raise ValueError(f"{name}{at.tolist()} is {known[tuple(at)]}. {advice}.")
    return array_module(array).asarray(array).reshape(len(array), -1)


def _times(ts: npt.ArrayLike, count: int) -> np.ndarray:
    """Sample times in float64, whatever JAX's float type, so that clock times keep their steps."""
    if is_traced(ts):
        raise TypeError("A record's times must be known numbers. Close over them under jit.")
    if np.asarray(ts).dtype.kind not in "iuf":
        raise TypeError("ts must be plain numbers. Convert dates and durations to seconds.")
    times = np.array(ts, float)  # a copy, as the caller may reuse the array
    if times.ndim == 0:
        if not 0 < times < np.inf:
            raise ValueError(f"The time between samples must be positive, got {times:g}.")
        times = times * np.arange(count)
    if times.shape != (count,):
        raise ValueError(f"There are {count} samples of u, but ts has the shape {times.shape}.")
    for at in np.flatnonzero(~np.isfinite(times) | (np.diff(times, prepend=times[0]) < 0))[:1]:
        raise ValueError(f"Times must be finite and in order, but ts[{at}] is {times[at]:.10g}.")
    if times[-1] == times[0]:
        raise ValueError("A record needs samples at two different times at least.")
    return times


class Record(eqx.Module):
    """Inputs, each held until the next sample, and the outputs measured with them.

    Args:
        ts: The sample times in order, or one number for the time between samples. They may be
            uneven, and a time that appears twice marks a step.
        u: The input, or a column for each.
        y: The output, or a column for each. NaN is a missing value.
        input_before: The input at which the plant rested before the record; by default its first.

    Attributes:
        dt: The typical time between samples.
        even: Whether all samples are that far apart.
    """

    ts: Float[np.ndarray, " samples"]
    u: Float[Array, "samples inputs"]
    y: Float[Array, "samples outputs"] | None
    input_before: Float[Array, " inputs"]
    dt: Float[Array, ""]
    even: bool = eqx.field(static=True)
    _elapsed: Float[Array, " samples"] = eqx.field(repr=False)
    """The time since the first sample, in units of `dt`."""

    def __init__(
        self,
        ts: npt.ArrayLike,
        u: npt.ArrayLike,
        y: npt.ArrayLike | None = None,
        input_before: npt.ArrayLike | None = None,
    ) -> None:
        self.u = as_columns(u, "u")
        self.y = None if y is None else as_columns(y, "y", gaps=True)
        if self.y is not None and len(self.y) != len(self.u):
            raise ValueError(f"u has {len(self.u)} samples, but y has {len(self.y)}.")
        self.ts = _times(ts, len(self.u))
        before = self.u[0] if input_before is None else as_floats(input_before, "input_before")
        known = known_value(before)
        if (
            before.shape not in ((), self.u.shape[1:])
            or not np.isfinite(0 if known is None else known).all()
        ):
            raise ValueError(f"input_before must be a number, or one for each input: {before}.")
        self.input_before = array_module(before).broadcast_to(before, self.u.shape[1:])
        elapsed = self.ts - self.ts[0]
        gaps = np.diff(self.ts)
        step = gaps.mean()
        round_off = 4 * np.spacing(abs(self.ts).max())
        self.even = bool(
            abs(elapsed - step * np.arange(elapsed.size)).max() <= 1e-9 * step + round_off
        )
        dt = step if self.even else np.median(gaps[gaps > 0])
        # NumPy keeps `dt` concrete even in a record made under `jit`, where it may set a shape.
        self.dt = cast(Array, np.asarray(dt, float_dtype()))
        self._elapsed = (elapsed / dt).astype(float_dtype())

    def _first(self, count: int) -> "Record":
        """Its first samples."""
        if len(self.u) <= count:
            return self
        y = None if self.y is None else self.y[:count]
        return Record(self.ts[:count], self.u[:count], y, self.input_before)

    def _padded(self) -> "Record":
        """With missing samples up to a power of two, so that records of many lengths share code."""
        count = len(self.u)
        if (extra := padded_size(count, _FEWEST_COMPILED) - count) == 0 or on_host(self) is None:
            return self
        later = np.arange(1, extra + 1)
        rows = (0, extra), (0, 0)
        y = None if self.y is None else np.pad(self.y, rows, constant_values=np.nan)
        elapsed = np.append(self._elapsed, self._elapsed[-1] + later).astype(self._elapsed.dtype)
        longer = (
            np.append(self.ts, self.ts[-1] + self.dt * later),
            np.pad(self.u, rows, "edge"),
            y,
            elapsed,
        )
        return eqx.tree_at(
            lambda r: (r.ts, r.u, r.y, r._elapsed), self, longer, is_leaf=lambda node: node is None
        )

    def _gaps(self) -> Vector:
        """The time from each sample to the next in units of `dt`, or just one if all are equal."""
        xp = array_module(self)
        elapsed = self._elapsed
        return np.ones(1, elapsed.dtype) if self.even else xp.diff(elapsed, append=elapsed[-1:])
