import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.optimize import least_squares, lsq_linear

from delayjax._optimize.criterion import BoundedProblem, Box, FunctionCriterion, least_squares_point
from delayjax._optimize.descent import Stop
from delayjax._optimize.multistart import Effort, best_of, search
from delayjax._optimize.quadratic import minimise_in_box

box_step = jax.jit(minimise_in_box)


@settings(max_examples=200)
@given(st.integers(0, 2**32 - 1))
def test_box_steps_match_scipy(seed):
    rng = np.random.default_rng(seed)
    matrix, target = rng.normal(size=(8, 6)) * 10 ** rng.uniform(-2, 2, 6), rng.normal(size=8)
    lower, upper = -rng.choice([0, 0.1, 1, np.inf], 6), rng.choice([0.1, 1, np.inf], 6)
    step = box_step(-matrix.T @ target, matrix.T @ matrix, lower, upper)
    expected = lsq_linear(matrix, target, (lower, upper), method="bvls", tol=1e-14).x
    assert_allclose(matrix @ step, matrix @ expected, atol=1e-8)


def rosenbrock(x):
    return jnp.array([10 * (x[1] - x[0] ** 2), 1 - x[0]])


def badly_scaled(x):
    ts = jnp.linspace(0, 4e5, 9)
    return x[0] * jnp.exp(-x[1] * ts) - 3e7 * jnp.exp(-2e-6 * ts) * (1 + 0.01 * jnp.cos(ts))


def brown_dennis(x):
    t = jnp.arange(1, 21) / 5
    return (x[0] + t * x[1] - jnp.exp(t)) ** 2 + (x[2] + x[3] * jnp.sin(t) - jnp.cos(t)) ** 2


def undefined_below_zero(x):
    return jnp.log(x) + 4


def criterion_for(residuals, second_order):
    def point_at(_, x):
        point = least_squares_point(residuals(x), jax.jacfwd(residuals)(x), jnp.array(1e-24))
        return point if second_order else point._replace(curvature=None)

    return FunctionCriterion(point_at, args=(), has_curvature=second_order)


def minimise(criterion, start, lower, upper, starts=1):
    start = np.array(start, float)
    box = Box(lower + 0 * start, upper + 0 * start, np.array(1e-10))
    return best_of(search(BoundedProblem(criterion, box), start, Effort(starts, 500)), box)


@pytest.mark.parametrize("second_order", [True, False], ids=["gauss-newton", "bfgs"])
@pytest.mark.parametrize(
    ("residuals", "start", "lower", "upper"),
    [
        (rosenbrock, [-1.2, 1], -np.inf, np.inf),
        (rosenbrock, [-1.2, 0.2], -2, 0.5),
        (badly_scaled, [1e7, 1e-5], 0, np.inf),
        (brown_dennis, [25, 5, -5, -1], -np.inf, np.inf),
        (undefined_below_zero, [3], -np.inf, np.inf),
    ],
)
def test_minima_match_scipy(residuals, start, lower, upper, second_order):
    found = minimise(criterion_for(residuals, second_order), start, lower, upper)
    tight = {"ftol": 1e-15, "xtol": 1e-15, "gtol": 1e-15, "x_scale": np.abs(start)}
    jacobian = jax.jit(jax.jacfwd(residuals))
    expected = least_squares(jax.jit(residuals), start, jacobian, (lower, upper), **tight)
    assert found.stop == Stop.CONVERGED
    assert_allclose(found.x, expected.x, rtol=2e-5)  # SciPy itself is no closer on Brown-Dennis


def test_a_search_finds_the_deepest_of_many_valleys():
    criterion = criterion_for(lambda x: jnp.concatenate([jnp.sin(5 * (x - 7)), (x - 7) / 9]), True)
    assert minimise(criterion, [1], 0, 10).x[0] < 3
    assert minimise(criterion, [1], 0, 10, starts=16).x[0] == pytest.approx(7)


def test_a_wall_of_failures_is_not_called_a_minimum():
    criterion = criterion_for(lambda x: jnp.where(x > 1, x, jnp.nan), True)
    found = minimise(criterion, [3], -np.inf, np.inf)
    assert found.stop == Stop.BLOCKED and found.x[0] == pytest.approx(1, abs=1e-3)
