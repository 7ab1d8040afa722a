"""`Estimator`: one way to fit a `FitProblem`, and to predict from what it found.

`Fit` holds an estimator and its result, and delegates to it. Reports, profiles, bootstraps, bands,
`derive` and `compare` are written once, on the methods here. An estimator may have *latent*
unknowns besides the fitted numbers, such as the nodes of a path. They travel with `x`, and no other
code looks inside them.
"""

import abc
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, ClassVar, NamedTuple, Self

import numpy as np
from jaxtyping import Array, Bool, Float, PyTree

from ..._inference.covariance import Uncertainty
from ..._inference.findings import Finding
from ..._jax.trees import LightModule
from ..._model.model import setting
from ..._optimize.budget import Blend
from ..._optimize.criterion import Box, Term
from ..._optimize.descent import Descent
from ..._optimize.multistart import Effort
from ..data.samples import Matrix, Measurements, Outputs
from ..problem import FitProblem
from ..start import far_from_start

if TYPE_CHECKING:
    import optax


class Choices(NamedTuple):
    """The keywords of `fit` that choose an estimator, as the user gave them."""

    history: str
    shooting: str
    optimizer: "optax.GradientTransformation | None"


class SearchSettings(NamedTuple):
    """The user's choice of how to search."""

    effort: Effort
    optimizer: "optax.GradientTransformation | None" = None


class Minimum(NamedTuple):
    """What an estimator found. The `Point.info` of its descents is a `Diagnostics`."""

    starts: Descent
    """The descent from each start. The first began at the model's own values."""
    best: Descent
    """Its curvature gives the standard errors."""
    latent: PyTree = None
    constraint: Blend | None = None
    """The budget that the minimum keeps to, if any. `starts` then minimised what it limits."""
    cost_history: Float[Array, " iterations+1"] | None = None
    """With an optax optimiser, the cost at the start and after each update."""


class Estimates(NamedTuple):
    """The end of one descent: the fit's own, or one for a point of a profile."""

    x: Float[Array, " p"]
    cost: Float[Array, ""] | float
    latent: PyTree = None
    is_minimum: bool = True
    """Whether the descent went on until no step lowered the cost."""


Refiner = Callable[[Estimates, np.ndarray, Box, tuple[Term, ...]], Estimates]
"""Descends from an `x` near some estimates, inside a box, with some terms added to the cost."""


class Refitted(NamedTuple):
    """The estimates for each of several simulated data sets."""

    xs: Float[np.ndarray, "realisations p"]
    converged: Bool[np.ndarray, " realisations"]


class Spread(NamedTuple):
    """How uncertain a fit is."""

    errors: Uncertainty
    sizes: Float[np.ndarray, " p"]
    """The typical size of each fitted number."""
    covariance_factor: float
    """See `CovarianceScale.factor`. It applies to latent unknowns too."""


class Predicted(NamedTuple):
    """A fit's states and outputs at some times."""

    xs: PyTree[Array]
    ys: Outputs
    stderr: Float[np.ndarray, "times outputs"]


class Symptoms(NamedTuple):
    """What the general checks saw, from which an estimator may draw conclusions of its own."""

    has_residuals: bool
    """Whether any output misses the data by more than numerical error."""
    residuals_fail: bool
    is_at_a_bound: bool


class CannotBegin(Exception):
    """An estimator found nowhere to start. `fit` raises `error`, unless `throw` is false."""

    def __init__(self, error: Exception) -> None:
        super().__init__(error)
        self.error = error


class Estimator(LightModule):
    """A problem, and a way to fit it. It is a pytree."""

    problem: FitProblem

    RESOLUTION: ClassVar[float] = 1e-4
    """Residuals under this share of an output's spread are numerical error, which has patterns."""

    @classmethod
    def chosen_by(cls, choices: Choices, problem: FitProblem) -> Self | None:
        """The estimator, if these keywords ask for it. It raises for what it can't fit."""
        return None

    # Minimising

    def minimise(self, settings: SearchSettings) -> Minimum:
        """Find the lowest minimum. No derivative passes through this."""
        raise NotImplementedError

    def differentiable(self, minimum: Minimum) -> Minimum:
        """The same minimum, with its derivatives with respect to all that the fit was given."""
        raise NotImplementedError

    def refiner(self, estimates: Estimates) -> Refiner:
        """How a profile finds its points."""
        raise NotImplementedError

    def refit(
        self,
        estimates: Estimates,
        starts: Float[np.ndarray, "starts p"],
        measurements: Sequence[Measurements],
        done: Callable[[int], object],
    ) -> Refitted:
        """Fit several data sets, which each experiment's `measurements` have on a first axis.

        The first of the `starts` is the estimates, and the others are rival minima.
        """
        raise NotImplementedError

    def evaluated_at(self, x: Float[np.ndarray, " p"]) -> Descent | None:
        """The cost and its curvature at other numbers; None if that would take another fit."""
        return None

    # Predicting

    @abc.abstractmethod
    def fitted_outputs(self, estimates: Estimates) -> list[Matrix]:
        """Each experiment's flat outputs at the times of its data."""

    @abc.abstractmethod
    def outputs_at(self, estimates: Estimates, experiment: int, ts: np.ndarray) -> Outputs:
        """The outputs at any times; NaN where there are none."""

    def predict(
        self,
        estimates: Estimates,
        experiment: int,
        ts: np.ndarray,
        spread: Spread,
    ) -> Predicted:
        """The same with the states, and with standard errors. It raises if the solve fails."""
        raise NotImplementedError

    def outputs_for_each(self, xs: Float[Array, "points p"], experiment: int) -> np.ndarray:
        """For a noise study: the flat outputs at the times of the data, for each row of `xs`."""
        raise ValueError("noise_study needs a fit from a known history, by single shooting.")

    def first_time(self, estimates: Estimates, experiment: int) -> float:
        """Where the plotted curve begins."""
        return float(setting(self.problem.model(estimates.x, experiment), "start_time"))

    # The report

    def latent_freedom(self, estimates: Estimates) -> float:
        """The degrees of freedom that the latent unknowns use up."""
        return 0.0

    def report_lines(self, estimates: Estimates) -> list[str]:
        """Lines to follow the objective's, below the report's title."""
        return []

    def findings(self, estimates: Estimates, symptoms: Symptoms) -> list[Finding]:
        """What a reader should know, besides what the checks of every fit find."""
        return []

    def doubts_on_function(self, function: Callable[[Array], PyTree], x: Array) -> list[Finding]:
        """Why a derived quantity, given as a function of `x`, may not be what it seems."""
        return []

    def cure_for_correlation(self, estimates: Estimates) -> str | None:
        """What to try first if the residuals are correlated, in whole sentences."""
        return None

    def doubt_on_start_time(self, fit_is_poor: bool) -> Finding | None:
        """For a model that may begin at the wrong time."""
        return far_from_start(self.problem, fit_is_poor)

    def describe_start(self) -> str | None:
        """Where the cost or its gradient first isn't finite at the start, if that shows."""
        return None
