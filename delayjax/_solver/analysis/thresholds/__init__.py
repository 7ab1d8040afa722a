"""Finding where a traced function jumps, and holding it on one side of each jump.

A *threshold* is a comparison, a `sign` or a rounding whose operand varies with the function's
arguments. Its *level* is the number that passes zero, or an integer, when the result changes.

- `unfold`: opens the calls in a jaxpr, so that all its thresholds are in one list of equations.
- `continuity`: algebra on those equations, which shows that a guard such as `where(x > 0, x, 0)`
  is continuous and needs no care.
- `find`: lists the thresholds that are left, and the jumps that can't be held.
- `hold`: evaluates the function with each threshold's result fixed by a *mode*.
"""

from .find import Thresholds, find_thresholds
from .hold import LIVE, HeldResult, evaluate_held, mode_at

__all__ = ["LIVE", "HeldResult", "Thresholds", "evaluate_held", "find_thresholds", "mode_at"]
