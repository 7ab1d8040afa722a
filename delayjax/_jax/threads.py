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
        """The next members, up to `wanted` of them; an empty range if none are left."""
        with self.lock:
            count = min(wanted, self.most)
            if self.threads > 1:
                # Towards the end the shares shrink, so that the threads finish together.
                count = min(count, len(self.left) // (2 * self.threads))
            count = max(count, 1)
            taken = self.left[:count]
            self.left = self.left[count:]
        return taken

    def cancel(self) -> None:
        with self.lock:
            self.left = range(0)

    def run_until_empty(self, done: Callable[[int], object]) -> None:
        """Run parts until none are left, each sized by how long the one before it took."""
        wanted = 1
        while taken := self.take(wanted):
            start = time.perf_counter()
            self.results[taken.start] = self.run(taken)
            seconds = time.perf_counter() - start + 1e-9  # never 0, even with a coarse clock
            wanted = int(len(taken) * _SECONDS_PER_CALL / seconds)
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
        work.run_until_empty(done)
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
            work.run_until_empty(done)

    pool = ThreadPoolExecutor(work.threads, thread_name_prefix="delayjax")
    try:
        running = {pool.submit(with_the_callers_settings) for _ in range(work.threads)}
        while running:  # Windows notices Ctrl-C only between waits
            finished, running = wait(running, timeout=0.2, return_when=FIRST_EXCEPTION)
            for future in finished:
                future.result()  # raises that thread's error here
    finally:
        work.cancel()
        pool.shutdown(wait=False)
