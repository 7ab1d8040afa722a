"""Levenberg-Marquardt steps in the nodes and the bounded parameters together."""

from typing import NamedTuple

import numpy as np

from ..._optimize.criterion import Box
from ..._optimize.descent import Stop, typical_sizes
from .cost import PathPoint, Penalty
from .mesh import Path

ROUGH = 1
PRECISE = 1e-4
"""The tolerances of a stage on the way, and of the last, in mean costs of a value."""
LEAST_DAMPING = 1e-12
_MOST_DAMPING = 1e12
_FIRST_DAMPING = 1e-4
_MOST_REJECTIONS = 10
"""In a row."""
_PATIENCE = 10
"""A descent ends if this many accepted steps together gain next to nothing."""


class PathDescent(NamedTuple):
    """The state of a descent."""

    point: PathPoint
    damping: float = _FIRST_DAMPING
    iterations: int = 0
    stop: Stop = Stop.RUNNING


def _newton_step(gradient: np.ndarray, curvature: np.ndarray) -> np.ndarray:
    """Downhill even if the curvature is singular or indefinite. Its diagonal must be positive."""
    scale = np.diag(curvature) ** -0.5
    eigenvalues, eigenvectors = np.linalg.eigh(scale[:, None] * curvature * scale)
    components = (scale * gradient) @ eigenvectors / np.maximum(abs(eigenvalues), 1e-12)
    return -scale * (eigenvectors @ components)


def _step_in_box(
    gradient: np.ndarray, curvature: np.ndarray, x: np.ndarray, box: Box
) -> np.ndarray:
    """Newton's step, with each parameter that would leave its bounds held at them."""
    least_step = box.lower - x
    most_step = box.upper - x
    held_at_lower = (least_step >= 0) & (gradient >= 0)
    held_at_upper = (most_step <= 0) & (gradient <= 0)
    free = ~(held_at_lower | held_at_upper) & (np.diag(curvature) > 0)

    step = np.zeros(x.size)
    while free.any():
        after_held_steps = gradient + curvature @ np.where(free, 0, step)
        step[free] = _newton_step(after_held_steps[free], curvature[np.ix_(free, free)])
        outside = free & ((step < least_step) | (step > most_step))
        if not outside.any():
            break

        # The one that would meet its bound first is held there.
        shares = np.where(step < 0, least_step, most_step)[outside] / step[outside]
        first = np.flatnonzero(outside)[np.argmin(shares)]
        step[first] = np.clip(step, least_step, most_step)[first]
        free[first] = False
    return step


def _propose(point: PathPoint, box: Box, damping: float) -> tuple[Path, float]:
    """The next trial, and the fall in cost that it promises."""
    nodes, x = point.path
    cost = point.cost
    # The usual damping by the curvature's diagonal would grow with the penalty, and hold back the
    # very steps that keep to the equation.
    reduced = point.normal.reduced(damping * cost.node_metric(point.path))
    model_metric = cost.penalty.data_scale_cost / np.asarray(typical_sizes(x, box)) ** 2
    noise_metric = np.diag(point.noise_curvature())
    metric = np.where(noise_metric > 0, noise_metric, model_metric)
    curvature = reduced.curvature + damping * np.diag(metric)

    step = _step_in_box(reduced.gradient, curvature, x, box)
    node_step = (reduced.node_step - reduced.response @ step).reshape(nodes.shape)
    fall = reduced.node_fall - reduced.gradient @ step - step @ curvature @ step / 2

    # A step to a bound must end exactly on it, which round-off in x + step might prevent.
    reaches_bound = [step <= box.lower - x, step >= box.upper - x]
    new_x = np.select(reaches_bound, [box.lower, box.upper], default=x + step)
    return Path(nodes + node_step, new_x), abs(float(fall))


def moved_to(point: PathPoint, x: np.ndarray) -> PathPoint | None:
    """The point with other fitted numbers, and with the nodes that follow them to first order."""
    path = point.path
    if np.array_equal(x, path.x):
        return point
    ridge = LEAST_DAMPING * point.cost.node_metric(path)
    response = point.normal.reduced(ridge).response
    node_step = -(response @ (x - path.x)).reshape(path.nodes.shape)
    return point.cost.at(Path(path.nodes + node_step, x))


def _try(point: PathPoint, path: Path, box: Box, damping: float) -> PathPoint | None:
    """The trial point, or a step on from it, if that lowers the cost.

    A good step along the curved set of solutions still leaves it, which a stiff penalty punishes.
    The second step returns to it.
    """
    trial = point.cost.at(path)
    if trial is not None and trial.total >= point.total:
        corrected, _ = _propose(trial, box, max(damping, _FIRST_DAMPING))
        trial = point.cost.at(corrected)
    if trial is None or trial.total >= point.total:
        return None
    return trial


def _negligible_fall(penalty: Penalty, accuracy: float, tolerance: float) -> float:
    """The fall in cost below which a step isn't worth taking."""
    # The solver's own error, magnified by the penalty, blurs the cost by about this much.
    magnified_error = 0.1 * max(penalty.defect_weight, 10) * accuracy
    blur = penalty.data_scale_cost * magnified_error**2
    return tolerance * penalty.mean_cost_per_value + blur


def _has_levelled_off(costs: list[float], negligible: float) -> bool:
    """Whether the last accepted steps have gained too little, whatever the next may promise.

    Where residuals are large, Gauss-Newton steps go on promising more than they can keep.
    """
    if len(costs) <= _PATIENCE:
        return False
    return costs[-_PATIENCE - 1] - costs[-1] < _PATIENCE * negligible / 2


def descend(state: PathDescent, box: Box, iterations: int, tolerance: float) -> PathDescent:
    """At most so many more trials, until no step promises `tolerance` units of cost."""
    point = state.point
    damping = state.damping
    n_trials = state.iterations
    most_trials = n_trials + iterations
    penalty = point.cost.penalty
    negligible = _negligible_fall(penalty, float(box.accuracy), tolerance)
    rejections = 0
    costs = [point.total]

    while n_trials < most_trials:
        if _has_levelled_off(costs, negligible):
            return PathDescent(point, damping, n_trials, Stop.CONVERGED)

        try:
            path, fall = _propose(point, box, damping)
            if fall < negligible or rejections >= _MOST_REJECTIONS:
                # It may be only the damping that keeps the step short.
                _, undamped_fall = _propose(point, box, LEAST_DAMPING)
                if undamped_fall < negligible or rejections:
                    is_near = undamped_fall < 0.3 * penalty.mean_cost_per_value + 10 * negligible
                    stop = Stop.CONVERGED if is_near else Stop.STALLED
                    return PathDescent(point, damping, n_trials, stop)
                damping = max(damping / 100, LEAST_DAMPING)
                continue
            trial = _try(point, path, box, damping)
        except np.linalg.LinAlgError:  # round-off has made the band indefinite
            trial = None
            fall = 0.0

        n_trials += 1
        if trial is None:
            rejections += 1
            damping *= 2 * 2**rejections
        else:
            # Nielsen's rule: less damping after a step that kept its promise.
            gain_ratio = min((point.total - trial.total) / fall, 1)
            damping *= max(0.1, 1 - (2 * gain_ratio - 1) ** 3)
            rejections = 0
            point = trial
            costs.append(point.total)
        damping = float(np.clip(damping, LEAST_DAMPING, _MOST_DAMPING))
    return PathDescent(point, damping, n_trials, Stop.RUNNING)
