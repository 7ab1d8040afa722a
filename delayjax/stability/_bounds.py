"""Where the characteristic roots of linear delay equations can lie.

`_spectrum` searches all of that region, and so misses no root.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ._collocation import EquationBatch

_BISECTIONS = 8

_LARGEST_EXPONENT = 200
"""Keeps exp(-s delay) and its square from overflowing."""


class RootBounds(NamedTuple):
    """Roots lie as near the numerical range of `present` as the delayed terms are large."""

    equations: EquationBatch
    largest_real: Float[np.ndarray, " batch"]
    """The largest real part in that range."""
    largest_imaginary: Float[np.ndarray, " batch"]
    """The largest imaginary part in it."""

    @staticmethod
    def of(equations: EquationBatch) -> "RootBounds":
        present = equations.present
        transposed = present.swapaxes(1, 2)
        return RootBounds(
            equations,
            largest_real=np.linalg.eigvalsh(present + transposed)[:, -1] / 2,
            largest_imaginary=np.linalg.norm(present - transposed, ord=2, axis=(1, 2)) / 2,
        )

    def _magnitudes(self, left: np.ndarray) -> Float[np.ndarray, "batch n n"]:
        """Bounds on the entries of the delayed terms, anywhere to the right of `left`."""
        exponents = np.minimum(-left[:, None] * self.equations.delays, _LARGEST_EXPONENT)
        return self.equations.delayed_magnitudes(np.exp(exponents))

    def _radius(self, left: np.ndarray) -> np.ndarray:
        """A bound on the delayed terms' 2-norm, anywhere to the right of `left`."""
        magnitudes = self._magnitudes(left)
        frobenius_norm = np.linalg.norm(magnitudes, axis=(1, 2))
        one_norm = magnitudes.sum(axis=1).max(axis=1)
        infinity_norm = magnitudes.sum(axis=2).max(axis=1)
        return np.minimum(frobenius_norm, np.sqrt(one_norm * infinity_norm))

    def right(self) -> Float[np.ndarray, " batch"]:
        """No root has a larger real part; and this is not negative."""
        # The radius shrinks to the right, so bisection finds where it no longer reaches.
        low = np.maximum(self.largest_real, 0)
        high = np.maximum(self.largest_real + self._radius(low), 0)
        for _ in range(_BISECTIONS):
            middle = (low + high) / 2
            is_beyond = middle > self.largest_real + self._radius(middle)
            low = np.where(is_beyond, low, middle)
            high = np.where(is_beyond, middle, high)
        return high

    def height(self, left: np.ndarray) -> Float[np.ndarray, " batch"]:
        """No root to the right of `left` has a larger imaginary part."""
        horizontal = np.maximum(left - self.largest_real, 0)
        vertical_squared = self._radius(left) ** 2 - horizontal**2
        return self.largest_imaginary + np.sqrt(np.maximum(vertical_squared, 0))

    def _loop_gains(self, line: float, heights: np.ndarray) -> np.ndarray:
        """For one equation, bounds on the loop's gain at these heights on Re s = `line`."""
        (present,) = self.equations.present
        points = (line + 1j * heights)[:, None, None]
        response = abs(np.linalg.inv(points * np.eye(len(present)) - present))
        loop = response @ self._magnitudes(np.array([line]))
        return abs(np.linalg.eigvals(loop)).max(axis=1)

    def tight_height(self, left: float) -> float:
        """For one equation, a bound that stiffness doesn't inflate; -1 if there is no root.

        At a root, the loop through (s I - present)^-1 and the delayed terms has a gain of at least
        1. That gain peaks on the line Re s = `left`, or around an eigenvalue of `present`.
        """
        loose = float(self.height(np.array([left]))[0])
        poles = np.linalg.eigvals(self.equations.present[0])
        poles_inside = poles[np.real(poles) > left]

        resolution = 0.1 / self.equations.longest[0]
        n_heights = 8 + int(8 * np.log1p(loose / resolution))
        spaced = np.geomspace(resolution, loose + resolution, n_heights)
        heights = np.sort(np.concatenate([[0], spaced, abs(np.imag(poles))]))

        # The small offsets keep the points off the poles themselves.
        highest = -1.0
        for line in {left, *(np.real(poles_inside) + resolution / 10)}:
            gains = self._loop_gains(line, heights + 1e-9 * resolution)
            possible = np.flatnonzero(gains >= 1 - 1e-9)
            if possible.size:
                next_above = min(possible[-1] + 1, heights.size - 1)
                highest = max(highest, heights[next_above])

        around_poles = abs(np.imag(poles_inside)) + 10 * resolution
        return float(min(max([highest, *around_poles]), loose))
