"""Checks for the usual faults of an identification experiment.

Each returns the messages that `Fit.warnings` shows, and none if all is well. The thresholds are
rules of thumb, and change no estimate.
"""

from collections.abc import Sequence

import numpy as np

from .._inference.report import name_list
from .._inference.search import Search
from ._diagnostics import Validation
from ._elements import Element, Lags, LeadLags
from ._models import Linear, Model, paths
from ._record import Record

_NOT_WHITE = 0.01
"""The p-value of the test for whiteness below which the residuals get a warning."""


def constant_inputs(record: Record) -> list[str]:
    """Inputs that never leave their value from before the record."""
    constant = np.flatnonzero(np.all(np.asarray(record.u == record.input_before), axis=0))
    if not constant.size:
        return []
    which = f" {name_list([str(j) for j in constant])}" * (record.u.shape[1] > 1)
    return [
        f"The input{which} never changes, so the data says nothing of its effect. If it "
        "was stepped just before the record, give its earlier value as input_before."
    ]


def collinear_inputs(record: Record) -> list[str]:
    """Inputs of which one is nearly a combination of the others. None may be constant."""
    moves = np.asarray(record.u - record.input_before)
    if np.linalg.svd(moves / np.linalg.norm(moves, axis=0), compute_uv=False)[-1] < 0.01:
        return ["The inputs move together, so their effects can't be told apart."]
    return []


def dead_times_at_bounds(names: Sequence[str], search: Search) -> list[str]:
    """Dead times that ended on a bound, unless equal bounds fixed them there."""
    lines = []
    box = search.box
    for name, x, low, high in zip(names, search.best.x, box.lower, box.upper, strict=True):
        if name.endswith("dead_time") and x >= high > low:
            lines.append(
                f"{name} sits at its upper bound, {high:g}: it may be longer. Raise "
                "the bound, or max_dead_time."
            )
        elif name.endswith("dead_time") and x <= low < high:
            lines.append(
                f"The dead time {name} sits at its lower bound, {low:g}: the data shows no "
                "longer delay, or an extra pole stands in for it."
            )
    return lines


def doubtful_time_constants(elements: Sequence[Element], record: Record) -> list[str]:
    """Time constants that are too long for the record to show, or within 1% of each other."""
    lines = []
    for element in (e for e in elements if isinstance(e, Lags | LeadLags)):
        lags = np.sort(element.time_constants)
        if lags[-1] > 2 * np.ptp(record.ts) and isinstance(element, LeadLags):
            lines.append(
                f"A time constant of {lags[-1]:.3g} is far longer than the record, so the path "
                "acts as an integrator with a zero. Only its slope, "
                f"{element.gain / lags[-1]:.4g}, "
                "is known, and not its gain. That is all that tuning by SIMC or AMIGO needs."
            )
        elif lags[-1] > 2 * np.ptp(record.ts):
            lines.append(
                f"A time constant of {lags[-1]:.3g} is far longer than the record, so only the "
                "ratio of that path's gain to it is known. Record until the output settles; or "
                'if it never does, use model="integrating".'
            )
        if (np.diff(lags) < 0.01 * lags[1:]).any():
            lines.append(
                "Two time constants have met, so only their sum is well known. The response "
                'may overshoot: try model="underdamped", which is a linear.Oscillator.'
            )
    return lines


def _assumes_rest(model: Linear) -> bool:
    """Whether the model has neither an initial state nor a drift to explain a start in motion."""
    if not isinstance(model, Model) or model.initial_state is not None:
        return False
    return not any(element._integrators for *_, element in paths(model._disturbance()))


def _starts_in_motion(record: Record, errors: np.ndarray, measured: np.ndarray) -> bool:
    """Whether one output begins far from its simulation, or drifts before any input moves."""
    usable = np.flatnonzero(~np.isnan(errors))
    # 1.5 median absolute deviations estimate a standard deviation, whatever the start does.
    typical = 1.5 * np.median(abs(errors[usable] - np.median(errors[usable])))
    limit = max(4 * typical, 0.02 * np.ptp(measured[usable]))
    moved = np.flatnonzero(np.any(np.asarray(record.u != record.input_before), axis=1))
    quiet = usable[usable <= moved[0]] if moved.size else usable[:0]
    third = quiet.size // 3
    drift = errors[quiet[:third]].mean() - errors[quiet[-third:]].mean() if third > 1 else 0
    return bool(max(abs(errors[usable[:3]].mean() - np.median(errors[usable])), abs(drift)) > limit)


def _input_only_jitters(record: Record) -> bool:
    """Whether some input stays within 10% of its level, and varies there much as noise does."""
    u = np.asarray(record.u)
    level = np.vstack([u, np.asarray(record.input_before)[None]])
    narrow = np.ptp(level, axis=0) < 0.1 * abs(level).max(axis=0)
    return bool((narrow & (np.diff(u, axis=0).var(axis=0) > u.var(axis=0))).any())


def moving_start(model: Linear, record: Record, validation: Validation) -> list[str]:
    """A transient at the start that the model can't have."""
    outputs = zip(validation.simulation_errors.T, np.asarray(record.y).T, strict=True)
    if not (_assumes_rest(model) and any(_starts_in_motion(record, *output) for output in outputs)):
        return []
    return [
        "The record doesn't seem to start at rest, which biases the estimates. Estimate "
        'the initial state (initial="estimate"), or leave the first samples out (skip).'
    ]


def is_coloured(record: Record, validation: Validation) -> np.ndarray:
    """Which outputs' residuals are correlated."""
    # The residuals of data without noise are numerical error, which need not be white.
    noisy = validation.rms > 1e-5 * np.nanstd(np.asarray(record.y), axis=0)
    return noisy & (validation.whiteness < _NOT_WHITE)


def jittering_inputs(record: Record) -> list[str]:
    """For a fit that has failed, inputs that may never have been moved."""
    return [
        "An input only jitters about one level, so its gain may mean nothing. If it "
        "was stepped just before the record, give its earlier value as input_before."
    ] * _input_only_jitters(record)


def residual_patterns(model: Linear, record: Record, validation: Validation) -> list[str]:
    """Errors with a pattern: a transient at the start, or autocorrelation."""
    lines = moving_start(model, record, validation)
    if (coloured := is_coloured(record, validation)).any():
        which = name_list([str(i) for i in np.flatnonzero(coloured)])
        lines.append(
            f"The residuals{f' of output {which}' * (coloured.size > 1)} aren't white, so the "
            "standard errors are too small. interval() allows for that; a better plant or "
            "disturbance model would cure it."
        )
        lines += jittering_inputs(record)
    return lines


def outliers(record: Record, validation: Validation) -> list[str]:
    """Each output's residuals that lie far beyond the rest."""
    lines = []
    for i, errors in enumerate(abs(validation.residuals).T):
        typical = max(np.nanquantile(errors, 0.9), 1e-3 * np.nanstd(np.asarray(record.y)[:, i]))
        far = np.flatnonzero(errors > 8 * typical)
        if far.size:
            times = name_list([f"{t:.10g}" for t in record.ts[far]])
            lines.append(
                f"Sample {name_list([*map(str, far)])} of output {i} (time {times}) lies far from "
                "the model. If it is a fault of the sensor, mark it as missing."
            )
    return lines
