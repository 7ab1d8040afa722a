"""`Predictor`: one experiment's outputs, as a function of its model's fitted numbers.

Only `solve` is required. The derivatives and the compiled forms follow from it, so a closed form
can stand in for the solver.
"""

import abc
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, PyTree

from ..._jax.arrays import columns, float_dtype, join_members, pad_rows, padded_size, take_members
from ..._jax.batch_program import BatchProgram
from ..._jax.members import map_members
from ..._jax.programs import jit_with_static
from ..._jax.trees import LightModule
from ..._optimize.criterion import LARGEST_BATCH
from ..._solver.status import Outcome
from ..data.samples import Outputs

_FEWEST_TIMES = 64
_NUMBERS_IN_A_BATCH = 2**16
"""About the most entries of Jacobians that one call gives, so that they stay in the cache."""
FEW_NUMBERS = 8
"""Fits of up to so many numbers of one model run the same program."""
_MOST_REPEATED_STEPS = 10**6
"""Times the states. Beyond it, compiling for more times is quicker than solving in parts."""

PackedOutcome = Float[Array, "7"]
"""How a solve ended; see `_solver.status.Outcome`. Zeros mean success."""


class Solved(NamedTuple):
    """The states and the outputs at some times."""

    xs: PyTree[Float[Array, "times ..."]]
    ys: Outputs
    outcome: PackedOutcome

    @staticmethod
    def exactly(ys: Outputs) -> "Solved":
        """For a closed form, which can't fail and has no state but its output."""
        return Solved(ys, ys, jnp.zeros(len(Outcome._fields), float_dtype()))


class Linearised(NamedTuple):
    """`Solved`, with the derivatives of the outputs with respect to the fitted numbers."""

    xs: PyTree[Float[Array, "times ..."]]
    ys: Outputs
    tangents: PyTree[Float[Array, "p times ..."]]
    outcome: PackedOutcome

    def jacobian(self) -> Float[np.ndarray, "times outputs p"]:
        """The tangents of the flat outputs, for known numbers."""
        size = len(jax.tree.leaves(self.tangents)[0])
        return np.stack([columns(take_members(self.tangents, k)) for k in range(size)], axis=-1)


class CostGradients(NamedTuple):
    """The outputs, and the gradient of each of some costs of them."""

    ys: Outputs
    gradients: Float[Array, "costs p"]
    outcome: PackedOutcome


CostsOfOutputs = Callable[[Outputs], Float[Array, " costs"]]
"""It must be a pytree, such as a `jax.tree_util.Partial`."""

BatchPredictor = Callable[[np.ndarray, np.ndarray, Bool[np.ndarray, " members"]], Linearised]
"""From a row of numbers and of times for each member, and which are wanted, to their Jacobians.

The tangents may be followed by further ones of zero.
"""


class BatchShape(NamedTuple):
    """How many members, each with how many times, one call of a compiled predictor takes."""

    n_members: int
    n_times: int

    @staticmethod
    def of(n_times: int, n_outputs: int, n_fitted: int) -> "BatchShape":
        """Sizes are rounded up, so that similar fits get the same shape."""
        n_times = padded_size(n_times, _FEWEST_TIMES)
        entries = n_times * max(n_outputs, 1) * max(n_fitted, FEW_NUMBERS)
        return BatchShape(min(max(_NUMBERS_IN_A_BATCH // entries, 1), LARGEST_BATCH), n_times)


def linearise_by_autodiff(solve: Callable[[Array], Solved], x: Array, mode: Callable) -> Linearised:
    """`mode` is `jax.jacfwd` or `jax.jacrev`."""

    def outputs(x: Array) -> tuple[Outputs, Solved]:
        solved = solve(x)
        return solved.ys, solved

    jacobian, solved = mode(outputs, has_aux=True)(x)
    tangents = jax.tree.map(lambda leaf: jnp.moveaxis(leaf, -1, 0), jacobian)
    return Linearised(solved.xs, solved.ys, tangents, solved.outcome)


def pull_back_by_autodiff(
    solve: Callable[[Array], Solved], x: Array, costs: CostsOfOutputs
) -> CostGradients:
    """By reverse mode, with one solve for all the costs."""

    def outputs(x: Array) -> tuple[Outputs, Array]:
        solved = solve(x)
        return solved.ys, solved.outcome

    ys, pull_back, outcome = jax.vjp(outputs, x, has_aux=True)
    gradients = lax.map(lambda weights: pull_back(weights)[0], jax.jacrev(costs)(ys))
    return CostGradients(ys, gradients, outcome)


class Predictor(LightModule):
    """Outputs, Jacobian and pull-back at given numbers `x` and times `ts`. It is a pytree."""

    # In JAX, for any transformation

    @abc.abstractmethod
    def solve(self, x: Float[Array, " p"], ts: Float[Array, " times"]) -> Solved:
        """The states and outputs. A failure gives NaN, and says why in its outcome."""

    def linearise(self, x: Float[Array, " p"], ts: Float[Array, " times"]) -> Linearised:
        """The same with the Jacobian of the outputs."""
        return linearise_by_autodiff(lambda x: self.solve(x, ts), x, jax.jacfwd)

    def pull_back(self, x: Float[Array, " p"], ts: Array, costs: CostsOfOutputs) -> CostGradients:
        """The gradients of some costs of the outputs, at a price that doesn't grow with p."""
        return pull_back_by_autodiff(lambda x: self.solve(x, ts), x, costs)

    # Compiled, for known numbers

    def for_batches(self) -> BatchPredictor:
        """`linearise`, ready for many calls with one `BatchShape`."""
        program = BatchProgram(_model_jacobian, self)
        return lambda xs, ts, wanted: program((xs, ts), wanted)

    def solved_at(self, x: Float[np.ndarray, " p"], ts: Float[np.ndarray, " n"]) -> Solved:
        """`solve` at any number of times, as NumPy arrays."""
        times = pad_rows(ts.astype(float_dtype()), padded_size(ts.size, _FEWEST_TIMES), ts.max())
        solved = jax.tree.map(np.asarray, _model_outputs(self, x, times))
        xs, ys = take_members((solved.xs, solved.ys), slice(ts.size))
        return Solved(xs, ys, solved.outcome)

    def linearised_at(self, x: np.ndarray, ts: np.ndarray, shape: BatchShape) -> Linearised:
        """`linearise` at any number of times, as NumPy arrays, mostly by a fit's own program."""
        linearise = self.for_batches()
        if ts.size > shape.n_times:
            end = _in_parts(linearise, x, ts.max()[None], shape)
            work = Outcome.unpack(end.outcome).steps * columns(end.xs).size
            if work * ts.size / shape.n_times > _MOST_REPEATED_STEPS:
                shape = BatchShape(n_members=1, n_times=padded_size(ts.size, _FEWEST_TIMES))
        return _in_parts(linearise, x, ts, shape)

    def outputs_for_each(
        self, xs: Array, ts: Array | np.ndarray
    ) -> Float[np.ndarray, "members times outputs"]:
        """The flat outputs for each row of `xs`, on all cores or devices."""
        return map_members(_flat_outputs, (self, ts), xs)


def _model_jacobian(predictor: Predictor, member: tuple[Array, Array]) -> Linearised:
    return predictor.linearise(*member)


@jit_with_static(0)
def _model_outputs(predictor: Predictor, x: Array | np.ndarray, ts: Array | np.ndarray) -> Solved:
    return predictor.solve(jnp.asarray(x), jnp.asarray(ts))


def _flat_outputs(shared: tuple[Predictor, Array], x: Array) -> Array:
    predictor, ts = shared
    return columns(predictor.solve(x, ts).ys)


def _in_parts(
    linearise: BatchPredictor, x: np.ndarray, ts: np.ndarray, shape: BatchShape
) -> Linearised:
    """Each member of the batch takes a part of the times."""
    # Every part ends with the last time of all, so that they have the same mesh.
    part_length = shape.n_times if ts.size <= shape.n_times else shape.n_times - 1
    n_parts = -(-ts.size // part_length)
    n_rows = -(-n_parts // shape.n_members) * shape.n_members
    times = np.full((n_rows, shape.n_times), ts.max(), float_dtype())
    times[:n_parts, :part_length] = pad_rows(ts, n_parts * part_length, ts.max()).reshape(
        n_parts, -1
    )

    xs = np.tile(np.asarray(x, float_dtype()), (shape.n_members, 1))
    batches = np.arange(n_rows).reshape(-1, shape.n_members)
    parts = join_members([linearise(xs, times[rows], rows < n_parts) for rows in batches])

    def joined(leaf: np.ndarray) -> np.ndarray:
        return np.concatenate(leaf[:n_parts, :part_length])[: ts.size]

    def joined_tangents(leaf: np.ndarray) -> np.ndarray:
        return joined(leaf[:, : x.size].swapaxes(1, 2)).swapaxes(0, 1)

    worst = np.argmax(Outcome.unpack(parts.outcome[:n_parts]).code)
    return Linearised(
        xs=jax.tree.map(joined, parts.xs),
        ys=jax.tree.map(joined, parts.ys),
        tangents=jax.tree.map(joined_tangents, parts.tangents),
        outcome=parts.outcome[worst],
    )
