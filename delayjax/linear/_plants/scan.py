"""Starting values, from a grid of shapes and all dead times at once.

With its shape fixed the output is linear in the gain, so cross-correlations score every dead time.
`candidates` descends from the best.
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
_DECAY_TIMES = (0.02, 0.06, 0.2)
"""As shares of the record's length: the decays that stand for a start in motion."""


class _ShapeGuess(NamedTuple):
    """Shape parameters, and the response to one input at unit gain and without dead time."""

    parameters: np.ndarray
    response: np.ndarray


class _PathGuess(NamedTuple):
    """One input's part of `theta`, and its response at unit gain."""

    theta: np.ndarray
    response: np.ndarray


def _shape_grid(shape: PathShape, step: float, span: float) -> Iterator[tuple[np.ndarray, float]]:
    """Shape parameters, each with a zero's time."""
    if not shape.lags:
        yield np.zeros(0), 0.0
        return

    count = 10 + int(np.log(span / step))
    longest = 2 * span if shape.model == "lags" else span / 2
    log_lags = np.log(np.geomspace(step / 2, longest, count))

    # The parameters after the first all take one value: a damping, or the log of a ratio of lags.
    if shape.lags == 1:
        later_values = [0]
    elif shape.model == "underdamped":
        later_values = [0.15, 0.35, 0.7]
    elif shape.model == "lags":
        later_values = np.log([0.6, 0.15])
    else:
        later_values = np.log([0.6, 0.15, 0.02])
    zeros_per_lag = [-2, -0.6, -0.15, 0.6, 2] if shape.model == "inverse" else [0]

    for log_lag, later, zero_per_lag in itertools.product(log_lags, later_values, zeros_per_lag):
        parameters = np.array([log_lag] + [later] * (shape.lags - 1))
        yield parameters, zero_per_lag * np.exp(log_lag)


def _peaks(values: np.ndarray) -> np.ndarray:
    """Where values of at least 0 have local maxima, ends included; the highest first."""
    padded = np.pad(values, 1, constant_values=-1)
    peaks = np.flatnonzero((values > padded[:-2]) & (values >= padded[2:]))
    return peaks[np.argsort(-values[peaks])]


@dataclass(frozen=True)
class Scan:
    """One output on an even grid. With a `moving_start`, decays from the start cost nothing."""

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
        """The dead times to score, in steps of the grid."""
        low, high = np.array(self.log.dead_times) / self.step
        return np.arange(int(low), min(int(high), self.ts.size - 1) + 1)

    @cached_property
    def used(self) -> np.ndarray:
        """1 at the grid point nearest to each measurement, and 0 elsewhere."""
        nearest = np.round(self.log.ts / self.step)
        return np.isin(np.arange(self.ts.size), nearest).astype(float)

    def _filtered(self, series: list[np.ndarray], memory: float | None) -> np.ndarray:
        """A row for each series: its innovations under an integrating disturbance, if any."""
        if memory is None:
            return np.array(series)
        whiten = Whitener.of("integrator", np.array([memory]), np.diff(self.ts), self.step)
        innovations = whiten(np.array(series).T).T
        return np.pad(innovations, ((0, 0), (1, 0)))  # the first sample has none

    def _scores(self, candidates: np.ndarray, y: np.ndarray, fixed: np.ndarray) -> np.ndarray:
        """For each candidate response and each shift, the squares it explains besides `fixed`."""
        # Long enough that no shift wraps around.
        size = 1 << int(self.ts.size + self.shifts[-1]).bit_length()

        basis, singular_values, _ = np.linalg.svd((self.used * fixed).T, full_matrices=False)
        basis = basis[:, singular_values > 1e-9 * singular_values[0]].T
        y = self.used * y
        unexplained = y - (basis @ y) @ basis
        unshifted_spectra = np.fft.rfft([unexplained, self.used, *basis], size)

        def score(response: np.ndarray) -> np.ndarray:
            # For all shifts at once: the response's product with the unexplained output, its sum
            # of squares over the used samples, and its product with each vector of the basis.
            spectrum, spectrum_of_square = np.fft.rfft([response, response**2], size).conj()
            spectra = unshifted_spectra * spectrum
            spectra[1] = unshifted_spectra[1] * spectrum_of_square
            overlap, energy, *along_basis = np.fft.irfft(spectra, size)[:, self.shifts]

            own_energy = energy - np.sum(np.square(along_basis), axis=0)
            is_usable = own_energy > 1e-9 * energy.max()
            gain = overlap / np.where(is_usable, own_energy, 1)
            has_allowed_sign = (gain * np.sign(self.log.gains)[:, None] >= 0).any(axis=0)
            return np.where(is_usable & has_allowed_sign, gain * overlap, 0)

        return np.array([score(response) for response in candidates])

    def _background(self, shape: PathShape, memory: float | None) -> list[np.ndarray]:
        """The series that may explain the output without any input."""
        series = []
        if memory is None:
            series.append(np.ones(self.ts.size))
        # A ramp serves the filters as their constant, and an integrator as its imbalance.
        if memory is not None or shape.model == "integrating":
            series.append(self.ts / self.log.span)
        if self.moving_start:
            series += [np.exp(-self.ts / (share * self.log.span)) for share in _DECAY_TIMES]
        return series

    def _best_paths(
        self, guesses: list[_ShapeGuess], fixed: list[np.ndarray], memory: float | None, count: int
    ) -> list[_PathGuess]:
        """The highest local maxima of the score in one input's dead time, best first."""
        y = np.interp(self.ts, self.log.ts, self.log.y)
        filtered = self._filtered([y, *fixed], memory)
        candidates = self._filtered([guess.response for guess in guesses], memory)
        scores = self._scores(candidates, y=filtered[0], fixed=filtered[1:])

        paths = []
        for peak in _peaks(scores.max(axis=0))[:count]:
            guess = guesses[scores[:, peak].argmax()]
            shift = int(self.shifts[peak])
            theta = np.append(self.step * shift, guess.parameters)
            delayed = np.pad(guess.response, (shift, 0))[: self.ts.size]
            paths.append(_PathGuess(theta, delayed))
        return paths

    def _shape_guesses(self, shape: PathShape, input: int) -> list[_ShapeGuess]:
        guesses = []
        for parameters, zero_time in _shape_grid(shape, self.step, self.log.span):
            response, *slope = responses(shape, parameters, self.log.inputs[input], self.ts)
            if slope:
                response = response + zero_time * slope[0]
            guesses.append(_ShapeGuess(parameters, response))
        return guesses

    def starts(self, shape: PathShape) -> list[np.ndarray]:
        """The paths' part of `theta`, for several local minima."""
        n_inputs = len(self.log.inputs)
        guesses = [self._shape_guesses(shape, input) for input in range(n_inputs)]
        rounds = _ROUNDS if n_inputs > 1 else 1

        thetas = []
        for memory, count in _FILTERS:
            background = self._background(shape, memory)
            chosen: dict[int, _PathGuess] = {}
            for round_number, input in itertools.product(range(rounds), range(n_inputs)):
                others = [path.response for j, path in chosen.items() if j != input]
                best = self._best_paths(guesses[input], background + others, memory, count)
                chosen[input] = best[0]
                if round_number < rounds - 1:
                    continue
                # In the last round, each of an input's best paths makes a start with the others'.
                for alternative in best:
                    paths = chosen | {input: alternative}
                    thetas.append(np.concatenate([path.theta for path in paths.values()]))
        return list(np.unique(thetas, axis=0))
