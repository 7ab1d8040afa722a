"""The two kinds of linear model: a matrix of transfer functions, and discrete state space.

They hold parameters and check them, also against a record. `_response` computes their output
without noise, and `_noise` the statistics of the rest.
"""

import math
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import numpy.typing as npt
from jaxtyping import Array, Float, PyTree

from .._jax.arrays import as_floats, on_host
from ._elements import Element
from ._record import Record

Rows = list[list[Element | None]]


def _as_rows(matrix: PyTree[Element], name: str) -> Rows:
    """One element, a flat list or a list of rows, as rows.

    A flat list is a single row of the plant, but the diagonal of the disturbance.
    """
    entries = list(matrix) if isinstance(matrix, list | tuple) else [matrix]
    if entries and all(isinstance(entry, list | tuple) for entry in entries):
        rows = [list(row) for row in entries]
    elif name == "plant":
        rows = [entries]
    else:
        rows = [
            [entry if column == row else None for column in range(len(entries))]
            for row, entry in enumerate(entries)
        ]

    flat = [entry for row in rows for entry in row]
    if not flat or not all(entry is None or isinstance(entry, Element) for entry in flat):
        raise TypeError(f"{name} must be a transfer function, or lists of them; got {matrix!r}.")
    if len({len(row) for row in rows}) > 1:
        raise ValueError(f"The rows of {name} differ in length. Put None where there is no path.")
    return rows


class PlacedElement(NamedTuple):
    """An element with its place: its row is an output, and its column an input or a source."""

    row: int
    column: int
    element: Element


def paths(rows: Rows) -> list[PlacedElement]:
    """The elements that aren't None, row by row."""
    return [
        PlacedElement(row, column, element)
        for row, elements in enumerate(rows)
        for column, element in enumerate(elements)
        if element is not None
    ]


def _shaped(value: npt.ArrayLike, name: str, *shapes: tuple[int, ...]) -> Array:
    array = as_floats(value, name)
    if array.shape not in shapes:
        raise ValueError(f"{name} must have a shape among {list(shapes)}, got {array.shape}.")
    return array


class Model(eqx.Module):
    """y = offset + plant (u - operating_input) + disturbance e + v, with u held between samples.

    The sources e are white noise of unit spectral density, and v is the measurement noise.

    Args:
        plant: A transfer function; a list, for several inputs; or a row of them for each output.
            None is no path.
        disturbance: None; a transfer function; a list of independent ones, one for each output;
            or a row for each output, with a column for each source.
        measurement_sd: The standard deviation of v: one number, one for each output, or a matrix
            L with Cov v = L L'.
        offset: The output at rest at `operating_input`.
        operating_input: By default the record's `input_before`.
        initial_state: The plant's departure from rest at the first sample: the states of all
            its elements, row by row. A `Lags` has one for each lag, in the output's units.
        max_noise_delay: The longest dead time in `disturbance`, by default the longest given.
            It matters only where a source reaches several outputs, and must be set to fit those.
        drift: The slope of a ramp that is added to the output, from the record's first sample on.

    Raises:
        TypeError: If `plant` or `disturbance` holds anything but transfer functions.
        ValueError: If the shapes don't match, or a disturbance has no more poles than zeros.
    """

    plant: PyTree[Element]
    disturbance: PyTree[Element]
    measurement_sd: Float[Array, "..."]
    offset: Float[Array, "..."]
    operating_input: Float[Array, "..."] | None
    initial_state: Float[Array, " states"] | None
    max_noise_delay: float = eqx.field(static=True)
    drift: Float[Array, "..."] | None = None

    def __init__(
        self,
        plant: PyTree[Element],
        disturbance: PyTree[Element] = None,
        measurement_sd: npt.ArrayLike = 1.0,
        offset: npt.ArrayLike = 0.0,
        *,
        operating_input: npt.ArrayLike | None = None,
        initial_state: npt.ArrayLike | None = None,
        max_noise_delay: float | None = None,
        drift: npt.ArrayLike | None = None,
    ) -> None:
        self.plant = plant
        self.disturbance = disturbance
        outputs, inputs = self.shape

        self.measurement_sd = _shaped(
            measurement_sd, "measurement_sd", (), (outputs,), (outputs, outputs)
        )
        self.offset = _shaped(offset, "offset", (), (outputs,))
        self.drift = None if drift is None else _shaped(drift, "drift", (), (outputs,))

        if operating_input is not None:
            operating_input = _shaped(operating_input, "operating_input", (), (inputs,))
        if initial_state is not None:
            states = sum(path.element._states for path in paths(self._plant()))
            initial_state = _shaped(initial_state, "initial_state", (states,))
        self.operating_input = operating_input
        self.initial_state = initial_state

        self._check_disturbance()
        self.max_noise_delay = self._longest_noise_delay(max_noise_delay)

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers of outputs and of inputs."""
        rows = self._plant()
        return len(rows), len(rows[0])

    def _plant(self) -> Rows:
        return _as_rows(self.plant, "plant")

    def _disturbance(self) -> Rows:
        return [] if self.disturbance is None else _as_rows(self.disturbance, "disturbance")

    def _check_disturbance(self) -> None:
        rows = self._disturbance()
        if rows and len(rows) != self.shape[0]:
            raise ValueError(f"disturbance has {len(rows)} outputs, but plant {self.shape[0]}.")
        for path in paths(rows):
            numerator, denominator = path.element.coefficients()
            if len(numerator) >= len(denominator):
                raise ValueError(
                    "A disturbance needs more poles than zeros, since samples of white noise have "
                    "infinite variance. Put the white part in measurement_sd."
                )

    def _shares_sources(self) -> bool:
        """Whether some source of noise reaches several outputs."""
        sources = [path.column for path in paths(self._disturbance())]
        return len(set(sources)) < len(sources)

    def _longest_noise_delay(self, given: float | None) -> float:
        if not self._shares_sources():
            return 0.0  # white noise looks the same at any delay

        known = on_host([path.element.dead_time for path in paths(self._disturbance())])
        if known is None and given is None:
            raise ValueError("Under jit or vmap, give max_noise_delay for the disturbance.")
        longest = 0.0 if known is None else float(np.max(known))
        if given is not None and not longest <= given < np.inf:
            raise ValueError(f"max_noise_delay is {given:g}, but a noise delay is {longest:g}.")
        return longest if given is None else float(given)


class StateSpace(eqx.Module):
    """x+ = A x + B u + w and y = C x + D u + v, with one step for each sample.

    Args:
        A: And `B`, `C` and `D`: matrices. `D` is zero by default.
        Rww: The covariance of w. `Rvv` is that of v, and `Rwv` their cross-covariance.
        x0: The mean of the first state, by default zero.
        P0: Its covariance, by default the stationary one.
        dt: The time between samples, if records are to be checked against it.
    """

    A: Float[Array, "n n"]
    B: Float[Array, "n inputs"]
    C: Float[Array, "outputs n"]
    D: Float[Array, "outputs inputs"]
    Rww: Float[Array, "n n"]
    Rvv: Float[Array, "outputs outputs"]
    Rwv: Float[Array, "n outputs"]
    x0: Float[Array, " n"]
    P0: Float[Array, "n n"] | None
    dt: float | None = eqx.field(static=True)

    def __init__(
        self,
        A: npt.ArrayLike,
        B: npt.ArrayLike,
        C: npt.ArrayLike,
        D: npt.ArrayLike | None = None,
        *,
        Rww: npt.ArrayLike,
        Rvv: npt.ArrayLike,
        Rwv: npt.ArrayLike | None = None,
        x0: npt.ArrayLike | None = None,
        P0: npt.ArrayLike | None = None,
        dt: float | None = None,
    ) -> None:
        def matrix(value: npt.ArrayLike | None, name: str, *shape: int) -> Array:
            if value is None:
                return as_floats(np.zeros(shape), name)
            allowed = [shape]
            if 1 in shape:  # a single row or column may be given flat
                allowed.append((math.prod(shape),))
            if math.prod(shape) == 1:
                allowed.append(())
            return _shaped(value, name, *allowed).reshape(shape)

        n = len(jnp.atleast_1d(as_floats(A, "A")))
        inputs = max(as_floats(B, "B and C").size // n, 1)
        outputs = max(as_floats(C, "B and C").size // n, 1)

        self.A = matrix(A, "A", n, n)
        self.B = matrix(B, "B", n, inputs)
        self.C = matrix(C, "C", outputs, n)
        self.D = matrix(D, "D", outputs, inputs)
        self.Rww = matrix(Rww, "Rww", n, n)
        self.Rvv = matrix(Rvv, "Rvv", outputs, outputs)
        self.Rwv = matrix(Rwv, "Rwv", n, outputs)
        self.x0 = matrix(x0, "x0", n, 1).ravel()
        self.P0 = None if P0 is None else matrix(P0, "P0", n, n)
        self.dt = None if dt is None else float(dt)

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers of outputs and of inputs."""
        return self.D.shape[0], self.D.shape[1]


Linear = Model | StateSpace


def plant_paths(model: Linear) -> list[PlacedElement]:
    """The transfer functions from the inputs to the outputs; none for a `StateSpace`."""
    return paths(model._plant()) if isinstance(model, Model) else []


def with_operating_input(model: Linear, record: Record) -> Linear:
    """The model with its default operating input filled in from `record`.

    A fit stores that, so that the offset means the same on other records.
    """
    if not isinstance(model, Model) or model.operating_input is not None:
        return model
    return eqx.tree_at(
        lambda m: m.operating_input, model, record.input_before, is_leaf=lambda node: node is None
    )


def noise_slots(model: Linear, dt: float) -> int:
    """For how many samples each output's delayed noise must be stored."""
    if not isinstance(model, Model) or not model.max_noise_delay:
        return 0
    # The small addition keeps round-off from taking a whole number of samples for one less.
    return int(model.max_noise_delay / dt + 1e-6) + 1


def check_pair(model: Linear, record: Record, measured: bool = True) -> int:
    """Raise unless the model suits the record, and return its `noise_slots`.

    The record needs a `y` only if it is to be `measured`.
    """
    if not isinstance(model, Linear):
        raise TypeError(f"Expected a linear.Model(plant, ...) or a StateSpace, got {model!r}.")
    if not isinstance(record, Record):
        raise TypeError(f"Expected a linear.Record(ts, u, y), got {type(record).__name__}.")

    n_outputs = model.shape[0]
    if measured:
        if record.y is None:
            raise ValueError("The record has no y. Pass Record(ts, u, y).")
        n_outputs = record.y.shape[1]
    shape = n_outputs, record.u.shape[1]
    if shape != model.shape:
        raise ValueError(f"The model's (outputs, inputs) are {model.shape}, the record's {shape}.")

    has_noise_delays = isinstance(model, Model) and model.max_noise_delay > 0
    if not record.even and (has_noise_delays or isinstance(model, StateSpace)):
        raise ValueError(
            "A StateSpace, and noise delays, need evenly spaced samples. Put the samples on an "
            "even grid, with NaN for a missing y."
        )

    dt = on_host(record.dt)
    model_dt = model.dt if isinstance(model, StateSpace) else None
    if model_dt and dt is not None and not np.isclose(dt, model_dt, atol=0):
        raise ValueError(
            f"The model is for samples {model_dt:g} apart, but the record's are {dt:g}."
        )

    if not has_noise_delays:
        return 0
    if dt is None:
        raise ValueError("With noise delays, make the Record inside jit or close over it.")
    return noise_slots(model, float(dt))
