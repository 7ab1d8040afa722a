"""What an `Estimate` found, in a saved fit: its free parameters, and the record of its search.

The optimiser's working state, such as its damping, is left out. Whatever continues from a fit
begins a new descent at the estimates.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from jaxtyping import PyTree

from .._model.free import Free
from .._optimize.criterion import Box
from .._optimize.descent import Stop, begin_without_curvature
from .archive import Section
from .report import name_list
from .saved_model import wrong_like
from .search import Search

_STOPS = {
    "unfinished": Stop.RUNNING,
    "converged": Stop.CONVERGED,
    "bad start": Stop.BAD_START,
    "blocked": Stop.BLOCKED,
    "stalled": Stop.STALLED,
    "over budget": Stop.OVER_BUDGET,
}
_STOP_NAMES = {int(stop): name for name, stop in _STOPS.items()}


def write_free(free: Free) -> list[dict[str, Any]]:
    """The keys of `free`, each with the fields that it covers, in the order of the vector."""
    return [
        {"name": name, "covers": [part.label for part in parts]} for name, parts in free.entries
    ]


def read_free_names(archive: Section) -> dict[str, None]:
    """The saved `free`, without bounds: those are in the search, as vectors."""
    return dict.fromkeys(entry.get("name", str) for entry in archive.sections("free"))


def check_free_order(archive: Section, free: Free) -> None:
    """Raise if a class has its fields in a new order, which would shuffle the estimates."""
    saved = [label for entry in archive.sections("free") for label in entry.items("covers", str)]
    found = [part.label for part in free.parts]
    if found != saved:
        order = f"its fitted fields are in the order {name_list(found)}, not {name_list(saved)}"
        raise wrong_like(archive, order)


def write_search(search: Search, names: Sequence[str]) -> dict[str, Any]:
    """All but `Point.info`, whose meaning depends on the kind of fit."""
    best = search.best
    point = search.best.point
    return {
        "names": names,
        "estimates": best.x,
        "start": search.start,
        "lower": search.box.lower,
        "upper": search.box.upper,
        "scale": best.scale,
        "cost": point.cost,
        "cost_accuracy": search.box.accuracy,
        "cost_floor": point.floor,
        "gradient": point.gradient,
        "curvature": point.curvature if point.curvature.size else None,
        "stop": _STOP_NAMES[int(best.stop)],
        "iterations": int(best.iterations),
        "failed_trials": int(best.failures),
        "starts": {
            "ends": search.xs,
            "costs": search.costs,
            "stops": [_STOP_NAMES[int(stop)] for stop in np.asarray(search.stops)],
        },
    }


def read_search(section: Section, size: int, info: PyTree, failure_info: PyTree = None) -> Search:
    """The search over `size` numbers, with the `Point.info` of its best and last failed points."""
    x = section.array("estimates", size)
    start = section.array("start", size)
    box = Box(
        lower=section.array("lower", size),
        upper=section.array("upper", size),
        accuracy=np.asarray(section.array("cost_accuracy")),
    )
    scale = section.array("scale", size)
    gradient = section.array("gradient", size)
    curvature = section.optional_array("curvature", size, size)

    blank = begin_without_curvature(x, box, info)
    point = blank.point._replace(
        cost=section.array("cost"),
        gradient=gradient,
        curvature=blank.point.curvature if curvature is None else curvature,
        floor=section.array("cost_floor"),
        info=info,
    )
    best = blank._replace(
        point=point,
        hessian=point.curvature,
        scale=scale,
        iterations=np.int32(section.count("iterations")),
        failure_info=blank.failure_info if failure_info is None else failure_info,
        failures=np.int32(section.count("failed_trials")),
        stop=np.int32(_STOPS[section.choice("stop", _STOPS)]),
    )

    starts = section.section("starts")
    stops = _read_stops(starts)
    return Search(
        best=best,
        start=start,
        box=box,
        xs=starts.array("ends", len(stops), size),
        costs=starts.array("costs", len(stops)),
        stops=stops,
    )


def _read_stops(starts: Section) -> Any:
    names = [starts.require_known(name, _STOPS, "stop") for name in starts.items("stops", str)]
    return np.array([_STOPS[name] for name in names], np.int32)
