"""Multiple shooting: the solver runs through each short window, from the path before it.

The defect is how fast that solution and the path part. A window is too short for chaos to matter,
and since the real solver runs, inputs, thresholds and varying delays are as exact as ever.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from ..._jax.arrays import columns, float_dtype, take_members
from ..._jax.members import map_members
from ..._solver import Code, Layout, read_inputs
from ..predictors.solver import Solver
from .collocation import Collocation
from .guess import longest_delay
from .mesh import DEGREE, NODES, Mesh, Path, basis, rounded_up
from .normal import Linear, Rows
from .record import Equation, PathRecord
from .tiling import Tiling, tile
from .window_model import SPLINE_MARGIN, Window

_CHECK = 0.33
"""Between two nodes of each element, the path's polynomial is compared with the solution."""
_WINDOW_STEPS = 128
"""The capacity for steps that a window begins with."""
_MOST_WINDOW_STEPS = 2**16


def window_solver(solver: Solver, mesh: Mesh, capacity: int | None = None) -> Solver:
    """The fit's solver, with its steps scaled to one window. Every call clears the capacity."""
    longest = max(segment.end - segment.start + mesh.width for segment in mesh.segments)
    share = mesh.window * mesh.width / longest
    steps = solver.options.steps
    if steps:
        steps = max(math.ceil(steps * share), 4)
    if not capacity:
        capacity = _WINDOW_STEPS + (steps or 0)
    scaled = solver.with_options(steps=steps, max_steps=capacity)

    # Single shooting has no windows, and so nothing to gain from their capacity.
    ceiling = _MOST_WINDOW_STEPS if mesh.window else 0
    return replace(scaled, step_ceiling=ceiling)


class _ForAllWindows(NamedTuple):
    arrays: list[ArrayLike]
    x: np.ndarray
    width: np.ndarray
    solver: Solver


class _ForOneWindow(NamedTuple):
    nodes: Float[np.ndarray, "*windows nodes states"]
    begin: Float[np.ndarray, " *windows"]
    known_past: Bool[np.ndarray, " *windows"]
    node_times: Float[np.ndarray, "*windows times"]
    """Those at which the state is compared with the path."""
    ts: Float[np.ndarray, "*windows samples"]


class Shots(NamedTuple):
    """The states at each window's `node_times` and then the outputs at its `ts`, as one vector."""

    values: Float[np.ndarray, "windows values"]
    by_nodes: Float[np.ndarray, "windows values nodes states"]
    by_x: Float[np.ndarray, "windows values own"]
    states: Float[np.ndarray, "windows samples states"]
    """At `ts`."""
    outcome: np.ndarray


@dataclass(frozen=True)
class _Shoot:
    """Solves one window. It compares by value, so that it is compiled only once."""

    equation: Equation
    signal_samples: int | None

    def model(self, shared: _ForAllWindows, member: _ForOneWindow, unknowns: Array) -> Window:
        """`unknowns` has the flat nodes, and then the model's fitted numbers."""
        equation = self.equation
        nodes, x = jnp.split(unknowns, [member.nodes.size])
        return Window(
            inner=equation.free.model(shared.arrays, x),
            nodes=nodes.reshape(member.nodes.shape),
            width=jnp.asarray(shared.width),
            begin=jnp.asarray(member.begin),
            known_past=jnp.asarray(member.known_past) if equation.known_history else None,
            states=equation.states,
            signal_samples=self.signal_samples,
        )

    def __call__(self, shared: _ForAllWindows, member: _ForOneWindow) -> Shots:
        n_node_times = member.node_times.size
        ts = jnp.concatenate([member.node_times, member.ts])
        unknowns = jnp.append(member.nodes, shared.x)
        linearised = shared.solver.linearise(partial(self.model, shared, member), unknowns, ts)

        def as_vector(outputs: tuple) -> Array:
            states, ys = outputs
            return jnp.append(states[:n_node_times], columns(ys)[n_node_times:])

        jacobian = jax.vmap(as_vector, out_axes=1)(linearised.tangents)
        by_nodes, by_x = jnp.split(jacobian, [member.nodes.size], axis=1)
        states, _ = linearised.ys
        return Shots(
            values=as_vector(linearised.ys),  # pyright: ignore[reportArgumentType]
            by_nodes=by_nodes.reshape(len(by_nodes), *member.nodes.shape),  # pyright: ignore[reportArgumentType]
            by_x=by_x,  # pyright: ignore[reportArgumentType]
            states=states[n_node_times:],
            outcome=linearised.outcome,  # pyright: ignore[reportArgumentType]
        )


class ShootingFailed(Exception):
    """A window could not be solved."""

    def __init__(self, outcome: np.ndarray) -> None:
        super().__init__(outcome)
        self.outcome = outcome


@dataclass(frozen=True)
class Windows:
    """Linearises paths on one mesh. Each window sees the `mesh.past` elements before it."""

    record: PathRecord
    mesh: Mesh
    solver: Solver
    """For one window; see `window_solver`."""

    @property
    def window_steps(self) -> int:
        return self.solver.options.max_steps or 0

    @cached_property
    def _tilings(self) -> list[Tiling]:
        """For the data. A row without any value may lie in a gap, so it is moved to a start."""
        tilings = []
        for experiment, samples in enumerate(self.record.samples):
            ts = self.record.times(experiment)
            empty = np.isnan(samples.measured).all(axis=1)
            tiling = tile(self.mesh, experiment, ts[~empty])
            slots = np.zeros(ts.size, int)
            slots[~empty] = tiling.slots
            tilings.append(tiling._replace(slots=slots))
        return tilings

    @cached_property
    def _signal_samples(self) -> int | None:
        """Enough for any window, wherever a delay shifts the signal."""
        problem = self.record.problem
        length = self.mesh.window * self.mesh.width
        most = 0
        for experiment in problem.experiments:
            for signal in read_inputs(problem.model(problem.start, experiment)):
                ts = np.asarray(signal.ts)
                n_within_length = np.searchsorted(ts, ts + length, "right") - np.arange(ts.size)
                most = max(most, n_within_length.max())
        if not most or not length:
            return None
        return rounded_up(most + 2 * SPLINE_MARGIN + 1)

    def _history_nodes(self, tiling: Tiling) -> np.ndarray:
        """For each window, the rows of `Path.nodes` that make its history."""
        return tiling.last_node[:, None] + np.arange(-DEGREE * self.mesh.past, 1)

    def _inputs(self, path: Path, tiling: Tiling) -> tuple[_Shoot, _ForAllWindows, _ForOneWindow]:
        """The function of one window, and its arguments for all those of the tiling."""
        record = self.record
        dtype = float_dtype()
        element_starts = np.arange(tiling.elements)[:, None]
        positions = np.append(element_starts + NODES[1:], element_starts + _CHECK)
        offsets = self.mesh.width * positions
        members = _ForOneWindow(
            nodes=path.nodes[self._history_nodes(tiling)].astype(dtype),
            begin=tiling.begin.astype(dtype),
            known_past=tiling.known_past,
            node_times=(tiling.begin[:, None] + offsets).astype(dtype),
            ts=tiling.ts.astype(dtype),
        )

        # A window without elements has no end, so it takes the whole fit's steps and signals.
        is_short = tiling.elements > 0
        shared = _ForAllWindows(
            arrays=record.arrays(tiling.experiment),
            x=record.own_x(tiling.experiment, path.x),
            width=np.asarray(self.mesh.width, dtype),
            solver=self.solver if is_short else record.problem.solver,
        )
        signal_samples = self._signal_samples if is_short else None
        shoot = _Shoot(record.equation(tiling.experiment), signal_samples)
        return shoot, shared, members

    def solve(self, path: Path, tiling: Tiling) -> Shots:
        """Raises `ShootingFailed` unless every window was solved."""
        shoot, shared, members = self._inputs(path, tiling)
        chunk = None if tiling.elements else 1
        shots = map_members(shoot, shared, members, chunk)

        codes = shots.outcome[:, 0]
        failures = shots.outcome[codes != Code.OK]
        if failures.size:
            raise ShootingFailed(failures[0])
        return shots

    def output_layout(self, path: Path, experiment: int) -> Layout:
        """The structure of one experiment's output, which the data may have in another form."""
        shoot, shared, members = self._inputs(path, self._tilings[experiment])
        member = take_members(members, 0)

        def outputs(unknowns: Array) -> object:
            window = shoot.model(shared, member, unknowns)
            _, ys = shared.solver.solve(window, jnp.asarray(member.ts)).ys
            return take_members(ys, 0)

        shapes = jax.eval_shape(outputs, np.append(member.nodes, shared.x))
        return Layout.of(jax.tree.map(lambda leaf: np.zeros(leaf.shape), shapes), "output")

    def _rows(
        self,
        path: Path,
        experiment: int,
        *,
        values: np.ndarray,
        by_nodes: np.ndarray,
        by_own_x: np.ndarray,
        nodes: np.ndarray,
    ) -> Rows:
        """From each window's derivatives with respect to the `nodes` and numbers that it reads."""
        by_x = np.zeros((*values.shape, path.x.size))
        by_x[..., self.record.places(experiment)] = by_own_x

        n_states = path.nodes.shape[1]
        places = (n_states * nodes[..., None] + np.arange(n_states)).reshape(len(nodes), -1)
        slopes = by_nodes.reshape(*values.shape, places.shape[1])
        rows = Rows.of_blocks(values, slopes, places, by_x, path.nodes.size)
        rows.by_nodes.eliminate_zeros()
        return rows

    def outputs(self, path: Path, tiling: Tiling, shots: Shots) -> Rows:
        """At the tiling's wanted times."""
        # The states come first, at each element's `DEGREE` new nodes and at its `_CHECK`.
        first = (DEGREE + 1) * tiling.elements * path.nodes.shape[1]
        values = shots.values[:, first:]
        rows = self._rows(
            path,
            tiling.experiment,
            values=values,
            by_nodes=shots.by_nodes[:, first:],
            by_own_x=shots.by_x[:, first:],
            nodes=self._history_nodes(tiling),
        )
        n_outputs = values.shape[1] // tiling.ts.shape[1]
        wanted = n_outputs * tiling.slots[:, None] + np.arange(n_outputs)
        return rows.take(wanted.ravel())

    def _defects(self, path: Path, tiling: Tiling, shots: Shots) -> Rows:
        """How fast the path and the solution part, from each node of a window to the next."""
        n_windows = len(shots.values)
        n_states = path.nodes.shape[1]
        n_nodes = DEGREE * tiling.elements
        size = n_nodes * n_states
        own_nodes = tiling.last_node[:, None] + 1 + np.arange(n_nodes)
        deviations = path.nodes[own_nodes].reshape(n_windows, size) - shots.values[:, :size]

        # This matrix takes the deviations to their growth, weighted for an integral of squares.
        gaps = np.repeat(np.tile(np.diff(NODES), tiling.elements) * self.mesh.width, n_states)
        growth = (np.eye(size) - np.eye(size, k=-n_states)) / np.sqrt(gaps)[:, None]

        history_size = shots.by_nodes[0, 0].size
        by_history = -growth @ shots.by_nodes[:, :size].reshape(n_windows, size, history_size)
        by_own_nodes = np.broadcast_to(growth, (n_windows, size, size))
        return self._rows(
            path,
            tiling.experiment,
            values=deviations @ growth.T,
            by_nodes=np.concatenate([by_history, by_own_nodes], axis=2),
            by_own_x=-growth @ shots.by_x[:, :size],
            nodes=np.hstack([self._history_nodes(tiling), own_nodes]),
        )

    def interpolation_error(self, path: Path) -> Float[np.ndarray, " states"]:
        """The root mean square by which polynomials through the solution's nodes miss it."""
        n_states = path.nodes.shape[1]
        if not self.mesh.window:  # the path is the solution, which need only exist
            self.linearise(path)
            return np.zeros(n_states)

        errors = []
        for tiling in self._tilings:
            n_nodes = DEGREE * tiling.elements
            values = self.solve(path, tiling).values
            n_state_values = (n_nodes + tiling.elements) * n_states
            states = values[:, :n_state_values].reshape(len(values), -1, n_states)

            # The first element is left out, as its first node is no part of the solution.
            nodes = DEGREE * np.arange(1, tiling.elements)[:, None] + np.arange(-1, DEGREE)
            interpolated = np.einsum("k,wekn->wen", basis(np.array(_CHECK)), states[:, nodes])
            at_checks = states[:, n_nodes + 1 :]
            errors.append((interpolated - at_checks).reshape(-1, n_states))
        return np.sqrt(np.mean(np.concatenate(errors) ** 2, axis=0))

    def linearise(self, path: Path) -> Linear:
        """Raises `ShootingFailed` unless every window was solved."""
        solved = [(tiling, self.solve(path, tiling)) for tiling in self._tilings]
        outputs = [self.outputs(path, tiling, shots) for tiling, shots in solved]
        defects = [self._defects(path, tiling, shots) for tiling, shots in solved]
        return Linear(Rows.stack(outputs), Rows.stack(defects))

    @cached_property
    def _collocation(self) -> Collocation:
        """For finding delays along the whole record, which single shooting has no nodes for."""
        return Collocation(self.record, self.mesh._replace(window=self.mesh.window or 1))

    def linearise_or_none(self, path: Path) -> Linear | None:
        """`linearise`; None where it fails, or a delay outgrows the past that a window sees."""
        collocation = self._collocation
        whole = path if self.mesh.window else self.mesh.resample(path, collocation.mesh)
        if longest_delay(collocation, whole) > self.mesh.past * self.mesh.width:
            return None
        try:
            return self.linearise(path)
        except ShootingFailed:
            return None
