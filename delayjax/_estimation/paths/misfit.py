"""The data's part of a path's cost: by the user's objective, or by plain weighted squares."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from ..._jax.arrays import float_dtype
from ..data.samples import Samples, previous_rows
from ..objectives.by_value import ByValue, by_value
from ..objectives.diagnostics import N_STATISTICS
from .normal import Rows
from .record import PathRecord


class Misfit(NamedTuple):
    """As `ByValue`, for all values of the data."""

    cost: float
    gradient: Float[np.ndarray, " values"]
    own_root: Float[np.ndarray, " values"]
    previous_root: Float[np.ndarray, " values"] | None = None
    previous: np.ndarray | None = None
    """Which value comes before each. Both are None if the errors are independent."""
    noise_gradient: np.ndarray = np.zeros(0)
    noise_curvature: np.ndarray = np.zeros((0, 0))
    statistics: np.ndarray = np.zeros(N_STATISTICS)

    def whitened(self, outputs: Rows) -> Rows:
        """Rows whose squares add up to the curvature. Their values are zero."""
        rows = outputs.scaled(self.own_root)
        if self.previous is not None and self.previous_root is not None:
            before = outputs.take(self.previous).scaled(self.previous_root)
            rows = Rows(rows.values, rows.by_nodes + before.by_nodes, rows.by_x + before.by_x)
        return rows._replace(values=np.zeros(rows.values.size))

    @property
    def mean_cost_per_value(self) -> float:
        """The mean cost of a value: by about this much the cost rises over a standard error."""
        weighted = self.own_root != 0
        residuals = self.gradient[weighted] / self.own_root[weighted]
        return float(np.mean(residuals**2)) / 2


@dataclass(frozen=True)
class Squares:
    """A stand-in for any objective, which is defined wherever a search may go."""

    measured: np.ndarray
    roots: np.ndarray
    """The square root of each value's weight; 0 for a missing one."""

    def __call__(self, ys: np.ndarray, x: np.ndarray) -> Misfit:
        errors = np.where(self.roots != 0, self.roots * (ys - self.measured), 0)
        return Misfit(
            cost=float(errors @ errors) / 2, gradient=self.roots * errors, own_root=self.roots
        )


class _TimeOrder(NamedTuple):
    """How the measured values of one experiment follow each other, output by output."""

    is_odd: Bool[np.ndarray, "times outputs"]
    """True for the first, the third, and so on."""
    previous_rows: Int[np.ndarray, "times outputs"]
    """0 for a value that has none before it."""

    @staticmethod
    def of(samples: Samples) -> "_TimeOrder":
        order = np.argsort(samples.ts, kind="stable")
        is_measured = ~np.isnan(samples.measured)
        ranks = np.cumsum(is_measured[order], axis=0)[np.argsort(order)]
        previous = np.maximum(np.asarray(previous_rows(samples)), 0)
        return _TimeOrder(is_odd=ranks % 2 == 1, previous_rows=previous)


@dataclass(frozen=True)
class ByObjective:
    """The user's objective."""

    record: PathRecord

    @cached_property
    def _orders(self) -> list[_TimeOrder]:
        """For each experiment's padded samples."""
        experiments = self.record.problem.experiments
        return [_TimeOrder.of(self.record.padded_samples(k)) for k in experiments]

    def _of_experiment(self, experiment: int, ys: np.ndarray, x: np.ndarray) -> ByValue:
        problem = self.record.problem
        samples = self.record.padded_samples(experiment)
        n_padding = len(samples.ts) - len(ys)
        padded = np.pad(ys, ((0, n_padding), (0, 0)))
        padded = np.where(np.isnan(samples.measured), 1, padded).astype(float_dtype())
        noise = x[problem.parameters.is_noise].astype(float_dtype())

        is_odd = self._orders[experiment].is_odd
        derivatives = by_value(problem.objective, noise, padded, samples, is_odd)  # pyright: ignore[reportArgumentType]
        return jax.tree.map(lambda array: np.asarray(array, float), derivatives)

    def _previous_values(self) -> np.ndarray:
        """For each value of the data, the place of the one before it in time."""
        places = self.record.split(np.arange(self.record.measured.size))
        previous = [
            np.take_along_axis(own, order.previous_rows[: len(own)], axis=0).ravel()
            for own, order in zip(places, self._orders, strict=True)
        ]
        return np.concatenate(previous)

    def __call__(self, ys: np.ndarray, x: np.ndarray) -> Misfit:
        matrices = self.record.split(ys)
        parts = [self._of_experiment(k, matrix, x) for k, matrix in enumerate(matrices)]

        def joined(padded: list) -> np.ndarray:
            """A padded matrix for each experiment, as one vector of the data's values."""
            pairs = zip(padded, matrices, strict=True)
            return np.concatenate([array[: len(matrix)].ravel() for array, matrix in pairs])

        misfit = Misfit(
            cost=float(sum(part.cost for part in parts)),
            gradient=joined([part.gradient for part in parts]),
            own_root=joined([part.own_root for part in parts]),
            noise_gradient=np.sum([part.noise_gradient for part in parts], axis=0),
            noise_curvature=np.sum([part.noise_curvature for part in parts], axis=0),
            statistics=np.sum([part.statistics for part in parts], axis=0),
        )
        previous_root = joined([part.previous_root for part in parts])
        if not previous_root.any():  # the errors are independent
            return misfit
        return misfit._replace(previous_root=previous_root, previous=self._previous_values())
