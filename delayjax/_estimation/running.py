"""Running the search of `fit` or `sweep`, and dealing with solves that fail on the way."""

import warnings
from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import replace
from typing import Any, Protocol, Self, TypeVar

import jax
import numpy as np
from jax import lax
from jaxtyping import Array, Bool

from .._jax.arrays import array_module, on_host, take_members
from .._jax.transforms import is_untransformed, untransformed
from .._optimize.descent import REASONS, Descent, Stop
from .._solver import Code, SolveError, error_for
from .estimators.interface import Estimator
from .predictors.solver import Solver


class _Searched(Protocol):
    """What is read of a search's result; see `Minimum`."""

    @property
    def starts(self) -> Descent: ...

    @property
    def best(self) -> Descent: ...

    def _replace(self, **changes: Any) -> Self: ...


Found = TypeVar("Found", bound=_Searched)
AnyEstimator = TypeVar("AnyEstimator", bound=Estimator)
Numbers = TypeVar("Numbers")


def run_search(
    search: Callable[[AnyEstimator, Numbers], Found],
    estimator: AnyEstimator,
    numbers: Numbers,
    throw: bool,
) -> tuple[AnyEstimator, Found]:
    """`search(estimator, numbers)`, repeated with a larger capacity while solves run out of steps.

    It returns the estimator with the final capacity, and what was found. No derivative passes
    through, so any other array that the search reads must come in the pytree `numbers`.
    """
    if doubt := estimator.doubt_on_start_time(fit_is_poor=False):
        warnings.warn(str(doubt), stacklevel=3)

    is_eager = is_untransformed()
    known = (estimator, numbers) if is_eager else on_host((estimator, numbers))
    if known is None:  # under jit or vmap, no outcome can be looked at and no error raised
        found = search(*lax.stop_gradient((estimator, numbers)))
        return estimator, _failed_unless(_has_measurements(estimator), found)

    # Under grad alone the numbers are known, so the search can show progress and raise errors.
    concrete, numbers = known
    with nullcontext() if is_eager else untransformed():
        solver, found = concrete.problem.solver.with_enough_steps(
            work=lambda solver: search(_with_options_of(solver, concrete), numbers),
            outcome_of=_out_of_steps,
        )
        if throw:
            _raise_for_start(_with_options_of(solver, concrete), found)
    return _with_options_of(solver, estimator), found


def _with_options_of(solver: Solver, estimator: AnyEstimator) -> AnyEstimator:
    problem = estimator.problem
    if solver.options == problem.solver.options:
        return estimator
    own = replace(problem.solver, options=solver.options)
    return replace(estimator, problem=replace(problem, solver=own))


def _has_measurements(estimator: Estimator) -> Bool[Array, ""] | bool:
    """What `Objective._check_data` demands of numbers that it can see."""
    problem = estimator.problem
    needed = [problem.objective._needed_values(data) for data in problem.datas]
    leaves = jax.tree.leaves(needed)
    if not leaves:
        return True
    xp = array_module(leaves)
    return xp.stack([(~xp.isnan(leaf)).any() for leaf in leaves]).any()


def _failed_unless(is_valid: Bool[Array, ""] | bool, found: Found) -> Found:
    """Without any measurement the cost is flat, and every start would pass for a minimum."""

    def marked(states: Descent) -> Descent:
        xp = array_module((is_valid, states))
        cost = xp.where(is_valid, states.point.cost, np.inf)
        stop = xp.where(is_valid, states.stop, int(Stop.BAD_START)).astype("int32")
        return states._replace(point=states.point._replace(cost=cost), stop=stop)

    return found._replace(starts=marked(found.starts), best=marked(found.best))


def _out_of_steps(found: _Searched) -> np.ndarray | None:
    """The outcome of a solve that ran out of steps at the user's start, or blocked the best."""
    own_start = found.starts.stop[:1] == Stop.BAD_START
    # A sweep has many best descents, and a fit has one.
    is_blocked = (found.best.failures > 0) & (found.best.stop != Stop.CONVERGED)
    at_start = found.starts.failure_info.outcome[:1][own_start]
    blocking = np.asarray(found.best.failure_info.outcome)[is_blocked]
    return next((o for o in (*at_start, *blocking) if o[0] == Code.MAX_STEPS), None)


def _raise_for_start(estimator: Estimator, found: _Searched) -> None:
    """Raise if no start could be evaluated, or if the model is invalid at the user's own."""
    own_start_failed = found.starts.stop[0] == Stop.BAD_START
    all_failed = (found.best.stop == Stop.BAD_START).all()
    if not (own_start_failed or all_failed):
        return

    failure = take_members(found.starts.failure_info, 0)
    # The codes from BAD_DELAY on are mistakes in the model, and not troubles of the solver.
    is_invalid = own_start_failed and failure.code >= Code.BAD_DELAY
    if is_invalid or (all_failed and failure.code != Code.OK):
        error = error_for(np.asarray(failure.outcome))
        raise type(error)(f"The model can't be solved at its starting values. {error}")
    if all_failed:
        where = estimator.describe_start()
        reason = REASONS[Stop.BAD_START] + (f", since {where}" if where else "")
        raise SolveError(f"The fit can't begin: {reason}. Change the start, or the model.")
