"""When a solve counts as a long run, and how much of its past it then keeps.

A long run takes its steps in legs, in a ring buffer; see `rollout/legs.py`. That costs compile time
and, for a gradient, more solves. So it is used only where the whole buffer would be large.

Sizes of tapes and rings are counted in numbers: rows times `numbers_per_step`.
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

# A transformed solve gets the larger sizes: its tape may serve a derivative, and under `jit` it
# can't be repeated with a longer ring.
_LARGEST_TAPE = 2**25
_RING_SIZE = 2**23
_LARGEST_EAGER_TAPE = 2**20
_EAGER_RING_SIZE = 2**19

_MANY_STEPS = 2**16
"""Up to this capacity, an eager solve is allowed `_LARGEST_TAPE` too."""
_FEWEST_ROWS = 512
_FEWEST_ROWS_AFTER_RETRY = 2048
_OPEN_ENDED_CAPACITY = 2**28


def _is_long(options: Options, capacity: int, step_size: int) -> bool:
    """Whether a tape that holds every step would be too large."""
    is_first_try = not (options.capacity_retries or options.steps or options.max_steps)
    if is_first_try:  # the default capacity says nothing yet of how many steps the solve takes
        return False

    tape_size = capacity * step_size
    if options.is_eager and capacity > _MANY_STEPS:
        return tape_size > _LARGEST_EAGER_TAPE
    return tape_size > _LARGEST_TAPE


def _default_ring(options: Options, step_size: int) -> Ring:
    """The ring of a long run whose user gave no `max_delay_steps`."""
    ring_size = _EAGER_RING_SIZE if options.is_eager else _RING_SIZE
    fewest_rows = _FEWEST_ROWS_AFTER_RETRY if options.capacity_retries else _FEWEST_ROWS
    rows = max(ring_size // step_size, fewest_rows)
    return Ring.at_most(rows * GROWTH**options.ring_retries)


def _choose_scheme_with_ring(options: Options, system: System, problem: Problem) -> Scheme:
    """The scheme, with a ring if that saves memory."""
    scheme = choose_scheme(options, system, problem)
    if system.events and system.events.declared:  # their firings are read from the whole tape
        return scheme

    step_size = numbers_per_step(scheme.method, system, problem)
    if options.max_delay_steps:
        # Beside the steps that the longest delay spans, at least as many are left for a leg.
        ring = Ring.longer_than(2 * options.max_delay_steps + 8)
    elif _is_long(options, scheme.capacity, step_size):
        ring = _default_ring(options, step_size)
    else:
        return scheme

    user_limits_steps = options.steps is not None or options.max_steps is not None
    if user_limits_steps:
        return replace(scheme, ring=ring) if ring.length < scheme.capacity else scheme
    if ring.length * step_size > MOST_NUMBERS and not options.max_delay_steps:
        return scheme
    return replace(scheme, ring=ring, capacity=_OPEN_ENDED_CAPACITY, open_ended=True)


def _integrate_in_legs(setup: Setup) -> Integrated:
    """A long run. Each leg takes the next few output times, so they are sorted for it."""
    problem = setup.problem
    order = jnp.argsort(problem.ts)
    in_order = problem._replace(ts=problem.ts[order])
    integrated = integrate(setup._replace(problem=in_order))

    ranks = jnp.argsort(order)
    samples = integrated.samples
    samples = samples._replace(xs=samples.xs[ranks], ys=samples.ys[ranks])

    # A message about a bad output time must give its index in the user's order.
    outcome = Outcome.unpack(integrated.outcome)
    names_a_time = outcome.code == int(Code.BAD_TIME)
    users_index = order[outcome.entry.astype(jnp.int32)]
    outcome = outcome._replace(entry=jnp.where(names_a_time, users_index, outcome.entry))
    return Integrated(samples, outcome.packed())


def integrate_in_bounded_memory(
    system: System, problem: Problem, options: Options, allow_history: bool = False
) -> Integrated:
    """`integrate`, as a long run if need be.

    `allow_history` admits output times before the start, as `Solution.evaluate` does.
    """
    scheme = _choose_scheme_with_ring(options, system, problem)
    scheme = replace(scheme, allow_history=allow_history)
    setup = Setup(system, scheme, problem)
    if scheme.ring is not None:
        return _integrate_in_legs(setup)

    if options.is_eager and not allow_history:  # a plain solve, which `evaluate` may follow
        scheme = replace(scheme, kept_rows=rows_to_keep(buffer_shape(setup)))
    return integrate(setup._replace(scheme=scheme))
