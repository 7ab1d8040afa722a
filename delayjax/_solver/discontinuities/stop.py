"""Where a step ends, and how the way to a known breakpoint is divided into steps."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ..problem.flat import Problem, round_off, slack
from ..scheme import Setup
from .log import Breakpoint

_LEAST_LEAP = 4
"""A step longer than a delay takes several passes, so it must span at least this many delays."""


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
    edges = problem.edge_delays
    if edges is None:
        return shortest
    shortest_edge = jnp.min(jnp.where(edges > 0, edges, jnp.inf))
    return jnp.minimum(shortest, shortest_edge)


def _longest_step(setup: Setup, wanted: Array) -> Array:
    """The length that the controller wants, adjusted for noise and for short delays."""
    problem = setup.problem
    length = wanted
    if setup.system.diffusion:
        length = 2 * length  # the noise's own grid ends the steps between breakpoints
    if setup.adaptive and (problem.delays.size or problem.edge_count):
        shortest = _shortest_delay(problem)
        gains_too_little = (shortest < length) & (length < _LEAST_LEAP * shortest)
        length = jnp.where(gains_too_little, shortest, length)
    return length


def head_for(setup: Setup, t: Array, length: Array, time: Array, breakpoint: Breakpoint) -> StepEnd:
    """The first of the equal steps, of at most `length`, from `t` to a breakpoint at `time`.

    `time` may be infinite. The step never ends beyond the end of the solve.
    """
    length = _longest_step(setup, length)
    exists = jnp.isfinite(time)
    remaining = jnp.where(exists, jnp.maximum(time - t, 0), length)
    n_steps = jnp.maximum(jnp.ceil(remaining / length - slack(t)), 1)
    arrives = exists & (n_steps == 1)
    t1 = jnp.where(arrives, jnp.maximum(time, t), t + remaining / n_steps)

    # Past a breakpoint at the very end, one short step supplies the value from the right.
    end = setup.problem.end
    tie = round_off(end, setup.problem.start)
    overshoot = jnp.maximum(1e-4 * setup.first_length, 16 * tie)
    last_time = jnp.where(t >= end - tie, end + overshoot, end)
    is_cut_short = t1 > last_time + tie

    # A breakpoint that is never reached has no effect, so its derivative should be exactly zero.
    # On a fixed mesh it does have one, as it sets the length of the steps.
    has_effect = (time <= last_time + tie) | (not setup.adaptive)
    follows = exists & ~is_cut_short & has_effect
    return StepEnd(
        t1=jnp.where(is_cut_short, last_time, t1),
        fraction=jnp.where(follows, 1 / n_steps, jnp.where(is_cut_short, 1, 0)),
        arrives=arrives & ~is_cut_short,
        follows=follows,
        breakpoint=breakpoint,
    )


def is_last(setup: Setup, stop: StepEnd) -> Bool[Array, ""]:
    """Whether an accepted step with this end finishes the solve.

    One that arrives on a breakpoint at the very end doesn't: the short step past it must follow.
    """
    end = setup.problem.end
    tie = round_off(end, setup.problem.start)
    return jnp.where(stop.arrives, stop.t1 > end + 8 * tie, stop.t1 >= end - tie)
