"""A rule applied to a plant: settings from the reduced model, checked on the full one."""

from typing import NamedTuple

from ..._inference.findings import Finding, Severity
from ..._keywords import keyword
from . import rules
from .factors import Factors
from .findings import TuningKind
from .margins import Margins, margins
from .reduction import ReducedPlant, reduce
from .rules import Settings

POOR_PEAK = 2.0
"""A peak sensitivity above this gets a warning."""

_DETUNE_ABOVE = 2.2
_DETUNE_TO = 1.7
"""About the peak sensitivity that SIMC gives on the plants for which it is exact."""

_DETUNING_FACTOR = 1.1
_MOST_DETUNING_STEPS = 200


class Design(NamedTuple):
    """A rule, and all that it is applied to."""

    rule: str
    derivative: bool
    model: ReducedPlant
    closed_loop_time: float | None
    slowing: float = 1.0
    """AMIGO has no closed-loop time to lengthen, so its gain is divided by this."""

    def settings(self) -> Settings:
        if self.closed_loop_time is None:
            gain, integral_time, derivative_time = rules.amigo(self.model, self.derivative)
            # On an integrator, less gain with the same integral time makes the loop oscillate.
            stretch = self.slowing if self.model.integrating else 1.0
            return Settings(gain / self.slowing, integral_time * stretch, derivative_time)
        if self.rule == "simc":
            return rules.simc(self.model, self.closed_loop_time)
        return rules.lambda_rule(self.model, self.closed_loop_time, self.derivative)

    def margins(self, plant: Factors) -> Margins:
        return margins(self.settings().loop(plant))

    def slower(self, factor: float) -> "Design":
        if self.closed_loop_time is None:
            return self._replace(slowing=self.slowing * factor)
        return self._replace(closed_loop_time=self.closed_loop_time * factor)


def design(
    plant: Factors, rule: str, controller: str, closed_loop_time: float | None, sample_time: float
) -> tuple[Design, list[Finding]]:
    """A design that is stable on `plant`, and notes on where it departs from what was asked."""
    notes = []
    assumed = plant._replace(dead_time=max(plant.dead_time, sample_time))
    if plant.dead_time < sample_time:
        note = Finding(
            TuningKind.DEAD_TIME_UNDER_A_SAMPLE,
            "The dead time, {dead_time:.3g}, is under one sample, so the rule takes it as "
            "{sample_time:.3g}. The margins are those of the fitted dead time.",
            {"dead_time": plant.dead_time, "sample_time": sample_time},
            severity=Severity.NOTE,
        )
        notes.append(note)

    first = _by_the_rule(assumed, rule, controller, closed_loop_time, notes)
    found = first.margins(plant)
    if closed_loop_time is None and found.peak_sensitivity > _DETUNE_ABOVE:
        detuned = _detune(first, plant)
        return detuned, [_detuning_note(first, detuned, found), *notes]
    if not found.stable:
        safe_time = _detune(first, plant).closed_loop_time
        raise ValueError(
            f"With a closed-loop time of {closed_loop_time:g} the loop is unstable on the full "
            f"model, so no settings are given. Use {safe_time:.3g} or more."
        )
    return first, notes


def _by_the_rule(
    plant: Factors, rule: str, controller: str, closed_loop_time: float | None, notes: list[Finding]
) -> Design:
    """The design before any check. What the user should know is added to `notes`."""
    derivative = controller == "pid" and plant.relative_degree > 0
    order = 2 if derivative and rule != "amigo" else 1
    model = reduce(plant, order, closed_loop_time)

    if not model.dead_time and closed_loop_time is None:
        other_rules = ', with the rule "simc" or "lambda"' if rule == "amigo" else ""
        raise ValueError(
            f"The dead time is 0, so nothing limits the speed that {rules.NAMES[rule]} asks of "
            f"the loop. Give {keyword('closed_loop_time')}, the time constant that you want of "
            f"the loop{other_rules}."
        )
    if rule != "amigo" and closed_loop_time is None:
        dead_times = 3 if rule == "lambda" and model.integrating else 1
        closed_loop_time = model.dead_time * dead_times

    if not model.lag and closed_loop_time is not None:
        model = model._replace(lag=(model.dead_time or closed_loop_time) / 3)
        note = Finding(
            TuningKind.NO_LAG,
            "The model leaves the rule no lag, and the ideal form can't express pure integral "
            "action. So the rule takes a lag of {lag:.3g}.",
            {"lag": model.lag},
            severity=Severity.NOTE,
        )
        notes.append(note)

    chosen = Design(rule, derivative, model, closed_loop_time)
    if controller == "pid" and not chosen.settings().derivative_time:
        note = Finding(
            TuningKind.NO_DERIVATIVE,
            "The derivative time is 0, as {reason}.",
            {"reason": _why_no_derivative(chosen)},
            severity=Severity.NOTE,
        )
        notes.append(note)
    return chosen


def _why_no_derivative(chosen: Design) -> str:
    if not chosen.derivative:
        return "the plant's output jumps with its input, and a derivative of that is unbounded"
    if chosen.rule == "simc":
        return "SIMC uses it only to cancel a second lag, and there is none"
    return "the model leaves it no lag or dead time to offset"


def _detune(start: Design, plant: Factors) -> Design:
    """The first of ever slower designs that is robust on `plant`."""
    for step in range(1, _MOST_DETUNING_STEPS):
        candidate = start.slower(_DETUNING_FACTOR**step)
        if candidate.margins(plant).peak_sensitivity <= _DETUNE_TO:
            return candidate
    raise ValueError(
        f"{rules.NAMES[start.rule]} finds no robust settings for this plant, however far it is "
        "detuned. Check the model, or design a controller for it by another method."
    )


def _detuning_note(first: Design, detuned: Design, found: Margins) -> Finding:
    fault = "a peak sensitivity of {peak:.3g}" if found.stable else "an unstable loop"
    if detuned.closed_loop_time is not None:
        change = "the closed-loop time is {new_time:.3g} in place of {old_time:.3g}"
    elif first.model.integrating:
        change = "the gain is divided by {slowing:.3g}, and the integral time multiplied by it"
    else:
        change = "the gain is divided by {slowing:.3g}"
    return Finding(
        TuningKind.DETUNED,
        "The rule works from an approximation, and on the full model its settings give "
        f"{fault}. They are detuned: {change}.",
        {
            "peak": found.peak_sensitivity,
            "slowing": detuned.slowing,
            "old_time": first.closed_loop_time,
            "new_time": detuned.closed_loop_time,
        },
        severity=Severity.NOTE,
    )
