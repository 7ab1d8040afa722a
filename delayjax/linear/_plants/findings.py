"""The warnings of an identified model, in order of their effect on the answer, and one verdict.

If the residuals have a pattern, the other structures are fitted too. So the advice to use one is
given only where it is known to change the answer.
"""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from ..._inference.report import name_list, number
from .. import _warnings as checks
from .candidates import CandidateSummary, StructureSearch, starts_to_try
from .identification import Identification
from .separable import SingleOutput
from .structure import AUTO_SHAPES, NO_RESPONSE, NOISES, ModelStructure, PathShape

if TYPE_CHECKING:
    from .._result import Fit

_DECISIVE = 10
"""By this much a candidate's score must be lower, to speak against the fitted one."""
_MATERIAL = 0.1
"""A gain that moves by less than this share is the same answer. A dead time gets twice that."""
_GOOD_FIT = 97
_FAIR_FIT = 80
_POOR_FIT = 50
_WORSE_ELSEWHERE = 15
"""In percent of fit."""
_UPSET = 12
"""In median departures of a moving mean of the residuals, or about 8 standard deviations."""
_LONGEST_SECOND_OPINION = 20_000


class Finding(NamedTuple):
    """A warning, and if it makes the model untrustworthy, the reason in a few words."""

    text: str
    distrust: str | None = None


def _second_opinion(fit: "Fit", found: Identification, output: int) -> tuple[CandidateSummary, ...]:
    """All the candidates for one output, if there is any cause to look beyond the fitted one."""
    setting = fit._data.setting
    ranking = found.rankings[output]
    suspect = checks.is_coloured(setting.record, fit._validation())[output]
    if found.compared or not (suspect or found.structure.start == "state"):
        return ranking
    record = setting.record._first(_LONGEST_SECOND_OPINION)
    log = SingleOutput(record, output, int(setting.skip), None, found.dead_times)
    if log.y.size < 20:
        return ranking
    contest = StructureSearch(log)
    contest.without_response()
    contest.fit(found.structure)
    structures = [ModelStructure(shape, noise) for noise in NOISES for shape in AUTO_SHAPES]
    contest.compare(structures, True, starts_to_try(log))
    return tuple(contest.ranking())


def _changes_answer(
    own: CandidateSummary, best: CandidateSummary, fit_percent: float, dt: float, span: float
) -> bool:
    # A single lag's dead time rightly stands in for a plant's shorter lags.
    slack = max(2 * _MATERIAL * best.dead_time, dt / 2)
    longest = best.dead_time + sum(best.lags[len(own.lags) :])
    if not best.dead_time - slack <= own.dead_time <= longest + slack:
        return True
    models = own.structure.shape.model, best.structure.shape.model
    if models[0] != models[1] and ("integrating" in models or fit_percent < _GOOD_FIT):
        return True
    settles = max(best.lags, default=0) < span / 2
    return settles and abs(own.gain - best.gain) > _MATERIAL * abs(best.gain)


class _Output(NamedTuple):
    """The checks of one output."""

    fit: "Fit"
    found: Identification
    number: int
    ranking: tuple[CandidateSummary, ...]

    @property
    def name(self) -> str:
        names = self.found.naming.outputs
        if names:
            return f'"{names[self.number]}"'
        return "the output" if len(self.found.rankings) == 1 else f"output {self.number}"

    @property
    def fit_percent(self) -> float:
        """With the errors' mean left out, since an integrating disturbance leaves that open."""
        checked = self.fit._validation()
        errors, measured = (
            a[:, self.number] for a in (checked.simulation_errors, checked._measured)
        )
        errors = errors[~np.isnan(errors)]
        # A fitted first state and a slow disturbance can cancel each other early on.
        later = errors[errors.size // 2 :] if self.found.structure.start == "state" else errors
        return float(100 * (1 - min(errors.std(), later.std()) / np.nanstd(measured)))

    def no_response(self) -> list[Finding]:
        if self.ranking[0].structure.shape != NO_RESPONSE:
            return []
        text = (
            f"No response: the input explains nothing in {self.name} that noise and drift don't, "
            "so the dead time and the time constants mean nothing. Check the columns and "
            "max_dead_time, or move the input further."
        )
        return [Finding(text, "the output shows no response to the input")]

    def better_model(self) -> list[Finding]:
        record = self.fit._data.setting.record
        best = self.ranking[0]
        own = next((row for row in self.ranking if row.structure == self.found.structure), best)
        sizes = float(record.dt), float(np.ptp(record.ts))
        if best.score > own.score - _DECISIVE or not _changes_answer(
            own, best, self.fit_percent, *sizes
        ):
            return []
        slope = "slope" if best.structure.shape.model == "integrating" else "gain"
        text = (
            f"The model doesn't suit {self.name}. Another ({best.structure}) fits far better, "
            f"with a {slope} of {number(best.gain, 3)} and a dead time of "
            f'{number(best.dead_time, 3)}. Use model="auto"'
            f"{_alternative(best.structure, own.structure)}."
        )
        return [Finding(text, "another model fits far better, and gives another answer")]

    def poor_fit(self) -> list[Finding]:
        if (percent := self.fit_percent) >= _POOR_FIT:
            return []
        coloured = checks.is_coloured(self.fit._data.setting.record, self.fit._validation())
        text = (
            f"The fit is poor: the input explains little of {self.name} ({percent:.0f}% fit, "
            "offset aside). "
            "Move the input further, or cut out stretches with upsets or saturation."
        )
        return [Finding(text, "the fit is poor" if coloured[self.number] else None)]

    def upset(self) -> list[Finding]:
        """A burst in the residuals, with which the output leaves its simulation for good."""
        checked = self.fit._validation()
        ts = self.fit._data.setting.record.ts
        known = ~np.isnan(checked.residuals[:, self.number])
        residuals, errors, simulated = (
            a[known, self.number]
            for a in (checked.residuals, checked.simulation_errors, checked.simulated)
        )
        if (width := residuals.size // 20) < 5:
            return []
        bursts, shifts = (
            np.convolve(a, np.ones(width) / width, "valid") for a in (residuals, errors)
        )
        bursts = abs(bursts - np.median(bursts))
        is_large = np.ptp(shifts) > _MATERIAL / 2 * np.ptp(simulated)
        if not (is_large and bursts.max() > _UPSET * np.median(bursts)):
            return []
        text = (
            f"Something besides the input moves {self.name} from about time "
            f"{ts[known][np.argmax(bursts)] - ts[width] + ts[0]:.6g}, which can bias the estimates "
            "beyond their intervals. Leave that upset out, with --from or --to."
        )
        return [Finding(text)]

    def poor_validation(self) -> list[Finding]:
        if not self.found.validated:
            return []
        own = self.fit_percent
        other = self.found.validated[self.number]
        if not other < min(own - _WORSE_ELSEWHERE, _FAIR_FIT):
            return []
        text = (
            f"The model fits {self.name} far worse in the second log ({other:.0f}% against "
            f"{own:.0f}%). The plant may differ between the two, or that log not start at rest. "
            "Identify each log, and compare."
        )
        return [Finding(text, "it fails on the second log" if other < _POOR_FIT else None)]


def _alternative(best: ModelStructure, own: ModelStructure) -> str:
    """The keywords that ask for `best`."""
    if best.start == "stepped" and best.shape.model != "integrating":
        return ", or give the input's earlier value as input_before"
    keywords = [
        f'model="{best.shape.model}"' * (best.shape.model != own.shape.model),
        f"poles={best.shape.poles}"
        * (best.shape != PathShape.of(best.shape.model, min(own.shape.poles, 2))),
        f'noise="{best.noise}"' * (best.noise != own.noise),
        "drift=True" * (best.drift and not own.drift),
        'initial="estimate"' * (best.start == "state" != own.start),
    ]
    return ", or " + " ".join(filter(None, keywords)) if any(keywords) else ""


def _dropouts(fit: "Fit", found: Identification) -> list[Finding]:
    ts = fit._data.setting.record.ts
    several = len(found.rankings) > 1
    places = found.naming.places or [
        f"sample {d.sample} (time {ts[d.sample]:.10g})" + f" of output {d.output}" * several
        for d in found.dropouts
    ]
    pairs = list(zip(places, found.dropouts, strict=True))
    lines = []
    if sudden := [f"{at} reads {d.value:g}" for at, d in pairs if not d.held]:
        listed = name_list(sudden, 40)
        lines.append(
            f"{listed[0].upper()}{listed[1:]}. Such dropouts are taken for faults of the sensor"
        )
    if held := [at for at, d in pairs if d.held]:
        lines.append(
            f"{len(held)} samples from {held[0]} to {held[-1]} only repeat a value. They are taken "
            "for a frozen or saturated sensor, or a historian's deadband"
        )
    return [
        Finding(f'{line}, and are left out of the fit; dropouts="keep" keeps them.')
        for line in lines
    ]


def _patterns(fit: "Fit", found: Identification, outputs: list[_Output]) -> list[Finding]:
    """What is left in residuals whose pattern no other model turns into another answer."""
    record = fit._data.setting.record
    checked = fit._validation()
    coloured = checks.is_coloured(record, checked)
    if not coloured.any():
        return []
    lines = [] if found.compared else checks.moving_start(fit.model, record, checked)
    if any(output.fit_percent < _GOOD_FIT for output in outputs if coloured[output.number]):
        factor = fit._widening().max()
        advice = "" if found.compared else ' noise="auto" may narrow them.'
        lines += [
            f"The residuals aren't white, so the standard errors are up to {factor:.1f} times too "
            f"small. The intervals allow for that.{advice}"
        ] * bool(factor > 1.5)
    return [*map(Finding, lines)]


def _other_starts(fit: "Fit", outputs: list[_Output]) -> list[Finding]:
    """Why the better model has a start of its own, if it does."""
    if all(output.ranking[0].structure.start == "rest" for output in outputs):
        return []
    record = fit._data.setting.record
    moving = checks.moving_start(fit.model, record, fit._validation())
    return [*map(Finding, checks.jittering_inputs(record) or moving)]


_HIDDEN = Finding(
    "The log shows feedback: a controller moves the input, and the set point never moves. So the "
    "log can't tell the plant from the controller, and these estimates may be far off. Step the "
    "set point, or put the loop in manual and step the input.",
    "feedback hides the plant",
)


def findings(fit: "Fit", found: Identification) -> list[Finding]:
    """The most serious first. One that voids the estimates silences those that only refine them."""
    record = fit._data.setting.record
    elements = [element for *_, element in fit._paths()]
    general = [*map(Finding, fit._general_warnings())]
    dropouts = _dropouts(fit, found)
    if not fit.converged:
        general[0] = general[0]._replace(distrust="the fit did not converge")
    if lines := checks.constant_inputs(record):
        return [Finding(lines[0], "an input never changes"), *general, *dropouts]
    if found.loop == "hidden":
        return [_HIDDEN, *dropouts]
    outputs = [
        _Output(fit, found, k, _second_opinion(fit, found, k)) for k in range(len(found.rankings))
    ]
    jitter = [*map(Finding, checks.jittering_inputs(record))]
    if silent := [finding for output in outputs for finding in output.no_response()]:
        return [*silent, *jitter, *dropouts]
    wrong = [finding for output in outputs for finding in output.better_model()]
    bounds = checks.dead_times_at_bounds(fit.names, fit._search)
    lags = checks.doubtful_time_constants(elements, record)
    ordered = [
        *(Finding(line, "the inputs move together") for line in checks.collinear_inputs(record)),
        *(Finding(line, "the dead time may be longer") for line in bounds if "upper" in line),
        *wrong,
        *(finding for output in outputs for finding in output.poor_fit()),
        *(finding for output in outputs for finding in output.poor_validation()),
        *(
            Finding(line, "the record ends too soon" if "Record until" in line else None)
            for line in lags
        ),
        *(finding for output in outputs if not wrong for finding in output.upset()),
        *general,
        *(Finding(line) for line in bounds if "upper" not in line),
        *(_other_starts(fit, outputs) if wrong else _patterns(fit, found, outputs)),
        *dropouts,
        *map(Finding, checks.outliers(record, fit._validation())),
    ]
    return sorted(ordered, key=lambda finding: finding.distrust is None)


def verdict(found: list[Finding]) -> str:
    """In one line."""
    if reasons := [finding.distrust for finding in found if finding.distrust]:
        return f"don't trust this model: {reasons[0]}"
    if not found:
        return "good"
    return "usable, but read the warning" + "s" * (len(found) > 1)
