"""A model's disturbance and measurement noise, sampled exactly, as a `NoiseModel`.

That is the one form that `_kalman` filters and `simulate` draws from, whichever kind of model it
came from.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.linalg import block_diag
from jaxtyping import Array, Float

from ._algebra import cholesky, flow, product, side_by_side, stationary, triangular
from ._models import Linear, Model, StateSpace, paths
from ._response import time_tolerance


class NoiseModel(NamedTuple):
    """x+ = transition x + shock e and y = observe x + direct e, for standard normal e.

    `transition` and `shock` have an entry for each sample, or one for all if the gaps are equal.
    """

    transition: Float[Array, "gaps n n"]
    shock: Float[Array, "gaps n draws"]
    observe: Float[Array, "outputs n"]
    direct: Float[Array, "outputs draws"]
    root: Float[Array, "n n"]
    """A square root of the first state's covariance."""
    diffuse_sd: Float[Array, " outputs"]
    """A prediction with a larger standard deviation rests on a diffuse start, and says nothing."""


class _Disturbance(NamedTuple):
    """All elements as one system in continuous time, driven by noise of covariance `source`."""

    a: Float[Array, "n n"]
    source: Float[Array, "n n"]
    readers: Float[Array, "elements n"]
    """The row that gives each element's output from the state."""
    outputs: Float[np.ndarray, "outputs elements"]
    """1 where an element feeds an output."""
    delays: Float[Array, " elements"]
    diffuse: Float[np.ndarray, "n outputs"]
    """For each integrator's state, the output that it feeds."""


def _join(model: Model, unit: Array) -> _Disturbance:
    rows = model._disturbance()
    parts = []
    outputs, sources = (np.eye(n, dtype=unit.dtype) for n in (len(rows), len(rows[0])))
    for i, j, element in paths(rows):
        a, b, c, _ = element._realise(unit)
        # The gain moves to the input, so that an integrator's state is in the output's units.
        size = lax.stop_gradient(jnp.max(jnp.abs(c)))
        place = np.arange(len(a))
        c = jnp.where(size > 0, c / jnp.where(size > 0, size, 1), place == 0)
        b = (size / jnp.sqrt(unit) * b)[:, None] * sources[j]
        diffuse = (place < element._integrators)[:, None] * outputs[i]
        parts.append((a, b, c[None], outputs[i], element.dead_time / unit, diffuse))
    a, b, c, fed, delays, diffuse = zip(*parts, strict=True)
    drive = jnp.concatenate(b)
    return _Disturbance(
        block_diag(*a),
        product(drive, drive.T),
        block_diag(*c),
        np.stack(fed, axis=1),
        jnp.stack(delays),
        np.concatenate(diffuse),
    )


def _settled(system: _Disturbance) -> Array:
    """The stationary covariance. Integrators have none, and get that of a leaky one."""
    leak = np.diag(system.diffuse.sum(axis=1))
    return stationary(*flow(system.a - leak, jnp.ones((), system.a.dtype), system.source))


def _delayed(system: _Disturbance, slots: int) -> tuple[Array, Array, Array]:
    """The transition, shock and observation with a queue of coming values for each output.

    In each step an element is read at the fraction that its delay leaves over, and the reading
    joins its output's queue as many places back as the delay has whole samples.
    """
    n = len(system.a)
    count = len(system.delays)
    dtype = system.a.dtype
    whole = jnp.floor(system.delays + time_tolerance(system.delays))
    times = jnp.append(jnp.ones(1, dtype), whole + 1 - system.delays)
    order = np.arange(times.size)
    first = (times[:, None] < times) | ((times[:, None] == times) & (order[:, None] > order))
    shared = jnp.where(first, times[:, None], times)
    # Two readings share the noise up to the earlier one.
    moves, spreads = flow(system.a, jnp.stack([shared, times[:, None] - shared]), system.source)
    pairs = product(product(moves[1], spreads[0]), moves[1].swapaxes(0, 1).mT)
    readers = jnp.concatenate([jnp.eye(n, dtype=dtype), system.readers])
    own = np.append(np.zeros(n, int), order[1:])
    covariance = jnp.einsum("ri,rsij,sj->rs", readers, pairs[own[:, None], own], readers)
    readings = jnp.einsum("ri,rij->rj", readers, moves[0][own, own])
    places = jnp.where((whole >= 0) & (whole < slots), np.arange(slots)[:, None] == whole, jnp.nan)
    joins = (places[:, None] * system.outputs).reshape(-1, count)
    spread = block_diag(readers[:n], joins)
    queued = len(joins)
    outputs = len(system.outputs)
    shift = block_diag(jnp.zeros((n, n), dtype), jnp.eye(queued, k=outputs, dtype=dtype))
    transition = jnp.pad(product(spread, readings), ((0, 0), (0, queued))) + shift
    observe = jnp.eye(outputs, n + queued, k=n, dtype=dtype)
    return transition, product(spread, cholesky(covariance)), observe


def _measurement_root(model: Model) -> Array:
    sd = model.measurement_sd
    return sd if sd.ndim == 2 else jnp.eye(model.shape[0], dtype=sd.dtype) * sd


def _of_disturbance(model: Model, unit: Array, gaps: Array, slots: int, size: Array) -> NoiseModel:
    system = _join(model, unit)
    direct = _measurement_root(model)
    root = cholesky(_settled(system))
    observe = product(jnp.asarray(system.outputs), system.readers)
    # A diffuse start is one far wider than anything that the data or the noise could explain.
    ordinary = jnp.sum(side_by_side(product(observe, root), direct) ** 2, axis=1)
    scale = lax.stop_gradient(jnp.where(jnp.isnan(size), 0, jnp.sqrt(size**2 + ordinary)))
    width = float(jnp.finfo(unit.dtype).eps) ** -0.375
    if system.diffuse.any():
        root = triangular(side_by_side(root, jnp.diag(width * jnp.sum(system.diffuse * scale, 1))))
    diffuse_sd = jnp.where(system.diffuse.any(axis=0), width ** (2 / 3) * scale, jnp.inf)
    if slots:
        transition, shock, observe = _delayed(system, slots)

        def fill_queue(root: Array, _: None) -> tuple[Array, None]:
            return triangular(side_by_side(product(transition, root), shock)), None

        empty_queue = jnp.pad(root, (0, len(transition) - len(root)))
        root, _ = lax.scan(fill_queue, empty_queue, length=slots)
        transitions = transition[None]
        shocks = shock[None]
    else:
        transitions, spreads = flow(system.a, gaps, system.source)
        shocks = cholesky(spreads)
    padded = jnp.pad(direct, ((0, 0), (shocks.shape[-1], 0)))
    shocks = jnp.pad(shocks, ((0, 0), (0, 0), (0, len(direct))))
    return NoiseModel(transitions, shocks, observe, padded, root, diffuse_sd)


def has_disturbance(model: Linear) -> bool:
    """Whether past errors say anything about the next."""
    return isinstance(model, StateSpace) or any(True for _ in paths(model._disturbance()))


def noise_model(model: Linear, unit: Array, gaps: Array, slots: int, size: Array) -> NoiseModel:
    """The noise model for these gaps between samples, in units of `unit`.

    `size` is how far each output may be from the response; if NaN, integrators start near zero.
    """
    outputs = model.shape[0]
    dtype = unit.dtype
    never = jnp.full(outputs, jnp.inf, dtype)
    if isinstance(model, StateSpace):
        n = len(model.A)
        joint = cholesky(jnp.block([[model.Rww, model.Rwv], [model.Rwv.T, model.Rvv]]))
        first = stationary(model.A, model.Rww) if model.P0 is None else model.P0
        return NoiseModel(
            model.A[None], joint[None, :n], model.C, joint[n:], cholesky(first), never
        )
    if has_disturbance(model):
        return _of_disturbance(model, unit, gaps, slots, size)
    zero = jnp.zeros((1, 1), dtype)
    column = jnp.zeros((outputs, 1), dtype)
    return NoiseModel(zero[None], column.T[None], column, _measurement_root(model), zero, never)
