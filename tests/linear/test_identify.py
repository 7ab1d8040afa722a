import json

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import signal
from scipy.optimize import curve_fit

import delayjax as dj
from delayjax import linear
from delayjax._cli import main
from delayjax.examples import siso

TS = np.arange(120.0)
U = np.where(TS >= 10, 30.0, 20.0)


def step(t, gain, lag, dead_time, offset):
    return offset - 10 * gain * np.expm1(-np.maximum(t - 10 - dead_time, 0) / lag)


Y = step(TS, -0.8, 12, 31.4, 55) + 0.05 * np.random.default_rng(0).normal(size=TS.size)


def test_a_step_test_matches_scipy_with_its_errors():
    fit = linear.identify(linear.Record(TS, U, Y))
    best, covariance = curve_fit(step, TS, Y, [-0.8, 12, 31.4, 55])
    assert fit.converged and fit.warnings == []
    assert_allclose(np.hstack(list(fit.params.values())), best, rtol=1e-6)
    assert_allclose(fit.covariance, covariance, rtol=1e-3, atol=1e-10)
    assert_allclose(fit.aic, 120 * np.log(2 * np.pi * np.e * fit.cost / 120) + 10)
    other = linear.Record(TS, U + 5, step(TS, -0.8, 12, 31.4, 51))
    assert fit.validate(other).rms < 0.03
    system, dead_time = fit.to_scipy()
    assert_allclose([dead_time, system.poles[0]], [best[2], -1 / best[1]], rtol=1e-6)
    assert_allclose(fit.to_control().system.dcgain(), best[0], rtol=1e-6)
    _, response = signal.freqresp(fit.to_scipy(pade=6).system, [0.05])
    assert_allclose(response, best[0] * np.exp(-0.05j * best[2]) / (1 + 0.05j * best[1]), rtol=1e-5)


@pytest.mark.parametrize(
    ("u", "y", "options", "words"),
    [
        (0 * U, Y, {}, "input_before"),
        (50 + 0.05 * np.random.default_rng(0).normal(size=U.shape), Y, {}, "only jitters"),
        (U, Y + 3 * np.exp(-TS / 6), {}, "start at rest"),
        (U, Y, {"max_dead_time": 25}, "upper bound"),
        (U, Y + 0.2 * np.sin(TS / 3), {}, "aren't white"),
        (U, Y + 30 * (TS == 77), {}, "Sample 77"),
        (np.column_stack([U, 2 * U]), Y, {}, "move together"),
    ],
)
def test_warnings(u, y, options, words):
    assert words in " ".join(linear.identify(linear.Record(TS, u, y), **options).warnings)


def test_a_minimum_on_a_kink_counts_as_converged():
    y = step(TS, -0.8, 12, 31, 55) + 0.3 * (TS == 41)
    fit = linear.identify(linear.Record(TS, U, y))
    assert fit.converged and fit.params["plant.dead_time"] == pytest.approx(31, abs=1e-3)


def test_a_long_dead_time_and_the_noise_are_found_without_a_start():
    truth = linear.Model(linear.second_order(1, 3, 1, 61.3), linear.first_order(0.2, 1), 0.2)
    u = siso.simulated_record().u
    record = linear.Record(0.25, u, linear.simulate(truth, linear.Record(0.25, u, None, 0), 3), 0)
    fit = linear.identify(record, poles=2, noise="first-order", offset=0)
    values, errors = (np.hstack(list(group.values())) for group in (fit.params, fit.stderr))
    assert fit.converged and fit.cost <= linear.cost(truth, record)
    assert (abs(values - [1, 3, 1, 61.3, 0.2, 1, 0.2]) < 3 * errors).all()


@pytest.mark.slow
def test_errors_of_a_long_horizon_match_the_spread_over_a_batch():
    def record(y):
        return linear.Record(0.25, u, y, 0)

    def gain(key):
        y, free = linear.simulate(truth, record(None), key), {"plant.gain": None}
        fit = linear.fit(truth, record(y), free, criterion=linear.LeastSquares(10), starts=1)
        return fit.params["plant.gain"], fit.stderr["plant.gain"]

    truth, u = siso.system(), siso.simulated_record().u
    gains, errors = jax.vmap(gain)(jax.random.split(jax.random.key(0), 200))
    assert np.mean(errors) == pytest.approx(float(gains.std()), rel=0.2)


@pytest.mark.field
def test_the_reference_record(field_data):
    table = dj.read_table(field_data.parent / "reference" / "siso.csv")
    record, truth = linear.Record(table["t"], table["u"], table["y"], 0), siso.system()
    assert_allclose(linear.cost(truth, record), -89.337320873544, rtol=1e-9)
    assert_allclose(
        linear.cost(truth, record, linear.Likelihood(200, True)), -15934.7452407854, 1e-9
    )
    assert linear.identify(record, poles=2, noise="first-order", offset=0).cost <= -89.9392


def command(capsys, path, options):
    status = main(["identify", str(path), *options.split()])
    return status, *capsys.readouterr()


def test_the_command(tmp_path, capsys):
    path, names = tmp_path / "log.csv", "Time;_valve $a$;Level $\\nope$"
    np.savetxt(path, np.column_stack([TS, U, Y]), delimiter=";", header=names, comments="")
    status, out, err = command(capsys, path, f"--input 1 --output 2 --json --plot {tmp_path}/a.png")
    assert status == 0 and err == "" and (tmp_path / "a.png").exists()
    assert json.loads(out)["dead_time"] == pytest.approx(31.4, abs=0.2)
    for options, words in {
        "--input valve --output 2": 'no column "valve"',
        "--input 1 --output 7": "columns 0 to 2",
        "--input 1 --output 1": "twice",
        "--input 1 --output 2 --dt 0": "positive",
        "--input 1 --output 2 --poles 0": "poles",
        "--input 1 --output 2 --skip 118": "usable",
        f"--input 1 --output 2 --plot {path}": ".png",
    }.items():
        status, out, err = command(capsys, path, options)
        assert status == 2 and out == "" and words in err and err.count("\n") == 1


HEATER, STEP = "--input Q1 --output T1", "tclab-kantor/step-test-data.csv"
BARE, DRYER = "--time 0 --input 1 --output 2", "--dt 0.08 --input 0 --output 1 --poles 2 --skip 30"


@pytest.mark.field
@pytest.mark.slow
@pytest.mark.parametrize(
    ("file", "options", "expected"),
    [
        (
            "tclab-kantor/Model_Data.csv",
            f"{HEATER} --input-before 0",
            [0.641, 24.42, 154.48, 21.554],
        ),
        # SciPy finds both valleys: sums of squares 53.917 and, on the kink's other side, 53.838.
        (STEP, f"{HEATER} --max-dead-time 19", [0.6878, 18.96, 146.24, 21.383]),
        (STEP, HEATER, [0.68666, 19.338, 146.04, 21.437]),
        (STEP, f"{HEATER} --poles 2", [0.6954, 0, 141.41, 19.689, 20.911]),
        ("tclab-apmonitor/data_step_test.csv", BARE, [0.3607, 14.24, 138.09, 299.72]),
        ("tclab-apmonitor/data_step_test.xlsx", BARE, [0.3607, 14.24, 138.09, 299.72]),
        ("hair-dryer/dryer.dat", DRYER, [0.936, 0.158, 0.259, 0.132]),
    ],
)
def test_real_logs(field_data, capsys, file, options, expected):
    found = json.loads(command(capsys, field_data / file, f"{options} --json")[1])
    values = [found["gain"], found["dead_time"], *found["time_constants"], found["offset"]]
    assert_allclose(values[: len(expected)], expected, rtol=0.005)


@pytest.mark.field
@pytest.mark.slow
def test_a_published_fit_and_two_heaters(field_data):
    table = dj.read_table(field_data / "tclab-kantor/Model_Data.csv")
    fit = linear.identify(linear.Record(table["Time"], table["Q1"], table["T1"], 0), offset=21)
    assert_allclose(np.hstack(list(fit.params.values())), [0.652073, 154.479, 21.7721], rtol=1e-4)
    table = dj.read_table(field_data / "tclab-apmonitor/mimo_gekko_data.txt")
    u, y = (np.column_stack([table[k], table[k + 1]]) for k in (1, 3))
    fit = linear.identify(linear.Record(table["time"], u, y, 0))
    assert fit.converged and fit.model.shape == (2, 2) and (fit.validate().fit_percent > 95).all()
