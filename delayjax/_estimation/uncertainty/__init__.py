"""What a fit can say of its uncertainty beyond standard errors.

- `holds`: how a parameter, or a function of the model, is held at a value.
- `profile`: profile-likelihood confidence intervals.
- `refits`: a fit to each of many simulated data sets, for `Fit.bootstrap` and `Fit.refit`.
- `bands`: confidence and prediction bands for the outputs.

Each is written once. The fit's estimator does the minimising and predicting, and its objective
supplies whatever depends on the kind of noise. Every result carries the fit's own warnings.
"""
