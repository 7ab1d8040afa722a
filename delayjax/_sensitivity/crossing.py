"""What both hand-written systems need to know of an event, or of a threshold that is crossed.

The solver takes a *closing* step of length zero at a crossing, under the old modes. The next step
begins on the crossing as on any breakpoint. See `_solver/discontinuities/events.py`.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PyTree

from .._jax.rows import take
from .._solver.discontinuities.events import crossing_margin
from .._solver.discontinuities.scheduled import count_scheduled_channels, switch_channel
from .._solver.history.gather import InputPieces
from .._solver.history.segment import time_derivative
from .._solver.history.tape import StepPlan
from .._solver.problem.flat import FlatContext, Problem, StateFunction, System


class ModelArguments(NamedTuple):
    """What the model's functions take after their params."""

    t: Float[Array, ""]
    x: Float[Array, " n"]
    ctx: FlatContext


class Reset(NamedTuple):
    """The model's `jump` or an event's action, if it has any; and whether it is taken here."""

    function: Callable[..., Array] | None
    applies: Bool[Array, ""]


def level_of(problem: Problem, channel: Array) -> Int[Array, "..."]:
    """The level that a channel belongs to. It is negative for a scheduled breakpoint, or none."""
    return channel - count_scheduled_channels(problem)


def delay_mask(problem: Problem, channel: Array) -> Bool[Array, " delays"]:
    """Marks the delay that a channel belongs to, if it belongs to any."""
    return jnp.arange(problem.delays.size, dtype=jnp.int32) == channel


def with_modes(ctx: FlatContext, plan: StepPlan) -> FlatContext:
    """The context with the counts of events and the held thresholds of a step."""
    assert plan.modes is not None
    return ctx._replace(fired=plan.present(ctx.inputs).fired, held=plan.modes.held)


def reset_at(system: System, problem: Problem, plan: StepPlan) -> Reset:
    """How the state changes on the breakpoint on which a step begins."""
    assert system.events is not None
    jump = system.jump
    action = system.events.action
    channel = plan.arrival.channel
    switched = channel == switch_channel(problem)
    if action is None:
        return Reset(jump, applies=switched)

    event = level_of(problem, channel)
    is_declared_event = (event >= 0) & (event < system.events.declared)

    def act(params: PyTree, t: Array, x: Array, ctx: FlatContext) -> Array:
        return action(params, t, x, ctx, event)

    if jump is None:
        return Reset(act, applies=is_declared_event)

    def jump_or_act(*args: PyTree) -> Array:
        return lax.cond(switched, partial(jump, *args), partial(act, *args))

    return Reset(jump_or_act, applies=switched | is_declared_event)


def closing_level(system: System, problem: Problem, plan: StepPlan) -> StateFunction:
    """The level whose root a closing step follows."""
    assert system.events is not None
    levels = system.events.levels
    index = level_of(problem, plan.target.channel)
    return lambda *args: take(levels(*args), jnp.maximum(index, 0))


def inputs_at(problem: Problem, primaries: Array, pieces: Array, t: Array) -> tuple[Array, ...]:
    """The values of these pieces of the inputs."""
    coefficients = tuple(take(table, pieces[k]) for k, table in enumerate(problem.input_pieces))
    left_edges = take(primaries, problem.piece_starts(pieces))
    return InputPieces(left_edges, coefficients).at(t)


class Approach(NamedTuple):
    """The solution as it reaches a root, to first order in time."""

    problem: Problem
    primaries: Float[Array, " primaries"]
    at: ModelArguments
    slope: Float[Array, " n"]
    """dx/dt there."""

    def after(self, elapsed: Array) -> ModelArguments:
        """The arguments a short time later, along their tangents."""
        t, x, ctx = self.at
        inputs = inputs_at(self.problem, self.primaries, ctx.pieces, t + elapsed)
        ctx = ctx._replace(lagged=ctx.lagged + elapsed * ctx.lagged_slope, inputs=inputs)
        return ModelArguments(t + elapsed, x + elapsed * self.slope, ctx)

    def slope_beyond(self, system: System, plan: StepPlan) -> Float[Array, " n"]:
        """dx/dt after the breakpoint on which a step begins.

        The mesh stops just short of a threshold, where the new branch may still be undefined. The
        dynamics would then give the old one, so they are read just past the root.
        """
        assert system.events is not None
        is_threshold = level_of(self.problem, plan.arrival.channel) >= system.events.declared
        elapsed = jnp.where(is_threshold, 2 * crossing_margin(self.problem, self.at.t), 0)
        return system.dynamics(self.problem.params, *self.after(elapsed))

    def linearise(
        self, level: Callable[..., Array], plan: StepPlan
    ) -> tuple[ModelArguments, Array]:
        """Where to take the level's partial derivatives, and its time derivative there.

        A level that is flat on one side of its root is read on the other. If it is flat there
        too, the root has no derivative, and NaN is returned so that the solve fails.
        """
        assert plan.modes is not None
        t = self.at.t
        nudge = 4 * plan.modes.nudge.astype(t.dtype) * crossing_margin(self.problem, t)
        level_slope = time_derivative(lambda elapsed: level(*self.after(elapsed)), nudge)
        return self.after(nudge), jnp.where(level_slope == 0, jnp.nan, level_slope)
