"""The fits in this folder's files, and the models that those need as `like`.

Every later release must open these files, so never write one again or change a model's equations.
To add a file, add its fit to `FITS`, and run `python -m tests.saved.fits`.
"""

import functools
import json
from pathlib import Path

import jax
import numpy as np

import delayjax as dj
from delayjax import linear, multimodel
from delayjax._inference.archive import VERSION
from delayjax._inference.report import plain

FOLDER = Path(__file__).parent
TS = np.linspace(0.2, 2, 10)
QUICK = {"starts": 1, "rtol": 1e-6}  # this tolerance takes the method that compiles sooner


class Decay(dj.Model):
    rate: float
    history: float = 1.0

    def dynamics(self, t, x, ctx):
        return -self.rate * x


class Tank(dj.Model):
    delay: float
    rate: float
    feed: dj.Signal
    history: float = 1.0
    outlets: int = 1

    def delays(self):
        return [self.delay]

    def inputs(self):
        return [self.feed]

    def dynamics(self, t, x, ctx):
        return ctx.inputs[0] - self.outlets * self.rate * ctx.lagged[0]

    def output(self, t, x, ctx):
        return {"level": x, "flow": self.rate * ctx.lagged[0]}


def any_tank():
    """None of its numbers is that of the fit."""
    return Tank(9.0, 9.0, dj.Signal([0], [9]), 9.0)


def tank_outputs(ts, delay, rate, feed):
    """By the method of steps, for a constant feed and up to twice the delay."""
    late, slope = np.maximum(ts - delay, 0), feed - rate
    return {"level": 1 + slope * (ts - rate * late**2 / 2), "flow": rate * (1 + slope * late)}


@functools.cache
def delay_fit():
    """Two named experiments of different lengths, with dict outputs, a gap and signals."""
    rng, models, datas = np.random.default_rng(0), [], []
    for name, ts, rate, feed in (("north", TS, 0.8, 0.2), ("south", TS[:8], 0.5, 1.5)):
        exact = tank_outputs(ts, 1.1, rate, feed)
        ys = {key: values + 0.01 * rng.normal(size=ts.size) for key, values in exact.items()}
        ys["flow"][3] = np.nan
        datas.append(dj.Data(ts, ys, sigma=0.01, name=name))
        models.append(Tank(1.05, 0.6, dj.Signal([-1], [feed])))
    free = {"rate": (0, None), "delay": (0.5, 2)}
    return dj.fit(models, datas, free, per_experiment=["rate"], **QUICK)


def skewed_data():
    noise = dj.noise.gamma(4.0, 0.05, TS.size) + dj.noise.normal(0, 0.01, TS.size).cumsum(0)
    return dj.Data.from_noise(TS, noise + np.exp(-TS))


@functools.cache
def robust_fit():
    return dj.fit(
        Decay(0.5), skewed_data(), {"rate": (0, 3)}, objective=dj.MinVariance(0.1), **QUICK
    )


@functools.cache
def likelihood_fit():
    """With a fitted noise level and a limit of detection."""
    ys = np.exp(-TS + 0.1 * np.random.default_rng(0).normal(size=TS.size))
    data, objective = dj.Data(TS, np.maximum(ys, 0.2), below=ys < 0.2), dj.Likelihood("log-normal")
    return dj.fit(Decay(0.5), data, {"rate": (0, 3)}, objective=objective, **QUICK)


class Feedback(dj.Model):
    """It has no history."""

    delay: float
    gain: float

    def delays(self):
        return [self.delay]

    def dynamics(self, t, x, ctx):
        return -self.gain * ctx.lagged[0]


@functools.cache
def path_fit():
    """An estimated history, by multiple shooting. sin(t) solves it for a delay of pi / 2."""
    ts = np.linspace(0, 15, 60)
    data = dj.Data(ts, np.sin(ts) + 0.02 * np.random.default_rng(0).normal(size=ts.size))
    free = {"delay": (1, 2), "gain": (0.5, 2)}
    return dj.fit(Feedback(1.5, 0.9), data, free, history="estimate", shooting="multiple", **QUICK)


def signals():
    rng = np.random.default_rng(0)
    u = np.sign(np.sin(np.arange(60) / 4 + 1)) + 0.3 * rng.normal(size=60)
    y = np.convolve(u, [0, 0, *0.6 ** np.arange(30)])[:60] + 0.02 * rng.normal(size=60)
    return u, y, np.arange(60) / 60


def record():
    u, y, _ = signals()
    return linear.Record(1.0, u, np.where(np.arange(60) == 20, np.nan, y), 0)


@functools.cache
def linear_fit():
    model = linear.Model(linear.first_order(2, 2, 1.3), measurement_sd=0.1)
    free = {"plant": (0, 5), "measurement_sd": (1e-3, 1)}
    prior = {"plant.gain": 2.5, "measurement_sd": 0.02}
    criterion = linear.Posterior(mean=prior, covariance=[1.0, 0.01])
    return linear.fit(model, record(), free, criterion=criterion, skip=2, starts=1)


@functools.cache
def identified_fit():
    """A step test with a dropout, for which the structures were compared."""
    ts = np.arange(60.0)
    response = -8 * np.expm1(-np.maximum(ts - 17.4, 0) / 6)
    y = 55 + response + 0.05 * np.random.default_rng(0).normal(size=ts.size)
    y[40] = -9999
    return linear.identify(linear.Record(ts, np.where(ts >= 10, 30.0, 20.0), y), model="auto")


@functools.cache
def multimodel_fit():
    orders = {"max_delay": 2, "input_order": 1, "output_order": 1}
    return multimodel.fit(*signals(), operating_points=[0, 1], max_iterations=50, **orders)


FITS = {
    "delay": delay_fit,
    "robust": robust_fit,
    "likelihood": likelihood_fit,
    "path": path_fit,
    "linear": linear_fit,
    "identified": identified_fit,
    "multimodel": multimodel_fit,
}


def like(name):
    models = {
        "delay": any_tank(),
        "robust": Decay(9.0, 9.0),
        "likelihood": Decay(9.0, 9.0),
        "path": Feedback(9.0, 9.0),
    }
    return models.get(name)


def results(name, fit):
    """What a fit must still say in later releases, whose reports may be worded differently."""
    if name == "multimodel":
        numbers = [fit.coefficients, fit.delay_posterior, fit.predict(*signals())[5:10]]
    elif name == "robust":
        numbers = [fit.params["rate"], fit.mean, fit.variance, fit.budget]
    else:
        numbers = [*jax.tree.leaves((fit.params, fit.stderr)), fit.cost]
    if name == "likelihood":
        numbers.append(fit.noise["sd"])
    if name == "path":
        # One time in the estimated history, one in the record, and one in the future.
        numbers += [fit.aic, fit.residuals[::10], fit.predict([-0.5, 7.1, 16.0]).ys]
    if name == "identified":
        numbers += [fit.aic, *jax.tree.leaves(fit.interval())]
    return plain(np.concatenate([np.ravel(part) for part in numbers]))


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    for name, make in FITS.items():
        if not (path := FOLDER / f"{name}-v{VERSION}.fit").exists():
            make().save(path)
            path.with_suffix(".json").write_text(json.dumps(results(name, make()), indent=1) + "\n")
