"""The section `path` of a saved fit; `docs/saving.md` specifies it."""

from collections.abc import Sequence
from dataclasses import fields
from typing import Any

import numpy as np

from ..._inference.archive import LoadError, Section
from ..._jax.arrays import columns
from ..._solver.options import MOST_STEPS
from ..data.samples import Outputs
from ..result import Fit
from .cost import Penalty, Scales
from .fitting import read_record
from .mesh import Mesh, Segment
from .result import FittedPath, Obedience, PathFit, Shape

_MARGIN = 1000
"""Solved again, the outputs may differ by this multiple of the tolerance."""


def write_path(fit: PathFit) -> dict[str, Any]:
    """All that a `PathFit` has besides a plain fit's."""
    mesh, _, known, steps = fit._shape
    nodes, penalty, _, obedience = fit._path
    dtype = fit._search.start.dtype
    scales = penalty.scales
    return {
        "known_history": known,
        "segments": [segment._asdict() for segment in mesh.segments],
        **{key: getattr(mesh, key) for key in ("width", "past", "window")},
        "window_steps": steps,
        "nodes": nodes.astype(dtype),
        "time_scale": float(scales.time),
        "state_scales": scales.states.astype(dtype),
        "slope_scales": scales.slopes.astype(dtype),
        **{key: float(getattr(penalty, key)) for key in ("trust", "signal", "unit")},
        **{key: float(value) for key, value in obedience._asdict().items()},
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


def read_path(section: Section, plain: Fit, saved: Sequence[Outputs]) -> PathFit:
    """The `plain` fit with its path, if the model still gives the `saved` outputs along it."""
    known = section.get("known_history", bool)
    states = read_record(plain._problem, known)[0].states
    mesh = _read_mesh(section, len(saved))
    sizes = [
        section.array(key, states.size).astype(float) for key in ("state_scales", "slope_scales")
    ]
    numbers = (section.get(key, float) for key in ("trust", "signal", "unit"))
    path = FittedPath(
        section.array("nodes", int(mesh.ranges()[-1].stop), states.size).astype(float),
        Penalty(Scales(section.get("time_scale", float), *sizes), *numbers),
        np.concatenate([columns(ys) for ys in saved], axis=None).astype(float),
        Obedience(*(section.get(key, float) for key in Obedience._fields)),
    )
    shape = Shape(mesh, states, known, section.count("window_steps", MOST_STEPS))
    common = {field.name: getattr(plain, field.name) for field in fields(plain)}
    fit = PathFit(**common, _path=path, _shape=shape)
    point = fit._point()
    measured = ~np.isnan(fit._windows().record.measured)
    allowed = _MARGIN * float(plain._search.box.accuracy) * abs(path.outputs[measured]).max()
    if point is None or (abs(point.linear.outputs.values - path.outputs) > allowed)[measured].any():
        raise LoadError(
            f"like doesn't reproduce the fit in {section.file}: it gives other outputs along the "
            "saved path. Its methods, or something that they read, have changed since. Restore "
            "them, or fit again."
        )
    return fit
