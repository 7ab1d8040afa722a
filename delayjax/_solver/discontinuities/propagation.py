"""The next discontinuity that each constant delay propagates, and which of several comes first.

A delay d turns a breakpoint at b into one at b + d, which is one order smoother. When two
breakpoints of low order coincide, a step of length zero separates them, so that each keeps its own
derivative. Smoother ones are merged.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ..._jax.rows import count_in, take
from ..problem.flat import Problem, round_off
from .log import SMOOTH, BreakpointLog, Lineage

_HIGHEST_SEPARATE_ORDER = 2
"""Up to this order, breakpoints that merely happen to coincide are kept apart."""


class NextBreakpoints(NamedTuple):
    """The next breakpoint of some channels. The time is infinite for one that has none."""

    times: Float[Array, " channels"]
    origins: Int[Array, " channels"]
    lineages: Lineage


class EarliestBreakpoint(NamedTuple):
    """The one of `NextBreakpoints` to land on."""

    channel: Int[Array, ""]
    lineage: Lineage
    merged: Bool[Array, " channels"]
    """The channels that advance with it."""


def passed_at_start(problem: Problem, delays: Array) -> Int[Array, " delays"]:
    """How many of the history's breakpoints lie beyond each delay's reach."""
    history_breakpoints = problem.history_times[:-1]
    just_before_start = problem.start - round_off(problem.start)
    return count_in(history_breakpoints, just_before_start - delays)


def propagate(log: BreakpointLog, passed: Array, delays: Array, seed: int) -> NextBreakpoints:
    """Each delay's next entry of the log, one delay later and one order smoother.

    `passed` counts the entries that each delay has propagated already. Sources with different
    delays give different values of `seed`, to tell their signatures apart.
    """
    times = jnp.where(passed < log.length, log.time(passed) + delays, jnp.inf)
    parents = log.entry(passed)

    # Adding a random number for each delay gives a hash that doesn't depend on their sequence.
    hashes = np.random.default_rng(seed).integers(2**20, 2**31, delays.size, np.int32)
    lineages = Lineage(
        order=parents.lineage.order + 1,
        generation=parents.lineage.generation + 1,
        signature=parents.lineage.signature + hashes,
    )
    return NextBreakpoints(times, parents.origin, lineages)


def is_smooth(lineages: Lineage) -> Bool[Array, " channels"]:
    """Whether a breakpoint is merged with any that it meets."""
    return lineages.order > _HIGHEST_SEPARATE_ORDER


def earliest(
    candidates: NextBreakpoints, start: Array, ranks: Int[Array, " channels"], separate: bool = True
) -> EarliestBreakpoint:
    """The earliest candidate. Ties go to the lowest of the `ranks`, and then to the first channel.

    Unless `separate`, all that tie are merged, however rough they are.
    """
    times = candidates.times
    lineages = candidates.lineages
    time = jnp.min(times)
    tied = times <= time + round_off(time, start)

    lowest_rank = jnp.min(jnp.where(tied, ranks, np.iinfo(np.int32).max))
    eligible = tied & (ranks == lowest_rank)
    count = np.int32(times.size)
    channels = jnp.arange(times.size, dtype=jnp.int32)
    # If a time is NaN none is eligible, and the remainder keeps the channel in range.
    channel = jnp.min(jnp.where(eligible, channels, count)) % count

    signature = take(lineages.signature, channel)
    merged = tied
    if separate:
        # One with the same signature is the same breakpoint, by the delays in another sequence.
        merged = tied & (is_smooth(lineages) | (lineages.signature == signature))

    lineage = Lineage(
        order=jnp.min(jnp.where(merged, lineages.order, SMOOTH)),
        generation=jnp.min(jnp.where(merged, lineages.generation, SMOOTH)),
        signature=signature,
    )
    return EarliestBreakpoint(channel, lineage, merged)
