"""Running a compiled computation on a model, and dealing with its outcome.

Outside `jit` the outcome can be looked at, so a solve that ran out of steps is repeated with a
larger capacity. Every call begins with the default one: no result depends on earlier calls.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Array, ArrayLike, PyTree

from .._jax.kernels import on_calling_thread
from .._jax.programs import compiled
from .._jax.transforms import is_untransformed, known_value
from .._jax.trees import Skeleton
from .options import GROWTH, MOST_STEPS, Options
from .raising import raise_when_run, worst_outcome
from .status import Code, Outcome, error_for, lacks_a_longer_ring

Computation = Callable[..., tuple[PyTree[Array], Array]]
"""Takes a model, options and arrays, and gives its results and a packed outcome."""


class Request(NamedTuple):
    """What selects a compiled program."""

    computation: Computation
    skeleton: Skeleton
    options: Options


class Answer(NamedTuple):
    """What the last try gave."""

    results: PyTree[Array]
    outcome: Array
    capacity_retries: int


def _compute(
    request: Request, is_eager: bool, arrays: Sequence[Array], *args: Array
) -> tuple[PyTree[Array], Array]:
    options = request.options._replace(is_eager=is_eager)
    results, outcome = request.computation(request.skeleton.fill(arrays), options, *args)
    return results, on_calling_thread(outcome) if is_eager else outcome


def can_grow(options: Options, outcome: np.ndarray | None, exhausted: list[float]) -> bool:
    """Whether a larger capacity could cure `outcome`; if so its steps join `exhausted`."""
    if outcome is None or outcome.item(0) != Code.MAX_STEPS or options.max_steps:
        return False
    steps = float(Outcome.unpack(outcome).steps)
    if steps >= MOST_STEPS or (exhausted and steps < GROWTH * exhausted[-1]):
        return False
    exhausted.append(steps)
    return True


def _remedy(options: Options, outcome: np.ndarray | None, exhausted: list[float]) -> Options | None:
    """The options with which to try again, if any."""
    if outcome is not None and lacks_a_longer_ring(outcome):
        return (
            None
            if options.max_delay_steps
            else options._replace(ring_retries=options.ring_retries + 1)
        )
    return options.grown() if can_grow(options, outcome, exhausted) else None


def run(request: Request, arrays: Sequence[ArrayLike], *args: PyTree, throw: bool) -> Answer:
    """Run the computation, with a larger capacity for as long as that is known to help."""
    is_eager = is_untransformed()
    exhausted = []
    while True:
        results, outcome = compiled(_compute, request, is_eager)(arrays, *args)
        worst = outcome if is_eager else worst_outcome(outcome)
        known = np.asarray(worst) if is_eager else known_value(worst)
        failed = known is not None and known.item(0) != 0
        if not failed or (options := _remedy(request.options, known, exhausted)) is None:
            break
        request = request._replace(options=options)
    if throw and known is None:
        results = raise_when_run(worst, results)
    elif throw and failed:
        raise error_for(np.asarray(known))
    return Answer(results, outcome, request.options.capacity_retries)
