"""From the fitted numbers to an objective's cost and derivatives, by solving each experiment.

`CostFunction` is the criterion that `_optimize` minimises. It holds what shapes the compiled code,
and takes every number through `Args`, so that new data of the same shape compiles nothing.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Literal, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from ..._jax.arrays import columns
from ..._jax.kernels import fused
from ..._optimize.arrow import Arrow, Blocks
from ..._optimize.descent import Point
from ..._sensitivity.adjoint import adjoint
from ..._sensitivity.forward import forward_jacobian
from ..._sensitivity.parametric import ParametricProblem
from ..._solver import (
    Code,
    FlatModel,
    Options,
    Tolerance,
    flatten_model,
    most_urgent,
    solve_flat,
    strictest,
)
from ..data.samples import REAL_MEASUREMENTS, Outputs, Samples
from . import stepwise
from .scoring import OUTCOME, Aux, Linearisation, diagnostics, second_order_point

if TYPE_CHECKING:
    from ..problem import Experiment, FreeParameters, Group
    from .interface import Objective

GradientMethod = Literal["autodiff", "forward", "adjoint"]
Member = TypeVar("Member")
Result = TypeVar("Result")


class Args(NamedTuple):
    """The numbers that a fit doesn't change."""

    groups: tuple["Experiment", ...]
    """For each group, its experiments stacked on a first axis."""
    objective: "Objective"
    rtol: Tolerance
    atol: Tolerance


class _Gradients(NamedTuple):
    ys: Outputs
    gradients: Float[Array, "costs p"]
    outcome: Array


class Inspection(NamedTuple):
    """One experiment value by value, to find what isn't finite."""

    ys: Outputs
    value_costs: Float[Array, "times outputs"]
    slopes: Float[Array, "times outputs p"]
    """Those of the outputs by the model's fitted numbers."""


class _AdjointLoss(NamedTuple):
    """One of an objective's costs. The adjoint system takes its numbers as an argument."""

    objective: "Objective"
    samples: Samples
    which: Array


@dataclass(frozen=True)
class ExperimentCost:
    """One experiment's costs, as a function of its own model's fitted numbers."""

    group: "Group"
    options: Options
    args: Args
    experiment: "Experiment"
    noise: Float[Array, " noise"]

    @property
    def _objective(self) -> "Objective":
        return self.args.objective._with_noise(self.noise)

    def _costs(self, ys: Outputs) -> Float[Array, " costs"]:
        return self._objective._costs(ys, self.experiment.samples)

    def _flat_model(self, x: Array) -> FlatModel:
        model = self.group.free.model(self.experiment.arrays, x)
        samples = self.experiment.samples
        flat = flatten_model(model, samples.ts, self.args.rtol, self.args.atol)
        if flat.outputs.complex_leaves:
            raise TypeError(f"The model's output is complex. {REAL_MEASUREMENTS}")
        self.args.objective._check_outputs(samples, self.group.measured, flat.outputs)
        return flat

    def outputs(self, x: Array) -> tuple[Outputs, Array]:
        """The outputs and the solver's packed outcome."""
        results, outcome = solve_flat(self._flat_model(x), self.options)
        return results.ys, outcome

    def _linearise(self, x: Array, method: GradientMethod) -> Linearisation:
        if method == "forward":
            family = ParametricProblem(self._flat_model, x)
            ys, jacobian, outcome = forward_jacobian(family, self.options)
            unflatten = family.outputs.unflatten
            return Linearisation(unflatten(ys), unflatten(jnp.moveaxis(jacobian, 2, 0)), outcome)

        def outputs(x: Array) -> tuple[Outputs, tuple[Outputs, Array]]:
            ys, outcome = self.outputs(x)
            return ys, (ys, outcome)

        mode = jax.jacrev if self._flat_model(x).system.reverse_only else jax.jacfwd
        jacobian, (ys, outcome) = mode(outputs, has_aux=True)(x)
        tangents = jax.tree.map(lambda leaf: jnp.moveaxis(leaf, -1, 0), jacobian)
        return Linearisation(ys, tangents, outcome)

    def inspect(self, x: Array) -> Inspection:
        """The parts of the cost and of its gradient."""
        ys, tangents, _ = self._linearise(x, "autodiff")
        samples = self.experiment.samples
        slopes = jnp.moveaxis(jax.vmap(columns)(tangents), 0, -1)
        return Inspection(ys, self._objective._value_costs(ys, samples), slopes)

    def _adjoint_gradients(self, x: Array) -> _Gradients:
        family = ParametricProblem(self._flat_model, x)
        objective = self._objective
        samples = self.experiment.samples
        unflatten = family.outputs.unflatten

        def by_outputs(ys: Array, loss: _AdjointLoss) -> Array:
            def cost(ys: Array) -> Array:
                return loss.objective._costs(unflatten(ys), loss.samples)[loss.which]

            return jax.grad(cost)(ys)

        def gradient(which: Array) -> _Gradients:
            loss = _AdjointLoss(objective, samples, which)
            found = adjoint(family, self.options, by_outputs, loss)
            return _Gradients(found.ys, found.gradient, found.outcome)

        flat_ys = jax.ShapeDtypeStruct((len(samples.ts), family.outputs.size), x.dtype)
        count = jax.eval_shape(lambda ys: self._costs(unflatten(ys)), flat_ys).size
        each = lax.map(gradient, np.arange(count))
        return _Gradients(unflatten(each.ys[0]), each.gradients, most_urgent(each.outcome))

    def _gradients(self, x: Array, method: GradientMethod) -> _Gradients:
        if method == "adjoint":
            return self._adjoint_gradients(x)
        if method == "forward":
            ys, tangents, outcome = self._linearise(x, method)
            weights = jax.vmap(columns)(jax.jacrev(self._costs)(ys))
            gradients = jnp.einsum("kto,pto->kp", weights, jax.vmap(columns)(tangents))
            return _Gradients(ys, gradients, outcome)
        ys, pull_back, outcome = jax.vjp(self.outputs, x, has_aux=True)
        weights = jax.jacrev(self._costs)(ys)
        return _Gradients(ys, lax.map(lambda weight: pull_back(weight)[0], weights), outcome)

    def _noise_gradients(self, ys: Outputs) -> Float[Array, "costs noise"]:
        def costs(noise: Array) -> Array:
            return self.args.objective._with_noise(noise)._costs(ys, self.experiment.samples)

        return jax.jacrev(costs)(self.noise)

    def first_order_point(self, x: Array, method: GradientMethod) -> Point:
        """The costs and their gradients, with the costs on the first axis."""
        ys, gradients, outcome = self._gradients(x, method)
        if self.noise.size:
            gradients = jnp.hstack([gradients, self._noise_gradients(ys)])
        costs = self._costs(ys)
        aux = diagnostics(self._objective, ys, outcome, self.experiment.samples)
        return Point(costs, gradients, None, jnp.zeros_like(costs), aux)

    def second_order_point(self, x: Array, method: GradientMethod) -> Point:
        """The same with curvatures, which take the whole Jacobian of the outputs."""
        outputs = self._linearise(x, method)
        samples = self.experiment.samples
        rtol = strictest(self.args.rtol)
        # As one CPU kernel, these many small operations compile and run much faster.
        return fused(lambda: second_order_point(self._objective, outputs, samples, rtol))


@dataclass(frozen=True)
class CostFunction:
    """The total over the experiments: one cost, or several on a first axis."""

    parameters: "FreeParameters"
    groups: tuple["Group", ...]
    options: Options
    gradient: GradientMethod = "autodiff"
    first_order: bool = False
    """Whether to go without the curvature even if the objective has one."""
    blocks: Blocks | None = None
    """If given, the curvature is an `Arrow` with a block for each experiment."""

    def map_groups(
        self, function: Callable[[ExperimentCost, Array], Result], args: Args, x: Array
    ) -> list[Result]:
        """`function(experiment, its model's part of x)` for each one, stacked within each group."""
        results = []
        noise = self.parameters.noise_values(x)
        for group, stacked in zip(self.groups, args.groups, strict=True):

            def of_member(member: tuple["Experiment", Array], group: "Group" = group) -> Result:
                experiment, own_x = member
                return function(ExperimentCost(group, self.options, args, experiment, noise), own_x)

            members = stacked, x[self.parameters.model_index[list(group.members)]]
            results.append(_map(of_member, members, len(group.members)))
        return results

    def __call__(self, args: Args, x: Float[Array, " p"]) -> Point:
        has_jacobian = not self.first_order and self.gradient != "adjoint"

        def point(experiment: ExperimentCost, own_x: Array) -> Point:
            if has_jacobian and args.objective._has_curvature:
                return experiment.second_order_point(own_x, self.gradient)
            return experiment.first_order_point(own_x, self.gradient)

        each = jax.tree.map(lambda *parts: jnp.concatenate(parts), *self.map_groups(point, args, x))
        order = [member for group in self.groups for member in group.members]
        total = self._sum(each, order, x.size)
        solved = Aux.unpack(total.aux).code == Code.OK
        total = total._replace(cost=jnp.where(solved, total.cost, jnp.inf))
        if total.cost.size > 1:
            return total
        return jax.tree.map(lambda part: part[0], total._replace(aux=total.aux[None]))

    def on_the_host(self, args: Args) -> "stepwise.Stepwise | None":
        """How `advance` should run descents whose numbers are known, if not as one program."""
        return stepwise.Stepwise.of(self, args) if stepwise.applies(self, args) else None

    def with_measurements(self, args: Args, measured: list[tuple[Array, Array | None]]) -> Args:
        """`args` with these measurements for each experiment, padded and stacked as its own are."""
        groups = []
        for group, stacked in zip(self.groups, args.groups, strict=True):
            ys, sides = zip(*(measured[k] for k in group.members), strict=True)
            length = stacked.samples.ts.shape[1]
            samples = stacked.samples._replace(
                ys=_padded_stack(ys, length, np.nan),
                censoring=None if sides[0] is None else _padded_stack(sides, length, 0),
                distribution=None,
            )
            groups.append(stacked._replace(samples=samples))
        return args._replace(groups=tuple(groups))

    def _sum(self, each: Point, order: list[int], size: int) -> Point:
        """The total of the points of the experiments with these numbers."""
        index = self.parameters.index[order]
        if self.blocks is None:
            return _sum_points(each, index, size)
        curvature = each.curvature[np.argsort(order)].swapaxes(0, 1)
        is_shared = self.parameters.is_shared[index[0]]
        shared = np.flatnonzero(is_shared)
        own = np.flatnonzero(~is_shared)
        arrow = Arrow(
            self.blocks,
            curvature[..., shared[:, None], shared].sum(axis=1),
            curvature[..., own[:, None], shared],
            curvature[..., own[:, None], own],
        )
        return _sum_points(each._replace(curvature=None), index, size)._replace(curvature=arrow)


def _padded_stack(matrices: Sequence[Array], length: int, blank: float) -> Array:
    padded = [jnp.pad(m, ((0, length - len(m)), (0, 0)), constant_values=blank) for m in matrices]
    return jnp.stack(padded)


def _map(function: Callable[[Member], Result], members: Member, count: int) -> Result:
    """`lax.map`, but with no loop to compile for a single member."""
    if count > 1:
        return lax.map(function, members)
    alone = function(jax.tree.map(lambda array: array[0], members))
    return jax.tree.map(lambda array: array[None], alone)


def _sum_points(each: Point, index: np.ndarray, size: int) -> Point:
    """The sum of the experiments' points, whose derivatives belong at `index` in the vector."""
    if len(index) == 1:
        return jax.tree.map(lambda part: part[0], each)
    costs = each.cost.shape[1]
    dtype = each.cost.dtype
    gradient = jnp.zeros((costs, size), dtype).at[:, index].add(each.gradient.swapaxes(0, 1))
    curvature = each.curvature
    if curvature is not None:
        places = jnp.zeros((costs, size, size), dtype).at[:, index[:, :, None], index[:, None]]
        curvature = places.add(curvature.swapaxes(0, 1))
    aux = each.aux.sum(0).at[OUTCOME].set(most_urgent(each.aux[:, OUTCOME]))
    return Point(each.cost.sum(0), gradient, curvature, each.floor.sum(0), aux)
