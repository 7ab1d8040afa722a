"""A new predictor or estimator needs only its own class, as `docs/internals.md` says."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.optimize import brentq, curve_fit

import delayjax as dj
from delayjax._estimation.estimators import registry
from delayjax._estimation.estimators.by_descent import DescentEstimator
from delayjax._estimation.predictors.interface import Predictor, Solved
from delayjax._model.free import Free

from . import ramp
from .closed_forms import FREE, TS, ClosedFormPredictor, Decay, ExactRamp, decay


def test_a_closed_form_and_the_solver_give_the_same_fit():
    data = dj.Data(ramp.TS, ramp.YS)
    exact = dj.fit(ExactRamp(), data, ramp.FREE)
    solved = dj.fit(ramp.Ramp(), data, ramp.FREE)
    assert isinstance(exact._estimator.predictor(0), ClosedFormPredictor)
    assert not isinstance(solved._estimator.predictor(0), ClosedFormPredictor)

    assert_allclose(ramp.values(exact.params), ramp.values(solved.params), rtol=1e-6)
    assert_allclose(exact.covariance, solved.covariance, rtol=1e-5)
    assert_allclose(exact.profile("delay").interval, solved.profile("delay").interval, rtol=1e-5)
    assert exact.warnings == solved.warnings

    ts = np.linspace(0, 4, 9)  # into the fourth step of the method of steps
    assert_allclose(exact.predict(ts).high, solved.predict(ts).high, atol=1e-5)


class EulerSteps(Predictor):
    """One step of Euler's method from each time to the next."""

    free: Free = eqx.field(static=True)
    arrays: list

    def solve(self, x, ts):
        model = self.free.model(self.arrays, x)

        def step(state, span):
            begin, end = span
            state += (end - begin) * model.dynamics(begin, state, None)
            return state, state

        spans = jnp.append(0.0, ts[:-1]), ts
        _, ys = jax.lax.scan(step, model.history(0.0), spans)
        return Solved.exactly(ys)


class Euler(DescentEstimator):
    @classmethod
    def chosen_by(cls, choices, problem):
        return cls(problem) if choices.shooting == "euler" else None

    def predictor(self, experiment):
        problem = self.problem
        return EulerSteps(problem.parameters.frees[experiment], problem.padded_arrays(experiment))

    def report_lines(self, estimates):
        return ["By Euler's method"]


def euler(ts, log_level, rate):
    return np.exp(log_level) * np.cumprod(1 - rate * np.diff(ts, prepend=0))


YS = decay(rate=0.05) + 3 * np.random.default_rng(0).normal(size=TS.size)
BEST, COVARIANCE = curve_fit(euler, TS, YS, [4, 0.05])
COST = np.sum((euler(TS, *BEST) - YS) ** 2)
FREEDOM = TS.size - 2


@pytest.fixture
def fit_by_euler(monkeypatch):
    load = registry._load
    monkeypatch.setattr(registry, "ESTIMATORS", [*registry.ESTIMATORS, "Euler"])
    monkeypatch.setattr(registry, "_load", lambda name: Euler if name == "Euler" else load(name))

    def fit(free=FREE):
        return dj.fit(Decay(rate=0.0), dj.Data(TS, YS), free, shooting="euler", starts=1)

    return fit


def test_a_new_estimator_gets_errors_and_a_report(fit_by_euler):
    fit = fit_by_euler()
    assert fit.converged and fit.warnings == []
    assert_allclose(ramp.values(fit.params), BEST, rtol=1e-5)
    assert_allclose(fit.covariance, COVARIANCE, rtol=1e-4)
    assert "By Euler's method" in str(fit)


def test_a_new_estimator_gets_profiles(fit_by_euler):
    threshold = COST * (1 + stats.f.ppf(0.95, 1, FREEDOM) / FREEDOM)

    def excess(rate):
        shape = euler(TS, 0, rate)
        level = shape @ YS / (shape @ shape)
        return np.sum((level * shape - YS) ** 2) - threshold

    ends = [brentq(excess, BEST[1], far) for far in (-1, 2)]
    assert_allclose(fit_by_euler().profile("rate").interval, ends, rtol=1e-4)


def test_a_new_estimator_gets_comparisons(fit_by_euler):
    flat = fit_by_euler({"log_level": FREE["log_level"]})
    comparison = dj.compare({"flat": flat, "sloping": fit_by_euler()})

    f_statistic = (np.sum((YS - YS.mean()) ** 2) - COST) / (COST / FREEDOM)
    expected = stats.f.sf(f_statistic, 1, FREEDOM)
    assert_allclose(comparison.p_values["sloping", "flat"], expected, rtol=1e-4)
    assert comparison.best == "sloping"


def test_saving_refuses_an_estimator_that_it_does_not_know(fit_by_euler, tmp_path):
    with pytest.raises(ValueError, match=r"A fit by Euler can't be saved\. Use its to_dict"):
        fit_by_euler().save(tmp_path / "euler.fit")
    assert not any(tmp_path.iterdir())
