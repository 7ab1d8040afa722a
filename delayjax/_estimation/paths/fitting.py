"""The stages of a path fit: a search by collocation, and then shooting under a rising penalty."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..._jax.progress import progress
from ..._optimize.criterion import Box
from ..._optimize.multistart import Effort
from ..._solver import SolveError, error_for
from ..estimators.interface import CannotBegin
from .cost import PathCost, PathPoint, Scales
from .descent import PRECISE, ROUGH, PathDescent, descend
from .guess import Survey, longest_delay, scales_of
from .loose_search import LOOSE_WEIGHT, LooseSearch, distinct
from .mesh import Mesh, Path, rounded_up
from .misfit import ByObjective
from .record import PathRecord
from .windows import ShootingFailed, Windows, window_solver

# The weights of the equation's defect, through which the penalty rises.
_COLLOCATION_WEIGHTS = (6, 20)
_SHOOTING_WEIGHTS = (60, 300)

_STAGE_ITERATIONS = 30
_STRAINED = 0.1
"""The share of the misfit from which on the penalty on defects counts as large."""
_MOST_FOLLOWED = 3
_RIVAL_REACH = 30
"""In mean costs of a value. A minimum that costs so much more than the best is dropped."""
_SHORT = 20
"""A record of at most this many time scales, three cycles, is fitted by single shooting."""
_WINDOW = 4
"""The elements of a window."""
_FINEST = 8
"""The most parts into which shooting splits an element of the search."""
_MOST_TANGENTS = 400

_NO_START = (
    "The fit can't begin: at every start a delay is negative, or the model is not finite along the "
    "smoothed data. If it has hidden states, give it a constant history of their typical size."
)
_IMPOSSIBLE = (
    "The best path has outputs at which the likelihood makes the data impossible, such as a "
    "negative mean for a count. Keep the outputs positive, or fit by least squares."
)
_NOT_FINITE = "The model's outputs or their slopes are not finite along the path."


class PathMinima(NamedTuple):
    """What the stages found."""

    windows: Windows
    ends: list[PathDescent]
    """The distinct minima, best first."""
    loose: PathPoint
    """The best of the search, whose path the data could still bend."""


@dataclass(frozen=True)
class _Stages:
    survey: Survey
    search: LooseSearch
    effort: Effort
    done: Callable[[int], object]

    @property
    def record(self) -> PathRecord:
        return self.survey.record

    @cached_property
    def _noise_held(self) -> Box:
        problem = self.record.problem
        return self.record.box.holding(
            np.asarray(problem.start, float), problem.parameters.is_noise
        )

    def minima_of(self, search: LooseSearch) -> list[PathDescent]:
        if not (states := search.run(self.effort)):
            raise CannotBegin(SolveError(_NO_START))
        return states

    def _stage(
        self, states: list[PathDescent], cost: PathCost, box: Box, tolerance: float = ROUGH
    ) -> list[PathDescent]:
        """The distinct minima of `cost` to which these descents lead, best first."""
        iterations = self.effort.max_iterations if tolerance < ROUGH else _STAGE_ITERATIONS
        ends = []
        for state in states:
            if point := _under(cost, state.point):
                fresh = PathDescent(point, min(state.damping, 1e-4), state.iterations)
                ends.append(descend(fresh, box, iterations, tolerance))
        self.done(1)
        return distinct(ends, self.record.box)

    def _tighten(
        self, states: list[PathDescent], scales: Scales, defect_weights: Sequence[float]
    ) -> list[PathDescent]:
        """Raise the penalty under collocation, and keep what can still win."""
        for defect_weight in defect_weights:
            best = states[0].point
            penalty = self.search.weighting.penalty(scales, defect_weight, best.misfit)
            states = (
                self._stage(states, replace(best.cost, penalty=penalty), self._noise_held) or states
            )

            best = states[0].point
            reach = best.total + _RIVAL_REACH * penalty.mean_cost_per_value
            if defect_weight < 10:  # until it is stiff, only a far worse minimum is sure to stay so
                reach += best.defect_cost
            states = [state for state in states if state.point.total < reach][:_MOST_FOLLOWED]
        return states

    def candidates(self, loose: list[PathDescent]) -> list[PathDescent]:
        """The minima that are worth shooting from."""
        path = loose[0].point.path
        scales = scales_of(self.survey, self.search.collocation, path, path.x[None])
        states = self._tighten(loose, scales, _COLLOCATION_WEIGHTS)
        best = states[0].point
        if best.defect_cost < _STRAINED * best.misfit.cost:
            return states
        # No solution comes near the data. Parameters that make the path easy to bend then win under
        # a weak penalty, though others may have the better solution. A stiff search finds those.
        stiff = self.minima_of(self.search.with_weight(_SHOOTING_WEIGHTS[0]))
        return self._tighten([*stiff, *states], scales, _SHOOTING_WEIGHTS)

    def _wanted_accuracy(self, best: PathPoint) -> float:
        """Of the path's polynomials, as a share of the state's size: far below the noise."""
        penalty = best.cost.penalty
        n_values = np.count_nonzero(self.search.weighting.squares.roots)
        relative_noise = np.sqrt(penalty.mean_cost_per_value * n_values / penalty.data_scale_cost)
        return float(np.clip(0.02 * relative_noise, 1e-4, 3e-3))

    def windows(self, states: list[PathDescent], single: bool) -> Windows:
        """Fine enough for the best path, with capacity for its steps and for its delays to grow."""
        collocation = self.search.collocation
        coarse = collocation.mesh
        best = states[0].point
        sizes = best.cost.penalty.scales.states
        reach = 1.4 * max(longest_delay(collocation, state.point.path) for state in states)
        split = 1
        while True:
            split *= 2
            width = float(coarse.width / split)
            past = min(rounded_up(int(reach / width) + 1), split * coarse.past)
            mesh = Mesh(coarse.segments, width, past, 0 if single else _WINDOW)
            windows = Windows(self.record, mesh, window_solver(self.record.problem.solver, mesh))
            windows, error = _with_enough_steps(windows, coarse.resample(best.path, mesh))

            is_resolved = (error / sizes).max() < self._wanted_accuracy(best)
            is_finest = split >= _FINEST or 8 * past * sizes.size > _MOST_TANGENTS
            if is_resolved or is_finest or reach == 0:
                return windows

    def shoot(
        self, states: list[PathDescent], windows: Windows, tolerance: float
    ) -> list[PathDescent]:
        """Raise the penalty until the path is a solution, and fit the noise."""
        weighting = self.search.weighting
        penalty = states[0].point.cost.penalty
        cost = PathCost(windows.mesh, windows.linearise_or_none, weighting.squares, penalty)
        # The solver's outputs have the sign that a likelihood may need; collocation's may not.
        states = self._stage(states, cost, self._noise_held)

        objective = ByObjective(self.record)
        *on_the_way, last = _SHOOTING_WEIGHTS
        reached = penalty.defect_weight
        stages = [(weight, ROUGH) for weight in (reached, *(w for w in on_the_way if w > reached))]
        for defect_weight, own_tolerance in [*stages, (last, tolerance)]:
            if not states:
                break
            best = states[0].point
            misfit = objective(best.linear.outputs.values, best.path.x)
            if not np.isfinite(misfit.cost):
                raise CannotBegin(SolveError(_IMPOSSIBLE))
            raised = weighting.penalty(penalty.scales, defect_weight, misfit)
            cost = replace(cost, misfit=objective, penalty=raised)
            states = self._stage(states, cost, self.record.box, own_tolerance)
        if not states:
            raise CannotBegin(SolveError(_NOT_FINITE))
        return states


def _under(cost: PathCost, point: PathPoint) -> PathPoint | None:
    """The same path under another cost, which may have another mesh."""
    if point.cost.linearise is cost.linearise:
        return cost.at(point.path, point.linear)
    return cost.at(point.cost.mesh.resample(point.path, cost.mesh))


def _with_enough_steps(windows: Windows, path: Path) -> tuple[Windows, np.ndarray]:
    """The windows with capacity for the steps that `path` takes, and their interpolation error."""

    def attempt(windows: Windows) -> np.ndarray | ShootingFailed:
        try:
            return windows.interpolation_error(path)
        except ShootingFailed as failure:
            return failure

    solver, result = windows.solver.with_enough_steps(
        work=lambda solver: attempt(replace(windows, solver=solver)),
        outcome_of=lambda result: result.outcome if isinstance(result, ShootingFailed) else None,
    )
    if isinstance(result, ShootingFailed):
        error = error_for(result.outcome)
        raise CannotBegin(type(error)(f"The model can't be solved from its best path. {error}"))
    return replace(windows, solver=solver), result


def fit_path(record: PathRecord, shooting: str, effort: Effort) -> PathMinima:
    """Find the parameters and the path."""
    survey = Survey(record)
    if not survey.span > 0:
        raise ValueError("All samples have one time, so there is no path to fit.")
    is_short = survey.span <= _SHORT * survey.natural_time
    single = shooting == "single" or (shooting == "auto" and is_short)

    # The search's rounds advance about 1.5 descents for each start, and six stages follow.
    with progress("Fitting the path", round(1.5 * effort.starts) + 6) as done:
        search = LooseSearch(survey, split=not single, defect_weight=LOOSE_WEIGHT, done=done)
        stages = _Stages(survey, search, effort, done)
        loose = stages.minima_of(search)
        states = stages.candidates(loose)
        windows = stages.windows(states, single)
        # Residuals far above the noise are correlated, and make a unit of cost mean much less.
        is_poor = states[0].point.misfit.cost > 4 * loose[0].point.misfit.cost
        ends = stages.shoot(states, windows, 0.05 if is_poor else PRECISE)
        return PathMinima(windows, ends, loose[0].point)
