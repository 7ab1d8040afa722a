"""A model's outputs and their derivatives, at given numbers and times.

- `interface`: `Predictor`, which is all that the rest of the fitting code sees of a model.
- `solver`: `Solver`, the only caller of the solver. It knows the gradient routes and step limits.
- `model`: the predictor that solves a user's model, with one program for all fits of it.
"""
