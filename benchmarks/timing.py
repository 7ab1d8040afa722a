"""Timing and tables for the benchmarks."""

import os
import platform
import time
import timeit
from collections.abc import Callable, Sequence
from typing import Any

import jax


def cold_and_warm(function: Callable[[], Any], budget: float = 1.0) -> tuple[float, float]:
    """Seconds for the first call, and for a later one (the best of seven rounds' means)."""

    def call() -> None:
        jax.block_until_ready(function())

    start = time.perf_counter()
    call()
    cold = time.perf_counter() - start
    number = max(1, int(budget / 7 / timeit.timeit(call, number=1)))
    return cold, min(timeit.repeat(call, number=number, repeat=7)) / number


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
