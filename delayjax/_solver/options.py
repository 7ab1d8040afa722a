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
_SMOOTH_STEPS = 2048
_STEPS_PER_STAGE = 128
_STEPS_FOR_EVENTS = 4096
_MOST_EDGES_WITH_ROOM = 10_000
"""For more, the room to land on a jump at each edge would cost too much where there is none."""
MOST_EVENTS = 1000
"""The default of `max_events`."""
_TIGHT = 1e-7
_PLAIN = {type(None), int, float, np.float64}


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
        return (
            self if count is None else self._replace(max_events=whole_number("max_events", count))
        )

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
    keywords = rtol, atol, steps, max_steps, method, float_dtype()
    read: Callable = _read_cached if _PLAIN.issuperset(map(type, keywords[:4])) else _read
    checked = read(*keywords)  # pyright: ignore[reportArgumentType]
    warn_of_default_float32()  # here, since every way to solve or fit a model reads its options
    return checked


def _read(
    rtol: Tolerance | None,
    atol: Tolerance | None,
    steps: int | None,
    max_steps: int | None,
    method: str,
    dtype: np.dtype,
) -> tuple[Options, Tolerance, Tolerance]:
    if rtol is None:
        rtol = 1e-8 if dtype == np.float64 else 1e-4
    if atol is None:
        atol = 1e-10 if dtype == np.float64 else 1e-6
    rtol = read_tolerance(rtol, "rtol")
    atol = read_tolerance(atol, "atol")
    if method != "auto":
        method_named(method)
    known = known_value(strictest(rtol))
    finest = 8 * np.finfo(dtype).eps
    if known is not None and not known >= finest:
        advice = "" if dtype == np.float64 else f" For float64, first call {ENABLE_FLOAT64}."
        raise ValueError(f"rtol = {known:g} is finer than {dtype} reaches ({finest:.1e}).{advice}")
    tight = method == "auto" and dtype == np.float64 and (known is None or bool(known <= _TIGHT))
    steps = None if steps is None else whole_number("steps", steps)
    max_steps = None if max_steps is None else whole_number("max_steps", max_steps)
    return Options(method, tight, steps, max_steps), rtol, atol


_read_cached = functools.lru_cache(maxsize=256, typed=True)(_read)


def _choose_method(options: Options, system: System, problem: Problem) -> Method:
    if system.diffusion:
        return heun.METHOD
    if options.method != "auto":
        return method_named(options.method)
    # High order pays only where the tolerance, and not the breakpoints, limits the steps.
    delays = len(system.delay_positions) + problem.edge_count
    few_breakpoints = problem.orders.size <= 200 and delays <= 20
    high_order = options.tight and options.steps is None and few_breakpoints
    return method_named("dop853" if high_order else "dopri5")


def _count_landings(system: System, problem: Problem, generations: int, rougher: int) -> int:
    """How many steps the breakpoints may take."""
    delays = len(system.delay_positions) + followed_edges(problem)
    primaries = problem.orders.size
    kinks = bool(system.jump) and follows_propagated_jumps(system, problem, differentiated=True)
    landings = primaries * count_descendants(delays, max(generations, 1 + kinks + rougher))
    if system.varying_delays:  # it takes two steps to pass a breakpoint, and may pass it again
        landings *= 4
    if system.edges and followed_edges(problem):  # each source divides the way to its own
        landings *= 2
    elif system.edges and system.edges.may_jump and problem.edge_count <= _MOST_EDGES_WITH_ROOM:
        landings += problem.edge_count * (1 + problem.switch_times.size * bool(system.jump))
    return landings + (_STEPS_FOR_EVENTS if system.events else 0)


def numbers_per_step(method: Method, system: System, problem: Problem) -> int:
    """What a step adds to the tape of a differentiated solve."""
    delays = len(system.delay_positions)
    varying = delays - problem.delays.size
    return 2 * (method.dense_terms + 1) * problem.initial.size + 3 * delays + 9 * varying


def choose_scheme(options: Options, system: System, problem: Problem, rougher: int = 0) -> Scheme:
    """The method, and a capacity for the steps that the problem is likely to need.

    `rougher` says by how many orders the solution is less smooth than an ordinary state.
    """
    delays = len(system.delay_positions) + followed_edges(problem)
    method = _choose_method(options, system, problem)
    generations = choose_generations(delays, problem.orders.size, method.order - 1)
    limit = max(min(MOST_STEPS, MOST_NUMBERS // numbers_per_step(method, system, problem)), 64)
    fixed = options.steps + 8 if options.steps else 0
    smooth = fixed or _SMOOTH_STEPS + _STEPS_PER_STAGE * problem.switch_times.size
    landings = _count_landings(system, problem, generations, rougher)
    capacity = max(min((smooth + landings) * GROWTH**options.capacity_retries, limit), fixed)
    return Scheme(
        method,
        options.max_steps or capacity,
        generations,
        options.steps,
        max_events=options.max_events,
    )
