"""Linear models as one large Gaussian, by SciPy alone."""

import numpy as np
from scipy import linalg, signal, stats


def step_response(numerator, denominator, t):
    a, b, c, d = signal.tf2ss(numerator, denominator)
    joined = np.pad(np.hstack([a, b]), ((0, 1), (0, 0)))
    return (c @ linalg.expm(joined * t)[:-1, -1] + d[0]).item() if t >= 0 else 0.0


def held_response(numerator, denominator, dead_time, ts, u):
    """A sum of steps, from rest at an input of zero."""
    steps = list(zip(ts, np.diff(u, prepend=0), strict=True))
    return np.array(
        [
            sum(h * step_response(numerator, denominator, t - s - dead_time) for s, h in steps)
            for t in ts
        ]
    )


def cross_covariance(first, second, ts):
    """Of two (numerator, denominator, delay) driven by one stationary white noise."""
    (a1, b1, c1, _), (a2, b2, c2, _) = signal.tf2ss(*first[:2]), signal.tf2ss(*second[:2])
    both = linalg.solve_sylvester(a1, a2.T, -b1 @ b2.T)

    def entry(lag):
        moved = linalg.expm(a1 * lag) @ both if lag >= 0 else both @ linalg.expm(-a2.T * lag)
        return (c1 @ moved @ c2.T).item()

    return np.array([[entry(t - first[2] - s + second[2]) for s in ts] for t in ts])


class Dense:
    """Measurements `y` of a normal vector, both with time first and NaN for a gap."""

    def __init__(self, y, mean, covariance):
        self.error, self.covariance = (y - mean).ravel(), covariance
        self.time = np.where(np.isnan(y), -1, np.arange(len(y))[:, None]).ravel()
        self.samples = len(y)

    def _given(self, last, times):
        """The errors and covariance at `times`, given the samples up to `last`."""
        known, new = (self.time >= 0) & (self.time <= last), np.isin(self.time, times)
        cross = self.covariance[np.ix_(new, known)]
        gain = cross @ np.linalg.inv(self.covariance[np.ix_(known, known)])
        errors = self.error[new] - gain @ self.error[known]
        return errors, self.covariance[np.ix_(new, new)] - gain @ cross.T

    def cost(self, likelihood, horizon, multi_step):
        total = 0.0
        for last in range(-1, self.samples - 1):
            first = last + 1 if multi_step else last + horizon
            errors, covariance = self._given(last, range(first, last + horizon + 1))
            if likelihood and errors.size:
                total -= stats.multivariate_normal.logpdf(errors, cov=covariance)
            else:
                total += errors @ errors
        return total
