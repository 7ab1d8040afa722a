"""`Data` in a saved fit, with its distribution if it has one.

A noise model is stored as the arithmetic that built it: its variables by family, and its linear
maps by name. So after loading, a key gives the draws that it gave before.
"""

from typing import Any, NoReturn

import jax
import jax.numpy as jnp
import numpy as np

from ..._inference.archive import Section
from ..._inference.saved_values import Join, Split, read_value, write_value
from . import noise as mixes
from . import random_variables as variables
from .distribution import Distribution, _Empirical, _Mixed, of_replicates
from .measurements import Data
from .noise import Noise, Source

_MEASURED = ("ys", "sigma", "below", "above")
_MOMENTS = ("variance", "third", "fourth")


def _draw_unsaved(*_: object) -> NoReturn:
    raise ValueError(
        "The `sample` function of a noise.custom is not saved with a fit, so this loaded one can't "
        "draw from it. Pass the data again: fit.noise_study(data=data), fit.refit(data=data)."
    )


_FAMILIES = {
    "normal": variables._draw_normal,
    "gamma": variables._draw_gamma,
    "beta": variables._draw_beta,
    "uniform": variables._draw_uniform,
    "custom": _draw_unsaved,
    "moments only": None,
}
_MAPS = {
    "multiply": mixes._scaled,
    "left matmul": mixes._from_left,
    "right matmul": mixes._from_right,
    "cumsum": mixes._accumulated,
    "reshape": mixes._reshaped,
    "pad columns": mixes._between_zeros,
}
_MAP_NAMES = {function: name for name, function in _MAPS.items()}


def _write_source(source: Source) -> dict[str, Any]:
    family = next((name for name, draw in _FAMILIES.items() if draw is source.draw), "custom")
    moments = {name: getattr(source, name) for name in _MOMENTS}
    return {"family": family, "parameters": source.parameters, **moments}


def _read_source(section: Section) -> Source:
    shape = section.get("variance", np.ndarray).shape
    variance, third, fourth = (jnp.asarray(section.array(name, *shape)) for name in _MOMENTS)
    parameters = tuple(map(jnp.asarray, section.items("parameters", np.ndarray)))
    return Source(
        variance, third, fourth, parameters, _FAMILIES[section.choice("family", _FAMILIES)]
    )


def _write_map(step: mixes._Map) -> dict[str, Any]:
    return {
        "operation": _MAP_NAMES[step.function],
        "operand": step.operand,
        "setting": write_value(step.setting),
        "spreads": step.spreads,
    }


def _read_map(section: Section) -> mixes._Map:
    operand = jnp.asarray(section.get("operand", np.ndarray)) if section.has("operand") else None
    function = _MAPS[section.choice("operation", _MAPS)]
    setting = section.get("setting")
    return mixes._Map(function, operand, read_value(setting), section.get("spreads", bool))


def _write_distribution(spread: Distribution) -> dict[str, Any]:
    if isinstance(spread, _Empirical):
        return {"type": "replicates", "deviations": spread.deviations}
    assert isinstance(spread, _Mixed)
    noise = spread.noise
    return {
        "type": "moments" if spread.stated else "noise",
        "mean": noise.mean,
        "sources": [_write_source(source) for source in noise._sources],
        "terms": [{"source": t.source, "maps": [*map(_write_map, t.maps)]} for t in noise._terms],
        "trace": spread.trace,
        "target": spread.target,
        "rest": spread.rest,
    }


def _read_noise(section: Section, shape: tuple[int, ...]) -> Noise:
    sources = tuple(map(_read_source, section.sections("sources")))
    terms = tuple(
        mixes._Term(term.count("source"), tuple(map(_read_map, term.sections("maps"))))
        for term in section.sections("terms")
    )
    noise = Noise(jnp.asarray(section.array("mean", *shape)), sources, terms)
    # By shapes alone, which allocates nothing, whatever sizes the maps claim.
    if (found := jax.eval_shape(Noise._mix, noise, [s.variance for s in sources]).shape) != shape:
        raise section.damaged("terms", f"give the shape {found}, not {shape}")
    return noise


def _read_distribution(section: Section, data: Data) -> Distribution:
    kind = section.choice("type", ("replicates", "noise", "moments"))
    times = data.ts.size
    outputs = data._layout().size
    if kind == "replicates":
        return of_replicates(section.array("deviations", None, times * outputs))
    noise = _read_noise(section, (times, outputs))
    target = section.array("target", sum(source.variance.size for source in noise._sources))
    trace = jnp.asarray(section.array("trace"))
    rest = jnp.asarray(section.array("rest"))
    return _Mixed(trace, jnp.asarray(target), rest, noise, stated=kind == "moments")


def write_data(data: Data, split: Split) -> dict[str, Any]:
    """One experiment's measurements. `split` takes apart any class that holds the outputs."""
    spread = data._distribution
    return {
        "name": data.name,
        "ts": data.ts,
        **{key: write_value(getattr(data, key), split) for key in _MEASURED},
        "distribution": None if spread is None else _write_distribution(spread),
    }


def read_data(section: Section, join: Join) -> Data:
    """The inverse of `write_data`."""
    name = section.get("name", str) if section.has("name") else None
    with section.constructing():
        measured = {key: read_value(section.get(key), join) for key in _MEASURED}
        data = Data(section.array("ts", None), name=name, **measured)
        if not section.has("distribution"):
            return data
        return data._with_distribution(_read_distribution(section.section("distribution"), data))
