"""What holds for a plain fit holds on the other routes through `fit`, and for what follows a fit.

`test_option_pairs.py` checks that the routes agree on an easy problem. These are the hard ones.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import curve_fit, least_squares

import delayjax as dj
from tests.test_compiling import compilations

from .test_option_pairs import DELAY, FREE, MEASURED, NOISE_SD, RATE, SOLVER, TIMES, Plain, exact

slow = pytest.mark.slow
optimised = pytest.mark.optimised  # a search runs for longer than it compiles
TS = TIMES[0]
YS = MEASURED[0]
START = Plain(1.05, 0.9)


def local_fit(data, free=FREE, model=START, **options):
    return dj.fit(model, data, free, starts=1, **SOLVER, **options)


# The search with parameters for each experiment


class Wave(dj.Model):
    """Its cost has a dozen local minima in the frequency, and is periodic in the lag."""

    frequency: float = 1.0
    lag: float = 0.1
    history: float = 0.0

    def dynamics(self, t, x, ctx):
        return self.frequency * jnp.cos(self.frequency * (t - self.lag))


WAVE_TIMES = np.linspace(0.15, 9, 60)
WAVE_SD = 0.1
WAVE_FREE = {"frequency": (0.5, 5), "lag": (0, 9)}
BY_SUBJECT = {"per_experiment": ["frequency"], **SOLVER}
LAG = 4.4
FREQUENCIES = np.array([3.1, 2.1, 2.1, 4.8, 3.8, 2.7])
"""For these, a joint search and then one search of each subject end at a lag of 1.39."""


def waves(frequencies, lag):
    """`Wave`'s solution, with a row for each frequency."""
    frequencies = np.reshape(frequencies, (-1, 1))
    return np.sin(frequencies * (WAVE_TIMES - lag)) + np.sin(frequencies * lag)


def measured_waves():
    noise = np.random.default_rng(0).normal(size=(FREQUENCIES.size, WAVE_TIMES.size))
    return waves(FREQUENCIES, LAG) + WAVE_SD * noise


def global_minimum(unknown_start=False):
    """The frequencies and then the lag, by SciPy from the values that made the data."""

    def residuals(x):
        misfit = waves(x[:-1], x[-1]) - measured_waves()
        if unknown_start:
            # The starting value adds a constant to a subject's curve. The best removes the mean.
            misfit -= misfit.mean(axis=1, keepdims=True)
        return misfit.ravel()

    return least_squares(residuals, [*FREQUENCIES, LAG], ftol=1e-14, xtol=1e-14).x


def subjects(rows):
    return [dj.Data(WAVE_TIMES, row) for row in rows]


def subjects_with_a_distribution():
    """The noise is normal and of one size, so the least variance is also the least mean."""
    noise = dj.noise.normal(0, WAVE_SD, WAVE_TIMES.size)
    return [dj.Data.from_noise(WAVE_TIMES, noise + row) for row in measured_waves()]


def assert_at_global_minimum(params, unknown_start=False):
    found = np.hstack([np.ravel(params["frequency"]), params["lag"]])
    # A fitted path has the error of its polynomials too. Other minima differ by far more.
    tolerance = 1e-3 if unknown_start else 1e-4
    assert_allclose(found, global_minimum(unknown_start), rtol=tolerance)


@slow
@optimised
def test_the_search_by_subject_finds_the_global_minimum():
    fit = dj.fit(Wave(), subjects(measured_waves()), WAVE_FREE, **BY_SUBJECT)
    assert_at_global_minimum(fit.params)


@slow
@optimised
def test_a_sweep_searches_by_subject():
    front = dj.sweep(Wave(), subjects_with_a_distribution(), WAVE_FREE, beta=[0.1], **BY_SUBJECT)
    assert front.converged.all()
    assert_at_global_minimum(front.params)


@slow
@optimised
def test_min_variance_searches_by_subject():
    datas = subjects_with_a_distribution()
    fit = dj.fit(Wave(), datas, WAVE_FREE, objective=dj.MinVariance(0.1), **BY_SUBJECT)
    assert fit.converged
    assert_at_global_minimum(fit.params)


@slow
@optimised
def test_a_fit_of_the_history_searches_by_subject():
    fit = dj.fit(Wave(), subjects(measured_waves()), WAVE_FREE, history="estimate", **BY_SUBJECT)
    assert fit.converged
    assert_at_global_minimum(fit.params, unknown_start=True)


@slow
@optimised
def test_the_search_by_subject_is_as_thorough_under_jit():
    @jax.jit
    def estimates(rows):
        return dj.fit(Wave(), subjects(rows), WAVE_FREE, **BY_SUBJECT).params

    assert_at_global_minimum(estimates(measured_waves()))


# Fits that fail


@slow
def test_a_fit_of_the_history_can_fail_without_raising():
    def fit(throw):
        negative = FREE | {"delay": (-2, -1)}
        model = Plain(-1.5, RATE)
        return local_fit(dj.Data(TS, YS), negative, model, history="estimate", throw=throw)

    with pytest.raises((dj.SolveError, ValueError), match="delay"):
        fit(throw=True)

    failed = fit(throw=False)
    assert not failed.converged
    assert failed.warnings
    assert "NOT CONVERGED" in str(failed)


@slow
def test_a_data_set_without_values_fails_alone_in_a_batch():
    def fit(ys):
        return local_fit(dj.Data(TS, ys), throw=False)

    batch = jax.vmap(fit)(np.stack([YS, np.full(TS.size, np.nan)]))

    assert batch.converged.tolist() == [True, False]
    first = [batch.params["delay"][0], batch.params["rate"][0]]
    assert_allclose(first, curve_fit(exact, TS, YS, [DELAY, RATE])[0], rtol=1e-5)


# Warnings go with whatever is made from a fit


@functools.cache
def fit_that_warns():
    """Its bounds leave out the delay that made the data."""
    fit = local_fit(dj.Data(TS, YS), FREE | {"delay": (0.8, 1.08)})
    assert fit.warnings
    return fit


def data_to_draw():
    return dj.Data.from_noise(TS, dj.noise.normal(0, NOISE_SD, TS.size) + YS)


PRINTED_RESULTS = {
    "bootstrap": lambda fit: fit.bootstrap(8),
    "refit": lambda fit: fit.refit(8, data=data_to_draw()),
    "profile": lambda fit: fit.profile("rate"),
    "derive": lambda fit: fit.derive(lambda model: 1 / model.rate),
    "noise_study": lambda fit: fit.noise_study(100, data=data_to_draw()),
}


@slow
@pytest.mark.parametrize("method", PRINTED_RESULTS)
def test_a_result_repeats_the_warnings_of_its_fit(method):
    fit = fit_that_warns()
    result = PRINTED_RESULTS[method](fit)
    for warning in fit.warnings:
        assert warning in result.warnings
        assert warning in str(result)


@slow
def test_a_band_holds_the_warnings_of_its_fit():
    fit = fit_that_warns()
    assert set(fit.warnings) <= set(fit.predict(TS).warnings)


@slow
def test_a_comparison_names_a_fit_that_has_warnings():
    sound = local_fit(dj.Data(TS, YS))
    assert sound.warnings == []

    comparison = dj.compare({"sound": sound, "confined": fit_that_warns()})

    assert comparison.best == "sound"
    assert any("confined" in warning for warning in comparison.warnings)


@slow
def test_a_bootstrap_reaches_the_aliases_of_a_lag_or_says_that_it_does_not():
    period = 2.0
    frequency = 2 * np.pi / period
    lag = 0.7
    ys = waves(frequency, lag)[0] + WAVE_SD * np.random.default_rng(0).normal(size=WAVE_TIMES.size)
    free = {"lag": (0, 3 * period)}
    fit = dj.fit(Wave(frequency, lag=0.5), dj.Data(WAVE_TIMES, ys), free, **SOLVER)
    assert fit.params["lag"] % period == pytest.approx(lag, abs=0.02)

    refits = fit.bootstrap(60)

    # The three aliases fit equally well, so a 95% interval must hold them all.
    low, high = refits.interval()["lag"]
    reaches_them = low < lag + 0.1 and lag + 2 * period - 0.1 < high
    assert reaches_them or any("rival" in warning for warning in refits.warnings)


# Compiling


def experiments(lengths):
    return [dj.Data(TS[:length], YS[:length]) for length in lengths]


def programs_of_the_model(names):
    return [name for name in names if "model" in name]


@slow
def test_other_experiments_and_their_profile_compile_nothing_for_the_model():
    class Uncompiled(Plain):
        """No other test has compiled this class, so the first fit shows that `names` sees it."""

    model = Uncompiled(1.05, 0.9)
    with compilations() as names:
        local_fit(experiments([40, 33]), model=model)
    assert programs_of_the_model(names)

    lengths = [21, 38, 12]
    with compilations() as names:
        shared = local_fit(experiments(lengths), model=model)
        shared.profile("delay")
        local_fit(experiments(lengths), model=model, per_experiment=["rate"]).profile("delay")
    assert programs_of_the_model(names) == []

    rows = np.concatenate([np.arange(length) for length in lengths])
    expected, _ = curve_fit(exact, TS[rows], YS[rows], [DELAY, RATE])
    assert_allclose([shared.params["delay"], shared.params["rate"]], expected, rtol=1e-5)
