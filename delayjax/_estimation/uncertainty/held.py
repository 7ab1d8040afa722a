"""The points of a profile: the least cost with a parameter, or a function of them, held."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PyTree

from ..._inference.derived import Quantity
from ..._model.free import Free
from ..._optimize.descent import Descent, Point, Stop
from ..._optimize.multistart import BoundedProblem, Criterion, descend_from, holding

_MOST_ITERATIONS = 500


class ProfilePoint(NamedTuple):
    """The least cost at which the profiled quantity has this value."""

    value: float
    cost: float
    x: Float[np.ndarray, " p"]
    converged: bool


class Held(Protocol):
    """What is profiled."""

    @property
    def bounds(self) -> tuple[float, float]:
        """The values that it can't pass, as far as they are known."""
        ...

    def least_with(self, value: float, start: np.ndarray) -> ProfilePoint:
        """The point at `value` or near it, found from `start`."""
        ...

    def value_at(self, x: np.ndarray) -> float: ...


def _converged(found: Descent) -> bool:
    return found.stop[0] in (Stop.CONVERGED, Stop.STALLED)


@dataclass(frozen=True)
class HeldParameter:
    """One of the fitted numbers, held by its bounds."""

    problem: BoundedProblem
    index: int

    @property
    def bounds(self) -> tuple[float, float]:
        box = self.problem.box
        return float(box.lower[self.index]), float(box.upper[self.index])

    def value_at(self, x: np.ndarray) -> float:
        return float(x[self.index])

    def least_with(self, value: float, start: np.ndarray) -> ProfilePoint:
        criterion, args, box = self.problem
        x = np.array(start)
        x[self.index] = value
        box = holding(box, x, np.arange(x.size) == self.index)
        found = descend_from(criterion, args, box, x[None], np.array([_MOST_ITERATIONS]))
        return ProfilePoint(value, float(found.point.cost[0]), found.x[0], _converged(found))  # pyright: ignore[reportArgumentType]


@dataclass(frozen=True)
class OfModel:
    """A user's function of one experiment's model, as a function of all fitted numbers."""

    function: Quantity
    free: Free
    places: tuple[int, ...]

    def __call__(self, arrays: list[ArrayLike], x: Array | np.ndarray) -> Array:
        model = self.free.model(arrays, jnp.asarray(x[np.array(self.places)]))
        return jnp.asarray(jax.tree.leaves(self.function(model))[0], float).reshape(())


@dataclass(frozen=True)
class _Pulled:
    """A criterion plus a spring that pulls a quantity towards a target."""

    criterion: Criterion
    quantity: OfModel

    def __call__(self, args: PyTree[Array], x: Array, target: Array, stiffness: Array) -> Point:
        point = self.criterion(args[0], x)
        arrays = args[1]
        both: Callable = jax.jacfwd(lambda x: (self.quantity(arrays, x),) * 2, has_aux=True)
        slope, value = both(x)
        cost = point.cost + stiffness * (value - target) ** 2 / 2
        curvature = point.curvature
        if curvature is not None:
            curvature += stiffness * jnp.outer(slope, slope)
        return point._replace(
            cost=jnp.where(jnp.isfinite(cost), cost, jnp.inf),
            gradient=point.gradient + stiffness * (value - target) * slope,
            curvature=curvature,
            aux=point.aux.at[-1].set(point.cost),
        )


@dataclass(frozen=True)
class HeldFunction:
    """A function of the model, held by a spring.

    The minimum misses the target by a little. But it has the least cost for the value that it does
    reach, and so lies on the profile exactly.
    """

    problem: BoundedProblem
    quantity: OfModel
    arrays: list[ArrayLike]
    stiffness: float

    @property
    def bounds(self) -> tuple[float, float]:
        return -np.inf, np.inf

    def value_at(self, x: np.ndarray) -> float:
        return float(self.quantity(self.arrays, x))

    def least_with(self, value: float, start: np.ndarray) -> ProfilePoint:
        criterion, args, box = self.problem
        limit = np.array([_MOST_ITERATIONS])
        extra = tuple(np.asarray(number, start.dtype) for number in (value, self.stiffness))
        pulled = _Pulled(criterion, self.quantity)
        found = descend_from(pulled, (args, self.arrays), box, start[None], limit, extra)
        x = np.asarray(found.x[0])
        solved = np.isfinite(found.point.cost[0])
        cost = float(found.point.aux[0, -1]) if solved else np.inf
        return ProfilePoint(self.value_at(x), cost, x, _converged(found))
