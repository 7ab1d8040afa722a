"""Noticing that something has changed which a user's Python code read while it was traced.

A compiled program holds the globals, attributes and methods of that moment. JAX leaves this to
whoever writes `jit`, but our users write none. So a `Watch` follows the names in their code, from
the model's class outwards, and remembers what each one held. Checking those few values takes about
a microsecond. `docs/models.md` lists what it can't see.
"""

import dis
import inspect
import sys
from collections import deque
from collections.abc import Callable, Iterator, Mapping
from functools import partial
from types import CellType, CodeType, FunctionType, ModuleType
from typing import NamedTuple, cast

import equinox as eqx
import jax
import numpy as np

from .trees import Structure

_LIBRARIES = sys.stdlib_module_names | set(
    "delayjax equinox jax jaxlib jaxtyping matplotlib numpy optax pandas scipy".split()  # noqa: SIM905
)
_WRAPPED = "__wrapped__ __func__ __self__ fget func args keywords method fun jvp fwd bwd".split()  # noqa: SIM905
"""Where methods, properties, `partial` and JAX's decorators keep the function that they wrap."""
_READS_ANY_NAME = {"getattr", "vars", "__dict__", "asdict", "astuple", "attrgetter"}
"""Code that uses one of these may read an attribute without naming it."""
_CACHED_BY_JAX = {"jit", "scan", "cond", "switch", "while_loop", "fori_loop", "checkpoint"}
"""These keep their own trace of a function that they are given."""
_PLAIN = (int, float, complex, str, bytes, np.generic, type(None))
"""Values that never change, and hold nothing to follow."""
_MOST_OBJECTS = 10_000
_ABSENT = object()


class _WatchedValue(NamedTuple):
    """A way to read one value, and what it gave."""

    read: Callable[[], object]
    value: object

    def holds(self) -> bool:
        return _same(self.read(), self.value)


def _same(new: object, old: object) -> bool:
    """Whether this is the same object, or an equal number, string or tuple of such."""
    if new is old:
        return True
    if type(new) is not type(old):
        return False
    if isinstance(new, tuple) and isinstance(old, tuple):
        return len(new) == len(old) and all(map(_same, new, old))
    return isinstance(new, _PLAIN) and bool(new == old)


def is_library(module: str | None) -> bool:
    """Whether the module of this name is one that users don't edit."""
    package, _, _ = str(module).partition(".")
    return package in _LIBRARIES and module != "__main__"


def _array_contents(array: object) -> tuple[object, ...]:
    array = np.asarray(array)
    return array.shape, array.tobytes()


def _dict_contents(mapping: dict) -> tuple[object, ...]:
    return (*mapping, *mapping.values())


def _cell_contents(cell: CellType) -> object:
    try:
        return cell.cell_contents
    except ValueError:  # not assigned yet
        return _ABSENT


def _all_code(code: CodeType) -> Iterator[CodeType]:
    """A function's code, and that of the functions and comprehensions within it."""
    yield code
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _all_code(constant)


def _attribute_names(owner: object) -> set[str]:
    """What the owner defines, or inherits and so could come to define itself."""
    if isinstance(owner, ModuleType):
        return set(vars(owner))
    classes = owner.__mro__ if isinstance(owner, type) else type(owner).__mro__
    inherited = {name for cls in classes for name in vars(cls) if not name.startswith("__")}
    return inherited | set(getattr(owner, "__dict__", ()))


def _is_frozen_record(kind: type) -> bool:
    """Whether instances never change, although what they hold may."""
    dataclass_options = getattr(kind, "__dataclass_params__", None)
    if getattr(dataclass_options, "frozen", False):
        return True
    return issubclass(kind, eqx.Module) or kind.__module__.startswith("equinox")


class _NameWalk:
    """A walk over all that the user's code can reach by name."""

    def __init__(self, root: object) -> None:
        self.watched: list[_WatchedValue] = []
        self.names = {"__call__", "__getitem__", "__getattr__"}
        """The attributes that some code reads. Of which object is unknown, so of any."""
        self._owners: list[tuple[object, set[str]]] = []
        """The objects met so far, each with its attributes that are not watched yet."""
        self._seen: dict[int, object] = {}
        """By id. Holding the objects keeps their ids from being used again."""
        self._queue = [root]
        self._walk()

    def _walk(self) -> None:
        """Go breadth first. Each round may learn names that objects of earlier rounds have too."""
        while self._queue and len(self._seen) < _MOST_OBJECTS:
            batch = self._queue
            self._queue = []
            for node in batch[:_MOST_OBJECTS]:
                if not isinstance(node, _PLAIN) and id(node) not in self._seen:
                    self._seen[id(node)] = node
                    self._visit(node)
            self._watch_attributes()

    def _watch(self, read: Callable[..., object], *args: object) -> None:
        """Remember what `read(*args)` gives now, and go on to what that holds."""
        read_again = partial(read, *args)
        value = read_again()
        self.watched.append(_WatchedValue(read_again, value))
        self._queue.append(value)

    def _visit(self, node: object) -> None:
        if isinstance(node, jax.tree_util.PyTreeDef):
            structure = cast(Structure, node)
            self._queue += [structure.node_data(), *structure.children()]
        elif isinstance(node, FunctionType):
            self._visit_function(node)
        elif isinstance(node, type):
            self._visit_class(node)
        elif isinstance(node, ModuleType):
            if not is_library(node.__name__):
                self._owners.append((node, _attribute_names(node)))
        elif not isinstance(node, jax.Array):
            self._visit_contents(node)
            self._visit_instance(node)

    def _visit_function(self, function: FunctionType) -> None:
        self._queue.append(getattr(function, "__wrapped__", None))
        if is_library(function.__globals__.get("__name__")):
            return

        for name in ("__code__", "__defaults__", "__kwdefaults__"):
            self._watch(getattr, function, name)
        for cell in function.__closure__ or ():
            self._watch(_cell_contents, cell)
        self._owners.append((function, set(vars(function))))

        global_names = set()
        for code in _all_code(function.__code__):
            self.names.update(code.co_names)
            for instruction in dis.get_instructions(code):
                if instruction.opname == "LOAD_GLOBAL":
                    global_names.add(instruction.argval)
                elif instruction.opname == "IMPORT_NAME":
                    self._queue.append(sys.modules.get(instruction.argval))
        for name in global_names:
            self._watch(function.__globals__.get, name, _ABSENT)

    def _visit_class(self, cls: type) -> None:
        if is_library(cls.__module__):
            return
        self._owners.append((cls, _attribute_names(cls)))
        for base in cls.__mro__[1:]:
            self._queue.append(base)
            if is_library(base.__module__):  # it calls its own methods, such as `dynamics`
                self.names.update(name for name in vars(base) if not name.startswith("_"))

    def _visit_contents(self, node: object) -> None:
        if isinstance(node, tuple | frozenset):
            self._queue += node
        elif isinstance(node, dict):
            self._watch(_dict_contents, node)
        elif isinstance(node, list | set | deque):
            self._watch(tuple, node)
        elif is_library(type(node).__module__) and hasattr(type(node), "__array__"):
            self._watch(_array_contents, node)  # NumPy or pandas

    def _visit_instance(self, node: object) -> None:
        kind = type(node)
        self._queue.append(kind)
        from_library = is_library(kind.__module__)

        may_wrap_a_function = callable(node) or hasattr(kind, "__get__")
        if from_library and may_wrap_a_function:
            self._queue += [getattr(node, name, None) for name in _WRAPPED]
            if isinstance(node, jax.stages.Wrapped):
                self.names.add("jit")

        if _is_frozen_record(kind):  # its attributes need no watching, but what they hold does
            self._queue += getattr(node, "__dict__", {}).values()
            self._queue += [getattr(node, name, None) for name in getattr(kind, "__slots__", ())]
        elif not from_library or kind.__name__.endswith("Namespace"):  # such as argparse's
            self._owners.append((node, _attribute_names(node)))

    def _watch_attributes(self) -> None:
        """Watch those attributes of the objects met so far that some code may read."""
        reads_any_name = not self.names.isdisjoint(_READS_ANY_NAME)
        for owner, unwatched in self._owners:
            due = unwatched & self.names
            if reads_any_name:
                due |= {name for name in unwatched if not name.startswith("__")}
            for name in due:
                unwatched.remove(name)
                self._watch_attribute(owner, name)

    def _watch_attribute(self, owner: object, name: str) -> None:
        """Read the stored value, and never run a property."""
        namespace: Mapping[str, object] = getattr(owner, "__dict__", {})
        if inspect.ismemberdescriptor(getattr(type(owner), name, None)):  # one of __slots__
            self._watch(getattr, owner, name, _ABSENT)
        else:
            self._watch(namespace.get, name, _ABSENT)


class Watch:
    """What the user's code within `root` reads, as it is now."""

    def __init__(self, root: object) -> None:
        walk = _NameWalk(root)
        self._watched = walk.watched
        self.jax_caches_part = not walk.names.isdisjoint(_CACHED_BY_JAX)
        """Whether JAX may keep a trace of its own of some of this code."""

    def has_changed(self) -> bool:
        """Whether any of it holds something else by now."""
        for read, old in self._watched:  # a generator would cost as much as the checks
            new = read()
            if new is not old and not _same(new, old):
                return True
        return False

    def ignore_changes_so_far(self) -> None:
        """Stop watching what the code writes itself, such as a counter or a log."""
        self._watched = [watched for watched in self._watched if watched.holds()]
