"""How a problem is discretised (`Scheme`), and the `Setup` that every part of the solver takes."""

from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from .._jax.rows import Ring
from .methods.interface import Method
from .problem.flat import Problem, System, round_off

_FIRST_STEP_SHARE = 0.05
"""An adaptive mesh first tries this share of one unit of time, or of the horizon if shorter."""


@dataclass(frozen=True)
class Scheme:
    """The static choices of a solve."""

    method: Method
    capacity: int
    """The most steps that can be stored."""
    generations: int
    """Through how many delays a breakpoint is followed, once the slope is continuous there."""
    steps: int | None = None
    """The number of steps of a fixed mesh, or None for an adaptive one."""
    allow_history: bool = False
    """Whether output times may precede the start."""
    max_events: int = 0
    """The most firings of declared events."""
    differentiated: bool = False
    """Whether the solve serves a derivative, and so must locate every jump."""
    ring: Ring | None = None
    """For a long run, the ring that keeps its latest steps. `capacity` is then only a limit."""
    open_ended: bool = False
    """Whether the user set no limit on a long run, which then ends early only if it is hopeless."""
    kept_rows: int | None = None
    """How many rows of the history buffer the solve returns, if any; see `kept.py`."""


class Setup(NamedTuple):
    """All that one solve is given."""

    system: System
    scheme: Scheme
    problem: Problem

    @property
    def method(self) -> Method:
        return self.scheme.method

    @property
    def adaptive(self) -> bool:
        return self.scheme.steps is None

    @property
    def event_slots(self) -> int:
        """How many firings of events the results can hold."""
        events = self.system.events
        return self.scheme.max_events if events and events.declared else 0

    @property
    def state_size(self) -> int:
        """The length of the state, without any error-control tangent."""
        size = self.problem.initial.size
        return size // 2 if self.system.has_error_tangent else size

    @property
    def first_length(self) -> Float[Array, ""]:
        """The length of the first attempt, which also serves as a unit of time.

        For an adaptive mesh it ignores the end time where it can, so that asking for a later
        output leaves the earlier ones as they were.
        """
        start = self.problem.start
        steps = self.scheme.steps
        horizon = self.problem.end - start
        # If the only output time is the start, any length will do.
        horizon = jnp.where(horizon > round_off(start), horizon, 1)
        length = horizon / steps if steps else _FIRST_STEP_SHARE * jnp.minimum(horizon, 1)
        return jnp.maximum(length, 100 * round_off(start))
