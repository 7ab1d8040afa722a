"""`equilibrium`: a constant solution, by Newton's method, with its implicit derivatives."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, PyTree

from .._jax.arrays import with_value
from .._jax.programs import compiled
from .._jax.trees import Skeleton, split_arrays
from .._model.model import Model
from .._solver import check_model
from .._solver.precision import warn_of_default_float32
from . import _findings as findings
from ._alerts import raise_if, warn, warn_if
from ._steady import Assumptions, LinearEquation, SteadyModel

_MOST_ITERATIONS = 200
_MOST_HALVINGS = 30
_DERIVATIVE_ORDERS = 3
"""Up to this order, the equilibrium's derivatives with respect to the parameters are exact."""

_NO_EQUILIBRIUM = (
    "Found no equilibrium near the guess, which by default is the initial state. "
    + findings.BETTER_GUESS
)


class Equilibrium(NamedTuple):
    """What Newton's method found from one guess, and the linearisation there."""

    state: PyTree[Array]
    linear: LinearEquation
    found: Bool[Array, ""]
    isolated: Bool[Array, ""]
    """Whether the Jacobian is regular. If not, there is a characteristic root at zero."""
    smooth: Bool[Array, ""]
    """Whether the state lies off every threshold at which the dynamics jump."""
    assumptions: Assumptions


class _NewtonIterate(NamedTuple):
    x: Array
    relative_step: Array
    """The largest entry of the full step that led here, as a share of that entry's scale."""
    iterations: Array


def _equilibrating_factors(matrix: Array, axis: int) -> Array:
    """Factors that make the largest magnitude along `axis` 1."""
    largest = jnp.max(jnp.abs(matrix), axis, keepdims=True)
    return 1 / jnp.where(largest > 0, largest, 1)


def _pseudo_inverse(jacobian: Array) -> tuple[Array, Array]:
    """A pseudo-inverse whose rank doesn't depend on units, and whether that rank is full."""
    row_factors = _equilibrating_factors(jacobian, axis=1)
    column_factors = _equilibrating_factors(row_factors * jacobian, axis=0)
    left, singular_values, right = jnp.linalg.svd(row_factors * jacobian * column_factors)

    eps = jnp.finfo(singular_values.dtype).eps
    kept = singular_values > 1e3 * eps * singular_values[0]
    divisors = jnp.where(kept, singular_values, 1)
    reciprocals = jnp.where(kept, 1 / divisors, 0)

    inverse = (right.T * reciprocals[None]) @ left.T
    return column_factors.T * inverse * row_factors.T, jnp.all(kept)


def _scales(x: Array, guess: Array) -> Array:
    """A typical magnitude for each entry of the state, which is positive even where it is 0."""
    precision = jnp.finfo(x.dtype)
    size = jnp.maximum(jnp.abs(x), jnp.abs(guess))
    return size + float(precision.eps) ** 0.5 * jnp.max(size) + float(precision.tiny) ** 0.5


def _damped_step(
    slope: Callable[[Array], Array], guess: Array, iterate: _NewtonIterate
) -> _NewtonIterate:
    """Newton's step, halved until the next one with the same Jacobian would be no longer.

    Unlike a test on the residual, this doesn't depend on the units of the equations.
    """
    x = iterate.x
    inverse, _ = _pseudo_inverse(jax.jacrev(slope)(x))
    step = -inverse @ slope(x)

    scales = _scales(x, guess)
    norm_scales = jnp.maximum(scales, jnp.abs(step))
    length = jnp.linalg.norm(step / norm_scales)

    def needs_halving(damping: Array) -> Array:
        next_length = jnp.linalg.norm(inverse @ slope(x + damping * step) / norm_scales)
        contracts = next_length <= length  # false for NaN too
        return ~contracts & (damping > 0.5**_MOST_HALVINGS)

    damping = lax.while_loop(needs_halving, lambda damping: damping / 2, jnp.ones((), x.dtype))
    return _NewtonIterate(
        x=x + damping * step,
        relative_step=jnp.max(jnp.abs(step) / scales),
        iterations=iterate.iterations + 1,
    )


def _newton(slope: Callable[[Array], Array], guess: Array) -> tuple[Array, Array]:
    """The last iterate, and whether it is a zero of `slope`."""
    eps = float(jnp.finfo(guess.dtype).eps)

    def is_unfinished(iterate: _NewtonIterate) -> Array:
        return (iterate.relative_step > 100 * eps) & (iterate.iterations < _MOST_ITERATIONS)

    start = _NewtonIterate(
        x=guess, relative_step=jnp.asarray(jnp.inf, guess.dtype), iterations=jnp.asarray(0)
    )
    last = lax.while_loop(is_unfinished, partial(_damped_step, slope, guess), start)

    # A singular Jacobian can give a short step far from any zero, so the residual is checked too.
    term_sizes = jnp.abs(jax.jacrev(slope)(last.x)) @ _scales(last.x, guess)
    tolerance = eps**0.6 * term_sizes + eps * jnp.max(term_sizes)
    has_small_residual = jnp.all(jnp.abs(slope(last.x)) <= tolerance)
    has_small_step = last.relative_step < eps**0.4
    return last.x, has_small_step & has_small_residual


def find_equilibrium(model: Model, guess: PyTree | None) -> Equilibrium:
    """The equilibrium and the linearisation there. Both move with the model's parameters."""
    steady = SteadyModel.of(model)
    fixed_problem = lax.stop_gradient(steady.flat.problem)
    frozen = SteadyModel(steady.flat._replace(problem=fixed_problem))
    x, found = _newton(frozen.slope, lax.stop_gradient(steady.start(guess)))

    # Each step with the frozen Jacobian keeps the value, and makes one more derivative right.
    inverse, isolated = _pseudo_inverse(jax.jacrev(frozen.slope)(x))
    for _ in range(_DERIVATIVE_ORDERS):
        x = with_value(x, x - inverse @ steady.slope(x))

    return Equilibrium(
        state=steady.flat.states.unflatten(x),
        linear=steady.linearise(x),
        found=found,
        isolated=isolated,
        smooth=~frozen.is_on_a_threshold(x),
        assumptions=frozen.assumptions(),
    )


def _find_from_arrays(
    skeleton: Skeleton, arrays: Sequence[ArrayLike], guess: PyTree | None
) -> Equilibrium:
    return find_equilibrium(skeleton.fill(arrays), guess)


def warn_of_assumptions(assumptions: Assumptions) -> None:
    """Warn of single precision that wasn't chosen, and of a model that depends on time."""
    warn_of_default_float32()
    if assumptions.phrases:
        warn(findings.time_dependent(assumptions.phrases), stacklevel=4)


def checked_equilibrium(model: Model, guess: PyTree | None) -> Equilibrium:
    """`find_equilibrium`, compiled. It raises if there is no equilibrium."""
    check_model(model)
    skeleton, arrays = split_arrays(model)
    rest = compiled(_find_from_arrays, skeleton)(arrays, guess)
    warn_of_assumptions(rest.assumptions)

    # Every caller uses the state or this matrix, so under `jit` none can miss the check.
    state, present = raise_if(~rest.found, _NO_EQUILIBRIUM, (rest.state, rest.linear.present))
    return rest._replace(state=state, linear=rest.linear._replace(present=present))


def equilibrium(model: Model, guess: PyTree[Float[ArrayLike, "..."]] | None = None) -> PyTree:
    """A constant solution of the model, whether it is stable or not.

    `jit`, `vmap` and `grad` apply.

    Args:
        model: The equation and its parameters.
        guess: Where Newton's method begins, shaped like the state; by default the initial state.

    Returns:
        The constant state, shaped like the model's.

    Raises:
        ValueError: If there is no equilibrium near the guess.

    Warns:
        UserWarning: If the model depends on time, or the equilibrium is one of a continuum.

    Example:
        >>> state = dj.stability.equilibrium(MackeyGlass(), guess=1.2)
    """
    rest = checked_equilibrium(model, guess)
    warn_if(~rest.isolated, findings.CONTINUUM)
    return rest.state
