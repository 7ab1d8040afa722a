"""Checks for the usual faults of an identification experiment.

Each returns its findings, and none if all is well. `linear.fit` lists them as they come, and
`_plants/findings.py` ranks them for `identify`. The thresholds are rules of thumb, and change no
estimate.
"""

import enum
from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np

from .._inference.findings import Finding, Severity
from .._inference.report import name_list
from .._keywords import Keyword, keyword
from .._optimize.criterion import Box
from ._diagnostics import Validation
from ._elements import Element, Lags, LeadLags
from ._models import Linear, Model, paths
from ._record import Record

_NOT_WHITE = 0.01
"""The p-value of the test for whiteness below which the residuals get a warning."""
_COLLINEAR = 0.01
"""Inputs of unit length move together if their least singular value is below this."""
_EQUAL_LAGS = 0.01
"""Two time constants have met if they differ by less than this share."""
_OUTLIER = 8
"""An outlier is this many times the 90th percentile of the residuals' sizes."""

_GIVE_INPUT_BEFORE = (
    "If it was stepped just before the record, give its earlier value as {input_before}."
)


class LinearKind(enum.StrEnum):
    """What a `Finding` of a linear fit is about."""

    CONSTANT_INPUT = enum.auto()
    JITTERING_INPUT = enum.auto()
    COLLINEAR_INPUTS = enum.auto()
    DEAD_TIME_AT_UPPER_BOUND = enum.auto()
    DEAD_TIME_AT_LOWER_BOUND = enum.auto()
    ACTS_AS_INTEGRATOR = enum.auto()
    RECORD_TOO_SHORT = enum.auto()
    EQUAL_TIME_CONSTANTS = enum.auto()
    MOVING_START = enum.auto()
    COLOURED_RESIDUALS = enum.auto()
    OUTLIERS = enum.auto()
    NOISE_RATIO_ONLY = enum.auto()

    # Only `identify` finds these.
    NO_RESPONSE = enum.auto()
    BETTER_MODEL = enum.auto()
    POOR_FIT = enum.auto()
    POOR_VALIDATION = enum.auto()
    UPSET = enum.auto()
    HIDDEN_BY_FEEDBACK = enum.auto()
    DROPOUTS = enum.auto()
    HELD_VALUES = enum.auto()


def distrusting(finding: Finding, reason: str) -> Finding:
    """The finding as a failure. The verdict and `tune`'s refusal quote `reason`, a few words."""
    values = {**finding.values, "distrust": reason}
    return replace(finding, values=values, severity=Severity.FAILURE)


def reason_to_distrust(findings: Iterable[Finding]) -> str | None:
    """The reason of the first finding that went through `distrusting`, if any did."""
    for finding in findings:
        if "distrust" in finding.values:
            return str(finding.values["distrust"])
    return None


def constant_inputs(record: Record) -> list[Finding]:
    """Inputs that never leave their value from before the record."""
    is_constant = np.all(np.asarray(record.u == record.input_before), axis=0)
    if not is_constant.any():
        return []

    subject = "The input {inputs}" if is_constant.size > 1 else "The input"
    finding = Finding(
        LinearKind.CONSTANT_INPUT,
        f"{subject} never changes, so the data says nothing of its effect.",
        {"inputs": _listed(np.flatnonzero(is_constant)), "input_before": keyword("input_before")},
        cure=_GIVE_INPUT_BEFORE,
    )
    return [distrusting(finding, "an input never changes")]


def _listed(positions: np.ndarray) -> str:
    return name_list([str(position) for position in positions])


def collinear_inputs(record: Record) -> list[Finding]:
    """Inputs of which one is nearly a combination of the others. None may be constant."""
    moves = np.asarray(record.u - record.input_before)
    directions = moves / np.linalg.norm(moves, axis=0)
    singular_values = np.linalg.svd(directions, compute_uv=False)
    if singular_values[-1] < _COLLINEAR:
        statement = "The inputs move together, so their effects can't be told apart."
        return [Finding(LinearKind.COLLINEAR_INPUTS, statement)]
    return []


def dead_times_at_bounds(names: Sequence[str], x: np.ndarray, box: Box) -> list[Finding]:
    """Dead times among the estimates `x` that ended on a bound, unless equal bounds fixed them."""
    findings = []
    for name, value, low, high in zip(names, x, box.lower, box.upper, strict=True):
        if not name.endswith("dead_time") or not low < high:
            continue
        if value >= high:
            finding = Finding(
                LinearKind.DEAD_TIME_AT_UPPER_BOUND,
                "{name} sits at its upper bound, {bound:g}: it may be longer.",
                {"name": name, "bound": float(high), "max_dead_time": keyword("max_dead_time")},
                cure="Raise the bound, or {max_dead_time}.",
            )
            findings.append(finding)
        elif value <= low:
            finding = Finding(
                LinearKind.DEAD_TIME_AT_LOWER_BOUND,
                "The dead time {name} sits at its lower bound, {bound:g}: the data shows no "
                "longer delay, or an extra pole stands in for it.",
                {"name": name, "bound": float(low)},
            )
            findings.append(finding)
    return findings


def doubtful_time_constants(elements: Sequence[Element], record: Record) -> list[Finding]:
    """Time constants that are too long for the record to show, or that have met."""
    findings = []
    for element in elements:
        if not isinstance(element, Lags | LeadLags):
            continue
        lags = np.sort(element.time_constants)
        if lags[-1] > 2 * np.ptp(record.ts):
            findings.append(_long_time_constant(element, float(lags[-1])))
        if (np.diff(lags) < _EQUAL_LAGS * lags[1:]).any():
            findings.append(_equal_time_constants())
    return findings


def _long_time_constant(element: Lags | LeadLags, lag: float) -> Finding:
    if isinstance(element, LeadLags):
        return Finding(
            LinearKind.ACTS_AS_INTEGRATOR,
            "A time constant of {lag:.3g} is far longer than the record, so the path acts as an "
            "integrator with a zero. Only its slope, {slope:.4g}, is known, and not its gain. "
            "That is all that tuning by SIMC or AMIGO needs.",
            {"lag": lag, "slope": float(element.gain) / lag},
        )
    return Finding(
        LinearKind.RECORD_TOO_SHORT,
        "A time constant of {lag:.3g} is far longer than the record, so only the ratio of that "
        "path's gain to it is known.",
        {"lag": lag, "integrating": keyword("model", "integrating")},
        cure="Record until the output settles; or if it never does, use {integrating}.",
    )


def _equal_time_constants() -> Finding:
    option = keyword("model", "underdamped")
    # The name of the class means nothing to a user of the command.
    underdamped = Keyword(f"{option.python}, which is a linear.Oscillator", option.command)
    return Finding(
        LinearKind.EQUAL_TIME_CONSTANTS,
        "Two time constants have met, so only their sum is well known.",
        {"underdamped": underdamped},
        cure="The response may overshoot: try {underdamped}.",
    )


def _assumes_rest(model: Linear) -> bool:
    """Whether the model has neither an initial state nor a drift to explain a start in motion."""
    if not isinstance(model, Model) or model.initial_state is not None:
        return False
    return not any(path.element._integrators for path in paths(model._disturbance()))


def _starts_in_motion(record: Record, errors: np.ndarray, measured: np.ndarray) -> bool:
    """Whether one output begins far from its simulation, or drifts before any input moves."""
    usable = np.flatnonzero(~np.isnan(errors))
    centre = np.median(errors[usable])
    # 1.5 median absolute deviations estimate a standard deviation, whatever the start does.
    deviation = 1.5 * np.median(abs(errors[usable] - centre))
    limit = max(4 * deviation, 0.02 * np.ptp(measured[usable]))

    first_error = errors[usable[:3]].mean() - centre

    moved = np.flatnonzero(np.any(np.asarray(record.u != record.input_before), axis=1))
    before_first_move = usable[usable <= moved[0]] if moved.size else usable[:0]
    third = before_first_move.size // 3
    drift = 0
    if third > 1:
        drift = errors[before_first_move[:third]].mean() - errors[before_first_move[-third:]].mean()

    return bool(max(abs(first_error), abs(drift)) > limit)


def moving_start(model: Linear, record: Record, validation: Validation) -> list[Finding]:
    """A transient at the start that the model can't have."""
    if not _assumes_rest(model):
        return []
    outputs = zip(validation.simulation_errors.T, np.asarray(record.y).T, strict=True)
    if not any(_starts_in_motion(record, errors, measured) for errors, measured in outputs):
        return []

    finding = Finding(
        LinearKind.MOVING_START,
        "The record doesn't seem to start at rest, which biases the estimates.",
        {"estimate": keyword("initial", "estimate"), "skip": Keyword("skip", "--skip N")},
        cure="Estimate the initial state ({estimate}), or leave the first samples out ({skip}).",
    )
    return [finding]


def is_coloured(record: Record, validation: Validation) -> np.ndarray:
    """Which outputs' residuals are correlated."""
    # The residuals of data without noise are numerical error, which need not be white.
    is_noisy = validation.rms > 1e-5 * np.nanstd(np.asarray(record.y), axis=0)
    return is_noisy & (validation.whiteness < _NOT_WHITE)


def jittering_inputs(record: Record) -> list[Finding]:
    """For a fit that has failed: an input that stays near its level, and varies as noise does."""
    u = np.asarray(record.u)
    levels = np.vstack([u, np.asarray(record.input_before)[None]])
    is_narrow = np.ptp(levels, axis=0) < 0.1 * abs(levels).max(axis=0)
    # The differences of white noise have twice its variance, and those of steps far less.
    is_rough = np.diff(u, axis=0).var(axis=0) > u.var(axis=0)
    if not (is_narrow & is_rough).any():
        return []

    finding = Finding(
        LinearKind.JITTERING_INPUT,
        "An input only jitters about one level, so its gain may mean nothing.",
        {"input_before": keyword("input_before")},
        cure=_GIVE_INPUT_BEFORE,
    )
    return [finding]


def residual_patterns(model: Linear, record: Record, validation: Validation) -> list[Finding]:
    """Errors with a pattern: a transient at the start, or autocorrelation."""
    findings = moving_start(model, record, validation)
    coloured = is_coloured(record, validation)
    if not coloured.any():
        return findings

    subject = "The residuals of output {outputs}" if coloured.size > 1 else "The residuals"
    finding = Finding(
        LinearKind.COLOURED_RESIDUALS,
        f"{subject} aren't white, so the standard errors are too small.",
        {"outputs": _listed(np.flatnonzero(coloured))},
        cure="interval() allows for that; a better plant or disturbance model would cure it.",
    )
    return [*findings, finding, *jittering_inputs(record)]


def outliers(record: Record, validation: Validation) -> list[Finding]:
    """Each output's residuals that lie far beyond the rest."""
    findings = []
    for output, sizes in enumerate(abs(validation.residuals).T):
        # The floor keeps the round-off of data without noise from counting.
        floor = 1e-3 * np.nanstd(np.asarray(record.y)[:, output])
        typical = max(np.nanquantile(sizes, 0.9), floor)
        far = np.flatnonzero(sizes > _OUTLIER * typical)
        if not far.size:
            continue

        times = name_list([f"{t:.10g}" for t in record.ts[far]])
        finding = Finding(
            LinearKind.OUTLIERS,
            "Sample {samples} of output {output} (time {times}) lies far from the model.",
            {"samples": _listed(far), "output": output, "times": times},
            cure="If it is a fault of the sensor, mark it as missing.",
        )
        findings.append(finding)
    return findings


NOISE_RATIO_ONLY = Finding(
    LinearKind.NOISE_RATIO_ONLY,
    "Least squares identifies only the ratio of the disturbance's gain to measurement_sd.",
    cure="Likelihood() gives both.",
    severity=Severity.NOTE,
)
"""For a model with a disturbance that is fitted by least squares."""
