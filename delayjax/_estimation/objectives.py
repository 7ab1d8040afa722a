"""What a fit minimises.

An objective turns one experiment's outputs into one or two costs, which add up over experiments.
Its numbers are traced, so a new weight never compiles again.
"""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._arrays import columns
from .._internals import is_traced, known_value
from .data import Samples


def differences(ys: Any, samples: Samples) -> Float[Array, "times outputs"]:
    """Outputs less measurements; zero for a missing value."""
    return jnp.where(jnp.isnan(samples.ys), 0, columns(ys) - jnp.nan_to_num(samples.ys))


def _solver_noise(samples: Samples, rtol: Any) -> Float[Array, "times outputs"]:
    """A change of each output that is too small for the solver's tolerance to mean anything."""
    size = jnp.abs(jnp.nan_to_num(samples.ys))
    # An offset that dwarfs the signal is mostly added outside the solver.
    swing = jnp.nan_to_num(jnp.nanstd(samples.ys, axis=0))
    return 0.03 * rtol * jnp.minimum(size, 3 * swing + 1e-3 * size)


def checked_setting(name: str, value: Any, highest: float) -> Any:
    """A number, or an array of them, after checking that it lies in [0, highest]."""
    try:
        value = value if is_traced(value) else np.asarray(value, float)
    except (TypeError, ValueError) as error:
        raise TypeError(f"{name} must be a number, got {value!r}.") from error
    known = known_value(value)
    if (
        known is not None
        and not (valid := (known >= 0) & (known <= highest) & (known < np.inf)).all()
    ):
        rule = "be finite and not negative" if highest == np.inf else f"lie in [0, {highest:g}]"
        raise ValueError(f"{name} must {rule}, got {known[~valid].ravel()[0]:g}.")
    return value


def _one_setting(name: str, value: Any, highest: float) -> Any:
    value = checked_setting(name, value, highest)
    if value.ndim:
        raise ValueError(f"{name} must be one number. For many, call sweep(..., {name}=array).")
    return value if is_traced(value) else float(value)


class SumsOfSquares(eqx.Module):
    """An objective whose costs are sums of squares and constants."""

    def _residuals(self, ys: Any, samples: Samples) -> list[Array]:
        raise NotImplementedError

    def _constants(self, samples: Samples) -> Float[Array, " costs"]:
        raise NotImplementedError

    def _floors(self, samples: Samples, rtol: Any) -> Float[Array, " costs"]:
        """A fall of each cost that is too small to matter."""
        raise NotImplementedError

    def _costs(self, ys: Any, samples: Samples) -> Float[Array, " costs"]:
        return jnp.stack([r @ r for r in self._residuals(ys, samples)]) + self._constants(samples)


class LeastSquares(SumsOfSquares):
    """The sum of squared residuals, each divided by its `sigma` if the data has one."""

    def _weights(self, samples: Samples) -> Float[Array, "times outputs"]:
        """What each difference is multiplied by; zero for a missing value."""
        present = ~jnp.isnan(samples.ys)
        scale = 1.0 if samples.sigma is None else jnp.where(present, samples.sigma, 1)
        return jnp.where(present, 1 / scale, 0)

    def _residuals(self, ys: Any, samples: Samples) -> list[Array]:
        return [(self._weights(samples) * differences(ys, samples)).ravel()]

    def _constants(self, samples: Samples) -> Array:
        return jnp.zeros(1, samples.ts.dtype)

    def _floors(self, samples: Samples, rtol: Any) -> Array:
        return jnp.sum((self._weights(samples) * _solver_noise(samples, rtol)) ** 2)[None]


class ErrorMoments(SumsOfSquares):
    """Two costs: the mean and the variance of the squared error over the data's distribution."""

    def _residuals(self, ys: Any, samples: Samples) -> list[Array]:
        r = differences(ys, samples).ravel()
        return [r, samples.distribution.spread_residuals(r)]

    def _constants(self, samples: Samples) -> Array:
        return jnp.stack([samples.distribution.trace, samples.distribution.rest])

    def _floors(self, samples: Samples, rtol: Any) -> Array:
        noise, spread = _solver_noise(samples, rtol), samples.distribution
        of_mean = jnp.sum(noise**2)
        cancelled = (0.03 * rtol) ** 2 * spread.target @ spread.target
        return jnp.stack([of_mean, 4 * of_mean * spread.trace / noise.size + cancelled])


class MeanVariance(eqx.Module):
    """gamma times the mean of the squared error, plus 1 - gamma times its variance.

    The data must have a distribution. With gamma = 1 this is least squares on its mean.
    """

    gamma: Any

    def __init__(self, gamma: Any) -> None:
        self.gamma = _one_setting("gamma", gamma, 1)


class MinVariance(eqx.Module):
    """The least variance of the squared error whose mean is at most 1 + beta times its least.

    The data must have a distribution.
    """

    beta: Any

    def __init__(self, beta: Any) -> None:
        self.beta = _one_setting("beta", beta, np.inf)


class Cost(eqx.Module):
    """Any smooth function of the sampled outputs, minimised by a quasi-Newton method.

    Args:
        function: Takes `Solution.ys` and returns one number.
    """

    function: Callable[[Any], Any] = eqx.field(static=True)

    def __check_init__(self) -> None:
        if not callable(self.function):
            raise TypeError(f"Cost needs a function of the outputs, got {self.function!r}.")

    def _costs(self, ys: Any, samples: Samples) -> Float[Array, "1"]:
        cost = jnp.asarray(self.function(ys), float)
        if cost.size != 1:
            raise ValueError(f"A Cost must return one number, got the shape {cost.shape}. Sum it.")
        return cost.reshape(1)


Objective = LeastSquares | Cost | MeanVariance | MinVariance
