"""Cells that give a limit of detection in place of a measurement, such as `<50` or `BLQ`.

This takes such a cell apart into its side and its number, which `cells` then reads like any other.
"""

import re
from typing import NamedTuple

import numpy as np
import numpy.typing as npt
from jaxtyping import Bool, Float

from .cells import is_number, refuse_first

BELOW = -1
ABOVE = 1

SIGN = r"(?:[<>]=?|[≤≥⩽⩾≦≧\uff1c\uff1e])"
_LESS = "<≤⩽≦\uff1c"
_SIGNED = re.compile(rf"({SIGN}) *(.+)")
LIMIT_NAME = r"(?i:[LU]?LO[DQ]|[MI]?DL|[QR]L)"
# "ND" is absent on purpose: it stands for "not determined" as often as for "not detected".
_WORDS_FOR_BELOW = ("blq", "bql", "bloq", "blloq", "bld", "blod", "bdl")
_WORDS_FOR_ABOVE = ("alq", "aql", "aloq", "auloq")

Limit = npt.ArrayLike | tuple[npt.ArrayLike, npt.ArrayLike] | None
"""The value of cells that state none: a number, one for each row, or `(lower, upper)` of those."""


class Censored(NamedTuple):
    """A column with limits of detection. Where a mask is set, the value is the limit."""

    values: Float[np.ndarray, " rows"]
    below: Bool[np.ndarray, " rows"]
    above: Bool[np.ndarray, " rows"]


def split_limit(cell: str) -> tuple[int, str]:
    """A cell's side (`BELOW`, `ABOVE` or 0) and its number as text, empty if it states none."""
    signed = _SIGNED.fullmatch(cell)
    if signed:
        sign, rest = signed.groups()
        side = BELOW if sign[0] in _LESS else ABOVE
        if is_number(rest):
            return side, rest
        if re.fullmatch(LIMIT_NAME, rest):
            return side, ""

    word = cell.lower()
    if word in _WORDS_FOR_BELOW:
        return BELOW, ""
    if word in _WORDS_FOR_ABOVE:
        return ABOVE, ""
    return 0, cell


def is_limit(cell: str) -> bool:
    """Whether a cell says that the value was beyond a limit of detection."""
    side, _ = split_limit(cell)
    return side != 0


def _per_row(limit: npt.ArrayLike | None, rows: int) -> np.ndarray:
    try:
        return np.broadcast_to(np.asarray(np.nan if limit is None else limit, float), rows)
    except (TypeError, ValueError):
        raise ValueError(
            f"limit must be a number, or one for each of the {rows} rows; got {limit!r}."
        ) from None


def with_limits(column: Censored, limit: Limit) -> Censored:
    """The column with `limit` as the value of each censored cell that states none."""
    values, below, above = column
    unstated = np.isnan(values) & (below | above)
    if np.isscalar(limit) and (unstated & below).any():
        reason = "is above a limit, and others below one. Give limit=(lower, upper)"
        refuse_first(unstated & above, reason)

    if isinstance(limit, tuple) and len(limit) == 2:
        lower, upper = limit
    else:
        lower = upper = limit
    given = np.where(below, _per_row(lower, values.size), _per_row(upper, values.size))
    reason = "does not say what the limit is. Give its value as limit="
    refuse_first(unstated & ~np.isfinite(given), reason)
    return Censored(np.where(unstated, given, values), below, above)
