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
from .noise import IndependentVariables, Noise

_MEASURED = ("ys", "sigma", "below", "above")
_MOMENTS = ("variance", "third", "fourth")


def _draw_unsaved(*_: object) -> NoReturn:
    raise ValueError(
        "The `sample` function of a noise.custom is not saved with a fit, so this loaded one can't "
        "draw from it. Pass the data again: fit.noise_study(data=data), fit.refit(data=data)."
    )


# The keys of these two tables are part of the saved format.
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


def _write_source(source: IndependentVariables) -> dict[str, Any]:
    family = next((name for name, draw in _FAMILIES.items() if draw is source.draw), "custom")
    moments = {name: getattr(source, name) for name in _MOMENTS}
    return {"family": family, "parameters": source.parameters, **moments}


def _read_source(section: Section) -> IndependentVariables:
    shape = section.get("variance", np.ndarray).shape
    moments = {name: jnp.asarray(section.array(name, *shape)) for name in _MOMENTS}
    parameters = tuple(map(jnp.asarray, section.items("parameters", np.ndarray)))
    family = section.choice("family", _FAMILIES)
    return IndependentVariables(**moments, parameters=parameters, draw=_FAMILIES[family])


def _write_map(step: mixes._LinearMap) -> dict[str, Any]:
    return {
        "operation": _MAP_NAMES[step.function],
        "operand": step.operand,
        "setting": write_value(step.setting),
        "spreads": step.spreads,
    }


def _read_map(section: Section) -> mixes._LinearMap:
    operand = jnp.asarray(section.get("operand", np.ndarray)) if section.has("operand") else None
    operation = section.choice("operation", _MAPS)
    return mixes._LinearMap(
        function=_MAPS[operation],
        operand=operand,
        setting=read_value(section.get("setting")),
        spreads=section.get("spreads", bool),
    )


def _write_term(term: mixes._Summand) -> dict[str, Any]:
    return {"source": term.source, "maps": [_write_map(step) for step in term.maps]}


def _read_term(section: Section) -> mixes._Summand:
    return mixes._Summand(
        source=section.count("source"), maps=tuple(map(_read_map, section.sections("maps")))
    )


def _write_distribution(distribution: Distribution) -> dict[str, Any]:
    if isinstance(distribution, _Empirical):
        return {"type": "replicates", "deviations": distribution.deviations}
    assert isinstance(distribution, _Mixed)
    noise = distribution.noise
    return {
        "type": "moments" if distribution.stated else "noise",
        "mean": noise.mean,
        "sources": [_write_source(source) for source in noise._sources],
        "terms": [_write_term(term) for term in noise._terms],
        "trace": distribution.trace,
        "target": distribution.target,
        "rest": distribution.rest,
    }


def _read_noise(section: Section, shape: tuple[int, ...]) -> Noise:
    sources = tuple(map(_read_source, section.sections("sources")))
    terms = tuple(map(_read_term, section.sections("terms")))
    noise = Noise(jnp.asarray(section.array("mean", *shape)), sources, terms)

    # By shapes alone, which allocates nothing, whatever sizes the maps claim.
    shaped_like_draws = [source.variance for source in sources]
    found = jax.eval_shape(Noise._mix, noise, shaped_like_draws).shape
    if found != shape:
        raise section.damaged("terms", f"give the shape {found}, not {shape}")
    return noise


def _read_distribution(section: Section, data: Data) -> Distribution:
    kind = section.choice("type", ("replicates", "noise", "moments"))
    times = data.ts.size
    outputs = data._layout().size
    if kind == "replicates":
        return of_replicates(section.array("deviations", None, times * outputs))

    noise = _read_noise(section, (times, outputs))
    return _Mixed(
        target=jnp.asarray(section.array("target", noise._n_variables)),
        trace=jnp.asarray(section.array("trace")),
        rest=jnp.asarray(section.array("rest")),
        noise=noise,
        stated=kind == "moments",
    )


def write_data(data: Data, split: Split) -> dict[str, Any]:
    """One experiment's measurements. `split` takes apart any class that holds the outputs."""
    distribution = data._distribution
    return {
        "name": data.name,
        "ts": data.ts,
        **{key: write_value(getattr(data, key), split) for key in _MEASURED},
        "distribution": None if distribution is None else _write_distribution(distribution),
    }


def read_data(section: Section, join: Join) -> Data:
    """The inverse of `write_data`."""
    name = section.get("name", str) if section.has("name") else None
    with section.constructing():
        measured = {key: read_value(section.get(key), join) for key in _MEASURED}
        data = Data(section.array("ts", None), name=name, **measured)
        if not section.has("distribution"):
            return data
        distribution = _read_distribution(section.section("distribution"), data)
        return data._with_distribution(distribution)
