"""The programs for an accelerator, run on the CPU, against single solves and fits."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import delayjax as dj

from ..models import EVERYTHING_TIMES, Linear, draw_everything, linear_exact
from .accelerator import compile_for_a_gpu, pretend_to_have_a_gpu

TS = np.array([0.7, 1.9, 3.1])
# A short delay, an invalid one, and two that need different numbers of steps.
DELAYS = np.array([0.02, -1.0, 0.6, 1.7])


def on_a_gpu(function, *args):
    return compile_for_a_gpu(function, *args)(*args)


@pytest.mark.parametrize(
    ("mode", "options"),
    [
        (jax.jacrev, {}),
        pytest.param(jax.jacfwd, {}, marks=pytest.mark.slow),
        pytest.param(jax.jacrev, {"steps": 60}, marks=pytest.mark.slow),
        pytest.param(jax.jacfwd, {"method": "radau"}, marks=pytest.mark.slow),
    ],
)
def test_a_failed_or_finished_member_leaves_the_others_untouched(mode, options):
    def twice(delay):
        return (dj.solve(Linear(delay), TS, max_steps=400, throw=False, **options).ys,) * 2

    slopes, values = on_a_gpu(jax.vmap(mode(twice, has_aux=True)), DELAYS)
    assert np.isnan(values[1]).all()
    for k in (0, 2, 3):
        assert_allclose(values[k], [linear_exact(t, DELAYS[k]) for t in TS], atol=1e-7)
        assert_allclose(slopes[k], [linear_exact(t, DELAYS[k], 1) for t in TS], atol=1e-5)


class Wandering(dj.Model):
    """A state-dependent delay, an input, and a neutral term."""

    lag: float
    history: float = 0.5
    initial_state: float = 1.0

    def delays(self):
        return [lambda t, x, ctx: self.lag + 0.2 * jnp.sin(x), 0.9]

    def inputs(self):
        return [dj.Signal([0.4, 1.3], [1.0, -1.0], before=0.0).delayed(self.lag)]

    def dynamics(self, t, x, ctx):
        return ctx.inputs[0] - ctx.lagged[0] + 0.3 * ctx.lagged_slope[1]


@pytest.mark.slow
@pytest.mark.parametrize("draw", [draw_everything, lambda seed: Wandering(0.5 + 0.13 * seed)])
def test_nested_batches_equal_single_solves(draw):
    models = [draw(seed) for seed in range(4)]
    leaves, structure = jax.tree.flatten(models[0])

    @jax.value_and_grad
    def loss(leaves):
        model = jax.tree.unflatten(structure, leaves)
        return jnp.sum(dj.solve(model, EVERYTHING_TIMES, max_steps=600, throw=False).ys ** 2)

    def stack(trees):
        return jax.tree.map(lambda *a: jnp.stack(a).reshape(2, 2, *a[0].shape), *trees)

    leaves = [jax.tree.leaves(model) for model in models]
    found = on_a_gpu(jax.vmap(jax.vmap(loss)), stack(leaves))
    expected = stack(list(map(jax.jit(loss), leaves)))
    assert np.isfinite(expected[0]).all()
    jax.tree.map(lambda a, b: assert_allclose(a, b, atol=1e-6), found, expected)


@pytest.mark.slow
@pytest.mark.every_version
@pytest.mark.optimised
@pytest.mark.parametrize("mode", [jax.jacfwd, jax.grad])
def test_no_loop_selects_or_copies_the_buffers_of_a_batch(mode):
    def loss(delay):
        return dj.solve(Linear(delay), TS, max_steps=775, throw=False).ys.sum()

    text = compile_for_a_gpu(jax.vmap(mode(loss)), DELAYS).lower(DELAYS).compile().as_text()
    in_loops = text[: text.index("\nENTRY")]
    assert re.search(r"f64\[4,777,\d+\]", in_loops)
    assert not re.search(r"\[4,(1,)?777[\d,]*\]\S* (copy|select)\(", in_loops)


def test_a_vectorised_fixed_mesh_on_the_cpu_matches_the_closed_form():
    delays = np.linspace(0.3, 1.7, 130)
    delays[5] = -1
    ys = jax.vmap(lambda delay: dj.solve(Linear(delay), TS, steps=60, throw=False).ys)(delays)
    assert np.isnan(ys[5]).all()
    for k in (0, 4, 6, 77, 129):
        assert_allclose(ys[k], [linear_exact(t, delays[k]) for t in TS], atol=1e-7)


def study():
    ts = np.linspace(0.5, 4, 8)
    means = np.array([linear_exact(t, 0.8) for t in ts]) + 0.01 * np.cos(7 * ts)
    data = dj.Data.from_noise(ts, dj.noise.normal(0, 0.01 * ts) + means)
    free, options = {"delay": (0.3, 2), "rate": (0.5, 2)}, {"max_steps": 200}
    fit = dj.fit(Linear(1.5), data, free, **options)
    front = dj.sweep(Linear(), data, free, gamma=[0.2, 0.6, 1], starts=1, **options)
    refits, bootstrap, errors = fit.refit(150), fit.bootstrap(20), front.noise_study(3000)
    assert fit.converged and front.converged.all() and refits.failed == bootstrap.failed == 0
    delays = fit, front, refits, bootstrap
    return np.hstack([*(found.params["delay"] for found in delays), errors.mean * 100])


@pytest.mark.slow
@pytest.mark.parametrize("double", [True, False])
def test_searches_and_studies_equal_those_of_the_cpu(double, monkeypatch):
    with jax.enable_x64(double):
        expected = study()
        sizes = pretend_to_have_a_gpu(monkeypatch, memory=2**25)
        found = study()
    assert found[0] == pytest.approx(0.8, abs=0.02)
    assert_allclose(found, expected, rtol=1e-6 if double else 2e-3)
    assert 16 <= sizes[0] < 512  # the memory sets the size of a chunk
    assert len(sizes) < 100


def test_matrix_products_ask_for_full_precision():
    def solve(model):
        return dj.solve(model, EVERYTHING_TIMES, throw=False).ys

    lowered = jax.jit(solve).trace(draw_everything(0)).lower(lowering_platforms=("cuda",))
    products = re.findall(r"dot_general.*", lowered.as_text())
    assert products and all("HIGHEST" in product for product in products)
