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


class TracedMethod(NamedTuple):
    """A traced function whose constants are a part of `Problem.params`."""

    function: TracedFunction
    own: slice
    """Where its constants lie in `Problem.params`."""
    differentiable: list[bool]
    """For each constant, whether it may have a derivative."""

    def __call__(self, params: PyTree, *args: PyTree) -> Array:
        return self.function(params[self.own], *args)

    def operands(self, params: PyTree, *args: PyTree) -> list[Array]:
        """What the function's jaxpr takes."""
        return [*params[self.own], *compress(jax.tree.leaves(args), self.function.reads)]


class FlatMethod(NamedTuple):
    """A method that takes `(t, x, ctx)`, and which parts of the past it turned out to read."""

    function: Callable[..., Array]
    traced: TracedMethod
    reads_lagged: bool
    reads_slopes: bool
    reads_edges: bool

    @staticmethod
    def of(
        function: Callable[..., Array], traced: TracedMethod, reads: Sequence[bool], has_edges: bool
    ) -> "FlatMethod":
        """The method, given for each leaf of its `method_arguments` whether it `reads` that."""
        _time, _state, reads_lagged, reads_slopes = reads[:4]
        reads_edges = has_edges and reads[-1]
        return FlatMethod(function, traced, reads_lagged, reads_slopes, reads_edges)

    @property
    def reads_past(self) -> bool:
        return self.reads_lagged or self.reads_slopes or self.reads_edges


def method_arguments(t: Array, x: Array, ctx: FlatContext) -> tuple[PyTree, ...]:
    """What a `FlatMethod` was traced with."""
    return t, x, ctx.lagged, ctx.lagged_slope, ctx.present, ctx.edges


class _NoPast:
    """Stands for `ctx.lagged` in a delay function, which decides where the past is read."""

    def __getitem__(self, _: object) -> NoReturn:
        raise ValueError("A delay function can't read the past: its ctx has only stage and inputs.")


def _type_of_present(signals: Sequence[Signal], n_events: int) -> Present:
    """A `Present` that holds types in place of arrays."""
    stage: PyTree = jax.ShapeDtypeStruct((), jnp.int32)
    inputs: PyTree = tuple(
        jax.ShapeDtypeStruct((signal.values[0].size,), float_dtype()) for signal in signals
    )
    fired: PyTree = jax.ShapeDtypeStruct((n_events,), jnp.int32) if n_events else None
    return Present(stage, inputs, fired)


class MethodTracer:
    """Turns the methods of one model into flat functions.

    The arrays that a method closes over, such as the model's fields, are collected in `params`.
    Every flat function takes that list as its first argument.
    """

    def __init__(
        self, states: Layout, positions: Sequence[int], signals: list[Signal], n_events: int
    ) -> None:
        self.states = states
        self.positions = list(positions)
        self.input_shapes = [signal.values.shape[1:] for signal in signals]
        self.params: list[Array] = []
        self.reverse_only = False
        self.effects: frozenset[Hashable] = frozenset()
        self._network: Network | None = None
        self._edges: jax.ShapeDtypeStruct | None = None

        # The types of the arguments with which the methods are traced.
        dtype = float_dtype()
        self._t = jax.ShapeDtypeStruct((), dtype)
        self._x = jax.ShapeDtypeStruct((states.size,), dtype)
        self._lagged = jax.ShapeDtypeStruct((len(positions), states.size), dtype)
        self._present = _type_of_present(signals, n_events)

    def add_edges(self, network: Network, as_delays: bool) -> None:
        """Give the methods `ctx.edges`; if `as_delays`, from the last rows of `ctx.lagged`."""
        self._network = network
        if not as_delays:
            shape = network.delays.size, network.node.size
            self._edges = jax.ShapeDtypeStruct(shape, float_dtype())

    def trace_history(self, history: Callable[[Array], Array]) -> TracedMethod:
        """The flat form of a function of time."""
        return self._trace("history", history, self._t)

    def trace_delays(self, functions: Sequence[Callable[..., ArrayLike]]) -> TracedMethod:
        """The delay functions, as one function that gives a vector."""

        def flat(t: Array, x: Array, present: Present) -> Array:
            ctx = self._context(present, lagged=_NoPast(), lagged_slope=_NoPast(), edges=_NoPast())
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
            nodes = ()
            if self._network is not None:
                if edges is None:  # they are the last of the delays
                    n_own = len(lagged) - self._network.delays.size
                    edges = self._network.pick(lagged[n_own:])
                    lagged = lagged[:n_own]
                    slope = slope[:n_own]
                nodes = self._network.unflatten(edges)
            ctx = self._context(present, unflatten(lagged), unflatten(slope), nodes)
            return method(t, unflatten(x), ctx)

        arguments = self._t, self._x, self._lagged, self._lagged, self._present, self._edges
        traced = self._trace(name, flat, *arguments)

        # As `System.jump` it is also given an `Arrival`, which a user's method has no need of.
        def function(params: PyTree, t: Array, x: Array, ctx: FlatContext, *_: object) -> Array:
            return traced(params, *method_arguments(t, x, ctx))

        has_edges = self._edges is not None
        return FlatMethod.of(function, traced, traced.function.reads, has_edges)

    def _in_model_order(self, lagged: Array) -> Array:
        """From the solver's order, with the constant delays first, to that of `delays()`."""
        if self.positions == sorted(self.positions):
            return lagged
        return lagged[np.argsort(self.positions)]

    def _context(
        self, present: Present, lagged: PyTree, lagged_slope: PyTree, edges: PyTree
    ) -> Context:
        pairs = zip(present.inputs, self.input_shapes, strict=True)
        inputs = tuple(values.reshape(shape) for values, shape in pairs)
        # As one array, inputs of one shape can also be multiplied by a matrix.
        if len(set(self.input_shapes)) == 1:
            inputs = jnp.stack(inputs)
        return Context(
            lagged=lagged,
            lagged_slope=lagged_slope,
            stage=present.stage,
            inputs=inputs,
            fired=() if present.fired is None else present.fired,
            edges=edges,
        )

    def _trace(self, name: str, function: Callable[..., Array], *arguments: PyTree) -> TracedMethod:
        with (
            explain_undeclared(name, "inputs", is_declared=bool(self.input_shapes)),
            explain_undeclared(name, "fired", is_declared=self._present.fired is not None),
            explain_undeclared(name, "edges", is_declared=self._network is not None),
            explain_errors(name, has_delays=bool(self.positions)),
        ):
            traced = TracedFunction(function, *arguments)
        check_indices(name, traced.overruns, n_delays=len(self.positions))
        self.reverse_only |= traced.reverse_only
        self.effects |= traced.effects

        constants = traced.detach_constants()
        own = slice(len(self.params), len(self.params) + len(constants))
        self.params += constants
        return TracedMethod(traced, own, differentiable=list(map(is_traced, constants)))
