"""The best fit of each structure to one output, and their ranking."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from .scan import Scan
from .separable import Separable, SeparableSolution, SingleOutput, best_solution
from .structure import NO_RESPONSE, NOISES, ModelStructure, PathShape

# From how many starts a structure descends: at first, as a variant of another, and to be refined.
_STARTS = 3
_STARTS_OF_VARIANT = 2
_STARTS_TO_REFINE = 10

_LEADERS = 3
"""This many of the best structures get variants, and may be refined."""
_CONTENDING = 15
"""A structure within this much of the best score is searched across its kinks."""
_SAME_MISFIT = 0.05
"""Solutions whose misfits differ by less count as one."""
_TIE_BREAK = {"underdamped": 3, "inverse": 3, "none": -6}
"""Two lags and a well-damped pair look alike, and the lags are the plainer account. And of so many
shapes and dead times, one is bound to explain a little of any noise.
"""


class CandidateSummary(NamedTuple):
    """A fitted structure in plain numbers. The figures are those of the first input's path."""

    structure: ModelStructure
    parameters: int
    score: float
    """The Bayesian information criterion, a little stricter, up to a constant. Lower is better."""
    gain: float
    dead_time: float
    lags: tuple[float, ...]


class FittedStructure(NamedTuple):
    """A structure with its local minima, best first."""

    problem: Separable
    minima: list[SeparableSolution]

    @property
    def summary(self) -> CandidateSummary:
        best = self.minima[0]
        structure = self.problem.structure

        n_linear = sum(own.size for name, own in best.coefficients.items() if name != "offset")
        count = best.theta.size + n_linear + 2  # with the offset and the noise level
        # A dead time can pick the luckiest of many samples, so the usual penalty is too low.
        score = best.misfit + count * (np.log(best.residuals.size) + 1)
        score = float(score + _TIE_BREAK.get(structure.shape.model, 0))
        if structure.shape == NO_RESPONSE:
            return CandidateSummary(structure, count, score, gain=0.0, dead_time=np.nan, lags=())

        path = self.problem.paths(best.theta)[0]
        return CandidateSummary(
            structure,
            count,
            score,
            gain=float(best.coefficients["paths"][0]),
            dead_time=float(path.dead_time),
            lags=tuple(abs(structure.shape.time_constants(path.shape)).tolist()),
        )


def _noise_starts(noise: str, log: SingleOutput) -> list[list[float]]:
    """A coarse grid of noise parameters."""
    if noise == "none":
        return [[]]
    if noise == "integrator":
        return [[memory] for memory in (0.1, 0.6, 0.9)]
    log_lags = np.log(np.geomspace(2 * log.dt, log.span / 3, 3))
    return [[memory, log_lag] for memory in (0.1, 0.7) for log_lag in log_lags]


def _distinct(solutions: Sequence[SeparableSolution]) -> list[SeparableSolution]:
    """Best first, without repeats."""
    kept: list[SeparableSolution] = []
    for solution in sorted(solutions, key=lambda solution: solution.misfit):
        if not kept or solution.misfit > kept[-1].misfit + _SAME_MISFIT:
            kept.append(solution)
    return kept


@dataclass
class StructureSearch:
    """Fits structures to one output. Each starts from the scan, and from others of its shape."""

    log: SingleOutput
    fitted: dict[ModelStructure, FittedStructure] = field(default_factory=dict)
    _scans: dict[tuple[PathShape, bool], list[np.ndarray]] = field(default_factory=dict)

    def _path_starts(self, structure: ModelStructure) -> list[np.ndarray]:
        """Starting values for the paths' part of `theta`."""
        shape = structure.shape
        if shape == NO_RESPONSE:
            return [np.zeros(0)]

        moving_start = structure.start != "rest"
        if (shape, moving_start) not in self._scans:
            self._scans[shape, moving_start] = Scan(self.log, moving_start).starts(shape)

        starts = list(self._scans[shape, moving_start])
        for other, (problem, minima) in self.fitted.items():
            if other.shape == shape:
                starts.append(minima[0].theta[: problem.noise_start])
        return starts

    def fit(self, structure: ModelStructure, n_starts: int = _STARTS) -> FittedStructure:
        """Descend from the best few starts, unless the structure has been fitted already."""
        if structure in self.fitted:
            return self.fitted[structure]

        problem = Separable(self.log, structure)
        noise_starts = _noise_starts(structure.noise, self.log)
        starts = [
            best_solution(problem.solve(np.append(paths, noise)) for noise in noise_starts)
            for paths in self._path_starts(structure)
        ]
        minima = [problem.descend(start.theta) for start in _distinct(starts)[:n_starts]]
        self.fitted[structure] = FittedStructure(problem, _distinct(minima))
        return self.fitted[structure]

    def _refine(self, structure: ModelStructure) -> None:
        """Fit it again, from more starts and across the kinks."""
        earlier = self.fitted.pop(structure)
        problem, minima = self.fit(structure, _STARTS_TO_REFINE)
        minima = _distinct([*minima, *earlier.minima])
        minima = _distinct([problem.over_kinks(minima[0]), *minima])
        self.fitted[structure] = FittedStructure(problem, minima)

    def ranking(self) -> list[CandidateSummary]:
        """All that have been fitted, best first."""
        summaries = [fitted.summary for fitted in self.fitted.values()]
        return sorted(summaries, key=lambda summary: summary.score)

    def fit_without_response(self) -> None:
        """Fit the accounts of the output in which the inputs play no part."""
        for noise in NOISES:
            for drift in (False, True):
                self.fit(ModelStructure(NO_RESPONSE, noise, drift))

    def compare(
        self, structures: Sequence[ModelStructure], *, try_drift: bool, starts: Sequence[str]
    ) -> None:
        """Fit the structures; and try a drift and other starts on the best, and on the plainest."""
        for structure in structures:
            self.fit(structure)

        plainest = [each for each in structures if each.noise == structures[0].noise]
        for base in dict.fromkeys([*plainest, *self._leaders(structures)]):
            for variant in self._variants(base, try_drift, starts):
                self.fit(variant, _STARTS_OF_VARIANT)

        plants = [row for row in self.ranking() if row.structure.shape != NO_RESPONSE]
        for row in plants[:_LEADERS]:
            if row.score < plants[0].score + _CONTENDING:
                self._refine(row.structure)

    def _leaders(self, structures: Sequence[ModelStructure]) -> list[ModelStructure]:
        """The best; and the best integrators, which rank low until a variant balances them."""
        ranked = [row.structure for row in self.ranking() if row.structure in structures]
        integrating = [each for each in ranked if each.shape.model == "integrating"]
        return [*ranked[:_LEADERS], *integrating[:_LEADERS]]

    def _variants(
        self, base: ModelStructure, try_drift: bool, starts: Sequence[str]
    ) -> list[ModelStructure]:
        """`base` with a drift, and with each of the other starts."""
        if base.shape.model == "integrating":
            # An integrator's state is its offset. It is out of balance if its input was just moved.
            try_drift = True
            starts = [start for start in starts_to_try(self.log) if start != "state"]

        variants = [base._replace(drift=True)] if try_drift else []
        if base.start == "rest":
            variants += [base._replace(start=start) for start in starts]
        return variants


def starts_to_try(log: SingleOutput) -> list[str]:
    """Besides rest. An earlier input can be told only for a single path whose input moves later."""
    is_single_path = len(log.inputs) == 1 and np.asarray(log.record.y).shape[1] == 1
    if is_single_path and log.inputs[0].times.size > 1:
        return ["state", "stepped"]
    return ["state"]
