"""A `Fit` as the sections of a saved file, and back; `docs/saving.md` specifies them.

The file holds what the user gave and what was found. Reading it passes the first to `read_problem`,
as `fit` does, so that the format depends on none of the problem's internals.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, cast, get_args

import jax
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
from .._optimize.descent import AUX_SIZE
from .._solver import Code, check_model, solve
from .._solver.methods import NAMES as METHODS
from .._solver.status import Hint, Outcome
from .data.measurements import Data
from .data.saving import read_data, write_data
from .objectives.evaluation import GradientMethod
from .objectives.interface import Objective
from .objectives.saving import (
    Evaluation,
    check_costs,
    check_noise_names,
    read_objective,
    write_objective,
)
from .objectives.scoring import Aux
from .paths.result import PathFit
from .paths.saving import read_path, write_path
from .problem import FitProblem, FitRequest, SolveKeywords, read_problem
from .reproduction import check_outputs, fitted_outputs
from .result import Fit

_SECTIONS = ("experiments", "free", "per_experiment", "objective", "solver", "search", "report")
_OPTIONAL_SECTIONS = ("budget", "cost_history", "path")

_MOST_GROWTHS = 64
"""Far more than it takes for the capacity to reach its ceiling."""
_CODES_WITH_HINTS = (Code.MAX_STEPS, Code.STALLED)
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
        def states_and_outputs() -> tuple:
            solution = solve(self.model, np.zeros(1), throw=False)
            return solution.xs, solution.ys

        def nodes(node: object) -> Iterator[object]:
            yield node
            for child in children(node).values():
                yield from nodes(child)

        shapes = jax.eval_shape(states_and_outputs)
        return {(type(node).__name__, *children(node)): node for node in nodes(shapes)}

    def split(self, node: object) -> dict[str, Any]:
        if (type(node).__name__, *children(node)) not in self._examples:
            raise TypeError(
                f"Can't save data in a {type(node).__name__}, since neither the model's state nor "
                "its output is one. Fit with the data in a dict."
            )
        return children(node)

    def join(self, section: Section, name: str, fields: dict[str, Any]) -> Any:
        if (example := self._examples.get((name, *fields))) is None:
            raise wrong_like(section, f"it gives no {name} with {', '.join(fields)}")
        return with_children(example, list(fields.values()))


# Writing


def _write_solver(problem: FitProblem, model: Model) -> dict[str, Any]:
    options = problem.cost_function.options
    split = _Containers(model).split
    return {
        "rtol": write_value(problem.args.rtol, split),
        "atol": write_value(problem.args.atol, split),
        "method": options.method,
        "steps": options.steps,
        "max_steps": options.max_steps,
        "max_events": options.max_events,
        "capacity_growths": options.capacity_retries,
        "gradient": problem.cost_function.gradient,
    }


def _write_outcome(packed: jax.Array) -> dict[str, Any]:
    outcome = Outcome.unpack(np.asarray(packed))
    code = Code(int(outcome.code))
    saved = {"code": code.name} | {key: float(getattr(outcome, key)) for key in _OUTCOME_NUMBERS}
    return saved | ({"entry": Hint(int(outcome.entry)).name} if code in _CODES_WITH_HINTS else {})


def _write_report(search: Search) -> dict[str, Any]:
    aux = Aux.unpack(search.best.point.aux)
    return {
        "measurements": aux.measurements,
        "statistics": aux.statistics,
        "error_moments": aux.moments,
        "solve": _write_outcome(aux.outcome),
        "last_failed_solve": _write_outcome(Aux.unpack(search.best.failure_aux).outcome),
    }


def _write_experiment(model: Model, data: Data, outputs: object) -> dict[str, Any]:
    split = _Containers(model).split
    return {
        "model": write_model(model),
        "data": write_data(data, split),
        "outputs": write_value(outputs, split),
    }


def _write_optional(fit: Fit) -> dict[str, Any]:
    """The sections that only some fits have. One that is None is left out of the file."""
    blend = fit._constraint
    return {
        "budget": None if blend is None else {key: getattr(blend, key) for key in _BUDGET_NUMBERS},
        "cost_history": fit._history,
        "path": write_path(fit) if isinstance(fit, PathFit) else None,
    }


def write_fit(fit: Fit) -> Contents:
    """All that is saved of a single fit."""
    problem = fit._problem
    x = fit._search.best.x
    parameters = problem.parameters
    pairs = zip(parameters.frees, problem.model_arrays, strict=True)
    models = [free.skeleton.fill(arrays) for free, arrays in pairs]
    with jax.enable_x64(x.dtype == np.float64):  # the fit may come from a block of another type
        outputs = fit._shaped_outputs() if isinstance(fit, PathFit) else fitted_outputs(problem, x)
        evaluation = Evaluation(outputs, problem.datas, parameters.noise_values(x))
        sections = {
            "experiments": list(map(_write_experiment, models, problem.datas, outputs)),
            "free": write_free(parameters.frees[0]),
            "per_experiment": sorted(parameters.per_experiment),
            "objective": write_objective(fit._objective, parameters.noise_names, evaluation),
            "solver": _write_solver(problem, models[0]),
            "search": write_search(fit._search, fit.names),
            "report": _write_report(fit._search),
        }
    optional = {name: part for name, part in _write_optional(fit).items() if part is not None}
    return Contents("delay", x.dtype, sections | optional)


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
    which = [f"in experiment {k}, " * (len(saved) > 1) for k in range(len(saved))]
    return list(map(read_model, saved, likes, which))


def _read_nested(section: Section, key: str, model: Model) -> Any:
    """An entry that is shaped like the model's state or its output."""
    with section.constructing():
        return read_value(section.get(key), partial(_Containers(model).join, section))


def _read_keywords(solver: Section, model: Model) -> SolveKeywords:
    return SolveKeywords(
        rtol=_read_nested(solver, "rtol", model),
        atol=_read_nested(solver, "atol", model),
        steps=solver.get("steps", int) if solver.has("steps") else None,
        max_steps=solver.get("max_steps", int) if solver.has("max_steps") else None,
        method=solver.choice("method", ("auto", *METHODS)),
        max_events=solver.get("max_events", int),
    )


def _read_problem(archive: Section, models: Sequence[Model], objective: Objective) -> FitProblem:
    """The problem, as yet without bounds."""
    solver = archive.section("solver")
    experiments = archive.sections("experiments")
    datas = [
        read_data(experiment.section("data"), partial(_Containers(model).join, archive))
        for experiment, model in zip(experiments, models, strict=True)
    ]
    gradient = cast(GradientMethod, solver.choice("gradient", get_args(GradientMethod)))
    free = read_free_names(archive)
    own = archive.items("per_experiment", str)
    request = FitRequest(models, datas, free, own, objective, gradient)
    with archive.constructing():
        problem = read_problem(request, _read_keywords(solver, models[0]))
    check_free_order(archive, problem.parameters.frees[0])
    growths = solver.count("capacity_growths", _MOST_GROWTHS)
    options = problem.cost_function.options._replace(capacity_retries=growths)
    return replace(problem, cost_function=replace(problem.cost_function, options=options))


def _aux_with_outcome(section: Section) -> np.ndarray:
    code = Code[section.choice("code", Code.__members__)]
    numbers = {key: section.get(key, float) for key in _OUTCOME_NUMBERS if key != "entry"}
    if code in _CODES_WITH_HINTS:
        numbers["entry"] = Hint[section.choice("entry", Hint.__members__)]
    else:
        numbers["entry"] = section.get("entry", float)
    aux = np.zeros(AUX_SIZE, float_dtype())
    _views(aux).outcome[...] = Outcome(**cast(Any, {"code": code} | numbers))
    return aux


def _views(aux: np.ndarray) -> Any:
    """The parts of `aux` by name. They share its memory, so writing to them fills it."""
    return Aux.unpack(cast(jax.Array, aux))


def _read_search(archive: Section, size: int) -> Search:
    report = archive.section("report")
    aux = _aux_with_outcome(report.section("solve"))
    parts = _views(aux)
    parts.measurements[...] = report.array("measurements")
    parts.statistics[...] = report.array("statistics", 3)
    parts.moments[...] = report.array("error_moments", 2)
    failure_aux = _aux_with_outcome(report.section("last_failed_solve"))
    return read_search(archive.section("search"), size, aux, failure_aux)


def _read_budget(archive: Section) -> Blend | None:
    if not archive.has("budget"):
        return None
    return Blend(**{key: archive.section("budget").array(key) for key in _BUDGET_NUMBERS})


def read_fit(archive: Section, like: Any, given: Objective | None) -> Fit:
    """The saved fit, with the user's code taken from `like` and from any `given` objective."""
    archive.expect_only(*_SECTIONS, *_OPTIONAL_SECTIONS)
    models = _read_models(archive, like)
    objective = read_objective(archive.section("objective"), given)
    problem = _read_problem(archive, models, objective)
    objective = objective._for_data(problem.datas)
    check_noise_names(archive.section("objective"), problem.parameters.noise_names)
    search = _read_search(archive, problem.start.size)
    problem = replace(problem, box=search.box, start=search.start)
    x = search.best.x
    pairs = zip(archive.sections("experiments"), models, strict=True)
    outputs = [_read_nested(experiment, "outputs", model) for experiment, model in pairs]
    if not archive.has("path"):
        check_outputs(archive, problem, x, outputs)
    evaluation = Evaluation(outputs, problem.datas, problem.parameters.noise_values(x))
    check_costs(archive.section("objective"), objective, evaluation)
    history = archive.optional_array("cost_history", None)
    fit = Fit(search, problem.parameters, problem, objective, _read_budget(archive), history)
    return read_path(archive.section("path"), fit, outputs) if archive.has("path") else fit
