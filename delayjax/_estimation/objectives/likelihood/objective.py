"""`Likelihood`: the negative log-likelihood of the measurements, as an objective.

The model's parameters and the noise parameters are fitted together, by Fisher's method of scoring.
Standard errors come from the observed information, with the outputs linearised at the estimates.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import ClassVar, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PyTree

from ...._inference.findings import Finding
from ...._inference.report import name_list, number
from ...._inference.residuals import Remedies
from ...._jax.arrays import array_module, columns, on_host, padded_size
from ...._optimize.criterion import Point
from ...._solver import Layout
from ...data.measurements import Data
from ...data.samples import Matrix, Outputs, RandomSamples, Samples, output_names, previous_rows
from ...predictors.interface import Linearised
from .. import advice
from ..interface import BandEdges, CovarianceScale, NoiseParameter, Objective, Optimum, Prediction
from ..sum_of_squares import solver_noise
from . import parts
from .family import Family
from .parts import CORRELATION_TIME, FamilyName, Part, Slot
from .scores import scores
from .simulation import random_samples
from .terms import Prepared, Terms, gradient_and_curvature

_LARGEST_COUNT_LIMIT = 2**14
"""The probability of a count below a limit is summed count by count."""


class _HashableDict(dict):
    """A dict of families, for a static field."""

    def __hash__(self) -> int:  # pyright: ignore[reportIncompatibleVariableOverride]
        return hash(frozenset(self.items()))


def _hashable(family: FamilyName | Mapping[str, FamilyName]) -> FamilyName | _HashableDict:
    return _HashableDict(family) if isinstance(family, Mapping) else family


class Likelihood(Objective):
    """Maximum likelihood, for measurements from a family of distributions.

    The model's output is the mean of a measurement, or for `"log-normal"` its median. The family's
    own parameters are fitted for each output, and reported in `Fit.noise`. A `sigma` in the data
    takes the place of `sd`.

    Args:
        family: `"normal"`; `"log-normal"`, whose `sd` is that of the logarithm; `"student-t"`,
            whose `sd` is its scale; `"poisson"`; `"negative-binomial"`, whose variance is mean +
            `dispersion` * mean^2; or a function `(measured, predicted)` that gives one value's log
            density. For a dict output it may be a dict of those.
        correlated: Give normal and log-normal errors the correlation exp(-gap /
            `correlation_time`), for the gap in time between two samples of one output.
        degrees_of_freedom: Those of Student's t. Fewer give outliers less weight.

    Example:
        `dj.fit(model, dj.Data(days, cases), free, objective=dj.Likelihood("poisson"))`
    """

    family: FamilyName | Mapping[str, FamilyName] = eqx.field(
        static=True, default="normal", converter=_hashable
    )
    correlated: bool = eqx.field(static=True, default=False, kw_only=True)
    degrees_of_freedom: float = eqx.field(static=True, default=4, kw_only=True)

    _parts: tuple[Part, ...] = eqx.field(static=True, default=(), kw_only=True, repr=False)
    _slots: tuple[Slot, ...] = eqx.field(static=True, default=(), kw_only=True, repr=False)
    _counts: int = eqx.field(static=True, default=0, kw_only=True, repr=False)
    """The length of `Values.counts`."""
    _noise: Float[Array, "*batch noise"] | None = eqx.field(default=None, kw_only=True, repr=False)
    _observed: ArrayLike | None = eqx.field(default=None, kw_only=True, repr=False)
    """Whether the curvature is the observed information. It is traced, so one program has both."""

    _has_curvature: ClassVar[bool] = True
    _takes_limits: ClassVar[bool] = True

    def __check_init__(self) -> None:
        freedom = self.degrees_of_freedom
        if not (isinstance(freedom, int | float) and 0 < freedom < np.inf):
            raise ValueError(f"degrees_of_freedom must be a positive number, got {freedom!r}.")
        if not isinstance(self.correlated, bool | np.bool_):
            raise TypeError(f"correlated must be True or False, got {self.correlated!r}.")

        given = self._families()
        families = [given] if isinstance(given, Family) else given.values()
        can_correlate = any(family.name in ("normal", "log-normal") for family in families)
        if self.correlated and not can_correlate:
            raise ValueError(
                f'correlated=True is for "normal" and "log-normal" errors, not {self.family!r}.'
            )

    def _families(self) -> Family | dict[str, Family]:
        freedom = float(self.degrees_of_freedom)
        if isinstance(self.family, Mapping):
            return {key: parts.read_family(one, freedom) for key, one in self.family.items()}
        return parts.read_family(self.family, freedom)

    # The data

    def _for_data(self, datas: Sequence[Data]) -> "Likelihood":
        layouts = [data._layout() for data in datas]
        if len({(str(layout.structure), layout.size) for layout in layouts}) > 1:
            raise ValueError(
                "A Likelihood needs the same outputs in every experiment. Fill those that an "
                "experiment didn't measure with NaN."
            )
        families = parts.family_of_each_column(self._families(), datas[0])
        has_sigma = datas[0].sigma is not None
        if has_sigma and not any(family.spread_name == "sd" for family in families):
            raise ValueError(f"The data has a sigma, which {families[0].name} can't use. Drop it.")

        all_parts, slots = parts.lay_out(families, has_sigma, self.correlated)
        for part in all_parts:
            for data in datas:
                parts.check_values(part, data)

        discrete_parts = [part for part in all_parts if part.family.is_discrete]
        return replace(
            self,
            _parts=all_parts,
            _slots=slots,
            _counts=_counts_needed(discrete_parts, datas),
            _observed=np.zeros((), bool),
        )

    def _prepared(self, samples: Samples) -> Prepared:
        counts = np.arange(self._counts, dtype=samples.ts.dtype) if self._counts else None
        previous = previous_rows(samples) if self.correlated else None
        return Prepared(previous, counts)

    # The noise parameters

    def _noise_parameters(self, datas: Sequence[Data]) -> dict[str, NoiseParameter]:
        all_samples = [data._samples() for data in datas]
        all_samples = on_host(all_samples) or jax.lax.stop_gradient(all_samples)
        xp = array_module(all_samples)
        ys = xp.concatenate([samples.measured for samples in all_samples])
        names = output_names(datas[0].ys)

        parameters = {}
        for name, column in self._slots:
            label = f"{name} ({names[column]})" if len(names) > 1 else name
            if name == CORRELATION_TIME:
                parameters[label] = parts.correlation_time_parameter(all_samples, column)
            else:
                parameters[label] = self._part_of(column).family.spread_parameter(ys[:, column])
        return parameters

    def _part_of(self, column: int) -> Part:
        return next(part for part in self._parts if column in part.columns)

    def _with_noise(self, values: Float[Array, "*batch noise"]) -> "Likelihood":
        return replace(self, _noise=values)

    @property
    def _fitted_noise(self) -> Array:
        assert self._noise is not None
        return self._noise

    def _noise_by_name(self, optimum: Optimum) -> dict[str, PyTree]:
        names = dict.fromkeys(slot.name for slot in self._slots)
        return {name: self._shaped_like_outputs(name, optimum.measured) for name in names}

    def _shaped_like_outputs(self, name: str, layout: Layout) -> PyTree:
        """The fitted noise parameters of this name, in the structure of the outputs."""
        place_of_column = {
            slot.column: place for place, slot in enumerate(self._slots) if slot.name == name
        }
        # A column without this parameter gets the first in its place, and is dropped below.
        places = [place_of_column.get(column, 0) for column in range(layout.size)]
        values = layout.unflatten(self._fitted_noise[..., places])

        if isinstance(self.family, Mapping):  # only some of the outputs may have this parameter
            column_has_it = np.isin(np.arange(layout.size), list(place_of_column))
            has_it = layout.unflatten(cast(Array, column_has_it))
            values = {
                key: value
                for key, value in values.items()
                if np.any(jax.tree.leaves(has_it[key])[0])
            }
        return jax.tree.map(lambda leaf: leaf[()], values)

    # The cost

    def _value_costs(self, ys: Outputs, samples: Samples) -> Matrix:
        costs = []
        for part in self._parts:
            terms = Terms(part, samples)
            given = terms.conditional(columns(ys), self._fitted_noise)
            costs.append(terms.costs(given))
        return self._in_order(costs)

    def _in_order(self, by_part: Sequence[Array | np.ndarray]) -> Array:
        """The parts' columns side by side, in the order of the outputs."""
        joined = array_module(by_part).concatenate(by_part, axis=-1)
        order = np.argsort([column for part in self._parts for column in part.columns])
        return joined if len(self._parts) == 1 else joined[..., order]

    def _costs(self, ys: Outputs, samples: Samples) -> Float[Array, "1"]:
        return self._value_costs(ys, samples).sum()[None]

    def _quadratic_model(self, outputs: Linearised, samples: Samples, rtol: ArrayLike) -> Point:
        ys = columns(outputs.ys)
        noise = self._fitted_noise
        is_missing = jnp.isnan(samples.measured)
        model_tangents = jnp.where(is_missing[None], 0, jax.vmap(columns)(outputs.tangents))

        # There is a direction for each of the model's parameters, and then for each of the noise's.
        # A last one carries the solver's own error, to see how much of the cost that is.
        unmoved = jnp.zeros((noise.size, *ys.shape), ys.dtype)
        ys_tangents = jnp.concatenate([model_tangents, unmoved, solver_noise(samples, rtol)[None]])
        n_directions = len(ys_tangents)
        noise_tangents = jnp.eye(n_directions, noise.size, k=-len(model_tangents), dtype=ys.dtype)

        cost = jnp.zeros((), ys.dtype)
        gradient = jnp.zeros(n_directions, ys.dtype)
        curvature = jnp.zeros((n_directions, n_directions), ys.dtype)
        for part in self._parts:
            terms = Terms(part, samples)
            given, push_forward = jax.linearize(terms.conditional, ys, noise)
            slopes, information = terms.derivatives(given, jnp.asarray(self._observed))
            tangents = jax.vmap(push_forward)(ys_tangents, noise_tangents)
            part_gradient, part_curvature = gradient_and_curvature(slopes, information, tangents)
            cost += terms.costs(given).sum()
            gradient = part_gradient + gradient
            curvature = part_curvature + curvature

        # This cost may be near 0 by chance, so its tolerance can't be relative alone.
        floor = abs(curvature[-1, -1]) + ys.size * jnp.minimum(1e3 * rtol**2, 1e-9)
        return Point(
            cost=cost[None],
            gradient=gradient[None, :-1],
            curvature=curvature[None, :-1, :-1],
            floor=floor[None],
        )

    def _working_values(self, ys: Matrix, samples: Samples) -> tuple[Matrix, Matrix]:
        locations = []
        weights = []
        for part in self._parts:
            terms = Terms(part, samples)
            given = terms.conditional(ys, self._fitted_noise)
            _, information = terms.derivatives(given, observed=False)
            locations.append(given.location)
            weights.append(information.location)
        return self._in_order(locations), self._in_order(weights)

    # The result

    def _for_standard_errors(self) -> "Likelihood":
        return replace(self, _observed=np.ones((), bool))

    def _log_likelihood(self, optimum: Optimum) -> Array:
        return -optimum.cost

    def _covariance_scale(self, optimum: Optimum) -> CovarianceScale:
        scale = CovarianceScale.known(0.5, optimum)
        if not any(part.spreads for part in self._parts):
            return scale

        # The noise parameters are the last of the fitted numbers.
        n_fitted = optimum.at_bound.shape[-1]
        first_noise = n_fitted - len(self._slots)
        is_spread = np.zeros(n_fitted, bool)
        is_spread[[first_noise + place for part in self._parts for place in part.spreads]] = True

        # As in a regression, the fitted spread is too small for what the other parameters absorb.
        xp = array_module(optimum.point)
        count = optimum.diagnostics.measurements
        n_absorbing = (~optimum.at_bound & ~is_spread).sum(axis=-1, dtype=count.dtype)
        freedom = count - n_absorbing - optimum.latent_freedom
        freedom = xp.where(freedom > 0, freedom, np.nan)
        return scale._replace(degrees_of_freedom=freedom, measurements=count)

    def _stderr_factor_for_exact_data(self, optimum: Optimum) -> float:
        parameters = self._noise_parameters(optimum.datas).values()
        values = np.asarray(self._fitted_noise)
        # Each sd starts at the width of its data, so these are relative levels of noise.
        levels = [
            value / np.asarray(parameter.start)
            for slot, parameter, value in zip(self._slots, parameters, values, strict=True)
            if slot.name == "sd"
        ]
        is_exact = bool(levels) and max(levels) < 1e-4
        return float(0.01 / max(levels)) if is_exact else 1.0

    def _band(self, optimum: Optimum, samples: Samples, prediction: Prediction) -> BandEdges:
        noise = np.asarray(self._fitted_noise)
        bands = []
        for part in self._parts:
            ys = np.asarray(part.own(samples.measured))
            spreads = np.asarray(part.spread(noise, samples))

            # A new time has no sigma of its own, so it gets its output's root mean square.
            is_counted = ~np.isnan(ys) | np.isnan(ys).all(axis=0)
            typical_spread = np.sqrt(np.average(spreads**2, axis=0, weights=is_counted))

            own_prediction = prediction._replace(
                ys=part.own(prediction.ys), stderr=part.own(prediction.stderr)
            )
            bands.append(part.family.band(own_prediction, typical_spread, ys))
        return jax.tree.map(lambda *edges: np.asarray(self._in_order(edges)), *bands)

    def _bootstrap_samples(
        self, optimum: Optimum, fitted: Sequence[np.ndarray]
    ) -> list[RandomSamples]:
        all_samples = [jax.tree.map(np.asarray, data._samples()) for data in optimum.datas]
        noise = np.array(self._fitted_noise)
        # The fit's shrinking of the residuals is undone, or each refit would shrink them again.
        sds = [place for place, slot in enumerate(self._slots) if slot.name == "sd"]
        noise[sds] *= np.nan_to_num(self._covariance_scale(optimum).widening, nan=1)
        return random_samples(self._parts, noise, all_samples, fitted)

    def _for_refits(self) -> Objective:
        return replace(self, _noise=None)

    def _standardised(self, samples: Samples, fitted: np.ndarray) -> np.ndarray:
        noise = np.asarray(self._fitted_noise)
        by_part = [scores(part, noise, samples, fitted) for part in self._parts]
        return np.asarray(self._in_order(by_part))

    def _remedies(self, optimum: Optimum, column: int) -> Remedies:
        part = self._part_of(column)
        remedies = part.family.remedies(optimum.has_sigma)
        if part.correlation_times:
            return remedies._replace(correlation=advice.WRONG_MODEL)
        return remedies

    def _report_lines(self, optimum: Optimum) -> list[str]:
        kind = name_list([part.family.name for part in self._parts])
        if self.correlated:
            kind += ", correlated"

        total = f"{number(optimum.cost)} over {int(optimum.diagnostics.measurements)} values"
        censorings = [data._samples().censoring for data in optimum.datas]
        n_censored = sum(int(np.count_nonzero(sides)) for sides in censorings if sides is not None)
        if n_censored:
            total += f", {n_censored} censored"
        return [f"Negative log-likelihood ({kind}) {total}"]

    def _findings(self, optimum: Optimum) -> list[Finding]:
        findings = advice.on_the_data(optimum)
        parameters = self._noise_parameters(optimum.datas).values()
        for slot, parameter, value in zip(self._slots, parameters, self._fitted_noise, strict=True):
            # The upper bound is ten times the record's length.
            if slot.name == CORRELATION_TIME and value > parameter.upper / 10:
                return [*findings, advice.LONG_CORRELATION]
        return findings


def _counts_needed(discrete: Sequence[Part], datas: Sequence[Data]) -> int:
    """A power of two past the largest limit of detection of a count; 0 if there is none."""
    largest = -1.0
    for data in datas:
        samples = data._samples()
        if not discrete or samples.censoring is None:
            continue
        known = on_host((samples.censoring, samples.measured))
        if known is None:
            raise ValueError("Limits of detection for counts must be known numbers, outside jit.")
        censoring, measured = known
        limits = np.where(censoring != 0, measured, -1)
        for part in discrete:
            largest = max(largest, float(part.own(limits).max()))

    if largest >= _LARGEST_COUNT_LIMIT:
        raise ValueError(
            f"A count has the limit of detection {largest:g}, but {_LARGEST_COUNT_LIMIT - 1:,} is "
            'the most. For such large counts, use "log-normal".'
        )
    if largest < 0:
        return 0
    return padded_size(int(largest) + 1, least=16)
