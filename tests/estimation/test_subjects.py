"""Experiments with parameters of their own: the search, and the block structure."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import least_squares

import delayjax as dj
from delayjax._optimize.arrow import Blocks, plus_diagonal, scaled

from .closed_forms import DOSE_TIMES, DRUG_BOUNDS, ClosedForm, Drug, drug, subjects

TIGHT = {"ftol": 1e-14, "xtol": 1e-14, "gtol": 1e-14}
slow = pytest.mark.slow


@pytest.mark.parametrize("shared", [(), (0, 7)])
def test_an_arrow_acts_as_its_dense_matrix(shared):
    rng, own = np.random.default_rng(0), np.setdiff1d(np.arange(6 + len(shared)), shared)
    blocks = Blocks(shared, tuple(map(tuple, own.reshape(2, 3).T.tolist())))

    def symmetric(*shape):
        part = rng.normal(size=shape)
        return jnp.asarray(part + part.swapaxes(-1, -2) if shape[-1] == shape[-2] else part)

    plain, vector = blocks.filled(symmetric), rng.normal(size=6 + len(shared))
    arrow = scaled(plus_diagonal(plain, jnp.full(vector.size, 20.0)), vector)
    dense = np.outer(vector, vector) * (plain.dense() + 20 * np.eye(vector.size))
    assert_allclose(arrow @ vector, dense @ vector)
    assert_allclose(arrow.solve(vector), np.linalg.solve(dense, vector))


class Wave(ClosedForm):
    """Its cost has a dozen minima in the frequency."""

    frequency: float = 1.0
    amplitude: float = 1.0
    history: float = 0.0

    def dynamics(self, t, x, ctx):
        return self.amplitude * self.frequency * jnp.cos(self.frequency * t)

    def state_at(self, t):
        return self.amplitude * jnp.sin(self.frequency * t)


WAVE_TIMES = np.linspace(0.3, 9, 30)
WAVE_BOUNDS = {"frequency": (0.5, 5), "amplitude": (0.5, 3)}


def waves(count):
    rng = np.random.default_rng(0)
    frequencies = rng.uniform(0.7, 4.5, count)
    return frequencies, 2 * np.sin(np.outer(frequencies, WAVE_TIMES)) + 0.1 * rng.normal(
        size=(count, 30)
    )


def fit_waves(ys, per_experiment, **options):
    datas = [dj.Data(WAVE_TIMES, row) for row in ys]
    return dj.fit(Wave(), datas, WAVE_BOUNDS, per_experiment=per_experiment, rtol=1e-7, **options)


@pytest.mark.slow
def test_twelve_subjects_fit_as_well_together_as_apart():
    frequencies, ys = waves(12)
    apart = [
        least_squares(lambda p, y=y: p[1] * np.sin(p[0] * WAVE_TIMES) - y, [w, 2], **TIGHT)
        for w, y in zip(frequencies, ys, strict=True)
    ]
    fit = fit_waves(ys, list(WAVE_BOUNDS))
    assert fit.converged and fit.warnings == [] and "best of 32 starts" in str(fit)
    assert fit.cost == pytest.approx(sum(2 * one.cost for one in apart), rel=1e-5)


@slow
@pytest.mark.parametrize(
    "objective", [dj.LeastSquares(), dj.Likelihood()], ids=["squares", "normal"]
)
def test_many_subjects_with_a_shared_parameter(objective):
    frequencies, ys = waves(45)
    peer = least_squares(
        lambda p: (p[-1] * np.sin(np.outer(p[:-1], WAVE_TIMES)) - ys).ravel(),
        [*frequencies, 2],
        **TIGHT,
    )
    fit = fit_waves(ys, ["frequency"], objective=objective, starts=16)
    assert fit.converged
    assert_allclose([*fit.params["frequency"], fit.params["amplitude"]], peer.x, rtol=1e-5)
    stderr = np.sqrt(np.diag(np.linalg.inv(peer.jac.T @ peer.jac)) * 2 * peer.cost / (ys.size - 46))
    low, high = fit.interval()["amplitude"]
    assert high - low == pytest.approx(2 * 1.9618 * stderr[-1], rel=1e-3)
    assert_allclose(fit.profile("amplitude").interval, [low, high], rtol=1e-5)
    assert fit.bootstrap(40).std["amplitude"] == pytest.approx(stderr[-1], rel=0.35)


@slow
def test_the_search_by_subject_under_jit():
    frequencies, ys = waves(4)
    found = jax.jit(lambda ys: fit_waves(ys, ["frequency"]).params["frequency"])(ys)
    assert_allclose(found, frequencies, atol=0.02)


@slow
def test_a_subjects_rival_minimum_is_reported():
    truths, datas = subjects(3)
    fit = dj.fit(Drug(), datas, DRUG_BOUNDS, per_experiment=list(DRUG_BOUNDS))
    apart = [
        least_squares(lambda p, d=data: drug(DOSE_TIMES, *p) - np.asarray(d.ys), truth, **TIGHT)
        for truth, data in zip(truths, datas, strict=True)
    ]
    assert fit.cost == pytest.approx(sum(2 * one.cost for one in apart), rel=1e-6)
    assert any("can't reject a rival minimum, at absorption (S" in w for w in fit.warnings)
    second = fit.derive(lambda model: model.volume, experiment="S1")
    assert second.value == fit.params["volume"][1] and "derived (S1)" in str(second)
