"""The start of a path fit: its mesh, a path through the smoothed data, and the states' sizes."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..._model.model import setting
from ..._optimize.criterion import Box
from .collocation import Collocation
from .cost import Scales
from .mesh import Mesh, Path, Segment
from .record import PathRecord, flat_state_guesses
from .smoothing import SmoothedSeries, smooth, time_scale, typical_gap

_FEWEST_ELEMENTS = 16
"""In the longest experiment."""
_LONG_GAP = 8
"""In time scales. A first path could be out by a whole cycle after it, so the record is split."""
_SPARE_PAST = 1.25
"""The length of the past, in longest delays."""
_MOST_NEWTON_STEPS = 8
"""To find the states that give the smoothed outputs."""


@dataclass(frozen=True)
class Survey:
    """What the data shows, before any fit."""

    record: PathRecord

    @property
    def _experiments(self) -> range:
        return range(len(self.record.samples))

    def _series(self, experiment: int) -> list[tuple[np.ndarray, np.ndarray]]:
        """The times and the values of each output, without the missing ones."""
        ts = self.record.times(experiment)
        ys = np.asarray(self.record.samples[experiment].measured)
        return [(ts[~np.isnan(y)], y[~np.isnan(y)].astype(float)) for y in ys.T]

    @cached_property
    def curves(self) -> list[list[SmoothedSeries | None]]:
        """For each experiment and output; None if it wasn't measured."""
        return [
            [smooth(ts, ys) if ts.size else None for ts, ys in self._series(experiment)]
            for experiment in self._experiments
        ]

    def smoothed(self, experiment: int, ts: np.ndarray) -> np.ndarray:
        """A column for each output; NaN for one that wasn't measured."""
        missing = np.full(ts.size, np.nan)
        curves = self.curves[experiment]
        return np.column_stack([missing if curve is None else curve(ts) for curve in curves])

    def _sample_times(self, experiment: int) -> np.ndarray:
        return np.unique(np.concatenate([ts for ts, _ in self._series(experiment)]))

    @cached_property
    def span(self) -> float:
        """The length of the longest experiment."""
        return max(np.ptp(self._sample_times(k)) for k in self._experiments)

    def _time_scale(self, experiment: int) -> float:
        pairs = zip(self.curves[experiment], self._series(experiment), strict=True)
        quickest = min(time_scale(curve, ts, ys) for curve, (ts, ys) in pairs if curve is not None)
        resolution = typical_gap(self._sample_times(experiment)) / 2
        return max(quickest, resolution)

    @cached_property
    def natural_time(self) -> float:
        """The time scale of the quickest output, as far as the sampling resolves it."""
        scales = [self._time_scale(experiment) for experiment in self._experiments]
        return float(np.quantile(scales, 0.5, method="lower"))

    @property
    def time(self) -> float:
        """The time scale of the fit, and the width of the first mesh's elements."""
        return min(self.natural_time, self.span / _FEWEST_ELEMENTS)

    @cached_property
    def spreads(self) -> list[np.ndarray]:
        """For each experiment, each output's standard deviation over all that have it."""
        values = [[ys for _, ys in self._series(experiment)] for experiment in self._experiments]

        def spread(column: int) -> float:
            ys = np.concatenate([outputs[column] for outputs in values if column < len(outputs)])
            if not ys.size:
                return np.inf
            return float(np.std(ys) or abs(ys).max() or 1)  # the first that isn't 0

        return [np.array([spread(column) for column in range(len(outputs))]) for outputs in values]

    def segments(self, split: bool) -> tuple[Segment, ...]:
        """Each experiment from its start, cut at long gaps if `split`."""
        problem = self.record.problem
        known_history = self.record.known_history
        segments = []
        for experiment in self._experiments:
            ts = self._sample_times(experiment)
            if known_history:
                start = float(setting(problem.model(problem.start, experiment), "start_time"))
                if ts[0] < start:
                    raise ValueError(f"The data begins at {ts[0]:g}, before the start {start:g}.")
                ts = np.append(start, ts)

            longest_gap = np.inf
            if split:
                longest_gap = max(_LONG_GAP * self.natural_time, 5 * typical_gap(ts))
            cuts = np.flatnonzero(np.diff(ts) > longest_gap) + 1

            for number, part in enumerate(np.split(ts, cuts)):
                known_past = known_history and number == 0
                segments.append(Segment(experiment, float(part[0]), float(part[-1]), known_past))
        return tuple(segments)


def _match_smoothed_outputs(
    survey: Survey, collocation: Collocation, path: Path, number: int
) -> None:
    """Move the nodes of the segment of this `number` in place, each by its own Newton steps."""
    mesh = collocation.mesh
    segment = mesh.segments[number]
    rows = mesh.ranges()[number]
    n_states = path.nodes.shape[1]

    ts = mesh.times(segment)
    points = collocation.points(segment.experiment, ts, owners=np.full(ts.size, number))
    points = points._replace(known_past=np.zeros(ts.size, bool))
    target = survey.smoothed(segment.experiment, ts)
    spread = survey.spreads[segment.experiment]

    for attempt in range(_MOST_NEWTON_STEPS):
        local = collocation.at(path, segment.experiment, points)
        outputs = local.values[:, n_states:]
        residuals = np.nan_to_num((target - outputs) / spread, posinf=0, neginf=0)
        if abs(residuals).max() < 1e-3:
            break

        # The slopes for a shift of all the nodes that a point reads.
        slopes = local.by_nodes[:, n_states:].sum(axis=(2, 3)) / spread[:, None]
        slopes = np.where(np.isfinite(slopes + target[..., None]), slopes, 0)
        step = (np.linalg.pinv(slopes, rcond=1e-6) @ residuals[..., None])[..., 0]

        # Unless the outputs are linear in the state, an early full step might leave their domain.
        looks_linear = attempt == 0 and np.allclose(slopes, slopes[:1])
        is_early = attempt < _MOST_NEWTON_STEPS // 2
        if is_early and not looks_linear:
            step = 0.7 * step
        path.nodes[rows] += step


def first_path(survey: Survey, collocation: Collocation, guesses: list[np.ndarray]) -> Path:
    """At each node, the state nearest to the experiment's guess that gives the smoothed outputs."""
    mesh = collocation.mesh
    nodes = np.concatenate(
        [np.tile(guesses[one.experiment], (mesh.times(one).size, 1)) for one in mesh.segments]
    )
    path = Path(nodes.astype(float), np.asarray(survey.record.problem.start, float))
    for number in range(len(mesh.segments)):
        _match_smoothed_outputs(survey, collocation, path, number)
    return path


def longest_delay(collocation: Collocation, path: Path) -> float:
    """Along this path."""
    each = [local.delays for local in collocation.everywhere(path)]
    return max(float(np.max(delays[np.isfinite(delays)], initial=0)) for delays in each)


def with_enough_past(collocation: Collocation, path: Path, box: Box) -> Mesh:
    """The mesh with a past for the longest delay that the bounds allow.

    A parameter without a bound is taken to move by at most twice its size.
    """
    mesh = collocation.mesh
    x = path.x
    leeway = 2 * np.where(x == 0, mesh.width, abs(x))
    lowest = np.where(np.isfinite(box.lower), box.lower, x - leeway)
    highest = np.where(np.isfinite(box.upper), box.upper, x + leeway)

    def longest_delay_at(x: np.ndarray) -> float:
        return longest_delay(collocation, path._replace(x=x))

    # A greedy search of the box's corners, for one parameter of all experiments at a time.
    at_start = longest_delay_at(x)
    corner = x
    for places in collocation.record.problem.parameters.model_index.T:
        is_moved = np.isin(np.arange(x.size), places)
        trials = [corner, np.where(is_moved, lowest, corner), np.where(is_moved, highest, corner)]
        corner = max(trials, key=longest_delay_at)

    past_length = _SPARE_PAST * max(at_start, longest_delay_at(corner))
    return mesh._replace(past=int(past_length / mesh.width) + 1)


def _influences(survey: Survey, collocation: Collocation, path: Path) -> np.ndarray:
    """A column for each state, with the typical derivative of each defect with respect to it.

    A last row has the largest such derivative of an output, in that output's standard deviations.
    """
    n_states = path.nodes.shape[1]
    by_experiment = []
    for local, spread in zip(collocation.everywhere(path), survey.spreads, strict=True):
        # A shift of a whole element leaves the path's own slope alone, but for round-off.
        for_shifts = local.by_nodes.sum(axis=3)
        slopes = np.nan_to_num(abs(for_shifts).sum(axis=2), posinf=0)
        round_off = 1e3 * np.finfo(slopes.dtype).eps * abs(local.by_nodes).max(axis=(2, 3))
        slopes[slopes < round_off] = 0

        typical = np.quantile(slopes, 0.8, axis=0)
        on_defects = typical[:n_states]
        on_outputs = (typical[n_states:] / spread[:, None]).max(axis=0)
        by_experiment.append(np.vstack([on_defects, on_outputs]))
    return np.mean(by_experiment, axis=0)


def scales_of(survey: Survey, collocation: Collocation, path: Path, xs: np.ndarray) -> Scales:
    """The size of each state is the change that would show in the outputs, at parameters like `xs`.

    A hidden state shows through the slopes of those that it drives, so its units don't matter.
    """
    at_each_x = [_influences(survey, collocation, Path(path.nodes, x)) for x in xs]
    influences = np.median(at_each_x, axis=0)
    coupling = influences[:-1]
    on_outputs = influences[-1]
    rates = np.maximum(np.diag(coupling), 1 / survey.time)

    with np.errstate(divide="ignore"):
        sizes = 1 / on_outputs
        for _ in range(sizes.size):  # each pass reaches states one link further from the outputs
            through_driven = np.min((sizes * rates)[:, None] / coupling, axis=0)
            sizes = np.where(np.isfinite(sizes), sizes, through_driven)

    # A state that never shows takes its size from the path.
    magnitudes = np.sqrt(np.mean(path.nodes**2, axis=0))
    magnitudes = np.where(magnitudes > 0, magnitudes, 1)
    sizes = np.where(np.isfinite(sizes), sizes, magnitudes)
    return Scales(time=survey.time, states=sizes, slopes=sizes * rates)


def first_mesh(survey: Survey, split: bool) -> tuple[Collocation, Path]:
    """The mesh of the search, and the path that it begins from."""
    record = survey.record
    # The delays may depend on the path, so the past is as short as can be until there is one.
    short_mesh = Mesh(survey.segments(split), width=survey.time, past=1, window=1)
    collocation = Collocation(record, short_mesh)
    path = first_path(survey, collocation, flat_state_guesses(record))

    mesh = with_enough_past(collocation, path, record.problem.box)
    return Collocation(record, mesh), short_mesh.resample(path, mesh)
