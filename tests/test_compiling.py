"""A model is compiled once, whatever is then asked of it."""

import os
import subprocess
import sys
from contextlib import contextmanager

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import curve_fit

import delayjax as dj
from delayjax import linear
from tests.estimation.ramp import Ramp
from tests.linear.plants import noise, response, step


@contextmanager
def compilations():
    """The names of the programs that are compiled within the block."""
    names = []

    def note(event, _seconds, fun_name="", **_):
        if event.endswith("backend_compile_duration"):
            names.append(fun_name)

    jax.monitoring.register_event_duration_secs_listener(note)
    try:
        yield names
    finally:
        jax.monitoring.unregister_event_duration_listener(note)


def exact(t, delay=1.0, rate=0.5, level=2.0):
    """`Ramp`'s solution, up to twice the delay."""
    return level * (1 - rate * np.maximum(t, 0) + (rate * np.maximum(t - delay, 0)) ** 2 / 2)


TS = np.linspace(0.05, 1.8, 40)
YS = exact(TS) + 0.002 * np.random.default_rng(0).normal(size=40)
FREE = {"delay": (0.9, 1.5), "rate": (0.1, 1)}


def test_nothing_that_follows_a_fit_compiles_again():
    fit = dj.fit(Ramp(2.0, 1.2, 0.3), dj.Data(TS, YS), FREE)
    with compilations() as names:
        str(fit)
        fewer = dj.fit(Ramp(2.0, 1.2, 0.3), dj.Data(TS[7:], YS[7:]), FREE)
        other = dj.fit(Ramp(1.0, 1.0, 0.5), dj.Data(TS, YS), {"level": (0, 9)}, starts=1)
        band = fit.predict(np.linspace(0, 1.8, 300))
        fit.profile("delay"), fit.plot()
    assert names == []
    assert_allclose(
        list(fewer.params.values()), curve_fit(exact, TS[7:], YS[7:], [1, 0.5])[0], 1e-6
    )
    assert other.params["level"] == pytest.approx(2 * (YS @ exact(TS)) / (exact(TS) @ exact(TS)))
    assert_allclose(band.ys, exact(band.ts, *fit.params.values()), atol=1e-8)
    with compilations() as names:
        spread = fit.bootstrap(200).std["delay"]
    assert not any("program" in name for name in names) and len(names) < 6
    assert spread == pytest.approx(fit.stderr["delay"], rel=0.2)


@pytest.mark.slow
def test_a_fixed_parameter_without_a_derivative_spoils_nothing():
    class Rooted(Ramp):
        leak: float = 0.0

        def dynamics(self, t, x, ctx):
            return super().dynamics(t, x, ctx) - jnp.sqrt(self.leak) * x

    fit = dj.fit(Rooted(2.0, 1.2, 0.3), dj.Data(TS, YS), FREE, starts=1, method="dopri5")
    assert_allclose(list(fit.params.values()), curve_fit(exact, TS, YS, [1, 0.5])[0], 1e-6)


@pytest.mark.slow
def test_a_fixed_parameter_without_any_derivative_rule_spoils_nothing():
    class Calibrated(Ramp):
        reading: float = 4.0

        def history(self, t):
            level = jax.ShapeDtypeStruct((), float)
            return jax.pure_callback(np.sqrt, level, self.reading, vmap_method="sequential")

    fit = dj.fit(Calibrated(delay=1.2, rate=0.3), dj.Data(TS, YS), FREE, starts=1, method="dopri5")
    best, covariance = curve_fit(exact, TS, YS, [1, 0.5])
    assert fit.converged
    assert_allclose(list(fit.params.values()), best, 1e-6)
    assert_allclose(fit.covariance, covariance, 1e-3)


def test_evaluate_reads_the_steps_that_were_kept():
    solutions, ts = (
        [dj.solve(Ramp(2.0, 1.0, rate), TS) for rate in (0.5, 0.7)],
        np.linspace(0, 1.8, 12),
    )
    with compilations() as names:
        assert_allclose(solutions[0].evaluate(ts.reshape(3, 4)), exact(ts).reshape(3, 4), atol=1e-9)
    assert names == []
    assert_allclose(solutions[0].evaluate(ts - 1), exact(ts - 1), atol=1e-9)
    stacked = jax.tree.map(lambda *leaves: jnp.stack(leaves), *solutions)
    second = jax.tree.map(lambda leaf: leaf[1], stacked)
    assert_allclose(second.evaluate(ts), exact(ts, rate=0.7), atol=1e-9)


def test_identify_reuses_its_programs_for_a_log_of_another_length():
    def report(samples):
        u = step(samples)
        y = response("lags", u) + noise(np.random.default_rng(0), samples)
        return str(linear.identify(linear.Record(1.0, u, y)))

    report(600)
    with compilations() as names:
        assert "Verdict: good" in report(437)
    assert names == []


@pytest.mark.slow
def test_a_second_command_traces_nothing_and_a_damaged_cache_does_no_harm(tmp_path):
    def identify(samples):
        u = step(samples)
        y = response("lags", u) + noise(np.random.default_rng(0), samples)
        path, columns = tmp_path / "log.csv", np.c_[np.arange(samples), u, y]
        np.savetxt(path, columns, "%g", ",", header="t,u,y", comments="")
        command = [sys.executable, "-m", "delayjax", "identify", path, "--input=u", "--output=y"]
        variables = {"JAX_COMPILATION_CACHE_DIR": str(tmp_path), "JAX_LOG_COMPILES": "1"}
        options = {"capture_output": True, "text": True, "check": True}
        return subprocess.run(command, env=os.environ | variables, **options)

    assert "tracing to_keep" in identify(600).stderr
    second = identify(437)
    assert "tracing to_keep" not in second.stderr and "Verdict: good" in second.stdout
    for trace in (tmp_path / "traces").iterdir():
        trace.write_bytes(trace.read_bytes()[:100])
    third = identify(437)
    assert "tracing to_keep" in third.stderr and third.stdout == second.stdout
