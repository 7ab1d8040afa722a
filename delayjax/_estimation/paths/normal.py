"""The normal equations of a path fit: banded in the nodes, with a border for the parameters.

A residual reads nodes at most one delay apart. So factoring them takes time and memory in
proportion to the length of the record.
"""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from jaxtyping import Float

if TYPE_CHECKING:
    from scipy.sparse import csr_array


class Rows(NamedTuple):
    """Some values, with their derivatives by the flat nodes and by the fitted numbers."""

    values: Float[np.ndarray, " rows"]
    by_nodes: "csr_array"
    by_x: Float[np.ndarray, "rows p"]

    @staticmethod
    def of_blocks(
        values: Float[np.ndarray, "blocks r"],
        slopes: Float[np.ndarray, "blocks r k"],
        columns: np.ndarray,
        by_x: Float[np.ndarray, "blocks r p"],
        size: int,
    ) -> "Rows":
        """Rows in blocks, each of which reads k `columns` of all `size`."""
        from scipy.sparse import csr_array

        starts = slopes.shape[2] * np.arange(values.size + 1, dtype=np.int32)
        columns = np.broadcast_to(columns.astype(np.int32)[:, None], slopes.shape).flatten()
        matrix = csr_array((slopes.astype(float).ravel(), columns, starts), (values.size, size))
        return Rows(values.astype(float).ravel(), matrix, by_x.reshape(values.size, by_x.shape[2]))

    @staticmethod
    def stack(parts: Sequence["Rows"]) -> "Rows":
        from scipy.sparse import vstack

        if len(parts) == 1:
            return parts[0]
        values, by_nodes, by_x = zip(*parts, strict=True)
        matrix: Any = vstack(by_nodes, format="csr")
        return Rows(np.concatenate(values), matrix, np.concatenate(by_x))

    def take(self, index: np.ndarray) -> "Rows":
        return Rows(self.values[index], self.by_nodes[index], self.by_x[index])  # pyright: ignore[reportArgumentType]

    def scaled(self, weights: np.ndarray) -> "Rows":
        matrix = self.by_nodes.copy()
        matrix.data *= np.repeat(weights, np.diff(matrix.indptr))
        return Rows(weights * self.values, matrix, weights[:, None] * self.by_x)


class Linear(NamedTuple):
    """What the equation makes of a path."""

    outputs: Rows
    """One for each value of the data, in the order of `Record.measured`."""
    defects: Rows
    """The path's slope less the equation's, times the root of the time that each stands for."""


class Reduced(NamedTuple):
    """The quadratic model in the fitted numbers alone, with the nodes at their best."""

    gradient: Float[np.ndarray, " p"]
    curvature: Float[np.ndarray, "p p"]
    node_step: Float[np.ndarray, " nodes"]
    response: Float[np.ndarray, "nodes p"]
    """Less this times a step of the fitted numbers, `node_step` is the nodes' best one."""
    node_fall: float
    """What `node_step` alone gains."""


class Normal(NamedTuple):
    """A gradient and a Gauss-Newton curvature."""

    band: Float[np.ndarray, "diagonals nodes"]
    """The nodes' part, from the main diagonal downwards."""
    border: Float[np.ndarray, "nodes p"]
    corner: Float[np.ndarray, "p p"]
    node_gradient: Float[np.ndarray, " nodes"]
    gradient: Float[np.ndarray, " p"]

    @staticmethod
    def of(rows: Rows) -> "Normal":
        """Those of half the sum of squares."""
        transposed = rows.by_nodes.T.tocsr()
        gram: Any = transposed @ rows.by_nodes
        size = gram.shape[0]
        columns = np.repeat(np.arange(size), np.diff(gram.indptr))
        below = gram.indices - columns
        band = np.zeros((below.max(initial=0) + 1, size), order="F")
        lower = below >= 0
        band[below[lower], columns[lower]] = gram.data[lower]
        by_x = rows.by_x
        values = rows.values
        return Normal(band, transposed @ by_x, by_x.T @ by_x, transposed @ values, values @ by_x)

    def factor(self, ridge: np.ndarray) -> np.ndarray:
        """Cholesky's factor of the band, with `ridge` on its diagonal."""
        from scipy.linalg import cholesky_banded

        band = self.band.copy(order="F")
        band[0] += ridge + 1e-13 * band[0]  # the second term outweighs round-off
        return cholesky_banded(band, overwrite_ab=True, lower=True, check_finite=False)

    def reduced(self, ridge: np.ndarray) -> Reduced:
        """By the Schur complement."""
        from scipy.linalg import cho_solve_banded

        sides = np.column_stack([self.node_gradient, self.border])
        solved = cho_solve_banded((self.factor(ridge), True), sides, check_finite=False)
        step = -solved[:, 0]
        response = solved[:, 1:]
        gradient = self.gradient + step @ self.border
        curvature = self.border.T @ response
        fall = -float(self.node_gradient @ step) / 2
        return Reduced(gradient, self.corner - curvature, step, response, fall)


def inverse_forms(factor: np.ndarray, rows: "csr_array") -> np.ndarray:
    """r A^-1 r' for each of the `rows`, where `factor` is that of A.

    Takahashi's recurrence gives the band of the inverse without the rest, and a row reads no more.
    """
    from scipy.sparse import dia_array

    entries: Any = rows.tocoo()
    first = np.full(entries.shape[0], entries.shape[1])
    np.minimum.at(first, entries.row, entries.col)
    reach = max(len(factor) - 1, int((entries.col - first[entries.row]).max(initial=1)))
    factor = np.pad(factor, ((0, reach + 1 - len(factor)), (0, 0)))
    band = np.zeros(factor.shape[::-1])
    block = np.zeros((reach + 1, reach + 1))
    for j, column in zip(range(len(band) - 1, -1, -1), (factor / factor[0]).T[::-1], strict=True):
        block[1:, 1:] = block[:-1, :-1]
        block[0, 1:] = block[1:, 0] = -block[1:, 1:] @ column[1:]
        block[0, 0] = factor[0, j] ** -2 - column[1:] @ block[0, 1:]
        band[j] = block[0]
    band[:, 0] /= 2
    lower = dia_array((band.T, -np.arange(reach + 1)), (len(band),) * 2).tocsr()
    product: Any = rows @ lower
    return np.maximum(2 * product.multiply(rows).sum(axis=1), 0)
