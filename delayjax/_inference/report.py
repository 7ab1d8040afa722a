"""Numbers, names and tables as text, and results as JSON.

Every printed result of the library is formatted with these, so that all read alike.
"""

import math
from collections.abc import Sequence
from typing import SupportsFloat

from jaxtyping import PyTree

# Longer tables and lists are cut short, as a model may have thousands of parameters.
MAX_ROWS = 40
_MAX_NAMES = 12


def aligns_right(header: Sequence[str]) -> list[bool]:
    """For each column of a table, whether it does: all but the first, and any without a title."""
    return [column > 0 and bool(title) for column, title in enumerate(header)]


def table(header: Sequence[str], rows: Sequence[Sequence[str]]) -> str:
    """Indented and aligned columns, cut short after `MAX_ROWS` rows."""
    shown = [header, *rows[:MAX_ROWS]]
    widths = [max(len(row[column]) for row in shown) for column in range(len(header))]
    to_the_right = aligns_right(header)

    lines = []
    for row in shown:
        cells = [
            cell.rjust(width) if right else cell.ljust(width)
            for cell, width, right in zip(row, widths, to_the_right, strict=True)
        ]
        lines.append("  " + "  ".join(cells).rstrip())

    if len(rows) > MAX_ROWS:
        lines.append(f"  ... and {len(rows) - MAX_ROWS} more")
    return "\n".join(lines)


def number(value: SupportsFloat | None, digits: int = 6) -> str:
    """A number to so many significant digits, or a dash for NaN and None."""
    return "-" if value is None or math.isnan(value) else f"{float(value):.{digits}g}"


def name_list(names: Sequence[str], most: int = _MAX_NAMES) -> str:
    """Names separated by commas, shortened if they are many."""
    shown = ", ".join(names[:most])
    hidden = len(names) - most
    return f"{shown} and {hidden} more" if hidden > 0 else shown


def plain(value: PyTree) -> PyTree:
    """Nested arrays as lists and Python numbers. JSON has no NaN or infinity, so those are None."""
    if isinstance(value, dict):
        return {key: plain(item) for key, item in value.items()}
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
