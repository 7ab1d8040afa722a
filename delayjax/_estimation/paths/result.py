"""The `Fit` of a path: its outputs, errors and report all follow the fitted nodes."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, NoReturn

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float

from ..._inference.report import number
from ..._inference.residuals import Series
from ..._inference.search import Search
from ..._jax.arrays import as_key, float_dtype, whole_number
from ..._jax.progress import progress
from ..._optimize.descent import AUX_SIZE, Box, Point, Stop, begin
from ..._optimize.multistart import Effort, holding
from ..._solver import Layout, solve
from ..data.samples import RandomSamples, draw_deviations
from ..diagnosis import residual_series
from ..objectives.interface import Objective, Optimum
from ..objectives.scoring import Aux
from ..problem import FitProblem
from ..result import Fit
from ..robust.noise_study import Draws
from ..uncertainty.bands import Estimated
from ..uncertainty.held import Held, OfModel, ProfilePoint
from ..uncertainty.refits import Refits
from .cost import PathCost, PathPoint, Penalty
from .descent import Descended, descend
from .fitting import PRECISE, Outcome, safely, window_options
from .forecast import marginal_curvature, path_freedom, sample, stderr_of
from .mesh import Mesh, Path
from .misfit import ByObjective
from .record import Record
from .windows import Window, Windows

_MOST_ITERATIONS = 100
_RESOLVED = 2e-3
"""Residuals under this share of an output's spread may be the error of the path's polynomials."""
_WRONG = 1.5
"""A model is wrong if its residuals exceed the noise that the data shows by this factor."""


class Shape(NamedTuple):
    """What of a fitted path is no array."""

    mesh: Mesh
    states: Layout
    known_history: bool
    window_steps: int


class Obedience(NamedTuple):
    """How the path serves its two masters."""

    defect: float
    """The root mean square of its defects, as a share of the typical slope."""
    defect_cost: float
    freedom: float
    """The degrees of freedom that its nodes use up."""
    excess: float
    """How many times larger its residuals are than those of a path that is free to bend."""


class FittedPath(NamedTuple):
    """The arrays of a fitted path."""

    nodes: Float[np.ndarray, "nodes states"]
    penalty: Penalty
    outputs: Float[np.ndarray, " values"]
    obedience: Obedience


class PathFit(Fit):
    """The result of `fit` with `history="estimate"` or `shooting="multiple"`."""

    _path: FittedPath
    _shape: Shape = eqx.field(static=True)

    __repr__ = Fit.__repr__

    def _windows(self, problem: FitProblem | None = None) -> Windows:
        mesh, states, known, steps = self._shape
        problem = problem or self._problem
        options = window_options(problem, mesh)._replace(max_steps=steps)
        return Windows(Record(problem, states, known), mesh, mesh.past, options)

    def _unknowns(self) -> Path:
        return Path(np.asarray(self._path.nodes), np.asarray(self._search.best.x, float))

    def _point(self, problem: FitProblem | None = None) -> PathPoint | None:
        """The fitted path's cost, under this `problem` or the fit's own."""
        windows = self._windows(problem)
        objective = ByObjective(windows.record)
        return PathCost(windows.mesh, safely(windows), objective, self._path.penalty).at(
            self._unknowns()
        )

    def _own_point(self) -> PathPoint:
        if (point := self._point()) is None:
            raise ValueError("The model can no longer be solved along the fitted path.")
        return point

    def _box(self) -> Box:
        return jax.tree.map(lambda side: np.asarray(side, float), self._search.box)

    # What `Fit` would get by solving from the history

    def _fitted_outputs(self) -> list[Any]:
        return self._windows().record.split(
            np.asarray(self._path.outputs, self._search.start.dtype)
        )

    def _first_time(self, experiment: int) -> float:
        return next(s.start for s in self._shape.mesh.segments if s.experiment == experiment)

    def _layout_of_outputs(self, experiment: int) -> Layout:
        def outputs(nodes: Array) -> Any:
            one: Any = np.ones((), float_dtype())
            window = Window(
                self._problem.model(self._search.best.x, experiment),
                nodes,
                one,
                one,
                None,
                self._shape.states,
            )
            return jax.tree.map(lambda ys: ys[0], solve(window, one[None], throw=False).ys)

        shapes = jax.eval_shape(outputs, self._path.nodes[:5].astype(float_dtype()))
        return Layout.of(jax.tree.map(lambda leaf: np.zeros(leaf.shape), shapes), "output")

    def _shaped_outputs(self) -> list[Any]:
        layouts = map(self._layout_of_outputs, range(len(self._problem.datas)))
        return [own.unflatten(ys) for own, ys in zip(layouts, self._fitted_outputs(), strict=True)]

    def _estimated(self, ts: np.ndarray, experiment: int) -> Estimated:
        point = self._own_point()
        scale = self._require_errors("predict")
        states, outputs = sample(self._windows(), point.path, experiment, np.asarray(ts, float))
        stderr = stderr_of(outputs, point, self._errors(), float(scale.factor))
        flat: Any = [
            a.reshape(len(ts), -1).astype(float_dtype()) for a in (states, outputs.values, stderr)
        ]
        layout = self._layout_of_outputs(experiment)
        return Estimated(self._shape.states.unflatten(flat[0]), layout.unflatten(flat[1]), flat[2])

    def _held_parameter(self, index: int) -> Held:
        box = self._box()

        def hold(point: PathPoint, value: float) -> tuple[PathPoint | None, Box]:
            # The first step moves the parameter, and with it the nodes, onto the new value.
            x = np.where(np.arange(box.lower.size) == index, value, point.path.x)
            reduced = point.normal.reduced(1e-12 * point.cost.node_metric(point.path))
            nodes = point.path.nodes - (reduced.response @ (x - point.path.x)).reshape(
                point.path.nodes.shape
            )
            return point.cost.at(Path(nodes, x)), holding(box, x, np.arange(x.size) == index)

        bounds = float(box.lower[index]), float(box.upper[index])
        return _HeldOnPath(
            self._own_point(), float(self.cost), bounds, lambda x: float(x[index]), hold
        )

    def _held_function(self, quantity: OfModel, experiment: int, stiffness: float) -> Held:
        arrays = self._problem.model_arrays[experiment]
        root = stiffness**0.5
        both = jax.jacfwd(lambda x: (quantity(arrays, x),) * 2, has_aux=True)

        def hold(point: PathPoint, target: float) -> tuple[PathPoint | None, Box]:
            def spring(x: np.ndarray) -> tuple[float, np.ndarray]:
                slopes, value = both(x.astype(float_dtype()))
                return root * (float(value) - target), root * np.asarray(slopes, float)

            return replace(point.cost, spring=spring).at(point.path, point.linear), self._box()

        def value_at(x: np.ndarray) -> float:
            return float(quantity(arrays, x.astype(float_dtype())))

        return _HeldOnPath(self._own_point(), float(self.cost), (-np.inf, np.inf), value_at, hold)

    def _refit(
        self, starts: Array | np.ndarray, sources: list[RandomSamples], draws: Draws
    ) -> Refits:
        count = whole_number("realisations", draws.realisations)
        key = as_key(draws.key)
        linear = self._own_point().linear
        ends = []
        with progress("Refits", count) as done:
            for realisation in np.arange(count, dtype=np.int32):
                deviations = draw_deviations([s.sampler for s in sources], key, realisation)  # pyright: ignore[reportArgumentType]
                measured = [s.measure(d) for s, d in zip(sources, deviations, strict=True)]
                args = self._problem.cost_function.with_measurements(self._problem.args, measured)
                windows = self._windows(replace(self._problem, args=jax.tree.map(np.asarray, args)))
                cost = PathCost(
                    windows.mesh, safely(windows), ByObjective(windows.record), self._path.penalty
                )
                point = cost.at(self._unknowns(), linear)
                end = point and descend(Descended(point), self._box(), _MOST_ITERATIONS, 1e-2)
                ends.append(
                    end.point.path.x if end and end.stop == Stop.CONVERGED else np.nan * starts[0]
                )
                done(1)
        xs = np.array(ends)
        problem = self._problem
        unidentified = np.isinf(self._errors().stderr)
        return Refits(~np.isnan(xs[:, 0]), xs, problem.parameters, problem.box, unidentified)

    def noise_study(self, *args: Any, **kwargs: Any) -> NoReturn:
        """Not for a fitted path."""
        raise ValueError("noise_study needs a fit from a known history, by single shooting.")

    def _evaluated_at(self, x: np.ndarray) -> None:
        return None  # other parameters would need another path

    # The report

    def _moment(self, which: int) -> None:
        return None

    def _optimum(self) -> Optimum:
        return super()._optimum()._replace(absorbed=self._path.obedience.freedom)

    def _parameter_count(self) -> Array:
        return super()._parameter_count() + self._path.obedience.freedom

    def _residual_series(self) -> list[Series]:
        objective = self._fitted_objective()
        fitted = self._fitted_outputs()
        return residual_series(objective, self._optimum(), fitted, _RESOLVED)

    def _advice_on_sensitivity(self) -> str | None:
        return (
            None
            if self._shape.mesh.window
            else 'Try shooting="multiple", which chaos can\'t defeat'
        )

    def _start_hint(self) -> str | None:
        return super()._start_hint() if self._shape.known_history else None

    def _summary(self) -> list[str]:
        mesh, _, known, _ = self._shape
        obedience = self._path.obedience
        past = "the given history" if known else "an estimated history"
        if (gaps := len(mesh.segments) - len(self._problem.datas)) > 0:
            past += f", and anew after {gaps} long gap" + "s" * (gaps > 1)
        if not mesh.window:
            line = f"Single shooting from {past}; the path obeys the equation exactly"
            return [*super()._summary(), line]
        windows = sum(mesh.elements(segment) for segment in mesh.segments) // mesh.window
        return [
            *super()._summary(),
            f"Multiple shooting in {windows} windows, from {past}; the path obeys the equation to "
            f"{number(100 * obedience.defect, 2)}% of a typical slope",
        ]

    def _own_warnings(self) -> list[str]:
        obedience = self._path.obedience
        lines = super()._own_warnings()
        strain = obedience.defect_cost / self._path.penalty.unit
        if not self._residual_series():
            return lines
        doubts = self._residual_warnings()
        on_edge = self._pinned() & ~self._is_nuisance()
        if doubts and (on_edge & (self._search.box.lower < self._search.box.upper)).any():
            lines.insert(
                0, "The residuals have a pattern, and an estimate is at a bound: widen it."
            )
        if obedience.excess > _WRONG and doubts:
            evidence = f"misses the data {obedience.excess:.1f} times as far as one that needn't"
        elif strain > 20 + 3 * obedience.freedom:
            evidence = "has to be pushed off it again and again to stay near the data"
        else:
            return lines
        return [
            f"The model seems wrong for this data: a path that obeys its equation {evidence}. It "
            "may lack a term, a state or random forcing, or the bounds may exclude the truth. "
            "Don't trust the standard errors.",
            *lines,
        ]


@dataclass(frozen=True)
class _HeldOnPath:
    """The points of a profile. Each begins from the nodes of the point whose `x` it is given."""

    best: PathPoint
    best_cost: float
    bounds: tuple[float, float]
    quantity: Callable[[np.ndarray], float]
    hold: Callable[[PathPoint, float], tuple[PathPoint | None, Box]]
    _paths: dict[bytes, Path] = field(default_factory=dict)

    def value_at(self, x: np.ndarray) -> float:
        return self.quantity(x)

    def least_with(self, value: float, start: np.ndarray) -> ProfilePoint:
        path = self._paths.get(start.tobytes())
        near = self.best.cost.at(path) if path else self.best
        point, box = self.hold(near or self.best, value)
        if point is None:
            return ProfilePoint(value, np.inf, start, False)
        end = descend(Descended(point), box, _MOST_ITERATIONS, PRECISE)
        x = end.point.path.x
        rise = end.point.without_spring - self.best.total
        self._paths[x.tobytes()] = end.point.path
        return ProfilePoint(self.value_at(x), self.best_cost + rise, x, end.stop != Stop.RUNNING)


def _obedience(best: PathPoint, loose: PathPoint) -> Obedience:
    penalty = best.cost.penalty
    freedom = path_freedom(best)
    count = np.count_nonzero(loose.misfit.own_root)
    squares = loose.cost.misfit
    # For a smoother, the residuals' degrees of freedom are near n - 1.25 times its own.
    variances = [
        squares(point.linear.outputs.values, point.path.x).cost
        / max(count - 1.25 * used, 0.05 * count)
        for point, used in ((best, freedom), (loose, path_freedom(loose)))
    ]
    defect = np.sqrt(best.defect_cost / penalty.signal / len(penalty.scales.states)) / penalty.trust
    return Obedience(
        defect, best.defect_cost, freedom, np.sqrt(variances[0] / (variances[1] or np.inf))
    )


def _search(problem: FitProblem, ends: list[Descended], starts: int) -> Search:
    """As a plain fit's. A rival's cost is the best misfit, plus how much more it costs in all."""
    best, *_ = ends
    dtype = problem.start.dtype
    record = problem.datas
    point = best.point
    aux = np.zeros(AUX_SIZE, dtype)
    parts: Any = Aux.unpack(aux)  # pyright: ignore[reportArgumentType]
    parts.measurements[...] = sum(np.sum(~np.isnan(data._samples().measured)) for data in record)
    parts.statistics[...] = point.misfit.statistics
    floor = point.cost.penalty.signal * (0.03 * float(problem.box.accuracy)) ** 2
    numbers = point.misfit.cost, np.zeros(point.path.x.size), marginal_curvature(point), floor
    found = Point._make([*(np.asarray(n, dtype)[()] for n in numbers), aux])
    state = begin(point.path.x.astype(dtype), problem.box, dense=False)._replace(
        point=found,
        hessian=found.curvature,
        iterations=np.int32(best.iterations),
        stop=np.int32(best.stop),
    )
    rows = np.minimum(np.arange(max(starts, len(ends))), len(ends) - 1)
    xs = np.array([end.point.path.x for end in ends], dtype)[rows]
    costs = np.array([point.misfit.cost + end.point.total - point.total for end in ends], dtype)[
        rows
    ]
    stops = np.array([end.stop for end in ends], np.int32)[rows]
    arrays: Any = xs, costs, stops
    return Search(state, problem.start, problem.box, *arrays)


def make_path_fit(objective: Objective, outcome: Outcome, effort: Effort) -> PathFit:
    """The result for what the stages found."""
    windows = outcome.windows
    best = outcome.ends[0].point
    record = windows.record
    obedience = _obedience(best, outcome.loose)
    path = FittedPath(best.path.nodes, best.cost.penalty, best.linear.outputs.values, obedience)
    shape = Shape(windows.mesh, record.states, record.known_history, windows.options.max_steps or 0)
    problem = record.problem
    search = _search(problem, outcome.ends, effort.starts)
    return PathFit(search, problem.parameters, problem, objective, None, None, path, shape)
