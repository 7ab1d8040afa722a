"""A MATLAB file as a table: its numeric vectors of one length are the columns."""

import io
import math
from collections import Counter
from collections.abc import Iterable, Iterator

import numpy as np

from .notes import MissingColumnNote

_MOST_VALUES = 10_000_000


def is_matlab(data: bytes, suffix: str) -> bool:
    """Whether these are the bytes of a MAT-file. Version 4 has no signature, so its name counts."""
    byte_order_mark = data[126:128]
    if data.startswith(b"MATLAB ") and byte_order_mark in (b"IM", b"MI"):
        return True
    return suffix.lower() == ".mat" and b"\0" in data[:20]


def _load(data: bytes) -> dict[str, object]:
    from scipy.io import loadmat, whosmat

    if data.startswith((b"MATLAB 7.3", b"\x89HDF")):
        raise ValueError("MAT-files of version 7.3 (HDF5) can't be read. Use save(..., '-v7').")
    try:
        n_values = sum(math.prod(shape) for _, shape, _ in whosmat(io.BytesIO(data)))
        if n_values <= _MOST_VALUES:
            return loadmat(io.BytesIO(data), simplify_cells=True)
    except Exception as error:  # SciPy raises all kinds, depending on where the damage is
        raise ValueError(f"The file is a damaged MAT-file: {error}") from error
    raise ValueError(f"The file holds more than the limit of {_MOST_VALUES:,} values.")


def _leaves(variables: dict[str, object], prefix: str = "") -> Iterator[tuple[str, object]]:
    """The variables, with the fields of a struct named as in MATLAB."""
    for name, value in variables.items():
        if isinstance(value, dict):
            yield from _leaves(value, f"{prefix}{name}.")
        elif not name.startswith("__"):
            yield prefix + name, value


def _real_arrays(variables: dict[str, object]) -> dict[str, np.ndarray]:
    """The real vectors and matrices, each with its longer side first."""
    arrays = {}
    for name, value in variables.items():
        if not isinstance(value, np.ndarray) or value.dtype.kind not in "biuf":
            continue
        if value.ndim in (1, 2) and value.size > 1:
            arrays[name] = value if len(value) == max(value.shape) else value.T
    return arrays


def _dominant_length(arrays: Iterable[np.ndarray]) -> int:
    """By the count of values, so that neither a few coefficients nor one stray vector decides."""
    values_by_length: Counter[int] = Counter()
    for array in arrays:
        values_by_length[len(array)] += array.size
    return max(values_by_length, key=lambda length: values_by_length[length])


def matlab_columns(data: bytes, notes: list[str]) -> dict[str, np.ndarray]:
    """The columns by name. Those of a matrix `m`, along its longer side, are `m_1`, `m_2`, ..."""
    variables = dict(_leaves(_load(data)))
    arrays = _real_arrays(variables)
    if not arrays:
        raise ValueError(
            "The file holds no real vectors or matrices. Save a table, timeseries or iddata "
            "object's columns as plain variables."
        )

    length = _dominant_length(arrays.values())
    kept = {name: array for name, array in arrays.items() if len(array) == length}
    others = [name for name in variables if name not in kept]
    if others:
        note = f"Variables that are not {length} real numbers long were left out: {others}."
        notes.append(MissingColumnNote(note))

    columns = {}
    for name, array in kept.items():
        if array.ndim == 1:
            columns[name] = array
        else:
            columns |= {f"{name}_{k}": column for k, column in enumerate(array.T, start=1)}
    return columns
