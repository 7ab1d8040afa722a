"""Keeping traced programs on disk, so that a later process need not trace them again.

JAX's compilation cache finds a program by its trace, so it saves the compiling alone. Here a trace
is found by the function's name, its static arguments and its types. That can't tell when a user's
code has changed, so it serves only the command `identify`, which runs none. It takes about a
third off that command's later runs.
"""

import hashlib
import os
import pickle
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path
from typing import NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import PyTree

from .files import replace_atomically
from .transforms import is_untransformed
from .trees import PicklableStructure, Structure

_folder: Path | None = None
"""Where new programs keep their traces; None outside `keeping_traces`."""


@contextmanager
def keeping_traces() -> Iterator[None]:
    """Programs that are made in this block keep their traces in JAX's compilation cache, if any."""
    global _folder
    cache_folder = jax.config.values["jax_compilation_cache_dir"]
    if cache_folder and "://" not in cache_folder:  # JAX's cache may also be at a URL
        _folder = Path(cache_folder, "traces")
    try:
        yield
    finally:
        _folder = None


def with_kept_traces(jitted: Callable, function: Callable, static: tuple) -> Callable:
    """`jitted`, which is `function` with its `static` first arguments, under `jit`."""
    if _folder is None:
        return jitted
    identity = function.__module__, function.__qualname__, static
    return _KeptTraces(jitted, identity, _folder)


@cache
def _installation() -> list[object]:
    """What tells this copy of the code from any other."""
    stamps = []
    for file in sorted(Path(__file__).parents[1].rglob("*.py")):
        stat = file.stat()
        stamps.append((str(file), stat.st_size, stat.st_mtime_ns))
    switch = os.environ.get("DELAYJAX_ONE_KERNEL")
    return [stamps, switch, jax.default_backend(), jax.__version__, eqx.__version__, np.__version__]


class _FlatProgram(NamedTuple):
    """A program on flat lists of arrays."""

    run: Callable
    results: Structure


class _KeptTraces:
    """A jitted function that has a trace on disk for each kind of arguments."""

    def __init__(self, function: Callable, identity: object, folder: Path) -> None:
        self._function = function
        self._identity = identity
        self._folder = folder
        self._traces: dict[object, _FlatProgram] = {}
        self._lock = threading.Lock()

    def __call__(self, *args: PyTree) -> PyTree:
        if not is_untransformed():
            return self._function(*args)

        leaves, structure = jax.tree.flatten(args)
        types = tuple(map(jax.typeof, leaves))
        with self._lock:
            if (structure, types) not in self._traces:
                self._traces[structure, types] = self._find(leaves, structure, repr(types))
        program = self._traces[structure, types]
        return jax.tree.unflatten(program.results, program.run(*leaves))

    def _find(self, leaves: list, structure: Structure, types: str) -> _FlatProgram:
        """The trace from the disk; or a new one, which is written there."""
        key = _installation(), jax.enable_x64.value, self._identity, structure, types
        path = self._folder / hashlib.sha256(pickle.dumps(key)).hexdigest()
        try:
            code, results = pickle.loads(path.read_bytes())
            exported = jax.export.deserialize(code)
        except Exception:  # missing or damaged
            code, results = self._export(leaves, structure)
            _write(path, pickle.dumps((code, PicklableStructure(results))))
            # As the next process will have it, so that it finds the compiled code too.
            exported = jax.export.deserialize(code)
        return _FlatProgram(jax.jit(exported.call), results)

    def _export(self, leaves: list, structure: Structure) -> tuple[bytearray, Structure]:
        """The serialised trace, and the structure of its results, which only tracing reveals."""
        result_structures = []

        def to_keep(*leaves: jax.Array) -> list[jax.Array]:
            args = jax.tree.unflatten(structure, leaves)
            results, result_structure = jax.tree.flatten(self._function(*args))
            result_structures.append(result_structure)
            return results

        exported = jax.export.export(jax.jit(to_keep))(*leaves)
        return exported.serialize(), result_structures[0]


def _write(path: Path, contents: bytes) -> None:
    """All at once, as another process may be reading. A cache that can't be written is no fault."""
    with suppress(OSError):
        path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
        replace_atomically(str(path), lambda file: file.write(contents))
