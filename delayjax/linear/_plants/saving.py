"""The section `identification` of a saved linear fit; `docs/saving.md` specifies it."""

from typing import Any, cast

from ..._inference.archive import Section
from .candidates import CandidateSummary
from .dropouts import Dropout
from .feedback import Loop
from .identification import Identification
from .structure import MODELS, NOISES, ModelStructure, PathShape


def _write_structure(structure: ModelStructure) -> dict[str, Any]:
    return structure.shape._asdict() | {
        k: getattr(structure, k) for k in ("noise", "drift", "start")
    }


def _write_row(row: CandidateSummary) -> dict[str, Any]:
    numbers = {key: getattr(row, key) for key in ("parameters", "score", "gain", "dead_time")}
    return _write_structure(row.structure) | numbers | {"lags": list(row.lags)}


def write_identification(found: Identification) -> dict[str, Any]:
    return {
        "structure": _write_structure(found.structure),
        "outputs": [{"candidates": list(map(_write_row, rows))} for rows in found.rankings],
        "compared": found.compared,
        "shortest_dead_time": found.dead_times[0],
        "longest_dead_time": found.dead_times[1],
        "dropouts": [dropout._asdict() for dropout in found.dropouts],
        "loop": found.loop,
    }


def _read_structure(section: Section) -> ModelStructure:
    shape = PathShape(section.choice("model", (*MODELS, "none")), section.count("poles", 100))
    start = section.choice("start", ("rest", "state", "stepped"))
    return ModelStructure(shape, section.choice("noise", NOISES), section.get("drift", bool), start)


def _read_row(section: Section) -> CandidateSummary:
    score, gain, dead_time = (section.get(key, float) for key in ("score", "gain", "dead_time"))
    lags = tuple(section.items("lags", float))
    return CandidateSummary(
        _read_structure(section), section.count("parameters"), score, gain, dead_time, lags
    )


def read_identification(section: Section, samples: int, outputs: int) -> Identification:
    rankings = [
        tuple(map(_read_row, own.sections("candidates"))) for own in section.sections("outputs")
    ]
    if len(rankings) != outputs or not all(rankings):
        raise section.damaged("outputs", "doesn't have candidates for each output")
    dropouts = [
        Dropout(
            own.count("sample", samples - 1),
            own.count("output"),
            own.get("value", float),
            own.get("held", bool),
        )
        for own in section.sections("dropouts")
    ]
    return Identification(
        _read_structure(section.section("structure")),
        tuple(rankings),
        section.get("compared", bool),
        (section.get("shortest_dead_time", float), section.get("longest_dead_time", float)),
        tuple(dropouts),
        cast(Loop, section.choice("loop", ("open", "excited", "hidden"))),
    )
