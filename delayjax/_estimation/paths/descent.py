"""Levenberg-Marquardt steps in the nodes and the bounded parameters together."""

from typing import NamedTuple

import numpy as np

from ..._optimize.criterion import Box
from ..._optimize.descent import Stop, typical_sizes
from .cost import PathPoint
from .mesh import Path
from .normal import Reduced

ROUGH = 1
PRECISE = 1e-4
"""The tolerances of a stage on the way, and of the last, in mean costs of a value."""
LEAST_DAMPING = 1e-12
_MOST_REJECTIONS = 10
_PATIENCE = 10


class PathDescent(NamedTuple):
    """The state of a descent."""

    point: PathPoint
    damping: float = 1e-4
    iterations: int = 0
    stop: Stop = Stop.RUNNING


def _step_in_box(
    gradient: np.ndarray, curvature: np.ndarray, x: np.ndarray, box: Box
) -> np.ndarray:
    """Newton's step, with each parameter that would leave its bounds held at them."""
    below = box.lower - x
    above = box.upper - x
    step = np.zeros(x.size)
    free = ~(((below >= 0) & (gradient >= 0)) | ((above <= 0) & (gradient <= 0)))
    free &= np.diag(curvature) > 0
    while free.any():
        scale = np.diag(curvature)[free] ** -0.5
        matrix = scale[:, None] * curvature[np.ix_(free, free)] * scale
        slope = scale * (gradient + curvature @ np.where(free, 0, step))[free]
        values, vectors = np.linalg.eigh(matrix)
        step[free] = -scale * (vectors @ (slope @ vectors / np.maximum(abs(values), 1e-12)))
        if not (outside := free & ((step < below) | (step > above))).any():
            break
        # The one that would meet its bound first is held there.
        shares = np.where(step < 0, below, above)[outside] / step[outside]
        first = np.flatnonzero(outside)[np.argmin(shares)]
        step[first] = np.clip(step, below, above)[first]
        free[first] = False
    return step


def _propose(point: PathPoint, box: Box, damping: float) -> tuple[Path, float]:
    """The next trial, and the fall in cost that it promises."""
    nodes, x = point.path
    cost = point.cost
    # The usual damping by the curvature's diagonal would grow with the penalty, and hold back the
    # very steps that keep to the equation.
    reduced: Reduced = point.normal.reduced(damping * cost.node_metric(point.path))
    metric = cost.penalty.data_scale_cost / np.asarray(typical_sizes(x, box)) ** 2
    own = np.diag(point.noise_curvature())
    curvature = reduced.curvature + damping * np.diag(np.where(own > 0, own, metric))
    step = _step_in_box(reduced.gradient, curvature, x, box)
    fall = reduced.node_fall - reduced.gradient @ step - step @ curvature @ step / 2
    moved = np.select([step <= box.lower - x, step >= box.upper - x], box[:2], x + step)
    node_step = (reduced.node_step - reduced.response @ step).reshape(nodes.shape)
    return Path(nodes + node_step, moved), abs(float(fall))


def moved_to(point: PathPoint, x: np.ndarray) -> PathPoint | None:
    """The point with other fitted numbers, and with the nodes that follow them to first order."""
    path = point.path
    if np.array_equal(x, path.x):
        return point
    response = point.normal.reduced(LEAST_DAMPING * point.cost.node_metric(path)).response
    node_step = -(response @ (x - path.x)).reshape(path.nodes.shape)
    return point.cost.at(Path(path.nodes + node_step, x))


def _try(point: PathPoint, path: Path, box: Box, damping: float) -> PathPoint | None:
    """The trial point, or a step on from it, if that lowers the cost.

    A good step along the curved set of solutions still leaves it, which a stiff penalty punishes.
    The second step returns to it.
    """
    trial = point.cost.at(path)
    if trial is not None and trial.total >= point.total:
        trial = point.cost.at(_propose(trial, box, max(damping, 1e-4))[0])
    return trial if trial is not None and trial.total < point.total else None


def descend(state: PathDescent, box: Box, iterations: int, tolerance: float) -> PathDescent:
    """At most so many more trials, until no step promises `tolerance` units of cost."""
    point, damping, made, _ = state
    penalty = point.cost.penalty
    rejections = 0
    # The solver's own error, magnified by the penalty, blurs the cost by about this much.
    blur = (
        penalty.data_scale_cost * (0.1 * max(penalty.defect_weight, 10) * float(box.accuracy)) ** 2
    )
    enough = tolerance * penalty.mean_cost_per_value + blur
    limit = made + iterations
    totals = [point.total]
    while made < limit:
        # Where residuals are large, Gauss-Newton steps go on promising more than they can keep.
        if (
            len(totals) > _PATIENCE
            and totals[-_PATIENCE - 1] - point.total < _PATIENCE * enough / 2
        ):
            return PathDescent(point, damping, made, Stop.CONVERGED)
        try:
            path, fall = _propose(point, box, damping)
            if fall < enough or rejections >= _MOST_REJECTIONS:
                left = _propose(point, box, LEAST_DAMPING)[1]
                if left < enough or rejections:
                    near = left < 0.3 * penalty.mean_cost_per_value + 10 * enough
                    return PathDescent(
                        point, damping, made, Stop.CONVERGED if near else Stop.STALLED
                    )
                damping = max(damping / 100, LEAST_DAMPING)
                continue
            trial = _try(point, path, box, damping)
        except np.linalg.LinAlgError:  # round-off has made the band indefinite
            trial = None
            fall = 0.0
        made = made + 1
        rejections = 0 if trial else rejections + 1
        # Nielsen's rule: less damping after a step that kept its promise.
        gain = min((point.total - trial.total) / fall, 1) if trial else 0
        damping *= max(0.1, 1 - (2 * gain - 1) ** 3) if trial else 2 * 2**rejections
        point = trial or point
        damping = float(np.clip(damping, LEAST_DAMPING, 1e12))
        totals += [point.total] * bool(trial)
    return PathDescent(point, damping, made, Stop.RUNNING)
