"""The data's part of a path's cost: by the user's objective, or by plain weighted squares."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ..._jax.arrays import float_dtype
from ..data.samples import previous_rows
from ..objectives.by_value import ByValue, by_value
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
    statistics: np.ndarray = np.zeros(3)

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
        return float(np.mean((self.gradient[weighted] / self.own_root[weighted]) ** 2)) / 2


@dataclass(frozen=True)
class Squares:
    """A stand-in for any objective, which is defined wherever a search may go."""

    measured: np.ndarray
    roots: np.ndarray

    def __call__(self, ys: np.ndarray, x: np.ndarray) -> Misfit:
        errors = np.where(self.roots != 0, self.roots * (ys - self.measured), 0)
        return Misfit(float(errors @ errors) / 2, self.roots * errors, self.roots)


@dataclass(frozen=True)
class ByObjective:
    """The user's objective."""

    record: PathRecord

    @cached_property
    def _order(self) -> list[tuple[np.ndarray, np.ndarray]]:
        """For each experiment's padded values: which are odd in time, and the row before each."""
        found = []
        for samples in map(self.record.padded_samples, range(len(self.record.samples))):
            order = np.argsort(samples.ts, kind="stable")
            ranks = np.cumsum(~np.isnan(samples.measured)[order], axis=0)[np.argsort(order)]
            found.append((ranks % 2 == 1, np.maximum(np.asarray(previous_rows(samples)), 0)))
        return found

    def _of_experiment(self, experiment: int, ys: np.ndarray, x: np.ndarray) -> ByValue:
        problem = self.record.problem
        samples = self.record.padded_samples(experiment)
        padded = np.pad(ys, ((0, len(samples.ts) - len(ys)), (0, 0)))
        padded = np.where(np.isnan(samples.measured), 1, padded).astype(float_dtype())
        noise = x[problem.parameters.is_noise].astype(float_dtype())
        is_odd = self._order[experiment][0]
        found = by_value(problem.objective, noise, padded, samples, is_odd)  # pyright: ignore[reportArgumentType]
        return ByValue(*(np.asarray(part, float) for part in found))  # pyright: ignore[reportArgumentType]

    def __call__(self, ys: np.ndarray, x: np.ndarray) -> Misfit:
        matrices = self.record.split(ys)
        each = [self._of_experiment(k, matrix, x) for k, matrix in enumerate(matrices)]
        cost, *_, by_noise, noise_curvature, statistics = zip(*each, strict=True)

        def joined(parts: list) -> np.ndarray:
            return np.concatenate(
                [a[: len(m)].ravel() for a, m in zip(parts, matrices, strict=True)]
            )

        gradient, own, before = (joined([found[k] for found in each]) for k in (1, 2, 3))
        places = self.record.split(np.arange(ys.size))
        rows = (order[1][: len(own)] for order, own in zip(self._order, places, strict=True))
        previous = joined([np.take_along_axis(*pair, 0) for pair in zip(places, rows, strict=True)])
        correlated = (before, previous) if before.any() else (None, None)
        totals = (np.sum(parts, axis=0) for parts in (by_noise, noise_curvature, statistics))
        return Misfit(float(sum(cost)), gradient, own, *correlated, *totals)
