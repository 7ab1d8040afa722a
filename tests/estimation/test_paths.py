"""Fits with an unknown history, and by multiple shooting. SciPy simulates all the data."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from numpy.testing import assert_allclose
from scipy.optimize import curve_fit
from scipy.signal import lfilter
from scipy.sparse import csr_array

import delayjax as dj
from benchmarks.steps import method_of_steps
from delayjax._estimation.paths.normal import NormalEquations, Rows, inverse_forms

slow = pytest.mark.slow
TS = np.arange(600.0)
FREE = {"delay": (2, 40), "production": (0.05, 0.5), "decay": (0.02, 0.3)}


class Blood(dj.Model):
    """Mackey and Glass's equation, without a history."""

    delay: float = 8.0
    production: float = 0.1
    decay: float = 0.2
    cells_per_unit: float = 1.0

    def delays(self):
        return [self.delay]

    def dynamics(self, t, x, ctx):
        return self.production * ctx.lagged[0] / (1 + ctx.lagged[0] ** 10) - self.decay * x

    def output(self, t, x, ctx):
        return self.cells_per_unit * x


class FromRest(Blood):
    history: float = 1.2


@functools.cache
def solution():
    return method_of_steps(lambda t, x, z: 0.2 * z / (1 + z**10) - 0.1 * x, lambda t: 1.2, 17, 1600)


def blood(ts):
    """In mid-flow at time 0."""
    return solution()(np.asarray(ts) + 300)[:, 0]


def noise(size, seed=0):
    return np.random.default_rng(seed).normal(size=size)


YS = blood(TS) + 0.02 * noise(600)


@functools.cache
def chaotic_fit():
    return dj.fit(Blood(), dj.Data(TS, YS), FREE, history="estimate")


def assert_finds(fit, delay, within):
    assert fit.converged and fit.warnings == []
    assert abs(fit.params["delay"] - delay) < 3 * fit.stderr["delay"] < within


def test_the_banded_equations_agree_with_dense_algebra():
    rng, near = np.random.default_rng(0), abs(np.arange(60)[:, None] / 2 - np.arange(30)) < 4
    by_nodes, by_x, values = rng.normal(size=(60, 30)) * near, rng.normal(size=(60, 2)), noise(60)
    normal = NormalEquations.of(Rows(values, csr_array(by_nodes), by_x))
    reduced, both = normal.reduced(np.zeros(30)), np.hstack([by_nodes, by_x])
    step = -np.linalg.solve(reduced.curvature, reduced.gradient)
    expected = np.linalg.lstsq(both, -values)[0]
    assert_allclose([*(reduced.node_step - reduced.response @ step), *step], expected)
    leverage = np.diag(by_nodes @ np.linalg.pinv(by_nodes))
    assert_allclose(inverse_forms(normal.factor(np.zeros(30)), csr_array(by_nodes)), leverage)


def test_a_chaotic_record_gives_its_delay():
    fit = chaotic_fit()
    assert_finds(fit, 17, 0.04)
    assert "Multiple shooting in" in str(fit) and "obeys the equation to 0.00" in str(fit)
    assert np.std(YS - fit.residuals - blood(TS)) < 0.004
    assert fit.noise["sd"] == pytest.approx(np.std(YS - blood(TS)), rel=0.01)


@slow
def test_the_profile_allows_for_the_history():
    fit = chaotic_fit()
    assert_allclose(fit.profile("delay").interval, fit.interval()["delay"], atol=0.002)


@slow
def test_the_forecast_holds_the_future_in_a_band_that_widens():
    fit, ts = chaotic_fit(), np.arange(-30.0, 1200)
    band, exact = fit.predict(ts, level=0.999), blood(ts)
    width = band.high - band.low
    assert np.isnan(band.ys[ts < -18]).all()
    known = (ts > -16) & (ts < 900)
    assert np.mean(((band.low < exact) & (exact < band.high))[known]) > 0.97
    inside, soon, late = (width[(ts > a) & (ts < a + 100)].mean() for a in (250, 650, 1100))
    assert inside < soon < late / 3
    assert_allclose(band.xs, band.ys)
    assert_allclose(fit.predict([250.0, 700]).ys, band.ys[[280, 730]], rtol=1e-6)
    pyplot.close(fit.plot())


@slow
def test_a_derived_quantity_that_solves_from_the_guessed_history_is_doubted():
    def first_output(model):
        guessed = FromRest(delay=model.delay, production=model.production, decay=model.decay)
        return dj.solve(guessed, jnp.ones(1)).ys

    derived = chaotic_fit().derive(first_output)
    assert any("not from the fitted past" in warning for warning in derived.warnings)


@slow
def test_derived_quantities_and_the_bootstrap():
    fit = chaotic_fit()

    def ratio(model):
        return model.production / model.decay

    assert_allclose(fit.profile(ratio).interval, fit.derive(ratio).interval(), rtol=2e-4)
    assert fit.derive(ratio).warnings == fit.warnings
    assert fit.bootstrap(30).std["delay"] == pytest.approx(fit.stderr["delay"], rel=0.4)


@slow
def test_saving(tmp_path):
    class Other(Blood):
        def dynamics(self, t, x, ctx):
            return 1.01 * super().dynamics(t, x, ctx)

    chaotic_fit().save(tmp_path / "path.fit")
    loaded = dj.load(tmp_path / "path.fit", like=Blood())
    assert str(loaded) == str(chaotic_fit())
    assert_allclose(loaded.residuals, chaotic_fit().residuals)
    Other.__name__ = "Blood"
    with pytest.raises(ValueError, match="doesn't reproduce"):
        dj.load(tmp_path / "path.fit", like=Other())


@slow
def test_a_plain_fit_points_here_and_a_known_history_is_used():
    data = dj.Data(TS, solution()(TS)[:, 0] + 0.02 * noise(600))
    plain = dj.fit(FromRest(), dj.Data(TS, YS), FREE, starts=4)
    assert any("correlated in time" in w and 'history="estimate"' in w for w in plain.warnings)
    multiple = dj.fit(FromRest(), data, FREE, shooting="multiple")
    assert_finds(multiple, 17, 0.03)
    # Started at the truth, single shooting finds the same minimum. Its errors are smaller, as it
    # trusts the equation without limit, even where chaos would magnify the least fault in it.
    single = dj.fit(FromRest(17.0, 0.2, 0.1), data, FREE, starts=1)
    assert abs(multiple.params["delay"] - single.params["delay"]) < 0.3 * single.stderr["delay"]
    assert 0.95 < multiple.stderr["delay"] / single.stderr["delay"] < 2


@slow
def test_gaps_uneven_calendar_times_and_two_experiments():
    rng = np.random.default_rng(1)
    first, second = rng.uniform(0, 700, 500), rng.uniform(900, 1200, 200)
    first = first[(first < 300) | (first > 420)]
    ys = [blood(ts) + 0.02 * noise(ts.size) for ts in (first, second)]
    ys[0][::9] = np.nan
    fit = dj.fit(
        Blood(), [dj.Data(first + 1900, ys[0]), dj.Data(second, ys[1])], FREE, history="estimate"
    )
    assert_finds(fit, 17, 0.06)
    assert "anew after 1 long gap" in str(fit)
    assert_allclose(
        fit.predict(1900 + np.arange(300, 420)).ys, blood(np.arange(300, 420)), atol=0.05
    )


LIKELIHOODS = {
    "poisson": (
        dj.Likelihood("poisson"),
        lambda: np.random.default_rng(0).poisson(100 * blood(TS)),
    ),
    "log-normal": (dj.Likelihood("log-normal"), lambda: 100 * blood(TS) * np.exp(0.1 * noise(600))),
    "correlated": (
        dj.Likelihood(correlated=True),
        lambda: 100 * blood(TS) + lfilter([3], [1, -0.7], noise(600)),
    ),
}


@slow
@pytest.mark.parametrize("name", LIKELIHOODS)
def test_likelihoods(name):
    objective, draw = LIKELIHOODS[name]
    fit = dj.fit(
        Blood(cells_per_unit=100.0),
        dj.Data(TS, draw()),
        FREE,
        history="estimate",
        objective=objective,
    )
    assert_finds(fit, 17, 0.2)
    expected = {"poisson": [], "log-normal": [0.1], "correlated": [4.2, -1 / np.log(0.7)]}[name]
    assert_allclose(list(fit.noise.values()), expected, rtol=0.25)


class Predators(dj.Model):
    """Only the prey is measured, and the predators are counted in other units."""

    delay: float = 0.5
    death: float = 1.0
    history: tuple[float, float] = (1.0, 1000.0)

    def delays(self):
        return [self.delay]

    def dynamics(self, t, x, ctx):
        (prey, predators), old = x, ctx.lagged
        born = old[0][0] * old[1][0]
        return prey * (1 - prey / 3 - predators / 1000), born - self.death * predators

    def output(self, t, x, ctx):
        return x[0]


@slow
def test_a_hidden_state():
    def slope(t, x, old):
        return [x[0] * (1 - x[0] / 3 - x[1]), old[0] * old[1] - 0.8 * x[1]]

    ts = np.linspace(0, 250, 600)
    exact = method_of_steps(slope, lambda t: [1.0, 1.0], 1.2, 350)(ts + 100)
    data = dj.Data(ts, exact[:, 0] + 0.1 * exact[:, 0].std() * noise(600))
    fit = dj.fit(Predators(), data, {"delay": (0.1, 3), "death": (0.1, 3)}, history="estimate")
    assert_finds(fit, 1.2, 0.012)
    assert_allclose(fit.predict(ts).xs[1][30:], 1000 * exact[30:, 1], rtol=0.03)


class Tank(dj.Model):
    feed: dj.Signal
    delay: float = 1.0
    rate: float = 1.0

    def inputs(self):
        return [self.feed.delayed(self.delay)]

    def dynamics(self, t, x, ctx):
        return self.rate * (ctx.inputs[0] - x)


@slow
@pytest.mark.parametrize("shooting", ["single", "multiple"])
def test_a_delayed_input_and_an_unknown_start_agree_with_the_closed_form(shooting):
    ts, edges = np.linspace(0, 100, 400), np.arange(-10.0, 100)
    levels = np.repeat(np.sign(noise(22, seed=3)), 5)

    def level(ts, delay, rate, start):
        steps = np.diff(levels, prepend=0)[:, None]
        begun = np.maximum(edges + delay, 0)[:, None]
        rise = steps * -np.expm1(-rate * np.maximum(ts - begun, 0))
        return start * np.exp(-rate * ts) + rise.sum(axis=0)

    ys = level(ts, 3.3, 0.4, 2) + 0.05 * noise(400)
    best, covariance = curve_fit(level, ts, ys, [3.3, 0.4, 2])
    free = {"delay": (0, 8), "rate": (0.05, 3)}
    fit = dj.fit(
        Tank(dj.Signal(edges, levels)), dj.Data(ts, ys), free, history="estimate", shooting=shooting
    )
    assert fit.warnings == [] and f"{shooting} shooting" in str(fit).lower()
    assert_allclose(list(fit.params.values()), best[:2], rtol=3e-4)
    assert_allclose(list(fit.stderr.values()), np.sqrt(np.diag(covariance))[:2], rtol=0.01)


class Logistic(Blood):
    def dynamics(self, t, x, ctx):
        return self.production * x * (1 - 10 * self.decay * ctx.lagged[0])


@slow
def test_a_wrong_model_is_called_wrong():
    fit = dj.fit(Logistic(), dj.Data(TS, YS), FREE, history="estimate")
    assert any("model seems wrong" in warning for warning in fit.warnings)
    assert np.std(fit.residuals) > 0.06
    assert dj.compare({"wrong": fit, "right": chaotic_fit()}).best == "right"


@slow
def test_data_without_noise_and_float32():
    exact = dj.fit(Blood(), dj.Data(TS, blood(TS)), FREE, history="estimate")
    assert exact.params["delay"] == pytest.approx(17, abs=1e-3) and exact.warnings == []
    with jax.enable_x64(False):
        single = dj.fit(Blood(), dj.Data(TS, YS), FREE, history="estimate")
        assert_finds(single, 17, 0.05)


@slow
@pytest.mark.field
def test_the_blowflies_need_no_history(field_data):
    class Blowflies(dj.Model):
        P: float = 3.0
        m: float = 0.5
        N0: float = 1000.0
        delay: float = 8.0

        def delays(self):
            return [self.delay]

        def dynamics(self, t, x, ctx):
            return self.P * ctx.lagged[0] * jnp.exp(-ctx.lagged[0] / self.N0) - self.m * x

    counts = pd.read_csv(field_data / "blowflies/blowflies.csv", sep=";", comment="#").query(
        "set == 1"
    )
    free = {"P": (1, 30), "m": (0.05, 1), "N0": (100, 3000), "delay": (5, 20)}
    fit = dj.fit(Blowflies(), dj.Data(counts["day"], counts["count"]), free, history="estimate")
    assert fit.converged and fit.params["delay"] == pytest.approx(14.766, abs=0.5)


class Dosed(FromRest):
    def events(self):
        return [dj.Event(lambda t, x, ctx: x - 1)]


@pytest.mark.parametrize(
    ("model", "options", "message"),
    [
        (Blood(), {"history": 1.2}, "history itself belongs to the model"),
        (Blood(), {"shooting": "double"}, "shooting must be"),
        (Blood(), {"history": "estimate", "objective": dj.Cost(jnp.sum)}, "not Cost"),
        (Blood(), {"history": "estimate", "gradient": "adjoint"}, "own optimiser"),
        (Dosed(), {"shooting": "multiple"}, "Dosed has events"),
    ],
)
def test_what_is_refused(model, options, message):
    with pytest.raises(ValueError, match=message):
        dj.fit(model, dj.Data(TS, YS), FREE, **options)


def test_it_cannot_be_traced():
    with pytest.raises(ValueError, match="can't run under jit"):
        jax.jit(lambda ys: dj.fit(Blood(), dj.Data(TS, ys), FREE, history="estimate").cost)(YS)
