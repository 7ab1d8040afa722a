"""`ParameterLayout`: where each experiment's fitted numbers lie in the one vector `x`."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import numpy.typing as npt
from jaxtyping import Array, Bool, Float, Int

from .._jax.arrays import array_module
from .._model.free import Free
from .._optimize.arrow import Blocks


@dataclass(frozen=True)
class ParameterLayout:
    """The layout of the vector of fitted numbers.

    The keys of `free` come in their order, each once or else once for each experiment. The
    objective's noise parameters follow.
    """

    frees: tuple[Free, ...]
    """Where the fitted numbers lie in each experiment's model."""
    per_experiment: frozenset[str]
    noise_names: tuple[str, ...]
    experiment_names: tuple[str | None, ...] = field(default=(), compare=False)
    """Those of the data sets. They shape no compiled code, so they don't count for equality."""

    @property
    def n_experiments(self) -> int:
        return len(self.frees)

    def experiment_label(self, experiment: int) -> str:
        """What reports call an experiment."""
        name = self.experiment_names[experiment] if self.experiment_names else None
        return f"experiment {experiment}" if name is None else name

    @cached_property
    def model_index(self) -> Int[np.ndarray, "experiments own"]:
        """Where in the vector each experiment's model finds each of its fitted numbers."""
        experiments = np.arange(self.n_experiments)[:, None]
        columns = []
        first = 0
        for entry in self.frees[0].entries:
            stride = entry.size if entry.name in self.per_experiment else 0
            columns.append(first + stride * experiments + np.arange(entry.size))
            first += entry.size + stride * (self.n_experiments - 1)
        return np.concatenate(columns, axis=1)

    @cached_property
    def index(self) -> Int[np.ndarray, "experiments own+noise"]:
        """`model_index` followed by the noise parameters: all that an experiment's cost reads."""
        noise = self._first_uses.size + np.arange(len(self.noise_names))
        return np.hstack([self.model_index, noise[None].repeat(self.n_experiments, axis=0)])

    @cached_property
    def _first_uses(self) -> np.ndarray:
        """For each of the models' numbers in the vector, its first place in `model_index`."""
        _, first_uses = np.unique(self.model_index, return_index=True)
        return first_uses

    @cached_property
    def is_shared(self) -> Bool[np.ndarray, " p"]:
        """Which numbers every experiment reads."""
        return np.bincount(self.index.ravel()) == self.n_experiments

    @property
    def is_noise(self) -> Bool[np.ndarray, " p"]:
        """Which numbers are the objective's own."""
        n_of_models = self._first_uses.size
        return np.arange(n_of_models + len(self.noise_names)) >= n_of_models

    @cached_property
    def blocks(self) -> Blocks:
        """The places of the shared numbers, and of each experiment's own."""
        is_shared = self.is_shared[self.index[0]]
        shared = self.index[0, is_shared].tolist()
        own = self.index[:, ~is_shared].tolist()
        return Blocks(tuple(shared), tuple(map(tuple, own)))

    def alone(self, experiment: int) -> "ParameterLayout":
        """The layout for a fit of this experiment by itself."""
        return ParameterLayout((self.frees[experiment],), frozenset(), self.noise_names)

    @property
    def labels(self) -> list[str]:
        """A name for each fitted number."""
        free = self.frees[0]
        names = free.labels
        keys = [entry.name for entry in free.entries for _ in range(entry.size)]
        labels = []
        for first_use in self._first_uses.tolist():
            experiment, column = divmod(first_use, len(names))
            is_own = keys[column] in self.per_experiment
            suffix = f" ({self.experiment_label(experiment)})" if is_own else ""
            labels.append(names[column] + suffix)
        return [*labels, *self.noise_names]

    def gather(self, vectors: Sequence[Array], noise: Sequence[npt.ArrayLike]) -> Array:
        """One vector out of each model's own. The first model supplies the shared numbers."""
        xp = array_module((vectors, noise))
        of_models = xp.concatenate(vectors)[self._first_uses]
        if not noise:
            return of_models
        return xp.concatenate([of_models, xp.asarray(noise, of_models.dtype)])

    def model_values(self, x: Float[Array, "*batch p"], experiment: int) -> Array:
        """The part of a vector that belongs in one experiment's model."""
        return x[..., self.model_index[experiment]]

    def noise_values(self, x: Float[Array, "*batch p"]) -> Float[Array, "*batch noise"]:
        """The objective's part of a vector."""
        return x[..., self._first_uses.size :]

    def by_name(self, x: Float[Array | np.ndarray, "*batch p"]) -> dict[str, Any]:
        """A vector, or a batch of them, as a dict keyed like `free`. It leaves out the noise."""
        free = self.frees[0]
        named = free.by_name(x[..., self.model_index[0]])
        if self.per_experiment:
            of_each = free.by_name(x[..., self.model_index])
            named |= {name: of_each[name] for name in self.per_experiment}
        return named
