"""Each family against statsmodels or SciPy, on simulated data from a model with a closed form."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import stats

import delayjax as dj

from .closed_forms import (
    DESIGN,
    FREE,
    QUICK,
    TS,
    ExactDecay,
    decay,
    estimates,
    fit_decay,
    maximum_likelihood,
)

RNG = np.random.default_rng(1)
NORMAL = RNG.normal(size=TS.size)
COUNTS = RNG.poisson(decay()).astype(float)
WIDE_COUNTS = RNG.negative_binomial(4, 4 / (4 + decay())).astype(float)
POSITIVE = decay() * np.exp(0.3 * NORMAL)
POISSON = dj.Likelihood("poisson")
slow = pytest.mark.slow


@functools.cache
def poisson_fit():
    return fit_decay(COUNTS, POISSON)


def check(fit, expected, errors_within=1e-4):
    (values, errors), (best, stderr, cost) = estimates(fit), expected
    assert fit.converged
    assert_allclose(values, best, rtol=1e-5)
    assert_allclose(errors, stderr, rtol=errors_within)
    assert_allclose([fit.cost, fit.log_likelihood], [cost, -cost], rtol=1e-8)


def test_poisson_is_a_generalised_linear_model():
    fit, peer = poisson_fit(), sm.GLM(COUNTS, DESIGN, sm.families.Poisson()).fit()
    check(fit, (peer.params, peer.bse, -peer.llf))
    assert_allclose([fit.aic, fit.bic], [peer.aic, peer.bic_llf])
    assert_allclose(fit.residuals, peer.resid_response, atol=1e-5)
    assert_allclose(list(fit.interval().values()), peer.conf_int(), rtol=1e-5)
    assert fit.noise == {} and fit.warnings == []


def test_negative_binomial():
    fit = fit_decay(WIDE_COUNTS, dj.Likelihood("negative-binomial"))
    peer = sm.NegativeBinomial(WIDE_COUNTS, DESIGN).fit([4, 0.7, 0.2], "newton", disp=False)
    check(fit, (peer.params, peer.bse, -peer.llf))
    assert list(fit.params) == list(FREE) and fit.names == [*FREE, "dispersion"]
    assert fit.aic == pytest.approx(peer.aic)
    # Counts that spread less than Poisson's put the dispersion at 0, which is no cause to warn.
    narrow = fit_decay(np.round(decay()), dj.Likelihood("negative-binomial"))
    assert narrow.noise["dispersion"] == 0 and narrow.warnings == []
    assert narrow.cost == pytest.approx(fit_decay(np.round(decay()), POISSON).cost)


def test_log_normal_is_a_regression_of_the_logarithm_with_exact_intervals():
    fit, peer = (
        fit_decay(POSITIVE, dj.Likelihood("log-normal")),
        sm.OLS(np.log(POSITIVE), DESIGN).fit(),
    )
    sd = np.sqrt(peer.ssr / 40)
    errors = [*peer.bse * np.sqrt(38 / 40), sd / np.sqrt(80)]
    check(fit, ([*peer.params, sd], errors, np.log(POSITIVE).sum() - peer.llf))
    assert_allclose(list(fit.interval().values()), peer.conf_int(), rtol=1e-5)
    assert_allclose(fit.profile("rate").interval, peer.conf_int()[1], rtol=1e-4)
    band, exact = fit.predict(TS), peer.get_prediction(DESIGN)
    assert_allclose(np.log([band.low, band.high]).T, exact.conf_int(), rtol=1e-4)
    assert_allclose(np.log([band.sample_low, band.sample_high]).T, exact.conf_int(True), rtol=1e-4)


CASES = {
    "normal": (decay() + 0.1 * NORMAL, lambda y, m, sd: stats.norm.logpdf(y, m, sd)),
    "student-t": (
        decay() + 0.1 * RNG.standard_t(4, TS.size),
        lambda y, m, sd: stats.t.logpdf(y, 4, m, sd),
    ),
}


@pytest.mark.parametrize("family", ["normal", pytest.param("student-t", marks=slow)])
def test_additive_errors(family):
    ys, log_density = CASES[family]
    expected = maximum_likelihood(
        lambda p: -log_density(ys, decay(*p[:2]), p[2]).sum(), [4, 0.7, 0.1]
    )
    # The outputs are linearised, which leaves out a term in the residuals.
    check(fit_decay(ys, dj.Likelihood(family)), expected, errors_within=0.01)


def test_least_squares_has_the_likelihood_of_normal_errors():
    ys, log_density = CASES["normal"]
    plain, weighted = fit_decay(ys), fit_decay(ys, sigma=0.2)
    fitted = decay(*plain.params.values())
    expected = log_density(ys, fitted, np.sqrt(np.mean((ys - fitted) ** 2))).sum()
    assert_allclose([plain.log_likelihood, plain.aic], [expected, 6 - 2 * expected])
    assert plain.bic == pytest.approx(3 * np.log(40) - 2 * expected)
    assert weighted.aic == pytest.approx(4 - 2 * log_density(ys, fitted, 0.2).sum())
    assert plain.noise["sd"] == pytest.approx(np.sqrt(np.sum((ys - fitted) ** 2) / 38))


@slow
def test_a_sigma_takes_the_place_of_the_fitted_sd():
    sigma = np.linspace(0.2, 0.4, 40)
    fit = fit_decay(POSITIVE, dj.Likelihood("log-normal"), sigma=sigma)
    peer = sm.WLS(np.log(POSITIVE), DESIGN, sigma**-2).fit(cov_type="fixed scale")
    assert_allclose(estimates(fit), [peer.params, peer.bse], rtol=1e-5)
    assert fit.noise == {}


def test_limits_of_detection():
    below, above = POSITIVE < 6, POSITIVE > 45
    ys = np.clip(POSITIVE, 6, 45)

    def cost(p):
        law = stats.lognorm(p[2], scale=decay(*p[:2]))
        return -np.select([below, above], [law.logcdf(ys), law.logsf(ys)], law.logpdf(ys)).sum()

    fit = fit_decay(ys, dj.Likelihood("log-normal"), below=below, above=above)
    check(fit, maximum_likelihood(cost, [4, 0.7, 0.3]))
    assert f"{below.sum() + above.sum()} censored" in str(fit)
    with pytest.raises(ValueError, match="limits of detection, which LeastSquares would take"):
        fit_decay(ys, below=below)


@slow
def test_counts_with_limits():
    below, above = COUNTS < 6, COUNTS > 40
    ys = np.clip(COUNTS, 6, 40)

    def cost(p):
        law = stats.poisson(decay(*p))
        return -np.select([below, above], [law.logcdf(ys - 1), law.logsf(ys)], law.logpmf(ys)).sum()

    check(fit_decay(ys, POISSON, below=below, above=above), maximum_likelihood(cost, [4, 0.7]))


def test_correlated_errors_at_uneven_unsorted_times_with_a_gap():
    ts = np.random.default_rng(2).uniform(0, 4, 40)
    covariance = lambda sd, time: sd**2 * np.exp(-abs(ts[:, None] - ts) / time)  # noqa: E731
    logs = np.log(decay(ts=ts)) + np.linalg.cholesky(covariance(0.3, 0.3)) @ NORMAL
    kept = np.arange(40) != 7

    def cost(p):
        law = np.log(decay(*p[:2], ts))[kept], covariance(*np.abs(p[2:]))[kept][:, kept]
        return logs[kept].sum() - stats.multivariate_normal.logpdf(logs[kept], *law)

    objective = dj.Likelihood("log-normal", correlated=True)
    fit = fit_decay(np.where(kept, np.exp(logs), np.nan), objective, ts)
    # The conditional means are linearised in the noise parameters too.
    check(fit, maximum_likelihood(cost, [4, 0.7, 0.3, 0.3]), errors_within=0.1)


def own_poisson(measured, predicted):
    return jax.scipy.stats.poisson.logpmf(measured, predicted)


@slow
def test_the_users_own_density():
    fit, built_in = fit_decay(COUNTS, dj.Likelihood(own_poisson)), poisson_fit()
    peer = sm.GLM(COUNTS, DESIGN, sm.families.Poisson()).fit()
    check(fit, (peer.params, peer.bse, -peer.llf), errors_within=0.05)
    assert_allclose(fit.predict(TS).sample_high, built_in.predict(TS).sample_high, atol=2)
    assert fit.bootstrap(200).std["rate"] == pytest.approx(peer.bse[1], rel=0.15)


class Both(ExactDecay):
    def output(self, t, x, ctx):
        return {"titre": x, "cases": x}


@slow
def test_a_family_for_each_output(tmp_path):
    objective = dj.Likelihood({"titre": "log-normal", "cases": "poisson"})
    data = dj.Data(TS, {"titre": POSITIVE, "cases": COUNTS})
    fit = dj.fit(Both(), data, FREE, objective=objective, **QUICK)

    def cost(p):
        titres = stats.lognorm.logpdf(POSITIVE, p[2], scale=decay(*p[:2]))
        return -(titres + stats.poisson.logpmf(COUNTS, decay(*p[:2]))).sum()

    best, stderr, least = maximum_likelihood(cost, [4, 0.7, 0.3])
    assert_allclose(
        [*fit.params.values(), fit.noise["sd"]["titre"], fit.cost], [*best, least], 1e-5
    )
    assert_allclose(list(fit.stderr.values()), stderr[:2], rtol=1e-3)
    assert list(fit.noise["sd"]) == ["titre"] and set(fit.residuals) == {"titre", "cases"}
    fit.save(tmp_path / "both.fit")
    assert str(dj.load(tmp_path / "both.fit", like=Both())) == str(fit)


def test_a_band_for_counts_is_whole_and_never_negative():
    band = poisson_fit().predict(np.linspace(0, 30, 40))
    assert band.low.min() >= 0 and band.sample_low.min() == 0
    assert (band.sample_high == np.round(band.sample_high)).all()
    assert_allclose(band.sample_high[2], stats.poisson.ppf(0.975, band.ys[2]), atol=1)


@slow
@pytest.mark.parametrize(
    ("family", "ys", "options"),
    [
        ("poisson", COUNTS, {}),
        ("negative-binomial", WIDE_COUNTS, {}),
        ("log-normal", np.maximum(POSITIVE, 6), {"below": POSITIVE < 6}),
    ],
    ids=["poisson", "negative-binomial", "censored"],
)
def test_the_bootstrap_draws_from_the_family(family, ys, options):
    fit = fit_decay(ys, dj.Likelihood(family), **options)
    refits = fit.bootstrap(300)
    assert refits.failed == 0
    assert refits.std["rate"] == pytest.approx(fit.stderr["rate"], rel=0.2)
    assert refits.mean["rate"] == pytest.approx(fit.params["rate"], abs=0.3 * fit.stderr["rate"])


@slow
def test_gradients_pass_through_the_fit():
    def rate(ys):
        return fit_decay(ys, dj.Likelihood("log-normal")).params["rate"]

    assert_allclose(
        jax.grad(rate)(jnp.asarray(POSITIVE)), np.linalg.pinv(DESIGN)[1] / POSITIVE, 1e-4
    )


@slow
def test_a_batch_of_fits():
    both = np.stack([POSITIVE, POSITIVE[::-1] * decay() / decay()[::-1]])
    fits = jax.jit(jax.vmap(lambda ys: fit_decay(ys, dj.Likelihood("log-normal"))))(both)
    peers = [sm.OLS(np.log(ys), DESIGN).fit() for ys in both]
    assert_allclose(fits.noise["sd"], [np.sqrt(peer.ssr / 40) for peer in peers], rtol=1e-5)
    assert_allclose(fits.residuals, both - np.exp([p.fittedvalues for p in peers]), atol=1e-4)
    assert_allclose(fits.aic, 6 + 2 * fits.cost)


@slow
@pytest.mark.parametrize(
    "route",
    [{"gradient": "adjoint"}, {"optimizer": optax.lbfgs(), "max_iterations": 60}],
    ids=["adjoint", "optax"],
)
def test_other_ways_to_the_minimum(route):
    objective, peer = dj.Likelihood("log-normal"), sm.OLS(np.log(POSITIVE), DESIGN).fit()
    fit = dj.fit(
        ExactDecay(3.8, 0.6), dj.Data(TS, POSITIVE), FREE, objective=objective, **QUICK, **route
    )
    assert_allclose(estimates(fit)[0], [*peer.params, np.sqrt(peer.ssr / 40)], rtol=1e-3)


@pytest.mark.parametrize(
    ("family", "value", "message"),
    [
        ("poisson", 2.5, "Row 3 has 2.5 for output at time 0.4.*whole number"),
        ("negative-binomial", -1, "Row 3 has -1 for output"),
        ("log-normal", 0, "Row 3 has 0 for output.*below=mask"),
    ],
)
def test_impossible_values_are_named(family, value, message):
    with pytest.raises(ValueError, match=message):
        fit_decay(np.where(np.arange(40) == 3, value, COUNTS + 1), dj.Likelihood(family))


def test_other_mistakes():
    with pytest.raises(ValueError, match="family must be one of"):
        dj.Likelihood("lognormal")
    with pytest.raises(ValueError, match="correlated=True is for"):
        dj.Likelihood("poisson", correlated=True)
    with pytest.raises(ValueError, match="sigma, which poisson can't use"):
        fit_decay(COUNTS, POISSON, sigma=1)
    with pytest.raises(ValueError, match="time appears twice"):
        fit_decay(POSITIVE, dj.Likelihood(correlated=True), np.round(TS))
