"""Making XLA's CPU back end compile a whole loop as one kernel.

Its runtime otherwise dispatches every operation of a loop's body on its own, which costs far more
than the arithmetic of a small system. The request is an undocumented attribute of XLA, so setting
the environment variable DELAYJAX_ONE_KERNEL to 0 turns it off.
"""

import os
from collections.abc import Callable, Sequence
from functools import partial
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.core import eval_jaxpr
from jax.experimental.xla_metadata import set_xla_metadata
from jax.extend.core import Jaxpr, JaxprEqn
from jaxtyping import Array

from .garbage import without_collection
from .inline import count_windows, with_inline_forms
from .jaxprs import all_equations, trace_closure
from .primitives import (
    Axes,
    Batched,
    Tangent,
    WithTangents,
    current_partitions,
    define_primitive,
    instantiate_zeros,
)
from .transforms import is_traced

Result = TypeVar("Result")

# XLA fails to compile a single kernel that holds a library call or a general scatter, so only
# operations that are known to be safe are let in.
_KERNEL_OPERATIONS = frozenset(
    """
    abs acos acosh add add_any and argmax argmin asin asinh atan atan2 atanh bitcast_convert_type
    broadcast_in_dim cbrt ceil clamp closed_call concatenate cond convert_element_type copy copy_p
    cos cosh custom_jvp_call custom_vjp_call div dynamic_slice dynamic_update_slice empty empty2 eq
    erf erfc exp exp2 expm1 floor gather ge gt integer_pow iota is_finite jit le le_to log log1p
    logistic lt lt_to max min mul ne neg nextafter not one_minus_square optimization_barrier or pad
    platform_index pow reduce reduce_and reduce_max reduce_min reduce_or reduce_prod reduce_sum rem
    reshape rev round rsqrt scan select_n shift_left shift_right_arithmetic shift_right_logical sign
    sin sinh slice split sqrt square squeeze stack stop_gradient sub tan tanh tile transpose unstack
    while xor
    complex conj imag real
    erf_inv random_bits random_fold_in random_unwrap random_wrap threefry2x32
    any_member is_active
    """.split()  # noqa: SIM905
)


def _fits_in_kernel(equation: JaxprEqn) -> bool:
    name = equation.primitive.name
    if name.startswith("scatter"):  # a single window becomes an in-place update
        return count_windows(equation) == 1
    return name in _KERNEL_OPERATIONS


def mark_as_kernel(outputs: Result) -> Result:
    """The outputs of a `jit` call, with the attributes that ask for one kernel."""
    return set_xla_metadata(outputs, xla_cpu_small_call="true", inlineable="false")  # pyright: ignore[reportReturnType]


def _call_as_kernel(jaxpr: Jaxpr, arrays: Sequence[Array]) -> list[Array]:
    # Constants and empty arrays are no arguments of the kernel: it holds them itself.
    passed = {
        position: array for position, array in enumerate(arrays) if is_traced(array) and array.size
    }
    held = [array if array.size else np.zeros(array.shape, array.dtype) for array in arrays]

    def kernel(passed: dict[int, Array]) -> list[Array]:
        operands = [passed.get(position, array) for position, array in enumerate(held)]
        outputs = eval_jaxpr(jaxpr, [], *operands)

        # Workaround (JAX 0.10 and 0.11; test_a_kernel_with_an_unused_argument_still_aborts): a last
        # output reads every argument. XLA aborts the process on a kernel with an unused one.
        # Workaround (JAX 0.10; test_a_kernel_with_one_large_output_still_fails): it is a second
        # output too. XLA fails to split a kernel that has just one large output among threads.
        # It survives only within a lowering rule, as in `fused`: elsewhere `jit` prunes it.
        first_entries = [array.ravel()[0].real.astype(jnp.float32) for array in passed.values()]
        extra_output = sum(first_entries, jnp.float32(0))
        return [*outputs, extra_output]

    # The barrier keeps constant arguments from being moved inside, which would leave them unused.
    passed = jax.lax.optimization_barrier(passed)
    *outputs, _extra_output = mark_as_kernel(jax.jit(kernel)(passed))
    return outputs


@without_collection()
def as_one_kernel(function: Callable[[], Result]) -> Result:
    """Call `function`, as one kernel if all of its operations fit in one.

    Use it for the CPU alone. The result must not be transformed further.

    Workaround (JAX 0.10 to 0.12; test_a_small_loop_is_still_not_one_kernel_by_itself): up to 0.11,
    XLA makes kernels of the tiniest loops alone. JAX 0.12 does it for any loop without library
    calls, but still not for the code around loops.
    """
    if os.environ.get("DELAYJAX_ONE_KERNEL") == "0":
        return function()
    # A kernel can't hold the communication that splitting it among devices would add.
    if current_partitions().devices > 1:
        return function()

    jaxpr, arrays, structure = trace_closure(function)
    inlined = with_inline_forms(jaxpr)
    if all(map(_fits_in_kernel, all_equations(inlined))):
        outputs = _call_as_kernel(inlined, arrays)
    else:  # without a kernel, the stand-ins aren't needed
        outputs = eval_jaxpr(jaxpr, [], *arrays)
    return jax.tree.unflatten(structure, outputs)


def _evaluate(*args: Array, jaxpr: Jaxpr) -> list[Array]:
    return eval_jaxpr(jaxpr, [], *args)


def _evaluate_as_kernel(*args: Array, jaxpr: Jaxpr) -> list[Array]:
    return as_one_kernel(lambda: _evaluate(*args, jaxpr=jaxpr))


def _fused_batch(args: Sequence[Array], axes: Axes, *, jaxpr: Jaxpr) -> Batched:
    vectorised = jax.vmap(partial(_evaluate, jaxpr=jaxpr), in_axes=tuple(axes))
    outputs = fused(lambda: vectorised(*args))
    return outputs, [0] * len(outputs)


def _fused_jvp(args: Sequence[Array], tangents: Sequence[Tangent], *, jaxpr: Jaxpr) -> WithTangents:
    filled = tuple(map(instantiate_zeros, tangents))
    return jax.jvp(partial(_evaluate, jaxpr=jaxpr), tuple(args), filled)


_fused_p = define_primitive(
    "fused",
    run=_evaluate,
    run_on_cpu=_evaluate_as_kernel,
    shapes=lambda *_, jaxpr: [variable.aval for variable in jaxpr.outvars],
    effects=lambda jaxpr: jaxpr.effects,
    batch=_fused_batch,
    jvp=_fused_jvp,
)


def fused(function: Callable[[], Result]) -> Result:
    """`as_one_kernel` for any back end, and a result that may be transformed.

    Its derivatives are no kernel.
    """
    jaxpr, arrays, structure = trace_closure(function)
    outputs = _fused_p.bind(*map(jnp.asarray, arrays), jaxpr=jaxpr)
    return jax.tree.unflatten(structure, outputs)


def outside_kernels(value: Array) -> Array:
    """`value`, by way of a sort, which no kernel can hold.

    Workaround (JAX 0.10 to 0.12; test_a_loop_over_kernels_is_still_merged): XLA would merge a loop
    over kernels into one, which it compiles more slowly and on one core.
    """
    twice = jnp.stack([value, value])
    return jax.lax.sort(twice, dimension=0, is_stable=False)[0]


def on_calling_thread(value: Array) -> Array:
    """`value`, in a program that JAX will run at once and not hand to a worker thread.

    Workaround (JAX 0.10 to 0.12; test_only_a_callback_still_keeps_a_program_on_the_calling_thread):
    the hand-over makes a small solve a third to two thirds slower, and buys nothing when the caller
    waits for the result. JAX skips it for programs that hold a host callback, even one that never
    fires. Such programs stay out of the compilation cache, so a user who has one keeps the
    hand-over.
    """
    if jax.default_backend() != "cpu" or jax.config.values["jax_compilation_cache_dir"]:
        return value

    def through_host() -> Array:
        return jax.pure_callback(np.asarray, value, value)

    never = jnp.cos(value.ravel()[0]) > 2  # false, but only known to be so when it runs
    return jax.lax.cond(never, through_host, lambda: value)
