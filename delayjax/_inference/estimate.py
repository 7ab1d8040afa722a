"""A fit of bounded parameters, with standard errors: the base of `delayjax.Fit` and `linear.Fit`.

A subclass says what is particular to its objective, in `_uncertainty` and `_summary`. Estimates by
name, intervals, warnings and the body of the report follow from those and from the `Search`.
"""

import abc
import enum
from collections.abc import Sequence
from dataclasses import replace
from typing import ClassVar, NoReturn, Protocol

import equinox as eqx
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PyTree

from .._jax.arrays import array_module, on_host
from .._optimize.descent import REASONS, Stop
from . import sections
from .covariance import Uncertainty
from .derived import Derived, LinearisedQuantity, strays_from_interval
from .display import Block
from .findings import Finding, Severity, in_words
from .plausible import plausible_points
from .report import name_list
from .result import FitResult
from .search import Search
from .sections import Rival

_MAX_INFLATION = 100
"""A parameter is poorly determined if correlation with others enlarges its error more than this."""


class EstimateKind(enum.StrEnum):
    NOT_CONVERGED = enum.auto()
    AT_A_BOUND = enum.auto()
    NOT_IDENTIFIABLE = enum.auto()
    POORLY_DETERMINED = enum.auto()
    DERIVED_FROM_A_BOUND = enum.auto()
    DERIVED_NOT_LINEAR = enum.auto()


def check_level(level: float) -> float:
    """`level`, if it is a valid confidence level."""
    if not 0 < level < 1:
        raise ValueError(f"level must lie between 0 and 1, as 0.95 does; got {level!r}.")
    return level


class Names(Protocol):
    """What the entries of the vector of fitted numbers are called."""

    @property
    def labels(self) -> list[str]:
        """A name for each entry."""
        ...

    def by_name(self, x: Float[Array, "*batch p"]) -> dict[str, PyTree]:
        """The entries of `x`, keyed like the user's `free`."""
        ...


class Estimate(FitResult):
    """The parameters that minimise an objective within bounds, and their uncertainty."""

    _search: Search
    _free: Names = eqx.field(static=True)

    _EXPORTED: ClassVar[tuple[str, ...]] = (
        "params",
        "stderr",
        "at_bound",
        "cost",
        "converged",
        "iterations",
        "rivals",
        "warnings",
    )

    # What a subclass supplies.

    @abc.abstractmethod
    def _uncertainty(self) -> Uncertainty | None:
        """The uncertainty of the estimates; None if the objective gives no measure of it."""

    @abc.abstractmethod
    def _summary(self) -> Sequence[Block]:
        """The title of the report, and then the lines above its table of parameters."""

    def _experiments(self) -> sections.Experiments | None:
        """The experiments and their own parameters, if the report should list them one by one."""
        return None

    def _reported_intervals(self) -> Float[np.ndarray, "2 p"] | None:
        """The ends of the 95% intervals, if the report's table should have a column of them."""
        return None

    def _own_findings(self) -> list[Finding]:
        """Findings to follow those on convergence, bounds and identifiability."""
        return []

    def _noise_degrees_of_freedom(self) -> Array | None:
        """The degrees of freedom of the estimated noise level; None if the level is known."""
        return None

    def _stderr_factor_for_exact_data(self) -> float:
        """For data without noise, the factor by which 1% of noise would enlarge the errors.

        Such data gives tiny errors, which would hide that a parameter is poorly determined.
        """
        return 1.0

    def _is_nuisance(self) -> Bool[np.ndarray, " p"]:
        """Which fitted numbers describe the noise. No warning dwells on how well they are known."""
        return np.zeros(len(self.names), bool)

    def _refuse_intervals(self, reason: str) -> NoReturn:
        """Raise for a user who needs standard errors where there are none."""
        raise ValueError(reason)

    # The public interface.

    @property
    def params(self) -> dict[str, PyTree]:
        """The estimates, keyed like `free`."""
        return self._free.by_name(self._search.best.x)

    @property
    def cost(self) -> Float[Array, ""]:
        """The objective at the estimates."""
        return self._search.best.point.cost

    @property
    def converged(self) -> Bool[Array, ""]:
        """Whether the estimates are at a local minimum."""
        return self._search.best.stop == int(Stop.CONVERGED)

    @property
    def iterations(self) -> Int[Array, ""]:
        """The trial points, rejected ones included, on the way from the best start."""
        return self._search.best.iterations

    @property
    def at_bound(self) -> dict[str, PyTree]:
        """Whether each estimate sits on one of its bounds."""
        return self._free.by_name(self._pinned())

    @property
    def stderr(self) -> dict[str, PyTree]:
        """Standard errors: infinite if the data can't identify a parameter, NaN at a bound."""
        return self._free.by_name(self._errors().stderr)

    @property
    def names(self) -> list[str]:
        """A name for each fitted number, in the order of `covariance`."""
        return self._free.labels

    @property
    def covariance(self) -> Float[Array, "p p"]:
        """The covariance of the estimates."""
        return self._errors().covariance

    @property
    def poorly_determined(self) -> list[str]:
        """The parameters that the data says little or nothing about."""
        return self._names_where(self._is_poorly_determined())

    @property
    def rivals(self) -> list[Rival]:
        """The other local minima that the search found, best first: their `cost` and `params`."""
        unidentifiable = bool(np.isinf(self._errors().stderr).any())
        return [
            Rival(cost=minimum.cost, params=dict(zip(self.names, minimum.x.tolist(), strict=True)))
            for minimum in self._search.other_minima(best_is_flat=unidentifiable)
        ]

    @property
    def warnings(self) -> list[str]:
        """What a reader of the estimates should know."""
        return in_words(self._findings())

    def _findings(self) -> list[Finding]:
        """`warnings`, as data."""
        return self._general_findings() + self._own_findings()

    def _general_findings(self) -> list[Finding]:
        """On convergence, bounds and identifiability."""
        findings = []
        if not self.converged:
            values = {"reason": REASONS[Stop(int(self._search.best.stop))]}
            statement = "The fit did not converge: {reason}."
            findings.append(
                Finding(EstimateKind.NOT_CONVERGED, statement, values, severity=Severity.FAILURE)
            )

        return findings + self._on_bounds() + self._on_identifiability()

    def _finding_on(
        self,
        chosen: Bool[np.ndarray, " p"],
        kind: EstimateKind,
        title: str,
        severity: Severity = Severity.DOUBT,
    ) -> list[Finding]:
        """One that lists the `chosen` parameters; none if they all describe the noise."""
        names = self._names_where(chosen & ~self._is_nuisance())
        if not names:
            return []
        return [Finding(kind, title + ": {names}.", {"names": name_list(names)}, severity=severity)]

    def _on_bounds(self) -> list[Finding]:
        box = self._search.box
        is_pinned = np.asarray(self._pinned())
        # Equal bounds are the user's way to fix a parameter.
        is_unintended = is_pinned & (box.lower < box.upper) & ~self._is_nuisance()
        severity = Severity.DOUBT if is_unintended.any() else Severity.NOTE
        title = "At a bound, so held fixed for the standard errors"
        return self._finding_on(is_pinned, EstimateKind.AT_A_BOUND, title, severity)

    def _on_identifiability(self) -> list[Finding]:
        is_unidentifiable = np.isinf(np.asarray(self._errors().stderr))
        title = "Not identifiable from this data"
        findings = self._finding_on(is_unidentifiable, EstimateKind.NOT_IDENTIFIABLE, title)

        is_poor = self._is_poorly_determined() & ~is_unidentifiable
        title = "Poorly determined by this data"
        if self._stderr_factor_for_exact_data() > 1:
            title += ", were it to have 1% of noise"
        return findings + self._finding_on(is_poor, EstimateKind.POORLY_DETERMINED, title)

    def interval(self, level: float = 0.95) -> dict[str, PyTree]:
        """Symmetric intervals from the standard errors, cut at the bounds, as low and high."""
        if self._uncertainty() is None:
            self._refuse_intervals("This fit has no standard errors.")
        x = self._search.best.x
        box = self._search.box
        half_width = self._quantile(level)[..., None] * self._errors().stderr
        xp = array_module((self._search, half_width))
        low = xp.maximum(x - half_width, box.lower)
        high = xp.minimum(x + half_width, box.upper)
        return self._free.by_name(xp.stack([low, high]))

    # Helpers, for subclasses too.

    def _pinned(self) -> Bool[Array, " p"]:
        """`at_bound` as a vector."""
        return self._search.at_bound()

    def _errors(self) -> Uncertainty:
        """`_uncertainty`, with NaN standard errors if there is none or the cost is not finite."""
        x = self._search.best.x
        found = self._uncertainty()
        if found is None:
            return Uncertainty.unknown(x)
        xp = array_module(x)
        evaluated = xp.isfinite(self.cost)[..., None]
        nan = xp.full(x.shape, np.nan, x.dtype)
        return found._replace(stderr=xp.where(evaluated, found.stderr, nan))

    def _quantile(self, level: float) -> np.ndarray:
        """An interval's half-width in standard errors: normal, or Student's for estimated noise."""
        from scipy import special

        probability = (1 + check_level(level)) / 2
        freedom = self._noise_degrees_of_freedom()
        if freedom is None:
            return np.asarray(special.ndtri(probability))
        # JAX has no quantile function for Student's t, so SciPy's needs concrete numbers.
        known = on_host(freedom)
        if known is None:
            raise ValueError("Without a sigma, intervals must be asked for outside jit and vmap.")
        return np.asarray(special.stdtrit(known, probability))

    def _derive(
        self, quantity: LinearisedQuantity, findings: list[Finding], cure_for_bounds: str
    ) -> Derived:
        """A function of the fitted numbers, with its error to first order, and `findings`."""
        best = self._search.best
        box = self._search.box
        values, slopes, unflatten, _ = quantity
        depends_on = slopes != 0

        # A value that varies and yet has no error depends only on parameters at their bounds.
        stderr = self._errors().spread_of(slopes, np.asarray(best.scale))
        stderr = np.where((stderr == 0) & depends_on.any(axis=1), np.nan, stderr)

        is_stopped_by_bound = np.asarray(self._pinned()) & np.asarray(box.lower < box.upper)
        left_out = self._names_where(depends_on.any(axis=0) & is_stopped_by_bound)
        if left_out:
            from_a_bound = Finding(
                EstimateKind.DERIVED_FROM_A_BOUND,
                "The error leaves out that of {names}, which sits at a bound.",
                {"names": name_list(left_out)},
                cure=cure_for_bounds,
            )
            findings = [from_a_bound, *findings]
        return Derived(
            value=unflatten(values),
            stderr=unflatten(stderr),
            warnings=in_words(findings),
            _quantile=self._quantile,
        )

    def _checked(
        self, derived: Derived, quantity: LinearisedQuantity, places: np.ndarray, cure: str
    ) -> Derived:
        """`derived`, with a warning if its values belie its interval. It reads `x` at `places`."""
        if not strays_from_interval(derived, quantity, self._plausible_points(places, radius=2)):
            return derived
        not_linear = Finding(
            EstimateKind.DERIVED_NOT_LINEAR,
            "The function is far from linear where the parameters may lie, so its error and its "
            "interval are too small.",
            cure=cure,
        )
        return replace(derived, warnings=[*in_words([not_linear]), *derived.warnings])

    def _plausible_points(self, places: np.ndarray, radius: float) -> Float[np.ndarray, "points p"]:
        x = np.asarray(self._search.best.x)
        return plausible_points(x, self._errors(), self._search.box, places, radius)

    def _is_poorly_determined(self) -> Bool[np.ndarray, " p"]:
        """Whether each error is large beside the value, the bounds, or what it would be alone."""
        errors = self._errors()
        box = self._search.box
        x = np.asarray(self._search.best.x)
        stderr = np.asarray(errors.stderr) * self._stderr_factor_for_exact_data()

        # Two standard errors reach zero. That is no fault in a parameter that may have either sign.
        one_sign = np.asarray((box.lower >= 0) | (box.upper <= 0))
        reaches_zero = one_sign & (stderr > abs(x) / 2)
        # Two standard errors to each side are wider than the bounds.
        fills_bounds = stderr > np.asarray(box.upper - box.lower) / 4
        collinear = (np.asarray(errors.inflation) > _MAX_INFLATION) & ~np.isnan(stderr)

        is_poor = reaches_zero | fills_bounds | collinear | np.isinf(stderr)
        return is_poor & ~self._is_nuisance()

    def _names_where(self, mask: Bool[np.ndarray, " p"]) -> list[str]:
        return [name for name, chosen in zip(self.names, mask, strict=True) if chosen]

    # What `FitResult` asks for.

    def _batch_shape(self) -> tuple[int, ...]:
        return self._search.best.x.shape[:-1]

    def _is_traced(self) -> bool:
        return on_host(self._search) is None

    def _short_repr(self) -> str:
        kind = "traced" if self._is_traced() else f"a batch of shape {self._batch_shape()}"
        return f"{type(self).__name__}({kind}, fitting {name_list(self.names)})"

    def _effort(self) -> str:
        effort = super()._effort()
        n_starts = self._search.costs.size
        if n_starts > 1:
            effort += f", best of {n_starts} starts"
        return effort

    def _report_parts(self) -> tuple[str, list[Block]]:
        search = on_host(self._search)
        errors = self._errors()
        assert search is not None
        title, *summary = self._summary()
        parameters = sections.ParameterTable(
            names=self.names,
            values=np.asarray(search.best.x),
            stderr=np.asarray(errors.stderr),
            starts=np.asarray(search.start),
            lower=np.asarray(search.box.lower),
            upper=np.asarray(search.box.upper),
            poorly_determined=self._is_poorly_determined(),
            intervals=self._reported_intervals(),
        )
        return str(title), [
            *summary,
            *parameters.blocks(self._experiments()),
            *sections.correlations(self.names, np.asarray(errors.correlation)),
            *sections.rivals(self.rivals, float(self.cost)),
        ]
