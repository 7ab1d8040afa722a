"""Options, as messages name them.

Advice must be something that its reader can type: `model="auto"` in Python, and `--model auto` on
the command line. So a message holds a `Keyword`, which becomes one or the other when it is turned
into text. The command runs inside `worded_for_command`; everywhere else the words are Python's.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass

_for_command = ContextVar("for_command", default=False)


@dataclass(frozen=True)
class Keyword:
    """An option, or any phrase that differs between Python and the command line.

    `keyword` makes the regular ones.
    """

    python: str
    command: str

    def __str__(self) -> str:
        return self.command if _for_command.get() else self.python


def keyword(name: str, value: str | int | None = None) -> Keyword:
    """The keyword argument `name`, or the flag of that name; with its `value` if there is one.

    Example:
        >>> keyword("max_dead_time")
        Keyword(python='max_dead_time', command='--max-dead-time')
        >>> keyword("model", "auto")
        Keyword(python='model="auto"', command='--model auto')
        >>> keyword("drift", True)
        Keyword(python='drift=True', command='--drift')
    """
    flag = "--" + name.replace("_", "-")
    if value is None:
        return Keyword(name, flag)
    if value is True:
        return Keyword(f"{name}=True", flag)
    literal = f'"{value}"' if isinstance(value, str) else value
    return Keyword(f"{name}={literal}", f"{flag} {value}")


@contextmanager
def worded_for_command() -> Iterator[None]:
    """Keywords that are turned into text within this block name the command's flags."""
    token = _for_command.set(True)
    try:
        yield
    finally:
        _for_command.reset(token)
