"""Solves and gradients beside jitcdde, each at the loosest tolerance that reaches the error."""

import time

import jax
import jax.numpy as jnp
import numpy as np
import peers
from timing import duration, once, print_table, race

import delayjax as dj
from delayjax.examples import MackeyGlass, Reactor, mackey_glass, reactor

TARGET = 1e-8
PROBLEMS = {
    "reactor": (Reactor(), reactor.TIMES, peers.jitcdde_reactor),
    "Mackey-Glass": (MackeyGlass(), mackey_glass.TIMES, peers.jitcdde_mackey_glass),
}


def loosest_tolerance(solve, truth, target=TARGET):
    """The first tolerance of a fine ladder at which `solve` is within `target`, and its error."""
    for tolerance in 10 ** np.arange(np.log10(target) + 1, -14, -0.125):
        error = np.abs(solve(float(tolerance)) - truth).max()
        if error <= target:
            return float(tolerance), error
    raise RuntimeError("The target error is out of reach.")


def compare(name, model, ts, make_peer):
    params, times = [float(leaf) for leaf in jax.tree.leaves(model)], jnp.asarray(ts)
    start = time.perf_counter()
    peer = make_peer()
    peer_cold = time.perf_counter() - start
    truth = peer(params, ts, 1e-13)
    peer_tolerance, peer_error = loosest_tolerance(lambda tol: peer(params, ts, tol), truth)

    def solve(tolerance, model=model):
        return dj.solve(model, times, rtol=tolerance, atol=tolerance / 100).ys

    cold = once(lambda: solve(TARGET))
    tolerance, error = loosest_tolerance(solve, truth)
    both = jax.jit(jax.value_and_grad(lambda model: solve(tolerance, model).sum()))
    both_cold = once(lambda: both(model))
    peer_warm, warm, both_warm = race(
        lambda: peer(params, ts, peer_tolerance), lambda: solve(tolerance), lambda: both(model)
    )
    return [
        [name, "jitcdde, solve", f"{peer_error:.0e}", duration(peer_cold), duration(peer_warm),
         f"{peer_warm / warm:.1f}"],
        [name, "delayjax, solve", f"{error:.0e}", duration(cold), duration(warm), "1"],
        [name, "delayjax, value and gradient", "", duration(both_cold), duration(both_warm),
         f"{both_warm / warm:.1f}"],
    ]  # fmt: skip


def main():
    rows = [row for name, problem in PROBLEMS.items() for row in compare(name, *problem)]
    header = ["Problem", "Work", "Error", "Compiling", "Warm", "In delayjax solves"]
    print_table("Solves at an error of 1e-8", header, rows)
