"""How a profile holds its quantity: a parameter by its bounds, and a function by a `Term`."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from ..._inference.derived import Derived, Quantity
from ..._jax.programs import jit_with_static
from ..._model.free import Free
from ..._optimize.criterion import Box, Point
from ..estimators.interface import Estimates, Refiner
from ..fitted import Fitted

FIRST_STEP = 0.2
"""A profile's first step, as a share of the interval's expected half-width."""


class Witness(NamedTuple):
    """Fitted numbers that the data is unlikely to reject, and a quantity's value there."""

    value: float
    x: np.ndarray
    box: Box
    """Holds the numbers that the quantity reads, and leaves the others free."""


class HeldQuantity(NamedTuple):
    """What is profiled."""

    name: str
    bounds: tuple[float, float]
    """The values that it can't pass, as far as they are known."""
    first_step: float
    value_at: Callable[[np.ndarray], float]
    """Its value for some fitted numbers."""
    least_cost: Callable[[Refiner, Estimates, float], Estimates]
    """The minimum with the quantity at a value or near it, found from some estimates nearby."""
    is_on_a_bound: Callable[[np.ndarray], bool] = lambda _: True
    """At fitted numbers from which it goes no further: whether their bounds may be the cause."""
    witnesses: Sequence[Witness] = ()
    """A walk follows one branch of a function, such as a maximum. These may lie on others."""


def _first_step(half_width: float, size: float) -> float:
    """From a guess at the interval's half-width, which may not be finite, and the typical size."""
    cautious = 0.05 * size
    return float(np.fmin(FIRST_STEP * half_width, cautious) or cautious)


def _known_box(fitted: Fitted) -> Box:
    return jax.tree.map(np.asarray, fitted.search.box)


def hold_parameter(fitted: Fitted, index: int, stderr: Array, quantile: float) -> HeldQuantity:
    """One of the fitted numbers."""
    box = _known_box(fitted)
    is_held = np.arange(box.lower.size) == index

    def least_cost(refine: Refiner, near: Estimates, value: float) -> Estimates:
        x = np.where(is_held, value, near.x).astype(near.x.dtype)
        return refine(near, x, box.holding(x, is_held), ())

    return HeldQuantity(
        name=fitted.optimum.names[index],
        bounds=(float(box.lower[index]), float(box.upper[index])),
        first_step=_first_step(
            quantile * float(stderr[index]), float(fitted.search.best.scale[index])
        ),
        value_at=lambda x: float(x[index]),
        least_cost=least_cost,
    )


@dataclass(frozen=True)
class _OfModel:
    """A user's function of one experiment's model, as a function of all fitted numbers."""

    function: Quantity
    free: Free
    places: tuple[int, ...]

    def __call__(self, arrays: list[ArrayLike], x: Array | np.ndarray) -> Float[Array, ""]:
        model = self.free.model(arrays, jnp.asarray(x[np.array(self.places)]))
        (value,) = jax.tree.leaves(self.function(model))
        return jnp.asarray(value, float).reshape(())


@jit_with_static(1)
def _value_of(quantity: _OfModel, arrays: list[ArrayLike], x: np.ndarray) -> Array:
    return quantity(arrays, x)


class _HoldingTerm(eqx.Module):
    """The `Term` stiffness * (quantity - target)^2 / 2, with its Gauss-Newton curvature."""

    quantity: _OfModel = eqx.field(static=True)
    arrays: list[ArrayLike]
    target: Float[np.ndarray, ""]
    stiffness: Float[np.ndarray, ""]

    def add_to(self, point: Point, x: Array) -> Point:
        def value_twice(x: Array) -> tuple[Array, Array]:
            value = self.quantity(self.arrays, x)
            return value, value

        slope, value = jax.jacfwd(value_twice, has_aux=True)(x)
        miss = value - self.target
        cost = point.cost + self.stiffness * miss**2 / 2
        curvature = point.curvature
        if curvature is not None:
            curvature += self.stiffness * jnp.outer(slope, slope)
        return point._replace(
            cost=jnp.where(jnp.isfinite(cost), cost, jnp.inf),
            gradient=point.gradient + self.stiffness * miss * slope,
            curvature=curvature,
        )


def hold_function(
    fitted: Fitted,
    function: Quantity,
    experiment: int,
    derived: Derived,
    quantile: float,
    plausible: Float[np.ndarray, "points p"],
) -> HeldQuantity:
    """A function of one experiment's model, for which `derived` has the value and the error.

    A quadratic penalty holds it at its target, to a few percent of a step. The minimum has the
    least cost for the value that it does reach, and so lies on the profile exactly.
    """
    values = np.ravel(jax.tree.leaves(derived.value))
    if values.size != 1 or not np.isfinite(values[0]):
        raise ValueError(f"To be profiled, a function must give one finite number, got {values}.")
    stderr = np.ravel(jax.tree.leaves(derived.stderr))[0]

    problem = fitted.problem
    box = _known_box(fitted)
    dtype = box.lower.dtype
    arrays = problem.model_arrays[experiment]
    places = tuple(problem.parameters.model_index[experiment].tolist())
    quantity = _OfModel(function, problem.parameters.frees[experiment], places)

    def value_at(x: np.ndarray) -> float:
        return float(_value_of(quantity, arrays, np.asarray(x, dtype)))

    witnesses = _witnesses(value_at, plausible.astype(dtype), box, places)
    step = _first_step_of_function(values[0], stderr, quantile, witnesses)
    assert fitted.covariance_scale is not None
    stiffness = 16 * fitted.covariance_scale.rise_at(quantile) / step**2
    penalty = _HoldingTerm(quantity, arrays, np.zeros((), dtype), np.asarray(stiffness, dtype))

    def least_cost(refine: Refiner, near: Estimates, value: float) -> Estimates:
        target = np.asarray(value, dtype)
        found = refine(near, np.asarray(near.x), box, (replace(penalty, target=target),))
        miss = value_at(np.asarray(found.x)) - float(target)
        return found._replace(cost=found.cost - stiffness * miss**2 / 2)

    def is_on_a_bound(x: np.ndarray) -> bool:
        is_stopped = ((x <= box.lower) | (x >= box.upper)) & (box.lower < box.upper)
        return bool(is_stopped[list(places)].any())

    unbounded = -np.inf, np.inf
    return HeldQuantity(
        derived._name, unbounded, step, value_at, least_cost, is_on_a_bound, witnesses
    )


def _witnesses(
    value_at: Callable[[np.ndarray], float], xs: np.ndarray, box: Box, places: tuple[int, ...]
) -> list[Witness]:
    """One for each row of `xs` at which the function, which reads `places`, has a value."""
    is_read = np.isin(np.arange(box.lower.size), places)
    witnesses = []
    for x in xs:
        with suppress(ValueError, RuntimeError):  # as from a solve that fails there
            witnesses.append(Witness(value_at(x), x, box.holding(x, is_read)))
    return [witness for witness in witnesses if np.isfinite(witness.value)]


def _first_step_of_function(
    value: float, stderr: float, quantile: float, witnesses: list[Witness]
) -> float:
    if stderr == 0:  # the function is flat at the estimates
        furthest = max((abs(witness.value - value) for witness in witnesses), default=0)
        stderr = furthest / quantile
    size = abs(value) + np.nan_to_num(stderr, posinf=0)
    return _first_step(quantile * stderr, size or 1)
