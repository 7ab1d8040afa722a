"""Multiple shooting: the solver runs through each short window, from the path before it.

The defect is how fast that solution and the path part. A window is too short for chaos to matter,
and since the real solver runs, inputs, thresholds and varying delays are as exact as ever.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property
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
from .window_model import SPLINE_MARGIN, Window

_CHECK = 0.33
"""Between two nodes of each element, the path's polynomial is compared with the solution."""
_WINDOW_STEPS = 128
_MOST_WINDOW_STEPS = 2**16


def window_solver(solver: Solver, mesh: Mesh, capacity: int | None = None) -> Solver:
    """The fit's solver, with its steps scaled to one window. Every call clears the capacity."""
    longest = max(segment.end - segment.start + mesh.width for segment in mesh.segments)
    share = mesh.window * mesh.width / longest
    steps = solver.options.steps and max(math.ceil(solver.options.steps * share), 4)
    scaled = solver.with_options(steps=steps, max_steps=capacity or _WINDOW_STEPS + (steps or 0))
    # Single shooting has no windows, and so nothing to gain from their capacity.
    return replace(scaled, step_ceiling=_MOST_WINDOW_STEPS if mesh.window else 0)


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
        found = shared.solver.linearise(lambda own: self.model(shared, member, own), unknowns, ts)

        def as_vector(outputs: tuple) -> Array:
            states, ys = outputs
            return jnp.append(states[:n_node_times], columns(ys)[n_node_times:])

        by_nodes, by_x = jnp.split(
            jax.vmap(as_vector, out_axes=1)(found.tangents), [member.nodes.size], 1
        )
        states, _ = found.ys
        return Shots(
            values=as_vector(found.ys),  # pyright: ignore[reportArgumentType]
            by_nodes=by_nodes.reshape(len(by_nodes), *member.nodes.shape),  # pyright: ignore[reportArgumentType]
            by_x=by_x,  # pyright: ignore[reportArgumentType]
            states=states[n_node_times:],
            outcome=found.outcome,  # pyright: ignore[reportArgumentType]
        )


class Tiling(NamedTuple):
    """Windows of one experiment, and some times in them."""

    experiment: int
    last_node: np.ndarray
    """The node at which each window begins."""
    begin: np.ndarray
    known_past: np.ndarray
    ts: Float[np.ndarray, "windows samples"]
    slots: np.ndarray
    """Where in the flat `ts` each of the wanted times lies."""
    elements: int
    """Of each window, on which the path is compared with the solution."""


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

    def plan(self, experiment: int, ts: np.ndarray, from_ends: bool = False) -> Tiling:
        """The windows that tile the experiment, or an endless one after each segment."""
        mesh = self.mesh
        ranges = self.mesh.ranges()
        windows = []
        for segment, rows in zip(mesh.segments, ranges, strict=True):
            if segment.experiment == experiment:
                last = mesh.elements(segment)
                tiled = mesh.window and not from_ends
                windows += [
                    (rows.start + DEGREE * (mesh.past + k), segment.start + k * mesh.width, segment)
                    for k in (range(0, last, mesh.window) if tiled else [last])
                ]
        last_node, begin, segments = zip(*windows, strict=True)
        order = np.argsort(begin, kind="stable")
        owner = order[np.maximum(np.searchsorted(np.array(begin)[order], ts, "right") - 1, 0)]
        counts = np.bincount(owner, minlength=len(begin))
        by_owner = np.argsort(owner, kind="stable")
        rank = np.empty(ts.size, int)
        rank[by_owner] = np.arange(ts.size) - np.repeat(np.cumsum(counts) - counts, counts)
        times = np.repeat(np.array(begin)[:, None], rounded_up(counts.max()), axis=1)
        times[owner, rank] = np.maximum(ts, times[owner, 0])
        known = np.array([s.known_past for s in segments])
        slots = owner * times.shape[1] + rank
        elements = 0 if from_ends else mesh.window
        return Tiling(
            experiment, np.array(last_node), np.array(begin), known, times, slots, elements
        )

    @cached_property
    def _plans(self) -> list[Tiling]:
        """For the data. A row without any value may lie in a gap, so it is moved to a start."""
        plans = []
        for experiment, samples in enumerate(self.record.samples):
            ts = self.record.times(experiment)
            empty = np.isnan(samples.measured).all(axis=1)
            plan = self.plan(experiment, ts[~empty])
            slots = np.zeros(ts.size, int)
            slots[~empty] = plan.slots
            plans.append(plan._replace(slots=slots))
        return plans

    @cached_property
    def _signal_samples(self) -> int | None:
        """Enough for any window, wherever a delay shifts the signal."""
        problem = self.record.problem
        length = self.mesh.window * self.mesh.width
        most = 0
        for experiment in range(len(problem.datas)):
            for signal in read_inputs(problem.model(problem.start, experiment)):
                ts = np.asarray(signal.ts)
                most = max(
                    most, (np.searchsorted(ts, ts + length, "right") - np.arange(ts.size)).max()
                )
        return rounded_up(most + 2 * SPLINE_MARGIN + 1) if most and length else None

    def _history_nodes(self, plan: Tiling) -> np.ndarray:
        return plan.last_node[:, None] + np.arange(-DEGREE * self.mesh.past, 1)

    def _inputs(self, path: Path, plan: Tiling) -> tuple[_Shoot, _ForAllWindows, _ForOneWindow]:
        """The function of one window, and its arguments for all those of the plan."""
        record = self.record
        dtype = float_dtype()
        edges = np.arange(plan.elements)[:, None]
        offsets = self.mesh.width * np.append(edges + NODES[1:], edges + _CHECK)
        members = _ForOneWindow(
            nodes=path.nodes[self._history_nodes(plan)].astype(dtype),
            begin=plan.begin.astype(dtype),
            known_past=plan.known_past,
            node_times=(plan.begin[:, None] + offsets).astype(dtype),
            ts=plan.ts.astype(dtype),
        )
        # A window without elements has no end, so it takes the whole fit's steps and signals.
        is_short = plan.elements > 0
        shared = _ForAllWindows(
            arrays=record.arrays(plan.experiment),
            x=record.own_x(plan.experiment, path.x),
            width=np.asarray(self.mesh.width, dtype),
            solver=self.solver if is_short else record.problem.solver,
        )
        shoot = _Shoot(record.equation(plan.experiment), self._signal_samples if is_short else None)
        return shoot, shared, members

    def solve(self, path: Path, plan: Tiling) -> Shots:
        """Raises `ShootingFailed` unless every window was solved."""
        shots = map_members(*self._inputs(path, plan), chunk=None if plan.elements else 1)
        failed = shots.outcome[shots.outcome[:, 0] != Code.OK]
        if failed.size:
            raise ShootingFailed(failed[0])
        return shots

    def output_layout(self, path: Path, experiment: int) -> Layout:
        """The structure of one experiment's output, which the data may have in another form."""
        shoot, shared, members = self._inputs(path, self._plans[experiment])
        member = take_members(members, 0)

        def outputs(unknowns: Array) -> object:
            _, ys = shared.solver.solve(
                shoot.model(shared, member, unknowns), jnp.asarray(member.ts)
            ).ys
            return take_members(ys, 0)

        shapes = jax.eval_shape(outputs, np.append(member.nodes, shared.x))
        return Layout.of(jax.tree.map(lambda leaf: np.zeros(leaf.shape), shapes), "output")

    def _rows(
        self, path: Path, plan: Tiling, parts: tuple[np.ndarray, ...], nodes: np.ndarray
    ) -> Rows:
        values, slopes, own = parts
        states = path.nodes.shape[1]
        by_x = np.zeros((*values.shape, path.x.size))
        by_x[..., self.record.places(plan.experiment)] = own
        places = (states * nodes[..., None] + np.arange(states)).reshape(len(nodes), -1)
        slopes = slopes.reshape(*values.shape, places.shape[1])
        rows = Rows.of_blocks(values, slopes, places, by_x, path.nodes.size)
        rows.by_nodes.eliminate_zeros()
        return rows

    def outputs(self, path: Path, plan: Tiling, solved: Shots) -> Rows:
        """At the plan's wanted times."""
        first = (DEGREE + 1) * plan.elements * path.nodes.shape[1]
        parts = tuple(part[:, first:] for part in solved[:3])
        rows = self._rows(path, plan, parts, self._history_nodes(plan))
        width = parts[0].shape[1] // plan.ts.shape[1]
        return rows.take((width * plan.slots[:, None] + np.arange(width)).ravel())

    def _defects(self, path: Path, plan: Tiling, solved: Shots) -> Rows:
        count = DEGREE * plan.elements
        states = path.nodes.shape[1]
        size = count * states
        ahead = plan.last_node[:, None] + 1 + np.arange(count)
        values, by_nodes, by_x = (part[:, :size] for part in solved[:3])
        gaps = np.repeat(np.tile(np.diff(NODES), plan.elements) * self.mesh.width, states)
        # From the gaps between the path and the solution to their growth from node to node.
        growth = (np.eye(size) - np.eye(size, k=-states)) / np.sqrt(gaps)[:, None]
        slopes = -growth @ by_nodes.reshape(len(values), size, solved.by_nodes[0, 0].size)
        slopes = np.concatenate(
            [slopes, np.broadcast_to(growth, (len(values), size, size))], axis=2
        )
        apart = path.nodes[ahead].reshape(len(values), size) - values
        nodes = np.hstack([self._history_nodes(plan), ahead])
        return self._rows(path, plan, (apart @ growth.T, slopes, -growth @ by_x), nodes)

    def interpolation_error(self, path: Path) -> Float[np.ndarray, " states"]:
        """The root mean square by which polynomials through the solution's nodes miss it."""
        states = path.nodes.shape[1]
        if not self.mesh.window:  # the path is the solution, which need only exist
            self.linearise(path)
            return np.zeros(states)
        errors = []
        for plan in self._plans:
            count = DEGREE * plan.elements
            values = self.solve(path, plan).values
            xs = values[:, : (count + plan.elements) * states].reshape(len(values), -1, states)
            # The first element is left out, as its first node is no part of the solution.
            elements = DEGREE * np.arange(1, plan.elements)[:, None] + np.arange(-1, DEGREE)
            found = np.einsum("k,wekn->wen", basis(np.array(_CHECK)), xs[:, elements])
            errors.append((found - xs[:, count + 1 :]).reshape(-1, states))
        return np.sqrt(np.mean(np.concatenate(errors) ** 2, axis=0))

    def linearise(self, path: Path) -> Linear:
        """Raises `ShootingFailed` unless every window was solved."""
        pairs = [(plan, self.solve(path, plan)) for plan in self._plans]
        outputs, defects = ([f(path, *p) for p in pairs] for f in (self.outputs, self._defects))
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
