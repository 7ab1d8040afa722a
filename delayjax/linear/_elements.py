"""Rational transfer functions with a dead time: the entries of a `Model`.

Each class is one way to parametrise them, and its fields are what a fit can estimate. All give
their polynomials, and a state-space realisation that `_response` and `_noise` then sample.
"""

import abc
from collections.abc import Sequence
from itertools import takewhile
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import numpy.typing as npt
from jaxtyping import Array, ArrayLike, Float

from .._jax.arrays import array_module, as_floats, with_value
from .._jax.transforms import known_value
from .._model.free import Vector

_FASTEST = 1e-8
"""The shortest time constant, in samples. It stands in for one of zero."""


class Realisation(NamedTuple):
    """x' = a x + b u and y = c x + d u, with time counted in samples."""

    a: Float[Array, "n n"]
    b: Float[Array, " n"]
    c: Float[Array, " n"]
    d: Float[Array, ""] | None
    """None if the input doesn't reach the output directly."""


def _numbers(value: npt.ArrayLike | Sequence[ArrayLike], name: str, ndim: int) -> Array:
    """A scalar if `ndim` is 0, or a vector if it is 1; a single number will do for that."""
    array = as_floats(value, name)
    if ndim == 1 and array.ndim == 0:
        array = array.reshape(1)

    known = known_value(array)
    is_finite = known is None or np.isfinite(known).all()
    if array.ndim != ndim or not array.size or not is_finite:
        kind = "a sequence of finite numbers" if ndim else "one finite number"
        raise ValueError(f"{name} must be {kind}, got {value!r}.")
    return array


def _dead_time(value: npt.ArrayLike) -> Array:
    dead_time = _numbers(value, "dead_time", 0)
    known = known_value(dead_time)
    if known is not None and known < 0:
        raise ValueError(f"dead_time must not be negative, got {known:g}.")
    return dead_time


class Element(eqx.Module):
    """The path from one input, or one source of noise, to one output."""

    dead_time: eqx.AbstractVar[Float[Array, ""]]

    @abc.abstractmethod
    def coefficients(self) -> tuple[Vector, Vector]:
        """The numerator and the denominator, from the highest power of s down."""

    @property
    def _integrators(self) -> int:
        """The poles at zero. Their states come first."""
        return 0

    @property
    def _states(self) -> int:
        """The size of the realisation. A pure gain has one state, which is never used."""
        _, denominator = self.coefficients()
        return max(len(denominator) - 1, 1)

    def _realise(self, unit: Array) -> Realisation:
        """The companion form. `unit` is the time between samples."""
        numerator, denominator = map(jnp.asarray, self.coefficients())
        order = denominator.size - 1
        is_strictly_proper = numerator.size < denominator.size

        # Both polynomials get the same length, with time in samples and a leading 1 below.
        scale = unit ** jnp.arange(order + 1) / denominator[0]
        top = jnp.pad(numerator, (order + 1 - numerator.size, 0)) * scale
        bottom = denominator * scale
        direct = top[0]
        if order == 0:
            nothing = jnp.zeros(1, unit.dtype)
            return Realisation(-jnp.ones((1, 1), unit.dtype), nothing, nothing, direct)

        # `[:0:-1]` gives the coefficients from the lowest power up, without the leading one.
        b = jnp.eye(order, dtype=unit.dtype)[-1]
        a = jnp.eye(order, k=1, dtype=unit.dtype) - b[:, None] * bottom[:0:-1]
        c = (top - direct * bottom)[:0:-1]
        return Realisation(a, b, c, None if is_strictly_proper else direct)


def _known_zeros(coefficients: npt.ArrayLike) -> list[bool]:
    """Which coefficients are known to be zero. In a list, a literal 0 is known even under `jit`."""
    if isinstance(coefficients, list | tuple):
        known = [known_value(coefficient) for coefficient in coefficients]
        return [value is not None and bool(value == 0) for value in known]
    whole = known_value(coefficients)
    return [False] if whole is None else (np.atleast_1d(whole) == 0).tolist()


class TransferFunction(Element):
    """numerator(s) / denominator(s) e^(-dead_time s), with coefficients from the highest power.

    Zeros at the end of the denominator are integrators.

    Raises:
        ValueError: If the numerator has the higher degree, or the denominator begins with zero.
    """

    numerator: Float[Array, " zeros+1"]
    denominator: Float[Array, " poles+1"]
    dead_time: Float[Array, ""]
    _poles_at_zero: int = eqx.field(static=True, repr=False)

    def __init__(
        self, numerator: npt.ArrayLike, denominator: npt.ArrayLike, dead_time: ArrayLike = 0.0
    ) -> None:
        self.numerator = _numbers(numerator, "numerator", 1)
        self.denominator = _numbers(denominator, "denominator", 1)
        self.dead_time = _dead_time(dead_time)

        is_zero = _known_zeros(denominator)
        self._poles_at_zero = len(list(takewhile(bool, reversed(is_zero))))
        if is_zero[0]:
            raise ValueError("The denominator begins with 0. Leave that coefficient out.")
        if self.numerator.size > self.denominator.size:
            raise ValueError(
                "The numerator has more coefficients than the denominator, so the response to a "
                "held input would be infinite."
            )

    def coefficients(self) -> tuple[Vector, Vector]:
        return self.numerator, self.denominator

    @property
    def _integrators(self) -> int:
        return self._poles_at_zero


def _lag_polynomial(time_constants: Array) -> Vector:
    """The coefficients of (T1 s + 1) (T2 s + 1) ..., from the highest power down."""
    xp = array_module(time_constants)
    polynomial = xp.ones(1, time_constants.dtype)
    for time_constant in xp.asarray(time_constants):
        polynomial = xp.append(time_constant * polynomial, 0) + xp.append(0, polynomial)
    return polynomial


def _chain(gain: Array, lags: Array) -> Realisation:
    """Lags in series, whose states are their outputs."""
    # A lag that is raised to the shortest keeps its own derivative.
    nonzero = with_value(jnp.where(jnp.abs(lags) < _FASTEST, _FASTEST, lags), lags)
    rates = 1 / nonzero
    identity = jnp.eye(lags.size, dtype=lags.dtype)
    a = rates[:, None] * (jnp.eye(lags.size, k=-1, dtype=lags.dtype) - identity)
    return Realisation(a, gain * rates * identity[0], identity[-1], None)


class Lags(Element):
    """gain e^(-dead_time s) / ((T1 s + 1) (T2 s + 1) ...), for any number of time constants."""

    gain: Float[Array, ""]
    time_constants: Float[Array, " poles"]
    dead_time: Float[Array, ""]

    def __init__(
        self,
        gain: ArrayLike,
        time_constants: npt.ArrayLike | Sequence[ArrayLike],
        dead_time: ArrayLike = 0.0,
    ) -> None:
        self.gain = _numbers(gain, "gain", 0)
        self.time_constants = _numbers(time_constants, "time_constants", 1)
        self.dead_time = _dead_time(dead_time)

    def coefficients(self) -> tuple[Vector, Vector]:
        return array_module(self).asarray(self.gain)[None], _lag_polynomial(self.time_constants)

    def _realise(self, unit: Array) -> Realisation:
        return _chain(self.gain, self.time_constants / unit)


class LeadLags(Element):
    """gain (zero_time s + 1) e^(-dead_time s) / ((T1 s + 1) (T2 s + 1) ...), with two lags or more.

    A negative `zero_time` gives an inverse response. A positive one gives an overshoot or a slow
    tail.
    """

    gain: Float[Array, ""]
    time_constants: Float[Array, " poles"]
    zero_time: Float[Array, ""]
    dead_time: Float[Array, ""]

    def __init__(
        self,
        gain: ArrayLike,
        time_constants: npt.ArrayLike | Sequence[ArrayLike],
        zero_time: ArrayLike,
        dead_time: ArrayLike = 0.0,
    ) -> None:
        self.gain = _numbers(gain, "gain", 0)
        self.time_constants = _numbers(time_constants, "time_constants", 1)
        self.zero_time = _numbers(zero_time, "zero_time", 0)
        self.dead_time = _dead_time(dead_time)
        if self.time_constants.size < 2:
            raise ValueError("LeadLags needs two time constants or more. Use a TransferFunction.")

    def coefficients(self) -> tuple[Vector, Vector]:
        numerator = array_module(self).asarray([self.gain * self.zero_time, self.gain])
        return numerator, _lag_polynomial(self.time_constants)

    def _realise(self, unit: Array) -> Realisation:
        a, b, c, _ = _chain(self.gain, self.time_constants / unit)
        # The zero adds a multiple of the last state's derivative. With two lags or more, the input
        # has no direct part in that.
        return Realisation(a, b, c + self.zero_time / unit * a[-1], None)


class LaggedIntegrator(Element):
    """gain e^(-dead_time s) / (s (T1 s + 1) ...). The gain is the slope for a unit of input."""

    gain: Float[Array, ""]
    time_constants: Float[Array, " poles"]
    dead_time: Float[Array, ""]

    def __init__(
        self,
        gain: ArrayLike,
        time_constants: npt.ArrayLike | Sequence[ArrayLike],
        dead_time: ArrayLike = 0.0,
    ) -> None:
        self.gain = _numbers(gain, "gain", 0)
        self.time_constants = _numbers(time_constants, "time_constants", 1)
        self.dead_time = _dead_time(dead_time)

    def coefficients(self) -> tuple[Vector, Vector]:
        xp = array_module(self)
        lags = _lag_polynomial(self.time_constants)
        return xp.asarray(self.gain)[None], xp.append(lags, 0 * lags[:1])

    @property
    def _integrators(self) -> int:
        return 1

    def _realise(self, unit: Array) -> Realisation:
        """The integrator, which sums the last of a chain of lags."""
        a, b, c, _ = _chain(self.gain * unit, self.time_constants / unit)
        a = jnp.pad(jnp.vstack([c, a]), ((0, 0), (1, 0)))
        b = jnp.pad(b, (1, 0))
        return Realisation(a, b, jnp.eye(b.size, dtype=b.dtype)[0], None)


class Oscillator(Element):
    """gain e^(-dead_time s) / (T^2 s^2 + 2 damping T s + 1), where T is the time constant."""

    gain: Float[Array, ""]
    time_constant: Float[Array, ""]
    damping: Float[Array, ""]
    dead_time: Float[Array, ""]

    def __init__(
        self,
        gain: ArrayLike,
        time_constant: ArrayLike,
        damping: ArrayLike,
        dead_time: ArrayLike = 0.0,
    ) -> None:
        self.gain = _numbers(gain, "gain", 0)
        self.time_constant = _numbers(time_constant, "time_constant", 0)
        self.damping = _numbers(damping, "damping", 0)
        self.dead_time = _dead_time(dead_time)

    def coefficients(self) -> tuple[Vector, Vector]:
        xp = array_module(self)
        lag = self.time_constant
        return xp.asarray(self.gain)[None], xp.asarray([lag * lag, 2 * self.damping * lag, 1])


class Integrator(Element):
    """gain e^(-dead_time s) / s."""

    gain: Float[Array, ""]
    dead_time: Float[Array, ""]

    def __init__(self, gain: ArrayLike, dead_time: ArrayLike = 0.0) -> None:
        self.gain = _numbers(gain, "gain", 0)
        self.dead_time = _dead_time(dead_time)

    def coefficients(self) -> tuple[Vector, Vector]:
        return array_module(self).asarray(self.gain)[None], np.array([1, 0], self.gain.dtype)

    @property
    def _integrators(self) -> int:
        return 1


def first_order(gain: ArrayLike, time_constant: ArrayLike, dead_time: ArrayLike = 0.0) -> Lags:
    """First order plus dead time.

    That is gain e^(-dead_time s) / (time_constant s + 1), with times in the record's unit.
    """
    return Lags(gain, [time_constant], dead_time)


def second_order(
    gain: ArrayLike, slow: ArrayLike, fast: ArrayLike, dead_time: ArrayLike = 0.0
) -> Lags:
    """Second order plus dead time, with two time constants. For complex poles see `Oscillator`."""
    return Lags(gain, [slow, fast], dead_time)
