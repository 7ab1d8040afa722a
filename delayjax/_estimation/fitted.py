"""`Fitted`: an estimator with its minimum, and what follows from the two and the objective.

`Fit` is the public face of this. Checks, profiles, comparisons and saving take a `Fitted`, so that
none of them needs a `Fit`.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from jaxtyping import Array, Bool, Float, PyTree

from .._inference.covariance import Uncertainty, uncertainty
from .._inference.search import Search
from .._optimize.budget import Blend
from .data.samples import Matrix
from .estimators.interface import Estimates, Estimator
from .objectives.interface import CovarianceScale, Objective, Optimum
from .problem import FitProblem


@dataclass(frozen=True)
class Fitted:
    """Its arrays may be traced, or have batch axes first."""

    estimator: Estimator
    search: Search
    latent: PyTree = None
    constraint: Blend | None = None

    @property
    def problem(self) -> FitProblem:
        return self.estimator.problem

    @property
    def x(self) -> Float[Array, " p"]:
        return self.search.best.x

    @property
    def cost(self) -> Float[Array, ""]:
        return self.search.best.point.cost

    @property
    def estimates(self) -> Estimates:
        return Estimates(self.x, self.cost, self.latent)

    @property
    def is_on_an_edge(self) -> Bool[np.ndarray, " p"]:
        """Which of the model's numbers could move, but sit at a bound."""
        box = self.search.box
        return np.asarray(self.search.at_bound() & (box.lower < box.upper)) & ~self.optimum.is_noise

    @cached_property
    def objective(self) -> Objective:
        """With the estimates of its own parameters, if it has any."""
        return self.problem.objective._with_noise(self.problem.parameters.noise_values(self.x))

    @cached_property
    def optimum(self) -> Optimum:
        """What the objective is told."""
        problem = self.problem
        return Optimum(
            point=self.search.best.point,
            at_bound=self.search.at_bound(),
            accuracy=self.search.box.accuracy,
            names=problem.parameters.labels,
            is_noise=problem.parameters.is_noise,
            datas=problem.datas,
            measured=problem.measured,
            constraint=self.constraint,
            latent_freedom=self.estimator.latent_freedom(self.estimates),
        )

    @cached_property
    def covariance_scale(self) -> CovarianceScale | None:
        """None if the fit has no standard errors."""
        if self.search.best.point.curvature.size == 0:
            return None
        with np.errstate(invalid="ignore"):
            return self.objective._covariance_scale(self.optimum)

    @property
    def has_errors(self) -> bool:
        """Whether a single fit has standard errors, and a finite cost to base them on."""
        return self.covariance_scale is not None and bool(np.isfinite(self.cost))

    def uncertainty(self, held: Bool[Array, " p"] | None = None) -> Uncertainty | None:
        """With the parameters that are `held` as known; by default, those at their bounds."""
        if self.covariance_scale is None:
            return None
        held = self.search.at_bound() if held is None else held
        information = self.search.best.point.curvature / 2
        with np.errstate(invalid="ignore"):
            return uncertainty(information, self.covariance_scale.factor, held)

    @cached_property
    def outputs(self) -> list[Matrix]:
        """Each experiment's flat outputs at the times of its data."""
        return self.estimator.fitted_outputs(self.estimates)

    @property
    def log_likelihood(self) -> Float[Array, ""]:
        return self.objective._log_likelihood(self.optimum)

    @property
    def parameter_count(self) -> Float[Array, ""]:
        """For the information criteria. A parameter held by equal bounds is not fitted."""
        box = self.search.box
        n_fitted = (box.lower < box.upper).sum(axis=-1, dtype=self.cost.dtype)
        n_implied = self.objective._implied_parameters(self.optimum)
        return n_fitted + n_implied + self.optimum.latent_freedom

    def evaluated_at(self, x: np.ndarray) -> "Fitted | None":
        """This fit as if it had ended at `x`; None if its estimator can't tell."""
        x = x.astype(self.problem.start.dtype)
        there = self.estimator.evaluated_at(x)
        if there is None:
            return None
        return replace(self, search=replace(self.search, best=there._replace(x=x)))
