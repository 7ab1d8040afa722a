"""Look-ups at constant delays. Their times are known beforehand, so all stages read at once."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int, PyTree

from ..._jax.loops import any_member
from ..scheme import Setup
from .before_start import clamp_to_piece, history_and_slope
from .buffer import Buffer, read_segments, walk_to
from .lookup import Instant, Lookup, PastReading, PreparedReads, Step, first_stage
from .segment import DenseSegment
from .tape import StepPlan

_ROUGH_ORDER = 2
"""A method of no higher order has stages that are mere Euler steps."""


class DelayWindows(NamedTuple):
    """For each delay, the smooth stretch of the past that a step reads."""

    passed: Int[Array, " delays"]
    """How many breakpoints lie before it."""
    first_row: Int[Array, " delays"]
    last_row: Int[Array, " delays"]
    """For a delay shorter than the step, this is the step's own row."""


class _Lagged(NamedTuple):
    """The delayed states and slopes, at all stages or at one."""

    values: Float[Array, "*stages delays n"]
    """For a short delay, the change of the state over the delay instead."""
    slopes: Float[Array, "*stages delays n"]
    shares: Float[Array, "*stages delays"] | None = None
    """How much of the stage's own state a short delay reads, if not all."""


class ConstantDelays(Lookup):
    """The look-up for constant delays. `discontinuities/scheduled.py` writes its `DelayWindows`."""

    name = "constant delays"

    @staticmethod
    def applies(setup: Setup) -> bool:
        return True  # without delays it gives the empty `ctx.lagged`

    def blank_note(self) -> DelayWindows:
        zeros = jnp.zeros(self.setup.problem.delays.size, jnp.int32)
        return DelayWindows(passed=zeros, first_row=zeros, last_row=zeros)

    def find_rows(self, step: Step, buffer: Buffer, times: Array) -> Int[Array, "stages delays"]:
        windows: DelayWindows = step.plan.notes[self.name]
        last = jnp.minimum(windows.last_row, step.last_written_row())
        first = jnp.minimum(windows.first_row, last)

        # The rows are integers, so their search needs no derivatives.
        buffer, times, delays = lax.stop_gradient((buffer, times, self.setup.problem.delays))

        def delayed(times: Array) -> Array:
            return times[:, None] - delays[None]

        return walk_to(self.setup, buffer, first, last, times, delayed)

    def prepare(
        self, step: Step, segments: DenseSegment, guess: DenseSegment, times: Array
    ) -> PreparedReads:
        lagged = self._interpolate(step.plan.notes[self.name], segments, times)

        # A short delay reads the stage's own state plus the change over the delay, which the last
        # pass supplies. That is exact for a delay of zero, and converges fast for a small one.
        guessed = guess.values_at_fractions(self.setup.method.nodes)
        change = jnp.where(step.plan.passes > 0, lagged.values - guessed[:, None], 0)
        if step.first_pass is not None:
            # See `replay_step` for why a replay's first pass drops this derivative.
            change = jnp.where(step.first_pass, lax.stop_gradient(change), change)

        shares = None
        if self.setup.method.order <= _ROUGH_ORDER:
            shares = self._shares(step, times)
            change += (1 - shares[..., None]) * guessed[:, None]

        short = self._is_short(step.plan, step.row)[None, :, None]
        values = jnp.where(short, change, lagged.values)
        stages = _Lagged(values, lagged.slopes, shares)
        return PreparedReads(entry=first_stage(stages), stages=stages)

    def read(self, step: Step, prepared: PyTree, at: Instant, entering: bool) -> PastReading:
        short = self._is_short(step.plan, step.row)[:, None]
        own_state = at.x[None]
        if prepared.shares is not None:
            own_state = prepared.shares[:, None] * own_state
        values = jnp.where(short, own_state + prepared.values, prepared.values)
        return PastReading(values, prepared.slopes)

    def read_anywhere(self, step: Step, buffer: Buffer, at: Instant) -> PastReading:
        times = at.t[None]
        rows = self.find_rows(step, buffer, times)
        segments = read_segments(self.setup, buffer, rows)
        lagged = self._interpolate(step.plan.notes[self.name], segments, times)
        return PastReading(lagged.values[0], lagged.slopes[0])

    def reads_own_step(self, plan: StepPlan, row: Array) -> Array:
        return jnp.any(self._is_short(plan, row))

    def delays_at(self, at: Instant) -> Array:
        return self.setup.problem.delays

    def _is_short(self, plan: StepPlan, row: Array) -> Array:
        """Which delays are shorter than the step in `row`."""
        return plan.notes[self.name].last_row == row

    def _shares(self, step: Step, times: Array) -> Float[Array, "stages delays"]:
        """How much of the stage's own state each short delay reads, for a method of low order.

        The share falls from 1 for a delay of zero to 0 for one as long as the step. A rough stage
        is far from the dense output. A delay that hardly reaches into the step would pass on all of
        that error, and could make a stable equation grow.
        """
        delays = self.setup.problem.delays
        length = step.t1 - times[0]
        within = (step.plan.passes > 0) & (delays < length)
        if step.first_pass is not None:
            within &= ~step.first_pass
        shares = 1 - jnp.where(within, delays, 0) / jnp.where(within, length, 1)
        return jnp.broadcast_to(shares, (times.size, delays.size))

    def _interpolate(self, windows: DelayWindows, segments: DenseSegment, times: Array) -> _Lagged:
        """The delayed states and slopes at all stages, from the buffer or from the history."""
        problem = self.setup.problem
        in_history = windows.passed <= problem.start_index
        delayed = times[:, None] - problem.delays[None]

        # A time in the history has no segment. Its stand-in is read at its start, which is finite.
        stored_times = jnp.where(in_history[None], segments.t0, delayed)
        values = segments.value(stored_times)
        if self.setup.system.reads_slopes:
            slopes = segments.slope(stored_times)
        else:
            slopes = jnp.zeros_like(values)
        stored = _Lagged(values, slopes)
        if problem.delays.size == 0:
            return stored

        def with_history() -> _Lagged:
            inside = clamp_to_piece(problem, windows.passed, delayed, problem.delays)
            old_values, old_slopes = history_and_slope(self.setup, inside)
            mask = in_history[None, :, None]
            return _Lagged(jnp.where(mask, old_values, values), jnp.where(mask, old_slopes, slopes))

        # Most steps no longer reach the history, and skip its cost.
        reaches_history = any_member(jnp.any(in_history))
        return lax.cond(reaches_history, with_history, lambda: stored)
