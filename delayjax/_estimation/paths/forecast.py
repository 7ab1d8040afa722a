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
from .tiling import tile
from .windows import ShootingFailed, Windows


class Sampled(NamedTuple):
    """Flat states and outputs; NaN before the first node."""

    states: np.ndarray
    outputs: Rows


def _solved(
    windows: Windows, path: Path, experiment: int, ts: np.ndarray, *, from_ends: bool
) -> Sampled:
    """By solving each window, or else onwards from the ends of the segments."""
    tiling = tile(windows.mesh, experiment, ts, from_ends=from_ends)
    try:
        shots = windows.solve(path, tiling)
    except ShootingFailed as failure:
        raise error_for(failure.outcome) from None
    states = shots.states.reshape(-1, path.nodes.shape[1])[tiling.slots]
    return Sampled(states, windows.outputs(path, tiling, shots))


def _in_the_past(windows: Windows, path: Path, experiment: int, ts: np.ndarray) -> Sampled:
    """At times before the experiment's start, where the path alone gives the state."""
    mesh = windows.mesh
    n_states = path.nodes.shape[1]
    collocation = Collocation(windows.record, mesh)
    local = collocation.at(path, experiment, collocation.points(experiment, ts))
    outputs = collocation.rows(path, experiment, local, np.s_[:, n_states:])

    (first,) = mesh.owners(experiment, ts[:1])
    segment = mesh.segments[first]
    states = mesh.interpolate(path.nodes[mesh.ranges()[first]], segment, ts)

    # Further back than the longest delay, nothing in the data depends on the path.
    is_unfitted = (ts < segment.start - local.delays.max(initial=0)) | segment.known_past
    states = np.where(is_unfitted[:, None], np.nan, states)
    n_outputs = outputs.values.size // ts.size
    values = np.where(np.repeat(is_unfitted, n_outputs), np.nan, outputs.values)
    return Sampled(states, outputs._replace(values=values))


def sample(windows: Windows, path: Path, experiment: int, ts: np.ndarray) -> Sampled:
    """From the path where it has nodes, and elsewhere by solving on from the last of them."""
    mesh = windows.mesh
    starts = np.array([segment.start for segment in mesh.segments])
    ends = starts + mesh.width * np.array([mesh.elements(segment) for segment in mesh.segments])
    owners = mesh.owners(experiment, ts)
    is_before = ts < starts[owners]
    is_after = ts >= ends[owners]
    is_within = ~is_before & ~is_after

    parts = []
    if is_before.any():
        parts.append(_in_the_past(windows, path, experiment, ts[is_before]))
    if is_within.any():
        parts.append(_solved(windows, path, experiment, ts[is_within], from_ends=False))
    if is_after.any():
        parts.append(_solved(windows, path, experiment, ts[is_after], from_ends=True))
    states = np.concatenate([part.states for part in parts])
    outputs = Rows.stack([part.outputs for part in parts])

    # Back into the order of `ts`.
    places = [np.flatnonzero(mask) for mask in (is_before, is_within, is_after)]
    order = np.argsort(np.concatenate(places))
    n_outputs = outputs.values.size // ts.size
    output_order = (n_outputs * order[:, None] + np.arange(n_outputs)).ravel()
    return Sampled(states[order], outputs.take(output_order))


def _ridge(point: PathPoint) -> np.ndarray:
    return LEAST_DAMPING * point.cost.node_metric(point.path)


def marginal_curvature(point: PathPoint) -> np.ndarray:
    """The curvature with respect to the fitted numbers, with the nodes free to follow.

    As a sum of squares, it stays accurate where the Schur complement would cancel.
    """
    response = point.normal.reduced(_ridge(point)).response
    slopes = point.rows.by_x - point.rows.by_nodes @ response
    return slopes.T @ slopes + point.noise_curvature()


def path_freedom(point: PathPoint) -> float:
    """How many of the data's degrees of freedom the nodes use up."""
    rows = point.misfit.whitened(point.linear.outputs).by_nodes
    leverages = inverse_forms(point.normal.factor(_ridge(point)), rows)
    return float(leverages.sum())


def stderr_of(outputs: Rows, point: PathPoint, errors: Uncertainty, factor: float) -> np.ndarray:
    """The parameters' errors move the whole path; the nodes add their own, of scale `factor`."""
    normal = point.normal
    ridge = _ridge(point)
    x = point.path.x
    slopes = outputs.by_x - outputs.by_nodes @ normal.reduced(ridge).response
    sizes = np.where(x == 0, 1, abs(x))
    variance_from_x = errors.spread_of(slopes, sizes) ** 2
    variance_from_nodes = 2 * factor * inverse_forms(normal.factor(ridge), outputs.by_nodes)
    return np.sqrt(variance_from_nodes + variance_from_x)
