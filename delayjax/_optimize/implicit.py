"""Derivatives of a minimum by the criterion's data and the bounds, by implicit differentiation."""

from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from .descent import Box, Descent, Point, Stop
from .multistart import Criterion
from .quadratic import solve_free


@partial(jax.jit, static_argnums=0)
def _motion(
    criterion: Criterion, inputs: tuple[Any, Box], best: Descent, moved: Any
) -> tuple[Array, Point]:
    """How the minimum and its point move. `moved` holds None for the inputs that stand still."""
    (data, box), (data_dot, box_dot), x = inputs, moved, best.x
    is_moving = jax.tree.map(lambda _, dot: dot is not None, data, data_dot)
    moving, still = eqx.partition(data, is_moving)

    def point(moving: Any, x: Array) -> Point:
        return criterion(eqx.combine(moving, still), x)

    at_lower, at_upper = x <= box.lower, x >= box.upper
    x_dot = jnp.zeros_like(x)
    for pinned, bound_dot in ((at_upper, box_dot.upper), (at_lower, box_dot.lower)):
        x_dot = x_dot if bound_dot is None else jnp.where(pinned, bound_dot, x_dot)
    # The gradient by the parameters inside their bounds stays zero.
    _, push = jax.linearize(point, moving, x)
    standing = jax.tree.map(jnp.zeros_like, moving)
    hessian = jax.vmap(lambda step: push(standing, step).gradient)(jnp.eye(x.size, dtype=x.dtype))
    pull = push(data_dot, x_dot).gradient
    x_dot = x_dot - solve_free((hessian + hessian.T) / 2, pull, ~at_lower & ~at_upper)
    x_dot = x_dot * jnp.where(best.stop == Stop.CONVERGED, 1, jnp.nan)
    point_dot = push(data_dot, x_dot)
    curvature = point_dot.curvature
    if curvature is None:
        curvature = jnp.zeros_like(best.point.curvature)
    return x_dot, point_dot._replace(curvature=curvature)


@eqx.filter_custom_jvp
def _minimum(inputs: Any, best: Descent, *, criterion: Criterion) -> tuple[Array, Point]:
    return best.x, best.point


@_minimum.def_jvp
def _minimum_jvp(primals: Any, tangents: Any, *, criterion: Criterion) -> Any:
    inputs, best = primals
    x, point = _minimum(inputs, best, criterion=criterion)
    return (x, point), _motion(criterion, inputs, best._replace(x=x), tangents[0])


def with_derivatives(criterion: Criterion, data: Any, box: Box, best: Descent) -> Descent:
    """`best`, whose `x` and `point` now move with `data` and `box`; by NaN if not converged."""
    inputs, best = jax.tree.map(jnp.asarray, ((data, box), best))
    x, point = _minimum(inputs, best, criterion=criterion)
    return best._replace(x=x, point=point)
