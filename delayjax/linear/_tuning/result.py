"""`Tuning`: a controller's settings and margins, with their report and figure."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from ... import _plots as plots
from ..._inference.display import Alert, Block, Grid, Printed
from ..._inference.findings import Finding, in_words
from ..._inference.report import number, plain
from .factors import Factors
from .margins import Margins
from .reduction import ReducedPlant
from .rules import NAMES, Settings
from .simulation import step_responses

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MARGIN_LABELS = "peak sensitivity", "gain margin", "phase margin, degrees", "delay margin"


@dataclass(frozen=True, repr=False, eq=False)
class Tuning(Printed):
    """The result of `linear.tune`. Print it for a report.

    Times are in the model's unit.

    Attributes:
        gain: In units of the plant's input for one of its output, with the sign of its gain.
        closed_loop_time: The one that the rule used, after any detuning; None for AMIGO.
        peak_sensitivity: The largest value of 1 / |1 + loop| over all frequencies.
        gain_margin: The factor by which the gain can rise before the loop is unstable.
        phase_margin: In degrees.
        delay_margin: The extra dead time that makes the loop unstable.
        worst: For a fit, the worst of those four over the plant's 95% region, under the same
            names; otherwise None. If the loop can be unstable, they are infinity and zeros.
    """

    rule: str
    controller: str
    closed_loop_time: float | None
    gain: float
    integral_time: float
    derivative_time: float
    peak_sensitivity: float
    gain_margin: float
    phase_margin: float
    delay_margin: float
    worst: Margins | None
    _findings: list[Finding]
    _plant: Factors
    _reduced: ReducedPlant

    @property
    def warnings(self) -> list[str]:
        """What a user of the settings should know."""
        return in_words(self._findings)

    @property
    def form(self) -> str:
        """Always "ideal": gain (1 + 1 / (integral_time s) + derivative_time s)."""
        return "ideal"

    def to_dict(self) -> dict[str, Any]:
        """The result as plain numbers, ready for JSON; None stands for infinity."""
        names = (
            "rule",
            "controller",
            "form",
            "closed_loop_time",
            *Settings._fields,
            *Margins._fields,
        )
        own = {name: getattr(self, name) for name in names}
        worst = None if self.worst is None else self.worst._asdict()
        return plain(own | {"worst": worst, "warnings": self.warnings})

    def plot(
        self,
        path: plots.Path = None,
        *,
        xlabel: str | None = None,
        ylabel: plots.Labels = None,
        log: plots.Log = False,
        ax: plots.Panels = None,
    ) -> "Figure":
        """Draw the output and the controller's move after a set-point step and after a load step.

        The load adds to the plant's input, and the derivative acts on the measurement alone.
        The arguments are those of `delayjax.Fit.plot`. `ylabel` labels "output" and "controller",
        and `ax` has up to four axes: for the two outputs, and then the two moves.
        """
        options = plots.PlotOptions(path, xlabel, ylabel, log, ax)
        settings = Settings(self.gain, self.integral_time, self.derivative_time)
        to_set_point, to_load = step_responses(self._plant, settings)
        return plots.tuning_figure(to_set_point, to_load, self._caption(), options)

    def _labelled_settings(self) -> dict[str, float]:
        settings = {"gain": self.gain, "integral time": self.integral_time}
        if self.controller == "pid":
            settings["derivative time"] = self.derivative_time
        return settings

    def _caption(self) -> str:
        settings = [f"{label} {value:.4g}" for label, value in self._labelled_settings().items()]
        return f"{self._headline()}\n{', '.join(settings)} (ideal form)"

    def _headline(self) -> str:
        time = self.closed_loop_time
        speed = "" if time is None else f", for a closed-loop time of {time:.4g}"
        return f"{self.controller.upper()} settings by {NAMES[self.rule]}{speed}"

    def _report(self) -> list[Block]:
        derivative = " + derivative time de/dt" if self.controller == "pid" else ""
        form = f"gain (e + integral of e / integral time{derivative})"
        rows = [[label, number(value, 4)] for label, value in self._labelled_settings().items()]
        return [
            self._headline(),
            f"Ideal form: u = {form}, with e = set point - output",
            f"Model for the rule: {_formula(self._reduced)}",
            Grid(["setting", "value"], rows),
            self._margin_table(),
            *map(Alert, self.warnings),
        ]

    def _margin_table(self) -> Grid:
        columns: dict[str, list[str]] = {"margin": list(_MARGIN_LABELS)}
        columns["full model"] = [number(getattr(self, name), 4) for name in Margins._fields]
        if self.worst is not None:
            cells = [number(value, 4) if self.worst.stable else "unstable" for value in self.worst]
            columns["worst in 95% region"] = cells
        rows = list(zip(*columns.values(), strict=True))
        return Grid(header=list(columns), rows=rows)


def _formula(model: ReducedPlant) -> str:
    if model.damping < 1:
        factors = [f"({model.lag**2:.4g} s^2 + {2 * model.damping * model.lag:.4g} s + 1)"]
    else:
        lags = [lag for lag in (model.lag, model.second_lag) if lag]
        factors = ["s" if lag == float("inf") else f"({lag:.4g} s + 1)" for lag in lags]

    denominator = " ".join(factors) or "1"
    if len(factors) > 1:
        denominator = f"({denominator})"
    delay = f" e^(-{model.dead_time:.4g} s)" if model.dead_time else ""
    return f"{model.gain:.4g}{delay} / {denominator}"
