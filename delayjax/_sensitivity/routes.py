"""The routes to a model's derivatives, and the public functions of the hand-written ones.

A `Route` is a computation in the sense of `_solver/dispatch.py`, which compiles it once for a model
and repeats it with a larger capacity if it runs out of steps.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, PyTree

from .._jax.arrays import as_floats, columns, float_dtype
from .._jax.trees import split_arrays
from .._model.free import Free, all_floats
from .._model.model import Model
from .._solver.dispatch import Request, run
from .._solver.keywords import CheckedKeywords, read_keywords
from .._solver.long_runs import integrate_in_bounded_memory
from .._solver.options import Options
from .._solver.problem.checks import check_model, output_times
from .._solver.problem.flatten import FlatModel, flatten_model
from .._solver.problem.tolerances import Tolerance
from .._solver.solve import solve
from .adjoint import adjoint
from .forward import forward_jacobian
from .parametric import NotCovered, ParametricProblem, refuse_noise

Loss = Callable[[PyTree], ArrayLike]
"""Makes one number of `Solution.ys`."""

RouteName = Literal["autodiff forward", "autodiff reverse", "forward system", "adjoint system"]

_Builder = Callable[[Array], FlatModel]
"""Gives the flat model at a vector of parameters."""


class _RouteArguments(NamedTuple):
    """The arrays that a route is given, besides the model's."""

    ts: Float[Array, " times"]
    rtol: Tolerance
    atol: Tolerance
    seed: Array | None
    weights: Float[Array, "times outputs"] | None
    """The gradient of the loss with respect to the flat outputs. The forward system needs none."""
    watched: Float[Array, " watched"] | None
    """The times at which the adjoint system reports its costate."""


class RouteResult(NamedTuple):
    """What a route finds, with None for what it doesn't."""

    gradient: Float[Array, " p"] | None = None
    """Of the loss. The forward system gives `sensitivities` instead."""
    sensitivities: PyTree[Float[Array, "p times ..."]] = None
    costates: PyTree[Float[Array, "watched ..."]] = None


@dataclass(frozen=True)
class Route:
    """One way to differentiate a model's outputs with respect to the numbers in `free`."""

    name: RouteName
    free: Free

    def __call__(
        self, model: Model, options: Options, args: _RouteArguments
    ) -> tuple[RouteResult, Array]:
        _, arrays = split_arrays(model)
        x = self.free.extract(arrays)

        def build(x: Array) -> FlatModel:
            return flatten_model(
                self.free.model(arrays, x),
                args.ts,
                args.rtol,
                args.atol,
                key=args.seed,
                edges_as_delays=self.name in ("forward system", "adjoint system"),
            )

        if self.name == "forward system":
            return _by_forward_system(ParametricProblem(build, x), options)

        assert args.weights is not None
        if self.name == "adjoint system":
            parametric = ParametricProblem(build, x)
            return _by_adjoint_system(parametric, options, args.weights, args.watched)
        if self.name == "autodiff reverse":
            return _by_autodiff(jax.grad, build, x, options, args.weights)
        if build(x).system.reverse_only:
            raise NotCovered("Forward mode can't pass through a model's jax.custom_vjp.")
        return _by_autodiff(jax.jacfwd, build, x, options, args.weights)


def _by_forward_system(
    parametric: ParametricProblem, options: Options
) -> tuple[RouteResult, Array]:
    _, jacobian, outcome = forward_jacobian(parametric, options)
    sensitivities = parametric.outputs.unflatten(jnp.moveaxis(jacobian, 2, 0))
    return RouteResult(sensitivities=sensitivities), outcome


def _by_adjoint_system(
    parametric: ParametricProblem, options: Options, weights: Array, watched: Array | None
) -> tuple[RouteResult, Array]:
    found = adjoint(parametric, options, lambda _ys, weights: weights, weights, watched)
    costates = _conjugate(parametric.states.unflatten(found.costates))
    return RouteResult(gradient=found.gradient, costates=costates), found.outcome


def _by_autodiff(
    differentiate: Callable, build: _Builder, x: Array, options: Options, weights: Array
) -> tuple[RouteResult, Array]:
    # This is the solve that a user's own `jax.grad` runs, which is never eager.
    options = options._replace(is_eager=False)

    def weighted_sum(x: Array) -> tuple[Array, Array]:
        flat = build(x)
        samples, outcome, _ = integrate_in_bounded_memory(flat.system, flat.problem, options)
        ys = columns(flat.outputs.unflatten(samples.ys))
        return jnp.sum(weighted_outputs(weights, ys)), outcome

    gradient, outcome = differentiate(weighted_sum, has_aux=True)(x)
    return RouteResult(gradient=gradient), outcome


def run_route(
    route: Route,
    model: Model,
    ts: ArrayLike,
    keywords: CheckedKeywords,
    weights: Array | None = None,
    watched: Array | None = None,
) -> RouteResult:
    """Compile and run a route. See `_RouteArguments` for `weights` and `watched`."""
    skeleton, arrays = split_arrays(model)
    request = Request(route, skeleton, keywords.options)
    args = _RouteArguments(
        ts=output_times(ts),
        rtol=keywords.rtol,
        atol=keywords.atol,
        seed=keywords.seed,
        weights=weights,
        watched=watched,
    )
    return run(request, arrays, args, throw=keywords.throw).results


def _conjugate(gradient: PyTree[Array]) -> PyTree[Array]:
    """Convert between d/dx + i d/dy, for z = x + iy, and JAX's gradient d/dx - i d/dy."""
    return jax.tree.map(lambda leaf: leaf.conj() if jnp.iscomplexobj(leaf) else leaf, gradient)


def weighted_outputs(weights: Array, ys: Array) -> Array:
    """The product, in which a weight of zero also drops the NaN after a terminal event."""
    return weights * jnp.where(weights == 0, 0, ys)


def loss_weights(loss: Loss, ys: PyTree) -> Float[Array, "times outputs"]:
    """The gradient of a loss with respect to the flat outputs."""
    value = jax.eval_shape(loss, ys)
    if shape := jnp.shape(value):
        raise ValueError(f"loss must return one number, got the shape {shape}. Sum it.")
    if jnp.iscomplexobj(value):
        raise TypeError("loss must return a real number, got a complex one. Take its .real or abs.")
    gradient = _conjugate(jax.grad(loss)(ys))
    return columns(gradient).astype(float_dtype())


def _check_arguments(
    caller: str, route: RouteName, model: Model, solve_options: dict[str, Any]
) -> CheckedKeywords:
    """The checks that the public functions of both hand-written systems begin with."""
    check_model(model)
    # Refused first, since reading a key asks for other keywords that wouldn't help here.
    if solve_options.get("key") is not None:
        refuse_noise(route)
    return read_keywords(caller, **solve_options)


def forward_sensitivity(
    model: Model, ts: Float[ArrayLike, " times"], **solve_options: Any
) -> PyTree:
    """The derivative of the outputs by every float field, from the forward sensitivity system.

    Args:
        model: The model, at the parameters of interest.
        ts: The output times.
        **solve_options: Those of `solve`, except `key`.

    Returns:
        What `jax.jacfwd(lambda m: solve(m, ts).ys)(model)` does: for each leaf of the output, a
        model whose fields have the shape `(times, *output, *field)`. A leaf of the model that is
        no float array gives None.

    Raises:
        NotImplementedError: For noise, a delay that varies, `ctx.lagged_slope` or a `custom_vjp`.
        SolveError: If the integration fails.

    Example:
        `forward_sensitivity(model, ts).delay` is dy/d(delay) at each time.
    """
    keywords = _check_arguments("forward_sensitivity", "forward system", model, solve_options)
    free = all_floats(model)
    found = run_route(Route("forward system", free), model, ts, keywords)

    def like_model(sensitivity: Float[Array, "p times ..."]) -> PyTree:
        return free.like_model(jnp.moveaxis(sensitivity, 0, -1))

    return jax.tree.map(like_model, found.sensitivities)


def adjoint_gradient(
    model: Model,
    ts: Float[ArrayLike, " times"],
    loss: Callable[[PyTree], ArrayLike],
    **solve_options: Any,
) -> PyTree:
    """The gradient of `loss(ys)` by every float field, from the costate system.

    Args:
        model: The model, at the parameters of interest.
        ts: The output times.
        loss: Makes one real number of `Solution.ys`.
        **solve_options: Those of `solve`, except `key`.

    Returns:
        What `jax.grad(lambda m: loss(solve(m, ts).ys))(model)` does: a model whose fields are the
        derivatives. A leaf that is no float array gives None.

    Raises:
        NotImplementedError: For noise, a delay that varies, or `ctx.lagged_slope`.
        SolveError: If the integration fails.

    Example:
        `adjoint_gradient(model, ts, lambda ys: jnp.sum((ys - measured) ** 2)).delay`
    """
    keywords = _check_arguments("adjoint_gradient", "adjoint system", model, solve_options)
    free = all_floats(model)
    weights = loss_weights(loss, solve(model, ts, **solve_options).ys)
    no_times = as_floats([], "at")
    found = run_route(Route("adjoint system", free), model, ts, keywords, weights, no_times)
    assert found.gradient is not None
    return free.like_model(found.gradient)


def costate(
    model: Model,
    ts: Float[ArrayLike, " times"],
    loss: Callable[[PyTree], ArrayLike],
    at: Float[ArrayLike, " watched"],
    **solve_options: Any,
) -> PyTree:
    """How `loss(ys)` responds to a small push of the state at each time in `at`.

    Args:
        model: The model, at the parameters of interest.
        ts: The output times.
        loss: Makes one real number of `Solution.ys`.
        at: The times of the pushes, none before the start. A push comes before any sample or jump
            at the same time.
        **solve_options: Those of `solve`, except `key`.

    Returns:
        The state's structure, with the times `at` on the first axis of each leaf. For a complex
        state it is a gradient in JAX's convention: a push dz changes the loss by the real part of
        `costate * dz`.

    Raises:
        NotImplementedError: For noise, a delay that varies, or `ctx.lagged_slope`.
        SolveError: If the integration fails.

    Example:
        `costate(model, [10.0], jnp.sum, at=[0.0, 5.0])` is dy(10)/dx(0) and dy(10)/dx(5).
    """
    keywords = _check_arguments("costate", "adjoint system", model, solve_options)
    watched = output_times(at)
    solve(model, watched, **solve_options)  # checks these times as it would output times

    route = Route("adjoint system", all_floats(model))
    weights = loss_weights(loss, solve(model, ts, **solve_options).ys)
    return run_route(route, model, ts, keywords, weights, watched).costates
