"""`--export`: the measured and the fitted series as CSV."""

import csv
from pathlib import Path

import numpy as np

from .. import linear
from .logs import PlantLog


def _as_text(cell: str) -> str:
    """With an apostrophe in front, if a spreadsheet would run it as a formula."""
    is_formula = cell.startswith(("\t", "\r", "\n")) or cell.lstrip()[:1] in tuple("=+-@")
    return "'" * is_formula + cell


def _digits(values: np.ndarray) -> list[str]:
    return ["" if np.isnan(value) else repr(float(value)) for value in values]


def _is_number(text: str) -> bool:
    try:
        float(text.replace(",", "."))
    except ValueError:
        return False
    return True


def export(path: Path, log: PlantLog, fit: linear.Fit) -> None:
    """A row for each sample. A residual is empty where the fit left the measurement out."""
    record = log.record
    checked = fit.validate()
    columns = [("time" + f" ({log.time_unit})" * bool(log.time_unit), _digits(record.ts))]
    if not all(map(_is_number, log.stamps)):
        columns.append(("time stamp", [*map(_as_text, log.stamps)]))
    columns += zip(log.inputs, map(_digits, np.asarray(record.u).T), strict=True)
    series = np.asarray(record.y).T, checked.simulated.T, checked.simulation_errors.T
    for name, *values in zip(log.outputs, *series, strict=True):
        names = name, f"{name} fitted", f"{name} residual"
        columns += zip(names, map(_digits, values), strict=True)
    header = [_as_text(name) for name, _ in columns]
    # Without the byte-order mark, Excel misreads names such as "°C".
    encoding = "utf-8" if "".join(header).isascii() else "utf-8-sig"
    with path.open("w", newline="", encoding=encoding) as file:
        csv.writer(file).writerows([header, *zip(*(cells for _, cells in columns), strict=True)])
