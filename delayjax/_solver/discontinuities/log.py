"""The log of the breakpoints passed so far, which each delay propagates to one delay later.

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
"""The order of a breakpoint that is landed on, but that no delay propagates."""
_MOST_EDGE_LANDINGS = 1000
"""Up to here, landing on the edges' kinks takes fewer steps than leaving them to error control."""
_TOTAL_DESCENDANTS = 300
_DESCENDANTS_PER_PRIMARY = 15
"""About how many propagated breakpoints are followed: the larger of these two allowances."""
_MANY_PRIMARIES = 200
_MOST_KINKS = 300
_MOST_KINKS_FOR_DERIVATIVES = 2000
"""How many breakpoints two generations may make of one jump, for the second to be followed."""
_ENTRY_WIDTH = 5
"""The integers of a `LogEntry`."""


class Lineage(NamedTuple):
    """How rough a breakpoint is, and from what it descends."""

    order: Int[Array, "..."]
    """The lowest derivative of the state that jumps there."""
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
        return Breakpoint(
            ref=BreakpointRef(origin=zero, channel=zero),
            lineage=Lineage(order=zero, generation=zero, signature=zero),
            is_primary=jnp.array(False),
        )


class LogEntry(NamedTuple):
    """What the log holds of a breakpoint, besides its time."""

    origin: Int[Array, "..."]
    """What its descendants give as `BreakpointRef.origin`."""
    row: Int[Array, "..."]
    """The row of the step that begins on it."""
    lineage: Lineage

    def packed(self) -> Int[Array, "... 5"]:
        return jnp.stack([self.origin, self.row, *self.lineage], axis=-1)


class BreakpointLog(NamedTuple):
    """The breakpoints that delays must still propagate, in order of time."""

    times: Float[Array, " capacity"]
    entries: Int[Array, "capacity 5"]
    length: Int[Array, ""]
    ring: Ring | None
    """In a long run, the log may keep only its latest entries."""

    def time(self, index: Array) -> Float[Array, "..."]:
        return take(self.times, slot(self.ring, index))

    def entry(self, index: Array) -> LogEntry:
        packed = take(self.entries, slot(self.ring, index))
        origin, row, order, generation, signature = jnp.moveaxis(packed, -1, 0)
        return LogEntry(origin, row, Lineage(order, generation, signature))

    def rows_after(self, passed: Array, row: Array) -> tuple[Array, Array]:
        """The first and last rows of the smooth stretch that follows `passed` breakpoints.

        The latest stretch ends with the present step, which is in `row`.
        """
        first = self.entry(jnp.maximum(passed - 1, 0)).row
        following = self.entry(passed).row
        return first, jnp.where(passed < self.length, following - 1, row)


def primary_lineage(problem: Problem, index: Array) -> Lineage:
    """The lineage of these primary breakpoints."""
    return Lineage(
        order=take(problem.orders, index), generation=jnp.zeros_like(index), signature=index
    )


def _start_order(setup: Setup) -> Array:
    """0 if the state jumps at the start, else 1."""
    problem = setup.problem
    size = setup.state_size
    just_before_start = problem.start - round_off(problem.start)
    before = setup.system.history(problem.params, just_before_start)[:size]

    gap = jnp.abs(problem.initial[:size] - before)
    continuous = jnp.all(gap <= problem.atol + problem.rtol * jnp.abs(before))
    return jnp.where(continuous, problem.orders[problem.start_index], 0)


def _first_entries(setup: Setup) -> LogEntry:
    """The history's breakpoints, in row 0, and then the start, on which row 1 begins."""
    problem = setup.problem
    index = jnp.arange(problem.history_times.size, dtype=jnp.int32)
    is_start = index == problem.start_index
    lineage = primary_lineage(problem, index)
    order = jnp.where(is_start, _start_order(setup), lineage.order)
    return LogEntry(
        origin=index, row=is_start.astype(jnp.int32), lineage=lineage._replace(order=order)
    )


def open_log(setup: Setup, most: int) -> BreakpointLog:
    """The log at the start: it holds the history's breakpoints and the start itself.

    Its capacity is for `most` more, or for one at every step if that is fewer.
    """
    times = setup.problem.history_times
    capacity = times.size + min(most, setup.scheme.capacity) + 1
    ring = None
    # Each entry but the history's took a step, so no more are still needed than a ring has rows.
    if setup.scheme.ring is not None and capacity > times.size + setup.scheme.ring.length:
        ring = Ring.longer_than(times.size + setup.scheme.ring.length)
        capacity = ring.length

    no_times = jnp.zeros(capacity, times.dtype)
    no_entries = jnp.zeros((capacity, _ENTRY_WIDTH), jnp.int32)
    return BreakpointLog(
        times=lax.dynamic_update_slice(no_times, times, (0,)),
        entries=lax.dynamic_update_slice(no_entries, _first_entries(setup).packed(), (0, 0)),
        length=jnp.int32(times.size),
        ring=ring,
    )


def _is_propagated(setup: Setup, lineage: Lineage) -> Bool[Array, ""]:
    """Whether a breakpoint's descendants are rough enough for the mesh to land on them."""
    scheme = setup.scheme
    limits_accuracy = lineage.order < setup.method.order
    within_generations = lineage.generation < scheme.generations

    # Whatever their generation, jumps (order 0) are propagated, and maybe their kinks (order 1).
    kinks_too = follows_propagated_jumps(setup.system, setup.problem, scheme.differentiated)
    always = lineage.order <= (1 if kinks_too else 0)
    return always | (limits_accuracy & within_generations)


def append(
    setup: Setup, log: BreakpointLog, breakpoint: Breakpoint, t: Array, row: Array, arrived: Array
) -> BreakpointLog:
    """The log with a breakpoint at `t`, where the step in `row` begins.

    It counts only if the rollout has `arrived` on it, and if its descendants are rough enough to
    matter. Otherwise the next one overwrites it.
    """
    counts = arrived & _is_propagated(setup, breakpoint.lineage)
    n_primaries = setup.problem.orders.size
    origin = jnp.where(breakpoint.is_primary, breakpoint.ref.origin, n_primaries + row)
    entry = LogEntry(origin, row, breakpoint.lineage)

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
    """How many edges propagate breakpoints as delays do: all, or none if they are too many."""
    n_primaries = problem.orders.size
    most = max(_MOST_EDGE_LANDINGS // n_primaries, _DESCENDANTS_PER_PRIMARY)
    return problem.edge_count if problem.edge_count <= most else 0


def follows_propagated_jumps(system: System, problem: Problem, differentiated: bool) -> bool:
    """Whether the kinks that a jump causes are propagated, although there is one for each delay.

    The error control copes with those that aren't, but a delay's derivative loses some digits.
    """
    if system.neutral:
        return True
    delays = len(system.delay_positions) + followed_edges(problem)
    most = _MOST_KINKS_FOR_DERIVATIVES if differentiated else _MOST_KINKS
    return count_descendants(delays, generations=2) <= most


def choose_generations(delays: int, primaries: int, order: int) -> int:
    """Follow breakpoints up to the method's order, or less far if they would be too many."""
    allowance = max(_TOTAL_DESCENDANTS // primaries, _DESCENDANTS_PER_PRIMARY)
    # Among many primaries some breakpoints nearly meet. A step between two that move apart changes
    # its length fast, and so does its error, which spoils the delay's gradient.
    if primaries > _MANY_PRIMARIES:
        order = min(order, 2)

    affordable = [
        generations
        for generations in range(1, order + 1)
        if count_descendants(delays, generations) <= allowance
    ]
    return max(affordable, default=1)
