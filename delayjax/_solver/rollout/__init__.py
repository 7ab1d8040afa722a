"""The integration itself.

- `loop.py` makes attempts at steps until the end is reached, and `legs.py` does so in bounded
  memory.
- `step.py` takes one step, and `controller.py` accepts or rejects it.
- `error_tangent.py` makes the error control heed derivatives too.
- `stalls.py` says why a solve ran out of steps.
"""
