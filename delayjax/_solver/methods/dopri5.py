"""Dormand and Prince's pair 5(4), with two more stages for a dense output of order 5.

The usual dense output has order 4, and its slope would limit the accuracy of delay gradients.
"""

import numpy as np

from .explicit import ExplicitRungeKutta, as_matrix, hermite_rows
from .interface import LeapGuard, dense_basis

_NODES = [0, 1 / 5, 3 / 10, 4 / 5, 8 / 9, 1, 1]
_STAGES = [
    [],
    [1 / 5],
    [3 / 40, 9 / 40],
    [44 / 45, -56 / 15, 32 / 9],
    [19372 / 6561, -25360 / 2187, 64448 / 6561, -212 / 729],
    [9017 / 3168, -355 / 33, 46732 / 5247, 49 / 176, -5103 / 18656],
    [35 / 384, 0, 500 / 1113, 125 / 192, -2187 / 6784, 11 / 84],
]
_ERROR = [71 / 57600, 0, -71 / 16695, 71 / 1920, -17253 / 339200, 22 / 525, -1 / 40]
_QUARTIC = [
    -12715105075 / 11282082432,
    0,
    87487479700 / 32700410799,
    -10690763975 / 1880347072,
    701980252875 / 199316789632,
    -1453857185 / 822651844,
    69997945 / 29380423,
]
"""c4 of the usual dense output."""
_END_STAGE = 6
"""The stage at the new state."""
_EXTRA_NODES = [0.15, 0.85]


def _build() -> ExplicitRungeKutta:
    nodes = [*_NODES, *_EXTRA_NODES]
    stages = as_matrix(_STAGES, len(nodes))
    cubic = hermite_rows(stages[_END_STAGE], _END_STAGE)
    quartic = np.vstack([cubic, as_matrix([_QUARTIC], len(nodes))])

    # What each of c1 to c5 adds to the state and to the slope at the extra nodes.
    basis = dense_basis(5)
    values = np.array([[polynomial(s) for polynomial in basis] for s in _EXTRA_NODES])
    slopes = np.array([[polynomial.deriv()(s) for polynomial in basis] for s in _EXTRA_NODES])

    # The extra stages take their states from the quartic; c4 and c5 then match their slopes.
    extra_stages = values[:, :4] @ quartic
    extra_slopes = np.eye(len(nodes))[len(_NODES) :]
    missed_by_cubic = extra_slopes - slopes[:, :3] @ cubic
    c4_and_c5 = np.linalg.solve(slopes[:, 3:], missed_by_cubic)

    return ExplicitRungeKutta(
        order=5,
        error_order=5,
        nodes=nodes,
        stages=np.vstack([stages, extra_stages]),
        dense=np.vstack([cubic, c4_and_c5]),
        errors=[_ERROR],
        # Acting on all states, a guard this strict would double the steps at loose tolerances.
        guard=LeapGuard(ratio=0.05, weight=10.0, at_sign_changes=True),
    )


METHOD = _build()
