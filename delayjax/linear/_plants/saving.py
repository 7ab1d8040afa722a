"""The section `identification` of a saved linear fit; `docs/saving.md` specifies it."""

from typing import Any, cast

from ..._inference.archive import Section
from .candidates import CandidateSummary
from .dropouts import Dropout
from .feedback import Loop
from .identification import Identification
from .structure import MODELS, NOISES, ModelStructure, PathShape

_MOST_POLES = 100


def _write_structure(structure: ModelStructure) -> dict[str, Any]:
    return {
        "model": structure.shape.model,
        "poles": structure.shape.poles,
        "noise": structure.noise,
        "drift": structure.drift,
        "start": structure.start,
    }


def _write_candidate(candidate: CandidateSummary) -> dict[str, Any]:
    return {
        **_write_structure(candidate.structure),
        "parameters": candidate.parameters,
        "score": candidate.score,
        "gain": candidate.gain,
        "dead_time": candidate.dead_time,
        "lags": list(candidate.lags),
    }


def write_identification(found: Identification) -> dict[str, Any]:
    """The section. What only the command fills in, the names and the second log, isn't saved."""
    shortest, longest = found.dead_times
    outputs = [{"candidates": list(map(_write_candidate, ranking))} for ranking in found.rankings]
    return {
        "structure": _write_structure(found.structure),
        "outputs": outputs,
        "compared": found.compared,
        "shortest_dead_time": shortest,
        "longest_dead_time": longest,
        "dropouts": [dropout._asdict() for dropout in found.dropouts],
        "loop": found.loop,
    }


def _read_structure(section: Section) -> ModelStructure:
    model = section.choice("model", (*MODELS, "none"))
    poles = section.count("poles", _MOST_POLES)
    return ModelStructure(
        shape=PathShape(model, poles),
        noise=section.choice("noise", NOISES),
        drift=section.get("drift", bool),
        start=section.choice("start", ("rest", "state", "stepped")),
    )


def _read_candidate(section: Section) -> CandidateSummary:
    return CandidateSummary(
        structure=_read_structure(section),
        parameters=section.count("parameters"),
        score=section.get("score", float),
        gain=section.get("gain", float),
        dead_time=section.get("dead_time", float),
        lags=tuple(section.items("lags", float)),
    )


def _read_dropout(section: Section, n_samples: int) -> Dropout:
    return Dropout(
        sample=section.count("sample", n_samples - 1),
        output=section.count("output"),
        value=section.get("value", float),
        held=section.get("held", bool),
    )


def read_identification(section: Section, n_samples: int, n_outputs: int) -> Identification:
    """The section, checked against the size of the fit's record."""
    rankings = tuple(
        tuple(map(_read_candidate, output.sections("candidates")))
        for output in section.sections("outputs")
    )
    if len(rankings) != n_outputs or not all(rankings):
        raise section.damaged("outputs", "doesn't have candidates for each output")

    shortest = section.get("shortest_dead_time", float)
    longest = section.get("longest_dead_time", float)
    return Identification(
        structure=_read_structure(section.section("structure")),
        rankings=rankings,
        compared=section.get("compared", bool),
        dead_times=(shortest, longest),
        dropouts=tuple(_read_dropout(own, n_samples) for own in section.sections("dropouts")),
        loop=cast(Loop, section.choice("loop", ("open", "excited", "hidden"))),
    )
