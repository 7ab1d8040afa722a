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
from .._keywords import keyword
from .._model.free import Vector

_FEWEST_COMPILED = 1024
"""A record is padded to at least this many samples, so that all short ones share their code."""


def as_columns(
    values: npt.ArrayLike, name: str, gaps: bool = False
) -> Float[Array, "samples channels"]:
    """Samples with time first, as a matrix. NaN is allowed if `gaps`."""
    array = as_floats(values, name)
    if array.ndim not in (1, 2) or array.size == 0:
        raise ValueError(f"{name} must have a row for each sample, got the shape {array.shape}.")

    known = known_value(array)
    if known is not None:
        is_invalid = np.isinf(known) if gaps else ~np.isfinite(known)
        if is_invalid.any():
            at = np.argwhere(is_invalid)[0]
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

    is_invalid = ~np.isfinite(times) | (np.diff(times, prepend=times[0]) < 0)
    if is_invalid.any():
        at = np.argmax(is_invalid)
        raise ValueError(f"Times must be finite and in order, but ts[{at}] is {times[at]:.10g}.")
    if times[-1] == times[0]:
        raise ValueError("A record needs samples at two different times at least.")
    return times


def _input_before(given: npt.ArrayLike | None, u: Array) -> Float[Array, " inputs"]:
    before = u[0] if given is None else as_floats(given, "input_before")
    known = known_value(before)
    is_finite = known is None or np.isfinite(known).all()
    if before.shape not in ((), u.shape[1:]) or not is_finite:
        option = keyword("input_before")
        raise ValueError(f"{option} must be a number, or one for each input: {before}.")
    return array_module(before).broadcast_to(before, u.shape[1:])


def _is_even(ts: np.ndarray) -> bool:
    """Whether the times lie on an even grid, up to the round-off of numbers of their size."""
    step = np.diff(ts).mean()
    departures = ts - ts[0] - step * np.arange(ts.size)
    round_off = 4 * np.spacing(abs(ts).max())
    return bool(abs(departures).max() <= 1e-9 * step + round_off)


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

    Raises:
        TypeError: If the times are not plain numbers that are known outside `jit`.
        ValueError: If the lengths differ, the times are out of order, or an input has a gap.

    Example:
        >>> record = Record(0.5, u=[0, 1, 1, 1], y=[0.0, 0.0, np.nan, 0.6])
        >>> record.ts.tolist(), record.y.shape
        ([0.0, 0.5, 1.0, 1.5], (4, 1))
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
        self.input_before = _input_before(input_before, self.u)

        self.even = _is_even(self.ts)
        gaps = np.diff(self.ts)
        dt = gaps.mean() if self.even else np.median(gaps[gaps > 0])
        # NumPy keeps `dt` concrete even in a record made under `jit`, where it may set a shape.
        self.dt = cast(Array, np.asarray(dt, float_dtype()))
        self._elapsed = ((self.ts - self.ts[0]) / dt).astype(float_dtype())

    def _first(self, count: int) -> "Record":
        """Its first samples."""
        if len(self.u) <= count:
            return self
        y = None if self.y is None else self.y[:count]
        return Record(self.ts[:count], self.u[:count], y, self.input_before)

    def _padded(self) -> "Record":
        """With missing samples up to a power of two, so that records of many lengths share code."""
        count = len(self.u)
        extra = padded_size(count, _FEWEST_COMPILED) - count
        if extra == 0 or on_host(self) is None:
            return self

        later = np.arange(1, extra + 1)
        more_rows = (0, extra), (0, 0)
        ts = np.append(self.ts, self.ts[-1] + self.dt * later)
        u = np.pad(self.u, more_rows, "edge")
        y = None if self.y is None else np.pad(self.y, more_rows, constant_values=np.nan)
        elapsed = np.append(self._elapsed, self._elapsed[-1] + later).astype(self._elapsed.dtype)
        return eqx.tree_at(
            lambda record: (record.ts, record.u, record.y, record._elapsed),
            self,
            (ts, u, y, elapsed),
            is_leaf=lambda node: node is None,
        )

    def _gaps(self) -> Vector:
        """The time from each sample to the next in units of `dt`, or just one if all are equal."""
        elapsed = self._elapsed
        if self.even:
            return np.ones(1, elapsed.dtype)
        return array_module(self).diff(elapsed, append=elapsed[-1:])
