"""A transfer function as a product of first-order factors: the form of every plant and loop here.

Unlike polynomials, factors give a phase that is continuous in frequency without unwrapping.
"""

from typing import NamedTuple

import numpy as np
import numpy.typing as npt

from .._elements import Element


class Factors(NamedTuple):
    """gain e^(-dead_time s) prod(lead s + 1) / (s^integrators prod(lag s + 1)).

    Leads and lags are complex time constants, each -1 / root. One with a negative real part is a
    root in the right half-plane.
    """

    gain: float
    leads: np.ndarray
    lags: np.ndarray
    integrators: int
    dead_time: float

    @property
    def relative_degree(self) -> int:
        return self.lags.size + self.integrators - self.leads.size

    @property
    def has_unstable_poles(self) -> bool:
        """Whether a pole, integrators aside, is on the imaginary axis or to its right."""
        return bool((np.real(self.lags) <= 1e-9 * abs(self.lags)).any())

    def rational(self, s: npt.ArrayLike) -> np.ndarray:
        """The value at `s` without the dead time."""
        s = np.asarray(s)
        ratio = _terms(s, self.leads).prod(-1) / _terms(s, self.lags).prod(-1)
        return self.gain * ratio / s**self.integrators

    def response(self, frequency: npt.ArrayLike) -> np.ndarray:
        """The frequency response, with the exact delay."""
        s = 1j * np.asarray(frequency)
        return self.rational(s) * np.exp(-self.dead_time * s)

    def phase(self, frequency: npt.ArrayLike) -> np.ndarray:
        """The continuous phase in radians, for a positive gain."""
        frequency = np.asarray(frequency)
        # A term's imaginary part keeps its sign at all frequencies, so its angle never wraps.
        lead, lag = (np.angle(_terms(1j * frequency, t)).sum(-1) for t in (self.leads, self.lags))
        return lead - lag - self.integrators * np.pi / 2 - self.dead_time * frequency


def _terms(s: np.ndarray, time_constants: np.ndarray) -> np.ndarray:
    return 1 + np.multiply.outer(s, time_constants)


def time_constants(polynomial: npt.ArrayLike) -> np.ndarray:
    """The T of each factor (T s + 1) of a polynomial with a constant term, largest first."""
    # The reversed polynomial has the reciprocal roots, and is regular where a lag vanishes.
    found = -np.roots(np.asarray(polynomial)[::-1]).astype(complex)
    found = found[found != 0]
    return found[np.argsort(-abs(found), kind="stable")]


def factorise(element: Element) -> Factors:
    """The factors of any element. The gain is 0 if a step has no lasting effect."""
    numerator, denominator = (np.asarray(part, float) for part in element.coefficients())
    top = np.trim_zeros(numerator, "b")
    bottom = np.trim_zeros(denominator, "b")
    integrators = (denominator.size - bottom.size) - (numerator.size - top.size)
    gain = float(top[-1] / bottom[-1]) if top.size and integrators >= 0 else 0.0
    # The interval of a dead time that was fitted without bounds can reach below zero.
    dead_time = max(float(element.dead_time), 0.0)
    return Factors(gain, time_constants(top), time_constants(bottom), integrators, dead_time)
