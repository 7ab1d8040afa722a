"""Warnings as data.

A check returns a `Finding`. Code that sorts, filters or reacts to warnings reads its `kind`,
`severity` and `values`, and never its words. Those are made last, by `str`.
"""

import enum
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace


class Severity(enum.IntEnum):
    """How much of a result a finding puts in doubt."""

    NOTE = 0
    """Worth knowing. The estimates and their intervals stand."""
    DOUBT = 1
    """The intervals may mislead."""
    FAILURE = 2
    """The estimates themselves can't be used."""


@dataclass(frozen=True)
class Finding:
    """One thing that a reader of a result should know.

    `statement` and `cure` are templates for `str.format`, which `values` fills in. A user's own
    names must go in `values`, since a brace in them would break a template.

    Attributes:
        kind: What was found. Each module of checks lists its kinds in a `StrEnum`.
        statement: What is wrong, in whole sentences.
        values: The evidence.
        cure: What to do about it, in whole sentences; empty if nothing helps.
        severity: How much of the result it puts in doubt.
    """

    kind: enum.StrEnum
    statement: str
    values: Mapping[str, object] = field(default_factory=dict)
    cure: str = ""
    severity: Severity = Severity.DOUBT

    def with_first_cure(self, cure: str) -> "Finding":
        """The finding with another cure, to be tried before its own."""
        return replace(self, cure=f"{cure} {self.cure}".strip())

    def __str__(self) -> str:
        return f"{self.statement} {self.cure}".strip().format_map(self.values)


def in_words(findings: Iterable[Finding]) -> list[str]:
    """The public `warnings` of a result."""
    return [str(finding) for finding in findings]
