"""Fitting delay models to measurements. `docs/internals.md` follows one fit through these files.

What to fit:

- `data/`: measurements and their distributions.
- `parameters`, `problem`: all fitted numbers as one vector, and the whole `FitProblem`.
- `arguments`: from the user's arguments to that problem.

How to fit it:

- `predictors/`: a model's outputs and their derivatives. Nothing else here calls the solver.
- `objectives/`: the cost of some outputs. An objective never solves or minimises.
- `costs/`: a predictor and an objective as the optimiser's criterion, and the sum of several.
- `search`, `search_by_experiment`: the global search.
- `estimators/`, `paths/`: minimising, and predicting from the result.
- `fit`, `running`: the entry point, and what it shares with `sweep`.

What was found:

- `fitted`, `result`: the minimum with its estimator, and the public `Fit` around it.
- `diagnosis`, `start`, `sensitivity_to_start`: what is wrong with a fit, as findings.
- `uncertainty/`: profiles, the bootstrap, refits and prediction bands.
- `comparison`, `nesting`: `compare`, and its likelihood-ratio test.
- `curves`, `panels`, `subjects`: what its plot and its report show.
- `robust/`: sweeps of the mean against the variance of the error, and noise studies.
- `saving`, `reproduction`: its file, and the check that a model still gives the saved outputs.

Throughout, `x` is the vector of all fitted numbers, and `ys` are outputs or their measurements.
"""
