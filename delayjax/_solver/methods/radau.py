"""Radau IIA with five stages, for stiff systems.

The unknowns are the slopes at the five collocation nodes, found together by Newton's method. The
dense output is the collocation polynomial, a quintic. Its error is estimated from its defect (how
far it misses the equation) at two more nodes, so it is accurate for stiff components too.
"""

from collections.abc import Callable
from functools import partial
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
_START_CHECK_WEIGHT = 0.25
"""How much the defect at the start of the step counts, beside the one between the nodes."""

# The collocation nodes are the roots of P5 - P4, moved from [-1, 1] to [0, 1]. The last is 1.
_ROOTS = np.sort((Legendre.basis(_STAGES) - Legendre.basis(_STAGES - 1)).roots().real)
_INNER_NODES = (_ROOTS[:-1] + 1) / 2
# The first and the last node only check the defect: one at the start of the step, and one between
# two collocation nodes.
_NODES = np.array([0, *_INNER_NODES, 1, 0.43])
_COLLOCATED = slice(1, -1)
_CHECKED = [0, -1]

_BASIS = dense_basis(_STAGES)
_BASIS_VALUES = np.array([[polynomial(s) for polynomial in _BASIS] for s in _NODES])
_BASIS_SLOPES = np.array([[polynomial.deriv()(s) for polynomial in _BASIS] for s in _NODES])
# From the unknown slopes to: the dense terms, the state's rise at each node, the slopes at checks.
_TO_DENSE = np.linalg.inv(_BASIS_SLOPES[_COLLOCATED])
_TO_RISES = _BASIS_VALUES @ _TO_DENSE
_TO_CHECKS = _BASIS_SLOPES[_CHECKED] @ _TO_DENSE


class _SlopeEquations:
    """The collocation equations of one step: slopes = f(states(slopes))."""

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
        differentiate = jax.jacrev if self.equations.reverse_only else jax.jacfwd
        jacobian = differentiate(self.equations.slope, argnums=1, has_aux=True)
        jacobians, _ = self._at_nodes(jacobian, slopes)
        jacobians = jnp.where(jnp.isfinite(jacobians), jacobians, 0)
        return lax.stop_gradient(self.equations.length * jacobians)

    def newton_inverse(self, jacobians: Array) -> Array:
        """The inverse of the derivative of slopes - f with respect to the slopes."""
        # Entry [i, a, j, b] says how component a of f at node i moves with component b of slope j.
        rises = self.to_rises[_COLLOCATED, None, :, None]
        coupling = rises * jacobians[_COLLOCATED, :, None, :]
        size = coupling.shape[0] * coupling.shape[1]
        return invert(jnp.eye(size, dtype=coupling.dtype) - coupling.reshape(size, size))

    def newton_step(self, inverse: Array, slopes: Array, values: Array) -> Array:
        """The correction of `slopes`, at which f has these `values`."""
        residual = values[_COLLOCATED] - slopes
        return (inverse @ residual.ravel()).reshape(slopes.shape)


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


def _newton_iteration(collocation: _SlopeEquations, state: _Newton) -> _Newton:
    def renewed() -> tuple[Array, Array]:
        jacobians = collocation.jacobians(state.slopes)
        return jacobians, collocation.newton_inverse(jacobians)

    def reused() -> tuple[Array, Array]:
        return state.jacobians, state.inverse

    jacobians, inverse = lax.cond(state.stale, renewed, reused)
    values, aux = collocation.evaluate(state.slopes)
    correction = collocation.newton_step(inverse, state.slopes, values)
    slopes = state.slopes + correction

    equations = collocation.equations
    magnitude = jnp.abs(equations.x0) + equations.length * jnp.max(jnp.abs(slopes), axis=0)
    tolerance = equations.newton_tolerance(magnitude)
    change = jnp.max(equations.length * jnp.abs(correction) / tolerance[None])
    return _Newton(
        slopes=slopes,
        jacobians=jacobians,
        inverse=inverse,
        change=change,
        stale=change > _SLOW_CONVERGENCE * state.change,
        iterations=state.iterations + 1,
        values=values,
        aux=aux,
    )


def _solve_by_newton(collocation: _SlopeEquations) -> _Newton:
    """Iterate from slopes of zero, until a correction is within the tolerance."""
    x0 = collocation.equations.x0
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

    def goes_on(state: _Newton) -> Array:
        return (state.change > 1) & (state.iterations < _MOST_ITERATIONS)

    return lax.while_loop(goes_on, partial(_newton_iteration, collocation), first)


def _error_from_defects(slopes: Array, values: Array, jacobians: Array) -> Float[Array, " n"]:
    """The local error over the step's length. `values` and `jacobians` are f's at all nodes."""
    size = slopes.shape[1]
    at_checks = jnp.stack([values[node] for node in _CHECKED])
    defects = at_checks - jnp.asarray(_TO_CHECKS, slopes.dtype) @ slopes

    # A stiff component damps its defect, so that causes less of an error.
    damping = invert(jnp.eye(size, dtype=slopes.dtype) - _FILTER * jacobians[-1])
    at_start, between = jnp.abs(defects @ damping.T)
    # The check at the start sees a brief transient that a delay brings in from the past.
    return _FILTER * jnp.maximum(_START_CHECK_WEIGHT * at_start, between)


class _Radau(Method):
    # The solution has order 9 at the end of a step, but delays read the quintic within it.
    order = 6
    error_order = 6
    nodes = _NODES
    dense_terms = _STAGES
    handles_stiffness = True

    def step(self, equations: StageEquations) -> StageSolution:
        final = _solve_by_newton(_SlopeEquations(equations))
        converged = final.change <= 1
        slopes = jnp.where(converged, final.slopes, jnp.nan)  # NaN has the step rejected

        error = _error_from_defects(slopes, final.values, final.jacobians)
        dense = jnp.asarray(_TO_DENSE, slopes.dtype) @ slopes
        return StageSolution(dense=dense, errors=error[None], aux=final.aux)

    def replay(self, equations: StageEquations, slopes: Callable[[], Array]) -> Array:
        """From the solution, each Newton step makes one more order of derivatives right."""
        collocation = _SlopeEquations(equations)
        solved = lax.stop_gradient(slopes()[_COLLOCATED])
        inverse = collocation.newton_inverse(collocation.jacobians(solved))

        def refine(slopes: Array, _: None) -> tuple[Array, None]:
            values, _aux = collocation.evaluate(slopes)
            return slopes + collocation.newton_step(inverse, slopes, values), None

        solved, _ = lax.scan(refine, solved, length=_REFINEMENTS)
        return jnp.asarray(_TO_DENSE, solved.dtype) @ solved


METHOD = _Radau()
