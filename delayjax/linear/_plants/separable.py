"""A local fit of one structure to one output.

The output is linear in the gains, the offset and the drift, so least squares gives those at once
(variable projection). Levenberg-Marquardt steps move the rest, `theta`: for each input its dead
time and its shape's numbers, and then the disturbance's numbers.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple, TypeVar

import numpy as np

from .._record import Record
from .modes import Steps, free_motions, responses
from .structure import ModelStructure
from .whitening import Whitener, noise_bounds

T = TypeVar("T")
Range = tuple[float, float]
_MOST_ITERATIONS = 40


@dataclass(frozen=True)
class SingleOutput:
    """One output of a record in float64, with what the user knows of the plant."""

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
        """Twice the negative log-likelihood, up to a constant."""
        return float(self.residuals.size * np.log(np.mean(self.residuals**2) + 1e-300))


@dataclass(frozen=True)
class Separable:
    """One structure on one log."""

    log: SingleOutput
    structure: ModelStructure
    _recent: dict = field(default_factory=dict)
    """Responses and filters by their numbers, since a finite difference changes only one."""

    @property
    def path_size(self) -> int:
        return 0 if self.structure.shape.model == "none" else 1 + self.structure.shape.lags

    @property
    def noise_start(self) -> int:
        """Where the disturbance's numbers begin in `theta`."""
        return self.path_size * len(self.log.inputs)

    def paths(self, theta: np.ndarray) -> list[np.ndarray]:
        return list(theta[: self.noise_start].reshape(-1, self.path_size or 1))

    @cached_property
    def bounds(self) -> np.ndarray:
        log = self.log
        shape, noise, *_ = self.structure
        path = [log.dead_times, *shape.bounds(log.dt, log.span)][: self.path_size]
        pairs = [*path * len(log.inputs), *noise_bounds(noise, log.dt, log.span)]
        return np.array(pairs).reshape(-1, 2).T

    def _remembered(self, key: tuple, compute: Callable[[], T]) -> T:
        if key not in self._recent:
            if len(self._recent) > 30:
                self._recent.clear()
            self._recent[key] = compute()
        return self._recent[key]

    def _response(self, number: int, path: np.ndarray) -> list[np.ndarray]:
        """To the input of that number; or for -1, to a unit step at the first sample."""
        steps = self.log.inputs[number] if number >= 0 else Steps(np.zeros(1), np.ones(1))
        shape = self.structure.shape
        ts = self.log.ts
        return self._remembered(
            (number, *path), lambda: responses(shape, path[1:], steps, ts - path[0])
        )

    def _columns(self, theta: np.ndarray) -> dict[str, list[np.ndarray]]:
        shape, noise, drift, start = self.structure
        ts = self.log.ts
        paths = self.paths(theta)
        columns = {"paths": [c for j, path in enumerate(paths) for c in self._response(j, path)]}
        if self.log.offset is None and noise != "integrator":
            columns["offset"] = [np.ones(ts.size)]
        if drift:
            columns["drift"] = [ts]
        if start == "stepped":
            columns["start"] = self._response(-1, paths[0])
        elif start == "state":
            columns["start"] = [c for path in paths for c in free_motions(shape, path[1:], ts)]
        return columns

    def _within_gains(self, gram: np.ndarray, target: np.ndarray, paths: int) -> np.ndarray:
        """Least squares, with each gain that would leave its bounds held at them."""
        scale = np.sqrt(np.where(np.diag(gram) > 0, np.diag(gram), 1))
        gram = gram / scale / scale[:, None] + 1e-12 * np.eye(scale.size)
        target = target / scale
        found = np.linalg.solve(gram, target) / scale
        gains = np.arange(paths)[:: 1 + (self.structure.shape.model == "inverse")]
        held = gains[found[gains] != np.clip(found[gains], *self.log.gains)]
        if held.size:
            gram[held] = np.eye(scale.size)[held]
            target[held] = scale[held] * np.clip(found[held], *self.log.gains)
            found = np.linalg.solve(gram, target) / scale
        return found

    def solve(self, theta: np.ndarray) -> SeparableSolution:
        log = self.log
        numbers = theta[self.noise_start :]
        columns = self._columns(theta)
        whiten = self._remembered(
            ("noise", *numbers),
            lambda: Whitener.of(self.structure.noise, numbers, np.diff(log.ts), log.dt),
        )
        level = log.y[0] if log.offset is None else log.offset
        both = whiten(np.array([log.y - level, *(c for own in columns.values() for c in own)]).T)
        y = both[:, 0]
        regressors = both[:, 1:]
        found = self._within_gains(regressors.T @ regressors, y @ regressors, len(columns["paths"]))
        errors = y - regressors @ found
        stops = np.cumsum([len(own) for own in columns.values()])
        named = {
            key: found[stop - len(own) : stop]
            for (key, own), stop in zip(columns.items(), stops, strict=True)
        }
        named["offset"] = named.get("offset", np.zeros(1)) + level
        return SeparableSolution(
            theta, named, errors * whiten.scale, float(np.sqrt(np.mean(errors**2)))
        )

    def _jacobian(self, here: SeparableSolution) -> np.ndarray:
        sizes = np.full(here.theta.size, 1e-5)
        sizes[: self.noise_start : self.path_size or 1] *= self.log.dt
        sizes = np.where(here.theta + sizes > self.bounds[1], -sizes, sizes)
        moved = [self.solve(here.theta + step).residuals for step in np.diag(sizes)]
        return (np.array(moved) - here.residuals) / sizes[:, None]

    def descend(self, theta: np.ndarray) -> SeparableSolution:
        """The nearest minimum, to about a hundredth in the log-likelihood."""
        lower, upper = self.bounds
        damping = 1e-3
        here = self.solve(np.clip(theta, lower, upper))
        for _ in range(_MOST_ITERATIONS if theta.size else 0):
            slopes = self._jacobian(here)
            theta = here.theta
            gradient = slopes @ here.residuals
            gram = slopes @ slopes.T
            blocked = np.where(gradient > 0, theta <= lower, theta >= upper)
            free = ~blocked & (np.diag(gram) > 0)
            gram = gram[free][:, free]
            step = np.zeros(theta.size)
            trial = here
            while damping < 1e4 and free.any():
                step[free] = -np.linalg.solve(
                    gram + damping * np.diag(np.diag(gram)), gradient[free]
                )
                if (trial := self.solve(np.clip(theta + step, lower, upper))).misfit < here.misfit:
                    break
                damping *= 8
            if not trial.misfit < here.misfit - 0.01:
                return min(here, trial, key=lambda solution: solution.misfit)
            here = trial
            damping = max(damping / 6, 1e-9)
        return here

    def over_kinks(self, best: SeparableSolution) -> SeparableSolution:
        """Also from dead times a sample or two away: the cost has a kink at every whole sample."""
        for place in range(0, self.noise_start, self.path_size or 1):
            for _ in range(3):
                moves = self.log.dt * np.outer(
                    [-2, -1, -0.45, 0.45, 1, 2], np.eye(best.theta.size)[place]
                )
                other = min(
                    (self.descend(best.theta + move) for move in moves), key=lambda s: s.misfit
                )
                best, gained = min(best, other, key=lambda s: s.misfit), best.misfit - other.misfit
                if gained < 0.1:
                    break
        return best
