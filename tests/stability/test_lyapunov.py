import jax
import jax.numpy as jnp
import numpy as np
import pytest

import delayjax as dj
from delayjax import stability
from tests.stability.models import MackeyGlass, Scalar

pytestmark = pytest.mark.optimised
slow = pytest.mark.slow


def agrees(found, expected, errors=0.0):
    return (abs(found.exponents - np.array(expected)) < 3 * np.hypot(found.stderr, errors)).all()


@pytest.mark.slow
def test_mackey_glass():
    found = stability.lyapunov(MackeyGlass(), 100_000, count=4)
    assert agrees(found, [0.00519, 0, -0.03877, -0.05276], np.array([3e-5, 0, 5e-5, 5e-5]))
    assert (found.stderr < 3e-4).all()


@slow
def test_at_an_equilibrium_they_are_the_real_parts_of_the_roots():
    found = stability.lyapunov(Scalar(), 500, count=3)
    assert agrees(found, [-0.3181315, -0.3181315, -2.0622777]) and (found.stderr < 0.01).all()
    with pytest.raises(ValueError, match="too short"):
        stability.lyapunov(Scalar(), 0.9, count=3)


@slow
def test_a_state_dependent_delay_and_a_relay():
    class Varying(Scalar):
        def delays(self):
            return [lambda t, x, ctx: 1 + jnp.tanh(x) / 2]

    class Relay(Scalar):
        def dynamics(self, t, x, ctx):
            return -x - 2 * jnp.sign(ctx.lagged[0])

    assert agrees(stability.lyapunov(Varying(), 500), [-0.3181315])
    cycle = stability.lyapunov(Relay(), 500)
    assert agrees(cycle, [0]) and cycle.stderr < 0.01


@slow
def test_lorenz_in_memory_that_ignores_the_horizon():
    class Lorenz(dj.Model):
        history: jax.Array

        def dynamics(self, t, x, ctx):
            return jnp.array(
                [10 * (x[1] - x[0]), x[0] * (28 - x[2]) - x[1], x[0] * x[1] - 8 / 3 * x[2]]
            )

    found = stability.lyapunov(Lorenz(np.ones(3)), 3000, count=3)
    assert agrees(found, [0.9056, 0, -14.5721])  # Sprott's values
    assert found.exponents.sum() == pytest.approx(-41 / 3, abs=0.01)
    program = jax.jit(lambda model: stability.lyapunov(model, 1e9)).lower(MackeyGlass()).compile()
    assert program.memory_analysis().temp_size_in_bytes < 1e7
