"""What the events make of one attempt at a step: whether it stands, and if not, what to change."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ..._jax.arrays import select
from ..._jax.rows import take
from ..problem.flat import EventSystem
from . import event_modes
from .event_modes import Sides
from .event_survey import Bounds, Crossing, Reading, first_crossing, is_coarse, sample_step


class Due(NamedTuple):
    """A crossing at the present time, for which the closing step is to be taken."""

    level: Int[Array, ""]
    """Which level crosses, or -1 for none."""
    mode: Int[Array, ""]
    allowance: Float[Array, ""]
    fires: Bool[Array, ""]
    is_root: Bool[Array, ""]
    """If not, the level jumped across, and the event's time is that of the jump."""
    nudge: Int[Array, ""]
    """See `Modes`."""


class StepUnderReview(NamedTuple):
    """An attempt, as far as the events need to know it."""

    read: Callable[[Array], Reading]
    t0: Float[Array, ""]
    t1: Float[Array, ""]
    margin: Float[Array, ""]
    """The precision to which a crossing's time is found."""
    on_breakpoint: Bool[Array, ""]
    accepted: Bool[Array, ""]
    """By the step-size controller. If not, only its start can be trusted."""


class Finding(NamedTuple):
    """At most one of `astray`, `due` and `root` applies."""

    astray: Bool[Array, ""]
    """Whether the breakpoint at the start has changed a threshold, so that `corrected` holds."""
    corrected: Sides
    due: Due
    root: Float[Array, ""]
    """The first crossing within the step, or infinity."""
    coarse: Bool[Array, ""]
    """Whether the step is too long for its samples to rule out a crossing."""
    at_end: Sides


def _due(
    events: EventSystem, modes: Array, bounds: Bounds, start: Reading, crossing: Crossing
) -> Due:
    """What a crossing at the start of a step will change, if it is a root."""
    index = crossing.level
    side = take(bounds.side(crossing.reading), crossing.level)
    way = side.astype(jnp.int32)
    mode = take(modes, index)
    leaves = mode % 2 == 0
    rests = ~leaves & (take(bounds.excess(crossing.reading), index) == 0)
    fires = take(np.array([*events.directions, 0], np.int32), index) * way >= 0
    crossed = mode + jnp.where(leaves | rests, way, 2 * way)
    bound = take(jnp.where(side > 0, bounds.upper, bounds.lower), index)
    blur = jnp.abs(take(start.rates, index) * start.t) * 4 * float(jnp.finfo(bound.dtype).eps)
    residue = 2 * jnp.abs(take(start.levels, index) - bound) + blur
    return Due(
        level=index,
        mode=jnp.where(fires & (index < events.declared), 0, crossed),
        allowance=residue + float(jnp.finfo(bound.dtype).tiny),
        fires=fires,
        is_root=jnp.array(True),
        nudge=leaves.astype(jnp.int32) - rests.astype(jnp.int32),
    )


def _earliest(
    step: StepUnderReview, bounds: Bounds, samples: Reading, resting: Array, wanted: Array
) -> tuple[Crossing, Bool[Array, ""]]:
    """The first crossing, and whether it is at the very start."""
    precision = jnp.where(wanted, step.margin / 4, jnp.inf)
    within = first_crossing(step.read, bounds, samples, resting, precision)
    beyond = bounds.excess(start := samples.at(0)) > 0
    already = Crossing(jnp.any(beyond), jnp.argmax(beyond).astype(jnp.int32), start)
    # A step shorter than the margin is let pass, as there is no telling its start from its end.
    soon = (within.reading.t - step.t0 <= step.margin) & (step.t1 - step.t0 > step.margin)
    return select(already.found, already, within), already.found | (within.found & soon)


def review_step(events: EventSystem, before: Sides, step: StepUnderReview) -> Finding:
    """Follow the levels along a step that began with the sides `before`."""
    samples = sample_step(step.read, step.t0, step.t1)
    sides = event_modes.with_known_sides(events, before, samples)
    start = samples.at(0)
    bounds = event_modes.bounds_of(events, sides).with_expiry(samples)
    jumped = event_modes.has_jumped(bounds, sides, start, step.margin) & step.on_breakpoint
    # A step under wrong modes says nothing of where a declared event is heading: hence `before`.
    corrected = event_modes.after_a_breakpoint(events, before, samples, jumped)
    astray = step.on_breakpoint & jnp.any(corrected.modes != before.modes)

    trusted = step.accepted & ~astray
    resting = jnp.any(event_modes.comes_to_rest(events, sides, samples), axis=0)
    crossing, is_now = _earliest(step, bounds, samples, resting, trusted)
    due = _due(events, sides.modes, bounds, start, crossing)
    is_root = ~take(jumped, crossing.level)
    drift = 2 * step.margin * jnp.abs(take(start.rates, crossing.level))
    due = due._replace(
        level=jnp.where(trusted & is_now, due.level, -1),
        allowance=jnp.where(is_root, due.allowance, drift),
        is_root=is_root,
    )
    goes_on = trusted & ~is_now
    root = crossing.reading.t
    allowance = jnp.where(jnp.isfinite(bounds.expiry), 0, sides.allowance)
    return Finding(
        astray=astray,
        corrected=corrected,
        due=due,
        root=jnp.where(goes_on & crossing.found & (root - step.t0 > step.margin), root, jnp.inf),
        coarse=goes_on & is_coarse(bounds, samples) & (step.t1 - step.t0 > 1e4 * step.margin),
        at_end=Sides(sides.modes, allowance, bounds.excess(samples)[-1] > 0, samples.levels[-1]),
    )
