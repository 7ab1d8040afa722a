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
from .._keywords import Keyword, keyword
from ._criteria import LeastSquares, Likelihood, PredictionCriterion
from ._models import Model
from ._plants.choice import StructureChoice, choose
from ._plants.dropouts import find_dropouts, without
from ._plants.feedback import find_loop
from ._plants.identification import Identification
from ._plants.separable import Range, SingleOutput
from ._plants.structure import AUTO_SHAPES, MODELS, NOISES, ModelStructure, PathShape
from ._record import Record, as_columns
from ._result import Fit
from ._structured import FinalFit, model_of, stacked

_MOST_STARTS = 4
_BOUNDED = ("gain", "dead_time", "time_constant", "damping", "zero_time", "offset")


def _check_choice(name: str | Keyword, value: object, choices: Sequence[str]) -> None:
    if value not in choices:
        raise ValueError(f"{name} must be one of {list(choices)}, got {value!r}.")


def _check_record(record: Record, skip: int, poles: int) -> None:
    y = np.asarray(record.y)
    if not 0 <= skip < len(y):
        raise ValueError(f"Can't skip {skip} of the record's {len(y)} samples.")

    # Each path has its poles, a gain and a dead time; the output an offset and a noise level.
    needed = record.u.shape[1] * (poles + 2) + 2
    for i, count in enumerate(np.sum(~np.isnan(y[skip:]), axis=0)):
        if count < needed:
            raise ValueError(f"Output {i} has {count} usable samples, but the fit needs {needed}.")
        if np.nanmin(y[:, i]) == np.nanmax(y[:, i]):
            raise ValueError(f"Output {i} never changes, so there is nothing to identify.")


def _read_range(name: str, value: object) -> Range:
    """One entry of `bounds`: a pair whose sides may be None, or one number for both."""
    is_pair = isinstance(value, tuple | list) and len(value) == 2
    low, high = value if is_pair else (value, value)  # pyright: ignore[reportGeneralTypeIssues]
    low = -np.inf if low is None else float(as_floats(low, name))
    high = np.inf if high is None else float(as_floats(high, name))
    if not low <= high or (high <= 0 and name == "time_constant"):
        raise ValueError(f"The bounds of {name} are [{low:g}, {high:g}], which allow no value.")
    return low, high


def _dead_time_range(given: Range, max_dead_time: float | None, span: float) -> Range:
    """The dead times to search, on a record of length `span`."""
    low, high = given
    if max_dead_time is None:
        # Half the record, unless the user's bounds ask for more.
        max_dead_time = max(span / 2, low) if high == np.inf else span

    low = max(low, 0)
    high = min(high, max_dead_time)
    if not low <= high <= span:
        raise ValueError(
            f"The dead time can't lie in [{low:g}, {high:g}] on a record of length {span:g}."
        )
    return float(low), float(high)


def _read_bounds(
    given: Mapping[str, object], record: Record, max_dead_time: float | None
) -> dict[str, Range]:
    """Each as low and high, and always one for the dead time."""
    span = float(np.ptp(record.ts))
    if max_dead_time is not None and not 0 <= max_dead_time <= span:
        option = keyword("max_dead_time")
        raise ValueError(f"{option} must lie within the record's length: {max_dead_time:g}.")

    ranges = {}
    for name, value in given.items():
        _check_choice(Keyword("A key of bounds", "The name in --fix or --bound"), name, _BOUNDED)
        ranges[name] = _read_range(name, value)

    dead_times = ranges.get("dead_time", (0, np.inf))
    ranges["dead_time"] = _dead_time_range(dead_times, max_dead_time, span)
    return ranges


def _read_setpoint(setpoint: npt.ArrayLike | None, n_samples: int) -> np.ndarray | None:
    if setpoint is None:
        return None
    columns = np.asarray(as_columns(setpoint, "setpoint"))
    if len(columns) != n_samples:
        raise ValueError(f"setpoint has {len(columns)} samples, but the record has {n_samples}.")
    return columns


def _shapes(model: str, poles: int, bounds: Mapping[str, Range]) -> list[PathShape]:
    """Those to try. Each must have the parameters that the user has bounded."""
    shapes = list(AUTO_SHAPES) if model == "auto" else [PathShape.of(model, poles)]
    if model == "auto" and poles > 2:
        shapes.append(PathShape("lags", poles))

    if "damping" in bounds:
        shapes = [shape for shape in shapes if shape.model == "underdamped"]
    if "zero_time" in bounds:
        shapes = [shape for shape in shapes if shape.model == "inverse"]
    if "time_constant" in bounds:
        shapes = [shape for shape in shapes if shape.lags]

    if not shapes:
        raise ValueError(f'A model "{model}" lacks one of the parameters {list(bounds)}.')
    return shapes


def _single_outputs(
    record: Record, skip: int, offset: npt.ArrayLike | None, bounds: Mapping[str, Range]
) -> list[SingleOutput]:
    n_outputs = np.asarray(record.y).shape[1]
    offsets = [None] * n_outputs if offset is None else np.broadcast_to(offset, n_outputs).tolist()
    gains = bounds.get("gain", (-np.inf, np.inf))
    return [
        SingleOutput(record, output, skip, offsets[output], bounds["dead_time"], gains)
        for output in range(n_outputs)
    ]


def _with_earlier_input(record: Record, choice: StructureChoice) -> Record:
    """The record, with the `input_before` that a stepped start implies."""
    (search,) = choice.searches  # only a single path can have such a start
    best = search.fitted[choice.structure].minima[0]
    step = best.coefficients["start"][0] / best.coefficients["paths"][0]
    before = np.asarray(record.input_before) - step
    return eqx.tree_at(lambda record: record.input_before, record, before.astype(record.u.dtype))


def _starting_models(record: Record, choice: StructureChoice) -> list[Model]:
    """The best few local minima of a single output; or the best of each output, joined."""
    fitted = [search.fitted[choice.structure] for search in choice.searches]
    if len(fitted) > 1:
        return [stacked([model_of(problem, minima[0], record) for problem, minima in fitted])]
    problem, minima = fitted[0]
    return [model_of(problem, solution, record) for solution in minima[:_MOST_STARTS]]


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
        TypeError: If the record has no `y`, or under `jit` or `vmap`.
        ValueError: If an argument is invalid, or the record too short.

    Example:
        >>> ts = np.arange(200.0)
        >>> y = 2 * -np.expm1(-np.maximum(ts - 27.5, 0) / 20)
        >>> fit = identify(Record(ts, 1.0 * (ts >= 20), y))
        >>> round(float(fit.params["plant.dead_time"]), 2)
        7.5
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

    ranges = _read_bounds(bounds or {}, record, max_dead_time)
    shapes = _shapes(model, whole_number("poles", poles), ranges)
    setpoints = _read_setpoint(setpoint, len(record.u))

    u = np.asarray(record.u, float)
    left_out = find_dropouts(u, np.asarray(record.y, float)) if dropouts == "skip" else ()
    record = without(record, left_out)
    _check_record(record, skip, shapes[0].poles)

    start = "state" if initial == "estimate" else "rest"
    structures = [
        ModelStructure(shape, disturbance, bool(drift), start)
        for disturbance in (NOISES if noise == "auto" else [noise])
        for shape in shapes
    ]
    outputs = _single_outputs(record, skip, offset, ranges)
    choice = choose(outputs, structures, try_drift=noise == "auto", auto=model == "auto")

    if choice.structure.start == "stepped":
        record = _with_earlier_input(record, choice)
    if criterion is None:
        criterion = LeastSquares() if choice.structure.noise == "none" else Likelihood()
    final = FinalFit(
        record,
        choice.structure,
        criterion,
        offset_is_known=offset is not None,
        skip=choice.searches[0].log.skip,  # the choice may have skipped more
        bounds=ranges,
        max_iterations=whole_number("max_iterations", max_iterations),
    )
    fit = final.fit(_starting_models(record, choice))

    found = Identification(
        choice.structure,
        rankings=tuple(tuple(search.ranking()) for search in choice.searches),
        compared=model == "auto" and noise == "auto",
        dead_times=ranges["dead_time"],
        dropouts=left_out,
        loop=find_loop(u, np.asarray(record.y, float), setpoints),
    )
    return replace(fit, _identified=found)
