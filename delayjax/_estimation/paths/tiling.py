"""Where the windows of multiple shooting begin, and which of the wanted times each one holds."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from .mesh import DEGREE, Mesh, rounded_up


class Tiling(NamedTuple):
    """Windows of one experiment, and some times in them."""

    experiment: int
    last_node: Int[np.ndarray, " windows"]
    """The last node of each window's history, at which it begins."""
    begin: Float[np.ndarray, " windows"]
    known_past: Bool[np.ndarray, " windows"]
    ts: Float[np.ndarray, "windows samples"]
    """Each row is padded with its window's `begin`."""
    slots: Int[np.ndarray, " wanted"]
    """Where in the flat `ts` each of the wanted times lies."""
    elements: int
    """Of each window, on which the path is compared with the solution. With 0 it has no end."""


def _times_by_window(ts: np.ndarray, begins: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """`Tiling.ts` and `Tiling.slots`. A time goes to the last window begun, or else the first."""
    in_time_order = np.argsort(begins, kind="stable")
    n_begun = np.searchsorted(begins[in_time_order], ts, "right")
    owners = in_time_order[np.maximum(n_begun - 1, 0)]

    # A time's rank counts those of the same window that come before it in `ts`.
    counts = np.bincount(owners, minlength=begins.size)
    n_in_earlier_windows = np.cumsum(counts) - counts
    by_owner = np.argsort(owners, kind="stable")
    ranks = np.empty(ts.size, int)
    ranks[by_owner] = np.arange(ts.size) - np.repeat(n_in_earlier_windows, counts)

    row_length = rounded_up(counts.max())
    times = np.repeat(begins[:, None], row_length, axis=1)
    times[owners, ranks] = np.maximum(ts, begins[owners])
    return times, owners * row_length + ranks


def tile(mesh: Mesh, experiment: int, ts: np.ndarray, from_ends: bool = False) -> Tiling:
    """The windows that tile the experiment; or if `from_ends`, one after each of its segments."""
    window = 0 if from_ends else mesh.window
    last_nodes = []
    begins = []
    known_past = []
    for segment, rows in zip(mesh.segments, mesh.ranges(), strict=True):
        if segment.experiment != experiment:
            continue
        n_elements = mesh.elements(segment)
        first_elements = range(0, n_elements, window) if window else [n_elements]
        for element in first_elements:
            last_nodes.append(rows.start + DEGREE * (mesh.past + element))
            begins.append(segment.start + element * mesh.width)
            known_past.append(segment.known_past)

    times, slots = _times_by_window(ts, np.array(begins))
    return Tiling(
        experiment=experiment,
        last_node=np.array(last_nodes),
        begin=np.array(begins),
        known_past=np.array(known_past),
        ts=times,
        slots=slots,
        elements=window,
    )
