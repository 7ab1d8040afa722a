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
    with untransformed():  # a tracer must not get into the cache
        return jax.device_put(np.array([rtol, atol], dtype))


def _tolerance_pair(rtol: Tolerance, atol: Tolerance) -> TolerancePair:
    """The tolerances as an argument of the compiled solver.

    Two plain numbers go in one array that stays on the device, since each would cost a transfer.
    """
    if isinstance(rtol, float | int) and isinstance(atol, float | int):
        return _on_device(rtol, atol, float_dtype())
    if is_shaped(rtol) or is_shaped(atol):
        return rtol, atol
    return jnp.array([rtol, atol], float_dtype())


def solve_flat(flat: FlatModel, options: Options) -> tuple[Results, Array]:
    """The states and outputs in the user's shapes, and the packed outcome.

    This is for use within a compiled program: it neither raises nor tries again.
    """
    scheme = choose_scheme(options, flat.system, flat.problem)
    integrated = integrate(Setup(flat.system, scheme, flat.problem))
    return _unflatten(flat, integrated.samples), integrated.outcome


def _unflatten(flat: FlatModel, samples: SampledSolution) -> Results:
    event_times = None
    event_indices = None
    if samples.events.size:
        event_indices = samples.events[:, 1].astype(jnp.int32)
        event_times = jnp.where(event_indices >= 0, samples.events[:, 0], jnp.nan)

    return Results(
        xs=flat.states.unflatten(samples.xs),
        ys=flat.outputs.unflatten(samples.ys),
        event_times=event_times,
        event_indices=event_indices,
    )


def _solve(
    model: Model, options: Options, ts: Array, tolerances: TolerancePair, key: Array | None
) -> tuple[tuple, Array]:
    """What `solve` compiles. Its results are the fields of `Results`, and the kept rows."""
    rtol, atol = tolerances
    flat = flatten_model(model, ts, rtol, atol, key=key)
    integrated = integrate_in_bounded_memory(flat.system, flat.problem, options)
    xs, ys, event_times, event_indices = _unflatten(flat, integrated.samples)
    # A compiled call builds a plain tuple faster than a named one.
    results = xs, ys, event_times, event_indices, integrated.kept_rows
    return results, integrated.outcome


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

    Returns:
        A `Solution`. Its states `xs` and outputs `ys` have the times on their first axis.

    Raises:
        ValueError: If the model or an argument is invalid.
        SolveError: If the integration fails. Inside `jit`, JAX wraps either in its own error.

    Warns:
        UserWarning: Once in a process, if float32 is in use only because it is JAX's default.
            The environment variable `JAX_ENABLE_X64=0` says that it is meant.

    Example:
        `solve(model, np.linspace(0, 10, 101), rtol=1e-6).ys` gives the outputs at 101 times.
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
    tolerances = _tolerance_pair(rtol, atol)

    skeleton, arrays = split_arrays(model)
    request = Request(_solve, skeleton, options)
    answer = run(request, arrays, ts, tolerances, seed, throw=throw)
    xs, ys, event_times, event_indices, kept_rows = answer.results

    kept = None if kept_rows is None else KeptSteps(kept_rows, answer.outcome)
    recipe = Recipe(skeleton, options, throw, answer.capacity_retries, kept)
    return Solution(
        ts=ts,
        xs=xs,
        ys=ys,
        _event_times=event_times,
        _event_indices=event_indices,
        _outcome=answer.outcome,
        _arrays=arrays,
        _tolerances=tolerances,
        _key=seed,
        _recipe=recipe,
    )
