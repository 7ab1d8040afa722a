"""The sections of an `Estimate`'s report: parameters, correlations and other local minima.

Each is made from plain numbers, and `Estimate` puts them in order.
"""

import re
from collections.abc import Sequence
from typing import NamedTuple, TypedDict

import numpy as np
from jaxtyping import Bool, Float, Int

from .display import Block, Grid
from .report import MAX_ROWS, name_list, number

_STRONG_CORRELATION = 0.9

# The report should fit on a screen; `covariance`, `rivals` and `params` have everything.
_MAX_CORRELATIONS = 8
_MAX_RIVALS = 3
_MAX_LISTED_ELEMENTS = 8
_OWN_PER_TABLE = 4
_MAX_OWN = 12

_ELEMENT_SUFFIX = re.compile(r"(\[[\d, ]+\])?( \(.*)?$")
"""What follows an array's name in that of an element: an index, and an experiment in brackets."""


class Rival(TypedDict):
    """A local minimum other than the best. `params` has one entry for each fitted number."""

    cost: float
    params: dict[str, float]


class Experiments(NamedTuple):
    """The experiments of a fit, and the numbers that are fitted for each on its own."""

    labels: Sequence[str]
    parameters: Sequence[str]
    positions: Int[np.ndarray, "experiments parameters"]
    """Where each of those numbers lies among all the fitted ones."""


class ParameterTable(NamedTuple):
    """The estimates, with one entry for each fitted number."""

    names: Sequence[str]
    values: Float[np.ndarray, " p"]
    stderr: Float[np.ndarray, " p"]
    starts: Float[np.ndarray, " p"]
    lower: Float[np.ndarray, " p"]
    upper: Float[np.ndarray, " p"]
    poorly_determined: Bool[np.ndarray, " p"]
    intervals: Float[np.ndarray, "2 p"] | None = None
    """The ends of the 95% intervals, if they are to have a column."""

    def _remark(self, index: int) -> str:
        if self.values[index] <= self.lower[index]:
            return "at its lower bound"
        if self.values[index] >= self.upper[index]:
            return "at its upper bound"
        if np.isinf(self.stderr[index]):
            return "not identifiable"
        return "poorly determined" if self.poorly_determined[index] else ""

    def _bounds(self, index: int) -> str:
        return f"[{self.lower[index]:g}, {self.upper[index]:g}]"

    def _interval_column(self, cell: str) -> list[str]:
        """A row's cell in the column of intervals; none if there is no such column."""
        return [] if self.intervals is None else [cell]

    def _interval(self, index: int) -> str:
        if self.intervals is None or np.isnan(self.intervals[:, index]).any():
            return "-"
        low, high = self.intervals[:, index]
        return f"[{number(low, 5)}, {number(high, 5)}]"

    def _row(self, index: int) -> list[str]:
        return [
            self.names[index],
            number(self.values[index], 7),
            number(self.stderr[index], 3),
            *self._interval_column(self._interval(index)),
            number(self.starts[index]),
            self._bounds(index),
            self._remark(index),
        ]

    def _rows(self, shown: Sequence[int]) -> list[list[str]]:
        elements: dict[str, list[int]] = {}
        for index in shown:
            array_name = _ELEMENT_SUFFIX.sub("", self.names[index], count=1)
            elements.setdefault(array_name, []).append(index)

        rows: list[list[str]] = []
        for name, indices in elements.items():
            # If the table would be cut short, a large array gets one row so that scalars show.
            if len(shown) > MAX_ROWS and len(indices) > _MAX_LISTED_ELEMENTS:
                count = f"{len(indices)} numbers"
                rows.append([name, count, "", *self._interval_column("-"), "", "", ""])
            else:
                rows.extend(map(self._row, indices))
        return rows

    def _spread_row(self, name: str, indices: np.ndarray) -> list[str]:
        """One parameter over all experiments. They have the same bounds, but may start apart."""
        figures = np.quantile(self.values[indices], [0, 0.5, 1])
        starts = self.starts[indices]
        start = number(starts[0]) if np.ptp(starts) == 0 else "various"
        return [name, *(number(value, 5) for value in figures), start, self._bounds(indices[0])]

    def _experiment_grid(self, experiments: Experiments, part: slice) -> Grid:
        """A row for each experiment, with this part of its own parameters."""
        names = experiments.parameters[part]
        header = ["experiment"]
        for name in names:
            header += [name, "std. error"]

        rows = []
        for label, indices in zip(experiments.labels, experiments.positions[:, part], strict=True):
            cells = []
            remarks = []
            for name, index in zip(names, indices, strict=True):
                cells += [number(self.values[index], 5), number(self.stderr[index], 3)]
                if remark := self._remark(index):
                    remarks.append(f"{name} {remark}")
            rows.append([label, *cells, "; ".join(remarks)])
        return Grid([*header, ""], rows)

    def _own_blocks(self, experiments: Experiments) -> list[Block]:
        """The spread of the experiments' own parameters, and then each experiment's estimates."""
        names = experiments.parameters[:_MAX_OWN]
        hidden = experiments.parameters[_MAX_OWN:]
        spread = [
            self._spread_row(name, experiments.positions[:, k]) for k, name in enumerate(names)
        ]
        blocks: list[Block] = [
            "Fitted for each experiment:",
            Grid(["parameter", "lowest", "median", "highest", "start", "bounds"], spread),
            "Estimates by experiment:",
        ]
        for first in range(0, len(names), _OWN_PER_TABLE):
            blocks.append(self._experiment_grid(experiments, slice(first, first + _OWN_PER_TABLE)))
        if hidden:
            blocks.append(f"See params and stderr for {name_list(hidden)}.")
        return blocks

    def blocks(self, experiments: Experiments | None = None) -> list[Block]:
        """The table of parameters. Those of single `experiments` get tables of their own."""
        own = [] if experiments is None else experiments.positions
        shared = np.setdiff1d(np.arange(len(self.names)), own).tolist()
        interval = self._interval_column("95% interval")
        header = ["parameter", "value", "std. error", *interval, "start", "bounds", ""]
        main: list[Block] = [Grid(header, self._rows(shared))] if shared else []
        if experiments is None:
            return main
        if experiments.parameters:
            return main + self._own_blocks(experiments)
        heading = "Experiments" if len(experiments.labels) > 1 else "Experiment"
        return [f"{heading}: {name_list(experiments.labels)}", *main]


def correlations(names: Sequence[str], correlation: Float[np.ndarray, "p p"]) -> list[str]:
    """The lines on strong correlations, strongest first; none if there are none."""
    rows, columns = np.nonzero(np.triu(np.abs(correlation) >= _STRONG_CORRELATION, 1))
    pairs = zip(rows.tolist(), columns.tolist(), strict=True)
    strongest = sorted(pairs, key=lambda pair: -abs(correlation[pair]))[:_MAX_CORRELATIONS]
    lines = [f"  {names[i]}, {names[j]}: {correlation[i, j]:+.4f}" for i, j in strongest]
    return ["Strong correlations:", *lines] if lines else []


def rivals(minima: Sequence[Rival], best_cost: float) -> list[str]:
    """The lines on other local minima, with each one's excess over `best_cost`."""
    lines = []
    for minimum in minima[:_MAX_RIVALS]:
        values = [f"{name} = {number(value, 5)}" for name, value in minimum["params"].items()]
        excess = f"{minimum['cost'] - best_cost:+.3g}"
        lines.append(f"  cost {number(minimum['cost'])} ({excess}): {name_list(values)}")
    return ["Rival valleys:", *lines] if lines else []
