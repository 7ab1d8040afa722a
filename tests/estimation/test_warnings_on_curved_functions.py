"""Functions of a fit that are far from linear: `derive` says so, and `profile` follows them."""

import jax.numpy as jnp
import numpy as np
import pytest
from pytest import approx
from scipy import stats

import delayjax as dj

from .closed_forms import ClosedForm

Z = stats.norm.ppf(0.975)


class Levels(ClosedForm):
    history: jnp.ndarray

    def dynamics(self, t, x, ctx):
        return 0 * x

    def state_at(self, t):
        return self.history


def levels(values, errors):
    """A fit of four constants with these estimates, and these independent standard errors."""
    sigma = np.broadcast_to(2 * np.array(errors), (4, 4))
    data = dj.Data(np.arange(1.0, 5), np.tile(values, (4, 1)), sigma=sigma)
    return dj.fit(Levels(jnp.ones(4)), data, {"history": (-5, 5)}, starts=1)


def excess_of_one(model):
    return jnp.maximum(model.history[0] - 1.05, 0)


def excess_of_the_sum(model):
    return jnp.maximum(model.history.sum() - 4.21, 0)


def product_near_a_saddle(model):
    return (model.history[0] - 0.99) * (model.history[1] - 0.99)


def narrow_peak(model):
    return jnp.exp(-800 * (model.history[0] - 1.1) ** 2)


@pytest.mark.parametrize(
    "function", [excess_of_one, excess_of_the_sum, product_near_a_saddle, narrow_peak]
)
def test_derive_doubts_its_interval(function):
    (warning,) = levels(np.ones(4), 0.1).derive(function).warnings
    assert "far from linear" in warning


@pytest.mark.parametrize(
    "function, high", [(excess_of_one, 0.1 * Z - 0.05), (excess_of_the_sum, 0.2 * Z - 0.21)]
)
def test_a_profile_leaves_a_flat_stretch_and_says_where_it_is_stuck(function, high):
    profile = levels(np.ones(4), 0.1).profile(function)
    assert profile.interval == approx((0, high), rel=1e-3)
    (warning,) = profile.warnings
    assert "could not follow the function past the lower end" in warning


def test_a_profile_crosses_a_saddle():
    angles = np.linspace(0, 2 * np.pi, 10_000)
    products = (0.01 + 0.1 * Z * np.cos(angles)) * (0.01 + 0.1 * Z * np.sin(angles))
    profile = levels(np.ones(4), 0.1).profile(product_near_a_saddle)
    assert profile.interval == approx((products.min(), products.max()), rel=1e-3)


def test_the_profile_of_a_maximum_follows_the_branch_that_reaches_furthest():
    fit = levels([1, 0.7, 0.2, 0.2], [0.01, 0.3, 0.01, 0.01])
    profile = fit.profile(lambda model: model.history.max())
    assert profile.interval == approx((1 - 0.01 * Z, 0.7 + 0.3 * Z), rel=1e-4)
    assert profile.warnings == []
