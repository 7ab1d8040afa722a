"""`derive` and `interval` of a linear fit rest on the same uncertainty."""

import pickle

import jax.numpy as jnp
import numpy as np
import pytest
from pytest import approx
from scipy import linalg

from delayjax import linear

from .plants import doublet, noise, response

MEMORY = 0.9


def identified(memory, seed=0, **options):
    u = doublet()
    y = response("lags", u) + noise(np.random.default_rng(seed), sd=1.0, memory=memory)
    return linear.identify(linear.Record(1.0, u, y), **options)


@pytest.fixture(scope="module")
def coloured():
    return identified(MEMORY)


def parameters(model):
    return {
        "plant.gain": model.plant.gain,
        "plant.time_constants": model.plant.time_constants,
        "plant.dead_time": model.plant.dead_time,
        "offset": model.offset,
    }


def assert_same_intervals(fit):
    derived = fit.derive(parameters)
    for level in (0.5, 0.95, 0.999):
        for name, ends in fit.interval(level).items():
            np.testing.assert_allclose(derived.interval(level)[name], ends, 1e-9, 1e-12, True, name)


def test_a_derived_parameter_has_that_parameters_interval(coloured):
    assert_same_intervals(coloured)
    usual_width = 2 * 1.96 * coloured.stderr["plant.dead_time"]
    assert np.ptp(coloured.interval()["plant.dead_time"]) > 2 * usual_width


@pytest.mark.parametrize("bounds", [{}, {"dead_time": (14, 30)}, {"gain": 2}])
def test_the_intervals_agree_under_white_noise_at_a_bound_and_for_a_fixed_gain(bounds):
    assert_same_intervals(identified(0.0, bounds=bounds))


def test_the_intervals_agree_if_the_data_says_nothing():
    y = noise(np.random.default_rng(0))
    fit = linear.identify(linear.Record(1.0, np.ones(y.size), y))
    assert np.isinf(fit.interval()["plant.gain"]).all()
    assert_same_intervals(fit)


def test_a_function_of_one_parameter_maps_its_interval(coloured):
    low, high = coloured.interval()["plant.time_constants"][:, 0]
    rate = coloured.derive(lambda model: 1 / model.plant.time_constants[0])
    assert rate.interval() == approx([1 / high, 1 / low], rel=1e-3)


def test_a_function_of_several_is_as_wide_as_the_true_noise_makes_it(coloured):
    """Against the sandwich covariance, from the closed form and the noise's true correlation."""
    ts = np.arange(600.0)
    moves = np.diff(doublet(), prepend=40)

    def outputs(gain, lag, dead_time, offset):
        since = np.maximum(ts[:, None] - ts - dead_time, 0)
        return offset - gain * np.expm1(-since / lag) @ moves

    x = np.array([2, 40, 12.3, 50])
    steps = 1e-6 * np.eye(4)
    jacobian = np.array([outputs(*x + step) - outputs(*x) for step in steps]).T / 1e-6
    estimator = np.linalg.pinv(jacobian)
    covariance = estimator @ linalg.toeplitz(MEMORY**ts) @ estimator.T
    slopes = np.array([[0, 1, 1, 0], [0, -12.3 / 40**2, 1 / 40, 0]])
    true_widths = 2 * 1.96 * np.sqrt(np.diag(slopes @ covariance @ slopes.T))

    def sum_and_ratio(model):
        lag = model.plant.time_constants[0]
        return jnp.stack([model.plant.dead_time + lag, model.plant.dead_time / lag])

    derived = coloured.derive(sum_and_ratio)
    low, high = derived.interval()
    assert np.all(0.8 * true_widths < high - low) and np.all(high - low < 1.6 * true_widths)
    assert np.all(high - low > 2 * 2 * 1.96 * derived.stderr)


def test_the_interval_is_that_of_the_function_as_it_was_and_survives_pickling(coloured):
    factor = 1

    def scaled(model):
        return factor * model.plant.gain if model.plant.gain > 0 else 0.0

    derived = coloured.derive(scaled)
    factor = 2
    restored = pickle.loads(pickle.dumps(derived))
    assert restored.interval() == approx(coloured.interval()["plant.gain"])


def test_a_function_that_is_flat_at_the_estimate_ranges_over_its_parameters_interval(coloured):
    high = coloured.interval()["plant.gain"][1]
    limit = (coloured.params["plant.gain"] + high) / 2
    excess = coloured.derive(lambda model: jnp.maximum(model.plant.gain - limit, 0))
    assert excess.interval() == approx([0, high - limit])
    assert excess.warnings == coloured.warnings


def test_a_flat_function_of_several_parameters_is_doubted(coloured):
    def loop_gain(model):
        return model.plant.gain * model.plant.dead_time

    limit = 1.001 * loop_gain(coloured.model)
    excess = coloured.derive(lambda model: jnp.maximum(loop_gain(model) - limit, 0))
    assert "far from linear" in excess.warnings[0]
    assert coloured.derive(loop_gain).warnings == coloured.warnings
