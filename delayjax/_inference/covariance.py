"""Standard errors and correlations, from the information matrix at a minimum.

The matrix is often singular, because the data can't tell some parameters apart. It is therefore
inverted by its eigenvalues: parameters with a share in the null space get an infinite standard
error, and the others keep a finite one. Everything here also works on a batch and under `jit`.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from .._jax.arrays import array_module

_RANK_TOLERANCE = 30
"""An eigenvalue below this many machine epsilons of the largest is round-off, and counts as 0."""


class Uncertainty(NamedTuple):
    """The uncertainty of p estimates, to first order."""

    stderr: Float[Array, "*batch p"]
    """NaN where it doesn't apply, as at a bound; infinite for what is not identifiable."""
    correlation: Float[Array, "*batch p p"]
    inflation: Float[Array, "*batch p"]
    """How many times larger each error is than if all other parameters were known."""
    root: Float[Array, "*batch p p"]
    """R such that R R' is the covariance within the identifiable subspace."""
    null_space: Float[Array, "*batch p 2*p"]
    """Its nonzero columns span the changes of the parameters that the data doesn't see."""

    @classmethod
    def unknown(cls, x: Float[Array, "*batch p"]) -> "Uncertainty":
        """All NaN, for estimates `x` of an objective that gives no standard errors."""
        xp = array_module(x)
        p = x.shape[-1]
        vector = xp.full(x.shape, np.nan, x.dtype)
        square = xp.broadcast_to(vector[..., None], (*x.shape, p))
        return cls(
            stderr=vector,
            correlation=square,
            inflation=vector,
            root=square,
            null_space=xp.broadcast_to(vector[..., None], (*x.shape, 2 * p)),
        )

    @property
    def covariance(self) -> Float[Array, "*batch p p"]:
        with np.errstate(invalid="ignore"):
            return self.stderr[..., :, None] * self.correlation * self.stderr[..., None, :]

    def spread_of(
        self, slopes: Float[np.ndarray, "*quantities p"], sizes: Float[np.ndarray, " p"]
    ) -> Float[np.ndarray, "*quantities"]:
        """The standard errors of functions of the parameters, by the delta method.

        A function that changes along the null space gets an infinite error.

        Args:
            slopes: The functions' derivatives with respect to the parameters.
            sizes: The parameters' typical magnitudes, to tell a change from numerical error.
        """
        # Scale each null direction so that it moves no parameter by more than its magnitude.
        lengths = np.max(abs(self.null_space) / sizes[:, None], axis=0)
        directions = self.null_space[:, lengths > 0] / lengths[lengths > 0]

        # The slopes come from a solver, so their error is far above machine precision.
        negligible = np.finfo(slopes.dtype).eps ** 0.3 * abs(slopes) @ sizes
        undetermined = (abs(slopes @ directions) > negligible[..., None]).any(axis=-1)
        return np.where(undetermined, np.inf, np.linalg.norm(slopes @ self.root, axis=-1))


def uncertainty(
    information: Float[Array | np.ndarray, "*batch p p"],
    noise_variance: Float[ArrayLike, "*batch"],
    at_bound: Bool[Array | np.ndarray, "*batch p"],
) -> Uncertainty:
    """The uncertainty whose covariance is `noise_variance` times the inverse of `information`.

    Parameters that are `at_bound` count as known.
    """
    xp = array_module((information, noise_variance, at_bound))
    diagonal = xp.diagonal(information, axis1=-2, axis2=-1)
    identity = xp.eye(diagonal.shape[-1], dtype=diagonal.dtype)
    eps = float(np.finfo(diagonal.dtype).eps)
    variance = xp.asarray(noise_variance)[..., None]

    # Scale to a unit diagonal, so that the rank doesn't depend on the parameters' units. One that
    # is at a bound or has no effect gets a row of the identity, which decouples it from the rest.
    active = (diagonal > 0) & ~at_bound
    scale = xp.where(active, 1 / xp.sqrt(xp.where(active, diagonal, 1)), 0)
    scaled = scale[..., :, None] * information * scale[..., None, :]
    scaled = xp.where(identity > 0, identity, xp.nan_to_num(scaled))
    values, vectors = xp.linalg.eigh(scaled)

    # The pseudo-inverse. Each inner `where` keeps NaN out of the gradient of the unused branch.
    null = values < _RANK_TOLERANCE * eps * values[..., -1:]
    reciprocals = xp.where(null, 0, 1 / xp.where(null, 1, values))
    inverse = (vectors * reciprocals[..., None, :]) @ xp.swapaxes(vectors, -1, -2)
    share_in_null_space = xp.where(null[..., None, :], vectors**2, 0).sum(axis=-1)
    undetermined = ~active | (share_in_null_space > eps**0.5)

    inflation = xp.sqrt(xp.where(undetermined, 1, xp.diagonal(inverse, axis1=-2, axis2=-1)))
    stderr = xp.where(undetermined, xp.inf, xp.sqrt(variance) * scale * inflation)

    correlation = inverse / (inflation[..., :, None] * inflation[..., None, :])
    either_undetermined = undetermined[..., :, None] | undetermined[..., None, :]
    correlation = xp.where(either_undetermined, xp.nan, correlation)
    inflation = xp.where(undetermined, xp.inf, inflation)

    # The data sees neither the null eigenvectors, nor a parameter that has no effect at all.
    directions = scale[..., :, None] * vectors
    null_directions = xp.where(null[..., None, :], directions, 0)
    has_no_effect = ~active & ~at_bound
    idle_directions = xp.where(has_no_effect[..., None, :], identity, 0)

    return Uncertainty(
        stderr=xp.where(at_bound, xp.nan, stderr),
        correlation=xp.where(identity > 0, identity, correlation),
        inflation=xp.where(at_bound, 1, inflation),
        root=directions * xp.sqrt(variance * reciprocals)[..., None, :],
        null_space=xp.concatenate([null_directions, idle_directions], axis=-1),
    )
