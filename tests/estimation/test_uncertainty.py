import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.optimize import brentq, curve_fit, least_squares

import delayjax as dj

from .closed_forms import ClosedForm, ExactRamp
from .ramp import FREE, TS, YS, ramp

NOISY = ramp(TS, 2, 1.3, 0.8) + 0.04 * np.random.default_rng(4).normal(size=20)


@pytest.fixture(scope="module")
def fit():
    return dj.fit(ExactRamp(), dj.Data(TS, NOISY), FREE, starts=1)


def test_the_profile_interval_matches_scipy_and_is_lopsided(fit, tmp_path):
    def least_cost(delay):
        return 2 * least_squares(lambda p: ramp(TS, p[0], delay, p[1]) - NOISY, [2, 1]).cost

    best, threshold = fit.params["delay"], fit.cost * (1 + stats.f.ppf(0.95, 1, 17) / 17)
    ends = [brentq(lambda delay: least_cost(delay) - threshold, best, far) for far in (0.9, 2)]
    profile = fit.profile("delay")
    assert_allclose(profile.interval, ends, rtol=1e-5)
    assert ends[1] - best > 1.05 * (best - ends[0]) and not profile.warnings
    assert profile.plot(tmp_path / "profile.png").axes[0].get_xlabel() == "delay"


def test_a_profile_says_when_another_parameters_bound_sets_its_end(fit):
    low = float(fit.params["rate"] - 0.3 * fit.stderr["rate"])
    narrow = dj.fit(ExactRamp(), dj.Data(TS, NOISY), FREE | {"rate": (low, 5)}, starts=1)
    cut, whole = narrow.profile("delay"), fit.profile("delay")
    assert np.ptp(cut.interval) < 0.9 * np.ptp(whole.interval)
    assert "depends on the bounds of rate" in str(cut) and not whole.warnings


def test_a_profile_says_when_the_data_sets_no_limit():
    late = dj.fit(
        ExactRamp(), dj.Data(TS, NOISY - ramp(TS, 2, 1.3, 0.8) + ramp(TS, 2, 1.9, 0.8)), FREE
    )
    profile = late.profile("delay")
    assert profile.interval[1] == 3 and 0.9 < profile.interval[0] < 1.9
    assert "no upper limit" in str(profile)


class Product(ClosedForm):
    first: float
    second: float

    def history(self, t):
        return 0.0

    def dynamics(self, t, x, ctx):
        return self.first * self.second

    def state_at(self, t):
        return self.first * self.second * t


def test_the_profile_and_the_bootstrap_of_a_ridge():
    ys, bounds = TS + 0.01 * np.random.default_rng(0).normal(size=20), (0.1, 3)
    fit = dj.fit(Product(2, 1), dj.Data(TS, ys), {"first": bounds, "second": bounds}, starts=1)
    # The ridge ends where the slope is at its lower limit, and the second factor at its bound.
    (slope,), (cost,), *_ = np.linalg.lstsq(np.array(TS)[:, None], ys)
    threshold = fit.profile("first").threshold
    least = slope - np.sqrt((threshold - cost) / np.sum(np.square(TS)))
    assert_allclose(fit.profile("first").interval, [least / 3, 3], rtol=1e-5)
    spread = fit.bootstrap(8)
    assert spread.std["first"] == np.inf and tuple(spread.interval()["first"]) == bounds
    assert "not identifiable" in str(spread)


@pytest.mark.slow
def test_intervals_cover_the_true_delay_95_times_in_100():
    noise, hits = 0.02 * np.random.default_rng(0).normal(size=(500, 20)), []
    for ys in ramp(TS, 2, 1.13, 0.8) + noise:
        fit = dj.fit(ExactRamp(2, 1.2, 1), dj.Data(TS, ys), FREE, starts=1)
        intervals = fit.interval()["delay"], fit.profile("delay").interval
        hits.append([low <= 1.13 <= high for low, high in intervals])
    assert_allclose(np.mean(hits, axis=0), 0.95, atol=0.03)


def test_the_bootstrap_agrees_with_scipys_standard_errors():
    _, covariance = curve_fit(ramp, TS, YS, [2, 1.1, 1])
    spread = dj.fit(ExactRamp(), dj.Data(TS, YS), FREE, starts=1).bootstrap(1000)
    assert spread.failed == 0
    assert_allclose(list(spread.std.values()), np.sqrt(np.diag(covariance)), rtol=0.08)


def test_bands_follow_the_delta_method(fit, tmp_path):
    best, covariance = curve_fit(ramp, TS, NOISY, [2, 1.3, 1])
    ts, steps = np.array([0.3, 1.7, 2.2]), 1e-6 * np.eye(3)
    slopes = np.array([ramp(ts, *best + h) - ramp(ts, *best - h) for h in steps]).T / 2e-6
    variance, t = np.diag(slopes @ covariance @ slopes.T), stats.t.ppf(0.95, 17)
    band = fit.predict(ts, level=0.9)
    assert_allclose(band.high - band.ys, t * np.sqrt(variance), rtol=1e-4)
    assert_allclose(band.ys - band.sample_low, t * np.sqrt(variance + fit.cost / 17), rtol=1e-4)
    assert len(band.plot(tmp_path / "band.png").axes) == 1

    unseen = dj.fit(ExactRamp(2, 2.5, 1), dj.Data(TS, NOISY), FREE, starts=1)
    assert np.isinf(unseen.predict([0.3, 1.7, 3.0]).high).tolist() == [False, False, True]


def test_a_robust_loss_matches_scipy_and_ignores_outliers():
    ys = YS + np.where(np.arange(20) % 9 == 4, 1.0, 0)
    objective = dj.LeastSquares(loss="huber", scale=0.02)
    fit = dj.fit(ExactRamp(2, 1.2), dj.Data(TS, ys), FREE, objective=objective, starts=1)
    options = {"loss": "huber", "f_scale": 0.02, "ftol": 1e-14, "xtol": 1e-14}
    expected = least_squares(lambda p: ramp(TS, *p) - ys, [2, 1.1, 1], **options)
    assert_allclose([*fit.params.values(), fit.cost], [*expected.x, 2 * expected.cost], rtol=1e-5)
    clean = np.sqrt(curve_fit(ramp, TS, YS, [2, 1.1, 1])[1][1, 1])
    assert clean < fit.stderr["delay"] < 2 * clean


@pytest.mark.parametrize(
    ("loss", "formula"),
    [("soft_l1", lambda z: 2 * (np.sqrt(1 + z) - 1)), ("cauchy", np.log1p)],
)
def test_the_other_losses_follow_their_formulas(loss, formula):
    r = np.array([0, 1e-3, -0.5, 7])
    damped = dj.LeastSquares(loss=loss, scale=2.0)._damped(r)
    assert_allclose(damped**2, 4 * formula((r / 2) ** 2), rtol=1e-8)


@pytest.mark.parametrize(
    ("objective", "data", "words"),
    [
        (dj.LeastSquares(loss="huber"), dj.Data(TS, YS), "pass scale"),
        (dj.LeastSquares(relative=True), dj.Data(TS, YS, 0.1), "would ignore"),
        (dj.LeastSquares(relative=True), dj.Data(TS, TS - TS[3]), "Row 3 of ys holds a 0"),
    ],
)
def test_weights_that_make_no_sense_are_refused(objective, data, words):
    with pytest.raises(ValueError, match=words):
        dj.fit(ExactRamp(), data, FREE, objective=objective)
