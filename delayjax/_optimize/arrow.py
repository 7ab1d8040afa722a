"""The curvature of a sum of costs that share some parameters and have others of their own.

Such a matrix is block diagonal but for the shared rows and columns, and so looks like an arrow.
Storing and solving it take time in proportion to the number of blocks. The functions at the end
take either kind of curvature, so that `descent` and `quadratic` need not know which they have.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._jax.arrays import array_module
from .._jax.linalg import invert


@dataclass(frozen=True)
class Blocks:
    """The places in the vector of the shared parameters, and of each block's own."""

    shared: tuple[int, ...]
    own: tuple[tuple[int, ...], ...]

    @cached_property
    def places(self) -> tuple[np.ndarray, np.ndarray]:
        return np.array(self.shared, int), np.array(self.own, int)

    def split(self, vector: Array) -> tuple[Float[Array, " s"], Float[Array, "blocks k"]]:
        return vector[self.places[0]], vector[self.places[1]]

    def join(self, shared: Array, own: Array) -> Float[Array, " p"]:
        order = np.argsort(np.concatenate(self.places, axis=None))
        return jnp.concatenate([shared, own.ravel()])[order]

    def filled(self, full: Callable[..., Array]) -> "Arrow":
        """An arrow whose parts are `full(*shape)`."""
        count, k = self.places[1].shape
        s = len(self.shared)
        return Arrow(self, full(s, s), full(count, k, s), full(count, k, k))


class Arrow(eqx.Module):
    """A symmetric matrix in which no two blocks meet."""

    blocks: Blocks = eqx.field(static=True)
    shared: Float[Array, "*batch s s"]
    cross: Float[Array, "*batch blocks k s"]
    own: Float[Array, "*batch blocks k k"]

    def __matmul__(self, vector: Float[Array, " p"]) -> Float[Array, " p"]:
        shared, own = self.blocks.split(vector)
        return self.blocks.join(
            self.shared @ shared + jnp.einsum("bks,bk->s", self.cross, own),
            self.cross @ shared + jnp.einsum("bkl,bl->bk", self.own, own),
        )

    def diagonal(self) -> Float[Array, " p"]:
        return self.blocks.join(jnp.diag(self.shared), jax.vmap(jnp.diag)(self.own))

    def solve(self, vector: Float[Array, " p"]) -> Float[Array, " p"]:
        """By the Schur complement: each block is eliminated in turn, and the shared rows remain."""
        shared, own = self.blocks.split(vector)
        inverses = jax.vmap(invert)(self.own)
        alone = jnp.einsum("bkl,bl->bk", inverses, own)
        response = inverses @ self.cross
        if shared.size:
            complement = self.shared - jnp.einsum("bks,bkt->st", self.cross, response)
            shared = invert(complement) @ (shared - jnp.einsum("bks,bk->s", self.cross, alone))
        return self.blocks.join(shared, alone - response @ shared)

    def stiffened(self, step: Float[Array, " p"], change: Float[Array, " p"]) -> "Arrow":
        """With more curvature in each block whose gradient changed by more than expected.

        It stands in for the BFGS update, which would fill the matrix.
        """
        own, missed = (self.blocks.split(v)[1] for v in (step, change - self @ step))
        direction = jnp.einsum("bkl,bl->bk", self.own, own)
        gain = jnp.maximum((own * missed).sum(1), 0) / (own * direction).sum(1) ** 2
        extra = gain[:, None, None] * direction[:, :, None] * direction[:, None]
        extra = jnp.where(jnp.isfinite(extra).all((1, 2), keepdims=True), extra, 0)
        return Arrow(self.blocks, self.shared, self.cross, self.own + extra)

    def dense(self) -> Float[Array, "p p"]:
        """As a plain matrix."""
        xp = array_module(self)
        shared, own = self.blocks.places
        rows = own[:, :, None]
        pieces = [
            ((shared[:, None], shared[None]), self.shared),
            ((rows, shared[None, None]), self.cross),
            ((shared[None, None], rows), self.cross),
            ((rows, own[:, None]), self.own),
        ]
        matrix = xp.zeros((shared.size + own.size,) * 2, self.own.dtype)
        for places, values in pieces:
            if xp is np:
                matrix[places] = values
            else:
                matrix = matrix.at[places].set(values)
        return matrix


Curvature = Float[Array, "p p"] | Arrow


def plus_diagonal(matrix: Curvature, extra: Float[Array, " p"]) -> Curvature:
    if not isinstance(matrix, Arrow):
        return matrix + jnp.diag(extra)
    shared, own = matrix.blocks.split(extra)
    shared = matrix.shared + jnp.diag(shared)
    own = matrix.own + jax.vmap(jnp.diag)(own)
    return Arrow(matrix.blocks, shared, matrix.cross, own)


def scaled(matrix: Curvature, scale: Float[Array, " p"]) -> Curvature:
    """With each row and each column multiplied by its `scale`."""
    if not isinstance(matrix, Arrow):
        return scale[:, None] * matrix * scale[None]
    shared, own = matrix.blocks.split(scale)
    return Arrow(
        matrix.blocks,
        shared[:, None] * matrix.shared * shared[None],
        own[:, :, None] * matrix.cross * shared[None, None],
        own[:, :, None] * matrix.own * own[:, None],
    )


def masked(matrix: Curvature, keep: Bool[Array, " p"]) -> Curvature:
    """With zeros in the other rows and columns."""
    if isinstance(matrix, Arrow):
        return scaled(matrix, keep.astype(matrix.own.dtype))
    return jnp.where(keep[:, None] & keep[None], matrix, 0)


def as_dense(matrix: Curvature) -> Float[Array, "p p"]:
    return matrix.dense() if isinstance(matrix, Arrow) else matrix
