"""The first steps of a solve, kept so that `Solution.evaluate` need not integrate again.

To integrate again it would have to compile a second solver, which takes seconds, whereas copying
these rows adds no measurable time to a small solve. They are read with NumPy, so that only the
model's history is ever compiled, and only for times before the start.
"""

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
from .history.buffer import END, FIRST_TERM, START
from .methods.interface import dense_basis
from .problem.layout import Layout
from .status import Code, Outcome

_MOST_ROWS = 256
_MOST_NUMBERS = 2**19
FEWEST_PADDED_TIMES = 64
"""`evaluate` pads its times, so that calls with different numbers of them share a compilation."""


def rows_to_keep(buffer_shape: tuple[int, int]) -> int:
    """How many rows of the history buffer to keep. Every plain solve pays for copying them."""
    rows, width = buffer_shape
    return min(_MOST_ROWS, rows, _MOST_NUMBERS // width)


def _flat_history(
    skeleton: Skeleton, layout: Layout, arrays: Sequence[ArrayLike], ts: Array
) -> Float[Array, "times n"]:
    model = skeleton.fill(arrays)

    def at(t: Array) -> Array:
        return layout.flatten(history_at(model, t), "history")

    return jax.vmap(at)(jnp.asarray(ts))


def _history_values(
    skeleton: Skeleton, layout: Layout, arrays: Sequence[ArrayLike], ts: np.ndarray
) -> Float[np.ndarray, "times n"]:
    padded = np.resize(ts, padded_size(ts.size, FEWEST_PADDED_TIMES))
    values = compiled(_flat_history, skeleton, layout)(arrays, padded)
    return np.asarray(values)[: ts.size]


def _dense_values(
    rows: np.ndarray, ts: np.ndarray, round_off: np.ndarray, state_size: int
) -> Float[np.ndarray, "times n"]:
    """`DenseSegment.value` in NumPy, for each time and the row of the buffer that holds it."""
    terms = rows[:, FIRST_TERM:].reshape(ts.size, -1, state_size)
    x0 = terms[:, 0]
    coefficients = terms[:, 1:]

    length = rows[:, END] - rows[:, START]
    elapsed = np.where(length > 4 * round_off, ts - rows[:, START], 0)
    fraction = elapsed / np.where(length > 0, length, 1)

    weights = np.array([basis(fraction) for basis in dense_basis(coefficients.shape[1])])
    return x0 + length[:, None] * np.einsum("kt,tkn->tn", weights, coefficients)


class KeptSteps(NamedTuple):
    """The first rows of a history buffer, and the outcome of the very solve that filled it."""

    rows: Float[Array, "rows width"]
    outcome: Array

    def reaches(self, times: np.ndarray) -> bool:
        """Whether these rows are the whole solve, and it got to all of these times."""
        outcome = Outcome.unpack(np.asarray(self.outcome))
        if outcome.code != Code.OK or outcome.entry:  # it failed, or met a terminal event
            return False
        if outcome.steps >= len(self.rows):
            return False
        return bool(np.isfinite(times).all() and (times <= outcome.time).all())

    def states_at(
        self,
        times: np.ndarray,
        like: PyTree[Array],
        skeleton: Skeleton,
        arrays: Sequence[ArrayLike],
    ) -> PyTree[Array]:
        """The states at `times`, as `history/sampling.py` reads them.

        Args:
            times: Of any shape. `reaches` must hold for them.
            like: Some states with time on the first axis, which lend their structure.
            skeleton: With `arrays`, the model, whose history serves times before the start.
        """
        one_state = jax.tree.map(lambda x: np.zeros(x.shape[1:], x.dtype), like)
        layout = Layout.of(one_state, "history")
        steps = int(Outcome.unpack(np.asarray(self.outcome)).steps)
        rows = np.asarray(self.rows)[: steps + 1]

        # A time on a breakpoint counts as after it.
        ts = times.ravel()
        start = rows[0, START]
        round_off = 4 * np.finfo(ts.dtype).eps * np.maximum(abs(ts), abs(start))
        just_after = ts + round_off
        index = np.searchsorted(rows[1:, START], just_after, side="right")
        flat = _dense_values(rows[index], ts, round_off, layout.size)

        in_history = index == 0
        if in_history.any():
            flat[in_history] = _history_values(skeleton, layout, arrays, just_after[in_history])

        flat = flat.astype(ts.dtype).reshape(*times.shape, -1)
        return jax.device_put(layout.unflatten(flat))  # pyright: ignore[reportArgumentType]
