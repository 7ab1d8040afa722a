"""A problem as a function of a vector of parameters, and what the hand-written systems cover.

The systems differentiate with respect to the numbers of a `Problem`. `ParametricProblem` supplies
the chain rule between those and the parameters.
"""

from collections.abc import Callable
from itertools import compress
from typing import NoReturn

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._jax.arrays import merge
from .._jax.transforms import moving_outputs
from .._solver.problem.flat import Problem, System
from .._solver.problem.flatten import FlatModel
from .._solver.problem.thresholds import check_differentiable


class NotCovered(NotImplementedError):
    """A gradient route doesn't cover a feature of the model."""


@jax.custom_jvp
def _not_differentiable(problem: Problem) -> Problem:
    """The problem, which must not be differentiated any further."""
    return problem


@_not_differentiable.defjvp
def _refuse(*_: object) -> NoReturn:
    raise NotCovered(
        "The hand-written sensitivity systems can't be differentiated. For second derivatives, "
        "apply jax.hessian to solve."
    )


class ParametricProblem:
    """The problem at `x`, and the derivatives of its numbers with respect to `x`.

    Args:
        build: Flattens the model at a vector of parameters, with `edges_as_delays=True`.
        x: The parameters.

    Attributes:
        system: With `problem`, `states` and `outputs`, the parts of `build(x)`.
        depends_on_x: A `Problem` that holds, for each array, whether it depends on `x`.
    """

    def __init__(self, build: Callable[[Array], FlatModel], x: Float[Array, " p"]) -> None:
        self.x = x
        self._build = build
        self.system, problem, self.states, self.outputs = build(x)
        self.problem: Problem = _not_differentiable(problem)

        self._leaves, self._structure = jax.tree.flatten(self.problem)
        self._mask = moving_outputs(lambda x: jax.tree.leaves(build(x).problem), x)
        self.depends_on_x: Problem = jax.tree.unflatten(self._structure, self._mask)

    def _dependent_leaves(self, x: Array) -> list[Array]:
        return list(compress(jax.tree.leaves(self._build(x).problem), self._mask))

    def tangent(self, direction: Float[Array, " p"]) -> Problem:
        """The problem's derivative in a direction, without the `params` that don't depend on x."""
        _, changes = jax.jvp(self._dependent_leaves, (self.x,), (direction,))
        leaves = merge(map(jnp.zeros_like, self._leaves), self._mask, changes)
        tangent = jax.tree.unflatten(self._structure, leaves)
        return tangent._replace(params=list(compress(tangent.params, self.depends_on_x.params)))

    def gradient(self, cotangent: Problem) -> Float[Array, " p"]:
        """The transpose of `tangent`."""
        # The other params only fill their places, and the mask drops them again.
        params = merge(self.problem.params, self.depends_on_x.params, cotangent.params)
        leaves = jax.tree.leaves(cotangent._replace(params=params))
        _, pull_back = jax.vjp(self._dependent_leaves, self.x)
        (gradient,) = pull_back(list(compress(leaves, self._mask)))
        return gradient


def refuse_noise(route: str) -> NoReturn:
    """Raise, since the hand-written equations need a solution that has a slope."""
    raise NotCovered(
        f"The {route} doesn't cover noise. With a key, apply jax.grad or jax.jacfwd to solve."
    )


def require_coverage(system: System, route: str) -> None:
    """Raise if the model has a feature that the hand-written equations leave out."""
    if system.diffusion is not None:
        refuse_noise(route)
    if system.edges is not None:  # its caller must flatten the model with `edges_as_delays`
        raise NotCovered(f"The {route} doesn't cover edges() unless each is made a plain delay.")
    if system.varying_delays is not None:
        raise NotCovered(f"The {route} doesn't cover a delay that varies with time or state.")
    if system.reads_slopes:
        raise NotCovered(f"The {route} doesn't cover a model that reads ctx.lagged_slope.")
    check_differentiable(system)
