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
        lead = np.angle(_terms(1j * frequency, self.leads)).sum(axis=-1)
        lag = np.angle(_terms(1j * frequency, self.lags)).sum(axis=-1)
        return lead - lag - self.integrators * np.pi / 2 - self.dead_time * frequency


def _terms(s: np.ndarray, time_constants: np.ndarray) -> np.ndarray:
    """T s + 1 for each time constant T, on a new last axis."""
    return 1 + np.multiply.outer(s, time_constants)


def time_constants(polynomial: npt.ArrayLike) -> np.ndarray:
    """The T of each factor (T s + 1) of a polynomial with a constant term, largest first."""
    # The reversed polynomial has the reciprocal roots, and is regular where a lag vanishes.
    found = -np.roots(np.asarray(polynomial)[::-1]).astype(complex)
    found = found[found != 0]
    return found[np.argsort(-abs(found), kind="stable")]


def factorise(element: Element) -> Factors:
    """The factors of any element. The gain is 0 if a step has no lasting effect."""
    raw_numerator, raw_denominator = element.coefficients()

    # Each trailing zero of a polynomial is a factor s.
    numerator = np.trim_zeros(np.asarray(raw_numerator, float), "b")
    denominator = np.trim_zeros(np.asarray(raw_denominator, float), "b")
    zeros_at_origin = np.size(raw_numerator) - numerator.size
    poles_at_origin = np.size(raw_denominator) - denominator.size
    integrators = poles_at_origin - zeros_at_origin

    has_lasting_effect = numerator.size > 0 and integrators >= 0
    return Factors(
        gain=float(numerator[-1] / denominator[-1]) if has_lasting_effect else 0.0,
        leads=time_constants(numerator),
        lags=time_constants(denominator),
        integrators=integrators,
        # The interval of a dead time that was fitted without bounds can reach below zero.
        dead_time=max(float(element.dead_time), 0.0),
    )
