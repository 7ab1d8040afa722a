"""The best fit of each structure to one output, and their ranking."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from .scan import Scan
from .separable import Separable, SeparableSolution, SingleOutput
from .structure import NO_RESPONSE, NOISES, ModelStructure, PathShape

_FOLLOWED = 3
"""How many starts of a structure are descended from, and how many structures get variants."""
_CONTENDING = 15
"""A structure within this much of the best score is searched across its kinks."""
_TIE_BREAK = {"underdamped": 3, "inverse": 3, "none": -6}
"""Two lags and a well-damped pair look alike, and the lags are the plainer account. And of so many
shapes and dead times, one is bound to explain a little of any noise.
"""


class CandidateSummary(NamedTuple):
    """A candidate in plain numbers. The figures are those of the first input's path."""

    structure: ModelStructure
    parameters: int
    score: float
    """The Bayesian information criterion, a little stricter, up to a constant. Lower is better."""
    gain: float
    dead_time: float
    lags: tuple[float, ...]


class FittedStructure(NamedTuple):
    """A structure with its minima, best first."""

    problem: Separable
    minima: list[SeparableSolution]

    @property
    def row(self) -> CandidateSummary:
        best = self.minima[0]
        structure = self.problem.structure
        linear = (own.size for key, own in best.coefficients.items() if key != "offset")
        count = best.theta.size + sum(linear) + 2  # with the offset and the noise level
        # A dead time can pick the luckiest of many samples, so the usual penalty is too low.
        score = best.misfit + count * (np.log(best.residuals.size) + 1)
        score += _TIE_BREAK.get(structure.shape.model, 0)
        if structure.shape == NO_RESPONSE:
            return CandidateSummary(structure, count, float(score), 0.0, np.nan, ())
        dead_time, *numbers = self.problem.paths(best.theta)[0]
        gain = best.coefficients["paths"][0]
        lags = abs(structure.shape.time_constants(np.array(numbers))).tolist()
        return CandidateSummary(
            structure, count, float(score), float(gain), float(dead_time), tuple(lags)
        )


def _noise_starts(noise: str, log: SingleOutput) -> list[list[float]]:
    lags = np.log(np.geomspace(2 * log.dt, log.span / 3, 3))
    return {
        "none": [[]],
        "integrator": [[memory] for memory in (0.1, 0.6, 0.9)],
        "first-order": [[memory, lag] for memory in (0.1, 0.7) for lag in lags],
    }[noise]


def _distinct(solutions: Sequence[SeparableSolution]) -> list[SeparableSolution]:
    kept: list[SeparableSolution] = []
    for solution in sorted(solutions, key=lambda solution: solution.misfit):
        if not kept or solution.misfit > kept[-1].misfit + 0.05:
            kept.append(solution)
    return kept


@dataclass
class StructureSearch:
    """Fits structures to one log. Each begins from the scan, and from what its relatives found."""

    log: SingleOutput
    candidates: dict[ModelStructure, FittedStructure] = field(default_factory=dict)
    _scans: dict[tuple[PathShape, bool], list[np.ndarray]] = field(default_factory=dict)

    def _path_starts(self, structure: ModelStructure) -> list[np.ndarray]:
        if (shape := structure.shape) == NO_RESPONSE:
            return [np.zeros(0)]
        key = shape, structure.start != "rest"
        if key not in self._scans:
            self._scans[key] = Scan(self.log, key[1]).starts(shape)
        relatives = (c for other, c in self.candidates.items() if other.shape == shape)
        return [*self._scans[key], *(c.minima[0].theta[: c.problem.noise_start] for c in relatives)]

    def fit(self, structure: ModelStructure, followed: int = _FOLLOWED) -> FittedStructure:
        if structure not in self.candidates:
            problem = Separable(self.log, structure)
            noises = _noise_starts(structure.noise, self.log)
            starts = [
                min((problem.solve(np.append(path, n)) for n in noises), key=lambda s: s.misfit)
                for path in self._path_starts(structure)
            ]
            minima = [problem.descend(start.theta) for start in _distinct(starts)[:followed]]
            self.candidates[structure] = FittedStructure(problem, _distinct(minima))
        return self.candidates[structure]

    def refined(self, structure: ModelStructure) -> FittedStructure:
        """From every start, and across the kinks."""
        old = self.candidates.pop(structure, None)
        problem, minima = self.fit(structure, followed=10)
        minima = _distinct([*minima, *(old.minima if old else [])])
        self.candidates[structure] = FittedStructure(
            problem, _distinct([problem.over_kinks(minima[0]), *minima])
        )
        return self.candidates[structure]

    def ranking(self) -> list[CandidateSummary]:
        return sorted((c.row for c in self.candidates.values()), key=lambda row: row.score)

    def without_response(self) -> CandidateSummary:
        """The best account of the output in which the inputs play no part."""
        structures = [
            ModelStructure(NO_RESPONSE, noise, drift) for noise in NOISES for drift in (False, True)
        ]
        return min((self.fit(structure).row for structure in structures), key=lambda row: row.score)

    def compare(
        self, structures: Sequence[ModelStructure], drifts: bool, starts: Sequence[str]
    ) -> None:
        """Fit the structures; and try a drift and other starts on the best, and on the plainest."""
        for structure in structures:
            self.fit(structure)
        plainest = [s for s in structures if s.noise == structures[0].noise]
        for base in dict.fromkeys([*plainest, *self._leaders(structures)]):
            integrating = base.shape.model == "integrating"
            if drifts or integrating:
                self.fit(base._replace(drift=True), followed=2)
            # An integrator's state is its offset. It is out of balance if its input was just moved.
            own = (
                [start for start in starts_to_try(self.log) if start != "state"]
                if integrating
                else starts
            )
            for start in own if base.start == "rest" else ():
                self.fit(base._replace(start=start), followed=2)
        plants = [row for row in self.ranking() if row.structure.shape != NO_RESPONSE]
        for row in plants[:_FOLLOWED]:
            if row.score < plants[0].score + _CONTENDING:
                self.refined(row.structure)

    def _leaders(self, structures: Sequence[ModelStructure]) -> list[ModelStructure]:
        ranked = [row.structure for row in self.ranking() if row.structure in structures]
        unbalanced = [s for s in ranked if s.shape.model == "integrating"]
        return [*ranked[:_FOLLOWED], *unbalanced[:_FOLLOWED]]


def starts_to_try(log: SingleOutput) -> list[str]:
    """Besides rest. An earlier input can be told only for a single path whose input moves later."""
    single = len(log.inputs) == 1 and np.asarray(log.record.y).shape[1] == 1
    return ["state", *["stepped"] * (single and log.inputs[0].times.size > 1)]
