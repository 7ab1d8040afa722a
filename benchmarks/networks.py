"""Networks beside other solvers, the memory of large and long solves, and noise."""

import subprocess
import sys
from functools import partial

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from network_peers import END, by_heun_in_c, by_jitcdde, by_tvboptim
from timing import duration, once, print_table, race

import delayjax as dj
from delayjax.examples import MackeyGlass
from tests.networks.models import kuramoto
from tests.networks.test_noise import Linear, ensemble

TS, ERROR = np.arange(1.0, END + 1), 1e-6
TOLERANCES = 10 ** -np.arange(7, 12, 0.25)


class Sparse(dj.Model):
    lags: jax.Array
    sources: jax.Array
    history: jax.Array

    def edges(self):
        return dj.Edges(self.lags, self.sources)

    def dynamics(self, t, x, ctx):
        return 1 + jnp.sin(ctx.edges - x[:, None]).mean(1)


def sparse(nodes):
    """With 20 edges into each node."""
    rng = np.random.default_rng(0)
    lags, sources = rng.uniform(0.1, 1.5, (nodes, 20)), rng.integers(0, nodes, (nodes, 20))
    return Sparse(lags, sources, rng.uniform(0, 2, nodes))


def solve(model, tolerance):
    return dj.solve(model, TS, rtol=1e-14, atol=tolerance).ys


def loosest(function, truth, tolerances):
    return next(each for each in tolerances if abs(function(each) - truth).max() <= ERROR)


def steps_for(function, truth):
    """Heun's error falls with the square of the step."""
    return int(1.02 * 200 * np.sqrt(abs(function(200) - truth).max() / ERROR))


def solvers(model, truth, tolerance):
    heun, tvb = by_heun_in_c(model), by_tvboptim(model)
    runs = {
        "delayjax": partial(solve, model, tolerance),
        "Heun's method in C": partial(heun, steps_for(heun, truth)),
        "tvboptim": tvb(steps_for(lambda steps: tvb(steps)(), truth)),
    }
    peer = by_jitcdde(model)
    runs["jitcdde"] = partial(peer, loosest(peer, truth, TOLERANCES))
    errors = [abs(run() - truth).max() for run in runs.values()]
    times = [min(once(run), once(run)) for run in runs.values()]
    return [
        [name, f"{error:.1e}", duration(time), f"{time / times[0]:.1f}"]
        for name, error, time in zip(runs, errors, times, strict=True)
    ]


def gradient(model, tolerance):
    def loss(lags, tolerance=tolerance):
        return solve(eqx.tree_at(lambda m: m.lags, model, lags), tolerance)[-1].sum()

    slope, direction = jax.jit(jax.grad(loss)), np.random.default_rng(0).normal(size=(68, 68))
    value, both = race(partial(solve, model, tolerance), partial(slope, model.lags))
    ends = [loss(model.lags + by * direction, 1e-11) for by in (-1e-4, 1e-4)]
    found = slope(model.lags)
    miss = abs(np.sum(found * direction) - (ends[1] - ends[0]) / 2e-4) / np.linalg.norm(found)
    return [
        ["The gradient by all 4,624 delays", f"{duration(both)} ({both / value:.1f} solves)"],
        ["Its distance from central differences, as a share of its norm", f"{miss:.0e}"],
    ]


def scaling():
    few, many = race(
        *(
            partial(lambda m: dj.solve(m, [20.0], rtol=1e-5, atol=1e-5).ys, sparse(n))
            for n in (200, 2000)
        )
    )
    return ["4,000 to 40,000 edges", f"{duration(few)} to {duration(many)} ({many / few:.1f}x)"]


ALONE = {
    "2,000 nodes and 40,000 edges": lambda: dj.solve(sparse(2000), np.arange(1.0, 21)).ys,
    "Mackey-Glass to t = 1,000,000": lambda: dj.solve(MackeyGlass(), np.linspace(1, 1e6, 1000)).ys,
    "To t = 10,000,000": lambda: dj.solve(MackeyGlass(), np.linspace(1, 1e7, 1000)).ys,
    "A gradient over 5 million fixed steps": lambda: jax.grad(
        lambda delay: dj.solve(MackeyGlass(delay), [5e6], steps=5_000_000).ys[0]
    )(10.0),
}
_ALONE = """
import re, sys, jax, networks
jax.config.update("jax_enable_x64", True)
seconds = networks.once(networks.ALONE[sys.argv[1]])
print(seconds, re.search(r"VmHWM:\\s*(\\d+)", open("/proc/self/status").read())[1])
"""


def alone(name):
    """In a process of its own, for its peak memory."""
    code = f"import sys; sys.path[:0] = {sys.path!r}" + _ALONE
    seconds, peak = subprocess.check_output([sys.executable, "-c", code, name]).split()
    return [name, f"{duration(float(seconds))} cold, {int(peak) / 1024:.0f} MB at peak"]


def noise():
    def variances(d):
        return jnp.mean(ensemble(Linear(d), np.linspace(20, 220, 401), 22_000, 1000) ** 2, axis=1)

    rows = {"The variance": 1.7041117212, "Its derivative by the delay": 3.1539967582}.items()
    return [
        [name, f"{exact:.4f}", f"{found.mean():.4f} ± {found.std() / found.size**0.5:.4f}"]
        for (name, exact), found in zip(rows, jax.jvp(variances, (1.0,), (1.0,)), strict=True)
    ]


def main():
    model = kuramoto(68)
    truth = solve(model, 1e-12)
    tolerance = loosest(partial(solve, model), truth, TOLERANCES)
    rows = [*gradient(model, tolerance), scaling(), *map(alone, ALONE)]
    print_table("Large and long solves", ["Work", "Result"], rows)
    print_table("Noise", ["Quantity", "Exact", "Simulated"], noise())
    header = ["Solver", "Error", "Warm", "In delayjax solves"]
    print_table("A network of 68 nodes", header, solvers(model, truth, tolerance))
