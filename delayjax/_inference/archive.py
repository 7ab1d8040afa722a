"""The file that holds a saved fit: a zip of a JSON manifest and the arrays that it refers to.

A writer hands over nested dicts and lists, with arrays among the values. A reader gets them back as
a `Section`, which checks each value as it is asked for. What the sections mean is left to each kind
of fit, and specified in `docs/saving.md`.
"""

import io
import json
import math
import os
import zipfile
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, BinaryIO, NamedTuple, TypeVar

import jax
import numpy as np

from .._jax.arrays import float_dtype
from .._jax.files import replace_atomically

FORMAT = "delayjax fit"
VERSION = 1
_MANIFEST = "manifest.json"
_HEADER = ("format", "version", "kind", "precision")
_NUMBER_KINDS = "biufc"

Path = str | os.PathLike[str]
T = TypeVar("T")


class Contents(NamedTuple):
    """What a fit gives to be saved."""

    kind: str
    precision: np.dtype
    sections: dict[str, Any]


class LoadError(ValueError):
    """A file can't be loaded. The message is complete, so no caller needs to add to it."""


def _damaged(file: str, reason: object) -> LoadError:
    return LoadError(
        f"{file} is damaged, or is no saved fit: {str(reason).rstrip('.')}. Use another copy of "
        "it, or fit again."
    )


def _newer(file: str, what: str) -> LoadError:
    return LoadError(f"{file} was saved by a newer delayjax: it has {what}. Upgrade delayjax.")


# Writing


def _as_json(value: Any, place: str, arrays: dict[str, np.ndarray]) -> Any:
    """`value` as strict JSON. Its arrays move to `arrays`, and leave references behind."""
    if isinstance(value, dict):
        return {key: _as_json(item, f"{place}.{key}", arrays) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_as_json(item, f"{place}[{k}]", arrays) for k, item in enumerate(value)]
    if isinstance(value, np.ndarray | np.generic | jax.Array):
        if value.dtype.kind not in _NUMBER_KINDS:
            entry = place.removeprefix(".")
            raise TypeError(f"Can't save {entry}, of type {value.dtype}. Convert it to floats.")
        # Numbered, since a user's field names and keys may not be valid in a file's name.
        name = f"arrays/{len(arrays)}.npy"
        arrays[name] = np.asarray(value)
        return {"$array": name}
    if isinstance(value, float) and not math.isfinite(value):
        return {"$float": str(value)}
    return value


def _write_zip(file: BinaryIO, manifest: str, arrays: dict[str, np.ndarray]) -> None:
    # A bare `ZipInfo` has a fixed date and no compression, so equal fits give equal files.
    with zipfile.ZipFile(file, "w") as archive:
        archive.writestr(zipfile.ZipInfo(_MANIFEST), manifest)
        for name, array in arrays.items():
            buffer = io.BytesIO()
            np.lib.format.write_array(buffer, array, version=(1, 0), allow_pickle=False)
            archive.writestr(zipfile.ZipInfo(name), buffer.getvalue())


def _check_target(path: Path) -> str:
    """The file that `path` leads to, through any links, if it may be written."""
    given = os.fspath(path)
    target = os.path.realpath(path)
    if os.path.isdir(target) or not os.path.basename(given):
        raise IsADirectoryError(f"Can't save to {given!r}, which names a folder. Name a file.")
    if not os.path.isdir(os.path.dirname(target)):
        raise FileNotFoundError(f"Can't save to {given!r}: its folder doesn't exist. Create it.")
    # Renaming would replace a device or a protected file, where writing to it wouldn't.
    if os.path.exists(target) and not (os.path.isfile(target) and os.access(target, os.W_OK)):
        raise PermissionError(f"Can't save to {given!r}, which is read-only or no ordinary file.")
    return target


def write_archive(path: Path, contents: Contents) -> None:
    """Write the file at exactly `path`. If that fails, any file that was there stays whole."""
    target = _check_target(path)
    header = {
        "format": FORMAT,
        "version": VERSION,
        "kind": contents.kind,
        "precision": contents.precision.name,
    }
    arrays = {}
    with_references = _as_json(header | contents.sections, place="", arrays=arrays)
    manifest = json.dumps(with_references, indent=1, allow_nan=False)
    replace_atomically(target, lambda file: _write_zip(file, manifest, arrays))


# Reading


@dataclass(frozen=True)
class Section:
    """One object of the manifest. Whatever is missing or malformed in it raises a `LoadError`."""

    file: str
    place: str
    """Where it lies in the manifest, for errors: empty at the top, and else ending in a dot."""
    values: dict[str, Any]

    def damaged(self, key: str, problem: str) -> LoadError:
        """The error for an entry that is not as the format specifies."""
        return _damaged(self.file, f"{self.place}{key} {problem}")

    @contextmanager
    def constructing(self) -> Iterator[None]:
        """Blame the file if a constructor refuses what was read from this section."""
        try:
            yield
        except LoadError:
            raise
        except (ValueError, TypeError, LookupError, ArithmeticError) as error:
            subject = self.place.removesuffix(".") or "it"
            raise _damaged(self.file, f"{subject} is invalid ({error})") from error

    def has(self, key: str) -> bool:
        """Whether an optional entry is present."""
        return self.values.get(key) is not None

    def get(self, key: str, kind: type[T] = object) -> T:
        """An entry of this type."""
        if key not in self.values:
            raise self.damaged(key, "is missing")
        value = self.values[key]
        # To `isinstance`, a bool is an int.
        if not isinstance(value, kind) or (kind is int and isinstance(value, bool)):
            raise self.damaged(key, f"is of type {type(value).__name__}, not {kind.__name__}")
        return value

    def items(self, key: str, kind: type[T]) -> list[T]:
        """A list whose items all have this type."""
        items = self.get(key, list)
        if not all(isinstance(item, kind) for item in items):
            raise self.damaged(key, f"has an item that is no {kind.__name__}")
        return items

    def section(self, key: str) -> "Section":
        """An entry that is an object itself."""
        return Section(self.file, f"{self.place}{key}.", self.get(key, dict))

    def sections(self, key: str) -> "list[Section]":
        """An entry that is a list of objects."""
        listed = enumerate(self.items(key, dict))
        return [Section(self.file, f"{self.place}{key}[{k}].", item) for k, item in listed]

    def count(self, key: str, most: int = 2**31 - 1) -> int:
        """A whole number from 0 to `most`."""
        value = self.get(key, int)
        if not 0 <= value <= most:
            raise self.damaged(key, f"is {value}, outside 0 to {most}")
        return value

    def require_known(self, name: str, known: Collection[str], what: str) -> str:
        """`name`, if this release knows it. Later ones may add names without a new version."""
        if name not in known:
            raise _newer(self.file, f"the unknown {what} {name!r}")
        return name

    def choice(self, key: str, known: Collection[str]) -> str:
        """An entry that is one of the `known` names."""
        return self.require_known(self.get(key, str), known, self.place + key)

    def expect_only(self, *sections: str) -> None:
        """Refuse any other section at the top, since without it the fit could mean another one."""
        for name in self.values:
            self.require_known(name, (*_HEADER, *sections), "section")

    def array(self, key: str, *shape: int | None, kinds: str = "f") -> Any:
        """An array of this shape, in which None is any length. Without a shape, a NumPy scalar."""
        array = self.get(key, np.ndarray)
        pairs = zip(shape, array.shape, strict=False)
        if array.ndim != len(shape) or any(want not in (None, have) for want, have in pairs):
            raise self.damaged(key, f"has the shape {array.shape}, not {shape}")
        if array.dtype.kind not in kinds:
            raise self.damaged(key, f"has the type {array.dtype}")
        return array[()]

    def optional_array(self, key: str, *shape: int | None) -> Any:
        """As `array`, or None if the entry is absent."""
        return self.array(key, *shape) if self.has(key) else None


def _parse_array(raw: bytes) -> np.ndarray:
    """An array of numbers. NumPy's own reader would allocate whatever the header claims."""
    stream = io.BytesIO(raw)
    if np.lib.format.read_magic(stream) != (1, 0):
        raise ValueError("an array is not in version 1.0 of the .npy format")
    shape, by_columns, dtype = np.lib.format.read_array_header_1_0(stream)
    if dtype.kind not in _NUMBER_KINDS:
        raise ValueError(f"an array holds {dtype}, and not numbers")

    header_size = stream.tell()
    n_bytes = len(raw) - header_size
    if math.prod(shape) * dtype.itemsize != n_bytes:
        raise ValueError(f"an array of shape {shape} has {n_bytes} bytes")

    flat = np.frombuffer(raw, dtype, offset=header_size)
    array = flat.reshape(shape, order="F" if by_columns else "C")
    return array.astype(dtype.newbyteorder("="))  # a writable copy in this machine's byte order


def _read_members(file: BinaryIO) -> dict[str, bytes]:
    """Each member's bytes, with their checksums verified. Together they never exceed the file."""
    with zipfile.ZipFile(file) as archive:
        members = archive.infolist()
        if any(member.compress_type != zipfile.ZIP_STORED for member in members):
            raise ValueError("its members are compressed")
        claimed = sum(max(member.file_size, member.compress_size) for member in members)
        if claimed > os.fstat(file.fileno()).st_size:
            raise ValueError("its members are larger than the file")
        return {member.filename: archive.read(member) for member in members}


def _take(members: dict[str, bytes], name: str) -> bytes:
    """A member, which is given out once only, so that references can't multiply its size."""
    if name not in members:
        raise ValueError(f"{name} is missing")
    return members.pop(name)


def _from_json(value: Any, members: dict[str, bytes]) -> Any:
    """The inverse of `_as_json`."""
    match value:
        case {"$array": str(name)}:
            return _parse_array(_take(members, name))
        case {"$float": "nan" | "inf" | "-inf" as text}:
            return float(text)
        case dict():
            return {key: _from_json(item, members) for key, item in value.items()}
        case list():
            return [_from_json(item, members) for item in value]
    return value


def _read_manifest(file: BinaryIO, name: str) -> Section:
    members = _read_members(file)
    manifest = json.loads(_take(members, _MANIFEST))
    if not isinstance(manifest, dict) or manifest.get("format") != FORMAT:
        raise ValueError(f'its manifest lacks "format": "{FORMAT}"')
    # Before the arrays are read, as a later version may hold them in another way.
    version = Section(name, "", manifest).get("version", int)
    if version > VERSION:
        raise _newer(name, f"version {version} of the format, and this one reads up to {VERSION}")
    if version < 1:
        raise ValueError(f"its version is {version}")
    return Section(name, "", _from_json(manifest, members))


def _check_precision(archive: Section) -> None:
    # Even widening would mislead: what counts as identifiable depends on the type's round-off.
    saved = archive.choice("precision", ("float32", "float64"))
    if saved != float_dtype().name:
        needs_x64 = saved == "float64"
        raise LoadError(
            f"{archive.file} holds a fit in {saved}, but JAX is set to {float_dtype()}. Call "
            f'jax.config.update("jax_enable_x64", {needs_x64}) before making any model, or make '
            f"the model, load the fit and use it inside `with jax.enable_x64({needs_x64}):`."
        )


def read_archive(path: Path) -> Section:
    """The manifest with its arrays in place, after the checks that every kind of fit needs."""
    name = repr(os.fspath(path))
    with open(path, "rb") as file:
        try:
            archive = _read_manifest(file, name)
        except (LoadError, MemoryError):
            raise
        except Exception as error:  # zipfile and NumPy raise a dozen types for malformed bytes
            raise _damaged(name, str(error) or type(error).__name__) from error
    _check_precision(archive)
    return archive


def refuse_arguments(archive: Section, **arguments: object) -> None:
    """Raise if the user gave `load` an argument that this kind of fit would ignore."""
    for name, value in arguments.items():
        if value is not None:
            kind = archive.get("kind", str)
            raise LoadError(f"{archive.file} holds a {kind} fit, which takes no {name}. Drop it.")
