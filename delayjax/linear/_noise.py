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
from ._response import samples_below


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


def _joined(model: Model, unit: Array) -> _Disturbance:
    rows = model._disturbance()
    one_hot_outputs = np.eye(len(rows), dtype=unit.dtype)
    one_hot_sources = np.eye(len(rows[0]), dtype=unit.dtype)

    dynamics = []
    input_matrices = []
    readers = []
    diffuse = []
    for i, j, element in paths(rows):
        a, b, c, _ = element._realise(unit)
        state = np.arange(len(a))
        # The gain moves to the input, so that an integrator's state is in the output's units.
        gain = lax.stop_gradient(jnp.max(jnp.abs(c)))
        reader = jnp.where(gain > 0, c / jnp.where(gain > 0, gain, 1), state == 0)
        # With time counted in samples, the source's spectral density is 1 / unit.
        input_matrix = (gain / jnp.sqrt(unit) * b)[:, None] * one_hot_sources[j]

        dynamics.append(a)
        input_matrices.append(input_matrix)
        readers.append(reader[None])
        diffuse.append((state < element._integrators)[:, None] * one_hot_outputs[i])

    b = jnp.concatenate(input_matrices)
    return _Disturbance(
        a=block_diag(*dynamics),
        source=product(b, b.T),
        readers=block_diag(*readers),
        outputs=np.stack([one_hot_outputs[path.row] for path in paths(rows)], axis=1),
        delays=jnp.stack([path.element.dead_time / unit for path in paths(rows)]),
        diffuse=np.concatenate(diffuse),
    )


def _stationary_covariance(system: _Disturbance) -> Array:
    """Integrators have none, and get that of a leaky one."""
    leak = np.diag(system.diffuse.sum(axis=1))
    transition, covariance = flow(system.a - leak, jnp.ones((), system.a.dtype), system.source)
    return stationary(transition, covariance)


def _readings(system: _Disturbance, fractions: Float[Array, " elements"]) -> tuple[Array, Array]:
    """The state after one step, and then each element's output at its fraction of that step.

    Returns the matrix that gives their means from the state before the step, and their covariance.
    """
    n = len(system.a)
    dtype = system.a.dtype
    times = jnp.append(jnp.ones(1, dtype), fractions)
    readers = jnp.concatenate([jnp.eye(n, dtype=dtype), system.readers])
    number = np.arange(times.size)
    time_of_reader = np.append(np.zeros(n, int), number[1:])

    # Two readings share the noise up to the earlier one. A tie goes to the same one in both orders
    # of the pair, which keeps the covariance's derivatives symmetric.
    is_tie = times[:, None] == times
    is_earlier = (times[:, None] < times) | (is_tie & (number[:, None] > number))
    shared = jnp.where(is_earlier, times[:, None], times)
    spans = jnp.stack([shared, times[:, None] - shared])
    (to_shared, from_shared), (shared_noise, _) = flow(system.a, spans, system.source)
    by_times = product(product(from_shared, shared_noise), from_shared.swapaxes(0, 1).mT)

    by_readers = by_times[time_of_reader[:, None], time_of_reader]
    covariance = jnp.einsum("ri,rsij,sj->rs", readers, by_readers, readers)
    means = jnp.einsum("ri,rij->rj", readers, to_shared[time_of_reader, time_of_reader])
    return means, covariance


def _with_queues(system: _Disturbance, slots: int) -> tuple[Array, Array, Array]:
    """The transition, shock and observation with a queue of coming values for each output.

    In each step an element is read at the fraction that its delay leaves over, and the reading
    joins its output's queue as many places back as the delay has whole samples.
    """
    n = len(system.a)
    n_outputs, n_elements = system.outputs.shape
    n_queued = slots * n_outputs
    dtype = system.a.dtype
    whole = samples_below(system.delays)
    means, covariance = _readings(system, whole + 1 - system.delays)

    # Where each reading goes in the next state. A delay that the queue can't hold gives NaN.
    fits = (whole >= 0) & (whole < slots)
    slot_of_element = jnp.where(fits, np.arange(slots)[:, None] == whole, jnp.nan)
    into_queues = (slot_of_element[:, None] * system.outputs).reshape(n_queued, n_elements)
    placement = block_diag(jnp.eye(n, dtype=dtype), into_queues)

    advance = block_diag(jnp.zeros((n, n), dtype), jnp.eye(n_queued, k=n_outputs, dtype=dtype))
    transition = jnp.pad(product(placement, means), ((0, 0), (0, n_queued))) + advance
    shock = product(placement, cholesky(covariance))
    observe = jnp.eye(n_outputs, n + n_queued, k=n, dtype=dtype)
    return transition, shock, observe


def _with_full_queues(root: Array, transition: Array, shock: Array, slots: int) -> Array:
    """The root of the first state's covariance, once the queues have had time to fill."""

    def step(root: Array, _: None) -> tuple[Array, None]:
        return triangular(side_by_side(product(transition, root), shock)), None

    with_empty_queues = jnp.pad(root, (0, len(transition) - len(root)))
    root, _ = lax.scan(step, with_empty_queues, length=slots)
    return root


def _measurement_root(model: Model) -> Array:
    sd = model.measurement_sd
    return sd if sd.ndim == 2 else jnp.eye(model.shape[0], dtype=sd.dtype) * sd


def _start(system: _Disturbance, observe: Array, direct: Array, size: Array) -> tuple[Array, Array]:
    """The `root` and the `diffuse_sd` of a `NoiseModel`, for outputs of this `size`."""
    root = cholesky(_stationary_covariance(system))

    # A diffuse start is one far wider than anything that the data or the noise could explain.
    output_variance = jnp.sum(side_by_side(product(observe, root), direct) ** 2, axis=1)
    scale = lax.stop_gradient(jnp.where(jnp.isnan(size), 0, jnp.sqrt(size**2 + output_variance)))
    width = float(jnp.finfo(root.dtype).eps) ** -0.375  # 7e5 in float64, and 400 in float32
    if system.diffuse.any():
        integrator_sd = width * jnp.sum(system.diffuse * scale, axis=1)
        root = triangular(side_by_side(root, jnp.diag(integrator_sd)))

    # The limit lies between the diffuse deviations and the ordinary ones.
    diffuse_sd = jnp.where(system.diffuse.any(axis=0), width ** (2 / 3) * scale, jnp.inf)
    return root, diffuse_sd


def _of_disturbance(model: Model, unit: Array, gaps: Array, slots: int, size: Array) -> NoiseModel:
    system = _joined(model, unit)
    direct = _measurement_root(model)
    observe = product(jnp.asarray(system.outputs), system.readers)
    root, diffuse_sd = _start(system, observe, direct, size)

    if slots:
        transition, shock, observe = _with_queues(system, slots)
        root = _with_full_queues(root, transition, shock, slots)
        transitions = transition[None]
        shocks = shock[None]
    else:
        transitions, covariances = flow(system.a, gaps, system.source)
        shocks = cholesky(covariances)

    # The disturbance takes the first of the draws, and the measurement noise the rest.
    return NoiseModel(
        transition=transitions,
        shock=jnp.pad(shocks, ((0, 0), (0, 0), (0, len(direct)))),
        observe=observe,
        direct=jnp.pad(direct, ((0, 0), (shocks.shape[-1], 0))),
        root=root,
        diffuse_sd=diffuse_sd,
    )


def _of_state_space(model: StateSpace, never_diffuse: Array) -> NoiseModel:
    n = len(model.A)
    joint_root = cholesky(jnp.block([[model.Rww, model.Rwv], [model.Rwv.T, model.Rvv]]))
    first_covariance = stationary(model.A, model.Rww) if model.P0 is None else model.P0
    return NoiseModel(
        transition=model.A[None],
        shock=joint_root[None, :n],
        observe=model.C,
        direct=joint_root[n:],
        root=cholesky(first_covariance),
        diffuse_sd=never_diffuse,
    )


def has_disturbance(model: Linear) -> bool:
    """Whether past errors say anything about the next."""
    return isinstance(model, StateSpace) or bool(paths(model._disturbance()))


def noise_model(model: Linear, unit: Array, gaps: Array, slots: int, size: Array) -> NoiseModel:
    """The noise model for these gaps between samples, in units of `unit`.

    `size` is how far each output may be from the response; if NaN, integrators start near zero.
    """
    n_outputs = model.shape[0]
    dtype = unit.dtype
    never_diffuse = jnp.full(n_outputs, jnp.inf, dtype)
    if isinstance(model, StateSpace):
        return _of_state_space(model, never_diffuse)
    if has_disturbance(model):
        return _of_disturbance(model, unit, gaps, slots, size)

    # Measurement noise alone, with one state that stays at zero.
    return NoiseModel(
        transition=jnp.zeros((1, 1, 1), dtype),
        shock=jnp.zeros((1, 1, n_outputs), dtype),
        observe=jnp.zeros((n_outputs, 1), dtype),
        direct=_measurement_root(model),
        root=jnp.zeros((1, 1), dtype),
        diffuse_sd=never_diffuse,
    )
