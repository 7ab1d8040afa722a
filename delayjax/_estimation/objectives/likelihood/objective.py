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
from ...._jax.arrays import array_module, columns, on_host
from ...._optimize.criterion import Point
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
"""The chance of a count below a limit is summed count by count."""


class _HashableDict(dict):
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
        if self.correlated and not any(f.name in ("normal", "log-normal") for f in families):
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
        if len({(str(data._layout().structure), data._layout().size) for data in datas}) > 1:
            raise ValueError(
                "A Likelihood needs the same outputs in every experiment. Fill those that an "
                "experiment didn't measure with NaN."
            )
        families = parts.family_of_each_column(self._families(), datas[0])
        sigma = datas[0].sigma
        if sigma is not None and not any(family.spread_name == "sd" for family in families):
            raise ValueError(f"The data has a sigma, which {families[0].name} can't use. Drop it.")
        own, slots = parts.lay_out(families, sigma is not None, self.correlated)
        for part in own:
            for data in datas:
                parts.check_values(part, data)
        counts = _counts_needed([part for part in own if part.family.is_discrete], datas)
        return replace(self, _parts=own, _slots=slots, _counts=counts, _observed=np.zeros((), bool))

    def _prepared(self, samples: Samples) -> Prepared:
        counts = np.arange(self._counts, dtype=samples.ts.dtype) if self._counts else None
        return Prepared(previous_rows(samples) if self.correlated else None, counts)

    # The noise parameters

    def _noise_parameters(self, datas: Sequence[Data]) -> dict[str, NoiseParameter]:
        everyone = [data._samples() for data in datas]
        names = output_names(datas[0].ys)
        everyone = on_host(everyone) or jax.lax.stop_gradient(everyone)
        ys = array_module(everyone).concatenate([samples.measured for samples in everyone])
        return {
            name + f" ({names[column]})" * (len(names) > 1): (
                parts.correlation_time_parameter(everyone, column)
                if name == CORRELATION_TIME
                else self._part_of(column).family.spread_parameter(ys[:, column])
            )
            for name, column in self._slots
        }

    def _part_of(self, column: int) -> Part:
        return next(part for part in self._parts if column in part.columns)

    def _with_noise(self, values: Float[Array, "*batch noise"]) -> "Likelihood":
        return replace(self, _noise=values)

    @property
    def _fitted_noise(self) -> Array:
        assert self._noise is not None
        return self._noise

    def _noise_by_name(self, optimum: Optimum) -> dict[str, PyTree]:
        noise = self._fitted_noise
        layout = optimum.measured
        found = {}
        families = self._families()
        for name in dict.fromkeys(slot.name for slot in self._slots):
            places = {slot.column: k for k, slot in enumerate(self._slots) if slot.name == name}
            shaped = layout.unflatten(noise[..., [places.get(k, 0) for k in range(layout.size)]])
            if isinstance(families, Mapping):  # only some of the outputs may have this parameter
                has = layout.unflatten(cast(Array, np.isin(np.arange(layout.size), list(places))))
                shaped = {k: v for k, v in shaped.items() if np.any(jax.tree.leaves(has[k])[0])}
            found[name] = jax.tree.map(lambda leaf: leaf[()], shaped)
        return found

    # The cost

    def _value_costs(self, ys: Outputs, samples: Samples) -> Matrix:
        each = [Terms(part, samples) for part in self._parts]
        costs = [terms.costs(terms.conditional(columns(ys), self._fitted_noise)) for terms in each]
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
        by_model = outputs.tangents
        by_model = jnp.where(jnp.isnan(samples.measured)[None], 0, jax.vmap(columns)(by_model))
        # A last direction carries the solver's own error, to see how much of the cost that is.
        of_ys = jnp.concatenate([by_model, jnp.zeros((noise.size, *ys.shape), ys.dtype)])
        of_ys = jnp.concatenate([of_ys, solver_noise(samples, rtol)[None]])
        of_noise = jnp.eye(len(of_ys), noise.size, -len(by_model), dtype=ys.dtype)
        size = len(of_ys)
        cost, gradient, curvature = (jnp.zeros((size,) * rank, ys.dtype) for rank in range(3))
        for terms in (Terms(part, samples) for part in self._parts):
            given, push = jax.linearize(terms.conditional, ys, noise)
            derivatives = terms.derivatives(given, jnp.asarray(self._observed))
            own = gradient_and_curvature(*derivatives, jax.vmap(push)(of_ys, of_noise))
            cost += terms.costs(given).sum()
            gradient = own[0] + gradient
            curvature = own[1] + curvature
        # This cost may be near 0 by chance, so its tolerance can't be relative alone.
        floor = abs(curvature[-1, -1]) + ys.size * jnp.minimum(1e3 * rtol**2, 1e-9)
        gradient = gradient[None, :-1]
        curvature = curvature[None, :-1, :-1]
        return Point(cost[None], gradient, curvature, floor[None])

    def _working_values(self, ys: Matrix, samples: Samples) -> tuple[Matrix, Matrix]:
        each = [Terms(part, samples) for part in self._parts]
        given = [terms.conditional(ys, self._fitted_noise) for terms in each]
        weights = [t.derivatives(g, False)[1].location for t, g in zip(each, given, strict=True)]
        return self._in_order([g.location for g in given]), self._in_order(weights)

    # The result

    def _for_standard_errors(self) -> "Likelihood":
        return replace(self, _observed=np.ones((), bool))

    def _log_likelihood(self, optimum: Optimum) -> Array:
        return -optimum.cost

    def _covariance_scale(self, optimum: Optimum) -> CovarianceScale:
        scale = CovarianceScale.known(0.5, optimum)
        if not any(part.spreads for part in self._parts):
            return scale
        # As in a regression, the fitted spread is too small for what the other parameters absorb.
        xp = array_module(optimum.point)
        spreads = np.zeros(optimum.at_bound.shape[-1], bool)
        spreads[[k - len(self._slots) for part in self._parts for k in part.spreads]] = True
        count = optimum.diagnostics.measurements
        freedom = count - (~optimum.at_bound & ~spreads).sum(axis=-1, dtype=count.dtype)
        freedom = freedom - optimum.latent_freedom
        freedom = xp.where(freedom > 0, freedom, np.nan)
        return scale._replace(degrees_of_freedom=freedom, measurements=count)

    def _stderr_factor_for_exact_data(self, optimum: Optimum) -> float:
        starts = self._noise_parameters(optimum.datas).values()
        pairs = zip(self._slots, starts, np.asarray(self._fitted_noise), strict=True)
        levels = [sd / np.asarray(one.start) for slot, one, sd in pairs if slot.name == "sd"]
        return float(0.01 / max(levels)) if levels and max(levels) < 1e-4 else 1.0

    def _band(self, optimum: Optimum, samples: Samples, prediction: Prediction) -> BandEdges:
        edges = []
        noise = np.asarray(self._fitted_noise)
        for part in self._parts:
            ys = np.asarray(part.own(samples.measured))
            spread = part.spread(noise, samples)
            # A new time has no sigma of its own, so it gets its output's root mean square.
            weights = ~np.isnan(ys) | np.isnan(ys).all(axis=0)
            spread = np.sqrt(np.average(np.asarray(spread) ** 2, axis=0, weights=weights))
            own = prediction._replace(
                ys=part.own(prediction.ys), stderr=part.own(prediction.stderr)
            )
            edges.append(part.family.band(own, spread, ys))
        return BandEdges(*(np.asarray(self._in_order(edge)) for edge in zip(*edges, strict=True)))

    def _bootstrap_samples(
        self, optimum: Optimum, fitted: Sequence[np.ndarray]
    ) -> list[RandomSamples]:
        everyone = [jax.tree.map(np.asarray, data._samples()) for data in optimum.datas]
        noise = np.array(self._fitted_noise)
        # The fit's shrinking of the residuals is undone, or each refit would shrink them again.
        shrunk = [k for k, slot in enumerate(self._slots) if slot.name == "sd"]
        noise[shrunk] *= np.nan_to_num(self._covariance_scale(optimum).widening, nan=1)
        return random_samples(self._parts, noise, everyone, fitted)

    def _for_refits(self) -> Objective:
        return replace(self, _noise=None)

    def _standardised(self, samples: Samples, fitted: np.ndarray) -> np.ndarray:
        noise = np.asarray(self._fitted_noise)
        return np.asarray(self._in_order([scores(p, noise, samples, fitted) for p in self._parts]))

    def _remedies(self, optimum: Optimum, column: int) -> Remedies:
        part = self._part_of(column)
        remedies = part.family.remedies(optimum.has_sigma)
        if part.correlation_times:
            return remedies._replace(correlation=advice.WRONG_MODEL)
        return remedies

    def _report_lines(self, optimum: Optimum) -> list[str]:
        names = name_list([part.family.name for part in self._parts])
        kind = names + ", correlated" * bool(self.correlated)
        total = f"{number(optimum.cost)} over {int(optimum.diagnostics.measurements)} values"
        sides = (data._samples().censoring for data in optimum.datas)
        limits = sum(int(np.count_nonzero(side)) for side in sides if side is not None)
        return [f"Negative log-likelihood ({kind}) {total}" + f", {limits} censored" * (limits > 0)]

    def _findings(self, optimum: Optimum) -> list[Finding]:
        findings = advice.on_the_data(optimum)
        limits = self._noise_parameters(optimum.datas).values()
        for slot, limit, value in zip(self._slots, limits, self._fitted_noise, strict=True):
            # The upper limit is ten times the record's length.
            if slot.name == CORRELATION_TIME and value > limit.upper / 10:
                return [*findings, advice.LONG_CORRELATION]
        return findings


def _counts_needed(discrete: Sequence[Part], datas: Sequence[Data]) -> int:
    """A power of two past the largest limit of detection of a count; 0 if there is none."""
    largest = -1.0
    for samples in (data._samples() for data in datas):
        if not discrete or samples.censoring is None:
            continue
        if (known := on_host((samples.censoring, samples.measured))) is None:
            raise ValueError("Limits of detection for counts must be known numbers, outside jit.")
        limits = np.where(known[0] != 0, known[1], -1)
        largest = max(largest, *(float(part.own(limits).max()) for part in discrete))
    if largest >= _LARGEST_COUNT_LIMIT:
        raise ValueError(
            f"A count has the limit of detection {largest:g}, but {_LARGEST_COUNT_LIMIT - 1:,} is "
            'the most. For such large counts, use "log-normal".'
        )
    return 0 if largest < 0 else max(1 << int(largest).bit_length(), 16)
