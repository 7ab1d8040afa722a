"""Error control for derivatives.

A mesh that suits the state may be far too coarse for its derivatives: at an equilibrium any step
is exact, while the sensitivities still swing. So when a solve is differentiated, one tangent in
an arbitrary direction rides along as the second half of the state, and its error counts too.
"""

import dataclasses
from collections.abc import Callable, Sequence
from itertools import compress

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from ..._jax.arrays import merge
from ..history.segment import DenseSegment
from ..problem.flat import EventSystem, FlatContext, Present, Problem, System
from ..scheme import Setup

_DOUBLED_FIELDS = ("lagged", "lagged_slope", "inputs", "edges")
"""The fields of a `FlatContext` that have a tangent in the second half of their last axis."""

Jvp = Callable[..., tuple[Array, Array]]
"""`jax.jvp`, or a stand-in for it."""


def arbitrary_direction(value: Array, seed: int) -> Array:
    """A change of about the value's own size, spread so that entries don't cancel."""
    weights = np.random.default_rng(seed).uniform(0.5, 1, value.shape)
    weights = weights / max(value.size, 1) ** 0.5
    scale = jnp.where(value == 0, 1, value)
    return scale * weights.astype(value.dtype)


def perturb_tangent(problem: Problem, segment: DenseSegment) -> DenseSegment:
    """The segment with its tangent moved by a tenth of the tolerance.

    A tangent that came to exact rest would let the steps grow until they magnify the round-off of
    the real derivatives.
    """
    state, tangent = jnp.split(jnp.abs(segment.x0), 2)
    weights = np.random.default_rng(0).uniform(0.05, 0.1, tangent.shape).astype(tangent.dtype)
    # By the strictest tolerances: a loose component's nudge would be an error to those it drives.
    nudge = weights * (problem.atol + problem.rtol * jnp.maximum(state, tangent))
    x0 = segment.x0 + jnp.concatenate([jnp.zeros_like(nudge), nudge])
    return segment._replace(terms=jnp.concatenate([x0[None], segment.terms[1:]]))


def _jvp_by_reverse_mode(
    function: Callable[..., Array], primals: PyTree, tangents: PyTree
) -> tuple[Array, Array]:
    """`jax.jvp` as the transpose of a VJP; the tangent is zero if that can't be had either."""
    value, pull_back = jax.vjp(function, *primals)
    try:
        # `pull_back` is linear, so its own VJP is the same at any point.
        _, push_forward = jax.vjp(pull_back, jnp.zeros_like(value))
        (tangent,) = push_forward(tangents)
    except (NotImplementedError, TypeError, ValueError):
        tangent = jnp.zeros_like(value)
    return value, tangent


def _first_half(tree: PyTree[Array]) -> PyTree[Array]:
    return jax.tree.map(lambda array: array[..., : array.shape[-1] // 2], tree)


def _second_half(tree: PyTree[Array]) -> PyTree[Array]:
    return jax.tree.map(lambda array: array[..., array.shape[-1] // 2 :], tree)


def _doubled_fields(ctx: FlatContext) -> dict[str, PyTree[Array]]:
    return {name: getattr(ctx, name) for name in _DOUBLED_FIELDS}


def _with_tangent(
    function: Callable[..., Array], varied: Sequence[bool], jvp: Jvp
) -> Callable[..., Array]:
    """A function of the system, for arguments in which each array is followed by its tangent.

    The new function's `params` are a pair: the old ones, and a direction for each that is `varied`.
    The history takes only those and the time. A jump and an action take one more argument after the
    context, which has no tangent.
    """

    def doubled(
        params: PyTree,
        t: Array,
        x: Array | None = None,
        ctx: FlatContext | None = None,
        *last_argument: PyTree,
    ) -> Array:
        values, directions = params

        def call(varied_values: list[Array], x: Array, fields: dict[str, PyTree]) -> Array:
            all_values = merge(values, varied, varied_values)
            if ctx is None:  # the history
                return function(all_values, t)
            return function(all_values, t, x, ctx._replace(**fields), *last_argument)

        fields = {} if ctx is None else _doubled_fields(ctx)
        primals = list(compress(values, varied)), _first_half(x), _first_half(fields)
        tangents = directions, _second_half(x), _second_half(fields)
        value, tangent = jvp(call, primals, tangents)
        return jnp.concatenate([value, tangent])

    return doubled


def _delays_ignoring_tangent(delays: Callable[..., Array]) -> Callable[..., Array]:
    """`System.varying_delays`, for arguments with tangents."""

    def halved(params: PyTree, t: Array, x: Array, present: Present) -> Array:
        values, _ = params
        present = present._replace(inputs=_first_half(present.inputs))
        return delays(values, t, _first_half(x), present)

    return halved


def _events_with_tangent(events: EventSystem, varied: Sequence[bool], jvp: Jvp) -> EventSystem:
    """The levels ignore the tangent, and an action carries it along."""

    def levels(params: PyTree, t: Array, x: Array, ctx: FlatContext) -> Array:
        values, _ = params
        ctx = ctx._replace(**_first_half(_doubled_fields(ctx)))
        return events.levels(values, t, _first_half(x), ctx)

    action = None
    if events.action is not None:
        action = _with_tangent(events.action, varied, jvp)
    return dataclasses.replace(events, levels=levels, action=action)


def _system_with_tangent(system: System, varied: Sequence[bool]) -> System:
    jvp = _jvp_by_reverse_mode if system.reverse_only else jax.jvp
    changes = {
        "dynamics": _with_tangent(system.dynamics, varied, jvp),
        "history": _with_tangent(system.history, varied, jvp),
        "has_error_tangent": True,
    }
    if system.jump is not None:
        changes["jump"] = _with_tangent(system.jump, varied, jvp)
    if system.varying_delays is not None:
        changes["varying_delays"] = _delays_ignoring_tangent(system.varying_delays)
    if system.events is not None:
        changes["events"] = _events_with_tangent(system.events, varied, jvp)
    return dataclasses.replace(system, **changes)


def _input_with_tangent(pieces: Array, varies: Array) -> Array:
    """An input's pieces, with a tangent that shifts all of it by 1 if it `varies`."""
    offset = np.zeros(pieces.shape[1:], pieces.dtype)
    offset[0] = varies  # the constant term of every piece
    return jnp.concatenate([pieces, jnp.broadcast_to(offset, pieces.shape)], axis=-1)


def _problem_with_tangent(problem: Problem, varied: Problem) -> Problem:
    varied_params = compress(problem.params, varied.params)
    directions = [
        arbitrary_direction(value, seed) for seed, value in enumerate(varied_params, start=1)
    ]

    if varied.initial:
        initial_tangent = arbitrary_direction(problem.initial, seed=0)
    else:
        initial_tangent = jnp.zeros_like(problem.initial)

    return problem._replace(
        params=(problem.params, directions),
        initial=jnp.concatenate([problem.initial, initial_tangent]),
        input_pieces=tuple(map(_input_with_tangent, problem.input_pieces, varied.input_pieces)),
    )


def with_error_tangent(setup: Setup, varied: Problem) -> Setup:
    """The set-up with a tangent along the problem's fields that `varied` marks as True."""
    return setup._replace(
        system=_system_with_tangent(setup.system, varied.params),
        problem=_problem_with_tangent(setup.problem, varied),
    )
