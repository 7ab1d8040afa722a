"""`--json`: an identified model as plain numbers. `docs/identify.md` lists the keys."""

import numpy as np
from jaxtyping import PyTree

from .. import linear
from .._inference.report import plain
from ..linear._plants.identification import Identification
from ..linear._plants.structure import NO_RESPONSE

_QUALITY = "rms", "simulation_rms", "fit_percent", "whiteness"


def _by_path(values: dict[str, PyTree], field: str, fit: linear.Fit) -> np.ndarray | None:
    """One field of each path: plain for a single path, or else by output and input.

    It is NaN for an input that never changes, and None if the paths have no such field.
    """
    shape = fit.model.shape
    record = fit._data.setting.record
    names = ["plant"] if shape == (1, 1) else [f"plant[{j}]" for j in range(shape[1])]
    if shape[0] > 1:
        names = [f"plant[{i}][{j}]" for i, j in np.ndindex(shape)]
    if f"{names[0]}.{field}" not in values:
        return None
    found = np.array([values[f"{name}.{field}"] for name in names])
    found = found.reshape(*shape, *found.shape[1:])
    found[:, ~np.any(record.u != record.input_before, axis=0)] = np.nan
    return found[0, 0] if shape == (1, 1) else found


def _figures(values: dict[str, PyTree], fit: linear.Fit) -> dict[str, PyTree]:
    """Estimates, their errors or one end of their intervals, by quantity."""
    fields = "gain", "dead_time", "time_constants", "time_constant", "damping", "zero_time"
    found = {name: own for name in fields if (own := _by_path(values, name, fit)) is not None}
    if "time_constant" in found:
        found["time_constants"] = found.pop("time_constant")[..., None]
    gain = found["gain"]
    always = {"gain": gain, "dead_time": gain * np.nan, "time_constants": gain[..., None][..., :0]}
    drift = {"drift": values["drift"]} if "drift" in values else {}
    return always | found | {"offset": values.get("offset", np.nan)} | drift


def _intervals(fit: linear.Fit) -> dict[str, PyTree]:
    """Each number's low and high end, on a new last axis."""
    ends = fit._ends(0.95)
    low, high = (_figures(fit._free.by_name(side), fit) for side in ends)
    return {key: np.stack([low[key], high[key]], axis=-1) for key in low}


def _candidates(found: Identification) -> list[list[dict[str, object]]]:
    return [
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
                "bic_above_best": row.score - rows[0].score,
                "chosen": row.structure == found.structure,
            }
            for row in rows
        ]
        for rows in found.rankings
    ]


def quality(checked: linear.Validation) -> dict[str, PyTree]:
    """The errors on a record: plain for a single output, or else by output."""
    return {key: np.squeeze(getattr(checked, key)) for key in _QUALITY}


def as_json(fit: linear.Fit, found: Identification) -> dict[str, object]:
    """All that the fit itself knows."""
    full = fit.to_dict()
    structure = found.structure
    candidates = _candidates(found)
    figures = _figures(fit.params | {"offset": fit.model.offset}, fit)
    if structure.shape == NO_RESPONSE:
        figures["gain"] = 0 * figures["gain"]
    return plain(
        {"model": structure.shape.model, "noise": structure.noise}
        | figures
        | quality(fit._validation())
        | {"stderr": _figures(fit.stderr, fit), "interval": _intervals(fit)}
        | {key: full[key] for key in ("params", "cost", "aic", "converged", "verdict")}
        | {"closed_loop": found.loop != "open"}
        | {"candidates": candidates[0] if len(candidates) == 1 else candidates}
    )
