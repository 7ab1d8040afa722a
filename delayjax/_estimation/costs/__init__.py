"""The optimiser's criterion for a fit.

- `experiment`: one experiment's cost, from its predictor and the objective.
- `total`: the sum of the experiments' costs, whatever kind of criterion each is.
"""
