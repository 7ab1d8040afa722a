"""Radau IIA with five stages, for stiff systems.

The unknowns are the slopes at the five collocation nodes, found together by Newton's method. The
dense output is the collocation polynomial, a quintic. Its error is estimated from its defect (how
far it misses the equation) at two more nodes, so it is accurate for stiff components too.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, PyTree
from numpy.polynomial import Legendre

from ..._jax.linalg import invert
from .interface import Method, StageEquations, StageSolution, dense_basis

_STAGES = 5
_MOST_ITERATIONS = 12
_SLOW_CONVERGENCE = 0.05
"""A Newton step that shrinks by less than this factor renews the Jacobians."""
_REFINEMENTS = 3
"""The order up to which derivatives through a step are right."""
_FILTER = 0.2
"""The gamma of the filter (1 - gamma h J)^-1 that turns a defect into an error."""

# The first and the last node only check the defect: one at the start of the step, and one between
# two collocation nodes. `[1:-1]` picks the collocation nodes throughout this module.
_ROOTS = np.sort((Legendre.basis(_STAGES) - Legendre.basis(_STAGES - 1)).roots().real)
_NODES = np.array([0, *(_ROOTS[:-1] + 1) / 2, 1, 0.43])
_BASIS_VALUES = np.array([[p(s) for p in dense_basis(_STAGES)] for s in _NODES])
_BASIS_SLOPES = np.array([[p.deriv()(s) for p in dense_basis(_STAGES)] for s in _NODES])
# From the unknown slopes to: the dense terms, the state's rise at each node, the slopes at checks.
_TO_DENSE = np.linalg.inv(_BASIS_SLOPES[1:-1])
_TO_RISES = _BASIS_VALUES @ _TO_DENSE
_TO_CHECKS = _BASIS_SLOPES[[0, -1]] @ _TO_DENSE


class _Collocation:
    """The equations slopes = f(states(slopes)) of one step."""

    def __init__(self, equations: StageEquations) -> None:
        self.equations = equations
        self.to_rises = jnp.asarray(_TO_RISES, equations.x0.dtype)

    def _at_nodes(self, function: Callable[..., PyTree], slopes: Array) -> PyTree:
        equations = self.equations
        states = equations.x0[None] + equations.length * self.to_rises @ slopes
        return jax.vmap(function)(equations.times, states, equations.args)

    def evaluate(self, slopes: Array) -> tuple[Float[Array, "nodes n"], PyTree]:
        """f and its `aux` at every node."""
        return self._at_nodes(self.equations.slope, slopes)

    def jacobians(self, slopes: Array) -> Float[Array, "nodes n n"]:
        """h df/dx at every node. An entry that isn't finite counts as zero."""
        jacobian = jax.jacrev if self.equations.reverse_only else jax.jacfwd
        found, _ = self._at_nodes(jacobian(self.equations.slope, 1, has_aux=True), slopes)
        return lax.stop_gradient(self.equations.length * jnp.where(jnp.isfinite(found), found, 0))

    def newton_inverse(self, jacobians: Array) -> Array:
        """The inverse of the derivative of slopes - f by the slopes."""
        coupling = self.to_rises[1:-1, None, :, None] * jacobians[1:-1, :, None, :]
        size = coupling.shape[0] * coupling.shape[1]
        return invert(jnp.eye(size, dtype=coupling.dtype) - coupling.reshape(size, size))

    def newton_step(self, inverse: Array, slopes: Array, values: Array) -> Array:
        """The correction of `slopes`, at which f has these `values`."""
        return (inverse @ (values[1:-1] - slopes).ravel()).reshape(slopes.shape)


class _Newton(NamedTuple):
    """The state of Newton's method."""

    slopes: Array
    jacobians: Array
    inverse: Array
    change: Array
    """The size of the last correction, in units of the tolerance."""
    stale: Array
    """Whether the Jacobians must be renewed."""
    iterations: Array
    values: Array
    """With `aux`, what f gave before the last correction."""
    aux: PyTree


def _solve_by_newton(collocation: _Collocation) -> _Newton:
    equations = collocation.equations
    x0 = equations.x0
    length = equations.length

    def iterate(state: _Newton) -> _Newton:
        def renew() -> tuple[Array, Array]:
            jacobians = collocation.jacobians(state.slopes)
            return jacobians, collocation.newton_inverse(jacobians)

        jacobians, inverse = lax.cond(state.stale, renew, lambda: (state.jacobians, state.inverse))
        values, aux = collocation.evaluate(state.slopes)
        correction = collocation.newton_step(inverse, state.slopes, values)
        slopes = state.slopes + correction
        size = jnp.abs(x0) + length * jnp.max(jnp.abs(slopes), axis=0)
        change = jnp.max(length * jnp.abs(correction) / equations.newton_tolerance(size)[None])
        slow = change > _SLOW_CONVERGENCE * state.change
        return _Newton(slopes, jacobians, inverse, change, slow, state.iterations + 1, values, aux)

    at_rest = jnp.zeros((_STAGES, x0.size), x0.dtype)
    values, aux = jax.tree.map(jnp.zeros_like, jax.eval_shape(collocation.evaluate, at_rest))
    first = _Newton(
        slopes=at_rest,
        jacobians=jnp.zeros((_NODES.size, x0.size, x0.size), x0.dtype),
        inverse=jnp.zeros((at_rest.size, at_rest.size), x0.dtype),
        change=jnp.array(jnp.inf, x0.dtype),
        stale=jnp.array(True),
        iterations=jnp.int32(0),
        values=values,
        aux=aux,
    )
    return lax.while_loop(
        lambda state: (state.change > 1) & (state.iterations < _MOST_ITERATIONS), iterate, first
    )


class _Radau(Method):
    # The solution has order 9 at the end of a step, but delays read the quintic within it.
    order = error_order = 6
    nodes = _NODES
    dense_terms = _STAGES
    handles_stiffness = True

    def step(self, equations: StageEquations) -> StageSolution:
        final = _solve_by_newton(_Collocation(equations))
        dtype = equations.x0.dtype
        slopes = jnp.where(final.change <= 1, final.slopes, jnp.nan)
        at_checks = jnp.stack([final.values[0], final.values[-1]])
        defects = at_checks - jnp.asarray(_TO_CHECKS, dtype) @ slopes
        damping = invert(jnp.eye(equations.x0.size, dtype=dtype) - _FILTER * final.jacobians[-1])
        # The check at the start sees a brief transient that a delay brings in from the past.
        at_start, between = jnp.abs(defects @ damping.T)
        error = _FILTER * jnp.maximum(0.25 * at_start, between)
        return StageSolution(jnp.asarray(_TO_DENSE, dtype) @ slopes, error[None], final.aux)

    def replay(self, equations: StageEquations, slopes: Callable[[], Array]) -> Array:
        """From the solution, each Newton step makes one more order of derivatives right."""
        collocation = _Collocation(equations)
        solved = lax.stop_gradient(slopes()[1:-1])
        inverse = collocation.newton_inverse(collocation.jacobians(solved))

        def refine(slopes: Array, _: None) -> tuple[Array, None]:
            values, _aux = collocation.evaluate(slopes)
            return slopes + collocation.newton_step(inverse, slopes, values), None

        solved, _ = lax.scan(refine, solved, length=_REFINEMENTS)
        return jnp.asarray(_TO_DENSE, solved.dtype) @ solved


METHOD = _Radau()
