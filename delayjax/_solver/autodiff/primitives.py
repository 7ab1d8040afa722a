"""The solver as two JAX primitives, with their rules for differentiation and batching.

Differentiating or transposing the derivative primitive gives the same primitive with other slots,
so transformations nest to any depth. `single.py` has what the primitives compute.

Both primitives take a `Job` and the `Levels` of batching as parameters. The solution's operands are
the leaves of a `Problem`, and its results are the samples, then a tape or some kept rows if asked
for, and always the outcome last. The derivative's operands are `Operands`.
"""

import dataclasses
import math
from collections.abc import Callable, Sequence
from functools import partial, reduce
from itertools import compress
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from ..._jax import primitives
from ..._jax.jaxprs import all_equations
from ..._jax.memory import SCRATCH, total_bytes
from ..._jax.primitives import ArrayType, Axes, Batched, Tangent, WithTangents
from ..history.buffer import buffer_shape
from ..history.sampling import SampledSolution
from ..problem.thresholds import check_differentiable
from ..scheme import Setup
from ..status import OUTCOME_SIZE
from . import single
from .batches import Levels, Style, member_types, run_batch
from .single import Job, Mask, Operands, Slots

_SAMPLES = len(SampledSolution._fields)
"""How many of a primitive's results are samples. They come first."""
_NOT_DIFFERENTIABLE = "orders", "end", "rtol", "atol", "tolerances", "edge_sources", "noise_key"
"""The fields of a problem whose tangents are ignored."""


class _Tagged(NamedTuple):
    """An operand with its own flag for each level, so that operands can be rearranged freely."""

    value: Array
    batched: tuple[bool, ...]


def _tagged(operands: Sequence[Tangent], levels: Levels) -> list[_Tagged]:
    tagged = []
    for index, operand in enumerate(operands):
        batched = tuple(mask[index] for mask in levels)
        tagged.append(_Tagged(operand, batched))  # pyright: ignore[reportArgumentType]
    return tagged


def _bind_derivative(job: Job, slots: Slots, operands: Operands[_Tagged]) -> list[Array]:
    tagged = operands.flat()
    values = [operand.value for operand in tagged]
    flags_by_operand = [operand.batched for operand in tagged]
    levels = tuple(zip(*flags_by_operand, strict=True))
    return _derivative_p.bind(*values, job=job, slots=slots, levels=levels)


def _run_solution(style: Style, *leaves: Array, job: Job, taped: bool, levels: Levels) -> list:
    return run_batch(partial(single.solution, job, taped), job, levels, leaves, style)


def _run_derivative(style: Style, *args: Array, job: Job, slots: Slots, levels: Levels) -> list:
    return run_batch(partial(single.derivative, job, slots), job, levels, args, style)


def _scratch_bytes(*args: Array, job: Job, levels: Levels, **_: object) -> int:
    """Each member has a tape, and in a derivative as much again for tangents or cotangents."""
    batch_shape, types = member_types(args, levels)
    tape = single.tape_types(job, types[: job.structure.num_leaves])
    return 2 * math.prod(batch_shape) * total_bytes(tape)


def _sample_types(job: Job, leaves: Sequence[jax.ShapeDtypeStruct]) -> list[jax.ShapeDtypeStruct]:
    """The types of the fields of a `SampledSolution`."""
    setup = job.setup(leaves)
    times = setup.problem.ts.size
    initial = setup.problem.initial
    xs = jax.ShapeDtypeStruct((times, initial.size), initial.dtype)
    ys = jax.ShapeDtypeStruct((times, job.system.output_size), initial.dtype)
    events = jax.ShapeDtypeStruct((setup.event_slots, 2), initial.dtype)
    return [xs, ys, events]


def _solution_types(*leaves: Array, job: Job, taped: bool, levels: Levels) -> list[ArrayType]:
    batch_shape, types = member_types(leaves, levels)
    results = _sample_types(job, types)
    if taped:
        results += jax.tree.leaves(single.tape_types(job, types))  # the last is the outcome
    else:
        setup = job.setup(types)
        dtype = setup.problem.initial.dtype
        if job.scheme.kept_rows:
            _, width = buffer_shape(setup)
            results.append(jax.ShapeDtypeStruct((job.scheme.kept_rows, width), dtype))
        results.append(jax.ShapeDtypeStruct((OUTCOME_SIZE,), dtype))
    return [ArrayType(batch_shape + result.shape, result.dtype) for result in results]


def _derivative_types(*args: Array, job: Job, slots: Slots, levels: Levels) -> list[ArrayType]:
    batch_shape, types = member_types(args, levels)
    leaves = slots.split(job, types).leaves
    results = _sample_types(job, leaves) if slots.open is None else compress(leaves, slots.open)
    return [ArrayType(batch_shape + result.shape, result.dtype) for result in results]


def _moving_leaves(job: Job, tangents: Sequence[Tangent]) -> Mask:
    """The leaves of the problem that have a tangent which matters."""
    is_nonzero = job.problem([not isinstance(tangent, primitives.Zero) for tangent in tangents])
    # A field that is None has no leaf, and must not get one.
    present = [name for name in _NOT_DIFFERENTIABLE if getattr(is_nonzero, name) is not None]
    is_moving = is_nonzero._replace(**dict.fromkeys(present, False))
    return tuple(jax.tree.leaves(is_moving))


def _zero_tangents(results: Sequence[Array]) -> list[Tangent]:
    return [primitives.zero_tangent(result) for result in results]


def _solution_jvp(
    leaves: Sequence[Array], tangents: Sequence[Tangent], *, job: Job, taped: bool, levels: Levels
) -> WithTangents:
    """Solve with a tape, and hand that to the derivative along the tangents."""
    moving = _moving_leaves(job, tangents)
    if not any(moving):
        results = _solution_p.bind(*leaves, job=job, taped=taped, levels=levels)
        return results, _zero_tangents(results)

    check_differentiable(job.system)
    # In a higher derivative the innermost one has chosen the mesh, which must stay the same.
    job = dataclasses.replace(job, varied=job.varied or moving)
    # A batch keeps no tapes: its derivative solves each member again, in the memory of one.
    # Nor does a long run, whose tape wouldn't fit.
    keeps_tape = not levels and job.scheme.ring is None
    results = _solution_p.bind(*leaves, job=job, taped=keeps_tape, levels=levels)

    direction = list(compress(_tagged(tangents, levels), moving))
    operands = Operands(
        leaves=_tagged(leaves, levels),
        tape=_tagged(results[_SAMPLES:], levels=()) if keeps_tape else [],
        cotangent=[],
        directions=[direction],
    )
    slots = Slots(taped=keeps_tape, directions=(moving,), open=None)
    sample_tangents = _bind_derivative(job, slots, operands)

    if not taped:  # of the tape, the caller gets only the outcome
        results = [*results[:_SAMPLES], results[-1]]
    return results, [*sample_tangents, *_zero_tangents(results[_SAMPLES:])]


def _is_zero(group: list[_Tagged]) -> bool:
    return all(isinstance(operand.value, primitives.Zero) for operand in group)


def _instantiated(group: list[_Tagged]) -> list[_Tagged]:
    """The operands, with arrays in place of symbolic zeros."""
    return [
        operand._replace(value=primitives.instantiate_zeros(operand.value)) for operand in group
    ]


def _derivative_jvp(
    args: Sequence[Array], tangents: Sequence[Tangent], *, job: Job, slots: Slots, levels: Levels
) -> WithTangents:
    """By the product rule: a term for the problem, and one for each slot in which it is linear."""
    results = _derivative_p.bind(*args, job=job, slots=slots, levels=levels)
    given = slots.split(job, _tagged(args, levels))
    dots = slots.split(job, _tagged(tangents, levels))
    terms = []

    # The problem's tangent is one more direction, of a derivative of one order higher.
    moving = _moving_leaves(job, [dot.value for dot in dots.leaves])
    if any(moving):
        higher = dataclasses.replace(slots, directions=(*slots.directions, moving))
        directions = [*given.directions, list(compress(dots.leaves, moving))]
        terms.append(_bind_derivative(job, higher, given._replace(directions=directions)))

    # The tangent of a linear slot takes that slot's place.
    if not _is_zero(dots.cotangent):
        cotangent = _instantiated(dots.cotangent)
        terms.append(_bind_derivative(job, slots, given._replace(cotangent=cotangent)))
    for index, direction_dot in enumerate(dots.directions):
        if not _is_zero(direction_dot):
            directions = list(given.directions)
            directions[index] = _instantiated(direction_dot)
            terms.append(_bind_derivative(job, slots, given._replace(directions=directions)))

    if not terms:
        return results, _zero_tangents(results)
    return results, [reduce(jnp.add, parts) for parts in zip(*terms, strict=True)]


def _is_unknown(group: list[_Tagged]) -> bool:
    """Whether these are the operands with respect to which JAX is transposing."""
    return any(primitives.is_undefined(operand.value) for operand in group)


def _sum_over_shared_levels(result: Array, operand: _Tagged) -> Array:
    """An operand that the members of a level share gets the sum of their cotangents."""
    return result.sum([level for level, batched in enumerate(operand.batched) if not batched])


def _derivative_transpose(
    bars: Sequence[Tangent], *args: Array, job: Job, slots: Slots, levels: Levels
) -> list[Array | None]:
    """Open the slot whose operands are unknown, and fill the one that was open with `bars`."""
    given = slots.split(job, _tagged(args, levels))
    cotangent = given.cotangent
    directions = list(given.directions)
    masks = list(slots.directions)

    if _is_unknown(cotangent):
        opened = None
        unknown = cotangent
        cotangent = []
    else:
        index = next(index for index, group in enumerate(directions) if _is_unknown(group))
        opened = masks.pop(index)
        unknown = directions.pop(index)

    at_every_level = (True,) * len(levels)  # as all results are
    filled = [_Tagged(primitives.instantiate_zeros(bar), at_every_level) for bar in bars]
    if slots.open is None:
        cotangent = filled
    else:
        masks.append(slots.open)
        directions.append(filled)

    transposed = Slots(taped=slots.taped, directions=tuple(masks), open=opened)
    operands = given._replace(cotangent=cotangent, directions=directions)
    results = _bind_derivative(job, transposed, operands)

    # JAX wants a cotangent for each unknown operand, and None for the others.
    cotangents = iter(
        _sum_over_shared_levels(result, operand)
        for result, operand in zip(results, unknown, strict=True)
        if primitives.is_undefined(operand.value)
    )
    return [next(cotangents) if primitives.is_undefined(arg) else None for arg in args]


def _batch_axes_first(operands: Sequence[Array], axes: Axes) -> tuple[list[Array], Mask]:
    """The operands with a new level's axis in front, and which of them have one."""
    moved = [
        operand if axis is None else jnp.moveaxis(operand, axis, 0)
        for operand, axis in zip(operands, axes, strict=True)
    ]
    return moved, tuple(axis is not None for axis in axes)


def _solution_batch(
    args: Sequence[Array], axes: Axes, *, job: Job, taped: bool, levels: Levels
) -> Batched:
    leaves, mask = _batch_axes_first(args, axes)
    *samples, outcome = _solution_p.bind(*leaves, job=job, taped=False, levels=(mask, *levels))

    blank_tape = []
    if taped:  # the derivative's batching rule drops the tape, so a blank one is never read
        _, types = member_types(leaves, (mask,))
        *tape_types, _outcome_type = single.tape_types(job, types)
        blank_tape = [jnp.zeros_like(array_type) for array_type in tape_types]

    sample_axes = [0] * len(samples)
    tape_axes = [None] * len(blank_tape)
    return [*samples, *blank_tape, outcome], [*sample_axes, *tape_axes, 0]


def _derivative_batch(
    args: Sequence[Array], axes: Axes, *, job: Job, slots: Slots, levels: Levels
) -> Batched:
    moved, mask = _batch_axes_first(args, axes)
    operands = slots.split(job, _tagged(moved, (mask, *levels)))

    # Directions along one solution share its tape. Members that differ are each solved again.
    solutions_differ = any(operand.batched[0] for operand in (*operands.leaves, *operands.tape))
    if solutions_differ:
        operands = operands._replace(tape=[])
        slots = dataclasses.replace(slots, taped=False)

    results = _bind_derivative(job, slots, operands)
    return results, [0] * len(results)


_solution_p = primitives.define_primitive(
    "delay_solution",
    run=partial(_run_solution, "accelerator"),
    run_on_cpu=partial(_run_solution, "cpu"),
    run_checked=partial(_run_solution, "in turn"),
    effects=lambda job, **_: job.system.effects,
    shapes=_solution_types,
    batch=_solution_batch,
    jvp=_solution_jvp,
)
_derivative_p = primitives.define_primitive(
    "delay_derivative",
    run=partial(_run_derivative, "accelerator"),
    run_on_cpu=partial(_run_derivative, "cpu"),
    run_checked=partial(_run_derivative, "in turn"),
    effects=lambda job, **_: job.system.effects,
    shapes=_derivative_types,
    batch=_derivative_batch,
    jvp=_derivative_jvp,
    transpose=_derivative_transpose,
)
SCRATCH[_solution_p] = _scratch_bytes
SCRATCH[_derivative_p] = _scratch_bytes


class Integrated(NamedTuple):
    """What a solve gives, in the solver's terms."""

    samples: SampledSolution
    outcome: Float[Array, "7"]
    kept_rows: Array | None = None
    """See `Scheme.kept_rows`."""


def integrate(setup: Setup) -> Integrated:
    """The flat states and outputs at the problem's times, and the packed outcome."""
    leaves, structure = jax.tree.flatten(setup.problem)
    job = Job(setup.system, setup.scheme, structure)
    results = _solution_p.bind(*leaves, job=job, taped=False, levels=())
    return Integrated(
        samples=SampledSolution(*results[:_SAMPLES]),
        outcome=results[-1],
        kept_rows=results[_SAMPLES] if setup.scheme.kept_rows else None,
    )


def may_solve(function: Callable[[Array], PyTree], x: Array) -> bool:
    """Whether `function(x)` solves a model. One that can't be traced may."""
    try:
        traced = jax.make_jaxpr(function)(x)
    except (TypeError, IndexError):
        return True
    solves = _solution_p, _derivative_p
    return any(equation.primitive in solves for equation in all_equations(traced.jaxpr))
