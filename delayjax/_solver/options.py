"""The options of a solve: their checks, their defaults, and the scheme that they lead to."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._jax.arrays import float_dtype, whole_number
from .._jax.transforms import known_value
from .discontinuities.log import (
    choose_generations,
    count_descendants,
    followed_edges,
    follows_propagated_jumps,
)
from .methods import heun, method_named
from .methods.interface import Method
from .precision import warn_of_default_float32
from .problem.flat import Problem, System
from .problem.tolerances import Tolerance, read_tolerance, strictest
from .scheme import Scheme
from .status import ENABLE_FLOAT64

GROWTH = 8
"""The factor by which the capacity for steps grows when an untraced solve runs out."""
MOST_STEPS = 2**20
MOST_NUMBERS = 2**27
"""The most that a default capacity may make a tape hold."""
MOST_EVENTS = 1000
"""The default of `max_events`."""

# The parts of a default capacity.
_SMOOTH_STEPS = 2048
_STEPS_PER_STAGE = 128
_STEPS_FOR_EVENTS = 4096
_SPARE_FIXED_STEPS = 8
_LEAST_CAPACITY = 64
_MOST_EDGES_WITH_LANDINGS = 10_000
"""For more, the capacity to land on a jump at each edge would cost too much where there is none."""

# The method "auto" has order 8 within all three of these limits.
_TIGHT_RTOL = 1e-7
_MOST_PRIMARIES_FOR_HIGH_ORDER = 200
_MOST_DELAYS_FOR_HIGH_ORDER = 20

_CACHEABLE_TYPES = {type(None), int, float, np.float64}


class Options(NamedTuple):
    """The options that shape the compiled code."""

    method: str
    tight: bool
    """Whether the method is left open, and the tolerance calls for a high order."""
    steps: int | None
    max_steps: int | None
    max_events: int = MOST_EVENTS
    capacity_retries: int = 0
    """How often the default capacity has been multiplied by `GROWTH`."""
    max_delay_steps: int | None = None
    ring_retries: int = 0
    """The same for the default length of a long run's ring."""
    is_eager: bool = False
    """Whether the solve runs outside all transformations."""

    def with_max_events(self, count: int | None) -> "Options":
        """The options with a user's `max_events`."""
        if count is None:
            return self
        return self._replace(max_events=whole_number("max_events", count))

    def with_max_delay_steps(self, count: int | None) -> "Options":
        """The options with a user's `max_delay_steps`."""
        if count is None:
            return self
        return self._replace(max_delay_steps=whole_number("max_delay_steps", count))

    def grown(self) -> "Options":
        """The options with the next larger capacity."""
        return self._replace(capacity_retries=self.capacity_retries + 1)


def read_options(
    rtol: Tolerance | None,
    atol: Tolerance | None,
    steps: int | None,
    max_steps: int | None,
    method: str,
) -> tuple[Options, Tolerance, Tolerance]:
    """Check a solve's keywords, and return them with the tolerances' defaults filled in."""
    # Every solve comes through here, so the checks of plain numbers are cached.
    types = type(rtol), type(atol), type(steps), type(max_steps)
    read: Callable = _read_cached if _CACHEABLE_TYPES.issuperset(types) else _read
    checked = read(rtol, atol, steps, max_steps, method, float_dtype())  # pyright: ignore[reportArgumentType]
    warn_of_default_float32()  # here, since every way to solve or fit a model reads its options
    return checked


def _check_rtol_is_reachable(rtol: np.ndarray, dtype: np.dtype) -> None:
    finest = 8 * np.finfo(dtype).eps
    if rtol >= finest:  # false for NaN too
        return
    advice = "" if dtype == np.float64 else f" For float64, first call {ENABLE_FLOAT64}."
    raise ValueError(f"rtol = {rtol:g} is finer than {dtype} reaches ({finest:.1e}).{advice}")


def _read(
    rtol: Tolerance | None,
    atol: Tolerance | None,
    steps: int | None,
    max_steps: int | None,
    method: str,
    dtype: np.dtype,
) -> tuple[Options, Tolerance, Tolerance]:
    is_float64 = dtype == np.float64
    if rtol is None:
        rtol = 1e-8 if is_float64 else 1e-4
    if atol is None:
        atol = 1e-10 if is_float64 else 1e-6
    rtol = read_tolerance(rtol, "rtol")
    atol = read_tolerance(atol, "atol")

    if method != "auto":
        method_named(method)  # raises for an unknown name

    strictest_rtol = known_value(strictest(rtol))
    if strictest_rtol is not None:
        _check_rtol_is_reachable(strictest_rtol, dtype)
    # A traced tolerance can't choose the method, and counts as tight, like the default.
    is_tight = strictest_rtol is None or bool(strictest_rtol <= _TIGHT_RTOL)

    if steps is not None:
        steps = whole_number("steps", steps)
    if max_steps is not None:
        max_steps = whole_number("max_steps", max_steps)

    options = Options(
        method=method,
        tight=method == "auto" and is_float64 and is_tight,
        steps=steps,
        max_steps=max_steps,
    )
    return options, rtol, atol


_read_cached = functools.lru_cache(maxsize=256, typed=True)(_read)


def _choose_method(options: Options, system: System, problem: Problem) -> Method:
    if system.diffusion:
        return heun.METHOD
    if options.method != "auto":
        return method_named(options.method)

    # High order pays only where the tolerance, and not the breakpoints, limits the steps.
    primaries = problem.orders.size
    delays = len(system.delay_positions) + problem.edge_count
    few_breakpoints = (
        primaries <= _MOST_PRIMARIES_FOR_HIGH_ORDER and delays <= _MOST_DELAYS_FOR_HIGH_ORDER
    )
    if options.tight and options.steps is None and few_breakpoints:
        return method_named("dop853")
    return method_named("dopri5")


def _count_landings(system: System, problem: Problem, generations: int, rougher: int) -> int:
    """How many steps it may take to land on all breakpoints."""
    delays = len(system.delay_positions) + followed_edges(problem)
    primaries = problem.orders.size

    # Rough breakpoints are propagated whatever `generations` says.
    rough_generations = 1 + rougher
    if system.jump and follows_propagated_jumps(system, problem, differentiated=True):
        rough_generations += 1
    landings = primaries * count_descendants(delays, max(generations, rough_generations))

    if system.varying_delays:  # it takes two steps to pass a breakpoint, and may pass it again
        landings *= 4

    edges = system.edges
    if edges and followed_edges(problem):  # each source divides the way to its own breakpoint
        landings *= 2
    elif edges and edges.may_jump and problem.edge_count <= _MOST_EDGES_WITH_LANDINGS:
        jumps = 1  # at the start
        if system.jump:
            jumps += problem.switch_times.size
        landings += problem.edge_count * jumps

    if system.events:
        landings += _STEPS_FOR_EVENTS
    return landings


def numbers_per_step(method: Method, system: System, problem: Problem) -> int:
    """About how many numbers a step adds to the tape of a differentiated solve."""
    delays = len(system.delay_positions)
    varying_delays = delays - problem.delays.size
    # The error-control tangent doubles the state.
    dense_output = 2 * (method.dense_terms + 1) * problem.initial.size
    plan = 3 * delays + 9 * varying_delays
    return dense_output + plan


def _default_capacity(options: Options, switches: int, landings: int, step_size: int) -> int:
    """The capacity for steps, if the user gave no `max_steps`."""
    if options.steps:
        smooth_steps = options.steps + _SPARE_FIXED_STEPS
    else:
        smooth_steps = _SMOOTH_STEPS + _STEPS_PER_STAGE * switches
    wanted = (smooth_steps + landings) * GROWTH**options.capacity_retries

    limit = min(MOST_STEPS, MOST_NUMBERS // step_size)
    limit = max(limit, _LEAST_CAPACITY)
    if options.steps:  # a fixed mesh gets its steps, however much memory they take
        limit = max(limit, smooth_steps)
    return min(wanted, limit)


def choose_scheme(options: Options, system: System, problem: Problem, rougher: int = 0) -> Scheme:
    """The method, and a capacity for the steps that the problem is likely to need.

    `rougher` says by how many orders the solution is less smooth than an ordinary state.
    """
    method = _choose_method(options, system, problem)
    delays = len(system.delay_positions) + followed_edges(problem)
    primaries = problem.orders.size
    generations = choose_generations(delays, primaries, method.order - 1)

    capacity = options.max_steps or _default_capacity(
        options,
        switches=problem.switch_times.size,
        landings=_count_landings(system, problem, generations, rougher),
        step_size=numbers_per_step(method, system, problem),
    )
    return Scheme(
        method=method,
        capacity=capacity,
        generations=generations,
        steps=options.steps,
        max_events=options.max_events,
    )
