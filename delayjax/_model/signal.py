"""`Signal`: a sampled input or history, as a piecewise polynomial of time.

Users call a signal like a function. The solver instead reads its pieces, so that it can end a step
at each edge between two of them: `_edges` says where those are, `_orders` how smooth the signal is
there, and `_pieces` gives the coefficients for `evaluate_piece`.
"""

from typing import Literal, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import numpy.typing as npt
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from .._jax.arrays import array_module, as_floats
from .._jax.rows import count_in, take
from .._jax.transforms import known_value

Hold = Literal["previous", "linear", "cubic"]

SKIPPED_SCOPE = "delayjax_declared"
"""A `jax.named_scope` that the search for thresholds skips, as its jumps are declared otherwise."""

_DISCONTINUITY_ORDER = {"previous": 0, "linear": 1, "cubic": 3}
"""For each hold, the lowest derivative that jumps at an inner sample."""

_PADDING_DISTANCE = 1e6
"""Padding lies this many times further out than any real sample, where no solve will stop at it."""


class Signal(eqx.Module):
    """A sampled input or history.

    Args:
        ts: The sample times, in order. A time that appears twice marks a step.
        values: The samples, with time on the first axis.
        hold: `"previous"` holds each sample until the next, `"linear"` joins them by lines, and
            `"cubic"` by a not-a-knot spline.
        before: The value before the first sample; by default the first value. After its last
            sample a signal keeps the last value.

    Raises:
        ValueError: If the times are out of order, a number is not finite, or shapes differ.

    Example:
        `Signal([0, 5], [1, 0], before=0)` is a pulse of height 1 from t = 0 to 5. Return it from a
        model's `inputs()`, and read it as `ctx.inputs[0]`.
    """

    ts: Float[Array, " samples"]
    values: Float[Array, "samples *shape"]
    hold: Hold = eqx.field(static=True)
    before: Float[Array, "*shape"] | None
    delay: Float[Array, ""]

    def __init__(
        self,
        ts: npt.ArrayLike,
        values: npt.ArrayLike,
        hold: Hold = "previous",
        before: npt.ArrayLike | None = None,
    ) -> None:
        if hold not in _DISCONTINUITY_ORDER:
            raise ValueError(f'hold must be "previous", "linear" or "cubic", got {hold!r}.')
        self.ts = as_floats(ts, "The signal's ts")
        self.values = as_floats(values, "The signal's values")
        self.hold = hold
        self.before = None if before is None else as_floats(before, "The signal's before")
        self.delay = as_floats(0.0, "The signal's delay")
        _check_samples(self)

    def __call__(self, t: ArrayLike) -> Float[Array, "..."]:
        """The value at each time in `t`; at a step, the value from the right."""
        t = as_floats(t, "t")
        edges = self._edges()
        with jax.named_scope(SKIPPED_SCOPE):  # a signal's steps are declared as breakpoints
            piece = count_in(edges, t)
        left_edge = take(edges, jnp.maximum(piece - 1, 0))
        value = evaluate_piece(take(self._pieces(), piece), t - left_edge)
        return value.reshape(t.shape + self.values.shape[1:])

    def delayed(self, delay: ArrayLike) -> "Signal":
        """The signal t -> self(t - delay). The delay can be differentiated and fitted."""
        shift = as_floats(delay, "The signal's delay")
        if shift.ndim:
            raise ValueError(f"A signal takes one delay, got an array of shape {shift.shape}.")
        return eqx.tree_at(lambda signal: signal.delay, self, self.delay + shift)

    def _edges(self) -> Float[Array, " samples"]:
        """The times at which one piece gives way to the next."""
        return self.ts + self.delay

    def _orders(self) -> Int[Array, " samples"]:
        """The lowest derivative that may jump at each edge."""
        repeated = jnp.diff(self.ts) == 0
        # The value itself jumps at both copies of a repeated time, and where `before` ends.
        is_step = jnp.append(repeated, False) | jnp.append(self.before is not None, repeated)

        # Outside its samples a signal is constant, so at both ends even a spline has a kink.
        inner_order = _DISCONTINUITY_ORDER[self.hold]
        index = jnp.arange(self.ts.size)
        at_end = (index == 0) | (index == self.ts.size - 1)
        orders = jnp.where(at_end, min(inner_order, 1), inner_order)
        return jnp.where(is_step, 0, orders).astype(jnp.int32)

    def _pieces(self) -> Float[Array, "pieces powers width"]:
        """The coefficients of each piece, in rising powers of the time since its left edge.

        Piece 0 is the constant before the first edge. The last axis is a sample, flattened.
        """
        values = self.values.reshape(self.ts.size, -1)
        powers = [values, *_higher_powers(self.hold, self.ts, values)]

        before = self.values[0] if self.before is None else self.before
        first = jnp.broadcast_to(before, self.values.shape[1:]).reshape(1, 1, -1)
        first = jnp.pad(first, ((0, 0), (0, len(powers) - 1), (0, 0)))
        return jnp.concatenate([first, jnp.stack(powers, axis=1)])


def padded(signal: Signal, length: int) -> Signal:
    """The same function of time with `length` samples, so that signals can be stacked."""
    extra = length - signal.ts.size
    if extra == 0:
        return signal

    xp = array_module(signal)
    ts = xp.asarray(signal.ts)
    values = xp.asarray(signal.values)
    # Repeating the last time ends the spline there, so the padding can't change its shape.
    far = _PADDING_DISTANCE * (1 + abs(ts).max())
    ts = xp.concatenate([ts, ts[-1:], xp.full(extra - 1, far, ts.dtype)])
    values = xp.concatenate([values, values[-1:].repeat(extra, axis=0)])
    return eqx.tree_at(lambda signal: (signal.ts, signal.values), signal, (ts, values))


def evaluate_piece(piece: Float[Array, "*times powers width"], elapsed: Array) -> Array:
    """The polynomial `piece`, a time `elapsed` after its left edge, by Horner's rule."""
    piece = jnp.broadcast_to(piece, elapsed.shape + piece.shape[-2:])
    value = piece[..., -1, :]
    for power in range(piece.shape[-2] - 2, -1, -1):
        value = piece[..., power, :] + elapsed[..., None] * value
    return value


class _SampleIntervals(NamedTuple):
    """The interval after each sample. It is empty at a step, and after the last sample."""

    nonempty: Bool[Array, "samples 1"]
    length: Float[Array, "samples 1"]
    """1 for an empty interval, so that it is safe to divide by."""
    secant: Float[Array, "samples width"]
    """The slope of the line between the interval's two samples."""

    def shifted(self, offset: int) -> "_SampleIntervals":
        """For each sample, the interval `offset` places after its own."""
        # The last interval is empty, so what wraps around the ends never joins a spline.
        return _SampleIntervals(*(jnp.roll(array, -offset, axis=0) for array in self))


def _higher_powers(hold: Hold, ts: Array, values: Array) -> list[Array]:
    """The coefficients of t, t^2, ... on the interval after each sample; zero if it is empty."""
    if hold == "previous" or ts.size == 1:
        return []
    gaps = jnp.diff(ts, append=ts[-1:])[:, None]
    nonempty = gaps > 0
    h = jnp.where(nonempty, gaps, 1)
    secant = jnp.where(nonempty, jnp.diff(values, axis=0, append=values[-1:]) / h, 0)
    if hold == "linear":
        return [secant]

    # The cubic Hermite polynomial with the spline's slopes at the interval's two ends.
    left = _spline_slopes(_SampleIntervals(nonempty, h, secant))
    right = jnp.roll(left, -1, axis=0)
    quadratic = (3 * secant - 2 * left - right) / h
    cubic = (left + right - 2 * secant) / h**2
    return [jnp.where(nonempty, coefficient, 0) for coefficient in (left, quadratic, cubic)]


class _EndCondition(NamedTuple):
    """own * (the slope at a spline's end) + neighbour * (the slope next to it) = target."""

    own: Array
    neighbour: Array
    target: Array


def _not_a_knot(
    near: _SampleIntervals, far: _SampleIntervals, third: _SampleIntervals
) -> _EndCondition:
    """The condition at an end, from the three intervals that lead inwards from it.

    With four samples or more, the first two intervals share one cubic. Three samples make a
    parabola, and two a line.
    """
    a = near.length
    b = far.length
    cubic = far.nonempty & third.nonempty
    target = ((3 * a + 2 * b) * b * near.secant + a * a * far.secant) / (a + b)
    parabola = jnp.where(far.nonempty, 1.0, 0.0)
    return _EndCondition(
        own=jnp.where(cubic, b, 1),
        neighbour=jnp.where(cubic, a + b, parabola),
        target=jnp.where(cubic, target, (1 + parabola) * near.secant),
    )


def _spline_slopes(intervals: _SampleIntervals) -> Float[Array, "samples width"]:
    """The slope at each sample, of a not-a-knot spline through each run between two steps.

    The times may be traced, so the runs can't be cut apart. They share one tridiagonal system
    instead, in which the rows at a run's ends don't reach into the next run. An inner row makes the
    second derivative continuous.
    """
    left = intervals.shifted(-1)
    right = intervals.shifted(0)
    first = _not_a_knot(intervals.shifted(0), intervals.shifted(1), intervals.shifted(2))
    last = _not_a_knot(intervals.shifted(-1), intervals.shifted(-2), intervals.shifted(-3))

    def by_place(inner: Array, at_first: ArrayLike, at_last: ArrayLike, alone: float) -> Array:
        """An entry of each sample's row, chosen by the sample's place in its run."""
        if_run_begins = jnp.where(right.nonempty, at_first, alone)
        if_run_continues = jnp.where(right.nonempty, inner, at_last)
        return jnp.where(left.nonempty, if_run_continues, if_run_begins)

    lower = by_place(right.length, 0, last.neighbour, alone=0)
    diagonal = by_place(2 * (left.length + right.length), first.own, last.own, alone=1)
    upper = by_place(left.length, first.neighbour, 0, alone=0)
    inner_target = 3 * (right.length * left.secant + left.length * right.secant)
    target = by_place(inner_target, first.target, last.target, alone=0)
    return lax.linalg.tridiagonal_solve(lower[:, 0], diagonal[:, 0], upper[:, 0], target)


def _check_samples(signal: Signal) -> None:
    """Raise for a wrong shape; and for bad numbers, unless they are traced."""
    ts = signal.ts
    values = signal.values
    before = signal.before
    if ts.ndim != 1 or ts.size == 0 or values.shape[:1] != ts.shape:
        raise ValueError(
            "A signal needs a 1-D array of times and one value for each, on the first axis. "
            f"Got ts of shape {ts.shape} and values of shape {values.shape}."
        )
    if before is not None and before.shape not in ((), values.shape[1:]):
        raise ValueError(f"before has shape {before.shape}, but a sample has {values.shape[1:]}.")

    for name, array in (("ts", ts), ("values", values), ("before", before)):
        numbers = known_value(array)
        if numbers is not None and not np.isfinite(numbers).all():
            where = np.argwhere(~np.isfinite(np.atleast_1d(numbers)))[0, 0]
            raise ValueError(f"The signal's {name}[{where}] is not finite. Drop or fill it in.")

    times = known_value(ts)
    if times is not None and (np.diff(times) < 0).any():
        at = int(np.argmax(np.diff(times) < 0))
        raise ValueError(
            f"A signal's times must be in order, but ts[{at + 1}] = {times[at + 1]:g} comes "
            f"after {times[at]:g}. Sort the samples by time."
        )
