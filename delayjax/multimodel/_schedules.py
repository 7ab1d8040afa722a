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
from .._inference.findings import in_words
from .._inference.result import snapshot
from .._jax.arrays import as_floats, as_key, on_host, whole_number
from .._jax.programs import jit_with_static
from .._jax.trees import Skeleton, split_arrays
from ..linear._algebra import apply, cholesky, stationary
from ..linear._kalman import whiten
from ..linear._record import as_columns
from ._findings import check_particles
from ._particles import ParticleModel, fixed_lag

_POINTS = 16
"""How many equally likely points stand for the distribution of a hidden scheduling value."""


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


def _is_positive_semidefinite(matrix: np.ndarray) -> bool:
    if not np.allclose(matrix, matrix.T):
        return False
    round_off = 1e-6 * abs(matrix).max()
    return np.linalg.eigvalsh(matrix)[0] >= -round_off


def _covariance(value: npt.ArrayLike, name: str) -> Array:
    """A matrix, from itself or from variances."""
    matrix = jnp.atleast_1d(as_floats(value, name))
    if matrix.ndim == 1:
        matrix = jnp.diag(matrix)
    if matrix.shape != (len(matrix), len(matrix)):
        raise ValueError(f"{name} must be a square matrix or variances, got {matrix.shape}.")

    known = on_host(matrix)
    if known is not None and not _is_positive_semidefinite(np.asarray(known)):
        raise ValueError(f"{name} must be symmetric, with no negative eigenvalue.")
    return matrix


def _first(state: Array) -> Array:
    return state[0]


def _points_of_weighted_sum(weights: Array, mean: Array, covariance: Array) -> Array:
    """Normal quantiles of a weighted sum of each sample's state, scaled to its exact variance."""
    variance = apply(covariance, weights) @ weights
    sd = jnp.sqrt(jnp.maximum(variance, 0))
    quantiles = jax.scipy.special.ndtri((jnp.arange(_POINTS) + 0.5) / _POINTS)
    return (mean @ weights + sd * quantiles[:, None] / quantiles.std()).T


def _points_of_function(
    function: Callable[[Array], ArrayLike], mean: Array, covariance: Array
) -> Array:
    """The function at equally likely values of each sample's normal state."""
    # Opposite pairs of orthogonal draws have exactly the right mean and covariance.
    n_states = mean.shape[-1]
    draws = np.random.default_rng(0).normal(size=(_POINTS + n_states, n_states))
    orthonormal, _ = np.linalg.qr(draws)
    standardised = orthonormal * len(draws) ** 0.5
    paired = jnp.asarray(np.vstack([standardised, -standardised]))

    offsets = apply(cholesky(covariance)[:, None], paired)
    on_each_state = jnp.vectorize(lambda x: jnp.reshape(function(x), ()), signature="(n)->()")
    return on_each_state(mean[:, None] + offsets)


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

    Example:
        >>> valve = LinearSchedule(0.2, 0.8, 1, process_covariance=0.01, reading_covariance=0.2)
        >>> schedule = Readings(measured_flow, valve, inputs=set_point)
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
        n_states = len(process)
        if initial_covariance is not None:
            initial_covariance = _covariance(initial_covariance, "initial_covariance")
        self.system = linear.StateSpace(
            A,
            np.zeros(n_states) if B is None else B,
            C,
            D,
            Rww=process,
            Rvv=_covariance(reading_covariance, "reading_covariance"),
            x0=initial_mean,
            P0=initial_covariance,
        )
        self.initial_mean = None if initial_mean is None else self.system.x0

        if value is None:
            value = np.eye(n_states)[0]
        self.value = value if callable(value) else as_floats(value, "value").reshape(-1)
        if not callable(self.value) and self.value.size != n_states:
            raise ValueError(f"value has {self.value.size} weights for {n_states} states.")

    def _with_initial_state(self, readings: Array, inputs: Array) -> linear.StateSpace:
        """The system, with the defaults for its first state filled in."""
        system = self.system
        identity = jnp.eye(len(system.A))
        stationary_covariance = stationary(system.A, system.Rww)
        is_stable = jnp.isfinite(stationary_covariance).all()

        mean = self.initial_mean
        if mean is None:
            # The state at rest. Without stability the equation becomes x = 0.
            drive = is_stable * system.B @ inputs[0]
            mean = jnp.linalg.solve(identity - is_stable * system.A, drive)

        covariance = system.P0
        if covariance is None:
            # A standard deviation of ten times the state that would explain the largest reading
            largest_square = jnp.nanmax(readings**2) + system.Rvv.max()
            wide = 100 * largest_square / jnp.max(system.C**2) * identity
            covariance = jnp.where(is_stable, stationary_covariance, wide)

        return eqx.tree_at(
            lambda system: (system.x0, system.P0),
            system,
            replace=(mean, covariance),
            is_leaf=lambda node: node is None,
        )

    def _smooth(self, readings: Array, inputs: Array) -> Smoothed:
        system = self._with_initial_state(readings, inputs)
        states = linear.smooth(system, linear.Record(1, inputs, readings))
        if callable(self.value):
            return Smoothed(_points_of_function(self.value, states.mean, states.covariance))
        return Smoothed(_points_of_weighted_sum(self.value, states.mean, states.covariance))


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
        if log_likelihood is None:
            has_one_noise_model = reading is not None and reading_covariance is not None
        else:
            has_one_noise_model = reading is None and reading_covariance is None
        if not has_one_noise_model:
            raise ValueError("Give either reading and reading_covariance, or log_likelihood.")

        self.transition = transition
        self.reading = reading
        self.value = value or _first
        self.log_likelihood = log_likelihood
        self.key = as_key(snapshot(key))

        self.process_covariance = _covariance(process_covariance, "process_covariance")
        if reading_covariance is None:
            self.reading_covariance = None
        else:
            self.reading_covariance = _covariance(reading_covariance, "reading_covariance")

        self.initial_mean = as_floats(initial_mean, "initial_mean").reshape(-1)
        self.initial_covariance = _covariance(initial_covariance, "initial_covariance")
        if len(self.initial_covariance) != self.initial_mean.size:
            raise ValueError("initial_mean and initial_covariance differ in size.")

        self.particles = whole_number("particles", particles)
        self.lag = whole_number("lag", lag)

    def _log_density(self, readings: Array, state: Array, inputs: Array) -> Array:
        """Of one sample's readings given one particle's state, up to a constant."""
        present = ~jnp.isnan(readings)
        if self.log_likelihood is not None:
            total = jnp.sum(self.log_likelihood(readings, state, inputs))
            return jnp.where(present.any(), total, 0)

        assert self.reading is not None and self.reading_covariance is not None
        expected = jnp.ravel(jnp.asarray(self.reading(state, inputs)))
        if not expected.size == readings.size == len(self.reading_covariance):
            raise ValueError(
                f"Each sample has {readings.size} readings, but reading gives {expected.size} and "
                f"reading_covariance has {len(self.reading_covariance)}."
            )
        errors, _ = whiten(readings - expected, cholesky(self.reading_covariance), present)
        return -errors @ errors / 2

    def _next_state(self, state: Array, inputs: Array, noise: Array) -> Array:
        moved = jnp.ravel(jnp.asarray(self.transition(state, inputs, noise), state.dtype))
        if moved.size != state.size:
            raise ValueError(f"transition gives {moved.size} states, but there are {state.size}.")
        return moved

    def _smooth(self, readings: Array, inputs: Array) -> Smoothed:
        def draw_normal(key: Array, covariance: Array) -> Array:
            draws = jax.random.normal(key, (self.particles, len(covariance)))
            return apply(cholesky(covariance), draws)

        def advance(states: Array, k: Array, key: Array) -> Array:
            noise = draw_normal(key, self.process_covariance)
            return jax.vmap(self._next_state, in_axes=(0, None, 0))(states, inputs[k], noise)

        def log_likelihood(states: Array, k: Array) -> Array:
            of_each_particle = jax.vmap(self._log_density, in_axes=(None, 0, None))
            return of_each_particle(readings[k], states, inputs[k])

        initial_key, smoother_key = jax.random.split(self.key)
        model = ParticleModel(
            initial_states=self.initial_mean + draw_normal(initial_key, self.initial_covariance),
            advance=advance,
            log_likelihood=log_likelihood,
            value=jax.vmap(lambda state: jnp.reshape(self.value(state), ())),
        )
        points, effective_sizes = fixed_lag(
            model, smoother_key, samples=len(readings), lag=self.lag, points=_POINTS
        )
        return Smoothed(points, fewest_particles=effective_sizes.min())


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

        if inputs is None:
            input_matrix = on_host(model.system.B) if isinstance(model, LinearSchedule) else None
            if input_matrix is not None and input_matrix.any():
                raise ValueError("The schedule's model has a B, so Readings needs its inputs.")
            inputs = np.zeros(len(self.values))
        self.inputs = as_columns(inputs, "inputs")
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


def _read_known_values(schedule: npt.ArrayLike) -> Array:
    if isinstance(schedule, LinearSchedule | NonlinearSchedule | tuple):
        raise TypeError("schedule must be an array, or Readings(values, model, inputs).")
    values = as_columns(schedule, "schedule")
    if values.shape[1] > 1:
        raise ValueError(f"schedule must have one value for each sample, got {values.shape}.")
    return values


def smooth(schedule: Schedule) -> Smoothed:
    """The scheduling value at each sample, from `Readings` or from known values.

    The result can stand for the schedule in `fit` and in a fit's methods, which then need not
    smooth it again.

    Raises:
        ValueError: If the schedule's model gives NaN or infinity.

    Warns:
        UserWarning: If the particle smoother collapses.
    """
    if isinstance(schedule, Smoothed):
        return snapshot(schedule)
    if not isinstance(schedule, Readings):
        return Smoothed(_read_known_values(schedule))

    skeleton, arrays = split_arrays(schedule)
    smoothed = _smooth(skeleton, arrays)

    points = on_host(smoothed.points)
    if points is not None and not np.isfinite(points).all():
        first_bad = np.argmin(np.isfinite(points).all(axis=1))
        raise ValueError(
            f"The schedule's model gives NaN or infinity by sample {first_bad}. Check its "
            "functions and covariances."
        )

    fewest_particles = on_host(smoothed.fewest_particles)
    if fewest_particles is not None:
        for message in in_words(check_particles(fewest_particles)):
            warnings.warn(message, stacklevel=2)
    return smoothed
