from functools import cache

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import delayjax as dj

from ..models import EVERYTHING_TIMES, TIGHT, draw_everything, method_of_steps
from ..reference import CASES, WITH_JACOBIAN

pytestmark = [pytest.mark.every_version, pytest.mark.optimised]


@pytest.mark.parametrize("case", CASES, ids=str)
def test_outputs(case):
    ys = dj.solve(case.kind(*case.params), case.ts, **TIGHT).ys
    assert_allclose(ys, case.outputs, rtol=0, atol=1e-9)


@cache
def jacobian_of(kind, mode):
    return jax.jit(mode(lambda params, ts: dj.solve(kind(*params), ts, **TIGHT).ys))


@pytest.mark.parametrize("mode", [jax.jacfwd, jax.jacrev])
@pytest.mark.parametrize("case", WITH_JACOBIAN, ids=str)
def test_jacobians(case, mode):
    found = jacobian_of(case.kind, mode)(case.params, case.ts)
    assert_allclose(found, case.jacobian, rtol=0, atol=1e-7)


@pytest.mark.slow
def test_the_fifth_order_method_gives_the_same_delay_gradient():
    case = WITH_JACOBIAN[0]

    def outputs(params):
        return dj.solve(case.kind(*params), case.ts, method="dopri5", **TIGHT).ys

    assert_allclose(jax.jacfwd(outputs)(case.params), case.jacobian, rtol=0, atol=1e-8)


@pytest.mark.slow
def test_every_kind_of_jump_against_scipy():
    model = draw_everything(1)
    expected = method_of_steps(model, EVERYTHING_TIMES, depth=3)
    assert_allclose(dj.solve(model, EVERYTHING_TIMES, **TIGHT).ys, expected, atol=1e-8)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.slow
def test_derivatives_by_every_field_and_time_match_differences(seed):
    point, rng = (draw_everything(seed), EVERYTHING_TIMES), np.random.default_rng(seed)
    direction = jax.tree.map(lambda leaf: rng.normal(size=leaf.shape), point)
    weights = rng.normal(size=(6, 2))

    def loss(point):
        return (weights * dj.solve(*point, **TIGHT).ys).sum()

    def moved(h):
        return loss(jax.tree.map(lambda x, d: x + h * d, point, direction))

    h = 2e-5
    expected = (8 * (moved(h) - moved(-h)) - moved(2 * h) + moved(-2 * h)) / (12 * h)
    gradient = jax.grad(loss)(point)
    reverse = sum(jax.tree.leaves(jax.tree.map(jnp.vdot, gradient, direction)))
    assert_allclose(reverse, expected, rtol=2e-6)
    assert_allclose(jax.jvp(loss, (point,), (direction,))[1], reverse, rtol=1e-11)
