"""The solver as two JAX primitives, with their rules for differentiation and batching.

Differentiating or transposing the derivative primitive gives the same primitive with other slots,
so transformations nest to any depth. `single.py` has what the primitives compute.
"""

import dataclasses
import math
from collections.abc import Sequence
from functools import partial, reduce
from itertools import compress
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..._jax import primitives
from ..._jax.memory import SCRATCH, total_bytes
from ..._jax.primitives import ArrayType, Axes, Batched, Tangent, WithTangents
from ..history.buffer import buffer_shape
from ..history.sampling import SampledSolution
from ..problem.thresholds import check_differentiable
from ..scheme import Setup
from . import single
from .batches import Levels, Style, member_types, run_batch
from .single import Job, Mask, Operands, Slots

_SAMPLES = len(SampledSolution._fields)
"""How many of a primitive's results are samples. They come first."""
_STILL = "orders", "end", "rtol", "atol", "tolerances", "edge_sources", "noise_key"
"""The fields of a problem that have no derivative."""


class _Tagged(NamedTuple):
    """An operand with its own flag for each level, so that operands can be rearranged freely."""

    value: Array
    batched: tuple[bool, ...]


def _tagged(operands: Sequence[Tangent], levels: Levels) -> list[_Tagged]:
    return [_Tagged(x, tuple(mask[i] for mask in levels)) for i, x in enumerate(operands)]  # pyright: ignore[reportArgumentType]


def _bind_derivative(job: Job, slots: Slots, operands: Operands[_Tagged]) -> list[Array]:
    values, flags = zip(*operands.flat(), strict=True)
    levels = tuple(zip(*flags, strict=True))
    return _derivative_p.bind(*values, job=job, slots=slots, levels=levels)


def _run_solution(style: Style, *leaves: Array, job: Job, taped: bool, levels: Levels) -> list:
    return run_batch(partial(single.solution, job, taped), job, levels, leaves, style)


def _run_derivative(style: Style, *args: Array, job: Job, slots: Slots, levels: Levels) -> list:
    return run_batch(partial(single.derivative, job, slots), job, levels, args, style)


def _scratch(*args: Array, job: Job, levels: Levels, **_: object) -> int:
    """Each member has a tape, and in a derivative as much again for tangents or cotangents."""
    batch, types = member_types(args, levels)
    tape = single.tape_types(job, types[: job.structure.num_leaves])
    return 2 * math.prod(batch) * total_bytes(tape)


def _sample_types(job: Job, leaves: Sequence[jax.ShapeDtypeStruct]) -> list[jax.ShapeDtypeStruct]:
    setup = job.setup(leaves)
    times = setup.problem.ts.size
    initial = setup.problem.initial
    shapes = (times, initial.size), (times, job.system.output_size), (setup.event_slots, 2)
    return [jax.ShapeDtypeStruct(shape, initial.dtype) for shape in shapes]


def _solution_types(*leaves: Array, job: Job, taped: bool, levels: Levels) -> list[ArrayType]:
    batch, types = member_types(leaves, levels)
    outcome = jax.ShapeDtypeStruct((7,), job.problem(types).initial.dtype)
    shape = job.scheme.kept, buffer_shape(job.setup(types))[1]
    ending = [jax.ShapeDtypeStruct(shape, outcome.dtype), outcome] if job.scheme.kept else [outcome]
    results = [*_sample_types(job, types), *(single.tape_types(job, types) if taped else ending)]
    return [ArrayType(batch + result.shape, result.dtype) for result in results]


def _derivative_types(*args: Array, job: Job, slots: Slots, levels: Levels) -> list[ArrayType]:
    batch, types = member_types(args, levels)
    leaves = slots.split(job, types).leaves
    results = _sample_types(job, leaves) if slots.open is None else compress(leaves, slots.open)
    return [ArrayType(batch + result.shape, result.dtype) for result in results]


def _moving(job: Job, tangents: Sequence[Tangent]) -> Mask:
    """The leaves of the problem that have a tangent which matters."""
    nonzero = job.problem([not isinstance(tangent, primitives.Zero) for tangent in tangents])
    still = {name: False for name in _STILL if getattr(nonzero, name) is not None}
    return tuple(jax.tree.leaves(nonzero._replace(**still)))


def _solution_jvp(
    leaves: Sequence[Array], tangents: Sequence[Tangent], *, job: Job, taped: bool, levels: Levels
) -> WithTangents:
    moving = _moving(job, tangents)
    if not any(moving):
        results = _solution_p.bind(*leaves, job=job, taped=taped, levels=levels)
        return results, [primitives.zero_tangent(result) for result in results]
    check_differentiable(job.system)
    job = dataclasses.replace(job, varied=job.varied or moving)
    # A batch keeps no tapes: its derivative solves each member again, in the memory of one.
    # Nor does a long run, whose tape wouldn't fit.
    slots = Slots(taped=not (levels or job.scheme.ring), directions=(moving,), open=None)
    results = _solution_p.bind(*leaves, job=job, taped=slots.taped, levels=levels)
    tape = _tagged(results[_SAMPLES:], ()) if slots.taped else []
    direction = list(compress(_tagged(tangents, levels), moving))
    samples = _bind_derivative(job, slots, Operands(_tagged(leaves, levels), tape, [], [direction]))
    results = results if taped else [*results[:_SAMPLES], results[-1]]
    return results, [*samples, *map(primitives.zero_tangent, results[_SAMPLES:])]


def _derivative_jvp(
    args: Sequence[Array], tangents: Sequence[Tangent], *, job: Job, slots: Slots, levels: Levels
) -> WithTangents:
    """One term for the problem, which is a new direction, and one for each linear slot."""
    results = _derivative_p.bind(*args, job=job, slots=slots, levels=levels)
    given = slots.split(job, _tagged(args, levels))
    dots = slots.split(job, _tagged(tangents, levels))
    terms = []
    if any(moving := _moving(job, [dot.value for dot in dots.leaves])):
        deeper = dataclasses.replace(slots, directions=(*slots.directions, moving))
        directions = [*given.directions, list(compress(dots.leaves, moving))]
        terms.append(_bind_derivative(job, deeper, given._replace(directions=directions)))
    for index, group in enumerate([dots.cotangent, *dots.directions]):
        if not all(isinstance(dot.value, primitives.Zero) for dot in group):
            linear = [given.cotangent, *given.directions]
            linear[index] = [_Tagged(primitives.instantiate_zeros(x), flags) for x, flags in group]
            operands = given._replace(cotangent=linear[0], directions=linear[1:])
            terms.append(_bind_derivative(job, slots, operands))
    if not terms:
        return results, [primitives.zero_tangent(result) for result in results]
    return results, [reduce(jnp.add, parts) for parts in zip(*terms, strict=True)]


def _is_unknown(group: list[_Tagged]) -> bool:
    return any(primitives.is_undefined(operand.value) for operand in group)


def _derivative_transpose(
    bars: Sequence[Tangent], *args: Array, job: Job, slots: Slots, levels: Levels
) -> list[Array | None]:
    """Fill the open slot with `bars`, and open the slot whose operands are unknown."""
    leaves, tape, cotangent, directions = slots.split(job, _tagged(args, levels))
    filled = [_Tagged(primitives.instantiate_zeros(bar), (True,) * len(levels)) for bar in bars]
    masks = list(slots.directions)
    if _is_unknown(cotangent):
        opened = None
        unknown = cotangent
        cotangent = []
    else:
        index = list(map(_is_unknown, directions)).index(True)
        opened = masks.pop(index)
        unknown = directions.pop(index)
    if slots.open is None:
        cotangent = filled
    else:
        masks = [*masks, slots.open]
        directions = [*directions, filled]
    operands = Operands(leaves, tape, cotangent, directions)
    results = _bind_derivative(job, Slots(slots.taped, tuple(masks), opened), operands)
    # An operand that the members of a level share gets the sum of their cotangents.
    summed = iter(
        result.sum([level for level, batched in enumerate(operand.batched) if not batched])
        for result, operand in zip(results, unknown, strict=True)
        if primitives.is_undefined(operand.value)
    )
    return [next(summed) if primitives.is_undefined(arg) else None for arg in args]


def _axes_first(operands: Sequence[Array], axes: Axes) -> tuple[list[Array], Mask]:
    moved = [x if a is None else jnp.moveaxis(x, a, 0) for x, a in zip(operands, axes, strict=True)]
    return moved, tuple(axis is not None for axis in axes)


def _solution_batch(
    args: Sequence[Array], axes: Axes, *, job: Job, taped: bool, levels: Levels
) -> Batched:
    leaves, mask = _axes_first(args, axes)
    *samples, outcome = _solution_p.bind(*leaves, job=job, taped=False, levels=(mask, *levels))
    blank = []
    if taped:  # the derivative's batching rule drops the tape, so a blank one is never read
        *arrays, _ = single.tape_types(job, member_types(leaves, (mask,))[1])
        blank = [jnp.zeros_like(array) for array in arrays]
    return [*samples, *blank, outcome], [*[0] * _SAMPLES, *[None] * len(blank), 0]


def _derivative_batch(
    args: Sequence[Array], axes: Axes, *, job: Job, slots: Slots, levels: Levels
) -> Batched:
    moved, mask = _axes_first(args, axes)
    operands = slots.split(job, _tagged(moved, (mask, *levels)))
    if any(operand.batched[0] for operand in (*operands.leaves, *operands.tape)):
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
SCRATCH[_solution_p] = SCRATCH[_derivative_p] = _scratch


class Integrated(NamedTuple):
    """What a solve gives, in the solver's terms."""

    samples: SampledSolution
    outcome: Float[Array, "7"]
    kept: Array | None = None
    """See `Scheme.kept`."""


def integrate(setup: Setup) -> Integrated:
    """The flat states and outputs at the problem's times, and the packed outcome."""
    leaves, structure = jax.tree.flatten(setup.problem)
    job = Job(setup.system, setup.scheme, structure)
    *arrays, outcome = _solution_p.bind(*leaves, job=job, taped=False, levels=())
    return Integrated(SampledSolution(*arrays[:_SAMPLES]), outcome, *arrays[_SAMPLES:])
