"""Starting values, from a grid of shapes and all dead times at once.

With its shape fixed the output is linear in the gain, so cross-correlations score every dead time.
"""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from .modes import responses
from .separable import SingleOutput
from .structure import PathShape
from .whitening import Whitener

_MAX_GRID_POINTS = 2**17
"""A longer record is put on a coarser grid, to bound the cost of the FFTs."""
_ROUNDS = 2
"""With several inputs, how often each one's path is chosen anew, given the others'."""
_FILTERS = ((None, 3), (0.0, 2), (0.8, 2))
"""The memory of each filter that guards against drift, and how many starts it gives."""


class _PathGuess(NamedTuple):
    """One input's dead time and numbers, with its response at unit gain."""

    theta: np.ndarray
    column: np.ndarray


def _ladder(shape: PathShape, step: float, span: float) -> Iterator[tuple[np.ndarray, float]]:
    """Numbers of the shape, each with a zero's time."""
    count = 10 + int(np.log(span / step))
    slowest = np.log(np.geomspace(step / 2, 2 * span if shape.model == "lags" else span / 2, count))
    ratios = [0.15, 0.35, 0.7] if shape.model == "underdamped" else np.log([0.6, 0.15, 0.02])
    zeros = [-2, -0.6, -0.15, 0.6, 2] if shape.model == "inverse" else [0]
    seconds = ratios[: 3 if shape.model != "lags" else 2] if shape.lags > 1 else [0]
    for lag, second, zero in itertools.product(
        slowest[: None if shape.lags else 1], seconds, zeros
    ):
        yield np.array([lag, *[second] * (shape.lags - 1)][: shape.lags]), zero * np.exp(lag)


@dataclass(frozen=True)
class Scan:
    """One log on an even grid. With a `moving_start`, decays from the start cost nothing."""

    log: SingleOutput
    moving_start: bool = False

    @cached_property
    def step(self) -> float:
        return max(self.log.dt, self.log.span / _MAX_GRID_POINTS)

    @cached_property
    def ts(self) -> np.ndarray:
        return self.step * np.arange(round(self.log.span / self.step) + 1)

    @cached_property
    def shifts(self) -> np.ndarray:
        low, high = np.array(self.log.dead_times) / self.step
        return np.arange(int(low), min(int(high), self.ts.size - 1) + 1)

    @cached_property
    def used(self) -> np.ndarray:
        return np.isin(np.arange(self.ts.size), np.round(self.log.ts / self.step)).astype(float)

    def _filtered(self, columns: list[np.ndarray], memory: float | None) -> np.ndarray:
        """A row for each column."""
        if memory is None:
            return np.array(columns)
        whiten = Whitener.of("integrator", np.array([memory]), np.diff(self.ts), self.step)
        return np.pad(whiten(np.array(columns).T).T, ((0, 0), (1, 0)))

    def _scores(self, moving: np.ndarray, y: np.ndarray, fixed: np.ndarray) -> np.ndarray:
        """For each of `moving` and each shift, the squares that it explains besides `fixed`."""
        size = 1 << int(self.ts.size + self.shifts[-1]).bit_length()
        basis, values, _ = np.linalg.svd((self.used * fixed).T, full_matrices=False)
        basis = basis[:, values > 1e-9 * values[0]].T
        y = self.used * y
        still = np.fft.rfft([y - (basis @ y) @ basis, self.used, *basis], size)

        def score(response: np.ndarray) -> np.ndarray:
            plain, squared = np.fft.rfft([response, response**2], size).conj()
            spectra = still * plain
            spectra[1] = still[1] * squared
            overlap, energy, *shared = np.fft.irfft(spectra, size)[:, self.shifts]
            own = energy - np.sum(np.square(shared), axis=0)
            usable = own > 1e-9 * energy.max()
            gain = overlap / np.where(usable, own, 1)
            allowed = (gain * np.sign(self.log.gains)[:, None] >= 0).any(axis=0)
            return usable * allowed * gain * overlap

        return np.array([score(response) for response in moving])

    def _best_paths(
        self,
        shape: PathShape,
        options: list[_PathGuess],
        others: list[np.ndarray],
        memory: float | None,
    ) -> list[_PathGuess]:
        """The local maxima of the score in one input's dead time, best first."""
        ts = self.ts
        log = self.log
        decays = [np.exp(-ts / (share * log.span)) for share in (0.02, 0.06, 0.2)]
        # A ramp serves the filters as their constant, and an integrator as its imbalance.
        ramps = [ts / log.span] * (memory is not None or shape.model == "integrating")
        fixed = [np.ones(ts.size)] * (memory is None) + ramps + decays * self.moving_start + others
        y, *fixed = self._filtered([np.interp(ts, log.ts, log.y), *fixed], memory)
        scores = self._scores(
            self._filtered([p.column for p in options], memory), y, np.array(fixed)
        )
        best = np.pad(scores.max(axis=0), 1, constant_values=-1)
        peaks = np.flatnonzero((best[1:-1] > best[:-2]) & (best[1:-1] >= best[2:]))
        found = []
        for peak in peaks[np.argsort(-best[peaks + 1])][:3]:
            theta, column = options[scores[:, peak].argmax()]
            shift = int(self.shifts[peak])
            found.append(
                _PathGuess(
                    np.append(self.step * shift, theta), np.pad(column, (shift, 0))[: ts.size]
                )
            )
        return found

    def _options(self, shape: PathShape, number: int) -> list[_PathGuess]:
        options = []
        steps = self.log.inputs[number]
        for numbers, zero_time in _ladder(shape, self.step, self.log.span):
            response, *slope = responses(shape, numbers, steps, self.ts)
            options.append(_PathGuess(numbers, response + zero_time * sum(slope)))
        return options

    def starts(self, shape: PathShape) -> list[np.ndarray]:
        """The paths' part of `theta`, for several local minima."""
        inputs = len(self.log.inputs)
        found = []
        options = [self._options(shape, number) for number in range(inputs)]
        for memory, count in _FILTERS:
            chosen: dict[int, _PathGuess] = {}
            latest = []
            for number in list(range(inputs)) * (_ROUNDS if inputs > 1 else 1):
                others = [path.column for j, path in chosen.items() if j != number]
                best = self._best_paths(shape, options[number], others, memory)[:count]
                chosen[number] = best[0]
                latest = [*latest, [chosen | {number: path} for path in best]][-inputs:]
            found += [
                np.concatenate([p.theta for p in paths.values()]) for own in latest for paths in own
            ]
        return list(np.unique(found, axis=0))
