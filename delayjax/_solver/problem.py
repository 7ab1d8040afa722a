"""A delay equation in flat form: fixed functions (`System`) and their numbers (`Problem`)."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from .methods import Method


class Frame(NamedTuple):
    """What a system's functions may read besides the time and the state."""

    lagged: Float[Array, "delays n"]
    lagged_slope: Float[Array, "delays n"]
    stage: Int[Array, ""]
    inputs: tuple[Float[Array, " width"], ...]
    pieces: Int[Array, " inputs"]
    """Which piece of each input is in force."""
    side: Float[Array, ""]
    """From 1 at the start of a step to -1 at its end: the direction in which its inside lies."""


class Arrival(NamedTuple):
    """The breakpoint on which a step begins; the start is one too."""

    switched: Array
    source: Int[Array, ""]
    """An index into `Problem.anchors`; larger if the breakpoint lies two delays or more away."""
    delay: Int[Array, ""]
    """The delay between the source and the breakpoint, or the number of delays for none."""
    slope: Float[Array, " n"]
    """dx/dt just before it."""


@dataclass(frozen=True, eq=False)
class System:
    """The functions of a delay equation. Each takes `Problem.params` first."""

    dynamics: Callable[[Any, Array, Array, Frame], Array]
    history: Callable[[Any, Array], Array]
    output: Callable[[Any, Array, Array, Frame], Array]
    jump: Callable[[Any, Array, Array, Frame, Arrival], Array] | None
    outputs: int
    """The length of what `output` returns."""
    jumps_everywhere: bool = False
    """Whether `jump` is called at every breakpoint, and not at switches alone."""
    reads_slopes: bool = False
    neutral: bool = False
    """Whether delayed slopes drive the state, so that breakpoints don't smooth out."""
    output_reads_past: bool = True
    reverse_only: bool = False
    """Whether the functions refuse forward-mode differentiation."""
    lags: Callable[[Any, Array, Array, Frame], Array] | None = None
    """The delays that vary. In a frame they follow the constant ones."""
    positions: tuple[int, ...] = ()
    """Where in the model's list of delays the constant ones stand, and then those that vary."""
    varying: int = 0
    probed: bool = False
    """Whether the second half of the state is a tangent that only steers the step size."""


class Problem(NamedTuple):
    """The numbers of a delay equation. Derivatives flow through all down to `ts`."""

    params: Any
    initial: Float[Array, " n"]
    delays: Float[Array, " delays"]
    past: Float[Array, " past"]
    """The history's breakpoints in order, and then the start time."""
    switches: Float[Array, " switches"]
    edges: tuple[Float[Array, " edges"], ...]
    pieces: tuple[Float[Array, "edges+1 powers width"], ...]
    ts: Float[Array, " times"]
    orders: Int[Array, " anchors"]
    """For each anchor, the lowest derivative of the state that may jump there."""
    limits: Float[Array, "3"]
    """The end time and the relative and absolute tolerances."""

    @property
    def start(self) -> Array:
        return self.past[-1]

    @property
    def end(self) -> Array:
        return lax.stop_gradient(self.limits[0])

    @property
    def anchors(self) -> Float[Array, " anchors"]:
        """The times from which all breakpoints descend."""
        return jnp.concatenate([self.past, self.switches, *self.edges])

    @property
    def edge_offsets(self) -> list[int]:
        """Where each input's edges begin among the anchors, and then the number of anchors."""
        offsets = [self.past.size + self.switches.size]
        for edges in self.edges:
            offsets.append(offsets[-1] + edges.size)
        return offsets

    def with_anchors(self, anchors: Float[Array, " anchors"]) -> "Problem":
        """The inverse of `anchors`."""
        past, switches, *edges = jnp.split(anchors, [self.past.size, *self.edge_offsets[:-1]])
        return self._replace(past=past, switches=switches, edges=tuple(edges))

    def origins(self, pieces: Int[Array, "*batch inputs"]) -> Int[Array, "*batch inputs"]:
        """The anchor from which each of these pieces of the inputs counts its time."""
        return jnp.maximum(pieces - 1, 0) + jnp.array(self.edge_offsets[:-1], jnp.int32)


@dataclass(frozen=True)
class Scheme:
    """How a problem is discretised."""

    method: Method
    capacity: int
    """The most steps that can be stored."""
    generations: int
    """Through how many delays a breakpoint is followed, once the slope is continuous there."""
    steps: int | None = None
    """The number of steps of a fixed mesh, or None for an adaptive one."""
    allow_history: bool = False
    """Whether output times may precede the start."""


def round_off(*times: Array) -> Array:
    """The distance below which times of this size count as equal."""
    size = jnp.abs(times[0])
    for time in times[1:]:
        size = jnp.maximum(size, jnp.abs(time))
    limits = jnp.finfo(size.dtype)
    # The floor keeps the square of a step's length from underflowing in derivatives.
    return lax.stop_gradient(4 * float(limits.eps) * size + float(limits.tiny) ** (1 / 3))
