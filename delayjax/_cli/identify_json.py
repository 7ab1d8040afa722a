"""`--json`: an identified model as plain numbers. `docs/identify.md` lists the keys."""

import numpy as np
from jaxtyping import PyTree

from .. import linear
from .._inference.report import plain
from ..linear._plants.identification import Identification
from ..linear._plants.structure import NO_RESPONSE
from ..linear._structured import path_name

_PATH_FIELDS = "gain", "dead_time", "time_constants", "time_constant", "damping", "zero_time"


def _by_path(values: dict[str, PyTree], field: str, record: linear.Record) -> np.ndarray | None:
    """One field of each path: plain for a single path, or else by output and input.

    It is NaN for an input that never changes, and None if the paths have no such field.
    """
    shape = np.asarray(record.y).shape[1], record.u.shape[1]
    keys = [f"{path_name(shape, output, input)}.{field}" for output, input in np.ndindex(shape)]
    if keys[0] not in values:
        return None

    flat = np.array([values[key] for key in keys])
    by_path = flat.reshape(*shape, *flat.shape[1:])
    is_constant = np.all(record.u == record.input_before, axis=0)
    by_path[:, is_constant] = np.nan
    return by_path[0, 0] if shape == (1, 1) else by_path


def _by_quantity(values: dict[str, PyTree], record: linear.Record) -> dict[str, PyTree]:
    """Estimates, their errors or one end of their intervals, from the keys of `Fit.params`."""
    fields = {}
    for field in _PATH_FIELDS:
        by_path = _by_path(values, field, record)
        if by_path is not None:
            fields[field] = by_path
    if "time_constant" in fields:  # an oscillator's, as a list of one
        fields["time_constants"] = fields.pop("time_constant")[..., None]

    # These keys are there for every model, if only as null or as an empty list.
    gain = fields["gain"]
    quantities = {
        "gain": gain,
        "dead_time": np.full(gain.shape, np.nan),
        "time_constants": np.zeros((*gain.shape, 0)),
        **fields,
        "offset": values.get("offset", np.nan),
    }
    if "drift" in values:
        quantities["drift"] = values["drift"]
    return quantities


def _intervals(fit: linear.Fit) -> dict[str, PyTree]:
    """Each number's low and high end, on a new last axis."""
    ends = fit.interval()
    low = _by_quantity({name: both[0] for name, both in ends.items()}, fit._record)
    high = _by_quantity({name: both[1] for name, both in ends.items()}, fit._record)
    return {key: np.stack([low[key], high[key]], axis=-1) for key in low}


def _candidates(found: Identification) -> list:
    """The ranking: plain for a single output, or else by output."""
    by_output = [
        [
            {
                "model": row.structure.shape.model,
                "poles": row.structure.shape.poles,
                "noise": row.structure.noise,
                "drift": row.structure.drift,
                "start": row.structure.start,
                "parameters": row.parameters,
                "gain": row.gain,
                "dead_time": row.dead_time,
                "bic_above_best": row.score - ranking[0].score,
                "chosen": row.structure == found.structure,
            }
            for row in ranking
        ]
        for ranking in found.rankings
    ]
    return by_output[0] if len(by_output) == 1 else by_output


def quality(validation: linear.Validation) -> dict[str, PyTree]:
    """The errors on a record: plain for a single output, or else by output."""
    return {name: np.squeeze(figures) for name, figures in validation._figures().items()}


def as_json(fit: linear.Fit) -> dict[str, object]:
    """All that an identified fit itself knows."""
    found = fit._identified
    assert found is not None

    # The offset is given even if it wasn't fitted.
    estimates = _by_quantity(fit.params | {"offset": fit.model.offset}, fit._record)
    if found.structure.shape == NO_RESPONSE:
        estimates["gain"] = 0 * estimates["gain"]

    exported = fit.to_dict()
    contents = {
        "model": found.structure.shape.model,
        "noise": found.structure.noise,
        **estimates,
        **quality(fit._validation()),
        "stderr": _by_quantity(fit.stderr, fit._record),
        "interval": _intervals(fit),
        **{key: exported[key] for key in ("params", "cost", "aic", "converged", "verdict")},
        "closed_loop": found.loop != "open",
        "candidates": _candidates(found),
    }
    return plain(contents)
