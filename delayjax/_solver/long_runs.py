"""When a solve counts as a long run, and how much of its past it then keeps.

A long run takes its steps in legs, in a ring buffer; see `rollout/legs.py`. That costs compile time
and, for a gradient, more solves. So it is used only where the whole buffer would be large.
"""

from dataclasses import replace

import jax.numpy as jnp

from .._jax.rows import Ring
from .autodiff.primitives import Integrated, integrate
from .history.buffer import buffer_shape
from .kept import rows_to_keep
from .options import GROWTH, MOST_NUMBERS, Options, choose_scheme, numbers_per_step
from .problem.flat import Problem, System
from .scheme import Scheme, Setup
from .status import Code, Outcome

_LARGE_TAPE = 2**25
_LARGE_RING = 2**23
"""In numbers. Under a transformation the tape may serve a derivative, and the ring can't grow."""
_SMALL_TAPE = 2**20
_SMALL_RING = 2**19
_MANY_STEPS = 2**16
_FEWEST_ROWS = 512
_MOST_STEPS = 2**28


def _ring_rows(options: Options, scheme: Scheme, width: int) -> int | None:
    if options.max_delay_steps:  # at least as many rows again are left for a leg
        return 1 << (2 * options.max_delay_steps + 8).bit_length()
    is_first_try = not (options.capacity_retries or options.steps or options.max_steps)
    numbers = scheme.capacity * width
    is_long = options.is_eager and scheme.capacity > _MANY_STEPS and numbers > _SMALL_TAPE
    if is_first_try or not (is_long or numbers > _LARGE_TAPE):
        return None
    rows = max(
        (_SMALL_RING if options.is_eager else _LARGE_RING) // width,
        _FEWEST_ROWS * (4 if options.capacity_retries else 1),
    )
    return (1 << rows.bit_length() - 1) * GROWTH**options.ring_retries


def _with_ring(options: Options, system: System, problem: Problem) -> Scheme:
    """The scheme, with a ring if that saves memory."""
    scheme = choose_scheme(options, system, problem)
    if system.events and system.events.declared:  # their firings are read from the whole tape
        return scheme
    width = numbers_per_step(scheme.method, system, problem)
    if (rows := _ring_rows(options, scheme, width)) is None:
        return scheme
    if options.steps is None and options.max_steps is None:
        if rows * width > MOST_NUMBERS and not options.max_delay_steps:
            return scheme
        return replace(scheme, ring=Ring(rows), capacity=_MOST_STEPS, open_ended=True)
    return replace(scheme, ring=Ring(rows)) if rows < scheme.capacity else scheme


def integrate_in_bounded_memory(
    system: System, problem: Problem, options: Options, allow_history: bool = False
) -> Integrated:
    """`integrate`, as a long run if need be."""
    scheme = replace(_with_ring(options, system, problem), allow_history=allow_history)
    if scheme.ring is None:
        if options.is_eager and not allow_history:
            scheme = replace(
                scheme, kept=rows_to_keep(buffer_shape(Setup(system, scheme, problem)))
            )
        return integrate(Setup(system, scheme, problem))
    order = jnp.argsort(problem.ts)  # each leg takes the next few times
    samples, packed, _ = integrate(Setup(system, scheme, problem._replace(ts=problem.ts[order])))
    ranks = jnp.argsort(order)
    outcome = Outcome.unpack(packed)
    names_a_time = outcome.code == int(Code.BAD_TIME)
    entry = jnp.where(names_a_time, order[outcome.entry.astype(jnp.int32)], outcome.entry)
    unsorted = samples._replace(xs=samples.xs[ranks], ys=samples.ys[ranks])
    return Integrated(unsorted, outcome._replace(entry=entry).packed())
