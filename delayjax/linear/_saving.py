"""A `linear.Fit` as the sections of a saved file, and back; `docs/saving.md` specifies them.

A model made of the library's own classes is stored as the calls that construct it. One with a
subclass of the user's is stored as a delay model is, and needs `like`.
"""

from functools import partial
from typing import Any

import equinox as eqx
import jax
import numpy as np

from .._inference.archive import Contents, LoadError, Section
from .._inference.saved_model import check_like, read_model, write_model
from .._inference.saved_search import (
    check_free_order,
    read_free_names,
    read_search,
    write_free,
    write_search,
)
from .._inference.saved_values import children, read_value, write_value
from .._jax.arrays import float_dtype
from .._model.free import read_free
from ._criteria import LeastSquares, Likelihood, Posterior, PredictionCriterion, read_criterion
from ._elements import Integrator, LaggedIntegrator, Lags, LeadLags, Oscillator, TransferFunction
from ._models import Linear, Model, StateSpace, with_operating_input
from ._plants.saving import read_identification, write_identification
from ._prediction import one_step_predictions, simulate
from ._record import Record
from ._result import Fit
from ._scoring import FitData, Totals

_SECTIONS = ("record", "criterion", "skip", "free", "search", "report")
_OPTIONAL_SECTIONS = ("model", "own_model", "outputs", "identification")

_ARGUMENTS: dict[type, tuple[str, ...]] = {
    Model: (
        "plant",
        "disturbance",
        "measurement_sd",
        "offset",
        "operating_input",
        "initial_state",
        "max_noise_delay",
        "drift",
    ),
    StateSpace: ("A", "B", "C", "D", "Rww", "Rvv", "Rwv", "x0", "P0", "dt"),
    Lags: ("gain", "time_constants", "dead_time"),
    LeadLags: ("gain", "time_constants", "zero_time", "dead_time"),
    LaggedIntegrator: ("gain", "time_constants", "dead_time"),
    Oscillator: ("gain", "time_constant", "damping", "dead_time"),
    Integrator: ("gain", "dead_time"),
    TransferFunction: ("numerator", "denominator", "dead_time"),
}
"""For each class that a file can hold, the arguments of its constructor."""
_CLASSES = {kind.__name__: kind for kind in _ARGUMENTS}
_CRITERIA = {kind.__name__: kind for kind in (LeastSquares, Likelihood, Posterior)}


def _is_built_in(node: object) -> bool:
    """Whether a model, or a part of one, is made of the library's own classes throughout."""
    is_known = type(node) in (*_ARGUMENTS, list, tuple) or node is None or eqx.is_array(node)
    return is_known and all(map(_is_built_in, children(node).values()))


def _fields_to_save(node: Any) -> dict[str, Any]:
    fields = {name: getattr(node, name) for name in _ARGUMENTS[type(node)]}
    if type(node) is TransferFunction:
        fields["integrators"] = node._integrators
    return fields


def _construct(archive: Section, name: str, fields: dict[str, Any]) -> object:
    """An instance of the class of that name, from its saved fields."""
    kind = _CLASSES[archive.require_known(name, _CLASSES, "class")]
    fields = {"drift": None} | fields  # a file may leave it out
    node = kind(**{key: fields[key] for key in _ARGUMENTS[kind]})
    if isinstance(node, TransferFunction):
        # The constructor counts zeros, but the numbers may have changed since it first did.
        count = Section(archive.file, "model.", fields).count("integrators", node.denominator.size)
        object.__setattr__(node, "_poles_at_zero", count)
    return node


def _outputs(model: Linear, record: Record) -> np.ndarray:
    """The response to the inputs, and the one-step predictions, which show the noise model too."""
    return np.stack([simulate(model, record), one_step_predictions(model, record)])


def _write_record(record: Record) -> dict[str, Any]:
    ts = np.asarray(record.ts)
    if ts.dtype != np.float64:  # `jit` has rounded the times, which would make even ones uneven
        elapsed = np.arange(ts.size) if record.even else np.asarray(record._elapsed, float)
        ts = float(ts[0]) + float(record.dt) * elapsed
    return {"ts": ts, "u": record.u, "y": record.y, "input_before": record.input_before}


def _write_criterion(criterion: PredictionCriterion) -> dict[str, Any]:
    name = type(criterion).__name__
    if _CRITERIA.get(name) is not type(criterion):
        raise TypeError(f"Can't save a fit by {name}. Use one of {', '.join(_CRITERIA)}.")

    arguments = {"horizon": int(criterion.horizon), "multi_step": bool(criterion.multi_step)}
    if isinstance(criterion, Posterior):
        mean = {key: np.asarray(value, float) for key, value in criterion.mean.items()}
        arguments |= {"mean": mean, "covariance": np.asarray(criterion.covariance, float)}
    return {"name": name, "arguments": {key: write_value(v) for key, v in arguments.items()}}


def _write_model(fit: Fit) -> dict[str, Any]:
    model = fit._free.skeleton.fill(fit._data.arrays)
    if _is_built_in(model):
        return {"model": write_value(model, _fields_to_save)}

    # The outputs let `load` check that the user's class still does the same.
    with jax.enable_x64(fit.cost.dtype == np.float64):
        outputs = _outputs(fit.model, fit._record)
    return {"own_model": write_model(model), "outputs": outputs}


def write_fit(fit: Fit) -> Contents:
    """All that is saved of a single fit."""
    setting = fit._data.setting
    totals = Totals.of(fit._search.best.point)
    sections = {
        **_write_model(fit),
        "record": _write_record(setting.record),
        "criterion": _write_criterion(fit._criterion),
        "skip": int(setting.skip),
        "free": write_free(fit._free),
        "search": write_search(fit._search, fit.names),
        "report": {
            "errors": totals.weight,
            "cost_without_prior": totals.cost,
            "information": fit._information,
        },
    }
    if fit._identified is not None:
        sections["identification"] = write_identification(fit._identified)
    return Contents("linear", fit.cost.dtype, sections)


def _read_record(section: Section) -> Record:
    u = section.array("u", None, None)
    y = section.array("y", None, None)
    with section.constructing():
        ts = section.array("ts", len(u))
        input_before = section.array("input_before", u.shape[1])
        return Record(ts, u, y, input_before)


def _read_criterion(section: Section) -> PredictionCriterion:
    kind = _CRITERIA[section.choice("name", _CRITERIA)]
    arguments = section.get("arguments", dict)
    with section.constructing():
        return kind(**{key: read_value(value) for key, value in arguments.items()})


def _read_model(archive: Section, like: Any, record: Record) -> Linear:
    like = with_operating_input(like, record)  # as `fit` filled it in
    if archive.has("own_model"):
        if like is None:
            raise LoadError(
                f"{archive.file} holds a fit of a model with a class of your own, whose code a "
                "file can't hold. Pass an instance, with any numbers: load(path, like=model)."
            )
        return read_model(archive.section("own_model"), like)

    with archive.constructing():
        model = read_value(archive.get("model"), partial(_construct, archive))
    if like is not None:
        check_like(archive, write_model(model), like)
    return model


def _check_outputs(archive: Section, fit: Fit) -> None:
    """Raise unless the user's own class still does what it did."""
    new = _outputs(fit.model, fit._record)
    old = archive.array("outputs", *new.shape)
    size = abs(np.nan_to_num(old)).max(axis=1, keepdims=True)
    allowed = np.finfo(float_dtype()).eps ** 0.5 * size
    differs = ~np.isclose(new, old, rtol=0, atol=allowed, equal_nan=True)
    if differs.any():
        at = tuple(np.argwhere(differs)[0])
        _, row, column = at
        raise LoadError(
            f"like doesn't reproduce the fit in {archive.file}: output {column} at sample {row} is "
            f"{new[at]:.9g}, and not {old[at]:.9g}. Restore its methods as they were, or fit again."
        )


def read_fit(archive: Section, like: Any) -> Fit:
    """The saved fit, with any class of the user's taken from `like`."""
    archive.expect_only(*_SECTIONS, *_OPTIONAL_SECTIONS)
    record = _read_record(archive.section("record"))
    report = archive.section("report")
    model = _read_model(archive, like, record)
    criterion = _read_criterion(archive.section("criterion"))
    with archive.constructing():
        _, setting = read_criterion(model, record, criterion, archive.count("skip"))
        free, arrays, lower, _ = read_free(model, read_free_names(archive))
    check_free_order(archive, free)

    totals = Totals(report.array("errors"), report.array("cost_without_prior"))
    search = read_search(archive.section("search"), lower.size, totals)
    information = report.optional_array("information", lower.size, lower.size)

    identified = None
    if archive.has("identification"):
        section = archive.section("identification")
        identified = read_identification(section, len(record.u), model.shape[0])

    fit = Fit(search, free, FitData(arrays, setting), criterion, information, identified)
    if archive.has("own_model"):
        _check_outputs(archive, fit)
    return fit
