"""The network of phase oscillators by other solvers. Each gives a function of one setting.

They are imported where they are used, so that they add nothing to a measured peak of memory.
"""

import ctypes
import subprocess
import tempfile
import warnings
from pathlib import Path

import jax
import numpy as np

END = 50


def by_heun_in_c(model):
    """The setting is the number of steps in a unit of time."""
    source = Path(__file__).with_name("heun_ring.c")
    with tempfile.TemporaryDirectory() as folder:
        flags = ["-O3", "-march=native", "-shared", "-fPIC", "-o", f"{folder}/heun.so", "-lm"]
        subprocess.run(["cc", source, *flags], check=True)
        heun = ctypes.CDLL(f"{folder}/heun.so").heun

    def solve(steps):
        arrays = [*map(np.array, jax.tree.leaves(model)), np.zeros((END, model.rates.size))]
        *inputs, out = (array.ctypes.data_as(ctypes.c_void_p) for array in arrays)
        heun(model.rates.size, *inputs, int(steps), END, out)
        return arrays[-1]

    return solve


def by_tvboptim(model):
    """The setting is as for `by_heun_in_c`. It compiles for each, so this gives the function."""
    from tvboptim.experimental import network_dynamics as tvb
    from tvboptim.experimental.network_dynamics import coupling, dynamics, graph, result, solvers

    phases = np.tile(model.history, (2, 1, 1))
    past = result.NativeSolution(np.array([-2.0, 0]), phases, dt=2.0, variable_names=("theta",))
    edges = coupling.DelayedKuramotoCoupling(
        incoming_states="theta",
        local_states="theta",
        history_interpolation="linear",
        buffer_strategy="circular",
    )
    wiring = graph.DenseDelayGraph(model.weights, model.lags)
    nodes = dynamics.tvb.Kuramoto(omega=model.rates)
    network = tvb.Network(nodes, {"delayed": edges}, wiring, history=past)

    def prepared(steps):
        method = solvers.Heun(recompute_coupling_per_stage=True)
        solve, settings = tvb.prepare(network, method, t0=0.0, t1=float(END), dt=1 / steps)
        compiled = jax.jit(lambda settings: solve(settings).ys[steps - 1 :: steps, 0])
        return lambda: compiled(settings)

    return prepared


def by_jitcdde(model):
    """The setting is the absolute tolerance."""
    import symengine
    from jitcdde import jitcdde, t, y
    from reactor_by_jitcdde import build

    lags, weights, rates, phases = map(np.array, jax.tree.leaves(model))
    nodes = range(rates.size)

    def equations():
        for i in nodes:
            pulls = (weights[i, j] * symengine.sin(y(j, t - lags[i, j]) - y(i)) for j in nodes)
            yield rates[i] + sum(pulls)

    options = {"delays": lags.ravel().tolist(), "max_delay": lags.max(), "verbose": False}
    solver = build(jitcdde(equations, n=rates.size, **options))

    def solve(tolerance):
        solver.purge_past()
        solver.constant_past(phases)
        solver.set_integration_parameters(rtol=0, atol=tolerance, first_step=1e-3, min_step=1e-14)
        solver.adjust_diff(1e-10)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # that a step has passed two output times
            return np.array([solver.integrate(time) for time in range(1, END + 1)])

    return solve
