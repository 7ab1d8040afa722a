"""`identify`: gains, time constants and dead times from a record, without starting values.

`_plants` searches each output alone, and compares structures if asked. `_structured` then finishes
the chosen one, for all outputs together.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Literal

import equinox as eqx
import numpy as np
import numpy.typing as npt

from .._jax.arrays import as_floats, on_host, whole_number
from ._criteria import LeastSquares, Likelihood, PredictionCriterion
from ._plants.candidates import StructureSearch
from ._plants.choice import choose
from ._plants.dropouts import find_dropouts, without
from ._plants.feedback import find_loop
from ._plants.identification import Identification
from ._plants.separable import Range, SingleOutput
from ._plants.structure import AUTO_SHAPES, MODELS, NOISES, ModelStructure, PathShape
from ._record import Record, as_columns
from ._result import Fit
from ._structured import Structured, model_of, stacked

_MOST_STARTS = 4
_BOUNDED = ("gain", "dead_time", "time_constant", "damping", "zero_time", "offset")


def _check_choice(name: str, value: object, choices: Sequence[str]) -> None:
    if value not in choices:
        raise ValueError(f"{name} must be one of {list(choices)}, got {value!r}.")


def _check_record(record: Record, skip: int, poles: int) -> None:
    y = np.asarray(record.y)
    if not 0 <= skip < len(y):
        raise ValueError(f"Can't skip {skip} of the record's {len(y)} samples.")
    needed = record.u.shape[1] * (poles + 2) + 2
    for i, count in enumerate(np.sum(~np.isnan(y[skip:]), axis=0)):
        if count < needed:
            raise ValueError(f"Output {i} has {count} usable samples, but the fit needs {needed}.")
        if np.nanmin(y[:, i]) == np.nanmax(y[:, i]):
            raise ValueError(f"Output {i} never changes, so there is nothing to identify.")


def _read_bounds(
    given: Mapping[str, object], record: Record, longest: float | None
) -> dict[str, Range]:
    """Each as low and high, and always one for the dead time."""
    span = float(np.ptp(record.ts))
    found = {}
    if longest is not None and not 0 <= longest <= span:
        raise ValueError(f"max_dead_time must lie within the record's length: {longest:g}.")
    for name, value in given.items():
        _check_choice("A key of bounds", name, _BOUNDED)
        pair = value if isinstance(value, tuple | list) and len(value) == 2 else (value, value)
        sides = zip(pair, (-np.inf, np.inf), strict=True)
        low, high = (end if side is None else float(as_floats(side, name)) for side, end in sides)
        if not low <= high or (high <= 0 and name == "time_constant"):
            raise ValueError(f"The bounds of {name} are [{low:g}, {high:g}], which allow no value.")
        found[name] = low, high
    low, high = found.get("dead_time", (0, np.inf))
    usual = max(span / 2, low) if high == np.inf else span
    low = max(low, 0)
    high = min(high, usual if longest is None else longest)
    if not low <= high <= span:
        raise ValueError(
            f"The dead time can't lie in [{low:g}, {high:g}] on a record of length {span:g}."
        )
    return found | {"dead_time": (float(low), float(high))}


def _shapes(model: str, poles: int, bounds: Mapping[str, Range]) -> list[PathShape]:
    """Those to try. Each must have the parameters that the user has bounded."""
    shapes = list(AUTO_SHAPES) if model == "auto" else [PathShape.of(model, poles)]
    shapes += [PathShape("lags", poles)] * (model == "auto" and poles > 2)
    for name, owner in (("damping", "underdamped"), ("zero_time", "inverse")):
        shapes = [shape for shape in shapes if name not in bounds or shape.model == owner]
    shapes = [shape for shape in shapes if "time_constant" not in bounds or shape.lags]
    if not shapes:
        raise ValueError(f'A model "{model}" lacks one of the parameters {list(bounds)}.')
    return shapes


def _with_earlier_input(
    record: Record, contest: StructureSearch, structure: ModelStructure
) -> Record:
    """The record, with the `input_before` that a stepped start implies."""
    linear = contest.candidates[structure].minima[0].coefficients
    before = np.asarray(record.input_before) - linear["start"][0] / linear["paths"][0]
    return eqx.tree_at(lambda record: record.input_before, record, before.astype(record.u.dtype))


def identify(
    record: Record,
    *,
    poles: int = 1,
    noise: Literal["none", "first-order", "integrator", "auto"] | None = None,
    criterion: PredictionCriterion | None = None,
    offset: npt.ArrayLike | None = None,
    initial: Literal["rest", "estimate"] = "rest",
    skip: int = 0,
    max_dead_time: float | None = None,
    max_iterations: int = 200,
    model: Literal["lags", "integrating", "underdamped", "inverse", "auto"] = "lags",
    setpoint: npt.ArrayLike | None = None,
    drift: bool = False,
    bounds: Mapping[str, float | tuple[float | None, float | None]] | None = None,
    dropouts: Literal["skip", "keep"] = "skip",
) -> Fit:
    """Fit a transfer function with a dead time from each input to each output.

    Args:
        record: The inputs and the measurements.
        poles: The number of poles in each path, an integrator included. Underdamped and inverse
            models have at least two.
        noise: The disturbance of each output: by default `"none"`, or `"auto"` if `model` is.
            `"auto"` also tries a drift.
        criterion: By default `Likelihood()`, or `LeastSquares()` if there is no disturbance.
        offset: The output at rest, if it is known.
        initial: Whether the plant starts at rest, or in a state to be estimated.
        skip: How many errors at the start to leave out of the cost.
        max_dead_time: The end of the search, by default half the record's length.
        max_iterations: The most trial points from one start.
        model: `"inverse"` is lags with a zero of either sign. `"auto"` compares them all, also with
            a start that isn't at rest, and takes the simplest that the data supports.
        setpoint: If the loop was closed, its set point at each sample.
        drift: Whether to fit a steady ramp in the output. An integrating model gets one if it is
            not balanced at the start.
        bounds: `(low, high)`, or one number to fix it, for any of `gain`, `dead_time`,
            `time_constant` (the slowest), `damping`, `zero_time` and `offset`.
        dropouts: Whether to leave out spikes, sudden zeros and sentinels such as -9999.

    Raises:
        ValueError: If an argument is invalid, or the record too short.
    """
    if not isinstance(record, Record) or record.y is None or on_host(record) is None:
        raise TypeError(
            "identify needs a linear.Record that has a y, and no jit or vmap around it."
        )
    noise = noise or ("auto" if model == "auto" else "none")
    _check_choice("model", model, (*MODELS, "auto"))
    _check_choice("noise", noise, (*NOISES, "auto"))
    _check_choice("dropouts", dropouts, ("skip", "keep"))
    if initial not in ("rest", "estimate"):
        raise ValueError(f'initial must be "rest" or "estimate", got {initial!r}.')
    limits = _read_bounds(bounds or {}, record, max_dead_time)
    u = np.asarray(record.u, float)
    shapes = _shapes(model, whole_number("poles", poles), limits)
    targets = None if setpoint is None else np.asarray(as_columns(setpoint, "setpoint"))
    if targets is not None and len(targets) != len(u):
        raise ValueError(f"setpoint has {len(targets)} samples, but the record has {len(u)}.")
    dropped = find_dropouts(u, np.asarray(record.y, float)) if dropouts == "skip" else ()
    record, outputs = without(record, dropped), record.y.shape[1]
    _check_record(record, skip, shapes[0].poles)

    offsets = [None] * outputs if offset is None else np.broadcast_to(offset, outputs).tolist()
    gains = limits.get("gain", (-np.inf, np.inf))
    logs = [
        SingleOutput(record, i, skip, offsets[i], limits["dead_time"], gains)
        for i in range(outputs)
    ]
    start = "state" if initial == "estimate" else "rest"
    noises = NOISES if noise == "auto" else [noise]
    structures = [
        ModelStructure(shape, own, bool(drift), start) for own in noises for shape in shapes
    ]
    contests, structure = choose(logs, structures, noise == "auto", model == "auto")
    skip = contests[0].log.skip

    if structure.start == "stepped":
        record = _with_earlier_input(record, contests[0], structure)
    if criterion is None:
        criterion = LeastSquares() if structure.noise == "none" else Likelihood()
    iterations = whole_number("max_iterations", max_iterations)
    final = Structured(record, structure, criterion, offset is not None, skip, limits, iterations)
    each = [
        [model_of(problem, solution, record) for solution in minima[:_MOST_STARTS]]
        for problem, minima in (contest.candidates[structure] for contest in contests)
    ]
    fit = final.fit(each[0] if outputs == 1 else [stacked([models[0] for models in each])])
    rankings = tuple(tuple(contest.ranking()) for contest in contests)
    loop = find_loop(u, np.asarray(record.y, float), targets)
    compared = model == noise == "auto"
    found = Identification(structure, rankings, compared, limits["dead_time"], dropped, loop)
    return replace(fit, _identified=found)
