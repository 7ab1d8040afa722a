"""`tune`: the checks on its arguments, and the stages in order."""

import numpy as np

from ..._inference.findings import Finding
from ..._keywords import keyword
from .._elements import Element
from .._models import Model
from .._result import Fit
from .design import POOR_PEAK, design
from .factors import Factors, factorise
from .findings import TuningKind
from .result import Tuning
from .rules import NAMES
from .worst_case import worst_case


def tune(
    element: Element | Model | Fit,
    rule: str = "simc",
    controller: str = "pi",
    closed_loop_time: float | None = None,
) -> Tuning:
    """PI or PID settings in ideal form, with the loop's margins from the exact delay.

    Args:
        element: A transfer function; or a `Model` or `Fit` with one input and one output. A fit
            also gives the worst margins over its uncertainty.
        rule: "simc", "lambda" or "amigo".
        controller: "pi" or "pid".
        closed_loop_time: The time constant asked of the loop, in the model's unit of time; longer
            is slower and more robust. By default it is the effective dead time, or three times
            that for lambda on an integrating plant, and is lengthened if the loop would be
            fragile. AMIGO takes none.

    Raises:
        ValueError: If the fit can't be trusted; the plant is unstable, has no gain or integrates
            twice; there is neither a dead time nor a `closed_loop_time`; or the one given makes
            the loop unstable.

    Example:
        >>> tuning = tune(first_order(2, 10, 2.5))
        >>> round(tuning.gain, 2), round(tuning.integral_time, 2), round(tuning.gain_margin, 2)
        (1.0, 10.0, 3.14)
    """
    closed_loop_time = check_choices(rule, controller, closed_loop_time)
    fit = element if isinstance(element, Fit) else None
    subject = element if fit is None else _trusted_model(fit)
    plant = _checked_plant(_only_path(subject))
    sample_time = 0.0 if fit is None else float(fit._data.setting.record.dt)

    chosen, notes = design(plant, rule, controller, closed_loop_time, sample_time)
    settings = chosen.settings()
    found = chosen.margins(plant)

    worst = None
    warnings = []
    if fit is not None:
        worst, warnings = worst_case(fit, settings, found)
    if found.peak_sensitivity > POOR_PEAK:
        warning = Finding(
            TuningKind.HIGH_PEAK_SENSITIVITY,
            "The peak sensitivity is {peak:.3g}. Above {limit:g} a loop rings, and tolerates "
            "little error in the model.",
            {"peak": found.peak_sensitivity, "limit": POOR_PEAK},
            cure="Choose a longer closed-loop time with SIMC or lambda.",
        )
        warnings.append(warning)

    return Tuning(
        rule=rule,
        controller=controller,
        closed_loop_time=chosen.closed_loop_time,
        **settings._asdict(),
        **found._asdict(),
        worst=worst,
        _findings=warnings + notes,
        _plant=plant,
        _reduced=chosen.model,
    )


def check_choices(rule: str, controller: str, closed_loop_time: float | None) -> float | None:
    """Raise for arguments that suit no plant. Returns the closed-loop time as a Python number."""
    if rule not in tuple(NAMES):
        raise ValueError(f'rule must be "simc", "lambda" or "amigo", got {rule!r}.')
    if controller not in ("pi", "pid"):
        raise ValueError(f'controller must be "pi" or "pid", got {controller!r}.')
    if closed_loop_time is None:
        return None
    if rule == "amigo":
        raise ValueError(
            f"AMIGO takes no closed-loop time, got {closed_loop_time}. Leave it out, or use the "
            'rule "simc" or "lambda".'
        )
    time = np.asarray(closed_loop_time)
    if time.ndim or time.dtype.kind not in "iuf" or not 0 < time < np.inf:
        option = keyword("closed_loop_time")
        raise ValueError(f"{option} must be a positive number, got {closed_loop_time!r}.")
    return float(time)


def _trusted_model(fit: Fit) -> Model:
    if fit._batch_shape():
        raise ValueError("tune takes one fit, but this is a batch. Tune each member on its own.")
    reason = fit._distrust()
    if reason:
        raise ValueError(f"No settings are given, since the model can't be trusted: {reason}.")
    return fit.model


def _only_path(subject: object) -> Element:
    if isinstance(subject, Element):
        return subject
    if not isinstance(subject, Model):
        raise TypeError(
            "tune needs a transfer function, such as first_order(gain, time_constant, dead_time), "
            f"or a Model or Fit that has one; got {type(subject).__name__}."
        )

    path = subject._plant()[0][0] if subject.shape == (1, 1) else None
    if path is None:
        raise ValueError(
            "tune needs one path from one input to one output, but the model's outputs and inputs "
            f"number {subject.shape}. Give it the element of model.plant that the loop closes."
        )
    return path


def _checked_plant(element: Element) -> Factors:
    plant = factorise(element)
    if not plant.gain:
        raise ValueError(
            "The plant's steady-state gain is 0, so no controller can hold its output at a set "
            "point. Check the model, or choose an input that has a lasting effect."
        )
    if plant.has_unstable_poles:
        poles = (-1 / plant.lags).tolist()
        rightmost = max(poles, key=lambda pole: pole.real)
        pole = rightmost if rightmost.imag else rightmost.real
        raise ValueError(
            f"The plant is unstable or undamped, with a pole at {pole:.3g}, and the rules are not "
            "for such plants. If it only drifts, use an integrating model; otherwise stabilise it "
            "by an inner loop first."
        )
    if plant.integrators > 1:
        raise ValueError(
            f"The plant has {plant.integrators} integrators, and the rules allow one. Close an "
            "inner loop on the output's rate first, and tune the outer loop on that."
        )
    return plant
