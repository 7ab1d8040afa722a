"""`Fit.derive` for a linear fit, whose intervals come from its `ConfidenceRegion`.

The user's function is evaluated at once, wherever an interval of any level may need it. Calling it
later would go wrong in silence if it reads a variable that has changed since, such as a loop's.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial

import jax
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float, PyTree

from .._inference.derived import Derived, Quantity, as_floats, linearise
from ._intervals import ConfidenceRegion


@dataclass(frozen=True, repr=False)
class LinearDerived(Derived):
    """The result of `linear.Fit.derive`."""

    _ends: Callable[[float], Float[np.ndarray, "2 quantities"]] = field(kw_only=True)
    """For a confidence level, the intervals of the flattened values."""

    def interval(self, level: float = 0.95) -> PyTree[np.ndarray]:
        """Low and high, with the same allowances as `linear.Fit.interval`. It may be lopsided."""
        ends = self._ends(level)
        leaves, structure = jax.tree.flatten(self.value)
        starts = np.cumsum([leaf.size for leaf in leaves])[:-1]
        parts = [
            part.reshape(2, *leaf.shape).astype(leaf.dtype)
            for part, leaf in zip(np.split(ends, starts, axis=1), leaves, strict=True)
        ]
        return jax.tree.unflatten(structure, parts)


def _evaluator(
    function: Quantity, model_at: Callable[[Array], PyTree], x: np.ndarray
) -> Callable[[np.ndarray], np.ndarray]:
    """Gives the function's flat values at any parameters, and NaN where it raises."""

    def flat_values(x: Array) -> Array:
        values, _ = ravel_pytree(as_floats(function(model_at(x))))
        return values

    run = jax.jit(flat_values)
    try:
        size = run(x).size
    except (TypeError, IndexError):  # the function needs to know its numbers
        run = flat_values
        size = run(jax.device_put(x)).size

    def evaluate(point: np.ndarray) -> np.ndarray:
        # Some points lie far outside any usual interval, where a simulation may well fail.
        try:
            return np.asarray(run(jax.device_put(point.astype(x.dtype))), float)
        except (ValueError, RuntimeError):
            return np.full(size, np.nan)

    return evaluate


def with_intervals_of(
    region: ConfidenceRegion,
    derived: Derived,
    function: Quantity,
    model_at: Callable[[Array], PyTree],
) -> LinearDerived:
    """`derived`, the result for `function`, with its intervals taken from `region`."""
    linearised = linearise(function, model_at, jax.device_put(region.x))
    stderr = np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(derived.stderr)])
    evaluate = _evaluator(function, model_at, region.x)
    quantities = region.tabulate(evaluate, linearised.values, linearised.slopes, stderr)
    return LinearDerived(**vars(derived), _ends=partial(region.quantity_ends, quantities))
