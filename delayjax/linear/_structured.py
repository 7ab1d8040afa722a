"""The final fit of `identify`: from the solutions of `_plants` to a `Model`, and its optimum.

`_plants` fits each output alone, in parameters of its own. Here those become the starts of an
ordinary `LinearProblem`, in the fields that the user sees.
"""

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
from ._models import Model, plant_paths
from ._plants.separable import Range, Separable, SeparableSolution
from ._plants.structure import NO_RESPONSE, ModelStructure
from ._plants.whitening import white_variance
from ._record import Record
from ._result import Fit

_LEAST_NOISE = 1e-7
"""As a share of the output's spread."""
_KINK_SHIFTS = (-1, -0.4, 0.4, 1)
"""In samples: the dead times beside the best from which a descent is tried too."""


def _output_scales(record: Record) -> np.ndarray:
    """The scale of each output, from which bounds on its noise are set."""
    spread = np.nanstd(np.asarray(record.y), axis=0)
    return np.where(spread > 0, spread, 1)


def _elements(problem: Separable, solution: SeparableSolution) -> list[Element]:
    """The path from each input."""
    shape = problem.structure.shape
    log = problem.log
    if shape == NO_RESPONSE:  # the gain is still fitted, to show how small it is
        shortest_dead_time, _ = log.dead_times
        return [Lags(0.0, log.span / 20, shortest_dead_time) for _ in log.inputs]

    elements = []
    by_input = solution.coefficients["paths"].reshape(len(log.inputs), -1)
    for coefficients, path in zip(by_input, problem.paths(solution.theta), strict=True):
        gain = coefficients[0]
        zero_time = coefficients[-1] / gain if gain else 0.0
        elements.append(shape.element(gain, zero_time, path.shape, path.dead_time))
    return elements


def _noise(problem: Separable, solution: SeparableSolution) -> tuple[Element | None, float]:
    """The disturbance, and the standard deviation of the white noise."""
    noise = problem.structure.noise
    deviation = max(solution.deviation, 1e-5 * float(np.std(problem.log.y)))
    if noise == "none":
        return None, deviation

    parameters = solution.theta[problem.noise_start :]
    memory = parameters[0]
    white_sd = deviation * white_variance(memory) ** 0.5 if memory else 0.0

    # Each gain is that at which the disturbance gains a variance of deviation^2 in one sample.
    dt = problem.log.dt
    if noise == "integrator":
        return Integrator(deviation / dt**0.5), white_sd
    lag = np.exp(parameters[1])
    gain = deviation * np.sqrt(-2 * lag / np.expm1(-2 * dt / lag))
    return first_order(gain, lag), white_sd


def model_of(problem: Separable, solution: SeparableSolution, record: Record) -> Model:
    """A model of one output. An initial state is left at zero, for the final fit to find."""
    structure = problem.structure
    elements = _elements(problem, solution)
    disturbance, white_sd = _noise(problem, solution)
    n_states = sum(element._states for element in elements)
    return Model(
        plant=elements if len(elements) > 1 else elements[0],
        disturbance=disturbance,
        measurement_sd=white_sd,
        offset=solution.coefficients["offset"][0],
        operating_input=record.input_before,
        initial_state=np.zeros(n_states) if structure.start == "state" else None,
        drift=solution.coefficients["drift"][0] if structure.drift else None,
    )


def stacked(models: Sequence[Model]) -> Model:
    """Models of one output each, and all of one structure, as one."""
    first = models[0]
    states = [model.initial_state for model in models if model.initial_state is not None]
    return Model(
        plant=[[path.element for path in plant_paths(model)] for model in models],
        disturbance=None if first.disturbance is None else [model.disturbance for model in models],
        measurement_sd=np.array([model.measurement_sd for model in models]),
        offset=np.array([model.offset for model in models]),
        operating_input=first.operating_input,
        initial_state=np.concatenate(states) if states else None,
        drift=None if first.drift is None else np.array([model.drift for model in models]),
    )


def path_name(shape: tuple[int, int], output: int, input: int) -> str:
    """What `free` calls a path of an identified model that has this `shape`."""
    n_outputs, n_inputs = shape
    if n_outputs > 1:
        return f"plant[{output}][{input}]"
    return f"plant[{input}]" if n_inputs > 1 else "plant"


@dataclass(frozen=True)
class FinalFit:
    """The fit of the chosen structure, to all outputs together."""

    record: Record
    structure: ModelStructure
    criterion: PredictionCriterion
    offset_is_known: bool
    skip: int
    bounds: Mapping[str, Range]
    """The user's, by the name of a path's field; always with `dead_time`."""
    max_iterations: int

    def _path_bounds(self, element: Element) -> dict[str, Bounds]:
        """The fields of a path to fit, with their bounds."""
        if self.structure.shape == NO_RESPONSE:
            return {"gain": self.bounds.get("gain")}

        lags = 1e-3 * float(self.record.dt), 100 * np.ptp(self.record.ts)
        usual = {"time_constants": lags, "time_constant": lags, "damping": (0, None)}
        bounds: dict[str, Bounds] = {
            name: self.bounds.get(name, usual.get(name)) for name in vars(element)
        }
        if "time_constants" in bounds and "time_constant" in self.bounds:  # it names the slowest
            each_lag = np.tile(lags, (self.structure.shape.lags, 1))
            each_lag[0] = np.clip(self.bounds["time_constant"], *lags)
            bounds["time_constants"] = each_lag.T
        return bounds

    def _disturbance_bounds(self, scale: float) -> dict[str, Bounds]:
        """The fields of one output's disturbance to fit, with their bounds."""
        dt = float(self.record.dt)
        span = np.ptp(self.record.ts)
        # The variance of a disturbance at unit gain is about `span` for an integrator, and at most
        # of the order 1 / dt for a lag.
        if self.structure.noise == "integrator":
            return {"gain": (_LEAST_NOISE * scale / span**0.5, None)}
        if self.structure.noise == "first-order":
            least_gain = _LEAST_NOISE * scale / (1 / dt) ** 0.5
            return {"gain": (least_gain, None), "time_constants": (0.05 * dt, 100 * span)}
        return {}

    def _free(self, model: Model) -> dict[str, Bounds]:
        """All that is fitted, in the order of the report."""
        scales = _output_scales(self.record)
        free: dict[str, Bounds] = {}
        for output, row in enumerate(model._plant()):
            for input, element in enumerate(row):
                assert element is not None
                name = path_name(model.shape, output, input)
                for field, bounds in self._path_bounds(element).items():
                    free[f"{name}.{field}"] = bounds

            name = f"disturbance[{output}]" if scales.size > 1 else "disturbance"
            for field, bounds in self._disturbance_bounds(scales[output]).items():
                free[f"{name}.{field}"] = bounds

        if not isinstance(self.criterion, LeastSquares):
            free["measurement_sd"] = _LEAST_NOISE * scales.reshape(model.measurement_sd.shape), None
        # An integrating disturbance has an unknown level of its own.
        if not self.offset_is_known and self.structure.noise != "integrator":
            free["offset"] = self.bounds.get("offset")
        if model.initial_state is not None:
            free["initial_state"] = None
        if model.drift is not None:
            free["drift"] = None
        if self.structure.fits_operating_input:
            free["operating_input"] = None
        return free

    def fit(self, models: Sequence[Model]) -> Fit:
        """From each of these models."""
        free = self._free(models[0])
        problem = read_problem(
            models[0], self.record, free, self.criterion, self.skip, self.max_iterations, clip=True
        )
        problem = replace(problem, is_stable=True)

        starts = []
        for model in models:
            _, arrays = split_arrays(model)
            starts.append(problem.scoring.free.extract(arrays))

        descents = _descend_across_kinks(problem, np.stack(starts), float(self.record.dt))
        # A bound of the user's holds for the first time constant, which must then stay first.
        if "time_constant" not in self.bounds:
            descents = _with_slowest_lags_first(problem, descents)
        return problem.result(descents)


def _descend_across_kinks(problem: LinearProblem, starts: np.ndarray, dt: float) -> Descent:
    """Descents from the starts, and then from dead times up to a sample beside the best.

    The cost has a kink wherever an edge of the input passes a sample, and may have a local minimum
    between any two of them.
    """
    states = problem.descend(starts)
    is_dead_time = np.array([label.endswith("dead_time") for label in problem.scoring.free.labels])
    if not is_dead_time.any():
        return states

    directions = np.eye(is_dead_time.size)[is_dead_time]
    moves = dt * np.concatenate([shift * directions for shift in _KINK_SHIFTS])
    beside = problem.descend((best_of(states, problem.box).x + moves).astype(starts.dtype))
    return jax.tree.map(lambda *parts: np.concatenate(parts), states, beside)


def _with_slowest_lags_first(problem: LinearProblem, states: Descent) -> Descent:
    """With the time constants of each path in falling order, which changes no response."""
    xs = np.array(states.x)
    for name, places in problem.scoring.free.by_name(np.arange(xs.shape[-1])).items():
        if name.endswith("time_constants"):
            xs[:, places] = -np.sort(-xs[:, places], axis=1)
    if (xs == states.x).all():
        return states

    # Descend again, so that the gradient and the curvature are in the new order too.
    again = problem.descend(xs)
    return again._replace(iterations=again.iterations + states.iterations)
