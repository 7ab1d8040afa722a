"""What historians write in place of a plain number: `Bad`, `ON`, `40%` or `(2.5)`.

This rewrites such a cell as a gap or a number, which `cells` then reads like any other.
"""

import re
from collections.abc import Sequence

from .cells import BadCell, is_number

# OPC's qualities with their substatus (BadCommFailure), and the system states of historians.
# A status may not hold a digit, so that "bad 4.2" is not lost without an error.
_FAULT = re.compile(
    r"(bad|uncertain)\D*|questionable|suspect|doubtful|invalid|stale|err(or)?|fault|fail(ed|ure)?"
    r"|(i/o )?time ?out|(comm|calc|sensor|device)s?[ _]?(fail(ed|ure)?|error|fault)|missing"
    r"|no[ _]?(data|value|result|sample|good data)|not[ _]?connect(ed)?|offline|shutdown|intf shut"
    r"|scan off|pt created|configure|out of serv(ice)?|(over|under)[ _]?range|\?+"
    r"|#(DIV/0!|VALUE!|REF!|NUM!|NAME\?|NULL!)",
    re.I,
)
_SWITCHES = {"true": "1", "on": "1", "false": "0", "off": "0"}
# Only known units: other letters after a number, as in "5k" or "3e", may change its value.
_WITH_UNIT = re.compile(
    r"(.*\d)( ?(?:%|°[CF]?)| (?:m?s|sec|min|h|K|deg ?[CF]|m?[AV]|k?W|[kM]?Pa|m?bar|psi|rpm|Hz"
    r"|[cm]?m|(?:kg|[lLt]|m3|m³)(?:/(?:s|min|h))?))"
)
_NEGATIVE = re.compile(r"\((\d[\d.,]*)\)|(\d[\d.,]*)-")
_ZERO = re.compile(r"0([.,]0*)?")
_ZERO_OR_ONE = re.compile(r"[01]([.,]0*)?")
_MOST_FAULTS_QUOTED = 5


def is_fault(cell: str) -> bool:
    """Whether a cell says that there is no trustworthy value."""
    return bool(_FAULT.fullmatch(cell))


def unit_in(cell: str) -> str:
    """The unit that follows a cell's number, if any."""
    match = _WITH_UNIT.fullmatch(cell)
    if not match:
        return ""
    number, unit = match.groups()
    return unit.strip() if is_number(number) else ""


def _is_switch(cell: str) -> bool:
    return cell.lower() in _SWITCHES


def plain(cell: str) -> str:
    """The cell as a number or a gap if it is worded, and otherwise as it is."""
    if cell[-1:].isdigit() and " " not in cell:
        return cell  # nearly all cells, which are spared the patterns

    unit = unit_in(cell)
    if unit:
        return cell.removesuffix(unit).rstrip()
    negative = _NEGATIVE.fullmatch(cell)
    if negative:
        in_brackets, before_minus = negative.groups()
        return f"-{in_brackets or before_minus}"
    if is_fault(cell):
        return ""
    return _SWITCHES.get(cell.lower(), cell)


def is_worded(cell: str) -> bool:
    """Whether a cell is a quality word, a switch's state, or a number in a form of `plain`'s."""
    return plain(cell) != cell


def check_unmixed(cells: Sequence[str]) -> None:
    """Refuse OFF among measurements, where it need not mean 0, and 40% beside 0.4."""
    distinct = list(dict.fromkeys(cells))
    worded = [cell for cell in distinct if is_worded(cell)]
    first_switch = next(filter(_is_switch, worded), None)
    first_with_unit = next(filter(unit_in, worded), None)
    if not (first_switch or first_with_unit):
        return

    numbers = [cell for cell in distinct if is_number(plain(cell)) and not _is_switch(cell)]
    if first_switch and not all(map(_ZERO_OR_ONE.fullmatch, numbers)):
        raise BadCell(cells.index(first_switch), "stands among numbers other than 0 and 1")

    # A zero needs no unit.
    units = {unit_in(cell) for cell in numbers if not _ZERO.fullmatch(cell)}
    if first_with_unit and len(units) > 1:
        reason = f"stands among numbers without {unit_in(first_with_unit)}. Write them all alike"
        raise BadCell(cells.index(first_with_unit), reason)


def describe(cells: Sequence[str]) -> list[str]:
    """How the worded cells among these were read, as clauses."""
    worded = [cell for cell in dict.fromkeys(cells) if is_worded(cell)]
    faults = [f'"{cell}"' for cell in worded if is_fault(cell)]

    clauses = []
    if faults:
        clauses.append(f"{', '.join(faults[:_MOST_FAULTS_QUOTED])} was read as a missing value")
    if any(map(_is_switch, worded)):
        clauses.append("TRUE and ON were read as 1, FALSE and OFF as 0")
    if any(unit_in(cell) == "%" for cell in worded):
        clauses.append("percentages were read as written, 40% as 40")
    if any(map(_NEGATIVE.fullmatch, worded)):
        clauses.append("numbers such as (5) or 5- were read as negative")
    return clauses
