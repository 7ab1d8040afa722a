"""Progress bars for long work."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from .transforms import is_untransformed

_SECONDS_BEFORE_SHOWING = 2


def _is_watched() -> bool:
    """Whether the output goes to a terminal or a notebook."""
    in_terminal = sys.stderr is not None and sys.stderr.isatty()
    in_notebook = "ipykernel" in sys.modules
    return in_terminal or in_notebook


@contextmanager
def progress(label: str, total: int) -> Iterator[Callable[[int], object]]:
    """A function that counts work done; a bar shows if it takes long and someone is watching."""
    if not (_is_watched() and is_untransformed()):
        yield lambda _: None
        return

    from tqdm import tqdm  # here, so that importing delayjax doesn't load it

    with tqdm(desc=label, total=total, delay=_SECONDS_BEFORE_SHOWING, leave=False) as bar:
        yield bar.update
