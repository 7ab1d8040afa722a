"""Choosing one structure for all outputs."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .candidates import CandidateSummary, StructureSearch, starts_to_try
from .separable import SingleOutput
from .structure import NO_RESPONSE, ModelStructure


class Choice(NamedTuple):
    """The structure with the least score over all outputs, and each output's contest."""

    contests: list[StructureSearch]
    structure: ModelStructure

    @property
    def rows(self) -> list[CandidateSummary]:
        return [contest.candidates[self.structure].row for contest in self.contests]


def _compare(
    logs: Sequence[SingleOutput], structures: Sequence[ModelStructure], drifts: bool, auto: bool
) -> Choice:
    contests = [StructureSearch(log) for log in logs]
    for contest in contests:
        contest.without_response()
        contest.compare(structures, drifts, starts_to_try(contest.log) if auto else ())
    scores = [{row.structure: row.score for row in contest.ranking()} for contest in contests]
    common = [structure for structure in scores[0] if all(structure in own for own in scores)]
    allowed = [structure for structure in common if auto or structure.shape != NO_RESPONSE]
    return Choice(contests, min(allowed, key=lambda each: sum(own[each] for own in scores)))


def _unsettled_samples(choice: Choice) -> int:
    """How many at the start may answer to moves before the record; 0 if they can't be spared."""
    log = choice.contests[0].log
    shape, *_, start = choice.structure
    if start == "rest" or shape.model in ("integrating", "none"):
        return 0
    until = 1.5 * max(row.dead_time for row in choice.rows) + 3 * log.dt
    moves_later = all(steps.times.size and steps.times[-1] > until for steps in log.inputs)
    return int(np.searchsorted(log.all_times, until)) * (moves_later and until < log.span / 4)


def _agree(one: Choice, other: Choice) -> bool:
    dt = one.contests[0].log.dt
    pairs = zip(one.rows, other.rows, strict=True)
    close = (abs(a.dead_time - b.dead_time) < max(dt / 2, 0.03 * b.dead_time) for a, b in pairs)
    return one.structure.shape == other.structure.shape and all(close)


def choose(
    logs: Sequence[SingleOutput], structures: Sequence[ModelStructure], drifts: bool, auto: bool
) -> Choice:
    """The best of the structures, with a drift if `drifts` allows.

    If `auto`, there may also be no response, or a start that isn't at rest. A move of the input
    less than a dead time before the record is still on its way then, and no state can stand for it.
    So the samples that it would reach are left out, if that changes the answer.
    """
    whole = _compare(logs, structures, drifts, auto)
    if not auto or (skip := _unsettled_samples(whole)) <= logs[0].skip:
        return whole
    later = [replace(log, skip=skip) for log in logs]
    if min(log.y.size for log in later) < 20:
        return whole
    moving = [own._replace(start="state") for own in structures if own.shape.model != "integrating"]
    rest = _compare(later, moving, drifts, auto=False)
    return whole if _agree(whole, rest) else rest
