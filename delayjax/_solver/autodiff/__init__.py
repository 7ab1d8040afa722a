"""The solver as JAX primitives, and the replay and backward pass that give their derivatives.

- `primitives.py` has the rules for JAX's transformations.
- `single.py` has what the primitives compute for one solve, and `batches.py` runs that for many.
- `replay.py` serves forward mode, and `backward.py` reverse mode.
- `checkpoints.py` does both for a long run.
"""
