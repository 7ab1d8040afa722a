"""Time and memory of derivatives against the number of steps."""

import jax
from timing import duration, print_table, race

import delayjax as dj
from delayjax.examples import Reactor, reactor


def measure(mode, steps, adaptive):
    ts = reactor.TIMES * steps / 20 if adaptive else reactor.TIMES
    options = {"max_steps": 2 * steps} if adaptive else {"steps": steps}

    def loss(model):
        solution = dj.solve(model, ts, throw=False, **options)
        return solution.ys.sum(), solution

    model = Reactor()
    compiled = jax.jit(mode(loss, has_aux=True)).lower(model).compile()
    _, solution = compiled(model)
    assert solution.ok, solution.status
    taken = int(solution.stats["steps"])
    return taken, lambda: compiled(model), compiled.memory_analysis().temp_size_in_bytes


def main():
    rows = []
    for mesh in ("fixed", "adaptive"):
        for name, mode in (("forward", jax.jacfwd), ("reverse", jax.grad)):
            few, many = (measure(mode, steps, mesh == "adaptive") for steps in (2_000, 20_000))
            quick, slow = race(few[1], many[1])
            rows.append(
                [
                    f"{mesh}, {name}",
                    f"{few[0]:,} to {many[0]:,}",
                    f"{duration(quick)} to {duration(slow)} ({slow / quick:.1f}x)",
                    f"{few[2] / 1e6:.1f} to {many[2] / 1e6:.1f} MB ({many[2] / few[2]:.1f}x)",
                ]
            )
    print_table("The reactor's gradient", ["Mesh and mode", "Steps", "Time", "Memory"], rows)
