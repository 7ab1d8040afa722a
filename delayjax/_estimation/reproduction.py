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
from .predictors.model import ModelPredictor
from .predictors.solver import Solver
from .problem import FitProblem

_MARGIN = 10
"""By this factor two solutions may differ more than the tolerance, or the error of one of them."""


def _within_default_capacity(solver: Solver) -> Solver:
    """With no more capacity than a solve may take by itself, whatever a file asks for."""
    options = solver.options
    return solver.with_options(
        steps=options.steps and min(options.steps, MOST_STEPS),
        max_steps=None if (options.max_steps or 0) > MOST_STEPS else options.max_steps,
        max_events=min(options.max_events, MOST_STEPS),
    )


def _outputs(problem: FitProblem, solver: Solver, x: Array, experiment: int) -> Outputs:
    """By a plain solve. A differentiated one takes other steps, which files don't record."""
    free = problem.parameters.frees[experiment]
    predictor = ModelPredictor(
        free, problem.padded_arrays(experiment), _within_default_capacity(solver)
    )
    own = np.asarray(problem.parameters.model_values(x, experiment))
    return predictor.solved_at(own, np.asarray(problem.datas[experiment].ts)).ys


def fitted_outputs(problem: FitProblem, x: Array) -> list[Outputs]:
    """Each experiment's outputs at the times of its data; NaN where the solve failed."""
    return [_outputs(problem, problem.solver, x, experiment) for experiment in problem.experiments]


def _solver_error(problem: FitProblem, x: Array, experiment: int, found: np.ndarray) -> np.ndarray:
    """How far the outputs have moved by each time, if the solver takes other steps."""
    solver = problem.solver
    rtol, atol = jax.tree.map(lambda tolerance: 3 * tolerance, (solver.rtol, solver.atol))
    steps = solver.options.steps
    other = replace(solver, rtol=rtol, atol=atol).with_options(steps=steps and 2 * steps)
    error = np.nan_to_num(abs(columns(_outputs(problem, other, x, experiment)) - found), posinf=0)
    order = np.argsort(problem.datas[experiment].ts)
    error[order] = np.maximum.accumulate(error[order])
    return error


def _difference(problem: FitProblem, x: Array, experiment: int, saved: Outputs) -> str | None:
    """In words, the first way in which one experiment's outputs are not the saved ones."""
    solver = problem.solver
    ys = _outputs(problem, solver, x, experiment)
    shapes = jax.tree.map(np.shape, ys)
    saved_shapes = jax.tree.map(np.shape, saved)
    if shapes != saved_shapes:
        return f"its outputs have the shape {shapes}, and not {saved_shapes}"

    new = np.asarray(columns(ys))
    old = np.asarray(columns(saved))
    size = np.max(abs(old), axis=0, where=np.isfinite(old), initial=0)
    tolerance = np.asarray(strictest(solver.atol) + strictest(solver.rtol) * size)

    def places_beyond(allowed: np.ndarray) -> np.ndarray:
        return np.argwhere(~np.isclose(new, old, 0, _MARGIN * allowed, equal_nan=True))

    if not places_beyond(tolerance).size:
        return None
    # The tolerance bounds the error of a step, and not its growth. On another machine or release,
    # the same chaotic model may well miss it.
    places = places_beyond(tolerance + _solver_error(problem, x, experiment, new))
    if not places.size:
        return None

    row, column = places[0]
    names = output_names(ys)
    name = names[column] if len(names) == new.shape[1] else "an output"
    time = float(problem.datas[experiment].ts[row])
    return f"{name} at t = {time:g} is {new[row, column]:.9g}, and not {old[row, column]:.9g}"


def check_outputs(
    archive: Section, problem: FitProblem, x: Array, saved: Sequence[Outputs]
) -> None:
    """Raise unless the models give the `saved` outputs, to within the error of the solver."""
    for experiment, outputs in enumerate(saved):
        if difference := _difference(problem, x, experiment, outputs):
            label = problem.parameters.experiment_label(experiment)
            which = f"in {label}, " if len(saved) > 1 else ""
            raise LoadError(
                f"like doesn't reproduce the fit in {archive.file}: {which}{difference}. Its "
                "methods, or something that they read, have changed since. Restore them, or fit "
                "again."
            )
