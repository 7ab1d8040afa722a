"""What a multi-start minimisation leaves behind, and the distinct local minima in it.

`_optimize` runs the descents. A fit keeps their ends in a `Search`, from which `Estimate` reads
the estimates and their rivals.
"""

from typing import NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._optimize.criterion import Box
from .._optimize.descent import Descent, Stop
from .._optimize.multistart import is_same_minimum

_COST_RESOLUTION = 100
"""Costs count as equal within this multiple of the objective's relative accuracy."""


class LocalMinimum(NamedTuple):
    """The end of a converged descent."""

    cost: float
    x: Float[np.ndarray, " p"]


class Search(eqx.Module):
    """The record of a minimisation over p fitted numbers.

    Attributes:
        best: The final state of the descent that won.
        start: The user's starting values.
        box: The bounds, and the relative accuracy of the objective.
        xs: Where the descent from each start ended.
        costs: The cost at each of those ends.
        stops: Why each descent ended, as a `Stop`.
    """

    best: Descent
    start: Float[Array, " p"]
    box: Box
    xs: Float[Array, "starts p"]
    costs: Float[Array, " starts"]
    stops: Int[Array, " starts"]

    def at_bound(self) -> Bool[Array, " p"]:
        """Which of the best values sit on one of their bounds."""
        return (self.best.x <= self.box.lower) | (self.best.x >= self.box.upper)

    def other_minima(self, best_is_flat: bool) -> list[LocalMinimum]:
        """The distinct local minima besides the best, in order of cost.

        If a parameter is not identifiable, descents end far apart on one flat ridge. So an end
        with the cost of the minimum before it is not a new one. That rule covers the best minimum
        only if `best_is_flat`: otherwise an equal cost elsewhere is a real second solution.
        """
        box = jax.tree.map(np.asarray, self.box)
        seen = [np.asarray(self.best.x)]
        minima = []
        previous_cost = float(self.best.point.cost) if best_is_flat else -np.inf
        for index in np.argsort(self.costs):
            x = np.asarray(self.xs[index])
            cost = float(self.costs[index])
            resolution = _COST_RESOLUTION * box.accuracy * abs(cost)
            same_cost = cost - previous_cost <= resolution
            if self.stops[index] != Stop.CONVERGED or same_cost:
                continue
            if not any(is_same_minimum(x, other, box) for other in seen):
                seen.append(x)
                minima.append(LocalMinimum(cost, x))
                previous_cost = cost
        return minima
