"""Reading and checking a model's methods without arguments: its delays, times and inputs."""

import inspect
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Int, PyTree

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
        n_constants = self.constants.size
        n_delays = len(self.positions)
        of_constants = self.positions[:n_constants]
        of_more = range(n_delays, n_delays + more.size)
        of_functions = self.positions[n_constants:]
        return Delays(
            constants=jnp.concatenate([self.constants, more]),
            functions=self.functions,
            positions=(*of_constants, *of_more, *of_functions),
        )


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
    entries: PyTree = model.delays if "delays" in vars(model) else setting(model, "delays")
    if callable(entries):
        entries = [entries]

    has_functions = isinstance(entries, list | tuple) and any(map(callable, entries))
    if not has_functions:
        constants = read_times(model, "delays")
        return Delays(constants, functions=[], positions=tuple(range(constants.size)))

    functions: list[Callable] = [entry for entry in entries if callable(entry)]
    for function in functions:
        _check_delay_function(function)
    constants = as_floats([entry for entry in entries if not callable(entry)], "delays()")
    if constants.ndim > 1:
        raise ValueError("Each entry of delays() must be one number, or a function (t, x, ctx).")

    of_constants = [index for index, entry in enumerate(entries) if not callable(entry)]
    of_functions = [index for index, entry in enumerate(entries) if callable(entry)]
    return Delays(constants, functions, positions=(*of_constants, *of_functions))


def _check_delay_function(function: Callable) -> None:
    try:
        inspect.signature(function).bind("t", "x", "ctx")
    except TypeError:
        raise TypeError("A delay function must take the three arguments (t, x, ctx).") from None


def read_start_time(model: Model) -> Float[Array, ""]:
    """The model's `start_time()`."""
    start = as_floats(setting(model, "start_time"), "start_time()")
    if start.ndim:
        raise ValueError(f"start_time() must be one number, got the shape {start.shape}.")
    return start


def read_inputs(model: Model) -> list[Signal]:
    """The model's `inputs()`."""
    inputs = setting(model, "inputs")
    if inputs is None:
        return []
    signals = [inputs] if isinstance(inputs, Signal) else list(inputs)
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
        recurs_later = jnp.triu(same, 1).any(axis=1)
        times = jnp.where(recurs_later, -jnp.inf, times)

    orders = jnp.zeros(times.size, jnp.int32)  # nothing is known of these, so they may be jumps
    if isinstance(model.history, Signal):
        times = jnp.concatenate([times, model.history._edges()])
        orders = jnp.concatenate([orders, model.history._orders()])

    if times.size:
        # The history ends at the start. Later breakpoints move to where no delay reaches.
        times = jnp.where(times >= start - round_off(start), -jnp.inf, times)
        by_time = jnp.argsort(times)
        times = times[by_time]
        orders = orders[by_time]

    # The start counts as a kink here. The log makes it a jump if the initial state calls for that.
    return jnp.append(times, start), jnp.append(orders, jnp.int32(1))
