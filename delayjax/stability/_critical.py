"""`critical`: the values of one parameter at which stability changes.

The equilibrium is followed along a grid. An interval is then halved for as long as one of the
rightmost roots at its ends moves fast enough to reach the imaginary axis within it. That closes in
on each crossing, and also on windows that are far narrower than the grid.
"""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float, PyTree

from .._inference.display import Block, Grid, Printed
from .._inference.report import number
from .._jax.arrays import float_dtype, on_host, with_value
from .._jax.programs import compiled
from .._jax.transforms import is_traced, known_value, untransformed
from .._model.free import Free
from .._model.model import Model
from ._equilibrium import Equilibrium, announce, find_equilibrium
from ._roots import root_tangents, roots_at
from ._steady import LinearEquation
from ._varied import VariedModel, deciding_roots, warn_of_zero_root

_GRID = 33
_MOST_POINTS = 5000
_WATCHED = 4
_SAFETY = 2


@dataclass(frozen=True, repr=False, eq=False)
class Critical(Printed):
    """The result of `stability.critical`. Print it for a table.

    Attributes:
        name: The parameter.
        values: Where stability changes, in rising order.
        frequencies: The angular frequency of the oscillation that begins or ends at each. It is 0
            where a real root crosses.
        stable: The intervals `(low, high)` in which the equilibrium is stable.
    """

    name: str
    values: Float[Array, " changes"]
    frequencies: Float[Array, " changes"]
    stable: list[tuple[float, float]]

    def _report(self) -> list[Block]:
        spans = ", ".join(f"[{number(low, 6)}, {number(high, 6)}]" for low, high in self.stable)
        title = f"Stable for {self.name} in {spans}" if spans else "Unstable throughout"
        pairs = zip(np.asarray(self.values), np.asarray(self.frequencies), strict=True)
        rows = [[number(value, 8), number(frequency, 6)] for value, frequency in pairs]
        return [title, Grid([self.name, "frequency"], rows)] if rows else [title]


class _BranchPoint(NamedTuple):
    """The model at one value of the parameter."""

    value: float
    rest: Equilibrium
    roots: np.ndarray
    rates: np.ndarray
    """The roots' derivatives by the parameter."""

    @property
    def is_stable(self) -> bool:
        return bool(self.roots[0].real < 0)

    @property
    def calm(self) -> float:
        """How far the parameter can move before stability could change, at the roots' pace."""
        speeds = np.nan_to_num(
            abs(np.real(self.rates)) + 0.2 * abs(np.imag(self.rates)), nan=np.inf
        )
        with np.errstate(divide="ignore", invalid="ignore"):
            distances = np.nan_to_num(abs(np.real(self.roots)) / speeds, nan=np.inf)
        return float(distances.min() if self.is_stable else distances[0])


def _with_slope(
    free: Free, arrays: Sequence[ArrayLike], value: Array, guess: PyTree | None
) -> tuple[Equilibrium, LinearEquation]:
    def at(value: Array) -> tuple[LinearEquation, Equilibrium]:
        rest = find_equilibrium(free.model(arrays, value[None]), guess)
        return rest.linear, rest

    _, slope, rest = jax.jvp(at, (value,), (jnp.ones_like(value),), has_aux=True)
    return rest, slope


@dataclass
class _Continuation:
    """Along one parameter of a model whose numbers are known."""

    family: VariedModel
    name: str
    span: float
    conserved: bool = False

    def rest(self, value: float, guess: PyTree | None) -> tuple[Equilibrium, LinearEquation]:
        free, arrays = self.family
        found = compiled(_with_slope, free)(arrays, np.asarray(value, float_dtype()), guess)
        if not found[0].found:
            raise ValueError(
                f"Found no equilibrium at {self.name} = {value:.6g}. If it ends there in a fold, "
                "narrow the range; otherwise give a better guess as at."
            )
        return found

    def point(self, value: float, rest: Equilibrium, slope: LinearEquation) -> _BranchPoint:
        roots = deciding_roots(rest.linear, _WATCHED, self.conserved)
        if np.isnan(roots).any() or not rest.smooth:
            roots_at(rest, 1)  # which names the fault
        return _BranchPoint(
            value, rest, roots, np.asarray(root_tangents(rest.linear, slope, roots))
        )

    def after(self, known: _BranchPoint, value: float) -> _BranchPoint:
        return self.point(value, *self.rest(value, known.rest.state))

    def follow(self, grid: np.ndarray, guess: PyTree | None) -> list[_BranchPoint]:
        """The guess holds for the model as it is, so the grid is followed outwards from there."""
        own = float(np.clip(self.family.free.extract(self.family.arrays)[0], grid[0], grid[-1]))
        rests = {own: self.rest(own, guess)}
        for side in (grid[grid >= own], grid[grid < own][::-1]):
            for last, value in pairwise([own, *side]):
                rests[value] = self.rest(value, rests[last][0].state)
        self.conserved = not any(rest.isolated for rest, _ in rests.values())
        return [self.point(value, *rests[value]) for value in grid]

    def refined(self, points: list[_BranchPoint]) -> list[_BranchPoint]:
        finest = self.span * np.finfo(float_dtype()).eps ** 0.45
        done = points[:1]
        ahead = points[:0:-1]
        while ahead and len(done) < _MOST_POINTS:
            left = done[-1]
            right = ahead[-1]
            width = right.value - left.value
            doubtful = left.is_stable != right.is_stable or left.calm + right.calm < _SAFETY * width
            if doubtful and width > finest:
                ahead.append(self.after(left, left.value + width / 2))
            else:
                done.append(ahead.pop())
        if ahead:
            warnings.warn(
                f"The roots move too fast to follow beyond {self.name} = {done[-1].value:.6g}, so "
                "changes of stability may be missed there. Search narrower ranges.",
                stacklevel=3,
            )
        return done + ahead[::-1]

    def crossing(self, left: _BranchPoint, right: _BranchPoint) -> _BranchPoint:
        """By Newton's method from the unstable side, where the root that crosses is rightmost."""
        point = right if left.is_stable else left
        for _ in range(2):
            step = np.nan_to_num(point.roots[0].real / (point.rates[0].real or np.inf))
            point = self.after(point, float(np.clip(point.value - step, left.value, right.value)))
        return point


def _warn_of_jumps(points: list[_BranchPoint], name: str) -> None:
    states = np.array([np.hstack([*map(np.ravel, jax.tree.leaves(p.rest.state))]) for p in points])
    moves = abs(np.diff(states, axis=0))
    widths = np.diff([point.value for point in points])
    jumps = (moves > 0.05 * abs(states).max(axis=0) + 1e-9).any(axis=1) & (
        widths < 1e-5 * widths.sum()
    )
    for index in np.flatnonzero(jumps)[:1]:
        warnings.warn(
            f"The equilibrium ends in a fold near {name} = {points[index].value:.6g}. Beyond it, "
            "the results are those of another equilibrium.",
            stacklevel=3,
        )


def _moving_crossing(
    free: Free, arrays: Sequence[ArrayLike], value: Array, state: PyTree, root: Array, rate: Array
) -> tuple[Array, Array]:
    """The value and the frequency, with first derivatives by the model's other numbers."""
    still = lax.stop_gradient(list(arrays))

    def linear(arrays: Sequence[ArrayLike]) -> LinearEquation:
        return find_equilibrium(free.model(arrays, value[None]), state).linear

    def moved(linear: LinearEquation) -> LinearEquation:
        change = (part - lax.stop_gradient(part) for part in linear[:3])
        return LinearEquation(*change, np.zeros(linear.columns.shape, jax.dtypes.float0))  # pyright: ignore[reportCallIssue]

    shift = root_tangents(linear(still), moved(linear(arrays)), root[None])[0]
    step = -shift.real / rate.real
    frequency = jnp.abs(root.imag)
    return with_value(value, step), with_value(frequency, shift.imag + rate.imag * step)


def _read_range(limits: Sequence[ArrayLike]) -> tuple[float, float]:
    ends = [known_value(end) for end in limits] if np.iterable(limits) else []
    if len(ends) != 2 or not -np.inf < float(ends[0]) < float(ends[1]) < np.inf:  # pyright: ignore[reportArgumentType]
        raise ValueError(f"The range must be two finite numbers (low, high), got {limits!r}.")
    return float(ends[0]), float(ends[1])  # pyright: ignore[reportArgumentType]


def critical(
    model: Model, name: str, limits: Sequence[ArrayLike], at: PyTree | None = None
) -> Critical:
    """Every value of one parameter at which the equilibrium gains or loses its stability.

    The values and frequencies have first derivatives by the model's other parameters, so
    `fit.derive` gives their intervals. Their number depends on those, so `jit` and `vmap` don't
    apply.

    Args:
        model: The equation and its parameters.
        name: The parameter, as in the `free` of a fit.
        limits: `(low, high)`, the range to search.
        at: The equilibrium of the model as it is, or a guess of it; by default the initial state.
            It is followed as the parameter moves.

    Raises:
        ValueError: If the equilibrium is lost within the range.
    """
    family = VariedModel.of(model, [name])
    low, high = _read_range(limits)
    if (known := on_host((family.arrays, at))) is None:
        raise TypeError(
            "critical can't run under jit or vmap, or in a profile, as the number of its values "
            "depends on the parameters. For an interval, use fit.derive. For a batch, use "
            "stability.abscissa or stability.chart."
        )
    with untransformed():
        search = _Continuation(VariedModel(family.free, known[0]), name, high - low)
        points = search.refined(search.follow(np.linspace(low, high, _GRID), known[1]))
        changes = [search.crossing(a, b) for a, b in pairwise(points) if a.is_stable != b.is_stable]
    announce(points[0].rest)
    _warn_of_jumps(points, name)
    if search.conserved:
        warn_of_zero_root()
    return _result(family, name, changes, (low, high), points[0].is_stable)


def _result(
    family: VariedModel,
    name: str,
    changes: list[_BranchPoint],
    limits: tuple[float, float],
    begins_stable: bool,
) -> Critical:
    ends = [limits[0], *(point.value for point in changes), limits[1]]
    slack = 1e-9 * np.ptp(limits)
    # A root that is on the axis at an end of the range changes nothing within it.
    stable = [pair for pair in list(pairwise(ends))[not begins_stable :: 2] if np.ptp(pair) > slack]
    inside = [point for point in changes if limits[0] + slack < point.value < limits[1] - slack]
    pairs = [(point.value, abs(point.roots[0].imag)) for point in inside]
    if any(map(is_traced, family.arrays)):
        moving = compiled(_moving_crossing, family.free)
        dtype = float_dtype()
        pairs = [
            moving(family.arrays, np.asarray(p.value, dtype), p.rest.state, p.roots[0], p.rates[0])
            for p in inside
        ]
    values, frequencies = jnp.asarray(pairs, float_dtype()).reshape(-1, 2).T
    return Critical(name, values, frequencies, stable)
