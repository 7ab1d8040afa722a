"""Which outputs have which family, and where their noise parameters lie in the fitted vector."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Float

from ...._jax.arrays import array_module, on_host
from ...data.measurements import Data
from ...data.samples import Samples, output_names
from ..interface import NoiseParameter
from .counts import NegativeBinomial, Poisson
from .custom import Custom, LogDensity
from .family import Family
from .location_scale import LogNormal, Normal, Student

FamilyName = str | LogDensity
FAMILY_NAMES = tuple(f.name for f in (Normal, LogNormal, Student, Poisson, NegativeBinomial))
CORRELATION_TIME = "correlation_time"


class Slot(NamedTuple):
    """One noise parameter."""

    name: str
    column: int


@dataclass(frozen=True)
class Part:
    """The outputs of one family. The other tuples are places among the noise parameters."""

    family: Family
    columns: tuple[int, ...]
    spreads: tuple[int, ...]
    """Empty if the family has no spread, or if the data's sigma gives it."""
    correlation_times: tuple[int, ...]
    """Empty if the errors are independent."""

    def own(self, matrix: Array | np.ndarray) -> Array:
        """This part's columns."""
        if len(self.columns) == matrix.shape[1]:
            return matrix  # pyright: ignore[reportReturnType]
        return matrix[:, np.array(self.columns)]  # pyright: ignore[reportReturnType]

    def spread(self, noise: Float[Array | np.ndarray, " noise"], samples: Samples) -> Array:
        """The spread of each value; zero for a family that has none."""
        xp = array_module((noise, samples))
        ys = self.own(samples.measured)
        if self.spreads:
            return xp.broadcast_to(noise[np.array(self.spreads)], ys.shape)
        if self.family.spread_name == "sd" and samples.sigma is not None:
            return xp.where(xp.isnan(ys), 1, self.own(samples.sigma))
        return xp.zeros_like(ys)


def read_family(given: FamilyName, degrees_of_freedom: float) -> Family:
    """The family that a user's name or function stands for."""
    if callable(given):
        return Custom(given)
    if given not in FAMILY_NAMES:
        raise ValueError(
            f"family must be one of {list(FAMILY_NAMES)}, a function (measured, predicted) -> log "
            f"density, or a dict of those for a dict output; got {given!r}."
        )
    families = Normal(), LogNormal(), Student(degrees_of_freedom), Poisson(), NegativeBinomial()
    return families[FAMILY_NAMES.index(given)]


def family_of_each_column(given: Family | Mapping[str, Family], data: Data) -> list[Family]:
    """In the order of the flat outputs."""
    if isinstance(given, Family):
        return [given] * data._layout().size
    if not isinstance(data.ys, Mapping) or set(data.ys) != set(given):
        found = list(data.ys) if isinstance(data.ys, Mapping) else "no dict"
        raise ValueError(f"family is given for the outputs {list(given)}, but ys has {found}.")

    families = []
    for path, leaf in jax.tree.leaves_with_path(data.ys):
        n_columns = math.prod(leaf.shape[1:])
        families += [given[path[0].key]] * n_columns
    return families


def lay_out(
    families: Sequence[Family], has_sigma: bool, correlated: bool
) -> tuple[tuple[Part, ...], tuple[Slot, ...]]:
    """The outputs by family, and their noise parameters."""
    slots = [
        Slot(family.spread_name, column)
        for column, family in enumerate(families)
        if family.spread_name and not (has_sigma and family.spread_name == "sd")
    ]
    slots += [
        Slot(CORRELATION_TIME, column)
        for column, family in enumerate(families)
        if correlated and isinstance(family, Normal)
    ]

    def places_of(name: str | None, columns: tuple[int, ...]) -> tuple[int, ...]:
        return tuple(
            place
            for place, slot in enumerate(slots)
            if slot.name == name and slot.column in columns
        )

    parts = []
    for family in dict.fromkeys(families):  # each once, in order
        columns = tuple(column for column, other in enumerate(families) if other == family)
        spreads = places_of(family.spread_name, columns)
        correlation_times = places_of(CORRELATION_TIME, columns)
        parts.append(Part(family, columns, spreads, correlation_times))
    return tuple(parts), tuple(slots)


def correlation_time_parameter(all_samples: Sequence[Samples], column: int) -> NoiseParameter:
    """From where neighbours are all but independent to where the whole record is one error."""
    xp = array_module(all_samples)
    gaps = []
    spans = []
    for samples in all_samples:
        # Missing values sort last as NaN, which keeps all shapes fixed under jit.
        is_missing = xp.isnan(samples.measured[:, column])
        ts = xp.sort(xp.where(is_missing, np.nan, samples.ts))
        own_gaps = xp.diff(ts, append=ts[-1:] * np.nan)
        gaps.append(own_gaps)
        spans.append(xp.nansum(own_gaps))

    all_gaps = xp.concatenate(gaps)
    all_gaps = xp.where(xp.isnan(all_gaps).all(), 1, all_gaps)
    longest = xp.maximum(xp.stack(spans).max(), xp.nanmax(all_gaps))
    return NoiseParameter(
        start=xp.nanmedian(all_gaps), lower=xp.nanmin(all_gaps) / 10, upper=10 * longest
    )


def check_values(part: Part, data: Data) -> None:
    """Raise for known measurements that the part's family can't produce or can't weigh."""
    samples = on_host(data._samples())
    if samples is None:
        return

    family = part.family
    names = np.array(output_names(data.ys))[list(part.columns)]
    ys = np.asarray(part.own(samples.measured))
    ts = np.asarray(samples.ts)
    sides = np.zeros(ys.shape) if samples.censoring is None else part.own(samples.censoring)

    def refuse(wrong: Array | np.ndarray, reason: str) -> None:
        """Raise for the first of the `wrong` values, if there is one."""
        places = np.argwhere(wrong & ~np.isnan(ys))
        if not places.size:
            return
        row, column = places[0]
        whose = "" if data.name is None else f" of {data.name}"
        n_others = wrong.sum() - 1
        others = f" ({n_others} more are like it)" if n_others > 0 else ""
        raise ValueError(
            f"Row {row}{whose} has {ys[row, column]:.10g} for {names[column]} at time "
            f"{ts[row]:g}{others}. {reason}"
        )

    impossible = ~family.can_produce(ys) & ~np.isnan(ys)
    refuse(impossible, f'With "{family.name}" a value must be {family.support}.')
    if family.is_discrete:
        refuse((sides < 0) & (ys == 0), "It is marked as an upper limit, but no count is below 0.")
    if isinstance(family, Custom):
        refuse(sides != 0, "It is a limit of detection, which takes one of the named families.")
    if part.correlation_times:
        refuse(sides != 0, "It is a limit of detection, which correlated=True can't allow for.")
        refuse(
            _repeats(ts, ~np.isnan(ys)),
            "That time appears twice, and with correlated=True its errors would be equal. Average "
            "the repeats, or make each series an experiment.",
        )


def _repeats(ts: np.ndarray, present: np.ndarray) -> np.ndarray:
    """Which values have the time of an earlier one of their output."""
    is_repeat = present.copy()
    for column in range(present.shape[1]):
        rows = np.flatnonzero(present[:, column])
        _, first_occurrences = np.unique(ts[rows], return_index=True)
        is_repeat[rows[first_occurrences], column] = False
    return is_repeat
