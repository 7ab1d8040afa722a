"""Which estimator the keywords of `fit` choose."""

import importlib

from ..problem import FitProblem
from .interface import Choices, Estimator

ESTIMATORS = [
    "estimators.single_shooting.SingleShooting",
    "paths.estimator.PathEstimator",
]
"""Below `_estimation`. They are asked in this order, and each is imported only when it is asked."""


def _load(name: str) -> type[Estimator]:
    module, _, class_name = name.rpartition(".")
    return getattr(importlib.import_module(f"..{module}", __package__), class_name)


def choose_estimator(choices: Choices, problem: FitProblem) -> Estimator:
    """The first that takes these keywords."""
    history = choices.history
    if not (isinstance(history, str) and history in ("given", "estimate")):
        raise ValueError(
            f'history must be "given" or "estimate", got {history!r}. The history itself belongs '
            "to the model."
        )
    for name in ESTIMATORS:
        estimator = _load(name).chosen_by(choices, problem)
        if estimator is not None:
            return estimator
    raise ValueError(f'shooting must be "auto", "single" or "multiple", got {choices.shooting!r}.')
