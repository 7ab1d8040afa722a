"""Reports of many subjects, their HTML, and the options of every plot. All data is simulated."""

import io
from xml.etree import ElementTree

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import pytest
from matplotlib import pyplot
from numpy.testing import assert_allclose

import delayjax as dj
from delayjax import linear, multimodel
from delayjax._inference.display import Alert, Grid, Printed
from delayjax._inference.sections import Experiments, ParameterTable
from tests.estimation.closed_forms import ClosedForm

TS = np.linspace(0.5, 4, 8)
RATES = np.linspace(0.3, 0.8, 12)
NAMES = ["<b>A&B</b>", r"$\nosuch$", *(f"S{k}" for k in range(2, 12))]
FREE = {"history": (1, 20), "rate": (0.1, 0.77)}


class Decay(ClosedForm):
    rate: float = 0.5
    history: float = 8.0

    def dynamics(self, t, x, ctx):
        return -self.rate * x

    def output(self, t, x, ctx):
        return {"drug": x, "gone": self.history - x}

    def state_at(self, t):
        return self.history * jnp.exp(-self.rate * t)


def subject(number, name=None):
    drug = 10 * np.exp(-RATES[number] * TS)
    errors = 0.03 * np.random.default_rng(number).normal(size=(2, TS.size))
    return dj.Data(TS, {"drug": drug + errors[0], "gone": 10 - drug + errors[1]}, name=name)


def fit_subjects(names):
    datas = [subject(number, name) for number, name in enumerate(names)]
    return dj.fit(Decay(), datas, FREE, per_experiment=["rate"], starts=1)


@pytest.fixture(scope="module")
def study():
    return fit_subjects(NAMES)


@pytest.fixture(scope="module")
def single():
    return dj.fit(Decay(), subject(0), FREE, starts=1)


@pytest.fixture(scope="module")
def results(single):
    """Each kind of result, with the number of main panels in its plot."""
    ts = np.arange(1.0, 61)
    u = np.sign(np.sin(ts / 4))
    y = np.convolve(u, [0, 0, 0.5, 0.3])[:60] + 0.01 * np.random.default_rng(0).normal(size=60)
    model = linear.Model(linear.first_order(1, 2, 1), measurement_sd=0.1)
    orders = {"max_delay": 2, "input_order": 1, "output_order": 1}
    noise = {key: dj.noise.normal(ys, 0.1) for key, ys in subject(0).ys.items()}
    return {
        "fit": (single, 2),
        "band": (single.predict(TS), 2),
        "profile": (single.profile("rate"), 1),
        "sweep": (
            dj.sweep(Decay(), dj.Data.from_noise(TS, noise), FREE, gamma=[0.2, 1], starts=1),
            1,
        ),
        "linear": (linear.fit(model, linear.Record(ts, u, y), {"plant": (0.1, 5)}, starts=1), 1),
        "multimodel": (multimodel.fit(u, y, ts / 60, operating_points=[0, 1], **orders), 1),
    }


@pytest.fixture(autouse=True)
def close_figures():
    yield
    pyplot.close("all")


def html_rows(result):
    page = ElementTree.fromstring(result._repr_html_())
    return [[cell.text or "" for cell in row] for row in page.iter("tr")]


def line(panel, label):
    return next(one for one in panel.lines if one.get_label() == label)


def test_each_subject_has_a_row(study):
    rows = {text.split()[0]: text.split(maxsplit=3)[1:] for text in str(study).splitlines()}
    shown = np.array([rows[name][:2] for name in NAMES[:-1]], float).T
    assert_allclose(shown, [study.params["rate"][:-1], study.stderr["rate"][:-1]], rtol=5e-3)
    assert rows["S11"] == ["0.77", "-", "rate at its upper bound"] and "history" in rows


def test_names_appear_when_all_parameters_are_shared():
    assert "Experiment: Ann" in str(dj.fit(Decay(), subject(0, "Ann"), FREE, starts=1))


def test_many_experiments_without_names_get_rows_too():
    assert ["experiment 11", "0.77"] in [row[:2] for row in html_rows(fit_subjects([None] * 12))]


def test_a_large_study_keeps_its_other_parameters_in_view():
    count, names = 120 * 14, [f"p{k}" for k in range(14)]
    values = np.arange(count + 2.0)
    table = ParameterTable(["shared", *["own"] * count, "sd"], *[values] * 5, values < 0)
    positions = 1 + np.arange(count).reshape(14, 120).T
    blocks = table.blocks(Experiments([f"S{k}" for k in range(120)], names, positions))
    main, spread, *each = (block for block in blocks if isinstance(block, Grid))
    assert [row[0] for row in main.rows] == ["shared", "sd"]
    assert spread.rows[1][:5] == ["p1", "121", "180.5", "240", "various"]
    assert [grid.rows[119][1] for grid in each] == ["120", "600", "1080"]
    assert str(each[0]).endswith("and 80 more") and "p12, p13" in str(blocks[-1])


def test_html_is_escaped_and_has_rows_that_the_text_leaves_out(study):
    class Example(Printed):
        def _report(self):
            return ["a < b", Grid(["<i>"], [[str(k)] for k in range(1002)]), Alert("c & d")]

    assert html_rows(Example())[0] == ["<i>"] and html_rows(Example())[-1] == ["999"]
    assert "and 2 more" in Example()._repr_html_() and str(Example()).endswith("Warning: c & d")
    assert [row[0] for row in html_rows(study)[-12:]] == NAMES


@pytest.mark.parametrize("kind", ["fit", "profile", "sweep", "linear", "multimodel"])
def test_html_says_what_the_text_says(results, kind):
    result, _ = results[kind]
    page = ElementTree.fromstring(result._repr_html_())
    assert " ".join(page.itertext()).split() == str(result).split()
    assert bool(html_rows(result)) == (kind != "profile")


@pytest.mark.parametrize("kind", ["fit", "band", "profile", "sweep", "linear", "multimodel"])
def test_every_plot_takes_labels_scales_and_axes(results, kind, tmp_path):
    (result, count), options = results[kind], {"xlabel": "days", "ylabel": "mg", "log": "xy"}
    own = result.plot(**options)
    assert "days" in [panel.get_xlabel() for panel in own.axes]
    assert [p.get_yscale() for p in own.axes if p.get_ylabel() == "mg"] == ["log"] * count
    figure, axes = pyplot.subplots(1, 3)
    assert result.plot(tmp_path / "a.png", ax=axes, **options) is figure
    assert [panel.has_data() for panel in axes] == [k < count for k in range(3)]
    assert (axes[0].get_xlabel(), axes[0].get_ylabel(), axes[0].get_xscale()) == (
        "days",
        "mg",
        "log",
    )
    assert pyplot.get_fignums() == [own.number, figure.number] and (tmp_path / "a.png").exists()


def test_each_subject_has_panels(study):
    figure = study.plot(experiments=[NAMES[1], 5], ylabel={"gone": "cleared"})
    figure.savefig(io.BytesIO())
    assert [panel.get_ylabel() for panel in figure.axes] == ["drug", "cleared"] * 2
    assert figure.axes[2].get_title() == "S5"
    ts, curve = line(figure.axes[2], "fitted").get_data()
    assert_allclose(curve, study.params["history"] * np.exp(-study.params["rate"][5] * ts), 1e-4)
    assert len(study.plot().axes) == 24


def test_a_large_study_says_that_it_shows_only_some(study, monkeypatch):
    monkeypatch.setattr("delayjax._estimation.curves._MOST_PANELS", 4)
    figure = study.plot()
    assert len(figure.axes) == 4 and "first 2 of 12" in figure.get_suptitle()
    assert len(study.plot(experiments=range(3)).axes) == 6


def test_subjects_share_axes_that_are_too_few_for_each(study):
    _, axes = pyplot.subplots(1, 2)
    axes[0].set_ylabel("mine")
    study.plot(experiments=["S2", "S3"], ax=axes)
    assert [text.get_text() for text in axes[0].get_legend().get_texts()] == ["S2", "S3"]
    assert [panel.get_ylabel() for panel in axes] == ["mine", "gone"]


def test_the_curve_and_its_band_are_those_of_predict(single, monkeypatch):
    def lopsided(self, ts, level=0.95, experiment=0):
        ys, low, high = (dict.fromkeys(("drug", "gone"), 0 * ts + y) for y in (5, 4, 900))
        return dj.Band(ts, ys, low, high, low, high, None)

    monkeypatch.setattr(dj.Fit, "predict", lopsided)
    panel = single.plot().axes[0]
    assert set(line(panel, "fitted").get_ydata()) == {5} and panel.get_ylim()[1] < 20
    assert set(panel.collections[-1].get_paths()[0].vertices[:, 1]) == {4, 900}
    assert not single.plot(band=False).axes[0].collections


def test_a_fit_without_standard_errors_has_a_curve():
    cost = dj.Cost(lambda ys: jnp.sum((ys["drug"][-1] - 2) ** 2))
    fit = dj.fit(Decay(), dj.Data(TS), {"rate": (0.1, 1)}, objective=cost, starts=1)
    assert_allclose(line(fit.plot(log=True).axes[0], "fitted").get_ydata()[-1], 2, rtol=1e-3)


def test_limits_have_their_own_markers_and_no_residuals(single):
    ys = subject(0).ys
    data = dj.Data(TS, ys, below={"drug": TS > 3.2}, above={"drug": TS < 0.7})
    fit = eqx.tree_at(lambda fit: fit._problem.datas[0], single, data)
    figure = fit.plot()
    for panel in figure.axes[0], fit.predict(TS).plot().axes[0]:
        below, above = line(panel, "below the limit"), line(panel, "above the limit")
        assert (below.get_marker(), below.get_xdata().tolist()) == ("v", [3.5, 4])
        assert (above.get_marker(), above.get_xdata().tolist()) == ("^", [0.5])
    assert np.isfinite(figure.axes[2].lines[0].get_xydata()[:, 1]).sum() == 5


def test_a_log_axis_admits_to_values_that_it_hides(results):
    panel = results["linear"][0].plot(log=True).axes[0]
    assert panel.texts[0].get_text().endswith("values ≤ 0 not shown")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"experiments": ["S99"]}, "no experiment 'S99'.*'S2'"),
        ({"experiments": 12}, "positions from 0 to 11"),
        ({"experiments": []}, "experiments is empty"),
        ({"log": "z"}, "log must be"),
        ({"experiments": 0, "ylabel": {"virus": "x"}}, r"labels for \['drug', 'gone'\]"),
        ({"ax": "left"}, "ax must be a matplotlib Axes"),
    ],
)
def test_bad_options_are_named_and_leave_no_figure(study, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        study.plot(**options)
    assert pyplot.get_fignums() == []


def test_too_few_axes_are_refused(single):
    with pytest.raises(ValueError, match="ax has 1 axes, but the plot needs 2"):
        single.plot(ax=pyplot.gca())
    with pytest.raises(TypeError, match="Give axes as ax="):
        single.plot(pyplot.gca())
