"""Explicit Runge-Kutta methods, given by their Butcher tableau."""

from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, PyTree

from .interface import LeapGuard, Method, StageEquations, StageSolution

Rows = Sequence[Sequence[float] | np.ndarray] | np.ndarray
"""Weights of the stage slopes. A row may leave out its trailing zeros."""


def as_matrix(rows: Rows, stages: int) -> np.ndarray:
    """The rows, padded with zeros to a column for each stage."""
    matrix = np.zeros((len(rows), stages))
    for index, row in enumerate(rows):
        matrix[index, : len(row)] = row
    return matrix


def hermite_rows(weights: Sequence[float] | np.ndarray, end_stage: int) -> np.ndarray:
    """The rows of c1, c2 and c3 for the cubic that matches value and slope at both ends.

    Args:
        weights: Those of the new state, the tableau's b, with one for each stage.
        end_stage: The index of the stage that evaluates the slope at the new state.
    """
    b = np.asarray(weights, float)
    single_slopes = np.eye(b.size)
    start_slope = single_slopes[0]
    end_slope = single_slopes[end_stage]
    return np.array([b, start_slope - b, 2 * b - start_slope - end_slope])


class ExplicitRungeKutta(Method):
    """An embedded explicit pair.

    Args:
        order: See `Method`.
        error_order: See `Method`. For a pair p(p - 1) it is p.
        nodes: The tableau's c.
        stages: The tableau's A, a row for each stage; the first is empty.
        dense: A row for each of c1, c2, ... of the dense output.
        errors: A row for each error estimate: b less the embedded method's weights.
        guard: See `LeapGuard`.
    """

    def __init__(
        self,
        *,
        order: int,
        error_order: int,
        nodes: Sequence[float],
        stages: Rows,
        dense: Rows,
        errors: Rows,
        guard: LeapGuard | None = None,
    ) -> None:
        if len(stages) != len(nodes) or len(dense) < 3:
            raise ValueError("A tableau needs a row of stages for each node, and 3 dense rows.")
        self.order = order
        self.error_order = error_order
        self.dense_terms = len(dense)
        self.nodes = np.array(nodes, float)
        self.guard = guard
        self._weights = as_matrix([*stages, *dense, *errors], len(nodes))

    def step(self, equations: StageEquations) -> StageSolution:
        """The stages are a loop, so that the dynamics are compiled once and not for each."""
        x0 = equations.x0
        stage_count = self.nodes.size
        weights = self._weights.astype(x0.dtype)

        # `sums` has a column for each row of the tableau. A stage reads its own column, and adds
        # its slope to all that will need it, which spares storing the slopes.
        def stage(sums: Array, item: PyTree[Array]) -> tuple[Array, PyTree]:
            index, weights_of_slope, t, args = item
            own_sum = lax.dynamic_index_in_dim(
                sums, index, axis=1, keepdims=False, allow_negative_indices=False
            )
            slope, aux = equations.slope(t, x0 + equations.length * own_sum, args)
            return sums + slope[:, None] * weights_of_slope[None], aux

        indices = np.arange(stage_count, dtype=np.int32)
        items = indices, weights.T, equations.times, equations.args
        zeros = jnp.zeros((x0.size, len(weights)), x0.dtype)
        sums, aux = lax.scan(stage, zeros, items)

        # After the stages' own sums come the dense terms, and then the error estimates.
        results = sums.T[stage_count:]
        return StageSolution(
            dense=results[: self.dense_terms], errors=results[self.dense_terms :], aux=aux
        )
