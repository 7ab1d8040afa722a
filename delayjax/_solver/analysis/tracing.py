"""Tracing a user's function once, so that the solver can call it often at no cost in Python."""

from collections.abc import Callable, Hashable, Sequence
from itertools import compress
from typing import NamedTuple

import jax
from jaxtyping import Array, PyTree

from ..._jax.jaxprs import (
    Jaxpr,
    JaxprEqn,
    Var,
    all_equations,
    dce_jaxpr,
    eval_jaxpr,
    rebuild,
    variables,
)
from .overruns import find_overruns


class TracedFunction:
    """A function that gives one array, traced once and split into `constants` and the rest.

    Whatever the function computes from its closure alone is evaluated here, once, and not at
    every call. Calling takes `constants` back as the first argument, so that they can be
    replaced or differentiated.

    Attributes:
        jaxpr: The rest, as a function of the constants and of the arguments that it reads.
        reads: For each leaf of the arguments, whether the result depends on it.
        overruns: The constant indices that lie outside their array.
    """

    def __init__(self, function: Callable[..., Array], *args: PyTree) -> None:
        closed = jax.make_jaxpr(function)(*args)
        jaxpr = closed.jaxpr
        self.overruns = list(find_overruns(jaxpr, closed.consts))
        early, late, known = _split_equations(jaxpr)
        needed = variables([*(atom for e in late for atom in e.invars), *jaxpr.outvars])
        passed = list(dict.fromkeys(variable for variable in needed if variable in known))
        rest = rebuild(jaxpr, [*passed, *jaxpr.invars], jaxpr.outvars, late)
        self.jaxpr, used = dce_jaxpr(rest, [True])
        self.reads: list[bool] = used[len(passed) :]
        prelude = rebuild(jaxpr, jaxpr.constvars, compress(passed, used), early)
        self.constants: list[Array] = eval_jaxpr(prelude, [], *closed.consts)

    def detach_constants(self) -> list[Array]:
        """Hand over the constants, which may be tracers that must not outlive their trace."""
        constants = self.constants
        self.constants = []
        return constants

    def __call__(self, constants: Sequence[Array], *args: PyTree) -> Array:
        read = compress(jax.tree.leaves(args), self.reads)
        return eval_jaxpr(self.jaxpr, [], *constants, *read)[0]

    @property
    def effects(self) -> frozenset[Hashable]:
        """JAX's marks for what the function does besides computing, such as printing."""
        return frozenset(self.jaxpr.effects)

    @property
    def reverse_only(self) -> bool:
        """Whether the function holds a `custom_vjp`, which forward mode can't pass."""
        return any("custom_vjp" in e.primitive.name for e in all_equations(self.jaxpr))


class _Split(NamedTuple):
    early: list[JaxprEqn]
    """The equations that don't depend on the arguments."""
    late: list[JaxprEqn]
    known: set[Var]
    """The variables that the early equations work out from the closure."""


def _split_equations(jaxpr: Jaxpr) -> _Split:
    """Equations of literals alone go in both lists, so that the compiler still sees constants."""
    varying = set(jaxpr.invars)
    split = _Split([], [], set(jaxpr.constvars))
    for equation in jaxpr.eqns:
        inputs = variables(equation.invars)
        if equation.effects or not varying.isdisjoint(inputs):
            varying.update(equation.outvars)
            split.late.append(equation)
            continue
        split.early.append(equation)
        if split.known.isdisjoint(inputs):
            split.late.append(equation)
        else:
            split.known.update(equation.outvars)
    return split
