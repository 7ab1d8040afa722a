"""`fit`: from a model, data and bounds to estimates."""

import dataclasses
from collections.abc import Mapping
from typing import Any, Literal

import numpy as np
from jax import lax

from .._arrays import array_module, columns, float_dtype, on_host
from .._free import check_start, read_free
from .._internals import is_untransformed, known_value
from .._model import Model
from .._optimize.descent import REASONS, Box, Descent, Stop
from .._optimize.multistart import best_of, search
from .._solver.calls import can_grow, check_model
from .._solver.options import read_options, whole_number
from .._solver.status import Code, SolveError, error_for
from .criterion import Givens, ModelCriterion, solve_outcome
from .data import Data
from .estimate import Search
from .objectives import Cost, LeastSquares, Objective
from .result import Fit

_AUTO_STARTS = 32


def count_starts(starts: Any, box: Box) -> int:
    """How many descents the keyword `starts` asks for."""
    known = on_host((box.lower, box.upper))
    searchable = known is None or bool(np.isfinite(known[1] - known[0]).any())
    if isinstance(starts, str) and starts == "auto":
        return _AUTO_STARTS if searchable else 1
    count = whole_number('starts, unless "auto",', starts)
    if count > 1 and not searchable:
        raise ValueError(f"starts={count} needs a parameter with two bounds to search between.")
    return count


def _check_data(data: Any, objective: Any) -> None:
    if not isinstance(data, Data):
        raise TypeError(f"data must be a delayjax.Data(ts, ys), got {type(data).__name__}.")
    if not isinstance(objective, Objective):
        raise TypeError(f"objective must be an instance such as LeastSquares(), got {objective!r}.")
    if isinstance(objective, Cost):
        return
    if data.ys is None:
        raise ValueError("The data has no ys. Pass Data(ts, ys), or an objective Cost(function).")
    known = known_value(columns(data.ys))
    if known is not None and np.isnan(known).all():
        raise ValueError("Every value of ys is NaN, so there is nothing to fit.")


def _lacked_steps(states: Descent, best: Descent) -> Any:
    """The outcome of a solve that decided the result by running out of steps, if any did."""
    own = states.failure[0] if states.stop[0] == Stop.BAD_START else None
    blocked = best.failure if best.failures and best.stop != Stop.CONVERGED else None
    for notes in (own, blocked):
        if notes is not None and notes[0] == Code.MAX_STEPS:
            return solve_outcome(notes)
    return None


def _raise_for_start(states: Descent, best: Descent) -> None:
    outcome = solve_outcome(states.failure[0])
    invalid = states.stop[0] == Stop.BAD_START and outcome[0] >= Code.BAD_DELAY
    if invalid or (best.stop == Stop.BAD_START and outcome[0] != Code.OK):
        error = error_for(outcome)
        raise type(error)(f"The model can't be solved at its starting values. {error}")
    if best.stop == Stop.BAD_START:
        raise SolveError(f"The fit can't begin: {REASONS[Stop.BAD_START]}. Change the start.")


def fit(
    model: Model,
    data: Data,
    free: Mapping[str, Any],
    *,
    objective: Objective = LeastSquares(),  # noqa: B008
    starts: int | Literal["auto"] = "auto",
    gradient: Literal["autodiff", "forward", "adjoint"] = "autodiff",
    max_iterations: int = 200,
    seed: int = 0,
    rtol: float | None = None,
    atol: float | None = None,
    steps: int | None = None,
    max_steps: int | None = None,
    method: str = "auto",
    throw: bool = True,
) -> Fit:
    """Estimate some of a model's parameters from measurements. `jit` and `vmap` apply.

    Args:
        model: The model, whose fields hold the starting values and the fixed ones.
        data: The measurements.
        free: Maps the name of each field to fit (`"pump.rate"` for a nested one, `"rates[2]"` for
            one element) to `(low, high)`. Either bound, or the pair, may be None.
        objective: What to minimise.
        starts: 1 for a local fit from the model's values. More, or `"auto"` for 32, also searches
            between the bounds.
        gradient: Where derivatives come from: autodiff, or one of the hand-written systems. The
            adjoint yields no Jacobian, so it takes the quasi-Newton method.
        max_iterations: The most trial points from one start.
        seed: Chooses the points of the search.
        throw: Whether to raise if no start can be solved. A fit that merely doesn't converge
            never raises: see `Fit.converged`. The other keywords are those of `solve`.

    Raises:
        ValueError: If the model, the data or `free` is invalid.
        SolveError: If the model can't be solved at any start.
    """
    check_model(model)
    _check_data(data, objective)
    if gradient not in ("autodiff", "forward", "adjoint"):
        raise ValueError(f'gradient must be "autodiff", "forward" or "adjoint", got {gradient!r}.')
    options, rtol, atol = read_options(rtol, atol, steps, max_steps, method)
    located, arrays, lower, upper = read_free(model, free)
    x = located.extract(arrays)
    check_start(lambda: located.labels, x, lower, upper)
    box = Box(lower, upper, array_module(rtol).asarray(rtol, float_dtype()))
    givens, criterion = (
        Givens(arrays, data, rtol, atol),
        ModelCriterion(located, objective, options, gradient),
    )
    settings = count_starts(starts, box), whole_number("max_iterations", max_iterations), seed

    exhausted: list[float] = []
    while True:
        frozen = (givens, box, x) if is_untransformed() else lax.stop_gradient((givens, box, x))
        states = search(criterion, *frozen, *settings)
        best = best_of(states, box)
        known = on_host((states, best))
        if known is None or not can_grow(options, _lacked_steps(*known), exhausted):
            break
        options = options._replace(growths=options.growths + 1)
        criterion = dataclasses.replace(criterion, options=options)
    if throw and known is not None:
        _raise_for_start(*known)
    if gradient == "adjoint" and not isinstance(objective, Cost):
        # Standard errors need the Jacobian once, which a descent of no iterations supplies.
        with_jacobian = dataclasses.replace(criterion, gradient="autodiff")
        final = best_of(search(with_jacobian, *frozen[:2], best.x, 1, 0, seed), box)
        best = best._replace(point=final.point)
    record = Search(best, x, box, states.x, states.point.cost, states.stop)
    return Fit(record, located, givens, criterion)
