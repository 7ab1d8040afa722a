"""Calling a compiled computation on a model: caching, room for steps, and failures."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import numpy as np
from jaxtyping import Array

from .._arrays import as_floats, float_dtype
from .._internals import is_untransformed, known_value, on_calling_thread
from .._model import Model
from .._trees import Skeleton
from .failures import raise_when_run, worst_outcome
from .options import GROWTH, MOST_STEPS, Options
from .status import Code, Outcome, error_for


def check_model(model: Any) -> None:
    """Raise unless `model` is an instance of `Model`."""
    if not isinstance(model, Model):
        raise TypeError(f"Expected an instance of a subclass of delayjax.Model, got {model!r}.")


def output_times(ts: Any) -> Array:
    """`ts` as a 1-D float array."""
    if not (isinstance(ts, jax.Array | np.ndarray) and ts.dtype == float_dtype()):
        ts = as_floats(ts, "ts")
    if ts.ndim != 1 or ts.size == 0:
        raise ValueError(f"ts must be a 1-D array of at least one time, got the shape {ts.shape}.")
    return ts  # pyright: ignore[reportReturnType]


Computation = Callable[..., tuple[Any, Array]]
"""Takes a model, options and arrays, and gives its results and a packed outcome."""


@partial(jax.jit, static_argnums=0)
def _compiled(key: tuple[Computation, Skeleton, Options, bool], arrays: Any, *args: Any) -> Any:
    computation, skeleton, options, awaited = key
    results, outcome = computation(skeleton.fill(arrays), options, *args)
    return results, on_calling_thread(outcome) if awaited else outcome


def can_grow(options: Options, outcome: np.ndarray | None, exhausted: list[float]) -> bool:
    """Whether more room for steps could cure `outcome`; if so its count joins `exhausted`."""
    if outcome is None or outcome[0] != Code.MAX_STEPS or options.max_steps:
        return False
    steps = float(Outcome.unpack(outcome).steps)
    if steps >= MOST_STEPS or (exhausted and steps < GROWTH * exhausted[-1]):
        return False
    exhausted.append(steps)
    return True


# How much room each kind of call last needed, so that the next starts there.
_growths: dict[Any, int] = {}


def call(
    computation: Computation,
    skeleton: Skeleton,
    arrays: list[Any],
    options: Options,
    *args: Any,
    throw: bool,
) -> tuple[Any, Array, Options]:
    """Run `computation`, with more room for steps while that is known to be what it lacks."""
    kind = computation, skeleton, options
    growths, exhausted = _growths.get(kind, 0) if _growths else 0, []
    awaited = is_untransformed()
    while True:
        tried = options._replace(growths=options.growths + growths) if growths else options
        results, outcome = _compiled((computation, skeleton, tried, awaited), arrays, *args)
        worst = worst_outcome(outcome)
        known = known_value(worst)
        if known is None:
            return raise_when_run(worst, results) if throw else results, outcome, tried
        if not can_grow(options, known, exhausted):
            break
        growths += 1
    if known[0] == Code.OK:
        if exhausted:
            _growths[kind] = growths
    elif throw:
        raise error_for(known)
    return results, outcome, tried
