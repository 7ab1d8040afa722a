"""The start of a path fit: its mesh, a path through the smoothed data, and the sizes of things."""

from dataclasses import dataclass, replace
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
_LONG_GAP = 8
"""In time scales. A first path could be out by a whole cycle after it, so the record is split."""
_SPARE_PAST = 1.25


@dataclass(frozen=True)
class Survey:
    """What the data shows, before any fit."""

    record: PathRecord

    def _series(self, experiment: int) -> list[tuple[np.ndarray, np.ndarray]]:
        ts = self.record.times(experiment)
        ys = np.asarray(self.record.samples[experiment].measured)
        return [(ts[~np.isnan(y)], y[~np.isnan(y)].astype(float)) for y in ys.T]

    @cached_property
    def curves(self) -> list[list[SmoothedSeries | None]]:
        """For each experiment and output; None if it wasn't measured."""
        every = map(self._series, range(len(self.record.samples)))
        return [[smooth(ts, ys) if ts.size else None for ts, ys in own] for own in every]

    def smoothed(self, experiment: int, ts: np.ndarray) -> np.ndarray:
        curves = self.curves[experiment]
        return np.column_stack([c(ts) if c else np.full(ts.size, np.nan) for c in curves])

    def _sample_times(self, experiment: int) -> np.ndarray:
        return np.unique(np.concatenate([ts for ts, _ in self._series(experiment)]))

    @cached_property
    def span(self) -> float:
        """The length of the longest experiment."""
        return max(np.ptp(self._sample_times(k)) for k in range(len(self.curves)))

    @cached_property
    def natural_time(self) -> float:
        """The time scale of the quickest output, as far as the sampling resolves it."""
        scales = [
            max(
                min(time_scale(c, *s) for c, s in zip(curves, self._series(k), strict=True) if c),
                typical_gap(self._sample_times(k)) / 2,
            )
            for k, curves in enumerate(self.curves)
        ]
        return float(np.quantile(scales, 0.5, method="lower"))

    @property
    def time(self) -> float:
        return min(self.natural_time, self.span / _FEWEST_ELEMENTS)

    @cached_property
    def spreads(self) -> list[np.ndarray]:
        """For each experiment, each output's standard deviation over all that have it."""
        every = [self._series(k) for k in range(len(self.curves))]

        def spread(column: int) -> float:
            ys = np.concatenate([own[column][1] for own in every if column < len(own)])
            return float(np.std(ys) or abs(ys).max() or 1) if ys.size else np.inf

        return [np.array([spread(column) for column in range(len(own))]) for own in every]

    def segments(self, split: bool) -> tuple[Segment, ...]:
        """Each experiment from its start, cut at long gaps if `split`."""
        found = []
        problem = self.record.problem
        known = self.record.known_history
        for experiment in range(len(self.curves)):
            ts = self._sample_times(experiment)
            if known:
                start = float(setting(problem.model(problem.start, experiment), "start_time"))
                if ts[0] < start:
                    raise ValueError(f"The data begins at {ts[0]:g}, before the start {start:g}.")
                ts = np.append(start, ts)
            longest = max(_LONG_GAP * self.natural_time, 5 * typical_gap(ts)) if split else np.inf
            parts = np.split(ts, np.flatnonzero(np.diff(ts) > longest) + 1)
            found += [
                Segment(experiment, float(part[0]), float(part[-1]), known and k == 0)
                for k, part in enumerate(parts)
            ]
        return tuple(found)


def first_path(survey: Survey, collocation: Collocation, guesses: list[np.ndarray]) -> Path:
    """At each node, the state nearest to the experiment's guess that gives the smoothed outputs."""
    mesh = collocation.mesh
    states = len(guesses[0])
    times = [mesh.times(segment) for segment in mesh.segments]
    pairs = zip(mesh.segments, times, strict=True)
    nodes = np.concatenate([np.tile(guesses[s.experiment], (ts.size, 1)) for s, ts in pairs])
    path = Path(nodes.astype(float), np.asarray(survey.record.problem.start, float))
    for number, (segment, rows) in enumerate(zip(mesh.segments, mesh.ranges(), strict=True)):
        ts = times[number]
        experiment = segment.experiment
        points = collocation.points(experiment, ts, np.full(ts.size, number))
        points = points._replace(known_past=np.zeros(ts.size, bool))
        target = survey.smoothed(experiment, ts)
        spread = survey.spreads[experiment]
        for attempt in range(8):
            local = collocation.at(path, experiment, points)
            miss = np.nan_to_num((target - local.values[:, states:]) / spread, posinf=0, neginf=0)
            slopes = local.by_nodes[:, states:].sum(axis=(2, 3)) / spread[:, None]
            slopes = np.where(np.isfinite(slopes + target[..., None]), slopes, 0)
            if abs(miss).max() < 1e-3:
                break
            # Unless the outputs are linear in the state, a full step might leave their domain.
            step = (np.linalg.pinv(slopes, rcond=1e-6) @ miss[..., None])[..., 0]
            is_linear = (attempt == 0 and np.allclose(slopes, slopes[:1])) or attempt > 3
            path.nodes[rows] += step if is_linear else 0.7 * step
    return path


def longest_delay(collocation: Collocation, path: Path) -> float:
    """Along this path."""
    each = [local.delays for local in collocation.everywhere(path)]
    return max(float(np.max(delays[np.isfinite(delays)], initial=0)) for delays in each)


def with_enough_past(collocation: Collocation, path: Path, box: Box) -> Mesh:
    """The mesh with a past for the longest delay that the bounds allow.

    A parameter without a bound is taken to move by at most twice its size.
    """
    x = path.x
    room = 2 * np.where(path.x == 0, collocation.mesh.width, abs(path.x))
    ends = np.where(np.isfinite(box[:2]), box[:2], [x - room, x + room])
    at_start = longest_delay(collocation, path)
    corner = x.copy()
    parameters = collocation.record.problem.parameters
    for places in parameters.model_index.T:  # one parameter of all experiments at a time
        trials = [np.where(np.isin(np.arange(x.size), places), end, corner) for end in ends]
        corner = max(
            [corner, *trials], key=lambda x: longest_delay(collocation, path._replace(x=x))
        )
    reach = _SPARE_PAST * max(at_start, longest_delay(collocation, path._replace(x=corner)))
    return collocation.mesh._replace(past=int(reach / collocation.mesh.width) + 1)


def _influences(survey: Survey, collocation: Collocation, path: Path) -> np.ndarray:
    """The typical slope of each defect by each state; and last, the most by which outputs move."""
    states = path.nodes.shape[1]
    each = []
    for local, spread in zip(collocation.everywhere(path), survey.spreads, strict=True):
        slopes = np.nan_to_num(abs(local.by_nodes.sum(axis=3)).sum(axis=2), posinf=0)
        slopes[slopes < 1e3 * np.finfo(slopes.dtype).eps * abs(local.by_nodes).max((2, 3))] = 0
        typical = np.quantile(slopes, 0.8, axis=0)
        each.append(np.vstack([typical[:states], (typical[states:] / spread[:, None]).max(axis=0)]))
    return np.mean(each, axis=0)


def scales_of(survey: Survey, collocation: Collocation, path: Path, xs: np.ndarray) -> Scales:
    """The size of each state is the change that would show in the outputs, at parameters like `xs`.

    A hidden state shows through the slopes of those that it drives, so its units don't matter.
    """
    found = np.median([_influences(survey, collocation, Path(path.nodes, x)) for x in xs], axis=0)
    coupling = found[:-1]
    seen = found[-1]
    rates = np.maximum(np.diag(coupling), 1 / survey.time)
    with np.errstate(divide="ignore"):
        sizes = 1 / seen
        for _ in sizes:
            driven = np.min((sizes * rates)[:, None] / coupling, axis=0)
            sizes = np.where(np.isfinite(sizes), sizes, driven)
    unseen = np.sqrt(np.mean(path.nodes**2, axis=0))
    sizes = np.where(np.isfinite(sizes), sizes, np.where(unseen > 0, unseen, 1))
    return Scales(survey.time, sizes, sizes * rates)


def first_mesh(survey: Survey, split: bool) -> tuple[Collocation, Path]:
    """The mesh of the search, and the path that it begins from."""
    record = survey.record
    short = Collocation(record, Mesh(survey.segments(split), survey.time, past=1, window=1))
    path = first_path(survey, short, flat_state_guesses(record))
    mesh = with_enough_past(short, path, record.problem.box)
    return replace(short, mesh=mesh), short.mesh.resample(path, mesh)
