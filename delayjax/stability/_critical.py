"""`critical`: the values of one parameter at which stability changes.

The equilibrium is followed along a grid. An interval is then halved for as long as one of the
rightmost roots at its ends moves fast enough to reach the imaginary axis within it. That closes in
on each crossing, and also on windows that are far narrower than the grid.
"""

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
from . import _findings as findings
from ._alerts import warn
from ._equilibrium import Equilibrium, find_equilibrium, warn_of_assumptions
from ._roots import checked_roots, root_tangents
from ._steady import LinearEquation
from ._varied import VariedModel, deciding_roots

_GRID_POINTS = 33
_MOST_POINTS = 5000
_WATCHED_ROOTS = 4

_SAFETY = 2
"""An interval is halved unless the safe distances at its ends add up to this many widths."""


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
        spans = [f"[{number(low, 6)}, {number(high, 6)}]" for low, high in self.stable]
        title = f"Stable for {self.name} in {', '.join(spans)}" if spans else "Unstable throughout"

        changes = zip(np.asarray(self.values), np.asarray(self.frequencies), strict=True)
        rows = [[number(value, 8), number(frequency, 6)] for value, frequency in changes]
        if not rows:
            return [title]
        return [title, Grid([self.name, "frequency"], rows)]


class _BranchPoint(NamedTuple):
    """The equilibrium and its rightmost roots at one value of the parameter."""

    value: float
    rest: Equilibrium
    roots: np.ndarray
    rates: np.ndarray
    """The roots' derivatives with respect to the parameter."""

    @property
    def is_stable(self) -> bool:
        return bool(self.roots[0].real < 0)

    @property
    def safe_distance(self) -> float:
        """How far the parameter can move before stability could change, at the roots' speed."""
        # A root that moves along the axis may turn towards it, so that motion counts a little.
        speeds = abs(np.real(self.rates)) + 0.2 * abs(np.imag(self.rates))
        speeds = np.nan_to_num(speeds, nan=np.inf)
        with np.errstate(divide="ignore", invalid="ignore"):
            distances = np.nan_to_num(abs(np.real(self.roots)) / speeds, nan=np.inf)

        # Any root can end stability, but it can't return until the rightmost one has crossed.
        return float(distances.min() if self.is_stable else distances[0])


class _MovingEquilibrium(NamedTuple):
    rest: Equilibrium
    slope: LinearEquation
    """The derivative of its linearisation with respect to the parameter."""


def _find_moving_equilibrium(
    free: Free, arrays: Sequence[ArrayLike], value: Array, guess: PyTree | None
) -> _MovingEquilibrium:
    def linearise(value: Array) -> tuple[LinearEquation, Equilibrium]:
        rest = find_equilibrium(free.model(arrays, value[None]), guess)
        return rest.linear, rest

    _, slope, rest = jax.jvp(linearise, (value,), (jnp.ones_like(value),), has_aux=True)
    return _MovingEquilibrium(rest, slope)


def _may_hold_a_change(left: _BranchPoint, right: _BranchPoint) -> bool:
    """Whether stability may change between two neighbouring points."""
    if left.is_stable != right.is_stable:
        return True
    width = right.value - left.value
    return left.safe_distance + right.safe_distance < _SAFETY * width


@dataclass
class _Continuation:
    """Follows an equilibrium along one parameter, for a model whose numbers are known."""

    varied: VariedModel
    name: str
    range_width: float
    conserved: bool = False
    """Whether there is a root at zero all along the grid. `follow` finds that out."""

    def _solve(self, value: float, guess: PyTree | None) -> _MovingEquilibrium:
        find = compiled(_find_moving_equilibrium, self.varied.free)
        moving = find(self.varied.arrays, np.asarray(value, float_dtype()), guess)
        if not moving.rest.found:
            raise ValueError(
                f"Found no equilibrium at {self.name} = {value:.6g}. If it ends there in a fold, "
                "narrow the range; otherwise give a better guess as at."
            )
        return moving

    def _with_roots(self, value: float, moving: _MovingEquilibrium) -> _BranchPoint:
        rest = moving.rest
        roots = deciding_roots(rest.linear, _WATCHED_ROOTS, self.conserved)
        if np.isnan(roots).any() or not rest.smooth:
            checked_roots(rest, 1)  # raises the error that names the fault
        rates = np.asarray(root_tangents(rest.linear, moving.slope, roots))
        return _BranchPoint(value, rest, roots, rates)

    def _continue_from(self, known: _BranchPoint, value: float) -> _BranchPoint:
        return self._with_roots(value, self._solve(value, guess=known.rest.state))

    def follow(self, grid: np.ndarray, guess: PyTree | None) -> list[_BranchPoint]:
        """A point for each value of a rising grid."""
        # The guess holds for the model as it is, so the grid is followed outwards from there.
        (own_value,) = self.varied.free.extract(self.varied.arrays)
        start = float(np.clip(own_value, grid[0], grid[-1]))
        upwards = grid[grid >= start]
        downwards = grid[grid < start][::-1]

        solved = {start: self._solve(start, guess)}
        for side in (upwards, downwards):
            for previous, value in pairwise([start, *side]):
                solved[value] = self._solve(value, guess=solved[previous].rest.state)

        self.conserved = not any(moving.rest.isolated for moving in solved.values())
        return [self._with_roots(value, solved[value]) for value in grid]

    def refined(self, points: list[_BranchPoint]) -> list[_BranchPoint]:
        """The points, with more put between them wherever stability may change."""
        least_width = self.range_width * np.finfo(float_dtype()).eps ** 0.45
        done = points[:1]
        pending = points[1:][::-1]  # a stack, with the leftmost point on top

        while pending and len(done) < _MOST_POINTS:
            left = done[-1]
            right = pending[-1]
            width = right.value - left.value
            if _may_hold_a_change(left, right) and width > least_width:
                pending.append(self._continue_from(left, left.value + width / 2))
            else:
                done.append(pending.pop())

        if pending:
            warn(findings.roots_too_fast(self.name, done[-1].value), stacklevel=3)
        return done + pending[::-1]

    def crossing(self, left: _BranchPoint, right: _BranchPoint) -> _BranchPoint:
        """The point between two close ones at which a root is on the imaginary axis."""
        # Newton's method starts on the unstable side, where the root that crosses is rightmost.
        point = right if left.is_stable else left
        for _ in range(2):
            rate = point.rates[0].real or np.inf  # a root that doesn't move gives no step
            step = np.nan_to_num(point.roots[0].real / rate)
            value = float(np.clip(point.value - step, left.value, right.value))
            point = self._continue_from(point, value)
        return point


def _flat_state(state: PyTree) -> np.ndarray:
    return np.hstack([np.ravel(leaf) for leaf in jax.tree.leaves(state)])


def _first_fold(points: list[_BranchPoint]) -> float | None:
    """The first value at which the equilibrium moves far within a very narrow interval."""
    states = np.array([_flat_state(point.rest.state) for point in points])
    moves = abs(np.diff(states, axis=0))
    moves_far = (moves > 0.05 * abs(states).max(axis=0) + 1e-9).any(axis=1)

    widths = np.diff([point.value for point in points])
    is_narrow = widths < 1e-5 * widths.sum()

    jumps = np.flatnonzero(moves_far & is_narrow)
    return points[jumps[0]].value if jumps.size else None


def _as_tangent(linear: LinearEquation) -> LinearEquation:
    """Zeros that have the derivatives of `linear`."""
    return LinearEquation(
        present=linear.present - lax.stop_gradient(linear.present),
        past=linear.past - lax.stop_gradient(linear.past),
        delays=linear.delays - lax.stop_gradient(linear.delays),
        columns=np.zeros(linear.columns.shape, jax.dtypes.float0),  # pyright: ignore[reportArgumentType]
    )


def _differentiable_crossing(
    free: Free, arrays: Sequence[ArrayLike], value: Array, state: PyTree, root: Array, rate: Array
) -> tuple[Array, Array]:
    """The value and the frequency, with first derivatives with respect to the model's numbers.

    A change of those shifts the root. The crossing then moves by the step in the parameter that
    takes the root back to the axis.
    """

    def linearise(arrays: Sequence[ArrayLike]) -> LinearEquation:
        return find_equilibrium(free.model(arrays, value[None]), state).linear

    fixed = linearise(lax.stop_gradient(list(arrays)))
    tangent = _as_tangent(linearise(arrays))
    (shift,) = root_tangents(fixed, tangent, root[None])

    step = -shift.real / rate.real
    frequency = with_value(jnp.abs(root.imag), shift.imag + rate.imag * step)
    return with_value(value, step), frequency


def _values_and_frequencies(varied: VariedModel, crossings: list[_BranchPoint]) -> Array:
    """Two rows, with a column for each crossing. They have derivatives if the model is traced."""

    def value_and_frequency(point: _BranchPoint) -> tuple[ArrayLike, ArrayLike]:
        if not any(map(is_traced, varied.arrays)):
            return point.value, abs(point.roots[0].imag)
        value = np.asarray(point.value, float_dtype())
        crossing = compiled(_differentiable_crossing, varied.free)
        return crossing(varied.arrays, value, point.rest.state, point.roots[0], point.rates[0])

    pairs = [value_and_frequency(point) for point in crossings]
    return jnp.asarray(pairs, float_dtype()).reshape(-1, 2).T


def _summarise(
    varied: VariedModel,
    name: str,
    crossings: list[_BranchPoint],
    limits: tuple[float, float],
    begins_stable: bool,
) -> Critical:
    low, high = limits
    # A root that is on the axis at an end of the range changes nothing within it.
    slack = 1e-9 * (high - low)
    inside = [point for point in crossings if low + slack < point.value < high - slack]
    values, frequencies = _values_and_frequencies(varied, inside)

    crossing_values = [point.value for point in crossings]
    intervals = list(pairwise([low, *crossing_values, high]))
    every_other = intervals[0::2] if begins_stable else intervals[1::2]
    stable = [interval for interval in every_other if np.ptp(interval) > slack]
    return Critical(name, values, frequencies, stable)


def _read_range(limits: Sequence[ArrayLike]) -> tuple[float, float]:
    ends = [known_value(end) for end in limits] if np.iterable(limits) else []
    if len(ends) == 2:
        low, high = map(float, ends)  # pyright: ignore[reportArgumentType]
        if -np.inf < low < high < np.inf:
            return low, high
    raise ValueError(f"The range must be two finite numbers (low, high), got {limits!r}.")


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
        TypeError: Under `jit` or `vmap`.

    Example:
        >>> onset = dj.stability.critical(MackeyGlass(), "delay", (0, 20))
        >>> period = 2 * np.pi / onset.frequencies[0]
    """
    varied = VariedModel.of(model, [name])
    low, high = _read_range(limits)
    known = on_host((varied.arrays, at))
    if known is None:
        raise TypeError(
            "critical can't run under jit or vmap, or in a profile, as the number of its values "
            "depends on the parameters. For an interval, use fit.derive. For a batch, use "
            "stability.abscissa or stability.chart."
        )
    arrays, guess = known

    # The search runs on plain numbers. Only its results are given derivatives.
    with untransformed():
        continuation = _Continuation(VariedModel(varied.free, arrays), name, high - low)
        on_grid = continuation.follow(np.linspace(low, high, _GRID_POINTS), guess)
        points = continuation.refined(on_grid)
        crossings = [
            continuation.crossing(left, right)
            for left, right in pairwise(points)
            if left.is_stable != right.is_stable
        ]

    warn_of_assumptions(points[0].rest.assumptions)
    fold = _first_fold(points)
    if fold is not None:
        warn(findings.fold(name, fold), stacklevel=2)
    if continuation.conserved:
        warn(findings.ZERO_ROOT_LEFT_OUT, stacklevel=2)
    return _summarise(varied, name, crossings, (low, high), begins_stable=points[0].is_stable)
