"""The warnings of `stability`, as data. `_alerts` puts them into words when it issues them."""

import enum
from collections.abc import Sequence

from .._inference.findings import Finding, Severity

BETTER_GUESS = (
    "Give a better guess, such as the end or the mean of a long solve. If the state drifts or "
    "rotates for good, there is none: write the model for differences, or use stability.lyapunov."
)
"""The advice when no equilibrium is found, for an error and for a warning."""

_ZERO_ROOT = (
    "There is a characteristic root at zero, as when a quantity is conserved or all phases can "
    "shift together."
)


class StabilityKind(enum.StrEnum):
    """What an analysis of stability can warn of."""

    TIME_DEPENDENT = enum.auto()
    CONTINUUM = enum.auto()
    ZERO_ROOT = enum.auto()
    MULTIPLE_ROOT = enum.auto()
    INCOMPLETE_SEARCH = enum.auto()
    ROOTS_TOO_FAST = enum.auto()
    FOLD = enum.auto()
    MISSING_POINTS = enum.auto()


CONTINUUM = Finding(
    StabilityKind.CONTINUUM,
    "The equilibrium may be one of a continuum, as when a quantity is conserved: its Jacobian "
    "is singular. It then depends on the guess.",
    cure="Use the conservation law to drop one state.",
)

ZERO_ROOT_INCLUDED = Finding(
    StabilityKind.ZERO_ROOT,
    _ZERO_ROOT,
    cure="The other roots decide stability; or use the conservation law to drop one state.",
    severity=Severity.NOTE,
)

ZERO_ROOT_LEFT_OUT = Finding(
    StabilityKind.ZERO_ROOT,
    f"{_ZERO_ROOT} It is left out, and the other roots decide.",
    severity=Severity.NOTE,
)

MULTIPLE_ROOT = Finding(
    StabilityKind.MULTIPLE_ROOT,
    "This is a derivative at a multiple characteristic root, where there is none unless the "
    "roots move together.",
    cure="Move the parameters a little.",
)

INCOMPLETE_SEARCH = Finding(
    StabilityKind.INCOMPLETE_SEARCH,
    "The search for roots was cut short, so one at a very high frequency may lie further right. "
    "The model has delayed terms that are far faster than its longest delay.",
)


def time_dependent(assumptions: Sequence[str]) -> Finding:
    """The model was made autonomous by these assumptions."""
    return Finding(
        StabilityKind.TIME_DEPENDENT,
        "The model depends on time, so it is analysed with {assumptions}.",
        values={"assumptions": ", and ".join(assumptions)},
        cure="For another case, give it those values as constants.",
        severity=Severity.NOTE,
    )


def roots_too_fast(name: str, value: float) -> Finding:
    """The refinement along a parameter reached its limit of points at this value."""
    return Finding(
        StabilityKind.ROOTS_TOO_FAST,
        "The roots move too fast to follow beyond {name} = {value:.6g}, so changes of stability "
        "may be missed there.",
        values={"name": name, "value": value},
        cure="Search narrower ranges.",
    )


def fold(name: str, value: float) -> Finding:
    """The continuation jumped to another branch of equilibria near this value."""
    return Finding(
        StabilityKind.FOLD,
        "The equilibrium ends in a fold near {name} = {value:.6g}. Beyond it, the results are "
        "those of another equilibrium.",
        values={"name": name, "value": value},
    )


def missing_points(missing: int, total: int) -> Finding:
    """Some points of a chart have no abscissa."""
    return Finding(
        StabilityKind.MISSING_POINTS,
        "{missing} of {total} points have a negative delay, or no equilibrium with a "
        "linearisation, and are NaN.",
        values={"missing": missing, "total": total},
        cure=BETTER_GUESS,
    )
