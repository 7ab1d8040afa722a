import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import least_squares
from scipy.stats import chi2

import delayjax as dj
from delayjax._model.signal import padded
from tests.test_compiling import compilations


class Heater(dj.Model):
    power: dj.Signal
    gain: float = 0.5
    lag: float = 100.0
    dead_time: float = 10.0
    ambient: float = 21.0
    history: float = 0.0

    def inputs(self):
        return [self.power.delayed(self.dead_time)]

    def dynamics(self, t, x, ctx):
        return (self.gain * ctx.inputs[0] - x) / self.lag

    def output(self, t, x, ctx):
        return self.ambient + x


def heater(ts, edges, levels, gain, lag, dead_time, ambient):
    elapsed = np.maximum(ts[:, None] - edges - dead_time, 0)
    return ambient - gain * np.expm1(-elapsed / lag) @ np.diff(levels, prepend=0)


FREE = {"gain": (0, 2), "lag": (10, 500), "dead_time": (0, 60)}


@pytest.mark.slow
def test_experiments_of_different_lengths_share_one_program_and_match_scipy(tmp_path):
    rng, runs = np.random.default_rng(0), []
    for count, steps, ambient in ((30, 1, 20), (45, 4, 22), (25, 2, 25)):
        ts, edges = rng.uniform(0, 600, count), np.sort(rng.uniform(0, 300, steps))
        run = ts, edges, rng.uniform(10, 80, steps)
        runs.append((run, heater(*run, 0.7, 150, 23, ambient) + 0.1 * rng.normal(size=count)))
    models = [Heater(dj.Signal(*run[1:], before=0)) for run, _ in runs]
    datas, free = [dj.Data(run[0], ys) for run, ys in runs], FREE | {"ambient": None}
    with compilations() as names:
        fit = dj.fit(models, datas, free, per_experiment=["ambient"], starts=1)

    def residuals(p):
        return np.concatenate([heater(*r, *p[:3], p[3 + k]) - y for k, (r, y) in enumerate(runs)])

    expected = least_squares(residuals, [0.7, 150, 23, 20, 20, 20], xtol=1e-14, ftol=1e-14)
    covariance = np.linalg.inv(expected.jac.T @ expected.jac) * 2 * expected.cost / (100 - 6)
    assert_allclose(np.hstack(list(fit.params.values())), expected.x, rtol=1e-6)
    assert_allclose(np.hstack(list(fit.stderr.values())), np.diag(covariance) ** 0.5, rtol=1e-4)
    assert sum("model" in name for name in names) == 1 and "ambient (experiment 2)" in str(fit)
    assert fit.models[2].ambient == fit.params["ambient"][2] and fit.models[0].power.ts.size == 1
    assert len(fit.plot(tmp_path / "runs.png").axes) == 2


@pytest.mark.parametrize("hold", ["previous", "linear", "cubic"])
def test_padding_leaves_a_signal_as_it_was(hold):
    signal, ts = dj.Signal([0, 1, 2.5, 3, 5], [1, 3, 2, 0, 4], hold), np.linspace(-1, 9, 41)
    evaluate = jax.jit(lambda signal: signal(ts))
    assert_allclose(evaluate(padded(signal, 9)), evaluate(signal), atol=1e-12)


def test_mismatched_experiments_are_named():
    model, data = Heater(dj.Signal([0], [1])), dj.Data([1, 2], [3, 4])
    with pytest.raises(ValueError, match="2 models but 1 data"):
        dj.fit([model, model], [data], FREE)
    with pytest.raises(ValueError, match="all or none"):
        dj.fit(model, [data, dj.Data([1], [3], 0.1)], FREE)
    with pytest.raises(ValueError, match="per_experiment names 'ambient'"):
        dj.fit(model, [data, data], FREE, per_experiment=["ambient"])


@pytest.mark.field
def test_the_published_fit_of_a_laboratory_heater(field_data):
    log = pd.read_csv(field_data / "tclab-kantor" / "Model_Data.csv")
    model = Heater(dj.Signal(log["Time"], log["Q1"], before=0))
    fit = dj.fit(model, dj.Data(log["Time"], log["T1"]), FREE)
    assert_allclose(list(fit.params.values()), [0.652073, 154.479, 21.7721], rtol=1e-4)


class JakStat(dj.Model):
    receptor: dj.Signal
    rates: jax.Array
    scales: jax.Array
    offsets: jax.Array
    delay: float = 5.0

    def delays(self):
        return [self.delay]

    def inputs(self):
        return [self.receptor]

    def history(self, t):
        return jnp.array([1.0, 0, 0])

    def dynamics(self, t, x, ctx):
        (a, b, c), (k1, k2, k3) = x, self.rates
        bound, paired = k1 * a * ctx.inputs[0], k2 * b * b
        return jnp.array([2 * k3 * ctx.lagged[0][2] - bound, bound - paired, paired / 2 - k3 * c])

    def output(self, t, x, ctx):
        active = x[1] + 2 * x[2]
        tp, total = self.scales * jnp.array([active, x[0] + active]) + self.offsets
        return {"tpSTAT": tp, "tSTAT": total}


@pytest.mark.field
@pytest.mark.slow
def test_jak_stat_with_its_measured_input_and_sigmas(field_data):
    rows = dict(
        list(pd.read_csv(field_data / "jak-stat" / "pnas_data_original.csv").groupby("name"))
    )
    receptor = rows.pop("pEpoR")
    data = dj.Data.from_outputs({k: (r["time"], r["value"], r["sigma"]) for k, r in rows.items()})
    signal = dj.Signal(receptor["time"], receptor["value"], "linear")
    model = JakStat(signal, np.array([2, 5, 0.1]), np.ones(2), np.zeros(2))
    free = {"delay": (0, 20), "rates": (0.01, 100), "scales": (0.1, 5), "offsets": (0, 1)}
    fit = dj.fit(model, data, free, starts=8, rtol=1e-6)
    low, high = fit.profile("delay").interval
    assert fit.converged and fit.cost < chi2.ppf(0.99, 31 - 7)
    assert 0 < low < fit.params["delay"] < high < 20
