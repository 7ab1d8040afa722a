"""`check_gradients`: every route to a gradient, side by side."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, get_args

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PyTree

from .._inference import report as reports
from .._inference.display import Block, Grid, Printed
from .._jax.arrays import as_floats, columns, float_dtype
from .._jax.transforms import is_untransformed
from .._jax.trees import split_arrays
from .._model.free import SPLIT_COMPLEX, Free, all_floats, complex_labels, read_free
from .._model.model import Model
from .._solver.keywords import SolveKeywords, read_keywords
from .._solver.problem.checks import check_model
from .._solver.solution import Solution
from .._solver.solve import solve
from .._solver.status import SolveError
from .differences import Differences, finite_differences, sizes_of
from .parametric import NotCovered
from .routes import Loss, Route, RouteName, loss_weights, run_route, weighted_outputs

_DIFFERENCES = "finite differences"


@dataclass(frozen=True, repr=False)
class GradientCheck(Printed):
    """The result of `check_gradients`. Print it for a table.

    Attributes:
        names: A name for each number that was checked.
        gradients: Each route's gradient, in that order.
        disagreement: For each number, the largest relative gap between two routes.
        failed: The names for which the gap is too large.
        kinks: The names for which a sample sits on a moving kink or jump.
        notes: Explanations, and the routes that were left out.
    """

    names: list[str]
    gradients: dict[str, np.ndarray]
    disagreement: np.ndarray
    failed: list[str]
    kinks: list[str]
    notes: list[str]

    @property
    def ok(self) -> bool:
        """Whether all routes that cover the model agree."""
        return not self.failed

    def _report(self) -> list[Block]:
        marks = dict.fromkeys(self.kinks, "on a kink") | dict.fromkeys(self.failed, "DISAGREES")
        rows = [
            [
                name,
                *(reports.number(route[index], 8) for route in self.gradients.values()),
                f"{self.disagreement[index]:.0e}",
                marks.get(name, ""),
            ]
            for index, name in enumerate(self.names)
        ]
        rows.sort(key=lambda row: row[0] not in self.failed)
        verdict = "The gradients agree."
        if self.failed:
            verdict = (
                f"The gradients DISAGREE for {reports.name_list(self.failed)}. If only the finite "
                "differences differ, look for a stop_gradient, a wrong custom rule, or a jump "
                "that isn't declared as a switching time."
            )
        return [verdict, Grid(["parameter", *self.gradients, "worst", ""], rows), *self.notes]


def _default_loss(solution: Solution) -> Loss:
    """A sum of the outputs that the solve reached, with fixed random weights."""
    ys = np.asarray(columns(solution.ys))
    mixture = np.random.default_rng(0).uniform(0.5, 1.5, ys.shape).astype(ys.dtype)
    if solution.status.event >= 0:
        mixture[np.isnan(ys).all(axis=1)] = 0
    return lambda ys: jnp.sum(weighted_outputs(jnp.asarray(mixture), columns(ys)))


def _route_gradient(
    route: Route, model: Model, ts: Array, weights: Array, keywords: SolveKeywords
) -> np.ndarray:
    found = run_route(route, model, ts, keywords, weights)
    if found.gradient is not None:
        return np.asarray(found.gradient)
    sensitivities = jax.vmap(columns)(found.sensitivities)
    return np.asarray(jnp.sum(weighted_outputs(weights[None], sensitivities), axis=(1, 2)))


def _route_gradients(
    free: Free, model: Model, ts: Array, weights: Array, keywords: SolveKeywords
) -> tuple[dict[str, np.ndarray], list[str]]:
    """The gradient from each route that covers the model, and notes on the others."""
    gradients = {}
    notes = []
    for name in get_args(RouteName):
        try:
            gradients[name] = _route_gradient(Route(name, free), model, ts, weights, keywords)
        except NotCovered as error:
            notes.append(f"Left out: {name}. {error}")
        except SolveError as error:
            notes.append(f"The {name} failed. {error}")
            gradients[name] = np.full(len(free.labels), np.nan)
    return gradients, notes


def _differences(
    free: Free, model: Model, ts: Array, loss: Loss, options: dict[str, Any]
) -> Differences:
    arrays = split_arrays(model)[1]
    x = free.extract(arrays)
    quiet: dict[str, Any] = options | {"throw": False}

    def value_at(index: Array, value: Array) -> Array:
        moved = free.model(arrays, jnp.asarray(x).at[index].set(value))
        solution = solve(moved, ts, **quiet)
        return jnp.where(solution.ok, loss(solution.ys), jnp.nan)

    return finite_differences(lambda *args: np.asarray(jax.vmap(value_at)(*args)), np.asarray(x))


def _judge(
    names: list[str],
    gradients: dict[str, np.ndarray],
    notes: list[str],
    differences: Differences,
    floor: np.ndarray,
    tolerance: float,
) -> GradientCheck:
    routes = np.array(list(gradients.values()))
    slopes, errors = differences
    size = np.maximum(np.abs(routes).max(axis=0), floor)
    gaps = np.abs(routes[:, None] - slopes).max(axis=0)
    matches = gaps <= tolerance * size + np.minimum(3 * errors, 100 * tolerance * size)
    # Where the slope has two sides, or only one, the routes must give one of them.
    one_sided = ~matches[0] & matches[1:].any(axis=0)
    split = np.abs(slopes[1] - slopes[2]) > 10 * tolerance * size
    side = np.where(one_sided, np.where(matches[1], 1, 2), np.argmin(errors, axis=0))
    side = np.where(np.isfinite(slopes[0]) & ~one_sided, 0, side)
    column = np.arange(len(names))
    spread = np.ptp(routes, axis=0)
    agree = (spread <= tolerance * size) & matches.any(axis=0)
    kinks = np.flatnonzero(one_sided & split)
    notes = notes + [
        f"For {names[k]}, a sample sits on a kink or jump that moves with it, so the loss has two "
        f"slopes: {slopes[1, k]:.6g} from the left and {slopes[2, k]:.6g} from the right. The "
        "routes give one of them, which is no fault. Shift that sample to compare them in full."
        for k in kinks[:5]
    ]
    shown = slopes[side, column]
    worst = np.maximum(spread, gaps[side, column]) / np.maximum(size, np.abs(shown))
    failed = [names[k] for k in np.flatnonzero(~agree)]
    columns_ = gradients | {_DIFFERENCES: shown}
    return GradientCheck(names, columns_, worst, failed, [names[k] for k in kinks], notes)


def check_gradients(
    model: Model,
    ts: Float[ArrayLike, " times"],
    loss: Callable[[PyTree], ArrayLike] | None = None,
    *,
    only: Sequence[str] | None = None,
    **solve_options: Any,
) -> GradientCheck:
    """Compare autodiff, the forward and adjoint systems, and finite differences on your model.

    Args:
        model: The model, at the parameters to check.
        ts: The output times.
        loss: A number made from `Solution.ys`; by default a sum with fixed random weights.
        only: The fields to check, named as in `fit`. By default all floats, except the samples
            of signals. Complex fields are left out, with a note.
        **solve_options: Those of `solve`. In float64 the tolerances default to 1e-11 here.
    """
    check_model(model)
    if not is_untransformed():
        raise TypeError("check_gradients makes a report, so call it outside jit, vmap and grad.")
    rtol, atol = (1e-11, 1e-11) if float_dtype() == np.float64 else (1e-6, 1e-7)
    options: dict[str, Any] = {"rtol": rtol, "atol": atol} | {
        k: v for k, v in solve_options.items() if v is not None
    }
    options["throw"] = True
    keywords = read_keywords("check_gradients", **options)
    if only is None:
        free = all_floats(model, samples=False)
    else:
        try:
            free = read_free(model, dict.fromkeys([only] if isinstance(only, str) else only))[0]
        except ValueError as error:
            raise ValueError(str(error).replace("free ", "only ", 1)) from None
    ts = as_floats(ts, "ts")
    solution = solve(model, ts, **options)
    ys = solution.ys
    loss = _default_loss(solution) if loss is None else loss
    weights = loss_weights(loss, ys)
    gradients, notes = _route_gradients(free, model, ts, weights, keywords)
    if only is None and (skipped := complex_labels(model)):
        notes.append(f"Left out, being complex: {reports.name_list(skipped)}. {SPLIT_COMPLEX}")
    # A gradient counts as zero once it is this small beside the loss's own size.
    sizes = sizes_of(np.asarray(free.extract(split_arrays(model)[1])))
    floor = (1e-3 * float(jnp.sum(jnp.abs(weighted_outputs(weights, columns(ys))))) + 1e-30) / sizes
    # A route is only as accurate as its loosest component.
    loosest = max(np.max(leaf, initial=0) for leaf in jax.tree.leaves(options["rtol"]))
    tolerance = 1e-3 if options.get("steps") else min(max(1e-5, 1e4 * float(loosest)), 3e-2)
    differences = _differences(free, model, ts, loss, options)
    return _judge(free.labels, gradients, notes, differences, floor, tolerance)
