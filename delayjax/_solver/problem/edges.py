"""Reading a model's `edges()`, and finding each node's numbers in the flat state."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PyTree

from ..._model.edges import Edges
from ..._model.model import Model, setting
from .layout import Layout
from .model_errors import passed_code_that_reads


class Network(NamedTuple):
    """A model's edges, as vectors."""

    delays: Float[Array, " edges"]
    sources: Int[Array, " edges"]
    shape: tuple[int, ...]
    """That in which the model gave them."""
    node: Layout
    """That of one node's part of the state."""
    columns: Int[np.ndarray, "nodes width"]
    """Where each node's numbers lie in the flat state."""

    def unflatten(self, values: Float[Array, "edges width"]) -> PyTree:
        """`ctx.edges`."""
        return self.node.unflatten(values.reshape(*self.shape, self.node.size))

    def pick(self, lagged: Float[Array, "edges n"]) -> Float[Array, "edges width"]:
        """Of the whole state at each edge's delay, the node that the edge reads."""
        columns = jnp.asarray(self.columns)[self.sources]
        return jnp.take_along_axis(lagged, columns, axis=1, mode="clip")

    def as_plain_delays(self) -> Float[Array, " edges"]:
        """The delays, with NaN for an edge that has no source, so that a solve refuses it."""
        exists = (self.sources >= 0) & (self.sources < len(self.columns))
        return jnp.where(exists, self.delays, jnp.nan)


def read_edges(model: Model) -> Edges | None:
    """The model's `edges()`. Anything else of that name is the user's own affair."""
    try:
        found = setting(model, "edges")
    except Exception as error:
        # An unrelated method may need arguments, say. One that builds `Edges` is meant for us.
        if passed_code_that_reads(error, "Edges"):
            raise
        return None
    if isinstance(found, list | tuple) and any(isinstance(entry, Edges) for entry in found):
        raise TypeError("edges() must return one delayjax.Edges. Join their delays and sources.")
    return found if isinstance(found, Edges) else None


def _node_columns(states: Layout, n_nodes: int) -> Int[np.ndarray, "nodes width"]:
    """See `Network.columns`."""
    blocks = []
    first = 0
    for leaf, shape in enumerate(states.shapes):
        size = math.prod(shape)
        for _ in range(states.count_parts(leaf)):
            blocks.append(first + np.arange(size).reshape(n_nodes, -1))
            first += size
    return np.concatenate(blocks, axis=1).astype(np.int32)


def _count_nodes(states: Layout) -> int:
    first_axes = {shape[:1] for shape in states.shapes}
    if len(first_axes) > 1 or first_axes == {()}:
        raise ValueError(
            "With edges(), the first axis of every leaf of the state must count the nodes, but the "
            f"state is {states}."
        )
    return states.shapes[0][0]


def _dense_sources(shape: tuple[int, ...], n_nodes: int) -> Int[Array, "*edges"]:
    """The default sources: each edge reads the node of its index on the last axis."""
    if shape[-1:] != (n_nodes,):
        raise ValueError(
            f"The delays of Edges have the shape {shape}, but their last axis must count the "
            f"{n_nodes} nodes of the state. For a sparse network, give sources too."
        )
    return jax.lax.broadcasted_iota(jnp.int32, shape, dimension=len(shape) - 1)


def read_network(model: Model, states: Layout) -> Network | None:
    """The model's edges, checked against its state."""
    edges = read_edges(model)
    if edges is None:
        return None

    n_nodes = _count_nodes(states)
    shape = edges.delays.shape
    sources = _dense_sources(shape, n_nodes) if edges.sources is None else edges.sources
    node_shapes = tuple(leaf_shape[1:] for leaf_shape in states.shapes)
    return Network(
        delays=jnp.ravel(edges.delays),
        sources=jnp.ravel(sources).astype(jnp.int32),
        shape=shape,
        node=Layout(states.structure, node_shapes, states.complex_leaves),
        columns=_node_columns(states, n_nodes),
    )
