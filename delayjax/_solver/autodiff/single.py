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
from ..status import OUTCOME_SIZE
from .backward import Recording, backward_pass
from .checkpoints import backward_by_legs, count_legs, forward_by_legs
from .replay import replay

Mask = tuple[bool, ...]
"""Marks some of the leaves of a `Problem`, or some of a primitive's operands."""
Operand = TypeVar("Operand")
OfLeaves = Callable[[list[Array]], list[Array]]
"""A function of the leaves of a `Problem`."""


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
        if self.varied is None:
            return setup

        setup = setup._replace(scheme=replace(self.scheme, differentiated=True))
        varied = self.problem(self.varied)
        moves_the_state = any(jax.tree.leaves(varied._replace(ts=False)))
        if setup.adaptive and moves_the_state:
            return with_error_tangent(setup, varied)
        return setup


class Operands(NamedTuple, Generic[Operand]):
    """The operands of a derivative, in groups and in order."""

    leaves: list[Operand]
    """Those of the `Problem`."""
    tape: list[Operand]
    """The fields of a `Tape`, or none."""
    cotangent: list[Operand]
    """The fields of a `SampledSolution`, or none if the cotangent is open."""
    directions: list[list[Operand]]
    """Each has a tangent for every leaf that its mask in `Slots.directions` marks."""

    def flat(self) -> list[Operand]:
        directions = [operand for direction in self.directions for operand in direction]
        return [*self.leaves, *self.tape, *self.cotangent, *directions]


@dataclass(frozen=True)
class Slots:
    """Which derivative is meant."""

    taped: bool
    """Whether a tape is among the operands. If not, the problem is solved again."""
    directions: tuple[Mask, ...]
    """For each direction that is an operand, the leaves of the problem that it moves."""
    open: Mask | None
    """The open direction; if None, the cotangent is open and so is no operand."""

    def split(self, job: Job, operands: Sequence[Operand]) -> Operands[Operand]:
        """The inverse of `Operands.flat`."""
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
    rollout_setup = job.rollout_setup(leaves)
    if job.scheme.ring:
        samples, run = sample_legs(setup, rollout_setup)
        return [*samples, run_outcome(rollout_setup, run)]

    tape = rollout(rollout_setup, taped)
    samples = sample_buffer(setup, tape.buffer, find_sites(setup, tape))
    if taped:
        return [*samples, *tape]
    if job.scheme.kept_rows:
        return [*samples, tape.buffer[: job.scheme.kept_rows], tape.outcome]
    return [*samples, tape.outcome]


def tape_types(job: Job, leaves: Sequence[jax.ShapeDtypeStruct]) -> Tape:
    """The shapes and types of a tape."""

    def blank(leaves: list[Array]) -> Tape:
        setup = job.rollout_setup(leaves)
        rows, width = buffer_shape(setup)
        dtype = setup.problem.initial.dtype
        return Tape(
            buffer=jnp.zeros((rows, width), dtype),
            plans=jnp.zeros((rows, blank_plan(setup).width), jnp.int32),
            fractions=jnp.zeros(rows, dtype),
            steps=jnp.int32(0),
            outcome=jnp.zeros(OUTCOME_SIZE, dtype),
        )

    return jax.eval_shape(blank, list(leaves))


def _along(function: OfLeaves, mask: Mask, direction: list[Array]) -> OfLeaves:
    """The directional derivative of a function of the problem's leaves."""

    def derivative(leaves: list[Array]) -> list[Array]:
        def of_marked(*marked: Array) -> list[Array]:
            return function(merge(leaves, mask, marked))

        _, tangents = jax.jvp(of_marked, tuple(compress(leaves, mask)), tuple(direction))
        return tangents

    return derivative


class _Differentiable(NamedTuple):
    """The solve as a function that forward mode can differentiate any number of times."""

    function: Callable[[Setup], SampledSolution | Problem]
    """It gives the samples; or if a direction is open, the problem's cotangent."""
    reached: Array | None
    """Which output times the solve reached; None if the samples already have NaN at the others."""


def _from_tape(job: Job, slots: Slots, given: Operands[Array]) -> _Differentiable:
    """For a solve whose whole tape fits in memory."""
    if slots.taped:
        tape = Tape(*given.tape)
    else:  # the members of a batch keep no tapes
        tape = rollout(job.rollout_setup(given.leaves), taped=True)
    sites = find_sites(job.setup(given.leaves), tape)

    def forward(setup: Setup) -> SampledSolution:
        buffer = replay(setup, tape)
        return sample(setup, sites, read_sites(setup, buffer, sites))

    if slots.open is None:
        return _Differentiable(forward, sites.reached)

    wanted = job.problem(slots.open).params

    def backward(setup: Setup) -> Problem:
        # Only a higher derivative needs a buffer that carries tangents.
        buffer = replay(setup, tape) if given.directions else tape.buffer
        samples_bar = SampledSolution(*given.cotangent).filled_unless(sites.reached, 0)
        return backward_pass(setup, Recording(tape, buffer, sites), samples_bar, wanted)

    return _Differentiable(backward, sites.reached)


def _from_checkpoints(job: Job, slots: Slots, given: Operands[Array]) -> _Differentiable:
    """For a long run."""
    rollout_setup = job.rollout_setup(given.leaves)
    if slots.open is None:
        return _Differentiable(lambda setup: forward_by_legs(setup, rollout_setup), reached=None)

    legs, outputs_reached = count_legs(rollout_setup)
    wanted = job.problem(slots.open).params

    def backward(setup: Setup) -> Problem:
        samples_bar = SampledSolution(*given.cotangent)
        return backward_by_legs(
            setup, rollout_setup, legs, samples_bar, wanted, with_replay=bool(given.directions)
        )

    reached = jnp.arange(rollout_setup.problem.ts.size, dtype=jnp.int32) < outputs_reached
    return _Differentiable(backward, reached)


def _nan_if_unreached_was_used(
    gradient: list[Array], samples_bar: SampledSolution, reached: Array
) -> list[Array]:
    """A failed solve spoils a gradient only if the loss used an output that it didn't reach."""
    is_used = jnp.concatenate([samples_bar.xs, samples_bar.ys], axis=1) != 0
    spoiled = jnp.any(is_used & ~reached[:, None])
    # If the loss used nothing, the gradient is zero even where the steps hold NaN.
    unused = ~jnp.any(is_used) & ~jnp.any(samples_bar.events != 0)
    return [jnp.where(spoiled, jnp.nan, jnp.where(unused, 0, part)) for part in gradient]


def derivative(job: Job, slots: Slots, *operands: Array) -> list[Array]:
    """The derivative's open slot."""
    given = slots.split(job, operands)
    if job.scheme.ring:
        solve = _from_checkpoints(job, slots, given)
    else:
        solve = _from_tape(job, slots, given)

    def of_leaves(leaves: list[Array]) -> list[Array]:
        results = jax.tree.leaves(solve.function(job.setup(leaves)))
        if slots.open is None:
            return results
        return list(compress(results, slots.open))

    function: OfLeaves = of_leaves
    for mask, direction in zip(slots.directions, given.directions, strict=True):
        function = _along(function, mask, direction)
    results = function(given.leaves)

    if solve.reached is None:
        return results
    if slots.open is None:
        return list(SampledSolution(*results).nan_unless(solve.reached))
    return _nan_if_unreached_was_used(results, SampledSolution(*given.cotangent), solve.reached)
