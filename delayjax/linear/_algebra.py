"""Algebra of small matrices, or stacks of them, in plain arithmetic.

A call to LAPACK costs more than all the work on such a matrix, and its derivatives fail on the
singular covariances that are ordinary here.
"""

from collections.abc import Callable
from typing import NamedTuple, overload

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from .._jax.arrays import with_value

# The exponential's series is summed at a norm of at most `_TAYLOR_NORM`, where this many terms
# reach float64's precision. A span that needs more doublings than the limit gives NaN.
_TAYLOR_TERMS = 13
_TAYLOR_NORM = 0.125
_MAX_DOUBLINGS = 36

_SETTLING_DOUBLINGS = 48
"""A system that hasn't settled after 2^48 samples counts as not stable."""

_MAX_UNROLLED = 4
"""Larger factorisations loop over their columns, as XLA's compile time grows with unrolled code."""

_MAX_ELEMENTWISE = 8
"""Up to this size a product is written elementwise, which XLA fuses with the work around it."""


class _Flow(NamedTuple):
    """What a linear system does over some span of time."""

    change: Array
    """The transition matrix less the identity, which keeps slow modes exact beside fast ones."""
    covariance: Array | None
    """That which noise builds up over the span; None without noise."""


def product(a: Array, b: Array) -> Array:
    """`a @ b`, for stacks of matrices."""
    if a.shape[-1] > _MAX_ELEMENTWISE:
        return a @ b
    return jnp.sum(a[..., :, :, None] * b[..., None, :, :], axis=-2)


def apply(matrix: Array, vector: Array) -> Array:
    """Each matrix times its vector."""
    return jnp.sum(matrix * vector[..., None, :], axis=-1)


def side_by_side(*blocks: Array) -> Array:
    """Stacks of matrices joined along their columns."""
    stack = jnp.broadcast_shapes(*(block.shape[:-2] for block in blocks))
    return jnp.concatenate([jnp.broadcast_to(b, stack + b.shape[-2:]) for b in blocks], axis=-1)


def _by_columns(step: Callable[[Array, Array | int], tuple[Array, Array]], matrix: Array) -> Array:
    """The lower triangle of the columns that `step(rest, index)` splits off one by one."""
    size = matrix.shape[-2]
    if size > _MAX_UNROLLED:
        _, columns = lax.scan(step, matrix, jnp.arange(size))
        return jnp.tril(jnp.moveaxis(columns, 0, -1))

    columns = []
    for index in range(size):
        matrix, column = step(matrix, index)
        columns.append(column)
    return jnp.tril(jnp.stack(columns, axis=-1))


def triangular(rows: Float[Array, "*stack n columns"]) -> Float[Array, "*stack n n"]:
    """The lower triangular L with L L' = rows rows', by modified Gram-Schmidt."""
    # A row with less than this left of its square depends on those above it, and adds no column.
    round_off = (30 * float(jnp.finfo(rows.dtype).eps)) ** 2 * jnp.sum(rows * rows, axis=-1)

    def split_off(rest: Array, index: Array | int) -> tuple[Array, Array]:
        row = rest[..., index, :]
        square = jnp.sum(row * row, axis=-1, keepdims=True)
        is_dependent = square <= round_off[..., index][..., None]
        # The inner `where` keeps NaN out of the derivative of the unused branch.
        unit = jnp.where(is_dependent, 0, row / jnp.sqrt(jnp.where(is_dependent, 1, square)))
        column = apply(rest, unit)
        return rest - column[..., :, None] * unit[..., None, :], column

    return _by_columns(split_off, rows)


def cholesky(covariance: Float[Array, "*stack n n"]) -> Float[Array, "*stack n n"]:
    """A lower triangular root of a covariance, which may be singular; NaN if it is indefinite."""
    limits = jnp.finfo(covariance.dtype)

    def split_off(rest: Array, index: Array | int) -> tuple[Array, Array]:
        pivot = rest[..., index, index]
        variance = jnp.abs(covariance[..., index, index])
        # A pivot at round-off is raised, not dropped, so that its derivative survives.
        floor = 16 * float(limits.eps) * variance + float(limits.tiny) ** 0.25
        raised = with_value(jnp.maximum(pivot, floor), pivot)
        is_indefinite = pivot < -1e4 * floor
        root = jnp.sqrt(jnp.where(is_indefinite, jnp.nan, raised))[..., None]

        place = jnp.arange(rest.shape[-1])
        below_pivot = rest[..., :, index] * (place > index) / root
        column = jnp.where(place == index, root, below_pivot)
        return rest - column[..., :, None] * column[..., None, :], column

    return _by_columns(split_off, covariance)


def solve_lower(root: Float[Array, "*stack n n"], vector: Array) -> Float[Array, "*stack n"]:
    """The inverse of a lower triangular matrix, times a vector."""
    solved: list[Array] = []
    for row in range(root.shape[-1]):
        known = sum(root[..., row, column] * value for column, value in enumerate(solved))
        solved.append((vector[..., row] - known) / root[..., row, row])
    return jnp.stack(solved, axis=-1)


def _doubled(span: _Flow) -> _Flow:
    """The flow over twice the span."""
    change, covariance = span
    if covariance is not None:
        moved = covariance + product(change, covariance)
        covariance = covariance + moved + product(moved, change.mT)
    return _Flow(2 * change + product(change, change), covariance)


@overload
def flow(matrix: Array, spans: Array) -> tuple[Array, None]: ...
@overload
def flow(matrix: Array, spans: Array, source: Array) -> tuple[Array, Array]: ...
def flow(matrix: Array, spans: Array, source: Array | None = None) -> tuple[Array, Array | None]:
    """For each span, e^(matrix span), and the covariance that white noise builds up over it.

    `source` is B B' for the noise's input matrix B. Both results come from a short Taylor series
    and repeated doubling, which needs no care for equal, complex or zero poles.
    """
    norm = lax.stop_gradient(jnp.max(jnp.sum(jnp.abs(matrix), -1)) * jnp.max(jnp.abs(spans)))
    doublings = jnp.ceil(jnp.log2(jnp.maximum(norm / _TAYLOR_NORM, 1)))
    step = spans[..., None, None] * jnp.where(doublings > _MAX_DOUBLINGS, jnp.nan, 0.5**doublings)
    small = step * matrix
    identity = jnp.eye(len(matrix), dtype=matrix.dtype)

    def horner(sums: _Flow, order: Array) -> tuple[_Flow, None]:
        change, covariance = sums
        if source is not None and covariance is not None:
            turned = product(small, covariance)
            covariance = (step * source + turned + turned.mT) / order
        return _Flow(product(small, identity + change) / order, covariance), None

    # JAX can't reverse-differentiate a loop of traced length, so a fixed one skips its surplus.
    def double(sums: _Flow, index: Array) -> tuple[_Flow, None]:
        return lax.cond(index < doublings, _doubled, lambda same: same, sums), None

    zero = jnp.zeros_like(small)
    orders = jnp.arange(_TAYLOR_TERMS, 0, -1, dtype=matrix.dtype)
    sums, _ = lax.scan(horner, _Flow(zero, None if source is None else zero), orders)
    whole, _ = lax.scan(double, sums, jnp.arange(_MAX_DOUBLINGS))
    return identity + whole.change, whole.covariance


def stationary(transition: Array, shock: Array) -> Array:
    """The covariance that x+ = transition x + w settles to, for Cov w = `shock`; or else NaN."""
    identity = jnp.eye(len(shock), dtype=shock.dtype)
    start = _Flow(transition - identity, shock)
    end, _ = lax.scan(lambda span, _: (_doubled(span), None), start, length=_SETTLING_DOUBLINGS)

    covariance = end.covariance
    assert covariance is not None
    has_settled = jnp.max(jnp.abs(identity + end.change)) < 1e-3
    return jnp.where(has_settled, (covariance + covariance.T) / 2, jnp.nan)
