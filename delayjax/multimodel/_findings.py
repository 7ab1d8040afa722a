"""The checks behind the warnings of a `multimodel.Fit`. Each returns what it finds, as data."""

import enum

import numpy as np
import numpy.typing as npt
from jaxtyping import Array

from .._inference.findings import Finding, Severity
from .._inference.report import name_list, number
from ._em import Widths

_SURE = 0.9
"""A delay with a lower posterior probability gets a warning."""

_FEWEST_PARTICLES = 5
"""With fewer effective particles at some sample, the smoother counts as collapsed."""

_SAMPLES_PER_COEFFICIENT = 2
"""A local model with fewer counts as hardly visited."""


class BlendKind(enum.StrEnum):
    """What a fit of local models can warn of."""

    UNVISITED = enum.auto()
    WIDTH_AT_BOUND = enum.auto()
    NOT_CONVERGED = enum.auto()
    UNCERTAIN_DELAY = enum.auto()
    LONGEST_DELAY = enum.auto()
    COLLINEAR = enum.auto()
    PARTICLE_COLLAPSE = enum.auto()


def _listed(centres: np.ndarray) -> str:
    return name_list([number(centre) for centre in centres])


def check_visits(
    centres: np.ndarray, points: Array, counts: Array, n_coefficients: int
) -> list[Finding]:
    """Operating points that few samples lie nearest to, or whose models account for few."""
    schedule = np.mean(points, axis=1)
    nearest = np.argmin(abs(schedule[:, None] - centres), axis=1)
    visits = np.minimum(np.bincount(nearest, minlength=centres.size), counts)
    unvisited = visits < _SAMPLES_PER_COEFFICIENT * n_coefficients
    if not unvisited.any():
        return []

    finding = Finding(
        BlendKind.UNVISITED,
        "The data never or hardly visits these operating points, so their models mean little: "
        "{operating_points}.",
        values={"operating_points": _listed(centres[unvisited])},
    )
    return [finding]


def check_widths(centres: np.ndarray, widths: Array, bounds: Widths) -> list[Finding]:
    """Widths that ended at a bound, unless they were fixed there or there is nothing to blend."""
    at_lower = np.isclose(widths, bounds.lower, rtol=1e-6)
    at_upper = np.isclose(widths, bounds.upper, rtol=1e-6)
    at_bound = (at_lower | at_upper) & np.less(bounds.lower, bounds.upper)
    if centres.size == 1 or not at_bound.any():
        return []

    finding = Finding(
        BlendKind.WIDTH_AT_BOUND,
        "The widths at these operating points sit at a bound: {operating_points}.",
        values={"operating_points": _listed(centres[at_bound])},
    )
    return [finding]


def check_convergence(converged: bool) -> list[Finding]:
    if converged:
        return []
    statement = "EM did not converge: raise max_iterations."
    return [Finding(BlendKind.NOT_CONVERGED, statement, severity=Severity.FAILURE)]


def check_delay(posterior: np.ndarray) -> list[Finding]:
    """A most probable delay that doesn't stand out, or that is the last of several candidates."""
    findings = []
    probability = float(posterior.max())
    if probability < _SURE:
        statement = "The delay is uncertain: its probability is {probability:.2f}."
        findings.append(Finding(BlendKind.UNCERTAIN_DELAY, statement, {"probability": probability}))

    if posterior.size > 1 and np.argmax(posterior) == posterior.size - 1:
        statement = "The delay is the longest tried: raise max_delay."
        findings.append(Finding(BlendKind.LONGEST_DELAY, statement))
    return findings


def check_collinearity(collinear: bool) -> list[Finding]:
    if not collinear:
        return []
    finding = Finding(
        BlendKind.COLLINEAR,
        "Some regressors are collinear, so the coefficients aren't unique.",
        cure="Lower the orders, or vary the input more.",
    )
    return [finding]


def check_particles(fewest_particles: npt.ArrayLike) -> list[Finding]:
    """A particle smoother whose weight fell on very few particles at some sample."""
    if not np.less(fewest_particles, _FEWEST_PARTICLES):
        return []
    finding = Finding(
        BlendKind.PARTICLE_COLLAPSE,
        "The particle smoother all but collapsed at some sample, so its values there are "
        "unreliable.",
        values={"fewest_particles": fewest_particles},
        cure="Check the schedule's model against the readings, or use more particles.",
    )
    return [finding]
