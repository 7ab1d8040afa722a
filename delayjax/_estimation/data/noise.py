"""`Noise`: a random array, as a linear mix of independent random variables.

Arithmetic on a `Noise` draws nothing. It records a linear map for each *source*, an array of
`IndependentVariables`. From those `distribution` gets exact moments, and `Noise.sample` gets
realisations.
"""

import math
from collections.abc import Callable, Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import numpy.typing as npt
from jaxtyping import Array, ArrayLike, Float

from ..._jax.arrays import as_floats, as_key


class IndependentVariables(eqx.Module):
    """An array of independent variables of mean zero, with their central moments."""

    variance: Array
    third: Array
    fourth: Array
    parameters: tuple[Array, ...]
    draw: Callable[..., Array] | None = eqx.field(static=True)
    """Takes a key, a shape and the parameters."""


class _LinearMap(eqx.Module):
    """The linear map x -> function(x, operand, setting)."""

    function: Callable[..., Array] = eqx.field(static=True)
    operand: Array | None = None
    setting: int | tuple[int, ...] | None = eqx.field(static=True, default=None)
    spreads: bool = eqx.field(static=True, default=True)
    """Whether an entry of x may reach several entries of the result, or share one."""

    def __call__(self, x: Array) -> Array:
        return self.function(x, self.operand, self.setting)


class _Summand(eqx.Module):
    """One summand of a noise: the source with this number, passed through the maps in order."""

    source: int = eqx.field(static=True)
    maps: tuple[_LinearMap, ...]


# The functions of a `_LinearMap`. They are named, and not closures, so that they can be saved
# and compare equal between noises.


def _scaled(x: Array, factor: Array, _: None) -> Array:
    return factor * x


def _from_left(x: Array, matrix: Array, _: None) -> Array:
    return matrix @ x


def _from_right(x: Array, matrix: Array, _: None) -> Array:
    return x @ matrix


def _accumulated(x: Array, _: None, axis: int) -> Array:
    return jnp.cumsum(x, axis)


def _reshaped(x: Array, _: None, shape: tuple[int, ...]) -> Array:
    return x.reshape(shape)


def _between_zeros(x: Array, _: None, widths: tuple[int, int]) -> Array:
    return jnp.pad(x, ((0, 0), widths))


class Noise(eqx.Module):
    """A random array. Combine them with `+`, `-`, `*`, `/`, `@` and the methods below.

    One object is one draw: `z + z` equals `2 * z`, and a variable that is used in two outputs
    correlates them.

    Attributes:
        mean: The expected value.

    Example:
        >>> drift = dj.noise.normal(0, 0.1, size=20).cumsum()
        >>> measurements = dj.noise.gamma(10, mean=np.linspace(6, 3, 20)) + drift
        >>> draws = measurements.sample(key=0, count=100)
    """

    mean: Float[Array, "*shape"]
    _sources: tuple[IndependentVariables, ...]
    _terms: tuple[_Summand, ...]

    # NumPy and pandas then leave `array + noise` to this class.
    __array_ufunc__ = None
    __pandas_priority__ = 5000

    @property
    def shape(self) -> tuple[int, ...]:
        return self.mean.shape

    @property
    def _n_variables(self) -> int:
        return sum(source.variance.size for source in self._sources)

    def centred(self) -> "Noise":
        """The noise less its mean."""
        return Noise(jnp.zeros_like(self.mean), self._sources, self._terms)

    def cumsum(self, axis: int = 0) -> "Noise":
        """The random walk whose steps are this noise."""
        return self._mapped(_LinearMap(_accumulated, setting=axis))

    def reshape(self, *shape: int | Sequence[int]) -> "Noise":
        """The same noise in another shape."""
        new_shape = self.mean.reshape(*shape).shape
        return self._mapped(_LinearMap(_reshaped, setting=new_shape, spreads=False))

    def sample(self, key: ArrayLike, count: int | None = None) -> Float[Array, "..."]:
        """One realisation, or `count` of them on a new first axis. `key` may be a seed."""
        return _sample(self, as_key(key), count)

    def _deviation(self, key: Array) -> Array:
        """One draw of the deviation from the mean."""
        draws = []
        for index, source in enumerate(self._sources):
            if source.draw is None:
                raise ValueError("This noise can't be sampled: give noise.custom a `sample`.")
            source_key = jax.random.fold_in(key, index)
            draws.append(source.draw(source_key, source.variance.shape, *source.parameters))
        return self._mix(draws)

    def _mix(self, draws: Sequence[Array]) -> Array:
        """The deviation from the mean that these values of the sources cause."""
        total = jnp.zeros_like(self.mean)
        for term in self._terms:
            value = draws[term.source]
            for linear_map in term.maps:
                value = linear_map(value)
            total = total + value
        return total

    def _is_separate(self, source: int) -> bool:
        """Whether each variable of a source reaches one entry of its own."""
        terms = [term for term in self._terms if term.source == source]
        return len(terms) == 1 and not any(step.spreads for step in terms[0].maps)

    def _mapped(self, linear_map: _LinearMap) -> "Noise":
        terms = tuple(_Summand(term.source, (*term.maps, linear_map)) for term in self._terms)
        return Noise(linear_map(self.mean), self._sources, terms)

    def __add__(self, other: "Noise | npt.ArrayLike") -> "Noise":
        if not isinstance(other, Noise):
            other = Noise(as_floats(other, "What is added to noise"), (), ())

        # Only a constant may be broadcast: for a noise it would be unclear what is independent.
        if other._terms:
            shapes_agree = other.shape == self.shape
        else:
            shapes_agree = np.broadcast_shapes(self.shape, other.shape) == self.shape
        if not shapes_agree:
            raise ValueError(
                f"Noise of shape {self.shape} can't be added to the shape {other.shape}. Pass "
                "`size` for independent draws, or multiply by an array of ones to share one draw."
            )

        # Sources are told apart by identity, which is what makes one object one draw.
        known = {id(source) for source in self._sources}
        new_sources = tuple(source for source in other._sources if id(source) not in known)
        sources = self._sources + new_sources

        identities = [id(source) for source in sources]
        new_numbers = [identities.index(id(source)) for source in other._sources]
        new_terms = tuple(_Summand(new_numbers[term.source], term.maps) for term in other._terms)
        return Noise(self.mean + other.mean, sources, self._terms + new_terms)

    def __mul__(self, other: "Noise | npt.ArrayLike") -> "Noise":
        factor = _constant(other)
        spreads = np.broadcast_shapes(self.shape, factor.shape) != self.shape
        return self._mapped(_LinearMap(_scaled, factor, spreads=spreads))

    def __matmul__(self, other: "Noise | npt.ArrayLike") -> "Noise":
        return self._mapped(_LinearMap(_from_right, _constant(other)))

    def __rmatmul__(self, other: "Noise | npt.ArrayLike") -> "Noise":
        return self._mapped(_LinearMap(_from_left, _constant(other)))

    def __truediv__(self, other: "Noise | npt.ArrayLike") -> "Noise":
        return self * (1 / _constant(other))

    def __neg__(self) -> "Noise":
        return self * -1

    def __sub__(self, other: "Noise | npt.ArrayLike") -> "Noise":
        subtracted = other if isinstance(other, Noise) else _constant(other)
        return self + (-subtracted)

    def __rsub__(self, other: "Noise | npt.ArrayLike") -> "Noise":
        return -self + other

    __radd__ = __add__
    __rmul__ = __mul__

    def __repr__(self) -> str:
        return f"Noise(shape {self.shape}, mixed from {self._n_variables} independent variables)"


def _constant(value: Noise | npt.ArrayLike) -> Array:
    if isinstance(value, Noise):
        raise TypeError("A product of two noises is no linear mix. Multiply by numbers only.")
    return as_floats(value, "A factor of noise")


@eqx.filter_jit
def _sample(noise: Noise, key: Array, count: int | None) -> Array:
    def realisation(key: Array) -> Array:
        return noise.mean + noise._deviation(key)

    if count is None:
        return realisation(key)
    keys = jax.vmap(jax.random.fold_in, in_axes=(None, 0))(key, jnp.arange(count))
    return jax.vmap(realisation)(keys)


def from_source(mean: Array, source: IndependentVariables) -> Noise:
    """The noise that is `mean` plus the source's variables."""
    return Noise(mean, (source,), (_Summand(source=0, maps=()),))


def stack(outputs: Sequence[Noise]) -> Noise:
    """Noises with time first, side by side as the columns of one."""
    if not outputs or not all(isinstance(noise, Noise) and noise.shape for noise in outputs):
        raise TypeError("stack needs a sequence of noises, each with time on its first axis.")
    if len({noise.shape[0] for noise in outputs}) > 1:
        raise ValueError(f"The noises differ in length: {[noise.shape for noise in outputs]}.")

    # Each noise is padded with zeros in the others' columns, so that their sum is the stack.
    widths = [math.prod(noise.shape[1:]) for noise in outputs]
    padded = []
    for k, noise in enumerate(outputs):
        columns_before = sum(widths[:k])
        columns_after = sum(widths[k + 1 :])
        pad = _LinearMap(_between_zeros, setting=(columns_before, columns_after), spreads=False)
        padded.append(noise.reshape(-1, widths[k])._mapped(pad))
    return sum(padded[1:], start=padded[0])
