"""Reading single nodes from the history buffer, and adding cotangents back in their places.

An edge of a network needs one node of a row, and a whole row for each edge would cost the square of
the network's size or more.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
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
from .buffer import END, FIRST_TERM, START, Buffer, stored_state_size, terms_per_row
from .segment import DenseSegment

_INTO_SINGLE_NUMBERS = lax.ScatterDimensionNumbers(
    update_window_dims=(), inserted_window_dims=(0,), scatter_dims_to_operand_dims=(0,)
)
"""A scatter that updates one entry of a vector for each index."""


def source_columns(setup: Setup) -> Int[Array, "edges width"]:
    """Where in the state each edge finds its node's numbers, and then those of any tangent."""
    edges = setup.system.edges
    sources = setup.problem.edge_sources
    assert edges is not None and sources is not None

    columns = edges.columns
    if setup.system.has_error_tangent:
        columns = np.concatenate([columns, columns + setup.state_size], axis=1)
    return take(columns, sources)


def _flat_indices(setup: Setup, buffer: Buffer, rows: Array) -> DenseSegment:
    """Where each number lies in the flattened buffer. XLA fuses such an index into its gather."""
    row_starts = slot(setup.scheme.ring, rows) * buffer.shape[1]
    terms = np.arange(terms_per_row(setup), dtype=np.int32)
    term_starts = FIRST_TERM + stored_state_size(setup, buffer) * terms
    # The axes are the times, the edges, the terms and the numbers of a node.
    columns = source_columns(setup)[None, :, None] + term_starts[None, None, :, None]
    return DenseSegment(
        t0=row_starts + START, t1=row_starts + END, terms=row_starts[..., None, None] + columns
    )


def read_nodes(setup: Setup, buffer: Buffer, rows: Int[Array, "times edges"]) -> DenseSegment:
    """The segments in `rows`, each for just the node that its edge reads."""
    indices = _flat_indices(setup, buffer, rows)
    return jax.tree.map(lambda index: take(buffer.ravel(), index), indices)


def add_to_nodes(setup: Setup, buffer: Buffer, rows: Array, bar: DenseSegment) -> Buffer:
    """The transpose of `read_nodes`, added to `buffer`."""
    flat = buffer.ravel()
    for index, values in zip(_flat_indices(setup, buffer, rows), bar, strict=True):
        flat = lax.scatter_add(
            flat, index[..., None], values, _INTO_SINGLE_NUMBERS, mode="promise_in_bounds"
        )
    return flat.reshape(buffer.shape)


class NodeSites(NamedTuple):
    """The times at which each edge reads its node."""

    in_history: Bool[Array, "times edges"]
    delayed: Float[Array, "times edges"]
    inside: Float[Array, "times edges"]
    """The `delayed` times, moved to the correct side of any jump."""


def node_values(
    setup: Setup, segments: DenseSegment, sites: Callable[[], NodeSites], reaches_history: Array
) -> Float[Array, "times edges width"]:
    """The nodes at some sites, from their `segments` or from the model's history.

    `sites` is a function, so that the branch for the history can work them out for itself. An array
    that entered the branch would have to be stored.
    """
    problem = setup.problem
    site = sites()
    values = segments.value(jnp.where(site.in_history, segments.t0, site.delayed))

    def history(t: Array) -> Array:
        return setup.system.history(problem.params, t)

    def with_history() -> Array:
        site = sites()
        latest = problem.start - round_off(problem.start)
        times = with_value(jnp.minimum(site.inside, latest), site.delayed)
        times, columns = jnp.broadcast_arrays(times[..., None], source_columns(setup)[None])
        old_values = entries_at(history, times, columns)
        return jnp.where(site.in_history[..., None], old_values, values)

    return lax.cond(any_member(reaches_history), with_history, lambda: values)
