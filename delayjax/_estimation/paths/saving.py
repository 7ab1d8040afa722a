"""The section `path` of a saved fit; `docs/saving.md` specifies it."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from jaxtyping import Array

from ..._inference.archive import LoadError, Section
from ..._jax.arrays import columns, float_dtype
from ..._solver.options import MOST_STEPS
from ..data.samples import Outputs
from ..estimators.interface import Estimates
from ..problem import FitProblem
from .cost import Penalty, Scales
from .estimator import PathEstimator
from .fitted_path import FittedPath, PathDiagnostics
from .mesh import Mesh, Segment
from .record import read_record

_MARGIN = 1000
"""Solved again, the outputs may differ by this multiple of the tolerance."""


_PENALTY_KEYS = {
    "defect_weight": "trust",
    "data_scale_cost": "signal",
    "mean_cost_per_value": "unit",
}
"""What the format calls these fields of a `Penalty`."""


def write_path(path: FittedPath) -> dict[str, Any]:
    """All that the fit of a path has besides a plain fit's."""
    mesh = path.mesh
    scales = path.penalty.scales
    dtype = float_dtype()
    return {
        "known_history": path.known_history,
        "segments": [segment._asdict() for segment in mesh.segments],
        "width": mesh.width,
        "past": mesh.past,
        "window": mesh.window,
        "window_steps": path.window_steps,
        "nodes": path.nodes.astype(dtype),
        "time_scale": float(scales.time),
        "state_scales": scales.states.astype(dtype),
        "slope_scales": scales.slopes.astype(dtype),
        **{key: float(getattr(path.penalty, field)) for field, key in _PENALTY_KEYS.items()},
        **{key: float(value) for key, value in path.diagnostics._asdict().items()},
    }


def _read_mesh(section: Section, experiments: int) -> Mesh:
    segments = tuple(
        Segment(
            own.count("experiment", experiments - 1),
            own.get("start", float),
            own.get("end", float),
            own.get("known_past", bool),
        )
        for own in section.sections("segments")
    )
    if {segment.experiment for segment in segments} != set(range(experiments)):
        raise section.damaged("segments", "leaves out an experiment")
    width = section.get("width", float)
    spans = [s.end - s.start for s in segments]
    if not (0 < width < np.inf and np.isfinite(spans).all()):
        raise section.damaged("width", "or a segment's time is out of range")
    return Mesh(segments, width, section.count("past"), section.count("window"))


def _read_penalty(section: Section, n_states: int) -> Penalty:
    scales = Scales(
        time=section.get("time_scale", float),
        states=section.array("state_scales", n_states).astype(float),
        slopes=section.array("slope_scales", n_states).astype(float),
    )
    return Penalty(
        scales, **{field: section.get(key, float) for field, key in _PENALTY_KEYS.items()}
    )


def read_path(
    section: Section, problem: FitProblem, x: Array, saved: Sequence[Outputs]
) -> tuple[PathEstimator, FittedPath]:
    """The estimator and its path, if the model still gives the `saved` outputs along it."""
    record = read_record(problem, section.get("known_history", bool))
    n_states = record.states.size
    mesh = _read_mesh(section, len(saved))
    path = FittedPath(
        nodes=section.array("nodes", int(mesh.ranges()[-1].stop), n_states).astype(float),
        penalty=_read_penalty(section, n_states),
        outputs=np.concatenate([columns(ys) for ys in saved], axis=None).astype(float),
        diagnostics=PathDiagnostics._make(
            section.get(key, float) for key in PathDiagnostics._fields
        ),
        mesh=mesh,
        states=record.states,
        known_history=record.known_history,
        window_steps=section.count("window_steps", MOST_STEPS),
    )

    estimator = PathEstimator(problem, record.known_history)
    point = estimator.point_at(Estimates(x, np.nan, path))
    is_measured = ~np.isnan(record.measured)
    expected = path.outputs[is_measured]
    allowed = _MARGIN * float(problem.box.accuracy) * abs(expected).max()
    if point is None or (abs(point.linear.outputs.values[is_measured] - expected) > allowed).any():
        raise LoadError(
            f"like doesn't reproduce the fit in {section.file}: it gives other outputs along the "
            "saved path. Its methods, or something that they read, have changed since. Restore "
            "them, or fit again."
        )
    return estimator, path
