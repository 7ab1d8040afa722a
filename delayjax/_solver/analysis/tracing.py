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

        # The hoisted results that the other equations need become their first arguments.
        split = _split_equations(jaxpr)
        operands = [atom for equation in split.per_call for atom in equation.invars]
        needed = variables([*operands, *jaxpr.outvars])
        passed = list(dict.fromkeys(each for each in needed if each in split.from_closure))
        per_call = rebuild(jaxpr, [*passed, *jaxpr.invars], jaxpr.outvars, split.per_call)
        self.jaxpr, is_used = dce_jaxpr(per_call, [True])
        self.reads: list[bool] = is_used[len(passed) :]

        hoisted = rebuild(jaxpr, jaxpr.constvars, compress(passed, is_used), split.hoisted)
        self.constants: list[Array] = eval_jaxpr(hoisted, [], *closed.consts)

    def detach_constants(self) -> list[Array]:
        """Hand over the constants, which may be tracers that must not outlive their trace."""
        constants = self.constants
        self.constants = []
        return constants

    def __call__(self, constants: Sequence[Array], *args: PyTree) -> Array:
        read = compress(jax.tree.leaves(args), self.reads)
        (result,) = eval_jaxpr(self.jaxpr, [], *constants, *read)
        return result

    @property
    def effects(self) -> frozenset[Hashable]:
        """JAX's marks for what the function does besides computing, such as printing."""
        return frozenset(self.jaxpr.effects)

    @property
    def reverse_only(self) -> bool:
        """Whether the function holds a `custom_vjp`, which forward mode can't pass."""
        return any("custom_vjp" in each.primitive.name for each in all_equations(self.jaxpr))


class _SplitEquations(NamedTuple):
    hoisted: list[JaxprEqn]
    """The equations that don't depend on the arguments."""
    per_call: list[JaxprEqn]
    from_closure: set[Var]
    """The closure's variables, and those that the hoisted equations compute from them."""


def _split_equations(jaxpr: Jaxpr) -> _SplitEquations:
    varying = set(jaxpr.invars)
    split = _SplitEquations(hoisted=[], per_call=[], from_closure=set(jaxpr.constvars))
    for equation in jaxpr.eqns:
        inputs = variables(equation.invars)
        if equation.effects or not varying.isdisjoint(inputs):
            varying.update(equation.outvars)
            split.per_call.append(equation)
        elif split.from_closure.isdisjoint(inputs):
            # Made of literals alone, it goes in both lists, so that the compiler sees a constant.
            split.hoisted.append(equation)
            split.per_call.append(equation)
        else:
            split.hoisted.append(equation)
            split.from_closure.update(equation.outvars)
    return split
