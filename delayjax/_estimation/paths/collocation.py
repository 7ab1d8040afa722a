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

from ..._jax.arrays import float_dtype, join_members
from ..._jax.programs import jit_with_static
from ..._model.model import Context, Model, history_at, setting
from ..._model.signal import Signal
from ..._solver import Layout, read_delays, read_inputs, read_times
from ..data.samples import REAL_MEASUREMENTS, check_matches
from .mesh import DEGREE, Mesh, Path, basis, rounded_up
from .normal import Linear, Rows
from .record import Equation, PathRecord, input_values

_LEGENDRE_POINTS, _LEGENDRE_WEIGHTS = np.polynomial.legendre.leggauss(DEGREE)
_GAUSS_POINTS = (_LEGENDRE_POINTS + 1) / 2
_GAUSS_WEIGHTS = _LEGENDRE_WEIGHTS / 2
"""Gauss's quadrature, moved from [-1, 1] to an element's [0, 1]."""


class Points(NamedTuple):
    """Times in one experiment."""

    ts: Float[Array | np.ndarray, " points"]
    positions: Float[Array | np.ndarray, " points"]
    first: Int[Array | np.ndarray, " points"]
    """The first node of each one's segment, counted from the experiment's first."""
    elements: Int[Array | np.ndarray, " points"]
    """How many that segment has, its past included."""
    known_past: Bool[Array | np.ndarray, " points"]
    """As in `Segment`."""


class Local(NamedTuple):
    """For each point, the defect and then the outputs, with their derivatives."""

    values: Float[np.ndarray, "points states+outputs"]
    by_nodes: Float[np.ndarray, "points states+outputs 1+delays 5 states"]
    by_x: Float[np.ndarray, "points states+outputs own"]
    nodes: Int[np.ndarray, "points 1+delays 5"]
    """The nodes that the present and each delay read."""
    delays: Float[np.ndarray, "points delays"]


def _averaged(signal: Signal, t: Array, reach: Array) -> Array:
    """A held signal's mean within `reach` of `t`, and any other signal's value.

    Unlike the value, that mean has a derivative with respect to the signal's delay.
    """
    if signal.hold != "previous":
        return signal(t)

    edges = signal._edges()
    levels = signal._pieces()[:, 0]
    # Piece 0 lies before the first edge, from which the integral is counted.
    starts = jnp.concatenate([edges[:1], edges])
    previous_lengths = jnp.diff(starts, prepend=starts[:1])
    previous_areas = previous_lengths[:, None] * jnp.roll(levels, 1, axis=0)
    integral_to_start = jnp.cumsum(previous_areas, axis=0)

    ends = t + jnp.stack([-reach, reach])
    pieces = jnp.searchsorted(edges, ends, "right")
    integrals = integral_to_start[pieces] + levels[pieces] * (ends - starts[pieces])[:, None]
    mean = (integrals[1] - integrals[0]) / (2 * reach)
    return mean.reshape(signal.values.shape[1:])


class _CollocationPoint(NamedTuple):
    """One of `Points`, with all that the model needs there."""

    equation: Equation
    arrays: list[ArrayLike]
    width: Array
    past: Array
    """Both as in `Mesh`."""
    at: Points

    def context(self, model: Model, lagged: Array, slopes: Array) -> Context:
        t = jnp.asarray(self.at.ts)
        unflatten = self.equation.states.unflatten
        stage = jnp.sum(read_times(model, "switch_times") <= t, dtype=jnp.int32)
        inputs = [_averaged(signal, t, reach=self.width / 8) for signal in read_inputs(model)]
        return Context(
            lagged=unflatten(lagged),
            lagged_slope=unflatten(slopes),
            stage=stage,
            inputs=input_values(inputs),
        )

    def delays(self, model: Model, state: Array) -> Float[Array, " delays"]:
        """In the order of the model's `delays()`."""
        constants, functions, positions = read_delays(model)
        ctx = self.context(model, state, state)
        x = self.equation.states.unflatten(state)
        varying = [jnp.asarray(delay(self.at.ts, x, ctx), float).reshape(1) for delay in functions]
        order = np.argsort(positions).astype(int)
        return jnp.concatenate([constants, *varying])[order]

    def element(self, delay: ArrayLike) -> Array:
        """The element of the segment that holds the time `delay` ago."""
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

        share = jnp.maximum(position, 0) - element
        state = basis(share) @ values
        slope = basis(share, slope=True) @ values / self.width
        if not self.equation.known_history:
            return state, slope

        def flat_history(t: Array) -> Array:
            return states.flatten(history_at(model, t), "history")

        t = jnp.minimum(self.at.ts - delay, setting(model, "start_time"))
        history, history_slope = jax.jvp(flat_history, (t,), (t * 0 + 1,))
        in_history = self.at.known_past & (position < self.past)
        return jnp.where(in_history, history, state), jnp.where(in_history, history_slope, slope)

    def values(self, x: Array, node_values: Array, elements: Array) -> Array:
        """The defect and the outputs. The last two arguments have the present, then each delay."""
        equation = self.equation
        t = jnp.asarray(self.at.ts)
        model = equation.free.model(self.arrays, x)

        flat_state, slope = self.read(model, jnp.zeros_like(t), elements[0], node_values[0])
        delays = self.delays(model, flat_state)
        read_each = jax.vmap(partial(self.read, model))
        lagged, lagged_slopes = read_each(delays, elements[1:], node_values[1:])
        state = equation.states.unflatten(flat_state)
        ctx = self.context(model, lagged, lagged_slopes)

        output = model.output(t, state, ctx)
        output_layout = Layout.of(output, "output")
        if output_layout.complex_leaves:
            raise TypeError(f"The model's output is complex. {REAL_MEASUREMENTS}")
        check_matches(equation.measured, output_layout)

        defect = slope - equation.states.flatten(model.dynamics(t, state, ctx), "dynamics")
        return jnp.concatenate([defect, output_layout.flatten(output, "output")])


@jit_with_static(1)
def _linearise(
    equation: Equation,
    arrays: list,
    x: ArrayLike,
    nodes: ArrayLike,
    width: ArrayLike,
    past: ArrayLike,
    points: Points,
) -> tuple[Array, ...]:
    """The fields of `Local`, for the `nodes` and the fitted numbers `x` of one experiment."""
    x = jnp.asarray(x)
    nodes = jnp.asarray(nodes)
    model = equation.free.model(arrays, x)

    def at_one_point(at: Points) -> tuple[Array, ...]:
        point = _CollocationPoint(equation, arrays, jnp.asarray(width), jnp.asarray(past), at)
        no_delay = jnp.zeros_like(at.ts)

        def nodes_of(element: Array) -> Array:
            return jnp.asarray(at.first) + DEGREE * element[..., None] + jnp.arange(DEGREE + 1)

        # The elements are found first, so that only their nodes need to be differentiated.
        present = point.element(no_delay)
        state, _ = point.read(model, no_delay, present, nodes[nodes_of(present)])
        delays = point.delays(model, state)
        elements = point.element(jnp.append(no_delay, delays))
        read_nodes = nodes_of(elements)

        def values_twice(x: Array, node_values: Array) -> tuple[Array, Array]:
            values = point.values(x, node_values, elements)
            return values, values

        jacobians_and_values = jax.jacrev(values_twice, argnums=(0, 1), has_aux=True)
        (by_x, by_nodes), values = jacobians_and_values(x, nodes[read_nodes])
        return values, by_nodes, by_x, read_nodes, delays

    return jax.vmap(at_one_point)(points)


def _padded(array: np.ndarray) -> np.ndarray:
    """With its last row repeated up to a common length, and floats of JAX's type."""
    rows = np.minimum(np.arange(rounded_up(len(array))), len(array) - 1)
    dtype = float_dtype() if array.dtype.kind == "f" else array.dtype
    return array[rows].astype(dtype)


@dataclass(frozen=True)
class Collocation:
    """Linearises paths on one mesh."""

    record: PathRecord
    mesh: Mesh

    @cached_property
    def _node_ranges(self) -> list[slice]:
        return self.mesh.ranges()

    def _nodes_of(self, experiment: int) -> slice:
        """The experiment's rows of `Path.nodes`."""
        first, last = self.mesh.owners(experiment, np.array([-np.inf, np.inf]))
        return slice(self._node_ranges[first].start, self._node_ranges[last].stop)

    def points(self, experiment: int, ts: np.ndarray, owners: np.ndarray | None = None) -> Points:
        """These times, each in the segment of the number in `owners`, or else in its own."""
        mesh = self.mesh
        if owners is None:
            owners = mesh.owners(experiment, ts)

        offset = self._nodes_of(experiment).start
        starts = np.array([segment.start for segment in mesh.segments])
        known_past = np.array([segment.known_past for segment in mesh.segments])
        first_nodes = np.array([rows.start - offset for rows in self._node_ranges], np.int32)
        n_elements = np.array([mesh.past + mesh.elements(one) for one in mesh.segments], np.int32)

        positions = (ts - starts[owners]) / mesh.width + mesh.past
        return Points(
            ts=ts,
            positions=np.clip(positions, 0, n_elements[owners]),
            first=first_nodes[owners],
            elements=n_elements[owners],
            known_past=known_past[owners],
        )

    def _gauss_points(self, experiment: int) -> Points:
        mesh = self.mesh
        times = []
        owners = []
        for number, segment in enumerate(mesh.segments):
            if segment.experiment == experiment:
                positions = np.arange(mesh.elements(segment))[:, None] + _GAUSS_POINTS
                times.append(segment.start + mesh.width * positions.ravel())
                owners.append(np.full(positions.size, number))
        return self.points(experiment, np.concatenate(times), np.concatenate(owners))

    @cached_property
    def _all_points(self) -> list[Points]:
        """For each experiment, the times of its data and then its Gauss points."""
        all_points = []
        for experiment in range(len(self.record.samples)):
            of_data = self.points(experiment, self.record.times(experiment))
            of_gauss = self._gauss_points(experiment)
            all_points.append(join_members([of_data, of_gauss]))
        return all_points

    def at(self, path: Path, experiment: int, points: Points) -> Local:
        """The path, linearised at these points of one experiment."""
        record = self.record
        rows = self._nodes_of(experiment)
        padded = _linearise(
            record.equation(experiment),
            record.arrays(experiment),
            record.own_x(experiment, path.x),
            _padded(path.nodes[rows]),
            np.asarray(self.mesh.width, float_dtype()),
            np.int32(self.mesh.past),
            jax.tree.map(_padded, points),
        )
        n_points = len(points.ts)
        local = Local._make(np.asarray(field)[:n_points] for field in padded)
        return local._replace(nodes=local.nodes + rows.start)

    def everywhere(self, path: Path) -> list[Local]:
        """`at` the data's times and the Gauss points of each experiment."""
        return [
            self.at(path, experiment, points) for experiment, points in enumerate(self._all_points)
        ]

    def rows(self, path: Path, experiment: int, local: Local, which: tuple[slice, slice]) -> Rows:
        """Those of `local` for `which`: a slice of its points, and one of its components."""
        which_points, _ = which
        n_states = path.nodes.shape[1]
        values = local.values[which]
        slopes = local.by_nodes[which].reshape(*values.shape, -1)

        columns = n_states * local.nodes[which_points, ..., None] + np.arange(n_states)
        columns = columns.reshape(len(values), -1)

        by_x = np.zeros((*values.shape, path.x.size))
        by_x[..., self.record.places(experiment)] = local.by_x[which]
        return Rows.of_blocks(values, slopes, columns, by_x, path.nodes.size)

    def __call__(self, path: Path) -> Linear | None:
        """None if a delay is negative, or reaches past the first node."""
        n_states = path.nodes.shape[1]
        past_length = self.mesh.past * self.mesh.width
        element_weights = np.repeat(np.sqrt(self.mesh.width * _GAUSS_WEIGHTS), n_states)

        outputs = []
        defects = []
        for experiment, local in enumerate(self.everywhere(path)):
            if not ((local.delays >= 0) & (local.delays <= past_length)).all():
                return None
            local = _without_undefined(local, n_states)

            # The outputs count at the data's times, and the defects at the Gauss points after them.
            n_times = len(self.record.times(experiment))
            outputs.append(self.rows(path, experiment, local, np.s_[:n_times, n_states:]))
            unweighted = self.rows(path, experiment, local, np.s_[n_times:, :n_states])
            n_elements = unweighted.values.size // element_weights.size
            defects.append(unweighted.scaled(np.tile(element_weights, n_elements)))
        return Linear(Rows.stack(outputs), Rows.stack(defects))


def _without_undefined(local: Local, n_states: int) -> Local:
    """Leave out the few points at which noise takes a path out of the model's domain."""
    total = local.values + local.by_nodes.sum(axis=(2, 3, 4)) + local.by_x.sum(axis=2)
    is_undefined = ~np.isfinite(total)
    if not is_undefined.any():
        return local
    lacks_defect = is_undefined[:, :n_states].any(axis=1)
    if lacks_defect.mean() > 0.5:  # too many to leave out, so the cost is to fail
        return local

    by_nodes = np.array(local.by_nodes)
    by_x = np.array(local.by_x)
    by_nodes[is_undefined] = 0
    by_x[is_undefined] = 0

    # A constant and fairly large defect gives no reason to move there.
    typical = np.sqrt(np.mean(np.where(is_undefined, 0, local.values) ** 2, axis=0))
    is_defect = np.arange(typical.size) < n_states
    stand_in = np.where(is_defect, 2 * typical, 0)
    values = np.where(is_undefined, stand_in, local.values)
    return local._replace(values=values, by_nodes=by_nodes, by_x=by_x)
