"""A batch of linear delay equations in NumPy: bounds on their roots, and estimates of them.

The roots are the zeros of det D(s), where D(s) = s I - present - the sum of the delayed terms times
exp(-s delay). Writing the past in Legendre polynomials (the tau method) turns those near zero into
the eigenvalues of a matrix. Newton's method on D then polishes them.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Complex, Float, Int

_POLISHING_STEPS = 6


def polynomials_for(reach: np.ndarray) -> np.ndarray:
    """How many resolve the roots up to this |Re s| + |Im s|, times the longest delay."""
    return 2 * np.ceil(3 + 0.3 * np.minimum(reach, 1e6)).astype(int)


def reach_of(polynomials: int) -> float:
    """The inverse of `polynomials_for`."""
    return (polynomials / 2 - 3) / 0.3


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
        return self.present.shape[-1]

    @property
    def longest(self) -> Float[np.ndarray, " batch"]:
        """Of the delays that have an effect, or 0."""
        return np.max(self.delays * self.past.any(axis=1), axis=1, initial=0)

    def delayed(self, factors: np.ndarray, past: np.ndarray | None = None) -> np.ndarray:
        """The delayed terms' matrix, for `factors` of the shape (batch, k, reads)."""
        past = self.past if past is None else past
        total = np.zeros((*factors.shape[:2], self.size, self.size), np.result_type(factors, past))
        for column in np.unique(self.columns):
            own = self.columns == column
            total[..., column] = factors[..., own] @ past[..., own].swapaxes(1, 2)
        return total

    def simplified(self) -> "EquationBatch":
        """With the same roots: balanced, and without couplings that are part of no loop."""
        from scipy.linalg import matrix_balance
        from scipy.sparse.csgraph import connected_components

        instant = (self.delays == 0)[:, None]
        present = self.present + self.delayed(1.0 * instant)[:, 0]
        past = self.past * ~instant
        weights = (abs(present) + self.delayed(1.0 * ~instant, abs(past))[:, 0]).max(axis=0)
        loops = connected_components(weights > 0, connection="strong")[1]
        kept = loops[:, None] == loops
        scale = matrix_balance(weights * kept, permute=False, separate=True)[1][0]
        factors = kept * scale / scale[:, None]
        past = past * factors[:, self.columns]
        used = past.any(axis=(0, 1))
        return EquationBatch(
            present * factors, past[..., used], self.delays[:, used], self.columns[used]
        )

    def shifted(self, shift: complex) -> "EquationBatch":
        """The equations whose roots are these less `shift`."""
        past = self.past * np.exp(-shift * self.delays)[:, None]
        return self._replace(present=self.present - shift * np.eye(self.size), past=past)

    def eigenvalues(self, count: int) -> Complex[np.ndarray, "batch n+"]:
        """Estimates of the roots, with `count` polynomials for each number that is read."""
        n = self.size
        read = np.unique(self.columns)
        longest = self.longest[:, None]
        degrees = np.arange(count + 1)
        gaps = degrees - degrees[:-1, None]
        derivative = (2 * degrees[:-1, None] + 1) * ((gaps > 0) & (gaps % 2 == 1))
        places = np.maximum(1 - 2 * self.delays / longest, -1)
        values = np.polynomial.legendre.legvander(places, count).swapaxes(1, 2)
        # The last coefficient is the present state less the others, as each polynomial ends at 1.
        terms = self.delayed(np.concatenate([values[:, :-1] - values[:, -1:], values[:, -1:]], 1))
        top = terms[:, :-1][..., read].transpose(0, 2, 1, 3).reshape(len(terms), n, -1)
        inner = np.kron(derivative[:, :-1] - derivative[:, -1:], np.eye(read.size))
        bottom = np.hstack([np.kron(derivative[:, -1:], np.eye(n)[read]), inner])
        top = np.concatenate([self.present + terms[:, -1], top], axis=2)
        matrix = np.concatenate([top, 2 / longest[..., None] * bottom], axis=1)
        return np.linalg.eigvals(matrix).astype(complex)

    def _newton_steps(self, roots: np.ndarray) -> np.ndarray:
        """The least step at which D's tangent is singular, which suits repeated roots too."""
        factors = np.exp(-roots[..., None] * self.delays[:, None])
        identity = np.eye(self.size)
        value = roots[..., None, None] * identity - self.present[:, None] - self.delayed(factors)
        slope = (1 + 1e-15j) * identity + self.delayed(factors * self.delays[:, None])
        steps = np.linalg.eigvals(np.nan_to_num(np.linalg.solve(slope, value)))
        return np.take_along_axis(steps, abs(steps).argmin(-1)[..., None], -1)[..., 0]

    def polished(self, roots: Complex[np.ndarray, "batch k"]) -> Complex[np.ndarray, "batch k"]:
        """Each moves only while its steps are small, and get smaller."""
        known = np.isfinite(roots)
        best = np.where(known, roots, 0)
        step = self._newton_steps(best)
        for _ in range(_POLISHING_STEPS):
            step = np.where(abs(step) * self.longest[:, None] < 0.05, step, 0)
            moved = best - np.where(np.imag(best) == 0, np.real(step), step)
            if (abs(step) <= 1e-11 * abs(best)).all():
                return np.where(known, moved, roots)
            following = self._newton_steps(moved)
            better = abs(following) <= abs(step)
            best = np.where(better, moved, best)
            step = np.where(better, following, 0)
        return np.where(known, best, roots)


class RootBounds(NamedTuple):
    """Roots lie as near the numerical range of `present` as the delayed terms are large."""

    equations: EquationBatch
    growth: Float[np.ndarray, " batch"]
    """The largest real part in that range."""
    turning: Float[np.ndarray, " batch"]
    """The largest imaginary part."""

    @staticmethod
    def of(equations: EquationBatch) -> "RootBounds":
        present = equations.present
        transposed = equations.present.swapaxes(1, 2)
        growth = np.linalg.eigvalsh(present + transposed)[:, -1] / 2
        return RootBounds(equations, growth, np.linalg.norm(present - transposed, 2, (1, 2)) / 2)

    def _sizes(self, left: np.ndarray) -> Float[np.ndarray, "batch n n"]:
        """Of the delayed terms, anywhere to the right of `left`."""
        own = self.equations
        factors = np.exp(np.minimum(-left[:, None] * own.delays, 200))
        return own.delayed(factors[:, None], abs(own.past))[:, 0]

    def _radius(self, left: np.ndarray) -> np.ndarray:
        sizes = self._sizes(left)
        by_sums = np.sqrt(sizes.sum(axis=1).max(axis=1) * sizes.sum(axis=2).max(axis=1))
        return np.minimum(np.linalg.norm(sizes, axis=(1, 2)), by_sums)

    def right(self) -> Float[np.ndarray, " batch"]:
        """No root has a larger real part; and this is not negative."""
        low = np.maximum(self.growth, 0)
        high = np.maximum(self.growth + self._radius(low), 0)
        for _ in range(8):
            middle = (low + high) / 2
            beyond = middle > self.growth + self._radius(middle)
            low = np.where(beyond, low, middle)
            high = np.where(beyond, middle, high)
        return high

    def height(self, left: np.ndarray) -> Float[np.ndarray, " batch"]:
        """No root to the right of `left` has a larger imaginary part."""
        spare = self._radius(left) ** 2 - np.maximum(left - self.growth, 0) ** 2
        return self.turning + np.sqrt(np.maximum(spare, 0))

    def tight_height(self, left: float) -> float:
        """For one equation, a bound that stiffness doesn't inflate; -1 if there is no root.

        At a root, the loop through (s I - present)^-1 and the delayed terms has a gain of at least
        1. That gain peaks on the line Re s = `left`, or around an eigenvalue of `present`.
        """
        present = self.equations.present[0]
        lefts = np.array([left])
        loose = float(self.height(lefts)[0])
        poles = np.linalg.eigvals(present)
        least = 0.1 / self.equations.longest[0]
        ladder = np.geomspace(least, loose + least, 8 + int(8 * np.log1p(loose / least)))
        heights = np.sort(np.concatenate([[0], ladder, abs(np.imag(poles))]))
        inside = poles[np.real(poles) > left]
        highest = -1.0
        for line in {left, *(np.real(inside) + least / 10)}:
            points = (line + 1j * (heights + 1e-9 * least))[:, None, None]
            response = abs(np.linalg.inv(points * np.eye(len(present)) - present))
            gains = abs(np.linalg.eigvals(response @ self._sizes(np.array([line])))).max(axis=1)
            if (looped := np.flatnonzero(gains >= 1 - 1e-9)).size:
                highest = max(highest, heights[min(looped[-1] + 1, heights.size - 1)])
        return float(min(max(highest, *(abs(np.imag(inside)) + 10 * least), -1.0), loose))


def is_within(roots: np.ndarray, longest: np.ndarray, reach: float) -> Bool[np.ndarray, "batch k"]:
    """Which estimates can be trusted."""
    return (abs(np.real(roots)) + abs(np.imag(roots))) * longest[:, None] <= reach
