"""A local fit of one structure to one output.

The output is linear in the gains, the offset and the drift, so least squares gives those at once
(variable projection). Levenberg-Marquardt steps move the rest, `theta`: for each input its dead
time and its shape parameters (`structure`), and then the noise parameters (`whitening`).
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple, TypeVar

import numpy as np

from .._record import Record
from .modes import Steps, free_motions, responses
from .structure import NO_RESPONSE, ModelStructure
from .whitening import Whitener, noise_bounds

T = TypeVar("T")
Range = tuple[float, float]

FEWEST_TO_COMPARE = 20
"""With fewer samples, no structures are tried beyond those that must be."""

_MOST_ITERATIONS = 40
_MOST_DAMPING = 1e4
_DIFFERENCE_STEP = 1e-5
_MOST_CACHED = 30
_KINK_SHIFTS = (-2, -1, -0.45, 0.45, 1, 2)
"""In samples: the dead times beside a minimum from which a descent is tried too."""


@dataclass(frozen=True)
class SingleOutput:
    """One output of a record in float64, with what the user knows of the plant.

    Times count from the record's first sample.
    """

    record: Record
    output: int
    skip: int
    offset: float | None
    dead_times: Range
    gains: Range = (-np.inf, np.inf)

    @cached_property
    def all_times(self) -> np.ndarray:
        return np.asarray(self.record.ts, float) - self.record.ts[0]

    @cached_property
    def used(self) -> np.ndarray:
        """Which samples are measured, and not skipped."""
        y = np.asarray(self.record.y)[:, self.output]
        return ~np.isnan(y) & (np.arange(y.size) >= self.skip)

    @cached_property
    def ts(self) -> np.ndarray:
        return self.all_times[self.used]

    @cached_property
    def y(self) -> np.ndarray:
        return np.asarray(self.record.y, float)[self.used, self.output]

    @cached_property
    def inputs(self) -> list[Steps]:
        """Each input's departure from its value before the record."""
        moves = np.asarray(self.record.u, float) - np.asarray(self.record.input_before, float)[None]
        return [Steps.of(self.all_times, u) for u in moves.T]

    @property
    def dt(self) -> float:
        return float(self.record.dt)

    @property
    def span(self) -> float:
        return float(self.all_times[-1])


class SeparableSolution(NamedTuple):
    """The best linear coefficients for some `theta`."""

    theta: np.ndarray
    coefficients: dict[str, np.ndarray]
    """Any of `offset`, `drift`, `start` and `paths`: each input's gain, and that times its zero."""
    residuals: np.ndarray
    """The innovations, scaled so that the least sum of squares has the largest likelihood."""
    deviation: float
    """That of the white noise; or with a disturbance, of what that gains in one sample."""

    @property
    def misfit(self) -> float:
        """Twice the negative log-likelihood, up to a constant. It is finite for a perfect fit."""
        return float(self.residuals.size * np.log(np.mean(self.residuals**2) + 1e-300))


def best_solution(solutions: Iterable[SeparableSolution]) -> SeparableSolution:
    """The first of those with the least misfit."""
    return min(solutions, key=lambda solution: solution.misfit)


class PathParameters(NamedTuple):
    """One input's part of `theta`."""

    dead_time: float
    shape: np.ndarray


@dataclass(frozen=True)
class Separable:
    """One structure on one output."""

    log: SingleOutput
    structure: ModelStructure
    _cache: dict = field(default_factory=dict)
    """Responses and filters by their parameters, since a finite difference changes only one."""

    @property
    def _path_size(self) -> int:
        return 1 + self.structure.shape.lags

    @property
    def _dead_time_places(self) -> range:
        """Where each path begins in `theta`."""
        n_paths = 0 if self.structure.shape == NO_RESPONSE else len(self.log.inputs)
        return range(0, n_paths * self._path_size, self._path_size)

    @property
    def noise_start(self) -> int:
        """Where the noise parameters begin in `theta`."""
        return self._dead_time_places.stop

    def paths(self, theta: np.ndarray) -> list[PathParameters]:
        """For each input; none if the structure has no response."""
        return [
            PathParameters(theta[place], theta[place + 1 : place + self._path_size])
            for place in self._dead_time_places
        ]

    @cached_property
    def bounds(self) -> np.ndarray:
        """The lower and the upper bounds of `theta`, as two rows."""
        log = self.log
        pairs = []
        for _ in self._dead_time_places:
            pairs += [log.dead_times, *self.structure.shape.bounds(log.dt, log.span)]
        pairs += noise_bounds(self.structure.noise, log.dt, log.span)
        return np.array(pairs).reshape(-1, 2).T

    def _cached(self, key: tuple, compute: Callable[[], T]) -> T:
        if key not in self._cache:
            if len(self._cache) > _MOST_CACHED:
                self._cache.clear()
            self._cache[key] = compute()
        return self._cache[key]

    def _responses(self, input: int | None, path: PathParameters) -> list[np.ndarray]:
        """To that input; or for None, to a unit step at the first sample."""
        steps = Steps(np.zeros(1), np.ones(1)) if input is None else self.log.inputs[input]

        def compute() -> list[np.ndarray]:
            return responses(self.structure.shape, path.shape, steps, self.log.ts - path.dead_time)

        return self._cached((input, path.dead_time, *path.shape), compute)

    def _whitener(self, parameters: np.ndarray) -> Whitener:
        def compute() -> Whitener:
            return Whitener.of(self.structure.noise, parameters, np.diff(self.log.ts), self.log.dt)

        return self._cached(("noise", *parameters), compute)

    def _regressors(self, theta: np.ndarray) -> dict[str, list[np.ndarray]]:
        """The columns that the linear coefficients multiply, by name, with the paths first."""
        structure = self.structure
        ts = self.log.ts
        paths = self.paths(theta)

        columns: dict[str, list[np.ndarray]] = {"paths": []}
        for input, path in enumerate(paths):
            columns["paths"] += self._responses(input, path)
        # An integrating disturbance has an unknown level of its own.
        if self.log.offset is None and structure.noise != "integrator":
            columns["offset"] = [np.ones(ts.size)]
        if structure.drift:
            columns["drift"] = [ts]

        if structure.start == "stepped":
            columns["start"] = self._responses(None, paths[0])
        elif structure.start == "state":
            columns["start"] = []
            for path in paths:
                columns["start"] += free_motions(structure.shape, path.shape, ts)
        return columns

    def _least_squares(self, regressors: np.ndarray, y: np.ndarray, n_paths: int) -> np.ndarray:
        """The coefficients, with each gain that would leave its bounds held at them.

        The first `n_paths` regressors are the responses of the paths.
        """
        gram = regressors.T @ regressors
        scale = np.sqrt(np.where(np.diag(gram) > 0, np.diag(gram), 1))
        # The small ridge keeps the equations solvable if regressors vanish or coincide.
        gram = gram / scale / scale[:, None] + 1e-12 * np.eye(scale.size)
        target = y @ regressors / scale
        coefficients = np.linalg.solve(gram, target) / scale

        # With a zero, each gain is followed by its product with the zero's time.
        gains = np.arange(0, n_paths, 2 if self.structure.shape.model == "inverse" else 1)
        allowed = np.clip(coefficients, *self.log.gains)
        held = gains[coefficients[gains] != allowed[gains]]
        if not held.size:
            return coefficients

        gram[held] = np.eye(scale.size)[held]
        target[held] = scale[held] * allowed[held]
        return np.linalg.solve(gram, target) / scale

    def solve(self, theta: np.ndarray) -> SeparableSolution:
        """The best linear coefficients for this `theta`."""
        log = self.log
        groups = self._regressors(theta)
        columns = [column for group in groups.values() for column in group]
        level = log.y[0] if log.offset is None else log.offset

        whiten = self._whitener(theta[self.noise_start :])
        whitened = whiten(np.array([log.y - level, *columns]).T)
        y = whitened[:, 0]
        regressors = whitened[:, 1:]
        coefficients = self._least_squares(regressors, y, len(groups["paths"]))
        errors = y - regressors @ coefficients

        named = {}
        first = 0
        for name, group in groups.items():
            named[name] = coefficients[first : first + len(group)]
            first += len(group)
        named["offset"] = named.get("offset", np.zeros(1)) + level

        deviation = float(np.sqrt(np.mean(errors**2)))
        return SeparableSolution(theta, named, errors * whiten.scale, deviation)

    def _jacobian(self, here: SeparableSolution) -> np.ndarray:
        """Of the residuals, with a row for each of `theta`, by differences within the bounds."""
        _, upper = self.bounds
        sizes = np.full(here.theta.size, _DIFFERENCE_STEP)
        sizes[list(self._dead_time_places)] *= self.log.dt
        sizes = np.where(here.theta + sizes > upper, -sizes, sizes)
        moved = [self.solve(here.theta + step).residuals for step in np.diag(sizes)]
        return (np.array(moved) - here.residuals) / sizes[:, None]

    def _step(self, here: SeparableSolution, damping: float) -> tuple[SeparableSolution, float]:
        """One iteration and its damping, which rises until the misfit falls; else `here`."""
        lower, upper = self.bounds
        jacobian = self._jacobian(here)
        gradient = jacobian @ here.residuals
        gram = jacobian @ jacobian.T

        is_blocked = np.where(gradient > 0, here.theta <= lower, here.theta >= upper)
        free = ~is_blocked & (np.diag(gram) > 0)
        gram = gram[free][:, free]

        step = np.zeros(here.theta.size)
        while damping < _MOST_DAMPING and free.any():
            damped = gram + damping * np.diag(np.diag(gram))
            step[free] = -np.linalg.solve(damped, gradient[free])
            trial = self.solve(np.clip(here.theta + step, lower, upper))
            if trial.misfit < here.misfit:
                return trial, damping
            damping *= 8
        return here, damping

    def descend(self, theta: np.ndarray) -> SeparableSolution:
        """The nearest minimum, to about a hundredth in the log-likelihood."""
        here = self.solve(np.clip(theta, *self.bounds))
        if not theta.size:
            return here

        damping = 1e-3
        for _ in range(_MOST_ITERATIONS):
            lower_point, damping = self._step(here, damping)
            if not lower_point.misfit < here.misfit - 0.01:
                return lower_point
            here = lower_point
            damping = max(damping / 6, 1e-9)
        return here

    def over_kinks(self, best: SeparableSolution) -> SeparableSolution:
        """Also from dead times a sample or two away: the cost has a kink at every whole sample."""
        for place in self._dead_time_places:
            moves = self.log.dt * np.outer(_KINK_SHIFTS, np.eye(best.theta.size)[place])
            for _ in range(3):
                beside = best_solution(self.descend(best.theta + move) for move in moves)
                improvement = best.misfit - beside.misfit
                best = best_solution([best, beside])
                if improvement < 0.1:
                    break
        return best
