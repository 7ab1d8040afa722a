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
    """Some values, with their Jacobians with respect to the flat nodes and the parameters."""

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

        n_rows = values.size
        entries = slopes.astype(float).ravel()
        entry_columns = np.broadcast_to(columns.astype(np.int32)[:, None], slopes.shape).flatten()
        row_starts = slopes.shape[2] * np.arange(n_rows + 1, dtype=np.int32)
        return Rows(
            values=values.astype(float).ravel(),
            by_nodes=csr_array((entries, entry_columns, row_starts), shape=(n_rows, size)),
            by_x=by_x.reshape(n_rows, by_x.shape[2]),
        )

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
        """Each row times its weight."""
        matrix = self.by_nodes.copy()
        entries_per_row = np.diff(matrix.indptr)
        matrix.data *= np.repeat(weights, entries_per_row)
        return Rows(weights * self.values, matrix, weights[:, None] * self.by_x)


class Linear(NamedTuple):
    """A path's outputs and its defects in the equation, both linearised."""

    outputs: Rows
    """One for each value of the data, in the order of `PathRecord.measured`."""
    defects: Rows
    """The path's slope minus the equation's, times the square root of the quadrature weight."""


class Reduced(NamedTuple):
    """The quadratic model in the parameters alone, with the nodes at their best."""

    gradient: Float[np.ndarray, " p"]
    curvature: Float[np.ndarray, "p p"]
    node_step: Float[np.ndarray, " nodes"]
    response: Float[np.ndarray, "nodes p"]
    """For a parameter step dx, the best node step is `node_step - response @ dx`."""
    node_fall: float
    """The decrease of the cost that `node_step` alone predicts."""


def _lower_band(symmetric: Any) -> Float[np.ndarray, "diagonals nodes"]:
    """A symmetric sparse matrix in LAPACK's lower banded storage."""
    # By symmetry, its compressed rows can be read as columns.
    size = symmetric.shape[0]
    columns = np.repeat(np.arange(size), np.diff(symmetric.indptr))
    offsets = symmetric.indices - columns
    is_lower = offsets >= 0

    band = np.zeros((offsets.max(initial=0) + 1, size), order="F")
    band[offsets[is_lower], columns[is_lower]] = symmetric.data[is_lower]
    return band


class NormalEquations(NamedTuple):
    """A gradient and a Gauss-Newton curvature."""

    band: Float[np.ndarray, "diagonals nodes"]
    """The nodes' part, from the main diagonal downwards."""
    border: Float[np.ndarray, "nodes p"]
    """The coupling of the nodes with the parameters."""
    corner: Float[np.ndarray, "p p"]
    """The parameters' part."""
    node_gradient: Float[np.ndarray, " nodes"]
    gradient: Float[np.ndarray, " p"]

    @staticmethod
    def of(rows: Rows) -> "NormalEquations":
        """Those of half the sum of squares."""
        transposed = rows.by_nodes.T.tocsr()
        return NormalEquations(
            band=_lower_band(transposed @ rows.by_nodes),
            border=transposed @ rows.by_x,
            corner=rows.by_x.T @ rows.by_x,
            node_gradient=transposed @ rows.values,
            gradient=rows.values @ rows.by_x,
        )

    def factor(self, ridge: np.ndarray) -> np.ndarray:
        """Cholesky's factor of the band, with `ridge` on its diagonal."""
        from scipy.linalg import cholesky_banded

        band = self.band.copy(order="F")
        band[0] += ridge + 1e-13 * band[0]  # the second term outweighs round-off
        return cholesky_banded(band, overwrite_ab=True, lower=True, check_finite=False)

    def reduced(self, ridge: np.ndarray) -> Reduced:
        """The nodes eliminated, by the Schur complement."""
        from scipy.linalg import cho_solve_banded

        right_sides = np.column_stack([self.node_gradient, self.border])
        is_lower = True
        solved = cho_solve_banded((self.factor(ridge), is_lower), right_sides, check_finite=False)
        node_step = -solved[:, 0]
        response = solved[:, 1:]
        return Reduced(
            gradient=self.gradient + node_step @ self.border,
            curvature=self.corner - self.border.T @ response,
            node_step=node_step,
            response=response,
            node_fall=-float(self.node_gradient @ node_step) / 2,
        )


def _widest_span(rows: "csr_array") -> int:
    """The greatest distance between two columns that one row reads, and at least 1."""
    entries: Any = rows.tocoo()
    n_rows, n_columns = entries.shape
    first_columns = np.full(n_rows, n_columns)
    np.minimum.at(first_columns, entries.row, entries.col)
    return int((entries.col - first_columns[entries.row]).max(initial=1))


def _band_of_inverse(factor: np.ndarray) -> Float[np.ndarray, "diagonals nodes"]:
    """The entries of A^-1 within the band of A's Cholesky factor, by Takahashi's recurrence."""
    n_diagonals, size = factor.shape
    unit_factor = factor / factor[0]
    band = np.zeros((size, n_diagonals))

    # `block` is the square of the inverse that begins at (j, j). It slides up the diagonal.
    block = np.zeros((n_diagonals, n_diagonals))
    for j in reversed(range(size)):
        below_diagonal = unit_factor[1:, j]
        block[1:, 1:] = block[:-1, :-1]
        block[0, 1:] = block[1:, 0] = -block[1:, 1:] @ below_diagonal
        block[0, 0] = factor[0, j] ** -2 - below_diagonal @ block[0, 1:]
        band[j] = block[0]
    return band.T


def inverse_forms(factor: np.ndarray, rows: "csr_array") -> np.ndarray:
    """r A^-1 r' for each of the `rows`, where `factor` is that of A.

    A row reads only nearby nodes, so a band of the inverse is enough.
    """
    from scipy.sparse import dia_array

    n_diagonals = max(len(factor), _widest_span(rows) + 1)
    band = _band_of_inverse(np.pad(factor, ((0, n_diagonals - len(factor)), (0, 0))))

    # With half of its diagonal, the lower triangle gives half of each form.
    band[0] /= 2
    size = band.shape[1]
    lower = dia_array((band, -np.arange(n_diagonals)), shape=(size, size)).tocsr()
    product: Any = rows @ lower
    return np.maximum(2 * product.multiply(rows).sum(axis=1), 0)
