"""Robust fits. The reference optima come from SciPy on a method of steps, with exact moments."""

import json

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import minimize

import delayjax as dj
from delayjax.examples.robust import REACTOR, TWO_STAGE

from .closed_forms import ClosedForm

# The swept value, the parameters, the mean and the variance.
OPTIMA = {
    ("robust-reactor", "gamma"): [
        [1, 2.204397, -2.063408, -2.5751, 51.068037, 393.62387],
        [0.99, 2.181402, -1.989716, -2.505439, 51.115158, 383.365],
        [0.9, 2.090247, -1.751781, -2.270929, 51.930846, 362.29821],
        [0.5, 2.033867, -1.628014, -2.140317, 52.881364, 358.27713],
        [0, 2.022998, -1.605163, -2.115423, 53.11329, 358.1649],
    ],
    ("robust-reactor", "beta"): [
        [0.001, 2.180391, -1.986661, -2.502531, 51.119105, 382.9836],
        [0.01, 2.119123, -1.820814, -2.340939, 51.578717, 366.68806],
        [0.02, 2.079127, -1.726363, -2.244664, 52.089398, 361.047],
        [0.5, 2.022998, -1.605163, -2.115423, 53.11329, 358.1649],
    ],
    ("robust-two-stage", "gamma"): [
        [1, 0.203386, 0.822359, 33.500919, 393.06974],
        [0.99, 0.20107, 0.894123, 33.56274, 381.16538],
        [0.9, 0.201214, 1.278326, 35.085624, 336.15103],
        [0.5, 0.21542, 1.422137, 36.768651, 329.10732],
        [0, 0.222649, 1.448623, 37.220474, 328.89158],
    ],
    ("robust-two-stage", "beta"): [
        [0.01, 0.203276, 1.039155, 33.835928, 361.77562],
        [0.05, 0.201528, 1.288626, 35.175965, 335.3729],
        [0.1, 0.21662, 1.42727, 36.851011, 329.03339],
        [1.0, 0.222649, 1.448623, 37.220474, 328.89158],
    ],
}


def rows(result):
    return np.column_stack([*result.params.values(), result.mean, result.variance])


def assert_optima(found, expected):
    assert_allclose(found[:, :-2], expected[:, 1:-2], atol=1e-4, rtol=0)
    assert_allclose(found[:, -2:], expected[:, -2:], rtol=1e-5)


@pytest.mark.parametrize(("study", "saturation"), [(REACTOR, 0.04005), (TWO_STAGE, 0.111028)])
@pytest.mark.slow
def test_the_reference_studies(study, saturation):
    for name, objective in (("gamma", dj.MeanVariance), ("beta", dj.MinVariance)):
        expected = np.array(OPTIMA[study.name, name])
        result = study.sweep(**{name: expected[:, 0]})
        assert result.converged.all() and result.saturation == pytest.approx(saturation, rel=1e-4)
        assert_optima(rows(result), expected)
        model, objective = study.kind(*study.start), objective(expected[1, 0])
        fit = dj.fit(model, study.data(), study.bounds, objective=objective)
        assert_optima(rows(fit), expected[1:2])
    assert fit.budget_binds and fit.budget == pytest.approx(fit.mean) and "binds" in str(fit)
    assert result.budget_binds.tolist() == [True, True, True, False]


@pytest.mark.slow
def test_a_thousand_budgets_are_kept_and_the_variance_never_rises(tmp_path):
    betas = np.linspace(0, 0.042, 1000)
    front = REACTOR.sweep(beta=betas)
    assert front.converged.all() and front.mean[0] == pytest.approx(51.068037, rel=1e-7)
    assert np.max(front.mean / ((1 + betas) * front.mean[0]) - 1) <= 1e-8
    assert np.diff(front.variance).max() <= 0
    assert_allclose(front.variance[[238, 476]], [366.688, 361.047], rtol=1e-4)
    assert json.loads(json.dumps(front.to_dict()))["gamma"] is None
    assert len(front.plot(tmp_path / "front.png").axes) == 5
    assert len(front.plot_trajectories(tmp_path / "curves.png").axes[0].lines) == 6


class Point(ClosedForm):
    """Its two samples are a point on a wavy surface, which bends the front the wrong way."""

    a: float = 0.0
    b: float = 0.0
    offset: float = 0.0
    history: float = 0.0

    def dynamics(self, t, x, ctx):
        return 0.0

    def state_at(self, t):
        return self.history

    def output(self, t, x, ctx):
        return self.offset + surface(self.a, self.b, jnp)[t.astype(int)]


def surface(a, b, xp=np):
    return xp.array([a, 2 - 0.3 * a + 0.07 * xp.sin(5 * a) + b * b, b - 0.2 * a])


FREE = {"a": (-1, 4), "b": (-1, 1)}
SAMPLES = np.random.default_rng(3).gamma(1, size=(200, 3)) * [0.2, 1, 0.3] - [0.2, 1, 0.3]
DATA = dj.Data.from_replicates([0, 1, 2], SAMPLES)


def errors(p):
    return np.sum((surface(*p) - SAMPLES) ** 2, axis=1)


def slsqp(cost, budget=None):
    limit = budget and {"type": "ineq", "fun": lambda p: budget - errors(p).mean()}
    options = {"bounds": list(FREE.values()), "constraints": limit or (), "tol": 1e-13}
    ends = [minimize(cost, [a, 0], method="SLSQP", **options) for a in np.linspace(-1, 4, 11)]
    return min(end.fun for end in ends if not budget or errors(end.x).mean() < budget + 1e-8)


@pytest.mark.filterwarnings("ignore:Values in x were outside bounds")  # SLSQP of SciPy 1.14
@pytest.mark.slow
def test_a_non_convex_front_is_traced_as_slsqp_traces_it():
    betas = np.linspace(0, 2, 121)
    front = dj.sweep(Point(), DATA, FREE, beta=betas[::-1])
    least = slsqp(lambda p: errors(p).mean())
    expected = [slsqp(lambda p: errors(p).var(), (1 + beta) * least) for beta in betas[1::7]]
    assert front.converged.all()
    assert_allclose(front.variance[::-1][1::7], expected, rtol=1e-6)
    binding = front.budget_binds[:-2] & front.budget_binds[2:]
    assert np.diff(front.variance, 2)[binding].min() < -1e-3


def test_a_large_mean_changes_nothing():
    far = dj.Data.from_replicates([0, 1, 2], SAMPLES + 1e6)
    for objective in (dj.MeanVariance(0.5), dj.MinVariance(0.05)):
        near = dj.fit(Point(), DATA, FREE, objective=objective)
        fit = dj.fit(Point(offset=1e6), far, FREE, objective=objective)
        assert fit.converged
        assert_allclose(rows(fit), rows(near), atol=1e-5)
    own = errors([fit.params["a"], fit.params["b"]])
    assert_allclose([fit.mean, fit.variance, fit.cost], [own.mean(), own.var(), own.var()])


def test_two_replicates_make_a_singular_covariance_and_a_variance_of_zero():
    data = dj.Data.from_replicates([0, 1, 2], [[0.0, 2, 0], [3, 2.5, 0.5]])
    front = dj.sweep(Point(), data, {"a": (0, 0.2), "b": (-1, 1)}, gamma=[0.5, 1])
    assert front.converged.all() and front.variance[0] <= front.variance[1]
    fit = dj.fit(Point(), data, FREE, objective=dj.MinVariance(1.0))
    assert fit.converged and fit.variance == pytest.approx(0, abs=1e-9) and not fit.budget_binds


@pytest.mark.parametrize("gradient", ["forward", "adjoint"])
@pytest.mark.slow
def test_the_hand_written_gradients_find_the_same_optimum(gradient):
    options = {"objective": dj.MinVariance(0.01), "starts": 1, "gradient": gradient}
    fit = dj.fit(REACTOR.kind(), REACTOR.data(), REACTOR.bounds, **options)
    assert fit.converged
    assert_optima(rows(fit), np.array(OPTIMA[REACTOR.name, "beta"][1:2]))


@pytest.mark.slow
def test_noise_studies_agree_with_exact_moments_and_count_failures():
    front = dj.sweep(Point(), DATA, FREE, beta=[0, 0.3])
    points = zip(*front.params.values(), strict=True)
    exact = np.array([np.sum((surface(*p) - SAMPLES - 0.5) ** 2, axis=1) for p in points])
    study = front.noise_study(100_000, key=1, shift=0.5)
    assert np.all(abs(study.mean - exact.mean(1)) < 4 * study.mean_stderr)
    assert np.all(abs(study.variance - exact.var(1)) < 4 * study.variance_stderr)
    assert_allclose(study.mean_stderr, exact.std(1) / 100_000**0.5, rtol=0.05)
    moved = dj.Data.from_replicates([0, 1, 2], SAMPLES + 0.5)
    assert_allclose(front.noise_study(100_000, jax.random.key(1), data=moved).mean, study.mean)

    def sometimes_nan(key, shape):
        return jnp.log(jax.random.uniform(key, shape) - 0.1)

    flawed = dj.Data.from_noise([0, 1, 2], dj.noise.custom(0, 1, 0, 3, sometimes_nan, size=3))
    unfinished = dj.sweep(Point(), DATA, FREE, gamma=[1, 0.5], max_iterations=1, starts=1)
    study = front.noise_study(1000, data=flawed)
    assert np.isfinite(study.mean).all() and study.realisations + study.failed_realisations == 1000
    assert study.failed_realisations == pytest.approx(1000 * (1 - 0.9**3), abs=50)
    assert unfinished.noise_study(1000).failed_points == 2 and "NOT CONV" in str(unfinished)


def test_refits_spread_as_the_linear_theory_says():
    data = dj.Data.from_noise([0, 1, 2], dj.noise.normal(surface(0, 0), 0.1))
    fit = dj.fit(Point(offset=0.3), data, {"offset": None})
    refits = fit.refit(2000)
    assert refits.failed == 0 and fit.mean == pytest.approx(0.03)
    assert refits.std["offset"] == pytest.approx(0.1 / 3**0.5, rel=0.06)
    assert_allclose(refits.interval()["offset"], [-0.113, 0.113], atol=0.012)
    assert_allclose(fit.refit(11).params["offset"], refits.params["offset"][:11], rtol=0)


@pytest.mark.slow
def test_solve_gradient_and_sweep_lower_for_cuda():
    def solve(model):
        return dj.solve(model, REACTOR.ts, throw=False).ys.sum()

    def sweep(model):
        betas = jnp.linspace(0, 0.05, 100)
        return dj.sweep(model, REACTOR.data(), REACTOR.bounds, beta=betas, throw=False).variance

    for function in (solve, jax.grad(solve), sweep):
        exported = jax.export.export(
            jax.jit(lambda tau, f=function: jax.tree.leaves(f(REACTOR.kind(tau)))),
            platforms=["cuda"],
        )(2.0)
        assert exported.platforms == ("cuda",) and "callback" not in exported.mlir_module()


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: dj.MeanVariance(1.5), r"gamma must lie in \[0, 1\], got 1.5"),
        (lambda: dj.MinVariance(-1), "not negative"),
        (lambda: dj.MinVariance([0, 1]), "sweep"),
        (lambda: dj.sweep(Point(), DATA, FREE), "either beta"),
        (lambda: dj.sweep(Point(), DATA, FREE, gamma=[0, np.nan]), "got nan"),
        (lambda: dj.sweep(Point(), dj.Data([0], [1]), FREE, beta=[0]), "need data with a distrib"),
    ],
)
def test_bad_input_is_named(call, words):
    with pytest.raises(ValueError, match=words):
        call()
