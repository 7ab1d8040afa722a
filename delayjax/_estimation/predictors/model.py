"""`ModelPredictor`: the outputs of a user's model, with one program for all fits of it.

A fit, its profiles, bootstraps, bands and plots all run the program for the Jacobian. So it holds
nothing that differs between them. It knows no data and no objective, its times are padded, and the
fitted numbers enter along *directions*, which are an argument. If the model has few numbers, any of
them can be in a direction, so that fitting other ones compiles nothing either.
"""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from ..._jax.arrays import columns, select_members
from ..._jax.batch_program import BatchProgram
from ..._jax.programs import cleared_with_jax
from ..._model.free import Free, all_floats
from ..._model.model import Model
from .interface import (
    FEW_NUMBERS,
    BatchPredictor,
    BatchShape,
    CostGradients,
    CostsOfOutputs,
    Linearised,
    Predictor,
    Solved,
)
from .solver import Solver

MOST_DIRECTIONS = 32
_LANES = 4
"""Directions come in groups of this many, which a CPU's vectors take at once."""

Result = TypeVar("Result", Solved, Linearised)


class ModelPredictor(Predictor):
    """Solves the model that `free` makes of `arrays` and the fitted numbers."""

    free: Free = eqx.field(static=True)
    arrays: list[ArrayLike]
    solver: Solver

    def _model_at(self, x: Array) -> Model:
        return self.free.model(self.arrays, x)

    def solve(self, x: Array, ts: Array) -> Solved:
        return self.solver.solve(self._model_at(x), ts)

    def linearise(self, x: Array, ts: Array) -> Linearised:
        return self.solver.linearise(self._model_at, x, ts)

    def pull_back(self, x: Array, ts: Array, costs: CostsOfOutputs) -> CostGradients:
        return self.solver.pull_back(self._model_at, x, ts, costs)

    def for_batches(self) -> BatchPredictor:
        n_fitted = sum(part.size for part in self.free.parts)
        # The forward system's work grows with every number that could move.
        if n_fitted > MOST_DIRECTIONS or self.solver.gradient != "autodiff":
            return super().for_batches()
        return _AlongDirections(self.free, [np.asarray(a) for a in self.arrays], self.solver)

    def solved_at(self, x: np.ndarray, ts: np.ndarray) -> Solved:
        return self._with_enough_steps(lambda own: Predictor.solved_at(own, x, ts))

    def linearised_at(self, x: np.ndarray, ts: np.ndarray, shape: BatchShape) -> Linearised:
        return self._with_enough_steps(lambda own: Predictor.linearised_at(own, x, ts, shape))

    def _with_enough_steps(self, work: Callable[[Predictor], Result]) -> Result:
        """The fit's capacity for steps may not reach to later times."""
        _, result = self.solver.by_autodiff().with_enough_steps(
            work=lambda solver: work(replace(self, solver=solver)),
            outcome_of=lambda result: np.asarray(result.outcome),
        )
        return result


class _Embedding(NamedTuple):
    """The differentiable numbers of a model are `fixed_values + x @ directions`."""

    arrays: list[np.ndarray]
    fixed_values: Float[np.ndarray, " differentiable"]
    directions: Float[np.ndarray, "directions differentiable"]
    solver: Solver


@dataclass(frozen=True)
class _ModelJacobian:
    """The function of one member. It also says whether the Jacobian is as finite as the outputs."""

    differentiable: Free
    __name__ = "_model_jacobian"

    def __call__(
        self, embedding: _Embedding, member: tuple[Array, Array]
    ) -> tuple[Linearised, Array]:
        x, ts = member

        def model_at(x: Array) -> Model:
            moved = jnp.sum(x[:, None] * embedding.directions, axis=0)
            return self.differentiable.model(embedding.arrays, moved + embedding.fixed_values)

        # These are JAX's errors for an operation without a derivative. If the model is at fault
        # instead, or a fitted number, the error comes again from the solves that follow.
        found = None
        with suppress(NotImplementedError, TypeError, ValueError):
            found = embedding.solver.linearise(model_at, x, ts)
        if found is None:
            return _without_jacobian(embedding.solver.solve(model_at(x), ts), x.size), jnp.array(
                True
            )

        has_outputs = jnp.isfinite(columns(found.ys)).all()
        has_jacobian = jnp.isfinite(columns(found.tangents)).all()
        return found, has_outputs & ~has_jacobian


def _without_jacobian(solved: Solved, n_directions: int) -> Linearised:
    tangents = jax.tree.map(lambda ys: jnp.full((n_directions, *ys.shape), jnp.nan), solved.ys)
    return Linearised(solved.xs, solved.ys, tangents, solved.outcome)


class _AlongDirections:
    """The `BatchPredictor` that fits of one model share.

    It differentiates with respect to numbers that aren't fitted, too, along no direction. Such a
    derivative may not exist, and zero times infinity then spoils the Jacobian. Those members are
    solved again, by a program for the fitted numbers alone.
    """

    def __init__(self, free: Free, arrays: list[np.ndarray], solver: Solver) -> None:
        self._free = free
        self._arrays = arrays
        self._solver = solver

        types = tuple((array.shape, array.dtype) for array in arrays)
        differentiable = _differentiable_numbers(free, types)
        values = np.asarray(differentiable.extract(arrays))
        places = _places_among(differentiable, free, arrays)
        n_used = values.size if values.size <= FEW_NUMBERS else places.size
        self._n_directions = -(-n_used // _LANES) * _LANES

        directions = np.zeros((self._n_directions, values.size), values.dtype)
        directions[np.arange(places.size), places] = 1
        fixed_values = np.where(directions.any(axis=0), 0, values)
        embedding = _Embedding(arrays, fixed_values, directions, solver)
        self._program = BatchProgram(_ModelJacobian(differentiable), embedding)

    @cached_property
    def _for_fitted_alone(self) -> BatchPredictor:
        return Predictor.for_batches(ModelPredictor(self._free, list(self._arrays), self._solver))

    def __call__(
        self, xs: np.ndarray, ts: np.ndarray, wanted: Bool[np.ndarray, " members"]
    ) -> Linearised:
        along = np.zeros((len(xs), self._n_directions), xs.dtype)
        along[:, : xs.shape[1]] = xs
        found, is_spoiled = self._program((along, ts), wanted)
        is_spoiled = np.asarray(is_spoiled)
        if not is_spoiled.any():
            return found

        def with_all_directions(tangents: Array) -> np.ndarray:
            padded = np.zeros((len(xs), self._n_directions, *tangents.shape[2:]), tangents.dtype)
            padded[:, : xs.shape[1]] = tangents
            return padded

        again = self._for_fitted_alone(xs, ts, is_spoiled)
        again = again._replace(tangents=jax.tree.map(with_all_directions, again.tangents))
        return select_members(is_spoiled, again, found)


@cleared_with_jax
@lru_cache(maxsize=256)
def _differentiable_numbers(free: Free, types: tuple) -> Free:
    """All of a model's floats that one might fit, if they are few; or else just those of `free`."""
    blanks = [np.broadcast_to(np.zeros((), dtype), shape) for shape, dtype in types]
    fitted = {part.position for part in free.parts}
    entries = []
    for entry in all_floats(free.skeleton.fill(blanks), samples=False).entries:
        # A long array is taken for data.
        might_be_fitted = entry.size <= FEW_NUMBERS and entry.name != "start_time"
        if might_be_fitted or entry.parts[0].position in fitted:
            entries.append(entry)

    found = Free(free.skeleton, tuple(entries))
    covers_free = fitted <= {part.position for part in found.parts}
    are_few = sum(entry.size for entry in entries) <= MOST_DIRECTIONS
    return found if covers_free and are_few else free


def _places_among(whole: Free, free: Free, arrays: Sequence[ArrayLike]) -> Int[np.ndarray, " p"]:
    """Where each number of `free` lies in the vector of `whole`."""
    if whole == free:
        return np.arange(sum(part.size for part in free.parts))
    # Each number is replaced by its place, and those of `free` are then read back.
    tags = list(arrays)
    first = 0
    for part in whole.parts:
        tags[part.position] = first + np.arange(part.size, dtype=float).reshape(part.shape)
        first += part.size
    return np.asarray(free.extract(tags)).astype(int)
