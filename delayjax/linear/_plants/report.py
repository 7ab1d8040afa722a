"""The lines that `identify` adds to a fit's report: transfer functions, notes and candidates."""

import numpy as np

from ..._inference.display import Grid
from ..._inference.report import number
from .._elements import Element, Oscillator
from .._models import Model, paths
from .._record import Record
from .candidates import CandidateSummary
from .identification import Identification
from .structure import NO_RESPONSE

_BEST_SHOWN = 3
"""The table of candidates has this many of the best, and then the best of each other shape."""


def _short(value: float) -> str:
    return number(value, 4)


def formula(element: Element) -> str:
    """The transfer function, in the factors that an engineer expects."""
    fields = vars(element)

    numerator = _short(fields["gain"])
    if "zero_time" in fields:
        sign = "-" if fields["zero_time"] < 0 else "+"
        numerator += f" (1 {sign} {_short(abs(fields['zero_time']))} s)"

    if isinstance(element, Oscillator):
        _, (square, linear, _) = element.coefficients()
        factors = [f"({number(square, 4)} s^2 + {number(linear, 4)} s + 1)"]
    else:
        lags = np.asarray(fields.get("time_constants", []))
        factors = ["s"] * element._integrators + [f"({_short(lag)} s + 1)" for lag in lags]
    denominator = factors[0] if len(factors) == 1 else f"({' '.join(factors)})"

    return f"{numerator} e^(-{number(element.dead_time, 4)} s) / {denominator}"


def _default_names(letter: str, count: int) -> list[str]:
    return [letter] if count == 1 else [f"{letter}{k}" for k in range(count)]


def formulas(model: Model, found: Identification) -> list[str]:
    """A line for each path, with its names and the unit of time."""
    n_outputs, n_inputs = model.shape
    outputs = found.naming.outputs or _default_names("y", n_outputs)
    inputs = found.naming.inputs or _default_names("u", n_inputs)
    unit = f", with time in {found.naming.time_unit}" if found.naming.time_unit else ""

    lines = []
    for i, j, element in paths(model._plant()):
        right_side = "0" if found.structure.shape == NO_RESPONSE else formula(element) + unit
        lines.append(f"{outputs[i]} / {inputs[j]} = {right_side}")
    return lines


def notes(model: Model, found: Identification, record: Record, skip: int) -> list[str]:
    """What was found or assumed, and needs no action."""
    assert model.operating_input is not None  # a fit stores it
    structure = found.structure
    is_integrating = structure.shape.model == "integrating"

    lines = []
    if found.loop == "excited":
        lines.append(
            "The loop was closed, but its set point or a test signal moved, so the log does "
            "identify the plant."
        )
    if found.compared and skip:
        lines.append(f"The first {skip} samples were simulated, but left out of the fit.")

    if structure.fits_operating_input:
        lines.append(f"The output is steady at an input of {number(model.operating_input[0], 4)}.")
    elif structure.start == "stepped":
        before = number(record.input_before[0], 4)
        lines.append(f"The input seems to have been {before} before the record, and is taken so.")

    if structure.drift and is_integrating and model.shape == (1, 1):
        # At this input, the integrator's slope cancels the drift.
        steady = model.operating_input[0] - model.drift / model.plant.gain
        lines.append(f"The output is steady at an input of {number(steady, 4)}.")
    return lines


def _shown_candidates(found: Identification) -> list[CandidateSummary]:
    """None for several outputs, or if the user chose both the shape and the disturbance."""
    ranking = found.rankings[0]
    structures = [row.structure for row in ranking if row.structure.shape != NO_RESPONSE]
    tried = {(structure.shape, structure.noise) for structure in structures}
    if len(found.rankings) > 1 or len(tried) < 2:
        return []

    shown = []
    shapes_seen = set()
    for rank, row in enumerate(ranking):
        if rank < _BEST_SHOWN or row.structure.shape not in shapes_seen:
            shown.append(row)
        shapes_seen.add(row.structure.shape)
    return shown


def candidate_table(found: Identification) -> list[Grid]:
    """The table of the structures that were compared; none if there was no choice."""
    shown = _shown_candidates(found)
    if not shown:
        return []

    header = ["candidate", "parameters", "gain", "dead time", "BIC above best", ""]
    rows = [
        [
            str(row.structure),
            str(row.parameters),
            _short(row.gain),
            _short(row.dead_time),
            f"{row.score - shown[0].score:.1f}",
            "chosen" if row.structure == found.structure else "",
        ]
        for row in shown
    ]
    return [Grid(header, rows)]
