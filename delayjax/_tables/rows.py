"""`Row`: what every kind of file is read into, before any cell is given a meaning."""

from collections import Counter
from collections.abc import Iterable
from typing import NamedTuple


class Row(NamedTuple):
    """The cells of a line that isn't blank."""

    line: int
    cells: list[str]
    comment: bool = False
    spaced: str | None = None
    """The line's text, if only white space divides it."""

    @property
    def extent(self) -> int:
        """The number of cells up to the last that isn't empty."""
        return max(k for k, cell in enumerate(self.cells) if cell) + 1

    def with_width(self, width: int) -> "Row":
        """The row cut, or padded with empty cells, to this many."""
        padding = [""] * (width - len(self.cells))
        return self._replace(cells=self.cells[:width] + padding)


def most_common(widths: Iterable[int]) -> int:
    """The width that occurs most often; the first such, or 0 if there is none."""
    counts = Counter(widths)
    return max(counts, key=lambda width: counts[width], default=0)
