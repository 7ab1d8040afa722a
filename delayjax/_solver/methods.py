"""Runge-Kutta methods as matrices: stages, error estimates and dense output.

The dense output of a step of length h is, with u = t - t0 and s = u / h,

    x0 + u (c1 + (1 - s) (c2 + s (c3 + (1 - s) (c4 + ...))))

where each c is a weighted sum of the stage slopes. The c are slopes, not increments, so a step
of length zero still knows how the state moves when its end does.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache

import numpy as np
from numpy.polynomial import Legendre, Polynomial

from . import dop853


@dataclass(frozen=True, eq=False)
class Method:
    """One method. All matrices have a column for each stage."""

    name: str
    order: int
    error_order: int
    """The power of the step length that the error estimate goes with."""
    nodes: np.ndarray
    stages: np.ndarray
    dense: np.ndarray
    """The rows give c1, c2, ..."""
    errors: np.ndarray
    implicit: bool = False
    """If so, the first and the last node are checks that carry no weight, and `errors` gives
    the dense output's slopes there.
    """


def _matrix(rows: Sequence[Sequence[float]], columns: int) -> np.ndarray:
    return np.array([[*row, *[0.0] * (columns - len(row))] for row in rows])


def _cubic_rows(weights: np.ndarray, last_stage: int) -> list[np.ndarray]:
    """c1, c2 and c3, which match the value and the slope at both ends of the step."""
    first, last = np.eye(weights.size)[[0, last_stage]]
    return [weights, first - weights, 2 * weights - first - last]


def dense_basis(count: int) -> list[Polynomial]:
    """The polynomials in s that multiply h c1, h c2, ..."""
    s = Polynomial([0.0, 1.0])
    basis = [s]
    for index in range(1, count):
        basis.append(basis[-1] * (1 - s if index % 2 else s))
    return basis


def _dop853() -> Method:
    stages = _matrix(dop853.STAGES, 16)
    dense = np.array([*_cubic_rows(stages[12], 12), *dop853.DENSE])
    return Method("dop853", 8, 8, np.array(dop853.NODES), stages, dense, _matrix(dop853.ERRORS, 16))


def _dopri5() -> Method:
    """Dormand and Prince's pair 5(4), with two more stages for a dense output of order 5.

    The usual dense output has order 4, and its slope limits the accuracy of delay gradients.
    """
    rows = [
        [],
        [1 / 5],
        [3 / 40, 9 / 40],
        [44 / 45, -56 / 15, 32 / 9],
        [19372 / 6561, -25360 / 2187, 64448 / 6561, -212 / 729],
        [9017 / 3168, -355 / 33, 46732 / 5247, 49 / 176, -5103 / 18656],
        [35 / 384, 0, 500 / 1113, 125 / 192, -2187 / 6784, 11 / 84],
    ]
    error = [71 / 57600, 0, -71 / 16695, 71 / 1920, -17253 / 339200, 22 / 525, -1 / 40]
    quartic_row = [
        -12715105075 / 11282082432,
        0,
        87487479700 / 32700410799,
        -10690763975 / 1880347072,
        701980252875 / 199316789632,
        -1453857185 / 822651844,
        69997945 / 29380423,
    ]
    stages, extra_nodes, basis = _matrix(rows, 9), [0.15, 0.85], dense_basis(5)
    cubic = np.array(_cubic_rows(stages[6], 6))
    quartic = np.vstack([cubic, _matrix([quartic_row], 9)])
    values = np.array([[p(s) for p in basis] for s in extra_nodes])
    slopes = np.array([[p.deriv()(s) for p in basis] for s in extra_nodes])
    # The extra stages start from the quartic; c4 and c5 then match their slopes.
    upper = np.linalg.solve(slopes[:, 3:], np.eye(9)[7:] - slopes[:, :3] @ cubic)
    nodes = np.array([0, 1 / 5, 3 / 10, 4 / 5, 8 / 9, 1, 1, *extra_nodes])
    stages = np.vstack([stages, values[:, :4] @ quartic])
    return Method("dopri5", 5, 5, nodes, stages, np.vstack([cubic, upper]), _matrix([error], 9))


def _radau() -> Method:
    """Radau IIA with five stages. Its dense output, and so its order here, is a quintic's."""
    inner = (np.sort((Legendre.basis(5) - Legendre.basis(4)).roots().real) + 1) / 2
    nodes, basis = np.array([0, *inner[:-1], 1, 0.43]), dense_basis(5)
    values = np.array([[p(s) for p in basis] for s in nodes])
    slopes = np.array([[p.deriv()(s) for p in basis] for s in nodes])
    dense = np.pad(np.linalg.inv(slopes[1:-1]), ((0, 0), (1, 1)))
    return Method(
        "radau", 6, 6, nodes, values @ dense, dense, slopes[[0, -1]] @ dense, implicit=True
    )


_BUILDERS = {"dopri5": _dopri5, "dop853": _dop853, "radau": _radau}


@cache
def method_named(name: str) -> Method:
    """The method called `name`."""
    if name not in _BUILDERS:
        known = ", ".join(f'"{known}"' for known in ("auto", *_BUILDERS))
        raise ValueError(f"method must be one of {known}, got {name!r}.")
    return _BUILDERS[name]()
