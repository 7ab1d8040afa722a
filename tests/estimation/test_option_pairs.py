"""Each pair of options of `fit` agrees with the plain route, or is refused in our own words.

A case is a set of options. Its *plain route* has the same objective and experiments, and nothing
else: autodiff, a model with `delays()`, single shooting from the given history, no `jit`, the CPU.
That route is in turn compared with SciPy on the closed form.

Nearly every case compiles a program of its own, so each has as many options as go together. To find
the pair that makes a case fail, take options out of it.
"""

import functools
import itertools
import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import brentq, least_squares

import delayjax as dj
from tests.batches.accelerator import pretend_to_have_a_gpu

OBJECTIVES = ("LeastSquares", "Likelihood", "Cost", "MeanVariance", "MinVariance")
GRADIENTS = ("forward", "adjoint")
EXPERIMENTS = ("several", "per_experiment")
PATHS = ("history", "shooting")
OPTIONS = (*OBJECTIVES, *GRADIENTS, *EXPERIMENTS, *PATHS, "edges", "events", "jit", "accelerator")
ALTERNATIVES = (OBJECTIVES, GRADIENTS, EXPERIMENTS)
"""A fit has at most one option of each of these."""

AGREEING = [
    ("LeastSquares", "forward", "several", "edges", "jit"),
    ("LeastSquares", "adjoint", "per_experiment", "events", "accelerator"),
    ("Likelihood", "forward", "per_experiment", "events", "jit"),
    ("Likelihood", "adjoint", "several", "edges", "accelerator"),
    ("Cost", "forward", "several", "edges", "events"),
    ("Cost", "adjoint", "per_experiment", "jit", "accelerator"),
    ("MeanVariance", "forward", "per_experiment", "edges", "accelerator"),
    ("MeanVariance", "adjoint", "several", "events", "jit"),
    ("MinVariance", "forward", "several", "events", "accelerator"),
    ("MinVariance", "adjoint", "per_experiment", "edges", "jit"),
    ("LeastSquares", "several", "history"),
    ("LeastSquares", "several", "shooting"),
    ("Likelihood", "per_experiment", "history", "shooting", "accelerator"),
]

NOT_WITH_A_PATH = {
    "Cost": "Cost",
    "MeanVariance": "MeanVariance",
    "MinVariance": "MinVariance",
    "forward": "gradient",
    "adjoint": "gradient",
    "edges": "edges",
    "events": "events",
    "jit": "jit",
}
"""The options that a fitted path refuses, each with the word by which the refusal names it."""
PATH_KEYWORDS = {"history": "estimate", "shooting": "multiple"}
REFUSED = list(itertools.product(PATHS, NOT_WITH_A_PATH))


# One equation, written in several ways


class Plain(dj.Model):
    """x' = -rate x(t - delay), from a history of 1."""

    delay: float
    rate: float

    def delays(self):
        return [self.delay]

    def history(self, t):
        return 1.0

    def dynamics(self, t, x, ctx):
        return -self.rate * ctx.lagged[0]


class WithEdges(dj.Model):
    """A network of one node, with an edge to itself."""

    delay: float
    rate: float

    def edges(self):
        return dj.Edges(jnp.reshape(self.delay, (1, 1)))

    def history(self, t):
        return jnp.ones(1)

    def dynamics(self, t, x, ctx):
        return -self.rate * ctx.edges[0]

    def output(self, t, x, ctx):
        return x[0]


class WithEvent(dj.Model):
    """The second state is x times a factor, which doubles whenever x falls through 0.6.

    The output divides by that factor. So it is x, and yet its derivatives are right only if those
    of the event's time and action are.
    """

    delay: float
    rate: float

    def delays(self):
        return [self.delay]

    def history(self, t):
        return jnp.ones(2)

    def events(self):
        def double(t, x, ctx):
            return x * jnp.array([1.0, 2.0])

        return [dj.Event(lambda t, x, ctx: x[0] - 0.6, direction=-1, action=double)]

    def delayed(self, ctx):
        return ctx.lagged[0][0]

    def dynamics(self, t, x, ctx):
        return -self.rate * self.delayed(ctx) * jnp.array([1.0, 2.0 ** ctx.fired[0]])

    def output(self, t, x, ctx):
        return x[1] / 2.0 ** ctx.fired[0]


class WithEdgesAndEvent(WithEvent):
    def delays(self):
        return []

    def edges(self):
        return dj.Edges(jnp.reshape(self.delay, (1,)), sources=np.array([0]))

    def delayed(self, ctx):
        return ctx.edges[0]


def model_class(case):
    if "edges" in case:
        return WithEdgesAndEvent if "events" in case else WithEdges
    return WithEvent if "events" in case else Plain


def exact(ts, delay, rate):
    """By the method of steps."""
    total = np.ones_like(ts)
    for power in range(1, int(ts.max() / delay) + 2):
        elapsed = np.maximum(ts - (power - 1) * delay, 0)
        total += (-rate * elapsed) ** power / math.factorial(power)
    return total


# Two experiments of different lengths, and the objectives

DELAY = 1.13
RATE = 1.0
"""With these the solution oscillates, and so sets the delay even if the history is unknown."""
START = (1.05, 0.9)
FREE = {"delay": (0.8, 1.4), "rate": (0.5, 1.15)}
SOLVER = {"method": "dopri5", "rtol": 1e-9}

TIMES = [np.linspace(0.2, 8, 40), np.linspace(0.3, 7, 31)]
NOISE_SD = 0.02
MEASURED = [
    exact(ts, DELAY, RATE) + NOISE_SD * np.random.default_rng(seed).normal(size=ts.size)
    for seed, ts in enumerate(TIMES)
]

GAMMA_SHAPE = 2.0
GAMMA_SCALES = [0.004 * (1 + ts) for ts in TIMES]
"""A skewed noise that grows with time, which parts the least variance from the least mean."""
WEIGHT_OF_MEAN = 0.002
BUDGET = 0.001


def pseudo_huber(ys):
    """A `Cost` sees no data, so it tells the experiments apart by their lengths."""
    measured = next(values for values in MEASURED if len(values) == len(ys))
    return jnp.sum(jnp.sqrt(1 + ((ys - measured) / NOISE_SD) ** 2))


OBJECTIVE_BY_NAME = {
    "LeastSquares": dj.LeastSquares(),
    "Likelihood": dj.Likelihood(),
    "Cost": dj.Cost(pseudo_huber),
    "MeanVariance": dj.MeanVariance(WEIGHT_OF_MEAN),
    "MinVariance": dj.MinVariance(BUDGET),
}


def chosen(case, options, default):
    return next((option for option in case if option in options), default)


def data_for(objective, experiment):
    ts = TIMES[experiment]
    measured = MEASURED[experiment]
    if objective not in ("MeanVariance", "MinVariance"):
        return dj.Data(ts, measured)
    mean = GAMMA_SHAPE * GAMMA_SCALES[experiment]
    centred = dj.noise.gamma(GAMMA_SHAPE, mean) - mean
    return dj.Data.from_noise(ts, centred + measured)


def fit_with(case):
    objective = chosen(case, OBJECTIVES, "LeastSquares")
    if chosen(case, EXPERIMENTS, None):
        data = [data_for(objective, 0), data_for(objective, 1)]
    else:
        data = data_for(objective, 0)

    keywords = {path: PATH_KEYWORDS[path] for path in PATHS if path in case}
    keywords["objective"] = OBJECTIVE_BY_NAME[objective]
    keywords["gradient"] = chosen(case, GRADIENTS, "autodiff")
    keywords["per_experiment"] = ["rate"] if "per_experiment" in case else []

    def fit(delay, rate):
        return dj.fit(model_class(case)(delay, rate), data, FREE, starts=1, **keywords, **SOLVER)

    return jax.jit(fit)(*START) if "jit" in case else fit(*START)


def vector(named):
    return np.hstack([named["delay"], named["rate"]])


# The right answers, by SciPy


def misfit(x):
    """`x` is the delay, and then one rate or a rate for each experiment."""
    rates = np.broadcast_to(x[1:], len(TIMES))
    outputs = [exact(ts, x[0], rate) for ts, rate in zip(TIMES, rates, strict=True)]
    return np.concatenate(outputs) - np.concatenate(MEASURED)


def minimum_of(residuals, start, **loss):
    tight = {"ftol": 1e-15, "xtol": 1e-15, "gtol": 1e-15}
    return least_squares(residuals, start, jac="3-point", **tight, **loss).x


def least_blend(weight, start):
    """The minimum of `weight` times the squared error's mean, plus the rest times its variance.

    For a misfit r and independent noise, the mean is the sum of r^2, and the variance that of
    4 m2 r^2 - 4 m3 r, each plus a constant. m2 and m3 are the noise's central moments. Completing
    the square leaves weighted least squares.
    """
    scales = np.concatenate(GAMMA_SCALES)
    second_moment = GAMMA_SHAPE * scales**2
    third_moment = 2 * GAMMA_SHAPE * scales**3
    weights = weight + 4 * (1 - weight) * second_moment
    centres = 2 * (1 - weight) * third_moment / weights
    return minimum_of(lambda x: np.sqrt(weights) * (misfit(x) - centres), start)


def least_variance_on_budget(start):
    noise_variance = np.sum(GAMMA_SHAPE * np.concatenate(GAMMA_SCALES) ** 2)

    def mean_at(weight):
        return np.sum(misfit(least_blend(weight, start)) ** 2) + noise_variance

    budget = (1 + BUDGET) * mean_at(1)
    # This raises unless the budget binds, as it is meant to.
    weight = brentq(lambda weight: mean_at(weight) - budget, 0, 1, xtol=1e-10)
    return least_blend(weight, start)


def by_scipy(objective, experiments):
    start = [DELAY, RATE, RATE] if experiments == "per_experiment" else [DELAY, RATE]
    match objective:
        case "LeastSquares" | "Likelihood":
            return minimum_of(misfit, start)
        case "Cost":
            return minimum_of(misfit, start, loss="soft_l1", f_scale=NOISE_SD)
        case "MeanVariance":
            return least_blend(WEIGHT_OF_MEAN, start)
        case "MinVariance":
            return least_variance_on_budget(start)


ESTIMATE_TOLERANCE = 2e-5
"""Relative. It is about a hundredth of a standard error."""


@functools.cache
def plain_route(objective, experiments):
    fit = fit_with((objective, experiments))
    assert fit.converged
    assert_allclose(vector(fit.params), by_scipy(objective, experiments), rtol=ESTIMATE_TOLERANCE)
    return fit


def assert_agree(fit, plain, case):
    assert fit.converged
    difference = vector(fit.params) - vector(plain.params)

    if "history" in case:
        # Less is known, so the estimates move within their errors, which grow. They must still
        # be close enough to tell the estimate from the start.
        stderr = vector(fit.stderr)
        assert np.all(abs(difference) < 3 * stderr)
        assert np.all((vector(plain.stderr) < stderr) & (stderr < 0.025))
        return

    assert_allclose(vector(fit.params), vector(plain.params), rtol=ESTIMATE_TOLERANCE)
    assert fit.cost == pytest.approx(plain.cost, rel=1e-4)
    if "LeastSquares" in case or "Likelihood" in case:
        assert_allclose(vector(fit.stderr), vector(plain.stderr), rtol=1e-3)


def assert_refused(path, other):
    with pytest.raises((ValueError, NotImplementedError)) as refusal:
        fit_with((path, other))
    assert f'{path}="{PATH_KEYWORDS[path]}"' in str(refusal.value)
    assert NOT_WITH_A_PATH[other] in str(refusal.value)


@pytest.mark.slow
@pytest.mark.parametrize("case", AGREEING + REFUSED, ids="-".join)
def test_options_agree_with_the_plain_route_or_are_refused(case, monkeypatch):
    if case in REFUSED:
        assert_refused(*case)
        return

    plain = plain_route(chosen(case, OBJECTIVES, None), chosen(case, EXPERIMENTS, None))
    if "accelerator" in case:
        chunks = pretend_to_have_a_gpu(monkeypatch, memory=2**22)
        fit = fit_with(case)
        assert chunks, "The accelerator's program never ran."
    else:
        fit = fit_with(case)
    assert_agree(fit, plain, case)


def pairs_in(groups):
    return {frozenset(pair) for group in groups for pair in itertools.combinations(group, 2)}


def test_the_cases_cover_every_pair():
    possible = pairs_in([OPTIONS]) - pairs_in(ALTERNATIVES)
    assert pairs_in(AGREEING) == possible - pairs_in(REFUSED)
