"""`Fit.derive` for a linear fit, whose intervals come from its `ConfidenceRegion`.

The user's function is evaluated at once, wherever an interval of any level may need it. Calling it
later would go wrong in silence if it reads a variable that has changed since, such as a loop's.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial

import jax
import numpy as np
from jaxtyping import Float, PyTree

from .._inference.derived import Derived, LinearisedQuantity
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


def with_intervals_of(
    region: ConfidenceRegion,
    derived: Derived,
    quantity: LinearisedQuantity,
) -> LinearDerived:
    """`derived`, the result for `quantity`, with its intervals taken from `region`."""
    stderr = np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(derived.stderr)])
    quantities = region.tabulate(quantity.evaluate, quantity.values, quantity.slopes, stderr)
    return LinearDerived(**vars(derived), _ends=partial(region.quantity_ends, quantities))
