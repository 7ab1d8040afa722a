"""Derivatives of a minimum by the criterion's `args` and the bounds.

The iterations are never differentiated. At a minimum the gradient by the parameters inside their
bounds is zero, and stays zero as the inputs move; that gives a linear system for the minimum's
tangent (the implicit function theorem).
"""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from .._jax.programs import jit_with_static
from .descent import Box, Descent, Point, Stop
from .multistart import Criterion
from .quadratic import solve_free


class _Inputs(NamedTuple):
    """What a minimum depends on."""

    args: PyTree[Array]
    box: Box


@jit_with_static(1)
def _tangents(
    criterion: Criterion, inputs: _Inputs, best: Descent, inputs_dot: _Inputs
) -> tuple[Array, Point]:
    """The tangents of the minimum and its point. `inputs_dot` holds None for constant inputs."""
    args, box = inputs
    args_dot, box_dot = inputs_dot
    x = best.x
    is_moving = jax.tree.map(lambda _, dot: dot is not None, args, args_dot)
    moving, constant = eqx.partition(args, is_moving)

    def point(moving: PyTree[Array], x: Array) -> Point:
        return criterion(eqx.combine(moving, constant), x)

    # A parameter at a bound moves with that bound.
    at_lower = x <= box.lower
    at_upper = x >= box.upper
    x_dot = jnp.zeros_like(x)
    for pinned, bound_dot in ((at_upper, box_dot.upper), (at_lower, box_dot.lower)):
        x_dot = x_dot if bound_dot is None else jnp.where(pinned, bound_dot, x_dot)
    # The gradient by the parameters inside their bounds stays zero.
    _, push = jax.linearize(point, moving, x)
    no_change = jax.tree.map(jnp.zeros_like, moving)
    hessian = jax.vmap(lambda step: push(no_change, step).gradient)(jnp.eye(x.size, dtype=x.dtype))
    gradient_dot = push(args_dot, x_dot).gradient
    x_dot = x_dot - solve_free((hessian + hessian.T) / 2, gradient_dot, ~at_lower & ~at_upper)
    x_dot = x_dot * jnp.where(best.stop == Stop.CONVERGED, 1, jnp.nan)
    point_dot = push(args_dot, x_dot)
    curvature = point_dot.curvature
    if curvature is None:
        curvature = jnp.zeros_like(best.point.curvature)
    return x_dot, point_dot._replace(curvature=curvature)


@eqx.filter_custom_jvp
def _minimum(inputs: _Inputs, best: Descent, *, criterion: Criterion) -> tuple[Array, Point]:
    return best.x, best.point


@_minimum.def_jvp
def _minimum_jvp(
    primals: tuple[_Inputs, Descent], tangents: tuple[_Inputs, Descent], *, criterion: Criterion
) -> tuple[tuple[Array, Point], tuple[Array, Point]]:
    inputs, best = primals
    x, point = _minimum(inputs, best, criterion=criterion)
    return (x, point), _tangents(criterion, inputs, best._replace(x=x), tangents[0])


def with_derivatives(criterion: Criterion, args: PyTree[Array], box: Box, best: Descent) -> Descent:
    """`best`, whose `x` and `point` now move with `args` and `box`; by NaN if not converged."""
    inputs, best = jax.tree.map(jnp.asarray, (_Inputs(args, box), best))
    x, point = _minimum(inputs, best, criterion=criterion)
    return best._replace(x=x, point=point)
