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
from ._elements import Element
from ._models import Model, StateSpace, noise_slots, paths
from ._noise import noise_model
from ._response import held_input_flow, samples_above, samples_below


class _SampledElement(NamedTuple):
    """x+ = a x + b v and y = c x + d v, where v holds the inputs u_k, u_(k-1), ..."""

    a: Float[Array, "n n"]
    b: Float[Array, "n memory+1"]
    c: Float[Array, " n"]
    d: Float[Array, " memory+1"]


class _SampledPlant(NamedTuple):
    """x+ = a x + b u and y = c x + d u. The state is that of each element, and the past inputs."""

    a: Float[Array, "n n"]
    b: Float[Array, "n inputs"]
    c: Float[Array, "outputs n"]
    d: Float[Array, "outputs inputs"]


def _sampled_element(element: Element, dt: Array, memory: int) -> _SampledElement:
    """One element in discrete time, with its dead time spread over `memory` past inputs."""
    system = element._realise(dt)
    size = len(system.a)
    delay = element.dead_time / dt
    whole = samples_below(delay)
    ages = np.arange(memory + 1)

    # The newer of two inputs acts over the step's last part, and the older over the rest.
    spans = jnp.stack([jnp.ones_like(delay), whole + 1 - delay])
    whole_step, last_part = held_input_flow(system, spans)
    of_newer = last_part[:, size:]
    of_older = whole_step[:, size:] - of_newer
    b = of_newer * (ages == whole) + of_older * (ages == whole + 1)

    direct = 0 if system.d is None else system.d
    return _SampledElement(
        a=whole_step[:, :size],
        b=jnp.where(whole < memory, b, jnp.nan),
        c=system.c,
        d=direct * (ages == samples_above(delay)),
    )


def _sampled_plant(model: Model, dt: Array, memory: int) -> _SampledPlant:
    n_outputs, n_inputs = model.shape

    # The matrices of each element, in terms of all outputs and of the inputs of all ages.
    transitions = []
    input_matrices = []
    readers = []
    directs = []
    for i, j, element in paths(model._plant()):
        sampled = _sampled_element(element, dt, memory)
        own_input = jnp.eye(n_inputs)[j]
        own_output = jnp.eye(n_outputs)[:, i : i + 1]
        transitions.append(sampled.a)
        input_matrices.append(jnp.kron(sampled.b, own_input))
        readers.append(own_output * sampled.c)
        directs.append(own_output * jnp.kron(sampled.d, own_input))
    direct = jnp.sum(jnp.stack(directs), axis=0)

    # The past inputs are a shift register. So the columns for the present input go to b and d, and
    # those for the past ones to a and c.
    n_stored = memory * n_inputs
    from_inputs = jnp.concatenate([*input_matrices, jnp.eye(n_stored, n_stored + n_inputs)])
    from_elements = jnp.pad(block_diag(*transitions), ((0, n_stored), (0, 0)))
    return _SampledPlant(
        a=jnp.hstack([from_elements, from_inputs[:, n_inputs:]]),
        b=from_inputs[:, :n_inputs],
        c=jnp.hstack([*readers, direct[:, n_inputs:]]),
        d=direct[:, :n_inputs],
    )


def _memory(model: Model, dt: float, max_dead_time: float | None) -> int:
    """How many past inputs the state must hold for the longest dead time."""
    known = on_host([path.element.dead_time for path in paths(model._plant())])
    if known is None and max_dead_time is None:
        raise ValueError("Under jit or vmap, give max_dead_time: it sets the number of states.")

    needed = 0.0 if known is None else float(np.max(known, initial=0))
    if max_dead_time is not None and not needed <= max_dead_time:
        raise ValueError(f"max_dead_time is {max_dead_time:g}, but a dead time is {needed:g}.")

    longest = needed if max_dead_time is None else max_dead_time
    # The small addition keeps round-off from taking a whole number of samples for one less.
    return int(longest / dt + 1e-6) + 1


def realise(model: Model, dt: float, max_dead_time: float | None = None) -> StateSpace:
    """The exact state-space model for inputs that are held for `dt`, starting at rest.

    Its u and y are departures from `operating_input`, and from `offset` plus any `drift`. Its
    states are those of the plant, the past inputs that a dead time of up to `max_dead_time` needs,
    and those of the disturbance. An integrating disturbance starts with a very large variance. The
    matrices can be differentiated with respect to any parameter, the dead times included.

    Raises:
        ValueError: If a dead time exceeds `max_dead_time`, or that is missing under `jit`.
    """
    if not isinstance(model, Model) or not 0 < dt < np.inf:
        raise ValueError(f"realise needs a linear.Model and a positive dt; got dt = {dt!r}.")
    unit = as_floats(dt, "dt")
    plant = _sampled_plant(model, unit, _memory(model, dt, max_dead_time))
    slots = noise_slots(model, dt)
    noise = noise_model(model, unit, gaps=jnp.ones(1), slots=slots, size=jnp.ones(model.shape[0]))

    # The noise's states follow the plant's, which get no noise.
    n_plant = len(plant.a)
    n_noise = len(noise.root)
    shock = jnp.pad(noise.shock[0], ((n_plant, 0), (0, 0)))
    root = jnp.pad(noise.root, ((n_plant, 0), (0, 0)))
    start = model.initial_state
    if start is not None:
        start = jnp.pad(start, (0, n_plant + n_noise - len(start)))

    return StateSpace(
        A=block_diag(plant.a, noise.transition[0]),
        B=jnp.pad(plant.b, ((0, n_noise), (0, 0))),
        C=jnp.hstack([plant.c, noise.observe]),
        D=plant.d,
        Rww=shock @ shock.T,
        Rvv=noise.direct @ noise.direct.T,
        x0=start,
        P0=root @ root.T,
        dt=dt,
    )
