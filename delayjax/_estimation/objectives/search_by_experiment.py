"""The global search where experiments have parameters of their own.

A start drawn for all experiments at once is hardly ever right for every one of them. But with the
shared parameters held, each experiment is a small fit of its own. So the search alternates: each
experiment's own search, and then one descent of all parameters together.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, PyTree

from ..._jax.arrays import array_module, take_members
from ..._jax.progress import progress
from ..._jax.transforms import is_untransformed
from ..._optimize.descent import Box, Descent, Stop
from ..._optimize.multistart import (
    Criterion,
    Effort,
    best_of,
    descend_from,
    distinct_minima,
    holding,
    in_one_valley,
    search,
)
from .evaluation import CostFunction

if TYPE_CHECKING:
    from ..problem import Experiment, FitProblem, Group

_CANDIDATES = 3
"""How many distinct values of the shared parameters get a search of each experiment."""
_MOST_ROUNDS = 3
_RIVALS = 3
"""How many experiments have their second-best minimum followed up."""


class _Own(NamedTuple):
    """What one experiment's search found. Each `x` holds all that its cost reads."""

    x: Array
    iterations: Array
    second: Array
    excess: Array
    """How much more the `second` minimum costs; infinite if there is none."""


def _joined(parts: list[PyTree[Array]]) -> PyTree[Array]:
    return jax.tree.map(lambda *leaves: array_module(parts).concatenate(leaves), *parts)


def _replaced(x: Array, places: np.ndarray | Array, values: Array) -> Array:
    if array_module((x, places, values)) is not np:
        return jnp.asarray(x).at[places].set(values)
    copy = np.array(x)
    copy[places] = values
    return copy  # pyright: ignore[reportReturnType]


@dataclass(frozen=True)
class SearchByExperiment:
    """`criterion(costs)` is what to minimise for a cost function, with the numbers in `extra`."""

    problem: "FitProblem"
    criterion: Callable[[CostFunction], Criterion]
    extra: tuple[PyTree[Array], ...]
    effort: Effort

    def run(self) -> Descent:
        """As `multistart.search`: the ends of `effort.starts` descents, the user's own first."""
        costs, args, box, start = self._inputs()
        effort = self.effort
        coupled = bool((self._shared & ~costs.parameters.is_noise).any())
        together = effort if coupled else effort._replace(starts=1)
        found = [search(self._joint, args, box, start, together, self.extra)]
        # Under jit every further round would be compiled, whether or not it is needed.
        thorough = coupled and is_untransformed()
        if thorough:
            found += self._from_candidates(found[0])
        for _ in range(_MOST_ROUNDS if thorough else 1):
            before = best_of(_joined(found), box)
            found.append(self._round(before.x, effort))
            if thorough and not _improves(found[-1], before, box):
                break
        return _lowest(_joined(found), effort.starts)

    def _inputs(self) -> tuple[CostFunction, PyTree[Array], Box, Array]:
        problem = self.problem
        return problem.cost_function, problem.args, problem.box, problem.start

    @property
    def _joint(self) -> Criterion:
        return self.criterion(self.problem.cost_function)

    @property
    def _shared(self) -> np.ndarray:
        return self.problem.parameters.is_shared

    def _from_candidates(self, joint: Descent) -> list[Descent]:
        """A quick round from each of the best ends that differ in their shared parameters."""
        box = self.problem.box
        shared = self._shared
        part = Box(box.lower[shared], box.upper[shared], box.accuracy)
        minima = distinct_minima(joint._replace(x=joint.x[:, shared]), part, _CANDIDATES)
        quick = self.effort._replace(starts=max(self.effort.starts // 4, 2))
        return [self._round(joint.x[k], quick, rivals=0) for k in minima.descent[minima.found][1:]]

    def _round(self, x: Float[Array, " p"], effort: Effort, rivals: int = _RIVALS) -> Descent:
        """Descents of all parameters: from each experiment's best, and from some second-best."""
        costs, args, box, _ = self._inputs()
        index = self.problem.parameters.index
        with progress("Experiments", len(index)) as done:
            groups = zip(costs.groups, args.groups, strict=True)
            own = _joined([self._search_group(*group, x, effort, done) for group in groups])
        own = take_members(own, np.argsort([k for group in costs.groups for k in group.members]))
        xp = array_module(own)
        best = _replaced(x, index, own.x)
        closest = xp.argsort(own.excess)[:rivals]
        xs = xp.stack(
            [best, *(_replaced(best, xp.asarray(index)[k], own.second[k]) for k in closest)]
        )
        wanted = xp.concatenate([np.ones(1, bool), xp.isfinite(own.excess[closest])])
        limits = xp.where(wanted, effort.max_iterations, -1)
        ends = descend_from(self._joint, args, box, xs, limits, self.extra)
        return ends._replace(iterations=ends.iterations + own.iterations.max())

    def _search_group(
        self,
        group: "Group",
        stacked: "Experiment",
        x: Array,
        effort: Effort,
        done: Callable[[int], object],
    ) -> _Own:
        costs, args, box, _ = self._inputs()
        index = costs.parameters.index[list(group.members)]
        held = holding(box, x, self._shared)
        alone = replace(
            costs,
            parameters=costs.parameters.alone(group.free),
            groups=(group._replace(members=(0,)),),
            blocks=None,
        )

        def one(member: tuple["Experiment", Array, Array, Array]) -> _Own:
            experiment, start, lower, upper = member
            own_args = args._replace(groups=(take_members(experiment, None),))
            own_box = Box(lower, upper, box.accuracy)
            ends = search(self.criterion(alone), own_args, own_box, start, effort, self.extra)
            done(1)
            return _two_best(ends, own_box)

        members = stacked, x[index], held.lower[index], held.upper[index]
        if not is_untransformed():
            return lax.map(one, members)
        members = jax.tree.map(np.asarray, members)
        each = [one(take_members(members, k)) for k in range(len(index))]
        return jax.tree.map(lambda *parts: np.stack(parts), *each)


def _two_best(ends: Descent, box: Box) -> _Own:
    xp = array_module(ends)
    best = best_of(ends, box)
    other = (ends.stop == Stop.CONVERGED) & ~in_one_valley(ends.x, best.x, box)
    costs = xp.where(other, ends.point.cost, np.inf)
    second = xp.argmin(costs)
    least = xp.where(other.any(), best.point.cost, 0)
    return _Own(best.x, best.iterations, ends.x[second], costs[second] - least)


def _improves(ends: Descent, before: Descent, box: Box) -> bool:
    margin = 1e3 * box.accuracy * abs(before.point.cost) + before.point.floor
    return bool(ends.point.cost.min() < before.point.cost - margin)


def _lowest(ends: Descent, count: int) -> Descent:
    """The first descent and the lowest of the others, `count` in all. Repeats count as running."""
    xp = array_module(ends)
    cost = ends.point.cost
    order = xp.argsort(xp.where(np.arange(cost.size) == 0, -np.inf, cost), stable=True)
    chosen = take_members(ends, order[np.minimum(np.arange(count), cost.size - 1)])
    return chosen._replace(stop=chosen.stop * (np.arange(count) < cost.size).astype("int32"))
