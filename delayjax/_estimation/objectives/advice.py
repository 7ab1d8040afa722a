"""What the objectives tell a user whose data speaks against them."""

import enum

import numpy as np

from ..._inference.findings import Finding, Severity
from ..._inference.report import name_list
from ..._inference.residuals import Remedies
from .interface import Optimum

WRONG_MODEL = "The model may miss something: see the residuals in plot()"
CORRELATED = f"{WRONG_MODEL}. If the noise itself is correlated, use Likelihood(correlated=True)"
WRONG_MODEL_OR_THIN = f"{WRONG_MODEL}. If the noise itself is correlated, fit fewer of the samples"
WRONG_MODEL_OR_COUNTS = f"{WRONG_MODEL}. If the counts are running totals, fit their increments"
PROPORTIONAL = (
    'Use Likelihood("log-normal") for errors in proportion to the values, or '
    'Likelihood("negative-binomial") for counts'
)
ADDITIVE = 'Use Likelihood("normal") for errors of one size'
OVERDISPERSED = 'Use Likelihood("negative-binomial"), if the model is right'
WIDER_DENSITY = "Give the family's function a wider density, if the model is right"
EACH_ITS_OWN = "Use Likelihood(), which fits a noise level for each output"

_FIT_SIGMA = "Correct sigma, or leave it out to have the noise level fitted"
WITH_SIGMA = Remedies(
    CORRELATED,
    misfit=f"{_FIT_SIGMA}, if the model is right",
    growing='Correct sigma, or leave it out and use Likelihood("log-normal")',
    noise_level="sigma",
)


class DataKind(enum.StrEnum):
    ERRORS_FROM_THE_MEAN = enum.auto()
    NO_SLOPE = enum.auto()
    SATURATED = enum.auto()
    LONG_CORRELATION = enum.auto()


LONG_CORRELATION = Finding(
    DataKind.LONG_CORRELATION,
    "The errors' correlation time is longer than the record, so they may stand in for a trend that "
    "the model lacks, and the standard errors may be too small.",
)
_ERRORS_FROM_THE_MEAN = Finding(
    DataKind.ERRORS_FROM_THE_MEAN,
    "The standard errors, profiles and bands come from the residuals of the data's mean, and not "
    "from its distribution.",
    cure="refit() gives the spread that it causes.",
    severity=Severity.NOTE,
)
_SATURATED = Finding(DataKind.SATURATED, "There are no more measurements than fitted parameters.")


def on_the_data(optimum: Optimum) -> list[Finding]:
    """The findings of any objective that has standard errors."""
    findings = []
    if all(data._distribution is not None for data in optimum.datas):
        findings.append(_ERRORS_FROM_THE_MEAN)
    if names := _without_slope(optimum):
        no_slope = Finding(
            DataKind.NO_SLOPE,
            "The outputs have no slope by {names}.",
            {"names": name_list(names)},
            cure="If that is a threshold, the solution may never reach it; if it delays a Signal, "
            "return signal.delayed(...) from inputs(), and check that it changes during the data.",
        )
        findings.append(no_slope)
    if np.isfinite(optimum.cost) and optimum.degrees_of_freedom <= 0:
        findings.append(_SATURATED)
    return findings


def _without_slope(optimum: Optimum) -> list[str]:
    """The model's parameters, inside their bounds, on which no output depends."""
    curvature = optimum.point.curvature
    if curvature.size == 0 or not np.isfinite(optimum.cost):
        return []
    is_flat = (np.diag(curvature) == 0) & ~np.asarray(optimum.at_bound) & ~optimum.is_noise
    return np.array(optimum.names)[is_flat].tolist()
