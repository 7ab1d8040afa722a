"""The base class of delay models, and what their methods are told."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PyTree

from .._jax.arrays import float_dtype
from .fields import Parametric
from .signal import Signal

Method = TypeVar("Method", bound=Callable[..., Any])


class Context(eqx.Module):
    """The argument `ctx` of a model's methods.

    Attributes:
        lagged: `lagged[j]` is x(t - delay j). It has the state's structure, with the delays on
            the first axis of each leaf.
        lagged_slope: The same for x'(t - delay j).
        stage: The number of switching times passed, as a traced integer.
        inputs: `inputs[k]` is the value of input k.
        fired: `fired[k]` counts the firings of event k so far.
        edges: For each of the model's `Edges`, the node that it reads, one delay ago. It has the
            state's structure, with the edges in place of the first axis of each leaf.
    """

    lagged: PyTree[Float[Array, "delays ..."]]
    lagged_slope: PyTree[Float[Array, "delays ..."]]
    stage: Int[Array, ""]
    inputs: Any
    fired: Int[Array, " events"] | tuple[()] = ()
    edges: PyTree[Float[Array, "*edges"]] = ()


class _MethodOrField:
    """A default method that a subclass may replace by a field.

    A dataclass takes any class attribute as the default value of a field of that name, so this
    one shows on instances only.
    """

    def __init__(self, function: Callable[..., Any]) -> None:
        self.function = function
        self.__doc__ = function.__doc__

    def __get__(self, instance: object, owner: type) -> Any:
        if instance is None:
            raise AttributeError(self.function.__name__)
        return self.function.__get__(instance, owner)


def _method_or_field(function: Method) -> Method:
    """`_MethodOrField` as a decorator that leaves the method's type as it is."""
    return cast(Method, _MethodOrField(function))


class Model(Parametric):
    """A delay differential equation in stages. Subclass it; its fields are its parameters.

    `dynamics` and `history` are required. Any method may read the fields, and derivatives flow
    through all of them. A method without arguments may be a field instead, and so may `history`
    (a constant or a `Signal`). The state is a scalar, an array, or a pytree of those. A leaf of it
    is complex if it is so in `history` or in `initial_state`.

    For process noise, add `diffusion(t, x, ctx)`, shaped like the state, and give `solve` a key.

    Example:
        The delayed logistic equation, x' = rate x (1 - x(t - delay))::

            class Logistic(dj.Model):
                rate: float
                delay: float
                history: float = 0.1

                def delays(self):
                    return [self.delay]

                def dynamics(self, t, x, ctx):
                    return self.rate * x * (1 - ctx.lagged[0])
    """

    def dynamics(self, t: Float[Array, ""], x: PyTree, ctx: Context) -> PyTree:
        """dx/dt, shaped like the state."""
        raise TypeError(f"{type(self).__name__} needs a method dynamics(self, t, x, ctx).")

    @_method_or_field
    def history(self, t: Float[Array, ""]) -> PyTree:
        """x(t) up to the start time."""
        raise TypeError(
            f"{type(self).__name__} needs a method history(self, t), or such a field. If the past "
            'is unknown, fit with history="estimate".'
        )

    @_method_or_field
    def delays(self) -> Any:
        """A sequence of delays: numbers, or functions `(t, x, ctx)`. None may be negative."""
        return ()

    @_method_or_field
    def switch_times(self) -> Any:
        """The sorted times at which one stage ends and the next begins."""
        return ()

    @_method_or_field
    def inputs(self) -> Any:
        """A sequence of `Signal`, read through `ctx.inputs`."""
        return ()

    @_method_or_field
    def events(self) -> Any:
        """A sequence of `Event`, counted in `ctx.fired`."""
        return ()

    @_method_or_field
    def edges(self) -> Any:
        """An `Edges`, read through `ctx.edges`."""
        return None

    @_method_or_field
    def history_breakpoints(self) -> Any:
        """The times at which the history has a jump or a kink."""
        return ()

    @_method_or_field
    def start_time(self) -> Any:
        """The time at which the dynamics take over from the history."""
        return 0.0

    @_method_or_field
    def initial_state(self) -> PyTree:
        """The state at the start time, which may differ from the history's."""
        start = jnp.asarray(setting(self, "start_time"), float_dtype())
        return history_at(self, start)

    def jump(self, t: Float[Array, ""], x: PyTree, ctx: Context) -> PyTree:
        """The state on entering `ctx.stage`, once for each switching time."""
        return x

    def output(self, t: Float[Array, ""], x: PyTree, ctx: Context) -> PyTree:
        """What is measured."""
        return x


def setting(model: Model, name: str) -> Any:
    """The value of a method without arguments, or of the field that replaces it."""
    value = getattr(model, name)
    if isinstance(value, Signal):  # callable, but a function of time
        return value
    return value() if callable(value) else value


def history_at(model: Model, t: Array) -> PyTree:
    """The history at time `t`, whether it is a method or a field."""
    return model.history(t) if callable(model.history) else model.history


def overrides(model: Model, name: str) -> bool:
    """Whether the model replaces the default method `name`."""
    is_field = name in vars(model)
    if is_field:
        return True
    defining_class = next(cls for cls in type(model).__mro__ if name in vars(cls))
    return defining_class is not Model
