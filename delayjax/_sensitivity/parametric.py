"""A problem as a function of a vector of parameters."""

from collections.abc import Callable
from itertools import compress
from typing import NoReturn

import jax
from jaxtyping import Array, Float

from .._jax.arrays import merge
from .._jax.transforms import moving_outputs
from .._solver.problem.flat import Problem, System
from .._solver.problem.flatten import FlatModel
from .._solver.problem.thresholds import check_differentiable


class NotCovered(NotImplementedError):
    """A gradient route doesn't cover a feature of the model."""


@jax.custom_jvp
def _final(problem: Problem) -> Problem:
    """The problem, which must not be differentiated any further."""
    return problem


@_final.defjvp
def _refuse(*_: object) -> NoReturn:
    raise NotCovered(
        "The hand-written sensitivity systems can't be differentiated. For second derivatives, "
        "apply jax.hessian to solve."
    )


class ParametricProblem:
    """The problem at `x`, and the partial derivatives of its numbers by `x`."""

    def __init__(self, build: Callable[[Array], FlatModel], x: Float[Array, " p"]) -> None:
        self.x = x
        self._build = build
        self.system, problem, self.states, self.outputs = build(x)
        self.problem: Problem = _final(problem)
        self._leaves, self._structure = jax.tree.flatten(self.problem)
        self._mask = moving_outputs(lambda x: jax.tree.leaves(build(x).problem), x)
        self.moving: Problem = jax.tree.unflatten(self._structure, self._mask)
        """Which numbers depend on `x`."""

    def _moving_leaves(self, x: Array) -> list[Array]:
        return list(compress(jax.tree.leaves(self._build(x).problem), self._mask))

    def tangent(self, direction: Float[Array, " p"]) -> Problem:
        """How the problem moves with `x`. Its `params` has the moving ones only."""
        moving = jax.jvp(self._moving_leaves, (self.x,), (direction,))[1]
        leaves = merge(map(jax.numpy.zeros_like, self._leaves), self._mask, moving)
        tangent = jax.tree.unflatten(self._structure, leaves)
        return tangent._replace(params=list(compress(tangent.params, self.moving.params)))

    def gradient(self, cotangent: Problem) -> Float[Array, " p"]:
        """The transpose of `tangent`."""
        params = merge(self.problem.params, self.moving.params, cotangent.params)
        leaves = compress(jax.tree.leaves(cotangent._replace(params=params)), self._mask)
        return jax.vjp(self._moving_leaves, self.x)[1](list(leaves))[0]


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
