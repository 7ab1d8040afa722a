"""The ways to fit a problem: minimising, and predicting from the result.

- `interface`: `Estimator`, and what its methods take and give.
- `registry`: which estimator the keywords of `fit` choose.
- `by_descent`: an estimator for any cost that is written in JAX. Start here to add one.
- `trade_off`: how that deals with an objective of two costs.
- `single_shooting`: the default, which solves the model once from its history.
- `failed`: what stands in for an estimator that could not begin.

The estimator of whole paths is large enough for a folder of its own, `../paths/`.
"""
