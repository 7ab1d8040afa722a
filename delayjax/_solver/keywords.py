"""The keywords of `solve`, read in one place for every public function that takes them."""

import difflib
import inspect
from typing import NamedTuple

from jaxtyping import Array, ArrayLike, UInt32

from .options import Options, read_options
from .problem.noise import read_key
from .problem.tolerances import Tolerance


class CheckedKeywords(NamedTuple):
    """The keywords, checked and with their defaults filled in."""

    options: Options
    rtol: Tolerance
    atol: Tolerance
    seed: UInt32[Array, "2"] | None
    """The integers of `key`, or None for a solve without noise."""
    throw: bool


def read_keywords(
    caller: str,
    /,
    *,
    rtol: Tolerance | None = None,
    atol: Tolerance | None = None,
    steps: int | None = None,
    max_steps: int | None = None,
    method: str = "auto",
    throw: bool = True,
    max_events: int | None = None,
    key: ArrayLike | None = None,
    max_delay_steps: int | None = None,
    **unknown: object,
) -> CheckedKeywords:
    """Check the keywords that were given to the public function named `caller`."""
    if unknown:
        raise _unknown_keyword_error(caller, next(iter(unknown)))

    options, rtol, atol = read_options(rtol, atol, steps, max_steps, method)
    options = options.with_max_events(max_events).with_max_delay_steps(max_delay_steps)
    seed = None if key is None else read_key(key, steps, method)
    return CheckedKeywords(options, rtol, atol, seed, throw)


def _unknown_keyword_error(caller: str, name: str) -> TypeError:
    parameters = inspect.signature(read_keywords).parameters.values()
    known = [each.name for each in parameters if each.kind is each.KEYWORD_ONLY]
    nearest = difflib.get_close_matches(name, known, n=1)
    hint = f" Did you mean {nearest[0]!r}?" if nearest else ""
    return TypeError(
        f"{caller}() got an unexpected keyword argument {name!r}.{hint} It takes those of solve: "
        f"{', '.join(known)}."
    )
