"""From the arguments that `fit`, `sweep` and `load` share to a checked `FitProblem`."""

from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
import numpy.typing as npt
from jaxtyping import Array

from .._jax.arrays import padded_size
from .._model.free import Free, check_start, read_free
from .._model.model import Model
from .._optimize.criterion import Box
from .._solver import check_model
from .data.measurements import Data
from .objectives.interface import Objective
from .parameters import ParameterLayout
from .predictors.interface import BatchShape
from .predictors.solver import SolverKeywords, read_solver
from .problem import CommonShape, FitProblem, is_signal

Bounds = Sequence[npt.ArrayLike | None] | np.ndarray | Array | None
"""A value of `free`: `(low, high)`, where either or the pair may be None."""

_SHORTEST_PADDED_SIGNAL = 16


class FitRequest(NamedTuple):
    """The arguments that say what to fit, as the user gave them."""

    model: Model | Sequence[Model]
    data: Data | Sequence[Data]
    free: Mapping[str, Bounds]
    per_experiment: Sequence[str]
    objective: Objective


def read_problem(request: FitRequest, keywords: SolverKeywords) -> FitProblem:
    """Check the arguments, and build the problem from them."""
    models, datas = _read_experiments(request)
    objective = request.objective._for_data(datas)
    solver = read_solver(keywords)

    located = [read_free(model, request.free) for model in models]
    frees = tuple(one.free for one in located)
    _check_same_shapes(frees)
    noise = objective._noise_parameters(datas)
    parameters = ParameterLayout(
        frees,
        per_experiment=_read_per_experiment(request),
        noise_names=_noise_names(list(noise), frees[0]),
        experiment_names=tuple(data.name for data in datas),
    )

    starts = [one.free.extract(one.arrays) for one in located]
    start = parameters.gather(starts, [one.start for one in noise.values()])
    lower = parameters.gather([one.lower for one in located], [one.lower for one in noise.values()])
    upper = parameters.gather([one.upper for one in located], [one.upper for one in noise.values()])
    check_start(lambda: parameters.labels, start, lower, upper)

    return FitProblem(
        parameters=parameters,
        common_shape=_common_shape(models, datas, parameters),
        measured=datas[0]._layout(),
        model_arrays=[one.arrays for one in located],
        datas=datas,
        objective=objective,
        solver=solver,
        box=Box(lower, upper, solver.accuracy),
        start=start,
    )


def _as_lists(model: Any, data: Any) -> tuple[list[Any], list[Any]]:
    """One model and one data set for each experiment. They may yet be anything."""
    is_list = isinstance(data, list | tuple) and any(isinstance(item, Data) for item in data)
    datas = list(data) if is_list else [data]
    models = list(model) if isinstance(model, list | tuple) else [model] * len(datas)
    if len(models) != len(datas):
        raise ValueError(f"There are {len(models)} models but {len(datas)} data sets.")
    return models, datas


def _read_experiments(request: FitRequest) -> tuple[list[Model], list[Data]]:
    models, datas = _as_lists(request.model, request.data)
    for position, (model, data) in enumerate(zip(models, datas, strict=True)):
        check_model(model)
        if not isinstance(data, Data):
            raise TypeError(f"data must be a delayjax.Data(ts, ys), got {type(data).__name__}.")
        try:
            request.objective._check_data(data)
        except ValueError as error:
            if len(datas) == 1:
                raise
            raise ValueError(f"In experiment {data.name or position}: {error}") from None

    if len({data.sigma is None for data in datas}) > 1:
        raise ValueError("Some experiments have a sigma and some don't. Give it for all or none.")
    for name, count in Counter(data.name for data in datas if data.name is not None).items():
        if count > 1:
            raise ValueError(f"{count} data sets are named {name!r}. Give each its own name.")
    return models, datas


def _check_same_shapes(frees: Sequence[Free]) -> None:
    for experiment, other in enumerate(frees[1:], 1):
        for first, entry in zip(frees[0].entries, other.entries, strict=True):
            if [part.shape for part in first.parts] != [part.shape for part in entry.parts]:
                raise ValueError(
                    f'"{entry.name}" differs in shape between models 0 and {experiment}.'
                )


def _read_per_experiment(request: FitRequest) -> frozenset[str]:
    given = request.per_experiment
    names = [given] if isinstance(given, str) else list(given)
    for name in names:
        if name not in request.free:
            raise ValueError(
                f"per_experiment names {name!r}, but free has only {list(request.free)}."
            )
    return frozenset(names)


def _noise_names(names: list[str], free: Free) -> tuple[str, ...]:
    """The objective's names for its parameters, with a prefix if the model uses one of them."""
    if names and not set(names).isdisjoint(free.labels):
        return tuple(f"noise {name}" for name in names)
    return tuple(names)


def _common_shape(
    models: Sequence[Model], datas: Sequence[Data], parameters: ParameterLayout
) -> CommonShape:
    n_times = max(data.ts.size for data in datas)
    n_outputs = max(data._layout().size for data in datas)
    return CommonShape(
        n_times=n_times,
        has_limits=any(data.below is not None or data.above is not None for data in datas),
        signal_lengths=_signal_lengths(models) if len(models) > 1 else (),
        batch=BatchShape.of(n_times, n_outputs, n_fitted=parameters.model_index.shape[1]),
    )


def _signal_lengths(models: Sequence[Model]) -> tuple[tuple[jax.tree_util.KeyPath, int], ...]:
    """A common length for each field whose signal is longer in one model than in another."""
    lengths: dict[jax.tree_util.KeyPath, set[int]] = {}
    for model in models:
        for path, node in jax.tree.leaves_with_path(model, is_signal):
            if is_signal(node):
                lengths.setdefault(path, set()).add(node.ts.size)
    return tuple(
        (path, padded_size(max(sizes), _SHORTEST_PADDED_SIGNAL))
        for path, sizes in lengths.items()
        if len(sizes) > 1
    )
