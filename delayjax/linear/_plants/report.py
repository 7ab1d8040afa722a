"""The lines of an identified model's report: the verdict, the transfer function, the candidates."""

from typing import TYPE_CHECKING

import numpy as np

from ..._inference.display import Block, Grid
from ..._inference.report import number
from .._elements import Element, Oscillator
from .candidates import CandidateSummary
from .findings import verdict
from .identification import Identification
from .structure import NO_RESPONSE

if TYPE_CHECKING:
    from .._result import Fit

_SHOWN = 3


def formula(element: Element) -> str:
    """The transfer function, in the factors that an engineer expects."""
    fields = vars(element)

    def short(value: float) -> str:
        return number(value, 4)

    top = short(fields["gain"])
    if "zero_time" in fields:
        top += f" (1 {'-' if fields['zero_time'] < 0 else '+'} {short(abs(fields['zero_time']))} s)"
    factors = ["s"] * element._integrators
    factors += [f"({short(lag)} s + 1)" for lag in np.asarray(fields.get("time_constants", []))]
    if isinstance(element, Oscillator):
        square, linear, _ = map(short, np.asarray(element.coefficients()[1]))
        factors = [f"({square} s^2 + {linear} s + 1)"]
    bottom = factors[0] if len(factors) == 1 else f"({' '.join(factors)})"
    return f"{top} e^(-{short(element.dead_time)} s) / {bottom}"


def formulas(fit: "Fit", found: Identification) -> list[str]:
    """A line for each path, with its names and the unit of time."""
    outputs, inputs = fit.model.shape
    naming = found.naming
    lines = []
    ys = naming.outputs or [f"y{i}" if outputs > 1 else "y" for i in range(outputs)]
    us = naming.inputs or [f"u{j}" if inputs > 1 else "u" for j in range(inputs)]
    unit = f", with time in {naming.time_unit}" * bool(naming.time_unit)
    for i, j, element in fit._paths():
        silent = found.structure.shape == NO_RESPONSE
        lines.append(f"{ys[i]} / {us[j]} = " + ("0" if silent else formula(element) + unit))
    return lines


def notes(fit: "Fit", found: Identification) -> list[str]:
    """What was found or assumed, and needs no action."""
    model = fit.model
    lines = []
    if found.loop == "excited":
        lines.append(
            "The loop was closed, but its set point or a test signal moved, so the log does "
            "identify the plant."
        )
    if found.compared and (skip := int(fit._data.setting.skip)):
        lines.append(f"The first {skip} samples were simulated, but left out of the fit.")
    if "operating_input" in fit.params:
        lines.append(f"The output is steady at an input of {number(model.operating_input[0], 4)}.")
    elif found.structure.start == "stepped":
        before = number(fit._data.setting.record.input_before[0], 4)
        lines.append(f"The input seems to have been {before} before the record, and is taken so.")
    if (
        found.structure.drift
        and found.structure.shape.model == "integrating"
        and model.shape == (1, 1)
    ):
        steady = number(model.operating_input[0] - model.drift / model.plant.gain, 4)
        lines.append(f"The output is steady at an input of {steady}.")
    return lines


def shown_candidates(found: Identification) -> list[CandidateSummary]:
    """For a single output: the best, and the best of each other shape."""
    ranking = found.rankings[0]
    tried = {row.structure[:2] for row in ranking if row.structure.shape != NO_RESPONSE}
    if len(found.rankings) > 1 or len(tried) < 2:
        return []
    firsts = {row.structure.shape: row for row in reversed(ranking)}.values()
    return [row for rank, row in enumerate(ranking) if row in firsts or rank < _SHOWN]


def summary(fit: "Fit", found: Identification) -> list[Block]:
    """The lines below the title."""
    blocks: list[Block] = [
        f"Verdict: {verdict(fit._findings())}",
        *formulas(fit, found),
        *notes(fit, found),
    ]
    if rows := shown_candidates(found):
        cells = [
            [
                str(row.structure),
                str(row.parameters),
                number(row.gain, 4),
                number(row.dead_time, 4),
                f"{row.score - rows[0].score:.1f}",
                "chosen" * (row.structure == found.structure),
            ]
            for row in rows
        ]
        blocks.append(
            Grid(["candidate", "parameters", "gain", "dead time", "BIC above best", ""], cells)
        )
    return blocks
