import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import delayjax as dj


class Pump(eqx.Module):
    rate: float
    cylinders: int


class Fields(dj.Model):
    gain: float
    weights: np.ndarray
    pump: Pump
    lags: list[float]
    count: int
    label: float = eqx.field(static=True, default=1.5)


def test_floats_become_arrays_and_nothing_else_does():
    model = Fields(2, np.ones(2), Pump(3, 4), [1, 0.5], 7)
    for leaf in (model.gain, model.weights, model.pump.rate, *model.lags):
        assert isinstance(leaf, jax.Array) and leaf.dtype == np.float64 and not leaf.weak_type
    assert [type(leaf) for leaf in (model.count, model.pump.cylinders)] == [int, int]
    assert type(model.label) is float


def test_a_missing_method_is_named():
    with pytest.raises(TypeError, match="Fields needs a method history"):
        dj.solve(Fields(2, np.ones(2), Pump(3, 4), [1], 7), [1.0])


def test_a_state_and_an_output_that_are_pytrees():
    class Tree(dj.Model):
        def delays(self):
            return [1.0, 2.0]

        def history(self, t):
            return {"matrix": jnp.ones((2, 3)), "scalar": t}

        def dynamics(self, t, x, ctx):
            return {"matrix": -ctx.lagged["matrix"][0], "scalar": ctx.lagged["scalar"][1]}

        def output(self, t, x, ctx):
            return x["scalar"], ctx.lagged["scalar"], ctx.lagged_slope["scalar"]

    solution = dj.solve(Tree(), [2.0, 0.5])
    assert_allclose(solution.xs["matrix"], np.array([-0.5, 0.5])[:, None, None] * np.ones((2, 3)))
    value, lagged, slope = solution.ys
    assert_allclose(value, [-2, -0.875])
    assert_allclose(lagged, [[-1.5, 0], [-0.5, -1.5]], atol=1e-12)
    assert_allclose(slope, [[-1, -2], [1, 1]], atol=1e-12)


class Plain(dj.Model):
    history: float = 1.0

    def dynamics(self, t, x, ctx):
        return -x


@pytest.mark.parametrize(
    ("name", "words"),
    [("switching_times", "mean switch_times"), ("outputs", "mean output"), ("jump", "never fires")],
)
def test_a_method_that_is_never_called_gets_a_warning(name, words):
    kind = type("Slip", (Plain,), {name: lambda self, *args: [1.0]})
    with pytest.warns(UserWarning, match=words):
        jax.eval_shape(lambda model: dj.solve(model, [1.0]).ys, kind())


@pytest.mark.parametrize(
    ("dynamics", "words"),
    [
        (lambda self, t, x, ctx: -ctx.lagged[0], "defines no delays"),
        (lambda self, t, x, ctx: x if t < 3 else -x, "dynamics uses a traced value"),
        (lambda self, t, x, ctx: np.exp(x), "dynamics hands a traced value to NumPy"),
    ],
)
def test_slips_in_dynamics_are_explained(dynamics, words):
    with pytest.raises((TypeError, ValueError), match=words):
        dj.solve(type("Slip", (Plain,), {"dynamics": dynamics})(), [1.0])
