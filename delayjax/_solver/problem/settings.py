"""Reading and checking a model's methods without arguments: its delays, times and inputs."""

import inspect
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Int

from ..._jax.arrays import as_floats
from ..._model.model import Model, setting
from ..._model.signal import Signal
from .flat import round_off


class Delays(NamedTuple):
    """A model's delays, sorted into numbers and functions."""

    constants: Float[Array, " constant"]
    functions: list[Callable[..., ArrayLike]]
    positions: tuple[int, ...]
    """The index in `delays()` of each constant, and then of each function."""

    def extended_by(self, more: Float[Array, " more"]) -> "Delays":
        """As if `delays()` ended with these constants."""
        own = self.constants.size
        count = len(self.positions)
        positions = *self.positions[:own], *range(count, count + more.size), *self.positions[own:]
        return Delays(jnp.concatenate([self.constants, more]), self.functions, positions)


def read_times(model: Model, name: str) -> Float[Array, " times"]:
    """The sequence of numbers that the method `name` gives."""
    value = setting(model, name)
    times = as_floats(() if value is None else value, f"{name}()")
    if times.ndim > 1:
        raise ValueError(f"{name}() must be a sequence of numbers, got the shape {times.shape}.")
    return jnp.atleast_1d(times)


def read_delays(model: Model) -> Delays:
    """The model's `delays()`."""
    # A callable field is itself a delay, whereas a method is called to give the list.
    entries = model.delays if "delays" in vars(model) else setting(model, "delays")
    entries = [entries] if callable(entries) else entries
    if not (isinstance(entries, list | tuple) and any(map(callable, entries))):
        constants = read_times(model, "delays")
        return Delays(constants, [], tuple(range(constants.size)))
    functions: list[Callable] = [entry for entry in entries if callable(entry)]
    for function in functions:
        try:
            inspect.signature(function).bind("t", "x", "ctx")
        except TypeError:
            raise TypeError("A delay function must take the three arguments (t, x, ctx).") from None
    constants = as_floats([entry for entry in entries if not callable(entry)], "delays()")
    if constants.ndim > 1:
        raise ValueError("Each entry of delays() must be one number, or a function (t, x, ctx).")
    positions = sorted(range(len(entries)), key=lambda index: callable(entries[index]))
    return Delays(constants, functions, tuple(positions))


def read_start_time(model: Model) -> Float[Array, ""]:
    """The model's `start_time()`."""
    start = as_floats(setting(model, "start_time"), "start_time()")
    if start.ndim:
        raise ValueError(f"start_time() must be one number, got the shape {start.shape}.")
    return start


def read_inputs(model: Model) -> list[Signal]:
    """The model's `inputs()`."""
    inputs = setting(model, "inputs")
    signals: list[Signal] = (
        [inputs] if isinstance(inputs, Signal) else [*(() if inputs is None else inputs)]
    )
    for index, signal in enumerate(signals):
        if not isinstance(signal, Signal):
            raise TypeError(
                f"inputs()[{index}] must be a delayjax.Signal, got {type(signal).__name__}."
            )
    return signals


def read_history_times(
    model: Model, start: Array, found: Float[Array, " jumps"] | None
) -> tuple[Float[Array, " k"], Int[Array, " k"]]:
    """The history's breakpoints, declared or `found`, and then the start; and the order of each."""
    times = read_times(model, "history_breakpoints")
    if found is not None:
        times = jnp.concatenate([times, found])
        # Of those that coincide, the last is kept: one that was found moves as the jump does.
        same = jnp.abs(times[:, None] - times[None]) <= 4 * round_off(times, start)[:, None]
        times = jnp.where(jnp.triu(same, 1).any(axis=1), -jnp.inf, times)
    orders = jnp.zeros(times.size, jnp.int32)
    if isinstance(model.history, Signal):
        times = jnp.concatenate([times, model.history._edges()])
        orders = jnp.concatenate([orders, model.history._orders()])
    if times.size:
        # The history ends at the start. Later breakpoints move to where no delay reaches.
        times = jnp.where(times >= start - round_off(start), -jnp.inf, times)
        rank = jnp.argsort(times)
        times = times[rank]
        orders = orders[rank]
    return jnp.append(times, start), jnp.append(orders, jnp.int32(1))
