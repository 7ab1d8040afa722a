"""`Fit.derive`: a function of the fitted model, with its standard error by the delta method."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float, PyTree

from .display import Alert, Block, Grid, Printed
from .report import number

Quantity = Callable[[PyTree], PyTree]
"""A user's function of a model."""

_LEEWAY = 2
"""An interval is doubted if a plausible value lies this many times as far out as its end."""


@dataclass(frozen=True, repr=False)
class Derived(Printed):
    """The result of `Fit.derive`.

    Attributes:
        value: The function's value for the fitted model.
        stderr: Its standard error, in the same shape. It is infinite if the data can't identify
            the quantity, and NaN if it depends only on parameters at their bounds.
        warnings: What a reader of the interval should know.
    """

    value: PyTree[np.ndarray]
    stderr: PyTree[np.ndarray]
    warnings: list[str]
    _quantile: Callable[[float], np.ndarray]
    _name: str = "derived"

    def interval(self, level: float = 0.95) -> PyTree[np.ndarray]:
        """The symmetric interval, as low and high. `Fit.profile` gives one that may be lopsided."""
        quantile = float(self._quantile(level))
        return jax.tree.map(
            lambda value, stderr: np.stack([value - quantile * stderr, value + quantile * stderr]),
            self.value,
            self.stderr,
        )

    def _report(self) -> list[Block]:
        rows = []
        leaves = zip(
            jax.tree.leaves_with_path(self.value),
            jax.tree.leaves(self.stderr),
            jax.tree.leaves(self.interval()),
            strict=True,
        )
        for (path, value), stderr, (low, high) in leaves:
            for index in np.ndindex(value.shape):
                name = self._name + jax.tree_util.keystr(path)
                if index:
                    name += str(list(index))
                estimate = number(value[index], 7)
                error = number(stderr[index], 3)
                rows.append([name, estimate, error, number(low[index]), number(high[index])])

        header = ["quantity", "value", "std. error", "2.5%", "97.5%"]
        return [Grid(header, rows), *map(Alert, self.warnings)]


class LinearisedQuantity(NamedTuple):
    """A function's flat values, and their derivatives with respect to the fitted numbers."""

    values: Float[np.ndarray, " values"]
    slopes: Float[np.ndarray, "values p"]
    unflatten: Callable[[np.ndarray], PyTree[np.ndarray]]
    evaluate: Callable[[np.ndarray], Float[np.ndarray, " values"]]
    """The values at any other fitted numbers; NaN where the function raises."""


def as_floats(value: PyTree) -> PyTree[Array]:
    """What a user's function returned, with a list of numbers as one array."""

    def leaf(numbers: object) -> Array:
        if numbers is None:
            raise TypeError("The function must return real numbers, got None.")
        if np.iscomplexobj(jax.tree.leaves(numbers)[0]):
            raise TypeError("The function must return real numbers: take .real, .imag or abs().")
        return jnp.asarray(numbers, float)

    return jax.tree.map(leaf, value, is_leaf=lambda node: node is None or isinstance(node, list))


def linearise(
    function: Quantity, model_at: Callable[[Array], PyTree], x: Array
) -> LinearisedQuantity:
    """`function(model_at(x))` and its slopes."""
    if not callable(function):
        raise TypeError(
            f"Give a function of the model, such as lambda m: m.beta / m.gamma; got {function!r}."
        )

    def flat_and_shaped(x: Array) -> tuple[Array, PyTree[Array]]:
        value = as_floats(function(model_at(x)))
        return ravel_pytree(value)[0], value

    try:
        try:  # as one program, and not a tiny one for each operation
            slopes, value = jax.jit(partial(_jacobian, flat_and_shaped))(x)
        except (TypeError, IndexError):  # the function needs to know its numbers
            slopes, value = _jacobian(flat_and_shaped, jnp.asarray(x))
    except (jax.errors.TracerArrayConversionError, jax.errors.ConcretizationTypeError) as error:
        raise TypeError(
            "The function has no derivative, since it turns a parameter into a plain number. "
            "Write it with jax.numpy in place of numpy, math and float()."
        ) from error

    leaves, structure = jax.tree.flatten(jax.tree.map(np.asarray, value))

    def unflatten(numbers: np.ndarray) -> PyTree[np.ndarray]:
        ends = np.cumsum([leaf.size for leaf in leaves])
        parts = np.split(numbers, ends[:-1])
        shaped = [
            part.reshape(leaf.shape).astype(leaf.dtype)[()]  # a scalar, if it has no axes
            for part, leaf in zip(parts, leaves, strict=True)
        ]
        return jax.tree.unflatten(structure, shaped)

    flat_values = np.concatenate([leaf.ravel() for leaf in leaves])
    evaluate = _evaluator(function, model_at, np.asarray(x))
    return LinearisedQuantity(flat_values, np.asarray(slopes), unflatten, evaluate)


def _evaluator(
    function: Quantity, model_at: Callable[[Array], PyTree], x: np.ndarray
) -> Callable[[np.ndarray], np.ndarray]:
    """See `LinearisedQuantity.evaluate`."""

    def flat_values(x: Array) -> Array:
        values, _ = ravel_pytree(as_floats(function(model_at(x))))
        return values

    run = jax.jit(flat_values)
    try:
        size = run(x).size
    except (TypeError, IndexError):  # the function needs to know its numbers
        run = flat_values
        size = run(jax.device_put(x)).size

    def evaluate(point: np.ndarray) -> np.ndarray:
        # Some points lie far outside any usual interval, where a simulation may well fail.
        try:
            return np.asarray(run(jax.device_put(point.astype(x.dtype))), float)
        except (ValueError, RuntimeError):
            return np.full(size, np.nan)

    return evaluate


def strays_from_interval(
    derived: Derived, quantity: LinearisedQuantity, plausible: Float[np.ndarray, "points p"]
) -> bool:
    """Whether the function goes far outside its 95% interval at any of these fitted numbers.

    That is how a first-order error shows itself wrong, as for a function that is flat at the
    estimates.
    """
    intervals = [np.reshape(ends, (2, -1)) for ends in jax.tree.leaves(derived.interval())]
    values = quantity.values
    rounding = np.finfo(values.dtype).eps ** 0.5 * abs(values)
    with np.errstate(invalid="ignore"):
        low, high = values + _LEEWAY * (np.concatenate(intervals, axis=1) - values)
    return any(
        np.any((found < low - rounding) | (found > high + rounding))
        for found in map(quantity.evaluate, plausible)
    )


def _jacobian(function: Callable[[Array], tuple], x: Array) -> tuple[Array, PyTree[Array]]:
    """In forward mode, unless the function holds a rule for reverse mode alone."""
    try:
        return jax.jacfwd(function, has_aux=True)(x)
    except TypeError as error:
        if "custom_vjp" not in str(error):
            raise
        return jax.jacrev(function, has_aux=True)(x)
