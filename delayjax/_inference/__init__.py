"""What every kind of fit shares, whatever model and optimiser produced it.

- `result`: `FitResult`, the base of `delayjax.Fit`, `linear.Fit` and `multimodel.Fit`.
- `estimate`: `Estimate`, a `FitResult` with bounds, standard errors and intervals.
- `search`: what a multi-start minimisation leaves behind, and the local minima in it.
- `covariance`: standard errors and correlations from an information matrix.
- `derived`: functions of the fitted model, with their standard errors.
- `plausible`: points near the estimates, at which such a function is checked.
- `residuals`: checks that residuals are independent and of the assumed size.
- `sections`: the parts of an `Estimate`'s printed report.
- `archive`: the file of a saved fit. `saved_values`, `saved_model` and `saved_search` fill it.
- `display`: `Printed`, which gives any result its text and its HTML from one description.
- `report`: numbers and tables as text or JSON, for any result of the library.
"""
