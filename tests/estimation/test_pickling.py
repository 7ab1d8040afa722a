"""Every result of a delay model works as before once it is copied, or pickled and sent away."""

import copy
import pickle
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest

import delayjax as dj

from .closed_forms import ExactRamp
from .ramp import TS, Ramp, ramp

FREE = {"delay": (0.9, 3.0)}
TRUTH = (2.0, 1.13, 0.8)
START = (2.0, 1.2, 0.8)


def noisy_data():
    return dj.Data.from_noise(TS, dj.noise.normal(ramp(TS, *TRUTH), 0.01))


def noisy_fit(kind):
    return dj.fit(kind(*START), noisy_data(), FREE, starts=1)


def copies(result):
    return [pickle.loads(pickle.dumps(result)), copy.deepcopy(result), copy.copy(result)]


@pytest.mark.slow
def test_a_copied_solution_or_fit_can_be_printed_and_used():
    solution = dj.solve(Ramp(*TRUTH), TS)
    fit = noisy_fit(Ramp)
    for twin in copies(solution):
        assert str(twin) == str(solution)
        assert jax.tree.structure(twin) == jax.tree.structure(solution)
        np.testing.assert_allclose(twin.evaluate(TS), solution.xs, rtol=1e-12)
    for twin in copies(fit):
        assert str(twin) == str(fit)
        assert twin.model.delay == fit.model.delay


def uses(results):
    numbers = [
        results["solved fit"].predict(TS).high,
        results["solution"].evaluate(1.0),
        results["fit"].noise_study(100).mean,
    ]
    return [str(result) for result in results.values()], [np.asarray(x) for x in numbers]


def assert_same_uses(results, expected):
    reports, numbers = uses(results)
    expected_reports, expected_numbers = expected
    assert reports == expected_reports
    for found, wanted in zip(numbers, expected_numbers, strict=True):
        np.testing.assert_allclose(found, wanted, rtol=1e-8)  # another process compiles anew


@pytest.mark.slow
def test_every_result_works_in_another_process(tmp_path):
    fit = noisy_fit(ExactRamp)
    solution = dj.solve(Ramp(*TRUTH), TS)
    data = noisy_data()
    results = {
        "solution": solution,
        "status": solution.status,
        "data": data,
        "fit": fit,
        "solved fit": noisy_fit(Ramp),
        "profile": fit.profile("delay"),
        "band": fit.predict(TS),
        "refits": fit.refit(8),
        "study": fit.noise_study(100),
        "sweep": dj.sweep(ExactRamp(*START), data, FREE, gamma=[0.5, 1.0], starts=1),
        "check": dj.check_gradients(Ramp(*START), TS),
        "costate": dj.costate(Ramp(*START), TS, lambda ys: ys.sum(), TS),
    }
    expected = uses(results)
    assert_same_uses(copy.deepcopy(results), expected)
    (tmp_path / "results").write_bytes(pickle.dumps((results, expected)))
    script = (
        "import pickle, sys, tests.conftest;"
        "from tests.compiler import set_optimising; set_optimising(False);"
        "from tests.estimation.test_pickling import assert_same_uses;"
        "assert_same_uses(*pickle.load(open(sys.argv[1], 'rb')))"
    )
    root = Path(__file__).parents[2]
    subprocess.run([sys.executable, "-c", script, tmp_path / "results"], check=True, cwd=root)
