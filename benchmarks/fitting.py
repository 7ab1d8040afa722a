"""Gradients, batches and fits, warm and as whole processes."""

import os
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import reactor_by_jitcdde as peer
from problems import problems
from solving import ladder
from timing import duration, once, print_table, race

import delayjax as dj
from delayjax.examples import Reactor, reactor


def peer_tolerance(solve):
    """The loosest at which jitcdde solves the reactor to 1e-8."""
    outputs = partial(solve, [2, -2, -2.5], peer.TIMES)
    truth = outputs(1e-13)
    return ladder(outputs, lambda ys: abs(ys - truth).max(), 1e-8)[-1].tolerance


def derivative_row(name, problem):
    ts, model = jnp.asarray(problem.ts), problem.model

    def outputs(model):
        return dj.solve(model, ts, rtol=problem.target, atol=problem.target / 100).ys

    both, batch = (
        jax.jit(jax.value_and_grad(lambda m: outputs(m).sum())),
        jax.jit(jax.vmap(outputs)),
    )
    size = 1024 if once(partial(outputs, model)) and once(partial(outputs, model)) < 1e-3 else 8
    models = jax.tree.map(
        lambda leaf: jnp.stack([leaf * (1 + 1e-5 * k) for k in range(size)]), model
    )
    cold = once(partial(both, model))
    alone, warm, many = race(partial(outputs, model), partial(both, model), partial(batch, models))
    batched = f"{many / size / alone:.2f} (of {size:,})"
    return [name, duration(alone), f"{warm / alone:.1f}", duration(cold), batched]


def whole_process(script, ys, **environment):
    command = [sys.executable, str(Path(__file__).with_name(script)), *map(repr, ys.tolist())]
    run = partial(
        subprocess.run, command, env=os.environ | environment, check=True, capture_output=True
    )
    return lambda: run().returncode


def fit_rows():
    ys, solve = np.asarray(reactor.simulated_data().ys), peer.reactor()
    by_peer = partial(peer.fit, solve, ys, peer_tolerance(solve))
    start, data = Reactor(*peer.START), dj.Data(reactor.TIMES, ys)

    def ours():
        return list(dj.fit(start, data, reactor.BOUNDS, starts=1).params.values())

    np.testing.assert_allclose(ours(), by_peer(), rtol=1e-4)
    slow, quick = race(by_peer, ours)
    with tempfile.TemporaryDirectory() as cache:
        theirs, cold, cached = race(
            whole_process("reactor_by_jitcdde.py", ys),
            whole_process("reactor_by_delayjax.py", ys),
            whole_process("reactor_by_delayjax.py", ys, JAX_COMPILATION_CACHE_DIR=cache),
        )
    return [
        ["Warm", duration(slow), f"{duration(quick)} ({slow / quick:.1f}x faster)"],
        ["A whole process", duration(theirs), f"{duration(cold)} ({cold / theirs:.1f}x slower)"],
        ["With a compilation cache", "", f"{duration(cached)} ({cached / theirs:.1f}x slower)"],
    ]


def main():
    rows = [derivative_row(name, problem) for name, problem in problems().items()]
    header = [
        "Problem",
        "Solve",
        "Value and gradient, in solves",
        "Its cold time",
        "One of a `vmap`, in solves",
    ]
    print_table("Gradients and batches", header, rows)
    print_table("A local fit of the reactor", ["", "SciPy on jitcdde", "`dj.fit`"], fit_rows())
