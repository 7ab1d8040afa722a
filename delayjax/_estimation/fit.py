"""`fit`: from a model, data and bounds to estimates.

It builds a `FitProblem`, lets the objective minimise it, and wraps what was found in a `Fit`.
`run_search`, which `sweep` uses too, deals with solves that fail on the way.
"""

import warnings
from collections.abc import Callable, Mapping, Sequence
from contextlib import nullcontext
from typing import TYPE_CHECKING, Literal, Protocol, TypeVar

import numpy as np
from jax import lax

from .._jax.arrays import on_host
from .._jax.transforms import is_untransformed, untransformed
from .._model.model import Model
from .._optimize.descent import REASONS, Descent, Stop
from .._optimize.multistart import read_effort
from .._solver import Code, SolveError, Tolerance, can_grow, error_for
from .data.measurements import Data
from .objectives import LeastSquares, Objective
from .objectives.by_value import check_by_value
from .objectives.evaluation import GradientMethod
from .objectives.interface import check_objective
from .objectives.scoring import Aux
from .objectives.search import Minimum, SearchSettings
from .paths.fitting import fit_path
from .paths.result import make_path_fit
from .problem import Bounds, FitProblem, FitRequest, SolveKeywords, read_problem
from .result import Fit, make_fit
from .start import describe_non_finite, far_from_start

if TYPE_CHECKING:
    import optax


def fit(
    model: Model | Sequence[Model],
    data: Data | Sequence[Data],
    free: Mapping[str, Bounds],
    *,
    objective: Objective = LeastSquares(),  # noqa: B008
    per_experiment: Sequence[str] = (),
    starts: int | Literal["auto"] = "auto",
    gradient: GradientMethod = "autodiff",
    optimizer: "optax.GradientTransformation | None" = None,
    max_iterations: int | None = None,
    seed: int = 0,
    rtol: Tolerance | None = None,
    atol: Tolerance | None = None,
    steps: int | None = None,
    max_steps: int | None = None,
    method: str = "auto",
    throw: bool = True,
    max_events: int | None = None,
    history: Literal["given", "estimate"] = "given",
    shooting: Literal["auto", "single", "multiple"] = "auto",
) -> Fit:
    """Estimate some of a model's parameters from measurements.

    `jit` and `vmap` apply. Derivatives pass from the result to the data, the fixed parameters and
    the bounds; they are NaN if the fit didn't converge.

    Args:
        model: The model, whose fields hold the starting values and the fixed ones. For several
            experiments, one for all or a list of one each; the first starts the shared values.
        data: The measurements, or a list with those of each experiment.
        free: Maps the name of each field to fit (`"pump.rate"` for a nested one, `"rates[2]"` for
            one element) to `(low, high)`. Either bound, or the pair, may be None.
        objective: What to minimise: by default `LeastSquares()`, or for example a `Likelihood`.
        per_experiment: The keys of `free` that get a value for each experiment.
        starts: 1 for a local fit from the model's values. More, or `"auto"` for 32, also searches
            between the bounds.
        gradient: Where derivatives come from: autodiff, or one of the hand-written systems. The
            adjoint yields no Jacobian, so it takes the quasi-Newton method.
        optimizer: An optax optimiser to use in place of the built-in one, from the model's values.
            It sees the parameters as a dict keyed like `free`.
        max_iterations: The most trial points from one start, by default 200. An `optimizer` makes
            exactly this many updates, by default 1,000.
        history: `"estimate"` fits the past before the first sample too. The model's own history
            and start time are then not used, but as a guess at the state.
        shooting: `"multiple"` solves in short windows, which chaos can't defeat. `"auto"` does so
            if the history is estimated and the record is long. These fits can't be traced.
        seed: Chooses the points of the search.
        throw: Whether to raise if no start can be solved. A fit that merely doesn't converge
            never raises: see `Fit.converged`. The other keywords are those of `solve`.

    Raises:
        ValueError: If the model, the data or `free` is invalid.
        SolveError: If the model can't be solved at any start.

    Warns:
        UserWarning: If the times look like a calendar's, and the model has no `start_time`.
    """
    check_objective(objective)
    request = FitRequest(model, data, free, per_experiment, objective, gradient)
    problem = read_problem(request, SolveKeywords(rtol, atol, steps, max_steps, method, max_events))
    objective = objective._for_data(problem.datas)
    if optimizer is not None:
        _check_optimizer(optimizer, starts)
    if max_iterations is None:
        max_iterations = 200 if optimizer is None else 1000
    effort = read_effort(starts, max_iterations, seed, problem.model_box)
    if _fits_a_path(history, shooting):
        _check_for_path(request, optimizer)
        return make_path_fit(
            objective, fit_path(problem, history == "given", shooting, effort), effort
        )
    settings = SearchSettings(effort, optimizer)

    def search(problem: FitProblem, objective: Objective) -> Minimum:
        return objective._minimise(problem, settings)

    problem, minimum = run_search(search, problem, objective, throw)
    if not is_untransformed():
        minimum = objective._differentiable(problem, minimum)
    return make_fit(problem, objective, minimum)


def _fits_a_path(history: str, shooting: str) -> bool:
    if not (isinstance(history, str) and history in ("given", "estimate")):
        raise ValueError(
            f'history must be "given" or "estimate", got {history!r}. The history itself belongs '
            "to the model."
        )
    if shooting not in ("auto", "single", "multiple"):
        raise ValueError(f'shooting must be "auto", "single" or "multiple", got {shooting!r}.')
    return history == "estimate" or shooting == "multiple"


def _check_for_path(request: FitRequest, optimizer: object) -> None:
    check_by_value(request.objective)
    which = 'A fit with history="estimate" or shooting="multiple"'
    if optimizer is not None or request.gradient != "autodiff":
        raise ValueError(f"{which} has its own optimiser, and takes autodiff's gradients.")
    if not is_untransformed():
        raise ValueError(
            f"{which} chooses its mesh from the data, so it can't run under jit, vmap or grad. "
            "Call it in a loop."
        )


def _check_optimizer(optimizer: object, starts: int | str) -> None:
    if not (hasattr(optimizer, "init") and hasattr(optimizer, "update")):
        raise TypeError(f"optimizer must be one such as optax.adam(0.01), got {optimizer!r}.")
    if starts not in ("auto", 1):
        raise ValueError(f"An optax optimizer runs from the model's values, not {starts} starts.")


class _Searched(Protocol):
    """What `run_search` reads of a search's result; see `Minimum`."""

    @property
    def starts(self) -> Descent: ...

    @property
    def best(self) -> Descent: ...


Found = TypeVar("Found", bound=_Searched)
Numbers = TypeVar("Numbers")


def run_search(
    search: Callable[[FitProblem, Numbers], Found],
    problem: FitProblem,
    numbers: Numbers,
    throw: bool,
) -> tuple[FitProblem, Found]:
    """`search(problem, numbers)`, repeated with a larger step limit while solves run out of steps.

    It returns the problem with the final limit, and what was found. No derivative passes through,
    so any other array that the search reads must come in the pytree `numbers`.
    """
    if hint := far_from_start(problem):
        warnings.warn(hint, stacklevel=3)
    inputs = problem, numbers
    known = inputs if is_untransformed() else on_host(inputs)
    if known is None:  # under jit or vmap, no outcome can be looked at
        return problem, search(*lax.stop_gradient(inputs))
    concrete, numbers = known
    exhausted = []
    # Under grad alone the numbers are known, so the search can show progress and raise errors.
    with nullcontext() if known is inputs else untransformed():
        found = search(concrete, numbers)
        while can_grow(concrete.cost_function.options, _out_of_steps(found), exhausted):
            problem = problem.with_more_steps()
            concrete = concrete.with_more_steps()
            found = search(concrete, numbers)
        if throw:
            _raise_for_start(concrete, found)
    return problem, found


def _out_of_steps(found: _Searched) -> np.ndarray | None:
    """The outcome of a solve that ran out of steps at the user's start, or blocked the best."""
    starts = found.starts
    best = found.best
    at_start = starts.failure_aux[:1][starts.stop[:1] == Stop.BAD_START]
    blocking = best.failure_aux[(best.failures > 0) & (best.stop != Stop.CONVERGED)]
    failures = map(Aux.unpack, (*at_start, *blocking))
    return next((np.asarray(aux.outcome) for aux in failures if aux.code == Code.MAX_STEPS), None)


def _raise_for_start(problem: FitProblem, found: _Searched) -> None:
    """Raise if no start could be evaluated, or if the model is invalid at the user's own."""
    failure = Aux.unpack(found.starts.failure_aux[0])
    hopeless = (found.best.stop == Stop.BAD_START).all()
    # The codes from BAD_DELAY on are mistakes in the model, and not troubles of the solver.
    invalid = found.starts.stop[0] == Stop.BAD_START and failure.code >= Code.BAD_DELAY
    if invalid or (hopeless and failure.code != Code.OK):
        error = error_for(np.asarray(failure.outcome))
        raise type(error)(f"The model can't be solved at its starting values. {error}")
    if hopeless:
        where = describe_non_finite(problem)
        reason = REASONS[Stop.BAD_START] + (f", since {where}" if where else "")
        raise SolveError(f"The fit can't begin: {reason}. Change the start, or the model.")
