"""`fit`: estimating chosen parameters of a linear model of any structure.

The arguments are checked into a `LinearProblem`, whose objective (`_scoring`) is minimised by
`_optimize`. `_identify` builds the same `LinearProblem`, but chooses its own starts.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Literal

import jax
import numpy as np
from jaxtyping import Array, Float

from .._inference.result import snapshot
from .._inference.search import Search
from .._jax.arrays import array_module, float_dtype, on_host, take_members
from .._jax.transforms import is_untransformed
from .._model.free import Bounds, Vector, check_start, read_free
from .._optimize.advance import advance
from .._optimize.criterion import BoundedProblem, Box
from .._optimize.descent import Descent, Stop, begin
from .._optimize.implicit import with_derivatives
from .._optimize.multistart import best_of, read_effort, search
from ._criteria import LeastSquares, Likelihood, PredictionCriterion, read_criterion
from ._models import Linear, Model, with_operating_input
from ._noise import has_disturbance
from ._prediction import UNDEFINED
from ._record import Record
from ._result import Fit
from ._scoring import FitData, Scoring, Totals, sandwich

_PROBE = 0.02
"""In standard errors: how far from a kink the cost is probed, to see that it rises all round."""


@dataclass(frozen=True)
class LinearProblem:
    """A model, a record, a criterion and bounds, checked and ready to minimise."""

    scoring: Scoring
    data: FitData
    box: Box
    start: Float[Array, " p"]
    criterion: PredictionCriterion
    max_iterations: int
    is_stable: bool = False
    """Whether no model within the bounds can blow up."""

    def descend(
        self, xs: Float[Vector, "starts p"], box: Box | None = None, iterations: int | None = None
    ) -> Descent:
        """A descent from each of these points, by default within the problem's own limits."""
        box = self.box if box is None else box
        until = self.max_iterations if iterations is None else iterations
        criterion = self.scoring.on(self.data.padded() if self.is_stable else self.data)
        states = begin(np.clip(xs, box.lower, box.upper), box, criterion.layout)
        return advance(BoundedProblem(criterion, box), states, until)

    def _finish_nonsmooth(self, best: Descent) -> Descent:
        """Finish a descent that its quadratic model can't: at a kink, or where two poles meet.

        The cost has a kink wherever a dead time moves an edge of the input past a sample.
        """
        labels = self.scoring.free.labels
        dead_times = np.array(["dead_time" in label for label in labels])
        # All of a path's time constants but its first: holding these keeps two poles from meeting.
        later_lags = np.array([_is_later_lag(label) for label in labels])

        box = self.box
        held = best
        for pinned in (dead_times, later_lags, dead_times | later_lags):
            lower = np.where(pinned, held.x, box.lower)
            upper = np.where(pinned, held.x, box.upper)
            held = take_members(self.descend(held.x[None], Box(lower, upper, box.accuracy)), 0)
            final = self._if_lowest(held) if held.stop == Stop.CONVERGED else None
            if final is not None:
                return final._replace(iterations=best.iterations + held.iterations)
        return best

    def _if_lowest(self, state: Descent) -> Descent | None:
        """`state` as converged, unless a small step along some parameter lowers the cost."""
        here = take_members(self.descend(state.x[None], iterations=0), 0)
        weight = Totals.of(here.point).weight
        cost = here.point.cost

        # About how far the cost rises over one standard error.
        samples = len(self.data.setting.record.u)
        rise = weight / samples if self.scoring.rule.likelihood else cost / weight
        curvature = np.diag(here.point.curvature)
        steps = np.diag(_PROBE * np.sqrt(rise / np.where(curvature > 0, curvature, np.inf)))

        probes = self.descend(here.x + np.vstack([steps, -steps]), iterations=0)
        is_lowest = probes.point.cost.min() >= cost - 1e-6 * rise
        return here._replace(stop=np.int32(Stop.CONVERGED)) if is_lowest else None

    def result(self, states: Descent) -> Fit:
        """The fit that ends at the best of these descents."""
        best = best_of(states, self.box)
        if is_untransformed():
            if best.stop == Stop.BAD_START:
                raise ValueError(f"The cost is not finite at any start. {UNDEFINED}")
            if best.stop != Stop.CONVERGED:
                best = self._finish_nonsmooth(best)
        else:
            best = with_derivatives(BoundedProblem(self.scoring.on(self.data), self.box), best)

        information = None
        if self.criterion.horizon > 1:
            inside = (best.x > self.box.lower) & (best.x < self.box.upper)
            information = sandwich(self.scoring, self.data, best.x, inside)

        found = Search(best, self.start, self.box, states.x, states.point.cost, states.stop)
        return Fit(found, self.scoring.free, self.data, self.criterion, information)


def _is_later_lag(label: str) -> bool:
    return "time_constants[" in label and not label.endswith("time_constants[0]")


def _check_noise_delays(model: Linear, labels: list[str], upper: Vector) -> None:
    """Raise if a noise delay may outgrow the queue that the filter keeps for it."""
    if not (isinstance(model, Model) and model._shares_sources()) or on_host(upper) is None:
        return
    for label, high in zip(labels, upper, strict=True):
        is_noise_delay = label.startswith("disturbance") and label.endswith("dead_time")
        if is_noise_delay and not high <= model.max_noise_delay:
            raise ValueError(
                f'"{label}" may reach {high:g}, beyond the model\'s max_noise_delay of '
                f"{model.max_noise_delay:g}. Raise that, or lower the bound."
            )


def read_problem(
    model: Linear,
    record: Record,
    free: Mapping[str, Bounds],
    criterion: PredictionCriterion | None,
    skip: int,
    max_iterations: int,
    clip: bool = False,
) -> LinearProblem:
    """Check the arguments of `fit`. With `clip`, a start outside the bounds moves onto them."""
    if criterion is None:
        has_noise_model = isinstance(model, Linear) and has_disturbance(model)
        criterion = Likelihood() if has_noise_model else LeastSquares()
    rule, setting = read_criterion(model, record, criterion, skip)
    y = on_host(record.y)
    if y is not None and np.isnan(y[skip:]).all():
        raise ValueError("Every value of y is NaN, so there is nothing to fit.")

    model = with_operating_input(model, record)
    located, arrays, lower, upper = read_free(model, free)
    if rule.prior is not None:
        # Again, as storing the operating input has moved the arrays that the prior refers to.
        rule, setting = read_criterion(model, record, criterion, skip)

    is_dead_time = np.array([label.endswith("dead_time") for label in located.labels])
    lower = array_module(lower).where(is_dead_time & (lower < 0), 0, lower)
    start = located.extract(arrays)
    if clip:
        start = array_module(start).clip(start, lower, upper)
    check_start(lambda: located.labels, start, lower, upper)
    _check_noise_delays(model, located.labels, upper)

    box = Box(lower, upper, np.asarray(np.finfo(float_dtype()).eps ** 0.7, float_dtype()))
    data = snapshot(FitData(arrays, setting))
    return LinearProblem(Scoring(rule, located), data, box, start, criterion, max_iterations)


def fit(
    model: Linear,
    record: Record,
    free: Mapping[str, Bounds],
    *,
    criterion: PredictionCriterion | None = None,
    skip: int = 0,
    starts: int | Literal["auto"] = "auto",
    max_iterations: int = 200,
    seed: int = 0,
) -> Fit:
    """Estimate some of a linear model's parameters. `identify` needs no model to start from.

    Args:
        model: A `Model` or a `StateSpace`, with the starting values and the fixed ones.
        record: The inputs and the measurements.
        free: Names and bounds, as for `delayjax.fit`: `{"plant.dead_time": (0, 20)}`.
        criterion: By default `Likelihood()`, or `LeastSquares()` if there is no disturbance.
        skip: How many errors at the start to leave out of the cost.
        starts: And the other keywords, as for `delayjax.fit`.

    Raises:
        ValueError: If an argument is invalid, or the cost is finite at no start.

    Example:
        >>> from delayjax.linear import first_order, simulate
        >>> step = Record(1.0, 1.0 * (np.arange(200) >= 20))
        >>> record = Record(1.0, step.u, simulate(Model(first_order(2, 20, 7.5)), step))
        >>> guess = Model(first_order(1, 20, 5))
        >>> found = fit(guess, record, {"plant.gain": None, "plant.dead_time": (0, 20)})
        >>> round(float(found.params["plant.dead_time"]), 2)
        7.5
    """
    problem = read_problem(model, record, free, criterion, skip, max_iterations)
    effort = read_effort(starts, max_iterations, seed, problem.box)
    inputs = BoundedProblem(problem.scoring.on(problem.data), problem.box), problem.start
    if not is_untransformed():
        # The search isn't differentiated: `result` gives the optimum its derivatives.
        inputs = jax.lax.stop_gradient(inputs)
    return problem.result(search(*inputs, effort))
