"""The delay solver. The layers above it use the names exported here."""

from .._model.signal import SKIPPED_SCOPE
from .autodiff.primitives import may_solve
from .dispatch import can_grow
from .options import Options, read_options
from .problem.checks import check_model, output_times
from .problem.edges import read_edges
from .problem.events import read_events
from .problem.flatten import FlatModel, flatten_model
from .problem.layout import Layout
from .problem.settings import read_delays, read_inputs, read_times
from .problem.tolerances import Tolerance, strictest
from .raising import most_urgent
from .solution import Solution
from .solve import solve, solve_flat
from .status import Code, SolveError, Status, describe_outcome, error_for

__all__ = [
    "SKIPPED_SCOPE",
    "Code",
    "FlatModel",
    "Layout",
    "Options",
    "Solution",
    "SolveError",
    "Status",
    "Tolerance",
    "can_grow",
    "check_model",
    "describe_outcome",
    "error_for",
    "flatten_model",
    "may_solve",
    "most_urgent",
    "output_times",
    "read_delays",
    "read_edges",
    "read_events",
    "read_inputs",
    "read_options",
    "read_times",
    "solve",
    "solve_flat",
    "strictest",
]
