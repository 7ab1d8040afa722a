"""The scheduling variable: known, or hidden behind a model and noisy readings.

`smooth` turns either into a few equally likely values for each sample, which is all that the fit
sees. A linear model uses the Kalman smoother of `linear`, and a nonlinear one `_particles`.
"""

import warnings
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import numpy.typing as npt
from jaxtyping import Array, ArrayLike, Float

from .. import linear
from .._inference.result import snapshot
from .._jax.arrays import as_floats, as_key, on_host, whole_number
from .._jax.programs import jit_with_static
from .._jax.trees import Skeleton, split_arrays
from ..linear._algebra import apply, cholesky, stationary
from ..linear._kalman import whiten
from ..linear._record import as_columns
from ._particles import ParticleModel, fixed_lag

_POINTS = 16
"""How many equally likely points stand for the distribution of a hidden scheduling value."""

FEWEST_PARTICLES = 5
"""With fewer effective particles at some sample, the smoother counts as collapsed."""

COLLAPSE = (
    "The particle smoother all but collapsed at some sample, so its values there are unreliable. "
    "Check the schedule's model against the readings, or use more particles."
)


class Smoothed(NamedTuple):
    """What is known of the scheduling value at each sample, as equally likely points."""

    points: Float[Array, "samples points"]
    fewest_particles: Array | float = np.inf
    """The least effective number of particles at any sample."""

    @property
    def mean(self) -> Float[Array, " samples"]:
        return self.points.mean(axis=-1)

    @property
    def sd(self) -> Float[Array, " samples"]:
        return self.points.std(axis=-1)


def _covariance(value: npt.ArrayLike, name: str) -> Array:
    """A matrix, from itself or from variances."""
    matrix = jnp.atleast_1d(as_floats(value, name))
    matrix = jnp.diag(matrix) if matrix.ndim == 1 else matrix
    if matrix.shape != (len(matrix),) * 2:
        raise ValueError(f"{name} must be a square matrix or variances, got {matrix.shape}.")
    if (known := on_host(matrix)) is not None:
        symmetric = np.allclose(known, known.T)
        if not (symmetric and np.linalg.eigvalsh(known)[0] >= -1e-6 * abs(known).max()):
            raise ValueError(f"{name} must be symmetric, with no negative eigenvalue.")
    return matrix


def _first(state: Array) -> Array:
    return state[0]


class LinearSchedule(eqx.Module):
    """x_k = A x_(k-1) + B u_(k-1) + noise, read as C x_k + D u_k + noise.

    Args:
        A: And `B`, `C` and `D`: matrices, or numbers for one state. `B` is None without an input.
        process_covariance: A matrix or variances, and so are the other covariances.
        reading_covariance: Of the readings' noise.
        value: The scheduling value: weights of the state, or a function of it. By default it is
            the first state.
        initial_mean: By default the rest at the first input, or zero if `A` isn't stable.
        initial_covariance: By default the stationary one, or a very wide one.
    """

    system: linear.StateSpace
    value: Array | Callable[[Array], ArrayLike]
    initial_mean: Array | None

    def __init__(
        self,
        A: npt.ArrayLike,
        B: npt.ArrayLike | None,
        C: npt.ArrayLike,
        D: npt.ArrayLike | None = None,
        *,
        process_covariance: npt.ArrayLike,
        reading_covariance: npt.ArrayLike,
        value: npt.ArrayLike | Callable[[Array], ArrayLike] | None = None,
        initial_mean: npt.ArrayLike | None = None,
        initial_covariance: npt.ArrayLike | None = None,
    ) -> None:
        process = _covariance(process_covariance, "process_covariance")
        if initial_covariance is not None:
            initial_covariance = _covariance(initial_covariance, "initial_covariance")
        self.system = linear.StateSpace(
            A,
            np.zeros(len(process)) if B is None else B,
            C,
            D,
            Rww=process,
            Rvv=_covariance(reading_covariance, "reading_covariance"),
            x0=initial_mean,
            P0=initial_covariance,
        )
        value = np.eye(len(process))[0] if value is None else value
        self.value = value if callable(value) else as_floats(value, "value").reshape(-1)
        if not callable(self.value) and self.value.size != len(process):
            raise ValueError(f"value has {self.value.size} weights for {len(process)} states.")
        self.initial_mean = None if initial_mean is None else self.system.x0

    def _started(self, readings: Array, inputs: Array) -> linear.StateSpace:
        """The system, with the defaults for its first state filled in."""
        system = self.system
        identity = jnp.eye(len(self.system.A))
        settled = stationary(system.A, system.Rww)
        stable = jnp.isfinite(settled).all()
        reach = jnp.nanmax(readings**2) + system.Rvv.max()
        rest = jnp.linalg.solve(identity - stable * system.A, stable * system.B @ inputs[0])
        wide = jnp.where(stable, settled, 100 * reach / jnp.max(system.C**2) * identity)
        start = rest if self.initial_mean is None else self.initial_mean
        first = start, wide if system.P0 is None else system.P0
        return eqx.tree_at(lambda s: (s.x0, s.P0), system, first, is_leaf=lambda n: n is None)

    def _smooth(self, readings: Array, inputs: Array) -> Smoothed:
        states = linear.smooth(self._started(readings, inputs), linear.Record(1, inputs, readings))
        if not callable(self.value):
            sd = jnp.sqrt(jnp.maximum(apply(states.covariance, self.value) @ self.value, 0))
            quantiles = jax.scipy.special.ndtri((jnp.arange(_POINTS) + 0.5) / _POINTS)
            return Smoothed(
                (states.mean @ self.value + sd * quantiles[:, None] / quantiles.std()).T
            )
        draws = np.random.default_rng(0).normal(
            size=(_POINTS + len(self.system.A), len(self.system.A))
        )
        # Opposite pairs of orthogonal draws have exactly the right mean and covariance.
        draws = np.linalg.qr(draws)[0] * len(draws) ** 0.5
        offsets = apply(
            cholesky(states.covariance)[:, None], jnp.asarray(np.vstack([draws, -draws]))
        )
        value = self.value
        scalar = jnp.vectorize(lambda x: jnp.reshape(value(x), ()), signature="(n)->()")
        return Smoothed(scalar(states.mean[:, None] + offsets))


class NonlinearSchedule(eqx.Module):
    """x_k = transition(x_(k-1), u_(k-1), noise), read as reading(x_k, u_k) + noise.

    The functions take and give vectors, and are written in `jax.numpy`.

    Args:
        transition: Its third argument is normal, with `process_covariance`.
        reading: The readings without their noise, which has `reading_covariance`.
        value: The scheduling value, as a function of the state; by default its first entry.
        initial_mean: Of the first state, which is normal with `initial_covariance`.
        log_likelihood: For noise that isn't added, a function `(readings, x, u)` to use in place of
            `reading` and its covariance.
        particles: How many the smoother has.
        lag: How many later readings it uses for each value.
        key: A random key or a seed.
    """

    transition: Callable[[Array, Array, Array], npt.ArrayLike]
    reading: Callable[[Array, Array], npt.ArrayLike] | None
    value: Callable[[Array], ArrayLike]
    log_likelihood: Callable[[Array, Array, Array], ArrayLike] | None
    process_covariance: Array
    reading_covariance: Array | None
    initial_mean: Array
    initial_covariance: Array
    key: Array
    particles: int = eqx.field(static=True)
    lag: int = eqx.field(static=True)

    def __init__(
        self,
        transition: Callable[[Array, Array, Array], npt.ArrayLike],
        reading: Callable[[Array, Array], npt.ArrayLike] | None = None,
        value: Callable[[Array], ArrayLike] | None = None,
        *,
        process_covariance: npt.ArrayLike,
        reading_covariance: npt.ArrayLike | None = None,
        initial_mean: npt.ArrayLike,
        initial_covariance: npt.ArrayLike,
        log_likelihood: Callable[[Array, Array, Array], ArrayLike] | None = None,
        particles: int = 2000,
        lag: int = 20,
        key: ArrayLike = 0,
    ) -> None:
        if {reading is None, reading_covariance is None} != {log_likelihood is not None}:
            raise ValueError("Give either reading and reading_covariance, or log_likelihood.")
        self.transition = transition
        self.reading = reading
        self.value = value or _first
        self.log_likelihood = log_likelihood
        self.key = as_key(snapshot(key))
        self.process_covariance = _covariance(process_covariance, "process_covariance")
        self.reading_covariance = (
            None
            if reading_covariance is None
            else _covariance(reading_covariance, "reading_covariance")
        )
        self.initial_mean = as_floats(initial_mean, "initial_mean").reshape(-1)
        self.initial_covariance = _covariance(initial_covariance, "initial_covariance")
        if len(self.initial_covariance) != self.initial_mean.size:
            raise ValueError("initial_mean and initial_covariance differ in size.")
        self.particles = whole_number("particles", particles)
        self.lag = whole_number("lag", lag)

    def _weigh(self, readings: Array, state: Array, inputs: Array) -> Array:
        present = ~jnp.isnan(readings)
        if self.log_likelihood is not None:
            return jnp.where(
                present.any(), jnp.sum(self.log_likelihood(readings, state, inputs)), 0
            )
        assert self.reading is not None and self.reading_covariance is not None
        expected = jnp.ravel(jnp.asarray(self.reading(state, inputs)))
        if not expected.size == readings.size == len(self.reading_covariance):
            raise ValueError(
                f"Each sample has {readings.size} readings, but reading gives {expected.size} and "
                f"reading_covariance has {len(self.reading_covariance)}."
            )
        errors = whiten(readings - expected, cholesky(self.reading_covariance), present)[0]
        return -errors @ errors / 2

    def _move(self, state: Array, inputs: Array, noise: Array) -> Array:
        moved = jnp.ravel(jnp.asarray(self.transition(state, inputs, noise), state.dtype))
        if moved.size != state.size:
            raise ValueError(f"transition gives {moved.size} states, but there are {state.size}.")
        return moved

    def _smooth(self, readings: Array, inputs: Array) -> Smoothed:
        def normal(key: Array, covariance: Array) -> Array:
            draws = jax.random.normal(key, (self.particles, len(covariance)))
            return apply(cholesky(covariance), draws)

        def advance(states: Array, k: Array, key: Array) -> Array:
            noise = normal(key, self.process_covariance)
            return jax.vmap(self._move, (0, None, 0))(states, inputs[k], noise)

        def weigh(states: Array, k: Array) -> Array:
            return jax.vmap(self._weigh, (None, 0, None))(readings[k], states, inputs[k])

        opening, later = jax.random.split(self.key)
        first = self.initial_mean + normal(opening, self.initial_covariance)
        value = jax.vmap(lambda state: jnp.reshape(self.value(state), ()))
        points, effective = fixed_lag(
            ParticleModel(first, advance, weigh, value),
            later,
            samples=len(readings),
            lag=self.lag,
            points=_POINTS,
        )
        return Smoothed(points, effective.min())


class Readings(eqx.Module):
    """Noisy readings of a hidden scheduling variable.

    Args:
        values: One reading for each sample, or a row of them. NaN is a missing one.
        model: A `LinearSchedule` or a `NonlinearSchedule`.
        inputs: That model's own input, likewise, if it has one.
    """

    values: Float[Array, "samples readings"]
    model: LinearSchedule | NonlinearSchedule
    inputs: Float[Array, "samples inputs"]

    def __init__(
        self,
        values: npt.ArrayLike,
        model: LinearSchedule | NonlinearSchedule,
        inputs: npt.ArrayLike | None = None,
    ) -> None:
        if not isinstance(model, LinearSchedule | NonlinearSchedule):
            raise TypeError(f"model must be a LinearSchedule or a NonlinearSchedule: {model!r}.")
        self.values = as_columns(values, "readings", gaps=True)
        self.model = model
        driven = on_host(model.system.B) if isinstance(model, LinearSchedule) else None
        if inputs is None and driven is not None and driven.any():
            raise ValueError("The schedule's model has a B, so Readings needs its inputs.")
        self.inputs = as_columns(np.zeros(len(self.values)) if inputs is None else inputs, "inputs")
        if len(self.inputs) != len(self.values):
            raise ValueError(
                f"There are {len(self.values)} readings but {len(self.inputs)} inputs."
            )


Schedule = npt.ArrayLike | Readings | Smoothed
"""The scheduling variable as a user gives it: known values, readings, or smoothed already."""


@jit_with_static(1)
def _smooth(skeleton: Skeleton, arrays: list[ArrayLike]) -> Smoothed:
    readings: Readings = skeleton.fill(arrays)
    return readings.model._smooth(readings.values, readings.inputs)


def smooth(schedule: Schedule) -> Smoothed:
    """The scheduling value at each sample, from `Readings` or from known values."""
    if isinstance(schedule, Smoothed):
        return snapshot(schedule)
    if not isinstance(schedule, Readings):
        if isinstance(schedule, LinearSchedule | NonlinearSchedule | tuple):
            raise TypeError("schedule must be an array, or Readings(values, model, inputs).")
        if (known := as_columns(schedule, "schedule")).shape[1] > 1:
            raise ValueError(f"schedule must have one value for each sample, got {known.shape}.")
        return Smoothed(known)
    smoothed = _smooth(*split_arrays(schedule))
    if (points := on_host(smoothed.points)) is not None and not np.isfinite(points).all():
        raise ValueError(
            f"The schedule's model gives NaN or infinity by sample "
            f"{np.argmin(np.isfinite(points).all(axis=1))}. Check its functions and covariances."
        )
    if (fewest := on_host(smoothed.fewest_particles)) is not None and fewest < FEWEST_PARTICLES:
        warnings.warn(COLLAPSE, stacklevel=2)
    return smoothed
