"""What the solver learns about a model by reading its jaxprs, JAX's traced programs.

- `tracing`: traces a method once, and separates what depends on the parameters alone.
- `overruns`: finds constant indices that lie outside their array.
- `thresholds`: finds the comparisons that make a function jump.
- `entries`: evaluates single entries of a function that returns a long vector.
- `interpret`: evaluates a jaxpr equation by equation, for the last two.

JAX's interfaces for jaxprs are experimental, so they are imported through `_jax/jaxprs.py`.
"""
