import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import delayjax as dj
from tests.networks.models import Kuramoto, kuramoto

KEY, slow = jax.random.key(0), pytest.mark.slow


class Linear(dj.Model):
    """dx = -b x(t - d) dt + (size + share x) dW."""

    d: float = 1.0
    b: float = 1.0
    size: float = 1.0
    share: float = 0.0
    history: float = 0.0

    def delays(self):
        return [self.d]

    def dynamics(self, t, x, ctx):
        return -self.b * ctx.lagged[0]

    def diffusion(self, t, x, ctx):
        return self.size + self.share * x


BROWNIAN = Linear(b=0.0)


def ensemble(model, ts, steps, count):
    return jax.vmap(lambda key: dj.solve(model, ts, steps=steps, key=key).ys)(
        jax.random.split(KEY, count)
    )


def test_a_path_is_heuns_on_its_own_increments_and_without_a_key_there_is_no_noise():
    ts, h = np.linspace(0, 3, 61), 0.05
    increments = np.diff(dj.solve(BROWNIAN, ts, steps=60, key=KEY).ys)
    x = np.ones(81)
    for k, dw in enumerate(increments):
        x[k + 21] = x[k + 20] - h * (x[k] + x[k + 1]) / 2 + (1 + 0.3 * x[k + 20]) * dw
    # Between grid points a path is a parabola, so only those can be compared.
    model = Linear(share=0.3, history=1.0)
    assert_allclose(dj.solve(model, ts, steps=60, key=KEY).ys, x[20:], atol=1e-10)
    assert_allclose(dj.solve(model, ts).ys[40], -0.5, atol=1e-8)


class Damped(Linear):
    """Stable at delays up to 1.83."""

    def dynamics(self, t, x, ctx):
        return -0.5 * x - 1.2 * ctx.lagged[0]


class DampedEdge(Linear):
    def edges(self):
        return dj.Edges(self.d[None, None], np.zeros((1, 1), int))

    def dynamics(self, t, x, ctx):
        return -0.5 * x - 1.2 * ctx.edges[:, 0]


@pytest.mark.parametrize(
    ("kind", "past"), [(Damped, 1.0), pytest.param(DampedEdge, np.ones(1), marks=slow)]
)
def test_a_stable_equation_decays_on_either_side_of_a_delay_as_long_as_the_step(kind, past):
    for delay in (0.0, 0.2, 0.3, 0.6, 0.9, 0.99, 1.0, 1.01):
        model = kind(d=delay, size=0.0, history=past)
        assert abs(dj.solve(model, [99.0, 100.0], steps=100, key=KEY).ys).max() < 1e-3, delay


def test_one_key_gives_one_path():
    model, keys = Linear(d=0.37, share=0.2), jax.random.split(KEY, 130)
    whole = dj.solve(model, [0.5, 1.234, 2.0], steps=200, key=keys[7])
    assert_allclose(dj.solve(model, [4, 1.234, 0.1], steps=400, key=keys[7]).ys[1], whole.ys[1])
    assert_allclose(ensemble(model, [0.5, 1.234, 2.0], 200, 130)[7], whole.ys)
    assert_allclose(whole.evaluate(1.234), whole.ys[1])


@slow
def test_the_strong_order_is_a_half_and_one_for_additive_noise():
    class Ornstein(Linear):
        def dynamics(self, t, x, ctx):
            return -self.b * x

    counts, errors = np.array([8, 32, 128]), []
    for steps in counts:
        ts = np.linspace(0, 1, steps + 1)
        w = ensemble(BROWNIAN, ts, steps, 2000)
        geometric = ensemble(Linear(b=0.0, size=0.0, share=0.5, history=1.0), ts, steps, 2000)
        # Given the increments, the exact solution is normal, with this mean and variance.
        weights = np.diff(np.exp(ts - 1)) * steps
        variance = (1 - np.exp(-2)) / 2 - weights @ weights / steps
        misses = ensemble(Ornstein(), ts, steps, 2000)[:, -1] - np.diff(w) @ weights
        exact = np.exp(0.5 * w[:, -1] - 0.125)
        errors.append([np.std(geometric[:, -1] - exact), np.sqrt(np.mean(misses**2) + variance)])
    assert_allclose(-np.polyfit(np.log(counts), np.log(errors), 1)[0], [0.5, 1], atol=0.07)


@pytest.mark.parametrize("mode", [jax.grad, jax.jacfwd])
@pytest.mark.slow
def test_gradients_are_pathwise(mode):
    def end(p):
        return dj.solve(Linear(*p), [3.0], steps=60, key=KEY).ys[0]

    for delay in (0.83, 0.031):  # the second is shorter than a step
        p = np.array([delay, 1.0, 0.7, 0.2, 0.5])
        differences = [(end(p + step) - end(p - step)) / 2e-6 for step in 1e-6 * np.eye(5)]
        assert_allclose(mode(end)(p), differences, atol=1e-6)


@slow
@pytest.mark.optimised
def test_the_stationary_variance_and_its_derivative_by_the_delay():
    def variances(d):
        return jnp.mean(ensemble(Linear(d), np.linspace(20, 220, 401), 11_000, 400) ** 2, axis=1)

    for found, exact in zip(
        jax.jvp(variances, (1.0,), (1.0,)), [1.7041117, 3.1539968], strict=True
    ):
        assert abs(found.mean() - exact) < 3 * found.std() / 20 < 0.06 * exact


@slow
def test_an_input_sampled_finer_than_the_mesh_leaves_the_equation_itos():
    class Driven(Linear):
        def inputs(self):
            return [dj.Signal(np.linspace(0, 1, 333), np.zeros(333))]

    ends = ensemble(Driven(b=0.0, size=0.0, share=1.0, history=1.0), [1.0], 20, 4000)
    assert ends.mean() == pytest.approx(1, abs=0.07)  # Stratonovich's mean is 1.65


@slow
def test_each_node_of_a_network_has_its_own_noise():
    class Noisy(Kuramoto):
        diffusion: float = 0.5

    model = kuramoto(3, kind=Noisy)
    uncoupled = Noisy(model.lags, 0 * model.weights, model.rates, model.history)
    ends = ensemble(uncoupled, [2.0], 20, 4000)[:, 0]
    assert_allclose(np.cov(ends.T), 0.5 * np.eye(3), atol=0.04)
    quiet = Noisy(model.lags, model.weights, model.rates, model.history, 0.0)
    assert_allclose(dj.solve(quiet, [2.0], steps=200, key=1).ys, dj.solve(model, [2.0]).ys, 1e-4)


class Stopping(Linear):
    def events(self):
        return [dj.Event(lambda t, x, ctx: x - 1, terminal=True)]


class Neutral(Linear):
    def dynamics(self, t, x, ctx):
        return ctx.lagged_slope[0] / 2


class Varying(Linear):
    def delays(self):
        return [lambda t, x, ctx: 1 + x**2]


@pytest.mark.parametrize(
    ("model", "options", "words"),
    [
        (Linear(), {"steps": None}, "also pass steps"),
        (Linear(), {"method": "radau"}, "leave out method"),
        (Linear(), {"key": jax.random.split(KEY)}, "vmap over the keys"),
        (kuramoto(2), {}, "no method diffusion"),
        (Stopping(), {}, "events"),
        (Neutral(), {}, "lagged_slope"),
        (Varying(), {}, "delays that vary"),
        (Linear(history=1j), {}, "must be real"),
    ],
)
def test_what_noise_refuses(model, options, words):
    with pytest.raises((ValueError, TypeError, NotImplementedError), match=words):
        dj.solve(model, [1.0], **{"steps": 10, "key": KEY} | options)


def test_a_threshold_has_values_but_no_derivative():
    class Relay(Linear):
        def dynamics(self, t, x, ctx):
            return -self.b * jnp.sign(x)

    def end(b):
        return dj.solve(Relay(b=b, size=0.0, history=5.0), [1.0], steps=10, key=KEY).ys[0]

    assert end(2.0) == pytest.approx(3)
    with pytest.raises(NotImplementedError, match="noisy path"):
        jax.grad(end)(2.0)
