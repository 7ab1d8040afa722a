"""The cost of a path: its misfit, a penalty on its defects, and a weak prior on its past."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Float

from ..._jax.arrays import float_dtype
from ..._jax.programs import jit_with_static
from ..._optimize.criterion import Point, PointLayout, Term, with_terms
from .mesh import DEGREE, Mesh, Path
from .misfit import Misfit
from .normal import Linear, NormalEquations, Rows

_PAST_ROUGHNESS = 2
"""In a time scale, the past may wander by this many times the state's size. So may its slope."""


class Scales(NamedTuple):
    """The sizes of things, which free the penalties of all units."""

    time: float
    states: Float[np.ndarray, " states"]
    slopes: Float[np.ndarray, " states"]


class Penalty(NamedTuple):
    """How much the equation and the prior count, beside the data."""

    scales: Scales
    defect_weight: float
    """For how many time scales the path follows the equation, before the data can turn it."""
    data_scale_cost: float
    """What it would cost to miss every value by its output's standard deviation."""
    mean_cost_per_value: float
    """See `Misfit.mean_cost_per_value`."""


@jit_with_static(0)
def _point_of_terms(terms: tuple[Term, ...], x: Array) -> Point:
    """The cost of the terms alone, with its derivatives."""
    return with_terms(PointLayout().blank(x), x, terms)


@dataclass(frozen=True)
class PathCost:
    """`linearise` gives None for a path that the model can't follow."""

    mesh: Mesh
    linearise: Callable[[Path], Linear | None]
    misfit: Callable[[np.ndarray, np.ndarray], Misfit]
    penalty: Penalty
    terms: tuple[Term, ...] = ()
    """Each must add a cost that depends on the fitted numbers alone."""

    @cached_property
    def duration(self) -> float:
        return sum(max(s.end - s.start, self.mesh.width) for s in self.mesh.segments)

    def node_metric(self, path: Path) -> np.ndarray:
        """The curvature that the nodes would have if the data measured each of them."""
        weights = self.penalty.data_scale_cost / len(path.nodes) / self.penalty.scales.states**2
        return np.tile(weights, len(path.nodes))

    def defect_weights(self, count: int) -> np.ndarray:
        penalty = self.penalty
        per_time = 2 * penalty.data_scale_cost / self.duration
        weights = penalty.defect_weight * np.sqrt(per_time) / penalty.scales.slopes
        return np.tile(weights, count // weights.size)

    @cached_property
    def _roughness(self) -> Rows:
        """The prior's residuals, but for their values: each past's slopes and their changes."""
        from scipy.sparse import csr_array, kron

        mesh = self.mesh
        time, sizes, _ = self.penalty.scales
        gaps = np.diff(mesh.times(mesh.segments[0])[: DEGREE * mesh.past + 1]) / time
        slopes = np.diff(np.eye(gaps.size + 1), axis=0) / gaps[:, None]
        bends = np.diff(slopes, axis=0) / np.sqrt((gaps[1:] + gaps[:-1]) / 2)[:, None]
        one = np.vstack([slopes * np.sqrt(gaps)[:, None], bends])
        one *= np.sqrt(2 * self.penalty.mean_cost_per_value) / _PAST_ROUGHNESS
        ranges = mesh.ranges()
        row, column = np.nonzero(one)
        rows = np.concatenate([row + k * len(one) for k in range(len(ranges))])
        columns = np.concatenate([column + nodes.start for nodes in ranges])
        shape = len(ranges) * len(one), ranges[-1].stop
        matrix = csr_array((np.tile(one[row, column], len(ranges)), (rows, columns)), shape)
        matrix = csr_array(kron(matrix, np.diag(1 / sizes), format="csr"))
        return Rows(np.zeros(0), matrix, np.zeros((0, 0)))

    def prior(self, path: Path) -> Rows:
        matrix = self._roughness.by_nodes
        values = matrix @ path.nodes.ravel()
        return Rows(values, matrix, np.zeros((values.size, path.x.size)))

    def at(self, path: Path, linear: Linear | None = None) -> "PathPoint | None":
        """None where the cost isn't finite. A known linearisation saves the work of another."""
        with np.errstate(all="ignore"):
            if (linear := linear or self.linearise(path)) is None:
                return None
            defects = linear.defects.scaled(self.defect_weights(linear.defects.values.size))
            misfit = self.misfit(linear.outputs.values, path.x)
            point = PathPoint(self, path, linear, misfit, defects, self.prior(path))
            slopes = (a for rows in linear for a in (rows.by_nodes.data, rows.by_x))
            finite = np.isfinite(point.total + misfit.gradient.sum() + sum(a.sum() for a in slopes))
        return point if finite else None


@dataclass(frozen=True)
class PathPoint:
    """A path with its cost. The derivatives are put together only if they are asked for."""

    cost: PathCost
    path: Path
    linear: Linear
    misfit: Misfit
    defects: Rows
    prior: Rows

    @property
    def defect_cost(self) -> float:
        return float(self.defects.values @ self.defects.values) / 2

    @cached_property
    def _of_terms(self) -> Point:
        x = self.path.x
        if not self.cost.terms:
            return PointLayout().blank(x)
        point = _point_of_terms(self.cost.terms, x.astype(float_dtype()))  # pyright: ignore[reportArgumentType]
        return jax.tree.map(lambda part: np.asarray(part, float), point)

    @cached_property
    def total(self) -> float:
        prior_cost = float(self.prior.values @ self.prior.values) / 2
        return self.misfit.cost + self.defect_cost + prior_cost + float(self._of_terms.cost)

    @cached_property
    def rows(self) -> Rows:
        """All whose squares add up to the curvature, but for that of the noise parameters."""
        return Rows.stack([self.misfit.whitened(self.linear.outputs), self.defects, self.prior])

    def noise_curvature(self) -> np.ndarray:
        """Padded to all fitted numbers. Fisher's information doesn't couple noise and outputs."""
        curvature = self.misfit.noise_curvature
        return np.pad(curvature, (self.path.x.size - len(curvature), 0))

    @cached_property
    def normal(self) -> NormalEquations:
        normal = NormalEquations.of(self.rows)
        outputs = self.linear.outputs
        misfit = self.misfit
        terms = self._of_terms
        by_noise = np.pad(misfit.noise_gradient, (self.path.x.size - misfit.noise_gradient.size, 0))
        return normal._replace(
            corner=normal.corner + self.noise_curvature() + terms.curvature,
            node_gradient=normal.node_gradient + misfit.gradient @ outputs.by_nodes,
            gradient=normal.gradient + misfit.gradient @ outputs.by_x + by_noise + terms.gradient,
        )
