"""A model as a function of one or two named numbers, for `critical` and `chart`."""

import warnings
from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array, ArrayLike, PyTree

from .._jax.programs import compiled
from .._model.free import Free, ParameterNameError, read_free
from .._model.model import Model
from .._solver import check_model
from ._equilibrium import Equilibrium, find_equilibrium
from ._roots import INCOMPLETE, ZERO_ROOT, spectrum_on_host
from ._steady import LinearEquation

_MOST_ZEROS = 3


def _rests(free: Free, arrays: Sequence[ArrayLike], xs: Array, guess: PyTree | None) -> Equilibrium:
    return jax.vmap(lambda x: find_equilibrium(free.model(arrays, x), guess))(xs)


class VariedModel(NamedTuple):
    """The model, with the names resolved."""

    free: Free
    arrays: list[ArrayLike]

    @staticmethod
    def of(model: Model, names: Sequence[str]) -> "VariedModel":
        check_model(model)
        try:
            free, arrays, *_ = read_free(model, dict.fromkeys(names))
        except ParameterNameError as error:
            raise ValueError(error.with_subject("The parameter is")) from None
        for entry in free.entries:
            if entry.size != 1:
                raise ValueError(
                    f'"{entry.name}" has {entry.size} numbers. Name one, as in "{entry.name}[0]", '
                    "or give the model a field that scales them all."
                )
        return VariedModel(free, arrays)

    def rests(self, xs: ArrayLike, guess: PyTree | None) -> Equilibrium:
        """For each row of `xs`."""
        return compiled(_rests, self.free)(self.arrays, xs, guess)


def warn_of_zero_root() -> None:
    """For a family that has one throughout."""
    warnings.warn(ZERO_ROOT + " It is left out, and the other roots decide.", stacklevel=3)


def deciding_roots(linear: LinearEquation, count: int, conserved: bool) -> np.ndarray:
    """The rightmost roots of a batch; if `conserved`, without those at zero."""
    found = spectrum_on_host(count + _MOST_ZEROS * conserved, linear)
    if not found.complete.all():
        warnings.warn(INCOMPLETE, stacklevel=3)
    if not conserved:
        return found.roots
    sizes = np.nan_to_num(abs(found.roots), posinf=0)
    # One is zero for certain. Any more are as small as round-off.
    zero = abs(found.roots) <= 1e3 * np.finfo(sizes.dtype).eps * sizes.max(axis=-1, keepdims=True)
    order = np.argsort(zero, axis=-1, kind="stable")
    return np.take_along_axis(np.where(zero, -np.inf, found.roots), order, -1)[..., :count]
