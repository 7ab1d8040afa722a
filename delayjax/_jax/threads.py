"""Sharing out a range of members among threads, so that compiled code runs on every core.

JAX runs one program on one core, but runs the calls of different threads side by side.
"""

import threading
import time
from collections.abc import Callable
from concurrent.futures import FIRST_EXCEPTION, ThreadPoolExecutor, wait
from contextlib import ExitStack
from typing import Generic, TypeVar

import jax

Result = TypeVar("Result")

_SECONDS_PER_CALL = 0.1
"""A compiled call can't be interrupted, so each is given about this much work."""
_THREAD_SETTINGS = (
    jax.enable_x64,
    jax.default_device,
    jax.default_matmul_precision,
    jax.default_prng_impl,
    jax.threefry_partitionable,
    jax.numpy_rank_promotion,
    jax.numpy_dtype_promotion,
    jax.debug_nans,
)
"""JAX's settings that a `with` block changes for its own thread alone."""


class _Work(Generic[Result]):
    """The members that are left, from which each thread takes a few at a time."""

    def __init__(self, run: Callable[[range], Result], total: int, most: int, threads: int) -> None:
        self.run = run
        self.most = most
        self.threads = threads
        self.left = range(total)
        self.results = dict[int, Result]()
        self.lock = threading.Lock()

    def take(self, wanted: int) -> range:
        with self.lock:
            # Towards the end the shares shrink, so that the threads finish together.
            fair = len(self.left) // (2 * self.threads) if self.threads > 1 else self.most
            count = max(1, min(wanted, fair, self.most))
            taken = self.left[:count]
            self.left = self.left[count:]
        return taken

    def cancel(self) -> None:
        with self.lock:
            self.left = range(0)

    def work_off(self, done: Callable[[int], object]) -> None:
        wanted = 1
        while taken := self.take(wanted):
            start = time.perf_counter()
            self.results[taken.start] = self.run(taken)
            wanted = int(len(taken) * _SECONDS_PER_CALL / (time.perf_counter() - start + 1e-9))
            with self.lock:
                done(len(taken))


def share_out(
    run: Callable[[range], Result], total: int, most: int, cores: int, done: Callable[[int], object]
) -> list[Result]:
    """`run` on consecutive parts of `range(total)`, none longer than `most`; in their order.

    The parts depend on timing, so a member's result must not depend on its part.
    """
    work = _Work(run, total, most, threads=min(cores, total))
    if work.threads <= 1:
        work.work_off(done)
    else:
        _in_threads(work, done)
    return [work.results[first] for first in sorted(work.results)]


def _in_threads(work: _Work, done: Callable[[int], object]) -> None:
    values = [setting.value for setting in _THREAD_SETTINGS]

    def with_the_callers_settings() -> None:
        with ExitStack() as stack:
            for setting, value in zip(_THREAD_SETTINGS, values, strict=True):
                if setting.value != value:
                    stack.enter_context(setting(value))  # pyright: ignore[reportArgumentType]
            work.work_off(done)

    pool = ThreadPoolExecutor(work.threads, "delayjax")
    try:
        running = {pool.submit(with_the_callers_settings) for _ in range(work.threads)}
        while running:  # Windows notices Ctrl-C only between waits
            finished, running = wait(running, timeout=0.2, return_when=FIRST_EXCEPTION)
            for future in finished:
                future.result()
    finally:
        work.cancel()
        pool.shutdown(wait=False)
