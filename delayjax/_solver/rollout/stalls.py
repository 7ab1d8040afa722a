"""Why a solve ran out of steps, and whether more would help.

It is read from the mesh afterwards, so it costs nothing for each step, and never ends a solve that
had room to finish.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Int

from ..history.buffer import END, Buffer, read_segments, read_times
from ..scheme import Setup
from ..status import Code, Hint, Outcome
from .controller import looks_stiff

_PATIENCE = 10_000
"""Before this many steps a stall may be a passing phase, so the capacity still grows."""
_MOST_STEPS = 2**20
"""A solve that would end within this many steps at its present pace has not stalled."""
_MARKS = 2 ** np.linspace(-2, 0, 5)
"""Shares of the steps. At an even pace, each span between them is 1.41 times the one before."""
_RECENT = 32


class _Pace(NamedTuple):
    """How the time has advanced with the steps."""

    hopeless: Bool[Array, ""]
    slowing: Bool[Array, ""]
    """Whether the steps keep getting shorter."""
    converging: Bool[Array, ""]
    """Whether they do so fast enough for the time to approach a limit."""


def _steps_to_come(setup: Setup, buffer: Buffer, steps: Array) -> Array:
    """In a long run, how many more the pace of the last few would take."""
    recent = len(buffer) // 4
    earlier, now = read_times(
        setup, buffer, jnp.stack([jnp.maximum(steps - recent, 0), steps]), END
    )
    return recent * (setup.problem.end - now) / (now - earlier)


def is_hopeless(setup: Setup, buffer: Buffer, steps: Array, breakpoints: Array) -> Bool[Array, ""]:
    """Whether a long run without a limit should give up: it is stiff, or will never end."""
    stiff = (4 * breakpoints <= steps) & looks_stiff(setup, read_segments(setup, buffer, steps))
    endless = _steps_to_come(setup, buffer, steps) > setup.scheme.capacity
    return (steps >= _MOST_STEPS) & (endless | (stiff & (not setup.method.handles_stiffness)))


def _pace(setup: Setup, buffer: Buffer, steps: Array) -> _Pace:
    if setup.scheme.ring:  # it has only the last steps, which show no trend
        no = jnp.array(False)
        return _Pace(_steps_to_come(setup, buffer, steps) > 8 * _MOST_STEPS, no, no)
    count = steps.astype(buffer.dtype)
    times = read_times(setup, buffer, (count * _MARKS.astype(buffer.dtype)).astype(jnp.int32), END)
    spans = jnp.diff(times)
    reach = spans[-1] / (1 - float(_MARKS[-2])) * jnp.maximum(_MOST_STEPS / count, 8)
    return _Pace(
        hopeless=times[-1] + reach < setup.problem.end,
        slowing=jnp.all(spans[1:] <= 1.3 * spans[:-1]) | (spans[-1] == 0),
        converging=jnp.all(spans[1:] < 0.97 * spans[:-1]),
    )


def _has_two_values(values: Array, share: float) -> Array:
    """Whether along the first axis all are the least or the greatest, to a share of the range."""
    low = values.min(axis=0, keepdims=True)
    high = values.max(axis=0, keepdims=True)
    return jnp.all(jnp.minimum(values - low, high - values) <= share * (high - low), axis=0)


def _chatters(setup: Setup, buffer: Buffer, outcome: Outcome) -> Bool[Array, ""]:
    """Whether steps that are far too short for the solution are so because the slope jumps.

    Stiffness rejects up to about one attempt for two steps. A jump rejects more, or else shows as
    a slope that flips between just two values, although the steps have many lengths.
    """
    rows = jnp.maximum(outcome.steps - np.arange(_RECENT, dtype=np.int32), 0)
    recent = read_segments(setup, buffer, rows)
    slopes = recent.terms[:, 1:3, : setup.state_size].sum(axis=1)
    flips = (2 * jnp.abs(jnp.diff(slopes, axis=0)) > jnp.ptp(slopes, axis=0)[None]).sum(axis=0)
    two_sided = jnp.any(_has_two_values(slopes, 1e-3) & (flips >= 4))
    uneven = ~_has_two_values(recent.length, 0.05) & (recent.length.max() > 2 * recent.length.min())
    return (4 * outcome.rejected >= 3 * outcome.steps) | (two_sided & uneven)


def _cause(setup: Setup, buffer: Buffer, outcome: Outcome, pace: _Pace | None) -> Int[Array, ""]:
    """The first `Hint` that fits. Those that take a look at the whole mesh need its `pace`."""
    few_breakpoints = 4 * outcome.breakpoints <= outcome.steps
    too_short = few_breakpoints & looks_stiff(setup, read_segments(setup, buffer, outcome.steps))
    explicit = not setup.method.handles_stiffness
    signs = {
        Hint.SWITCHING: setup.system.events and ~few_breakpoints,
        Hint.PILING: pace and ~few_breakpoints & pace.hopeless & pace.slowing,
        Hint.CHATTER: pace and too_short & _chatters(setup, buffer, outcome),
        Hint.LOOKS_STIFF: too_short & explicit,
        Hint.COLLAPSE: pace and pace.hopeless & pace.converging,
    }
    hint = jnp.int32(Hint.MAY_BE_STIFF if explicit else Hint.NONE)
    for cause, shows in reversed(signs.items()):
        hint = hint if shows is None else jnp.where(shows, jnp.int32(cause), hint)
    return hint


def explain_lack_of_steps(setup: Setup, buffer: Buffer, outcome: Outcome) -> Outcome:
    """The outcome with a `Hint` if the steps ran out, and as `STALLED` if more are of no use."""
    # A solve with little room can't be said to stall, and is spared compiling the tests for it.
    pace = _pace(setup, buffer, outcome.steps) if setup.scheme.capacity >= _PATIENCE else None
    hint = _cause(setup, buffer, outcome, pace)
    ran_out = outcome.code == Code.MAX_STEPS
    outcome = outcome._replace(entry=jnp.where(ran_out, hint, outcome.entry))
    if pace is None:
        return outcome
    stalled = ran_out & pace.hopeless & (hint >= Hint.PILING) & (outcome.steps >= _PATIENCE)
    return outcome._replace(code=jnp.where(stalled, jnp.int32(Code.STALLED), outcome.code))
