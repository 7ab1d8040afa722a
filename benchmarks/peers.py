"""The benchmark problems in jitcdde, with its delays and rates as run-time parameters."""

import contextlib
import tempfile
import warnings

import numpy as np
import symengine
from jitcdde import jitcdde, t, y


class Jitcdde:
    """One compiled equation with a constant history."""

    def __init__(self, equations, symbols, history, longest_delay, read):
        self.history, self.read = history, read
        self.solver = jitcdde(
            equations, control_pars=symbols, max_delay=longest_delay, verbose=False
        )
        # Its build would read the pyproject.toml of the working directory.
        with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
            self.solver.compile_C(simplify=False)

    def __call__(self, params, ts, tolerance):
        solver = self.solver
        solver.purge_past()
        solver.constant_past(self.history, time=0.0)
        solver.set_parameters(*params)
        solver.set_integration_parameters(
            rtol=tolerance, atol=tolerance / 100, first_step=1e-3, min_step=1e-14
        )
        # Stepping on the discontinuities would run past the first output times.
        solver.adjust_diff(1e-10)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            return self.read(np.array([solver.integrate(time) for time in ts]))


def jitcdde_reactor():
    tau, zeta1, zeta2 = symbols = symengine.symbols("tau zeta1 zeta2")
    rate = (1 - y(0)) * symengine.exp(20 * y(1) / (y(1) + 20))
    equations = [zeta1 * y(0) + rate + y(0, t - tau), zeta2 * y(1) + rate + y(1, t - tau)]
    return Jitcdde(equations, symbols, [1.0, 1.0], 4.0, lambda xs: 10 * xs[:, 1])


def jitcdde_mackey_glass():
    delay, production, decay = symbols = symengine.symbols("delay production decay")
    old = y(0, t - delay)
    equations = [production * old / (1 + old**10) - decay * y(0)]
    return Jitcdde(equations, symbols, [1.2], 17.0, lambda xs: xs[:, 0])
