"""Find the time delays and parameters of dynamic systems from noisy measurements."""

import importlib as _importlib
import typing as _typing

from . import noise
from ._estimation.comparison import Comparison, compare
from ._estimation.data.measurements import Data
from ._estimation.fit import fit
from ._estimation.objectives.cost import Cost
from ._estimation.objectives.least_squares import LeastSquares
from ._estimation.objectives.likelihood import Likelihood
from ._estimation.objectives.mean_variance import MeanVariance
from ._estimation.objectives.min_variance import MinVariance
from ._estimation.result import Fit
from ._estimation.robust.noise_study import NoiseStudy
from ._estimation.robust.sweep import Sweep, sweep
from ._estimation.uncertainty.bands import Band
from ._estimation.uncertainty.profile import Profile
from ._estimation.uncertainty.refits import Refits
from ._inference.derived import Derived
from ._jax.devices import use_cores, use_devices
from ._jax.programs import clear_caches
from ._model.edges import Edges
from ._model.event import Event
from ._model.model import Context, Model
from ._model.signal import Signal
from ._saving import load
from ._sensitivity.check import GradientCheck, check_gradients
from ._sensitivity.routes import adjoint_gradient, costate, forward_sensitivity
from ._solver import Solution, SolveError, Status, solve
from ._tables.table import Table, read_table

if _typing.TYPE_CHECKING:
    from . import linear, multimodel, stability
else:

    def __getattr__(name: str) -> object:
        """These packages load on first use, which keeps the import quick."""
        if name in ("linear", "multimodel", "stability"):
            return _importlib.import_module(f"{__name__}.{name}")
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


__all__ = [
    "Band",
    "Comparison",
    "Context",
    "Cost",
    "Data",
    "Derived",
    "Edges",
    "Event",
    "Fit",
    "GradientCheck",
    "LeastSquares",
    "Likelihood",
    "MeanVariance",
    "MinVariance",
    "Model",
    "NoiseStudy",
    "Profile",
    "Refits",
    "Signal",
    "Solution",
    "SolveError",
    "Status",
    "Sweep",
    "Table",
    "adjoint_gradient",
    "check_gradients",
    "clear_caches",
    "compare",
    "costate",
    "fit",
    "forward_sensitivity",
    "linear",
    "load",
    "multimodel",
    "noise",
    "read_table",
    "solve",
    "stability",
    "sweep",
    "use_cores",
    "use_devices",
]
