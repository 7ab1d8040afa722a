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
    """A model's edges, in one row."""

    delays: Float[Array, " edges"]
    sources: Int[Array, " edges"]
    shape: tuple[int, ...]
    """That in which the model gave them."""
    node: Layout
    columns: Int[np.ndarray, "nodes width"]
    """Where each node's numbers lie in the flat state."""

    def unflatten(self, values: Float[Array, "edges width"]) -> PyTree:
        """`ctx.edges`."""
        return self.node.unflatten(values.reshape(*self.shape, self.node.size))

    def pick(self, lagged: Float[Array, "edges n"]) -> Float[Array, "edges width"]:
        """Of the whole state at each edge's delay, the node that the edge reads."""
        return jnp.take_along_axis(lagged, jnp.asarray(self.columns)[self.sources], 1, mode="clip")

    def as_plain_delays(self) -> Float[Array, " edges"]:
        """The delays, with NaN for an edge that has no source, so that a solve refuses it."""
        exists = (self.sources >= 0) & (self.sources < len(self.columns))
        return jnp.where(exists, self.delays, jnp.nan)


def read_edges(model: Model) -> Edges | None:
    """The model's `edges()`. Anything else of that name is the user's own affair."""
    try:
        found = setting(model, "edges")
    except Exception as error:
        if passed_code_that_reads(error, "Edges"):
            raise
        return None
    if isinstance(found, list | tuple) and any(isinstance(entry, Edges) for entry in found):
        raise TypeError("edges() must return one delayjax.Edges. Join their delays and sources.")
    return found if isinstance(found, Edges) else None


def _node_columns(states: Layout, nodes: int) -> np.ndarray:
    blocks = []
    first = 0
    for leaf, shape in enumerate(states.shapes):
        for _ in range(2 if leaf in states.complex_leaves else 1):
            blocks.append(first + np.arange(math.prod(shape)).reshape(nodes, -1))
            first += math.prod(shape)
    return np.concatenate(blocks, axis=1).astype(np.int32)


def read_network(model: Model, states: Layout) -> Network | None:
    """The model's edges, checked against its state."""
    if (edges := read_edges(model)) is None:
        return None
    counts = {shape[:1] for shape in states.shapes}
    if len(counts) > 1 or counts == {()}:
        raise ValueError(
            "With edges(), the first axis of every leaf of the state must count the nodes, but the "
            f"state is {states}."
        )
    nodes = states.shapes[0][0]
    shape = edges.delays.shape
    sources = edges.sources
    if sources is None:
        if shape[-1:] != (nodes,):
            raise ValueError(
                f"The delays of Edges have the shape {shape}, but their last axis must count the "
                f"{nodes} nodes of the state. For a sparse network, give sources too."
            )
        sources = jax.lax.broadcasted_iota(jnp.int32, shape, len(shape) - 1)
    node = Layout(states.structure, tuple(own[1:] for own in states.shapes), states.complex_leaves)
    flat = jnp.ravel(edges.delays), jnp.ravel(sources).astype(jnp.int32)
    return Network(*flat, shape, node, _node_columns(states, nodes))
