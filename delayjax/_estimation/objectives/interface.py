"""`Objective`: the cost of some outputs, and the model of the noise that it stands for.

An objective checks the data and scores outputs. It never solves a model, and never minimises.

To add an objective, subclass `Objective` in a new file here and export it from `delayjax`. Only
`_costs` is required; that gives a fit by BFGS, without standard errors. Then, as needed:

- Gauss-Newton steps: subclass `SumOfSquares`, or set `_has_curvature` and write `_quadratic_model`.
- Standard errors and profiles: a curvature, and `_covariance_scale`.
- `Fit.predict` and `Fit.bootstrap`: `_band` and `_bootstrap_samples`.
- Checks of the residuals: `_standardised` and `_remedies`.
- `Fit.aic` and `compare`: `_log_likelihood`.
- Fitted parameters of its own, such as a noise level: `_noise_parameters` and `_with_noise`.

An objective is a pytree. Its numbers are traced, so a new value never compiles again; mark other
settings `eqx.field(static=True)`. Methods start with an underscore because subclasses are public
and the interface is not.
"""

import abc
from collections.abc import Sequence
from typing import ClassVar, NamedTuple, NoReturn

import jax
import jax.numpy as jnp
import numpy as np
import numpy.typing as npt
from jaxtyping import Array, ArrayLike, Bool, Float, PyTree

from ..._inference.findings import Finding
from ..._inference.report import number
from ..._inference.residuals import Remedies
from ..._jax.arrays import array_module, columns
from ..._jax.transforms import is_traced, known_value
from ..._jax.trees import Plain
from ..._optimize.budget import Blend
from ..._optimize.criterion import Point
from ..._solver import Layout
from ..data.measurements import Data
from ..data.samples import Matrix, Outputs, RandomSamples, Samples, check_matches
from ..predictors.interface import Linearised
from .diagnostics import Diagnostics


class NoiseParameter(NamedTuple):
    """A number that the objective fits along with the model's parameters."""

    start: ArrayLike
    lower: ArrayLike = -np.inf
    upper: ArrayLike = np.inf


class TradeOff(NamedTuple):
    """How the two costs of an objective are to be weighed against each other."""

    value: Float[Array, ""]
    is_budget: bool
    """If so, the first may exceed its least by the share `value`. If not, `value` is its weight."""


class Optimum(NamedTuple):
    """What a finished fit tells its objective. Under `vmap`, arrays have batch axes first."""

    point: Point
    at_bound: Bool[Array, "*batch p"]
    accuracy: Float[Array | np.ndarray, "*batch"]
    """The solver's relative tolerance."""
    names: Sequence[str]
    is_noise: Bool[np.ndarray, " p"]
    """Which of the fitted numbers are the objective's own."""
    datas: Sequence[Data]
    measured: Layout
    """The shape of the first experiment's measurements at one time."""
    constraint: Blend | None
    latent_freedom: float = 0.0
    """The degrees of freedom that latent unknowns use up, such as the nodes of a path."""

    @property
    def cost(self) -> Array:
        return self.point.cost

    @property
    def diagnostics(self) -> Diagnostics:
        return self.point.info

    @property
    def has_sigma(self) -> bool:
        """Whether the data has a sigma. Either all experiments have one or none does."""
        return self.datas[0].sigma is not None

    @property
    def degrees_of_freedom(self) -> Array:
        """The measurements, less the fitted numbers that are inside their bounds."""
        fitted = (~self.at_bound).sum(axis=-1, dtype=self.cost.dtype)
        return self.diagnostics.measurements - fitted - self.latent_freedom


class CovarianceScale(NamedTuple):
    """How the cost translates into uncertainty.

    Both numbers are the noise variance for a sum of squares, and 1/2 for a negative
    log-likelihood. They differ where the covariance is a sandwich, as for a robust loss.
    """

    cost_rise: Array
    """By how much the profile of the cost rises over one standard error."""
    factor: Array
    """The covariance is this times the inverse of half the curvature."""
    degrees_of_freedom: Array | None = None
    """Those of Student's t for intervals, if the scale is estimated; None for normal quantiles."""
    measurements: Array | None = None
    """Their number, if the noise level in the cost is a maximum-likelihood estimate.

    Intervals are then widened as they would be to make them exact for a linear regression.
    """

    @property
    def widening(self) -> Array | float:
        """The factor by which that estimate is too small."""
        if self.measurements is None or self.degrees_of_freedom is None:
            return 1.0
        return (self.measurements / self.degrees_of_freedom) ** 0.5

    def rise_at(self, half_width: float) -> float:
        """How far the profile of the cost rises at this many standard errors."""
        if self.measurements is None:
            return half_width**2 * float(self.cost_rise)
        count = float(self.measurements)
        return count * float(np.log1p(half_width**2 / count) * self.cost_rise)

    @staticmethod
    def known(value: float, optimum: Optimum) -> "CovarianceScale":
        """A scale that doesn't depend on the residuals."""
        scale = array_module(optimum.point).full_like(optimum.cost, value)
        return CovarianceScale(scale, scale)


class Prediction(NamedTuple):
    """The fitted outputs at new times, from which an objective makes bands."""

    ys: Float[np.ndarray, "times outputs"]
    stderr: Float[np.ndarray, "times outputs"]
    """The standard error of `ys` that comes from the uncertainty of the parameters."""
    quantile: float
    """How many standard errors reach to the edge of a band."""


class BandEdges(NamedTuple):
    """The edges of a `Band`, with a column for each output."""

    low: np.ndarray
    high: np.ndarray
    sample_low: np.ndarray
    sample_high: np.ndarray

    @staticmethod
    def symmetric(prediction: Prediction, noise_reach: np.ndarray | float) -> "BandEdges":
        """For noise that would, by itself, reach this far to each side."""
        ys = prediction.ys
        narrow = prediction.quantile * prediction.stderr
        wide = np.hypot(narrow, noise_reach)
        return BandEdges(ys - narrow, ys + narrow, ys - wide, ys + wide)


class Objective(Plain):
    """What a fit minimises: a cost for each experiment, summed over the experiments."""

    # The data

    _takes_limits: ClassVar[bool] = False
    """Whether the costs allow for `Samples.censoring`."""

    def _needed_values(self, data: Data) -> Outputs | None:
        """The measurements, if without any of them there would be nothing to fit."""
        return data.ys

    def _check_data(self, data: Data) -> None:
        """Raise if the objective doesn't suit one experiment's measurements."""
        if data.ys is None:
            raise ValueError(
                "The data has no ys. Pass Data(ts, ys), or an objective Cost(function)."
            )
        values = [known_value(leaf) for leaf in jax.tree.leaves(data.ys)]
        if all(leaf is not None and np.isnan(leaf).all() for leaf in values):
            raise ValueError("Every value of ys is NaN, so there is nothing to fit.")

        # A mask that a transformation hides may mark some values.
        masks = map(known_value, jax.tree.leaves((data.below, data.above)))
        if not self._takes_limits and any(mask is None or mask.any() for mask in masks):
            raise ValueError(
                f"The data has limits of detection, which {type(self).__name__} would take for "
                'measurements. Use objective=Likelihood("normal") or Likelihood("log-normal").'
            )

    def _for_data(self, datas: Sequence[Data]) -> "Objective":
        """The objective, set up for these experiments. All below is called on what this returns."""
        return self

    def _check_outputs(self, samples: Samples, measured: Layout, outputs: Layout) -> None:
        """Raise if the model's output, whose shape is known once it is traced, doesn't suit."""
        check_matches(measured, outputs)

    def _padded(self, samples: Samples, length: int) -> Samples:
        """The samples at `length` times, or unchanged if missing values would alter the cost.

        Experiments of one length share their compiled code.
        """
        return samples.padded(length) if samples.distribution is None else samples

    def _prepared(self, samples: Samples) -> PyTree[Array]:
        """Anything to work out just once from the padded samples, for `Samples.prepared`."""
        return None

    # The objective's own fitted parameters

    def _noise_parameters(self, datas: Sequence[Data]) -> dict[str, NoiseParameter]:
        """By name, the numbers to fit besides the model's. All experiments share them."""
        return {}

    def _with_noise(self, values: Float[Array, "*batch noise"]) -> "Objective":
        """The objective with these values of its `_noise_parameters`, in their order.

        The methods for the cost and for the result are all called on what this returns.
        """
        return self

    def _noise_by_name(self, optimum: Optimum) -> dict[str, PyTree[Array]]:
        """What `Fit.noise` reports."""
        return {}

    # The cost

    _has_curvature: ClassVar[bool] = False
    """Whether `_quadratic_model` is implemented. If not, no Jacobian is ever computed."""

    _n_costs: ClassVar[int] = 1
    """An objective with two must also have a `_trade_off`."""

    @abc.abstractmethod
    def _costs(self, ys: Outputs, samples: Samples) -> Float[Array, " costs"]:
        """One experiment's costs, usually just one. Missing values must add nothing."""

    def _quadratic_model(self, outputs: Linearised, samples: Samples, rtol: ArrayLike) -> Point:
        """The costs with their gradients, curvatures and floors, each with the costs first.

        Derivatives are with respect to the model's fitted numbers and then the noise parameters.
        A curvature is a positive semidefinite approximation of the Hessian.
        """
        raise NotImplementedError

    def _working_values(self, ys: Matrix, samples: Samples) -> tuple[Matrix, Matrix]:
        """A number u and a weight w for each value, such that the curvature is the sum of w du^2.

        Each u may read its own output, and the one before it in time. A fitted path needs this.
        """
        raise NotImplementedError

    def _value_costs(self, ys: Outputs, samples: Samples) -> Matrix:
        """Numbers that aren't finite where a value's cost isn't, so that an error can name it."""
        flat = jnp.asarray(columns(ys))
        alike = samples.ys is not None and samples.ys.shape == flat.shape
        return jnp.where(jnp.isnan(samples.measured), 0, flat) if alike else flat

    def _statistics(self, ys: Outputs, samples: Samples) -> Float[Array, "3"] | None:
        """Sums over one experiment's samples, whose totals come back in `Optimum.diagnostics`."""
        return None

    def _for_evaluation(self) -> "Objective":
        """The objective to compile. Those that return equal ones share their compiled code."""
        return self

    def _trade_off(self) -> TradeOff | None:
        """How two costs become one."""
        return None

    # The uncertainty

    def _for_standard_errors(self) -> "Objective":
        """The objective whose curvature gives them, if that is not the one that steers best."""
        return self

    def _covariance_scale(self, optimum: Optimum) -> CovarianceScale | None:
        """None if the cost gives no standard errors, and so no profile, band or bootstrap."""
        return None

    def _stderr_factor_for_exact_data(self, optimum: Optimum) -> float:
        """For data without noise, the factor by which 1% of noise would enlarge the errors."""
        return 1.0

    def _band(self, optimum: Optimum, samples: Samples, prediction: Prediction) -> BandEdges:
        """The bands for the true outputs, and for new measurements like `samples`."""
        raise NotImplementedError(f"{type(self).__name__} gives no prediction bands.")

    def _bootstrap_samples(
        self, optimum: Optimum, fitted: Sequence[Float[np.ndarray, "times outputs"]]
    ) -> list[RandomSamples]:
        """For each experiment, the measurements that its `fitted` outputs would give rise to."""
        raise NotImplementedError(f"{type(self).__name__} can't simulate data for a bootstrap.")

    def _for_refits(self) -> "Objective":
        """What to minimise for each simulated data set. It must have the same noise parameters."""
        return self

    def _refuse_intervals(self, reason: str) -> NoReturn:
        """Raise for a user who needs standard errors where there are none, with what to do."""
        raise ValueError(f"{reason} Its refit() gives the spread.")

    # The report

    def _log_likelihood(self, optimum: Optimum) -> Array:
        """With its constants; NaN if the cost stands for no distribution of the measurements."""
        return optimum.cost * np.nan

    def _implied_parameters(self, optimum: Optimum) -> int:
        """How many parameters that likelihood estimates without their being fitted numbers."""
        return 0

    def _standardised(self, samples: Samples, fitted: np.ndarray) -> np.ndarray | None:
        """Residuals that should be independent and of one size; None to go without the checks."""
        return None

    def _remedies(self, optimum: Optimum, column: int) -> Remedies:
        """What to check in those residuals of one output, and what to advise."""
        raise NotImplementedError

    def _report_lines(self, optimum: Optimum) -> list[str]:
        """The lines below the report's title."""
        return [f"Cost {number(optimum.cost)}"]

    def _findings(self, optimum: Optimum) -> list[Finding]:
        """What a reader should know, besides what the checks of every fit find."""
        return []


def check_objective(objective: object) -> None:
    """Raise unless a user's argument is an objective."""
    if not isinstance(objective, Objective):
        raise TypeError(f"objective must be an instance such as LeastSquares(), got {objective!r}.")


def read_settings(name: str, value: npt.ArrayLike, highest: float) -> Array | np.ndarray:
    """A user's number, or array of them, after checking that it lies in [0, highest]."""
    try:
        array = array_module(value if is_traced(value) else None).asarray(value, float)
    except (TypeError, ValueError) as error:
        raise TypeError(f"{name} must be a number, got {value!r}.") from error
    known = known_value(array)
    if known is None:
        return array
    wrong = known[~((known >= 0) & (known <= highest) & (known < np.inf))]
    if wrong.size:
        rule = "be finite and not negative" if highest == np.inf else f"lie in [0, {highest:g}]"
        raise ValueError(f"{name} must {rule}, got {wrong[0]:g}.")
    return array


def read_setting(name: str, value: npt.ArrayLike, highest: float) -> ArrayLike:
    """One such number: a float, unless it is traced."""
    array = read_settings(name, value, highest)
    if array.ndim:
        raise ValueError(f"{name} must be one number. For many, call sweep(..., {name}=array).")
    return array if is_traced(array) else float(array)
