"""Loops that stay cheap under `vmap`, although they carry large tables.

`vmap` of a `while_loop` keeps a finished member's state by selecting over the whole carry at every
iteration, which costs as much as copying the tables. Here the batch shares one loop that runs
while any member does, and only the small part of the carry is selected. Without `vmap`, all of
this compiles to a plain loop.
"""

from collections.abc import Callable, Sequence
from typing import TypeVar

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool

from .arrays import select
from .primitives import ArrayType, Axes, Batched, define_primitive

Tables = TypeVar("Tables")
Progress = TypeVar("Progress")
Flag = Bool[Array, ""]


def _flag_type(_: Array) -> list[ArrayType]:
    return [ArrayType((), bool)]


def _any_batch(args: Sequence[Array], _: Axes) -> Batched:
    (flags,) = args
    return [any_member(jnp.any(flags))], [None]  # bound again, for any `vmap` further out


_any_p = define_primitive(
    "any_member", run=lambda flag: [flag], shapes=_flag_type, batch=_any_batch
)

# Whether a member is still running, inside the loop. Without `vmap` it must be, so this is the
# constant True, and XLA drops the selections that depend on it. Under `vmap` it is its argument.
_active_p = define_primitive(
    "is_active",
    run=lambda _: [jnp.array(True)],
    shapes=_flag_type,
    batch=lambda args, axes: (args, axes),
)


def any_member(flag: Flag) -> Flag:
    """`flag`; under `vmap`, whether it holds for any member, as one value for all."""
    (holds,) = _any_p.bind(flag)
    return holds


def while_any(
    running: Callable[[Progress], Flag],
    body: Callable[[Tables, Progress, Flag], tuple[Tables, Progress]],
    tables: Tables,
    progress: Progress,
) -> tuple[Tables, Progress]:
    """Repeat `body(tables, progress, active)` while `running(progress)`.

    Under `vmap` the body also runs for members that have finished, with `active` False. Their
    progress is kept, but their tables are not: the body must leave the rows that matter alone.
    """

    def any_running(state: tuple[Tables, Progress]) -> Flag:
        _, progress = state
        return any_member(running(progress))

    def iterate(state: tuple[Tables, Progress]) -> tuple[Tables, Progress]:
        tables, progress = state
        (active,) = _active_p.bind(running(progress))
        tables, advanced = body(tables, progress, active)
        return tables, select(active, advanced, progress)

    return lax.while_loop(any_running, iterate, (tables, progress))
