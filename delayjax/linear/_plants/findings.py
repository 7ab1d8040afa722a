"""The warnings of an identified model, in order of their effect on the answer, and one verdict.

They come from the checks of any linear fit (`_warnings`), from those of each output
(`output_checks`), and from what `identify` saw in the log.
"""

from collections.abc import Callable, Sequence

import numpy as np

from ..._inference.findings import Finding, Severity
from ..._inference.report import name_list
from ..._keywords import keyword
from .. import _warnings as checks
from .._diagnostics import Validation
from .._models import Model, paths
from .._record import Record
from .._warnings import LinearKind, distrusting, reason_to_distrust
from .identification import Identification
from .output_checks import GOOD_FIT, OutputChecks

_MOST_DROPOUTS_LISTED = 40
_NOTABLE_WIDENING = 1.5
"""Correlated residuals get a warning if they enlarge some error by more than this factor."""

_REASONS_TO_DISTRUST: dict[str, str] = {
    LinearKind.COLLINEAR_INPUTS: "the inputs move together",
    LinearKind.DEAD_TIME_AT_UPPER_BOUND: "the dead time may be longer",
    LinearKind.RECORD_TOO_SHORT: "the record ends too soon",
}
"""Findings that are failures of `identify`, but only warnings of `linear.fit`."""

_HIDDEN_BY_FEEDBACK = Finding(
    LinearKind.HIDDEN_BY_FEEDBACK,
    "The log shows feedback: a controller moves the input, and the set point never moves. So the "
    "log can't tell the plant from the controller, and these estimates may be far off.",
    cure="Step the set point, or put the loop in manual and step the input.",
)


def ranked_findings(
    found: Identification,
    model: Model,
    record: Record,
    skip: int,
    validation: Validation,
    *,
    general: Sequence[Finding],
    at_bounds: Sequence[Finding],
    widening: Callable[[], float],
) -> list[Finding]:
    """The most serious first. One that voids the estimates silences those that only refine them.

    Args:
        found: What `identify` found out besides the estimates.
        model: The fitted model.
        record: The record that it was fitted to, without its first `skip` errors.
        validation: Its errors there.
        general: The findings of any fit, on convergence, bounds and identifiability.
        at_bounds: Those of `dead_times_at_bounds`.
        widening: Gives the largest factor by which correlated residuals enlarge an error. That
            takes a prediction for each parameter, so it is called only if need be.
    """
    dropouts = _dropouts(found, record.ts)
    if constant := checks.constant_inputs(record):
        return [*constant, *general, *dropouts]
    if found.loop == "hidden":
        return [distrusting(_HIDDEN_BY_FEEDBACK, "feedback hides the plant"), *dropouts]

    outputs = [OutputChecks(found, record, skip, validation, i) for i in range(model.shape[0])]

    def of_each_output(check: Callable[[OutputChecks], list[Finding]]) -> list[Finding]:
        return [finding for output in outputs for finding in check(output)]

    if no_response := of_each_output(OutputChecks.no_response):
        return [*no_response, *checks.jittering_inputs(record), *dropouts]

    # A wrong model leaves patterns of its own, which would be taken for upsets or coloured noise.
    better_models = of_each_output(OutputChecks.better_model)
    if better_models:
        upsets = []
        patterns = _causes_of_other_start(model, record, validation, outputs)
    else:
        upsets = of_each_output(OutputChecks.upset)
        patterns = _patterns(found, model, record, validation, outputs, widening)

    elements = [path.element for path in paths(model._plant())]
    findings = [
        *checks.collinear_inputs(record),
        *(each for each in at_bounds if each.kind is LinearKind.DEAD_TIME_AT_UPPER_BOUND),
        *better_models,
        *of_each_output(OutputChecks.poor_fit),
        *of_each_output(OutputChecks.poor_validation),
        *checks.doubtful_time_constants(elements, record),
        *upsets,
        *general,
        *(each for each in at_bounds if each.kind is LinearKind.DEAD_TIME_AT_LOWER_BOUND),
        *patterns,
        *dropouts,
        *checks.outliers(record, validation),
    ]
    # The sort is stable: reasons to distrust the model move to the front, in the order above.
    return sorted(map(_judged, findings), key=lambda each: reason_to_distrust([each]) is None)


def _judged(finding: Finding) -> Finding:
    reason = _REASONS_TO_DISTRUST.get(finding.kind)
    return finding if reason is None else distrusting(finding, reason)


def verdict(findings: Sequence[Finding]) -> str:
    """The findings in one line."""
    if reason := reason_to_distrust(findings):
        return f"don't trust this model: {reason}"
    if not findings:
        return "good"
    if len(findings) == 1:
        return "usable, but read the warning"
    return "usable, but read the warnings"


def _dropout_places(found: Identification, ts: np.ndarray) -> Sequence[str]:
    """Where each dropout is: in the command's file, or else in the record."""
    if found.naming.places:
        return found.naming.places
    places = []
    for dropout in found.dropouts:
        place = f"sample {dropout.sample} (time {ts[dropout.sample]:.10g})"
        if len(found.rankings) > 1:
            place += f" of output {dropout.output}"
        places.append(place)
    return places


def _dropouts(found: Identification, ts: np.ndarray) -> list[Finding]:
    """The measurements that were left out: sudden values, and repeated ones."""
    sudden = []
    held = []
    for place, dropout in zip(_dropout_places(found, ts), found.dropouts, strict=True):
        if dropout.held:
            held.append(place)
        else:
            sudden.append(f"{place} reads {dropout.value:g}")

    keep = keyword("dropouts", "keep")
    findings = []
    if sudden:
        readings = name_list(sudden, _MOST_DROPOUTS_LISTED)
        finding = Finding(
            LinearKind.DROPOUTS,
            "{readings}. Such dropouts are taken for faults of the sensor, and are left out of "
            "the fit; {keep} keeps them.",
            {"readings": readings[0].upper() + readings[1:], "keep": keep},
            severity=Severity.NOTE,
        )
        findings.append(finding)
    if held:
        finding = Finding(
            LinearKind.HELD_VALUES,
            "{count} samples from {first} to {last} only repeat a value. They are taken for a "
            "frozen or saturated sensor, or a historian's deadband, and are left out of the fit; "
            "{keep} keeps them.",
            {"count": len(held), "first": held[0], "last": held[-1], "keep": keep},
            severity=Severity.NOTE,
        )
        findings.append(finding)
    return findings


def _patterns(
    found: Identification,
    model: Model,
    record: Record,
    validation: Validation,
    outputs: Sequence[OutputChecks],
    widening: Callable[[], float],
) -> list[Finding]:
    """What is left in residuals whose pattern no other model turns into another answer."""
    coloured = [output for output in outputs if output.has_coloured_residuals]
    if not coloured:
        return []

    # A comparison of all structures has already tried other starts and disturbances.
    findings = [] if found.compared else checks.moving_start(model, record, validation)
    if not any(output.fit_percent < GOOD_FIT for output in coloured):
        return findings

    factor = widening()
    if factor > _NOTABLE_WIDENING:
        finding = Finding(
            LinearKind.COLOURED_RESIDUALS,
            "The residuals aren't white, so the standard errors are up to {factor:.1f} times too "
            "small. The intervals allow for that.",
            {"factor": factor, "auto": keyword("noise", "auto")},
            cure="" if found.compared else "{auto} may narrow them.",
        )
        findings.append(finding)
    return findings


def _causes_of_other_start(
    model: Model, record: Record, validation: Validation, outputs: Sequence[OutputChecks]
) -> list[Finding]:
    """Why the better model has a start of its own, if it does."""
    if all(output.ranking[0].structure.start == "rest" for output in outputs):
        return []
    return checks.jittering_inputs(record) or checks.moving_start(model, record, validation)
