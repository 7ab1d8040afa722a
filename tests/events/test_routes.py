"""The forward and adjoint systems across events and thresholds, against closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import delayjax as dj

from .models import TIGHT, Ball, Latch, Relay, Sign, Suitcase, model_of, relay_exact

slow = pytest.mark.slow


def by_forward_system(model, ts, loss, **options):
    weights = jax.grad(loss)(dj.solve(model, ts, **options).ys)
    jacobian = dj.forward_sensitivity(model, ts, **options)
    return jax.tree.map(lambda columns: jnp.tensordot(weights, columns, weights.ndim), jacobian)


both = pytest.mark.parametrize("route", [by_forward_system, dj.adjoint_gradient])


@pytest.fixture(autouse=True)
def strict_promotion():
    with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        yield


class Kick(dj.Model):
    """x rises at `speed`, and drops by `kick` times x(t - delay) as that passes `level`.

    y integrates x(t - delay), so its slope jumps one delay after the kick.
    """

    speed: float = 1.3
    level: float = 0.9
    kick: float = 0.4
    delay: float = 0.6

    def history(self, t):
        return jnp.zeros(2)

    def delays(self):
        return [self.delay]

    def events(self):
        def condition(t, x, ctx):
            return jnp.where(ctx.fired[0] == 0, ctx.lagged[0][0] - self.level, 1.0)

        def drop(t, x, ctx):
            return x.at[0].add(-self.kick * ctx.lagged[0][0])

        return [dj.Event(condition, direction=1, action=drop)]

    def dynamics(self, t, x, ctx):
        return jnp.array([self.speed, ctx.lagged[0][0]])

    def output(self, t, x, ctx):
        return x[1]

    def exact(self, t):
        echo = self.level / self.speed + 2 * self.delay
        return self.speed * (t - self.delay) ** 2 / 2 - self.kick * self.level * (t - echo)


def assert_same(found, expected, rtol=1e-7):
    assert_allclose(jax.tree.leaves(found), jax.tree.leaves(expected), rtol=rtol, atol=1e-8)


@both
@pytest.mark.slow
def test_a_threshold_of_a_delayed_state(route):
    assert_same(route(Sign(), [2.5], jnp.sum, **TIGHT), [-2, -1])


@slow
@both
def test_a_latch(route):
    found = route(Latch(), [60.0], jnp.sum, **TIGHT)
    assert_same(found, [11 * np.exp(-2), -10 * np.exp(-2)])


@slow
def test_the_costate_jumps_at_an_event():
    found = dj.costate(Latch(), [60.0], jnp.sum, [20.0, 55.0], **TIGHT)
    assert_allclose(found, [-10 * np.exp(-2), np.exp(-1)], rtol=1e-7)


@slow
@both
def test_a_relay(route):
    ts, h = np.linspace(0.5, 20, 12), 1e-6
    found = route(Relay(), ts, jnp.sum, **TIGHT)
    by_delay = relay_exact(ts, 1 + h, 2) - relay_exact(ts, 1 - h, 2)
    by_gain = relay_exact(ts, 1, 2 + h) - relay_exact(ts, 1, 2 - h)
    assert_same([found.delay, found.gain], [by_delay.sum() / (2 * h), by_gain.sum() / (2 * h)])


@slow
def test_a_bouncing_ball():
    def height(e):
        flight = 2.2 - 1 - 2 * e  # since the second bounce
        return 2 * e**2 * flight - flight**2

    expected = [jax.grad(height)(0.5), 1]
    found = dj.forward_sensitivity(Ball(), [2.2], **TIGHT)["height"]
    assert_same([found.restitution[0], found.floor[0]], expected)
    found = dj.adjoint_gradient(Ball(), [2.2], lambda ys: ys["height"][0], **TIGHT)
    assert_same([found.restitution, found.floor], expected)


@slow
@both
@pytest.mark.parametrize("model", [Kick(), Kick(1.0, 1.0, 0.5, 0.5)], ids=["generic", "tied"])
def test_the_echo_of_a_kick_moves_with_it(route, model):
    assert_same(route(model, [4.2], jnp.sum, **TIGHT), jax.grad(Kick.exact)(model, 4.2))


class Chain(dj.Model):
    """x jumps at t = p, which fires the second event one delay later, and so starts y."""

    p: float

    def history(self, t):
        return np.zeros(2)

    def delays(self):
        return [0.7]

    def events(self):
        return [
            dj.Event(lambda t, x, ctx: t - self.p, action=lambda t, x, ctx: x.at[0].add(2.0)),
            dj.Event(lambda t, x, ctx: ctx.lagged[0][0] - 1, action=lambda t, x, ctx: 3 * x + 1),
        ]

    def dynamics(self, t, x, ctx):
        return jnp.array([0.0, ctx.lagged[0][0]])


@slow
@both
def test_an_event_that_a_jump_fires_moves_with_that_jump(route):
    # y' is 2 from p + 0.7, and 7 from p + 1.4.
    assert_same(route(Chain(0.4), [3.0], lambda ys: ys[0, 1], **TIGHT), [-7])


def cascade(p, t, x, ctx):
    return jnp.concatenate([jnp.where(t > p, 1.0, 0.0)[None], jnp.sign(ctx.lagged[0][:2])])


Cascade = model_of(cascade, np.zeros(3), [0.7])


@slow
@both
def test_thresholds_that_leave_rest_one_after_another(route):
    assert_same(route(Cascade(0.4), [3.0], lambda ys: ys[0, 2], **TIGHT), [-1])


class Trigger(dj.Model):
    ramp: dj.Signal
    lag: float
    history: float = 0.0

    def inputs(self):
        return [self.ramp.delayed(self.lag)]

    def events(self):
        return [dj.Event(lambda t, x, ctx: ctx.inputs[0] + t - 3)]

    def dynamics(self, t, x, ctx):
        return jnp.where(ctx.fired[0] > 0, 1.0, 0.0)


@slow
@both
def test_a_condition_that_reads_an_input(route):
    model = Trigger(dj.Signal([0.0, 5.0], [0.0, 10.0], hold="linear"), 0.3)
    assert route(model, [4.0], jnp.sum, **TIGHT).lag == pytest.approx(-2 / 3)


@slow
def test_a_check_stops_at_a_terminal_event():
    report = dj.check_gradients(Suitcase(), [3.0, 7.0, 11.0, 12.0, 13.0])
    assert report.ok and len(report.gradients) == 5 and not report.notes, report


@slow
def test_a_loss_that_reads_past_a_terminal_event_has_no_gradient():
    assert np.isnan(dj.adjoint_gradient(Suitcase(), [7.0, 12.0], jnp.sum).delay)


@slow
@pytest.mark.parametrize("gradient", ["forward", "adjoint"])
def test_a_fit_through_a_relay(gradient):
    ts = np.linspace(0.5, 6, 12)
    data = dj.Data(ts, relay_exact(ts, 1.0, 2.0))
    with jax.numpy_dtype_promotion("standard"):
        fit = dj.fit(Relay(delay=0.9), data, {"delay": (0.8, 1.2)}, gradient=gradient, starts=1)
    assert fit.params["delay"] == pytest.approx(1, abs=1e-5)


@slow
@pytest.mark.parametrize("route", [dj.forward_sensitivity, dj.adjoint_gradient])
def test_sliding_fails(route):
    model = model_of(lambda p, t, x, ctx: -p * jnp.sign(x) + 0.1, 1.0)(1.0)
    with pytest.raises(dj.SolveError, match="slides"):
        route(model, [1.2], *[jnp.sum][: route is dj.adjoint_gradient])


def root_above_zero(p, t, x, ctx):
    above = x[0] > 0
    return jnp.array([1.0, jnp.where(above, 1 + jnp.sqrt(jnp.where(above, x[0], 1)) ** 5, 0)])


Rooted = model_of(root_above_zero, lambda p, t: jnp.array([-p, 0]))


@slow
@both
def test_a_branch_that_is_undefined_short_of_its_threshold(route):
    assert_same(route(Rooted(0.4), [1.4], lambda ys: ys[0, 1], **TIGHT), [-2])
