"""The cost of a path: its misfit, a penalty on its defects, and a weak prior on its past."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Float

from ..._jax.arrays import float_dtype
from ..._jax.programs import jit_with_static
from ..._optimize.criterion import Point, PointLayout, Term, with_terms
from .mesh import DEGREE, Mesh, Path
from .misfit import Misfit
from .normal import Linear, NormalEquations, Rows

if TYPE_CHECKING:
    from scipy.sparse import csr_array

_PAST_ROUGHNESS = 2
"""In a time scale, the past may wander by this many times the state's size. So may its slope."""


class Scales(NamedTuple):
    """The typical time, states and slopes, which make the penalties dimensionless."""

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


def _roughness_of_one_past(gaps: np.ndarray) -> np.ndarray:
    """First and second differences of nodes that lie these `gaps` apart.

    They are weighted so that their squares add up to integrals over time.
    """
    slopes = np.diff(np.eye(gaps.size + 1), axis=0) / gaps[:, None]
    midpoint_gaps = (gaps[1:] + gaps[:-1]) / 2
    slope_changes = np.diff(slopes, axis=0) / np.sqrt(midpoint_gaps)[:, None]
    return np.vstack([slopes * np.sqrt(gaps)[:, None], slope_changes])


@dataclass(frozen=True)
class PathCost:
    """The cost of any path on one mesh. `linearise` gives None where the model can't follow."""

    mesh: Mesh
    linearise: Callable[[Path], Linear | None]
    misfit: Callable[[np.ndarray, np.ndarray], Misfit]
    penalty: Penalty
    terms: tuple[Term, ...] = ()
    """Each must add a cost that depends on the fitted numbers alone."""

    @cached_property
    def duration(self) -> float:
        """The total length of the segments, each counted as at least one element."""
        mesh = self.mesh
        return sum(max(segment.end - segment.start, mesh.width) for segment in mesh.segments)

    def node_metric(self, path: Path) -> np.ndarray:
        """The curvature that the nodes would have if the data measured each of them."""
        weights = self.penalty.data_scale_cost / len(path.nodes) / self.penalty.scales.states**2
        return np.tile(weights, len(path.nodes))

    def defect_weights(self, count: int) -> np.ndarray:
        """What each of `count` defects is multiplied by, before it is squared."""
        penalty = self.penalty
        per_time = 2 * penalty.data_scale_cost / self.duration
        weights = penalty.defect_weight * np.sqrt(per_time) / penalty.scales.slopes
        return np.tile(weights, count // weights.size)

    @cached_property
    def _roughness(self) -> "csr_array":
        """The matrix from the nodes to the prior's residuals, for the pasts of all segments."""
        from scipy.sparse import csr_array, kron

        mesh = self.mesh
        scales = self.penalty.scales
        past_times = mesh.times(mesh.segments[0])[: DEGREE * mesh.past + 1]
        block = _roughness_of_one_past(np.diff(past_times) / scales.time)
        block *= np.sqrt(2 * self.penalty.mean_cost_per_value) / _PAST_ROUGHNESS

        # Every segment has the same block, on its first nodes.
        ranges = mesh.ranges()
        n_segments = len(ranges)
        block_rows, block_columns = np.nonzero(block)
        entries = np.tile(block[block_rows, block_columns], n_segments)
        rows = np.concatenate([block_rows + k * len(block) for k in range(n_segments)])
        columns = np.concatenate([block_columns + nodes.start for nodes in ranges])
        shape = n_segments * len(block), ranges[-1].stop
        of_one_state = csr_array((entries, (rows, columns)), shape)
        return csr_array(kron(of_one_state, np.diag(1 / scales.states), format="csr"))

    def prior(self, path: Path) -> Rows:
        """The residuals of the prior on the past, which don't depend on the fitted numbers."""
        matrix = self._roughness
        values = matrix @ path.nodes.ravel()
        return Rows(values, matrix, np.zeros((values.size, path.x.size)))

    def at(self, path: Path, linear: Linear | None = None) -> "PathPoint | None":
        """None where the cost isn't finite. A known linearisation saves the work of another."""
        with np.errstate(all="ignore"):
            if linear is None:
                linear = self.linearise(path)
            if linear is None:
                return None

            weights = self.defect_weights(linear.defects.values.size)
            point = PathPoint(
                cost=self,
                path=path,
                linear=linear,
                misfit=self.misfit(linear.outputs.values, path.x),
                defects=linear.defects.scaled(weights),
                prior=self.prior(path),
            )

            # A NaN or an infinity anywhere shows in the sum.
            checksum = point.total + point.misfit.gradient.sum()
            for rows in (linear.outputs, linear.defects):
                checksum += rows.by_nodes.data.sum() + rows.by_x.sum()
        return point if np.isfinite(checksum) else None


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
        of_data = self.misfit.whitened(self.linear.outputs)
        return Rows.stack([of_data, self.defects, self.prior])

    def noise_curvature(self) -> np.ndarray:
        """Padded to all fitted numbers. Fisher's information doesn't couple noise and outputs."""
        curvature = self.misfit.noise_curvature
        n_of_model = self.path.x.size - len(curvature)
        return np.pad(curvature, (n_of_model, 0))

    @cached_property
    def normal(self) -> NormalEquations:
        normal = NormalEquations.of(self.rows)
        outputs = self.linear.outputs
        misfit = self.misfit
        terms = self._of_terms
        n_of_model = self.path.x.size - misfit.noise_gradient.size
        by_noise = np.pad(misfit.noise_gradient, (n_of_model, 0))

        # The misfit's rows have values of zero, so its gradient is added here.
        return normal._replace(
            corner=normal.corner + self.noise_curvature() + terms.curvature,
            node_gradient=normal.node_gradient + misfit.gradient @ outputs.by_nodes,
            gradient=normal.gradient + misfit.gradient @ outputs.by_x + by_noise + terms.gradient,
        )
