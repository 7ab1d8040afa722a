"""Whether a model remembers where it began, so that a wrong history spoils all of its fit."""

from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, PyTree

from .._jax.arrays import columns
from .._model.model import Context, Model, history_at, overrides, setting
from .._solver import read_edges, read_events, read_times
from .problem import FitProblem

_NUDGE = 1e-3
_REMEMBERED = 0.1
"""A model is sensitive if this share of the nudge still shows in the last third of the record."""


class _Nudged(Model):
    """The model `inner`, with its past and its initial state a little larger."""

    inner: Any
    nudge: float

    def _moved(self, state: PyTree) -> PyTree:
        return jax.tree.map(lambda x: x + self.nudge * (x + 0.1 * (x == 0)), state)

    def history(self, t: Array) -> PyTree:
        return self._moved(history_at(self.inner, t))

    def initial_state(self) -> PyTree:
        return self._moved(setting(self.inner, "initial_state"))

    def delays(self) -> Any:
        return self.inner.delays if "delays" in vars(self.inner) else setting(self.inner, "delays")

    def start_time(self) -> Any:
        return setting(self.inner, "start_time")

    def switch_times(self) -> Any:
        return setting(self.inner, "switch_times")

    def inputs(self) -> Any:
        return setting(self.inner, "inputs")

    def dynamics(self, t: Array, x: PyTree, ctx: Context) -> PyTree:
        return self.inner.dynamics(t, x, ctx)

    def output(self, t: Array, x: PyTree, ctx: Context) -> PyTree:
        return self.inner.output(t, x, ctx)


def is_sensitive(problem: FitProblem, x: Array) -> bool:
    """For the longest experiment. A model whose path can't be fitted counts as not sensitive."""
    experiment = int(np.argmax([np.ptp(data.ts) for data in problem.datas]))
    model = problem.model(x, experiment)
    ts = np.sort(problem.datas[experiment].ts)
    jumps = overrides(model, "jump") and read_times(model, "switch_times").size
    if jumps or read_events(model) or read_edges(model) is not None:
        return False
    plain = _Nudged(model, 0.0)
    nudged = eqx.tree_at(lambda m: m.nudge, plain, plain.nudge + _NUDGE)
    before, after = (np.asarray(columns(problem.outputs(m, ts))) for m in (plain, nudged))
    late = ts >= ts[0] + 2 * np.ptp(ts) / 3
    moved = abs(after - before)[late].max(axis=0)
    varies = np.std(before[late], axis=0)
    # A model that has come to rest has nothing to gain, even if it rests elsewhere.
    active = varies > 0.2 * np.std(before, axis=0)
    return bool((active & (moved > _REMEMBERED * _NUDGE * varies)).any())
