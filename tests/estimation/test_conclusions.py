"""Derived quantities, the comparison of fits, and the published influenza fit."""

import functools

import jax.numpy as jnp
import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import stats

import delayjax as dj
from delayjax.examples import Influenza, influenza

from .closed_forms import DESIGN, FREE, QUICK, TS, ExactDecay, decay, fit_decay

YS = decay(rate=0.1) * np.exp(0.3 * np.random.default_rng(3).normal(size=TS.size))
LOG_NORMAL = dj.Likelihood("log-normal")
PEER = sm.OLS(np.log(YS), DESIGN).fit()


@functools.cache
def sloping():
    return fit_decay(YS, LOG_NORMAL)


def flat(bounds=(0, 0)):
    free = FREE | {"rate": bounds}
    return dj.fit(ExactDecay(rate=0.0), dj.Data(TS, YS), free, objective=LOG_NORMAL, **QUICK)


def test_a_linear_function_has_the_interval_of_a_contrast():
    def at_three(model):
        return model.log_level - 3 * model.rate

    contrast, derived = PEER.t_test([1, -3]), sloping().derive(at_three)
    assert_allclose(derived.value, contrast.effect[0])
    assert_allclose(derived.interval(0.9), contrast.conf_int(0.1)[0], rtol=1e-6)
    profile = sloping().profile(at_three, 0.9)
    assert_allclose(profile.interval, contrast.conf_int(0.1)[0], rtol=1e-5)
    assert profile.name == "at_three" and profile.warnings == []


@pytest.mark.slow
def test_a_profile_follows_a_transformation_up_to_the_bounds():
    found = sloping().profile(lambda m: jnp.exp(10 * m.rate)).interval
    assert_allclose(found, np.exp(10 * PEER.conf_int()[1]), rtol=2e-4)
    upper = PEER.params[1] + PEER.bse[1]
    bounded = flat((-1, upper)).profile(lambda m: 2 * m.rate)
    assert_allclose(bounded.interval, [2 * PEER.conf_int()[1, 0], 2 * upper], rtol=1e-3)
    assert bounded.warnings == ["The data sets no upper limit within the bounds."]


def test_several_quantities_at_once():
    derived = sloping().derive(lambda m: {"half-life": jnp.log(2) / m.rate, "both": [m.rate, 1.0]})
    rate, error = sloping().params["rate"], sloping().stderr["rate"]
    assert_allclose(derived.stderr["half-life"], np.log(2) * error / rate**2)
    assert_allclose(derived.stderr["both"], [error, 0])
    assert "half-life" in str(derived)


def test_functions_that_give_no_error_say_why():
    with pytest.raises(TypeError, match=r"jax\.numpy"):
        sloping().derive(lambda m: np.log(m.rate))
    with pytest.raises(ValueError, match="one finite number"):
        sloping().profile(lambda m: [m.rate, m.rate])
    on_bound = flat((-1, 0)).derive(lambda m: m.rate)
    assert np.isnan(on_bound.stderr) and "sits at a bound" in on_bound.warnings[0]


def test_a_curved_function_is_doubted_only_if_its_parameters_are_loose_enough():
    def mildly_curved(m):
        return [jnp.exp(m.log_level), 1 / m.log_level, jnp.exp(m.log_level) * m.rate, 1.0]

    assert sloping().derive(mildly_curved).warnings == []
    assert PEER.bse[1] > 0.4 * PEER.params[1]
    assert "far from linear" in sloping().derive(lambda m: 1 / m.rate).warnings[0]


def test_a_fit_that_failed_everywhere_gives_that_as_its_reason_for_refusing():
    hopeless = dj.fit(
        ExactDecay(log_level=np.nan), dj.Data(TS, YS), {"rate": (0, 1)}, throw=False, **QUICK
    )
    uses = [
        lambda: hopeless.profile("rate"),
        lambda: hopeless.refit(2),
        lambda: dj.compare({"good": sloping(), "hopeless": hopeless}),
    ]
    for use in uses:
        with pytest.raises(ValueError, match="could not be evaluated at any start"):
            use()


def test_a_fault_in_the_data_names_its_experiment():
    datas = [dj.Data(TS, YS, name="first"), dj.Data(TS, YS * np.nan, name="empty")]
    with pytest.raises(ValueError, match="In experiment empty: Every value of ys is NaN"):
        dj.fit(ExactDecay(), datas, FREE)


def test_nested_regressions_get_the_f_test_and_half_of_it_on_a_boundary():
    comparison = dj.compare({"flat": flat(), "sloping": sloping()})
    assert comparison.p_values == {("sloping", "flat"): pytest.approx(PEER.pvalues[1], rel=1e-4)}
    simple = sm.OLS(np.log(YS), np.ones(40)).fit()
    gap = comparison.aic["flat"] - comparison.aic["sloping"]
    assert gap == pytest.approx(simple.aic - PEER.aic)
    assert comparison.best == ("sloping" if gap > 0 else "flat")
    one_sided = dj.compare({"flat": flat(), "falling": flat((0, 2))})
    assert one_sided.p_values["falling", "flat"] == pytest.approx(PEER.pvalues[1] / 2, rel=1e-4)
    assert "boundary at rate = 0" in str(one_sided)


def test_families_compare_in_the_units_of_the_data_whatever_its_order():
    comparison = dj.compare({"log": sloping(), "plain": fit_decay(YS[::-1], ts=TS[::-1])})
    assert comparison.aic["log"] == pytest.approx(PEER.aic + 2 + 2 * np.log(YS).sum())
    assert comparison.p_values == {}


@pytest.mark.parametrize("ys", [np.log(YS), np.where(TS > 3.9, np.nan, YS)], ids=["log", "fewer"])
def test_fits_to_different_data_are_refused(ys):
    with pytest.raises(ValueError, match="different data"):
        dj.compare({"a": sloping(), "b": fit_decay(ys)})


@pytest.mark.slow
def test_the_influenza_outbreak():
    data, poisson = dj.Data(influenza.DAYS, influenza.IN_BED), dj.Likelihood("poisson")
    free = influenza.BOUNDS | {"latency": (None, 2)}
    delayed = dj.fit(Influenza(), data, free, objective=poisson)
    assert_allclose(list(delayed.params.values()), [2.3319, 0.48576, 0.2832, 1.2574], rtol=2e-4)
    assert delayed.cost == pytest.approx(66.4150, abs=1e-4)
    del free["latency"]
    instant = dj.fit(Influenza(latency=0.0), data, free, objective=poisson)
    assert instant.cost == pytest.approx(68.992, abs=1e-3)
    # No bound says so, but a delay can't be negative.
    comparison = dj.compare({"delay": delayed, "none": instant})
    expected = stats.chi2.sf(2 * (68.992 - 66.415), 1) / 2
    assert comparison.p_values["delay", "none"] == pytest.approx(expected, rel=1e-3)
    assert comparison.best == "delay"
    assert delayed.derive(influenza.r0).value == pytest.approx(2.3319 / 0.48576, rel=1e-4)
