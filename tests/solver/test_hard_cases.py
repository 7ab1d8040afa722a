"""Problems with known answers that other delay solvers have got wrong."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import delayjax as dj

from ..models import TIGHT, Linear, linear_exact

pytestmark = pytest.mark.optimised


def at(model, t):
    return dj.solve(model, np.array([float(t)]), **TIGHT).ys[0]


def gradient_at(model, t):
    reverse = jax.grad(at)(model, t)
    forward = jax.jacfwd(at)(model, t)
    assert_allclose(jax.tree.leaves(forward), jax.tree.leaves(reverse), rtol=1e-9, atol=1e-11)
    return reverse


def test_moving_jump():
    assert gradient_at(Linear(history=0.0), 1.5).delay == pytest.approx(1, abs=1e-10)


def test_short_delay():
    assert gradient_at(Linear(0.3), 0.5).delay == pytest.approx(-0.2, abs=1e-10)


def test_zero_delay():
    assert at(Linear(0.0), 2) == pytest.approx(np.exp(-2), abs=1e-10)
    assert gradient_at(Linear(0.0), 2).delay == pytest.approx(-2 * np.exp(-2), abs=1e-8)


def test_zero_delay_after_a_jump_at_the_start():
    # y = y_1(t - d), where y_1 has the history 1, so dy/dd = -t e^-t + e^-t.
    found = gradient_at(Linear(0.0, history=0.0), 2).delay
    assert found == pytest.approx(-np.exp(-2), abs=1e-8)


@pytest.mark.parametrize("delay", [1e-300, 1e-14, 1e-9, 1e-5, 1e-3, 0.01, 0.05])
def test_a_tiny_delay_is_right_and_takes_few_steps(delay):
    solution = dj.solve(Linear(delay), np.array([3.0]), **TIGHT)
    assert solution.stats["steps"] < 70
    assert solution.ys[0] == pytest.approx(linear_exact(3, delay), abs=1e-10)
    assert gradient_at(Linear(delay), 3).delay == pytest.approx(linear_exact(3, delay, 1), abs=2e-8)


def test_long_delay():
    assert at(Linear(10.0), 50) == pytest.approx(6253 / 3, rel=1e-11)


def test_a_delay_longer_than_the_horizon():
    assert at(Linear(100.0), 3) == pytest.approx(-2, abs=1e-12)
    assert gradient_at(Linear(100.0), 3).delay == 0


@pytest.mark.parametrize(("t", "y"), [(0.5, 1.5), (1, 1), (1.5, 0.625), (2, 0)])
def test_jump_in_the_past(t, y):
    assert at(Linear(switch=0.5, kick=1.0), t) == pytest.approx(y, abs=1e-11)


def test_the_only_output_is_at_the_start():
    assert at(Linear(initial_state=3.0), 0) == 3
    assert at(Linear(switch=0.0, kick=1.0), 0) == 2


def test_gradients_at_an_equilibrium():
    # The state stays zero, so only the derivative can keep the steps short.
    found = gradient_at(Linear(history=0.0, initial_state=0.0), 30)
    assert found.history + found.initial_state == pytest.approx(linear_exact(30, 1), abs=1e-9)


def test_outputs_on_breakpoints():
    class Logistic(dj.Model):
        delays: jax.Array
        history: float = 0.5

        def dynamics(self, t, x, ctx):
            return 1.5 * x * (1 - ctx.lagged[0])

    def total(delay):
        return dj.solve(Logistic(delay[None]), np.arange(11.0), **TIGHT).ys.sum()

    value, slope = jax.value_and_grad(total)(jnp.array(1.0))
    assert value == pytest.approx(10.92029757, abs=1e-8)
    assert slope == pytest.approx(-0.5465, abs=1e-4)


def test_values_do_not_depend_on_the_other_output_times():
    def first_value(*ts):
        return float(dj.solve(Linear(0.7), np.array(ts), **TIGHT).ys[0])

    assert_array_equal([first_value(2.3, 9), first_value(2.3, 6.1)], first_value(2.3, 4.9))
    assert first_value(2.3, 0.1) == pytest.approx(first_value(2.3, 9), abs=1e-12)


class Counter(dj.Model):
    switch_times: jax.Array
    history: float = 0.0

    def delays(self):
        return [0.2, 4.0]

    def dynamics(self, t, x, ctx):
        return 0.0

    def jump(self, t, x, ctx):
        return x + 1

    def output(self, t, x, ctx):
        return jnp.array([x, ctx.stage])


@pytest.mark.parametrize(
    ("switches", "counts"),
    [
        ([9, 50, 60], [0, 1, 1]),
        ([9, 9, 9], [0, 3, 3]),
        ([0.1 + 0.2, 8.8, 12], [1, 2, 3]),
        ([1, 9, np.inf], [0, 2, 2]),
    ],
)
def test_each_jump_fires_once_whatever_the_round_off(switches, counts):
    ys = dj.solve(Counter(jnp.array(switches, float)), [0.3, 9, 12]).ys
    assert_array_equal(ys.T, [counts, counts])


def test_a_jump_reads_the_past_from_the_right_when_doses_are_one_delay_apart():
    class Echo(Counter):
        def delays(self):
            return [1.0]

        def jump(self, t, x, ctx):
            return x + ctx.lagged[0] + 1

    ys = dj.solve(Echo(jnp.arange(1.0, 9)), np.arange(1.0, 9)).ys
    assert_array_equal(ys[:, 0], 2.0 ** np.arange(1, 9) - 1)


class Mean(dj.Model):
    delays: jax.Array
    history: float = 1.0

    def initial_state(self):
        return 1.0

    def dynamics(self, t, x, ctx):
        return -ctx.lagged.mean()


def test_many_delays():
    delays = np.random.default_rng(0).uniform(1, 2, 100)
    solution = dj.solve(Mean(delays), [1.0, 2.0, 20.0])
    exact = -1 + np.mean((2 - delays) ** 2 / 2)
    assert_allclose(solution.ys[:2], [0, exact], atol=1e-9)
    assert solution.stats["steps"] < 1000


def test_equal_delays_keep_their_own_derivatives():
    def end(delays):
        return dj.solve(Mean(delays, history=0.0), [1.5], **TIGHT).ys[0]

    assert_allclose(jax.grad(end)(jnp.ones(2)), [0.5, 0.5], atol=1e-10)


def test_four_stages():
    r, m, c = 0.5, np.exp(0.05), 2**-0.5

    class HoppensteadtWaltman(dj.Model):
        history: float = 10.0

        def delays(self):
            return [1]

        def switch_times(self):
            return [1 - c, 1, 2 - c]

        def dynamics(self, t, y, ctx):
            rates = [0.4 * (1 - t), 0.4 * (1 - t) + 10 - m * y, 10 - m * y, m * (ctx.lagged[0] - y)]
            return -r * y * jnp.array(rates)[ctx.stage]

    assert at(HoppensteadtWaltman(), 10) == pytest.approx(0.06302089869, abs=1e-9)


def test_delayed_step():
    class Lag(dj.Model):
        delay: float
        history: float = 0.0

        def inputs(self):
            return [dj.Signal([5], [5], before=0).delayed(self.delay)]

        def dynamics(self, t, x, ctx):
            return (ctx.inputs[0] - x) / 5

    ts = np.array([3, 14.9, 16, 30])
    ys, slopes = jax.jvp(lambda d: dj.solve(Lag(d), ts, **TIGHT).ys, (10.0,), (1.0,))
    decay = np.exp(-(ts - 15) / 5)
    assert_allclose(ys, np.where(ts > 15, 5 * (1 - decay), 0), atol=1e-9)
    assert_allclose(slopes, np.where(ts > 15, -decay, 0), atol=1e-9)
