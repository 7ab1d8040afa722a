"""Thresholds that nobody declared get right gradients, or differentiating says why not."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import delayjax as dj
from delayjax._solver import flatten_model

from .models import Sign, model_of

slow = pytest.mark.slow


def value_and_slope(kind, p, t, **options):
    return jax.value_and_grad(lambda p: dj.solve(kind(p), [t], **options).ys.sum())(p)


@pytest.mark.parametrize(
    ("mode", "options"),
    [
        (jax.grad, {}),
        pytest.param(jax.jacfwd, {"steps": 7}, marks=slow),
        pytest.param(jax.grad, {"method": "radau"}, marks=slow),
    ],
)
def test_a_delayed_sign(mode, options):
    def twice(model):
        return (dj.solve(model, [2.5], **options).ys[0],) * 2

    gradient, value = mode(twice, has_aux=True)(Sign())
    assert_allclose([value, gradient.delay, gradient.history], [-0.2, -2, -1], atol=1e-8)


def user_step(u):
    return jnp.where(u > 0, 1.0, 0.0)


# Each is 0 up to t = p and 1 from there to t = 1, with x[0] = t as a clock.
STEPS = [
    lambda p, t, x: jnp.where(x > p, 1.0, 0.0),
    lambda p, t, x: jnp.heaviside(t - p, 0.5),
    lambda p, t, x: (jnp.sign(x - p) + 1) / 2,
    lambda p, t, x: ((x - p) / jnp.abs(x - p) + 1) / 2,
    lambda p, t, x: jnp.floor(t - p + 1),
    lambda p, t, x: jnp.ceil(x - p),
    lambda p, t, x: jnp.round(x - p + 0.5),
    lambda p, t, x: jnp.array([0.0, 1.0])[(x + 1 - p).astype(int)],
    lambda p, t, x: (t - p) // 2 + 1,
    lambda p, t, x: jnp.where((t - p) % 2 < 1, 1.0, 0.0),
    lambda p, t, x: 1.0 * ((p <= x) & (x < 5)),
    lambda p, t, x: jax.lax.cond(x < p, lambda: 0.0, lambda: 1.0),
    lambda p, t, x: jax.lax.switch(jnp.int32(1), [lambda: t, lambda: user_step(x - p)]),
    lambda p, t, x: jax.jit(lambda u: user_step(u + jnp.sin(np.zeros(2))).mean())(x - p),
    lambda p, t, x: jnp.piecewise(x, [x > p], [1.0, 0.0]),
    lambda p, t, x: user_step(jnp.maximum(x - p, 0)),
    lambda p, t, x: 1 - user_step(jnp.maximum(p - x, 0)),
]


@slow
@pytest.mark.every_version
def test_every_way_to_write_a_step():
    def dynamics(p, t, x, ctx):
        return jnp.array([1.0, *(step(p[k], t, x[0]) for k, step in enumerate(STEPS))])

    kind, ps = model_of(dynamics, jnp.zeros(1 + len(STEPS))), jnp.linspace(0.2, 0.8, len(STEPS))

    def areas(ps):
        return (dj.solve(kind(ps), [1.0]).ys[0, 1:],) * 2

    slopes, values = jax.jacrev(areas, has_aux=True)(ps)
    assert_allclose(values, 1 - ps, atol=1e-8)
    assert_allclose(slopes, -np.eye(ps.size), atol=1e-6)


CONTINUOUS = [
    lambda p, x: jnp.where(x > 0, x**p, 0),
    lambda p, x: jnp.where(x > 0, x**p / (p**p + x**p), 0.0)[0] * x,
    lambda p, x: jnp.where(x[0] > 0, jnp.where(x[0] <= 0, 1, x[0]) ** p * x, 0),
    lambda p, x: jnp.where(x > 0, x * jnp.log(x), 0),
    lambda p, x: jnp.where(x > p, x - p, 0) + jnp.where(p < 2 * x, p, 2 * x),
    lambda p, x: jnp.sign(x) * jnp.sqrt(jnp.abs(x)),
    lambda p, x: x * (x > 0) + (x - 1) * jnp.heaviside(x - 1, 0.0),
    lambda p, x: jnp.ones((3, 3)) @ jnp.where(x >= 0, x, p * jnp.expm1(x)),
    lambda p, x: jax.nn.relu(x) + jax.nn.leaky_relu(x) + jax.nn.elu(x) + jax.nn.softplus(x),
    lambda p, x: jnp.clip(x, 0, p) + jnp.interp(x, jnp.arange(3.0), p * jnp.ones(3)),
    lambda p, x: jnp.where(p > 1, x, -x) + dj.Signal([0, 1], [0, 1], "linear")(x),
    lambda p, x: jax.lax.fori_loop(0, 3, lambda _, y: jnp.where(y > 0, y, 0.1 * y), x),
]
JUMPING = [
    lambda p, x: jnp.where(x > 0, x + 1e-20, 0),
    lambda p, x: jnp.where(x > 0, x[::-1], 0),
    lambda p, x: jnp.where(x > p, x, 0),
    lambda p, x: jnp.where(x > 0, jnp.sin(x) / x, 0),
    lambda p, x: jnp.where(x > 0, x * x**-1, 0),
    lambda p, x: jnp.where(x > 0, jnp.cos(x), 0),
    lambda p, x: (x > 0).astype(float)[::-1] * x,
]


def system_of(function):
    model = model_of(lambda p, t, x, ctx: function(p, x), jnp.ones(3))(2.0)
    found = []
    jax.eval_shape(lambda m: found.append(flatten_model(m, jnp.ones(1), 1, 1).system), model)
    return found[0]


@pytest.mark.every_version
@pytest.mark.parametrize("function", CONTINUOUS)
def test_a_guard_or_a_kink_costs_nothing(function):
    system = system_of(function)
    assert system.events is None and not system.blindspots


@pytest.mark.every_version
@pytest.mark.parametrize("function", JUMPING)
def test_a_jump_is_never_taken_for_a_guard(function):
    assert system_of(function).events.size == 3


SLIDER = model_of(lambda p, t, x, ctx: jnp.where(x > p, -x / 5, 1.0))


def test_sliding_is_named():
    with pytest.raises(dj.SolveError, match=r"slides along a threshold.* t = 50") as failure:
        dj.solve(SLIDER(50.0), [60.0])
    assert "stiff" not in str(failure.value)


@slow
def test_a_fixed_mesh_slides_but_refuses_a_gradient_and_smoothing_cures_it():
    assert dj.solve(SLIDER(50.0), [60.0], steps=6000).ys[0] == pytest.approx(50, abs=0.1)
    with pytest.raises(dj.SolveError, match="slides"):
        value_and_slope(SLIDER, 50.0, 60.0, steps=6000)
    smooth = model_of(lambda p, t, x, ctx: 1 - (1 + x / 5) * (1 + jnp.tanh((x - p) / 0.01)) / 2)
    assert_allclose(value_and_slope(smooth, 50.0, 60.0), [50, 1], atol=0.02)


@slow
@pytest.mark.parametrize(
    ("dynamics", "history", "expected"),
    [
        (lambda p, t, x, ctx: jnp.where(x > 0, -p, 0), 1.0, [0, 0]),
        (lambda p, t, x, ctx: p * (1 + jnp.sign(ctx.lagged[0])), 0.0, [3 * 0.8, 3]),
        (
            lambda p, t, x, ctx: jnp.where(t < p, 1 + (p - t) ** 2.5, 0),
            0.0,
            [0.8 + 0.8**3.5 / 3.5, 1 + 0.8**2.5],
        ),
    ],
    ids=["a tank runs dry", "the sign of zero", "undefined beyond"],
)
def test_awkward_thresholds(dynamics, history, expected):
    def last(p):
        return dj.solve(model_of(dynamics, history, [1.0])(p), [2.0]).ys[0]

    assert_allclose(jax.jvp(last, (0.8,), (1.0,)), expected, atol=1e-5)


@pytest.mark.parametrize(
    ("history", "expected"),
    [
        (lambda p, t: jnp.where(t < -p, 0.0, 1.0), [1 + 0.3, 1]),
        # floor(t / 0.3) is -1, -2 and -3 for 0.3 each, and -4 for the last 0.1.
        pytest.param(lambda p, t: jnp.floor(t / p), [1 - 0.3 * 6 - 0.4, 6], marks=slow),
    ],
)
def test_a_jump_in_the_history(history, expected):
    kind = model_of(lambda p, t, x, ctx: ctx.lagged[0], history, [1.0], initial_state=lambda _: 1.0)
    assert_allclose(value_and_slope(kind, 0.3, 1.0), expected, atol=1e-8)


@slow
def test_a_solution_ceases_to_exist_at_an_undeclared_jump_of_the_history():
    kind = model_of(
        lambda p, t, x, ctx: 5 - ctx.lagged[0],
        history=lambda p, t: jnp.where(t < -1, 4.5, -0.5),
        delays=[lambda t, x, ctx: 2 + x**2],
    )
    status = dj.solve(kind(0.0), [2.0], throw=False).status
    assert "ceases to exist" in status.message
    assert status.time == pytest.approx(125 / 121, abs=1e-8)


def trace_gradient(dynamics, history=0.0, delays=()):
    kind = model_of(dynamics, history, delays)
    jax.eval_shape(lambda p: dj.solve(kind(p), [1.0]).ys, 1.0)  # values alone draw no complaint
    return lambda: jax.eval_shape(jax.grad(lambda p: dj.solve(kind(p), [1.0]).ys.sum()), 1.0)


def test_too_many_thresholds_refuse_a_gradient():
    with pytest.raises(NotImplementedError, match=r"2,000 comparisons.* at most 1,024"):
        trace_gradient(lambda p, t, x, ctx: jnp.sign(x - p), jnp.zeros(2000))()


@pytest.mark.parametrize(
    ("dynamics", "delays", "cause"),
    [
        (lambda p, t, x, ctx: jnp.argmax(jnp.array([x, p])), (), "argmax"),
        (lambda p, t, x, ctx: jnp.searchsorted(p * jnp.arange(3.0), t), (), "searchsorted"),
        (lambda p, t, x, ctx: jax.lax.map(user_step, jnp.array([x, p])).sum(), (), "within a loop"),
        (lambda p, t, x, ctx: p * ctx.lagged[0], [lambda t, x, ctx: 1 + user_step(x)], "A delay"),
    ],
)
@pytest.mark.every_version
def test_a_jump_out_of_reach_is_named_on_differentiating(dynamics, delays, cause):
    differentiate = trace_gradient(dynamics, delays=delays)
    with pytest.warns(UserWarning, match=cause):
        differentiate()


def test_a_table_by_fixed_times_draws_no_warning():
    trace_gradient(lambda p, t, x, ctx: p * jnp.searchsorted(np.arange(3.0), t))()


@slow
def test_narrow_pulses_in_float32():
    pulses = model_of(lambda p, t, x, ctx: jnp.where(t % 1 < p, 1.0, 0.0))
    with jax.enable_x64(False):
        assert_allclose(value_and_slope(pulses, 0.001, 100.5), [0.101, 101], rtol=0.03)


@slow
def test_rapid_switching_is_named():
    with pytest.raises(dj.SolveError, match="thresholds switch very often"):
        dj.solve(Sign(1e-5), [100.0], max_steps=2000)
