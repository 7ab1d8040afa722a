"""Evaluating a jaxpr one equation at a time, so that some equations can be replaced."""

from collections.abc import Callable, Iterable, Sequence

import jax.numpy as jnp
from jaxtyping import Array

from ..._jax.jaxprs import (
    Atom,
    Jaxpr,
    JaxprEqn,
    Literal,
    Var,
    eval_jaxpr,
    rebuild,
    type_of,
    variables,
)

Replacement = Callable[[JaxprEqn, list[Array]], Sequence[Array] | None]
"""Takes an equation and its operands. Gives its results, or None to have it evaluated as usual."""


def literal_value(literal: Literal) -> Array:
    """A literal as an array of its type."""
    return jnp.asarray(literal.val, type_of(literal).dtype)


def evaluate_equation(
    jaxpr: Jaxpr, equation: JaxprEqn, read: Callable[[Var], Array]
) -> list[Array]:
    """The results of one equation of `jaxpr`, whose variables have the values that `read` gives."""
    # As a jaxpr of its own it goes through JAX's evaluator, which can bind any primitive.
    inputs = list(dict.fromkeys(variables(equation.invars)))
    alone = rebuild(jaxpr, inputs, equation.outvars, [equation])
    return eval_jaxpr(alone, [], *map(read, inputs))


def interpret(jaxpr: Jaxpr, values: Sequence[Array], replace: Replacement) -> list[Array]:
    """Evaluate a jaxpr on `values`, which are its constants and then its arguments."""
    known: dict[Var, Array] = dict(zip([*jaxpr.constvars, *jaxpr.invars], values, strict=True))

    def read(atom: Atom) -> Array:
        return literal_value(atom) if isinstance(atom, Literal) else known[atom]

    for equation in jaxpr.eqns:
        results = replace(equation, [read(atom) for atom in equation.invars])
        if results is None:
            results = evaluate_equation(jaxpr, equation, read)
        known.update(zip(equation.outvars, results, strict=True))
    return [read(atom) for atom in jaxpr.outvars]


def equations_by_result(jaxpr: Jaxpr) -> dict[Var, JaxprEqn]:
    """For each variable that the jaxpr computes, the equation that does so."""
    return {result: equation for equation in jaxpr.eqns for result in equation.outvars}


def dependents(jaxpr: Jaxpr, sources: Iterable[Var]) -> set[Var]:
    """The `sources`, and all variables that depend on any of them."""
    reached = set(sources)
    for equation in jaxpr.eqns:
        if not reached.isdisjoint(variables(equation.invars)):
            reached.update(equation.outvars)
    return reached
