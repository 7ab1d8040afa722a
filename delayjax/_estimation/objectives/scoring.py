"""From one experiment's outputs to its costs and diagnostics. No model is solved here."""

from typing import TYPE_CHECKING, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, PyTree

from ..._optimize.descent import AUX_SIZE, Point
from ..data.samples import Outputs, Samples

if TYPE_CHECKING:
    from .interface import Objective

# Where each field of `Aux` lies in `Point.aux`. A blend of two costs also writes the last two.
OUTCOME = slice(0, 7)
_MEASUREMENTS = 7
_STATISTICS = slice(8, 11)
_MOMENTS = slice(11, 13)


class Aux(NamedTuple):
    """Diagnostics returned with each evaluation. All but the outcome are sums over experiments."""

    outcome: Array
    """The solver's packed outcome; of several experiments, the most urgent."""
    measurements: Array
    """How many values were measured."""
    statistics: Array
    """The objective's `_statistics`."""
    moments: Array
    """The mean and the variance of the squared error, if the data has a distribution."""

    @staticmethod
    def unpack(aux: Float[Array, "*batch aux"]) -> "Aux":
        return Aux(*(aux[..., at] for at in (OUTCOME, _MEASUREMENTS, _STATISTICS, _MOMENTS)))

    @property
    def code(self) -> Array:
        """The solver's `Code`."""
        return self.outcome[..., 0]


class Linearisation(NamedTuple):
    """One experiment's outputs, and their derivatives by the model's fitted numbers."""

    ys: Outputs
    tangents: PyTree[Float[Array, "p times ..."]]
    outcome: Array


def diagnostics(
    objective: "Objective", ys: Outputs, outcome: Array, samples: Samples
) -> Float[Array, " aux"]:
    """An `Aux`, packed."""
    aux = jnp.zeros(AUX_SIZE, outcome.dtype).at[OUTCOME].set(outcome)
    if samples.ys is not None:
        aux = aux.at[_MEASUREMENTS].set(jnp.sum(~jnp.isnan(samples.ys), dtype=aux.dtype))
    if (statistics := objective._statistics(ys, samples)) is not None:
        aux = aux.at[_STATISTICS].set(statistics)
    if samples.distribution is not None:
        moments = samples.distribution.error_moments(samples.residuals(ys).ravel())
        aux = aux.at[_MOMENTS].set(moments)
    return aux


def second_order_point(
    objective: "Objective", outputs: Linearisation, samples: Samples, rtol: ArrayLike
) -> Point:
    """The costs with their gradients and curvatures, each with the costs on the first axis."""
    found = objective._quadratic_model(outputs, samples, rtol)
    return found._replace(aux=diagnostics(objective, outputs.ys, outputs.outcome, samples))
