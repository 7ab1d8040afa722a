"""`Window`: a model as one window of multiple shooting sees it, with the path for its history."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, PyTree

from ..._model.model import Context, history_at, setting
from ..._model.signal import Signal
from ..._model.wrapper import ModelWrapper
from ..._solver import SKIPPED_SCOPE, Layout, read_inputs, read_times
from .mesh import DEGREE, basis

SPLINE_MARGIN = 24
"""This many samples away, where a cubic signal ends changes it by under 1e-13."""


class Window(ModelWrapper):
    """The model `inner` from the time `begin` on, with a history that passes through `nodes`."""

    nodes: Float[Array, "nodes states"]
    width: Float[Array, ""]
    begin: Float[Array, ""]
    known_past: Bool[Array, ""] | None
    """Whether the inner model's own history holds before its start; None if it never does."""
    states: Layout = eqx.field(static=True)
    signal_samples: int | None = eqx.field(static=True, default=None)
    """How many samples of each input to keep, so that a window's cost is that of its length."""

    def start_time(self) -> Array:
        return self.begin

    def _through_nodes(self, t: Array) -> Array:
        """The path's flat state at a time up to `begin`."""
        n_elements = len(self.nodes) // DEGREE
        nodes = self.nodes
        if self.known_past is not None:
            # The node at the inner model's start gives way to its initial state.
            initial = self.states.flatten(setting(self.inner, "initial_state"), "initial_state")
            origin = (setting(self.inner, "start_time") - self.begin) / self.width + n_elements
            is_origin = jnp.arange(len(nodes)) == DEGREE * jnp.round(origin)
            nodes = jnp.where((is_origin & self.known_past)[:, None], initial[None], nodes)

        # The path is continuous, so the solver need not look for jumps where its elements meet.
        with jax.named_scope(SKIPPED_SCOPE):
            position = (t - self.begin) / self.width + n_elements
            element = jnp.clip(jnp.floor(position), 0, n_elements - 1)
            first_node = DEGREE * element.astype(jnp.int32)
            values = lax.dynamic_slice_in_dim(nodes, first_node, DEGREE + 1)
        weights = basis(position - element)
        return (weights[:, None] * values).sum(axis=0)

    def history(self, t: Array) -> PyTree:
        state = self._through_nodes(t)
        if self.known_past is not None:
            origin = setting(self.inner, "start_time")
            given = self.states.flatten(history_at(self.inner, jnp.minimum(t, origin)), "history")
            with jax.named_scope(SKIPPED_SCOPE):
                state = jnp.where(self.known_past & (t <= origin), given, state)
        return self.states.unflatten(state)

    def initial_state(self) -> PyTree:
        return self.states.unflatten(self._through_nodes(self.begin))

    def history_breakpoints(self) -> Any:
        if self.known_past is None:
            return ()
        inner = self.inner
        origin = jnp.asarray(setting(self.inner, "start_time"), float)
        edges = [inner.history._edges()] if isinstance(inner.history, Signal) else []
        times = jnp.concatenate([read_times(inner, "history_breakpoints"), *edges, origin[None]])
        # The number of times is fixed when traced, so those that don't apply go to -inf.
        applies = self.known_past & (times <= origin)
        return jnp.where(applies, times, -jnp.inf)

    def _nearby(self, signal: Signal) -> Signal:
        """The signal, cut down to the samples around this window."""
        n_kept = self.signal_samples
        if n_kept is None or signal.ts.size <= n_kept:
            return signal
        first = jnp.searchsorted(signal.ts, self.begin - signal.delay) - SPLINE_MARGIN
        first = jnp.maximum(first, 0)
        ts = lax.dynamic_slice_in_dim(signal.ts, first, n_kept)
        values = lax.dynamic_slice_in_dim(signal.values, first, n_kept)
        return eqx.tree_at(lambda signal: (signal.ts, signal.values), signal, (ts, values))

    def inputs(self) -> Any:
        return [self._nearby(signal) for signal in read_inputs(self.inner)]

    def output(self, t: Array, x: PyTree, ctx: Context) -> PyTree:
        """The flat state too, whose derivatives are needed for the defects."""
        return self.states.flatten(x, "history"), self.inner.output(t, x, ctx)
