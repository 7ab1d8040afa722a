"""A `Fit` as the sections of a saved file, and back; `docs/saving.md` specifies them.

The file holds what the user gave and what was found. Reading it passes the first to `read_problem`,
as `fit` does, so that the format depends on none of the problem's internals.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, cast, get_args

import jax
import jax.numpy as jnp
import numpy as np

from .._inference.archive import Contents, LoadError, Section
from .._inference.saved_model import read_model, write_model, wrong_like
from .._inference.saved_search import (
    check_free_order,
    read_free_names,
    read_search,
    write_free,
    write_search,
)
from .._inference.saved_values import children, read_value, with_children, write_value
from .._inference.search import Search
from .._jax.arrays import float_dtype
from .._model.model import Model
from .._optimize.budget import Blend
from .._solver import Code
from .._solver.methods import NAMES as METHODS
from .._solver.problem.checks import check_model
from .._solver.status import Hint, Outcome
from .arguments import FitRequest, read_problem
from .data.measurements import Data
from .data.saving import read_data, write_data
from .estimators.single_shooting import SingleShooting
from .fitted import Fitted
from .objectives.diagnostics import N_STATISTICS, Diagnostics
from .objectives.interface import Objective
from .objectives.saving import (
    Evaluation,
    check_costs,
    check_noise_names,
    read_objective,
    write_objective,
)
from .paths.estimator import PathEstimator
from .paths.saving import read_path, write_path
from .predictors.solver import GradientRoute, Solver, SolverKeywords, read_solver
from .problem import FitProblem
from .reproduction import check_outputs, fitted_outputs
from .result import Fit

_SECTIONS = ("experiments", "free", "per_experiment", "objective", "solver", "search", "report")
_OPTIONAL_SECTIONS = ("budget", "cost_history", "path")

_MOST_CAPACITY_RETRIES = 64
"""Far more than it takes for the capacity to reach its ceiling."""
_CODES_WITH_HINTS = (Code.MAX_STEPS, Code.STALLED)
"""For these an outcome's `entry` is a `Hint`, which is saved by its name."""
_OUTCOME_NUMBERS = ("time", "entry", "value", "steps", "rejected", "breakpoints")
_BUDGET_NUMBERS = ("weight", "budget", "multiplier", "stiffness")


@dataclass(frozen=True)
class _Containers:
    """The user's own classes, such as named tuples, that hold a model's state or output.

    Data and tolerances may come in them too. A file can't supply a class, but the model can.
    """

    model: Model

    @cached_property
    def _examples(self) -> dict[tuple[str, ...], object]:
        """An instance of each class, by its name followed by the names of its fields."""

        def states_and_outputs() -> tuple:
            # Any options will do, since only the structure is wanted.
            keywords = SolverKeywords(
                rtol=None,
                atol=None,
                steps=None,
                max_steps=None,
                method="auto",
                max_events=None,
                gradient="autodiff",
            )
            solved = read_solver(keywords).solve(self.model, jnp.zeros(1))
            return solved.xs, solved.ys

        def nodes(node: object) -> Iterator[object]:
            yield node
            for child in children(node).values():
                yield from nodes(child)

        shapes = jax.eval_shape(states_and_outputs)
        return {(type(node).__name__, *children(node)): node for node in nodes(shapes)}

    def split(self, node: object) -> dict[str, Any]:
        """The fields of a container, for writing."""
        if (type(node).__name__, *children(node)) not in self._examples:
            raise TypeError(
                f"Can't save data in a {type(node).__name__}, since neither the model's state nor "
                "its output is one. Fit with the data in a dict."
            )
        return children(node)

    def join(self, section: Section, name: str, fields: dict[str, Any]) -> Any:
        """The container of this `name` with these fields, for reading."""
        example = self._examples.get((name, *fields))
        if example is None:
            raise wrong_like(section, f"it gives no {name} with {', '.join(fields)}")
        return with_children(example, list(fields.values()))


# Writing


def _write_solver(solver: Solver, model: Model) -> dict[str, Any]:
    options = solver.options
    split = _Containers(model).split
    return {
        "rtol": write_value(solver.rtol, split),
        "atol": write_value(solver.atol, split),
        "method": options.method,
        "steps": options.steps,
        "max_steps": options.max_steps,
        "max_events": options.max_events,
        "capacity_growths": options.capacity_retries,
        "gradient": solver.gradient,
    }


def _write_outcome(packed: jax.Array) -> dict[str, Any]:
    outcome = Outcome.unpack(np.asarray(packed))
    code = Code(int(outcome.code))
    saved: dict[str, Any] = {"code": code.name}
    for key in _OUTCOME_NUMBERS:
        saved[key] = float(getattr(outcome, key))
    if code in _CODES_WITH_HINTS:
        saved["entry"] = Hint(int(outcome.entry)).name
    return saved


def _write_report(search: Search) -> dict[str, Any]:
    diagnostics = search.best.point.info
    return {
        "measurements": diagnostics.measurements,
        "statistics": diagnostics.statistics,
        "error_moments": diagnostics.error_moments,
        "solve": _write_outcome(diagnostics.outcome),
        "last_failed_solve": _write_outcome(search.best.failure_info.outcome),
    }


def _write_experiment(model: Model, data: Data, outputs: object) -> dict[str, Any]:
    split = _Containers(model).split
    return {
        "model": write_model(model),
        "data": write_data(data, split),
        "outputs": write_value(outputs, split),
    }


def _write_estimator(fitted: Fitted) -> tuple[list[Any], dict[str, Any]]:
    """Each experiment's fitted outputs, and the sections that only this estimator has."""
    estimator = fitted.estimator
    # By exact type, since a file that left out a subclass would load as another fit.
    if type(estimator) is SingleShooting:
        return fitted_outputs(fitted.problem, fitted.x), {}
    if type(estimator) is PathEstimator:
        return estimator.shaped_outputs(fitted.estimates), {"path": write_path(fitted.latent)}
    if not np.isfinite(fitted.cost):
        raise ValueError("This fit could not begin, so there is nothing to save.")
    raise ValueError(f"A fit by {type(estimator).__name__} can't be saved. Use its to_dict().")


def _write_budget(blend: Blend) -> dict[str, Any]:
    return {key: getattr(blend, key) for key in _BUDGET_NUMBERS}


def write_fit(fit: Fit) -> Contents:
    """All that is saved of a single fit."""
    fitted = fit._fitted
    problem = fitted.problem
    parameters = problem.parameters
    models = [problem.given_model(experiment) for experiment in problem.experiments]
    dtype = fitted.x.dtype
    with jax.enable_x64(dtype == np.float64):  # the fit may come from a block of another type
        outputs, of_estimator = _write_estimator(fitted)
        evaluation = Evaluation(outputs, problem.datas, parameters.noise_values(fitted.x))
        sections = {
            "experiments": list(map(_write_experiment, models, problem.datas, outputs)),
            "free": write_free(parameters.frees[0]),
            "per_experiment": sorted(parameters.per_experiment),
            "objective": write_objective(problem.objective, parameters.noise_names, evaluation),
            "solver": _write_solver(problem.solver, models[0]),
            "search": write_search(fitted.search, fit.names),
            "report": _write_report(fitted.search),
        }

    if fitted.constraint is not None:
        sections["budget"] = _write_budget(fitted.constraint)
    if fit.history is not None:
        sections["cost_history"] = fit.history
    return Contents("delay", dtype, sections | of_estimator)


# Reading


def _read_models(archive: Section, like: Any) -> list[Model]:
    saved = [experiment.section("model") for experiment in archive.sections("experiments")]
    if not saved:
        raise archive.damaged("experiments", "is empty")
    if like is None:
        raise LoadError(
            f"{archive.file} holds a fit of your class {saved[0].get('class', str)}, whose code a "
            "file can't hold. Pass an instance, with any numbers: load(path, like=model)."
        )

    likes = list(like) if isinstance(like, list | tuple) else [like] * len(saved)
    if len(likes) != len(saved):
        raise LoadError(
            f"like has {len(likes)} models, but {archive.file} has {len(saved)} experiments. Pass "
            "one model for each, or a single one for all."
        )
    for model in likes:
        check_model(model)

    models = []
    for experiment, (section, model) in enumerate(zip(saved, likes, strict=True)):
        which = f"in experiment {experiment}, " if len(saved) > 1 else ""
        models.append(read_model(section, model, which))
    return models


def _read_nested(section: Section, key: str, model: Model) -> Any:
    """An entry that is shaped like the model's state or its output."""
    join = partial(_Containers(model).join, section)
    with section.constructing():
        return read_value(section.get(key), join)


def _read_keywords(solver: Section, model: Model) -> SolverKeywords:
    return SolverKeywords(
        rtol=_read_nested(solver, "rtol", model),
        atol=_read_nested(solver, "atol", model),
        steps=solver.get("steps", int) if solver.has("steps") else None,
        max_steps=solver.get("max_steps", int) if solver.has("max_steps") else None,
        method=solver.choice("method", ("auto", *METHODS)),
        max_events=solver.get("max_events", int),
        gradient=cast(GradientRoute, solver.choice("gradient", get_args(GradientRoute))),
    )


def _read_problem(archive: Section, models: Sequence[Model], objective: Objective) -> FitProblem:
    """The problem, as yet without bounds."""
    solver = archive.section("solver")
    experiments = archive.sections("experiments")
    datas = [
        read_data(experiment.section("data"), partial(_Containers(model).join, archive))
        for experiment, model in zip(experiments, models, strict=True)
    ]
    per_experiment = archive.items("per_experiment", str)
    request = FitRequest(models, datas, read_free_names(archive), per_experiment, objective)
    with archive.constructing():
        problem = read_problem(request, _read_keywords(solver, models[0]))
    check_free_order(archive, problem.parameters.frees[0])
    retries = solver.count("capacity_growths", _MOST_CAPACITY_RETRIES)
    return replace(problem, solver=problem.solver.with_options(capacity_retries=retries))


def _read_outcome(section: Section) -> Any:
    """The inverse of `_write_outcome`."""
    code = Code[section.choice("code", Code.__members__)]
    numbers = {key: section.get(key, float) for key in _OUTCOME_NUMBERS if key != "entry"}
    if code in _CODES_WITH_HINTS:
        numbers["entry"] = Hint[section.choice("entry", Hint.__members__)]
    else:
        numbers["entry"] = section.get("entry", float)
    numbers["code"] = code
    return np.array([numbers[key] for key in Outcome._fields], float_dtype())


def _read_search(archive: Section, size: int) -> Search:
    report = archive.section("report")
    diagnostics = Diagnostics(
        outcome=_read_outcome(report.section("solve")),
        measurements=report.array("measurements"),
        statistics=report.array("statistics", N_STATISTICS),
        error_moments=report.array("error_moments", 2),
    )
    last_failure = _read_outcome(report.section("last_failed_solve"))
    failure = Diagnostics.blank()._replace(outcome=last_failure)
    return read_search(archive.section("search"), size, diagnostics, failure)


def _read_budget(archive: Section) -> Blend | None:
    if not archive.has("budget"):
        return None
    budget = archive.section("budget")
    return Blend(**{key: budget.array(key) for key in _BUDGET_NUMBERS})


def read_fit(archive: Section, like: Any, given: Objective | None) -> Fit:
    """The saved fit, with the user's code taken from `like` and from any `given` objective."""
    archive.expect_only(*_SECTIONS, *_OPTIONAL_SECTIONS)
    models = _read_models(archive, like)
    objective = read_objective(archive.section("objective"), given)
    problem = _read_problem(archive, models, objective)
    check_noise_names(archive.section("objective"), problem.parameters.noise_names)
    search = _read_search(archive, problem.start.size)
    problem = replace(problem, box=search.box, start=search.start)
    x = search.best.x

    experiments = zip(archive.sections("experiments"), models, strict=True)
    outputs = [_read_nested(experiment, "outputs", model) for experiment, model in experiments]
    if archive.has("path"):
        estimator, latent = read_path(archive.section("path"), problem, x, outputs)
    else:
        check_outputs(archive, problem, x, outputs)
        estimator = SingleShooting(problem)
        latent = None
    evaluation = Evaluation(outputs, problem.datas, problem.parameters.noise_values(x))
    check_costs(archive.section("objective"), problem.objective, evaluation)

    return Fit(
        _search=search,
        _free=problem.parameters,
        _estimator=estimator,
        _latent=latent,
        _constraint=_read_budget(archive),
        _history=archive.optional_array("cost_history", None),
    )
