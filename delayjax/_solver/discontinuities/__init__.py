"""The sources of discontinuities, which decide where the rollout's steps must end.

`interface` says what a source supplies. These are the sources:

- `scheduled`: the breakpoints that the model states, and those that constant delays propagate.
- `edge_propagation`: those that the edges of a network propagate.
- `events`: declared events and thresholds, with `event_modes`, `event_review` and `event_survey`.
- `crossings`: those that varying delays propagate, with `crossing_survey`.
- `noise_grid`: the grid on which process noise changes.

They share `log` (the breakpoints passed so far), `propagation` (which of those a constant delay
brings next), `stop` (the steps up to a known breakpoint) and `roots`.
"""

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
            channels_taken = sum(source.channels for source in sources)
            sources.append(kind(setup, first_channel=channels_taken))
    return sources
