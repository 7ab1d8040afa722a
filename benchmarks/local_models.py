"""Time and memory of EM against the length of the record."""

import jax
from timing import duration, once, print_table

from delayjax import multimodel
from delayjax.examples import stirred_tank

ITERATIONS = 10


def fit(u, y, schedule):
    options = {"max_delay": 5, "input_order": 2, "output_order": 2, "tolerance": 0}
    points = stirred_tank.OPERATING_POINTS
    found = multimodel.fit(
        u, y, schedule, operating_points=points, max_iterations=ITERATIONS, **options
    )
    return found.delay, found.iterations


def main():
    rows = []
    for samples in (700, 7000, 70_000):
        signals = stirred_tank.simulated_run(samples=samples)[:3]
        compiled = jax.jit(fit).lower(*signals).compile()
        assert compiled(*signals)[1] == ITERATIONS
        seconds = min(once(jax.tree_util.Partial(compiled, *signals)) for _ in range(2))
        memory = compiled.memory_analysis().temp_size_in_bytes / 1e6
        rows.append([f"{samples:,}", duration(seconds), f"{memory:.3g} MB"])
    print_table("Local ARX models", ["Samples", "Time", "Memory"], rows)
