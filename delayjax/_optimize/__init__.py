"""Bounded minimisation in JAX, for every kind of fit. Nothing here knows of delays.

From the bottom up:

- `arrow`: a curvature that is block diagonal but for some shared parameters.
- `quadratic`: the linear algebra of one step inside bounds.
- `criterion`: what is minimised: a `Criterion`, and any `Term` that is added to it.
- `descent`: one local minimisation, by Levenberg-Marquardt or BFGS: `propose` and `update`.
- `host_loop`, `advance`: the loops around that pair, for many descents at a time.
- `multistart`: descents from many starts, to find the lowest local minimum.
- `training`: an optax optimiser in place of a descent.
- `budget`: two costs as one, by a weight or by a constraint on the first.
- `front`: the Pareto front between two costs.
- `implicit`: derivatives of a minimum with respect to the numbers of its problem.

Outside JAX's transformations the bookkeeping runs in NumPy, which compiles nothing. A value that
is annotated as an `Array` may then be a NumPy array; `array_module` picks the right functions.
"""
