"""`PathEstimator`: the fit with `history="estimate"` or `shooting="multiple"`.

Its latent unknowns are the nodes of the path, a `FittedPath`. Outputs, errors and refits all
follow those nodes, and never solve from the model's history.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, ClassVar, Self

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, PyTree

from ..._inference.findings import Finding
from ..._jax.arrays import float_dtype, stack_members, take_members
from ..._jax.transforms import is_untransformed
from ..._optimize.criterion import Box, Point, Term
from ..._optimize.descent import Descent, Stop, begin_without_curvature
from ..._solver import Layout, SolveError, may_solve
from ..data.samples import Matrix, Measurements, Outputs
from ..estimators.interface import (
    Choices,
    Estimates,
    Estimator,
    Minimum,
    Predicted,
    Refiner,
    Refitted,
    SearchSettings,
    Spread,
    Symptoms,
)
from ..objectives.by_value import check_by_value
from ..objectives.diagnostics import Diagnostics
from ..objectives.sum_of_squares import SOLVER_NOISE
from ..problem import FitProblem
from .cost import PathCost, PathPoint
from .descent import PRECISE, PathDescent, descend, moved_to
from .fitted_path import FittedPath, PathDiagnostics, PathKind
from .fitting import fit_path
from .forecast import marginal_curvature, sample, stderr_of
from .mesh import Path
from .misfit import ByObjective
from .record import PathRecord, read_record
from .windows import Windows, window_solver

_MOST_ITERATIONS = 100
_REFIT_TOLERANCE = 1e-2
_WHICH = 'A fit with history="estimate" or shooting="multiple"'


class PathEstimator(Estimator):
    """Fits the path of the state along with the parameters."""

    known_history: bool = eqx.field(static=True)
    shooting: str = eqx.field(static=True, default="auto")

    # Smaller residuals may be the error of the path's polynomials.
    RESOLUTION: ClassVar[float] = 2e-3

    @classmethod
    def chosen_by(cls, choices: Choices, problem: FitProblem) -> Self | None:
        needs_a_path = choices.history == "estimate" or choices.shooting == "multiple"
        if not (needs_a_path and choices.shooting in ("auto", "single", "multiple")):
            return None
        check_by_value(problem.objective)
        if choices.optimizer is not None or problem.solver.gradient != "autodiff":
            raise ValueError(f"{_WHICH} has its own optimiser, and takes autodiff's gradients.")
        if not is_untransformed():
            raise ValueError(
                f"{_WHICH} chooses its mesh from the data, so it can't run under jit, vmap or "
                "grad. Call it in a loop."
            )
        return cls(problem, known_history=choices.history == "given", shooting=choices.shooting)

    # The fitted path again

    def _windows(self, path: FittedPath, data: Sequence[Measurements] | None = None) -> Windows:
        record = PathRecord(self.problem, path.states, path.known_history, data)
        solver = window_solver(self.problem.solver, path.mesh, path.window_steps)
        return Windows(record, path.mesh, solver)

    def _cost(self, path: FittedPath, data: Sequence[Measurements] | None = None) -> PathCost:
        windows = self._windows(path, data)
        return PathCost(
            path.mesh, windows.linearise_or_none, ByObjective(windows.record), path.penalty
        )

    def point_at(self, estimates: Estimates) -> PathPoint | None:
        """The cost of a fitted path; None if the model can't be solved along it."""
        return self._cost(estimates.latent).at(_unknowns(estimates))

    def _own_point(self, estimates: Estimates) -> PathPoint:
        point = self.point_at(estimates)
        if point is None:
            raise ValueError("The model can no longer be solved along the fitted path.")
        return point

    # Minimising

    def minimise(self, settings: SearchSettings) -> Minimum:
        record = read_record(self.problem, self.known_history)
        windows, ends, loose = fit_path(record, self.shooting, settings.effort)
        best = ends[0].point
        path = FittedPath(
            nodes=best.path.nodes,
            penalty=best.cost.penalty,
            outputs=best.linear.outputs.values,
            diagnostics=PathDiagnostics.of(best, loose),
            mesh=windows.mesh,
            states=record.states,
            known_history=record.known_history,
            window_steps=windows.window_steps,
        )

        # A rival's cost is the best misfit, plus how much more it costs in all.
        costs = [best.misfit.cost + end.point.total - best.total for end in ends]
        states = [
            self._as_descent(record, end, cost) for end, cost in zip(ends, costs, strict=True)
        ]
        # The report counts the starts. Those that were eliminated repeat the last minimum.
        states += states[-1:] * (settings.effort.starts - len(states))

        curvature = marginal_curvature(best).astype(self.problem.start.dtype)
        with_curvature = states[0]._replace(
            point=states[0].point._replace(curvature=curvature), hessian=curvature
        )
        return Minimum(stack_members(states), with_curvature, latent=path)

    def _as_descent(self, record: PathRecord, end: PathDescent, cost: float) -> Descent:
        """The state in which the optimiser of other fits would have ended."""
        dtype = self.problem.start.dtype
        diagnostics = Diagnostics.blank()._replace(
            measurements=np.sum(~np.isnan(record.measured), dtype=dtype),
            statistics=end.point.misfit.statistics.astype(dtype),
        )
        resolution = SOLVER_NOISE * float(self.problem.box.accuracy)
        floor = end.point.cost.penalty.data_scale_cost * resolution**2
        x = end.point.path.x.astype(dtype)
        state = begin_without_curvature(x, self.problem.box, Diagnostics.blank())
        point: Point = state.point._replace(
            cost=dtype.type(cost), floor=dtype.type(floor), info=diagnostics
        )
        return state._replace(
            point=point, iterations=np.int32(end.iterations), stop=np.int32(end.stop)
        )

    def refiner(self, estimates: Estimates) -> Refiner:
        best = self._own_point(estimates)

        def refine(near: Estimates, x: np.ndarray, box: Box, terms: tuple[Term, ...]) -> Estimates:
            cost = replace(best.cost, terms=terms)
            is_best = near.latent is estimates.latent
            point = cost.at(_unknowns(near), best.linear if is_best else None)
            point = point and moved_to(point, np.asarray(x, float))
            if point is None:
                return Estimates(near.x, np.inf, near.latent, is_minimum=False)

            wide_box = jax.tree.map(lambda side: np.asarray(side, float), box)
            end = descend(PathDescent(point), wide_box, _MOST_ITERATIONS, PRECISE)
            # The fit's cost is its misfit alone. What a profile adds to that is the whole rise.
            return Estimates(
                x=end.point.path.x,  # pyright: ignore[reportArgumentType]
                cost=float(estimates.cost) + end.point.total - best.total,
                latent=replace(estimates.latent, nodes=end.point.path.nodes),
                is_minimum=end.stop != Stop.RUNNING,
            )

        return refine

    def refit(
        self,
        estimates: Estimates,
        starts: np.ndarray,
        measurements: Sequence[Measurements],
        done: Callable[[int], object],
    ) -> Refitted:
        """From the fitted path alone, since no path was kept for a rival minimum."""
        own = self._own_point(estimates)
        box = self._windows(estimates.latent).record.box
        ends = []
        for realisation in range(len(measurements[0].measured)):
            cost = self._cost(estimates.latent, take_members(measurements, realisation))
            point = cost.at(own.path, own.linear)
            end = point and descend(PathDescent(point), box, _MOST_ITERATIONS, _REFIT_TOLERANCE)
            converged = end is not None and end.stop == Stop.CONVERGED
            ends.append(Refitted(end.point.path.x if end else own.path.x, np.array(converged)))
            done(1)
        return stack_members(ends)

    # Predicting

    def fitted_outputs(self, estimates: Estimates) -> list[Matrix]:
        path: FittedPath = estimates.latent
        outputs: Any = self._windows(path).record.split(np.asarray(path.outputs, estimates.x.dtype))
        return outputs

    def _output_layout(self, estimates: Estimates, experiment: int) -> Layout:
        return self._windows(estimates.latent).output_layout(_unknowns(estimates), experiment)

    def shaped_outputs(self, estimates: Estimates) -> list[Outputs]:
        """`fitted_outputs`, each in the structure of its model's output."""
        numbered = enumerate(self.fitted_outputs(estimates))
        return [self._output_layout(estimates, k).unflatten(ys) for k, ys in numbered]

    def outputs_at(self, estimates: Estimates, experiment: int, ts: np.ndarray) -> Outputs:
        layout = self._output_layout(estimates, experiment)
        windows = self._windows(estimates.latent)
        try:
            values = sample(
                windows, _unknowns(estimates), experiment, ts.astype(float)
            ).outputs.values
        except SolveError:
            values = np.full(ts.size * layout.size, np.nan)
        return layout.unflatten(_by_time(values, ts))

    def predict(
        self, estimates: Estimates, experiment: int, ts: np.ndarray, spread: Spread
    ) -> Predicted:
        path: FittedPath = estimates.latent
        point = self._own_point(estimates)
        states, outputs = sample(self._windows(path), point.path, experiment, ts.astype(float))
        stderr = stderr_of(outputs, point, spread.errors, spread.covariance_factor)
        return Predicted(
            xs=path.states.unflatten(_by_time(states, ts)),
            ys=self._output_layout(estimates, experiment).unflatten(_by_time(outputs.values, ts)),
            stderr=_by_time(stderr, ts),
        )

    def first_time(self, estimates: Estimates, experiment: int) -> float:
        segments = estimates.latent.mesh.segments
        return next(segment.start for segment in segments if segment.experiment == experiment)

    # The report

    def latent_freedom(self, estimates: Estimates) -> float:
        return estimates.latent.diagnostics.freedom

    def report_lines(self, estimates: Estimates) -> list[str]:
        return [estimates.latent.report_line(len(self.problem.datas))]

    def findings(self, estimates: Estimates, symptoms: Symptoms) -> list[Finding]:
        return estimates.latent.findings(symptoms)

    def doubts_on_function(self, function: Callable[[Array], PyTree], x: Array) -> list[Finding]:
        if self.known_history or not may_solve(function, x):
            return []
        statement = (
            "A solve in this function starts from the model's own history, and not from the fitted "
            "past."
        )
        return [Finding(PathKind.SOLVED_FROM_A_GUESS, statement, cure="Use predict() for outputs.")]

    def cure_for_correlation(self, estimates: Estimates) -> str | None:
        has_windows = estimates.latent.mesh.window
        return None if has_windows else 'Try shooting="multiple", which chaos can\'t defeat.'

    def doubt_on_start_time(self, fit_is_poor: bool) -> Finding | None:
        return super().doubt_on_start_time(fit_is_poor) if self.known_history else None


def _unknowns(estimates: Estimates) -> Path:
    return Path(np.asarray(estimates.latent.nodes), np.asarray(estimates.x, float))


def _by_time(values: np.ndarray, ts: np.ndarray) -> Any:
    """Flat values as a matrix with a row for each time, in JAX's float type."""
    return values.reshape(ts.size, -1).astype(float_dtype())
