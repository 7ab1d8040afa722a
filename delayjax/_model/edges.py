"""`Edges`: the connections of a network, each with a delay of its own."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from .._jax.arrays import array_module, as_floats


class Edges(eqx.Module):
    """A delay for each edge of a network. Return it from a model's `edges()`.

    An edge reads one node, and the nodes are the first axis of each leaf of the state. A step costs
    in proportion to the edges.

    Args:
        delays: Constant, and not negative. By default the last axis counts the nodes, so that
            `ctx.edges[i, j]` is node j at `t - delays[i, j]`.
        sources: For a sparse network, integers shaped like `delays`. `ctx.edges[e]` is then node
            `sources[e]` at `t - delays[e]`.

    Raises:
        TypeError: If `delays` is a function, or `sources` holds anything but integers.
        ValueError: If their shapes differ.

    Example:
        With `Edges(lengths / speed)`, the input of each node is `(weights * ctx.edges).sum(1)`.
    """

    delays: Float[Array, "*edges"]
    sources: Int[Array, "*edges"] | None

    def __init__(
        self, delays: Float[ArrayLike, "*edges"], sources: Int[ArrayLike, "*edges"] | None = None
    ) -> None:
        if callable(delays):
            raise TypeError("The delays of Edges must be numbers. Put one that varies in delays().")
        self.delays = as_floats(delays, "The delays of Edges")
        self.sources = None if sources is None else _read_sources(sources, self.delays.shape)


def _read_sources(sources: ArrayLike, shape: tuple[int, ...]) -> Int[Array, "*edges"]:
    nodes = array_module(sources).asarray(sources)
    # An empty list makes an array of floats.
    if nodes.size and not jnp.issubdtype(nodes.dtype, np.integer):
        raise TypeError(f"The sources of Edges must be integers, got {nodes.dtype}.")
    if nodes.shape != shape:
        raise ValueError(
            f"Edges has delays of shape {shape}, but sources of shape {nodes.shape}. Give one of "
            "each for every edge."
        )
    return nodes
