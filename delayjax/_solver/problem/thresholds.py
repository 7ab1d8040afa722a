"""Thresholds that nobody declared, such as `jnp.sign(x)` in `dynamics` or a condition.

Autodiff sees no jump in a comparison, so its gradient would lack the part that comes from moving
the jump. Here each threshold becomes an event: its result is held between crossings, which the
rollout locates. Where that can't be done, a `Blindspot` makes differentiating say so.
"""

import warnings
from collections.abc import Callable, Sequence
from itertools import compress

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, PyTree

from ..._jax.arrays import merge
from ..._jax.jaxprs import JaxprEqn, all_equations, types_of
from ..._jax.transforms import untransformed
from ..analysis.thresholds import LIVE, HeldResult, Thresholds, evaluate_held, find_thresholds
from ..analysis.thresholds.unfold import LOOPS, name_of
from ..analysis.tracing import TracedFunction
from .flat import Blindspot, FlatContext, StateFunction, System
from .tracer import FlatMethod, TracedMethod, method_arguments

MOST_THRESHOLDS = 1024
_NOISY = (
    "{} jumps at a threshold, which has no derivative along a noisy path. Smooth it, as with "
    "jnp.tanh; or if it is a change at a given time, declare that in switch_times()."
)
_PARTIAL_FUNCTIONS = {"acos", "acosh", "asin", "atanh", "log", "log1p", "pow", "rsqrt", "sqrt"}
"""The operations that give NaN for some real arguments."""


def thresholds_of(traced: TracedMethod) -> Thresholds | None:
    """Where a traced method may jump as its arguments change."""
    jaxpr = traced.function.jaxpr
    n_constants = len(traced.differentiable)
    is_argument = [index >= n_constants for index in range(len(jaxpr.invars))]
    return find_thresholds(jaxpr, varying=is_argument)


def _with_derivatives(
    traced: TracedMethod, found: Thresholds, equations: Sequence[JaxprEqn]
) -> list[JaxprEqn]:
    """Those of the equations that depend on more than the time and fixed constants."""
    n_constants = len(traced.differentiable)
    constants = found.jaxpr.invars[:n_constants]
    arguments = found.jaxpr.invars[n_constants:]
    reads_time = traced.function.reads[0]
    if reads_time:
        arguments = arguments[1:]
    sources = [*compress(constants, traced.differentiable), *arguments]
    return found.downstream(sources, equations)


def blindspots_of(
    name: str, traced: TracedMethod, found: Thresholds, equations: Sequence[JaxprEqn]
) -> list[Blindspot]:
    """For jumps that aren't followed. One at a fixed time is harmless: no derivative moves it."""
    kinds = sorted({name_of(each) for each in _with_derivatives(traced, found, equations)})
    if not kinds:
        return []
    causes = ["a comparison within a loop" if kind in LOOPS else kind for kind in kinds]
    message = (
        f"{name} uses {' and '.join(dict.fromkeys(causes))}, which the solver can't follow. If "
        "that makes it jump, the derivatives are wrong. Write the jump with jnp.where in dynamics, "
        "outside any loop, or declare it in switch_times() or events()."
    )
    return [Blindspot(message, is_error=False)]


def _may_leave_its_domain(found: Thresholds) -> bool:
    return any(each.primitive.name in _PARTIAL_FUNCTIONS for each in all_equations(found.jaxpr))


def _within_its_domain(held: StateFunction) -> StateFunction:
    """A branch may be undefined beyond its threshold, where a step must then do without it."""

    def function(params: PyTree, t: Array, x: Array, ctx: FlatContext) -> Array:
        assert ctx.held is not None
        trial = held(*lax.stop_gradient((params, t, x, ctx)))
        modes = jnp.where(jnp.all(jnp.isfinite(trial)), ctx.held, LIVE)
        return held(params, t, x, ctx._replace(held=modes))

    return function


def _trace_held(found: Thresholds, pick: Callable[[HeldResult], Array]) -> TracedFunction:
    """One part of `evaluate_held`, as a function of the operands and the modes."""

    def function(operands: list[Array], modes: Array) -> Array:
        return pick(evaluate_held(found, operands, modes))

    operand_types = types_of(found.jaxpr.invars)
    mode_type = jax.ShapeDtypeStruct((len(found.rounds),), jnp.int32)
    with untransformed():  # its own constants must be numbers, as they outlive this trace
        return TracedFunction(function, operand_types, mode_type)


def _held(method: FlatMethod, found: Thresholds, first: int) -> tuple[FlatMethod, FlatMethod]:
    """The method under its modes, which begin at `first`; and the levels of its thresholds."""
    traced = method.traced
    own_modes = slice(first, first + len(found.rounds))

    def as_state_function(inner: TracedFunction) -> StateFunction:
        def function(params: PyTree, t: Array, x: Array, ctx: FlatContext) -> Array:
            operands = traced.operands(params, *method_arguments(t, x, ctx))
            assert ctx.held is not None
            return inner(inner.constants, operands, ctx.held[own_modes])

        return function

    held = as_state_function(_trace_held(found, lambda result: result.value))
    if _may_leave_its_domain(found):
        held = _within_its_domain(held)

    # The levels were offered the method's constants, and only those arguments that it reads.
    levels = _trace_held(found, lambda result: result.levels)
    reads_offered = levels.reads[len(traced.differentiable) :]
    reads = merge(traced.function.reads, traced.function.reads, reads_offered)
    flat_levels = FlatMethod.of(as_state_function(levels), traced, reads, method.reads_edges)
    return method._replace(function=held), flat_levels


class ThresholdHolder:
    """Holds the thresholds of one function after another, and numbers them all in one vector.

    Attributes:
        levels: For each function that has any, the levels of its thresholds.
        rounds: `EventSystem.rounds`.
        blindspots: The jumps that couldn't be held.
    """

    def __init__(self, noisy: bool = False) -> None:
        self.noisy = noisy
        self.levels: list[FlatMethod] = []
        self.rounds: tuple[bool, ...] = ()
        self.blindspots: list[Blindspot] = []

    def hold(self, name: str, method: FlatMethod) -> FlatMethod:
        """The method under the modes in `FlatContext.held`, as far as that can be done."""
        found = thresholds_of(method.traced)
        if found is None:
            return method
        self.blindspots += blindspots_of(name, method.traced, found, found.unreachable)

        if self.noisy:  # a noisy path has no crossings that could be located
            if _with_derivatives(method.traced, found, found.crossed):
                self.blindspots.append(Blindspot(_NOISY.format(name), is_error=True))
            return method

        obstacle = _obstacle(name, found, count=len(self.rounds) + len(found.rounds))
        if obstacle is not None:
            self.blindspots.append(Blindspot(obstacle, is_error=True))
            return method
        if not found.rounds:  # it has no level
            return method

        held, levels = _held(method, found, first=len(self.rounds))
        self.levels.append(levels)
        self.rounds += found.rounds
        return held


def _obstacle(name: str, found: Thresholds, count: int) -> str | None:
    """Why these thresholds, which bring the total to `count`, can't be held; or None."""
    if count > MOST_THRESHOLDS:
        return (
            f"{name} has {count:,} comparisons or other thresholds that may make it jump, but "
            f"derivatives can follow at most {MOST_THRESHOLDS:,}. Smooth them, as with jnp.tanh; "
            "write a mere kink with jnp.maximum, jnp.minimum or jnp.abs."
        )
    if _levels_are_reverse_only(found):
        return f"{name} has a threshold that depends on a jax.custom_vjp, which can't be followed."
    return None


def _levels_are_reverse_only(found: Thresholds) -> bool:
    """The rollout takes the rate of each level in forward mode, which a `custom_vjp` forbids."""
    custom = [each for each in found.jaxpr.eqns if "custom_vjp" in each.primitive.name]
    results = [variable for equation in custom for variable in equation.outvars]
    return bool(found.downstream(results, found.crossed))


def blindspots_of_delays(traced: TracedMethod) -> list[Blindspot]:
    """A delay that jumps makes the dynamics jump, at a time that nothing locates."""
    found = thresholds_of(traced)
    if found is None:
        return []
    return blindspots_of("A delay function", traced, found, [*found.unreachable, *found.crossed])


def check_differentiable(system: System) -> None:
    """Raise or warn if derivatives would miss a jump."""
    for message, is_error in system.blindspots:
        if is_error:
            raise NotImplementedError(message)
        warnings.warn(message, stacklevel=2)
