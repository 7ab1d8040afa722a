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
from .status import CODE, Code, Outcome, error_for, needs_longer_ring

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
    """The function that is compiled. `arrays` are those of the model."""
    model = request.skeleton.fill(arrays)
    options = request.options._replace(is_eager=is_eager)
    results, outcome = request.computation(model, options, *args)
    if is_eager:  # `run` reads the outcome at once, so nothing is gained by running elsewhere
        outcome = on_calling_thread(outcome)
    return results, outcome


def can_grow(options: Options, outcome: np.ndarray | None, exhausted: list[float]) -> bool:
    """Whether a larger capacity could cure `outcome`.

    Args:
        options: Those of the solve. A user's `max_steps` is never exceeded.
        outcome: The packed outcome, or None if a transformation hides it.
        exhausted: The number of steps at which each earlier try ran out. If the answer is yes, this
            try's number is appended.
    """
    if outcome is None or outcome.item(CODE) != Code.MAX_STEPS or options.max_steps:
        return False

    steps = float(Outcome.unpack(outcome).steps)
    if steps >= MOST_STEPS:
        return False
    # A capacity that grew by less than the full factor has met its limit in `choose_scheme`.
    if exhausted and steps < GROWTH * exhausted[-1]:
        return False

    exhausted.append(steps)
    return True


def _options_for_retry(
    options: Options, outcome: np.ndarray, exhausted: list[float]
) -> Options | None:
    """The options with which to repeat a failed solve, or None if that wouldn't help."""
    if needs_longer_ring(outcome):
        if options.max_delay_steps:  # the user chose the ring's length
            return None
        return options._replace(ring_retries=options.ring_retries + 1)
    if can_grow(options, outcome, exhausted):
        return options.grown()
    return None


def run(request: Request, arrays: Sequence[ArrayLike], *args: PyTree, throw: bool) -> Answer:
    """Run the computation, with a larger capacity for as long as that is known to help.

    Args:
        request: The computation, and the static part of its model and options.
        arrays: The model's arrays.
        *args: The computation's arguments after the model and the options.
        throw: Whether a failure raises. Under `jit`, it does so when the compiled code runs.
    """
    is_eager = is_untransformed()
    exhausted = []
    while True:
        results, outcome = compiled(_compute, request, is_eager)(arrays, *args)
        worst = outcome if is_eager else worst_outcome(outcome)
        known = known_value(worst)
        if known is None:
            if throw:
                results = raise_when_run(worst, results)
            break
        if known.item(CODE) == Code.OK:
            break

        options = _options_for_retry(request.options, known, exhausted)
        if options is None:
            if throw:
                raise error_for(known)
            break
        request = request._replace(options=options)

    return Answer(results, outcome, request.options.capacity_retries)
