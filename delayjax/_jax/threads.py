"""Sharing out a range of members among threads, so that compiled code runs on every core.

JAX runs one program on one core, but runs the calls of different threads side by side.
"""

import threading
import time
from collections.abc import Callable
from concurrent.futures import FIRST_EXCEPTION, ThreadPoolExecutor, wait
from contextlib import ExitStack
from typing import TypeVar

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


class Backlog:
    """The members that no thread has taken yet, of `total`. `done` hears of those that finish."""

    def __init__(self, total: int, cores: int, done: Callable[[int], object]) -> None:
        self.threads = min(cores, total)
        self.is_cancelled = False
        self._left = range(total)
        self._done = done
        self._lock = threading.Lock()

    def take(self, wanted: int) -> range:
        """The next members, up to `wanted` of them; an empty range if none are left."""
        with self._lock:
            if self.threads > 1:
                # Towards the end the shares shrink, so that the threads finish together.
                fair_share = max(len(self._left) // (2 * self.threads), 1)
                wanted = min(wanted, fair_share)
            taken = self._left[:wanted]
            self._left = self._left[wanted:]
        return taken

    def report(self, n_finished: int) -> None:
        with self._lock:
            self._done(n_finished)

    def work_off(self, worker: Callable[[], None]) -> None:
        """Run `worker` in each thread. It takes members until none are left, or `is_cancelled`."""
        if self.threads <= 1:
            worker()
            return

        pool = ThreadPoolExecutor(self.threads, thread_name_prefix="delayjax")
        try:
            running = {pool.submit(_with_these_settings(worker)) for _ in range(self.threads)}
            while running:  # Windows notices Ctrl-C only between waits
                finished, running = wait(running, timeout=0.2, return_when=FIRST_EXCEPTION)
                for future in finished:
                    future.result()  # raises that thread's error here
        finally:
            self.is_cancelled = True
            pool.shutdown(wait=False)


def _with_these_settings(worker: Callable[[], None]) -> Callable[[], None]:
    """`worker`, for another thread, under the calling thread's settings of JAX."""
    values = [setting.value for setting in _THREAD_SETTINGS]

    def run() -> None:
        with ExitStack() as stack:
            for setting, value in zip(_THREAD_SETTINGS, values, strict=True):
                if setting.value != value:
                    stack.enter_context(setting(value))  # pyright: ignore[reportArgumentType]
            worker()

    return run


def members_for(seconds: float, n_members: int, began: float, most: int) -> int:
    """How many members take `seconds`, if `n_members` have run since `began`; from 1 to `most`."""
    elapsed = time.perf_counter() - began + 1e-9  # never 0, even with a coarse clock
    return min(max(int(n_members * seconds / elapsed), 1), most)


def share_out(
    run: Callable[[range], Result], total: int, most: int, cores: int, done: Callable[[int], object]
) -> list[Result]:
    """`run` on consecutive parts of `range(total)`, none longer than `most`; in their order.

    The parts depend on timing, so a member's result must not depend on its part.
    """
    backlog = Backlog(total, cores, done)
    results = dict[int, Result]()

    def run_parts() -> None:
        wanted = 1
        while not backlog.is_cancelled and (part := backlog.take(wanted)):
            began = time.perf_counter()
            results[part.start] = run(part)
            wanted = members_for(_SECONDS_PER_CALL, len(part), began, most)
            backlog.report(len(part))

    backlog.work_off(run_parts)
    return [results[first] for first in sorted(results)]
