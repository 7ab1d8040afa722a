import math

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import delayjax as dj

from ..models import TIGHT, Linear, linear_exact

DELAYS = np.array([0.02, 0.7, 1.3])


def end(delay, t=3.0):
    return dj.solve(Linear(delay), jnp.array([t]), **TIGHT).ys[0]


def exact(derivative):
    return [linear_exact(3, delay, derivative) for delay in DELAYS]


def summed(function):
    return lambda delays: jax.vmap(function)(delays).sum()


def in_a_scan(delays):
    return jax.lax.map(jax.checkpoint(end), delays).sum()


@pytest.mark.parametrize(
    "gradients",
    [jax.vmap(jax.grad(end)), jax.jit(jax.grad(summed(end))), jax.grad(in_a_scan)],
    ids=["vmap of grad", "jit of grad of vmap", "grad of scan"],
)
def test_first_derivatives(gradients):
    assert_allclose(gradients(DELAYS), exact(1), atol=1e-8)


@pytest.mark.parametrize(
    "curvatures",
    [
        lambda delays: jnp.diag(jax.hessian(summed(end))(delays)),
        lambda delays: [jax.grad(jax.grad(end))(delay) for delay in delays],
        jax.vmap(jax.jacrev(jax.jacfwd(end))),
    ],
    ids=["hessian of vmap", "grad of grad", "vmap of jacrev of jacfwd"],
)
@pytest.mark.slow
def test_second_derivatives(curvatures):
    assert_allclose(curvatures(DELAYS), exact(2), atol=1e-6)


@pytest.mark.slow
def test_the_second_derivative_across_a_moving_jump():
    # For 2d < t < 3d, y = 1 - (t - d) + (t - 2d)^2 / 2.
    def value(point):
        return dj.solve(Linear(point[0], history=0.0), point[1:], **TIGHT).ys[0]

    assert_allclose(jax.hessian(value)(jnp.array([1.0, 2.5])), [[4, -2], [-2, 1]], atol=1e-8)


@pytest.mark.slow
def test_a_shared_parameter_sums_its_gradient_over_a_batch():
    ts = np.array([1.1, 2.0, 3.0])
    found = jax.grad(lambda delay: jax.vmap(lambda t: end(delay, t))(ts).sum())(0.7)
    assert found == pytest.approx(sum(linear_exact(t, 0.7, 1) for t in ts), abs=1e-8)


@pytest.mark.slow
def test_more_directions_than_fit_in_one_chunk():
    ts = np.linspace(0.1, 3, 37)
    found = jax.jacrev(lambda delay: dj.solve(Linear(delay), ts, **TIGHT).ys)(0.7)
    assert_allclose(found, [linear_exact(t, 0.7, 1) for t in ts], atol=1e-8)


class Many(dj.Model):
    delays: float
    rates: jax.Array

    def history(self, t):
        return jnp.ones_like(self.rates)

    def dynamics(self, t, x, ctx):
        return -self.rates * ctx.lagged[0]


@pytest.mark.parametrize("method", ["dopri5", "dop853"])
@pytest.mark.slow
def test_many_states_match_the_method_of_steps(method):
    model, ts = Many(jnp.array(0.37), jnp.linspace(0.2, 2, 40)), np.array([[1.0], [2.9]])

    def closed_form(model):
        spans = [jnp.maximum(ts - (k - 1) * model.delays, 0) for k in range(10)]
        return sum((-model.rates * s) ** k / math.factorial(k) for k, s in enumerate(spans))

    ys, pull = jax.vjp(lambda m: dj.solve(m, ts[:, 0], method=method, **TIGHT).ys, model)
    expected, pull_expected = jax.vjp(closed_form, model)
    assert_allclose(ys, expected, atol=1e-9)
    assert eqx.tree_equal(pull(expected), pull_expected(expected), atol=1e-7)


def test_a_batch_of_solutions_can_be_evaluated():
    solutions = jax.vmap(lambda delay: dj.solve(Linear(delay), [3.0], **TIGHT))(DELAYS)
    assert solutions.ok.shape == (3,)
    expected = [[1, linear_exact(1.9, delay)] for delay in DELAYS]
    assert_allclose(solutions.evaluate([-0.5, 1.9]), expected, atol=1e-9)
    with pytest.raises(ValueError, match="after the last output time"):
        solutions.evaluate(3.5)


@pytest.mark.slow
def test_a_neural_term_with_a_custom_reverse_rule():
    @jax.custom_vjp
    def identity(x):
        return x

    identity.defvjp(lambda x: (x, None), lambda _, bar: (bar,))

    class Neural(dj.Model):
        layer: eqx.nn.MLP
        history: float = 1.0

        def delays(self):
            return [1.0]

        def dynamics(self, t, x, ctx):
            return identity(self.layer(ctx.lagged[0]))

    layer = eqx.nn.MLP("scalar", "scalar", 8, 2, jnp.tanh, key=jax.random.key(0))
    found = eqx.filter_grad(lambda model: dj.solve(model, [0.5]).ys[0])(Neural(layer))
    expected = eqx.filter_grad(lambda layer: 0.5 * layer(jnp.array(1.0)))(layer)
    for a, b in zip(jax.tree.leaves(found.layer), jax.tree.leaves(expected), strict=True):
        assert_allclose(a, b, atol=1e-12)


def test_dynamics_are_traced_once_for_any_stages_values_and_derivatives():
    traces = []

    class Counted(dj.Model):
        rate: float
        history: float = 1.0

        def switch_times(self):
            return jnp.linspace(0, 1, 3000)

        def dynamics(self, t, x, ctx):
            traces.append(t)
            return -self.rate * x

    for rate in (1, 2.0, np.float64(3)):
        assert dj.solve(Counted(rate), [1.0]).ys[0] == pytest.approx(np.exp(-rate))
    jax.grad(lambda model: dj.solve(model, [1.0]).ys[0])(Counted(1.0))
    assert len(traces) <= 2  # once as it is, and once under a transformation
