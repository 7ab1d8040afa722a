"""Solves beside the peers, each at its quickest setting that reaches the error."""

import time
from functools import partial
from typing import NamedTuple

import jax
import numpy as np
from peers import SOLVERS
from problems import problems
from timing import duration, once, print_table, race, save_work_precision

import delayjax as dj


class Run(NamedTuple):
    seconds: float
    error: float
    tolerance: float


def ladder(solve, error_of, target):
    """Runs at falling tolerances until one reaches the target: by decades, and then by eighths."""

    def run(tolerance):
        error = error_of(solve(tolerance))
        seconds = once(partial(solve, tolerance))
        if seconds < 0.5:
            seconds = min(
                once(partial(solve, tolerance)) for _ in range(3 if seconds > 0.01 else 9)
            )
        return Run(seconds, error, tolerance)

    runs = [run(1000 * target)]
    while not runs[-1].error <= target and runs[-1].tolerance > 2e-14:
        runs.append(run(runs[-1].tolerance / 10))
    if runs[-1].error <= target and len(runs) > 1 and runs[-1].seconds < 1:
        finer = (run(runs[-1].tolerance * 10 ** (k / 8)) for k in range(7, 0, -1))
        runs[-1] = next((found for found in finer if found.error <= target), runs[-1])
    return runs


def best_setting(settings, error_of, target):
    """The name and ladder of the quickest setting that reaches the target, or else the nearest."""
    ladders = {name: ladder(solve, error_of, target) for name, solve in settings.items()}
    ends = {name: runs[-1] for name, runs in ladders.items()}
    reached = max(target, min(end.error for end in ends.values()))
    finalists = sorted((end.seconds, name) for name, end in ends.items() if end.error <= reached)
    names = [name for _, name in finalists[:4]]
    # The ladders were timed at different moments, so the quickest few now take turns.
    if len(names) > 1:
        times = race(*(partial(settings[name], ends[name].tolerance) for name in names))
        names = [names[np.argmin(times)]]
    return names[0], ladders[names[0]]


def curve(solve, runs):
    """The error and the time of each run; quick ones are timed again, in turns."""
    times = [run.seconds for run in runs]
    if max(times) < 1:
        times = race(*(partial(solve, run.tolerance) for run in runs))
    return [(run.error, seconds) for run, seconds in zip(runs, times, strict=True)]


def compare(problem, curves):
    truth = np.asarray(
        dj.solve(problem.model, problem.ts, rtol=1e-13, atol=1e-15, method="dop853").ys
    )
    rows, calls = [], []
    for solver, prepare in SOLVERS.items():
        jax.clear_caches()
        start = time.perf_counter()
        if not (settings := prepare(problem)):
            continue
        next(iter(settings.values()))(1000 * problem.target)
        cold = time.perf_counter() - start
        name, runs = best_setting(settings, partial(problem.error, truth=truth), problem.target)
        curves[solver] = curve(settings[name], runs)
        rows.append([solver + f" ({name})" * bool(name), f"{runs[-1].error:.0e}", duration(cold)])
        calls.append(partial(settings[name], runs[-1].tolerance))
    times = race(*calls)
    return [[*row, duration(t), f"{t / times[0]:.3g}"] for row, t in zip(rows, times, strict=True)]


def main(only=None):
    rows, curves = [], {}
    for name, problem in problems().items():
        if only is None or name in only:
            rows += [[name, *row] for row in compare(problem, curves.setdefault(name, {}))]
    print_table(
        "Solving", ["Problem", "Solver", "Error", "Cold", "Warm", "In delayjax solves"], rows
    )
    save_work_precision(curves)
