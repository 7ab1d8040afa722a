"""The global search of a path fit: by collocation, under a penalty that lets the path bend.

`LooseSearch` is a `Minimiser`, so experiments with parameters of their own are searched one by one,
as in every other fit.
"""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from ..._optimize.criterion import Box
from ..._optimize.descent import Descent, Stop, begin_without_curvature
from ..._optimize.multistart import Effort, is_same_minimum, latin_hypercube
from ..search import search_model_parameters
from .collocation import Collocation
from .cost import PathCost
from .descent import ROUGH, PathDescent, descend
from .guess import Survey, first_mesh, scales_of
from .mesh import Path
from .record import PathRecord
from .weights import Weighting

LOOSE_WEIGHT = 2
_ELIMINATION_ROUNDS = ((3, 3), (4, 3), (8, 2))
"""For each round of the search: its iterations, and by what factor the starts are then thinned."""
_MOST_ITERATIONS = 30
_FIRST_DAMPING = 0.01


def distinct(states: Sequence[PathDescent], box: Box) -> list[PathDescent]:
    """The best descent of each local minimum, best first."""
    kept: list[PathDescent] = []
    for state in sorted(states, key=lambda state: state.point.total):
        xs = np.array([other.point.path.x for other in kept]).reshape(-1, box.lower.size)
        if not is_same_minimum(xs, state.point.path.x, box).any():
            kept.append(state)
    return kept


class LooseSearch:
    """Descents from many parameters, each with the first path through the smoothed data.

    The global search sees only their parameters and costs. The paths stay here, and `Point.info`
    holds the place of each in `_descents`; -1 for a start that could not be evaluated.
    """

    def __init__(
        self, survey: Survey, split: bool, defect_weight: float, done: Callable[[int], object]
    ) -> None:
        self._survey = survey
        self._split = split
        self._defect_weight = defect_weight
        self._done = done
        self._cost: PathCost | None = None
        self._descents: list[PathDescent] = []
        self._alone: dict[int, LooseSearch] = {}

    @cached_property
    def _first_mesh(self) -> tuple[Collocation, Path]:
        return first_mesh(self._survey, self._split)

    @cached_property
    def weighting(self) -> Weighting:
        return Weighting(self._survey)

    @property
    def collocation(self) -> Collocation:
        collocation, _ = self._first_mesh
        return collocation

    def with_weight(self, defect_weight: float) -> "LooseSearch":
        """A new search on the same mesh."""
        other = LooseSearch(self._survey, self._split, defect_weight, self._done)
        other._first_mesh = self._first_mesh
        other.weighting = self.weighting
        return other

    def run(self, effort: Effort) -> list[PathDescent]:
        """The distinct minima that the global search finds, best first."""
        record = self._survey.record
        start = np.asarray(record.problem.start, float)
        ends = search_model_parameters(self, record.problem.parameters, record.box, start, effort)  # pyright: ignore[reportArgumentType]
        places = ends.point.info[np.isfinite(ends.point.cost)]
        return distinct([self._descents[int(place)] for place in places], record.box)

    # As a `Minimiser`

    def search(self, box: Box, start: Any, effort: Effort) -> Descent:
        if not self._survey.span > 0:  # one experiment of several may have a single time
            return self._as_descents([None], start[None], box)
        rng = np.random.default_rng(effort.seed)
        xs = np.vstack([start, latin_hypercube(start, box, effort.starts - 1, rng)])
        self._cost = self._path_cost(xs)

        # A stiffer penalty makes for slower progress.
        patience = 1 if self._defect_weight <= LOOSE_WEIGHT else 3
        # They are made one by one, so that the linearisations of all starts are never held at once.
        states = filter(None, map(self._begin, xs))
        survivors: list[PathDescent] = []
        for iterations, thinning in _ELIMINATION_ROUNDS:
            ends = [self._advance(state, box, patience * iterations) for state in states]
            survivors = distinct(ends, self._survey.record.box)[: max(len(ends) // thinning, 2)]
            states = survivors
        return self._as_descents(survivors or [None], xs, box)

    def descend(self, box: Box, xs: Any, limits: Any) -> Descent:
        ends = []
        for x, limit in zip(xs, limits, strict=True):
            state = self._begin(x) if limit >= 0 else None
            ends.append(state and self._advance(state, box, min(limit, _MOST_ITERATIONS)))
        return self._as_descents(ends, xs, box)

    def alone(self, experiment: int) -> "LooseSearch":
        if experiment not in self._alone:
            survey = Survey(self._survey.record.alone(experiment))
            self._alone[experiment] = LooseSearch(survey, self._split, self._defect_weight, _ignore)
        search = self._alone[experiment]
        search._descents.clear()  # only the parameters of its earlier searches were wanted
        return search

    def _path_cost(self, xs: np.ndarray) -> PathCost:
        """With the sizes that things have at the first few of these parameters."""
        collocation, path = self._first_mesh
        record: PathRecord = self._survey.record
        squares = self.weighting.squares
        scales = scales_of(self._survey, collocation, path, xs[:5])
        smoothed = [self._survey.smoothed(k, record.times(k)) for k in record.problem.experiments]
        misfit = squares(np.concatenate(smoothed, axis=None), path.x)
        penalty = self.weighting.penalty(scales, self._defect_weight, misfit)
        return PathCost(collocation.mesh, collocation, squares, penalty)

    def _begin(self, x: np.ndarray) -> PathDescent | None:
        assert self._cost is not None
        _, path = self._first_mesh
        point = self._cost.at(Path(path.nodes, x))
        return None if point is None else PathDescent(point, _FIRST_DAMPING)

    def _advance(self, state: PathDescent, box: Box, iterations: int) -> PathDescent:
        self._done(1)
        return descend(state, box, iterations, ROUGH)

    def _as_descents(self, ends: Sequence[PathDescent | None], xs: np.ndarray, box: Box) -> Descent:
        """Where there is no end, the descent stays at its row of `xs`, at an infinite cost."""
        rows = []
        for x, end in zip(xs, ends, strict=False):
            if end is None:
                rows.append((x, np.inf, -1, 0, Stop.RUNNING))
                continue
            place = len(self._descents)
            rows.append((end.point.path.x, end.point.total, place, end.iterations, end.stop))
            self._descents.append(end)

        x, cost, places, iterations, stop = map(np.array, zip(*rows, strict=True))
        states = begin_without_curvature(x, box, info=np.zeros(()))
        return states._replace(
            point=states.point._replace(cost=cost, info=places), iterations=iterations, stop=stop
        )


def _ignore(_: int) -> None:
    """An experiment's own search is a small part of one step of the progress bar."""
