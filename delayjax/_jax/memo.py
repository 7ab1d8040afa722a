"""Remembering what was worked out from an immutable object, for as long as it lives.

An equinox module can't hold a cache, since its attributes are its pytree.
"""

import weakref
from collections.abc import Callable
from functools import wraps
from typing import TypeVar

Owner = TypeVar("Owner")
Result = TypeVar("Result")


def remembered(method: Callable[[Owner], Result]) -> Callable[[Owner], Result]:
    """Like `functools.cache` for a method without arguments, but by identity and without a leak."""
    results: dict[int, Result] = {}

    @wraps(method)
    def once(owner: Owner) -> Result:
        key = id(owner)
        if key not in results:
            results[key] = method(owner)
            # The entry must go with its owner, as a later object may get the same id.
            weakref.finalize(owner, results.pop, key, None)
        return results[key]

    return once
