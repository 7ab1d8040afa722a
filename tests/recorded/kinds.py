"""One small case of each kind of fit, and the results of it that `results.json` holds.

The file shows when a change to the code changes an answer. It is no proof that an answer is right:
the other tests compare with closed forms and with SciPy.

`python -m tests.recorded.kinds` records the cases that the file lacks, and leaves the others as
they are. If an answer is meant to change, delete its case from the file first, and say why in the
commit.

All cases of `dj.fit` have one model, one solver setting, the same free parameters and at most 64
samples, so that they share what is compiled.
"""

import json
import math
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import optax
from scipy.signal import lfilter

import delayjax as dj
from tests.estimation.ramp import Ramp
from tests.saved import fits as saved

FILE = Path(__file__).with_name("results.json")

TS = np.linspace(0.2, 8, 40)
FREE = {"delay": (0.5, 3), "rate": (0.05, 2)}
LEVEL = 200.0
DELAY = 1.13
DECAYING = 0.3
"""A rate at which the solution stays positive."""
OSCILLATING = 1.2
"""A rate at which it oscillates, and so sets the delay even if the history is unknown."""
START = Ramp(LEVEL, delay=1.0, rate=0.35)
OSCILLATING_START = Ramp(LEVEL, delay=1.05, rate=1.1)

KINDS = {}
"""For each name, a function that fits and returns the results."""


def kind(function):
    KINDS[function.__name__] = function
    return function


# Data


def exact(ts, rate=DECAYING):
    """`Ramp`'s solution at any time, by the method of steps."""
    total = np.ones_like(ts)
    for power in range(1, int(ts.max() / DELAY) + 2):
        elapsed = np.maximum(ts - (power - 1) * DELAY, 0)
        total += (-rate * elapsed) ** power / math.factorial(power)
    return LEVEL * total


def white_noise(size=TS.size, seed=0):
    return np.random.default_rng(seed).normal(size=size)


def measured(ts=TS, rate=DECAYING, seed=0):
    return exact(ts, rate) + 2 * white_noise(ts.size, seed)


def with_correlated_noise():
    return exact(TS) + lfilter([1], [1, -0.85], white_noise())


def skewed_data():
    """Its skewed noise grows with time, so the least mean and the least variance lie apart."""
    noise = dj.noise.gamma(2.0, TS / 2, TS.size)
    return dj.Data.from_noise(TS, noise + measured() - TS)


def experiments(rates):
    """Each is shorter than the one before."""
    datas = []
    for index, rate in enumerate(rates):
        ts = TS[: TS.size - 7 * index]
        datas.append(dj.Data(ts, measured(ts, rate, seed=index)))
    return datas


def local_fit(data, **options):
    return dj.fit(START, data, FREE, starts=1, **options)


# What is kept of a result


def estimates(fit):
    return {
        "params": fit.params,
        "cost": fit.cost,
        "converged": fit.converged,
        "warnings": fit.warnings,
    }


def with_errors(fit):
    return estimates(fit) | {"stderr": fit.stderr, "interval": fit.interval(), "aic": fit.aic}


def with_noise(fit):
    return with_errors(fit) | {"noise": fit.noise}


def with_moments(fit):
    return estimates(fit) | {"mean": fit.mean, "variance": fit.variance}


def loop_gain(model):
    return model.rate * model.delay


def profiles(fit):
    return {"profile": [fit.profile(held).interval for held in ("delay", loop_gain)]}


def derived(fit, function=loop_gain, **options):
    quantity = fit.derive(function, **options)
    return {"derived": quantity.value, "derived_stderr": quantity.stderr}


def band(fit, **options):
    """The edges are kept as distances from the curve, whose size would hide a change in them."""
    found = fit.predict([0.7, 3.3, 6.1], **options)
    edges = [found.low, found.high, found.sample_low, found.sample_high]
    return {"predicted": found.ys, "band": [edge - found.ys for edge in edges]}


def conclusions(fit):
    return with_noise(fit) | profiles(fit) | derived(fit) | band(fit)


def refitted(refits):
    return {"refits": refits.params, "failed": refits.failed}


def studied(study):
    return {"sample_mean": study.mean, "sample_variance": study.variance}


# Least squares


@kind
def least_squares():
    return conclusions(local_fit(dj.Data(TS, measured())))


@kind
def least_squares_searched():
    data = dj.Data(TS, measured(rate=OSCILLATING))
    return with_noise(dj.fit(Ramp(LEVEL, delay=2.8, rate=0.1), data, FREE))


@kind
def sigma_with_gaps():
    ys = np.where(np.arange(TS.size) % 7 == 3, np.nan, measured())
    return conclusions(local_fit(dj.Data(TS, ys, sigma=np.linspace(1.5, 2.5, TS.size))))


@kind
def relative():
    data = dj.Data(TS, exact(TS) * (1 + 0.03 * white_noise()))
    return conclusions(local_fit(data, objective=dj.LeastSquares(relative=True)))


@kind
def robust_loss():
    ys = measured()
    ys[[8, 25]] += 40
    objective = dj.LeastSquares(loss="huber", scale=3.0)
    return conclusions(local_fit(dj.Data(TS, ys), objective=objective))


@kind
def bootstrap():
    return refitted(local_fit(dj.Data(TS, measured())).bootstrap(6, key=1))


# Fits that warn


@kind
def at_a_bound():
    fit = dj.fit(START, dj.Data(TS, measured()), FREE | {"delay": (0.5, 1.05)}, starts=1)
    return with_errors(fit) | {"at_bound": fit.at_bound}


@kind
def not_identifiable():
    """The record ends before any delay within the bounds has passed."""
    ts = TS / 20
    return with_errors(local_fit(dj.Data(ts, measured(ts))))


@kind
def out_of_iterations():
    """Where it stops depends on the optimiser's steps, so no number is kept."""
    fit = local_fit(dj.Data(TS, measured()), max_iterations=1)
    return {"converged": fit.converged, "warnings": fit.warnings[:1]}


@kind
def correlated_residuals():
    return with_errors(local_fit(dj.Data(TS, with_correlated_noise())))


@kind
def sigma_too_small():
    return with_errors(local_fit(dj.Data(TS, measured(), sigma=0.5)))


# Likelihoods


@kind
def normal():
    return conclusions(local_fit(dj.Data(TS, measured()), objective=dj.Likelihood()))


@kind
def log_normal_with_limits():
    ys = exact(TS) * np.exp(0.05 * white_noise())
    data = dj.Data(TS, np.clip(ys, 8, 170), below=ys < 8, above=ys > 170)
    return conclusions(local_fit(data, objective=dj.Likelihood("log-normal")))


@kind
def poisson():
    counts = np.random.default_rng(0).poisson(exact(TS))
    return conclusions(local_fit(dj.Data(TS, counts), objective=dj.Likelihood("poisson")))


@kind
def likelihood_bootstrap():
    """Of normal errors, since JAX's Poisson draws differ between its versions."""
    fit = local_fit(dj.Data(TS, measured()), objective=dj.Likelihood())
    return refitted(fit.bootstrap(4, key=1))


@kind
def negative_binomial():
    counts = np.random.default_rng(0).negative_binomial(20, 20 / (20 + exact(TS)))
    return conclusions(local_fit(dj.Data(TS, counts), objective=dj.Likelihood("negative-binomial")))


@kind
def correlated():
    data = dj.Data(TS, with_correlated_noise())
    return conclusions(local_fit(data, objective=dj.Likelihood(correlated=True)))


@kind
def comparison():
    data = dj.Data(TS, measured())
    fixed_delay = dj.fit(START, data, FREE | {"delay": (1.0, 1.0)}, starts=1)
    found = dj.compare({"free": local_fit(data), "fixed": fixed_delay})
    return {
        "best": found.best,
        "aic": found.aic,
        "bic": found.bic,
        "weights": found.weights,
        "p_values": {" against ".join(pair): p for pair, p in found.p_values.items()},
    }


# Other objectives


def log_cosh(ys):
    residuals = (ys - measured()) / 2
    return jnp.sum(jnp.logaddexp(residuals, -residuals))


@kind
def cost():
    return estimates(local_fit(dj.Data(TS), objective=dj.Cost(log_cosh)))


@kind
def mean_variance():
    fit = local_fit(skewed_data(), objective=dj.MeanVariance(0.5))
    return with_moments(fit) | studied(fit.noise_study(500, key=1)) | refitted(fit.refit(4, key=1))


@kind
def min_variance():
    fit = local_fit(skewed_data(), objective=dj.MinVariance(0.01))
    return with_moments(fit) | {"budget": fit.budget, "budget_binds": fit.budget_binds}


@kind
def sweep_over_beta():
    front = dj.sweep(START, skewed_data(), FREE, beta=np.array([0, 0.01, 5]), starts=1)
    return front.to_dict() | studied(front.noise_study(500, key=1))


@kind
def sweep_over_gamma():
    return dj.sweep(START, skewed_data(), FREE, gamma=np.array([1, 0.9, 0]), starts=1).to_dict()


# Other optimisers and gradients


@kind
def optax_adam():
    """A fixed number of updates, so the whole course of the cost is reproducible."""
    fit = local_fit(dj.Data(TS, measured()), optimizer=optax.adam(0.01), max_iterations=60)
    return with_errors(fit) | {"history": fit.history[::10]}


@kind
def forward_gradient():
    return with_errors(local_fit(dj.Data(TS, measured()), gradient="forward"))


@kind
def adjoint_gradient():
    return with_errors(local_fit(dj.Data(TS, measured()), gradient="adjoint"))


# Several experiments


@kind
def shared_parameters():
    fit = local_fit(experiments([DECAYING, DECAYING]))
    return with_noise(fit) | profiles(fit) | band(fit, experiment=1)


@kind
def per_experiment():
    fit = local_fit(experiments([0.3, 0.6, 0.9]), per_experiment=["rate"])
    return with_noise(fit) | profiles(fit) | derived(fit, experiment=2) | band(fit, experiment=1)


@kind
def per_experiment_searched():
    fit = dj.fit(START, experiments([0.3, 0.6, 0.9]), FREE, per_experiment=["rate"])
    return with_noise(fit) | refitted(fit.bootstrap(4, key=1))


# Paths


def path_fit(**options):
    data = dj.Data(TS, measured(rate=OSCILLATING))
    return dj.fit(OSCILLATING_START, data, FREE, starts=1, **options)


@kind
def estimated_history():
    fit = path_fit(history="estimate")
    return conclusions(fit) | refitted(fit.bootstrap(3, key=1))


@kind
def multiple_shooting():
    return conclusions(path_fit(shooting="multiple"))


# The discrete-time methods, on the fits that `tests/saved` makes anyway


@kind
def linear_fit():
    fit = saved.linear_fit()
    return with_errors(fit) | derived(fit, lambda model: model.plant.gain * model.plant.dead_time)


@kind
def linear_identify():
    return with_errors(saved.identified_fit())


@kind
def multimodel_fit():
    fit = saved.multimodel_fit()
    return {
        "params": {"coefficients": fit.coefficients, "widths": fit.widths},
        "noise": fit.noise_sd,
        "delay": fit.delay,
        "cost": -fit.log_likelihood[-1],
        "converged": fit.converged,
        "warnings": fit.warnings,
        "predicted": fit.predict(*saved.signals())[5:10],
    }


def flat(results, prefix=""):
    """Nested dicts as one, with keys such as `params/delay`, and Python's numbers and lists."""
    entries = {}
    for key, value in results.items():
        if isinstance(value, dict):
            entries |= flat(value, f"{prefix}{key}/")
        elif jax.tree.leaves(value) or isinstance(value, list):
            entries[prefix + key] = np.asarray(value).tolist()
    return entries


def write(recorded):
    """JSON with one result on each line."""
    cases = []
    for name, results in recorded.items():
        lines = [f"  {json.dumps(key)}: {json.dumps(value)}" for key, value in results.items()]
        cases.append(f' "{name}": {{\n' + ",\n".join(lines) + "\n }")
    FILE.write_text("{\n" + ",\n".join(cases) + "\n}\n")


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    recorded = json.loads(FILE.read_text()) if FILE.exists() else {}
    for name, run in KINDS.items():
        if name not in recorded:
            recorded[name] = flat(run())
            write(recorded)
