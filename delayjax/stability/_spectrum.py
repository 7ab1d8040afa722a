"""The rightmost characteristic roots of a batch of linear delay equations, with none missed.

The last root that is wanted gives a line, and `RootBounds` say where roots to its right can lie.
The polynomials are made enough to cover that region. If they would be too many, the region is
covered by tiles, each of which is a small problem shifted to its centre.
"""

import itertools
from functools import cache
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Complex

from ._bounds import RootBounds
from ._collocation import EquationBatch, is_within, polynomials_for, reach_of

_MOST_POLYNOMIALS = 48
_LARGEST_MATRIX = 6000
_MOST_TILES = 300

_REACH_MARGIN = 1.02
"""The polynomials cover this much more than the bounds ask for."""

# These are in units of one over the longest delay. Odd sizes keep round roots off the borders.
_TILE_WIDTH = 7.31
_TILE_HEIGHT = 37.7
_FIRST_COLUMN_OFFSET = 0.37

_NEGLIGIBLE_DELAY_TERMS = 40.37
"""Further right, exp(-s times the longest delay) is below round-off."""

_FARTHEST_LEFT = 60
"""Further left, a root would need a coupling far below round-off."""


class Spectrum(NamedTuple):
    """The rightmost roots of each member of a batch."""

    roots: Complex[np.ndarray, "*batch count"]
    """Padded with minus infinity if there are fewer, and NaN for an invalid equation."""
    multiple: Bool[np.ndarray, " *batch"]
    """Whether one of them coincides with another root."""
    complete: Bool[np.ndarray, " *batch"]
    """Whether the search covered all the region in which a root further right could lie."""


def _rightmost(roots: np.ndarray, count: int) -> np.ndarray:
    """The first `count` of each row, by falling real part and with the upper of a pair first."""
    padded = np.pad(roots, ((0, 0), (0, count)), constant_values=-np.inf)
    # The last key is the primary one.
    order = np.lexsort((-np.imag(padded), abs(np.imag(padded)), -np.real(padded)))
    return np.take_along_axis(padded, order[:, :count], axis=1)


def _by_one_matrix(equations: EquationBatch, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Estimates of one root more than `count`, and whether the first `count` are certain."""
    right = RootBounds.of(equations).right()
    longest = equations.longest
    n_members = longest.size
    found = np.full((n_members, count + 1), -np.inf, complex)
    certain = np.zeros(n_members, bool)

    def polynomials_needed(members: np.ndarray, left: np.ndarray) -> np.ndarray:
        """Enough to resolve every root to the right of `left`."""
        height = RootBounds.of(equations.members(members)).height(left)
        width = np.maximum(-left, right[members])
        return polynomials_for(_REACH_MARGIN * (height + width) * longest[members])

    # Begin with enough for the right half-plane, or with a modest number if that is too many.
    most = min(_MOST_POLYNOMIALS, _LARGEST_MATRIX // equations.n_delayed_states)
    least = min(8 + 2 * count // equations.size, most)
    sizes = polynomials_needed(np.arange(n_members), left=np.zeros(n_members))
    sizes = np.where(sizes > most, 16, np.maximum(sizes, least))

    while True:
        pending_sizes = sizes[~certain & (sizes <= most)]
        if not pending_sizes.size:
            return found, certain

        size = int(pending_sizes.min())
        members = np.flatnonzero(~certain & (sizes == size))
        estimates = equations.members(members).eigenvalues(size)
        trusted = is_within(estimates, longest[members], reach_of(size))
        found[members] = _rightmost(np.where(trusted, estimates, -np.inf), count + 1)

        # With fewer than `count` roots there is no line yet, so the size just grows.
        left = found[members, count - 1].real
        needed = polynomials_needed(members, np.nan_to_num(left, neginf=0))
        needed = np.where(np.isfinite(left), needed, size + 8)
        certain[members] = needed <= size
        sizes[members] = needed


def _in_tile(equation: EquationBatch, left: float, level: int) -> np.ndarray:
    """The roots in one tile and in its mirror image. Level 0 straddles the real axis."""
    (longest,) = equation.longest
    width = _TILE_WIDTH / longest
    height = _TILE_HEIGHT / longest
    centre = left + width / 2
    if level:
        centre += 1j * level * height

    reach_of_corner = (_TILE_WIDTH + _TILE_HEIGHT) / 2
    size = int(polynomials_for(np.array(reach_of_corner + 3)))
    (offsets,) = equation.shifted(centre).eigenvalues(size)
    is_inside = (abs(np.real(offsets)) <= width / 2) & (abs(np.imag(offsets)) <= height / 2)
    roots = centre + offsets[is_inside]
    return np.concatenate([roots, roots.conj()]) if level else roots


def _by_tiles(equation: EquationBatch, count: int) -> tuple[np.ndarray, bool]:
    """One equation's `count` + 1 rightmost roots, and whether the search was complete.

    It goes column by column from the right, and each column is as high as roots can matter.
    """
    bounds = RootBounds.of(equation)
    tight_height = cache(bounds.tight_height)
    (longest,) = equation.longest
    poles = np.linalg.eigvals(equation.present[0]).real

    found = np.full(count + 1, -np.inf, complex)
    n_tiles = 0
    left = float(bounds.right()[0]) + _FIRST_COLUMN_OFFSET / longest
    while left > max(found[count - 1].real, -_FARTHEST_LEFT / longest):
        left -= _TILE_WIDTH / longest
        for level in itertools.count():
            if n_tiles >= _MOST_TILES:
                return found, False

            # Only roots to the right of the last wanted one matter.
            height = tight_height(max(left, found[count - 1].real - 1e-6 / longest))
            tile_bottom = (level - 0.5) * _TILE_HEIGHT / longest
            if height < 0 or tile_bottom > height:
                break

            candidates = np.append(found, _in_tile(equation, left, level))
            (found,) = _rightmost(candidates[None], count + 1)
            n_tiles += 1

        # Far to the right the delayed terms vanish, and roots lie only at the present's own.
        next_pole = poles[poles < left].max(initial=0)
        left = min(left, next_pole + _NEGLIGIBLE_DELAY_TERMS / longest)
    return found, True


def _polished_in_pairs(equations: EquationBatch, estimates: np.ndarray) -> np.ndarray:
    """Polishing the upper one of a pair, and mirroring it, keeps the two exact conjugates."""
    is_lower = np.imag(estimates) < 0
    upper = equations.polished(np.where(is_lower, estimates.conj(), estimates))
    return np.where(is_lower, upper.conj(), upper)


def _find_roots(equations: EquationBatch, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Each member's `count` + 1 rightmost roots, and whether its search was complete."""
    # These stand for members whose delays have no effect: ordinary differential equations.
    found = _rightmost(np.linalg.eigvals(equations.present).astype(complex), count + 1)
    complete = np.ones(len(found), bool)
    with_delays = np.flatnonzero(equations.longest > 0)
    if not with_delays.size:
        return found, complete

    if 8 * equations.n_delayed_states > _LARGEST_MATRIX:
        raise ValueError(
            f"The delayed terms read {equations.n_delayed_states} states, which is too many for "
            "characteristic roots. stability.lyapunov gives the growth rate."
        )

    delayed = equations.members(with_delays)
    estimates, certain = _by_one_matrix(delayed, count)
    for member in np.flatnonzero(~certain).tolist():
        # On its own, a member may lose couplings that others in the batch needed.
        alone = delayed.members([member]).simplified()
        if alone.longest[0] > 0:
            estimates[member], complete[with_delays[member]] = _by_tiles(alone, count)
        else:
            eigenvalues, _ = _find_roots(alone, count)
            estimates[member] = eigenvalues[0]

    found[with_delays] = _rightmost(_polished_in_pairs(delayed, estimates), count + 1)
    return found, complete


def _is_valid(equations: EquationBatch) -> Bool[np.ndarray, " batch"]:
    """Whether all of a member's numbers are finite, and none of its delays is negative."""
    valid_present = np.isfinite(equations.present).all(axis=(1, 2))
    valid_past = np.isfinite(equations.past).all(axis=(1, 2))
    valid_delays = (np.isfinite(equations.delays) & (equations.delays >= 0)).all(axis=1)
    return np.asarray(valid_present & valid_past & valid_delays)


def _has_multiple_root(found: np.ndarray, longest: np.ndarray) -> Bool[np.ndarray, " batch"]:
    """Whether any root but the last coincides with another. The last is only there to compare."""
    wanted = found[:, :-1]
    rate_of_delay = 1 / np.where(longest > 0, longest, np.inf)
    least_scale = np.minimum(rate_of_delay[:, None], abs(found[:, -1:]))

    # A double root is split by the square root of the round-off.
    tolerance = 1e-6 * (abs(wanted) + least_scale)
    coincides = abs(wanted[:, :, None] - found[:, None]) <= tolerance[..., None]
    has_twin = coincides.sum(axis=2) > 1  # each also coincides with itself
    return (np.isfinite(wanted) & has_twin).any(axis=1)


def spectrum(equations: EquationBatch, count: int) -> Spectrum:
    """The `count` rightmost roots of each member."""
    valid = _is_valid(equations)
    found = np.full((valid.size, count + 1), np.nan, complex)
    complete = np.ones(valid.size, bool)

    with np.errstate(all="ignore"):
        if valid.any():
            simplified = equations.members(np.flatnonzero(valid)).simplified()
            found[valid], complete[valid] = _find_roots(simplified, count)
        multiple = _has_multiple_root(found, equations.longest)
    return Spectrum(found[:, :count], multiple, complete)
