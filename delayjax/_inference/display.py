"""One description of a printed result, from which both its text and its HTML are made.

A result subclasses `Printed`, and lists its lines, tables and warnings in `_report`.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from html import escape

from .report import MAX_ROWS, aligns_right, table

# A notebook can scroll, so it gets more rows than a terminal; but they are saved in its file.
_MAX_HTML_ROWS = 1000

# Notebooks drop style sheets, and have dark themes; so styles are inline, and set no text colour.
_LINE = "white-space:pre-wrap;margin:0.2em 0"
_ALERT = f"{_LINE};border-left:4px solid #e69f00;padding-left:0.5em"
_HEADLINE = f"{_LINE};font-weight:bold"
_TABLE = "overflow:auto;margin:0.5em 0"
_LONG_TABLE = f"max-height:32em;{_TABLE}"


@dataclass(frozen=True)
class Grid:
    """A table of text. Columns align right; but left for the first, and any without a title."""

    header: Sequence[str]
    rows: Sequence[Sequence[str]]

    def __str__(self) -> str:
        return table(self.header, self.rows)


@dataclass(frozen=True)
class Alert:
    """A warning."""

    message: str

    def __str__(self) -> str:
        return f"Warning: {self.message}"


Block = str | Grid | Alert
"""A part of a report. Its text is plain: it is escaped on the way to HTML."""


class Printed:
    """A result that prints as a report, and shows as one in a notebook.

    A dataclass needs `repr=False`, and an `eqx.Module` lists this base first.
    """

    def _report(self) -> Sequence[Block]:
        """The parts of the report, in order. If the first is a line, it is the headline."""
        raise NotImplementedError

    def __repr__(self) -> str:
        return "\n".join(map(str, self._report()))

    def _repr_html_(self) -> str:
        parts = [_html(block, first=index == 0) for index, block in enumerate(self._report())]
        # These classes keep MathJax from reading a $ in a name as mathematics.
        return "\n".join(['<div class="tex2jax_ignore mathjax_ignore">', *parts, "</div>"])


def _html(block: Block, first: bool) -> str:
    if isinstance(block, Grid):
        return _html_table(block)

    if isinstance(block, Alert):
        style = _ALERT
    elif first:
        style = _HEADLINE
    else:
        style = _LINE
    return f'<div style="{style}">{escape(str(block))}</div>'


def _html_table(grid: Grid) -> str:
    sides = ["right" if right else "left" for right in aligns_right(grid.header)]

    def row(cells: Sequence[str], tag: str) -> str:
        marked = (
            f'<{tag} style="text-align:{side};padding:0.2em 0.6em">{escape(cell)}</{tag}>'
            for cell, side in zip(cells, sides, strict=True)
        )
        return f"<tr>{''.join(marked)}</tr>"

    head = row(grid.header, "th")
    body = "\n".join(row(cells, "td") for cells in grid.rows[:_MAX_HTML_ROWS])
    hidden = len(grid.rows) - _MAX_HTML_ROWS
    remark = f"... and {hidden} more" if hidden > 0 else ""
    style = _LONG_TABLE if len(grid.rows) > MAX_ROWS else _TABLE
    return (
        f'<div style="{style}"><table><thead>{head}</thead>\n'
        f"<tbody>{body}</tbody></table>{remark}</div>"
    )
