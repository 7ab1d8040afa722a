"""`FittedPath`: the latent unknowns of a path fit, and how well they obey the equation."""

import enum
from typing import NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Float

from ..._inference.findings import Finding, Severity
from ..._inference.report import number
from ..._solver import Layout
from ..estimators.interface import Symptoms
from .cost import PathPoint, Penalty
from .forecast import path_freedom
from .mesh import Mesh

_WRONG = 1.5
"""A model is wrong if its residuals exceed the noise that the data shows by this factor."""


class PathKind(enum.StrEnum):
    WRONG_MODEL = enum.auto()
    PATTERN_AT_A_BOUND = enum.auto()
    SOLVED_FROM_A_GUESS = enum.auto()


class PathDiagnostics(NamedTuple):
    """The size of the equation's residual and of the misfit."""

    defect: float
    """The root mean square of the path's defects, as a share of the typical slope."""
    defect_cost: float
    freedom: float
    """The degrees of freedom that its nodes use up."""
    excess: float
    """How many times larger its residuals are than those of a path that is free to bend."""

    @staticmethod
    def of(best: PathPoint, loose: PathPoint) -> "PathDiagnostics":
        """Of the `best` path, beside the `loose` one that the search found."""
        n_values = np.count_nonzero(loose.misfit.own_root)

        def residual_variance(point: PathPoint, freedom: float) -> float:
            squares = loose.cost.misfit(point.linear.outputs.values, point.path.x).cost
            # For a smoother, the residuals' degrees of freedom are near n - 1.25 times its own.
            return squares / max(n_values - 1.25 * freedom, 0.05 * n_values)

        freedom = path_freedom(best)
        of_noise = residual_variance(loose, path_freedom(loose)) or np.inf
        penalty = best.cost.penalty
        per_state = best.defect_cost / penalty.data_scale_cost / len(penalty.scales.states)
        return PathDiagnostics(
            defect=np.sqrt(per_state) / penalty.defect_weight,
            defect_cost=best.defect_cost,
            freedom=freedom,
            excess=np.sqrt(residual_variance(best, freedom) / of_noise),
        )


class FittedPath(eqx.Module):
    """All that is needed to solve along the path again."""

    nodes: Float[np.ndarray, "nodes states"]
    penalty: Penalty
    outputs: Float[np.ndarray, " values"]
    """At the times of the data, in the order of `PathRecord.measured`."""
    diagnostics: PathDiagnostics
    mesh: Mesh = eqx.field(static=True)
    states: Layout = eqx.field(static=True)
    known_history: bool = eqx.field(static=True)
    window_steps: int = eqx.field(static=True)
    """The capacity for steps that one window has."""

    def report_line(self, n_experiments: int) -> str:
        mesh = self.mesh
        past = "the given history" if self.known_history else "an estimated history"
        n_gaps = len(mesh.segments) - n_experiments
        if n_gaps > 0:
            past += f", and anew after {n_gaps} long {'gaps' if n_gaps > 1 else 'gap'}"
        if not mesh.window:
            return f"Single shooting from {past}; the path obeys the equation exactly"
        n_windows = sum(mesh.elements(segment) for segment in mesh.segments) // mesh.window
        return (
            f"Multiple shooting in {n_windows} windows, from {past}; the path obeys the equation "
            f"to {number(100 * self.diagnostics.defect, 2)}% of a typical slope"
        )

    def findings(self, symptoms: Symptoms) -> list[Finding]:
        """For a model that no path can both obey and bring near the data."""
        if not symptoms.has_residuals:
            return []
        findings = []
        if evidence := self._evidence_against_model(symptoms):
            wrong_model = Finding(
                PathKind.WRONG_MODEL,
                f"The model seems wrong for this data: a path that obeys its equation {evidence}. "
                "It may lack a term, a state or random forcing, or the bounds may exclude the "
                "truth.",
                {"excess": self.diagnostics.excess},
                cure="Don't trust the standard errors.",
                severity=Severity.FAILURE,
            )
            findings.append(wrong_model)
        if symptoms.residuals_fail and symptoms.is_at_a_bound:
            statement = "The residuals have a pattern, and an estimate is at a bound: widen it."
            findings.append(Finding(PathKind.PATTERN_AT_A_BOUND, statement))
        return findings

    def _evidence_against_model(self, symptoms: Symptoms) -> str | None:
        diagnostics = self.diagnostics
        if diagnostics.excess > _WRONG and symptoms.residuals_fail:
            return "misses the data {excess:.1f} times as far as one that needn't"
        strain = diagnostics.defect_cost / self.penalty.mean_cost_per_value
        if strain > 20 + 3 * diagnostics.freedom:
            return "has to be pushed off it again and again to stay near the data"
        return None
