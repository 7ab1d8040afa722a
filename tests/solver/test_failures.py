import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import delayjax as dj

from ..models import TIGHT, Linear


class Square(dj.Model):
    """y = 1 / (1 / y0 - t)."""

    history: float

    def dynamics(self, t, x, ctx):
        return x * x


class Oscillator(dj.Model):
    frequency: float = 1.0

    def history(self, t):
        return jnp.array([0.0, 1.0])

    def dynamics(self, t, x, ctx):
        return self.frequency * jnp.array([x[1], -x[0]])


@pytest.mark.parametrize(
    ("model", "t", "message"),
    [
        (Linear(-0.5), 1, r"delays\(\)\[0\] is -0.5"),
        (Linear(np.nan), 1, r"delays\(\)\[0\] is nan"),
        (Linear(switch=np.nan), 1, "switch_times"),
        (Linear(initial_state=np.inf), 1, "initial state"),
        (Linear(), -1, r"before the start time 0, but ts\[0\] is -1"),
        (Linear(), np.nan, "must be finite"),
    ],
)
def test_bad_numbers(model, t, message):
    with pytest.raises(ValueError, match=message):
        dj.solve(model, [t], **TIGHT)


@pytest.mark.parametrize(
    ("methods", "error", "message"),
    [
        ({"switch_times": lambda _: [2, 1]}, ValueError, "sorted.*entry 1 is 1"),
        ({"dynamics": lambda *_: jnp.ones(3)}, ValueError, r"dynamics returned.*\(3,\).*\(2,\)"),
        ({"dynamics": lambda *_: 1.0}, ValueError, "dynamics returned a scalar"),
        ({"dynamics": lambda *_: None}, ValueError, "dynamics returned None"),
        ({"dynamics": lambda *_: 1j * jnp.ones(2)}, TypeError, "complex"),
        ({"dynamics": lambda _, t, x, ctx: ctx.lagged(0)}, TypeError, "calls an array"),
        ({"output": lambda _, t, x, ctx: x[2]}, ValueError, "output uses the index 2"),
        ({"initial_state": lambda _: 1.0}, ValueError, "initial_state returned a scalar"),
        ({"delays": lambda _: np.ones((2, 2))}, ValueError, "sequence of numbers"),
        ({"inputs": lambda _: [np.sin]}, TypeError, "must be a delayjax.Signal"),
    ],
)
def test_bad_methods(methods, error, message):
    with pytest.raises(error, match=message):
        dj.solve(type("Bad", (Oscillator,), methods)(), [3.0])


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"ts": []}, "at least one time"),
        ({"ts": [[1.0]]}, "1-D"),
        ({"steps": 0}, "steps must be a positive"),
        ({"max_steps": 2.5}, "max_steps must be a positive"),
        ({"method": "euler"}, "dop853"),
        ({"rtol": 1e-18}, "finer than float64"),
    ],
)
def test_bad_keywords(keywords, message):
    with pytest.raises(ValueError, match=message):
        dj.solve(Linear(), **{"ts": [1.0], **keywords})


def test_a_blow_up_says_when():
    with pytest.raises(dj.SolveError, match=r"blows up.* t = 0.5"):
        dj.solve(Square(2.0), [0.25, 1.0])


def test_a_failure_raises_under_transformations():
    def last(y0):
        return dj.solve(Square(y0), [0.25, 1.0]).ys[1]

    with pytest.raises(dj.SolveError, match="blows up"):
        jax.vmap(last)(jnp.array([0.5, 2.0]))
    with pytest.raises(Exception, match="blows up"):
        jax.jit(jax.grad(last))(2.0).block_until_ready()


def test_a_failed_member_leaves_the_others_whole():
    def solve(y0):
        return dj.solve(Square(y0), [0.25, 1.0], throw=False)

    starts = jnp.array([0.5, 2.0, jnp.nan])
    batch = jax.vmap(solve)(starts)
    assert batch.ok.tolist() == [True, False, False]
    assert_allclose(batch.ys, [[4 / 7, 1], [4, np.nan], [np.nan, np.nan]], rtol=1e-6)
    assert "2 of 3 solves failed" in str(batch.status)
    slopes = jax.vmap(jax.jacrev(lambda y0: solve(y0).ys))(starts)
    assert_allclose(slopes, [[64 / 49, 4], [4, np.nan], [np.nan, np.nan]], rtol=1e-6)


def test_room_for_steps_grows_outside_jit_but_not_past_max_steps():
    solution = dj.solve(Oscillator(), [3000.0])
    assert solution.stats["steps"] > 3000
    assert solution.ys[0, 0] == pytest.approx(np.sin(3000), abs=1e-4)
    with pytest.raises(dj.SolveError, match=r"used its 10 steps.*max_steps"):
        dj.solve(Oscillator(), [3000.0], max_steps=10)


def test_float32():
    with jax.enable_x64(False):
        value, gradient = jax.value_and_grad(lambda m: dj.solve(m, [0.5]).ys[0])(Linear(0.3))
        assert value.dtype == np.float32
        assert (value, gradient.delay) == pytest.approx((0.52, -0.2), abs=1e-4)
        with pytest.raises(ValueError, match=r'jax.config.update\("jax_enable_x64", True\)'):
            dj.solve(Linear(), [1.0], rtol=1e-8)
