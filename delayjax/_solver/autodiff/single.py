"""What the solver's two primitives compute for a single member of a batch.

The first gives the solution. The second gives a derivative of any order, as a form that is linear
in each of some directions and in a cotangent. One of those slots is left open and is the result:
the cotangent's in forward mode, a direction's in reverse mode.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from itertools import compress
from typing import Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..._jax.arrays import merge
from ..._jax.trees import Structure
from ..history.buffer import buffer_shape
from ..history.gather import blank_plan
from ..history.sampling import SampledSolution, find_sites, read_sites, sample, sample_buffer
from ..history.tape import Tape
from ..problem.flat import Problem, System
from ..rollout.error_tangent import with_error_tangent
from ..rollout.legs import run_outcome, sample_legs
from ..rollout.loop import rollout
from ..scheme import Scheme, Setup
from .backward import Recording, backward_pass
from .checkpoints import backward_by_legs, count_legs, forward_by_legs
from .replay import replay

Mask = tuple[bool, ...]
"""Marks some of the leaves of a `Problem`, or some of a primitive's operands."""
Operand = TypeVar("Operand")
OfLeaves = Callable[[list[Array]], list[Array]]


@dataclass(frozen=True)
class Job:
    """The static part of a solve, which a primitive takes as a parameter."""

    system: System
    scheme: Scheme
    structure: Structure
    """That of the `Problem`, whose leaves are the primitive's first operands."""
    varied: Mask | None = None
    """The leaves whose derivatives the mesh must resolve, if the solve is differentiated."""

    def problem(self, leaves: Sequence[object]) -> Problem:
        return jax.tree.unflatten(self.structure, leaves)

    def setup(self, leaves: Sequence[object]) -> Setup:
        return Setup(self.system, self.scheme, self.problem(leaves))

    def rollout_setup(self, leaves: Sequence[Array]) -> Setup:
        """`setup`, with an error-control tangent if derivatives need one."""
        setup = self.setup(leaves)
        if self.varied is not None:
            setup = setup._replace(scheme=replace(self.scheme, differentiated=True))
        if self.varied is None or not setup.adaptive:
            return setup
        varied = self.problem(self.varied)
        moves_the_state = any(jax.tree.leaves(varied._replace(ts=False)))
        return with_error_tangent(setup, varied) if moves_the_state else setup


class Operands(NamedTuple, Generic[Operand]):
    """The operands of a derivative, in groups and in order."""

    leaves: list[Operand]
    tape: list[Operand]
    cotangent: list[Operand]
    directions: list[list[Operand]]

    def flat(self) -> list[Operand]:
        directions = [operand for direction in self.directions for operand in direction]
        return [*self.leaves, *self.tape, *self.cotangent, *directions]


@dataclass(frozen=True)
class Slots:
    """Which derivative is meant."""

    taped: bool
    """Whether a tape is among the operands. If not, the problem is solved again."""
    directions: tuple[Mask, ...]
    open: Mask | None
    """The open direction; if None, the cotangent is open and so is no operand."""

    def split(self, job: Job, operands: Sequence[Operand]) -> Operands[Operand]:
        rest = iter(operands)

        def take(count: int) -> list[Operand]:
            return [next(rest) for _ in range(count)]

        return Operands(
            leaves=take(job.structure.num_leaves),
            tape=take(len(Tape._fields) if self.taped else 0),
            cotangent=take(0 if self.open is None else len(SampledSolution._fields)),
            directions=[take(sum(mask)) for mask in self.directions],
        )


def solution(job: Job, taped: bool, *leaves: Array) -> list[Array]:
    """The samples, and then the whole tape if `taped`, or else its kept rows and its outcome."""
    setup = job.setup(leaves)
    rolled = job.rollout_setup(leaves)
    if job.scheme.ring:
        samples, run = sample_legs(setup, rolled)
        return [*samples, run_outcome(rolled, run)]
    tape = rollout(rolled, taped)
    samples = sample_buffer(setup, tape.buffer, find_sites(setup, tape))
    kept = [tape.buffer[: job.scheme.kept]] if job.scheme.kept else []
    return [*samples, *(tape if taped else [*kept, tape.outcome])]


def tape_types(job: Job, leaves: Sequence[jax.ShapeDtypeStruct]) -> Tape:
    """The shapes and types of a tape."""

    def blank(leaves: list[Array]) -> Tape:
        setup = job.rollout_setup(leaves)
        rows, width = buffer_shape(setup)
        dtype = setup.problem.initial.dtype
        plans = jnp.zeros((rows, blank_plan(setup).width), jnp.int32)
        buffer = jnp.zeros((rows, width), dtype)
        fractions = jnp.zeros(rows, dtype)
        return Tape(buffer, plans, fractions, jnp.int32(0), jnp.zeros(7, dtype))

    return jax.eval_shape(blank, list(leaves))


def _along(function: OfLeaves, mask: Mask, direction: list[Array]) -> OfLeaves:
    """The directional derivative of a function of the problem's leaves."""

    def derivative(leaves: list[Array]) -> list[Array]:
        def of_marked(*marked: Array) -> list[Array]:
            return function(merge(leaves, mask, marked))

        return jax.jvp(of_marked, tuple(compress(leaves, mask)), tuple(direction))[1]

    return derivative


class _Differentiable(NamedTuple):
    """The solve as a function that forward mode can differentiate any number of times."""

    function: Callable[[Setup], SampledSolution | Problem]
    """It gives the samples; or if a direction is open, the problem's cotangent."""
    reached: Array | None
    """Which output times were; None if the samples already have NaN at the others."""


def _from_tape(job: Job, slots: Slots, given: Operands[Array]) -> _Differentiable:
    leaves, stored, cotangent, directions = given
    tape = Tape(*stored) if stored else rollout(job.rollout_setup(leaves), taped=True)
    sites = find_sites(job.setup(leaves), tape)

    def function(setup: Setup) -> SampledSolution | Problem:
        if slots.open is None:
            return sample(setup, sites, read_sites(setup, replay(setup, tape), sites))
        recording = Recording(tape, replay(setup, tape) if directions else tape.buffer, sites)
        usable = SampledSolution(*cotangent).filled_unless(sites.reached, 0)
        return backward_pass(setup, recording, usable, job.problem(slots.open).params)

    return _Differentiable(function, sites.reached)


def _from_checkpoints(job: Job, slots: Slots, given: Operands[Array]) -> _Differentiable:
    rolled = job.rollout_setup(given.leaves)
    if slots.open is None:
        return _Differentiable(lambda setup: forward_by_legs(setup, rolled), None)
    legs, outputs = count_legs(rolled)
    wanted = job.problem(slots.open).params
    bar = SampledSolution(*given.cotangent)
    retraces = bool(given.directions)
    return _Differentiable(
        lambda setup: backward_by_legs(setup, rolled, legs, bar, wanted, retraces),
        jnp.arange(rolled.problem.ts.size, dtype=jnp.int32) < outputs,
    )


def derivative(job: Job, slots: Slots, *operands: Array) -> list[Array]:
    """The derivative's open slot."""
    given = slots.split(job, operands)
    solve, reached = (_from_checkpoints if job.scheme.ring else _from_tape)(job, slots, given)

    def of_leaves(leaves: list[Array]) -> list[Array]:
        results = jax.tree.leaves(solve(job.setup(leaves)))
        return results if slots.open is None else list(compress(results, slots.open))

    function: OfLeaves = of_leaves
    for mask, direction in zip(slots.directions, given.directions, strict=True):
        function = _along(function, mask, direction)
    results = function(given.leaves)
    if reached is None:
        return results
    if slots.open is None:
        return list(SampledSolution(*results).nan_unless(reached))
    # A failed solve spoils a gradient only if the loss used what it didn't reach.
    xs_bar, ys_bar, events_bar = given.cotangent
    touched = jnp.concatenate([xs_bar, ys_bar], axis=1) != 0
    spoiled = jnp.any(touched & ~reached[:, None])
    unused = ~jnp.any(touched) & ~jnp.any(events_bar != 0)
    return [jnp.where(spoiled, jnp.nan, jnp.where(unused, 0, result)) for result in results]
