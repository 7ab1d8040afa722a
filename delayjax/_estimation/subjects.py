"""How the experiments of a fit are shown: together, or one by one as the subjects of a study."""

from collections.abc import Iterable
from typing import cast

import numpy as np

from .._inference.report import MAX_ROWS, name_list
from .._inference.sections import Experiments
from .problem import FreeParameters

_FEW = 8
"""Up to so many experiments without names share the table of parameters, and a plot's panels."""

Selection = str | int | Iterable[str | int]
"""Experiments, each by its name or by its position in the list of data sets."""


def labels(parameters: FreeParameters) -> list[str]:
    """What each experiment is called."""
    return [parameters.experiment_label(number) for number in range(len(parameters.frees))]


def are_named(parameters: FreeParameters) -> bool:
    """Whether the user has named any experiment."""
    return any(name is not None for name in parameters.experiment_names)


def are_shown_apart(parameters: FreeParameters) -> bool:
    """Whether each experiment gets a row of the report, and a panel of the plot."""
    return are_named(parameters) or len(parameters.frees) > _FEW


def report_layout(parameters: FreeParameters) -> Experiments | None:
    """The experiments and their own parameters; None if one table serves for all."""
    free = parameters.frees[0]
    index = parameters.model_index
    own = np.flatnonzero((index != index[0]).any(axis=0))
    crowded = are_shown_apart(parameters) or len(parameters.labels) > MAX_ROWS
    if not (are_named(parameters) or (own.size and crowded)):
        return None
    names = free.labels
    return Experiments(labels(parameters), [names[k] for k in own], index[:, own])


def select(parameters: FreeParameters, selection: Selection) -> list[int]:
    """The positions of the chosen experiments."""
    known = labels(parameters)

    def position(item: object) -> int:
        if isinstance(item, str) and item in known:
            return known.index(item)
        # A mask of True and False would otherwise pass for the positions 1 and 0.
        if (
            isinstance(item, int | np.integer)
            and not isinstance(item, bool)
            and 0 <= item < len(known)
        ):
            return int(item)
        raise ValueError(
            f"There is no experiment {item!r}. Give positions from 0 to {len(known) - 1}, or "
            f"names as text: {name_list([repr(label) for label in known])}."
        )

    single = isinstance(selection, str) or not isinstance(selection, Iterable)
    chosen = [position(selection)] if single else [*map(position, cast(Iterable, selection))]
    if not chosen:
        raise ValueError("experiments is empty. Choose at least one, or leave it out for all.")
    return list(dict.fromkeys(chosen))
