"""Defining JAX primitives: operations with rules of their own for each transformation."""

import math
from collections.abc import Callable, Hashable, Iterator, Sequence, Set
from contextlib import contextmanager
from contextvars import ContextVar
from functools import partial
from typing import Any, NamedTuple

import jax
from jax.core import ShapedArray
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array

ArrayType = ShapedArray
"""What a primitive's shape rule gives for each output."""
Zero = ad.Zero
"""A tangent or cotangent that JAX knows to be zero."""
is_undefined = ad.is_undefined_primal
instantiate_zeros = ad.instantiate_zeros

Tangent = Array | Zero
Axes = Sequence[int | None]
Batched = tuple[Sequence[Array], Axes]
"""What a batching rule gives: the outputs, and the batch axis of each."""
WithTangents = tuple[Sequence[Array], Sequence[Tangent]]
"""What a rule for forward mode gives."""
Implementation = Callable[..., Sequence[Array]]
Effects = Callable[..., Set[Hashable]]
"""Takes a primitive's parameters."""


def zero_tangent(value: Array) -> Zero:
    """The `Zero` for `value`."""
    return Zero(jax.typeof(value).to_tangent_aval())


@contextmanager
def full_precision() -> Iterator[None]:
    """Matrix products in the full precision of their type, unless the user has chosen one.

    By default a GPU multiplies float32 with three digits, which error control can't work with.
    """
    precision = jax.default_matmul_precision.value or "highest"
    with jax.default_matmul_precision(precision):
        yield


class Partitions(NamedTuple):
    """Among how many devices the compiler may split the code that is being lowered."""

    devices: int
    within_shard_map: bool


ONE_DEVICE = Partitions(devices=1, within_shard_map=False)
_partitions = ContextVar("partitions", default=ONE_DEVICE)
current_partitions = _partitions.get


@contextmanager
def with_partitions(partitions: Partitions) -> Iterator[None]:
    """A block in which `current_partitions()` gives these."""
    token = _partitions.set(partitions)
    try:
        yield
    finally:
        _partitions.reset(token)


def _partitions_of(context: Any) -> Partitions:
    """From the axis context of a lowering, which has a mesh only within `shard_map`."""
    if hasattr(context, "num_devices"):
        return Partitions(context.num_devices, within_shard_map=False)
    # The axes that `shard_map` has taken over are not the compiler's to split along.
    sizes = [size for axis, size in context.mesh.shape.items() if axis not in context.manual_axes]
    return Partitions(math.prod(sizes), within_shard_map=True)


def _lowering(run: Implementation) -> Callable:
    """The rule that lowers a primitive by tracing `run`, which may ask for `current_partitions`."""
    in_full_precision = full_precision()(run)
    lower = mlir.lower_fun(in_full_precision)

    def rule(ctx: mlir.LoweringRuleContext, *args: object, **params: object) -> object:
        with with_partitions(_partitions_of(ctx.module_context.axis_context)):
            return lower(ctx, *args, **params)

    return rule


def _pass_checks_through(primitive: Primitive, run: Implementation, effects: Effects) -> None:
    """Let `checkify` reach the user's checks within a primitive. JAX has no public way."""
    from jax._src import checkify

    def rule(*operands: Any, **params: object) -> tuple:
        # JAX 0.12 passes a context before the error.
        context = () if isinstance(operands[0], checkify.Error) else operands[:1]
        error, enabled, *args = operands[len(context) :]

        has_checks = any(isinstance(effect, checkify.ErrorEffect) for effect in effects(**params))
        if not has_checks:
            return error, primitive.bind(*args, **params)

        jaxpr = jax.make_jaxpr(partial(run, **params))(*args)
        # Automatic checks would object to our deliberate infinities and clipped indices.
        enabled &= checkify.user_checks
        error, results = checkify.checkify_jaxpr(*context, jaxpr, enabled, error, *args)
        return error, list(results)

    checkify.error_checks[primitive] = rule


def define_primitive(
    name: str,
    *,
    run: Implementation,
    shapes: Callable[..., Sequence[ArrayType]],
    batch: Callable[..., Batched],
    run_on_cpu: Implementation | None = None,
    run_checked: Implementation | None = None,
    effects: Effects | None = None,
    jvp: Callable[..., WithTangents] | None = None,
    transpose: Callable[..., Sequence[Array | None]] | None = None,
) -> Primitive:
    """Register an operation with several outputs, implemented by traceable functions.

    Every function here takes the primitive's parameters as keywords.

    Args:
        name: What jaxprs call it.
        run: Takes the operands, and gives a sequence of outputs.
        shapes: Takes the operands' types, and gives the outputs'.
        batch: The rule for `vmap`. It takes the operands and their batch axes, and is called only
            if some operand has one.
        run_on_cpu: Replaces `run` when the operation is compiled for a CPU.
        run_checked: Replaces `run` under `checkify`, which can't pass a kernel or a vectorised
            loop.
        effects: For an operation that runs the user's code, what that does besides computing, such
            as printing.
        jvp: The rule for forward mode. It takes the operands and their tangents.
        transpose: For a linear operation, the rule for reverse mode. It takes the outputs'
            cotangents and then the operands.
    """
    primitive = Primitive(name)
    primitive.multiple_results = True
    primitive.def_impl(run)
    # From JAX 0.12 some functions trace to "high" operations, which must be expanded before they
    # are compiled. For those in a parameter's jaxpr, that happens when `run` is lowered.
    primitive.is_high = lambda *_, **__: False  # pyright: ignore[reportAttributeAccessIssue]

    if effects is None:
        primitive.def_abstract_eval(shapes)
    else:

        def shapes_and_effects(*types: ArrayType, **params: object) -> tuple:
            return shapes(*types, **params), effects(**params)

        primitive.def_effectful_abstract_eval(shapes_and_effects)
        _pass_checks_through(primitive, run_checked or run, effects)

    mlir.register_lowering(primitive, _lowering(run))
    if run_on_cpu is not None:
        mlir.register_lowering(primitive, _lowering(run_on_cpu), platform="cpu")

    def batch_if_mapped(
        _axis: object, args: Sequence[Array], axes: Axes, **params: object
    ) -> Batched:
        if any(axis is not None for axis in axes):
            return batch(args, axes, **params)
        outputs = primitive.bind(*args, **params)
        return outputs, [None] * len(outputs)

    batching.fancy_primitive_batchers[primitive] = batch_if_mapped
    if jvp is not None:
        ad.primitive_jvps[primitive] = jvp
    if transpose is not None:
        ad.primitive_transposes[primitive] = transpose
    return primitive
