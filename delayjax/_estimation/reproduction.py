"""Checking that the model given to `load` still has the equations of the saved fit.

The equations live in the user's code, which may have changed since. So a file keeps the fitted
outputs, and loading solves for them again.
"""

from collections.abc import Sequence
from dataclasses import replace

import jax
import numpy as np
from jaxtyping import Array

from .._inference.archive import LoadError, Section
from .._jax.arrays import columns
from .._solver import strictest
from .._solver.options import MOST_STEPS
from .data.samples import Outputs, output_names
from .problem import FitProblem

_MARGIN = 10
"""By this factor two solutions may differ more than the tolerance, or the error of one of them."""


def _with_options(problem: FitProblem, **changes: int | None) -> FitProblem:
    options = problem.cost_function.options._replace(**changes)
    return replace(problem, cost_function=replace(problem.cost_function, options=options))


def _within_default_capacity(problem: FitProblem) -> FitProblem:
    """The problem with no more room than a solve may take by itself, whatever a file asks for."""
    options = problem.cost_function.options
    return _with_options(
        problem,
        steps=options.steps and min(options.steps, MOST_STEPS),
        max_steps=None if (options.max_steps or 0) > MOST_STEPS else options.max_steps,
        max_events=min(options.max_events, MOST_STEPS),
    )


def _outputs(problem: FitProblem, x: Array, experiment: int) -> Outputs:
    ts = np.asarray(problem.datas[experiment].ts)
    longest = max(d.ts.size for d in problem.datas)
    # At equally many times, experiments share one compiled solve.
    times = np.pad(ts, (0, longest - ts.size), mode="edge")
    ys = _within_default_capacity(problem).outputs(problem.model(x, experiment), times)
    return jax.tree.map(lambda leaf: np.asarray(leaf)[: ts.size], ys)


def fitted_outputs(problem: FitProblem, x: Array) -> list[Outputs]:
    """Each experiment's outputs at the times of its data; NaN where the solve failed."""
    return [_outputs(problem, x, experiment) for experiment in range(len(problem.datas))]


def _solver_error(problem: FitProblem, x: Array, experiment: int, found: np.ndarray) -> np.ndarray:
    """How far the outputs have moved by each time, if the solver takes other steps."""
    args = problem.args
    steps = problem.cost_function.options.steps
    rtol, atol = jax.tree.map(lambda tolerance: 3 * tolerance, (args.rtol, args.atol))
    other = replace(problem, args=args._replace(rtol=rtol, atol=atol))
    other = _with_options(other, steps=steps and 2 * steps)
    error = np.nan_to_num(abs(columns(_outputs(other, x, experiment)) - found), posinf=0)
    order = np.argsort(problem.datas[experiment].ts)
    error[order] = np.maximum.accumulate(error[order])
    return error


def _difference(problem: FitProblem, x: Array, experiment: int, saved: Outputs) -> str | None:
    """In words, the first way in which one experiment's outputs are not the saved ones."""
    ys = _outputs(problem, x, experiment)
    shapes, saved_shapes = (jax.tree.map(np.shape, tree) for tree in (ys, saved))
    if shapes != saved_shapes:
        return f"its outputs have the shape {shapes}, and not {saved_shapes}"
    new = np.asarray(columns(ys))
    old = np.asarray(columns(saved))
    size = np.max(abs(old), axis=0, where=np.isfinite(old), initial=0)
    allowed = np.asarray(strictest(problem.args.atol) + strictest(problem.args.rtol) * size)

    def beyond(allowed: np.ndarray) -> np.ndarray:
        return np.argwhere(~np.isclose(new, old, 0, _MARGIN * allowed, equal_nan=True))

    # The tolerance bounds the error of a step, and not its growth. On another machine or release,
    # the same chaotic model may well miss it.
    if beyond(allowed).size:
        for row, column in beyond(allowed + _solver_error(problem, x, experiment, new))[:1]:
            names = output_names(ys)
            time = float(problem.datas[experiment].ts[row])
            name = names[column] if len(names) == new.shape[1] else "an output"
            values = f"{new[row, column]:.9g}, and not {old[row, column]:.9g}"
            return f"{name} at t = {time:g} is {values}"
    return None


def check_outputs(
    archive: Section, problem: FitProblem, x: Array, saved: Sequence[Outputs]
) -> None:
    """Raise unless the models give the `saved` outputs, to within the error of the solver."""
    for experiment, outputs in enumerate(saved):
        if difference := _difference(problem, x, experiment, outputs):
            which = f"in {problem.parameters.experiment_label(experiment)}, " * (len(saved) > 1)
            raise LoadError(
                f"like doesn't reproduce the fit in {archive.file}: {which}{difference}. Its "
                "methods, or something that they read, have changed since. Restore them, or fit "
                "again."
            )
