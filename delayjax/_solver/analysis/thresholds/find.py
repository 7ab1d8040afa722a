"""Listing the thresholds of a jaxpr that may make it jump."""

import math
from collections.abc import Hashable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from jaxtyping import Array

from ...._jax.jaxprs import Jaxpr, JaxprEqn, Var, jaxprs_in_params, type_of, variables
from .terms import Algebra
from .unfold import (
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
    def rounds(self) -> bool:
        """Whether it changes at every integer level, and not at zero alone."""
        return self.equations[0].primitive.name in ROUNDINGS

    @property
    def shape(self) -> tuple[int, ...]:
        return type_of(self.equations[0].outvars[0]).shape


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
        """`Surface.rounds` for each level, of which a surface has one for each element."""
        return tuple(s.rounds for s in self.surfaces for _ in range(math.prod(s.shape)))

    def downstream(self, sources: Iterable[Var], equations: Iterable[JaxprEqn]) -> list[JaxprEqn]:
        """Those of the equations that any of the `sources` affects."""
        reached = set(sources)
        for equation in self.jaxpr.eqns:
            if not reached.isdisjoint(variables(equation.invars)):
                reached.update(equation.outvars)
        return [e for e in equations if not reached.isdisjoint(e.outvars)]


def _with_varying_operands(jaxpr: Jaxpr, varying: Sequence[bool]) -> Iterator[JaxprEqn]:
    """The result of a threshold doesn't count: it is constant while the threshold is held."""
    moving: set[Var] = {v for v, mark in zip(jaxpr.invars, varying, strict=True) if mark}
    for equation in jaxpr.eqns:
        if not moving.isdisjoint(variables(equation.invars)):
            yield equation
            if not is_threshold(equation):
                moving.update(v for v in equation.outvars if is_inexact(v))


def _surfaces(algebra: Algebra, equations: Iterable[JaxprEqn]) -> list[Surface]:
    surfaces: dict[Hashable, Surface] = {}
    for equation in equations:
        name = equation.primitive.name
        a, b = algebra.operands(equation)
        kind = (name == "round", a) if name in ROUNDINGS else frozenset((a, b))
        key = name in ROUNDINGS, kind, type_of(equation.outvars[0]).shape
        surface = surfaces.setdefault(key, Surface([], []))
        surface.equations.append(equation)
        surface.reversed.append(algebra.operands(surface.equations[0])[0] != a)
    return [
        surface
        for surface in surfaces.values()
        if surface.rounds
        or not algebra.is_continuous(*algebra.operands(surface.equations[0]), surface.equations)
    ]


def _is_unreachable(equation: JaxprEqn) -> bool:
    name = name_of(equation)
    if name not in ("scan", "while") or not is_examined(equation):
        return name in UNREACHABLE
    # A loop's own test of convergence is no jump worth the name.
    params = {key: value for key, value in equation.params.items() if key != "cond_jaxpr"}
    bodies = jaxprs_in_params(params)
    return any(find_thresholds(body, list(map(is_float, body.invars))) for body in bodies)


def find_thresholds(jaxpr: Jaxpr, varying: Sequence[bool]) -> Thresholds | None:
    """Where a jaxpr may jump as its `varying` arguments change; None if it is continuous."""
    if not may_jump(jaxpr):
        return None
    flat, constants = unfold(jaxpr)
    equations = list(_with_varying_operands(flat, varying))
    surfaces = _surfaces(Algebra(flat), filter(is_threshold, equations))
    unreachable = list(filter(_is_unreachable, equations))
    return Thresholds(flat, constants, surfaces, unreachable) if surfaces or unreachable else None
