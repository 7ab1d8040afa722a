"""`fit`: from a model, data and bounds to estimates.

It reads its arguments into a `FitProblem`, has an estimator minimise that, and wraps the estimator
and its minimum in a `Fit`.
"""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Literal

from .._jax.transforms import is_untransformed
from .._model.model import Model
from .._optimize.multistart import read_effort
from .._solver import Tolerance
from .arguments import Bounds, FitRequest, read_problem
from .data.measurements import Data
from .estimators.failed import FailedEstimator
from .estimators.interface import CannotBegin, Choices, Estimator, Minimum, SearchSettings
from .estimators.registry import choose_estimator
from .objectives import LeastSquares, Objective
from .objectives.interface import check_objective
from .predictors.solver import GradientRoute, SolverKeywords
from .problem import FitProblem
from .result import Fit, make_fit
from .running import run_search

if TYPE_CHECKING:
    import optax

_MOST_ITERATIONS = 200
_OPTAX_UPDATES = 1000


def fit(
    model: Model | Sequence[Model],
    data: Data | Sequence[Data],
    free: Mapping[str, Bounds],
    *,
    objective: Objective = LeastSquares(),  # noqa: B008
    per_experiment: Sequence[str] = (),
    starts: int | Literal["auto"] = "auto",
    gradient: GradientRoute = "autodiff",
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

    Example:
        `print(dj.fit(Population(1.0, 1.0), dj.Data(ts, ys), {"delay": (0, 5), "rate": (0, 3)}))`
    """
    check_objective(objective)
    problem = read_problem(
        FitRequest(model, data, free, per_experiment, objective),
        SolverKeywords(rtol, atol, steps, max_steps, method, max_events, gradient),
    )
    settings = _read_settings(problem, starts, max_iterations, seed, optimizer)
    estimator = choose_estimator(Choices(history, shooting, optimizer), problem)

    def minimise(estimator: Estimator, _: None) -> Minimum:
        return estimator.minimise(settings)

    try:
        estimator, minimum = run_search(minimise, estimator, None, throw)
    except CannotBegin as failure:
        if throw:
            raise failure.error from None
        estimator = FailedEstimator(problem, reason=str(failure.error))
        minimum = estimator.minimise(settings)

    if not is_untransformed():
        minimum = estimator.differentiable(minimum)
    return make_fit(estimator, minimum)


def _read_settings(
    problem: FitProblem,
    starts: int | str,
    max_iterations: int | None,
    seed: int,
    optimizer: "optax.GradientTransformation | None",
) -> SearchSettings:
    if optimizer is not None:
        _check_optimizer(optimizer, starts)
    if max_iterations is None:
        max_iterations = _MOST_ITERATIONS if optimizer is None else _OPTAX_UPDATES
    # The noise parameters have bounds too, but are not searched for.
    searched = problem.box.part(~problem.parameters.is_noise)
    return SearchSettings(read_effort(starts, max_iterations, seed, searched), optimizer)


def _check_optimizer(optimizer: object, starts: int | str) -> None:
    if not (hasattr(optimizer, "init") and hasattr(optimizer, "update")):
        raise TypeError(f"optimizer must be one such as optax.adam(0.01), got {optimizer!r}.")
    if starts not in ("auto", 1):
        raise ValueError(f"An optax optimizer runs from the model's values, not {starts} starts.")
