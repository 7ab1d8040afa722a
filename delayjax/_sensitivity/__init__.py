"""Hand-written sensitivity systems, which cross-check autodiff."""
