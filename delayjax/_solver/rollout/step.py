"""One step, as a pure function of the few numbers that it reads.

The rollout decides a `Plan` for each step, `gather` collects its `StepInputs`, and `take_step`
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
from ..history.tape import Plan
from ..methods.interface import StageEquations
from ..problem.flat import FlatContext
from ..scheme import Setup
from .controller import newton_tolerance


class Taken(NamedTuple):
    """A step as the rollout took it."""

    segment: DenseSegment
    errors: Float[Array, "estimates n"]
    """The method's estimates of the local error, divided by the step's length."""
    plan: Plan
    """With the places that were read."""


def _enter(
    setup: Setup, step: Step, previous: DenseSegment, known: StageData
) -> tuple[Array, Places]:
    """The state with which the step begins, after any jump, and where that read the past."""

    def jumped(jump: Jump, x: Array) -> tuple[Array, Places]:
        context, places = context_at(setup, step, previous.t1, x, known, entering=True)
        return jump.new_state(x, context), places

    entered = previous.x1, {lookup.name: lookup.nowhere() for lookup in lookups_of(setup)}
    for source in sources_of(setup):
        if (jump := source.jump(step.plan, previous)) is not None:
            unchanged = partial(tuple, entered)
            entered = lax.cond(jump.fires, partial(jumped, jump, entered[0]), unchanged)
    return entered


def _forcings(
    setup: Setup, step: Step, inputs: StepInputs, x0: Array, entry: StageData
) -> list[Array]:
    """What the look-ups add to dx/dt."""
    t0 = inputs.previous.t1

    def context() -> FlatContext:
        return context_at(setup, step, t0, x0, entry, entering=False)[0]

    found = (
        each.forcing(step, inputs.lookups[each.name], t0, x0, context) for each in lookups_of(setup)
    )
    return [forcing for forcing in found if forcing is not None]


def _equations(
    setup: Setup, step: Step, inputs: StepInputs, t1: Array
) -> tuple[StageEquations, Places]:
    """The step as an ordinary differential equation, and where its entry read the past."""
    system = setup.system
    t0 = inputs.previous.t1
    times = stage_times(setup, t0, t1)
    entry, stages = prepare_stages(setup, step, inputs, times)
    x0, entry_places = _enter(setup, step, inputs.previous, entry)

    forcings = _forcings(setup, step, inputs, x0, entry)

    def slope(t: Array, x: Array, known: StageData) -> tuple[Array, Places]:
        context, places = context_at(setup, step, t, x, known, entering=False)
        return sum(forcings, system.dynamics(setup.problem.params, t, x, context)), places

    tolerance = partial(newton_tolerance, setup)
    equations = StageEquations(slope, x0, t1 - t0, times, stages, system.reverse_only, tolerance)
    return equations, entry_places


def take_step(setup: Setup, step: Step, inputs: StepInputs) -> Taken:
    """Take a step in the rollout."""
    equations, entry_places = _equations(setup, step, inputs, step.t1)
    dense, errors, stage_places = setup.method.step(equations)
    places = jax.tree.map(
        lambda entry, stages: jnp.concatenate([entry[None], stages]), entry_places, stage_places
    )
    plan = step.plan
    for lookup in lookups_of(setup):
        plan = lookup.record(plan, places[lookup.name])
    terms = jnp.concatenate([equations.x0[None], dense])
    return Taken(DenseSegment(inputs.previous.t1, step.t1, terms), errors, plan)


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
    equations, _ = _equations(setup, step, inputs, t1)
    dense = setup.method.replay(equations, lambda: jax.vmap(inputs.guess.slope)(equations.times))
    return DenseSegment(t0, t1, jnp.concatenate([equations.x0[None], dense]))
