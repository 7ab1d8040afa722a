"""The stages of a path fit: a search by collocation, and then shooting under a rising penalty."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import jax
import numpy as np

from ..._jax.progress import progress
from ..._optimize.descent import Box
from ..._optimize.multistart import Effort, holding, in_one_valley, latin_hypercube
from ..._solver import Code, Layout, Options, SolveError, error_for
from ..problem import FitProblem
from .collocation import Collocation
from .cost import PathCost, PathPoint, Penalty, Scales
from .descent import Descended, descend
from .guess import Survey, first_mesh, longest_delay, scales_of
from .mesh import Mesh, Path, rounded_up
from .misfit import ByObjective, Misfit, Squares
from .normal import Linear
from .record import Record, state_guess
from .windows import ShootingFailed, Windows

_HEATS = ((3, 3), (4, 3), (8, 2))
"""Rounds of the search: the iterations, and by what factor the field then shrinks."""
_LOOSE = 2
_SEARCH_TRUSTS = 6, 20
_SHOOTING_TRUSTS = 60, 300
_ROUGH = 1
PRECISE = 1e-4
"""The tolerances of a stage on the way, and of the last."""
_STAGE_ITERATIONS = 30
_STRAINED = 0.1
"""The share of the misfit from which on the penalty on defects counts as large."""
_MOST_FOLLOWED = 3
_RIVAL_REACH = 30
_SHORT = 20
"""A record of at most this many time scales, three cycles, is fitted by single shooting."""
_WINDOW = 4
_WINDOW_STEPS = 128
_MOST_WINDOW_STEPS = 2**16
_FINEST = 8
_MOST_TANGENTS = 400


class Outcome(NamedTuple):
    """What the stages found."""

    windows: Windows
    ends: list[Descended]
    """The distinct minima, best first."""
    loose: PathPoint
    """The best of the search, whose path the data could still turn."""


def safely(windows: Windows) -> Callable[[Path], Linear | None]:
    """`windows.linearise`, with None where it fails or a delay outgrows the windows' memory."""
    collocation = Collocation(
        windows.record, windows.mesh._replace(window=windows.mesh.window or 1)
    )

    def linearise(path: Path) -> Linear | None:
        whole = path if windows.mesh.window else windows.mesh.resample(path, collocation.mesh)
        if longest_delay(collocation, whole) > windows.memory * windows.mesh.width:
            return None
        try:
            return windows.linearise(path)
        except ShootingFailed:
            return None

    return linearise


def window_options(problem: FitProblem, mesh: Mesh) -> Options:
    """The fit's options, scaled to one window."""
    options = problem.cost_function.options
    share = mesh.window * mesh.width / max(s.end - s.start + mesh.width for s in mesh.segments)
    steps = options.steps and max(math.ceil(options.steps * share), 4)
    return options._replace(steps=steps, max_steps=_WINDOW_STEPS + (steps or 0))


@dataclass(frozen=True)
class _Stages:
    survey: Survey
    effort: Effort
    done: Callable[[int], object]

    @property
    def record(self) -> Record:
        return self.survey.record

    @cached_property
    def box(self) -> Box:
        return jax.tree.map(lambda side: np.asarray(side, float), self.record.problem.box)

    @cached_property
    def noise_held(self) -> Box:
        problem = self.record.problem
        return holding(self.box, np.asarray(problem.start, float), problem.parameters.is_noise)

    def _by_value(self, each: list[np.ndarray]) -> np.ndarray:
        """From a number for each output of each experiment, to one for each value."""
        pairs = zip(each, self.record.samples, strict=True)
        return np.concatenate([np.tile(own, len(samples.ts)) for own, samples in pairs])

    def _without_extremes(self, roots: np.ndarray) -> np.ndarray:
        """Weights in units of each output's spread, none of which dwarfs the typical one."""
        relative = np.nan_to_num(abs(roots) * self._spreads, posinf=0)
        return np.minimum(relative, 30 * np.median(relative[relative > 0]))

    @cached_property
    def _spreads(self) -> np.ndarray:
        return np.nan_to_num(self._by_value(self.survey.spreads), posinf=1)

    @cached_property
    def squares(self) -> Squares:
        """With the weights that the objective gives the smoothed data."""
        record = self.record
        smoothed = []
        for experiment, spread in enumerate(self.survey.spreads):
            ys = self.survey.smoothed(experiment, record.times(experiment))
            positive = ~(np.asarray(record.samples[experiment].measured) < 0).any(axis=0)
            smoothed.append(np.where(positive, np.maximum(ys, 0.02 * spread), ys).ravel())
        misfit = ByObjective(record)(np.concatenate(smoothed), np.asarray(record.problem.start))
        return Squares(record.measured, self._without_extremes(misfit.own_root) / self._spreads)

    def penalty(self, scales: Scales, trust: float, misfit: Misfit) -> Penalty:
        weights = self._without_extremes(misfit.own_root)
        signal = float(weights @ weights) / 2
        # Without noise, a prior that went by the residuals would vanish in round-off.
        unit = max(misfit.unit, 1e-8 * signal / np.count_nonzero(weights))
        return Penalty(scales, min(trust, 0.01 / float(self.box.accuracy)), signal, unit)

    def _stage(
        self, states: list[Descended], cost: PathCost, box: Box, tolerance: float = _ROUGH
    ) -> list[Descended]:
        """The distinct minima of `cost` to which these descents lead, best first."""
        iterations = self.effort.max_iterations if tolerance < _ROUGH else _STAGE_ITERATIONS
        ends = []
        for state in states:
            same = state.point.cost.linearise is cost.linearise
            path = state.point.cost.mesh.resample(state.point.path, cost.mesh) if not same else None
            point = cost.at(path) if path else cost.at(state.point.path, state.point.linear)
            if point is not None:
                fresh = Descended(point, min(state.damping, 1e-4), state.iterations)
                ends.append(descend(fresh, box, iterations, tolerance))
        self.done(1)
        return self._distinct(ends)

    def _distinct(self, states: list[Descended]) -> list[Descended]:
        kept: list[Descended] = []
        for state in sorted(states, key=lambda state: state.point.total):
            xs = np.array([other.point.path.x for other in kept]).reshape(-1, self.box.lower.size)
            if not in_one_valley(xs, state.point.path.x, self.box).any():
                kept.append(state)
        return kept

    def search(self, collocation: Collocation, path: Path, trust: float) -> list[Descended]:
        """From many parameters, each with the first path."""
        rng = np.random.default_rng(self.effort.seed)
        count = self.effort.starts - 1
        xs = np.vstack([path.x, latin_hypercube(path.x, self.noise_held, count, rng)])  # pyright: ignore[reportArgumentType]
        scales = scales_of(self.survey, collocation, path, xs[:5])
        record = self.record
        ys = [self.survey.smoothed(k, record.times(k)) for k in range(len(record.samples))]
        penalty = self.penalty(scales, trust, self.squares(np.concatenate(ys, axis=None), path.x))
        cost = PathCost(collocation.mesh, collocation, self.squares, penalty)
        points = (cost.at(Path(path.nodes, x)) for x in xs)
        states = (Descended(point, damping=0.01) for point in points if point is not None)
        for iterations, shrinking in _HEATS:
            ends = [
                self._in_heat(state, iterations * (1 + 2 * (trust > _LOOSE))) for state in states
            ]
            states = self._distinct(ends)[: max(len(ends) // shrinking, 2)]
        if not (states := list(states)):
            raise SolveError(
                "The fit can't begin: at every start a delay is negative, or the model is not "
                "finite along the smoothed data. If it has hidden states, give it a constant "
                "history of their typical size."
            )
        return states

    def _in_heat(self, state: Descended, iterations: int) -> Descended:
        self.done(1)
        return descend(state, self.noise_held, iterations, _ROUGH)

    def tighten(
        self, states: list[Descended], scales: Scales, trusts: Sequence[float]
    ) -> list[Descended]:
        """Raise the penalty under collocation, and keep what can still win."""
        for trust in trusts:
            best = states[0].point
            cost = replace(best.cost, penalty=self.penalty(scales, trust, best.misfit))
            states = self._stage(states, cost, self.noise_held) or states
            # Until the penalty is stiff, only a far worse minimum is sure to stay worse.
            first = states[0].point
            unit = cost.penalty.unit
            reach = first.total + _RIVAL_REACH * unit + first.defect_cost * (trust < 10)
            states = [state for state in states if state.point.total < reach][:_MOST_FOLLOWED]
        return states

    def candidates(
        self, loose: list[Descended], collocation: Collocation, first: Path
    ) -> list[Descended]:
        """The minima that are worth shooting from."""
        best = loose[0].point.path
        scales = scales_of(self.survey, collocation, best, best.x[None])
        states = self.tighten(loose, scales, _SEARCH_TRUSTS)
        if states[0].point.defect_cost < _STRAINED * states[0].point.misfit.cost:
            return states
        # No solution comes near the data. Parameters that make the path easy to bend then win under
        # a weak penalty, though others may have the better solution. A stiff search finds those.
        stiff = self.search(collocation, first, _SHOOTING_TRUSTS[0])
        return self.tighten([*stiff, *states], scales, _SHOOTING_TRUSTS)

    def windows(self, states: list[Descended], collocation: Collocation, single: bool) -> Windows:
        """Fine enough for the best path, with room for its steps and for its delays to grow."""
        best = states[0].point
        coarse = collocation.mesh
        reach = 1.4 * max(longest_delay(collocation, state.point.path) for state in states)
        sizes = best.cost.penalty.scales.states
        penalty = best.cost.penalty
        noise = np.sqrt(penalty.unit * np.count_nonzero(self.squares.roots) / penalty.signal)
        split = 1
        while True:
            split *= 2
            width = float(coarse.width / split)
            memory = min(rounded_up(int(reach / width) + 1), split * coarse.past)
            mesh = Mesh(coarse.segments, width, memory, 0 if single else _WINDOW)
            windows = Windows(self.record, mesh, memory, window_options(self.record.problem, mesh))
            windows, error = _workable(windows, coarse.resample(best.path, mesh))
            resolved = (error / sizes).max() < np.clip(0.02 * noise, 1e-4, 3e-3)
            finest = split >= _FINEST or 8 * memory * sizes.size > _MOST_TANGENTS
            if resolved or reach == 0 or finest:
                return windows

    def shoot(self, states: list[Descended], windows: Windows, tolerance: float) -> list[Descended]:
        """Raise the penalty until the path is a solution, and fit the noise."""
        best = states[0].point
        objective = ByObjective(self.record)
        scales = best.cost.penalty.scales
        cost = PathCost(windows.mesh, safely(windows), self.squares, best.cost.penalty)
        # The solver's outputs have the sign that a likelihood may need; collocation's may not.
        states = self._stage(states, cost, self.noise_held)
        reached = cost.penalty.trust
        for trust in (reached, *(t for t in _SHOOTING_TRUSTS[:-1] if t > reached), np.inf):
            if not states:
                break
            best = states[0].point
            last = trust == np.inf
            trust = min(trust, _SHOOTING_TRUSTS[-1])
            misfit = objective(best.linear.outputs.values, best.path.x)
            if not np.isfinite(misfit.cost):
                raise SolveError(_IMPOSSIBLE)
            cost = replace(cost, misfit=objective, penalty=self.penalty(scales, trust, misfit))
            states = self._stage(states, cost, self.box, tolerance if last else _ROUGH)
        if not states:
            raise SolveError("The model's outputs or their slopes are not finite along the path.")
        return states


_IMPOSSIBLE = (
    "The best path has outputs at which the likelihood makes the data impossible, such as a "
    "negative mean for a count. Keep the outputs positive, or fit by least squares."
)


def _workable(windows: Windows, path: Path) -> tuple[Windows, np.ndarray]:
    """The windows with room for the steps that `path` takes, and their interpolation error."""
    while True:
        try:
            if not windows.mesh.window:
                windows.linearise(path)
                return windows, np.zeros(1)
            return windows, windows.interpolation_error(path)
        except ShootingFailed as failure:
            (outcome,) = failure.args
            steps = windows.options.max_steps or 0
            if (
                outcome[0] != Code.MAX_STEPS
                or steps > _MOST_WINDOW_STEPS
                or not windows.mesh.window
            ):
                error = error_for(outcome)
                raise type(error)(
                    f"The model can't be solved from its best path. {error}"
                ) from None
            windows = windows.with_more_steps()


def read_record(problem: FitProblem, known_history: bool) -> tuple[Record, list[np.ndarray]]:
    """The record, and a guess at each experiment's state."""
    guesses = [state_guess(problem, k, known_history) for k in range(len(problem.datas))]
    layouts = [Layout.of(guess, "history") for guess in guesses]
    if any(layout != layouts[0] for layout in layouts):
        raise ValueError("To have their paths fitted, all experiments need states of one shape.")
    flat = [np.asarray(layouts[0].flatten(guess, "history")) for guess in guesses]
    return Record(problem, layouts[0], known_history), flat


def fit_path(problem: FitProblem, known_history: bool, shooting: str, effort: Effort) -> Outcome:
    """Find the parameters and the path."""
    record, guesses = read_record(problem, known_history)
    if not (survey := Survey(record)).span > 0:
        raise ValueError("All samples have one time, so there is no path to fit.")
    single = shooting == "single" or (
        shooting == "auto" and survey.span <= _SHORT * survey.natural_time
    )
    with progress("Fitting the path", round(1.5 * effort.starts) + 6) as done:
        stages = _Stages(survey, effort, done)
        collocation, path = first_mesh(survey, guesses, split=not single)
        loose = stages.search(collocation, path, _LOOSE)
        states = stages.candidates(loose, collocation, path)
        windows = stages.windows(states, collocation, single)
        # Residuals far above the noise are correlated, and make a unit of cost mean much less.
        poor = states[0].point.misfit.cost > 4 * loose[0].point.misfit.cost
        ends = stages.shoot(states, windows, 0.05 if poor else PRECISE)
        return Outcome(windows, ends, loose[0].point)
