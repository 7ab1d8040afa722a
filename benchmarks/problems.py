"""The benchmark problems, for delayjax and in a form that every peer can use."""

from collections.abc import Callable
from dataclasses import dataclass, field

import jax
import jax.numpy as jnp
import numpy as np

import delayjax as dj
from delayjax.examples import fed_batch, mackey_glass, reactor, three_stage

_ORDERS = np.arange(1, 11)
_SOURCES = (np.arange(100) + _ORDERS[:, None] ** 2) % 100


class Network(dj.Model):
    """100 states, each driven by ten others through ten unrelated delays."""

    delays: jax.Array
    coupling: float = 0.3

    def history(self, t):
        return jnp.cos(jnp.arange(100.0))

    def dynamics(self, t, x, ctx):
        drive = jnp.tanh(jnp.take_along_axis(ctx.lagged, _SOURCES, axis=1))
        return self.coupling * (-1.0) ** _ORDERS @ drive - x


@dataclass
class Problem:
    """`rates(math, t, x, old, *stage)` takes numbers or symbols; `old(j, i)` is x_i at delay j."""

    model: dj.Model
    ts: np.ndarray
    rates: Callable
    read: Callable = lambda xs: xs
    target: float = 1e-8
    stages: np.ndarray = field(default_factory=lambda: np.zeros((1, 0)))
    """For each stage, the numbers that `rates` takes."""
    relative: bool = False
    vector_rates: Callable | None = None
    """A quicker `(t, x, lagged)` for SciPy."""

    def __post_init__(self):
        delays = self.model.delays
        self.delays = [float(d) for d in (delays() if callable(delays) else delays)]
        self.switches = [float(t) for t in self.model.switch_times()]
        first, slope = jax.jvp(self.model.history, (0.0,), (1.0,))
        self.first = np.atleast_1d(first).astype(float)
        bend = np.atleast_1d(self.model.history(-1.0)) - self.first + np.atleast_1d(slope)
        self.past = np.array([bend, np.atleast_1d(slope), self.first])  # all are parabolas

    def history(self, t):
        return (self.past[0] * t + self.past[1]) * t + self.past[2]

    def error(self, ys, truth):
        size = np.maximum(abs(truth), 1) if self.relative else 1
        return float(np.max(abs(np.reshape(ys, truth.shape) - truth) / size))


def reactor_rates(math, t, x, old, zeta1=-2.0, zeta2=-2.5):
    rate = (1 - x[0]) * math.exp(20 * x[1] / (x[1] + 20))
    return [zeta1 * x[0] + rate + old(0, 0), zeta2 * x[1] + rate + old(0, 1)]


def mackey_glass_rates(math, t, x, old):
    z = old(0, 0)
    return [0.2 * z / (1 + z**10) - 0.1 * x[0]]


def three_stage_rates(math, t, x, old, *on):
    (a, b), c, d = x, old(0, 0), old(0, 1)
    return [
        on[0] * (2 * a * b + d)
        + on[1] * (math.sin(d) - 2 * a * b)
        + on[2] * (t * t - 2 * a + 3 * d),
        on[0] * (3 * a + 4 * d) + on[1] * (a * b + c * d) + on[2] * (c * d - b),
    ]


def fed_batch_rates(math, t, x, old, start, inflow, volume):
    growth, biomass = 0.8037 * x[1] / (x[1] + 0.4856), old(0, 0)
    uptake = 0.2977 + 144.912 * growth + 7.8367 * x[1] / (x[1] + 9.4632)
    production = 80.8439 * growth - 3 + 20.2757 * x[1] / (x[1] + 38.75)
    dilution = inflow / (volume + inflow * (t - start))
    pairs = zip((growth, -uptake, production), (0, 10762 / 1.75, 0), x, strict=True)
    return [rate * biomass + dilution * (feed - own) for rate, feed, own in pairs]


def network_rates(math, t, x, old):
    return [
        sum(-0.3 * (-1) ** j * math.tanh(old(j, int(k))) for j, k in enumerate(sources)) - own
        for own, sources in zip(x, _SOURCES.T, strict=True)
    ]


def network_vector_rates(t, x, lagged):
    return 0.3 * (-1.0) ** _ORDERS @ np.tanh(np.take_along_axis(np.array(lagged), _SOURCES, 1)) - x


def problems():
    return {
        "reactor": Problem(reactor.Reactor(), reactor.TIMES, reactor_rates,
                           lambda xs: 10 * xs[:, 1]),
        "Mackey-Glass": Problem(mackey_glass.MackeyGlass(), mackey_glass.TIMES, mackey_glass_rates),
        "network": Problem(
            Network(np.sqrt(_ORDERS + 1.0)), np.arange(1.0, 21), network_rates, target=1e-6,
            vector_rates=network_vector_rates,
        ),
        "three-stage": Problem(
            three_stage.ThreeStage(), three_stage.TIMES, three_stage_rates, lambda xs: xs[:, 1],
            stages=np.eye(3),
        ),
        "fed-batch": Problem(
            fed_batch.FedBatch(), fed_batch.TIMES, fed_batch_rates, target=1e-6,
            stages=fed_batch._SCHEDULE, relative=True,
        ),
    }  # fmt: skip
