"""A model of the user's own class in a saved fit, as a table of its fields by path.

The class can't be saved, so the user supplies an instance, `like`. It is described just as the
saved model was, the two tables are compared, and then its numbers are replaced by the file's.
"""

import dataclasses
import enum
import json
from collections.abc import Iterator, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from .._jax.trees import is_array, is_key
from .._model.signal import Signal
from .archive import LoadError, Section
from .report import name_list
from .saved_values import children, step_label

_NUMBER_NAMES = {"b": "booleans", "i": "integers", "u": "integers", "f": "floats", "c": "complex"}
_MOST_DIFFERENCES_SHOWN = 5


def _is_signal(node: object) -> bool:
    return type(node) is Signal


def _is_number(leaf: object) -> bool:
    """Whether a solve traces this leaf. The others, Python's integers too, shape its code."""
    return is_array(leaf) or isinstance(leaf, float | complex)


def _setting(value: Any) -> Any:
    """A setting as JSON. It is only ever compared, so it need not say how to rebuild the value."""
    if isinstance(value, enum.Enum):
        return value.name
    if is_array(value) and not is_key(value):
        return _setting(value.tolist())
    if value is None or isinstance(value, bool | int | float | str):
        return value
    if isinstance(value, complex):
        return [value.real, value.imag]
    if isinstance(value, list | tuple):
        return [_setting(item) for item in value]
    if isinstance(value, Mapping | set | frozenset):
        items = value.items() if isinstance(value, Mapping) else value
        return sorted(map(_setting, items), key=json.dumps)
    if dataclasses.is_dataclass(value) and not callable(value):
        names = [field.name for field in dataclasses.fields(value)]
        return _setting({name: getattr(value, name, None) for name in names})
    # Names would change with a library's release. What code does shows in the model's outputs.
    return {"code": "function" if callable(value) else "object"}


def _static_fields(node: Any, dynamic: Mapping[str, object]) -> list[str]:
    """The fields that are no part of the pytree, but for those that a release may rename."""
    library = type(node).__module__.partition(".")[0]
    if library == "equinox" or not dataclasses.is_dataclass(node):
        return []
    names = [field.name for field in dataclasses.fields(node) if f".{field.name}" not in dynamic]
    if library == "delayjax":
        return [name for name in names if not name.startswith("_")]
    return names


def _entries(node: Any, path: str) -> Iterator[tuple[str, Any]]:
    """The path and the saved form of `node` and of all below it."""
    if _is_signal(node):
        names = "ts", "values", "hold", "before", "delay"
        yield path, {"signal": {name: getattr(node, name) for name in names}}
    elif _is_number(node):
        yield path, np.asarray(jax.random.key_data(node) if is_key(node) else node)
    elif node is None or jax.tree_util.all_leaves([node]):
        yield path, {"setting": _setting(node)}
    else:
        below = children(node)
        if path and not isinstance(node, list | tuple | dict):
            yield path, {"class": type(node).__name__}
        for name in _static_fields(node, below):
            yield f"{path}.{name}", {"setting": _setting(getattr(node, name, None))}
        for step, child in below.items():
            yield from _entries(child, path + step)


def write_model(model: PyTree) -> dict[str, Any]:
    """The name of a model's class, and all that its fields hold."""
    fields = {path.removeprefix("."): entry for path, entry in _entries(model, "")}
    return {"class": type(model).__name__, "fields": fields}


def _describe(entry: Any) -> str:
    """All that must agree between an entry of the file and of `like`, in words."""
    match entry:
        case np.ndarray():
            return f"{_NUMBER_NAMES.get(entry.dtype.kind)} of shape {entry.shape}"
        case {"signal": {"values": values}}:
            return f"a Signal with samples of shape {np.shape(values)[1:]}"
        case {"class": name}:
            return f"of class {name}"
        case {"setting": {"code": kind}}:
            return f"some {kind}"
        case {"setting": value}:
            return repr(value)
    raise ValueError(f"a field holds {entry!r}")


def _is_setting(entry: Any) -> bool:
    return isinstance(entry, dict) and "setting" in entry


def _agree(saved: Any, given: Any) -> bool:
    # Settings such as 1 and 1.0 are equal, although they read differently.
    if _is_setting(saved) and _is_setting(given) and saved == given:
        return True
    return _describe(saved) == _describe(given)


def _differences(saved: Mapping[str, Any], given: Mapping[str, Any]) -> Iterator[str]:
    for path, entry in saved.items():
        if path in given and not _agree(entry, given[path]):
            yield f"{path} is {_describe(given[path])} in like, but {_describe(entry)} in the file"

    missing = [path for path in saved if path not in given]
    if missing:
        yield f"like lacks {name_list(missing)}"
    extra = [path for path in given if path not in saved]
    if extra:
        yield f"the file lacks {name_list(extra)}"


def wrong_like(section: Section, difference: str) -> LoadError:
    """The error for a `like` that is not the model of the saved fit."""
    return LoadError(
        f"like is not the model that {section.file} was fitted with: {difference}. Pass a model of "
        "the class and structure that was fitted; only its numbers may differ."
    )


def check_like(section: Section, saved: Mapping[str, Any], like: PyTree, which: str = "") -> None:
    """Raise unless `like` has the class, fields, shapes and settings of a `write_model`."""
    given = write_model(like)
    if given["class"] != saved["class"]:
        difference = f"its class is {given['class']}, and not {saved['class']}"
        raise wrong_like(section, which + difference)
    with section.constructing():
        differences = list(_differences(saved["fields"], given["fields"]))
    if differences:
        raise wrong_like(section, which + "; ".join(differences[:_MOST_DIFFERENCES_SHOWN]))


def _restored(leaf: Any, entry: Any) -> Any:
    """The file's value for a leaf of `like`, in the same sort of container."""
    if _is_signal(leaf):
        saved = entry["signal"]
        signal = Signal(saved["ts"], saved["values"], saved["hold"], saved["before"])
        return signal.delayed(saved["delay"])
    if is_key(leaf):
        return jax.random.wrap_key_data(entry, impl=jax.random.key_impl(leaf))
    if isinstance(leaf, jax.Array):
        return jnp.asarray(entry)
    return entry if is_array(leaf) else entry.item()


def read_model(section: Section, like: PyTree, which: str = "") -> PyTree:
    """`like` with the numbers and signals of a saved model. `which` begins an error's details."""
    fields = section.get("fields", dict)
    saved = {"class": section.get("class", str), "fields": fields}
    check_like(section, saved, like, which)

    def restore(path: jax.tree_util.KeyPath, leaf: object) -> object:
        if not (_is_signal(leaf) or _is_number(leaf)):
            return leaf
        label = "".join(map(step_label, path)).removeprefix(".")
        return _restored(leaf, fields[label])

    with section.constructing():
        return jax.tree.map_with_path(restore, like, is_leaf=_is_signal)
