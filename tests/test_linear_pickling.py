"""Signals, tables, and linear and multimodel objects work as before once pickled or copied."""

import copy
import pickle
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest
from numpy.testing import assert_equal

import delayjax as dj
from delayjax import linear, multimodel

# The other process compiles with XLA's default settings, and must agree to the last bit.
pytestmark = pytest.mark.optimised

TS = np.arange(60.0)
U = np.sign(np.sin(TS / 4 + 1))
Y = np.convolve(U, [0, 0, 0.5, 0.3, 0.1])[:60] + 0.01 * np.random.default_rng(0).normal(size=60)
Z = TS / 60


# Pickle stores a function by its name, so these can't be lambdas.
def drift(x, u, noise):
    return x + noise


def reading(x, u):
    return x


def record():
    return linear.Record(TS, U, Y)


def model():
    return linear.Model(linear.first_order(1, 2, 1), measurement_sd=0.1)


def table(folder):
    (folder / "log.csv").write_text("Rig 3\ntime;y\n10:00:00;1,5\n10:00:02;2,5\n")
    return dj.read_table(folder / "log.csv")


def readings():
    noise = {"process_covariance": 0.01, "reading_covariance": 0.1}
    start = {"initial_mean": 0, "initial_covariance": 0.1}
    return [
        multimodel.Readings(Z, multimodel.LinearSchedule(0.9, None, 1, **noise)),
        multimodel.Readings(
            Z, multimodel.NonlinearSchedule(drift, reading, **noise, **start, particles=100, key=3)
        ),
    ]


def drawn(figure):
    """The points of every line in a figure."""
    from matplotlib import pyplot

    pyplot.close(figure)
    return [line.get_xydata() for panel in figure.axes for line in panel.lines]


PRIOR = {"mean": {"plant.gain": 1.0, "offset": 0.0}, "covariance": [1.0, 4.0]}
ORDERS = {"max_delay": 1, "input_order": 1, "output_order": 1}

# For each kind of object: how to make one in a folder, and what to ask of it.
CASES = {
    "Signal": (lambda _: dj.Signal(TS, Y, "linear", 0).delayed(1.5), lambda s: (str(s), s(TS))),
    "Table": (table, lambda t: (str(t), t["time"], t["y"], t.text(1), t.lines)),
    "Record": (lambda _: record(), lambda r: (str(r), linear.simulate(model(), r))),
    "elements": (
        lambda _: [
            linear.TransferFunction([1], [2, 1, 0], 1),
            linear.second_order(1, 3, 1, 2),
            linear.Oscillator(1, 2, 0.5),
            linear.Integrator(1),
        ],
        lambda elements: [(str(e), e.coefficients(), e.dead_time) for e in elements],
    ),
    "models": (
        lambda _: [model(), linear.StateSpace(0.5, 1, 1, Rww=1, Rvv=1, dt=1)],
        lambda models: [(str(m), linear.simulate(m, record())) for m in models],
    ),
    "criteria": (
        lambda _: [linear.LeastSquares(3, True), linear.Likelihood(), linear.Posterior(**PRIOR)],
        lambda criteria: (str(criteria), linear.cost(model(), record(), criteria[-1])),
    ),
    "Gaussian": (lambda _: linear.predict(model(), record()), lambda g: (g.mean, g.covariance)),
    "Validation": (lambda _: linear.validate(model(), record()), lambda v: (str(v), v.residuals)),
    "Converted": (
        lambda _: linear.to_scipy(model().plant),
        lambda converted: (converted.system.poles, converted.dead_time),
    ),
    "linear.Fit": (
        lambda _: linear.fit(model(), record(), {"plant": (0.1, 5)}, starts=1),
        lambda fit: (
            str(fit),
            fit.to_dict(),
            fit.interval(),
            linear.predict(fit.model, record()),
            drawn(fit.plot()),
        ),
    ),
    "Readings": (lambda _: readings(), lambda both: [multimodel.smooth(r) for r in both]),
    "Smoothed": (lambda _: multimodel.smooth(Z), lambda smoothed: (smoothed.mean, smoothed.sd)),
    "multimodel.Fit": (
        lambda _: multimodel.fit(U, Y, Z, operating_points=[0, 1], **ORDERS),
        lambda fit: (str(fit), fit.to_dict(), fit.predict(U, Y, Z), drawn(fit.plot())),
    ),
}


def answers(name, thing):
    _, ask = CASES[name]
    return [np.asarray(leaf) for leaf in jax.tree.leaves(ask(thing))]


def answer_in_folder(folder):
    """Load each pickle in the folder, and store its answers, or its error, beside it."""
    for path in Path(folder).glob("*.pickle"):
        try:
            found = answers(path.stem, pickle.loads(path.read_bytes()))
        except Exception as error:
            found = repr(error)
        path.with_suffix(".answers").write_bytes(pickle.dumps(found))


@pytest.fixture(scope="module")
def originals(tmp_path_factory):
    folder = tmp_path_factory.mktemp("originals")
    return {name: make(folder) for name, (make, _) in CASES.items()}


@pytest.fixture(scope="module")
def answers_elsewhere(originals, tmp_path_factory):
    """The answers of all objects from one other process, as starting one takes seconds."""
    folder = tmp_path_factory.mktemp("pickles")
    for name, thing in originals.items():
        (folder / f"{name}.pickle").write_bytes(pickle.dumps(thing))
    script = f"import sys, tests.conftest, {__name__} as m; m.answer_in_folder(sys.argv[1])"
    subprocess.run(
        [sys.executable, "-c", script, folder], cwd=Path(__file__).parents[1], check=True
    )
    return {path.stem: pickle.loads(path.read_bytes()) for path in folder.glob("*.answers")}


@pytest.mark.parametrize("name", CASES)
@pytest.mark.slow
def test_a_copy_answers_as_the_original_does(name, originals):
    thing = originals[name]
    expected = answers(name, thing)
    for copied in (copy.deepcopy(thing), pickle.loads(pickle.dumps(thing))):
        assert_equal(answers(name, copied), expected)


@pytest.mark.parametrize("name", CASES)
@pytest.mark.slow
def test_a_pickle_answers_alike_in_another_process(name, originals, answers_elsewhere):
    found = answers_elsewhere[name]
    assert not isinstance(found, str), found
    assert_equal(found, answers(name, originals[name]))
