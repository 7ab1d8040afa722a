"""Tracing a model's methods, once each, into functions of flat arrays."""

from collections.abc import Callable, Hashable, Sequence
from itertools import compress
from typing import NamedTuple, NoReturn

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, PyTree

from ..._jax.arrays import as_floats, float_dtype
from ..._jax.transforms import is_traced
from ..._model.model import Context
from ..._model.signal import Signal
from ..analysis.tracing import TracedFunction
from .edges import Network
from .flat import FlatContext, Present
from .layout import Layout
from .model_errors import check_indices, explain_errors, explain_undeclared


class Traced(NamedTuple):
    """A traced function whose constants are a part of `Problem.params`."""

    function: TracedFunction
    own: slice
    moving: list[bool]
    """For each constant, whether it may have a derivative."""

    def __call__(self, params: PyTree, *args: PyTree) -> Array:
        return self.function(params[self.own], *args)

    def operands(self, params: PyTree, *args: PyTree) -> list[Array]:
        """What the function's jaxpr takes."""
        return [*params[self.own], *compress(jax.tree.leaves(args), self.function.reads)]


class FlatMethod(NamedTuple):
    """A method that takes `(t, x, ctx)`, and which parts of the past it turned out to read."""

    function: Callable[..., Array]
    reads_lagged: bool
    reads_slopes: bool
    traced: Traced
    reads_edges: bool = False


def method_arguments(t: Array, x: Array, ctx: FlatContext) -> tuple[PyTree, ...]:
    """What a `FlatMethod` was traced with."""
    return t, x, ctx.lagged, ctx.lagged_slope, ctx.present, ctx.edges


class _NoPast:
    """Stands for `ctx.lagged` in a delay function, which decides where the past is read."""

    def __getitem__(self, _: object) -> NoReturn:
        raise ValueError("A delay function can't read the past: its ctx has only stage and inputs.")


class MethodTracer:
    """Turns the methods of one model into flat functions.

    The arrays that a method closes over, such as the model's fields, are collected in `params`.
    Every flat function takes that list as its first argument.
    """

    def __init__(
        self, states: Layout, positions: Sequence[int], signals: list[Signal], events: int
    ) -> None:
        self.states = states
        self.positions = list(positions)
        self.input_shapes = [signal.values.shape[1:] for signal in signals]
        self.params: list[Array] = []
        self.reverse_only = False
        self.effects: frozenset[Hashable] = frozenset()
        self._network: Network | None = None
        self._edges: jax.ShapeDtypeStruct | None = None
        dtype = float_dtype()
        self._t = jax.ShapeDtypeStruct((), dtype)
        self._x = jax.ShapeDtypeStruct((states.size,), dtype)
        self._lagged = jax.ShapeDtypeStruct((len(positions), states.size), dtype)
        self._present = Present(
            stage=jax.ShapeDtypeStruct((), jnp.int32),  # pyright: ignore[reportArgumentType]
            inputs=tuple(jax.ShapeDtypeStruct((s.values[0].size,), dtype) for s in signals),  # pyright: ignore[reportArgumentType]
            fired=jax.ShapeDtypeStruct((events,), jnp.int32) if events else None,  # pyright: ignore[reportArgumentType]
        )

    def add_edges(self, network: Network, as_delays: bool) -> None:
        """Give the methods `ctx.edges`; if `as_delays`, from the last rows of `ctx.lagged`."""
        self._network = network
        if not as_delays:
            self._edges = jax.ShapeDtypeStruct(
                (network.delays.size, network.node.size), float_dtype()
            )

    def trace_history(self, history: Callable[[Array], Array]) -> Traced:
        """The flat form of a function of time."""
        return self._trace("history", history, self._t)

    def trace_delays(self, functions: Sequence[Callable[..., ArrayLike]]) -> Traced:
        """The delay functions, as one function that gives a vector."""

        def flat(t: Array, x: Array, present: Present) -> Array:
            ctx = self._context(_NoPast(), _NoPast(), present, _NoPast())
            x = self.states.unflatten(x)
            delays = [as_floats(function(t, x, ctx), "A delay") for function in functions]
            if any(delay.size != 1 for delay in delays):
                shapes = [delay.shape for delay in delays]
                raise ValueError(
                    f"Each delay function must return one number, got the shapes {shapes}."
                )
            return jnp.stack([delay.reshape(()) for delay in delays])

        return self._trace("A delay function", flat, self._t, self._x, self._present)

    def trace_method(self, name: str, method: Callable[..., Array]) -> FlatMethod:
        """The flat form of a function of the user's `(t, x, ctx)` that gives a vector."""
        unflatten = self.states.unflatten

        def flat(
            t: Array, x: Array, lagged: Array, slope: Array, present: Present, edges: Array | None
        ) -> Array:
            lagged = self._in_model_order(lagged)
            slope = self._in_model_order(slope)
            if (network := self._network) is not None and edges is None:
                own = len(lagged) - network.delays.size
                lagged, slope, edges = lagged[:own], slope[:own], network.pick(lagged[own:])
            nodes = () if network is None or edges is None else network.unflatten(edges)
            ctx = self._context(unflatten(lagged), unflatten(slope), present, nodes)
            return method(t, unflatten(x), ctx)

        arguments = self._t, self._x, self._lagged, self._lagged, self._present, self._edges
        traced = self._trace(name, flat, *arguments)

        def function(params: PyTree, t: Array, x: Array, ctx: FlatContext, *_: object) -> Array:
            return traced(params, *method_arguments(t, x, ctx))

        _, _, reads_lagged, reads_slopes, *_ = traced.function.reads
        reads_edges = self._edges is not None and traced.function.reads[-1]
        return FlatMethod(function, reads_lagged, reads_slopes, traced, reads_edges)

    def _in_model_order(self, lagged: Array) -> Array:
        in_order = self.positions == sorted(self.positions)
        return lagged if in_order else lagged[np.argsort(self.positions)]

    def _context(
        self, lagged: PyTree, lagged_slope: PyTree, present: Present, edges: PyTree
    ) -> Context:
        pairs = zip(present.inputs, self.input_shapes, strict=True)
        inputs = tuple(values.reshape(shape) for values, shape in pairs)
        # As one array, inputs of one shape can also be multiplied by a matrix.
        inputs = jnp.stack(inputs) if len(set(self.input_shapes)) == 1 else inputs
        fired = () if present.fired is None else present.fired
        return Context(lagged, lagged_slope, present.stage, inputs, fired, edges)

    def _trace(self, name: str, function: Callable[..., Array], *arguments: PyTree) -> Traced:
        has_inputs = bool(self.input_shapes)
        with (
            explain_undeclared(name, "inputs", has_inputs),
            explain_undeclared(name, "fired", self._present.fired is not None),
            explain_undeclared(name, "edges", self._network is not None),
            explain_errors(name, bool(self.positions)),
        ):
            traced = TracedFunction(function, *arguments)
        check_indices(name, traced.overruns, len(self.positions))
        first = len(self.params)
        self.params += traced.detach_constants()
        own = slice(first, len(self.params))
        self.reverse_only |= traced.reverse_only
        self.effects |= traced.effects
        return Traced(traced, own, list(map(is_traced, self.params[own])))
