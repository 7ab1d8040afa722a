"""What a method must supply: its step, its error estimate and its dense output.

A method sees an ordinary differential equation. The caller has worked out where each stage reads
the past, which it can do beforehand because the stage times are fixed by `Method.nodes`.

Every method gives its dense output in one nested form. For a step of length h from (t0, x0), with
u = t - t0 and s = u / h,

    x(t) = x0 + u (c1 + (1 - s) (c2 + s (c3 + (1 - s) (c4 + ...))))

So x0 + h c1 is the new state, and c2 and c3 set the slopes at the ends. The c are slopes and not
increments, so a step of length zero still knows how the state moves when its end does.
"""

import abc
import functools
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree
from numpy.polynomial import Polynomial

Fraction = TypeVar("Fraction", Array, Polynomial)


class StageEquations(NamedTuple):
    """One step of x' = f(t, x)."""

    slope: Callable[[Array, Array, PyTree], tuple[Array, PyTree]]
    """Takes a stage's time, its state and its slice of `args`. Gives dx/dt and `aux`."""
    x0: Float[Array, " n"]
    length: Float[Array, ""]
    times: Float[Array, " stages"]
    args: PyTree[Array]
    """What is known of the stages before their states are, with the stages on a first axis."""
    reverse_only: bool
    """Whether `slope` can be differentiated in reverse mode only."""
    newton_tolerance: Callable[[Array], Array]
    """For an iterative method: the error allowed in components of these sizes."""


class StageSolution(NamedTuple):
    """What a method makes of one step. NaN in `dense` says that the step failed."""

    dense: Float[Array, "dense_terms n"]
    """c1, c2, ..."""
    errors: Float[Array, "estimates n"]
    """Estimates of the local error, divided by the step's length."""
    aux: PyTree[Array]
    """What `slope` returned beside dx/dt, with the stages on a first axis."""


class LeapGuard(NamedTuple):
    """A second estimate of the error, for a step whose dense terms don't fall off.

    The usual estimate presumes that they do. If not, its small weights can let a step leap over a
    narrow feature, such as the pole of x / (x + K) just below x = 0.
    """

    ratio: float
    """The guard acts where the last c exceeds this times |c2| + |c3|."""
    weight: float
    """That c times this then counts as an error."""
    at_sign_changes: bool
    """Whether it acts only on a state that changes sign."""

    def error(self, terms: Float[Array, "terms n"], x1: Float[Array, " n"]) -> Float[Array, " n"]:
        """The estimate divided by the step's length, from x0, c1, c2, ... and the new state."""
        last_term = jnp.abs(terms[-1])
        low_terms = jnp.abs(terms[2]) + jnp.abs(terms[3])
        acts = last_term > self.ratio * low_terms
        if self.at_sign_changes:
            x0 = terms[0]
            acts &= x0 * x1 < 0
        return jnp.where(acts, self.weight * last_term, 0)


class Method(abc.ABC):
    """A one-step method with dense output. Instances are compared by identity."""

    order: int
    """The order of its solution. The mesh lands on the breakpoints of lower order than this."""
    error_order: int
    """The power of the step's length with which `error_norm` falls."""
    nodes: np.ndarray
    """The time of each stage, as a fraction of the step. The first must be 0."""
    dense_terms: int
    """How many c its dense output has; at least 3."""
    handles_stiffness: bool = False
    """If not, a solve that runs out of steps may suggest a method that does."""
    guard: LeapGuard | None = None

    @abc.abstractmethod
    def step(self, equations: StageEquations) -> StageSolution:
        """Take one step."""

    def replay(self, equations: StageEquations, slopes: Callable[[], Array]) -> Array:
        """The dense terms of a step that was taken before, in a form that can be differentiated.

        `slopes()` gives its solution's slope at each stage, for a method that would have to
        iterate to find them again.
        """
        return self.step(equations).dense

    def error_norm(self, sizes: Float[Array, " estimates"]) -> Float[Array, ""]:
        """The step's error, from the size of each estimate in units of the tolerance."""
        return sizes[0]


def nested_factor(index: int, s: Fraction) -> Fraction:
    """What multiplies the bracket after c1, c2, ... in the dense output: 1 - s and s in turn."""
    return 1 - s if index % 2 else s


@functools.cache
def dense_basis(terms: int) -> tuple[Polynomial, ...]:
    """The polynomials in s that multiply h c1, h c2, ... in the dense output."""
    s = Polynomial([0.0, 1.0])
    basis = [s]
    for index in range(1, terms):
        basis.append(basis[-1] * nested_factor(index, s))
    return tuple(basis)
