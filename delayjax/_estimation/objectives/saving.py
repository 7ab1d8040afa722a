"""Objectives in a saved fit, each by its public name and the arguments of its constructor.

To make a new objective savable, add it to `_SAVED`. One that holds a function, or that is not
listed, is saved by name alone, and the user passes it to `load` again.
"""

import inspect
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from ..._inference.archive import LoadError, Section
from ..._inference.report import number, plain
from ..._inference.saved_values import read_value, write_value
from ..._jax.arrays import float_dtype
from ..data.measurements import Data
from ..data.samples import Outputs
from .cost import Cost
from .interface import Objective, check_objective
from .least_squares import LeastSquares
from .likelihood import Likelihood
from .mean_variance import MeanVariance
from .min_variance import MinVariance


class _Saved(NamedTuple):
    kind: type[Objective]
    arguments: Callable[[Any], dict[str, Any]]
    """The keywords that would construct this instance again."""


def _attributes(*names: str) -> Callable[[Any], dict[str, Any]]:
    """For a class that keeps each argument of its constructor under the same name."""
    return lambda objective: {name: getattr(objective, name) for name in names}


_SAVED = {
    "LeastSquares": _Saved(LeastSquares, _attributes("relative", "loss", "scale")),
    "Likelihood": _Saved(Likelihood, _attributes("family", "correlated", "degrees_of_freedom")),
    "Cost": _Saved(Cost, _attributes("function")),
    "MeanVariance": _Saved(MeanVariance, _attributes("gamma")),
    "MinVariance": _Saved(MinVariance, _attributes("beta")),
}


class Evaluation(NamedTuple):
    """Where an objective that can't be saved is evaluated, in order to recognise it later."""

    outputs: Sequence[Outputs]
    datas: Sequence[Data]
    noise: jax.Array

    def costs(self, objective: Objective) -> np.ndarray:
        """The objective's costs, with a row for each experiment."""
        fitted = objective._with_noise(self.noise)
        costs = []
        for ys, data in zip(jax.device_put(self.outputs), self.datas, strict=True):
            samples = data._samples()
            samples = samples._replace(prepared=objective._prepared(samples))
            costs.append(fitted._costs(ys, samples))
        return np.array(costs)


def _arguments(objective: Objective) -> dict[str, Any] | None:
    """None if the objective has code of the user's, in a function or in a subclass."""
    entry = _SAVED.get(type(objective).__name__)
    if entry is None or entry.kind is not type(objective):
        return None
    # A static field holds a dict as a hashable mapping, inside which JAX would find no function.
    arguments = {
        key: dict(value) if isinstance(value, Mapping) else value
        for key, value in entry.arguments(objective).items()
    }
    has_function = any(map(callable, jax.tree.leaves(arguments)))
    return None if has_function else arguments


def write_objective(
    objective: Objective, noise_names: Sequence[str], evaluation: Evaluation
) -> dict[str, Any]:
    """The objective's arguments; or if they can't be saved, its costs at the fitted outputs."""
    saved = {"name": type(objective).__name__, "noise_parameters": noise_names}
    arguments = _arguments(objective)
    if arguments is None:
        return saved | {"arguments": None, "costs": evaluation.costs(objective)}
    return saved | {"arguments": {key: write_value(value) for key, value in arguments.items()}}


def _construct(section: Section) -> Objective:
    kind = _SAVED[section.choice("name", _SAVED)].kind
    arguments = section.get("arguments", dict)
    accepted = inspect.signature(kind.__init__).parameters
    for key in arguments:
        section.require_known(key, accepted, "argument")
    with section.constructing():
        return kind(**{key: read_value(value) for key, value in arguments.items()})


def read_objective(section: Section, given: Objective | None) -> Objective:
    """The saved objective, or the `given` one where the file can't hold it."""
    name = section.get("name", str)
    if given is not None:
        check_objective(given)
        if type(given).__name__ != name:
            raise _wrong_objective(section, f"it is a {type(given).__name__}, and not a {name}")

    if not section.has("arguments"):
        if given is None:
            raise LoadError(
                f"{section.file} was fitted with a {name} that has code of your own, which a file "
                f"can't hold. Pass it again: load(path, like=model, objective={name}(...))."
            )
        return given

    saved = _construct(section)
    if given is not None:
        arguments = plain(_arguments(saved))
        if plain(_arguments(given)) != arguments:
            raise _wrong_objective(section, f"the file has the arguments {arguments}")
    return saved


def check_noise_names(section: Section, names: Sequence[str]) -> None:
    """Raise unless the objective's own parameters are the saved ones, in the vector's order."""
    saved = section.items("noise_parameters", str)
    if list(names) == saved:
        return
    if section.has("arguments"):
        raise section.damaged("noise_parameters", f"is {saved}, not {list(names)}")
    raise _wrong_objective(section, f"its own parameters are {list(names)}, and not {saved}")


def check_costs(section: Section, objective: Objective, evaluation: Evaluation) -> None:
    """Raise unless an objective that the user passed again gives the saved costs."""
    if section.has("arguments"):
        return
    found = evaluation.costs(objective)
    saved = section.array("costs", len(evaluation.datas), None)
    # Both come from the saved outputs, so only round-off can separate them.
    rtol = float(np.finfo(float_dtype()).eps) ** 0.5
    if found.shape != saved.shape or not np.allclose(found, saved, rtol, atol=0, equal_nan=True):
        new = number(found.sum(), 9)
        old = number(saved.sum(), 9)
        raise _wrong_objective(section, f"its cost at the fitted outputs is {new}, and not {old}")


def _wrong_objective(section: Section, difference: str) -> LoadError:
    advice = "Leave it out" if section.has("arguments") else "Pass the one that was minimised"
    return LoadError(
        f"objective is not the one that {section.file} was fitted with: {difference}. {advice}."
    )
