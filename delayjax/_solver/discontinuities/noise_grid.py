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
    """Its times never move under differentiation, and no delay propagates them."""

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
        return Cell(number=jnp.int32(0), first_row=jnp.int32(1))

    def propose(self, state: Cell, at: Position) -> tuple[Cell, StepEnd]:
        start = self.setup.problem.start
        cell_length = self.setup.first_length
        cell_end = start + (state.number + 1).astype(start.dtype) * cell_length
        # A breakpoint on the grid goes first, so that a step of its own can follow it as it moves.
        t1 = jnp.maximum(cell_end + 2 * round_off(cell_end, start), at.t)

        ref = BreakpointRef(origin=jnp.int32(0), channel=jnp.int32(self.first_channel))
        stop = StepEnd(
            t1=t1,
            fraction=jnp.ones_like(t1),
            arrives=jnp.array(False),
            follows=jnp.array(False),
            breakpoint=Breakpoint.blank()._replace(ref=ref),
        )
        return state, stop

    def prepare(self, state: Cell, at: Position, step: Step) -> Step:
        return step._replace(plan=step.plan.with_note(NoiseForcing.name, state))

    def update(self, state: Cell, review: PyTree, attempt: Attempt, verdict: Verdict) -> Cell:
        cell_ended = verdict.accept & self.owns(attempt.stop.breakpoint.ref.channel)
        next_cell = Cell(number=state.number + 1, first_row=attempt.at.row + 1)
        return select(cell_ended, next_cell, state)

    def moving_end(self, step: Step, inputs: StepInputs, otherwise: Array) -> Array:
        return otherwise
