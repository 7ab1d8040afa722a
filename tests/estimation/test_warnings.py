"""Each warning appears where it should, its advice cures the case, and good work draws none."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy.signal import lfilter

import delayjax as dj

from .closed_forms import (
    DOSE_TIMES,
    DRUG_BOUNDS,
    FREE,
    QUICK,
    TS,
    Decay,
    Drug,
    ExactDecay,
    decay,
    drug,
    fit_decay,
)

RNG = np.random.default_rng(4)
WHITE = RNG.normal(size=TS.size)
slow = pytest.mark.slow


def only_warning(fit):
    (warning,) = fit.warnings
    return warning


@slow
def test_correlated_residuals():
    ts = np.linspace(0, 4, 200)
    ys = decay(ts=ts) + lfilter([1], [1, -0.7], np.random.default_rng(0).normal(size=200))
    warning = only_warning(fit_decay(ys, ts=ts))
    assert "correlated in time (0.6" in warning or "correlated in time (0.7" in warning
    assert "may be 2." in warning and "Likelihood(correlated=True)" in warning
    assert fit_decay(ys, dj.Likelihood(correlated=True), ts).warnings == []


def test_a_sigma_that_is_too_small():
    ys = decay() + WHITE
    warning = only_warning(fit_decay(ys, sigma=0.3))
    factor = np.sqrt(fit_decay(ys).cost / 38) / 0.3
    assert f"larger than sigma allows, so the standard errors may be {factor:.1f} times" in warning
    assert fit_decay(ys).warnings == fit_decay(ys, sigma=1).warnings == []


def test_spread_that_grows_with_the_level():
    ys = decay(rate=1.2) * np.exp(0.2 * WHITE)
    assert any("spread more where the output is large" in w for w in fit_decay(ys).warnings)
    assert fit_decay(ys, dj.Likelihood("log-normal")).warnings == []


def test_data_without_noise_has_no_pattern_to_report():
    assert fit_decay(decay()).warnings == []


NOISES = {
    "least squares": (None, lambda rng: decay() + rng.normal(size=40), {}),
    "sigma": (None, lambda rng: decay() + rng.normal(size=40), {"sigma": 1}),
    "poisson": (dj.Likelihood("poisson"), lambda rng: rng.poisson(decay(3, 1)), {}),
    "log-normal": (
        dj.Likelihood("log-normal"),
        lambda rng: decay() * rng.lognormal(0, 0.3, 40),
        {},
    ),
    "student-t": (dj.Likelihood("student-t"), lambda rng: decay() + rng.standard_t(4, 40), {}),
}


@slow
@pytest.mark.parametrize("kind", NOISES)
def test_a_correct_model_rarely_draws_a_warning(kind):
    (objective, draw, options), rng = NOISES[kind], np.random.default_rng(0)
    warned = [bool(fit_decay(draw(rng), objective, **options).warnings) for _ in range(200)]
    assert np.mean(warned) <= 0.05


@pytest.mark.parametrize("noise", [0.1, 0], ids=["noisy", "exact"])
def test_a_rival_that_fits_as_well(noise):
    data = dj.Data(DOSE_TIMES, drug(DOSE_TIMES, 1.5, 0.1, 1) + noise * WHITE[:10])
    warning = only_warning(dj.fit(Drug(), data, DRUG_BOUNDS, rtol=1e-7))
    assert "can't reject a rival minimum, at absorption = " in warning
    known_order = DRUG_BOUNDS | {"absorption": (0.5, 10), "elimination": (0.01, 0.5)}
    assert dj.fit(Drug(), data, known_order, rtol=1e-7).warnings == []


def test_an_interval_that_a_bound_narrows():
    data = dj.Data(TS, decay() + WHITE)
    free = fit_decay(decay() + WHITE)
    upper = float(free.params["rate"]) - 1e-6
    fit = dj.fit(ExactDecay(), data, FREE | {"rate": (0, upper)}, **QUICK)
    assert (
        "interval() can't be trusted for log_level, since rate sits at a bound" in fit.warnings[-1]
    )
    unbounded = free.interval()["log_level"][0]
    assert fit.interval()["log_level"][0] > unbounded + 0.3 * free.stderr["log_level"]
    assert fit.profile("log_level").interval[0] == pytest.approx(unbounded, abs=1e-3)


@slow
def test_a_cost_never_turns_into_least_squares():
    data = dj.Data.from_moments(TS, decay(), 1.0)
    cost = dj.Cost(lambda ys: jnp.sum(jnp.abs(ys - decay()) ** 3))
    fit = dj.fit(ExactDecay(), data, FREE, objective=cost, **QUICK)
    for call in (fit.interval, fit.refit, fit.bootstrap):
        with pytest.raises(ValueError, match=r"Likelihood\(function\)") as error:
            call()
        assert "refit()" not in str(error.value)
    assert np.isnan(fit.aic)


class Logged(Decay):
    def output(self, t, x, ctx):
        return {"level": x, "log": jnp.log(x - 10)}


class Rooted(ExactDecay):
    def output(self, t, x, ctx):
        return jnp.sqrt(x * jnp.abs(t - TS[3]))


class Shifted(ExactDecay):
    def output(self, t, x, ctx):
        return x - 10


@pytest.mark.parametrize(
    ("model", "ys", "objective", "message"),
    [
        (Logged(), {"level": TS, "log": TS}, dj.LeastSquares(), r"\['log'\] is nan at time 2.4"),
        (Rooted(), TS, dj.LeastSquares(), "slope of output by log_level is nan at time 0.4"),
        (Shifted(), TS, dj.Likelihood("log-normal"), "is -0.22.* at time 2.4, at which"),
    ],
    ids=["output", "slope", "impossible"],
)
@pytest.mark.slow
def test_a_start_that_is_not_finite_names_the_output_and_the_time(model, ys, objective, message):
    with pytest.raises(dj.SolveError, match=message):
        dj.fit(model, dj.Data(TS, ys), FREE, objective=objective, **QUICK)


class Dated(ExactDecay):
    start_time: float = 1900.0

    def state_at(self, t):
        return super().state_at(t - self.start_time)


def test_calendar_years_get_their_hint_before_any_work():
    data = dj.Data(1900 + TS, decay() + WHITE)
    # The tests turn warnings into errors, so nothing after the hint runs.
    with pytest.raises(UserWarning, match=r"begins at time 1900\.1.*start_time"):
        dj.fit(ExactDecay(), data, FREE)
    assert dj.fit(Dated(), data, FREE, **QUICK).warnings == []
