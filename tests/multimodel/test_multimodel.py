import json

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import signal, special, stats
from scipy.optimize import minimize

from delayjax import multimodel
from delayjax.examples import stirred_tank

pytestmark = pytest.mark.optimised

CENTRES, WIDTHS = np.array([0.0, 2, 4]), np.array([0.6, 0.9, 0.7])
THETA = np.array([[0.6, 1.0, 0.0], [0.2, -0.7, 1.0], [-0.4, 0.5, 2.0]])
OPTIONS = {"operating_points": CENTRES, "max_delay": 5, "input_order": 1, "output_order": 1}


def weights(z, widths=WIDTHS):
    return special.softmax(-((z[:, None] - CENTRES) ** 2) / (2 * widths**2), axis=1)


def draw(samples, delay, seed=0, z=None):
    rng = np.random.default_rng(seed)
    z = 2 + 2.5 * np.sin(np.arange(samples) / 30) if z is None else z
    u, y = rng.normal(size=samples), 0.2 * rng.normal(size=samples)
    active = (rng.uniform(size=(samples, 1)) > weights(z).cumsum(axis=1)[:, :2]).sum(axis=1)
    for k in range(6, samples):
        y[k] += THETA[active[k]] @ [y[k - 1], u[k - 1 - delay], 1]
    return u, y, z


def test_every_delay_is_found_in_a_batch_and_the_likelihood_never_falls():
    data = np.array([draw(600, delay, delay) for delay in range(6)]).swapaxes(0, 1)
    fits = jax.vmap(lambda *signals: multimodel.fit(*signals, **OPTIONS))(*data)
    assert fits.delay.tolist() == list(range(6)) and fits.converged.all()
    assert np.diff(fits.log_likelihood).min() > -1e-9


@pytest.mark.slow
def test_the_estimates_maximise_the_likelihood_and_approach_the_truth():
    u, y, z = draw(600, 2)
    short, long = multimodel.fit(u, y, z, **OPTIONS), multimodel.fit(*draw(20_000, 2), **OPTIONS)
    rows = np.column_stack([y[5:-1], u[3:-3], np.ones(594)])

    def cost(p):
        densities = stats.norm.pdf(y[6:, None], rows @ p[:9].reshape(3, 3).T, p[12])
        return -np.log(np.sum(weights(z[6:], p[9:12]) * densities, axis=1)).sum()

    truth = np.array([*THETA.ravel(), *WIDTHS, 0.2])
    reach = np.append(np.full(12, 0.3), 0.05)
    best = minimize(cost, truth, bounds=np.transpose([truth - reach, truth + reach]), tol=1e-12)
    assert_allclose([*short.coefficients.ravel(), *short.widths, short.noise_sd], best.x, atol=2e-3)
    assert_allclose(short.log_likelihood[-1], -best.fun - np.log(6), atol=1e-3)
    assert_allclose(long.coefficients, THETA, atol=0.01)
    assert_allclose([*long.widths, long.noise_sd], [*WIDTHS, 0.2], rtol=0.03)
    blend = weights(z[6:], np.asarray(short.widths)) @ short.coefficients
    assert_allclose(short.predict(u, y, z)[6:], np.sum(blend * rows, axis=1))
    assert short.warnings == [] and json.dumps(short.to_dict()) and "u(k-3)" in str(short)
    assert multimodel.fit(u, y, z, **OPTIONS, delay_prior=[1, 1, 0, 1, 1, 1]).delay != 2


def test_one_model_and_one_delay_is_ordinary_least_squares():
    u, y, z = draw(200, 1)
    inputs, options = np.column_stack([u, 100 + z]), {"input_order": 2, "output_order": 1}
    fit = multimodel.fit(inputs, y, z, operating_points=[1], min_delay=1, max_delay=1, **options)
    rows = np.column_stack([y[2:-1], inputs[1:-2], inputs[:-3], np.ones(197)])
    theta, squares, *_ = np.linalg.lstsq(rows, y[3:])
    assert_allclose(fit.coefficients[0], theta, rtol=1e-7)
    assert_allclose(fit.noise_sd**2, squares / 197)
    free = signal.lfilter([1], [1, -theta[0]], rows[:, 1:] @ theta[1:], zi=[theta[0] * y[2]])[0]
    assert_allclose(fit.simulate(inputs, z, y[:3])[3:], free, atol=1e-7)


@pytest.mark.slow
def test_the_particle_smoother_agrees_with_the_kalman_smoother_on_a_long_record():
    a, b, c = np.array([[0.8, 0.2], [0, 0.5]]), np.array([0, 1.0]), np.array([[1.0, 0], [1, 1]])
    rng, noises = np.random.default_rng(0), {"reading_covariance": [0.5, 1]}
    noises |= {
        "process_covariance": [0.1, 0.2],
        "initial_mean": [0, 0],
        "initial_covariance": [1, 1],
    }
    drive, state, readings = rng.normal(size=2000), np.zeros(2), []
    for u in drive:
        readings.append(c @ state + rng.normal(size=2) * [0.5**0.5, 1])
        state = a @ state + b * u + rng.normal(size=2) * np.sqrt([0.1, 0.2])
    readings = np.where(rng.uniform(size=(2000, 2)) < 0.1, np.nan, readings)
    models = [
        multimodel.LinearSchedule(a, b, c, value=[1, 1], **noises),
        multimodel.LinearSchedule(a, b, c, value=jnp.sum, **noises),
        multimodel.NonlinearSchedule(
            lambda x, u, w: a @ x + b * u + w, lambda x, u: c @ x, jnp.sum, **noises
        ),
    ]
    exact, mapped, swarm = (
        multimodel.smooth(multimodel.Readings(readings, m, drive)) for m in models
    )
    assert_allclose([mapped.mean, mapped.sd], [exact.mean, exact.sd], atol=1e-8)
    for part in (slice(200), slice(-200, None)):  # sampling error of some 100 distinct paths
        assert np.std(((swarm.mean - exact.mean) / exact.sd)[part]) < 0.13
        assert np.mean((swarm.sd / exact.sd)[part]) == pytest.approx(1, abs=0.03)


@pytest.mark.slow
def test_a_nonlinear_schedule_is_fitted():
    rng, state, states = np.random.default_rng(1), 0.0, []
    drive = 2 + 2.5 * np.sin(np.arange(1500) / 30)
    for wanted in drive:
        states.append(state)
        state += np.tanh(wanted - state) + 0.2 * rng.normal()
    model = multimodel.NonlinearSchedule(
        lambda x, u, noise: x + jnp.tanh(u - x) + noise,
        lambda x, u: jnp.exp(x / 3),
        process_covariance=0.04,
        reading_covariance=0.01,
        initial_mean=0,
        initial_covariance=0.1,
    )
    u, y, z = draw(1500, 4, z=np.array(states))
    readings = multimodel.Readings(np.exp(z / 3) + 0.1 * rng.normal(size=1500), model, drive)
    fit = multimodel.fit(u, y, readings, **OPTIONS)
    assert fit.delay == 4 and fit.converged
    assert_allclose(fit.coefficients, THETA, atol=0.05)
    assert_allclose(fit.widths, WIDTHS, rtol=0.15)


@pytest.mark.slow
def test_the_stirred_tanks_delay_is_found_and_local_models_beat_one():
    runs = [stirred_tank.simulated_run(seed) for seed in range(20)]
    fits, other = list(map(stirred_tank.fit_run, runs)), stirred_tank.simulated_run(1000, (99, 106))
    assert sum(fit.delay == 2 for fit in fits) >= 19
    singles = [stirred_tank.fit_run(run, [101.5]) for run in runs]
    local, single = ([stirred_tank.simulation_error(f, other) for f in g] for g in (fits, singles))
    assert np.all(np.less(local, single))


def test_a_point_that_is_never_visited_is_named():
    fit = multimodel.fit(*draw(600, 2), **OPTIONS | {"operating_points": [0, 2, 400]})
    assert np.isfinite(fit.coefficients).all() and "mean little: 400." in fit.warnings[0]


U, Y, Z = draw(600, 2)


@pytest.mark.parametrize(
    ("signals", "options", "message"),
    [
        ((0 * U, Y, Z), {}, "u is constant"),
        ((U, np.append(Y[1:], np.nan), Z), {}, r"y\[599\] is nan"),
        ((U, Y, Z[1:]), {}, "lengths differ"),
        ((U[:12], Y[:12], Z[:12]), {}, "too few samples"),
        ((U, Y, Z), {"operating_points": [1, 1]}, "differ from each other"),
        ((U, Y, Z), {"delay_prior": [1, 1]}, "delay_prior"),
        ((U, Y, Z), {"width_bounds": (0, 1)}, "width_bounds"),
        ((U, Y, Z), {"min_delay": 6}, "min_delay"),
    ],
)
def test_bad_input_names_its_cause(signals, options, message):
    with pytest.raises(ValueError, match=message):
        multimodel.fit(*signals, **OPTIONS | options)
