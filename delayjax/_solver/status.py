"""How a solve ended: its codes, its `Outcome` inside a program, and the user's `Status`.

Compiled code can't raise, so it gives a few numbers, and they are put into words afterwards.
"""

import enum
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._jax.transforms import known_value

ENABLE_FLOAT64 = 'jax.config.update("jax_enable_x64", True)'
_MOST_FAILURES_LISTED = 10


class SolveError(RuntimeError):
    """The integration could not reach the last output time."""


class Code(enum.IntEnum):
    """Why a solve stopped. From `BAD_DELAY` on, the input is at fault."""

    OK = 0
    MAX_STEPS = 1
    STEP_TOO_SMALL = 2
    NOT_FINITE = 3
    COARSE_MESH = 4
    NEGATIVE_DELAY = 5
    CEASES = 6
    STALLED = 7
    EVENTS_PILE_UP = 8
    SLIDING = 9
    BAD_DELAY = 10
    BAD_SWITCH = 11
    BAD_TIME = 12
    BAD_START = 13
    BAD_SIGNAL = 14
    BAD_TOLERANCE = 15
    COARSE_TIME = 16
    LATE_TIME = 17
    BUSY_HISTORY = 18
    BAD_EDGE_DELAY = 19
    BAD_EDGE_SOURCE = 20


_MESSAGES = {
    Code.OK: "The solve reached t = {time:g}.",
    Code.MAX_STEPS: (
        "The solve used its {steps:.0f} steps and reached only t = {time:g}. Pass a larger "
        "max_steps (under jit it can't grow by itself), or loosen rtol and atol. {hint}"
    ),
    Code.NEGATIVE_DELAY: (
        "delays()[{entry:.0f}] turns negative at t = {time:.9g}, so the equation would read the "
        "future. Check its function, or bound it with jnp.maximum(..., 0)."
    ),
    Code.CEASES: (
        "The solution ceases to exist at t = {time:.9g}: t - delays()[{entry:.0f}] has reached a "
        "jump in the past, and is driven back onto it from both sides."
    ),
    Code.STALLED: (
        "The solve stopped making progress at t = {time:.9g}, after {steps:.0f} steps. {hint} If "
        "that is only a passing phase, a larger max_steps carries the solve through it."
    ),
    Code.EVENTS_PILE_UP: (
        "Events pile up at t = {time:.9g}: events()[{entry:.0f}] fires again and again with no "
        "time in between, as for a bouncing ball that comes to rest. End the solve before that "
        "with a terminal event, or let an event switch to dynamics for the state at rest."
    ),
    Code.SLIDING: (
        "The solution slides along a threshold of dynamics (a sign, a comparison or a rounding) "
        "from t = {time:.9g}: both sides drive it back, so it chatters without end and has no "
        "derivative here. Smooth the switch, as with jnp.tanh(x / width), or give it a delay or "
        "hysteresis."
    ),
    Code.BUSY_HISTORY: (
        "The history has more than 64 undeclared jumps, so derivatives can't follow them. Make it "
        "a delayjax.Signal."
    ),
    Code.STEP_TOO_SMALL: (
        "The solution blows up or stops being smooth at t = {time:.9g}: the step size fell to "
        "round-off, with the largest state at {value:.3g}. Check the parameters and the signs in "
        "dynamics."
    ),
    Code.NOT_FINITE: (
        "The solution blows up or is undefined just after t = {time:.9g}: dynamics, history or "
        "jump gave NaN or infinity, with the largest state at {value:.3g}. Look for a division by "
        "zero, or a root or logarithm of a negative number. On a fixed mesh, try more steps."
    ),
    Code.COARSE_MESH: (
        "At t = {time:g} the fixed mesh is too coarse for a delay that is shorter than its step. "
        "Pass more steps."
    ),
    Code.BAD_DELAY: (
        "delays()[{entry:.0f}] is {value:g}, but a delay must be finite and not negative."
    ),
    Code.BAD_EDGE_DELAY: (
        "The delay of edge {edge} is {value:g}, but a delay must be finite and not negative."
    ),
    Code.BAD_EDGE_SOURCE: (
        "The source of edge {edge} is {value:.0f}, but the state has no such node. Nodes count "
        "from 0, along the first axis."
    ),
    Code.BAD_SWITCH: (
        "switch_times() must be sorted and free of NaN, but entry {entry:.0f} is {value:g}."
    ),
    Code.BAD_TIME: (
        "Output times must be finite and not before the start time {time:g}, but ts[{entry:.0f}] "
        "is {value:g}."
    ),
    Code.BAD_START: (
        "The start time, the initial state and the history's breakpoints must be finite, but one "
        "is {value:g}."
    ),
    Code.BAD_SIGNAL: (
        "The times of inputs()[{entry:.0f}], its delay included, must be finite and in order, but "
        "one is {value:g}."
    ),
    Code.BAD_TOLERANCE: (
        "rtol and atol must not be negative, and rtol = {value:g} must be within reach of the "
        f"float type. For float64, call {ENABLE_FLOAT64} before making any array."
    ),
    Code.LATE_TIME: "t = {value:g} lies after the last output time. Solve up to it first.",
    Code.COARSE_TIME: (
        "Times near {time:g} are too coarse in this float type to resolve a span of {value:g}. "
        f"Count time from the start of the record, or call {ENABLE_FLOAT64} first."
    ),
}


_TERMINATED = "The terminal event {event:.0f} stopped the solve at t = {time:.9g}."
_LONG_DELAY = (
    "At t = {time:g} the longest delay spans over {value:.0f} steps, which is all that this long "
    "solve keeps. Pass a larger max_delay_steps (under jit it can't grow by itself)."
)
_TOO_MANY_EVENTS = (
    "Too many events: more than max_events = {value:.0f} had fired by t = {time:.9g}, the last "
    "being events()[{entry:.0f}]. Pass a larger max_events, unless they pile up there."
)


class Hint(enum.IntEnum):
    """What a solve that ran out of steps suggests. It travels in `Outcome.entry`.

    From `PILING` on, it is the cause of a stall.
    """

    NONE = 0
    MAY_BE_STIFF = 1
    LOOKS_STIFF = 2
    PILING = 3
    CHATTER = 4
    COLLAPSE = 5
    SWITCHING = 6
    LONG_DELAY = 7
    """No stall, but a ring that is too short."""


_HINTS = {
    Hint.NONE: "",
    Hint.MAY_BE_STIFF: 'If the system is stiff, pass method="radau".',
    Hint.LOOKS_STIFF: (
        "The system looks stiff, as its steps are far shorter than its solution needs: "
        'pass method="radau".'
    ),
    Hint.PILING: (
        "Breakpoints pile up, as the delays bring back jumps that don't fade. In a neutral "
        "equation, keep the delays away from zero or the factor of lagged_slope below 1, and "
        "give several delays a common divisor."
    ),
    Hint.CHATTER: (
        "The solution chatters: dynamics jumps at a threshold, and drives the state back onto it "
        'from both sides. Smooth the jump, with jnp.tanh say, and pass method="radau".'
    ),
    Hint.SWITCHING: (
        "Most steps land on a breakpoint, as events or thresholds switch very often. For a relay, "
        "a longer delay or more hysteresis makes that rarer; or smooth it, with jnp.tanh say."
    ),
    Hint.COLLAPSE: (
        "The step size collapses: the solution changes ever faster, as it does before a "
        "singularity. Look for a denominator that nears zero, or a rate that grows without bound."
    ),
}


class Outcome(NamedTuple):
    """The end of a solve. It travels packed into one array, as each output of a call costs time."""

    code: Array
    time: Array
    """The time reached."""
    entry: Array
    """With `value`, what the code's message names: which delay, say, and how large it is.
    After a success, it is 0 or one more than the index of the terminal event."""
    value: Array
    steps: Array
    rejected: Array
    """The number of rejected steps. After bad input there are none, and this holds the number of
    columns of a matrix of edges, with which a message turns `entry` into a row and a column."""
    breakpoints: Array
    """How many were landed on."""

    @staticmethod
    def at_start(start: Array) -> "Outcome":
        """The outcome before any step."""
        zero = jnp.int32(0)
        return Outcome(
            code=jnp.int32(Code.OK),
            time=start,
            entry=zero,
            value=jnp.zeros_like(start),
            steps=zero,
            rejected=zero,
            breakpoints=zero,
        )

    def with_short_ring(self, is_short: Array, kept_steps: int) -> "Outcome":
        """If `is_short`, that of a long run whose longest delay spans over `kept_steps`."""
        return self._replace(
            code=jnp.where(is_short, int(Code.MAX_STEPS), self.code),
            entry=jnp.where(is_short, int(Hint.LONG_DELAY), self.entry),
            value=jnp.where(is_short, kept_steps, self.value),
        )

    def packed(self) -> Float[Array, "7"]:
        """The outcome as one array."""
        return jnp.stack([jnp.asarray(field, self.time.dtype) for field in self])

    @staticmethod
    def unpack(packed: Array | np.ndarray) -> "Outcome":
        """The inverse of `packed`, for one outcome or a batch."""
        return Outcome._make(packed[..., field] for field in range(len(Outcome._fields)))


OUTCOME_SIZE = len(Outcome._fields)
# Places in a packed outcome. Outside `jit`, reading one is much quicker than `Outcome.unpack`.
CODE = Outcome._fields.index("code")
_TIME = Outcome._fields.index("time")


def needs_longer_ring(packed: np.ndarray) -> bool:
    """Whether a long run ended because it kept too few steps for its longest delay."""
    outcome = Outcome.unpack(packed)
    return bool(outcome.code == Code.MAX_STEPS and outcome.entry == Hint.LONG_DELAY)


def describe_outcome(packed: np.ndarray) -> str:
    """One outcome as a sentence."""
    outcome = Outcome.unpack(packed)
    code = Code(int(outcome.code))
    fields = outcome._asdict()

    if code == Code.OK and outcome.entry > 0:
        return _TERMINATED.format(event=outcome.entry - 1, time=outcome.time)
    if code == Code.EVENTS_PILE_UP and outcome.value > 0:
        return _TOO_MANY_EVENTS.format(**fields)
    if needs_longer_ring(packed):
        return _LONG_DELAY.format(**fields)

    entry = int(outcome.entry)
    edge_columns = int(outcome.rejected)
    edge = list(divmod(entry, edge_columns)) if edge_columns else entry
    hint = _HINTS[Hint(entry)] if code in (Code.MAX_STEPS, Code.STALLED) else ""
    return _MESSAGES[code].format(**fields, hint=hint, edge=edge).strip()


def _describe_batch(packed: np.ndarray) -> str:
    """How many solves of a batch failed, and a sentence for each of the first few."""
    codes = packed[..., CODE]
    failed = np.argwhere(codes != Code.OK).tolist()
    lines = [f"{len(failed)} of {codes.size} solves failed."]
    for index in failed[:_MOST_FAILURES_LISTED]:
        lines.append(f"{index}: {describe_outcome(packed[tuple(index)])}")
    return "\n".join(lines)


def error_for(packed: np.ndarray) -> Exception:
    """The exception that reports a failed solve: a `ValueError` if the input is at fault."""
    message = describe_outcome(packed)
    if packed[CODE] >= Code.BAD_DELAY:
        return ValueError(message)
    return SolveError(message)


@jax.tree_util.register_pytree_node_class
class Status:
    """How a solve ended. It prints as a sentence, or one for each failed member of a batch."""

    def __init__(self, packed: Array) -> None:
        self._packed = packed

    def tree_flatten(self) -> tuple[tuple[Array], None]:
        return (self._packed,), None

    @classmethod
    def tree_unflatten(cls, _: None, children: tuple[Array]) -> "Status":
        return cls(*children)

    @property
    def code(self) -> Array:
        """0 for success; `docs/solving.md` lists the others."""
        return self._packed[..., CODE].astype(jnp.int32)

    @property
    def time(self) -> Array:
        """The time that the solve reached."""
        return self._packed[..., _TIME]

    @property
    def event(self) -> Array:
        """The index of the terminal event that stopped the solve, or -1."""
        outcome = Outcome.unpack(self._packed.astype(jnp.int32))
        return jnp.where(outcome.code == 0, outcome.entry - 1, -1)

    @property
    def message(self) -> str:
        """What happened, and what to do about it."""
        packed = known_value(self._packed)
        if packed is None:
            return "The status is not known until the traced function runs."
        if packed.ndim == 1:
            return describe_outcome(packed)
        return _describe_batch(packed)

    def __getitem__(self, member: int | slice | tuple | Array) -> "Status":
        return Status(self._packed[member])

    def __repr__(self) -> str:
        return self.message
