"""`realise`: a model of transfer functions as one discrete state-space model.

It is for users who need the matrices, as `smooth` does. Fitting a `Model` never forms them, because
here each sample of dead time costs a state.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import block_diag
from jaxtyping import Array, Float

from .._jax.arrays import as_floats, on_host
from ._algebra import flow
from ._elements import Element
from ._models import Model, StateSpace, noise_slots, paths
from ._noise import noise_model
from ._response import time_tolerance, with_held_input


class _SampledElement(NamedTuple):
    """x+ = a x + b v and y = c x + d v, where v holds the inputs u_k, u_(k-1), ..."""

    a: Float[Array, "n n"]
    b: Float[Array, "n memory+1"]
    c: Float[Array, " n"]
    d: Float[Array, " memory+1"]


def _sampled(element: Element, unit: Array, memory: int) -> _SampledElement:
    """One element in discrete time, with its dead time spread over `memory` past inputs."""
    system = element._realise(unit)
    delay = element.dead_time / unit
    whole = jnp.floor(delay + time_tolerance(delay))
    size = len(system.a)
    lags = np.arange(memory + 1)
    spans = jnp.stack([jnp.ones_like(delay), whole + 1 - delay])
    step, late = flow(with_held_input(system), spans)[0][:, :size]
    # The newer of two inputs acts over the step's last part, and the older over the rest.
    pushes = late[:, size:] * (lags == whole) + (step - late)[:, size:] * (lags == whole + 1)
    direct = (0 if system.d is None else system.d) * (
        lags == jnp.ceil(delay - time_tolerance(delay))
    )
    return _SampledElement(
        step[:, :size], jnp.where(whole < memory, pushes, jnp.nan), system.c, direct
    )


def _memory(model: Model, dt: float, longest: float | None) -> int:
    """How many past inputs the state must hold for the longest dead time."""
    known = on_host([element.dead_time for *_, element in paths(model._plant())])
    if known is None and longest is None:
        raise ValueError("Under jit or vmap, give max_dead_time: it sets the number of states.")
    needed = 0.0 if known is None else float(np.max(known, initial=0))
    if longest is not None and not needed <= longest:
        raise ValueError(f"max_dead_time is {longest:g}, but a dead time is {needed:g}.")
    return int((needed if longest is None else longest) / dt + 1e-6) + 1


def realise(model: Model, dt: float, max_dead_time: float | None = None) -> StateSpace:
    """The exact state-space model for inputs that are held for `dt`, starting at rest.

    Its u and y are departures from `operating_input`, and from `offset` plus any `drift`. Its
    states are those of the plant, the past inputs that a dead time of up to `max_dead_time` needs,
    and those of the disturbance. An integrating disturbance starts with a very large variance. The
    matrices can be differentiated by any parameter, the dead times included.
    """
    if not isinstance(model, Model) or not 0 < dt < np.inf:
        raise ValueError(f"realise needs a linear.Model and a positive dt; got dt = {dt!r}.")
    unit = as_floats(dt, "dt")
    outputs, inputs = model.shape
    memory = _memory(model, dt, max_dead_time)
    parts = []
    for i, j, element in paths(model._plant()):
        path = _sampled(element, unit, memory)
        own = jnp.eye(inputs)[j]
        fed = jnp.eye(outputs)[:, i : i + 1]
        parts.append((path.a, jnp.kron(path.b, own), fed * jnp.kron(path.d, own), fed * path.c))
    transitions, pushes, directs, readers = zip(*parts, strict=True)
    pushes = jnp.concatenate(pushes)
    direct = jnp.sum(jnp.stack(directs), axis=0)
    n = len(pushes)
    stored = memory * inputs
    weights = jnp.concatenate([pushes, jnp.eye(stored, stored + inputs)])
    plant = jnp.hstack(
        [jnp.pad(block_diag(*transitions), ((0, stored), (0, 0))), weights[:, inputs:]]
    )
    noise = noise_model(model, unit, jnp.ones(1), noise_slots(model, dt), jnp.ones(outputs))
    shock, root = (jnp.pad(m, ((n + stored, 0), (0, 0))) for m in (noise.shock[0], noise.root))
    start = model.initial_state
    return StateSpace(
        block_diag(plant, noise.transition[0]),
        jnp.pad(weights[:, :inputs], ((0, len(noise.root)), (0, 0))),
        jnp.hstack([*readers, direct[:, inputs:], noise.observe]),
        direct[:, :inputs],
        Rww=shock @ shock.T,
        Rvv=noise.direct @ noise.direct.T,
        x0=None if start is None else jnp.pad(start, (0, len(root) - n)),
        P0=root @ root.T,
        dt=dt,
    )
