"""`Fit.profile`: profile-likelihood confidence intervals.

The profile is the least cost with one quantity held at a value. It is followed outwards from the
estimate in small steps, each fit starting from the last, until it passes the threshold.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from ... import _plots as plots
from ..._inference.display import Alert, Block, Printed
from ..._inference.report import name_list, number
from ..._inference.sections import Rival
from .held import Held, ProfilePoint

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_STEPS = 40
_MOST_RETREATS = 25
_REFINEMENTS = 6

# These are heights (see `_Side._height`): 0 at the estimate, and 1 at an end of the interval.
_TARGET_CLIMB = 0.2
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
        warnings: What a reader of the interval should know.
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
        title = str(self).splitlines()[0]
        return plots.profile_figure(
            self.name, self.values, self.costs, self.threshold, self.interval, title, options
        )

    def _report(self) -> list[Block]:
        low, high = map(number, self.interval)
        interval = f"{100 * self.level:g}% profile interval [{low}, {high}]"
        first = f"{self.name} = {number(self.estimate)}; {interval}"
        return [first, *map(Alert, self.warnings)]


class _Side:
    """The walk away from the estimate in one direction."""

    def __init__(self, profiler: "Profiler", direction: int, step: float) -> None:
        self.profiler = profiler
        self.failed = False
        self.bound = profiler.held.bounds[direction > 0]
        self.points = [profiler.best]
        self._walk(direction * step)
        self.end = self._end()

    def _value(self, point: int) -> float:
        return self.points[point].value

    def _height(self, point: int) -> float:
        """The root of the cost's rise, which is 1 at the threshold and near linear in the value."""
        return (max(self.points[point].cost - self.points[0].cost, 0) / self.profiler.rise) ** 0.5

    def _visit(self, value: float, near: int) -> bool:
        """Add the profile's point at `value`, starting from point `near`; False if that fails."""
        point = self.profiler.held.least_with(value, self.points[near].x)
        # A cost below the threshold puts the value inside the interval, converged or not.
        trusted = point.converged or point.cost < self.profiler.threshold
        if found := bool(trusted and np.isfinite(point.cost)):
            self.points.append(point)
        return found

    def _walk(self, step: float) -> None:
        steps = 0
        retreats = 0
        while (steps := steps + 1) <= _MOST_STEPS + 3 * retreats:
            here = self._value(-1)
            if self._height(-1) > _FINAL_HEIGHT or here == self.bound:
                return
            target = (min if step > 0 else max)(here + step, self.bound)
            self.failed = not self._visit(target, -1)
            climb = 1 if self.failed else abs(self._height(-1) - self._height(-2))
            if not self.failed and abs(self._value(-1) - here) < 1e-6 * abs(target - here):
                self.bound = self._value(-1)  # the parameters' bounds let a function go no further
            elif climb > _LARGEST_CLIMB and not self.failed and retreats < _MOST_RETREATS:
                # So large a step may have reached another local minimum. Try a shorter one.
                del self.points[-1]
                retreats += 1
            step *= float(np.clip(_TARGET_CLIMB / max(climb, 1e-9), 0.3, 2))

    def _end(self) -> float:
        """Where the cost last crosses the threshold, by false position."""
        if self._height(-1) <= 1:
            reached = self._value(-1) == self.bound or np.isinf(self.bound)
            return self.bound if reached and not self.failed else np.nan
        inside = max(k for k in range(len(self.points)) if self._height(k) <= 1)
        outside = inside + 1
        value = np.nan
        miss = 0.0
        for _ in range(_REFINEMENTS):
            pair = inside, outside
            value = float(np.interp(1, [*map(self._height, pair)], [*map(self._value, pair)]))
            if not self._visit(value + miss, inside) or abs(self._height(-1) - 1) < 1e-4:
                break
            latest = len(self.points) - 1
            miss = value + miss - self._value(-1)
            inside, outside = (latest, outside) if self._height(-1) < 1 else (inside, latest)
        return value


@dataclass(frozen=True)
class Profiler:
    """One quantity of a fit. The interval's ends cost `rise` more than the minimum."""

    held: Held
    best: ProfilePoint
    rise: float
    stopped_by_bounds: Callable[[np.ndarray], list[str]]
    """The names of the parameters that would go further than these values, but for their bounds."""

    @property
    def threshold(self) -> float:
        return self.best.cost + self.rise

    def profile(self, name: str, level: float, step: float, rivals: Sequence[Rival]) -> Profile:
        """Walk both ways, beginning with this `step`."""
        sides = _Side(self, -1, step), _Side(self, 1, step)
        points = [point for side in sides for point in side.points]
        values, first = np.unique([point.value for point in points], return_index=True)
        costs = np.array([point.cost for point in points])[first]
        warnings = []
        for side, word in zip(sides, ("lower", "upper"), strict=True):
            if np.isnan(side.end):
                warnings.append(f"The {word} end was not found: fits on that side failed.")
            elif side.end == side.bound:
                warnings.append(f"The data sets no {word} limit within the bounds.")
            elif stopped := self.stopped_by_bounds(side.points[-1].x):
                warnings.append(
                    f"The {word} end depends on the bounds of {name_list(stopped)}. Widen them, "
                    "unless you know them to hold."
                )
        if costs.min() < self.best.cost - 0.01 * self.rise:
            better = number(values[np.argmin(costs)])
            warnings.append(f"The cost is lower at {better} than at the fit. Fit again from there.")
        for rival in (rival for rival in rivals if rival["cost"] < self.threshold):
            value = self.held.value_at(np.array([*rival["params"].values()], self.best.x.dtype))
            if not sides[0].end <= value <= sides[1].end:
                warnings.append(f"Another valley, at {number(value)}, is plausible too.")
        interval = sides[0].end, sides[1].end
        estimate = self.best.value
        return Profile(name, estimate, interval, level, values, costs, self.threshold, warnings)


def first_step(half_width: float, size: float) -> float:
    """From a guess at the interval's half-width, which may not be finite, and the typical size."""
    return float(np.fmin(_TARGET_CLIMB * half_width, 0.05 * size) or 0.05 * size)
