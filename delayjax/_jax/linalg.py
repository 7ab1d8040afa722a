"""Linear algebra that fits in a CPU kernel."""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

LARGEST_PLAIN_INVERSE = 40
"""A matrix with more rows is left to LAPACK."""


def invert(matrix: Array) -> Array:
    """The inverse; by Gauss-Jordan elimination if it is small, since a kernel can't call LAPACK."""
    size = len(matrix)
    if size > LARGEST_PLAIN_INVERSE:
        return jnp.linalg.inv(matrix)
    rows = jnp.arange(size, dtype=jnp.int32)

    def eliminate(column: Array, table: Array) -> Array:
        # Partial pivoting: of the rows not yet used, take the one that is largest in this column.
        candidates = jnp.where(rows >= column, jnp.abs(table[:, column]), -1)
        best = jnp.argmax(candidates).astype(jnp.int32)
        pivot_row = (table[best] / table[best, column])[None]

        # Swap it onto the diagonal, and clear the column in all other rows.
        table = jnp.where((rows == best)[:, None], table[column][None], table)
        cleared = table - table[:, column, None] * pivot_row
        return jnp.where((rows == column)[:, None], pivot_row, cleared)

    augmented = jnp.hstack([matrix, jnp.eye(size, dtype=matrix.dtype)])
    reduced = lax.fori_loop(jnp.int32(0), jnp.int32(size), eliminate, augmented)
    return reduced[:, size:]
