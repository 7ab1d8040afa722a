"""One step, as a pure function of the few numbers that it reads.

The rollout decides a `StepPlan` for each step, `gather` collects its `StepInputs`, and `take_step`
turns those into a dense segment. Both modes of differentiation replay the same plans through the
same function.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from ..._jax.arrays import with_value
from ..discontinuities import sources_of
from ..discontinuities.interface import Jump
from ..history.context import Places, StageData, context_at, prepare_stages
from ..history.gather import StepInputs, lookups_of, stage_times
from ..history.lookup import Step
from ..history.segment import DenseSegment
from ..history.tape import StepPlan
from ..methods.interface import StageEquations
from ..problem.flat import FlatContext
from ..scheme import Setup
from .controller import newton_tolerance


class Taken(NamedTuple):
    """A step as the rollout took it."""

    segment: DenseSegment
    errors: Float[Array, "estimates n"]
    """The method's estimates of the local error, divided by the step's length."""
    plan: StepPlan
    """With the places that were read."""


def _enter(
    setup: Setup, step: Step, previous: DenseSegment, entry: StageData
) -> tuple[Array, Places]:
    """The state with which the step begins, after any jump, and where that read the past."""

    def apply(jump: Jump, x: Array, places: Places) -> tuple[Array, Places]:
        def jumped() -> tuple[Array, Places]:
            context, places_read = context_at(setup, step, previous.t1, x, entry, entering=True)
            return jump.new_state(x, context), places_read

        return lax.cond(jump.fires, jumped, lambda: (x, places))

    x = previous.x1
    places = {lookup.name: lookup.nowhere() for lookup in lookups_of(setup)}
    for source in sources_of(setup):
        jump = source.jump(step.plan, previous)
        if jump is not None:
            x, places = apply(jump, x, places)
    return x, places


def _forcings(
    setup: Setup, step: Step, inputs: StepInputs, x0: Array, entry: StageData
) -> list[Array]:
    """What the look-ups add to dx/dt."""
    t0 = inputs.previous.t1

    def context_at_start() -> FlatContext:
        context, _ = context_at(setup, step, t0, x0, entry, entering=False)
        return context

    forcings = []
    for lookup in lookups_of(setup):
        forcing = lookup.forcing(step, inputs.lookups[lookup.name], t0, x0, context_at_start)
        if forcing is not None:
            forcings.append(forcing)
    return forcings


def _stage_equations(
    setup: Setup, step: Step, inputs: StepInputs, t1: Array
) -> tuple[StageEquations, Places]:
    """The step as an ordinary differential equation, and where its entry read the past."""
    t0 = inputs.previous.t1
    times = stage_times(setup, t0, t1)
    entry, stages = prepare_stages(setup, step, inputs, times)
    x0, entry_places = _enter(setup, step, inputs.previous, entry)
    forcings = _forcings(setup, step, inputs, x0, entry)

    def slope(t: Array, x: Array, known: StageData) -> tuple[Array, Places]:
        context, places = context_at(setup, step, t, x, known, entering=False)
        dx_dt = setup.system.dynamics(setup.problem.params, t, x, context)
        return sum(forcings, start=dx_dt), places

    equations = StageEquations(
        slope=slope,
        x0=x0,
        length=t1 - t0,
        times=times,
        args=stages,
        reverse_only=setup.system.reverse_only,
        newton_tolerance=partial(newton_tolerance, setup),
    )
    return equations, entry_places


def _prepend(first: Array, others: Array) -> Array:
    return jnp.concatenate([first[None], others])


def take_step(setup: Setup, step: Step, inputs: StepInputs) -> Taken:
    """Take a step in the rollout."""
    equations, entry_places = _stage_equations(setup, step, inputs, step.t1)
    solution = setup.method.step(equations)

    places = jax.tree.map(_prepend, entry_places, solution.aux)
    plan = step.plan
    for lookup in lookups_of(setup):
        plan = lookup.record(plan, places[lookup.name])

    terms = _prepend(equations.x0, solution.dense)
    segment = DenseSegment(inputs.previous.t1, step.t1, terms)
    return Taken(segment, solution.errors, plan)


def replay_step(setup: Setup, step: Step, inputs: StepInputs) -> DenseSegment:
    """Take a recorded step again, differentiably, with an end that moves as its breakpoint does.

    Every pass of a replay starts from the rollout's final values. In the first, a short delay has
    that final value but the derivative of the stage's own state, just as it had in the rollout.
    Derivatives then go through the very iteration that the error control kept stable; any other
    can diverge on the long steps of a solution at rest.
    """
    t0 = inputs.previous.t1
    # Without a breakpoint ahead, a step keeps its length; the last one keeps its end (fraction 1).
    end = t0 + step.fraction * (lax.stop_gradient(t0) - t0)
    for source in sources_of(setup):
        end = source.moving_end(step, inputs, end)
    t1 = with_value(step.t1, end)

    equations, _ = _stage_equations(setup, step, inputs, t1)

    def recorded_slopes() -> Array:
        return jax.vmap(inputs.guess.slope)(equations.times)

    dense = setup.method.replay(equations, recorded_slopes)
    return DenseSegment(t0, t1, _prepend(equations.x0, dense))
