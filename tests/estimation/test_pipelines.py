import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import curve_fit, least_squares

import delayjax as dj
from delayjax.examples import MackeyGlass

from . import test_robust as robust
from .closed_forms import ExactRamp
from .ramp import FREE, TS, YS, Ramp, ramp


def central(function, point, direction, step):
    return (function(point + step * direction) - function(point - step * direction)) / (2 * step)


@pytest.mark.slow
def test_the_gradient_through_a_fit_matches_refits_also_at_a_bound():
    def summary(p):
        free = {"delay": (p[21], 3), "rate": (0, 5)}
        fit = dj.fit(Ramp(p[20]), dj.Data(TS, p[:20]), free, starts=1)
        return fit.model.delay + 2 * fit.params["rate"] + 3 * fit.cost

    def by_scipy(p):
        tight = dict.fromkeys(["xtol", "ftol", "gtol"], 1e-15) | {"jac": "3-point"}
        bounds = [p[21], 0], [3, 5]
        found = least_squares(
            lambda q: ramp(TS, p[20], *q) - p[:20], [1.5, 1], bounds=bounds, **tight
        )
        return found.x @ [1, 2] + 6 * found.cost

    for lowest in (0.9, 1.3):
        point = np.array([*YS, 1.95, lowest])
        expected = [central(by_scipy, point, direction, 1e-4) for direction in np.eye(22)]
        assert_allclose(jax.grad(summary)(point), expected, rtol=1e-4, atol=1e-5)
    assert abs(expected[21]) > 0.1


@pytest.mark.slow
def test_the_gradient_through_a_budget_matches_refits_under_jit():
    def variance(p):
        data = dj.Data.from_replicates([0, 1, 2], p[0] * robust.SAMPLES)
        model, objective = robust.Point(offset=p[2]), dj.MinVariance(p[1])
        fit = dj.fit(model, data, robust.FREE, objective=objective, starts=1, rtol=1e-11)
        return fit.params["a"] + fit.variance

    point, direction = np.array([1.0, 0.02, 0.0]), np.array([1.0, 0.1, 0.5])
    slope = jax.jit(lambda p: jax.jvp(variance, (p,), (direction,))[1])(point)
    assert slope == pytest.approx(central(variance, point, direction, 1e-3), rel=1e-4)


@pytest.mark.slow
def test_an_optax_optimiser_keeps_to_bounds_and_finds_scipys_minimum():
    free, adam = FREE | {"delay": (1.3, 3)}, optax.adam(optax.cosine_decay_schedule(0.05, 1000))
    fit = dj.fit(ExactRamp(), dj.Data(TS, YS), free, optimizer=adam)
    best, covariance = curve_fit(lambda t, level, rate: ramp(t, level, 1.3, rate), TS, YS)
    assert fit.converged and fit.at_bound["delay"] and fit.history.shape == (1001,)
    assert_allclose([fit.params["level"], fit.params["rate"]], best, rtol=1e-5)
    assert fit.stderr["rate"] == pytest.approx(covariance[1, 1] ** 0.5, rel=1e-3)


class Neural(dj.Model):
    net: eqx.nn.MLP
    delay: float
    decay: float = 0.2
    history: float = 1.2

    def delays(self):
        return [self.delay]

    def dynamics(self, t, x, ctx):
        return 0.1 * self.net(3 * (ctx.lagged[0] - 1)) - self.decay * x


@pytest.mark.slow
def test_a_neural_model_finds_the_delay_of_mackey_glass():
    ts = np.arange(1.0, 101)
    data = dj.Data(ts, dj.solve(MackeyGlass(), ts).ys)
    net = eqx.nn.MLP("scalar", "scalar", 32, 2, jnp.tanh, key=jax.random.key(0))
    free = {"net": None, "delay": (5, 30), "decay": (0, 1)}
    rates = {"net": 0.01, "delay": 0.05, "decay": 0.003}
    adams = {k: optax.adam(optax.cosine_decay_schedule(r, 1000), b2=0.99) for k, r in rates.items()}
    optimizer = optax.partition(adams, {name: name for name in free})
    fit = dj.fit(Neural(net, 17 * 0.85), data, free, optimizer=optimizer, rtol=1e-4)
    assert fit.params["delay"] == pytest.approx(17, rel=0.02) and len(fit.names) > 1000
    assert "1024 numbers" in str(fit) and np.isnan(fit.stderr["delay"])


@pytest.mark.slow
def test_a_learning_rate_that_dies_early_is_no_convergence():
    adam = optax.adam(optax.cosine_decay_schedule(1e-3, 50))
    fit = dj.fit(ExactRamp(), dj.Data(TS, YS), FREE, optimizer=adam, max_iterations=100)
    assert not fit.converged and "learning rate" in str(fit)
