"""Whether a model remembers where it began, so that a wrong history spoils all of its fit."""

import jax
import numpy as np
from jaxtyping import Array, Float, PyTree

from .._jax.arrays import columns, float_dtype
from .._model.free import read_free
from .._model.model import Model, overrides
from .._model.wrapper import ModelWrapper
from .._solver import read_edges, read_events, read_times
from .predictors.model import ModelPredictor
from .problem import FitProblem

_NUDGE = 1e-3
_REMEMBERED = 0.1
"""A model is sensitive if this share of the nudge still shows in the last third of the record."""
_AT_REST = 0.2
"""An output has come to rest if its late spread is under this share of its whole spread."""


class _Nudged(ModelWrapper):
    """The model `inner`, with its past and its initial state larger by the share `nudge`."""

    nudge: float

    def _moved(self, state: PyTree) -> PyTree:
        # A state of zero has no size to take a share of.
        return jax.tree.map(lambda x: x + self.nudge * (x + 0.1 * (x == 0)), state)

    def history(self, t: Array) -> PyTree:
        return self._moved(super().history(t))

    def initial_state(self) -> PyTree:
        return self._moved(super().initial_state())


def has_jumps(model: Model) -> bool:
    """Whether the model's state jumps at switching times."""
    return overrides(model, "jump") and read_times(model, "switch_times").size > 0


def is_sensitive(problem: FitProblem, x: Float[Array, " p"]) -> bool:
    """For the longest experiment. A model whose path can't be fitted counts as not sensitive."""
    experiment = int(np.argmax([np.ptp(data.ts) for data in problem.datas]))
    model = problem.model(x, experiment)
    if has_jumps(model) or read_events(model) or read_edges(model) is not None:
        return False

    located = read_free(_Nudged(model, 0.0), {"nudge": None})
    predictor = ModelPredictor(located.free, located.arrays, problem.solver)
    ts = np.sort(problem.datas[experiment].ts)

    def outputs(nudge: float) -> np.ndarray:
        return np.asarray(columns(predictor.solved_at(np.array([nudge], float_dtype()), ts).ys))

    plain = outputs(0.0)
    is_late = ts >= ts[0] + 2 * np.ptp(ts) / 3
    late_change = abs(outputs(_NUDGE) - plain)[is_late].max(axis=0)
    late_spread = np.std(plain[is_late], axis=0)
    # A model that has come to rest has nothing to gain, even if it rests elsewhere.
    is_moving = late_spread > _AT_REST * np.std(plain, axis=0)
    return bool((is_moving & (late_change > _REMEMBERED * _NUDGE * late_spread)).any())
