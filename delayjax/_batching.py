"""Running one function on many members, in chunks, with progress."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from ._internals import is_untransformed

Member = Callable[[Any, Any], Any]
"""Takes what all members share and one member. It is hashed to find its compiled code."""


@contextmanager
def progress(label: str, total: int) -> Iterator[Callable[[int], Any]]:
    """A function that counts work done; a bar shows if it takes long and someone is watching."""
    watched = (sys.stderr is not None and sys.stderr.isatty()) or "ipykernel" in sys.modules
    if not (watched and is_untransformed()):
        yield lambda _: None
        return
    from tqdm import tqdm

    with tqdm(desc=label, total=total, delay=2, leave=False) as bar:
        yield bar.update


@partial(jax.jit, static_argnums=0)
def _map_chunk(function: Member, shared: Any, members: Any, real: Any) -> Any:
    """`function` on each member; those not marked `real` are padding, whose results are void."""
    one = jax.jit(partial(function, shared))
    if jax.default_backend() != "cpu":
        return jax.vmap(one)(members)
    # Members of a vectorised loop all wait for the slowest, so a CPU takes them in turn.
    types = jax.eval_shape(one, jax.tree.map(lambda array: array[0], members))

    def blank(_: Any) -> Any:
        return jax.tree.map(jnp.zeros_like, types)

    return lax.map(lambda item: lax.cond(item[1], one, blank, item[0]), (members, real))


def map_members(
    function: Member,
    shared: Any,
    members: Any,
    chunk: int,
    done: Callable[[int], Any] = lambda _: None,
) -> Any:
    """`function(shared, member)` for each member on the first axis of a pytree, stacked.

    Every chunk has the same size, so one compilation serves any number of members. Outside a
    transformation the results are NumPy arrays.
    """
    size = len(jax.tree.leaves(members)[0])
    if not is_untransformed():
        return _map_chunk(function, shared, members, np.ones(size, bool))
    members, parts = jax.tree.map(np.asarray, members), []
    for first in range(0, size, chunk):
        index = np.arange(first, first + chunk)
        count = min(chunk, size - first)
        padded = jax.tree.map(partial(np.take, indices=index, axis=0, mode="clip"), members)
        results = _map_chunk(function, shared, padded, index < size)
        parts.append(jax.tree.map(lambda array, count=count: np.asarray(array)[:count], results))
        done(count)
    return jax.tree.map(lambda *arrays: np.concatenate(arrays), *parts)
