"""What a rollout leaves behind: its history buffer, and the decisions behind every step.

Derivatives are taken with those decisions held fixed, so they are all integers.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PyTree

from ..problem.flat import Present
from .buffer import Buffer

NO_CHANNEL = -1


class BreakpointRef(NamedTuple):
    """Says how to work out a breakpoint's time, in a way that carries its derivatives."""

    origin: Int[Array, ""]
    """The breakpoint that it comes from. Below the number P of primary breakpoints, this is an
    index among them. P + r is the breakpoint on which the step in row r begins."""
    channel: Int[Array, ""]
    """How it comes from there: by which delay, say. See `discontinuities/interface.py`."""


class Modes(NamedTuple):
    """The state of the events during one step."""

    fired: Int[Array, " declared"]
    """How often each declared event has fired so far."""
    held: Int[Array, " thresholds"]
    """The mode in which each threshold of the dynamics is held."""
    firing: Int[Array, ""]
    """The declared event whose closing step this is, or -1."""
    nudge: Int[Array, ""]
    """For a closing step: 1 if the level moves only after the crossing, and -1 if only before."""
    logged: Int[Array, ""]
    """1 if the step begins on a breakpoint that delays carry forward, and else 0."""


class StepPlan(NamedTuple):
    """The decisions behind one step."""

    target: BreakpointRef
    """The breakpoint with which the step's end moves, if its channel isn't `NO_CHANNEL`."""
    arrival: BreakpointRef
    """The breakpoint on which the step begins, likewise."""
    passes: Int[Array, ""]
    """How often the step was taken before, to feed its own dense output to short delays."""
    stage: Int[Array, ""]
    """The model's `ctx.stage`: how many switching times have passed."""
    pieces: Int[Array, " inputs"]
    """The piece of each input that is in force."""
    notes: dict[str, PyTree[Int[Array, "..."]]]
    """The decisions of each look-up and source of discontinuities, under its name."""
    modes: Modes | None = None

    def present(self, inputs: tuple[Array, ...]) -> Present:
        """What the model sees during this step, when the inputs have these values."""
        if self.modes is None or self.modes.fired.size == 0:  # it declares no events
            return Present(self.stage, inputs)
        return Present(self.stage, inputs, self.modes.fired)

    def packed(self) -> Int[Array, " width"]:
        """The plan as a row of `Tape.plans`."""
        leaves = jax.tree.leaves(self)
        return jnp.concatenate([jnp.ravel(leaf).astype(jnp.int32) for leaf in leaves])

    def unpack(self, row: Int[Array, " width"]) -> "StepPlan":
        """The plan in `row`. This one only lends its structure."""
        blanks, structure = jax.tree.flatten(self)
        leaves = []
        start = 0
        for blank in blanks:
            stop = start + math.prod(blank.shape)
            leaves.append(row[start:stop].reshape(blank.shape).astype(blank.dtype))
            start = stop
        return jax.tree.unflatten(structure, leaves)

    def with_note(self, name: str, note: PyTree[Array]) -> "StepPlan":
        """The plan with this note set."""
        return self._replace(notes={**self.notes, name: note})

    @property
    def width(self) -> int:
        """The length of `packed`."""
        return sum(math.prod(leaf.shape) for leaf in jax.tree.leaves(self))


class Tape(NamedTuple):
    """A finished rollout. Its arrays have a row for each step."""

    buffer: Buffer
    plans: Int[Array, "rows plan"]
    """Without rows, like `fractions`, unless the rollout was asked to record them."""
    fractions: Float[Array, " rows"]
    """How much of the way to its target each step went."""
    steps: Int[Array, ""]
    outcome: Float[Array, "7"]
    """An `Outcome`, packed."""
