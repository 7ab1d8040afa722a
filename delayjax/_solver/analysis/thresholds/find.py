"""Listing the thresholds of a jaxpr that may make it jump."""

import math
from collections.abc import Hashable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from jaxtyping import Array

from ...._jax.jaxprs import Jaxpr, JaxprEqn, Var, jaxprs_in_params, type_of, variables
from ..interpret import dependents
from .continuity import Algebra
from .unfold import (
    LOOPS,
    ROUNDINGS,
    UNREACHABLE,
    is_examined,
    is_float,
    is_inexact,
    is_threshold,
    may_jump,
    name_of,
    unfold,
)


class Surface(NamedTuple):
    """Thresholds that change together, such as `x > 0`, `x <= 0` and `sign(x)`."""

    equations: list[JaxprEqn]
    reversed: list[bool]
    """For each, whether it has its operands the other way round from the first."""

    @property
    def first(self) -> JaxprEqn:
        """The equation whose level stands for them all."""
        return self.equations[0]

    @property
    def rounds(self) -> bool:
        """Whether it changes at every integer level, and not at zero alone."""
        return self.first.primitive.name in ROUNDINGS

    @property
    def shape(self) -> tuple[int, ...]:
        return type_of(self.first.outvars[0]).shape

    @property
    def size(self) -> int:
        """The number of its levels: one for each element."""
        return math.prod(self.shape)


@dataclass(frozen=True)
class Thresholds:
    """A flat jaxpr, and where it may jump."""

    jaxpr: Jaxpr
    constants: Sequence[Array]
    surfaces: list[Surface]
    unreachable: list[JaxprEqn]
    """Operations that may jump, but that can't be held."""

    @property
    def rounds(self) -> tuple[bool, ...]:
        """`Surface.rounds` for each level."""
        return tuple(surface.rounds for surface in self.surfaces for _ in range(surface.size))

    @property
    def crossed(self) -> list[JaxprEqn]:
        """One equation of each surface."""
        return [surface.first for surface in self.surfaces]

    def downstream(self, sources: Iterable[Var], equations: Iterable[JaxprEqn]) -> list[JaxprEqn]:
        """Those of the equations that any of the `sources` affects."""
        affected = dependents(self.jaxpr, sources)
        return [equation for equation in equations if not affected.isdisjoint(equation.outvars)]


def _with_varying_operands(jaxpr: Jaxpr, varying: Sequence[bool]) -> Iterator[JaxprEqn]:
    """The equations that have an operand which varies continuously with the `varying` arguments."""
    marked = zip(jaxpr.invars, varying, strict=True)
    varies = {argument for argument, is_varying in marked if is_varying}
    for equation in jaxpr.eqns:
        if varies.isdisjoint(variables(equation.invars)):
            continue
        yield equation
        # The result of a threshold doesn't count: it is constant while the threshold is held.
        if not is_threshold(equation):
            varies.update(filter(is_inexact, equation.outvars))


def _surface_key(algebra: Algebra, equation: JaxprEqn) -> Hashable:
    """Equal for thresholds that change together."""
    name = equation.primitive.name
    left, right = algebra.operands(equation)
    shape = type_of(equation.outvars[0]).shape
    if name == "round":
        return "at halves", left, shape
    if name in ROUNDINGS:
        return "at integers", left, shape
    return "where equal", frozenset((left, right)), shape


def _group_into_surfaces(algebra: Algebra, thresholds: Iterable[JaxprEqn]) -> list[Surface]:
    surfaces: dict[Hashable, Surface] = {}
    for equation in thresholds:
        key = _surface_key(algebra, equation)
        surface = surfaces.setdefault(key, Surface(equations=[], reversed=[]))
        surface.equations.append(equation)
        left, _ = algebra.operands(equation)
        left_of_first, _ = algebra.operands(surface.first)
        surface.reversed.append(left != left_of_first)
    return list(surfaces.values())


def _is_unreachable(equation: JaxprEqn) -> bool:
    """Whether the operation may jump, in a way that can't be held."""
    name = name_of(equation)
    if name not in LOOPS or not is_examined(equation):
        return name in UNREACHABLE

    # A loop's own test of convergence is no jump worth the name.
    params = {key: value for key, value in equation.params.items() if key != "cond_jaxpr"}
    return any(
        find_thresholds(body, varying=list(map(is_float, body.invars)))
        for body in jaxprs_in_params(params)
    )


def find_thresholds(jaxpr: Jaxpr, varying: Sequence[bool]) -> Thresholds | None:
    """Where a jaxpr may jump as its `varying` arguments change; None if it is continuous."""
    if not may_jump(jaxpr):
        return None
    flat, constants = unfold(jaxpr)
    equations = list(_with_varying_operands(flat, varying))

    algebra = Algebra(flat)
    surfaces = [
        surface
        for surface in _group_into_surfaces(algebra, filter(is_threshold, equations))
        if surface.rounds or not algebra.is_continuous(surface.equations)
    ]
    unreachable = list(filter(_is_unreachable, equations))
    if not (surfaces or unreachable):
        return None
    return Thresholds(flat, constants, surfaces, unreachable)
