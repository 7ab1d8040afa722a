"""Which devices and how many cores a search or a study may use."""

import hashlib
import math
import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache
from pathlib import Path
from typing import Any, TypeVar

import jax
import numpy as np
from jaxtyping import PyTree

from .arrays import whole_number
from .transforms import from_all_processes

Device = Any  # JAX publishes no type for it that a checker accepts
Value = TypeVar("Value")

_devices: ContextVar[tuple[Device, ...] | None] = ContextVar("devices", default=None)
_cores: ContextVar[int | None] = ContextVar("cores", default=None)
_CPU_QUOTA = Path("/sys/fs/cgroup/cpu.max")


@contextmanager
def _setting(variable: ContextVar[Value], value: Value) -> Iterator[None]:
    token = variable.set(value)
    try:
        yield
    finally:
        variable.reset(token)


@contextmanager
def use_devices(devices: Sequence[Device]) -> Iterator[None]:
    """Within this block, searches, sweeps and studies use these devices and not all.

    For example, `with use_devices(jax.devices()[:1]):` keeps them on the first device. With
    `jax.local_devices()`, each process of a `jax.distributed` job works on its own.

    Raises:
        TypeError: If `devices` is empty, or holds anything but JAX's devices.
    """
    if not devices or not all(isinstance(device, jax.Device) for device in devices):
        raise TypeError(f"use_devices needs a list such as jax.devices()[:1], got {devices!r}.")
    with _setting(_devices, tuple(devices)):
        yield


@contextmanager
def use_cores(count: int) -> Iterator[None]:
    """Within this block, searches, sweeps and studies on a CPU run on this many threads.

    The default is the environment variable DELAYJAX_CORES, or else every core that the process may
    use. Results don't depend on it. For example, `with use_cores(1):` leaves the other cores free.

    Raises:
        ValueError: If `count` is not a positive whole number.
    """
    with _setting(_cores, whole_number("The number of cores", count)):
        yield


def chosen_devices() -> tuple[Device, ...]:
    """The devices to work on."""
    return _devices.get() or tuple(jax.devices())


@cache
def _container_quota() -> float:
    """The cores' worth of time that a container grants, which may be less than the cores seen."""
    try:
        quota, period = map(int, _CPU_QUOTA.read_text().split())
    except (OSError, ValueError):  # there is no such file, or it says "max"
        return math.inf
    return math.ceil(quota / period)


def _visible_cores() -> int:
    """How many cores this process may run on."""
    if hasattr(os, "sched_getaffinity"):  # not on every system
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def chosen_cores() -> int:
    """The number of threads to work with on a CPU."""
    count = _cores.get()
    if count:
        return count

    text = os.environ.get("DELAYJAX_CORES")
    if text:
        value = int(text) if text.isdecimal() else text  # `whole_number` refuses text, and shows it
        return whole_number("DELAYJAX_CORES", value)
    return int(min(_visible_cores(), _container_quota()))


def is_distributed(devices: Sequence[Device]) -> bool:
    """Whether any of the devices belongs to another process."""
    return any(device.process_index != jax.process_index() for device in devices)


def check_same_everywhere(tree: PyTree) -> None:
    """Raise unless all processes of the job hold the same numbers.

    Otherwise they would silently get a mix of their results.
    """
    digest = hashlib.sha256()
    for leaf in jax.tree.leaves(tree):
        digest.update(np.asarray(leaf).tobytes())
    digests = from_all_processes(np.frombuffer(digest.digest(), np.uint8))
    if (digests != digests[0]).any():
        raise ValueError(
            "The processes of this jax.distributed job were given different inputs. Make the same "
            "call in each, or let each work alone within use_devices(jax.local_devices())."
        )
