"""Descents on a CPU, as a loop on the host around two programs.

One is the model's (`model_program.py`). The other scores its outputs and takes the optimiser's
step, and knows nothing of the model. So neither is compiled again for a change that concerns the
other. Under a transformation, on an accelerator and for several experiments, a whole descent is one
program instead.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ..._jax.arrays import select, take_members
from ..._jax.devices import chosen_cores
from ..._jax.garbage import without_collection
from ..._jax.kernels import fused, on_calling_thread
from ..._jax.members import runs_on_one_cpu
from ..._jax.packing import Packing, update_members
from ..._jax.programs import Program, compiled
from ..._jax.rows import take
from ..._jax.threads import share_out
from ..._jax.trees import Structure
from ..._optimize.descent import Box, Descent, Stop, propose, update
from ..._solver import Code, Layout, strictest
from ..data.samples import Matrix, Samples
from ..model_program import MOST_DIRECTIONS, Linearised, ModelProgram
from .scoring import Linearisation, second_order_point

if TYPE_CHECKING:
    from .evaluation import Args, CostFunction
    from .interface import Objective


class Measured(NamedTuple):
    """The values that each descent fits."""

    ys: Matrix
    censoring: Matrix | None


class _Shared(NamedTuple):
    objective: "Objective"
    samples: Samples
    """Without what is in `Measured`."""
    rtol: Array


class _Task(NamedTuple):
    """What a descent is given."""

    box: Box
    until: Int[Array, ""]
    measured: Measured


class _Progress(NamedTuple):
    state: Descent
    trial: Float[Array, " padded"]
    """Where the model is to be solved next."""
    running: Bool[Array, ""]


def _iteration(
    measured: Layout, shared: _Shared, task: _Task, progress: _Progress, solved: Linearisation
) -> _Progress:
    """Score the trial point, and propose the next."""
    state, x, _ = progress
    directions = len(jax.tree.leaves(solved.tangents)[0])
    samples = shared.samples._replace(ys=task.measured.ys, censoring=task.measured.censoring)
    outputs = Layout.of(jax.tree.map(lambda leaf: leaf[0], solved.ys), "output")
    shared.objective._check_outputs(samples, measured, outputs)
    objective = shared.objective._with_noise(x[directions:])
    point = second_order_point(objective, solved, samples, shared.rtol)
    point = take_members(point._replace(aux=point.aux[None]), 0)
    point = point._replace(cost=jnp.where(solved.outcome[0] == Code.OK, point.cost, jnp.inf))
    # A descent that is resumed has no trial point yet, and its first is a stand-in.
    state = select(progress.running, update(state, x, point, task.box), state)
    running = (state.stop == Stop.RUNNING) & (state.iterations < task.until)
    return _Progress(state, propose(state, task.box), running)


class _Plan(NamedTuple):
    """What selects the optimiser's compiled code."""

    measured: Layout
    shared: Structure
    tasks: Packing
    progress: Packing


def _optimiser_program(
    plan: _Plan, shared: list[Array], tasks: Array, progress: Array, solved: Linearised
) -> tuple[Array, Array, Array]:
    """The progress, the model's next trials, and whether any member runs or was spoiled."""
    outputs = Linearisation(solved.ys, solved.tangents, solved.outcome)
    directions = jax.tree.leaves(solved.tangents)[0].shape[1]

    def iterate(k: Array) -> Array:
        task, own, outputs_of_k = jax.tree.map(lambda a: take(a, k), (tasks, progress, outputs))
        given = jax.tree.unflatten(plan.shared, shared), plan.tasks.unpack(task)
        return plan.progress.pack(
            _iteration(plan.measured, *given, plan.progress.unpack(own), outputs_of_k)
        )

    def all_members() -> tuple[Array, Array, Array]:
        state, *_ = plan.progress.unpack(progress)
        until = plan.tasks.unpack(tasks).until
        due = (state.stop == Stop.RUNNING) & (state.iterations < until)
        moved = update_members(iterate, due, progress)
        _, trial, running = plan.progress.unpack(moved)
        trials = jnp.concatenate([running[:, None].astype(trial.dtype), trial[:, :directions]], 1)
        return moved, trials, jnp.stack([running.any(), solved.spoiled.any()])

    moved, trials, flags = fused(all_members)
    return moved, trials, on_calling_thread(flags.astype(moved.dtype))


def _on_vectors(state: Descent, change: Callable[[np.ndarray, float], np.ndarray]) -> Descent:
    """`change(array, blank)` along each axis that counts the fitted numbers."""

    def square(matrix: Array) -> np.ndarray:
        return change(change(np.asarray(matrix), 0).swapaxes(1, 2), 0).swapaxes(1, 2)

    point = state.point
    point = point._replace(
        gradient=change(np.asarray(point.gradient), 0), curvature=square(point.curvature)
    )
    return state._replace(
        x=change(np.asarray(state.x), 0),
        point=point,
        hessian=square(state.hessian),
        scale=change(np.asarray(state.scale), 1),
        metric=change(np.asarray(state.metric), 0),
    )


def applies(costs: "CostFunction", args: "Args") -> bool:
    """Whether a cost function, with numbers that are known, can be minimised in this way."""
    plain = costs.gradient == "autodiff" and not costs.first_order and costs.blocks is None
    experiments, numbers = costs.parameters.model_index.shape
    small = experiments == 1 and numbers <= MOST_DIRECTIONS
    # What describes a distribution of the data can't be padded.
    paddable = args.groups[0].samples.distribution is None and args.objective._has_curvature
    return plain and small and paddable and runs_on_one_cpu()


@dataclass(frozen=True)
class Stepwise:
    """The descents of one experiment's cost."""

    program: ModelProgram
    layout: Layout
    objective: "Objective"
    samples: Samples
    """Padded to the program's times."""
    rtol: np.ndarray

    @staticmethod
    def of(costs: "CostFunction", args: "Args") -> "Stepwise":
        (group,) = costs.groups
        ((arrays, samples),) = take_members(args.groups, 0)
        tolerances = args.rtol, args.atol
        shape = samples.measured.shape
        program = ModelProgram(group.free, arrays, costs.options, tolerances, *shape)
        samples = samples.padded(program.times)
        samples = samples._replace(prepared=args.objective._prepared(samples))
        rtol = np.asarray(strictest(args.rtol), samples.ts.dtype)
        return Stepwise(program, group.measured, args.objective, samples, rtol)

    def advance(
        self,
        box: Box,
        states: Descent,
        until: np.ndarray,
        done: Callable[[int], object],
        measured: Measured | None = None,
    ) -> Descent:
        """Continue each descent, with its own box; and with its own measurements, if given."""
        count = until.size
        rows = len(self.samples.ts)

        def padded(values: Array, blank: float) -> np.ndarray:
            extra = np.full((count, rows - values.shape[1], values.shape[2]), blank, values.dtype)
            return np.concatenate([values, extra], axis=1)

        if measured is None:
            own = Measured(self.samples.measured, self.samples.censoring)
            measured = jax.tree.map(lambda a: np.broadcast_to(a, (count, *a.shape)), own)
        else:
            sides = None if measured.censoring is None else padded(measured.censoring, 0)
            measured = Measured(padded(measured.ys, np.nan), sides)  # pyright: ignore[reportArgumentType]
        tasks = _Task(box, until, measured)  # pyright: ignore[reportArgumentType]
        with without_collection():
            return self.program.with_fallback(lambda: self._advance_all(tasks, states, done))

    def _advance_all(self, tasks: _Task, states: Descent, done: Callable[[int], object]) -> Descent:
        """Spare directions are held at zero, between the model's numbers and the objective's."""
        fitted = sum(part.size for part in self.program.free.parts)
        size = states.x.shape[1]
        spare = self.program.directions - fitted
        places = np.arange(size) + spare * (np.arange(size) >= fitted)

        def widened(array: np.ndarray, blank: float) -> np.ndarray:
            wide = np.full((*array.shape[:-1], size + spare), blank, array.dtype)
            wide[..., places] = array
            return wide

        lower, upper = (widened(np.asarray(side), 0) for side in tasks.box[:2])
        tasks = tasks._replace(box=Box(lower, upper, tasks.box.accuracy))
        states = _on_vectors(states, widened)
        fresh = (states.iterations < 0) & (states.iterations < tasks.until)
        loop = _Loop.of(self, tasks, _Progress(states, states.x, fresh))
        loop.compile()
        parts = share_out(loop.run, fresh.size, self.program.members, chosen_cores(), done)
        ends = loop.plan.progress.unpack(np.concatenate(parts)).state
        return _on_vectors(ends, lambda array, _: array[..., places])


class _Loop(NamedTuple):
    """The two programs, and a row for each descent. The last row is for a place without one."""

    solve: partial[Linearised]
    step: partial[tuple[Array, Array, Array]]
    check: Callable[[np.ndarray], None]
    plan: _Plan
    ts: np.ndarray
    tasks: np.ndarray
    progress: np.ndarray
    trials: np.ndarray

    @staticmethod
    def of(descents: Stepwise, tasks: _Task, progress: _Progress) -> "_Loop":
        program = descents.program
        samples = descents.samples._replace(ys=None, censoring=None)
        common = _Shared(descents.objective, samples, descents.rtol)  # pyright: ignore[reportArgumentType]
        shared, structure = jax.tree.flatten(common)
        plan = _Plan(descents.layout, structure, Packing.of(tasks), Packing.of(progress))
        trials = np.column_stack([progress.running, progress.trial[:, : program.directions]])
        rows = plan.tasks.pack(tasks), plan.progress.pack(progress), trials
        ts = np.tile(samples.ts, (program.members, 1))
        step = partial(compiled(_optimiser_program, plan), shared)
        # A row of zeros has reached its limit of zero iterations.
        rows = [np.vstack([own, np.zeros_like(own[0])]) for own in rows]
        return _Loop(program.ready(), step, program.check, plan, ts, *rows)

    def _rows(self, part: range) -> list[np.ndarray]:
        index = np.array([*part, *[-1] * (len(self.ts) - len(part))], int)
        return [rows[index] for rows in (self.tasks, self.progress, self.trials)]

    def compile(self) -> None:
        """The first time, compile the two programs side by side, by running them on no member."""
        model = cast(Program, self.solve.func)
        optimiser = cast(Program, self.step.func)
        if model.has_run or optimiser.has_run:
            return
        tasks, progress, trials = self._rows(range(0))
        types = model.result_types(*self.solve.args, trials, self.ts)
        blank = jax.tree.map(lambda leaf: np.zeros(leaf.shape, leaf.dtype), types)
        jobs = [partial(self.solve, trials, self.ts), partial(self.step, tasks, progress, blank)]
        share_out(lambda part: jobs[part.start](), 2, 1, chosen_cores(), lambda _: None)

    def run(self, part: range) -> np.ndarray:
        """The progress of these descents at their end."""
        tasks, progress, trials = self._rows(part)
        running = True
        while running:
            progress, trials, flags = self.step(tasks, progress, self.solve(trials, self.ts))
            running, spoiled = np.asarray(flags)
            self.check(spoiled)
        return np.asarray(progress)[: len(part)]
