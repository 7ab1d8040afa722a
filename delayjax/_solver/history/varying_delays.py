"""Look-ups at delays that vary with the time or the state.

Where such a delay reads is known only once the stage's state is. So the rollout searches the
buffer at every stage, and records the places that it found for the replay.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PyTree

from ..._jax.arrays import with_value
from ..._jax.loops import any_member
from ..scheme import Setup
from .before_start import clamp_to_piece, history_and_slope
from .buffer import Buffer
from .lookup import Instant, Lookup, PastReading, PreparedReads, Step, first_stage
from .segment import DenseSegment
from .tape import StepPlan


class Found(NamedTuple):
    """Where each varying delay reads, and the segments there."""

    places: Int[Array, "*stages varying"]
    """A row of the buffer if positive. Otherwise, minus the number of a piece of the history."""
    segments: DenseSegment


class Visits(NamedTuple):
    """The note of the varying delays: which rows a step has read."""

    short: Bool[Array, " varying"]
    """Whether an earlier pass of this step read the step itself."""
    places: Int[Array, "stages+1 varying"]
    """See `Found`: for the instant before the step, and then for each stage."""

    def any_in_row(self, row: Array) -> Bool[Array, " varying"]:
        """Which delays have read the step in `row`, in this pass or an earlier one."""
        return self.short | jnp.any(self.places == row, axis=0)


class _VaryingReads(NamedTuple):
    """What `VaryingDelays.prepare` gives."""

    guessed: Float[Array, "*stages n"]
    """The state in the last pass."""
    found: Found | None
    """Only a replay knows this beforehand."""


class VaryingDelays(Lookup):
    """The look-up for varying delays.

    `discontinuities/crossings.py` supplies its `Step.search` and its `Visits.short`.
    """

    name = "varying delays"

    @staticmethod
    def applies(setup: Setup) -> bool:
        return setup.system.varying_delays is not None

    @property
    def count(self) -> int:
        """How many delays vary."""
        return len(self.setup.system.delay_positions) - self.setup.problem.delays.size

    def evaluate(self, at: Instant) -> Float[Array, " varying"]:
        """The delays as the model's functions give them."""
        delays = self.setup.system.varying_delays
        assert delays is not None
        return delays(self.setup.problem.params, at.t, at.x, at.present)

    def blank_note(self) -> Visits:
        places = jnp.zeros((self.setup.method.nodes.size + 1, self.count), jnp.int32)
        return Visits(jnp.zeros(self.count, bool), places)

    def find_rows(self, step: Step, buffer: Buffer, times: Array) -> Array:
        if not step.replayed:  # the rollout finds them stage by stage, in `read`
            return jnp.zeros(0, jnp.int32)
        return jnp.maximum(step.plan.notes[self.name].places, 0)

    def prepare(
        self, step: Step, segments: DenseSegment, guess: DenseSegment, times: Array
    ) -> PreparedReads:
        guessed = guess.values_at_fractions(self.setup.method.nodes)
        found = None
        if step.replayed:
            found = Found(step.plan.notes[self.name].places, segments)

        # The first of the recorded places is the entry's, and the others are the stages'.
        found_by_stages = jax.tree.map(lambda array: array[1:], found)
        return PreparedReads(
            entry=_VaryingReads(guessed[0], first_stage(found)),
            stages=_VaryingReads(guessed, found_by_stages),
        )

    def read(self, step: Step, prepared: PyTree, at: Instant, entering: bool) -> PastReading:
        delays = self.evaluate(at)
        delayed = at.t - delays
        found = prepared.found if step.search is None else step.search(delayed, entering)
        stored, slopes = self._interpolate(found, delayed, delays)
        if entering:
            return PastReading(stored, slopes, found.places)

        # As for a short constant delay: the stage's state, plus the last pass's change from it.
        x = at.x[None]
        short = step.plan.notes[self.name].short[:, None]
        in_own_step = (found.places == step.row)[:, None]
        values = jnp.where(short, stored + x - prepared.guessed[None], stored)
        if step.first_pass is not None:
            # See `replay_step` for why a replay's first pass takes this derivative.
            as_in_first_pass = with_value(values, jnp.where(in_own_step, x, stored))
            values = jnp.where(short & step.first_pass, as_in_first_pass, values)

        # In the first pass the step's own row holds nothing yet.
        unwritten = in_own_step & (step.plan.passes == 0)
        values = jnp.where(unwritten, x, values)
        slopes = jnp.where(unwritten, 0, slopes)
        return PastReading(values, slopes, found.places)

    def read_anywhere(self, step: Step, buffer: Buffer, at: Instant) -> PastReading:
        assert step.search is not None
        delays = self.evaluate(at)
        delayed = at.t - delays
        found = step.search(delayed, False)
        values, slopes = self._interpolate(found, delayed, delays)
        return PastReading(values, slopes)

    def nowhere(self) -> Array:
        return jnp.zeros(self.count, jnp.int32)

    def record(self, plan: StepPlan, places: PyTree) -> StepPlan:
        visits = plan.notes[self.name]._replace(places=places)
        return plan.with_note(self.name, visits)

    def reads_own_step(self, plan: StepPlan, row: Array) -> Array:
        return plan.notes[self.name].any_in_row(row).any()

    def delays_at(self, at: Instant) -> Array:
        """A delay just below zero, which the rollout lets pass, counts as zero."""
        delays = self.evaluate(at)
        return with_value(jnp.maximum(delays, 0), delays)

    def _interpolate(self, found: Found, times: Array, delays: Array) -> tuple[Array, Array]:
        """The states and slopes at `times`.

        Beyond its end, a smooth piece is continued. A step that overshoots a crossing then stays
        smooth, and its dense output shows where the crossing is.
        """
        problem = self.setup.problem
        in_history = found.places <= 0

        # A time in the history has no segment. Its stand-in is read at its start, which is finite.
        stored_times = jnp.where(in_history, found.segments.t0, times)
        values = found.segments.value(stored_times)
        if self.setup.system.reads_slopes:
            slopes = found.segments.slope(stored_times)
        else:
            slopes = jnp.zeros_like(values)

        def with_history() -> tuple[Array, Array]:
            piece = jnp.where(in_history, -found.places, problem.history_times.size)
            inside = clamp_to_piece(problem, piece, times, delays)
            old_values, old_slopes = history_and_slope(self.setup, inside, need_slope=True)

            # Outside the piece, follow its tangent line. Within it, an infinite slope must not
            # turn the value into NaN.
            beyond = lax.stop_gradient(jnp.where(in_history, times - inside, 0))[:, None]
            old_values = old_values + jnp.where(beyond != 0, old_slopes, 0) * beyond

            mask = in_history[:, None]
            return jnp.where(mask, old_values, values), jnp.where(mask, old_slopes, slopes)

        reaches_history = any_member(jnp.any(in_history))
        return lax.cond(reaches_history, with_history, lambda: (values, slopes))
