"""A fitted path at any times, with errors that allow for its nodes as well as the parameters."""

from typing import NamedTuple

import numpy as np

from ..._inference.covariance import Uncertainty
from ..._solver import error_for
from .collocation import Collocation
from .cost import PathPoint
from .descent import LEAST_DAMPING
from .mesh import Path
from .normal import Rows, inverse_forms
from .windows import ShootingFailed, Windows


class Sampled(NamedTuple):
    """Flat states and outputs; NaN before the first node."""

    states: np.ndarray
    outputs: Rows


def _solved(windows: Windows, path: Path, experiment: int, ts: np.ndarray, ahead: bool) -> Sampled:
    plan = windows.plan(experiment, ts, from_ends=ahead)
    try:
        solved = windows.solve(path, plan)
    except ShootingFailed as failure:
        raise error_for(failure.outcome) from None
    states = solved.states.reshape(-1, path.nodes.shape[1])[plan.slots]
    return Sampled(states, windows.outputs(path, plan, solved))


def _in_the_past(windows: Windows, path: Path, experiment: int, ts: np.ndarray) -> Sampled:
    mesh = windows.mesh
    collocation = Collocation(windows.record, windows.mesh)
    local = collocation.at(path, experiment, collocation.points(experiment, ts))
    rows = collocation.rows(path, experiment, local, np.s_[:, path.nodes.shape[1] :])
    first = mesh.owners(experiment, ts[:1])[0]
    segment = mesh.segments[first]
    nodes = path.nodes[mesh.ranges()[first]]
    # Further back than the longest delay, nothing in the data depends on the path.
    unknown = (ts < segment.start - local.delays.max(initial=0)) | segment.known_past
    states = np.where(unknown[:, None], np.nan, mesh.interpolate(nodes, segment, ts))
    blank = np.repeat(unknown, rows.values.size // ts.size)
    return Sampled(states, rows._replace(values=np.where(blank, np.nan, rows.values)))


def sample(windows: Windows, path: Path, experiment: int, ts: np.ndarray) -> Sampled:
    """From the path where it has nodes, and elsewhere by solving on from the last of them."""
    mesh = windows.mesh
    starts = np.array([segment.start for segment in mesh.segments])
    ends = starts + mesh.width * np.array([mesh.elements(segment) for segment in mesh.segments])
    owners = mesh.owners(experiment, ts)
    before = ts < starts[owners]
    ahead = ts >= ends[owners]
    parts = []
    rows = []
    for chosen, kind in ((before, None), (~before & ~ahead, False), (ahead, True)):
        if chosen.any():
            where = windows, path, experiment, ts[chosen]
            parts.append(_in_the_past(*where) if kind is None else _solved(*where, kind))
            rows.append(np.flatnonzero(chosen))
    order = np.argsort(np.concatenate(rows))
    outputs = Rows.stack([p.outputs for p in parts])
    width = outputs.values.size // ts.size
    states = np.concatenate([part.states for part in parts])[order]
    return Sampled(states, outputs.take((width * order[:, None] + np.arange(width)).ravel()))


def _ridge(point: PathPoint) -> np.ndarray:
    return LEAST_DAMPING * point.cost.node_metric(point.path)


def marginal_curvature(point: PathPoint) -> np.ndarray:
    """By the fitted numbers, with the nodes free to follow.

    As a sum of squares, it stays accurate where the Schur complement would cancel.
    """
    slopes = point.rows.by_x - point.rows.by_nodes @ point.normal.reduced(_ridge(point)).response
    return slopes.T @ slopes + point.noise_curvature()


def path_freedom(point: PathPoint) -> float:
    """How many of the data's degrees of freedom the nodes use up."""
    rows = point.misfit.whitened(point.linear.outputs).by_nodes
    return float(inverse_forms(point.normal.factor(_ridge(point)), rows).sum())


def stderr_of(outputs: Rows, point: PathPoint, errors: Uncertainty, factor: float) -> np.ndarray:
    """The parameters' errors move the whole path; the nodes add their own, of scale `factor`."""
    normal = point.normal
    ridge = _ridge(point)
    x = point.path.x
    slopes = outputs.by_x - outputs.by_nodes @ normal.reduced(ridge).response
    own = 2 * factor * inverse_forms(normal.factor(ridge), outputs.by_nodes)
    return np.sqrt(own + errors.spread_of(slopes, np.where(x == 0, 1, abs(x))) ** 2)
