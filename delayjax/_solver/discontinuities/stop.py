"""Where a step ends, and how the way to a known breakpoint is divided into steps."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ..problem.flat import Problem, round_off, slack
from ..scheme import Setup
from .log import Breakpoint


class StepEnd(NamedTuple):
    """The end of a step."""

    t1: Float[Array, ""]
    """Infinite if the source has nothing to propose."""
    fraction: Float[Array, ""]
    """How much of the way to the breakpoint that is."""
    arrives: Bool[Array, ""]
    """Whether the step ends on the breakpoint."""
    follows: Bool[Array, ""]
    """Whether, under differentiation, its end moves with the breakpoint."""
    breakpoint: Breakpoint


def _shortest_delay(problem: Problem) -> Array:
    shortest = jnp.min(problem.delays, initial=jnp.inf)
    if (edges := problem.edge_delays) is None:
        return shortest
    return jnp.minimum(shortest, jnp.min(jnp.where(edges > 0, edges, jnp.inf)))


def head_for(setup: Setup, t: Array, length: Array, time: Array, breakpoint: Breakpoint) -> StepEnd:
    """The first of the equal steps, of at most `length`, from `t` to a breakpoint at `time`.

    `time` may be infinite. The stop never lies beyond the end of the solve.
    """
    problem = setup.problem
    if setup.system.diffusion:
        length = 2 * length  # the noise's own grid ends the steps between breakpoints
    if setup.adaptive and (problem.delays.size or problem.edge_count):
        # Stepping over a delay takes several passes, so it must gain several steps.
        shortest = _shortest_delay(problem)
        length = jnp.where((shortest < length) & (length < 4 * shortest), shortest, length)
    ahead = jnp.isfinite(time)
    remaining = jnp.where(ahead, jnp.maximum(time - t, 0), length)
    count = jnp.maximum(jnp.ceil(remaining / length - slack(t)), 1)
    arrives = ahead & (count == 1)
    t1 = jnp.where(arrives, jnp.maximum(time, t), t + remaining / count)

    # Past a breakpoint at the very end, one short step supplies the value from the right.
    end = problem.end
    tie = round_off(problem.end, problem.start)
    overshoot = jnp.maximum(1e-4 * setup.first_length, 16 * tie)
    last = jnp.where(t >= end - tie, end + overshoot, end)
    cut = t1 > last + tie
    # A breakpoint that is never reached has no effect, so its derivative should be exactly zero.
    follows = ahead & ~cut & ((time <= last + tie) | (not setup.adaptive))
    fraction = jnp.where(follows, 1 / count, jnp.where(cut, 1, 0))
    return StepEnd(jnp.where(cut, last, t1), fraction, arrives & ~cut, follows, breakpoint)


def is_last(setup: Setup, stop: StepEnd) -> Bool[Array, ""]:
    """Whether an accepted step with this end finishes the solve."""
    end = setup.problem.end
    tie = round_off(setup.problem.end, setup.problem.start)
    return jnp.where(stop.arrives, stop.t1 > end + 8 * tie, stop.t1 >= end - tie)
