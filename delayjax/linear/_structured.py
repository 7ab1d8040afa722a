"""From a structure and its solutions to the `Model` and the `LinearProblem` that finish it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import jax
import numpy as np

from .._jax.trees import split_arrays
from .._model.free import Bounds
from .._optimize.descent import Descent
from .._optimize.multistart import best_of
from ._criteria import LeastSquares, PredictionCriterion
from ._elements import Element, Integrator, Lags, first_order
from ._fit import LinearProblem, read_problem
from ._models import Model, paths
from ._plants.separable import Range, Separable, SeparableSolution
from ._plants.structure import NO_RESPONSE, ModelStructure
from ._plants.whitening import white_variance
from ._record import Record
from ._result import Fit

_LEAST_NOISE = 1e-7
"""As a share of the output's spread."""


def _sizes(record: Record) -> np.ndarray:
    """The scale of each output, from which bounds on its noise are set."""
    spread = np.nanstd(np.asarray(record.y), axis=0)
    return np.where(spread > 0, spread, 1)


def _elements(problem: Separable, solution: SeparableSolution) -> list[Element]:
    shape = problem.structure.shape
    log = problem.log
    if shape == NO_RESPONSE:  # the gain is still fitted, to show how small it is
        return [Lags(0.0, log.span / 20, log.dead_times[0]) for _ in log.inputs]
    linear = solution.coefficients["paths"].reshape(len(log.inputs), -1)
    return [
        shape.element(own[0], own[-1] / own[0] if own[0] else 0.0, path[1:], path[0])
        for own, path in zip(linear, problem.paths(solution.theta), strict=True)
    ]


def _noise(problem: Separable, solution: SeparableSolution) -> tuple[Element | None, float]:
    """The disturbance, and the deviation of the white noise."""
    noise = problem.structure.noise
    dt = problem.log.dt
    numbers = solution.theta[problem.noise_start :]
    deviation = max(solution.deviation, 1e-5 * float(np.std(problem.log.y)))
    if noise == "none":
        return None, deviation
    white = deviation * white_variance(numbers[0]) ** 0.5 if numbers[0] else 0.0
    if noise == "integrator":
        return Integrator(deviation / dt**0.5), white
    lag = np.exp(numbers[1])
    return first_order(deviation * np.sqrt(-2 * lag / np.expm1(-2 * dt / lag)), lag), white


def model_of(problem: Separable, solution: SeparableSolution, record: Record) -> Model:
    """A model of one output."""
    structure = problem.structure
    row = _elements(problem, solution)
    linear = solution.coefficients
    states = sum(len(element.coefficients()[1]) - 1 for element in row)
    return Model(
        row if len(row) > 1 else row[0],
        *_noise(problem, solution),
        linear["offset"][0],
        operating_input=record.input_before,
        initial_state=np.zeros(states) if structure.start == "state" else None,
        drift=linear["drift"][0] if structure.drift else None,
    )


def stacked(models: Sequence[Model]) -> Model:
    """Models of one output each, as one."""
    first = models[0]
    states = [model.initial_state for model in models if model.initial_state is not None]
    return Model(
        [[element for *_, element in paths(model._plant())] for model in models],
        None if first.disturbance is None else [model.disturbance for model in models],
        np.array([model.measurement_sd for model in models]),
        np.array([model.offset for model in models]),
        operating_input=first.operating_input,
        initial_state=np.concatenate(states) if states else None,
        drift=None if first.drift is None else np.array([model.drift for model in models]),
    )


@dataclass(frozen=True)
class Structured:
    """The final fit of one structure."""

    record: Record
    structure: ModelStructure
    criterion: PredictionCriterion
    offset_is_known: bool
    skip: int
    bounds: Mapping[str, Range]
    """The user's, by the name of a path's field; always with `dead_time`."""
    max_iterations: int

    def _path_bounds(self, element: Element) -> dict[str, Bounds]:
        lags = 1e-3 * float(self.record.dt), 100 * np.ptp(self.record.ts)
        usual = {"gain": None, "time_constants": lags, "time_constant": lags, "damping": (0, None)}
        names = ["gain"] if self.structure.shape == NO_RESPONSE else list(vars(element))
        found: dict[str, Bounds] = {name: self.bounds.get(name, usual.get(name)) for name in names}
        if "time_constants" in names and "time_constant" in self.bounds:  # it names the slowest
            sides = np.tile(lags, (self.structure.shape.lags, 1))
            sides[0] = np.clip(self.bounds["time_constant"], *lags)
            found["time_constants"] = sides.T
        return found

    def _free(self, model: Model) -> dict[str, Bounds]:
        dt = float(self.record.dt)
        span = np.ptp(self.record.ts)
        sizes = _sizes(self.record)
        outputs, inputs = model.shape
        noise = self.structure.noise
        free = {}
        for i, row in enumerate(model._plant()):
            tag = f"[{i}]" * (outputs > 1)
            for _, j, element in paths([row]):
                name = "plant" if outputs == inputs == 1 else f"plant{tag}[{j}]"
                free |= {f"{name}.{key}": own for key, own in self._path_bounds(element).items()}
            if noise != "none":
                per_root = span if noise == "integrator" else 1 / dt
                free[f"disturbance{tag}.gain"] = _LEAST_NOISE * sizes[i] / per_root**0.5, None
            if noise == "first-order":
                free[f"disturbance{tag}.time_constants"] = 0.05 * dt, 100 * span
        if not isinstance(self.criterion, LeastSquares):
            free["measurement_sd"] = _LEAST_NOISE * sizes.reshape(model.measurement_sd.shape), None
        # An integrating disturbance has an unknown level of its own.
        if not self.offset_is_known and noise != "integrator":
            free["offset"] = self.bounds.get("offset")
        optional = (name for name in ("initial_state", "drift") if getattr(model, name) is not None)
        balance = self.structure.start == "stepped" and self.structure.shape.model == "integrating"
        return free | dict.fromkeys([*optional, *["operating_input"] * balance])

    def fit(self, models: Sequence[Model]) -> Fit:
        """From each of these models."""
        free = self._free(models[0])
        arguments = self.record, free, self.criterion, self.skip, self.max_iterations
        problem = replace(read_problem(models[0], *arguments, clip=True), is_stable=True)
        starts = np.stack([problem.scoring.free.extract(split_arrays(m)[1]) for m in models])
        return problem.result(
            _explore(problem, starts, float(self.record.dt), "time_constant" not in self.bounds)
        )


def _slowest_first(problem: LinearProblem, xs: np.ndarray) -> np.ndarray:
    """`xs` with the time constants of each path in falling order, which changes no response."""
    xs = np.array(xs)
    free = problem.scoring.free
    for name, places in free.by_name(np.arange(xs.shape[-1])).items():
        if name.endswith("time_constants"):
            xs[:, places] = -np.sort(-xs[:, places], axis=1)
    return xs


def _explore(problem: LinearProblem, starts: np.ndarray, dt: float, sort: bool) -> Descent:
    """Descents from the starts, and then from dead times up to a sample beside the best.

    The cost has a kink wherever an edge of the input passes a sample, and may have a local minimum
    between any two of them.
    """
    states = problem.descend(starts)
    timing = np.array([label.endswith("dead_time") for label in problem.scoring.free.labels])
    if timing.any():
        moves = dt * np.concatenate(
            [shift * np.diag(timing)[timing] for shift in (-1, -0.4, 0.4, 1)]
        )
        beside = problem.descend((best_of(states, problem.box).x + moves).astype(starts.dtype))
        states = jax.tree.map(lambda *parts: np.concatenate(parts), states, beside)
    ordered = _slowest_first(problem, np.asarray(states.x))
    if not sort or (ordered == states.x).all():
        return states
    again = problem.descend(ordered)
    return again._replace(iterations=again.iterations + states.iterations)
