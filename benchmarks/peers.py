"""Each solver on a benchmark problem. Each gives its settings as functions of the tolerance."""

import bisect
import importlib.util
import itertools
import math
import warnings
from functools import partial

import jax.numpy as jnp
import numpy as np
import symengine
from jitcdde import jitcdde, t, y
from reactor_by_jitcdde import build
from scipy.integrate import solve_ivp

import delayjax as dj


def by_delayjax(problem):
    ts = jnp.asarray(problem.ts)

    def solve(method, tolerance):
        return dj.solve(problem.model, ts, rtol=tolerance, atol=tolerance / 100, method=method).ys

    return {method: partial(solve, method) for method in ("dop853", "dopri5")}


def _symbolic(problem, state, time, *stage):
    def old(j, i):
        return state(i, time - problem.delays[j])

    return problem.rates(
        symengine, time, [state(i) for i in range(problem.first.size)], old, *stage
    )


def by_jitcdde(problem):
    symbols = [symengine.Symbol(f"p{k}") for k in range(problem.stages.shape[1])]
    longest = max(problem.delays)
    solver = build(
        jitcdde(
            _symbolic(problem, y, t, *symbols),
            control_pars=symbols,
            max_delay=longest,
            verbose=False,
        )
    )
    stops = sorted(
        [(s, k + 1) for k, s in enumerate(problem.switches)] + [(s, 0) for s in problem.ts]
    )

    def solve(tolerance):
        solver.purge_past()
        for time in (-longest, 0.0):
            solver.add_past_point(
                time, problem.history(time), 2 * problem.past[0] * time + problem.past[1]
            )
        if symbols:
            solver.set_parameters(*problem.stages[0])
        solver.set_integration_parameters(
            rtol=tolerance, atol=tolerance / 100, first_step=1e-3, min_step=1e-14
        )
        # Stepping on the discontinuities would run past the first output times.
        solver.adjust_diff(1e-10)
        xs = []
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            for time, stage in stops[: stops.index((problem.ts[-1], 0)) + 1]:
                x = solver.integrate(time)
                if stage:
                    solver.set_parameters(*problem.stages[stage])
                    solver.jump(0 * x, time, 1e-11)
                else:
                    xs.append(x)
        return problem.read(np.array(xs))

    return {"": solve}


def by_tsdynamics(problem):
    """It needs Python 3.12, and has no stages. Its steps end on a grid, which can be refined."""
    if problem.switches or not importlib.util.find_spec("tsdynamics"):
        return {}
    import tsdynamics

    class System(tsdynamics.DelaySystem):
        params, dim, _delay_params = {}, problem.first.size, ()

        @staticmethod
        def _equations(state, time):
            return _symbolic(problem, state, time)

        def _delays(self):
            return problem.delays

    system = System()

    def solve(solver, split, tolerance):
        options = {
            "ic": problem.first,
            "solver": solver,
            "rtol": tolerance,
            "atol": tolerance / 100,
        }
        xs = system.run(problem.ts[-1], problem.ts[0] / split, **options).y
        return problem.read(np.asarray(xs)[split::split])

    choices = itertools.product(("rk45", "tsit5", "dop853"), (1, 4, 8, 16, 32, 64, 128, 256))
    return {f"{solver}, grid / {split}": partial(solve, solver, split) for solver, split in choices}


def by_scipy(problem):
    """The method of steps, with a fresh DOP853 between the first two generations of breakpoints."""
    shortest, end = min(problem.delays), problem.ts[-1]
    late = np.add.outer([0, *problem.switches], [0, *problem.delays]).ravel()
    knots = np.unique(np.round([*late[late < end], *np.arange(0, end, shortest), end], 12))

    def solve(tolerance):
        pieces, x = [], problem.first

        def state(time):
            if time <= 0 or not pieces:
                return problem.history(time)
            return pieces[min(bisect.bisect_left(knots, time), len(pieces)) - 1](time)

        def rates(time, x, *stage):
            lagged = [state(time - delay) for delay in problem.delays]
            if problem.vector_rates:
                return problem.vector_rates(time, x, lagged)
            return problem.rates(math, time, x, lambda j, i: lagged[j][i], *stage)

        for span in itertools.pairwise(knots):
            stage = tuple(problem.stages[bisect.bisect(problem.switches, sum(span) / 2)])
            found = solve_ivp(
                rates,
                span,
                x,
                "DOP853",
                dense_output=True,
                args=stage,
                rtol=tolerance,
                atol=tolerance / 100,
            )
            pieces.append(found.sol)
            x = found.y[:, -1]
        return problem.read(np.array([state(time) for time in problem.ts]))

    return {"": solve}


SOLVERS = {
    "delayjax": by_delayjax,
    "jitcdde": by_jitcdde,
    "tsdynamics": by_tsdynamics,
    "SciPy": by_scipy,
}
