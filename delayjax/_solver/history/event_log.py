"""Reading from a tape which declared events fired, and in which steps."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Int

from ..._jax.rows import count_at_most, take
from ..scheme import Setup
from .gather import blank_plan
from .tape import Modes, Tape


class Firings(NamedTuple):
    """The events in order of time, padded to `Scheme.max_events`."""

    rows: Int[Array, " events"]
    """The closing step of each."""
    indices: Int[Array, " events"]
    """Which of the model's events it is, or -1 for padding."""


def modes_in(setup: Setup, tape: Tape, rows: Int[Array, " rows"]) -> Modes:
    """The modes under which these steps were taken."""
    plans = jax.vmap(blank_plan(setup).unpack)(take(tape.plans, rows))
    assert plans.modes is not None
    return plans.modes


def find_firings(setup: Setup, tape: Tape) -> Firings:
    """The firings. Their arrays are empty if the model declares no event."""
    numbers = jnp.arange(setup.event_slots, dtype=jnp.int32)
    if not numbers.size:
        return Firings(numbers, numbers)

    def fired_by_end_of_step(index: Array) -> Array:
        modes = modes_in(setup, tape, index + 1)  # the first step is in row 1
        fired_before = modes.fired.sum(axis=1, dtype=jnp.int32)
        return fired_before + (modes.firing >= 0).astype(jnp.int32)

    # Firing k, counting from 0, is in the first step by whose end more than k have fired.
    rows = count_at_most(fired_by_end_of_step, tape.steps, numbers) + 1
    happened = rows <= tape.steps
    return Firings(
        rows=jnp.where(happened, rows, 0),
        indices=jnp.where(happened, modes_in(setup, tape, rows).firing, -1),
    )
