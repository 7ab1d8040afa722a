"""The sources of discontinuities, which decide where steps must end. See `interface.py`."""

from ..scheme import Setup
from .crossings import Crossings
from .edge_propagation import EdgePropagation
from .events import Events
from .interface import BreakpointSource
from .noise_grid import NoiseGrid
from .scheduled import Scheduled

_SOURCES = (Scheduled, EdgePropagation, Events, Crossings, NoiseGrid)
"""Of two that propose the same time, the later one here goes first."""


def sources_of(setup: Setup) -> list[BreakpointSource]:
    """The sources that this model needs, each with its own range of channels."""
    sources: list[BreakpointSource] = []
    for kind in _SOURCES:
        if kind.applies(setup):
            sources.append(kind(setup, first_channel=sum(source.channels for source in sources)))
    return sources
