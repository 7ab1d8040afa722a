"""The rightmost characteristic roots of a batch of linear delay equations, with none missed.

The last root that is wanted gives a line, and `RootBounds` say where roots to its right can lie.
The polynomials are made enough to cover that region. If they would be too many, the region is
covered by tiles, each of which is a small problem shifted to its centre.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Complex

from ._collocation import EquationBatch, RootBounds, is_within, polynomials_for, reach_of

_MOST_POLYNOMIALS = 48
_LARGEST_MATRIX = 6000
_TILE_WIDTH = 7.31
_TILE_HEIGHT = 37.7
_MOST_TILES = 300
"""In units of one over the longest delay. Odd sizes keep round roots off the borders."""
_FARTHEST_LEFT = 60
"""Further left, a root would need a coupling far below round-off."""
_MARGIN = 1.02


class Spectrum(NamedTuple):
    """For each member of a batch."""

    roots: Complex[np.ndarray, "*batch count"]
    """Padded with minus infinity if there are fewer, and NaN for an invalid equation."""
    multiple: Bool[np.ndarray, " *batch"]
    """Whether one of them coincides with another root."""
    complete: Bool[np.ndarray, " *batch"]


def _rightmost(roots: np.ndarray, count: int) -> np.ndarray:
    """By falling real part, and the upper one of a pair first."""
    padded = np.pad(roots, ((0, 0), (0, count)), constant_values=-np.inf)
    order = np.lexsort((-np.imag(padded), abs(np.imag(padded)), -np.real(padded)))
    return np.take_along_axis(padded, order[:, :count], 1)


def _by_one_matrix(own: EquationBatch, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Estimates of one root more than `count`, and whether the first `count` are certain."""
    right = RootBounds.of(own).right()
    longest = own.longest
    found = np.full((longest.size, count + 1), -np.inf, complex)
    certain = np.zeros(longest.size, bool)

    def needed(index: np.ndarray, left: np.ndarray) -> np.ndarray:
        height = RootBounds.of(own.members(index)).height(left)
        reach = _MARGIN * (height + np.maximum(-left, right[index])) * longest[index]
        return polynomials_for(reach)

    most = min(_MOST_POLYNOMIALS, _LARGEST_MATRIX // np.unique(own.columns).size)
    sizes = needed(np.arange(longest.size), np.zeros(longest.size))
    sizes = np.where(sizes > most, 16, np.maximum(sizes, min(8 + 2 * count // own.size, most)))
    while (open_sizes := sizes[~certain & (sizes <= most)]).size:
        size = int(open_sizes.min())
        index = np.flatnonzero(~certain & (sizes == size))
        estimates = own.members(index).eigenvalues(size)
        trusted = is_within(estimates, longest[index], reach_of(size))
        found[index] = _rightmost(np.where(trusted, estimates, -np.inf), count + 1)
        left = found[index, count - 1].real
        wanted = needed(index, np.nan_to_num(left, neginf=0))
        wanted = np.where(np.isfinite(left), wanted, size + 8)
        certain[index] = wanted <= size
        sizes[index] = wanted
    return found, certain


def _in_tile(own: EquationBatch, left: float, level: int) -> np.ndarray:
    """The roots in one tile and in its mirror image. Level 0 straddles the real axis."""
    width = _TILE_WIDTH / own.longest[0]
    height = _TILE_HEIGHT / own.longest[0]
    centre = left + width / 2 + (1j * level * height if level else 0)
    size = polynomials_for(np.array((_TILE_WIDTH + _TILE_HEIGHT) / 2 + 3))
    near = own.shifted(centre).eigenvalues(int(size))[0]
    roots = centre + near[(abs(np.real(near)) <= width / 2) & (abs(np.imag(near)) <= height / 2)]
    return np.concatenate([roots, roots.conj()]) if level else roots


def _by_tiles(own: EquationBatch, count: int) -> tuple[np.ndarray, bool]:
    """For one equation: column by column from the right, each as high as roots can matter."""
    bounds = RootBounds.of(own)
    longest = own.longest[0]
    tiles = 0
    found = np.full((1, count + 1), -np.inf, complex)
    left = float(bounds.right()[0]) + 0.37 / longest
    poles = np.linalg.eigvals(own.present[0]).real
    while left > max(found[0, count - 1].real, -_FARTHEST_LEFT / longest):
        left -= _TILE_WIDTH / longest
        level = 0
        line = np.inf
        height = np.inf
        while tiles < _MOST_TILES:
            if line != (line := max(left, found[0, count - 1].real - 1e-6 / longest)):
                height = bounds.tight_height(line)
            if height < 0 or (level - 0.5) * _TILE_HEIGHT / longest > height:
                break
            found = _rightmost(np.append(found, _in_tile(own, left, level))[None], count + 1)
            level = level + 1
            tiles = tiles + 1
        if tiles >= _MOST_TILES:
            return found[0], False
        # Far to the right the delayed terms vanish, and roots lie only at the present's own.
        if left > (calm := max(poles[poles < left].max(initial=0), 0) + 40.37 / longest):
            left = calm
    return found[0], True


def _estimates(own: EquationBatch, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Polished. Members whose delays have no effect are ordinary differential equations."""
    found = _rightmost(np.linalg.eigvals(own.present).astype(complex), count + 1)
    complete = np.ones(len(found), bool)
    delayed = np.flatnonzero(own.longest > 0)
    if not delayed.size:
        return found, complete
    if 8 * np.unique(own.columns).size > _LARGEST_MATRIX:
        raise ValueError(
            f"The delayed terms read {np.unique(own.columns).size} states, which is too many for "
            "characteristic roots. stability.lyapunov gives the growth rate."
        )
    own = own.members(delayed)
    rough, certain = _by_one_matrix(own, count)
    for k in np.flatnonzero(~certain).tolist():
        alone = own.members([k]).simplified()
        if alone.longest[0] > 0:
            rough[k], complete[delayed[k]] = _by_tiles(alone, count)
        else:
            rough[k] = _estimates(alone, count)[0][0]
    # Polishing the upper one of a pair, and mirroring it, keeps the two exact conjugates.
    upper = own.polished(np.where(np.imag(rough) < 0, rough.conj(), rough))
    found[delayed] = _rightmost(np.where(np.imag(rough) < 0, upper.conj(), upper), count + 1)
    return found, complete


def spectrum(equations: EquationBatch, count: int) -> Spectrum:
    """The `count` rightmost roots of each member."""
    parts = (
        equations.present,
        equations.past,
        np.where(equations.delays < 0, np.nan, equations.delays),
    )
    valid = np.all([np.isfinite(part).reshape(len(part), -1).all(axis=1) for part in parts], axis=0)
    found = np.full((valid.size, count + 1), np.nan, complex)
    complete = np.ones(valid.size, bool)
    with np.errstate(all="ignore"):
        if valid.any():
            own = equations.members(np.flatnonzero(valid)).simplified()
            found[valid], complete[valid] = _estimates(own, count)
        # A double root is split by the root of the round-off.
        slowest = 1 / np.where(equations.longest > 0, equations.longest, np.inf)
        near = 1e-6 * (abs(found[:, :count]) + np.minimum(slowest[:, None], abs(found[:, -1:])))
        meets = abs(found[:, :count, None] - found[:, None]) <= near[..., None]
    multiple = (np.isfinite(found[:, :count]) & (meets.sum(axis=2) > 1)).any(axis=1)
    return Spectrum(found[:, :count], multiple, complete)
