"""Reading and rebuilding jaxprs, JAX's traced programs.

The layers above import JAX's own names for jaxprs from here too, since those are experimental.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import NamedTuple

import jax
from jax.core import eval_jaxpr as eval_jaxpr
from jax.extend.core import Jaxpr, JaxprEqn, Literal, Var, jaxprs_in_params
from jax.interpreters.partial_eval import dce_jaxpr as dce_jaxpr
from jaxtyping import Array, PyTree

from .trees import Structure

Atom = Var | Literal


class Closure(NamedTuple):
    """A traced function without arguments, as a jaxpr of the arrays that it closes over."""

    jaxpr: Jaxpr
    arrays: list[Array]
    structure: Structure
    """That of its result."""


def all_equations(jaxpr: Jaxpr) -> Iterator[JaxprEqn]:
    """The equations of a jaxpr, and those within its loops, branches and calls."""
    for equation in jaxpr.eqns:
        yield equation
        for inner in jaxprs_in_params(equation.params):
            yield from all_equations(inner)


def variables(atoms: Iterable[Atom]) -> list[Var]:
    """The atoms that are not literals."""
    return [atom for atom in atoms if not isinstance(atom, Literal)]


def type_of(atom: Atom) -> jax.ShapeDtypeStruct:
    """The shape and type of a variable or a literal."""
    return jax.ShapeDtypeStruct(atom.aval.shape, atom.aval.dtype)  # pyright: ignore[reportAttributeAccessIssue]


def types_of(atoms: Iterable[Atom]) -> list[jax.ShapeDtypeStruct]:
    """`type_of` for each."""
    return list(map(type_of, atoms))


def rebuild(
    jaxpr: Jaxpr, invars: Iterable[Var], outvars: Iterable[Atom], equations: Sequence[JaxprEqn]
) -> Jaxpr:
    """A jaxpr without constants, made of parts of `jaxpr`."""
    return jaxpr.replace(
        constvars=[],
        invars=list(invars),
        outvars=list(outvars),
        eqns=equations,
        effects={effect for equation in equations for effect in equation.effects},
        debug_info=jaxpr.debug_info.with_unknown_names(),
    )


def trace_closure(function: Callable[[], PyTree]) -> Closure:
    """Trace a function without arguments."""
    closed, shapes = jax.make_jaxpr(function, return_shape=True)()
    jaxpr = closed.jaxpr
    # What the function closed over are the jaxpr's constants, which now become its arguments.
    opened = rebuild(jaxpr, invars=jaxpr.constvars, outvars=jaxpr.outvars, equations=jaxpr.eqns)
    return Closure(opened, list(closed.consts), jax.tree.structure(shapes))
