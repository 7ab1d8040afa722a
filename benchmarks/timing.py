"""Timing and tables for the benchmarks."""

import os
import platform
import time
import timeit
from collections.abc import Callable, Sequence
from typing import Any

import jax


def once(function: Callable[[], Any]) -> float:
    """Seconds for one call."""
    start = time.perf_counter()
    jax.block_until_ready(function())
    return time.perf_counter() - start


def race(*functions: Callable[[], Any], budget: float = 1.5) -> list[float]:
    """Warm seconds for each function: the best mean of many short rounds.

    The functions take turns, so that a machine whose speed drifts treats them alike.
    """
    calls = [lambda function=function: jax.block_until_ready(function()) for function in functions]
    trials = [min(once(call), once(call)) for call in calls]
    rounds = max(3, int(budget / max(*trials, 0.02)))
    numbers = [max(1, int(0.02 / trial)) for trial in trials]
    times = [
        [timeit.timeit(call, number=n) / n for call, n in zip(calls, numbers, strict=True)]
        for _ in range(rounds)
    ]
    return [min(column) for column in zip(*times, strict=True)]


def duration(seconds: float) -> str:
    """A time with three digits and a unit."""
    if seconds < 1e-3:
        return f"{seconds * 1e6:.3g} µs"
    return f"{seconds * 1e3:.3g} ms" if seconds < 1 else f"{seconds:.3g} s"


def print_table(title: str, header: Sequence[str], rows: Sequence[Sequence[Any]]) -> None:
    """Print a Markdown table."""
    print(f"\n{title}\n")
    for row in (header, ["---"] * len(header), *rows):
        print("| " + " | ".join(map(str, row)) + " |", flush=True)


def print_machine() -> None:
    """Say what the figures were measured on."""
    print(
        f"Python {platform.python_version()}, JAX {jax.__version__}, {jax.default_backend()}, "
        f"{os.cpu_count()} cores, {platform.machine()}, float64"
    )
