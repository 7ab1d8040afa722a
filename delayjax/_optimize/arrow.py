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
        """`shared` and `own` as arrays."""
        return np.array(self.shared, int), np.array(self.own, int)

    def split(self, vector: Array) -> tuple[Float[Array, " s"], Float[Array, "blocks k"]]:
        shared_places, own_places = self.places
        return vector[shared_places], vector[own_places]

    def join(self, shared: Array, own: Array) -> Float[Array, " p"]:
        """The inverse of `split`."""
        order = np.argsort(np.concatenate(self.places, axis=None))
        return jnp.concatenate([shared, own.ravel()])[order]

    def filled(self, full: Callable[..., Array]) -> "Arrow":
        """An arrow whose parts are `full(*shape)`."""
        shared_places, own_places = self.places
        n_shared = shared_places.size
        n_blocks, n_own = own_places.shape
        return Arrow(
            blocks=self,
            shared=full(n_shared, n_shared),
            cross=full(n_blocks, n_own, n_shared),
            own=full(n_blocks, n_own, n_own),
        )


class Arrow(eqx.Module):
    """A symmetric matrix in which no two blocks meet, for s shared parameters and k in a block."""

    blocks: Blocks = eqx.field(static=True)
    shared: Float[Array, "*batch s s"]
    cross: Float[Array, "*batch blocks k s"]
    own: Float[Array, "*batch blocks k k"]

    def __matmul__(self, vector: Float[Array, " p"]) -> Float[Array, " p"]:
        shared, own = self.blocks.split(vector)
        shared_rows = self.shared @ shared + jnp.einsum("bks,bk->s", self.cross, own)
        own_rows = self.cross @ shared + jnp.einsum("bkl,bl->bk", self.own, own)
        return self.blocks.join(shared_rows, own_rows)

    def diagonal(self) -> Float[Array, " p"]:
        return self.blocks.join(jnp.diag(self.shared), jax.vmap(jnp.diag)(self.own))

    def solve(self, vector: Float[Array, " p"]) -> Float[Array, " p"]:
        """By the Schur complement: each block is eliminated in turn, and the shared rows remain."""
        shared, own = self.blocks.split(vector)
        inverses = jax.vmap(invert)(self.own)

        # For the shared part s of the solution, a block's part is `uncoupled - response @ s`.
        uncoupled = jnp.einsum("bkl,bl->bk", inverses, own)
        response = inverses @ self.cross
        if shared.size:
            complement = self.shared - jnp.einsum("bks,bkt->st", self.cross, response)
            right_side = shared - jnp.einsum("bks,bk->s", self.cross, uncoupled)
            shared = invert(complement) @ right_side
        return self.blocks.join(shared, uncoupled - response @ shared)

    def stiffened(self, step: Float[Array, " p"], change: Float[Array, " p"]) -> "Arrow":
        """With more curvature in each block whose gradient changed by more than expected.

        It stands in for the BFGS update, which would fill the matrix.
        """
        _, own_step = self.blocks.split(step)
        _, unexpected = self.blocks.split(change - self @ step)

        # A term of rank one supplies the curvature that each block lacked along its step.
        direction = jnp.einsum("bkl,bl->bk", self.own, own_step)
        lacking = jnp.maximum((own_step * unexpected).sum(axis=1), 0)
        gain = lacking / (own_step * direction).sum(axis=1) ** 2
        extra = gain[:, None, None] * direction[:, :, None] * direction[:, None]

        is_finite = jnp.isfinite(extra).all(
            axis=(1, 2), keepdims=True
        )  # not if a block stood still
        return Arrow(
            self.blocks, self.shared, self.cross, self.own + jnp.where(is_finite, extra, 0)
        )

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

        size = shared.size + own.size
        matrix = xp.zeros((size, size), self.own.dtype)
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
        blocks=matrix.blocks,
        shared=shared[:, None] * matrix.shared * shared[None],
        cross=own[:, :, None] * matrix.cross * shared[None, None],
        own=own[:, :, None] * matrix.own * own[:, None],
    )


def masked(matrix: Curvature, keep: Bool[Array, " p"]) -> Curvature:
    """With zeros in the other rows and columns."""
    if isinstance(matrix, Arrow):
        return scaled(matrix, keep.astype(matrix.own.dtype))
    return jnp.where(keep[:, None] & keep[None], matrix, 0)


def as_dense(matrix: Curvature) -> Float[Array, "p p"]:
    return matrix.dense() if isinstance(matrix, Arrow) else matrix
