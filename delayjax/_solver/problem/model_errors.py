"""Common mistakes in writing a model, explained in the user's terms.

`check_definition` runs before anything is traced. The `explain_` context managers translate the
errors that tracing raises.
"""

import dataclasses
import difflib
import inspect
import traceback
import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from functools import partial
from types import CodeType, FunctionType

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import PyTree

from ..._jax.watch import is_library
from ..._model.model import Model, overrides
from ..._model.signal import Signal
from ..analysis.overruns import Overrun, find_overruns

_ARGUMENTS = {
    "delays": (),
    "switch_times": (),
    "inputs": (),
    "history_breakpoints": (),
    "start_time": (),
    "initial_state": (),
    "jump": ("t", "x", "ctx"),
    "output": ("t", "x", "ctx"),
    "dynamics": ("t", "x", "ctx"),
    "history": ("t",),
}
"""The methods whose signatures are checked. `events` and `edges` may be the user's own names."""

_OPTIONAL = [name for name in _ARGUMENTS if name not in ("dynamics", "history")]

_DECLARED_BY = {
    "inputs": ("inputs", "a list of delayjax.Signal"),
    "fired": ("events", "a list of delayjax.Event"),
    "edges": ("edges", "a delayjax.Edges"),
}
"""For an attribute of `ctx`, the method that declares it and what that returns."""

_SYNONYMS = {
    "initial_condition": "initial_state",
    "x0": "initial_state",
    "observe": "output",
    "lags": "delays",
}
"""Names that a user might give a method in place of ours."""


def passed_code_that_reads(error: Exception, attribute: str) -> bool:
    """Whether the error came up through a function of the user's that reads this attribute."""
    return any(
        attribute in frame.f_code.co_names and not is_library(frame.f_globals.get("__name__"))
        for frame, _ in traceback.walk_tb(error.__traceback__)
    )


@contextmanager
def explain_undeclared(method: str, attribute: str, is_declared: bool) -> Iterator[None]:
    """Undeclared, these parts of `ctx` are empty, and each use fails in its own way."""
    try:
        yield
    except (IndexError, TypeError, ValueError) as error:
        if is_declared or not passed_code_that_reads(error, attribute):
            raise
        hook, kind = _DECLARED_BY[attribute]
        raise ValueError(
            f"{method} reads ctx.{attribute}, but the model defines no {hook}(). Add a method "
            f"{hook}(self) that returns {kind}."
        ) from error


@contextmanager
def explain_errors(method: str, has_delays: bool = True) -> Iterator[None]:
    """Turn JAX's errors from tracing a model's method into ones that say what to do."""
    try:
        yield
    except jax.errors.TracerArrayConversionError as error:
        raise TypeError(
            f"{method} hands a traced value to NumPy, or indexes a list or NumPy array with one. "
            "Use jax.numpy's functions and arrays."
        ) from error
    except (jax.errors.ConcretizationTypeError, jax.errors.TracerIntegerConversionError) as error:
        raise TypeError(
            f"{method} uses a traced value in Python's if, in math, or as an index of a list. Use "
            "jnp.where and jax.numpy; for a change at a given time, switch_times() and ctx.stage."
        ) from error
    except TypeError as error:
        if "Tracer' object is not callable" not in str(error):
            raise
        raise TypeError(
            f"{method} calls an array. Index it: the state at the first delay is ctx.lagged[0]."
        ) from error
    except IndexError as error:
        if has_delays or "size 0" not in str(error):
            raise
        raise ValueError(
            f"{method} reads ctx.lagged, but the model defines no delays()."
        ) from error


def check_indices(method: str, overruns: Iterable[Overrun], n_delays: int | None = None) -> None:
    """Object to a constant index beyond its array, which JAX would clip or drop without a word."""
    for index, shape, is_single_read in overruns:
        message = (
            f"{method} uses the index {index} on an array of shape {shape}. Indices start at 0."
        )
        if is_single_read:
            if shape[0] == n_delays:
                message += " The first axis of ctx.lagged counts the delays."
            raise ValueError(message)
        warnings.warn(f'{message} If that is meant, say so: .at[i].get(mode="clip").', stacklevel=2)


def check_methods(model: Model) -> None:
    """Raise if a method takes the wrong arguments, or if one without any overruns an array."""
    for name, arguments in _ARGUMENTS.items():
        method = getattr(model, name)
        is_delay_function = name == "delays" and name in vars(model)
        if not overrides(model, name) or not callable(method) or is_delay_function:
            continue
        check_signature(f"{type(model).__name__}.{name}", method, arguments)
        # The methods with arguments have their indices checked when they are traced.
        if not arguments and not isinstance(method, Signal):
            _check_indices_of_setting(name, method)


def _signature_of(method: Callable) -> inspect.Signature | None:
    """The signature without `self`, or None for a callable that doesn't tell."""
    try:
        signature = inspect.signature(method, follow_wrapped=False)
        # Equinox wraps a bound method in a module, which hides the function's own signature.
        function = getattr(method, "__func__", None) if isinstance(method, eqx.Module) else None
        if inspect.isfunction(function):
            return inspect.signature(partial(function, None), follow_wrapped=False)
    except (TypeError, ValueError):
        return None
    return signature


def check_signature(name: str, method: Callable, arguments: tuple[str, ...]) -> None:
    """Raise unless a function of the user's can be called with these arguments."""
    signature = None if isinstance(method, Signal) else _signature_of(method)
    if signature is None:
        return

    is_method = hasattr(method, "__self__")
    found = list(signature.parameters)
    wanted = ", ".join(("self", *arguments) if is_method else arguments)
    try:
        signature.bind(*arguments)
    except TypeError:
        takes = "after self it takes" if is_method else "it takes"
        message = f"{name} must take the arguments ({wanted}), but {takes} ({', '.join(found)})."
        if "ctx" in arguments:
            message += " Delayed states are in ctx.lagged, and parameters are fields of self."
        raise TypeError(message) from None

    time_is_second = len(found) > 1 and found[1] in ("t", "time")
    if "x" in arguments and time_is_second:
        warnings.warn(f"{name} is given ({wanted}): the time comes first.", stacklevel=2)


def _check_indices_of_setting(name: str, method: Callable[[], object]) -> None:
    def call() -> None:
        method()  # its result is dropped, as it may hold what JAX can't return

    with explain_errors(name):
        closed = jax.make_jaxpr(call)()
    check_indices(f"{name}()", find_overruns(closed.jaxpr, closed.consts))


def warn_of_listed_state(state: PyTree, n_delays: int) -> None:
    """A list of numbers looks like a vector, but is a pytree: `lagged` is then a list too."""
    is_list = type(state) in (list, tuple) and len(state) > 1
    if is_list and n_delays > 1 and all(map(jnp.isscalar, state)):
        warnings.warn(
            f"history is a {type(state).__name__} of numbers, so ctx.lagged[i][j] is state i at "
            "delay j. For ctx.lagged[delay][state], write the history as jnp.array([...]). To keep "
            "the states apart without this warning, use a dict or a NamedTuple.",
            stacklevel=2,
        )


def names_in(code: CodeType) -> set[str]:
    """The globals and attributes that some code names."""
    inner = (names_in(constant) for constant in code.co_consts if isinstance(constant, CodeType))
    return set(code.co_names).union(*inner)


def _own_methods(model: Model) -> dict[str, FunctionType]:
    """The functions that the model's classes define, other than those of `Model`."""
    own_classes = [cls for cls in type(model).__mro__ if cls not in Model.__mro__]
    return {
        name: member
        for cls in own_classes
        for name, member in vars(cls).items()
        if inspect.isfunction(member)
    }


def warn_of_misspellings(model: Model) -> None:
    """Warn of a method that nothing calls, and whose name is nearly one that would be called."""
    kind = type(model).__name__
    methods = _own_methods(model)
    called = set().union(*(names_in(method.__code__) for method in methods.values()))
    never_called = methods.keys() - called - set(_OPTIONAL)
    absent = [name for name in _OPTIONAL if not overrides(model, name)]

    for name in sorted(never_called):
        meant = difflib.get_close_matches(_SYNONYMS.get(name, name), absent, n=1, cutoff=0.85)
        if meant:
            warnings.warn(f"{kind}.{name} is never called. Did you mean {meant[0]}?", stacklevel=2)
    if "event" in never_called and "Event" in names_in(methods["event"].__code__):
        warnings.warn(f"{kind}.event is never called. Did you mean events?", stacklevel=2)
    if "jump" in methods and "switch_times" in absent:
        warnings.warn(f"{kind}.jump never fires, as there is no switch_times().", stacklevel=2)


def warn_of_ignored_overrides(model: Model) -> None:
    """Warn where a subclass gives a method or a plain value in place of an inherited field."""
    for field in dataclasses.fields(model):
        for cls in type(model).__mro__:
            if field.name in inspect.get_annotations(cls):
                break  # this class declares the field, and all before it were subclasses
            if field.name in vars(cls):
                warnings.warn(
                    f"{cls.__name__}.{field.name} is ignored, since a base class has a field of "
                    f"that name. For a new default, annotate it: {field.name}: float = ... For a "
                    "method, make it a method in the base class too.",
                    stacklevel=2,
                )


def warn_of_undeclared_signals(model: Model) -> None:
    """Warn where `dynamics` reads a stepped signal whose steps the solver doesn't know."""
    dynamics = inspect.unwrap(type(model).dynamics)
    if overrides(model, "inputs") or not inspect.isfunction(dynamics):
        return
    for name in sorted(names_in(dynamics.__code__) - {"history"}):
        field = vars(model).get(name)
        if isinstance(field, Signal) and field.hold == "previous":
            warnings.warn(
                f"dynamics reads the Signal {name} itself, so the solver may step over a pulse. "
                "Return it from inputs(), and read ctx.inputs.",
                stacklevel=2,
            )


def check_definition(model: Model) -> None:
    """All checks that need only the model's class and fields."""
    warn_of_misspellings(model)
    warn_of_ignored_overrides(model)
    warn_of_undeclared_signals(model)
    check_methods(model)
