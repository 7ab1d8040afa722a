"""`SingleShooting`, the default estimator: the model is solved once, from its own history."""

from typing import Self

from ..problem import FitProblem
from ..sensitivity_to_start import is_sensitive
from .by_descent import DescentEstimator
from .interface import Choices, Estimates

_FIT_THE_PATH = (
    "The model is sensitive to its start, so a small error in the history or a parameter throws "
    'off the rest. Fit with history="estimate", or with shooting="multiple" if the history is '
    "exact."
)


class SingleShooting(DescentEstimator):
    """Its outputs are those of `solve`."""

    @classmethod
    def chosen_by(cls, choices: Choices, problem: FitProblem) -> Self | None:
        is_chosen = choices.history == "given" and choices.shooting in ("auto", "single")
        return cls(problem) if is_chosen else None

    def cure_for_correlation(self, estimates: Estimates) -> str | None:
        return _FIT_THE_PATH if is_sensitive(self.problem, estimates.x) else None
