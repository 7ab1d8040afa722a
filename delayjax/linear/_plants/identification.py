"""What `identify` knows of its fit, besides the estimates. It is plain data, and is saved."""

from typing import NamedTuple

from .candidates import CandidateSummary
from .dropouts import Dropout
from .feedback import Loop
from .structure import ModelStructure


class Naming(NamedTuple):
    """What a report calls things. The command fills it in from the file."""

    inputs: tuple[str, ...] = ()
    outputs: tuple[str, ...] = ()
    time_unit: str = ""
    places: tuple[str, ...] = ()
    """For each dropout, its line and time."""


class Identification(NamedTuple):
    """The structure that was fitted, and what the log showed."""

    structure: ModelStructure
    rankings: tuple[tuple[CandidateSummary, ...], ...]
    """For each output, the candidates that were fitted, best first."""
    compared: bool
    """Whether those are all that `model="auto"` tries."""
    dead_times: tuple[float, float]
    """The shortest and the longest that were searched."""
    dropouts: tuple[Dropout, ...]
    loop: Loop
    naming: Naming = Naming()
    validated: tuple[float, ...] = ()
    """For each output, the fit in percent on a second log. Only the command has one."""
