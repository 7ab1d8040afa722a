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
from .._model.free import (
    SPLIT_COMPLEX,
    Free,
    ParameterNameError,
    all_floats,
    complex_labels,
    read_free,
)
from .._model.model import Model
from .._solver.keywords import CheckedKeywords, read_keywords
from .._solver.problem.checks import check_model
from .._solver.solution import Solution
from .._solver.solve import solve
from .._solver.status import SolveError
from .differences import CENTRAL, LEFT, RIGHT, Differences, finite_differences, sizes_of
from .parametric import NotCovered
from .routes import Loss, Route, RouteName, loss_weights, run_route, weighted_outputs

_DIFFERENCES = "finite differences"
_MOST_KINKS_EXPLAINED = 5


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

    def _row(self, index: int) -> list[str]:
        name = self.names[index]
        if name in self.failed:
            mark = "DISAGREES"
        elif name in self.kinks:
            mark = "on a kink"
        else:
            mark = ""
        gradients = [reports.number(route[index], 8) for route in self.gradients.values()]
        return [name, *gradients, f"{self.disagreement[index]:.0e}", mark]

    def _report(self) -> list[Block]:
        indices = range(len(self.names))
        failed_first = sorted(indices, key=lambda index: self.names[index] not in self.failed)
        rows = [self._row(index) for index in failed_first]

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
    ended_by_event = solution.status.event >= 0
    if ended_by_event:
        mixture[np.isnan(ys).all(axis=1)] = 0
    return lambda ys: jnp.sum(weighted_outputs(jnp.asarray(mixture), columns(ys)))


def _route_gradient(
    route: Route, model: Model, ts: Array, weights: Array, keywords: CheckedKeywords
) -> np.ndarray:
    found = run_route(route, model, ts, keywords, weights)
    if found.gradient is not None:
        return np.asarray(found.gradient)
    sensitivities = jax.vmap(columns)(found.sensitivities)
    return np.asarray(jnp.sum(weighted_outputs(weights[None], sensitivities), axis=(1, 2)))


def _route_gradients(
    free: Free, model: Model, ts: Array, weights: Array, keywords: CheckedKeywords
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
    """Finite differences of the loss. A step at which the solve fails gives NaN, and isn't used."""
    _, arrays = split_arrays(model)
    x = free.extract(arrays)
    quiet: dict[str, Any] = options | {"throw": False}

    def value_at(index: Array, value: Array) -> Array:
        moved = free.model(arrays, jnp.asarray(x).at[index].set(value))
        solution = solve(moved, ts, **quiet)
        return jnp.where(solution.ok, loss(solution.ys), jnp.nan)

    def values_at(indices: np.ndarray, values: np.ndarray) -> np.ndarray:
        return np.asarray(jax.vmap(value_at)(indices, values))  # pyright: ignore[reportArgumentType]

    return finite_differences(values_at, np.asarray(x))


def _note_on_kink(name: str, from_left: float, from_right: float) -> str:
    return (
        f"For {name}, a sample sits on a kink or jump that moves with it, so the loss has two "
        f"slopes: {from_left:.6g} from the left and {from_right:.6g} from the right. The "
        "routes give one of them, which is no fault. Shift that sample to compare them in full."
    )


def _formula_to_show(
    differences: Differences, matches: np.ndarray, one_sided: np.ndarray
) -> np.ndarray:
    """For each parameter, the row of `differences` that goes in the report."""
    most_accurate = np.argmin(differences.errors, axis=0)
    has_central = np.isfinite(differences.slopes[CENTRAL])
    matching_side = np.where(matches[LEFT], LEFT, RIGHT)
    return np.where(one_sided, matching_side, np.where(has_central, CENTRAL, most_accurate))


def _judge(
    names: list[str],
    gradients: dict[str, np.ndarray],
    notes: list[str],
    differences: Differences,
    floor: np.ndarray,
    tolerance: float,
) -> GradientCheck:
    """Compare the routes with each other, and with each formula of the finite differences."""
    routes = np.array(list(gradients.values()))
    slopes = differences.slopes
    size = np.maximum(np.abs(routes).max(axis=0), floor)
    spread = np.ptp(routes, axis=0)
    gaps = np.abs(routes[:, None] - slopes).max(axis=0)

    # A finite difference is allowed its own error too, but not so much that anything would pass.
    allowance = np.minimum(3 * differences.errors, 100 * tolerance * size)
    matches = gaps <= tolerance * size + allowance
    agree = (spread <= tolerance * size) & matches.any(axis=0)

    # Where the slope has two sides, or only one, the routes must give one of them.
    one_sided = ~matches[CENTRAL] & (matches[LEFT] | matches[RIGHT])
    sides_differ = np.abs(slopes[LEFT] - slopes[RIGHT]) > 10 * tolerance * size
    kinks = np.flatnonzero(one_sided & sides_differ)
    notes_on_kinks = [
        _note_on_kink(names[k], slopes[LEFT, k], slopes[RIGHT, k])
        for k in kinks[:_MOST_KINKS_EXPLAINED]
    ]

    shown = _formula_to_show(differences, matches, one_sided), np.arange(len(names))
    largest_gap = np.maximum(spread, gaps[shown])
    return GradientCheck(
        names=names,
        gradients=gradients | {_DIFFERENCES: slopes[shown]},
        disagreement=largest_gap / np.maximum(size, np.abs(slopes[shown])),
        failed=[names[k] for k in np.flatnonzero(~agree)],
        kinks=[names[k] for k in kinks],
        notes=notes + notes_on_kinks,
    )


def _with_tight_defaults(solve_options: dict[str, Any]) -> dict[str, Any]:
    """The keywords for the solves of a check. A failure of the plain solve always raises."""
    if float_dtype() == np.float64:
        defaults = {"rtol": 1e-11, "atol": 1e-11}
    else:
        defaults = {"rtol": 1e-6, "atol": 1e-7}
    given = {name: value for name, value in solve_options.items() if value is not None}
    return defaults | given | {"throw": True}


def _read_only(model: Model, only: Sequence[str] | None) -> Free:
    """The numbers to check."""
    if only is None:
        return all_floats(model, samples=False)
    names = [only] if isinstance(only, str) else list(only)
    if not names or not all(isinstance(name, str) for name in names):
        raise ValueError(f'only must list at least one name, as in ["delay"]; got {only!r}.')
    try:
        return read_free(model, dict.fromkeys(names)).free
    except ParameterNameError as error:
        raise ValueError(error.with_subject("only names")) from None


def _negligible_gradients(free: Free, model: Model, weights: Array, ys: PyTree) -> np.ndarray:
    """For each parameter, a gradient that counts as zero beside the loss's own size."""
    _, arrays = split_arrays(model)
    parameter_sizes = sizes_of(np.asarray(free.extract(arrays)))
    loss_size = float(jnp.sum(jnp.abs(weighted_outputs(weights, columns(ys)))))
    return (1e-3 * loss_size + 1e-30) / parameter_sizes


def _accepted_gap(keywords: CheckedKeywords) -> float:
    """The relative gap up to which two routes agree."""
    if keywords.options.steps:  # no tolerance controls the error of a fixed mesh
        return 1e-3
    # A route is only as accurate as its loosest component.
    loosest = max(np.max(leaf, initial=0) for leaf in jax.tree.leaves(keywords.rtol))
    return min(max(1e-5, 1e4 * float(loosest)), 3e-2)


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
        **solve_options: Those of `solve`. In float64 the tolerances default to 1e-11 here. With a
            `key`, autodiff and the finite differences all follow that one path of noise.

    Returns:
        A report. Its `notes` name the routes that were left out, as they don't cover the model.

    Raises:
        SolveError: If the plain solve fails. A route that fails gives NaN and a note.
        TypeError: Under `jit`, `vmap` or `grad`.

    Example:
        `assert check_gradients(model, ts, only=["delay"]).ok`
    """
    check_model(model)
    if not is_untransformed():
        raise TypeError("check_gradients makes a report, so call it outside jit, vmap and grad.")
    options = _with_tight_defaults(solve_options)
    keywords = read_keywords("check_gradients", **options)
    free = _read_only(model, only)
    ts = as_floats(ts, "ts")

    solution = solve(model, ts, **options)
    if loss is None:
        loss = _default_loss(solution)
    weights = loss_weights(loss, solution.ys)

    gradients, notes = _route_gradients(free, model, ts, weights, keywords)
    skipped = complex_labels(model) if only is None else []
    if skipped:
        notes.append(f"Left out, being complex: {reports.name_list(skipped)}. {SPLIT_COMPLEX}")

    differences = _differences(free, model, ts, loss, options)
    floor = _negligible_gradients(free, model, weights, solution.ys)
    return _judge(free.labels, gradients, notes, differences, floor, _accepted_gap(keywords))
