"""The cost of some outputs. No code outside this folder asks which objective it has.

- `interface`: `Objective`, the base class. Start here to add one.

The public objectives:

- `least_squares`, `likelihood/`, `cost`, `mean_variance`, `min_variance`

What they are built from:

- `sum_of_squares`: a base class that derives the Gauss-Newton curvature from residuals.
- `error_moments`: the mean and the variance of the squared error, as two costs.
- `diagnostics`: what is reported with each cost.
- `advice`: the findings and remedies that objectives share.

How the rest of the code uses them:

- `scoring`: from one experiment's outputs to the optimiser's point.
- `by_value`: an objective's derivatives with respect to each output value, for fitted paths.
- `saving`: the table of objectives that a saved fit can name.
"""

from .interface import Objective
from .least_squares import LeastSquares

__all__ = ["LeastSquares", "Objective"]
