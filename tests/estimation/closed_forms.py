"""Models that are fitted by their closed forms, for tests whose subject is not the solver.

The solver takes seconds to compile for each class of model, and a closed form almost nothing. So
importing this module makes `fit` and `sweep` use the formula of any model that is a `ClosedForm`.
All other models are solved as usual, and so are these by `solve`, `save`, `load` and fits of paths.
"""

import math

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from scipy.optimize import minimize
from statsmodels.tools.numdiff import approx_hess3

import delayjax as dj
from delayjax._estimation.estimators.by_descent import DescentEstimator
from delayjax._estimation.estimators.single_shooting import SingleShooting
from delayjax._estimation.predictors.interface import Predictor, Solved
from delayjax._model.free import Free

from .ramp import Ramp


class ClosedForm(dj.Model):
    """A model whose solution is known. Its `output` gets no context."""

    def state_at(self, t):
        raise NotImplementedError


class ClosedFormPredictor(Predictor):
    free: Free = eqx.field(static=True)
    arrays: list

    def solve(self, x, ts):
        model = self.free.model(self.arrays, x)
        xs = jax.vmap(model.state_at)(ts)
        ys = jax.vmap(lambda t, state: model.output(t, state, None))(ts, xs)
        return Solved.exactly(ys)._replace(xs=xs)


def _predictor(estimator, experiment):
    problem = estimator.problem
    if not isinstance(problem.given_model(experiment), ClosedForm):
        return DescentEstimator.predictor(estimator, experiment)
    free = problem.parameters.frees[experiment]
    return ClosedFormPredictor(free, problem.padded_arrays(experiment))


# For good, and not in a fixture: a fit asks for its predictor whenever it is used, which may be in
# a later test or another process.
assert SingleShooting.predictor is DescentEstimator.predictor
SingleShooting.predictor = _predictor


class ExactRamp(ClosedForm, Ramp):
    def state_at(self, t):
        """By the method of steps, up to four times the delay."""
        total = 1 - self.rate * t
        for power in (2, 3, 4):
            elapsed = jnp.maximum(t - (power - 1) * self.delay, 0)
            total += (-self.rate * elapsed) ** power / math.factorial(power)
        return self.level * total


TS = np.linspace(0.1, 4, 40)
FREE = {"log_level": (0, 6), "rate": (-1, 2)}
QUICK = {"starts": 1, "rtol": 1e-9, "method": "dopri5"}
DESIGN = np.column_stack([np.ones(TS.size), -TS])


class Decay(dj.Model):
    """Its logarithm is `DESIGN @ (log_level, rate)`, as in a generalised linear model."""

    log_level: float = 3.0
    rate: float = 0.3

    def history(self, t):
        return jnp.exp(self.log_level)

    def dynamics(self, t, x, ctx):
        return -self.rate * x


class ExactDecay(ClosedForm, Decay):
    def state_at(self, t):
        return jnp.exp(self.log_level - self.rate * t)


def decay(log_level=4.0, rate=0.7, ts=TS):
    return np.exp(log_level - rate * ts)


def fit_decay(ys, objective=None, ts=TS, **data):
    objective = objective or dj.LeastSquares()
    return dj.fit(ExactDecay(), dj.Data(ts, ys, **data), FREE, objective=objective, **QUICK)


class Drug(ClosedForm):
    """One compartment after a dose by mouth. Swapping the two rates only rescales the curve."""

    absorption: float = 1.0
    elimination: float = 0.2
    volume: float = 1.0

    def history(self, t):
        return jnp.array([10.0, 0.0])

    def dynamics(self, t, x, ctx):
        return jnp.array([0, -self.elimination]) * x + jnp.array([-1, 1]) * self.absorption * x[0]

    def output(self, t, x, ctx):
        return x[1] / self.volume

    def state_at(self, t):
        in_gut = 10 * jnp.exp(-self.absorption * t)
        gap = self.absorption - self.elimination
        return jnp.array([in_gut, self.absorption * in_gut * jnp.expm1(gap * t) / gap])


DOSE_TIMES = np.array([0.25, 0.5, 1, 2, 3.5, 5, 7, 9, 12, 24])
DRUG_BOUNDS = {"absorption": (0.01, 10), "elimination": (0.01, 10), "volume": (0.02, 10)}


def drug(ts, absorption, elimination, volume):
    shape = np.exp(-elimination * ts) - np.exp(-absorption * ts)
    return 10 * absorption / volume * shape / (absorption - elimination)


def subjects(count, seed=0):
    """Simulated subjects: the true parameters, and the data."""
    rng = np.random.default_rng(seed)
    truths = np.array([1.5, 0.1, 1.0]) * np.exp(0.4 * rng.normal(size=(count, 3)))
    return truths, [
        dj.Data(DOSE_TIMES, drug(DOSE_TIMES, *truth) + 0.2 * rng.normal(size=10), name=f"S{k}")
        for k, truth in enumerate(truths)
    ]


def maximum_likelihood(cost, start):
    """SciPy's minimum of a negative log-likelihood: the estimates, their errors and the cost."""
    options = {"xatol": 1e-10, "fatol": 1e-13, "maxiter": 20_000, "maxfev": 20_000}
    best = minimize(cost, start, method="Nelder-Mead", options=options)
    return best.x, np.sqrt(np.diag(np.linalg.inv(approx_hess3(best.x, cost)))), best.fun


def estimates(fit):
    """All fitted numbers, those of the noise too, and their standard errors."""
    fitted = [fit.noise[name] for name in fit.names if name not in fit.params]
    return np.array([*fit.params.values(), *fitted]), np.sqrt(np.diag(fit.covariance))
