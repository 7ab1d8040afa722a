"""How the experiments of a fit are shown: together, or one by one as the subjects of a study."""

from collections.abc import Callable, Iterable
from typing import cast

import numpy as np

from .._inference.report import MAX_ROWS, name_list
from .._inference.sections import Experiments
from .parameters import ParameterLayout

_FEW = 8
"""Up to so many experiments without names share the table of parameters, and a plot's panels."""

Selection = str | int | Iterable[str | int]
"""Experiments, each by its name or by its position in the list of data sets."""


def labels(parameters: ParameterLayout) -> list[str]:
    """What each experiment is called."""
    return [parameters.experiment_label(k) for k in range(parameters.n_experiments)]


def function_label(parameters: ParameterLayout, function: Callable, experiment: int) -> str:
    """A function's name; with the experiment's, if experiments have numbers of their own."""
    name = getattr(function, "__name__", "<lambda>")
    if name == "<lambda>":
        name = "derived"
    if parameters.n_experiments > 1 and parameters.per_experiment:
        return f"{name} ({parameters.experiment_label(experiment)})"
    return name


def _are_named(parameters: ParameterLayout) -> bool:
    return any(name is not None for name in parameters.experiment_names)


def are_shown_apart(parameters: ParameterLayout) -> bool:
    """Whether each experiment gets a row of the report, and a panel of the plot."""
    return _are_named(parameters) or parameters.n_experiments > _FEW


def report_layout(parameters: ParameterLayout) -> Experiments | None:
    """The experiments and their own parameters; None if one table serves for all."""
    index = parameters.model_index
    own = np.flatnonzero((index != index[0]).any(axis=0))
    is_crowded = are_shown_apart(parameters) or len(parameters.labels) > MAX_ROWS
    if not (_are_named(parameters) or (own.size and is_crowded)):
        return None
    names = parameters.frees[0].labels
    return Experiments(labels(parameters), [names[k] for k in own], index[:, own])


def _position(known: list[str], item: object) -> int:
    if isinstance(item, str) and item in known:
        return known.index(item)
    # A mask of True and False would otherwise pass for the positions 1 and 0.
    if isinstance(item, int | np.integer) and not isinstance(item, bool) and 0 <= item < len(known):
        return int(item)
    raise ValueError(
        f"There is no experiment {item!r}. Give positions from 0 to {len(known) - 1}, or "
        f"names as text: {name_list([repr(label) for label in known])}."
    )


def position_of(parameters: ParameterLayout, experiment: int | str) -> int:
    """Of the one experiment that a method's argument `experiment` names."""
    if isinstance(experiment, str):
        return _position(labels(parameters), experiment)
    if experiment not in range(parameters.n_experiments):
        raise ValueError(
            f"experiment must be from 0 to {parameters.n_experiments - 1}, or a name as text; got "
            f"{experiment!r}."
        )
    return experiment


def select(parameters: ParameterLayout, selection: Selection) -> list[int]:
    """The positions of the chosen experiments, each once."""
    is_many = isinstance(selection, Iterable) and not isinstance(selection, str)
    items = list(cast(Iterable, selection)) if is_many else [selection]
    if not items:
        raise ValueError("experiments is empty. Choose at least one, or leave it out for all.")
    known = labels(parameters)
    return list(dict.fromkeys(_position(known, item) for item in items))
