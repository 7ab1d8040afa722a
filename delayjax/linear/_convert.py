"""Export of one transfer function to SciPy or python-control.

Neither library holds a dead time, so it is returned beside the system, or folded into it as a Padé
approximation.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from .._jax.arrays import whole_number
from ._elements import Element


class Converted(NamedTuple):
    """A rational system, and the dead time that is not in it."""

    system: Any
    """A `TransferFunction` of SciPy or of python-control, which may not be installed."""
    dead_time: float


def _rational(element: Element, pade: int | None) -> tuple[np.ndarray, np.ndarray, float]:
    """The numerator, the denominator, and the dead time that is not in them."""
    if not isinstance(element, Element):
        raise TypeError(f"Expected one transfer function, such as model.plant; got {element!r}.")
    numerator, denominator = (np.asarray(part, float) for part in element.coefficients())
    dead_time = float(element.dead_time)
    if pade is None or dead_time == 0:
        return numerator, denominator, dead_time

    # The approximation of e^(-dead_time s) is P(-s) / P(s), and these are the coefficients of P.
    order = whole_number("pade", pade)
    powers = np.arange(order, -1, -1)
    weights = np.array([math.comb(order, k) / math.perm(2 * order, k) for k in powers])
    top = weights * (-dead_time) ** powers
    bottom = weights * dead_time**powers
    return np.polymul(numerator, top), np.polymul(denominator, bottom), 0.0


def to_scipy(element: Element, pade: int | None = None) -> Converted:
    """A `scipy.signal.TransferFunction` and the dead time; or with it, by Padé of this order."""
    from scipy import signal

    numerator, denominator, dead_time = _rational(element, pade)
    return Converted(signal.TransferFunction(numerator, denominator), dead_time)


def to_control(element: Element, pade: int | None = None) -> Converted:
    """Like `to_scipy`, for python-control, which must be installed."""
    import control

    numerator, denominator, dead_time = _rational(element, pade)
    return Converted(control.tf(numerator, denominator), dead_time)
