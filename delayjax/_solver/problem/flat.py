"""A delay equation as the solver sees it: functions (`System`) and numbers (`Problem`).

The state is one vector here, whatever its shape in the user's model. A `System` is static and
decides what is compiled; a `Problem` is a pytree of arrays, and derivatives flow through it.

A *breakpoint* is a time at which some derivative of the state jumps, and its *order* is the lowest
derivative that does. A *primary* breakpoint is one that the model states: the start, a breakpoint
of the history, a switching time or a sample time of an input. Each delay *propagates* a
breakpoint to one delay later.
"""

from collections.abc import Callable, Hashable
from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PyTree, UInt32


class Present(NamedTuple):
    """The part of a model's `ctx` that doesn't depend on the past."""

    stage: Int[Array, ""]
    inputs: tuple[Float[Array, " width"], ...]
    fired: Int[Array, " declared"] | None = None


class FlatContext(NamedTuple):
    """A model's `ctx` with flat states. The constant delays come first, then those that vary."""

    lagged: Float[Array, "delays n"]
    lagged_slope: Float[Array, "delays n"]
    stage: Int[Array, ""]
    inputs: tuple[Float[Array, " width"], ...]
    pieces: Int[Array, " inputs"]
    """Which polynomial piece of each input is in force."""
    side: Float[Array, ""]
    """From 1 at the start of a step to -1 at its end: its sign points into the step."""
    fired: Int[Array, " declared"] | None = None
    held: Int[Array, " thresholds"] | None = None
    """The mode of each threshold. Both are None without an `EventSystem`."""
    edges: Float[Array, "edges width"] | None = None
    """The numbers of the node that each edge reads."""

    @property
    def present(self) -> Present:
        return Present(self.stage, self.inputs, self.fired)


class Arrival(NamedTuple):
    """What `System.jump` is told of the breakpoint on which a step begins."""

    switched: Bool[Array, ""]
    """Whether it is a switching time."""
    primary: Int[Array, ""]
    """Its index in `Problem.primaries`, or that of the primary one delay before it. If it is
    neither of these, the index is past the end."""
    delay: Int[Array, ""]
    """The delay between the primary and the breakpoint, or the number of delays for none."""
    slope: Float[Array, " n"]
    """dx/dt just before it."""
    plan: PyTree
    """The step's `StepPlan`, which tells of events."""


StateFunction = Callable[[PyTree, Array, Array, FlatContext], Array]
"""Takes `Problem.params`, the time, the state and the context."""


@dataclass(frozen=True, eq=False)
class EventSystem:
    """A model's declared events, and after them the thresholds of its dynamics and conditions."""

    levels: StateFunction
    """The condition of each event and the level of each threshold, as one vector."""
    action: Callable[[PyTree, Array, Array, FlatContext, Array], Array] | None
    """The state after the event whose index is the last argument."""
    directions: tuple[int, ...]
    terminal: tuple[bool, ...]
    """With `directions`, those of each declared `Event`."""
    rounds: tuple[bool, ...]
    """For each threshold, whether it changes at every integer level, and not at zero alone."""
    reads_past: bool
    """Whether `levels` does."""
    reads_slopes: bool

    @property
    def declared(self) -> int:
        """The number of declared events."""
        return len(self.directions)

    @property
    def size(self) -> int:
        """The number of levels."""
        return self.declared + len(self.rounds)


@dataclass(frozen=True, eq=False)
class EdgeSystem:
    """What is static about a network's edges."""

    columns: Int[np.ndarray, "nodes width"]
    """Where each node's numbers lie in the state."""
    shape: tuple[int, ...]
    """That in which the model gave the edges."""
    may_jump: bool
    """Whether the state or the history can jump."""
    read_by_output: bool


class Blindspot(NamedTuple):
    """A possible jump that the solver can't follow, so that derivatives can't be trusted."""

    message: str
    is_error: bool
    """Whether differentiating raises, or only warns."""


@dataclass(frozen=True, eq=False)
class System:
    """The functions of a delay equation, and what is known about them from tracing."""

    dynamics: StateFunction
    history: Callable[[PyTree, Array], Array]
    output: StateFunction
    jump: Callable[[PyTree, Array, Array, FlatContext, Arrival], Array] | None
    output_size: int
    delay_positions: tuple[int, ...]
    """For each row of `FlatContext.lagged`, its index in the model's `delays()`."""
    varying_delays: Callable[[PyTree, Array, Array, Present], Array] | None = None
    """The values of the delays that depend on the time or the state."""
    events: EventSystem | None = None
    edges: EdgeSystem | None = None
    diffusion: StateFunction | None = None
    blindspots: tuple[Blindspot, ...] = ()
    jumps_everywhere: bool = False
    """Whether `jump` is called at every breakpoint and root, and not at switching times alone."""
    reads_slopes: bool = False
    """Whether any function reads `lagged_slope`."""
    neutral: bool = False
    """Whether `dynamics` does, so that a delay leaves a breakpoint as rough as it was."""
    output_reads_past: bool = True
    reverse_only: bool = False
    """Whether a function holds a `custom_vjp`, which forward mode can't pass."""
    effects: frozenset[Hashable] = frozenset()
    """What the functions do besides computing, such as printing or checking."""
    has_error_tangent: bool = False
    """Whether the second half of the state is a tangent that only steers the step size."""


class Problem(NamedTuple):
    """The numbers of a delay equation. Of those after `ts`, only `edge_delays` has derivatives."""

    params: PyTree[Array]
    """The arrays that the system's functions close over."""
    initial: Float[Array, " n"]
    delays: Float[Array, " delays"]
    """The constant ones."""
    history_times: Float[Array, " history_times"]
    """The history's breakpoints in order, and then the start time."""
    switch_times: Float[Array, " switches"]
    input_times: tuple[Float[Array, " samples"], ...]
    input_pieces: tuple[Float[Array, "samples+1 powers width"], ...]
    """Each input as polynomials: one before its first sample, and one after each sample."""
    ts: Float[Array, " times"]
    orders: Int[Array, " primaries"]
    """The order of each primary breakpoint."""
    end: Float[Array, ""]
    """The time up to which the equation is integrated."""
    rtol: Float[Array, ""]
    atol: Float[Array, ""]
    tolerances: Float[Array, "2 n"] | None = None
    """Both for each component, if they were given so. `rtol` and `atol` are then the strictest."""
    history_complete: Bool[Array, ""] | None = None
    """Whether every jump of the history is among `history_times`; None if that is certain."""
    edge_delays: Float[Array, " edges"] | None = None
    edge_sources: Int[Array, " edges"] | None = None
    noise_key: UInt32[Array, "2"] | None = None

    @property
    def edge_count(self) -> int:
        return 0 if self.edge_delays is None else self.edge_delays.size

    @property
    def all_delays(self) -> Float[Array, " all"]:
        """The constant delays, and then those of the edges."""
        if self.edge_delays is None:
            return self.delays
        return jnp.append(self.delays, self.edge_delays)

    @property
    def start(self) -> Float[Array, ""]:
        return self.history_times[-1]

    @property
    def start_index(self) -> int:
        """The start's place among the primary breakpoints."""
        return self.history_times.size - 1

    @property
    def primaries(self) -> Float[Array, " primaries"]:
        """The times of the primary breakpoints: the history's, the switches', the inputs'."""
        return jnp.concatenate([self.history_times, self.switch_times, *self.input_times])

    @property
    def input_offsets(self) -> list[int]:
        """Where each input's times begin in `primaries`, and last the length of `primaries`."""
        offsets = [self.history_times.size + self.switch_times.size]
        for times in self.input_times:
            offsets.append(offsets[-1] + times.size)
        return offsets

    def with_primaries(self, primaries: Float[Array, " primaries"]) -> "Problem":
        """The problem with these `primaries`."""
        cuts = [self.history_times.size, *self.input_offsets[:-1]]
        history, switches, *inputs = jnp.split(primaries, cuts)
        return self._replace(
            history_times=history, switch_times=switches, input_times=tuple(inputs)
        )

    def piece_starts(self, pieces: Int[Array, "*batch inputs"]) -> Int[Array, "*batch inputs"]:
        """The primary breakpoint from which each of these pieces of the inputs counts time."""
        offsets = jnp.array(self.input_offsets[:-1], jnp.int32)
        # Piece k follows sample k - 1. Piece 0 is a constant, so any origin will do for it.
        return jnp.maximum(pieces - 1, 0) + jnp.broadcast_to(offsets, pieces.shape)


def round_off(*times: Array) -> Array:
    """The distance below which times as large as the largest of these count as equal."""
    size = jnp.abs(times[0])
    for time in times[1:]:
        size = jnp.maximum(size, jnp.abs(time))
    limits = jnp.finfo(size.dtype)
    # The floor keeps the square of a step's length from underflowing in derivatives.
    floor = float(limits.tiny) ** (1 / 3)
    return lax.stop_gradient(4 * float(limits.eps) * size + floor)


def slack(t: Array) -> float:
    """A relative excess of a step's length that is too small to matter."""
    return 4 * float(jnp.finfo(t.dtype).eps) ** 0.5
