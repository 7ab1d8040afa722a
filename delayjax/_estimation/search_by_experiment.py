"""The global search where experiments have parameters of their own.

A start drawn for all experiments at once is hardly ever right for every one of them. But with the
shared parameters held, each experiment is a small fit of its own. So the search alternates: each
experiment's own search, and then one descent of all parameters together.

Its loops are `repeat_while` over arrays of fixed shape, so that it does the same under `jit`.
"""

from dataclasses import dataclass
from typing import NamedTuple, Protocol

import jax
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._jax.alike import map_alike
from .._jax.arrays import array_module, join_members, repeat_while, replace_at, take_members
from .._jax.progress import progress
from .._optimize.criterion import Box
from .._optimize.descent import Descent, Stop
from .._optimize.multistart import Effort, best_of, distinct_minima, is_same_minimum
from .parameters import ParameterLayout

_CANDIDATES = 2
"""How many values of the shared parameters, besides the best, get a search of each experiment."""
_MOST_ROUNDS = 3
_RIVALS = 3
"""How many experiments have their second-best minimum followed up."""


class Minimiser(Protocol):
    """What a global search needs of an estimator. Under a transformation it must be a pytree."""

    def search(self, box: Box, start: Float[Array, " p"], effort: Effort) -> Descent:
        """The ends of descents from points all over the box, and from `start`."""
        ...

    def descend(self, box: Box, xs: Float[Array, "starts p"], limits: Array) -> Descent:
        """A descent from each point, of at most its limit of iterations; -1 leaves it out."""
        ...

    def alone(self, experiment: int) -> "Minimiser":
        """For that experiment by itself, and the numbers that it reads."""
        ...


class _OwnMinima(NamedTuple):
    """What one experiment's search found. Each `x` holds all that its cost reads."""

    best: Float[Array, " own"]
    iterations: Int[Array, ""]
    second: Float[Array, " own"]
    excess: Float[Array, ""]
    """How much more the `second` minimum costs; infinite if there is none."""


class _Rounds(NamedTuple):
    ends: Descent
    """With rows for the rounds to come."""
    n_made: Int[Array | np.integer, ""]
    improved: Bool[Array | np.bool_, ""]


@dataclass(frozen=True)
class SearchByExperiment:
    """`run` gives the ends of `effort.starts` descents, with that of the first search first."""

    minimiser: Minimiser
    parameters: ParameterLayout
    box: Box
    effort: Effort

    def run(self, start: Float[Array, " p"]) -> Descent:
        are_coupled = (self.parameters.is_shared & ~self.parameters.is_noise).any()
        if are_coupled:
            joint = self.minimiser.search(self.box, start, self.effort)
            ends = join_members([joint, self._from_candidates(joint)])
            ends = self._rounds(ends, _MOST_ROUNDS)
        else:  # one round finds all that there is to find
            joint = self.minimiser.search(self.box, start, self.effort._replace(starts=1))
            ends = self._rounds(joint, 1)
        return _lowest(ends, self.effort.starts)

    def _from_candidates(self, joint: Descent) -> Descent:
        """A quick round from each of the next best ends that differ in their shared parameters."""
        xp = array_module(joint)
        shared = self.parameters.is_shared
        minima = distinct_minima(
            joint.x[:, shared], joint.point.cost, self.box.part(shared), 1 + _CANDIDATES
        )
        starts = joint.x[minima.descent[1:]]
        n_found = minima.found[1:].sum()
        quick = self.effort._replace(starts=max(self.effort.starts // 4, 2))

        def one_more(rounds: _Rounds) -> _Rounds:
            end = self._round(xp.asarray(starts)[rounds.n_made], quick, n_rivals=0)
            return rounds._replace(
                ends=_stored(rounds.ends, rounds.n_made, end), n_made=rounds.n_made + 1
            )

        first = _Rounds(_unused(joint, _CANDIDATES), np.int32(0), np.True_)
        return repeat_while(lambda rounds: rounds.n_made < n_found, one_more, first).ends

    def _rounds(self, ends: Descent, most: int) -> Descent:
        """Rounds from the best end so far, for as long as they improve on it."""
        n_earlier = len(ends.x)
        n_rivals = min(_RIVALS, self.parameters.n_experiments)
        per_round = 1 + n_rivals

        def one_more(rounds: _Rounds) -> _Rounds:
            before = best_of(rounds.ends, self.box)
            new = self._round(before.x, self.effort, n_rivals)
            margin = 1e3 * self.box.accuracy * abs(before.point.cost) + before.point.floor
            with np.errstate(invalid="ignore"):  # no start may have had a finite cost yet
                improved = new.point.cost.min() < before.point.cost - margin
            first_row = n_earlier + per_round * rounds.n_made
            return _Rounds(_stored(rounds.ends, first_row, new), rounds.n_made + 1, improved)

        first = _Rounds(
            join_members([ends, _unused(ends, most * per_round)]), np.int32(0), np.True_
        )
        return repeat_while(lambda r: r.improved & (r.n_made < most), one_more, first).ends

    def _round(self, x: Float[Array, " p"], effort: Effort, n_rivals: int) -> Descent:
        """Descents of all parameters: from each experiment's best, and from some second-best."""
        own = self._search_each(x, effort)
        xp = array_module(own)
        index = xp.asarray(self.parameters.index)
        best = replace_at(x, index, own.best)

        closest = xp.argsort(own.excess)[:n_rivals]
        rivals = [replace_at(best, index[k], own.second[k]) for k in closest]
        wanted = xp.concatenate([np.ones(1, bool), xp.isfinite(own.excess[closest])])
        limits = xp.where(wanted, effort.max_iterations, -1)
        ends = self.minimiser.descend(self.box, xp.stack([best, *rivals]), limits)
        return ends._replace(iterations=ends.iterations + own.iterations.max())

    def _search_each(self, x: Float[Array, " p"], effort: Effort) -> _OwnMinima:
        """Each experiment's own parameters, with the shared ones held at their values in `x`."""
        held = self.box.holding(x, self.parameters.is_shared)
        items = [
            (self.minimiser.alone(experiment), held.part(index), x[index])
            for experiment, index in enumerate(self.parameters.index)
        ]
        with progress("Experiments", len(items)) as done:

            def search_one(item: tuple[Minimiser, Box, Array]) -> _OwnMinima:
                minimiser, box, start = item
                ends = minimiser.search(box, start, effort)
                done(1)
                return _two_best(ends, box)

            return map_alike(search_one, items)


def _two_best(ends: Descent, box: Box) -> _OwnMinima:
    xp = array_module(ends)
    best = best_of(ends, box)
    is_other = (ends.stop == Stop.CONVERGED) & ~is_same_minimum(ends.x, best.x, box)
    other_costs = xp.where(is_other, ends.point.cost, np.inf)
    second = xp.argmin(other_costs)
    least = xp.where(is_other.any(), best.point.cost, 0)  # never infinity less infinity
    return _OwnMinima(best.x, best.iterations, ends.x[second], other_costs[second] - least)


def _unused(like: Descent, count: int) -> Descent:
    """Rows for descents that may never be made. Each is unfinished, at an infinite cost."""
    rows = take_members(like, np.zeros(count, int))
    xp = array_module(rows)
    return rows._replace(
        point=rows.point._replace(cost=xp.full_like(rows.point.cost, np.inf)),
        stop=xp.full_like(rows.stop, int(Stop.RUNNING)),
    )


def _stored(ends: Descent, first_row: Array | np.integer, new: Descent) -> Descent:
    rows = first_row + np.arange(len(new.x), dtype=np.int32)
    return jax.tree.map(lambda old, values: replace_at(old, rows, values), ends, new)


def _lowest(ends: Descent, count: int) -> Descent:
    """The first descent and the lowest of the others, `count` in all."""
    if len(ends.x) < count:
        ends = join_members([ends, _unused(ends, count - len(ends.x))])
    xp = array_module(ends)
    priority = xp.where(np.arange(len(ends.x)) == 0, -np.inf, ends.point.cost)
    return take_members(ends, xp.argsort(priority, stable=True)[:count])
