"""`lyapunov`: the exponents of a model's motion, by Benettin's method on a long run.

The state of a delay equation is its recent past, which the ring buffer holds. So a tangent is a
change of the ring, and forward mode carries it through the replay of each leg, across thresholds,
events and varying delays alike. Between legs the tangents are made orthonormal, as functions over
the longest delay, and the logarithms of their growth are added up.
"""

from dataclasses import dataclass, replace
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
from .._solver.rollout.legs import Run, begin_run, run_outcome, take_leg
from .._solver.rollout.loop import LoopState
from .._solver.scheme import Setup
from ._alerts import raise_if

_BATCHES = 32
_TRANSIENT = 3
"""The horizon is cut into batches, of which the first few are left out."""
_RING = 256
_POINTS = 24
_FEWEST_STEPS_IN_NORM = 4
_MOST_GROWTH = 4
"""In a leg, as a logarithm. Tangents that part by more would lose the weaker ones' digits."""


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
    run: Run
    tangents: Float[Array, "count rows width"]
    seeded: Array
    leg_steps: Int[Array, ""]
    growths: Float[Array, "batches count"]
    durations: Float[Array, " batches"]


def _carried(setup: Setup, tape: Tape, done: Array, tangents: Array) -> tuple[Buffer, Array]:
    """The ring without the error-control tangent, and the tangents after the leg."""
    channels = jax.vmap(blank_plan(setup).unpack)(tape.plans).target.channel
    # A shift of the whole mesh would never fade, so a step's end stays put unless a root moves it.
    tape = tape._replace(fractions=jnp.where(channels == NO_CHANNEL, 1, tape.fractions))
    ring = read_segments(setup, tape.buffer, jnp.arange(len(tape.buffer), dtype=jnp.int32)).packed()

    def carry(tangent: Array) -> Array:
        return jax.jvp(lambda ring: replay(setup, tape, resume=(ring, done)), (ring,), (tangent,))[
            1
        ]

    return ring, jax.vmap(carry)(tangents) if len(tangents) > 1 else carry(tangents[0])[None]


def _reach(setup: Setup, tape: Tape) -> Array:
    """How far back the last step read."""
    longest = jnp.max(setup.problem.all_delays, initial=0)
    if not setup.system.varying_delays:
        return longest
    plan = blank_plan(setup).unpack(take(tape.plans, slot(setup.scheme.ring, tape.steps)))
    oldest = jnp.maximum(jnp.min(plan.notes[VaryingDelays.name].places[1:]), 1)
    then, now = read_times(setup, tape.buffer, jnp.stack([oldest, tape.steps]), END)
    return jnp.maximum(longest, now - then)


def _as_functions(setup: Setup, ring: Buffer, tape: Tape, tangents: Array) -> Array:
    """Each tangent's change of the state, at times over the longest delay."""
    steps = tape.steps
    span = _reach(setup, tape)
    earlier, now = read_times(
        setup, ring, jnp.stack([jnp.maximum(steps - _FEWEST_STEPS_IN_NORM, 1), steps]), END
    )
    shares = np.linspace(0.02, 0.98, max(_POINTS, 3 * len(tangents)), dtype=now.dtype)
    times = now - jnp.maximum(span, 0.1 * (now - earlier)) * shares
    rows = bisect_for(setup, ring, steps, times)

    def change(tangent: Array) -> Array:
        return jax.jvp(
            lambda ring: read_segments(setup, ring, rows).value(times), (ring,), (tangent,)
        )[1]

    return jax.vmap(change)(tangents).reshape(len(tangents), -1)


def _orthonormal(functions: Array, tangents: Array) -> tuple[Array, Array]:
    """By Gram and Schmidt's method; and the logarithm of each one's length before."""
    done = []
    lengths = []
    for function, tangent in zip(functions, tangents, strict=True):
        for unit, unit_tangent in done:
            share = jnp.sum(function * unit)
            function = function - share * unit
            tangent = tangent - share * unit_tangent
        lengths.append(jnp.sqrt(jnp.sum(function**2)))
        done.append((function / lengths[-1], jnp.nan_to_num(tangent / lengths[-1])))
    return jnp.stack([tangent for _, tangent in done]), jnp.log(jnp.stack(lengths))


def _random_tangents(setup: Setup, shape: tuple[int, ...]) -> np.ndarray:
    """Functions that are constant over each step. The equation soon smooths them."""
    tangents = np.zeros(shape, float_dtype())
    size = setup.problem.initial.size
    tangents[..., 2 : 2 + size] = np.random.default_rng(0).normal(size=(*shape[:2], size))
    return tangents


def _steered_by(rolled: Setup, run: Run, tangent: Array) -> Run:
    """The run with this as its error-control tangent, so that the steps resolve it."""
    tables, progress = run.state
    size = rolled.state_size
    problem = rolled.problem
    rows = jnp.arange(len(tables.buffer), dtype=jnp.int32)
    ring = read_segments(rolled, tables.buffer, rows)
    scale = jnp.max(jnp.abs(progress.pending.segment.x0[:size])) + problem.atol / problem.rtol
    terms = 100 * scale * tangent[:, 2:].reshape(*ring.terms.shape[:2], size)
    buffer = ring._replace(terms=jnp.concatenate([ring.terms[..., :size], terms], -1)).packed()
    pending = progress.pending._replace(segment=read_segments(rolled, buffer, progress.pending.row))
    state = LoopState(tables._replace(buffer=buffer), progress._replace(pending=pending))
    return run._replace(state=state)


def _leg(setup: Setup, rolled: Setup, before: _ExponentRun) -> _ExponentRun:
    problem = setup.problem
    began = before.run.state.progress.t
    batch = (problem.end - problem.start) / _BATCHES
    last_row = before.run.steps + before.leg_steps
    until = began + batch / 4
    run = take_leg(rolled, before.run, lambda at: (at.row <= last_row) & (at.t < until))
    tape = run.tape(rolled)
    ring, tangents = _carried(setup, tape, before.run.steps, before.tangents)

    # The tangents begin once the model's own history is out of reach.
    now = run.state.progress.t
    wait = jnp.maximum(jnp.max(problem.all_delays, initial=0), batch / 2)
    ready = now > problem.start + wait
    smoothed = now > problem.start + 4 * wait
    tangents = jnp.where(before.seeded, tangents, _random_tangents(setup, tangents.shape))
    tangents, growth = _orthonormal(_as_functions(setup, ring, tape, tangents), tangents)
    swing = jnp.where(before.seeded, jnp.maximum(jnp.ptp(growth), jnp.max(jnp.abs(growth)) / 2), 0)
    steps = jnp.where(swing < _MOST_GROWTH / 2, 2 * before.leg_steps, before.leg_steps)
    steps = jnp.where(swing > _MOST_GROWTH, (run.steps - before.run.steps) // 2, steps)

    number = jnp.minimum((began - problem.start) // batch, _BATCHES - 1)
    counts = before.seeded & (jnp.arange(_BATCHES, dtype=now.dtype) == number)
    return _ExponentRun(
        run=select(smoothed, _steered_by(rolled, run, tangents.sum(axis=0)), run),
        tangents=tangents,
        seeded=ready,
        leg_steps=jnp.clip(steps, 1, len(ring)),
        growths=before.growths + jnp.where(counts[:, None], growth[None], 0),
        durations=before.durations + jnp.where(counts, now - began, 0),
    )


def _estimate(end: _ExponentRun, setup: Setup) -> Lyapunov:
    growths = end.growths[_TRANSIENT:]
    durations = end.durations[_TRANSIENT:, None]
    total = durations.sum()
    batches = jnp.sum(durations > 0).astype(growths.dtype)
    exponents = growths.sum(axis=0) / total
    spread = jnp.sum((growths - durations * exponents[None]) ** 2, axis=0) * batches / (batches - 1)
    # The solver's own error remains even where the batches agree.
    problem = setup.problem
    numerical = problem.rtol * end.run.steps.astype(total.dtype) / (problem.end - problem.start)
    order = jnp.argsort(-exponents)
    return Lyapunov(exponents[order], jnp.hypot(jnp.sqrt(spread) / total, numerical)[order])


@dataclass(frozen=True)
class _Exponents:
    """The computation. It compares by value, so that it is compiled only once."""

    count: int

    def __call__(
        self, model: Model, options: Options, horizon: Array, rtol: Tolerance, atol: Tolerance
    ) -> tuple[Lyapunov, Array]:
        system, problem, *_ = flatten_model(
            model, (read_start_time(model) + horizon)[None], rtol, atol
        )
        check_differentiable(system)
        if not (system.delay_positions or system.edges) and self.count > problem.initial.size:
            raise ValueError(
                f"count is {self.count}, but a model without delays has only one exponent for each "
                f"of its {problem.initial.size} states."
            )
        scheme = replace(
            choose_scheme(options, system, problem),
            ring=Ring(_RING * GROWTH**options.ring_retries),
            capacity=2**28,
            max_events=2**30,
            open_ended=True,
            differentiated=True,
        )
        setup = Setup(system, scheme, lax.stop_gradient(problem))
        rolled = with_error_tangent(
            setup, jax.tree.map(lambda _: False, problem)._replace(initial=True)
        )

        def whole_run() -> tuple[_ExponentRun, Array]:
            rows, width = buffer_shape(setup)
            zeros = [
                jnp.zeros(s, horizon.dtype)
                for s in ((self.count, rows, width), (_BATCHES, self.count), _BATCHES)
            ]
            start = _ExponentRun(
                begin_run(rolled, taped=True), zeros[0], jnp.array(False), jnp.int32(16), *zeros[1:]
            )
            end = lax.while_loop(lambda c: c.run.running, lambda c: _leg(setup, rolled, c), start)
            return end, run_outcome(rolled, end.run)

        end, outcome = fused(whole_run)
        return _estimate(end, setup), outcome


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

    Raises:
        ValueError: If the horizon is too short for the delays or the steps.
        SolveError: If the integration fails.
    """
    check_model(model)
    span = as_floats(horizon, "horizon")
    if span.ndim or ((known := known_value(span)) is not None and not 0 < known < np.inf):
        raise ValueError(f"horizon must be a positive number, got {horizon!r}.")
    if float_dtype() == np.float64:
        rtol = 1e-6 if rtol is None else rtol
        atol = 1e-8 if atol is None else atol
    options, *tolerances = read_options(rtol, atol, None, None, method)
    skeleton, arrays = split_arrays(model)
    request = Request(_Exponents(whole_number("count", count)), skeleton, options)
    found = run(request, arrays, span, *tolerances, throw=True).results
    too_short = (
        "The horizon is too short for an exponent: it must span many delays and many steps. If it "
        "does, the motion ended, or forgets its past at once; then ask for fewer exponents."
    )
    return raise_if(~jnp.isfinite(found.stderr), too_short, found)
