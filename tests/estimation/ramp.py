"""The delay equation that most tests of fitting share, and simulated data from it."""

import numpy as np

import delayjax as dj

TS = np.linspace(0.1, 2, 20)
NOISE = 0.01 * np.random.default_rng(0).normal(size=20)
FREE = {"level": (0.1, 10), "delay": (0.9, 3), "rate": (0, 5)}


class Ramp(dj.Model):
    """y' = -rate y(t - delay) from a constant history; `ramp` holds up to twice the delay."""

    level: float = 1.0
    delay: float = 1.5
    rate: float = 1.0

    def delays(self):
        return [self.delay]

    def history(self, t):
        return self.level

    def dynamics(self, t, x, ctx):
        return -self.rate * ctx.lagged[0]


def ramp(t, level, delay, rate):
    return level * (1 - rate * t + rate**2 * np.maximum(t - delay, 0) ** 2 / 2)


YS = ramp(TS, 2, 1.13, 0.8) + NOISE


def values(named):
    return np.array(list(named.values()))
