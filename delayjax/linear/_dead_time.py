"""What a fit knows of a dead time, beyond its standard error. `_intervals` uses it.

With held inputs the likelihood has a kink at every whole sample of dead time. Estimates stick to
those, where the curvature means nothing. So the interval is read from the whole profile of the
likelihood, as the central range of its area. For a parabola that is the usual interval. A jagged
profile can be narrow by luck, so the interval also spans what the estimate misses by in simulation.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from .._optimize.advance import advance
from .._optimize.criterion import BoundedProblem, Box
from .._optimize.descent import begin
from ._scoring import FitData, Scoring
from ._widening import LocalPredictions

_SHARP = 0.02
"""An error under this share of a sample keeps the dead time between two kinks."""
_NEGLIGIBLE = 7
"""This far below its peak, the log-likelihood adds nothing to the area."""

# The profile grows to each side by batches of fits, each batch more widely spaced than the last.
_BATCH = 8
_MOST_BATCHES = 14
_SPACING_GROWTH = 1.3
_ITERATIONS = 15

# The simulation: each of its repeats chooses among a row of shifted dead times.
_REPEATS = 4000
_SHIFTS = 61
_FAR = 30
"""Predictions this far away, in squared standard deviations, hardly ever win a repeat."""
_MOST_MISS = 1.1
"""The simulated miss counts for at most this many widths of the profile's own interval."""


class ProfilePoints(NamedTuple):
    """The best fits with a dead time held at each of several values."""

    xs: Float[np.ndarray, "points p"]
    rises: Float[np.ndarray, " points"]
    """Of the negative log-likelihood, above its value at the estimates."""


class DeadTimeProfile(NamedTuple):
    """The profile of one dead time, and its errors in simulation."""

    place: int
    """The dead time's position among the parameters."""
    points: ProfilePoints
    """In order of the dead time."""
    simulated_errors: Float[np.ndarray, " repeats"]

    @property
    def dead_times(self) -> Float[np.ndarray, " points"]:
        return self.points.xs[:, self.place]

    def interval(self, level: float, estimate: float, box: Box) -> tuple[float, float]:
        """The central range of the profile, extended to what the `estimate` may miss by."""
        low, high = self._central_range(level)
        # Under heavy noise the simulation's linearised parameters can mimic a dead time far away,
        # as the real ones can't. So its miss is held to about the width of the central range.
        miss = min(float(np.quantile(abs(self.simulated_errors), level)), _MOST_MISS * (high - low))
        shortest = max(estimate - miss, float(box.lower[self.place]))
        longest = min(estimate + miss, float(box.upper[self.place]))
        return min(low, shortest), max(high, longest)

    def _central_range(self, level: float) -> tuple[float, float]:
        """The dead times that leave equal tails of the area under the likelihood."""
        coarse = self.dead_times
        fine = np.interp(
            np.linspace(0, coarse.size - 1, 20 * coarse.size), np.arange(coarse.size), coarse
        )
        rises = self.points.rises - self.points.rises.min()
        rises = np.minimum(rises, 700)  # e^-700 is about the least that a float64 holds
        # The root of the rise is near a straight line, and so is what to interpolate.
        density = np.exp(-(np.interp(fine, coarse, np.sqrt(rises)) ** 2))

        area = np.append(0, np.cumsum(np.diff(fine) * (density[1:] + density[:-1])))
        low, high = np.interp(area[-1] * np.array([1 - level, 1 + level]) / 2, area, fine)
        return float(low), float(high)


@dataclass(frozen=True)
class DeadTimeProfiler:
    """Profiles the dead times of one fit.

    Attributes:
        x: The estimates.
        cost: The criterion there.
        freedom: For a sum of squares, the degrees of freedom of the noise; None for a likelihood.
        dt: The time between samples.
        local: Gives the predictions near the estimates. Only a profile that is made needs them.
    """

    scoring: Scoring
    data: FitData
    box: Box
    x: Float[np.ndarray, " p"]
    stderr: Float[np.ndarray, " p"]
    cost: float
    freedom: float | None
    dt: float
    local: Callable[[], LocalPredictions]

    def profile(self, place: int, widening: float) -> DeadTimeProfile | None:
        """Of the dead time at `place`, whose errors correlated residuals enlarge by `widening`.

        None if it is fixed or sharply known, or if the data says nothing of it.
        """
        error = widening * float(self.stderr[place])
        is_fixed = not self.box.lower[place] < self.box.upper[place]
        fits_exactly = self.freedom is not None and not self.cost > 0
        if error < _SHARP * self.dt or is_fixed or fits_exactly:
            return None

        # A third of a sample resolves the kinks, but is kept between 1/4 and 1/2 of the error.
        spacing = self.dt / 20
        if np.isfinite(error):
            spacing = max(min(error / 2, self.dt / 3), error / 4)

        batches = [ProfilePoints(self.x[None], np.zeros(1))]
        for direction in (-1, 1):
            batches += self._walk(place, direction, spacing, widening)
            if np.isinf(error) and not batches[-1].rises[-1] > _NEGLIGIBLE:
                return None

        xs = np.concatenate([batch.xs for batch in batches])
        rises = np.concatenate([batch.rises for batch in batches])
        order = np.argsort(xs[:, place])
        points = ProfilePoints(xs[order], rises[order])
        return DeadTimeProfile(place, points, widening * self._simulated_errors(place))

    def _walk(
        self, place: int, direction: int, spacing: float, widening: float
    ) -> list[ProfilePoints]:
        """Batches of fits to one side of the estimate, up to a bound or a negligible likelihood."""
        lower = self.box.lower[place]
        upper = self.box.upper[place]
        bound = upper if direction > 0 else lower

        batches = []
        start = self.x
        while len(batches) < _MOST_BATCHES and start[place] != bound:
            step = direction * spacing * _SPACING_GROWTH ** len(batches)
            values = np.clip(start[place] + step * np.arange(1, _BATCH + 1), lower, upper)
            outward = np.unique(values)[::direction]

            batch = self._hold(place, outward, start, widening)
            batches.append(batch)
            start = batch.xs[-1]
            if (batch.rises[-_BATCH // 2 :] > _NEGLIGIBLE).all():
                break
        return batches

    def _hold(
        self, place: int, values: np.ndarray, start: np.ndarray, widening: float
    ) -> ProfilePoints:
        """Fit with the dead time held at each of `values`, all from one start."""
        xs = np.tile(start, (values.size, 1))
        lower = np.tile(self.box.lower, (values.size, 1))
        upper = np.tile(self.box.upper, (values.size, 1))
        xs[:, place] = lower[:, place] = upper[:, place] = values
        held = Box(lower, upper, self.box.accuracy)
        criterion = self.scoring.on(self.data)
        states = begin(xs, held, criterion.layout)
        ends = advance(BoundedProblem(criterion, held), states, _ITERATIONS)

        costs = np.asarray(ends.point.cost, float)
        if self.freedom is None:
            rises = costs - self.cost
        else:  # the likelihood of a sum of squares, with the noise level estimated
            rises = self.freedom / 2 * np.log(costs / self.cost)
        return ProfilePoints(np.asarray(ends.x), rises / widening**2)

    def _simulated_errors(self, place: int) -> Float[np.ndarray, " repeats"]:
        """By how much the dead time's estimate would miss, in many repeats of the experiment.

        Each repeat picks the best of a row of dead times, with the other parameters linearised.
        That takes only the geometry of the predictions, and no fit.
        """
        unexplained = self._unexplained_change(place)
        least_shift = float(self.box.lower[place] - self.x[place])
        most_shift = float(self.box.upper[place] - self.x[place])

        def is_near(shift: float) -> bool:
            return least_shift < shift < most_shift and np.sum(unexplained(shift) ** 2) < _FAR

        reach = float(4 * self.stderr[place])
        if not np.isfinite(reach):
            reach = self.dt / 20
        while is_near(-reach) or is_near(reach):
            reach *= 1.5
        shifts = np.unique(np.clip(reach * np.linspace(-1, 1, _SHIFTS), least_shift, most_shift))

        # With noise e, a shift whose change is c adds |c|^2 - 2 c.e to the sum of squares. The
        # products c.e are normal, and their covariance is the Gram matrix of the changes.
        changes = np.array([unexplained(shift) for shift in shifts])
        gram = changes @ changes.T
        variances, axes = np.linalg.eigh(gram)
        draws = np.random.default_rng(0).normal(size=(_REPEATS, shifts.size))
        products = draws * np.sqrt(np.maximum(variances, 0)) @ axes.T
        return shifts[np.argmin(np.diag(gram) - 2 * products, axis=1)]

    def _unexplained_change(self, place: int) -> Callable[[float], np.ndarray]:
        """The change of the predictions with a shift of the dead time, less what others undo."""
        local = self.local()
        x = self.x
        others = np.delete(local.changes.reshape(x.size, -1), place, axis=0)
        basis, singular_values, _ = np.linalg.svd(others.T, full_matrices=False)
        basis = basis[:, singular_values > 1e-9 * singular_values.max(initial=0)]

        def unexplained(shift: float) -> np.ndarray:
            moved = x.copy()
            # Round-off must not take a dead time below its bound: a negative one gives NaN.
            moved[place] = max(float(x[place]) + shift, self.box.lower[place])
            change = local.change_at(moved).ravel()
            return change - basis @ (change @ basis)

        return unexplained
