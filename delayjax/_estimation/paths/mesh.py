"""A path as a continuous piecewise polynomial, given by its values at nodes.

Time is cut into *elements* of one width. Each has five nodes, and shares its ends with its
neighbours. A *position* is a time in widths, counted from the first node of a segment.
"""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Float

from ..._jax.arrays import array_module

DEGREE = 4
NODES = 0.5 + np.array([-1, -((3 / 7) ** 0.5), 0, (3 / 7) ** 0.5, 1]) / 2
"""Lobatto's points in an element."""
_COEFFICIENTS = np.linalg.inv(np.vander(NODES - 0.5, increasing=True))
"""From the values at the nodes to the coefficients of powers about the element's middle."""


def basis(u: Array | np.ndarray, slope: bool = False) -> Float[Array, "*points 5"]:
    """The weight of each node in the value, or the slope, at the share `u` of an element."""
    xp = array_module(u)
    v = u - 0.5  # from the middle
    one = xp.ones_like(v)
    powers = [0 * one, one, 2 * v, 3 * v**2, 4 * v**3] if slope else [one, v, v**2, v**3, v**4]
    return xp.stack(powers, axis=-1) @ _COEFFICIENTS.astype(u.dtype)


def rounded_up(count: int) -> int:
    """The next of 1, 2, 3, 4, 6, 8, 12, ..., so that similar problems share their compiled code."""
    count = int(count)
    step = 2 ** max(count.bit_length() - 2, 0)
    return max(math.ceil(count / step) * step, 1)


class Path(NamedTuple):
    """The unknowns of a path fit: the states at the nodes, and the fitted parameters `x`."""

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
    """The number of elements before each start."""
    window: int
    """The number of elements in a window. With 0 no nodes follow the start: single shooting."""

    def elements(self, segment: Segment) -> int:
        """How many follow the start: whole windows, up to the last sample or just past it."""
        if not self.window:
            return 0
        # The slack keeps round-off from adding a window.
        windows = np.ceil((segment.end - segment.start) / (self.window * self.width) - 1e-9)
        return self.window * max(int(windows), 1)

    def times(self, segment: Segment) -> Float[np.ndarray, " nodes"]:
        """The times of a segment's nodes."""
        end = self.elements(segment)
        element_starts = np.arange(-self.past, end)
        # An element's last node is the next one's first, so only the very last is added apart.
        positions = np.append(element_starts[:, None] + NODES[:-1], end)
        return segment.start + self.width * positions

    def ranges(self) -> list[slice]:
        """Each segment's rows of `Path.nodes`."""
        counts = [DEGREE * (self.past + self.elements(segment)) + 1 for segment in self.segments]
        stops = np.cumsum(counts)
        return [slice(stop - count, stop) for count, stop in zip(counts, stops, strict=True)]

    def owners(self, experiment: int, ts: np.ndarray) -> np.ndarray:
        """For each time, the last segment of the experiment that has begun; or else its first."""
        candidates = np.flatnonzero([segment.experiment == experiment for segment in self.segments])
        starts = [self.segments[index].start for index in candidates]
        n_begun = np.searchsorted(starts, ts, side="right")
        return candidates[np.maximum(n_begun - 1, 0)]

    def interpolate(self, nodes: np.ndarray, segment: Segment, ts: np.ndarray) -> np.ndarray:
        """The path through one segment's `nodes`. Beyond them it is constant."""
        n_elements = self.past + self.elements(segment)
        positions = np.clip((ts - segment.start) / self.width + self.past, 0, n_elements)
        elements = np.minimum(positions.astype(int), n_elements - 1)

        rows = DEGREE * elements[:, None] + np.arange(DEGREE + 1)
        weights = basis(positions - elements)
        return np.einsum("tk,tkn->tn", weights, nodes[rows])

    def resample(self, path: Path, other: "Mesh") -> Path:
        """The same path on the `other` mesh, which has the same segments."""
        nodes = [
            self.interpolate(path.nodes[rows], segment, other.times(segment))
            for segment, rows in zip(self.segments, self.ranges(), strict=True)
        ]
        return Path(np.concatenate(nodes), path.x)
