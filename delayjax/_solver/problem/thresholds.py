"""Thresholds that nobody declared, such as `jnp.sign(x)` in `dynamics` or a condition.

Autodiff sees no jump in a comparison, so its gradient would lack the part that comes from moving
the jump. Here each threshold becomes an event: its result is held between crossings, which the
rollout locates. Where that can't be done, a `Blindspot` makes differentiating say so.
"""

import warnings
from collections.abc import Sequence
from itertools import compress

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, PyTree

from ..._jax.jaxprs import JaxprEqn, all_equations, types_of
from ..._jax.transforms import untransformed
from ..analysis.thresholds import LIVE, Thresholds, evaluate_held, find_thresholds
from ..analysis.thresholds.unfold import name_of
from ..analysis.tracing import TracedFunction
from .flat import Blindspot, FlatContext, StateFunction, System
from .tracer import FlatMethod, Traced, method_arguments

MOST_THRESHOLDS = 1024
_NOISY = (
    "{} jumps at a threshold, which has no derivative along a noisy path. Smooth it, as with "
    "jnp.tanh; or if it is a change at a given time, declare that in switch_times()."
)
_PARTIAL_FUNCTIONS = set("acos acosh asin atanh log log1p pow rsqrt sqrt".split())  # noqa: SIM905


def thresholds_of(traced: Traced) -> Thresholds | None:
    """Where a traced method may jump as its arguments change."""
    jaxpr = traced.function.jaxpr
    constants = len(traced.moving)
    return find_thresholds(jaxpr, [k >= constants for k in range(len(jaxpr.invars))])


def out_of_reach(
    name: str, traced: Traced, found: Thresholds, equations: Sequence[JaxprEqn]
) -> list[Blindspot]:
    """Jumps that aren't followed. One at a fixed time does no harm, as no derivative moves it."""
    is_time = traced.function.reads[0]
    others = len(found.jaxpr.invars) - len(traced.moving) - is_time
    marks = [*traced.moving, *[False] * is_time, *[True] * others]
    moving = found.downstream(compress(found.jaxpr.invars, marks), equations)
    kinds = sorted({name_of(equation) for equation in moving})
    causes = ["a comparison within a loop" if k in ("scan", "while") else k for k in kinds]
    message = (
        f"{name} uses {' and '.join(dict.fromkeys(causes))}, which the solver can't follow. If "
        "that makes it jump, the derivatives are wrong. Write the jump with jnp.where in dynamics, "
        "outside any loop, or declare it in switch_times() or events()."
    )
    return [Blindspot(message, is_error=False)] if kinds else []


def _may_leave_its_domain(found: Thresholds) -> bool:
    return any(e.primitive.name in _PARTIAL_FUNCTIONS for e in all_equations(found.jaxpr))


def _held(traced: Traced, found: Thresholds, first: int) -> tuple[StateFunction, FlatMethod]:
    """The function under its modes, which begin at `first`; and the levels of its thresholds."""

    def part(which: int) -> TracedFunction:
        types = types_of(found.jaxpr.invars)
        modes = jax.ShapeDtypeStruct((len(found.rounds),), jnp.int32)
        with untransformed():  # its own constants must be numbers, as they outlive this trace
            return TracedFunction(lambda *a: evaluate_held(found, *a)[which], types, modes)

    def on_flat_arrays(inner: TracedFunction) -> StateFunction:
        def function(params: PyTree, t: Array, x: Array, ctx: FlatContext) -> Array:
            operands = traced.operands(params, *method_arguments(t, x, ctx))
            assert ctx.held is not None
            return inner(inner.constants, operands, ctx.held[first : first + len(found.rounds)])

        return function

    slope = on_flat_arrays(part(0))
    levels = part(1)

    def within_its_domain(params: PyTree, t: Array, x: Array, ctx: FlatContext) -> Array:
        """A branch may be undefined beyond its threshold, where a step must then do without it."""
        assert ctx.held is not None
        defined = jnp.all(jnp.isfinite(slope(*lax.stop_gradient((params, t, x, ctx)))))
        return slope(params, t, x, ctx._replace(held=jnp.where(defined, ctx.held, LIVE)))

    read = iter(levels.reads[len(traced.moving) :])
    _, _, reads_lagged, reads_slopes, *_, last = [
        was and next(read) for was in traced.function.reads
    ]
    function = within_its_domain if _may_leave_its_domain(found) else slope
    return function, FlatMethod(on_flat_arrays(levels), reads_lagged, reads_slopes, traced, last)


class ThresholdHolder:
    """Holds the thresholds of one function after another, and numbers them all in one row."""

    def __init__(self, noisy: bool = False) -> None:
        self.noisy = noisy
        self.levels: list[FlatMethod] = []
        self.rounds: tuple[bool, ...] = ()
        self.blindspots: list[Blindspot] = []

    def hold(self, name: str, method: FlatMethod) -> FlatMethod:
        """The method under the modes in `FlatContext.held`, as far as that can be done."""
        traced = method.traced
        if (found := thresholds_of(traced)) is None:
            return method
        self.blindspots += out_of_reach(name, traced, found, found.unreachable)
        if self.noisy:
            crossed = [surface.equations[0] for surface in found.surfaces]
            if out_of_reach(name, traced, found, crossed):
                self.blindspots.append(Blindspot(_NOISY.format(name), is_error=True))
            return method
        if obstacle := _obstacle(name, found, len(self.rounds) + len(found.rounds)):
            self.blindspots.append(Blindspot(obstacle, is_error=True))
        if obstacle or not found.rounds:
            return method
        function, levels = _held(traced, found, first=len(self.rounds))
        self.levels.append(levels._replace(reads_edges=method.reads_edges and levels.reads_edges))
        self.rounds += found.rounds
        return method._replace(function=function)


def _obstacle(name: str, found: Thresholds, count: int) -> str | None:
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
    custom = {v for e in found.jaxpr.eqns if "custom_vjp" in e.primitive.name for v in e.outvars}
    return bool(found.downstream(custom, (s.equations[0] for s in found.surfaces)))


def blindspots_of_delays(traced: Traced) -> list[Blindspot]:
    """A delay that jumps makes the dynamics jump, at a time that nothing locates."""
    if (found := thresholds_of(traced)) is None:
        return []
    equations = [*found.unreachable, *(surface.equations[0] for surface in found.surfaces)]
    return out_of_reach("A delay function", traced, found, equations)


def check_differentiable(system: System) -> None:
    """Raise or warn if derivatives would miss a jump."""
    for message, is_error in system.blindspots:
        if is_error:
            raise NotImplementedError(message)
        warnings.warn(message, stacklevel=2)
