"""Multiple shooting: the solver runs through each short window, from the path before it.

The defect is how fast that solution and the path part. A window is too short for chaos to matter,
and since the real solver runs, inputs, thresholds and varying delays are as exact as ever.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, PyTree

from ..._jax.arrays import columns, float_dtype
from ..._jax.members import map_members
from ..._model.model import Context, Model, history_at, setting
from ..._model.signal import Signal
from ..._solver import (
    SKIPPED_SCOPE,
    Code,
    Layout,
    Options,
    flatten_model,
    read_inputs,
    read_times,
    solve_flat,
)
from .mesh import DEGREE, NODES, Mesh, Path, basis, rounded_up
from .normal import Linear, Rows
from .record import Equation, Record

_CHECK = 0.33
"""Between two nodes of each element, the path's polynomial is compared with the solution."""
_SPLINE_MARGIN = 24
"""This many samples away, where a cubic signal ends changes it by under 1e-13."""


class Window(Model):
    """The model `inner` from the time `begin` on, with a history that passes through `nodes`."""

    inner: Any
    nodes: Float[Array, "nodes states"]
    width: Float[Array, ""]
    begin: Float[Array, ""]
    known_past: Bool[Array, ""] | None
    """Whether the inner model's own history holds before its start; None if it never does."""
    states: Layout = eqx.field(static=True)
    signal_samples: int | None = eqx.field(static=True, default=None)
    """How many samples of each input to keep, so that a window's cost is that of its length."""

    def start_time(self) -> Array:
        return self.begin

    def _through_nodes(self, t: Array) -> Array:
        count = len(self.nodes) // DEGREE
        nodes = self.nodes
        if self.known_past is not None:
            initial = self.states.flatten(setting(self.inner, "initial_state"), "initial_state")
            origin = (setting(self.inner, "start_time") - self.begin) / self.width + count
            is_origin = jnp.arange(len(nodes)) == DEGREE * jnp.round(origin)
            nodes = jnp.where((is_origin & self.known_past)[:, None], initial[None], nodes)
        # The path is continuous, so the solver need not look for jumps where its elements meet.
        with jax.named_scope(SKIPPED_SCOPE):
            position = (t - self.begin) / self.width + count
            element = jnp.clip(jnp.floor(position), 0, count - 1)
            values = lax.dynamic_slice_in_dim(nodes, DEGREE * element.astype(jnp.int32), DEGREE + 1)
        return (basis(position - element)[:, None] * values).sum(axis=0)

    def history(self, t: Array) -> PyTree:
        state = self._through_nodes(t)
        if self.known_past is not None:
            origin = setting(self.inner, "start_time")
            given = self.states.flatten(history_at(self.inner, jnp.minimum(t, origin)), "history")
            with jax.named_scope(SKIPPED_SCOPE):
                state = jnp.where(self.known_past & (t <= origin), given, state)
        return self.states.unflatten(state)

    def initial_state(self) -> PyTree:
        return self.states.unflatten(self._through_nodes(self.begin))

    def history_breakpoints(self) -> Any:
        if self.known_past is None:
            return ()
        inner = self.inner
        origin = jnp.asarray(setting(self.inner, "start_time"), float)
        edges = [inner.history._edges()] if isinstance(inner.history, Signal) else []
        times = jnp.concatenate([read_times(inner, "history_breakpoints"), *edges, origin[None]])
        return jnp.where(self.known_past & (times <= origin), times, -jnp.inf)

    def delays(self) -> Any:
        return self.inner.delays if "delays" in vars(self.inner) else setting(self.inner, "delays")

    def switch_times(self) -> Any:
        return setting(self.inner, "switch_times")

    def _nearby(self, signal: Signal) -> Signal:
        if self.signal_samples is None or signal.ts.size <= self.signal_samples:
            return signal
        first = jnp.searchsorted(signal.ts, self.begin - signal.delay) - _SPLINE_MARGIN
        first = jnp.maximum(first, 0)
        count = self.signal_samples
        kept = (lax.dynamic_slice_in_dim(a, first, count) for a in (signal.ts, signal.values))
        return eqx.tree_at(lambda signal: (signal.ts, signal.values), signal, tuple(kept))

    def inputs(self) -> Any:
        return [self._nearby(signal) for signal in read_inputs(self.inner)]

    def dynamics(self, t: Array, x: PyTree, ctx: Context) -> PyTree:
        return self.inner.dynamics(t, x, ctx)

    def output(self, t: Array, x: PyTree, ctx: Context) -> PyTree:
        return self.inner.output(t, x, ctx)


class _Shared(NamedTuple):
    arrays: list[ArrayLike]
    x: np.ndarray
    width: np.ndarray
    tolerances: tuple


class _Member(NamedTuple):
    nodes: Float[np.ndarray, "*windows nodes states"]
    begin: Float[np.ndarray, " *windows"]
    known_past: Bool[np.ndarray, " *windows"]
    node_times: Float[np.ndarray, "*windows times"]
    """Those at which the state is compared with the path."""
    ts: Float[np.ndarray, "*windows samples"]


class Solved(NamedTuple):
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
    options: Options
    signal_samples: int | None

    def __call__(self, shared: _Shared, member: _Member) -> tuple[Array, ...]:
        free, states, _, known = self.equation
        count = member.node_times.size
        ts = jnp.concatenate([member.node_times, member.ts])

        def flat(nodes: Array, x: Array) -> Any:
            inner = free.model(shared.arrays, x)
            past = jnp.asarray(member.known_past) if known else None
            width = jnp.asarray(shared.width)
            begin = jnp.asarray(member.begin)
            window = Window(inner, nodes, width, begin, past, states, self.signal_samples)
            return flatten_model(window, ts, *shared.tolerances)

        def values(nodes: Array, x: Array) -> tuple[Array, tuple[Array, ...]]:
            results, outcome = solve_flat(flat(nodes, x), self.options)
            xs = columns(results.xs)
            ys = columns(results.ys)
            joined = jnp.concatenate([xs[:count].ravel(), ys[count:].ravel()])
            return joined, (joined, xs[count:], outcome)

        inputs = jnp.asarray(member.nodes), jnp.asarray(shared.x)
        mode = jax.jacrev if flat(*inputs).system.reverse_only else jax.jacfwd
        slopes, (joined, xs, outcome) = mode(values, (0, 1), has_aux=True)(*inputs)
        return joined, *slopes, xs, outcome


class Plan(NamedTuple):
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
    """A window could not be solved. The argument is the solver's packed outcome."""


@dataclass(frozen=True)
class Windows:
    """Linearises paths on one mesh. Each window sees the `memory` elements before it."""

    record: Record
    mesh: Mesh
    memory: int
    options: Options

    def plan(self, experiment: int, ts: np.ndarray, from_ends: bool = False) -> Plan:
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
        return Plan(experiment, np.array(last_node), np.array(begin), known, times, slots, elements)

    @cached_property
    def _plans(self) -> list[Plan]:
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
        return rounded_up(most + 2 * _SPLINE_MARGIN + 1) if most and length else None

    def _history_nodes(self, plan: Plan) -> np.ndarray:
        return plan.last_node[:, None] + np.arange(-DEGREE * self.memory, 1)

    def solve(self, path: Path, plan: Plan) -> Solved:
        """Raises `ShootingFailed` unless every window was solved."""
        record = self.record
        experiment = plan.experiment
        dtype = float_dtype()
        edges = np.arange(plan.elements)[:, None]
        offsets = self.mesh.width * np.append(edges + NODES[1:], edges + _CHECK)
        floats = path.nodes[self._history_nodes(plan)], plan.begin, plan.begin[:, None] + offsets
        nodes, begin, node_times = (array.astype(dtype) for array in floats)
        members = _Member(nodes, begin, plan.known_past, node_times, plan.ts.astype(dtype))
        args = record.problem.args
        width = np.asarray(self.mesh.width, dtype)
        x = record.own_x(experiment, path.x)
        shared = _Shared(record.arrays(experiment), x, width, (args.rtol, args.atol))
        options = record.problem.cost_function.options
        samples = None
        if plan.elements:
            options = self.options
            samples = self._signal_samples
        shoot = _Shoot(record.equation(experiment), options, samples)
        solved = Solved(*map_members(shoot, shared, members, chunk=None if plan.elements else 1))
        for outcome in solved.outcome[solved.outcome[:, 0] != Code.OK][:1]:
            raise ShootingFailed(outcome)
        return solved

    def _rows(
        self, path: Path, plan: Plan, parts: tuple[np.ndarray, ...], nodes: np.ndarray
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

    def outputs(self, path: Path, plan: Plan, solved: Solved) -> Rows:
        """At the plan's wanted times."""
        first = (DEGREE + 1) * plan.elements * path.nodes.shape[1]
        parts = tuple(part[:, first:] for part in solved[:3])
        rows = self._rows(path, plan, parts, self._history_nodes(plan))
        width = parts[0].shape[1] // plan.ts.shape[1]
        return rows.take((width * plan.slots[:, None] + np.arange(width)).ravel())

    def _defects(self, path: Path, plan: Plan, solved: Solved) -> Rows:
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
        errors = []
        states = path.nodes.shape[1]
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

    def with_more_steps(self) -> "Windows":
        options = self.options
        return replace(self, options=options._replace(max_steps=8 * (options.max_steps or 1)))
