"""What the events make of one attempt at a step: whether it stands, and if not, what to change."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ..._jax.arrays import select
from ..._jax.rows import take
from ..problem.flat import EventSystem
from .event_modes import (
    LevelSides,
    after_a_breakpoint,
    bounds_of,
    comes_to_rest,
    has_jumped,
    with_known_sides,
)
from .event_survey import (
    LevelBounds,
    LevelCrossing,
    LevelReading,
    first_crossing,
    is_coarse,
    sample_step,
)

_SHORTEST_COARSE_STEP = 1e4
"""In units of the margin: a shorter step is never blamed for having too few samples."""


class DueCrossing(NamedTuple):
    """A crossing at the present time, for which the closing step is to be taken."""

    level: Int[Array, ""]
    """Which level crosses, or -1 for none."""
    mode: Int[Array, ""]
    allowance: Float[Array, ""]
    """With `mode`, what the level's `LevelSides` become."""
    fires: Bool[Array, ""]
    """False if a declared event is crossed in the direction that it ignores."""
    is_root: Bool[Array, ""]
    """If not, the level jumped across, and the event's time is that of the jump."""
    nudge: Int[Array, ""]
    """See `Modes`."""


class StepUnderReview(NamedTuple):
    """An attempt, as far as the events need to know it."""

    read: Callable[[Array], LevelReading]
    t0: Float[Array, ""]
    t1: Float[Array, ""]
    margin: Float[Array, ""]
    """The precision to which a crossing's time is found."""
    on_breakpoint: Bool[Array, ""]
    accepted: Bool[Array, ""]
    """By the step-size controller. If not, only its start can be trusted."""


class EventSurvey(NamedTuple):
    """At most one of `wrong_modes`, `due` and `root` applies."""

    wrong_modes: Bool[Array, ""]
    """Whether the breakpoint at the start has changed a threshold."""
    corrected: LevelSides
    """The sides as they are after that breakpoint."""
    due: DueCrossing
    root: Float[Array, ""]
    """The first crossing within the step, or infinity."""
    coarse: Bool[Array, ""]
    """Whether the step is too long for its samples to rule out a crossing."""
    at_end: LevelSides
    """The sides with which to go on, if the step stands."""


def _due(
    events: EventSystem,
    modes: Array,
    bounds: LevelBounds,
    start: LevelReading,
    crossing: LevelCrossing,
) -> DueCrossing:
    """What a crossing at the start of a step will change, if it is a root."""
    level = crossing.level
    side = take(bounds.side(crossing.reading), level)
    direction = side.astype(jnp.int32)
    # `take` clips, so every threshold gets the last entry: it fires in both directions.
    wanted_direction = take(np.array([*events.directions, 0], np.int32), level)
    fires = wanted_direction * direction >= 0

    # Modes count in halves: one to leave a bound or to rest on it, and two to pass through.
    mode = take(modes, level)
    leaves = mode % 2 == 0
    rests = ~leaves & (take(bounds.excess(crossing.reading), level) == 0)
    mode_after = mode + jnp.where(leaves | rests, direction, 2 * direction)
    becomes_unknown = fires & (level < events.declared)

    # The step ends a little short of the root, which leaves the level beyond its new bound.
    bound = take(jnp.where(side > 0, bounds.upper, bounds.lower), level)
    limits = jnp.finfo(bound.dtype)
    time_round_off = jnp.abs(take(start.rates, level) * start.t) * 4 * float(limits.eps)
    residue = 2 * jnp.abs(take(start.levels, level) - bound) + time_round_off
    return DueCrossing(
        level=level,
        mode=jnp.where(becomes_unknown, 0, mode_after),
        allowance=residue + float(limits.tiny),
        fires=fires,
        is_root=jnp.array(True),
        nudge=leaves.astype(jnp.int32) - rests.astype(jnp.int32),
    )


def _earliest(
    step: StepUnderReview, bounds: LevelBounds, samples: LevelReading, resting: Array, wanted: Array
) -> tuple[LevelCrossing, Bool[Array, ""]]:
    """The first crossing, and whether it is at the very start. It is refined only if `wanted`."""
    start = samples.at(0)
    beyond = bounds.excess(start) > 0
    already = LevelCrossing(
        found=jnp.any(beyond), level=jnp.argmax(beyond).astype(jnp.int32), reading=start
    )
    precision = jnp.where(wanted, step.margin / 4, jnp.inf)
    within = first_crossing(step.read, bounds, samples, resting, precision)

    # A step shorter than the margin is let pass, as there is no telling its start from its end.
    near_start = within.reading.t - step.t0 <= step.margin
    has_length = step.t1 - step.t0 > step.margin
    at_start = already.found | (within.found & (near_start & has_length))
    return select(already.found, already, within), at_start


def _sides_at_end(sides: LevelSides, bounds: LevelBounds, samples: LevelReading) -> LevelSides:
    has_expired = jnp.isfinite(bounds.expiry)
    return LevelSides(
        modes=sides.modes,
        allowance=jnp.where(has_expired, 0, sides.allowance),
        overshot=bounds.excess(samples)[-1] > 0,
        last_levels=samples.levels[-1],
    )


def review_step(events: EventSystem, before: LevelSides, step: StepUnderReview) -> EventSurvey:
    """Follow the levels along a step that began with the sides `before`."""
    samples = sample_step(step.read, step.t0, step.t1)
    start = samples.at(0)
    sides = with_known_sides(events, before, samples)
    bounds = bounds_of(events, sides).with_expiry(samples)

    jumped = has_jumped(bounds, sides, start, step.margin) & step.on_breakpoint
    # A step under wrong modes says nothing of where a declared event is heading: hence `before`.
    corrected = after_a_breakpoint(events, before, samples, jumped)
    wrong_modes = step.on_breakpoint & jnp.any(corrected.modes != before.modes)

    trusted = step.accepted & ~wrong_modes
    resting = jnp.any(comes_to_rest(events, sides, samples), axis=0)
    crossing, is_at_start = _earliest(step, bounds, samples, resting, wanted=trusted)

    due = _due(events, sides.modes, bounds, start, crossing)
    is_root = ~take(jumped, crossing.level)
    change_within_margin = 2 * step.margin * jnp.abs(take(start.rates, crossing.level))
    due = due._replace(
        level=jnp.where(trusted & is_at_start, due.level, -1),
        allowance=jnp.where(is_root, due.allowance, change_within_margin),
        is_root=is_root,
    )

    start_stands = trusted & ~is_at_start
    root = crossing.reading.t
    has_root = start_stands & crossing.found & (root - step.t0 > step.margin)
    is_long = step.t1 - step.t0 > _SHORTEST_COARSE_STEP * step.margin
    return EventSurvey(
        wrong_modes=wrong_modes,
        corrected=corrected,
        due=due,
        root=jnp.where(has_root, root, jnp.inf),
        coarse=start_stands & is_coarse(bounds, samples) & is_long,
        at_end=_sides_at_end(sides, bounds, samples),
    )
