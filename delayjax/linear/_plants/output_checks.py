"""The checks that `identify` makes of each output on its own. `findings` ranks what they find.

If the residuals have a pattern, the other structures are fitted too. So the advice to use one is
given only where it is known to change the answer.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..._inference.findings import Finding
from ..._inference.report import number
from ..._keywords import Keyword, keyword
from .._diagnostics import Validation
from .._record import Record
from .._warnings import LinearKind, distrusting, is_coloured
from .candidates import CandidateSummary, StructureSearch, starts_to_try
from .identification import Identification
from .separable import FEWEST_TO_COMPARE, SingleOutput
from .structure import AUTO_SHAPES, NO_RESPONSE, NOISES, ModelStructure, PathShape

# In percent of fit.
GOOD_FIT = 97
_FAIR_FIT = 80
_POOR_FIT = 50
_WORSE_ELSEWHERE = 15

_DECISIVE = 10
"""By this much a candidate's score must be lower, to speak against the fitted one."""
_MATERIAL = 0.1
"""A gain that moves by less than this share is the same answer. A dead time gets twice that."""
_UPSET = 12
"""In median departures of a moving mean of the residuals, or about 8 standard deviations."""
_MOST_SAMPLES_COMPARED = 20_000
"""Structures that the user didn't ask for are fitted to no more samples than this."""


@dataclass(frozen=True)
class OutputChecks:
    """One output of an identified model. Each check returns a finding, or none."""

    found: Identification
    record: Record
    skip: int
    validation: Validation
    output: int

    @property
    def name(self) -> str:
        """What a message calls the output."""
        if self.found.naming.outputs:
            return f'"{self.found.naming.outputs[self.output]}"'
        return "the output" if len(self.found.rankings) == 1 else f"output {self.output}"

    @cached_property
    def has_coloured_residuals(self) -> bool:
        return bool(is_coloured(self.record, self.validation)[self.output])

    @cached_property
    def fit_percent(self) -> float:
        """With the errors' mean left out, since an integrating disturbance leaves that open."""
        errors = self.validation.simulation_errors[:, self.output]
        errors = errors[~np.isnan(errors)]
        spread = errors.std()
        if self.found.structure.start == "state":
            # A fitted first state and a slow disturbance can cancel each other early on.
            spread = min(spread, errors[errors.size // 2 :].std())

        measured = self.validation._measured[:, self.output]
        return float(100 * (1 - spread / np.nanstd(measured)))

    @cached_property
    def ranking(self) -> tuple[CandidateSummary, ...]:
        """The candidates, best first: all of them, if there is cause to doubt the fitted one."""
        found = self.found
        is_suspect = self.has_coloured_residuals or found.structure.start == "state"
        if found.compared or not is_suspect:
            return found.rankings[self.output]

        record = self.record._first(_MOST_SAMPLES_COMPARED)
        log = SingleOutput(record, self.output, self.skip, None, found.dead_times)
        if log.y.size < FEWEST_TO_COMPARE:
            return found.rankings[self.output]

        search = StructureSearch(log)
        search.fit_without_response()
        search.fit(found.structure)
        structures = [ModelStructure(shape, noise) for noise in NOISES for shape in AUTO_SHAPES]
        search.compare(structures, try_drift=True, starts=starts_to_try(log))
        return tuple(search.ranking())

    def no_response(self) -> list[Finding]:
        """The best candidate is one in which the input plays no part."""
        if self.ranking[0].structure.shape != NO_RESPONSE:
            return []
        finding = Finding(
            LinearKind.NO_RESPONSE,
            "No response: the input explains nothing in {output} that noise and drift don't, so "
            "the dead time and the time constants mean nothing.",
            {"output": self.name, "max_dead_time": keyword("max_dead_time")},
            cure="Check the columns and {max_dead_time}, or move the input further.",
        )
        return [distrusting(finding, "the output shows no response to the input")]

    def better_model(self) -> list[Finding]:
        """Another structure scores far better than the fitted one, and gives another answer."""
        best = self.ranking[0]
        fitted = next((row for row in self.ranking if row.structure == self.found.structure), best)
        if best.score > fitted.score - _DECISIVE or not self._changes_answer(fitted, best):
            return []

        values = {
            "output": self.name,
            "structure": best.structure,
            "gain_name": "slope" if best.structure.shape.model == "integrating" else "gain",
            "gain": number(best.gain, 3),
            "dead_time": number(best.dead_time, 3),
            "auto": keyword("model", "auto"),
            "input_before": keyword("input_before"),
            "options": _options_for(best.structure, fitted.structure),
        }
        if best.structure.start == "stepped" and best.structure.shape.model != "integrating":
            cure = "Use {auto}, or give the input's earlier value as {input_before}."
        elif values["options"] is not None:
            cure = "Use {auto}, or {options}."
        else:
            cure = "Use {auto}."

        finding = Finding(
            LinearKind.BETTER_MODEL,
            "The model doesn't suit {output}. Another ({structure}) fits far better, with a "
            "{gain_name} of {gain} and a dead time of {dead_time}.",
            values,
            cure,
        )
        return [distrusting(finding, "another model fits far better, and gives another answer")]

    def _changes_answer(self, fitted: CandidateSummary, best: CandidateSummary) -> bool:
        """Whether the two differ materially in dead time, kind of plant or gain."""
        slack = max(2 * _MATERIAL * best.dead_time, float(self.record.dt) / 2)
        # A single lag's dead time rightly stands in for a plant's shorter lags.
        longest = best.dead_time + sum(best.lags[len(fitted.lags) :])
        if not best.dead_time - slack <= fitted.dead_time <= longest + slack:
            return True

        models = {fitted.structure.shape.model, best.structure.shape.model}
        if len(models) > 1 and ("integrating" in models or self.fit_percent < GOOD_FIT):
            return True

        settles = max(best.lags, default=0) < float(np.ptp(self.record.ts)) / 2
        return settles and abs(fitted.gain - best.gain) > _MATERIAL * abs(best.gain)

    def poor_fit(self) -> list[Finding]:
        """The simulation explains little of the output."""
        if self.fit_percent >= _POOR_FIT:
            return []
        finding = Finding(
            LinearKind.POOR_FIT,
            "The fit is poor: the input explains little of {output} ({percent:.0f}% fit, offset "
            "aside).",
            {"output": self.name, "percent": self.fit_percent},
            cure="Move the input further, or cut out stretches with upsets or saturation.",
        )
        # White residuals are only noise, for which the intervals allow.
        if self.has_coloured_residuals:
            finding = distrusting(finding, "the fit is poor")
        return [finding]

    def upset(self) -> list[Finding]:
        """A burst in the residuals, with which the output leaves its simulation for good."""
        known = ~np.isnan(self.validation.residuals[:, self.output])
        residuals = self.validation.residuals[known, self.output]
        errors = self.validation.simulation_errors[known, self.output]
        simulated = self.validation.simulated[known, self.output]

        width = residuals.size // 20
        if width < 5:
            return []
        mean_residuals = _moving_mean(residuals, width)
        bursts = abs(mean_residuals - np.median(mean_residuals))
        has_burst = bursts.max() > _UPSET * np.median(bursts)
        is_large = np.ptp(_moving_mean(errors, width)) > _MATERIAL / 2 * np.ptp(simulated)
        if not (has_burst and is_large):
            return []

        ts = self.record.ts
        onset = ts[known][np.argmax(bursts)] - ts[width] + ts[0]
        how = Keyword("by cutting the record short", "with --from or --to")
        finding = Finding(
            LinearKind.UPSET,
            "Something besides the input moves {output} from about time {onset:.6g}, which can "
            "bias the estimates beyond their intervals.",
            {"output": self.name, "onset": float(onset), "how": how},
            cure="Leave that upset out, {how}.",
        )
        return [finding]

    def poor_validation(self) -> list[Finding]:
        """The model fits the command's second log far worse than its own."""
        if not self.found.validated:
            return []
        other_percent = self.found.validated[self.output]
        if not other_percent < min(self.fit_percent - _WORSE_ELSEWHERE, _FAIR_FIT):
            return []

        finding = Finding(
            LinearKind.POOR_VALIDATION,
            "The model fits {output} far worse in the second log ({other_percent:.0f}% against "
            "{percent:.0f}%). The plant may differ between the two, or that log not start at rest.",
            {"output": self.name, "other_percent": other_percent, "percent": self.fit_percent},
            cure="Identify each log, and compare.",
        )
        if other_percent < _POOR_FIT:
            finding = distrusting(finding, "it fails on the second log")
        return [finding]


def _moving_mean(values: np.ndarray, width: int) -> np.ndarray:
    return np.convolve(values, np.ones(width) / width, "valid")


def _options_for(wanted: ModelStructure, fitted: ModelStructure) -> Keyword | None:
    """The options that a user who got `fitted` must add to get `wanted`, as one phrase."""
    options = []
    if wanted.shape.model != fitted.shape.model:
        options.append(keyword("model", wanted.shape.model))
    if wanted.shape != PathShape.of(wanted.shape.model, min(fitted.shape.poles, 2)):
        options.append(keyword("poles", wanted.shape.poles))
    if wanted.noise != fitted.noise:
        options.append(keyword("noise", wanted.noise))
    if wanted.drift and not fitted.drift:
        options.append(keyword("drift", True))
    if wanted.start == "state" and fitted.start != "state":
        options.append(keyword("initial", "estimate"))

    if not options:
        return None
    return Keyword(
        python=" ".join(option.python for option in options),
        command=" ".join(option.command for option in options),
    )
