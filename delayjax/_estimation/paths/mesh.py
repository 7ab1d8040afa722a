"""A path as a continuous piecewise polynomial, given by its values at nodes.

Time is cut into *elements* of one width. Each has five nodes, and shares its ends with its
neighbours. A *position* is a time in widths, counted from the first node of a segment.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Float

from ..._jax.arrays import array_module

DEGREE = 4
NODES = 0.5 + np.array([-1, -((3 / 7) ** 0.5), 0, (3 / 7) ** 0.5, 1]) / 2
"""Lobatto's points in an element."""
_COEFFICIENTS = np.linalg.inv(np.vander(NODES - 0.5, increasing=True))


def basis(u: Array | np.ndarray, slope: bool = False) -> Float[Array, "*points 5"]:
    """The weight of each node in the value, or the slope, at the share `u` of an element."""
    xp = array_module(u)
    v = u - 0.5
    one = xp.ones_like(v)
    powers = [0 * one, one, 2 * v, 3 * v**2, 4 * v**3] if slope else [one, v, v**2, v**3, v**4]
    return xp.stack(powers, axis=-1) @ _COEFFICIENTS.astype(u.dtype)


def rounded_up(count: int) -> int:
    """The next of a few sizes, so that similar problems share their compiled code."""
    step = 1 << max(int(count).bit_length() - 2, 0)
    return max(-(-int(count) // step) * step, 1)


class Path(NamedTuple):
    """All that is unknown."""

    nodes: Float[np.ndarray, "nodes states"]
    x: Float[np.ndarray, " p"]


class Segment(NamedTuple):
    """A stretch of one experiment that has no long gap, with a past of its own."""

    experiment: int
    start: float
    end: float
    """The time of its last sample."""
    known_past: bool
    """If so, the model's history stands in for the nodes up to the start."""


class Mesh(NamedTuple):
    """Where the nodes of all segments lie."""

    segments: tuple[Segment, ...]
    width: float
    past: int
    """The elements before each start."""
    window: int
    """The elements of a window. With 0 there are no nodes after the start: single shooting."""

    def elements(self, segment: Segment) -> int:
        """Those after the start: whole windows, up to the last sample or just past it."""
        if not self.window:
            return 0
        windows = np.ceil((segment.end - segment.start) / (self.window * self.width) - 1e-9)
        return self.window * max(int(windows), 1)

    def times(self, segment: Segment) -> Float[np.ndarray, " nodes"]:
        edges = np.arange(-self.past, self.elements(segment) + 1)
        positions = (edges[:, None] + NODES[:-1]).ravel()[: 1 - DEGREE]
        return segment.start + self.width * positions

    def ranges(self) -> list[slice]:
        """Each segment's rows of `Path.nodes`."""
        counts = [DEGREE * (self.past + self.elements(segment)) + 1 for segment in self.segments]
        return [slice(stop - n, stop) for n, stop in zip(counts, np.cumsum(counts), strict=True)]

    def owners(self, experiment: int, ts: np.ndarray) -> np.ndarray:
        """For each time, the last segment of the experiment that has begun; or else its first."""
        own = np.array([k for k, s in enumerate(self.segments) if s.experiment == experiment])
        starts = [self.segments[k].start for k in own]
        return own[np.maximum(np.searchsorted(starts, ts, "right") - 1, 0)]

    def interpolate(self, nodes: np.ndarray, segment: Segment, ts: np.ndarray) -> np.ndarray:
        """The path through one segment's `nodes`. Beyond them it is constant."""
        count = self.past + self.elements(segment)
        positions = np.clip((ts - segment.start) / self.width + self.past, 0, count)
        elements = np.minimum(positions.astype(int), count - 1)
        values = nodes[DEGREE * elements[:, None] + np.arange(DEGREE + 1)]
        return np.einsum("tk,tkn->tn", basis(positions - elements), values)

    def resample(self, path: Path, other: "Mesh") -> Path:
        """The same path on the `other` mesh, which has the same segments."""
        pairs = zip(self.segments, self.ranges(), strict=True)
        nodes = [self.interpolate(path.nodes[rows], s, other.times(s)) for s, rows in pairs]
        return Path(np.concatenate(nodes), path.x)
