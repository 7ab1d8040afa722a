"""A ring buffer changes no result. `max_delay_steps` brings one into short solves."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import delayjax as dj
from delayjax._solver.autodiff import checkpoints
from tests.networks.models import kuramoto
from tests.networks.test_noise import Linear

slow = pytest.mark.slow


class Wave(dj.Model):
    """x' = -w x(t - pi / 2w), whose solution is a sin(w t) for good."""

    w: float = 1.0
    a: float = 1.0

    def delays(self):
        return [jnp.pi / 2 / self.w]

    def history(self, t):
        return self.a * jnp.sin(self.w * t)

    def dynamics(self, t, x, ctx):
        return -self.w * ctx.lagged[0]


TS = np.random.default_rng(0).uniform(0, 300, 150)


def wave(p, **options):
    return dj.solve(Wave(*p), TS, method="dopri5", **{"max_delay_steps": 60} | options).ys


def exact(p):
    return p[1] * jnp.sin(p[0] * TS)


@pytest.mark.slow
def test_unsorted_outputs_over_many_legs_under_jit():
    p = jnp.array([1.1, 2.0])
    assert_allclose(jax.jit(wave)(p), exact(p), atol=1e-5)
    with pytest.raises(dj.SolveError, match="larger max_delay_steps"):
        wave(p, steps=200_000)


@pytest.mark.parametrize("derivative", [jax.grad, jax.jacfwd, jax.hessian])
@pytest.mark.slow
def test_derivatives_come_from_few_checkpoints(derivative, monkeypatch):
    monkeypatch.setattr(checkpoints, "_MOST", 3)
    p, weights = jnp.array([1.1, 2.0]), np.cos(TS)
    found = derivative(lambda p: weights @ wave(p))(p)
    expected = derivative(lambda p: weights @ exact(p))(p)
    assert_allclose(found, expected, atol=1e-5 * abs(expected).max())


@slow
def test_a_batch_of_gradients():
    ps = jnp.array([[1.1, 2.0], [0.3, 1.0]])
    found, expected = (jax.vmap(jax.grad(lambda p, f=f: f(p).sum()))(ps) for f in (wave, exact))
    assert_allclose(found, expected, rtol=1e-4)


class Busy(Linear):
    """A relay, with jumps, an input and an output that reads the past."""

    def switch_times(self):
        return np.arange(0.7, 60, 1.3)

    def inputs(self):
        return [dj.Signal(np.arange(0, 60, 0.9), np.cos(np.arange(67.0)))]

    def jump(self, t, x, ctx):
        return x + self.size / 10

    def dynamics(self, t, x, ctx):
        return -x - self.b * jnp.sign(ctx.lagged[0]) + ctx.inputs[0] / 3

    def output(self, t, x, ctx):
        return x * ctx.lagged[0]


@slow
@pytest.mark.parametrize(
    ("model", "options"),
    [
        (Busy(d=0.77, history=0.4), {}),
        (Linear(d=0.33, share=0.1), {"steps": 3000, "key": 0}),
        (kuramoto(3), {"steps": 1000}),
    ],
)
def test_a_ring_gives_what_the_whole_buffer_gives(model, options):
    def run(**more):
        def loss(model, ts):
            return jnp.sin(dj.solve(model, ts, **options, **more).ys).sum()

        return jax.tree.leaves(jax.value_and_grad(loss, (0, 1))(model, jnp.linspace(0.1, 59, 90)))

    for found, expected in zip(run(max_delay_steps=80), run(), strict=True):
        assert_allclose(found, expected, rtol=1e-7, atol=1e-7)


@slow
def test_a_failure_keeps_what_was_reached():
    class Explodes(Wave):
        def dynamics(self, t, x, ctx):
            return super().dynamics(t, x, ctx) + 0 * jnp.sqrt(200 - t)

    solution = dj.solve(Explodes(), TS, max_delay_steps=200, throw=False)
    assert not solution.ok and solution.status.time == pytest.approx(200)
    assert_allclose(solution.ys, np.where(TS < 200, np.sin(TS), np.nan), atol=1e-5)
    with pytest.raises(ValueError, match=r"ts\[2\] is -1"):
        dj.solve(Wave(), [5.0, 3.0, -1.0], max_delay_steps=200)


@slow
@pytest.mark.optimised
def test_a_long_solve_needs_no_option_and_its_memory_ignores_the_horizon():
    solution = dj.solve(Wave(), [1e6])
    assert solution.stats["steps"] > 2**20
    assert_allclose(solution.ys, np.sin(1e6), atol=0.02)

    def scratch(steps):
        solve = jax.jit(lambda w: dj.solve(Wave(w), [1e5], steps=steps).ys)
        return solve.lower(1.0).compile().memory_analysis().temp_size_in_bytes

    assert scratch(10**8) < 1.1 * scratch(10**7) < 2e8


@slow
def test_a_ring_that_is_too_short_grows():
    assert_allclose(dj.solve(Wave(), [4.0], steps=300_000).ys, np.sin(4), atol=1e-9)
