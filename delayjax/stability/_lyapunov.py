"""`lyapunov`: the exponents of a model's motion, by Benettin's method on a long run.

The state of a delay equation is its recent past, which the ring buffer holds. So a tangent is a
change of the ring, and forward mode carries it through the replay of each leg, across thresholds,
events and varying delays alike. Between legs the tangents are made orthonormal, as functions over
the longest delay, and the logarithms of their growth are added up.
"""

from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from .._inference.display import Block, Grid, Printed
from .._inference.report import number
from .._jax.arrays import as_floats, float_dtype, select, whole_number
from .._jax.kernels import fused
from .._jax.rows import Ring, slot, take
from .._jax.transforms import known_value
from .._jax.trees import split_arrays
from .._model.model import Model
from .._solver import Options, Tolerance, check_model, flatten_model, read_options
from .._solver.autodiff.replay import replay
from .._solver.dispatch import Request, run
from .._solver.history.buffer import (
    END,
    Buffer,
    bisect_for,
    buffer_shape,
    read_segments,
    read_times,
)
from .._solver.history.gather import blank_plan
from .._solver.history.tape import NO_CHANNEL, Tape
from .._solver.history.varying_delays import VaryingDelays
from .._solver.options import GROWTH, choose_scheme
from .._solver.problem.settings import read_start_time
from .._solver.problem.thresholds import check_differentiable
from .._solver.rollout.error_tangent import with_error_tangent
from .._solver.rollout.legs import LongRun, begin_run, run_outcome, take_leg
from .._solver.scheme import Setup
from ._alerts import raise_if

_STRETCHES = 32
"""The horizon is cut into this many stretches, whose spread gives the standard errors."""

_TRANSIENT_STRETCHES = 3
_RING_ROWS = 256
_FIRST_LEG_STEPS = 16

_NORM_POINTS = 24
"""The least number of past times at which a tangent is sampled for its norm."""

_FEWEST_STEPS_IN_NORM = 4
"""With short delays or none, the samples still cover a tenth of this many steps."""

_MOST_GROWTH = 4
"""In a leg, as a logarithm. Tangents that part by more would lose the weaker ones' digits."""

_FIRST_TERM = END + 1
"""The column of a buffer's row at which the dense terms begin, after the step's times."""


@jax.tree_util.register_dataclass
@dataclass(frozen=True, repr=False, eq=False)
class Lyapunov(Printed):
    """The result of `stability.lyapunov`. Print it for a table.

    Attributes:
        exponents: Mean rates of growth, largest first. A positive one means chaos, and an
            oscillation without forcing has one at zero.
        stderr: Their standard errors, from the spread over 29 stretches of the run.
    """

    exponents: Float[Array, " count"]
    stderr: Float[Array, " count"]

    def _report(self) -> list[Block]:
        pairs = zip(np.ravel(self.exponents), np.ravel(self.stderr), strict=True)
        rows = [[number(value, 5), number(error, 2)] for value, error in pairs]
        return [Grid(["Lyapunov exponent", "std. error"], rows)]


class _ExponentRun(NamedTuple):
    """A long run between two legs, with its tangents and their growth so far."""

    run: LongRun
    tangents: Float[Array, "count rows width"]
    seeded: Array
    """Whether the tangents have begun to count. Until then they are drawn anew after each leg."""
    leg_steps: Int[Array, ""]
    """The most steps that the next leg may take."""
    log_growths: Float[Array, "stretches count"]
    durations: Float[Array, " stretches"]


def _propagate(
    setup: Setup, tape: Tape, steps_before: Array, tangents: Array
) -> tuple[Buffer, Array]:
    """The ring without the error-control tangent, and the tangents after the leg."""
    # A shift of the whole mesh would never fade, so a step's end stays put unless a root moves it.
    channels = jax.vmap(blank_plan(setup).unpack)(tape.plans).target.channel
    tape = tape._replace(fractions=jnp.where(channels == NO_CHANNEL, 1, tape.fractions))
    all_rows = jnp.arange(len(tape.buffer), dtype=jnp.int32)
    ring = read_segments(setup, tape.buffer, all_rows).packed()

    def replay_leg(ring: Buffer) -> Buffer:
        return replay(setup, tape, resume=(ring, steps_before))

    def push_forward(tangent: Array) -> Array:
        _, pushed = jax.jvp(replay_leg, (ring,), (tangent,))
        return pushed

    if len(tangents) == 1:
        return ring, push_forward(tangents[0])[None]
    return ring, jax.vmap(push_forward)(tangents)


def _longest_lookback(setup: Setup, tape: Tape) -> Array:
    """How far back in time the last step read."""
    longest = jnp.max(setup.problem.all_delays, initial=0)
    if not setup.system.varying_delays:
        return longest

    last_plan = blank_plan(setup).unpack(take(tape.plans, slot(setup.scheme.ring, tape.steps)))
    rows_read = last_plan.notes[VaryingDelays.name].places[1:]
    oldest_row = jnp.maximum(jnp.min(rows_read), 1)
    then, now = read_times(setup, tape.buffer, jnp.stack([oldest_row, tape.steps]), END)
    return jnp.maximum(longest, now - then)


def _as_functions(setup: Setup, ring: Buffer, tape: Tape, tangents: Array) -> Array:
    """Each tangent's change of the state, at times over the longest delay."""
    earlier_row = jnp.maximum(tape.steps - _FEWEST_STEPS_IN_NORM, 1)
    earlier, now = read_times(setup, ring, jnp.stack([earlier_row, tape.steps]), END)
    span = jnp.maximum(_longest_lookback(setup, tape), 0.1 * (now - earlier))

    n_points = max(_NORM_POINTS, 3 * len(tangents))
    times = now - span * np.linspace(0.02, 0.98, n_points, dtype=now.dtype)
    rows = bisect_for(setup, ring, tape.steps, times)

    def past_states(ring: Buffer) -> Array:
        return read_segments(setup, ring, rows).value(times)

    def change_of_states(tangent: Array) -> Array:
        _, change = jax.jvp(past_states, (ring,), (tangent,))
        return change

    return jax.vmap(change_of_states)(tangents).reshape(len(tangents), -1)


def _orthonormalise(functions: Array, tangents: Array) -> tuple[Array, Array]:
    """The tangents after Gram-Schmidt on their functions, and the log of each one's length."""
    unit_functions = []
    unit_tangents = []
    lengths = []
    for function, tangent in zip(functions, tangents, strict=True):
        for unit_function, unit_tangent in zip(unit_functions, unit_tangents, strict=True):
            projection = jnp.sum(function * unit_function)
            function = function - projection * unit_function
            tangent = tangent - projection * unit_tangent

        length = jnp.sqrt(jnp.sum(function**2))
        lengths.append(length)
        unit_functions.append(function / length)
        unit_tangents.append(jnp.nan_to_num(tangent / length))
    return jnp.stack(unit_tangents), jnp.log(jnp.stack(lengths))


def _random_tangents(state_size: int, shape: tuple[int, ...]) -> np.ndarray:
    """Functions that are constant over each step. The equation soon smooths them."""
    count, rows, _ = shape
    levels = np.random.default_rng(0).normal(size=(count, rows, state_size))
    tangents = np.zeros(shape, float_dtype())
    tangents[..., _FIRST_TERM : _FIRST_TERM + state_size] = levels
    return tangents


def _with_error_tangent_set_to(augmented: Setup, run: LongRun, tangent: Array) -> LongRun:
    """The run with this as its error-control tangent, so that the steps resolve it."""
    tables, progress = run.state
    size = augmented.state_size
    problem = augmented.problem
    all_rows = jnp.arange(len(tables.buffer), dtype=jnp.int32)
    ring = read_segments(augmented, tables.buffer, all_rows)

    # The tangent is made larger than the state, so that `rtol` and not `atol` governs its error.
    state_scale = jnp.max(jnp.abs(progress.pending.segment.x0[:size])) + problem.atol / problem.rtol
    tangent_terms = tangent[:, _FIRST_TERM:].reshape(*ring.terms.shape[:2], size)
    terms = jnp.concatenate([ring.terms[..., :size], 100 * state_scale * tangent_terms], axis=-1)
    buffer = ring._replace(terms=terms).packed()

    segment = read_segments(augmented, buffer, progress.pending.row)
    pending = progress.pending._replace(segment=segment)
    state = run.state._replace(
        tables=tables._replace(buffer=buffer), progress=progress._replace(pending=pending)
    )
    return run._replace(state=state)


def _next_leg_steps(before: _ExponentRun, steps_taken: Array, log_growth: Array) -> Array:
    """Twice as many steps after little growth, and half as many after too much."""
    spread = jnp.maximum(jnp.ptp(log_growth), jnp.max(jnp.abs(log_growth)) / 2)
    spread = jnp.where(before.seeded, spread, 0)
    steps = jnp.where(spread < _MOST_GROWTH / 2, 2 * before.leg_steps, before.leg_steps)
    return jnp.where(spread > _MOST_GROWTH, steps_taken // 2, steps)


def _advance_one_leg(setup: Setup, augmented: Setup, before: _ExponentRun) -> _ExponentRun:
    """Solve for a leg, carry the tangents through it, and add up their growth.

    `augmented` is `setup` with the error-control tangent as the second half of its state.
    """
    problem = setup.problem
    began = before.run.state.progress.t
    stretch = (problem.end - problem.start) / _STRETCHES

    last_row = before.run.steps + before.leg_steps
    until = began + stretch / 4
    run = take_leg(augmented, before.run, lambda at: (at.row <= last_row) & (at.t < until))
    now = run.state.progress.t

    tape = run.tape(augmented)
    ring, tangents = _propagate(setup, tape, before.run.steps, before.tangents)
    seeds = _random_tangents(problem.initial.size, tangents.shape)
    tangents = jnp.where(before.seeded, tangents, seeds)
    tangents, log_growth = _orthonormalise(_as_functions(setup, ring, tape, tangents), tangents)

    # The tangents begin once the model's own history is out of reach. They steer the step size
    # only later, when the jumps of the seeds have been smoothed.
    wait = jnp.maximum(jnp.max(problem.all_delays, initial=0), stretch / 2)
    seeded = now > problem.start + wait
    are_smooth = now > problem.start + 4 * wait
    steered = _with_error_tangent_set_to(augmented, run, tangents.sum(axis=0))

    leg_steps = _next_leg_steps(before, run.steps - before.run.steps, log_growth)
    stretch_index = jnp.minimum((began - problem.start) // stretch, _STRETCHES - 1)
    is_credited = before.seeded & (jnp.arange(_STRETCHES, dtype=now.dtype) == stretch_index)
    return _ExponentRun(
        run=select(are_smooth, steered, run),
        tangents=tangents,
        seeded=seeded,
        leg_steps=jnp.clip(leg_steps, 1, len(ring)),
        log_growths=before.log_growths + jnp.where(is_credited[:, None], log_growth[None], 0),
        durations=before.durations + jnp.where(is_credited, now - began, 0),
    )


def _run_to_horizon(
    setup: Setup, augmented: Setup, count: int, dtype: np.dtype
) -> tuple[_ExponentRun, Array]:
    """The run after its last leg, and the solver's outcome."""
    start = _ExponentRun(
        run=begin_run(augmented, taped=True),
        tangents=jnp.zeros((count, *buffer_shape(setup)), dtype),
        seeded=jnp.array(False),
        leg_steps=jnp.int32(_FIRST_LEG_STEPS),
        log_growths=jnp.zeros((_STRETCHES, count), dtype),
        durations=jnp.zeros(_STRETCHES, dtype),
    )
    advance = partial(_advance_one_leg, setup, augmented)
    end = lax.while_loop(lambda current: current.run.running, advance, start)
    return end, run_outcome(augmented, end.run)


def _estimate(end: _ExponentRun, setup: Setup) -> Lyapunov:
    """The mean rates of growth after the transient, with errors by the method of batch means."""
    log_growths = end.log_growths[_TRANSIENT_STRETCHES:]
    durations = end.durations[_TRANSIENT_STRETCHES:, None]
    total_time = durations.sum()
    exponents = log_growths.sum(axis=0) / total_time

    n_stretches = jnp.sum(durations > 0).astype(log_growths.dtype)
    squares = jnp.sum((log_growths - durations * exponents[None]) ** 2, axis=0)
    sampling_error = jnp.sqrt(squares * n_stretches / (n_stretches - 1)) / total_time

    # The solver's own error remains even where the stretches agree.
    problem = setup.problem
    n_steps = end.run.steps.astype(total_time.dtype)
    solver_error = problem.rtol * n_steps / (problem.end - problem.start)

    order = jnp.argsort(-exponents)
    return Lyapunov(exponents[order], jnp.hypot(sampling_error, solver_error)[order])


@dataclass(frozen=True)
class _Exponents:
    """The computation. It compares by value, so that it is compiled only once."""

    count: int

    def __call__(
        self, model: Model, options: Options, horizon: Array, rtol: Tolerance, atol: Tolerance
    ) -> tuple[Lyapunov, Array]:
        end_time = read_start_time(model) + horizon
        flat = flatten_model(model, end_time[None], rtol, atol)
        system = flat.system
        problem = flat.problem
        check_differentiable(system)

        has_delays = system.delay_positions or system.edges
        if not has_delays and self.count > problem.initial.size:
            raise ValueError(
                f"count is {self.count}, but a model without delays has only one exponent for each "
                f"of its {problem.initial.size} states."
            )

        # The ring bounds the memory, so steps and events need no practical limit.
        scheme = replace(
            choose_scheme(options, system, problem),
            ring=Ring(_RING_ROWS * GROWTH**options.ring_retries),
            capacity=2**28,
            max_events=2**30,
            open_ended=True,
            differentiated=True,
        )
        setup = Setup(system, scheme, lax.stop_gradient(problem))
        only_initial_state = jax.tree.map(lambda _: False, problem)._replace(initial=True)
        augmented = with_error_tangent(setup, only_initial_state)

        end, outcome = fused(lambda: _run_to_horizon(setup, augmented, self.count, horizon.dtype))
        return _estimate(end, setup), outcome


def _read_horizon(horizon: float) -> Array:
    span = as_floats(horizon, "horizon")
    known = known_value(span)
    if span.ndim or (known is not None and not 0 < known < np.inf):
        raise ValueError(f"horizon must be a positive number, got {horizon!r}.")
    return span


def lyapunov(
    model: Model,
    horizon: float,
    count: int = 1,
    *,
    rtol: Tolerance | None = None,
    atol: Tolerance | None = None,
    method: str = "dopri5",
) -> Lyapunov:
    """The largest Lyapunov exponents of the motion that begins with the model's history.

    The first tenth of the run is left out as a transient. Memory doesn't grow with the horizon.
    `jit` and `vmap` apply.

    Args:
        model: The equation and its parameters. Its `diffusion` plays no part.
        horizon: For how long to integrate, which should be hundreds of cycles. The errors fall with
            its square root.
        count: How many exponents.
        rtol: As for `solve`, but by default 1e-6, or 1e-4 in float32.
        atol: As for `solve`, but by default 1e-8, or 1e-6 in float32.
        method: As for `solve`.

    Returns:
        The exponents and their standard errors, in units of one over the model's time.

    Raises:
        ValueError: If the horizon is too short for the delays or the steps.
        SolveError: If the integration fails.

    Example:
        >>> print(dj.stability.lyapunov(MackeyGlass(delay=17.0), horizon=20_000, count=2))
    """
    check_model(model)
    span = _read_horizon(horizon)
    if float_dtype() == np.float64:
        rtol = 1e-6 if rtol is None else rtol
        atol = 1e-8 if atol is None else atol
    options, rtol, atol = read_options(rtol, atol, steps=None, max_steps=None, method=method)

    skeleton, arrays = split_arrays(model)
    computation = _Exponents(whole_number("count", count))
    request = Request(computation, skeleton, options)
    found = run(request, arrays, span, rtol, atol, throw=True).results

    too_short = (
        "The horizon is too short for an exponent: it must span many delays and many steps. If it "
        "does, the motion ended, or forgets its past at once; then ask for fewer exponents."
    )
    return raise_if(~jnp.isfinite(found.stderr), too_short, found)
