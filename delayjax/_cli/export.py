"""`--export`: the measured and the fitted series as CSV."""

import csv
from pathlib import Path

import numpy as np

from .. import linear
from .logs import PlantLog


def _as_text(cell: str) -> str:
    """With an apostrophe in front, if a spreadsheet would run it as a formula."""
    is_formula = cell.startswith(("\t", "\r", "\n")) or cell.lstrip().startswith(tuple("=+-@"))
    return f"'{cell}" if is_formula else cell


def _digits(values: np.ndarray) -> list[str]:
    return ["" if np.isnan(value) else repr(float(value)) for value in values]


def _is_number(text: str) -> bool:
    try:
        float(text.replace(",", "."))
    except ValueError:
        return False
    return True


def _columns(log: PlantLog, validation: linear.Validation) -> list[tuple[str, list[str]]]:
    """Each column's name and cells."""
    record = log.record
    time_name = f"time ({log.time_unit})" if log.time_unit else "time"
    columns = [(time_name, _digits(record.ts))]
    if not all(map(_is_number, log.stamps)):
        columns.append(("time stamp", [_as_text(stamp) for stamp in log.stamps]))

    for j, name in enumerate(log.inputs):
        columns.append((name, _digits(np.asarray(record.u)[:, j])))
    for i, name in enumerate(log.outputs):
        columns.append((name, _digits(np.asarray(record.y)[:, i])))
        columns.append((f"{name} fitted", _digits(validation.simulated[:, i])))
        columns.append((f"{name} residual", _digits(validation.simulation_errors[:, i])))
    return columns


def export(path: Path, log: PlantLog, fit: linear.Fit) -> None:
    """A row for each sample. A residual is empty where the fit left the measurement out."""
    columns = _columns(log, fit.validate())
    header = [_as_text(name) for name, _ in columns]
    rows = zip(*(cells for _, cells in columns), strict=True)

    # Without the byte-order mark, Excel misreads names such as "°C".
    encoding = "utf-8" if "".join(header).isascii() else "utf-8-sig"
    with path.open("w", newline="", encoding=encoding) as file:
        writer = csv.writer(file)
        writer.writerow(header)
        writer.writerows(rows)
