"""From the argument of `Fit.profile`, a name or a function, to its profile."""

from functools import partial
from typing import TYPE_CHECKING

import jax
import numpy as np

from ..._inference.derived import Quantity
from ..._inference.report import name_list
from .held import Held, OfModel, ProfilePoint
from .profile import Profile, Profiler, first_step

if TYPE_CHECKING:
    from ..result import Fit


def _parameter(fit: "Fit", name: str, quantile: float) -> tuple[Held, float]:
    if name not in fit.names:
        raise ValueError(f"{name!r} is not among the fitted {name_list(fit.names)}.")
    index = fit.names.index(name)
    half_width = quantile * float(fit._errors().stderr[index])
    return fit._held_parameter(index), first_step(half_width, float(fit._search.best.scale[index]))


def _function(
    fit: "Fit", function: Quantity, experiment: int, quantile: float, rise: float
) -> tuple[Held, float]:
    derived = fit.derive(function, experiment)
    parameters = fit._problem.parameters
    value, stderr = (np.ravel(jax.tree.leaves(a)) for a in (derived.value, derived.stderr))
    if value.size != 1 or not np.isfinite(value[0]):
        raise ValueError(f"To be profiled, a function must give one finite number, got {value}.")
    size = abs(value[0]) + np.nan_to_num(stderr[0], posinf=0)
    step = first_step(quantile * stderr[0], size or 1)
    places = tuple(parameters.model_index[experiment].tolist())
    quantity = OfModel(function, parameters.frees[experiment], places)
    # This spring gives way by a few hundredths of a step.
    return fit._held_function(quantity, experiment, 16 * rise / step**2), step


def _stopped_by_bounds(fit: "Fit", x: np.ndarray) -> list[str]:
    """The fit reports its own bounds. One of zero is the parameter's nature, and no choice."""
    box = fit._search.box
    moved = x != np.asarray(fit._search.best.x)
    on_bound = (x <= np.asarray(box.lower)) | (x >= np.asarray(box.upper))
    return list(fit._names_where(on_bound & moved & (x != 0) & ~fit._is_nuisance()))


def profile_of(fit: "Fit", what: str | Quantity, level: float, experiment: int) -> Profile:
    """The profile of a parameter, or of a function of one experiment's model."""
    scale = fit._require_errors("profile")
    quantile = float(fit._quantile(level))
    if not (rise := scale.rise_at(quantile)) > 0:
        raise ValueError("The residuals give no noise level to profile by. Give a sigma.")
    if callable(what):
        name = fit._label_of(what, experiment)
        held, step = _function(fit, what, experiment, quantile, rise)
    else:
        name = what
        held, step = _parameter(fit, what, quantile)
    x = np.asarray(fit._search.best.x)
    best = ProfilePoint(held.value_at(x), float(fit.cost), x, True)
    profiler = Profiler(held, best, rise, partial(_stopped_by_bounds, fit))
    return profiler.profile(name, level, step, fit.rivals)
