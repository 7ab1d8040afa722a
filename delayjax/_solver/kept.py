"""The first steps of a solve, kept so that `Solution.evaluate` need not integrate again."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PyTree

from .._jax.arrays import padded_size
from .._jax.programs import compiled
from .._jax.trees import Skeleton
from .._model.model import history_at
from .history.buffer import END, START
from .methods.interface import dense_basis
from .problem.layout import Layout
from .status import Code, Outcome

_ROWS = 256
_MOST_NUMBERS = 2**19


def rows_to_keep(shape: tuple[int, int]) -> int:
    """Of a history buffer of this shape. Every solve pays for copying them."""
    return min(_ROWS, shape[0], _MOST_NUMBERS // shape[1])


def _history(skeleton: Skeleton, states: Layout, arrays: Sequence[ArrayLike], ts: Array) -> Array:
    model = skeleton.fill(arrays)
    return jax.vmap(lambda t: states.flatten(history_at(model, t), "history"))(jnp.asarray(ts))


class KeptSteps(NamedTuple):
    """The top of a history buffer, and the outcome of the very solve that filled it."""

    rows: Float[Array, "rows width"]
    outcome: Array

    def reaches(self, times: np.ndarray) -> bool:
        """Whether these rows are the whole solve, and it got to all of these times."""
        code, end, terminated, _, steps, *_ = Outcome.unpack(np.asarray(self.outcome))
        is_whole = code == Code.OK and not terminated and steps < len(self.rows)
        return bool(is_whole and np.isfinite(times).all() and (times <= end).all())

    def states_at(
        self,
        times: np.ndarray,
        like: PyTree[Array],
        skeleton: Skeleton,
        arrays: Sequence[ArrayLike],
    ) -> PyTree[Array]:
        """As `history/sampling.py` reads them. `like` has some states, with time first."""
        states = Layout.of(jax.tree.map(lambda x: np.zeros(x.shape[1:], x.dtype), like), "history")
        steps = int(Outcome.unpack(np.asarray(self.outcome)).steps)
        rows = np.asarray(self.rows)[: steps + 1]
        ts = times.ravel()
        start = rows[0, START]
        tie = 4 * np.finfo(ts.dtype).eps * np.maximum(abs(ts), abs(start))
        index = np.searchsorted(rows[1:, START], ts + tie, side="right")
        own = rows[index]
        terms = own[:, 2:].reshape(ts.size, -1, states.size)
        length = own[:, END] - own[:, START]
        shares = np.where(length > 4 * tie, ts - own[:, START], 0) / np.where(length > 0, length, 1)
        weights = np.array([basis(shares) for basis in dense_basis(terms.shape[1] - 1)])
        flat = terms[:, 0] + length[:, None] * np.einsum("kt,tkn->tn", weights, terms[:, 1:])
        if (early := index == 0).any():
            padded = np.resize((ts + tie)[early], padded_size(int(early.sum()), 64))
            flat[early] = np.asarray(compiled(_history, skeleton, states)(arrays, padded))[
                : early.sum()
            ]
        return jax.device_put(states.unflatten(flat.astype(ts.dtype).reshape(*times.shape, -1)))
