"""Choosing one structure for all outputs, from the searches that `candidates` makes of each."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .candidates import CandidateSummary, StructureSearch, starts_to_try
from .separable import FEWEST_TO_COMPARE, SingleOutput
from .structure import NO_RESPONSE, ModelStructure


class StructureChoice(NamedTuple):
    """The structure with the least score over all outputs, and each output's search."""

    searches: list[StructureSearch]
    structure: ModelStructure

    @property
    def summaries(self) -> list[CandidateSummary]:
        """The chosen structure's fit to each output."""
        return [search.fitted[self.structure].summary for search in self.searches]


def _compare(
    logs: Sequence[SingleOutput], structures: Sequence[ModelStructure], try_drift: bool, auto: bool
) -> StructureChoice:
    searches = [StructureSearch(log) for log in logs]
    for search in searches:
        search.fit_without_response()
        starts = starts_to_try(search.log) if auto else ()
        search.compare(structures, try_drift=try_drift, starts=starts)

    # Each output has tried variants of its own leaders, so not all structures have all scores.
    scores = [{row.structure: row.score for row in search.ranking()} for search in searches]
    common = [structure for structure in scores[0] if all(structure in own for own in scores)]
    allowed = [structure for structure in common if auto or structure.shape != NO_RESPONSE]
    best = min(allowed, key=lambda structure: sum(own[structure] for own in scores))
    return StructureChoice(searches, best)


def _unsettled_samples(choice: StructureChoice) -> int:
    """How many at the start may answer to moves before the record; 0 if they can't be spared."""
    structure = choice.structure
    if structure.start == "rest" or structure.shape.model in ("integrating", "none"):
        return 0

    log = choice.searches[0].log
    until = 1.5 * max(summary.dead_time for summary in choice.summaries) + 3 * log.dt
    moves_later = all(steps.times.size and steps.times[-1] > until for steps in log.inputs)
    if moves_later and until < log.span / 4:
        return int(np.searchsorted(log.all_times, until))
    return 0


def _agree(one: StructureChoice, other: StructureChoice) -> bool:
    """Whether they have the same shape, and about the same dead times."""
    dt = one.searches[0].log.dt
    return one.structure.shape == other.structure.shape and all(
        abs(a.dead_time - b.dead_time) < max(dt / 2, 0.03 * b.dead_time)
        for a, b in zip(one.summaries, other.summaries, strict=True)
    )


def choose(
    logs: Sequence[SingleOutput],
    structures: Sequence[ModelStructure],
    *,
    try_drift: bool,
    auto: bool,
) -> StructureChoice:
    """The best of the structures, with a drift if `try_drift` allows.

    If `auto`, there may also be no response, or a start that isn't at rest. A move of the input
    less than a dead time before the record is still on its way then, and no state can stand for it.
    So the samples that it would reach are left out, if that changes the answer.
    """
    on_whole = _compare(logs, structures, try_drift, auto)
    skip = _unsettled_samples(on_whole) if auto else 0
    if skip <= logs[0].skip:
        return on_whole

    shortened = [replace(log, skip=skip) for log in logs]
    if min(log.y.size for log in shortened) < FEWEST_TO_COMPARE:
        return on_whole

    with_state = [
        structure._replace(start="state")
        for structure in structures
        if structure.shape.model != "integrating"
    ]
    on_shortened = _compare(shortened, with_state, try_drift, auto=False)
    return on_whole if _agree(on_whole, on_shortened) else on_shortened
