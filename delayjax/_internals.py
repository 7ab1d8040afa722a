"""Every experimental or internal interface of JAX and equinox that delayjax relies on.

`tests/test_internals.py` notices when one of them changes.
"""

import gc
import math
import operator
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.core import ShapedArray, Tracer, eval_context, eval_jaxpr
from jax.custom_derivatives import SymbolicZero
from jax.experimental.xla_metadata import set_xla_metadata
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal, Primitive, find_top_trace, jaxprs_in_params
from jax.interpreters import ad, batching, mlir
from jax.interpreters.partial_eval import dce_jaxpr

from ._inline import inline_form

ModuleMeta: Any = type(eqx.Module)
Zero = ad.Zero
is_undefined = ad.is_undefined_primal
instantiate_zeros = ad.instantiate_zeros
untransformed = eval_context
"""A block that runs at once, whatever transformations surround it. It must meet no tracer."""


def is_traced(value: Any) -> bool:
    """Whether `value` stands for an array under some JAX transformation."""
    return isinstance(value, Tracer)


def is_untransformed() -> bool:
    """Whether the caller runs outside `jit`, `vmap`, `grad` and their like."""
    return type(find_top_trace(())).__name__ == "EvalTrace"


def known_value(value: Any) -> np.ndarray | None:
    """The numbers in `value`, or None if a transformation such as `jit` hides them."""
    if isinstance(value, Tracer):
        value = value.to_concrete_value()
    return None if value is None else np.asarray(value)


def from_all_processes(value: np.ndarray) -> np.ndarray:
    """The `value` of each process of a `jax.distributed` job, stacked."""
    from jax.experimental.multihost_utils import process_allgather

    return np.asarray(process_allgather(value))


def zero_tangent(value: Any) -> Zero:
    """A tangent of `value` that JAX knows to be zero."""
    return Zero(jax.typeof(value).to_tangent_aval())


def moving_outputs(function: Callable[[Any], list[Any]], x: Any) -> list[bool]:
    """Which of a function's outputs have a derivative that isn't known to be zero."""
    moving: list[bool] = []

    @jax.custom_jvp
    def watched(values: list[Any]) -> Any:
        return values[-1]

    def watch(primals: Any, tangents: Any) -> Any:
        moving.extend(not isinstance(tangent, SymbolicZero) for tangent in tangents[0][:-1])
        return primals[0][-1], tangents[0][-1]

    watched.defjvp(watch, symbolic_zeros=True)
    jax.eval_shape(lambda x: jax.jvp(lambda x: watched([*function(x), x]), (x,), (x,)), x)
    return moving


def array_type(shape: Sequence[int], dtype: Any) -> ShapedArray:
    """What a primitive's shape rule returns for one output."""
    return ShapedArray(tuple(shape), dtype)


def define_primitive(
    name: str,
    *,
    run: Callable[..., Any],
    shapes: Callable[..., Any],
    batch: Callable[..., Any],
    run_on_cpu: Callable[..., Any] | None = None,
    jvp: Callable[..., Any] | None = None,
    transpose: Callable[..., Any] | None = None,
) -> Primitive:
    """Register an operation with several outputs, implemented by traceable functions."""
    primitive = Primitive(name)
    primitive.multiple_results = True
    primitive.def_impl(run)
    primitive.def_abstract_eval(shapes)
    mlir.register_lowering(primitive, mlir.lower_fun(run))
    if run_on_cpu is not None:
        mlir.register_lowering(primitive, mlir.lower_fun(run_on_cpu), platform="cpu")

    def batch_if_mapped(_axis: Any, args: Any, axes: Any, **params: Any) -> Any:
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


def _equations(jaxpr: Jaxpr) -> Iterator[Any]:
    for equation in jaxpr.eqns:
        yield equation
        for inner in jaxprs_in_params(equation.params):
            yield from _equations(inner)


class Traced:
    """A function of flat arrays, traced once and split into `constants` and the rest.

    Whatever the function computes from its closure alone is evaluated here, once, and not at
    every call. Calling takes `constants` back as the first argument, so that they can be
    replaced or differentiated.
    """

    def __init__(self, function: Callable[..., Sequence[Any]], *args: Any) -> None:
        closed = jax.make_jaxpr(function)(*args)
        jaxpr = closed.jaxpr
        early, late, known = _split_equations(jaxpr)
        needed = [v for e in late for v in e.invars] + list(jaxpr.outvars)
        passed = list(dict.fromkeys(v for v in needed if not _is_literal(v) and v in known))
        rest = _rebuild(jaxpr, [*passed, *jaxpr.invars], jaxpr.outvars, late)
        self._jaxpr, used = dce_jaxpr(rest, [True] * len(rest.outvars))
        self.reads: list[bool] = used[len(passed) :]
        """For each argument, whether the result depends on it."""
        passed = [v for v, keep in zip(passed, used, strict=False) if keep]
        prelude = _rebuild(jaxpr, jaxpr.constvars, passed, early)
        self.constants: list[Any] = eval_jaxpr(prelude, [], *closed.consts)

    def detach(self) -> list[Any]:
        """Hand over the constants, which may be tracers that must not outlive their trace."""
        constants, self.constants = self.constants, []
        return constants

    def __call__(self, constants: Sequence[Any], *args: Any) -> list[Any]:
        read = [arg for arg, used in zip(args, self.reads, strict=True) if used]
        return eval_jaxpr(self._jaxpr, [], *constants, *read)

    @property
    def reverse_only(self) -> bool:
        """Whether the function holds a `custom_vjp`, which forward mode can't pass."""
        return any("custom_vjp" in e.primitive.name for e in _equations(self._jaxpr))

    def overruns(self) -> Iterator[tuple[int, tuple[int, ...]]]:
        """Constant indices that lie outside their array, which JAX clips without a word."""
        rules = {
            "lt": operator.lt,
            "add": operator.add,
            "select_n": lambda k, *cases: cases[int(k)],
        }
        known: dict[Any, Any] = {}
        equations: Any = self._jaxpr.eqns
        for equation in equations:
            name = equation.primitive.name
            values = [v.val if _is_literal(v) else known.get(v) for v in equation.invars]
            if name in rules and all(value is not None for value in values):
                known[equation.outvars[0]] = rules[name](*values)
            elif name == "dynamic_slice":
                shape = equation.invars[0].aval.shape
                for index, length in zip(values[1:], shape, strict=True):
                    if index is not None and index >= length:
                        yield int(index), shape


def _is_literal(variable: Any) -> bool:
    return isinstance(variable, Literal)


def _rebuild(jaxpr: Jaxpr, invars: Any, outvars: Any, equations: Any) -> Jaxpr:
    return jaxpr.replace(
        constvars=[],
        invars=list(invars),
        outvars=list(outvars),
        eqns=equations,
        effects={effect for equation in equations for effect in equation.effects},
        debug_info=jaxpr.debug_info.with_unknown_names(),
    )


def _split_equations(jaxpr: Jaxpr) -> tuple[list[Any], list[Any], set[Any]]:
    """The equations to run early, those to run late, and the variables that are known early.

    Equations of literals alone go in both lists, so that the compiler still sees constants.
    """
    varying, known = set(jaxpr.invars), set(jaxpr.constvars)
    early, late = [], []
    for equation in jaxpr.eqns:
        inputs = [v for v in equation.invars if not _is_literal(v)]
        if equation.effects or any(v in varying for v in inputs):
            varying.update(equation.outvars)
            late.append(equation)
            continue
        early.append(equation)
        if any(v in known for v in inputs):
            known.update(equation.outvars)
        else:
            late.append(equation)
    return early, late, known


# XLA fails to compile a single kernel that holds a library call or a general scatter, so only
# operations that are known to be safe are let in.
_KERNEL_OPERATIONS = frozenset(
    """
    abs acos acosh add add_any and argmax argmin asin asinh atan atan2 atanh bitcast_convert_type
    broadcast_in_dim cbrt ceil clamp closed_call concatenate cond convert_element_type copy copy_p
    cos cosh custom_jvp_call custom_vjp_call div dynamic_slice dynamic_update_slice empty empty2 eq
    erf erfc exp exp2 expm1 floor gather ge gt integer_pow iota is_finite jit le le_to log log1p
    logistic lt lt_to max min mul ne neg nextafter not one_minus_square optimization_barrier or pad
    platform_index
    pow reduce reduce_and reduce_max reduce_min reduce_or reduce_prod reduce_sum rem reshape rev
    round rsqrt scan select_n shift_left shift_right_arithmetic shift_right_logical sign sin sinh
    slice split sqrt square squeeze stack stop_gradient sub tan tanh tile transpose unstack while
    xor
    """.split()  # noqa: SIM905
)


def _fits_in_kernel(equation: Any) -> bool:
    name = equation.primitive.name
    if name.startswith("scatter"):  # a single window becomes an in-place update
        return math.prod(equation.invars[1].aval.shape[:-1]) == 1
    return name in _KERNEL_OPERATIONS


def _with_inline_forms(node: Any) -> Any:
    """A jaxpr, or a parameter that holds some, with library calls replaced where possible."""
    if type(node) is tuple:
        parts = tuple(map(_with_inline_forms, node))
        return node if all(map(operator.is_, parts, node)) else parts
    if isinstance(node, Jaxpr):
        equations = [_inlined(equation) for equation in node.eqns]
        same = all(map(operator.is_, equations, node.eqns))
        return node if same else node.replace(eqns=equations)
    if isinstance(node, ClosedJaxpr):
        inner = _with_inline_forms(node.jaxpr)
        return node if inner is node.jaxpr else node.replace(jaxpr=inner)
    return node


def _inlined(equation: Any) -> Any:
    name, types = equation.primitive.name, [variable.aval for variable in equation.invars]
    results = [variable.aval for variable in equation.outvars]
    if form := len(results) == 1 and inline_form(name, equation.params, types, results[0]):
        (call,) = jax.make_jaxpr(jax.jit(form))(*types).jaxpr.eqns
        return call.replace(invars=equation.invars, outvars=equation.outvars)
    params = {key: _with_inline_forms(value) for key, value in equation.params.items()}
    same = all(map(operator.is_, params.values(), equation.params.values()))
    return equation if same else equation.replace(params=params)


@contextmanager
def without_collection() -> Iterator[None]:
    """Tracing makes many objects that all survive, so collecting garbage then only costs time."""
    enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if enabled:
            gc.enable()


@without_collection()
def as_one_kernel(function: Callable[[], Any]) -> Any:
    """Call `function`, asking XLA's CPU back end to compile it as one kernel if it can.

    Otherwise the runtime dispatches every operation of a loop's body on its own, which costs
    far more than the arithmetic of a small system. The result must not be transformed further.
    """
    closed, shapes = jax.make_jaxpr(function, return_shape=True)()
    structure, consts = jax.tree.structure(shapes), closed.consts
    jaxpr = _rebuild(closed.jaxpr, closed.jaxpr.constvars, closed.jaxpr.outvars, closed.jaxpr.eqns)
    inlined = _with_inline_forms(jaxpr)
    if not all(_fits_in_kernel(equation) for equation in _equations(inlined)):
        return jax.tree.unflatten(structure, eval_jaxpr(jaxpr, [], *consts))
    passed = {i: const for i, const in enumerate(consts) if is_traced(const) and const.size}

    def kernel(passed: dict[int, Any]) -> list[Any]:
        inner = [c if c.size else np.zeros(c.shape, c.dtype) for c in consts]
        outputs = eval_jaxpr(inlined, [], *(passed.get(i, const) for i, const in enumerate(inner)))
        # A last output reads every argument. XLA (JAX 0.10) aborts the process on a kernel with an
        # unused one, and fails to split a kernel that has just one large output among threads.
        return [*outputs, sum(arg.ravel()[0].astype(jnp.float32) for arg in passed.values())]

    # The barrier keeps constant arguments from being moved inside, which would leave them unused.
    outputs = jax.jit(kernel)(jax.lax.optimization_barrier(passed))
    marked: Any = set_xla_metadata(outputs, xla_cpu_small_call="true", inlineable="false")
    return jax.tree.unflatten(structure, marked[:-1])


def _evaluate(*args: Any, jaxpr: Jaxpr) -> list[Any]:
    return eval_jaxpr(jaxpr, [], *args)


def _fused_batch(args: Any, axes: Any, *, jaxpr: Jaxpr) -> Any:
    outputs = fused(lambda: jax.vmap(partial(_evaluate, jaxpr=jaxpr), tuple(axes))(*args))
    return outputs, [0] * len(outputs)


def _fused_jvp(args: Any, tangents: Any, *, jaxpr: Jaxpr) -> Any:
    filled = tuple(map(instantiate_zeros, tangents))
    return jax.jvp(partial(_evaluate, jaxpr=jaxpr), tuple(args), filled)


_fused_p = define_primitive(
    "fused",
    run=_evaluate,
    run_on_cpu=lambda *args, jaxpr: as_one_kernel(lambda: _evaluate(*args, jaxpr=jaxpr)),
    shapes=lambda *_, jaxpr: [variable.aval for variable in jaxpr.outvars],
    batch=_fused_batch,
    jvp=_fused_jvp,
)


def fused(function: Callable[[], Any]) -> Any:
    """`as_one_kernel` for a result that may be transformed; its derivatives are no kernel."""
    closed, shapes = jax.make_jaxpr(function, return_shape=True)()
    jaxpr = _rebuild(closed.jaxpr, closed.jaxpr.constvars, closed.jaxpr.outvars, closed.jaxpr.eqns)
    outputs = _fused_p.bind(*map(jnp.asarray, closed.consts), jaxpr=jaxpr)
    return jax.tree.unflatten(jax.tree.structure(shapes), outputs)


def outside_kernels(value: Any) -> Any:
    """`value`, by way of a sort, which no kernel can hold.

    XLA would merge a loop over kernels into one, which it compiles more slowly and on one core.
    """
    return jax.lax.sort(jnp.stack([value, value]), 0, is_stable=False)[0]


def on_calling_thread(value: Any) -> Any:
    """`value`, in a program that JAX will run at once and not hand to a worker thread.

    The hand-over can cost more than a small solve, and buys nothing when the caller waits for
    the result. JAX skips it for programs that hold a host callback, even one that never fires.
    Such programs stay out of the compilation cache, so a user who has one keeps the hand-over.
    """
    if jax.default_backend() != "cpu" or jax.config.values["jax_compilation_cache_dir"]:
        return value
    never = jnp.cos(value.ravel()[0]) > 2
    return jax.lax.cond(never, lambda: jax.pure_callback(np.asarray, value, value), lambda: value)
