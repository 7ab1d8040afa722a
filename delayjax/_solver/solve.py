"""`solve`: the entry point, which checks its arguments and runs the compiled solver."""

from functools import lru_cache
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PyTree

from .._jax.arrays import float_dtype
from .._jax.transforms import untransformed
from .._jax.trees import split_arrays
from .._model.model import Model
from .autodiff.primitives import integrate
from .dispatch import Request, run
from .history.sampling import SampledSolution
from .kept import KeptSteps
from .keywords import read_keywords
from .long_runs import integrate_in_bounded_memory
from .options import Options, choose_scheme
from .problem.checks import check_model, output_times
from .problem.flatten import FlatModel, flatten_model
from .problem.tolerances import Tolerance, TolerancePair, is_shaped
from .scheme import Setup
from .solution import Recipe, Solution


class Results(NamedTuple):
    """What a solve gives, in the user's shapes."""

    xs: PyTree[Array]
    ys: PyTree[Array]
    event_times: Array | None
    event_indices: Array | None


@lru_cache(maxsize=256)
def _on_device(rtol: float, atol: float, dtype: np.dtype) -> Array:
    with untransformed():
        return jax.device_put(np.array([rtol, atol], dtype))


def _tolerances(rtol: Tolerance, atol: Tolerance) -> TolerancePair:
    """Two numbers go in one array, kept on the device: each that is passed costs a transfer."""
    if isinstance(rtol, float | int) and isinstance(atol, float | int):
        return _on_device(rtol, atol, float_dtype())
    if is_shaped(rtol) or is_shaped(atol):
        return rtol, atol
    return jnp.array([rtol, atol], float_dtype())


def solve_flat(flat: FlatModel, options: Options) -> tuple[Results, Array]:
    """The states and outputs in the user's shapes, and the packed outcome."""
    system, problem, *_ = flat
    samples, outcome, _ = integrate(Setup(system, choose_scheme(options, system, problem), problem))
    return _unflatten(flat, samples), outcome


def _unflatten(flat: FlatModel, samples: SampledSolution) -> Results:
    times = None
    indices = None
    if samples.events.size:
        indices = samples.events[:, 1].astype(jnp.int32)
        times = jnp.where(indices >= 0, samples.events[:, 0], jnp.nan)
    return Results(
        flat.states.unflatten(samples.xs), flat.outputs.unflatten(samples.ys), times, indices
    )


def _solve(
    model: Model, options: Options, ts: Array, tolerances: TolerancePair, key: Array | None
) -> tuple[tuple, Array]:
    flat = flatten_model(model, ts, *tolerances, key=key)
    samples, outcome, kept = integrate_in_bounded_memory(flat.system, flat.problem, options)
    return (
        *_unflatten(flat, samples),
        kept,
    ), outcome  # a compiled call builds a plain tuple faster


def solve(
    model: Model,
    ts: Float[ArrayLike, " times"],
    *,
    rtol: Tolerance | None = None,
    atol: Tolerance | None = None,
    steps: int | None = None,
    max_steps: int | None = None,
    method: str = "auto",
    throw: bool = True,
    max_events: int | None = None,
    key: ArrayLike | None = None,
    max_delay_steps: int | None = None,
) -> Solution:
    """Integrate a model from its start time, and sample it.

    `jit`, `vmap` and both modes of differentiation apply, in any nesting.

    Args:
        model: The equation and its parameters.
        ts: The output times, in any order, none before the start.
        rtol: The relative error allowed in a step: by default 1e-8, or 1e-4 in float32.
        atol: The absolute error allowed in a step: by default 1e-10, or 1e-6 in float32.
            Each tolerance is one number, or is shaped like the state; in a pytree, one number
            may stand for a whole leaf.
        steps: Use a fixed mesh of about this many steps, plus one for each breakpoint.
        max_steps: The most steps to take. By default there is room for the breakpoints, 128
            steps a stage and 2,048 more. Outside `jit` it grows as needed.
        method: `"dop853"` (order 8), `"dopri5"` (order 5), `"auto"` to choose between them, or
            `"radau"` (implicit) for a stiff system.
        throw: Whether a failure raises. If not, look at `Solution.ok`.
        max_events: The most firings of declared events, by default 1,000.
        key: A random key or a seed. With one, the model's `diffusion` adds noise, in Ito's sense.
            That needs `steps`.
        max_delay_steps: Keep only the steps that the longest delay spans, which are at most this
            many. A long solve does that by itself; under `jit`, this also lifts the default
            `max_steps`.

    Raises:
        ValueError: If the model or an argument is invalid.
        SolveError: If the integration fails. Inside `jit`, JAX wraps either in its own error.

    Warns:
        UserWarning: Once in a process, if float32 is in use only because it is JAX's default.
            The environment variable `JAX_ENABLE_X64=0` says that it is meant.
    """
    check_model(model)
    ts = output_times(ts)
    options, rtol, atol, seed, throw = read_keywords(
        "solve",
        rtol=rtol,
        atol=atol,
        steps=steps,
        max_steps=max_steps,
        method=method,
        throw=throw,
        max_events=max_events,
        key=key,
        max_delay_steps=max_delay_steps,
    )
    skeleton, arrays = split_arrays(model)
    tolerances = _tolerances(rtol, atol)
    request = Request(_solve, skeleton, options)
    results, outcome, capacity_retries = run(request, arrays, ts, tolerances, seed, throw=throw)
    xs, ys, times, indices, rows = results
    recipe = Recipe(
        skeleton,
        options,
        throw,
        capacity_retries,
        None if rows is None else KeptSteps(rows, outcome),
    )
    return Solution(ts, xs, ys, times, indices, outcome, arrays, tolerances, seed, recipe)
