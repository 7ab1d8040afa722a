"""The equation's defect and the outputs at single points of a path, without any solve.

With as many Gauss points in an element as it has unknown nodes, a path without defect is a solution
by Gauss's method. That is rough where an input jumps, but good enough to search with.
"""

from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from ..._jax.arrays import float_dtype
from ..._jax.programs import jit_with_static
from ..._model.model import Context, Model, history_at, setting
from ..._model.signal import Signal
from ..._solver import Layout, read_delays, read_inputs, read_times
from ..data.samples import REAL_MEASUREMENTS, check_matches
from .mesh import DEGREE, Mesh, Path, basis, rounded_up
from .normal import Linear, Rows
from .record import Equation, PathRecord, input_values

_GAUSS, _WEIGHTS = (np.polynomial.legendre.leggauss(DEGREE) + np.array([[1], [0]])) / 2


class Points(NamedTuple):
    """Times in one experiment."""

    ts: Float[Array | np.ndarray, " points"]
    positions: Float[Array | np.ndarray, " points"]
    first: Int[Array | np.ndarray, " points"]
    """The first node of each one's segment, counted from the experiment's first."""
    elements: Int[Array | np.ndarray, " points"]
    """How many that segment has, its past included."""
    known_past: Bool[Array | np.ndarray, " points"]


class Local(NamedTuple):
    """For each point, the defect and then the outputs, with their derivatives."""

    values: Float[np.ndarray, "points states+outputs"]
    by_nodes: Float[np.ndarray, "points states+outputs 1+delays 5 states"]
    by_x: Float[np.ndarray, "points states+outputs own"]
    nodes: Int[np.ndarray, "points 1+delays 5"]
    """The nodes that the present and each delay read."""
    delays: Float[np.ndarray, "points delays"]


def _averaged(signal: Signal, t: Array, reach: Array) -> Array:
    """A held signal's mean near `t`, which unlike its value has a slope by the signal's delay."""
    if signal.hold != "previous":
        return signal(t)
    edges = signal._edges()
    values = signal._pieces()[:, 0]
    starts = jnp.concatenate([edges[:1], edges])
    areas = jnp.diff(starts, prepend=starts[:1])[:, None] * jnp.roll(values, 1, axis=0)
    ends = t + jnp.stack([-reach, reach])
    pieces = jnp.searchsorted(edges, ends, "right")
    integrals = (
        jnp.cumsum(areas, axis=0)[pieces] + values[pieces] * (ends - starts[pieces])[:, None]
    )
    return ((integrals[1] - integrals[0]) / (2 * reach)).reshape(signal.values.shape[1:])


class _CollocationPoint(NamedTuple):
    """One of `Points`, with all that the model needs there."""

    equation: Equation
    arrays: list[ArrayLike]
    width: Array
    past: Array
    at: Points

    def context(self, model: Model, lagged: Array, slopes: Array) -> Context:
        t = jnp.asarray(self.at.ts)
        unflatten = self.equation.states.unflatten
        stage = jnp.sum(read_times(model, "switch_times") <= t, dtype=jnp.int32)
        inputs = input_values([_averaged(u, t, self.width / 8) for u in read_inputs(model)])
        return Context(unflatten(lagged), unflatten(slopes), stage, inputs)

    def delays(self, model: Model, state: Array) -> Float[Array, " delays"]:
        constants, functions, positions = read_delays(model)
        ctx = self.context(model, state, state)
        x = self.equation.states.unflatten(state)
        varying = [jnp.asarray(delay(self.at.ts, x, ctx), float).reshape(1) for delay in functions]
        return jnp.concatenate([constants, *varying])[np.argsort(positions).astype(int)]

    def element(self, delay: ArrayLike) -> Array:
        position = self.at.positions - delay / self.width
        return jnp.clip(jnp.floor(position).astype(jnp.int32), 0, self.at.elements - 1)

    def read(
        self, model: Model, delay: Array, element: Array, values: Array
    ) -> tuple[Array, Array]:
        """The state and its slope `delay` ago, from the `values` at the nodes of that `element`."""
        states = self.equation.states
        position = self.at.positions - delay / self.width
        if self.equation.known_history:
            initial = states.flatten(setting(model, "initial_state"), "initial_state")
            is_first = self.at.known_past & (element == self.past)
            values = values.at[0].set(jnp.where(is_first, initial, values[0]))
        u = jnp.maximum(position, 0) - element
        found = basis(u) @ values, basis(u, slope=True) @ values / self.width
        if not self.equation.known_history:
            return found
        t = jnp.minimum(self.at.ts - delay, setting(model, "start_time"))
        given = jax.jvp(
            lambda t: states.flatten(history_at(model, t), "history"), (t,), (t * 0 + 1,)
        )
        before = self.at.known_past & (position < self.past)
        return jnp.where(before, given[0], found[0]), jnp.where(before, given[1], found[1])

    def values(self, x: Array, values: Array, elements: Array) -> Array:
        """The defect and the outputs."""
        equation = self.equation
        t = jnp.asarray(self.at.ts)
        model = equation.free.model(self.arrays, x)
        state, slope = self.read(model, jnp.zeros_like(t), elements[0], values[0])
        past = jax.vmap(partial(self.read, model))(
            self.delays(model, state), elements[1:], values[1:]
        )
        arguments = t, equation.states.unflatten(state), self.context(model, *past)
        outputs = Layout.of(output := model.output(*arguments), "output")
        if outputs.complex_leaves:
            raise TypeError(f"The model's output is complex. {REAL_MEASUREMENTS}")
        check_matches(equation.measured, outputs)
        defect = slope - equation.states.flatten(model.dynamics(*arguments), "dynamics")
        return jnp.concatenate([defect, outputs.flatten(output, "output")])


@jit_with_static(1)
def _linearise(
    equation: Equation, arrays: list, x: ArrayLike, nodes: ArrayLike, mesh: tuple, points: Points
) -> tuple[Array, ...]:
    x = jnp.asarray(x)
    nodes = jnp.asarray(nodes)
    model = equation.free.model(arrays, x)

    def one(at: Points) -> tuple[Array, ...]:
        point = _CollocationPoint(equation, arrays, mesh[0], mesh[1], at)
        zero = jnp.zeros_like(at.ts)

        def nodes_of(element: Array) -> Array:
            return jnp.asarray(at.first) + DEGREE * element[..., None] + jnp.arange(DEGREE + 1)

        present = point.element(zero)
        delays = point.delays(model, point.read(model, zero, present, nodes[nodes_of(present)])[0])
        elements = point.element(jnp.append(zero, delays))
        both = jax.jacrev(
            lambda x, own: (point.values(x, own, elements),) * 2, (0, 1), has_aux=True
        )
        (by_x, by_nodes), values = both(x, nodes[nodes_of(elements)])
        return values, by_nodes, by_x, nodes_of(elements), delays

    return jax.vmap(one)(points)


def _padded(array: np.ndarray) -> np.ndarray:
    """With its last row repeated up to a common length, and floats of JAX's type."""
    rows = np.minimum(np.arange(rounded_up(len(array))), len(array) - 1)
    return array[rows].astype(float_dtype() if array.dtype.kind == "f" else array.dtype)


@dataclass(frozen=True)
class Collocation:
    """Linearises paths on one mesh."""

    record: PathRecord
    mesh: Mesh

    @cached_property
    def _node_ranges(self) -> list[slice]:
        return self.mesh.ranges()

    def _nodes_of(self, experiment: int) -> slice:
        first, last = self.mesh.owners(experiment, np.array([-np.inf, np.inf]))
        return slice(self._node_ranges[first].start, self._node_ranges[last].stop)

    def points(self, experiment: int, ts: np.ndarray, owners: np.ndarray | None = None) -> Points:
        """These times, each in the segment of the number in `owners`, or else in its own."""
        mesh = self.mesh
        offset = self._nodes_of(experiment).start
        owners = mesh.owners(experiment, ts) if owners is None else owners
        starts, known = (
            np.array(column)[owners] for column in [*zip(*mesh.segments, strict=True)][1::2]
        )
        first = np.array([rows.start - offset for rows in self._node_ranges], np.int32)[owners]
        elements = np.array([mesh.past + mesh.elements(s) for s in mesh.segments], np.int32)[owners]
        positions = np.clip((ts - starts) / mesh.width + mesh.past, 0, elements)
        return Points(ts, positions, first, elements, known)

    def _gauss_points(self, experiment: int) -> Points:
        mesh = self.mesh
        times = []
        owners = []
        for number, segment in enumerate(mesh.segments):
            if segment.experiment == experiment:
                positions = np.arange(mesh.elements(segment))[:, None] + _GAUSS
                times.append(segment.start + mesh.width * positions.ravel())
                owners.append(np.full(positions.size, number))
        return self.points(experiment, np.concatenate(times), np.concatenate(owners))

    @cached_property
    def _all_points(self) -> list[Points]:
        """For each experiment, the times of its data and then its Gauss points."""
        return [
            jax.tree.map(
                lambda *parts: np.concatenate(parts),
                self.points(experiment, self.record.times(experiment)),
                self._gauss_points(experiment),
            )
            for experiment in range(len(self.record.samples))
        ]

    def at(self, path: Path, experiment: int, points: Points) -> Local:
        record = self.record
        rows = self._nodes_of(experiment)
        sizes = np.asarray(self.mesh.width, float_dtype()), np.int32(self.mesh.past)
        equation = record.equation(experiment)
        arrays = record.arrays(experiment)
        x = record.own_x(experiment, path.x)
        nodes = _padded(path.nodes[rows])
        found = _linearise(equation, arrays, x, nodes, sizes, jax.tree.map(_padded, points))
        local = Local(*(np.asarray(part)[: len(points.ts)] for part in found))
        return local._replace(nodes=local.nodes + rows.start)

    def everywhere(self, path: Path) -> list[Local]:
        """`at` the data's times and the Gauss points of each experiment."""
        return [self.at(path, *numbered) for numbered in enumerate(self._all_points)]

    def rows(self, path: Path, experiment: int, local: Local, which: tuple[slice, slice]) -> Rows:
        """Some points and some components of `local`."""
        values = local.values[which]
        slopes = local.by_nodes[which]
        states = path.nodes.shape[1]
        columns = (states * local.nodes[which[0], ..., None] + np.arange(states)).reshape(
            len(values), -1
        )
        by_x = np.zeros((*values.shape, path.x.size))
        by_x[..., self.record.places(experiment)] = local.by_x[which]
        slopes = slopes.reshape(*values.shape, -1)
        return Rows.of_blocks(values, slopes, columns, by_x, path.nodes.size)

    def __call__(self, path: Path) -> Linear | None:
        """None if a delay is negative, or reaches past the first node."""
        outputs = []
        defects = []
        states = path.nodes.shape[1]
        for experiment, local in enumerate(self.everywhere(path)):
            reach = self.mesh.past * self.mesh.width
            count = len(self.record.times(experiment))
            if not ((local.delays >= 0) & (local.delays <= reach)).all():
                return None
            local = _without_undefined(local, states)
            outputs.append(self.rows(path, experiment, local, np.s_[:count, states:]))
            own = self.rows(path, experiment, local, np.s_[count:, :states])
            weights = np.repeat(np.sqrt(self.mesh.width * _WEIGHTS), states)
            defects.append(own.scaled(np.tile(weights, own.values.size // weights.size)))
        return Linear(Rows.stack(outputs), Rows.stack(defects))


def _without_undefined(local: Local, states: int) -> Local:
    """Leave out the few points at which noise takes a path out of the model's domain."""
    total = local.values + local.by_nodes.sum(axis=(2, 3, 4)) + local.by_x.sum(axis=2)
    undefined = ~np.isfinite(total)
    if not undefined.any() or undefined[:, :states].any(axis=1).mean() > 0.5:
        return local
    values, by_nodes, by_x = (np.array(part) for part in local[:3])
    by_nodes[undefined] = by_x[undefined] = 0
    # A constant and fairly large defect gives no reason to move there.
    typical = np.sqrt(np.mean(np.where(undefined, 0, values) ** 2, axis=0))
    values = np.where(undefined, 2 * typical * (np.arange(typical.size) < states), values)
    return local._replace(values=values, by_nodes=by_nodes, by_x=by_x)
