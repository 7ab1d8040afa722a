"""A fit to each of many simulated data sets, for `Fit.bootstrap` and `Fit.refit`.

The two differ in where the data comes from: the bootstrap asks the objective to simulate it, and
`refit` draws it from the data's own distribution.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool

from ..._inference import report as reports
from ..._inference.display import Block, Grid, Printed
from ..._inference.estimate import check_level
from ..._jax.arrays import as_key, take_members, whole_number
from ..._jax.members import map_members
from ..._jax.programs import jit_with_static
from ..._jax.progress import progress
from ..._optimize.descent import Box, Descent, Stop, begin, descend
from ..._optimize.multistart import best_of, blocks_of
from ..data.samples import RandomSamples, draw_deviations
from ..objectives.evaluation import Args, CostFunction
from ..objectives.search import with_blocks
from ..objectives.stepwise import Measured, Stepwise
from ..problem import FitProblem, FreeParameters
from ..robust.noise_study import Draws

_MOST_ITERATIONS = 200
_DRAWN_AT_ONCE = 256
_NUMBERS_AT_ONCE = 2**20


@dataclass(frozen=True, repr=False)
class Refits(Printed):
    """Estimates from many simulated data sets. Summaries count the converged ones only.

    Attributes:
        converged: Whether each fit converged.
    """

    converged: Bool[np.ndarray, " realisations"]
    _xs: np.ndarray
    _parameters: FreeParameters
    _box: Box
    _unidentified: np.ndarray
    """Refits leave these parameters near where they start, so their spread says nothing."""

    @property
    def params(self) -> dict[str, Any]:
        """Each fit's estimates, keyed like `free`; NaN for a failed one."""
        return self._parameters.by_name(np.where(self.converged[:, None], self._xs, np.nan))

    @property
    def failed(self) -> int:
        """How many fits did not converge."""
        return int((~self.converged).sum())

    @property
    def mean(self) -> dict[str, Any]:
        """The mean of each estimate."""
        return self._parameters.by_name(self._good().mean(axis=0))

    @property
    def std(self) -> dict[str, Any]:
        """The standard deviation of each estimate; infinite if the data can't identify it."""
        return self._parameters.by_name(self._spread())

    def interval(self, level: float = 0.95) -> dict[str, Any]:
        """The central range that holds this share of each estimate, as low and high.

        For a parameter that the data can't identify, it is the bounds.
        """
        return self._parameters.by_name(self._range(check_level(level)))

    def _good(self) -> np.ndarray:
        good = self._xs[self.converged]
        return good if len(good) > 1 else np.full((2, good.shape[1]), np.nan)

    def _range(self, level: float) -> np.ndarray:
        ends = np.quantile(self._good(), [(1 - level) / 2, (1 + level) / 2], axis=0)
        return np.where(self._unidentified, np.array([self._box.lower, self._box.upper]), ends)

    def _spread(self) -> np.ndarray:
        return np.where(self._unidentified, np.inf, self._good().std(axis=0, ddof=1))

    def _report(self) -> list[Block]:
        summary = np.vstack([self._good().mean(axis=0), self._spread(), self._range(0.95)]).T
        remarks = np.where(self._unidentified, "not identifiable", "").tolist()
        rows = [
            [name, *map(reports.number, row, (6, 3, 6, 6)), remark]
            for name, row, remark in zip(self._parameters.labels, summary, remarks, strict=True)
        ]
        return [
            f"Fits to {self.converged.size:,} simulated data sets; {self.failed:,} failed and are "
            "left out",
            Grid(["parameter", "mean", "std. deviation", "2.5%", "97.5%", ""], rows),
        ]


class _Shared(NamedTuple):
    """What all refits have in common."""

    args: Args
    box: Box
    starts: Array | np.ndarray
    sources: list[RandomSamples]
    key_data: Array
    """The random key as plain integers, which can be copied to other devices and processes."""


class _Refitted(NamedTuple):
    x: Array | np.ndarray
    converged: Array | np.ndarray


def _draw(sources: list[RandomSamples], key_data: Array, realisation: Array) -> tuple[list, Array]:
    """Each experiment's measurements. A drawn NaN would pass for a missing value, so is flagged."""
    key = jax.random.wrap_key_data(key_data)
    deviations = draw_deviations([source.sampler for source in sources], key, realisation)
    measured = [source.measure(own) for source, own in zip(sources, deviations, strict=True)]
    return measured, jnp.isfinite(jnp.concatenate(deviations)).all()


@jit_with_static(0)
def _draw_several(sources: list[RandomSamples], key_data: Array, numbers: np.ndarray) -> tuple:
    return jax.vmap(partial(_draw, sources, key_data))(jnp.asarray(numbers))


def _best_refit(ends: Descent, box: Box, drawn: Array) -> _Refitted:
    """Of one data set's descents from all the starts."""
    best = best_of(ends, box) if len(ends.x) > 1 else take_members(ends, 0)
    return _Refitted(best.x, (best.stop == Stop.CONVERGED) & drawn)


def _descend_stepwise(descents: Stepwise, shared: _Shared, measured: Measured) -> list[Descent]:
    """For each of several data sets, the descents from all the starts."""
    box = shared.box
    starts = np.asarray(shared.starts)
    count = len(measured.ys)
    xs = np.tile(starts, (count, 1))
    own = take_members(measured, np.arange(count).repeat(len(starts)))
    lower, upper = (np.broadcast_to(side, xs.shape) for side in (box.lower, box.upper))
    boxes = Box(lower, upper, np.full(len(xs), box.accuracy))
    until = np.full(len(xs), _MOST_ITERATIONS, np.int32)
    ends = descents.advance(boxes, begin(xs, box), until, lambda _: None, own)
    return [take_members(ends, index) for index in np.arange(len(xs)).reshape(count, -1)]


def _refit_stepwise(
    descents: Stepwise, shared: _Shared, realisations: int, done: Callable[[int], object]
) -> _Refitted:
    """With the programs that the fit itself compiled."""
    size = max(min(_DRAWN_AT_ONCE, _NUMBERS_AT_ONCE // shared.sources[0].centre.size), 1)
    found = []
    for first in range(0, realisations, size):
        numbers = first + np.arange(size, dtype=np.int32)
        count = min(size, realisations - first)
        draws = _draw_several(shared.sources, shared.key_data, numbers)
        (measured,), drawn = take_members(draws, slice(count))
        ends = _descend_stepwise(descents, shared, Measured(*measured))
        found += [_best_refit(own, shared.box, ok) for own, ok in zip(ends, drawn, strict=True)]
        done(count)
    return _Refitted(*map(np.array, zip(*found, strict=True)))


@dataclass(frozen=True)
class _Refit:
    """Draws and fits one data set. It compares by value, so that it is compiled only once."""

    cost_function: CostFunction

    def __call__(self, shared: _Shared, realisation: Array) -> _Refitted:
        box = shared.box
        measured, drawn = _draw(shared.sources, shared.key_data, realisation)
        evaluate = partial(
            self.cost_function, self.cost_function.with_measurements(shared.args, measured)
        )
        states = begin(shared.starts, box, blocks=blocks_of(self.cost_function))
        states = lax.map(lambda state: descend(evaluate, box, state, _MOST_ITERATIONS), states)
        return _best_refit(states, box, drawn)


def refit(
    problem: FitProblem,
    starts: Array | np.ndarray,
    sources: list[RandomSamples],
    draws: Draws,
    unidentified: np.ndarray,
) -> Refits:
    """Fit draws of each experiment's `sources`, keeping the best result of all `starts`."""
    numbers = np.arange(whole_number("realisations", draws.realisations), dtype=np.int32)
    key_data = jax.random.key_data(as_key(draws.key))
    shared = _Shared(problem.args, problem.box, starts, sources, key_data)
    costs = with_blocks(problem).cost_function
    with progress("Refits", numbers.size) as done:
        if descents := costs.on_the_host(problem.args):
            found = _refit_stepwise(descents, shared, numbers.size, done)
        else:
            found = map_members(_Refit(costs), shared, numbers, done=done)
    converged = np.asarray(found.converged)
    xs = np.asarray(found.x)
    return Refits(converged, xs, problem.parameters, problem.box, unidentified)
