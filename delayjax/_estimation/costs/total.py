"""`TotalCost`: the sum of the experiments' costs, as a function of all fitted numbers."""

from collections.abc import Sequence

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PyTree

from ..._jax.alike import map_alike
from ..._jax.arrays import add_at, array_module, stack_members
from ..._optimize.arrow import Arrow, Blocks
from ..._optimize.criterion import BatchCriterion, Criterion, Point, PointLayout, shared_size
from ..parameters import ParameterLayout

_MOST_DENSE = 40
"""Up to this many parameters a plain matrix is as quick as an arrow, and allows BFGS updates."""


def _point_of_part(item: tuple[Criterion, Array, PyTree]) -> Point:
    part, x, data = item
    return part.at(x, data)


class TotalCost(Criterion):
    """Its `data` is a list with an entry for each experiment."""

    parts: list[Criterion]
    """The cost of each experiment, as a function of the numbers that it reads."""
    index: tuple[tuple[int, ...], ...] = eqx.field(static=True)
    """For each experiment, where those lie in `x`."""
    blocks: Blocks | None = eqx.field(static=True)
    """If given, the curvature is an `Arrow` with a block for each experiment."""

    @staticmethod
    def of(parts: list[Criterion], parameters: ParameterLayout, dense: bool) -> "TotalCost":
        """With an `Arrow` for its curvature if that saves work, unless it must be `dense`."""
        has_blocks = parameters.is_noise.size > _MOST_DENSE and not parameters.is_shared.all()
        use_arrow = has_blocks and not dense and parts[0].layout.has_curvature
        index = tuple(map(tuple, parameters.index.tolist()))
        return TotalCost(parts, index, parameters.blocks if use_arrow else None)

    @property
    def layout(self) -> PointLayout:
        return self.parts[0].layout._replace(blocks=self.blocks)

    @property
    def batch_size(self) -> int:
        return self.parts[0].batch_size

    def _for_each_part(self, data: Sequence[PyTree] | None) -> Sequence[PyTree]:
        return [None] * len(self.parts) if data is None else data

    def at(self, x: Array, data: Sequence[PyTree] | None = None) -> Point:
        index = np.array(self.index)
        own_xs = [jnp.asarray(x)[own] for own in index]
        items = list(zip(self.parts, own_xs, self._for_each_part(data), strict=True))
        if len(items) == 1:
            return _point_of_part(items[0])
        return _sum(map_alike(_point_of_part, items), index, x.size, self.blocks)

    def for_batches(self, size: int, padded: int) -> BatchCriterion:
        if len(self.parts) == 1:
            only = self.parts[0].for_batches(size, padded)
            return lambda xs, wanted, data: only(xs, wanted, data and data[0])

        index = np.array(self.index)
        own_size = index.shape[1]
        parts = [part.for_batches(own_size, shared_size(own_size)) for part in self.parts]

        def points(xs: np.ndarray, wanted: np.ndarray, data: Sequence[PyTree] | None) -> Point:
            triples = zip(parts, index, self._for_each_part(data), strict=True)
            each = [part(xs[:, own], wanted, own_data) for part, own, own_data in triples]
            with np.errstate(all="ignore"):  # a failed solve gives NaN and infinity
                return _sum(stack_members(each), index, padded, self.blocks)

        return points


def _sum(
    each: Point, index: Int[np.ndarray, "experiments own"], size: int, blocks: Blocks | None
) -> Point:
    """The sum of the points on the first axis, whose derivatives belong at `index` among `size`."""
    xp = array_module(each)
    own = slice(index.shape[1])  # the rest is padding
    batch = each.cost.shape[1:]
    gradients = xp.moveaxis(each.gradient[..., own], 0, -2)

    curvature = None
    if each.curvature is not None:
        curvatures = xp.moveaxis(each.curvature[..., own, own], 0, -3)
        if blocks is None:
            places = ..., index[:, :, None], index[:, None, :]
            curvature = add_at((*batch, size, size), places, curvatures)
        else:
            curvature = _as_arrow(curvatures, index, blocks)
    return Point(
        cost=each.cost.sum(axis=0),
        gradient=add_at((*batch, size), (..., index), gradients),
        curvature=curvature,
        floor=each.floor.sum(axis=0),
        info=each.info.total(),
    )


def _as_arrow(
    curvatures: Float[Array, "*batch experiments own own"], index: np.ndarray, blocks: Blocks
) -> Arrow:
    is_shared = np.isin(index[0], blocks.shared)
    shared = np.flatnonzero(is_shared)
    own = np.flatnonzero(~is_shared)
    return Arrow(
        blocks,
        shared=curvatures[..., shared[:, None], shared].sum(axis=-3),
        cross=curvatures[..., own[:, None], shared],
        own=curvatures[..., own[:, None], own],
    )
