"""The log of the breakpoints passed so far, which each delay replays one delay later.

Every delay keeps a count of how far it has got in the log. That count also says on which side of
each breakpoint its look-ups lie, so round-off can never put one on the wrong side.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from ..._jax.rows import Ring, put_before_reading, slot, take
from ..history.tape import BreakpointRef
from ..problem.flat import Problem, System, round_off
from ..scheme import Setup

SMOOTH = 99
"""The order of a breakpoint that is landed on, but that no delay carries further."""
_MOST_EDGE_LANDINGS = 1000
"""Up to here, landing on the edges' kinks takes fewer steps than leaving them to error control."""


class Lineage(NamedTuple):
    """How rough a breakpoint is, and from what it descends."""

    order: Int[Array, "..."]
    generation: Int[Array, "..."]
    """How many delays lie between it and its primary breakpoint."""
    signature: Int[Array, "..."]
    """A hash of that primary and those delays, whatever their sequence."""


class Breakpoint(NamedTuple):
    """A breakpoint that lies ahead."""

    ref: BreakpointRef
    lineage: Lineage
    is_primary: Bool[Array, ""]
    """Whether it is the very breakpoint that `ref.origin` names."""

    @staticmethod
    def blank() -> "Breakpoint":
        """One whose values mean nothing."""
        zero = jnp.int32(0)
        return Breakpoint(BreakpointRef(zero, zero), Lineage(zero, zero, zero), jnp.array(False))


class Entry(NamedTuple):
    """A breakpoint that has been passed, but for its time."""

    origin: Int[Array, "..."]
    """What its descendants give as `BreakpointRef.origin`."""
    row: Int[Array, "..."]
    """The row of the step that begins on it."""
    lineage: Lineage

    def packed(self) -> Int[Array, "... 5"]:
        return jnp.stack([self.origin, self.row, *self.lineage], axis=-1)


class BreakpointLog(NamedTuple):
    """The breakpoints that delays must still carry forward, in order of time."""

    times: Float[Array, " capacity"]
    entries: Int[Array, "capacity 5"]
    length: Int[Array, ""]
    ring: Ring | None
    """In a long run, the log may keep only its latest entries."""

    def time(self, index: Array) -> Float[Array, "..."]:
        return take(self.times, slot(self.ring, index))

    def entry(self, index: Array) -> Entry:
        origin, row, *lineage = jnp.moveaxis(take(self.entries, slot(self.ring, index)), -1, 0)
        return Entry(origin, row, Lineage(*lineage))

    def rows_after(self, passed: Array, row: Array) -> tuple[Array, Array]:
        """The first and last rows of the smooth stretch that follows `passed` breakpoints.

        The latest stretch ends with the present step, which is in `row`.
        """
        first = self.entry(jnp.maximum(passed - 1, 0)).row
        following = self.entry(passed).row
        return first, jnp.where(passed < self.length, following - 1, row)


def primary_lineage(problem: Problem, index: Array) -> Lineage:
    """The lineage of these primary breakpoints."""
    return Lineage(take(problem.orders, index), jnp.zeros_like(index), index)


def _start_order(setup: Setup) -> Array:
    """0 if the state jumps at the start, else 1."""
    system, _, problem = setup
    start = problem.start
    size = setup.state_size
    before = system.history(problem.params, start - round_off(start))[:size]
    gap = jnp.abs(problem.initial[:size] - before)
    continuous = jnp.all(gap <= problem.atol + problem.rtol * jnp.abs(before))
    return jnp.where(continuous, problem.orders[problem.start_index], 0)


def open_log(setup: Setup, most: int) -> BreakpointLog:
    """The log at the start: it holds the history's breakpoints and the start itself.

    It has room for `most` more, or for one at every step if that is fewer.
    """
    problem = setup.problem
    times = setup.problem.history_times
    index = jnp.arange(times.size, dtype=jnp.int32)
    is_start = index == problem.start_index
    lineage = primary_lineage(problem, index)
    lineage = lineage._replace(order=jnp.where(is_start, _start_order(setup), lineage.order))
    entries = Entry(index, is_start.astype(jnp.int32), lineage).packed()
    capacity = times.size + min(most, setup.scheme.capacity) + 1
    ring = None
    # Each entry but the history's took a step, so no more are still needed than a ring has rows.
    if setup.scheme.ring is not None and capacity > times.size + setup.scheme.ring.length:
        ring = Ring.longer_than(times.size + setup.scheme.ring.length)
        capacity = ring.length
    return BreakpointLog(
        times=lax.dynamic_update_slice(jnp.zeros(capacity, times.dtype), times, (0,)),
        entries=lax.dynamic_update_slice(jnp.zeros((capacity, 5), jnp.int32), entries, (0, 0)),
        length=jnp.int32(times.size),
        ring=ring,
    )


def _always_followed(setup: Setup) -> int:
    """The highest order that delays carry forward whatever its generation."""
    system, scheme, problem = setup
    return int(follows_propagated_jumps(system, problem, scheme.differentiated))


def append(
    setup: Setup, log: BreakpointLog, breakpoint: Breakpoint, t: Array, row: Array, arrived: Array
) -> BreakpointLog:
    """The log with a breakpoint at `t`, where the step in `row` begins.

    It counts only if the rollout has `arrived` on it, and if its descendants are rough enough to
    matter. Otherwise the next one overwrites it.
    """
    order, generation, _ = breakpoint.lineage
    rough = (order < setup.method.order) & (generation < setup.scheme.generations)
    counts = arrived & ((order <= _always_followed(setup)) | rough)
    own = jnp.where(breakpoint.is_primary, breakpoint.ref.origin, setup.problem.orders.size + row)
    entry = Entry(own, row, breakpoint.lineage)
    place = slot(log.ring, log.length)
    return BreakpointLog(
        times=put_before_reading(log.times, place, t, counts),
        entries=put_before_reading(log.entries, place, entry.packed(), counts),
        length=log.length + counts.astype(jnp.int32),
        ring=log.ring,
    )


def count_descendants(delays: int, generations: int) -> int:
    """How many breakpoints one primary gives rise to, itself included."""
    return math.comb(delays + generations, generations)


def followed_edges(problem: Problem) -> int:
    """How many edges echo breakpoints as delays do: all of them, or none if they are too many."""
    few = problem.edge_count <= max(_MOST_EDGE_LANDINGS // problem.orders.size, 15)
    return problem.edge_count if few else 0


def follows_propagated_jumps(system: System, problem: Problem, differentiated: bool) -> bool:
    """Whether the kinks that a jump causes are carried on, although there is one for each delay.

    The error control copes with those that aren't, but a delay's derivative loses some digits.
    """
    delays = len(system.delay_positions) + followed_edges(problem)
    return system.neutral or count_descendants(delays, 2) <= (2000 if differentiated else 300)


def choose_generations(delays: int, primaries: int, order: int) -> int:
    """Follow breakpoints up to the method's order, or less far if they would be too many."""
    allowance = max(300 // primaries, 15)
    # Among many primaries some breakpoints nearly meet. A step between two that move apart changes
    # its length fast, and so does its error, which spoils the delay's gradient.
    order = order if primaries <= 200 else min(order, 2)
    depths = [g for g in range(1, order + 1) if count_descendants(delays, g) <= allowance]
    return max(depths, default=1)
