"""The hand-written systems as functions of a model."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, PyTree

from .._jax.arrays import as_floats, columns, float_dtype
from .._jax.trees import split_arrays
from .._model.free import Free, all_floats
from .._model.model import Model
from .._solver.dispatch import Request, run
from .._solver.options import Options, read_options
from .._solver.problem.checks import check_model, output_times
from .._solver.problem.flatten import FlatModel, flatten_model
from .._solver.problem.tolerances import Tolerance
from .._solver.solve import solve, solve_flat
from .adjoint import adjoint
from .forward import forward_jacobian
from .parametric import ParametricProblem

Loss = Callable[[PyTree], ArrayLike]
"""Makes one number of `Solution.ys`."""


def _conjugate(gradient: PyTree[Array]) -> PyTree[Array]:
    """Between the derivatives by the two parts of z = x + iy, and JAX's gradient d/dx - i d/dy."""
    return jax.tree.map(lambda leaf: leaf.conj() if jnp.iscomplexobj(leaf) else leaf, gradient)


@dataclass(frozen=True)
class Route:
    """One way to differentiate a model's outputs by the numbers in `free`."""

    name: str
    free: Free

    def __call__(
        self,
        model: Model,
        options: Options,
        ts: Array,
        rtol: Tolerance,
        atol: Tolerance,
        *extra: Array,
    ) -> tuple[PyTree, Array]:
        arrays = split_arrays(model)[1]
        by_hand = self.name in ("forward", "adjoint")

        def build(x: Array) -> FlatModel:
            return flatten_model(
                self.free.model(arrays, x), ts, rtol, atol, edges_as_delays=by_hand
            )

        x = self.free.extract(arrays)
        if self.name == "forward":
            parametric = ParametricProblem(build, x)
            _, jacobian, outcome = forward_jacobian(parametric, options)
            return parametric.outputs.unflatten(jnp.moveaxis(jacobian, 2, 0)), outcome
        if self.name == "adjoint":
            parametric = ParametricProblem(build, x)
            found = adjoint(parametric, options, lambda _, weights: weights, *extra)
            costates = _conjugate(parametric.states.unflatten(found.costates))
            return (found.gradient, costates), found.outcome

        def weighted(x: Array) -> tuple[Array, Array]:
            (_, ys, *_), outcome = solve_flat(build(x), options)
            return jnp.sum(weighted_outputs(extra[0], columns(ys))), outcome

        return (jax.jacfwd if self.name == "jacfwd" else jax.grad)(weighted, has_aux=True)(x)


def run_route(
    route: Route,
    model: Model,
    ts: ArrayLike,
    *extra: Array,
    rtol: Tolerance | None = None,
    atol: Tolerance | None = None,
    steps: int | None = None,
    max_steps: int | None = None,
    method: str = "auto",
    throw: bool = True,
    max_events: int | None = None,
) -> PyTree:
    """The route's result, under the options of `solve`."""
    options, rtol, atol = read_options(rtol, atol, steps, max_steps, method)
    options = options.with_max_events(max_events)
    skeleton, arrays = split_arrays(model)
    args = output_times(ts), rtol, atol, *extra
    return run(Request(route, skeleton, options), arrays, *args, throw=throw).results


def weighted_outputs(weights: Array, ys: Array) -> Array:
    """The product, in which a weight of zero also drops the NaN after a terminal event."""
    return weights * jnp.where(weights == 0, 0, ys)


def loss_weights(loss: Loss, ys: PyTree) -> Float[Array, "times outputs"]:
    """The gradient of a loss by the flat outputs."""
    value = jax.eval_shape(loss, ys)
    if shape := jnp.shape(value):
        raise ValueError(f"loss must return one number, got the shape {shape}. Sum it.")
    if jnp.iscomplexobj(value):
        raise TypeError("loss must return a real number, got a complex one. Take its .real or abs.")
    return columns(_conjugate(jax.grad(loss)(ys))).astype(float_dtype())


def forward_sensitivity(
    model: Model, ts: Float[ArrayLike, " times"], **solve_options: Any
) -> PyTree:
    """The derivative of the outputs by every float field, from the forward sensitivity system.

    The result is laid out like `jax.jacfwd(lambda m: solve(m, ts).ys)(model)`, with None for a
    leaf that is no float array. The keywords are those of `solve`.

    Raises:
        NotImplementedError: If the model has a feature that the system doesn't cover.
    """
    check_model(model)
    free = all_floats(model)
    jacobians = run_route(Route("forward", free), model, ts, **solve_options)
    return jax.tree.map(lambda leaf: free.like_model(jnp.moveaxis(leaf, 0, -1)), jacobians)


def _run_adjoint(
    model: Model, ts: ArrayLike, loss: Loss, watched: Array, options: dict[str, Any]
) -> tuple[Free, Array, PyTree]:
    """The model's floats, the gradient by them, and the costate at the `watched` times."""
    check_model(model)
    free = all_floats(model)
    weights = loss_weights(loss, solve(model, ts, **options).ys)
    return free, *run_route(Route("adjoint", free), model, ts, weights, watched, **options)


def adjoint_gradient(
    model: Model,
    ts: Float[ArrayLike, " times"],
    loss: Callable[[PyTree], ArrayLike],
    **solve_options: Any,
) -> PyTree:
    """The gradient of `loss(ys)` by every float field, from the costate system.

    The result is laid out like `jax.grad(lambda m: loss(solve(m, ts).ys))(model)`, with None for
    a leaf that is no float array. The keywords are those of `solve`.

    Raises:
        NotImplementedError: If the model has a feature that the system doesn't cover.
    """
    free, gradient, _ = _run_adjoint(model, ts, loss, as_floats([], "at"), solve_options)
    return free.like_model(gradient)


def costate(
    model: Model,
    ts: Float[ArrayLike, " times"],
    loss: Callable[[PyTree], ArrayLike],
    at: Float[ArrayLike, " watched"],
    **solve_options: Any,
) -> PyTree:
    """How `loss(ys)` responds to a small push of the state at each time in `at`.

    The result has the state's structure, with those times first. A push comes before any sample
    or jump at the same time, and none may precede the start. For a complex state it is a gradient
    in JAX's convention: a push dz changes the loss by the real part of `costate * dz`.
    """
    watched = output_times(at)
    solve(model, watched, **solve_options)  # checks these times as it would output times
    return _run_adjoint(model, ts, loss, watched, solve_options)[2]
