"""Delays that vary, neutral terms and stiff systems, against closed forms."""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.numpy import cos, exp, log, pi, sin
from numpy.testing import assert_allclose

import delayjax as dj

TIGHT = {"rtol": 1e-11, "atol": 1e-12}


class Equation(dj.Model):
    """`rate(p, t, x, ctx)`, `lags(p)` and `past(p, t)`, for the parameters `p`."""

    rate: Callable = eqx.field(static=True)
    lags: Callable = eqx.field(static=True)
    past: Callable = eqx.field(static=True)
    start_time: float = 0.0
    first: float | None = None
    p: jax.Array | None = None

    def delays(self):
        return self.lags(self.p)

    def history(self, t):
        return self.past(self.p, t)

    def initial_state(self):
        return self.history(self.start_time) if self.first is None else self.first

    def dynamics(self, t, x, ctx):
        return self.rate(self.p, t, x, ctx)


def with_parameters(model, *p):
    return eqx.tree_at(lambda m: m.p, model, jnp.array(p, float), is_leaf=lambda n: n is None)


PANTOGRAPH = Equation(
    lambda p, t, x, c: -p[1] * c.lagged[0],
    lambda p: [lambda t, x, c: (1 - p[0]) * t],
    lambda p, t: 1.0,
)
# y' = a y(y(t) - b): the delayed time crosses the jump at the start, and then a kink.
NESTED = Equation(
    lambda p, t, x, c: p[0] * c.lagged[0],
    lambda p: [lambda t, x, c: t - x + p[1]],
    lambda p, t: 0.5,
    2,
    1.0,
)
NEUTRAL = Equation(
    lambda p, t, x, c: 1 + p[1] * c.lagged_slope[0], lambda p: [p[0]], lambda p, t: 0.0
)
STIFF = Equation(
    lambda p, t, x, c: -1e6 * (x - sin(t)) + cos(t) + c.lagged[0] - sin(t - 1),
    lambda p: [1],
    lambda p, t: sin(t),
)


def pantograph(p, t):
    return sum(
        p[0] ** (k * (k - 1) // 2) * (-p[1] * t) ** k / np.prod(np.arange(1.0, k + 1))
        for k in range(25)
    )


def nested(p, t):
    a, b = p
    second = 2 + 2 * (1 + b) / a
    third = second + 2 / a**2 * log(2 + b)
    middle = b + 2 - 2 / a + 2 / a * exp(a * a * (t - second) / 2)
    # The late piece is known for a = 1 and b = 0 only.
    late = 4 - 2 * log(jnp.maximum(1 + third - t, 1e-9))
    return jnp.where(t < second, 1 + a * (t - 2) / 2, jnp.where(t < third, middle, late))


def neutral(p, t):
    return sum(p[1] ** k * jnp.maximum(t - k * p[0], 0) for k in range(5))


def two_states(p, t, x, c):
    return jnp.array([x[1], -c.lagged[0][1] * x[1] ** 2 * exp(1 - x[1])])


def stiff_pair(p, t, x, c):
    return jnp.array([-1e5 * (x[0] - x[1] ** 2) - 2 * x[1] * c.lagged[0][1], -c.lagged[0][1]])


CASES = {
    "pantograph": (with_parameters(PANTOGRAPH, 0.5, 1), [10], lambda t: [0.9047298689893]),
    "vanishing in time": (
        Equation(
            lambda p, t, x, c: 1 - c.lagged[0],
            lambda p: [lambda t, x, c: t - exp(1 - 1 / t)],
            lambda p, t: log(t),
            0.1,
        ),
        np.linspace(0.1, 10, 40),
        log,
    ),
    "nested": (with_parameters(NESTED, 1, 0), np.linspace(2, 5.5, 36), lambda t: nested((1, 0), t)),
    "vanishing with the state": (
        Equation(
            two_states,
            lambda p: [lambda t, x, c: t - exp(1 - x[1])],
            lambda p, t: jnp.array([log(t), 1 / t]),
            0.1,
        ),
        np.linspace(0.1, 5, 30),
        lambda t: np.column_stack([log(t), 1 / t]),
    ),
    "neutral with jumps": (with_parameters(NEUTRAL, 1, 0.5), [3], lambda t: [4.25]),
    "neutral": (
        Equation(
            lambda p, t, x, c: 1 + x - 2 * c.lagged[0] ** 2 - c.lagged_slope[1],
            lambda p: [lambda t, x, c: t / 2, pi],
            lambda p, t: cos(t),
        ),
        np.linspace(0, pi, 20),
        cos,
    ),
}


@pytest.mark.parametrize("name", CASES)
def test_closed_forms(name):
    model, ts, exact = CASES[name]
    assert_allclose(dj.solve(model, ts, **TIGHT).ys, exact(np.array(ts)), atol=1e-7, rtol=0)


@pytest.mark.slow
@pytest.mark.parametrize(
    "options", [{"method": "radau", **TIGHT}, {"steps": 400}], ids=["radau", "fixed"]
)
@pytest.mark.parametrize("name", ["nested", "neutral", "pantograph"])
def test_other_methods_and_meshes(name, options):
    model, ts, exact = CASES[name]
    assert_allclose(dj.solve(model, ts, **options).ys, exact(np.array(ts)), atol=1e-7, rtol=0)


def test_stiff_systems():
    ts = np.linspace(0, 10, 101)
    pair = Equation(stiff_pair, lambda p: [pi / 2], lambda p, t: jnp.array([sin(t) ** 2, sin(t)]))
    for model, exact in ((STIFF, sin(ts)), (pair, np.column_stack([sin(ts) ** 2, sin(ts)]))):
        solution = dj.solve(model, ts, method="radau")
        assert_allclose(solution.ys, exact, atol=1e-7, rtol=0)
        assert solution.stats["steps"] < 5000
    with pytest.raises(dj.SolveError, match=r'looks stiff.*method="radau"'):
        dj.solve(STIFF, ts, max_steps=3000)


def quasi_steady(p, t):
    """x' = -k (x - y(t - d)) and y' = -r y, at rest at 1 until the start; once settled."""
    return 1e6 / (1e6 - p[1]) * exp(-p[1] * (t - p[0]))


class Follower(dj.Model):
    p: jax.Array
    history: jax.Array = eqx.field(default_factory=lambda: jnp.ones(2))

    def delays(self):
        return [self.p[0]]

    def dynamics(self, t, x, ctx):
        return jnp.array([-1e6 * (x[0] - ctx.lagged[0][1]), -self.p[1] * x[1]])

    def output(self, t, x, ctx):
        return x[0]


DIFFERENTIATED = {
    "pantograph": (PANTOGRAPH, pantograph, [0.5, 0.9], [0.3, 4.0], {}),
    "nested": (NESTED, nested, [1.1, 0.1], [3.0, 4.5, 5.0], {}),
    "neutral": (NEUTRAL, neutral, [1.0, 0.5], [0.4, 2.5, 3.3], {}),
    "stiff": (Follower(jnp.zeros(2)), quasi_steady, [0.7, 0.4], [1.0, 5.0], {"method": "radau"}),
}


@pytest.mark.parametrize("name", DIFFERENTIATED)
@pytest.mark.parametrize("mode", [jax.jacrev, jax.jacfwd, jax.hessian])
@pytest.mark.slow
def test_derivatives_match_closed_forms(name, mode):
    model, exact, point, ts, options = DIFFERENTIATED[name]

    def ours(p):
        return dj.solve(with_parameters(model, *p), ts, **TIGHT, **options).ys

    points = jnp.array([point, np.multiply(point, 0.97)])
    expected = jax.jit(jax.vmap(mode(lambda p: exact(p, jnp.array(ts)))))(points)
    assert_allclose(
        jax.jit(jax.vmap(mode(ours)))(points),
        expected,
        atol=1e-5 if mode is jax.hessian else 1e-7,
        rtol=0,
    )


class Pipe(dj.Model):
    """Dynamics, jump and output all read a ramp, at a delay that jumps with a held flow."""

    volume: float
    change: float
    history: jax.Array = eqx.field(default_factory=lambda: jnp.zeros(2))
    switch_times: tuple = (3.5,)

    def inputs(self):
        return [dj.Signal([0.0], [0.5], before=4.0).delayed(self.change)]

    def delays(self):
        return [lambda t, x, ctx: self.volume / ctx.inputs[0], 0.25]

    def dynamics(self, t, x, ctx):
        return jnp.array([1, ctx.lagged[0][0]])

    def jump(self, t, x, ctx):
        return x.at[1].add(ctx.lagged[0][0])

    def output(self, t, x, ctx):
        return x[1] + ctx.lagged[0][0] + ctx.lagged[1][0]


@pytest.mark.slow
def test_a_delay_that_jumps_back_over_a_breakpoint():
    def exact(volume, change):
        late = 4 - 2 * volume
        return (change - volume / 4) ** 2 / 2 + late**2 / 2 + (late - 0.5) + late + 3.75

    found = jax.value_and_grad(lambda *p: dj.solve(Pipe(*p), [4.0]).ys[0], (0, 1))(1.2, 1.1)
    assert_allclose(
        jax.tree.leaves(found), jax.tree.leaves(jax.value_and_grad(exact, (0, 1))(1.2, 1.1))
    )


def test_the_stiff_method_sees_a_brief_transient_one_delay_later():
    def rate(p, t, x, c):
        return jnp.array([-1e6 * x[0], 1e6 * c.lagged[0][0]])

    model = Equation(rate, lambda p: [1], lambda p, t: jnp.zeros(2), 0, jnp.array([1.0, 0]))
    assert_allclose(dj.solve(model, [3.0], method="radau").ys[0], [0, 1], atol=1e-7)


def test_a_brief_visit_across_a_jump_is_not_stepped_over():
    model = Equation(
        lambda p, t, x, c: c.lagged[0],
        lambda p: [lambda t, x, c: t + 0.99 + cos(t)],
        lambda p, t: 0.0,
        0,
        1.0,
    )
    width = np.arccos(0.99)  # the delayed time is positive within this of pi, and x is 1 there
    assert_allclose(dj.solve(model, [6.0]).ys, 1 + 2 * width, rtol=1e-8)


def test_a_delay_that_swings_fast_is_followed():
    def rate(p, t, x, c):
        return jnp.array([0, c.lagged[0][0]])

    def lags(p):
        return [lambda t, x, c: t + 1e-4 * (0.5 + sin(p[0] * t))]

    model = Equation(rate, lags, lambda p, t: jnp.zeros(2), 0, jnp.array([1.0, 0]))
    for cycles in (7, 40, 95):  # the delayed time is past the start for a third of each cycle
        ys = dj.solve(with_parameters(model, 2 * pi * cycles), [3.0]).ys
        assert_allclose(ys[0, 1], 1, rtol=1e-8)


def test_failures_say_when_and_why():
    negative = Equation(
        lambda p, t, x, c: 1 + 0 * c.lagged[1],
        lambda p: [1, lambda t, x, c: 2 - x],
        lambda p, t: 0.0,
    )
    solution = dj.solve(negative, [1.0, 3.0], throw=False)
    assert "delays()[1] turns negative at t = 2," in solution.status.message
    assert_allclose(solution.ys, [1, np.nan])
    sliding = Equation(
        lambda p, t, x, c: -c.lagged[0],
        lambda p: [lambda t, x, c: t + 1 - x],
        lambda p, t: -1.0,
        0,
        0.5,
    )
    with pytest.raises(dj.SolveError, match=r"ceases to exist at t = 0\.5"):
        dj.solve(sliding, [1.0])


@pytest.mark.slow
@pytest.mark.parametrize("name", ["nested", "neutral", "stiff"])
def test_fits_recover_the_parameters(name):
    model, exact, point, ts, options = DIFFERENTIATED[name]
    ts = np.linspace(ts[0], ts[-1], 60)
    ys = exact(np.array(point), ts) + 0.003 * np.random.default_rng(0).normal(size=60)
    start, free = with_parameters(model, *np.multiply(point, 0.8)), {"p": (0, 1.2)}
    fit = dj.fit(start, dj.Data(ts, ys, 0.003), free, starts=1, **options)
    assert fit.converged and (abs(fit.params["p"] - np.array(point)) < 3 * fit.stderr["p"]).all()


@pytest.mark.slow
def test_check_gradients_uses_the_routes_that_cover_the_model():
    report = dj.check_gradients(Pipe(1.2, 1.1), [4.0])
    assert report.ok and "doesn't cover a delay that varies" in str(report)
    report = dj.check_gradients(Follower(jnp.array([0.7, 0.4])), [1.0, 5.0], method="radau")
    assert report.ok and "Left out" not in str(report)
