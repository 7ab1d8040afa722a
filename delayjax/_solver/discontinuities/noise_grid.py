"""The even grid on which process noise changes; see `history/noise.py`."""

import jax.numpy as jnp
from jaxtyping import Array, PyTree

from ..._jax.arrays import select
from ..history.gather import StepInputs
from ..history.lookup import Step
from ..history.noise import Cell, NoiseForcing
from ..history.tape import BreakpointRef
from ..problem.flat import round_off
from ..scheme import Setup
from .interface import Attempt, BreakpointSource, Position, Verdict
from .log import Breakpoint
from .stop import StepEnd


class NoiseGrid(BreakpointSource[Cell]):
    """Its stops never move under differentiation, and no delay carries them forward."""

    @staticmethod
    def applies(setup: Setup) -> bool:
        return NoiseForcing.applies(setup)

    @property
    def channels(self) -> int:
        return 1

    @property
    def most_logged(self) -> int:
        return 0

    def start(self) -> Cell:
        return Cell(jnp.int32(0), jnp.int32(1))

    def propose(self, state: Cell, at: Position) -> tuple[Cell, StepEnd]:
        start = self.setup.problem.start
        no = jnp.array(False)
        end = start + (state.number + 1).astype(start.dtype) * self.setup.first_length
        # A breakpoint on the grid goes first, so that a step of its own can follow it as it moves.
        t1 = jnp.maximum(end + 2 * round_off(end, start), at.t)
        ref = BreakpointRef(jnp.int32(0), jnp.int32(self.first_channel))
        return state, StepEnd(t1, jnp.ones_like(t1), no, no, Breakpoint.blank()._replace(ref=ref))

    def prepare(self, state: Cell, at: Position, step: Step) -> Step:
        return step._replace(plan=step.plan.with_note(NoiseForcing.name, state))

    def update(self, state: Cell, finding: PyTree, attempt: Attempt, verdict: Verdict) -> Cell:
        ended = verdict.accept & self.owns(attempt.stop.breakpoint.ref.channel)
        return select(ended, Cell(state.number + 1, attempt.at.row + 1), state)

    def moving_end(self, step: Step, inputs: StepInputs, otherwise: Array) -> Array:
        return otherwise
