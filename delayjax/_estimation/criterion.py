"""A model, its data and an objective, as the function that the optimiser sees."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._optimize.descent import NOTES, Point, least_squares_point
from .._solver.options import Options
from .._solver.solve import pose_at, solve_posed
from .._solver.status import Code
from .data import Data, check_matches, columns
from .free import Free
from .objectives import Cost, Objective


class Givens(NamedTuple):
    """The numbers that a fit doesn't change."""

    arrays: list[Any]
    data: Data
    rtol: Any
    atol: Any


def solve_outcome(notes: Any) -> Any:
    """The packed outcome of the solve, from a point's notes."""
    return notes[..., :7]


def sample_count(notes: Any) -> Any:
    """The number of measurements in the cost, from a point's notes."""
    return notes[..., 7]


@dataclass(frozen=True)
class ModelCriterion:
    """The fixed part of a fit."""

    free: Free
    objective: Objective
    options: Options

    def model(self, givens: Givens, x: Float[Array, " p"]) -> Any:
        return self.free.skeleton.fill(self.free.insert(givens.arrays, x))

    def __call__(self, givens: Givens, x: Float[Array, " p"]) -> Point:
        data, objective, reverse_only = givens.data, self.objective, []

        def predict(x: Array) -> tuple[Any, Array]:
            posed = pose_at(self.model(givens, x), data.ts, givens.rtol, givens.atol)
            reverse_only.append(posed.system.reverse_only)
            if data.ys is not None and not isinstance(objective, Cost):
                check_matches(data, posed.outputs)
            (_, ys), outcome = solve_posed(posed, self.options)
            return ys, outcome

        if isinstance(objective, Cost):

            def cost(x: Array) -> tuple[Array, Array]:
                ys, outcome = predict(x)
                return objective.value(ys), outcome

            (value, outcome), gradient = jax.value_and_grad(cost, has_aux=True)(x)
            point = Point(value, gradient, None, jnp.zeros_like(value), _notes(outcome, 0))
        else:

            def residuals(x: Array) -> tuple[Array, tuple[Array, Array]]:
                ys, outcome = predict(x)
                values = objective.residuals(ys, data)
                return values, (values, outcome)

            jacobian, (values, outcome) = jax.jacfwd(residuals, has_aux=True)(x)
            if reverse_only[0]:
                jacobian, (values, outcome) = jax.jacrev(residuals, has_aux=True)(x)
            weights = objective.weights(data)
            error = givens.rtol * jnp.abs(jnp.nan_to_num(columns(data.ys)))
            floor = jnp.sum((0.03 * weights * error) ** 2)
            point = least_squares_point(
                values, jacobian, floor, _notes(outcome, jnp.sum(weights > 0))
            )
        return point._replace(cost=jnp.where(outcome[0] == Code.OK, point.cost, jnp.inf))


def _notes(outcome: Array, count: Any) -> Array:
    return jnp.zeros(NOTES, outcome.dtype).at[:7].set(outcome).at[7].set(count)
