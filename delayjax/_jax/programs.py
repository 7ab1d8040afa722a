"""The one cache of compiled programs.

`jax.jit` with static arguments would keep every program for as long as the process lives, and would
go on using one after the user's code has changed. Here a program is dropped when it is the least
recently used, when its `Watch` sees a change, or when the caches are cleared.
"""

import itertools
import threading
from collections.abc import Callable, Hashable
from functools import partial, wraps
from typing import Generic, ParamSpec, TypeVar

import jax
from jax.extend.backend import register_backend_cache
from jaxtyping import PyTree

from .primitives import full_precision
from .shards import without_mesh_types
from .traces import with_kept_traces
from .trees import Structure
from .watch import Watch

Result = TypeVar("Result")
Arguments = ParamSpec("Arguments")

MOST_PROGRAMS = 64
"""A solver's program takes about 8 MB."""


class Program(Generic[Result]):
    """`function` under `jit`, with its first arguments fixed."""

    def __init__(self, function: Callable[..., Result], static: tuple[Hashable, ...]) -> None:
        self.watch = Watch(static)
        self.last_used = 0
        self.has_run = False

        # The traced function must not refer to `self`, or only a garbage collection could free it.
        traces: list[bool] = []

        def traced(*args: PyTree) -> Result:
            traces.append(True)
            with full_precision():
                return without_mesh_types(partial(function, *static), *args)

        # JAX's logs and profiles show this name. A general function is named with what it runs.
        parts = function, *static[:1]
        traced.__name__ = "".join(getattr(part, "__name__", "") for part in parts)
        self._traces = traces
        self._run = with_kept_traces(jax.jit(traced), function, static)

    def __call__(self, *args: PyTree) -> Result:
        result = self._run(*args)
        if self._traces:  # this call has traced the function
            self._traces.clear()
            self.watch.ignore_changes_so_far()
            self.has_run = True
        return result


class _Cache:
    """The programs by function and static arguments. JAX calls the `cache_` methods."""

    def __init__(self) -> None:
        self._programs: dict[Hashable, Program] = {}
        self._clock = itertools.count()
        self._lock = threading.RLock()

    def find(self, function: Callable[..., Result], *static: Hashable) -> Program[Result]:
        """The compiled form of `function(*static, ...)`, whose other arguments are arrays."""
        key = function, static
        with self._lock:
            program = self._programs.get(key)
            if program is None or program.watch.has_changed():
                self._evict_for(key)
                program = Program(function, static)
                self._programs[key] = program
            program.last_used = next(self._clock)
        return program

    def _evict_for(self, key: Hashable) -> None:
        """Drop the stale program of this key, and the least recently used if the cache is full."""
        stale = self._programs.pop(key, None)
        if stale is not None and stale.watch.jax_caches_part:
            jax.clear_caches()
        if len(self._programs) >= MOST_PROGRAMS:
            oldest, _ = min(self._programs.items(), key=lambda item: item[1].last_used)
            del self._programs[oldest]

    def cache_clear(self) -> None:
        with self._lock:
            self._programs.clear()

    def cache_info(self) -> int:
        return len(self._programs)

    def cache_keys(self) -> list[Hashable]:
        return list(self._programs)


def cleared_with_jax(cache: Result) -> Result:
    """Have `jax.clear_caches` empty this cache too, such as one from `functools.lru_cache`."""
    register_backend_cache(cache, "delayjax")
    return cache


compiled = cleared_with_jax(_Cache()).find


def jit_with_static(
    count: int,
) -> Callable[[Callable[Arguments, Result]], Callable[Arguments, Result]]:
    """Like `jax.jit` with the first `count` arguments static, for code that may run the user's."""

    def decorate(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
        @wraps(function)
        def of_leaves(static: tuple, structure: Structure, *leaves: object) -> Result:
            return function(*static, *jax.tree.unflatten(structure, leaves))  # pyright: ignore[reportCallIssue]

        @wraps(function)
        def call(*args: Arguments.args, **_: Arguments.kwargs) -> Result:
            # The structure is part of the key, since a static field may hold the user's code too.
            static = args[:count]
            leaves, structure = jax.tree.flatten(args[count:])
            program = compiled(of_leaves, static, structure)
            return program(*leaves)

        return call

    return decorate


def clear_caches() -> None:
    """Forget all compiled code, and free its memory. The next call traces the model anew.

    delayjax notices by itself when a method, a global or an attribute that a model reads has
    changed. Call this after a change that it can't see, such as to a file that the model reads.
    It clears JAX's caches too.
    """
    jax.clear_caches()
