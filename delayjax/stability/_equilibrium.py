"""`equilibrium`: a constant solution, by Newton's method, with its implicit derivatives."""

import warnings
from collections.abc import Callable, Sequence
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
from ._alerts import raise_if, warn_if
from ._steady import Assumptions, LinearEquation, SteadyModel

_MOST_ITERATIONS = 200
_MOST_HALVINGS = 30
NO_EQUILIBRIUM = (
    "Found no equilibrium near the guess, which by default is the initial state. Give a better "
    "guess, such as the end or the mean of a long solve. If the state drifts or rotates for good, "
    "there is none: write the model for differences, or use stability.lyapunov."
)


class Equilibrium(NamedTuple):
    """What was found from one guess."""

    state: PyTree[Array]
    linear: LinearEquation
    found: Bool[Array, ""]
    isolated: Bool[Array, ""]
    """Whether the Jacobian is regular. If not, there is a characteristic root at zero."""
    smooth: Bool[Array, ""]
    assumptions: Assumptions


def _inverse(jacobian: Array) -> tuple[Array, Array]:
    """A pseudo-inverse whose rank doesn't depend on units, and whether that rank is full."""

    def scale(matrix: Array, axis: int) -> Array:
        largest = jnp.max(jnp.abs(matrix), axis, keepdims=True)
        return 1 / jnp.where(largest > 0, largest, 1)

    rows = scale(jacobian, 1)
    columns = scale(rows * jacobian, 0)
    left, values, right = jnp.linalg.svd(rows * jacobian * columns)
    kept = values > 1e3 * jnp.finfo(values.dtype).eps * values[0]
    inverse = (right.T * jnp.where(kept, 1 / jnp.where(kept, values, 1), 0)[None]) @ left.T
    return columns.T * inverse * rows.T, jnp.all(kept)


def _newton(slope: Callable[[Array], Array], guess: Array) -> tuple[Array, Array]:
    """The last iterate, and whether it is a zero. A step is halved until the next is shorter."""
    eps = float(jnp.finfo(guess.dtype).eps)

    def sizes(x: Array) -> Array:
        size = jnp.maximum(jnp.abs(x), jnp.abs(guess))
        return size + eps**0.5 * jnp.max(size) + float(jnp.finfo(x.dtype).tiny) ** 0.5

    def iterate(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        x, _, count = state
        inverse, _ = _inverse(jax.jacrev(slope)(x))
        step = -inverse @ slope(x)
        size = jnp.maximum(sizes(x), jnp.abs(step))

        def is_worse(share: Array) -> Array:
            shorter = jnp.linalg.norm(inverse @ slope(x + share * step) / size) <= jnp.linalg.norm(
                step / size
            )
            return ~shorter & (share > 0.5**_MOST_HALVINGS)

        share = lax.while_loop(is_worse, lambda share: share / 2, jnp.ones((), x.dtype))
        return x + share * step, jnp.max(jnp.abs(step) / sizes(x)), count + 1

    start = guess, jnp.asarray(jnp.inf, guess.dtype), jnp.asarray(0)
    x, step, _ = lax.while_loop(
        lambda state: (state[1] > 100 * eps) & (state[2] < _MOST_ITERATIONS), iterate, start
    )
    natural = jnp.abs(jax.jacrev(slope)(x)) @ sizes(x)
    small = jnp.abs(slope(x)) <= eps**0.6 * natural + eps * jnp.max(natural)
    return x, (step < eps**0.4) & jnp.all(small)


def find_equilibrium(model: Model, guess: PyTree | None) -> Equilibrium:
    """The equilibrium and the linearisation there. Both move with the model's parameters."""
    steady = SteadyModel.of(model)
    problem = lax.stop_gradient(steady.flat.problem)
    frozen = SteadyModel(steady.flat._replace(problem=problem))
    x, found = _newton(frozen.slope, lax.stop_gradient(steady.start(guess)))
    inverse, isolated = _inverse(jax.jacrev(frozen.slope)(x))
    for _ in range(3):  # each step with the frozen Jacobian makes one more derivative right
        x = with_value(x, x - inverse @ steady.slope(x))
    smooth = ~frozen.is_on_a_threshold(x)
    state = steady.flat.states.unflatten(x)
    return Equilibrium(state, steady.linearise(x), found, isolated, smooth, frozen.assumptions())


def _rest_of(skeleton: Skeleton, arrays: Sequence[ArrayLike], guess: PyTree | None) -> Equilibrium:
    return find_equilibrium(skeleton.fill(arrays), guess)


def announce(rest: Equilibrium) -> None:
    """Warn of what was assumed."""
    warn_of_default_float32()
    for message in rest.assumptions.messages:
        warnings.warn(message, stacklevel=4)


def checked_equilibrium(model: Model, guess: PyTree | None) -> Equilibrium:
    """`find_equilibrium`, compiled. It raises if there is no equilibrium."""
    check_model(model)
    skeleton, arrays = split_arrays(model)
    rest = compiled(_rest_of, skeleton)(arrays, guess)
    announce(rest)
    state, present = raise_if(~rest.found, NO_EQUILIBRIUM, (rest.state, rest.linear.present))
    return rest._replace(state=state, linear=rest.linear._replace(present=present))


def equilibrium(model: Model, guess: PyTree[Float[ArrayLike, "..."]] | None = None) -> PyTree:
    """A constant solution of the model, whether it is stable or not.

    `jit`, `vmap` and `grad` apply.

    Args:
        model: The equation and its parameters.
        guess: Where Newton's method begins, shaped like the state; by default the initial state.

    Raises:
        ValueError: If there is no equilibrium near the guess.

    Warns:
        UserWarning: If the model depends on time, or the equilibrium is one of a continuum.
    """
    rest = checked_equilibrium(model, guess)
    warn_if(
        ~rest.isolated,
        "The equilibrium may be one of a continuum, as when a quantity is conserved: its Jacobian "
        "is singular. It then depends on the guess. Use the conservation law to drop one state.",
    )
    return rest.state
