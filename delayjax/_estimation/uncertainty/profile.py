"""`Fit.profile`: profile-likelihood confidence intervals.

The profile is the least cost with one quantity held at a value. It is followed outwards from the
estimate in small steps, each fit starting from the last, until it passes the threshold.
"""

import enum
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from ... import _plots as plots
from ..._inference.display import Alert, Block, Printed
from ..._inference.findings import Finding, in_words
from ..._inference.report import name_list, number
from ..._inference.sections import Rival
from ..diagnosis import DiagnosisKind
from ..estimators.interface import Estimates, Refiner
from ..fitted import Fitted
from .holds import FIRST_STEP, HeldQuantity

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_STEPS = 40
_MOST_RETREATS = 25
_REFINEMENTS = 6
_MOST_WITNESSES = 4

# These are heights (see `_Profiler.height`): 0 at the estimate, and 1 at an end of the interval.
_TARGET_CLIMB = FIRST_STEP
_LARGEST_CLIMB = 0.6
_FINAL_HEIGHT = 1.3


@dataclass(frozen=True, repr=False)
class Profile(Printed):
    """The result of `Fit.profile`.

    Attributes:
        name: The parameter, or the name of the function.
        estimate: Its fitted value.
        interval: The profile-likelihood confidence interval. An end that the data doesn't set is
            the parameter's bound, which may be infinite; one that couldn't be found is NaN.
        level: The interval's confidence.
        values: The values tried, in order.
        costs: The least cost at each.
        threshold: The cost at the interval's ends.
        warnings: What a reader of the interval should know, and then the fit's own warnings.
    """

    name: str
    estimate: float
    interval: tuple[float, float]
    level: float
    values: np.ndarray
    costs: np.ndarray
    threshold: float
    warnings: list[str]

    def plot(
        self,
        path: plots.Path = None,
        *,
        xlabel: str | None = None,
        ylabel: str | None = None,
        log: plots.Log = False,
        ax: plots.Panels = None,
    ) -> "Figure":
        """Draw the cost against the parameter, with the threshold and the interval.

        The arguments are those of `Fit.plot`, but `log=True` applies to the parameter's axis.
        """
        options = plots.PlotOptions(path, xlabel, ylabel, "x" if log is True else log, ax)
        title = self._headline()
        return plots.profile_figure(
            self.name, self.values, self.costs, self.threshold, self.interval, title, options
        )

    def _headline(self) -> str:
        low, high = map(number, self.interval)
        interval = f"{100 * self.level:g}% profile interval [{low}, {high}]"
        return f"{self.name} = {number(self.estimate)}; {interval}"

    def _report(self) -> list[Block]:
        return [self._headline(), *map(Alert, self.warnings)]


class ProfileKind(enum.StrEnum):
    END_NOT_FOUND = enum.auto()
    NO_LIMIT = enum.auto()
    STALLED = enum.auto()
    END_SET_BY_BOUNDS = enum.auto()
    LOWER_COST = enum.auto()
    OTHER_MINIMUM = enum.auto()


class _ProfilePoint(NamedTuple):
    """The least cost at which the quantity has this value."""

    value: float
    estimates: Estimates

    @property
    def cost(self) -> float:
        return float(self.estimates.cost)


@dataclass(frozen=True)
class _Profiler:
    """One quantity of a fit. The interval's ends cost `rise` more than the minimum."""

    hold: HeldQuantity
    refine: Refiner
    best: _ProfilePoint
    rise: float

    @property
    def threshold(self) -> float:
        return self.best.cost + self.rise

    def height(self, point: _ProfilePoint) -> float:
        """The root of the cost's rise, which is 1 at the threshold and near linear in the value."""
        return (max(point.cost - self.best.cost, 0) / self.rise) ** 0.5

    def point_at(self, value: float, near: _ProfilePoint) -> _ProfilePoint | None:
        """Found from a point nearby; None if that fails."""
        found = self.hold.least_cost(self.refine, near.estimates, value)
        # A cost below the threshold puts the value inside the interval, converged or not.
        is_trusted = found.is_minimum or found.cost < self.threshold
        if not (is_trusted and np.isfinite(found.cost)):
            return None
        return _ProfilePoint(self.hold.value_at(np.asarray(found.x)), found)

    def point_beyond(self, end: float, direction: int) -> _ProfilePoint | None:
        """A witness that belongs in the interval and yet lies past this end, if there is one."""
        margin = self.hold.first_step / 100
        beyond = [w for w in self.hold.witnesses if direction * (w.value - end) > margin]
        beyond.sort(key=lambda witness: -direction * witness.value)
        for witness in beyond[:_MOST_WITNESSES]:
            found = self.refine(self.best.estimates, witness.x, witness.box, ())
            if found.cost < self.threshold:
                return _ProfilePoint(witness.value, found)
        return None


class _Side:
    """The walk in one direction, from a point inside the interval."""

    def __init__(self, profiler: _Profiler, direction: int, start: _ProfilePoint) -> None:
        self.profiler = profiler
        self.name = "upper" if direction > 0 else "lower"
        self.bound = profiler.hold.bounds[direction > 0]
        self.points = [start]
        self.has_failed = False
        self.has_stalled = False
        self._walk(direction * profiler.hold.first_step)
        self.end = self._end()

    def _walk(self, step: float) -> None:
        height = self.profiler.height
        n_steps = 0
        n_retreats = 0
        while n_steps < _MOST_STEPS + 3 * n_retreats:
            n_steps += 1
            here = self.points[-1]
            if height(here) > _FINAL_HEIGHT or here.value == self.bound:
                return
            target = (min if step > 0 else max)(here.value + step, self.bound)
            there = self.profiler.point_at(target, here)
            self.has_failed = there is None
            climb = 1 if there is None else abs(height(there) - height(here))
            step *= float(np.clip(_TARGET_CLIMB / max(climb, 1e-9), 0.3, 2))
            if there is None:
                continue

            if abs(there.value - here.value) < 1e-6 * abs(target - here.value):
                self.bound = there.value  # a function goes no further
                x = np.asarray(there.estimates.x)
                self.has_stalled = not self.profiler.hold.is_on_a_bound(x)
            elif climb > _LARGEST_CLIMB and n_retreats < _MOST_RETREATS:
                # So large a step may have reached another local minimum. Try a shorter one.
                n_retreats += 1
                continue
            self.points.append(there)

    def _end(self) -> float:
        """Where the cost last crosses the threshold; the bound if it never does."""
        height = self.profiler.height
        last = self.points[-1]
        if height(last) <= 1:
            has_reached_bound = last.value == self.bound or np.isinf(self.bound)
            return self.bound if has_reached_bound and not self.has_failed else np.nan
        last_inside = max(k for k, point in enumerate(self.points) if height(point) <= 1)
        return self._crossing(*self.points[last_inside : last_inside + 2])

    def _crossing(self, inside: _ProfilePoint, outside: _ProfilePoint) -> float:
        """By false position."""
        height = self.profiler.height
        value = np.nan
        miss = 0.0  # by which a held function falls short of its target
        for _ in range(_REFINEMENTS):
            heights = height(inside), height(outside)
            value = float(np.interp(1, heights, (inside.value, outside.value)))
            point = self.profiler.point_at(value + miss, inside)
            if point is None:
                break
            self.points.append(point)
            if abs(height(point) - 1) < 1e-4:
                break
            miss += value - point.value
            if height(point) < 1:
                inside = point
            else:
                outside = point
        return value


def _whole_side(profiler: _Profiler, direction: int) -> _Side:
    """The walk from the estimate; and from a witness, if one shows that it ended too soon."""
    near = _Side(profiler, direction, profiler.best)
    start = profiler.point_beyond(near.end, direction)
    if start is None:
        return near
    far = _Side(profiler, direction, start)
    far.points = [point for point in near.points if profiler.height(point) <= 1] + far.points
    return far


def _stopped_by_bounds(fitted: Fitted, x: np.ndarray) -> list[str]:
    """The parameters that would go further than `x`, but for their bounds.

    The fit reports those at which it sits itself. A bound of zero is a parameter's nature, and no
    choice of the user's.
    """
    box = fitted.search.box
    is_on_bound = (x <= np.asarray(box.lower)) | (x >= np.asarray(box.upper))
    has_moved = x != np.asarray(fitted.x)
    is_stopped = is_on_bound & has_moved & (x != 0) & ~fitted.optimum.is_noise
    return np.array(fitted.optimum.names)[is_stopped].tolist()


def _on_an_end(fitted: Fitted, side: _Side) -> list[Finding]:
    values = {"side": side.name}
    if np.isnan(side.end):
        statement = "The {side} end was not found: fits on that side failed."
        return [Finding(ProfileKind.END_NOT_FOUND, statement, values)]
    if side.end == side.bound and side.has_stalled:
        statement = (
            "The profile could not follow the function past the {side} end, where it is flat, "
            "jumps or turns back. If it can go further, the interval is too narrow."
        )
        cure = "To check, apply it to the params of bootstrap()."
        return [Finding(ProfileKind.STALLED, statement, values, cure)]
    if side.end == side.bound:
        statement = "The data sets no {side} limit within the bounds."
        return [Finding(ProfileKind.NO_LIMIT, statement, values)]
    if stopped := _stopped_by_bounds(fitted, np.asarray(side.points[-1].estimates.x)):
        statement = "The {side} end depends on the bounds of {names}."
        cure = "Widen them, unless you know them to hold."
        values["names"] = name_list(stopped)
        return [Finding(ProfileKind.END_SET_BY_BOUNDS, statement, values, cure)]
    return []


def _on_other_minima(
    profiler: _Profiler, lowest: _ProfilePoint, rivals: Sequence[Rival], ends: tuple[float, float]
) -> list[Finding]:
    findings = []
    if lowest.cost < profiler.best.cost - 0.01 * profiler.rise:
        statement = "The cost is lower at {value} than at the fit."
        values = {"value": number(lowest.value)}
        findings.append(Finding(ProfileKind.LOWER_COST, statement, values, "Fit again from there."))

    dtype = profiler.best.estimates.x.dtype
    for rival in rivals:
        if rival["cost"] >= profiler.threshold:
            continue
        value = profiler.hold.value_at(np.array([*rival["params"].values()], dtype))
        if not ends[0] <= value <= ends[1]:
            statement = "Another valley, at {value}, is plausible too."
            findings.append(Finding(ProfileKind.OTHER_MINIMUM, statement, {"value": number(value)}))
    return findings


def profile_of(
    fitted: Fitted,
    hold: HeldQuantity,
    level: float,
    quantile: float,
    rivals: Sequence[Rival],
    of_the_fit: Sequence[Finding],
) -> Profile:
    """Walk both ways, to where the cost has risen as it would over `quantile` standard errors."""
    assert fitted.covariance_scale is not None
    rise = fitted.covariance_scale.rise_at(quantile)
    if not rise > 0:
        raise ValueError("The residuals give no noise level to profile by. Give a sigma.")
    estimates = fitted.estimates._replace(x=np.asarray(fitted.x))
    best = _ProfilePoint(hold.value_at(np.asarray(fitted.x)), estimates)
    profiler = _Profiler(hold, fitted.estimator.refiner(estimates), best, rise)
    lower = _whole_side(profiler, -1)
    upper = _whole_side(profiler, 1)

    points = lower.points + upper.points
    values, first = np.unique([point.value for point in points], return_index=True)
    costs = np.array([point.cost for point in points])[first]
    interval = lower.end, upper.end

    findings = _on_an_end(fitted, lower) + _on_an_end(fitted, upper)
    findings += _on_other_minima(profiler, points[first[np.argmin(costs)]], rivals, interval)
    # That one finding advises a profile, and so doesn't apply to one.
    findings += [f for f in of_the_fit if f.kind != DiagnosisKind.NARROWED_BY_BOUND]
    return Profile(
        name=hold.name,
        estimate=best.value,
        interval=interval,
        level=level,
        values=values,
        costs=costs,
        threshold=profiler.threshold,
        warnings=in_words(findings),
    )
