"""A model, its data and an objective, as the function that the optimiser sees."""

from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._arrays import columns
from .._free import Free
from .._optimize.descent import NOTES, Point, least_squares_point
from .._sensitivity.adjoint import adjoint
from .._sensitivity.family import Family
from .._sensitivity.forward import forward_jacobian
from .._solver.options import Options
from .._solver.posing import Posed
from .._solver.solve import pose_at, solve_posed
from .._solver.status import Code
from .data import Data, check_matches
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
    gradient: str = "autodiff"

    def model(self, givens: Givens, x: Float[Array, " p"]) -> Any:
        return self.free.model(givens.arrays, x)

    def _pose(self, givens: Givens, x: Array) -> Posed:
        posed = pose_at(self.model(givens, x), givens.data.ts, givens.rtol, givens.atol)
        if not isinstance(self.objective, Cost):
            check_matches(givens.data, posed.outputs)
        return posed

    def _outputs(self, givens: Givens, x: Array) -> tuple[Any, Array]:
        (_, ys), outcome = solve_posed(self._pose(givens, x), self.options)
        return ys, outcome

    def linearise(self, givens: Givens, x: Array) -> tuple[Any, Any, Array]:
        """The outputs, their derivatives with the parameters first, and the packed outcome."""
        if self.gradient == "forward":
            family = Family(partial(self._pose, givens), x)
            ys, jacobian, outcome = forward_jacobian(family, self.options)
            unflatten = family.outputs.unflatten
            return unflatten(ys), unflatten(jnp.moveaxis(jacobian, 2, 0)), outcome

        def outputs(x: Array) -> tuple[Any, tuple[Any, Array]]:
            ys, outcome = self._outputs(givens, x)
            return ys, (ys, outcome)

        mode = jax.jacrev if self._pose(givens, x).system.reverse_only else jax.jacfwd
        jacobian, (ys, outcome) = mode(outputs, has_aux=True)(x)
        return ys, jax.tree.map(lambda leaf: jnp.moveaxis(leaf, -1, 0), jacobian), outcome

    def _first_order(self, givens: Givens, x: Array) -> tuple[Array, Array, Array]:
        """The cost, its gradient and the packed outcome."""
        value = self.objective.value
        if self.gradient == "adjoint":
            family = Family(partial(self._pose, givens), x)

            def flat_value(ys: Array, data: Data) -> Array:
                return value(family.outputs.unflatten(ys), data)

            found = adjoint(family, self.options, jax.grad(flat_value), givens.data)
            return flat_value(found.ys, givens.data), found.gradient, found.outcome
        if self.gradient == "forward":
            ys, tangents, outcome = self.linearise(givens, x)
            cost, weights = jax.value_and_grad(value)(ys, givens.data)
            return cost, jnp.sum(jax.vmap(columns)(tangents) * columns(weights), (1, 2)), outcome

        def with_outcome(x: Array) -> tuple[Array, Array]:
            ys, outcome = self._outputs(givens, x)
            return value(ys, givens.data), outcome

        (cost, outcome), gradient = jax.value_and_grad(with_outcome, has_aux=True)(x)
        return cost, gradient, outcome

    def __call__(self, givens: Givens, x: Float[Array, " p"]) -> Point:
        data, objective = givens.data, self.objective
        if isinstance(objective, Cost) or self.gradient == "adjoint":
            cost, gradient, outcome = self._first_order(givens, x)
            point = Point(cost, gradient, None, jnp.zeros_like(cost), _notes(outcome, 0))
        else:
            ys, tangents, outcome = self.linearise(givens, x)
            residuals, push = jax.linearize(lambda ys: objective.residuals(ys, data), ys)
            weights = objective.weights(data)
            error = givens.rtol * jnp.abs(jnp.nan_to_num(columns(data.ys)))
            floor, notes = (
                jnp.sum((0.03 * weights * error) ** 2),
                _notes(outcome, jnp.sum(weights > 0)),
            )
            point = least_squares_point(residuals, jax.vmap(push)(tangents).T, floor, notes)
        return point._replace(cost=jnp.where(outcome[0] == Code.OK, point.cost, jnp.inf))


def _notes(outcome: Array, count: Any) -> Array:
    return jnp.zeros(NOTES, outcome.dtype).at[:7].set(outcome).at[7].set(count)
