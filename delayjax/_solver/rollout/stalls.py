"""Why a solve ran out of steps, and whether more would help.

It is read from the mesh afterwards, so it costs nothing for each step, and never ends a solve that
had the capacity to finish.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Int

from ..history.buffer import END, Buffer, read_segments, read_times
from ..options import GROWTH, MOST_STEPS
from ..scheme import Setup
from ..status import Code, Hint, Outcome
from .controller import looks_stiff

_PATIENCE = 10_000
"""Before this many steps a stall may be a passing phase, so the capacity still grows."""
_MARKS = 2 ** np.linspace(-2, 0, 5)
"""Shares of the steps. At an even pace, each span between them is 1.41 times the one before."""
_RECENT = 32
"""How many of the last steps are searched for chatter."""


class _Pace(NamedTuple):
    """How the time has advanced with the steps."""

    hopeless: Bool[Array, ""]
    """Whether the end is out of reach at the present pace."""
    slowing: Bool[Array, ""]
    """Whether the steps keep getting shorter."""
    converging: Bool[Array, ""]
    """Whether they do so fast enough for the time to approach a limit."""


def _steps_to_come(setup: Setup, buffer: Buffer, steps: Array) -> Array:
    """In a long run, how many more steps it would take at the pace of the last few."""
    recent = len(buffer) // 4
    rows = jnp.stack([jnp.maximum(steps - recent, 0), steps])
    earlier, now = read_times(setup, buffer, rows, END)
    return recent * (setup.problem.end - now) / (now - earlier)


def _has_few_breakpoints(steps: Array, breakpoints: Array) -> Bool[Array, ""]:
    """Whether the error control, and not the breakpoints, set the length of most steps."""
    return 4 * breakpoints <= steps


def is_hopeless(setup: Setup, buffer: Buffer, steps: Array, breakpoints: Array) -> Bool[Array, ""]:
    """Whether a long run without a limit should give up: it is stiff, or will never end."""
    last_step = read_segments(setup, buffer, steps)
    stiff = _has_few_breakpoints(steps, breakpoints) & looks_stiff(setup, last_step)
    is_explicit = not setup.method.handles_stiffness
    endless = _steps_to_come(setup, buffer, steps) > setup.scheme.capacity
    return (steps >= MOST_STEPS) & (endless | (stiff & is_explicit))


def _pace(setup: Setup, buffer: Buffer, steps: Array) -> _Pace:
    if setup.scheme.ring:  # it has only the last steps, which show no trend
        hopeless = _steps_to_come(setup, buffer, steps) > GROWTH * MOST_STEPS
        return _Pace(hopeless, slowing=jnp.array(False), converging=jnp.array(False))

    count = steps.astype(buffer.dtype)
    marked_rows = (count * _MARKS.astype(buffer.dtype)).astype(jnp.int32)
    times = read_times(setup, buffer, marked_rows, END)
    spans = jnp.diff(times)

    # How far the solve would get, at the pace of its last span, with the largest capacity.
    share_of_last_span = 1 - float(_MARKS[-2])
    time_for_as_many_steps = spans[-1] / share_of_last_span
    reach = time_for_as_many_steps * jnp.maximum(MOST_STEPS / count, GROWTH)

    # Spans that grow by less than 1.41 show shorter steps. Spans that shrink have a finite sum.
    return _Pace(
        hopeless=times[-1] + reach < setup.problem.end,
        slowing=jnp.all(spans[1:] <= 1.3 * spans[:-1]) | (spans[-1] == 0),
        converging=jnp.all(spans[1:] < 0.97 * spans[:-1]),
    )


def _has_two_values(values: Array, share: float) -> Array:
    """Whether along the first axis all are the least or the greatest, to a share of the range."""
    low = values.min(axis=0, keepdims=True)
    high = values.max(axis=0, keepdims=True)
    from_nearer_end = jnp.minimum(values - low, high - values)
    return jnp.all(from_nearer_end <= share * (high - low), axis=0)


def _chatters(setup: Setup, buffer: Buffer, outcome: Outcome) -> Bool[Array, ""]:
    """Whether steps that are far too short for the solution are so because the slope jumps.

    Stiffness rejects up to about one attempt for two steps. A jump rejects more, or else shows as
    a slope that flips between just two values, although the steps have many lengths.
    """
    rejects_many = 4 * outcome.rejected >= 3 * outcome.steps

    rows = jnp.maximum(outcome.steps - np.arange(_RECENT, dtype=np.int32), 0)
    recent = read_segments(setup, buffer, rows)
    slopes = recent.terms[:, 1:3, : setup.state_size].sum(axis=1)  # c1 + c2, at each step's start
    is_flip = 2 * jnp.abs(jnp.diff(slopes, axis=0)) > jnp.ptp(slopes, axis=0)[None]
    two_sided = jnp.any(_has_two_values(slopes, 1e-3) & (is_flip.sum(axis=0) >= 4))

    lengths = recent.length
    uneven = ~_has_two_values(lengths, 0.05) & (lengths.max() > 2 * lengths.min())
    return rejects_many | (two_sided & uneven)


def _cause(setup: Setup, buffer: Buffer, outcome: Outcome, pace: _Pace | None) -> Int[Array, ""]:
    """The first `Hint` that fits. Those that take a look at the whole mesh need its `pace`."""
    few_breakpoints = _has_few_breakpoints(outcome.steps, outcome.breakpoints)
    last_step = read_segments(setup, buffer, outcome.steps)
    too_short = few_breakpoints & looks_stiff(setup, last_step)
    is_explicit = not setup.method.handles_stiffness

    signs: dict[Hint, Array] = {}
    if setup.system.events:
        signs[Hint.SWITCHING] = ~few_breakpoints
    if pace is not None:
        signs[Hint.PILING] = ~few_breakpoints & pace.hopeless & pace.slowing
        signs[Hint.CHATTER] = too_short & _chatters(setup, buffer, outcome)
    signs[Hint.LOOKS_STIFF] = too_short & is_explicit
    if pace is not None:
        signs[Hint.COLLAPSE] = pace.hopeless & pace.converging

    hint = jnp.int32(Hint.MAY_BE_STIFF if is_explicit else Hint.NONE)
    for cause, shows in reversed(signs.items()):
        hint = jnp.where(shows, jnp.int32(cause), hint)
    return hint


def explain_lack_of_steps(setup: Setup, buffer: Buffer, outcome: Outcome) -> Outcome:
    """The outcome with a `Hint` if the steps ran out, and as `STALLED` if more are of no use."""
    # A solve of small capacity can't be said to stall, and is spared compiling the tests for it.
    pace = None
    if setup.scheme.capacity >= _PATIENCE:
        pace = _pace(setup, buffer, outcome.steps)

    hint = _cause(setup, buffer, outcome, pace)
    ran_out = outcome.code == Code.MAX_STEPS
    outcome = outcome._replace(entry=jnp.where(ran_out, hint, outcome.entry))
    if pace is None:
        return outcome

    names_a_stall = hint >= Hint.PILING
    stalled = ran_out & pace.hopeless & names_a_stall & (outcome.steps >= _PATIENCE)
    return outcome._replace(code=jnp.where(stalled, jnp.int32(Code.STALLED), outcome.code))
