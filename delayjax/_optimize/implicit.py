"""Derivatives of a minimum with respect to the numbers of its criterion, terms and bounds.

The iterations are never differentiated. At a minimum, the gradient with respect to the parameters
inside their bounds is zero, and stays zero as the problem changes. That gives a linear system for
the minimum's tangent (the implicit function theorem).
"""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._jax.programs import jit_with_static
from .criterion import BoundedProblem, Box, Point
from .descent import Descent, Stop
from .quadratic import solve_free


def _with_the_bounds(x: Float[Array, " p"], box: Box, box_dot: Box) -> Float[Array, " p"]:
    """The tangent of `x` if parameters at a bound move with it, and the others stay."""
    x_dot = jnp.zeros_like(x)
    if box_dot.upper is not None:
        x_dot = jnp.where(x >= box.upper, box_dot.upper, x_dot)
    if box_dot.lower is not None:
        x_dot = jnp.where(x <= box.lower, box_dot.lower, x_dot)
    return x_dot


@jit_with_static(0)
def _tangents(
    problem: BoundedProblem, best: Descent, problem_dot: BoundedProblem
) -> tuple[Array, Point]:
    """The tangents of the minimum and its point. `problem_dot` holds None for constant numbers."""
    x = best.x
    is_moving = jax.tree.map(lambda _, dot: dot is not None, problem, problem_dot)
    moving, constant = eqx.partition(problem, is_moving)
    _, push = jax.linearize(lambda moving, x: eqx.combine(moving, constant).at(x), moving, x)

    no_change = jax.tree.map(jnp.zeros_like, moving)
    directions = jnp.eye(x.size, dtype=x.dtype)
    hessian = jax.vmap(lambda direction: push(no_change, direction).gradient)(directions)

    # The parameters inside their bounds move so that their gradient stays zero.
    x_dot = _with_the_bounds(x, problem.box, problem_dot.box)
    gradient_dot = push(problem_dot, x_dot).gradient
    is_inside = (x > problem.box.lower) & (x < problem.box.upper)
    x_dot -= solve_free((hessian + hessian.T) / 2, gradient_dot, is_inside)
    x_dot *= jnp.where(best.stop == Stop.CONVERGED, 1, jnp.nan)

    point_dot = push(problem_dot, x_dot)
    if point_dot.curvature is None:
        point_dot = point_dot._replace(curvature=jnp.zeros_like(best.point.curvature))
    return x_dot, point_dot


@eqx.filter_custom_jvp
def _minimum(problem: BoundedProblem, best: Descent) -> tuple[Array, Point]:
    return best.x, best.point


@_minimum.def_jvp
def _minimum_jvp(
    primals: tuple[BoundedProblem, Descent], tangents: tuple[BoundedProblem, Descent]
) -> tuple[tuple[Array, Point], tuple[Array, Point]]:
    problem, best = primals
    problem_dot, _ = tangents
    # Through `_minimum` again, so that this rule can itself be differentiated.
    x, point = _minimum(problem, best)
    return (x, point), _tangents(problem, best._replace(x=x), problem_dot)


def with_derivatives(problem: BoundedProblem, best: Descent) -> Descent:
    """`best`, whose `x` and `point` now move with the problem; by NaN if it hasn't converged."""
    problem, best = jax.tree.map(jnp.asarray, (problem, best))
    x, point = _minimum(problem, best)
    return best._replace(x=x, point=point)
