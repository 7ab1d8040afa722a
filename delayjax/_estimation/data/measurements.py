"""`Data`: one experiment's measurements, checked and shaped like the model's output.

Its `from_` methods can attach a distribution, which robust objectives and noise studies need.
Values are checked only where they are known, so that `Data` can also be built under `jit`.
"""

from collections.abc import Mapping, Sequence
from functools import partial

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import numpy.typing as npt
from jaxtyping import Array, Bool, Float, PyTree

from ..._jax.arrays import as_floats, columns, has_complex
from ..._jax.transforms import known_value
from ..._jax.trees import Plain
from ..._solver import Layout
from . import distribution
from . import random_variables as variables
from .noise import Noise, stack
from .samples import REAL_MEASUREMENTS, Outputs, Samples


def _is_container(value: object) -> bool:
    """Dicts, and tuples of arrays, mirror an output that is a pytree. Lists are arrays."""
    if isinstance(value, tuple):
        return any(np.ndim(item) or _is_container(item) for item in value)
    return isinstance(value, Mapping | eqx.Module)


def _as_float_tree(values: PyTree[npt.ArrayLike], name: str) -> PyTree[Array]:
    """Measurements with every leaf a float array."""
    if name == "ys" and has_complex(values):
        raise TypeError(f"{name} is complex. {REAL_MEASUREMENTS}")
    return jax.tree.map(
        lambda leaf: as_floats(leaf, name), values, is_leaf=lambda node: not _is_container(node)
    )


def _first_index(mask: np.ndarray) -> list[int]:
    """Where a mask is first true, as a list, which prints like a subscript."""
    return np.argwhere(mask)[0].tolist()


def _read_times(ts: npt.ArrayLike) -> Array:
    times = as_floats(ts, "ts")
    if times.ndim != 1 or times.size == 0:
        raise ValueError(f"ts must be a 1-D array of times, got the shape {times.shape}.")
    known = known_value(times)
    if known is not None and not np.isfinite(known).all():
        raise ValueError(f"ts{_first_index(~np.isfinite(known))} is not finite. Drop that row.")
    return times


def _check_values(ts: Array, ys: Array) -> None:
    if ys.shape[:1] != ts.shape:
        hint = " Transpose it." if ys.shape[-1:] == ts.shape else ""
        raise ValueError(
            f"ys must have time on its first axis, but there are {ts.size} times and ys has the "
            f"shape {ys.shape}.{hint}"
        )
    known = known_value(ys)
    if known is not None and np.isinf(known).any():
        at = _first_index(np.isinf(known))
        raise ValueError(f"ys{at} is infinite. Use NaN for a missing value.")


def _shaped_like(ys: Array, given: Array, name: str) -> Array:
    """One number, or one for each time, output or value, with the shape of `ys`."""
    per_time = given.shape == ys.shape[:1] and ys.ndim > 1
    if per_time and given.shape == ys.shape[-1:] and given.size > 1:
        raise ValueError(
            f"{name} of shape {given.shape} could be per time or per output. Give it the shape "
            f"({given.size}, 1) or (1, {given.size})."
        )
    if per_time:
        given = jnp.expand_dims(given, range(1, ys.ndim))
    try:
        return given if given.shape == ys.shape else jnp.broadcast_to(given, ys.shape)
    except ValueError as error:
        raise ValueError(f"{name} has the shape {given.shape}, but ys has {ys.shape}.") from error


def _broadcast_sigma(sigma: Array, ys: Array) -> Array:
    """`sigma` with the shape of `ys`."""
    sigma = _shaped_like(ys, sigma, "sigma")
    known_sigma = known_value(sigma)
    known_ys = known_value(ys)
    if known_sigma is None or known_ys is None:
        return sigma

    is_valid = (known_sigma > 0) & np.isfinite(known_sigma)
    at_fault = ~is_valid & ~np.isnan(known_ys)  # a missing value needs no sigma
    if at_fault.any():
        at = _first_index(at_fault)
        raise ValueError(
            f"sigma{at} is {known_sigma[tuple(at)]:g}, but it must be positive and finite."
        )
    return sigma


def _broadcast_mask(given: Array, ys: Array, name: str) -> Array:
    """One output's mask of limits, as booleans with the shape of `ys`."""
    known = known_value(given)
    if known is not None:
        strays = known[~np.isin(known, (0, 1))]
        if strays.size:
            raise ValueError(
                f"{name} must be a mask of True and False, but it holds {strays[0]:g}. Put the "
                f"limit itself in ys, as in Data(ts, ys, {name}=ys == limit)."
            )

    mask = _shaped_like(ys, given, name) != 0
    lacks_limit = known_value(mask & jnp.isnan(ys))
    if lacks_limit is not None and lacks_limit.any():
        at = _first_index(lacks_limit)
        raise ValueError(f"{name}{at} is set, but ys{at} is NaN. Put the limit there.")
    return mask


def _read_mask(mask: PyTree[npt.ArrayLike] | None, ys: Outputs, name: str) -> PyTree[Array] | None:
    """A mask of limits of detection, shaped like `ys`. A dict may leave out outputs."""
    if mask is None:
        return None
    if ys is None:
        raise ValueError(f"{name} was given without ys.")
    if isinstance(mask, Mapping) and isinstance(ys, Mapping):
        unknown = [key for key in mask if key not in ys]
        if unknown:
            raise ValueError(f"{name} names the output {unknown[0]!r}, but ys has only {list(ys)}.")
        mask = dict.fromkeys(ys, False) | dict(mask)

    for_each_output = jax.tree.broadcast(_as_float_tree(mask, name), ys)
    return jax.tree.map(partial(_broadcast_mask, name=name), for_each_output, ys)


def _refuse_both_limits(below: PyTree[Array], above: PyTree[Array]) -> None:
    both = known_value(columns(below) & columns(above))
    if both is not None and both.any():
        row, _ = _first_index(both)
        raise ValueError(f"Row {row} is marked both below and above.")


def _in_own_rows(outputs: Sequence[Array]) -> list[Array]:
    """Each output with rows for the times of all in turn, and NaN in those of the others."""
    n_rows = sum(len(values) for values in outputs)
    padded = []
    start = 0
    for values in outputs:
        stop = start + len(values)
        missing = jnp.full((n_rows, *values.shape[1:]), jnp.nan)
        padded.append(missing.at[start:stop].set(values))
        start = stop
    return padded


def _replicated(samples: Array) -> tuple[Array, Array]:
    """The mean of replicates, and their flat deviations from it."""
    if samples.ndim < 2 or len(samples) < 2:
        raise ValueError(
            "samples needs two replicates or more on its first axis and time on its second, but "
            f"its shape is {samples.shape}."
        )
    known = known_value(samples)
    if known is not None:
        is_missing = np.isnan(known)
        missing_in_some_only = is_missing & ~is_missing.all(axis=0)
        if missing_in_some_only.any():
            at = _first_index(missing_in_some_only)
            raise ValueError(
                f"samples{at} is NaN, but other replicates have a value there. Drop that "
                "replicate, fill the gap, or make that value NaN in all of them."
            )

    # Two passes keep the deviations exact when the mean is large.
    offsets = samples - samples[:1]
    centre = offsets.mean(axis=0)
    n_replicates, n_times = samples.shape[:2]
    deviations = (offsets - centre).reshape(n_replicates, n_times, -1)
    return samples[0] + centre, deviations


def _normal_with(mean: Array, covariance: Array) -> Noise:
    """The normal noise of this mean, with variances, or with a covariance of all its values."""
    if covariance.shape in ((), mean.shape):
        known = known_value(covariance)
        if known is not None and not (known[~np.isnan(known)] >= 0).all():
            raise ValueError(
                f"The covariance is indefinite: it has the variance {np.nanmin(known):g}."
            )
        return variables.normal(mean, jnp.sqrt(covariance))

    if covariance.shape not in (mean.shape + mean.shape, (mean.size, mean.size)):
        raise ValueError(
            f"covariance must be one variance, variances of the mean's shape {mean.shape}, or a "
            f"matrix of shape {(mean.size, mean.size)}; got the shape {covariance.shape}."
        )
    present = ~jnp.isnan(mean).ravel()
    both_present = present[:, None] & present[None]
    matrix = jnp.where(both_present, covariance.reshape(mean.size, -1), 0)
    mixed = distribution.square_root(matrix) @ variables.normal(size=mean.size)
    return mixed.reshape(mean.shape) + mean


class Data(Plain):
    """Measurements of a model's output.

    Args:
        ts: The sample times, in any order; they may repeat.
        ys: The measurements, with time first and then the shape of the model's output. NaN is a
            missing value. `Cost` needs none.
        sigma: Their standard deviations: one number, or one for each time, output or value.
            Without it, the noise level is estimated from the residuals.
        below: True where the measurement was below a limit of detection, which `ys` then holds.
            It is shaped like `sigma`. Only a `Likelihood` can fit such data.
        above: The same for an upper limit.
        name: What reports and plots call this experiment, such as a subject's code.

    Raises:
        ValueError: If shapes don't agree, or a number is out of range.

    Example:
        >>> data = dj.Data([1, 2, 4, 8], [5.1, np.nan, 2.2, 0.6], sigma=0.1)
    """

    ts: Float[Array, " times"]
    ys: PyTree[Float[Array, "times ..."]] | None
    sigma: PyTree[Float[Array, "times ..."]] | None
    below: PyTree[Bool[Array, "times ..."]] | None
    above: PyTree[Bool[Array, "times ..."]] | None
    name: str | None = eqx.field(static=True)
    _distribution: distribution.Distribution | None = eqx.field(repr=False)

    def __init__(
        self,
        ts: npt.ArrayLike,
        ys: PyTree[npt.ArrayLike] | None = None,
        sigma: PyTree[npt.ArrayLike] | None = None,
        *,
        below: PyTree[npt.ArrayLike] | None = None,
        above: PyTree[npt.ArrayLike] | None = None,
        name: str | None = None,
    ) -> None:
        self.ts = _read_times(ts)
        if ys is None and sigma is not None:
            raise ValueError("sigma was given without ys.")
        self.ys = None if ys is None else _as_float_tree(ys, "ys")
        for leaf in jax.tree.leaves(self.ys):
            _check_values(self.ts, leaf)

        if sigma is not None:
            for_each_output = jax.tree.broadcast(_as_float_tree(sigma, "sigma"), self.ys)
            sigma = jax.tree.map(_broadcast_sigma, for_each_output, self.ys)
        self.sigma = sigma

        self.below = _read_mask(below, self.ys, "below")
        self.above = _read_mask(above, self.ys, "above")
        if self.below is not None and self.above is not None:
            _refuse_both_limits(self.below, self.above)

        self.name = None if name is None else str(name)
        self._distribution = None

    @staticmethod
    def from_outputs(
        outputs: Sequence[Sequence[npt.ArrayLike]] | Mapping[str, Sequence[npt.ArrayLike]],
    ) -> "Data":
        """Measurements in which each output has its own times.

        Args:
            outputs: `(ts, ys)` or `(ts, ys, sigma)` for each output: in a list if the model's
                output is a vector, or in a dict if it is a dict.
        """
        entries = list(outputs.values() if isinstance(outputs, Mapping) else outputs)
        are_valid = all(
            isinstance(entry, tuple | list) and len(entry) in (2, 3) for entry in entries
        )
        if not entries or not are_valid:
            raise TypeError("from_outputs needs (ts, ys) or (ts, ys, sigma) for each output.")

        parts = [Data(*entry) for entry in entries]
        sigmas = [part.sigma for part in parts if part.sigma is not None]
        if 0 < len(sigmas) < len(parts):
            raise ValueError("Some outputs have a sigma and some don't. Give it for all or none.")

        def joined(arrays: list) -> Outputs:
            padded = _in_own_rows(arrays)
            if isinstance(outputs, Mapping):
                return dict(zip(outputs, padded, strict=True))
            return columns(padded)

        ts = jnp.concatenate([part.ts for part in parts])
        ys = joined([part.ys for part in parts])
        return Data(ts, ys, joined(sigmas) if sigmas else None)

    @staticmethod
    def from_replicates(ts: npt.ArrayLike, samples: PyTree[npt.ArrayLike]) -> "Data":
        """Repeated measurements, as the distribution that makes each replicate equally likely.

        `samples` has the replicates on its first axis and time on its second. `ys` is their mean.
        """
        leaves, structure = jax.tree.flatten(_as_float_tree(samples, "samples"))
        for leaf in leaves:
            if leaf.ndim > 1 and leaf.shape[1] != np.size(ts):
                raise ValueError(
                    f"samples must have replicates on its first axis and the {np.size(ts)} times "
                    f"on its second, but its shape is {leaf.shape}."
                )

        means, deviations = zip(*map(_replicated, leaves), strict=True)
        n_replicates = len(leaves[0])
        flat_deviations = jnp.concatenate(deviations, axis=2).reshape(n_replicates, -1)
        data = Data(ts, structure.unflatten(means))
        return data._with_distribution(distribution.of_replicates(flat_deviations))

    @staticmethod
    def from_noise(ts: npt.ArrayLike, noise: PyTree[Noise]) -> "Data":
        """Measurements distributed as a `dj.noise` model shaped like `ys`, or a dict of them."""
        leaves, structure = jax.tree.flatten(noise, is_leaf=lambda node: isinstance(node, Noise))
        if not leaves or not all(isinstance(leaf, Noise) for leaf in leaves):
            raise TypeError(f"noise must be built from delayjax.noise, got {type(noise).__name__}.")
        data = Data(ts, structure.unflatten([leaf.mean for leaf in leaves]))
        return data._with_distribution(distribution.of_noise(stack(leaves)))

    @staticmethod
    def from_moments(
        ts: npt.ArrayLike,
        mean: npt.ArrayLike,
        covariance: npt.ArrayLike,
        square_covariance: npt.ArrayLike | None = None,
        square_variance: npt.ArrayLike | None = None,
    ) -> "Data":
        """Measurements known by their moments. Below, d is their deviation from the mean.

        Args:
            ts: The sample times.
            mean: An array with time first.
            covariance: One variance, variances shaped like `mean`, or the covariance matrix of
                `mean.ravel()`. It may be singular.
            square_covariance: Cov(d, |d|^2), shaped like `mean`. By default zero, as for a normal.
            square_variance: Var |d|^2. By default that of a normal.

        Raises:
            ValueError: If no distribution has these moments.
        """
        mean = as_floats(mean, "mean")
        normal = _normal_with(mean, as_floats(covariance, "covariance"))
        data = Data.from_noise(ts, normal)
        if square_covariance is None and square_variance is None:
            return data

        if square_covariance is not None:
            square_covariance = as_floats(square_covariance, "square_covariance")
            if square_covariance.size != mean.size:
                raise ValueError(f"square_covariance must have the mean's shape {mean.shape}.")
            square_covariance = jnp.where(jnp.isnan(mean).ravel(), 0, square_covariance.ravel())
        if square_variance is not None:
            square_variance = as_floats(square_variance, "square_variance").reshape(())

        stated = distribution.with_higher_moments(
            data._distribution, square_covariance, square_variance
        )
        return data._with_distribution(stated)

    def _with_distribution(self, moments: distribution.Distribution) -> "Data":
        known = known_value(moments.trace + moments.rest)
        if known is not None and not np.isfinite(known):
            raise ValueError("The measurements' moments are not finite.")
        return eqx.tree_at(
            lambda data: data._distribution, self, moments, is_leaf=lambda node: node is None
        )

    def _censoring(self) -> Array | None:
        """-1 for a value below its limit, 1 for one above, and else 0. None without masks."""
        if self.below is None and self.above is None:
            return None

        def as_numbers(mask: PyTree[Array] | None) -> Array | int:
            return 0 if mask is None else columns(mask).astype(self.ts.dtype)

        return jnp.subtract(as_numbers(self.above), as_numbers(self.below))

    def _samples(self) -> Samples:
        """The measurements with a column for each output, as objectives take them."""
        ys = None if self.ys is None else columns(self.ys)
        sigma = None if self.sigma is None else columns(self.sigma)
        return Samples(self.ts, ys, sigma, self._distribution, self._censoring())

    def _layout(self) -> Layout:
        leaves, structure = jax.tree.flatten(self.ys)
        return Layout(structure, tuple(leaf.shape[1:] for leaf in leaves))
