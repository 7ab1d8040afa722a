import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import brentq

import delayjax as dj
from delayjax._solver.analysis.entries import entries_at
from tests.networks.models import Kuramoto, by_heun, kuramoto

slow = pytest.mark.slow


class Fan(dj.Model):
    """Node 0 starts at `first` after a history of 1, and is constant. Node k + 1 integrates it."""

    lags: jax.Array
    first: float = 1.0

    def edges(self):
        return dj.Edges(self.lags, jnp.zeros(self.lags.size, int))

    def history(self, t):
        return jnp.append(1.0, jnp.zeros(self.lags.size))

    def initial_state(self):
        return self.history(0).at[0].set(self.first)

    def dynamics(self, t, x, ctx):
        return jnp.append(0.0, ctx.edges)


class Decays(dj.Model):
    """Each node follows x' = -x(t - d), from a history of 1."""

    lags: jax.Array
    sources: jax.Array

    def edges(self):
        return dj.Edges(self.lags, self.sources)

    def history(self, t):
        return jnp.ones(self.lags.size)

    def dynamics(self, t, x, ctx):
        return -ctx.edges


def decay(d, t):
    """Its series, which ends."""
    k = np.arange(int(min(t / d, 40)) + 2)
    terms = np.maximum(t - (k - 1) * d, 0) ** k / np.cumprod(np.maximum(k, 1.0))
    return np.sum((-1.0) ** k * terms)


@pytest.mark.parametrize(
    ("nodes", "options"), [(3, {}), pytest.param(40, {"rtol": 1e-9, "atol": 1e-11}, marks=slow)]
)
def test_a_dense_network_and_its_gradient_match_heuns_method(nodes, options):
    model = kuramoto(nodes)
    direction = np.random.default_rng(1).normal(size=(nodes, nodes))

    def moved(by):
        return eqx.tree_at(lambda m: m.lags, model, model.lags + by)

    value, gradient = jax.value_and_grad(lambda by: dj.solve(moved(by), [3.0], **options).ys.sum())(
        0 * direction
    )
    assert_allclose(value, by_heun(model, 3, 3000).sum(), atol=2e-6 * nodes)
    ends = [by_heun(moved(by * direction), 3, 3000).sum() for by in (-2e-3, 2e-3)]
    assert_allclose(
        np.sum(gradient * direction),
        (ends[1] - ends[0]) / 4e-3,
        atol=5e-4 * np.linalg.norm(gradient),
    )


def test_oscillators_lock_at_the_known_frequency():
    model = Kuramoto(jnp.ones((5, 5)), jnp.full((5, 5), 0.1), jnp.ones(5), jnp.linspace(0, 1, 5))
    ys = dj.solve(model, [99.0, 100.0]).ys
    assert_allclose(ys[1] - ys[0], brentq(lambda w: 1 - 0.5 * np.sin(w) - w, 0, 1), atol=1e-6)


@pytest.mark.parametrize("mode", [jax.jacrev, jax.jacfwd])
@pytest.mark.slow
def test_zero_short_and_long_delays_with_their_derivatives(mode):
    lags, t = np.array([0, 1e-9, 1e-3, 0.05, 0.3, 1.0, 7.0]), 2.5

    def solve(lags):
        return (ys := dj.solve(Decays(lags, np.arange(7)), [t]).ys[0]), ys

    slopes, ys = mode(solve, has_aux=True)(lags)
    assert_allclose(ys, [np.exp(-t)] + [decay(d, t) for d in lags[1:]], atol=1e-7)
    exact = [(decay(d + 1e-6, t) - decay(d - 1e-6, t)) / 2e-6 for d in lags[2:]]
    assert_allclose(slopes, np.diag([-t * np.exp(-t)] * 2 + exact), atol=2e-6)
    assert_allclose(solve(lags)[0], ys, atol=1e-7)


@pytest.mark.parametrize("edges", [4, 1100])
@pytest.mark.slow
def test_a_jump_at_the_start_moves_with_each_delay_although_they_coincide(edges):
    lags = np.resize([0.7, 0.3, 0.7, 0.0], edges)
    weights = np.arange(1.0, edges + 1)

    def total(lags):
        return weights @ dj.solve(Fan(lags, first=3.0), [1.0]).ys[0, 1:]

    value, gradient = jax.value_and_grad(total)(lags)
    assert_allclose([value, total(lags)], weights @ (lags + 3 * (1 - lags)), rtol=1e-10)
    assert_allclose(gradient, -2 * weights, rtol=1e-9)


class Mixed(dj.Model):
    """Nodes with several numbers, edges beside delays, and everything else that can read them."""

    lags: jax.Array
    lag: float = 0.45
    pace: float = 1.3

    def edges(self):
        return dj.Edges(self.lags)

    def delays(self):
        return [self.lag]

    def past(self, ctx):
        return jax.tree.map(lambda leaf: leaf[0], ctx.lagged), ctx.edges

    def history(self, t):
        phases = jnp.arange(4.0).reshape(2, 2)
        return {"v": jnp.cos(self.pace * t + phases), "z": jnp.exp(1j * t) * jnp.array([1, 0.5])}

    def switch_times(self):
        return [0.9]

    def jump(self, t, x, ctx):
        return x | {"v": x["v"] + self.past(ctx)[1]["v"][0]}

    def events(self):
        return [dj.Event(lambda t, x, ctx: self.past(ctx)[1]["z"][0, 1].imag - 0.1)]

    def dynamics(self, t, x, ctx):
        old, edges = self.past(ctx)
        v = -old["v"] + jnp.tanh(edges["v"]).mean(1) + 0.2 * ctx.fired[0]
        return {"v": v, "z": 1j * x["z"] - 0.3 * edges["z"].sum(1) * x["v"][:, 0]}

    def output(self, t, x, ctx):
        return jnp.append(x["v"], self.past(ctx)[1]["z"].real)


class MixedByDelays(Mixed):
    def edges(self):
        return None

    def delays(self):
        return jnp.append(self.lags, self.lag)

    def past(self, ctx):
        edges = jax.tree.map(lambda leaf: leaf[np.arange(4), [0, 1, 0, 1]], ctx.lagged)
        edges = jax.tree.map(lambda leaf: leaf.reshape(2, 2, *leaf.shape[1:]), edges)
        return jax.tree.map(lambda leaf: leaf[-1], ctx.lagged), edges


@slow
@pytest.mark.parametrize("options", [{}, {"steps": 300}, {"method": "radau"}])
def test_edges_agree_with_plain_delays_wherever_they_are_read(options):
    def run(kind):
        def loss(model):
            ys = dj.solve(model, [0.2, 1.1, 2.0], **options).ys
            return jnp.sum(jnp.sin(ys)), ys

        model = kind(jnp.array([[0.013, 0.62], [0.37, 0.81]]))
        return jax.tree.leaves(jax.grad(loss, has_aux=True)(model))

    for found, expected in zip(run(Mixed), run(MixedByDelays), strict=True):
        assert_allclose(found, expected, atol=2e-6)


@slow
def test_the_hand_written_systems_check_a_network():
    assert dj.check_gradients(kuramoto(2), [1.0, 2.0]).ok


@slow
def test_a_fit_finds_the_speed_and_a_batch_matches_single_solves():
    class Scaled(Kuramoto):
        speed: float = 1.0

        def edges(self):
            return dj.Edges(self.lags / self.speed)

    truth, ts = kuramoto(4, kind=Scaled), np.arange(1.0, 6)
    ys = np.array([by_heun(kuramoto(4), t, int(400 * t)) for t in ts])
    start = eqx.tree_at(lambda m: m.speed, truth, 1.4)
    assert dj.fit(start, dj.Data(ts, ys), {"speed": (0.5, 2)}, starts=1).params["speed"] == (
        pytest.approx(1, abs=1e-4)
    )
    dense = np.linspace(0.1, 5, 50)
    drifting = dj.Data(dense, dj.solve(truth, dense).ys + 0.1 * np.sin(dense)[:, None])
    assert "correlated" in str(dj.fit(start, drifting, {"speed": (0.5, 2)}, starts=1))
    at_speed = jax.vmap(lambda speed: dj.solve(eqx.tree_at(lambda m: m.speed, truth, speed), ts).ys)
    assert_allclose(at_speed(jnp.array([2.0, 1.0]))[1], ys, atol=1e-5)


@pytest.mark.parametrize(
    ("lags", "sources", "words"),
    [
        ([1, -2.0], [0, 1], "delay of edge 1 is -2"),
        ([np.nan, 1], [0, 1], "delay of edge 0 is nan"),
        ([1, 1.0], [0, 2], "source of edge 1 is 2"),
        ([1, 1.0], [-1, 0], "source of edge 0 is -1"),
        ([1, 1.0], [0, 1, 1], "sources of shape"),
        ([1, 1.0], [0.0, 1.0], "must be integers"),
    ],
)
def test_a_bad_edge_is_named(lags, sources, words):
    with pytest.raises((ValueError, TypeError), match=words):
        dj.solve(Decays(np.array(lags), np.array(sources)), [1.0])


def test_a_bad_matrix_of_edges_is_named():
    model = kuramoto(3)
    with pytest.raises(ValueError, match=r"edge \[2, 1\] is -1"):
        dj.solve(eqx.tree_at(lambda m: m.lags, model, model.lags.at[2, 1].set(-1)), [3.0])
    with pytest.raises(ValueError, match="last axis must count the 3 nodes"):
        dj.solve(eqx.tree_at(lambda m: m.lags, model, model.lags[:, :2]), [3.0])


def test_a_users_own_edges_and_diffusion_are_left_alone():
    class Own(dj.Model):
        diffusion: float = 2.0
        history: float = 1.0

        def edges(self, x):
            return -x

        def dynamics(self, t, x, ctx):
            return self.diffusion * self.edges(x)

    assert_allclose(dj.solve(Own(), [1.0]).ys, np.exp(-2), rtol=1e-7)


SIGNAL = dj.Signal(np.linspace(-2, 0, 5), np.arange(3000.0).reshape(5, 600) ** 0.5, hold="linear")
WAVE = np.linspace(0, 1, 600)


@pytest.mark.parametrize(
    "history",
    [
        lambda t: WAVE + 0 * t,
        lambda t: jnp.where(t < -1, jnp.cos(WAVE * t), WAVE)[::-1],
        lambda t: jnp.stack([jnp.sin(WAVE[:300] + t), t * WAVE[300:]], axis=1).ravel(),
        lambda t: jnp.append(t, (WAVE[:2, None] * jnp.exp(t * WAVE[None, :300])).T)[:600],
        SIGNAL,
    ],
)
def test_an_edge_reads_one_node_of_the_history(history):
    rng = np.random.default_rng(0)
    times, nodes = rng.uniform(-2, 0, 500), rng.integers(0, 600, 500, np.int32)
    expected = jax.vmap(history)(times)[np.arange(500), nodes]
    assert_allclose(entries_at(history, jnp.asarray(times), jnp.asarray(nodes)), expected, 1e-14)
    assert "500,600" not in str(jax.make_jaxpr(lambda *a: entries_at(history, *a))(times, nodes))


def test_many_plain_delays_with_a_jump_land_on_few_breakpoints():
    class Mean(dj.Model):
        lags: jax.Array
        history: float = 0.0
        initial_state: float = 1.0

        def delays(self):
            return self.lags

        def dynamics(self, t, x, ctx):
            return -ctx.lagged.mean()

    lags = np.random.default_rng(0).uniform(1, 2, 100)
    solution = dj.solve(Mean(lags), [2.9, 20.0])
    twice = np.maximum(2.9 - lags[:, None] - lags, 0) ** 2 / 2
    assert_allclose(solution.ys[0], 1 - np.mean(2.9 - lags) + twice.mean(), atol=1e-6)
    assert solution.stats["breakpoints"] <= 300
