"""`Solver`: the solver under the options of one fit. No other fitting code calls the solver.

So what depends on the gradient route is decided here once: that the hand-written systems take a
network's edges as delays, that a `custom_vjp` needs reverse mode, and when more steps are allowed.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Literal, NamedTuple, TypeVar, get_args

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from ..._jax.arrays import array_module, columns, float_dtype
from ..._jax.trees import LightModule
from ..._model.model import Model
from ..._sensitivity.adjoint import adjoint
from ..._sensitivity.forward import forward_jacobian
from ..._sensitivity.parametric import ParametricProblem
from ..._solver import (
    Code,
    FlatModel,
    Options,
    Tolerance,
    can_grow,
    flatten_model,
    most_urgent,
    read_options,
    solve_flat,
    strictest,
)
from ..._solver.options import GROWTH
from ..._solver.status import Outcome
from ..data.samples import REAL_MEASUREMENTS
from .interface import (
    CostGradients,
    CostsOfOutputs,
    Linearised,
    Solved,
    linearise_by_autodiff,
    pull_back_by_autodiff,
)

GradientRoute = Literal["autodiff", "forward", "adjoint"]
ModelAt = Callable[[Array], Model]
"""From a vector of numbers to the model that has them."""
Result = TypeVar("Result")


class SolverKeywords(NamedTuple):
    """The keywords that `fit` and `sweep` pass on to the solver, as the user gave them."""

    rtol: Tolerance | None
    atol: Tolerance | None
    steps: int | None
    max_steps: int | None
    method: str
    max_events: int | None
    gradient: GradientRoute


class _ReverseOnly(Exception):
    """The model holds a `custom_vjp`, which forward mode can't pass."""


class Solver(LightModule):
    """Solves and differentiates models, in JAX."""

    rtol: Tolerance
    atol: Tolerance
    options: Options = eqx.field(static=True)
    gradient: GradientRoute = eqx.field(static=True, default="autodiff")
    step_ceiling: int | None = eqx.field(static=True, default=None)
    """If given, `options.max_steps` is no user's limit, and may grow until it passes this."""

    @property
    def accuracy(self) -> Float[Array, ""]:
        """The relative accuracy of the outputs, and so of a cost."""
        return array_module(self.rtol).asarray(strictest(self.rtol), float_dtype())

    @property
    def gives_jacobians(self) -> bool:
        """Whether the user's route does. The adjoint gives one gradient for each solve."""
        return self.gradient != "adjoint"

    def by_autodiff(self) -> "Solver":
        """For what the hand-written systems don't give: states, and second derivatives."""
        return self if self.gradient == "autodiff" else replace(self, gradient="autodiff")

    def with_options(self, **changes: int | None) -> "Solver":
        return replace(self, options=self.options._replace(**changes))

    # Values and derivatives

    def _flatten(self, model: Model, ts: Array, by_hand: bool = False) -> FlatModel:
        flat = flatten_model(model, ts, self.rtol, self.atol, edges_as_delays=by_hand)
        if flat.outputs.complex_leaves:
            raise TypeError(f"The model's output is complex. {REAL_MEASUREMENTS}")
        return flat

    def _solve_flat(self, flat: FlatModel) -> Solved:
        results, outcome = solve_flat(flat, self.options)
        return Solved(results.xs, results.ys, outcome)

    def solve(self, model: Model, ts: Array) -> Solved:
        return self._solve_flat(self._flatten(model, ts))

    def _for_hand_written_system(self, model_at: ModelAt, x: Array, ts: Array) -> ParametricProblem:
        return ParametricProblem(lambda x: self._flatten(model_at(x), ts, by_hand=True), x)

    def linearise(self, model_at: ModelAt, x: Array, ts: Array) -> Linearised:
        """The outputs with their Jacobian. The forward system gives no states."""
        if self.gradient == "forward":
            parametric = self._for_hand_written_system(model_at, x, ts)
            ys, jacobian, outcome = forward_jacobian(parametric, self.options)
            unflatten = parametric.outputs.unflatten
            return Linearised(None, unflatten(ys), unflatten(jnp.moveaxis(jacobian, 2, 0)), outcome)

        # Only tracing shows a custom_vjp. Giving up halfway spares all other models a second trace.
        def solve_forward(x: Array) -> Solved:
            flat = self._flatten(model_at(x), ts)
            if flat.system.reverse_only:
                raise _ReverseOnly
            return self._solve_flat(flat)

        try:
            return linearise_by_autodiff(solve_forward, x, jax.jacfwd)
        except _ReverseOnly:
            return linearise_by_autodiff(lambda x: self.solve(model_at(x), ts), x, jax.jacrev)

    def pull_back(
        self, model_at: ModelAt, x: Array, ts: Array, costs: CostsOfOutputs
    ) -> CostGradients:
        """The outputs with the gradients of some costs of them."""
        if self.gradient == "autodiff":
            return pull_back_by_autodiff(lambda x: self.solve(model_at(x), ts), x, costs)
        if self.gradient == "adjoint":
            return self._by_adjoint(self._for_hand_written_system(model_at, x, ts), costs)
        linearised = self.linearise(model_at, x, ts)
        weights = jax.vmap(columns)(jax.jacrev(costs)(linearised.ys))
        gradients = jnp.einsum("kto,pto->kp", weights, jax.vmap(columns)(linearised.tangents))
        return CostGradients(linearised.ys, gradients, linearised.outcome)

    def _by_adjoint(self, parametric: ParametricProblem, costs: CostsOfOutputs) -> CostGradients:
        unflatten = parametric.outputs.unflatten

        # The adjoint system is batched by its own rule, so all numbers must be among its arguments.
        def weights(flat_ys: Array, given: tuple[CostsOfOutputs, Array]) -> Array:
            costs, which = given
            return jax.grad(lambda flat_ys: costs(unflatten(flat_ys))[which])(flat_ys)

        def of_one_cost(which: Array) -> CostGradients:
            found = adjoint(parametric, self.options, weights, (costs, which))
            return CostGradients(found.ys, found.gradient, found.outcome)

        ts = parametric.problem.ts
        flat_ys = jax.ShapeDtypeStruct((ts.size, parametric.outputs.size), ts.dtype)
        n_costs = jax.eval_shape(lambda flat_ys: costs(unflatten(flat_ys)), flat_ys).size
        each = lax.map(of_one_cost, np.arange(n_costs))
        return CostGradients(unflatten(each.ys[0]), each.gradients, most_urgent(each.outcome))

    # The limit on steps

    def _with_more_steps(
        self, outcome: np.ndarray | None, exhausted: list[float]
    ) -> "Solver | None":
        """The solver with the next larger capacity, if that could cure `outcome`."""
        if self.step_ceiling is None:
            may_help = can_grow(self.options, outcome, exhausted)
            return replace(self, options=self.options.grown()) if may_help else None
        steps = self.options.max_steps or 1
        ran_out = outcome is not None and Outcome.unpack(outcome).code == Code.MAX_STEPS
        may_help = ran_out and steps <= self.step_ceiling
        return self.with_options(max_steps=GROWTH * steps) if may_help else None

    def with_enough_steps(
        self, work: Callable[["Solver"], Result], outcome_of: Callable[[Result], np.ndarray | None]
    ) -> tuple["Solver", Result]:
        """`work(solver)`, repeated with a larger capacity for as long as it runs out of steps.

        It returns the last solver too, so that later work needn't find that capacity again.
        """
        solver = self
        exhausted: list[float] = []
        while True:
            result = work(solver)
            larger = solver._with_more_steps(outcome_of(result), exhausted)
            if larger is None:
                return solver, result
            solver = larger


def read_solver(keywords: SolverKeywords) -> Solver:
    """Check the keywords, and fill in their defaults."""
    if keywords.gradient not in get_args(GradientRoute):
        raise ValueError(
            f'gradient must be "autodiff", "forward" or "adjoint", got {keywords.gradient!r}.'
        )
    options, rtol, atol = read_options(
        keywords.rtol, keywords.atol, keywords.steps, keywords.max_steps, keywords.method
    )
    return Solver(rtol, atol, options.with_max_events(keywords.max_events), keywords.gradient)
