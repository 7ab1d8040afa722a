"""A model as a function of one or two named numbers, for `critical` and `chart`."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array, ArrayLike, PyTree

from .._jax.programs import compiled
from .._model.free import Free, ParameterNameError, read_free
from .._model.model import Model
from .._solver import check_model
from . import _findings as findings
from ._alerts import warn
from ._equilibrium import Equilibrium, find_equilibrium
from ._roots import spectrum_on_host
from ._steady import LinearEquation

_MOST_ZERO_ROOTS = 3
"""How many more roots are sought when those at zero will be left out."""


def _equilibria(
    free: Free, arrays: Sequence[ArrayLike], values: Array, guess: PyTree | None
) -> Equilibrium:
    return jax.vmap(lambda row: find_equilibrium(free.model(arrays, row), guess))(values)


class VariedModel(NamedTuple):
    """A model's arrays, and the places in them of the parameters that are varied."""

    free: Free
    arrays: list[ArrayLike]

    @staticmethod
    def of(model: Model, names: Sequence[str]) -> "VariedModel":
        """Raises a `ValueError` unless each name is that of one number of the model."""
        check_model(model)
        try:
            parameters = read_free(model, dict.fromkeys(names))
        except ParameterNameError as error:
            raise ValueError(error.with_subject("The parameter is")) from None

        for entry in parameters.free.entries:
            if entry.size != 1:
                raise ValueError(
                    f'"{entry.name}" has {entry.size} numbers. Name one, as in "{entry.name}[0]", '
                    "or give the model a field that scales them all."
                )
        return VariedModel(parameters.free, parameters.arrays)

    def equilibria(self, values: ArrayLike, guess: PyTree | None) -> Equilibrium:
        """The equilibrium for each row of `values`, which has a column for each parameter."""
        return compiled(_equilibria, self.free)(self.arrays, values, guess)


def _without_zeros(roots: np.ndarray) -> np.ndarray:
    """Each row with its roots at zero dropped, and minus infinity appended in their place."""
    magnitudes = np.nan_to_num(abs(roots), posinf=0)
    round_off = 1e3 * np.finfo(magnitudes.dtype).eps * magnitudes.max(axis=-1, keepdims=True)
    is_zero = abs(roots) <= round_off
    zeros_last = np.argsort(is_zero, axis=-1, kind="stable")
    return np.take_along_axis(np.where(is_zero, -np.inf, roots), zeros_last, axis=-1)


def deciding_roots(linear: LinearEquation, count: int, conserved: bool) -> np.ndarray:
    """The rightmost roots of a batch; if a quantity is `conserved`, without those at zero."""
    sought = count + _MOST_ZERO_ROOTS if conserved else count
    found = spectrum_on_host(sought, linear)
    if not found.complete.all():
        warn(findings.INCOMPLETE_SEARCH, stacklevel=3)

    if conserved:
        return _without_zeros(found.roots)[..., :count]
    return found.roots
