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

# The defaults for a width, as multiples of the distance to the nearest other operating point.
_NARROWEST = 0.05
_STARTING_WIDTH = 0.4
_WIDEST = 5


def _read_count(name: str, value: object) -> int:
    if isinstance(value, bool) or not isinstance(value, int | np.integer) or value < 0:
        raise ValueError(f"{name} must be a whole number, 0 or more; got {value!r}.")
    return int(value)


def _read_centres(operating_points: npt.ArrayLike) -> np.ndarray:
    centres = np.array(operating_points, float_dtype(), ndmin=1)
    if centres.ndim > 1 or not centres.size or not np.isfinite(centres).all():
        raise ValueError(f"operating_points must be finite numbers, got {operating_points!r}.")
    if np.unique(centres).size < centres.size:
        raise ValueError(f"operating_points must differ from each other, got {centres.tolist()}.")
    return centres


def _read_widths(centres: np.ndarray, bounds: tuple[npt.ArrayLike, npt.ArrayLike] | None) -> Widths:
    """Check `width_bounds`. Defaults scale with the distance to the nearest operating point."""
    gaps = abs(centres[:, None] - centres)
    # The least gap in each row is a centre's to itself.
    spacing = np.sort(gaps, axis=1)[:, 1] if centres.size > 1 else np.ones(1)

    try:
        low, high = (_NARROWEST * spacing, _WIDEST * spacing) if bounds is None else bounds
        lower = np.broadcast_to(np.asarray(low, float), centres.shape)
        upper = np.broadcast_to(np.asarray(high, float), centres.shape)
    except (TypeError, ValueError) as error:
        raise ValueError(f"width_bounds must be (low, high), got {bounds!r}.") from error
    if not ((lower > 0) & (lower <= upper)).all():
        raise ValueError(f"width_bounds must have 0 < low <= high, got {bounds!r}.")

    start = np.clip(_STARTING_WIDTH * np.median(spacing), lower, upper)
    dtype = float_dtype()
    return Widths(lower=lower.astype(dtype), start=start.astype(dtype), upper=upper.astype(dtype))


def _read_log_prior(prior: npt.ArrayLike | None, delays: np.ndarray) -> np.ndarray:
    chances = np.ones(delays.size) if prior is None else np.asarray(prior, float)
    valid = np.isfinite(chances).all() and (chances >= 0).all() and chances.any()
    if chances.shape != delays.shape or not valid:
        raise ValueError(
            f"delay_prior needs a weight, 0 or more, for each of the delays {delays.tolist()}, and "
            f"not all zero; got {prior!r}."
        )
    with np.errstate(divide="ignore"):
        return np.log(chances / chances.sum()).astype(float_dtype())


def _refuse_constant(columns: Array, name: str) -> None:
    known = on_host(columns)
    if known is None:
        return
    constant = np.flatnonzero(np.ptp(known, axis=0) == 0)
    if constant.size:
        which = f"Column {constant[0]} of {name}" if known.shape[1] > 1 else name
        raise ValueError(f"{which} is constant, so no delay or gain can be identified.")


def _check_excitation(u: Array, y: Array, first: int, n_parameters: int) -> None:
    """Raise unless the samples from `first` on can determine the models."""
    if len(y) - first <= n_parameters:
        raise ValueError(
            f"There are too few samples: {len(y)}, of which {first} only serve as history, for "
            f"{n_parameters} parameters."
        )
    _refuse_constant(u[:-1], "u")  # the last input acts on no output of the record
    _refuse_constant(y[first:, None], "y")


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

    Example:
        >>> result = multimodel.fit(
        ...     u, y, flow, operating_points=[97, 103], max_delay=5, input_order=2, output_order=2
        ... )
        >>> simulated = result.simulate(u, flow)
    """
    u, y, smoothed = read_signals(u, y, schedule)
    orders = Orders(
        inputs=whole_number("input_order", input_order),
        outputs=_read_count("output_order", output_order),
        intercept=bool(intercept),
    )
    delays = np.arange(_read_count("min_delay", min_delay), _read_count("max_delay", max_delay) + 1)
    if not delays.size or not tolerance >= 0:
        raise ValueError("min_delay must not exceed max_delay, and tolerance not be negative.")
    centres = _read_centres(operating_points)

    # Likelihoods compare only on the same samples, so all start where the longest delay can.
    first = max(orders.outputs, orders.inputs + int(delays[-1]))
    _check_excitation(u, y, first, centres.size * orders.n_regressors(u.shape[1]))

    round_off = 4 * np.finfo(float_dtype()).eps
    problem = BlendProblem(
        u=u,
        y=y,
        points=smoothed.points,
        centres=cast(Array, centres),
        widths=_read_widths(centres, width_bounds),
        delays=cast(Array, delays),
        log_prior=_read_log_prior(delay_prior, delays),
        tolerance=np.asarray(max(tolerance, round_off), float_dtype()),
    )
    max_iterations = whole_number("max_iterations", max_iterations)
    candidates = fit_candidates(orders, first, max_iterations, jax.lax.stop_gradient(problem))
    return Fit(candidates, problem, smoothed.fewest_particles, orders)
