"""`multimodel.fit`: from the user's arguments to a `Fit`.

This checks them, fills in defaults and smooths the schedule. The estimation itself is in `_em`.
"""

from typing import cast

import jax
import numpy as np
import numpy.typing as npt
from jaxtyping import Array

from .._jax.arrays import float_dtype, on_host, whole_number
from ._arx import Orders
from ._em import BlendProblem, Widths, fit_candidates
from ._result import Fit, read_signals
from ._schedules import Schedule


def _count(name: str, value: object) -> int:
    if isinstance(value, bool) or not isinstance(value, int | np.integer) or value < 0:
        raise ValueError(f"{name} must be a whole number, 0 or more; got {value!r}.")
    return int(value)


def _centres(operating_points: npt.ArrayLike) -> np.ndarray:
    centres = np.array(operating_points, float_dtype(), ndmin=1)
    if centres.ndim > 1 or not centres.size or not np.isfinite(centres).all():
        raise ValueError(f"operating_points must be finite numbers, got {operating_points!r}.")
    if np.unique(centres).size < centres.size:
        raise ValueError(f"operating_points must differ from each other, got {centres.tolist()}.")
    return centres


def _widths(centres: np.ndarray, bounds: tuple[npt.ArrayLike, npt.ArrayLike] | None) -> Widths:
    """Check `width_bounds`. Defaults scale with the distance to the nearest operating point."""
    gaps = abs(centres[:, None] - centres)
    spacing = np.sort(gaps, axis=1)[:, 1] if centres.size > 1 else np.ones(1)
    try:
        pair = (0.05 * spacing, 5 * spacing) if bounds is None else bounds
        lower, upper = (np.broadcast_to(np.asarray(side, float), centres.shape) for side in pair)
    except (TypeError, ValueError) as error:
        raise ValueError(f"width_bounds must be (low, high), got {bounds!r}.") from error
    if not ((lower > 0) & (lower <= upper)).all():
        raise ValueError(f"width_bounds must have 0 < low <= high, got {bounds!r}.")
    start = np.clip(0.4 * np.median(spacing), lower, upper)
    return Widths(*(values.astype(float_dtype()) for values in (lower, start, upper)))


def _log_prior(prior: npt.ArrayLike | None, delays: np.ndarray) -> np.ndarray:
    chances = np.ones(delays.size) if prior is None else np.asarray(prior, float)
    valid = np.isfinite(chances).all() and (chances >= 0).all() and chances.any()
    if chances.shape != delays.shape or not valid:
        raise ValueError(
            f"delay_prior needs a weight, 0 or more, for each of the delays {delays.tolist()}, and "
            f"not all zero; got {prior!r}."
        )
    with np.errstate(divide="ignore"):
        return np.log(chances / chances.sum()).astype(float_dtype())


def _check_excitation(u: Array, y: Array, first: int, parameters: int) -> None:
    if len(y) - first <= parameters:
        raise ValueError(
            f"There are too few samples: {len(y)}, of which {first} only serve as history, for "
            f"{parameters} parameters."
        )
    for name, values in (("u", on_host(u[:-1])), ("y", on_host(y[first:, None]))):
        for column in [] if values is None else np.flatnonzero(np.ptp(values, axis=0) == 0):
            which = f"Column {column} of u" if name == "u" and u.shape[1] > 1 else name
            raise ValueError(f"{which} is constant, so no delay or gain can be identified.")


def fit(
    u: npt.ArrayLike,
    y: npt.ArrayLike,
    schedule: Schedule,
    *,
    operating_points: npt.ArrayLike,
    max_delay: int,
    min_delay: int = 0,
    input_order: int,
    output_order: int,
    intercept: bool = True,
    width_bounds: tuple[npt.ArrayLike, npt.ArrayLike] | None = None,
    delay_prior: npt.ArrayLike | None = None,
    max_iterations: int = 500,
    tolerance: float = 1e-8,
) -> Fit:
    """Identify an ARX model for each operating point, their widths, and a common delay.

    `jit` and `vmap` apply to `u`, `y` and `schedule`.

    Args:
        u: The input at evenly spaced samples, or a column for each input.
        y: The output.
        schedule: The scheduling variable's known values, or `Readings` of it.
        operating_points: The scheduling values about which the local models hold.
        max_delay: And `min_delay`: the candidates, in samples. At 0, u(k-1) acts on y(k).
        input_order: How many past values of each input a model uses.
        output_order: How many past outputs.
        intercept: Whether each model has a constant term.
        width_bounds: Low and high, each a number or one for each model. By default 0.05 and 5 times
            the distance to the nearest other operating point.
        delay_prior: A weight for each candidate; by default equal ones.
        max_iterations: The most for one candidate.
        tolerance: The gain in log-likelihood, for each sample, at which to stop.

    Raises:
        ValueError: If lengths differ, a value is NaN, an input is constant, or samples are too few.
    """
    u, y, smoothed = read_signals(u, y, schedule)
    inputs = whole_number("input_order", input_order)
    orders = Orders(_count("output_order", output_order), inputs, bool(intercept))
    delays = np.arange(_count("min_delay", min_delay), _count("max_delay", max_delay) + 1)
    if not delays.size or not tolerance >= 0:
        raise ValueError("min_delay must not exceed max_delay, and tolerance not be negative.")
    centres = _centres(operating_points)
    first = max(orders.outputs, inputs + int(delays[-1]))
    _check_excitation(u, y, first, centres.size * len(orders.labels(u.shape[1], 0)))
    least = np.asarray(max(tolerance, 4 * np.finfo(float_dtype()).eps), float_dtype())
    widths = _widths(centres, width_bounds)
    prior = _log_prior(delay_prior, delays)
    problem = BlendProblem(
        u=u,
        y=y,
        points=smoothed.points,
        centres=cast(Array, centres),
        widths=widths,
        delays=cast(Array, delays),
        log_prior=prior,
        tolerance=least,
    )
    iterations = whole_number("max_iterations", max_iterations)
    candidates = fit_candidates(orders, first, iterations, jax.lax.stop_gradient(problem))
    return Fit(candidates, problem, smoothed.fewest_particles, orders)
