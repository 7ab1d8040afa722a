"""The next breakpoint of each constant delay, and which of several comes first.

When two breakpoints of low order coincide, a step of length zero separates them, so that each
keeps its own derivative. Smoother ones are merged.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ..._jax.rows import count_in, take
from ..problem.flat import Problem, round_off
from .log import SMOOTH, BreakpointLog, Lineage

_HIGHEST_SEPARATE_ORDER = 2


class Candidates(NamedTuple):
    """The next breakpoint of some channels. The time is infinite for one that has none."""

    times: Float[Array, " channels"]
    origins: Int[Array, " channels"]
    lineages: Lineage


class Earliest(NamedTuple):
    """The candidate to land on."""

    channel: Int[Array, ""]
    lineage: Lineage
    merged: Bool[Array, " channels"]
    """The channels that advance with it."""


def passed_at_start(problem: Problem, delays: Array) -> Int[Array, " delays"]:
    """How many of the history's breakpoints lie beyond each delay's reach."""
    return count_in(problem.history_times[:-1], problem.start - round_off(problem.start) - delays)


def echoes(log: BreakpointLog, passed: Array, delays: Array, seed: int) -> Candidates:
    """Each delay's next entry of the log, one delay later and one order smoother."""
    times = jnp.where(passed < log.length, log.time(passed) + delays, jnp.inf)
    origins, _, (order, generation, signature) = log.entry(passed)
    hashes = np.random.default_rng(seed).integers(2**20, 2**31, delays.size, np.int32)
    return Candidates(times, origins, Lineage(order + 1, generation + 1, signature + hashes))


def is_smooth(lineages: Lineage) -> Bool[Array, " channels"]:
    """Whether a breakpoint is merged with any that it meets."""
    return lineages.order > _HIGHEST_SEPARATE_ORDER


def earliest(
    candidates: Candidates, start: Array, turns: Int[Array, " channels"], separate: bool = True
) -> Earliest:
    """Of those that coincide, the first channel among those with the lowest of the `turns`."""
    times, _, lineages = candidates
    time = jnp.min(times)
    smooth = is_smooth(lineages)
    count = np.int32(times.size)
    tied = times <= time + round_off(time, start)
    due = tied & (turns == jnp.min(jnp.where(tied, turns, np.iinfo(np.int32).max)))
    channel = jnp.min(jnp.where(due, jnp.arange(times.size, dtype=jnp.int32), count)) % count
    signature = take(lineages.signature, channel)
    merged = tied & (smooth | (lineages.signature == signature)) if separate else tied
    lineage = Lineage(
        order=jnp.min(jnp.where(merged, lineages.order, SMOOTH)),
        generation=jnp.min(jnp.where(merged, lineages.generation, SMOOTH)),
        signature=signature,
    )
    return Earliest(channel, lineage, merged)
