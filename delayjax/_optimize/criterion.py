"""What the optimiser minimises: a `Criterion`, plus any `Term`, inside a `Box` of bounds."""

import abc
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple, Protocol

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PyTree

from .._jax.arrays import array_module, padded_size
from .._jax.batch_program import BatchProgram
from .._jax.trees import LightModule
from .arrow import Blocks

LARGEST_BATCH = 16


class Point(NamedTuple):
    """What a criterion knows at one point. A cost that is not finite marks a failure.

    A criterion with several costs has them on a first axis of all but `info`.
    """

    cost: Float[Array, ""]
    gradient: Float[Array, " p"]
    curvature: Any
    """A positive semidefinite approximation of the Hessian; None from a first-order criterion."""
    floor: Float[Array, ""]
    """A fall in cost that is too small to matter even when the cost is near zero."""
    info: Any = ()
    """A pytree of floats that the criterion reports. The optimiser only carries it along."""


class PointLayout(NamedTuple):
    """The structure of a criterion's points, which a descent needs before it has seen one."""

    info: PyTree[np.ndarray] = ()
    """Zeros in the shape of `Point.info`."""
    n_costs: int = 1
    has_curvature: bool = True
    blocks: Blocks | None = None
    """If given, the curvature is an `Arrow` of these blocks."""

    def blank(self, x: Float[Array | np.ndarray, "*starts p"]) -> Point:
        """A point of zeros for each row of `x`."""
        xp = array_module(x)
        *starts, size = x.shape
        costs = [self.n_costs] if self.n_costs > 1 else []

        def zeros(*shape: int) -> Array:
            return xp.zeros((*starts, *costs, *shape), x.dtype)

        curvature = None
        if self.has_curvature:
            curvature = self.blocks.filled(zeros) if self.blocks else zeros(size, size)
        info = jax.tree.map(lambda leaf: xp.zeros((*starts, *leaf.shape), x.dtype), self.info)
        return Point(zeros(), zeros(size), curvature, zeros(), info)


BatchCriterion = Callable[[np.ndarray, Bool[np.ndarray, " members"], PyTree], Point]
"""From a row of `x` for each member, which of them are wanted, and their `data`, to their points.

It takes NumPy arrays, always for `Criterion.batch_size` members.
"""

_SMALLEST_SIZE = 8
_LARGEST_PADDED_SIZE = 32


def shared_size(n_parameters: int) -> int:
    """The size to which few parameters are padded, so that different fits share their programs."""
    is_few = n_parameters <= _LARGEST_PADDED_SIZE
    return padded_size(n_parameters, _SMALLEST_SIZE) if is_few else n_parameters


def take_parameters(point: Point, index: Int[Array | np.ndarray, " size"]) -> Point:
    """In JAX, the point with the derivatives at these places; with zeros where `index` is -1."""
    is_used = index >= 0

    def along_last_axis(array: Array) -> Array:
        return jnp.where(
            jnp.broadcast_to(is_used, (*array.shape[:-1], index.size)), array[..., index], 0
        )

    curvature = point.curvature
    if curvature is not None:
        curvature = along_last_axis(along_last_axis(curvature).mT).mT
    return point._replace(gradient=along_last_axis(point.gradient), curvature=curvature)


def _point_of_member(shared: tuple["Criterion", Array], member: tuple[Array, PyTree]) -> Point:
    criterion, index = shared
    x, data = member
    point = criterion.at(x, data)
    return point if index.size == x.size else take_parameters(point, index)


class Criterion(LightModule):
    """A function to minimise. It is a pytree, so new numbers in it compile nothing."""

    SUITS_HOST_LOOP: ClassVar[bool] = True
    """If not, each descent is one program even with known numbers on a CPU; see `advance`."""

    @abc.abstractmethod
    def at(self, x: Float[Array, " p"], data: PyTree = None) -> Point:
        """The cost and its derivatives, in JAX.

        Unless `data` is None it replaces the criterion's own, as in the refits of a bootstrap.
        """

    @property
    def layout(self) -> PointLayout:
        """The structure of what `at` returns."""
        return PointLayout()

    @property
    def batch_size(self) -> int:
        """How many descents the loop on the host takes at a time."""
        return LARGEST_BATCH

    def for_batches(self, size: int, padded: int) -> BatchCriterion:
        """`at` for the loop on the host, with the derivatives padded from `size` to `padded`.

        An override may split the work into programs that other criteria share.
        """
        places = np.arange(padded)
        program = BatchProgram(_point_of_member, (self, np.where(places < size, places, -1)))
        return lambda xs, wanted, data: program((xs, data), wanted)


class FunctionCriterion(Criterion):
    """`function(args, x)`, which is hashed to find its compiled code."""

    function: Callable[[Any, Array], Point] = eqx.field(static=True)
    args: PyTree[Array]
    blank_info: PyTree[np.ndarray] = ()
    has_curvature: bool = eqx.field(static=True, default=True)

    def at(self, x: Array, data: PyTree = None) -> Point:
        return self.function(self.args, x)

    @property
    def layout(self) -> PointLayout:
        return PointLayout(self.blank_info, has_curvature=self.has_curvature)


class Term(Protocol):
    """An addition to a criterion's cost, such as a profile's hold or a budget. It is a pytree."""

    def add_to(self, point: Point, x: Float[Array, " p"]) -> Point:
        """The point with this term in its cost, gradient and curvature.

        `x` and the point may be padded at their end, with numbers that the term must not read.
        """
        ...


def with_terms(point: Point, x: Float[Array, " p"], terms: tuple[Term, ...]) -> Point:
    """`point` with each term added in turn."""
    for term in terms:
        point = term.add_to(point, x)
    return point


class Box(NamedTuple):
    """Bounds, which may be infinite, and the relative accuracy of the criterion."""

    lower: Float[Array | np.ndarray, " p"]
    upper: Float[Array | np.ndarray, " p"]
    accuracy: Float[Array | np.ndarray, ""]

    def holding(self, x: Array | np.ndarray, held: Bool[np.ndarray, " p"]) -> "Box":
        """The box in which the `held` parameters can't leave their values in `x`."""
        xp = array_module((self, x))
        lower = xp.where(held, x, self.lower)
        upper = xp.where(held, x, self.upper)
        return Box(lower, upper, self.accuracy)

    def part(self, index: np.ndarray) -> "Box":
        """The box of some of the parameters."""
        return Box(self.lower[index], self.upper[index], self.accuracy)


class BoundedProblem(NamedTuple):
    """Minimise `criterion` plus `terms` over the `x` in `box`."""

    criterion: Criterion
    box: Box
    terms: tuple[Term, ...] = ()

    def at(self, x: Float[Array, " p"], data: PyTree = None) -> Point:
        """The point with all terms, in JAX."""
        return with_terms(self.criterion.at(x, data), x, self.terms)


def is_usable(point: Point) -> Bool[Array, ""]:
    """Whether the cost and the gradient are finite."""
    return jnp.isfinite(point.cost) & jnp.all(jnp.isfinite(point.gradient))


def least_squares_point(residuals: Array, jacobian: Array, floor: Array) -> Point:
    """The point of the cost |residuals|^2, with Gauss and Newton's curvature."""
    return Point(
        cost=residuals @ residuals,
        gradient=2 * jacobian.T @ residuals,
        curvature=2 * jacobian.T @ jacobian,
        floor=floor,
    )
