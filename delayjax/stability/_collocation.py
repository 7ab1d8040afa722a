"""A batch of linear delay equations in NumPy, and estimates of their roots.

The roots are the zeros of det D(s), where D(s) = s I - present - the sum of the delayed terms times
exp(-s delay). Writing the past in Legendre polynomials (the tau method) turns those near zero into
the eigenvalues of a matrix. Newton's method on D then polishes them.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Complex, Float, Int

_POLISHING_STEPS = 6

_LONGEST_POLISHING_STEP = 0.05
"""In units of one over the longest delay. A longer step might end at another root."""


def polynomials_for(reach: np.ndarray) -> np.ndarray:
    """How many resolve the roots up to this |Re s| + |Im s|, times the longest delay."""
    return 2 * np.ceil(3 + 0.3 * np.minimum(reach, 1e6)).astype(int)


def reach_of(polynomials: int) -> float:
    """The inverse of `polynomials_for`."""
    return (polynomials / 2 - 3) / 0.3


def is_within(roots: np.ndarray, longest: np.ndarray, reach: float) -> Bool[np.ndarray, "batch k"]:
    """Which estimates lie within `reach`, and so can be trusted."""
    return (abs(np.real(roots)) + abs(np.imag(roots))) * longest[:, None] <= reach


def _legendre_derivative(count: int) -> Float[np.ndarray, "count count+1"]:
    """The matrix from a Legendre series of degree `count` to the series of its derivative."""
    degrees = np.arange(count + 1)
    derivative_degrees = degrees[:-1, None]
    gaps = degrees - derivative_degrees
    contributes = (gaps > 0) & (gaps % 2 == 1)
    return (2 * derivative_degrees + 1) * contributes


class EquationBatch(NamedTuple):
    """As `LinearEquation`, for a batch whose members read the same columns."""

    present: Float[np.ndarray, "batch n n"]
    past: Float[np.ndarray, "batch n reads"]
    delays: Float[np.ndarray, "batch reads"]
    columns: Int[np.ndarray, " reads"]

    def members(self, index: np.ndarray | list[int] | range) -> "EquationBatch":
        return EquationBatch(
            self.present[index], self.past[index], self.delays[index], self.columns
        )

    @property
    def size(self) -> int:
        """The number of states."""
        return self.present.shape[-1]

    @property
    def n_delayed_states(self) -> int:
        """The number of states whose past is read."""
        return np.unique(self.columns).size

    @property
    def longest(self) -> Float[np.ndarray, " batch"]:
        """The longest delay that has an effect, or 0."""
        has_effect = self.past.any(axis=1)
        return np.max(self.delays * has_effect, axis=1, initial=0)

    def delayed_matrices(self, factors: np.ndarray) -> np.ndarray:
        """The sum of the delayed terms, each times its factor, for k sets of factors.

        `factors` has the shape (batch, k, reads), and the result (batch, k, n, n).
        """
        shape = (*factors.shape[:2], self.size, self.size)
        total = np.zeros(shape, np.result_type(factors, self.past))
        for column in np.unique(self.columns):
            reads = self.columns == column
            total[..., column] = factors[..., reads] @ self.past[..., reads].swapaxes(1, 2)
        return total

    def delayed_magnitudes(self, factors: np.ndarray) -> Float[np.ndarray, "batch n n"]:
        """The sum of the delayed terms' magnitudes, for `factors` of the shape (batch, reads)."""
        magnitudes = self._replace(past=abs(self.past))
        return magnitudes.delayed_matrices(factors[:, None])[:, 0]

    def simplified(self) -> "EquationBatch":
        """With the same roots: balanced, and without couplings that are part of no loop."""
        from scipy.linalg import matrix_balance
        from scipy.sparse.csgraph import connected_components

        # A read with no delay belongs to the present.
        is_instant = self.delays == 0
        present = self.present + self.delayed_matrices(is_instant[:, None].astype(float))[:, 0]
        past = self.past * ~is_instant[:, None]

        # Between strongly connected components D is block triangular, so those couplings don't
        # enter its determinant.
        couplings = abs(present) + self.delayed_magnitudes((~is_instant).astype(float))
        strongest = couplings.max(axis=0)
        _, component = connected_components(strongest > 0, connection="strong")
        in_a_loop = component[:, None] == component

        _, (scales, _) = matrix_balance(strongest * in_a_loop, permute=False, separate=True)
        factors = in_a_loop * scales / scales[:, None]
        past = past * factors[:, self.columns]

        used = past.any(axis=(0, 1))
        return EquationBatch(
            present=present * factors,
            past=past[..., used],
            delays=self.delays[:, used],
            columns=self.columns[used],
        )

    def shifted(self, shift: complex) -> "EquationBatch":
        """The equations whose roots are these minus `shift`."""
        present = self.present - shift * np.eye(self.size)
        past = self.past * np.exp(-shift * self.delays)[:, None]
        return self._replace(present=present, past=past)

    def _state_rows(self, count: int) -> np.ndarray:
        """The rows of the tau matrix that give the state's slope."""
        # The polynomials' argument runs from -1, a longest delay ago, to 1, now.
        arguments = np.maximum(1 - 2 * self.delays / self.longest[:, None], -1)
        values = np.polynomial.legendre.legvander(arguments, count).swapaxes(1, 2)
        last = values[:, -1:]
        terms = self.delayed_matrices(np.concatenate([values[:, :-1] - last, last], axis=1))

        on_state = self.present + terms[:, -1]
        by_degree = terms[:, :-1][..., np.unique(self.columns)]
        on_coefficients = by_degree.transpose(0, 2, 1, 3).reshape(len(terms), self.size, -1)
        return np.concatenate([on_state, on_coefficients], axis=2)

    def _coefficient_rows(self, count: int) -> np.ndarray:
        """The rows of the tau matrix that shift the past along as time goes on."""
        delayed_states = np.unique(self.columns)
        derivative = _legendre_derivative(count)
        last = derivative[:, -1:]

        on_state = np.kron(last, np.eye(self.size)[delayed_states])
        on_coefficients = np.kron(derivative[:, :-1] - last, np.eye(delayed_states.size))
        argument_per_time = 2 / self.longest[:, None, None]
        return argument_per_time * np.hstack([on_state, on_coefficients])

    def eigenvalues(self, count: int) -> Complex[np.ndarray, "batch n+"]:
        """Estimates of the roots, with `count` polynomials for each state whose past is read.

        The unknowns are the state and those polynomials' coefficients. The series has one more
        coefficient, which is the present state minus the others, as each polynomial ends at 1.
        """
        matrix = np.concatenate([self._state_rows(count), self._coefficient_rows(count)], axis=1)
        return np.linalg.eigvals(matrix).astype(complex)

    def _newton_steps(self, roots: np.ndarray) -> np.ndarray:
        """The least step at which D's tangent is singular, which suits repeated roots too."""
        identity = np.eye(self.size)
        factors = np.exp(-roots[..., None] * self.delays[:, None])
        undelayed = roots[..., None, None] * identity - self.present[:, None]
        value = undelayed - self.delayed_matrices(factors)
        # The tiny imaginary part keeps a real slope from being exactly singular.
        slope = (1 + 1e-15j) * identity + self.delayed_matrices(factors * self.delays[:, None])

        steps = np.linalg.eigvals(np.nan_to_num(np.linalg.solve(slope, value)))
        shortest = abs(steps).argmin(axis=-1)
        return np.take_along_axis(steps, shortest[..., None], axis=-1)[..., 0]

    def polished(self, roots: Complex[np.ndarray, "batch k"]) -> Complex[np.ndarray, "batch k"]:
        """The roots after Newton's method. Each moves only while its steps are small and shrink."""
        is_finite = np.isfinite(roots)
        best = np.where(is_finite, roots, 0)
        step = self._newton_steps(best)

        for _ in range(_POLISHING_STEPS):
            is_small = abs(step) * self.longest[:, None] < _LONGEST_POLISHING_STEP
            step = np.where(is_small, step, 0)
            is_real = np.imag(best) == 0
            moved = best - np.where(is_real, np.real(step), step)
            if (abs(step) <= 1e-11 * abs(best)).all():
                return np.where(is_finite, moved, roots)

            next_step = self._newton_steps(moved)
            shrinks = abs(next_step) <= abs(step)
            best = np.where(shrinks, moved, best)
            step = np.where(shrinks, next_step, 0)
        return np.where(is_finite, best, roots)
