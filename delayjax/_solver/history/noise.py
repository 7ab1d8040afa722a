"""Process noise, as a forcing that is constant over each *cell* of an even grid.

In cell k the forcing is diffusion times dW_k / h, and dW_k is drawn from the key and k alone. So
nothing but the key and the cell's length decides the path. Diffusion reads the state at the start
of the cell, which makes the equation Ito's. A breakpoint may split a cell into several steps; the
later ones look that state up.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int, PyTree

from ..problem.flat import FlatContext
from ..scheme import Setup
from .buffer import Buffer
from .lookup import Instant, Lookup, PastReading, PreparedReads, Step
from .segment import DenseSegment
from .tape import StepPlan


class Cell(NamedTuple):
    """The cell in which a step lies."""

    number: Int[Array, ""]
    first_row: Int[Array, ""]
    """The row of the step with which it begins."""


class NoiseForcing(Lookup):
    """The look-up for process noise. `discontinuities/noise_grid.py` writes its note, a `Cell`."""

    name = "noise"

    @staticmethod
    def applies(setup: Setup) -> bool:
        return setup.system.diffusion is not None

    def blank_note(self) -> Cell:
        return Cell(number=jnp.int32(0), first_row=jnp.int32(0))

    def find_rows(self, step: Step, buffer: Buffer, times: Array) -> Array:
        return step.plan.notes[self.name].first_row

    def forcing(
        self, step: Step, segments: DenseSegment, t: Array, x: Array, ctx: Callable[[], FlatContext]
    ) -> Float[Array, " n"]:
        problem = self.setup.problem
        diffusion = self.setup.system.diffusion
        assert diffusion is not None and problem.noise_key is not None
        cell: Cell = step.plan.notes[self.name]
        at_cell_start = jnp.where(cell.first_row == step.row, x, segments.x0)

        key = jax.random.wrap_key_data(problem.noise_key, impl="threefry2x32")
        draws = jax.random.normal(jax.random.fold_in(key, cell.number), x.shape, x.dtype)
        cell_length = lax.stop_gradient(self.setup.first_length)
        rates = draws / jnp.sqrt(cell_length)  # dW / h, where dW has the variance h
        return diffusion(problem.params, t, at_cell_start, ctx()) * rates

    def prepare(
        self, step: Step, segments: DenseSegment, guess: DenseSegment, times: Array
    ) -> PreparedReads:
        return PreparedReads(None, None)

    def read(self, step: Step, prepared: PyTree, at: Instant, entering: bool) -> PastReading:
        return self.no_delays()

    def read_anywhere(self, step: Step, buffer: Buffer, at: Instant) -> PastReading:
        return self.no_delays()

    def reads_own_step(self, plan: StepPlan, row: Array) -> Array:
        return jnp.array(False)
