"""Reading single nodes from the history buffer, and adding cotangents back in their places."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from ..._jax.arrays import with_value
from ..._jax.loops import any_member
from ..._jax.rows import slot, take
from ..analysis.entries import entries_at
from ..problem.flat import round_off
from ..scheme import Setup
from .buffer import END, START, Buffer
from .segment import DenseSegment

_SCATTER = lax.ScatterDimensionNumbers((), (0,), (0,))


def source_columns(setup: Setup) -> Int[Array, "edges width"]:
    """Where in the state each edge finds its node's numbers, and then those of any tangent."""
    edges = setup.system.edges
    sources = setup.problem.edge_sources
    assert edges is not None and sources is not None
    halves = [edges.columns, edges.columns + setup.state_size][: 1 + setup.system.has_error_tangent]
    return take(np.concatenate(halves, axis=1), sources)


def _places(setup: Setup, buffer: Buffer, rows: Array) -> DenseSegment:
    """Where each number lies in the flattened buffer. XLA fuses such an index into its gather."""
    count = setup.method.dense_terms + 1
    starts = slot(setup.scheme.ring, rows) * buffer.shape[1]
    offsets = 2 + (buffer.shape[1] - 2) // count * np.arange(count, dtype=np.int32)
    columns = source_columns(setup)[None, :, None] + offsets[None, None, :, None]
    return DenseSegment(starts + START, starts + END, starts[..., None, None] + columns)


def read_nodes(setup: Setup, buffer: Buffer, rows: Int[Array, "times edges"]) -> DenseSegment:
    """The segments in `rows`, each for just the node that its edge reads."""
    return DenseSegment(*(take(buffer.ravel(), own) for own in _places(setup, buffer, rows)))


def add_to_nodes(setup: Setup, buffer: Buffer, rows: Array, bar: DenseSegment) -> Buffer:
    """The transpose of `read_nodes`."""
    flat = buffer.ravel()
    for places, values in zip(_places(setup, buffer, rows), bar, strict=True):
        flat = lax.scatter_add(flat, places[..., None], values, _SCATTER, mode="promise_in_bounds")
    return flat.reshape(buffer.shape)


class NodeSites(NamedTuple):
    """When each edge reads."""

    in_history: Bool[Array, "times edges"]
    delayed: Float[Array, "times edges"]
    inside: Float[Array, "times edges"]
    """The `delayed` times, on the right side of any jump."""


def node_values(
    setup: Setup, segments: DenseSegment, sites: Callable[[], NodeSites], reach_history: Array
) -> Float[Array, "times edges width"]:
    """The nodes at those sites. They are a function, since what enters a branch must be stored."""
    system, _, problem = setup
    in_history, delayed, _ = sites()
    values = segments.value(jnp.where(in_history, segments.t0, delayed))

    def with_history() -> Array:
        in_history, delayed, inside = sites()
        latest = problem.start - round_off(problem.start)
        times = with_value(jnp.minimum(inside, latest), delayed)
        pairs = jnp.broadcast_arrays(times[..., None], source_columns(setup)[None])
        old = entries_at(lambda t: system.history(problem.params, t), *pairs)
        return jnp.where(in_history[..., None], old, values)

    return lax.cond(any_member(reach_history), with_history, lambda: values)
