import json

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import curve_fit

import delayjax as dj
from delayjax.examples import ThreeStage, three_stage

from .closed_forms import ExactRamp
from .ramp import FREE, TS, YS, Ramp, ramp, values


@pytest.mark.parametrize("sigma", [None, np.linspace(0.01, 0.03, 20)], ids=["plain", "weighted"])
def test_estimates_and_errors_match_scipy_with_values_missing(sigma):
    kept = np.arange(20) % 7 != 3
    fit = dj.fit(Ramp(), dj.Data(TS, np.where(kept, YS, np.nan), sigma), FREE, starts=1)
    weights = {} if sigma is None else {"sigma": sigma[kept], "absolute_sigma": True}
    best, covariance = curve_fit(ramp, TS[kept], YS[kept], [1, 1.5, 1], **weights)
    assert fit.converged and list(fit.params) == list(FREE)
    assert_allclose(values(fit.params), best, rtol=1e-6)
    assert_allclose(fit.covariance, covariance, rtol=1e-3)
    assert_allclose(values(fit.stderr), np.sqrt(np.diag(covariance)), rtol=1e-3)
    residuals = (ramp(TS, *best) - YS) / (1 if sigma is None else sigma)
    assert fit.cost == pytest.approx(np.sum(residuals[kept] ** 2))
    assert fit.model.delay == fit.params["delay"]


def test_an_active_bound_is_met_exactly_and_reported(tmp_path):
    fit = dj.fit(Ramp(), dj.Data(TS, YS), FREE | {"delay": (1.3, 3)})
    assert fit.converged and fit.params["delay"] == 1.3
    assert fit.at_bound == {"level": False, "delay": True, "rate": False}
    assert "at its lower bound" in str(fit)
    assert json.loads(json.dumps(fit.to_dict(), allow_nan=False))["stderr"]["delay"] is None
    figure = fit.plot(tmp_path / "fit.png")
    assert len(figure.axes) == 2 and (tmp_path / "fit.png").stat().st_size > 5000


def test_a_parameter_without_effect_is_not_given_a_small_error():
    fit = dj.fit(Ramp(delay=2.5), dj.Data(TS, YS), FREE, starts=1)
    assert fit.stderr["delay"] == np.inf and np.isfinite(fit.stderr["rate"])
    assert fit.poorly_determined == ["delay"] and "not identifiable" in str(fit)


def test_running_out_of_iterations_is_reported():
    fit = dj.fit(Ramp(), dj.Data(TS, YS), FREE, starts=1, max_iterations=1)
    assert not fit.converged and "NOT CONVERGED" in str(fit) and "max_iterations" in str(fit)


def test_trial_points_that_fail_are_rejected():
    data = dj.Data(TS, np.asarray(dj.solve(Ramp(2, 0.05, 0.8), TS).ys))
    fit = dj.fit(Ramp(), data, FREE | {"delay": (-3, 3)})
    assert fit.converged and fit.params["delay"] == pytest.approx(0.05, abs=1e-4)


def test_a_search_is_reproducible():
    first, second = (dj.fit(Ramp(), dj.Data(TS, YS), FREE).to_dict() for _ in range(2))
    assert first == second


@pytest.mark.slow
def test_fits_under_jit_and_vmap():
    def fit(ys):
        return dj.fit(Ramp(), dj.Data(TS, ys), FREE, starts=1)

    batch = jax.jit(jax.vmap(fit))(jnp.stack([YS, 2 * YS]))
    single = fit(YS)
    assert batch.converged.all()
    assert_allclose(batch.model.level, single.params["level"] * np.array([1, 2]), rtol=1e-6)
    assert_allclose(batch.stderr["delay"], single.stderr["delay"], rtol=1e-5)


@jax.custom_vjp
def opaque_product(a, b):
    return a * b


opaque_product.defvjp(
    lambda a, b: (a * b, (b, a)),
    lambda others, cotangent: (cotangent * others[0], cotangent * others[1]),
)


class ReverseOnlyRamp(Ramp):
    def dynamics(self, t, x, ctx):
        return -opaque_product(self.rate, ctx.lagged[0])


@pytest.mark.slow
def test_a_model_with_a_custom_vjp_is_fitted_by_reverse_mode():
    fit = dj.fit(ReverseOnlyRamp(), dj.Data(TS, YS), FREE, starts=1, method="dopri5")
    best, covariance = curve_fit(ramp, TS, YS, [1, 1.5, 1])
    assert fit.converged
    assert_allclose(values(fit.params), best, rtol=1e-6)
    assert_allclose(fit.covariance, covariance, rtol=1e-3)


def test_a_general_cost():
    cost = dj.Cost(lambda ys: jnp.sum((ys - YS) ** 2) - 5)
    fit = dj.fit(ExactRamp(), dj.Data(TS), FREE, objective=cost, starts=1)
    assert fit.converged and "no standard errors" in str(fit)
    assert_allclose(values(fit.params), curve_fit(ramp, TS, YS, [1, 1.5, 1])[0], rtol=1e-5)


@pytest.mark.parametrize(("start", "published_cost"), [(0.01, 0.468160), (0.9, 0.186337)])
@pytest.mark.slow
def test_the_three_stage_study(start, published_cost):
    ts = three_stage.TIMES
    target = dj.solve(ThreeStage(0.5), ts).ys
    cost = jnp.sum((dj.solve(ThreeStage(start), ts).ys - target) ** 2)
    assert cost == pytest.approx(published_cost, abs=1e-6)
    fit = dj.fit(ThreeStage(start), dj.Data(ts, target), three_stage.BOUNDS, starts=1)
    assert fit.converged and fit.iterations <= 8
    assert fit.params["delay"] == pytest.approx(0.5, abs=1e-8)


@pytest.mark.parametrize(
    ("model", "data", "error", "message"),
    [
        (Ramp(), dj.Data(TS), ValueError, "no ys"),
        (Ramp(), (TS, YS), TypeError, "must be a delayjax.Data"),
        (Ramp(), dj.Data(TS, np.nan * YS), ValueError, "nothing to fit"),
        (Ramp(), dj.Data(TS, np.ones((20, 2))), ValueError, r"shape \(2,\).*output is a scalar"),
        (Ramp(), dj.Data(TS - 1, YS), ValueError, "before the start time"),
        (Ramp(delay=4), dj.Data(TS, YS), ValueError, r'"delay" starts at 4, outside.*\[0.9, 3\]'),
        (Ramp, dj.Data(TS, YS), TypeError, "instance"),
    ],
)
def test_bad_input(model, data, error, message):
    with pytest.raises(error, match=message):
        dj.fit(model, data, FREE)


@pytest.mark.field
@pytest.mark.slow
def test_blowflies_from_the_wrong_valley(field_data):
    class Blowflies(dj.Model):
        P: float
        m: float
        N0: float
        d: float
        history: dj.Signal
        start_time: float = 60.0

        def delays(self):
            return [self.d]

        def dynamics(self, t, x, ctx):
            return self.P * ctx.lagged[0] * jnp.exp(-ctx.lagged[0] / self.N0) - self.m * x

    counts = pd.read_csv(field_data / "blowflies/blowflies.csv", sep=";", comment="#")
    early, late = (counts.query(f"set == 1 and day {side} 60") for side in ("<=", ">"))
    model = Blowflies(6.4, 0.12, 450, 12.5, dj.Signal(early["day"], early["count"], "linear"))
    free = {"P": (1, 30), "m": (0.05, 1), "N0": (100, 3000), "d": (5, 20)}
    fit = dj.fit(model, dj.Data(late["day"], late["count"]), free)
    assert_allclose(values(fit.params), [6.567, 0.1875, 501.7, 14.766], rtol=5e-4)
    assert fit.converged and fit.cost == pytest.approx(2.69167e8, rel=1e-5)
    assert fit.rivals[0]["params"]["d"] == pytest.approx(12.49, abs=0.01)


@pytest.mark.parametrize("gradient", ["forward", "adjoint"])
@pytest.mark.slow
def test_the_hand_written_gradients_give_the_same_fit(gradient):
    fit = dj.fit(Ramp(), dj.Data(TS, YS), FREE, starts=1, gradient=gradient)
    best, covariance = curve_fit(ramp, TS, YS, [1, 1.5, 1])
    assert fit.converged
    assert_allclose(values(fit.params), best, rtol=1e-5)
    assert_allclose(fit.covariance, covariance, rtol=1e-3)
