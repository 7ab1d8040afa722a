"""Models that several test files share, so that they share their compiled code too."""

import itertools
import math
from fractions import Fraction

import jax.numpy as jnp
import numpy as np
from scipy.integrate import solve_ivp

import delayjax as dj

TIGHT = {"rtol": 1e-11, "atol": 1e-11}


class Linear(dj.Model):
    """y' = -rate y(t - delay), with a constant history, and a kick at a switching time."""

    delay: float = 1.0
    rate: float = 1.0
    history: float = 1.0
    initial_state: float = 1.0
    switch: float = 1e3
    kick: float = 0.0

    def delays(self):
        return [self.delay]

    def switch_times(self):
        return [self.switch]

    def dynamics(self, t, x, ctx):
        return -self.rate * ctx.lagged[0]

    def jump(self, t, x, ctx):
        return x + self.kick


def linear_exact(t, delay, derivative=0):
    """y(t) of `Linear(delay)`, or its first or second derivative by the delay, as a finite sum."""
    t, delay = Fraction(t), Fraction(delay)
    terms = range(derivative, min(int(t / delay) + 1, 120) + 1)
    return float(
        sum(
            (-1) ** k
            * (1 - k) ** derivative
            * (t - (k - 1) * delay) ** (k - derivative)
            / math.factorial(k - derivative)
            for k in terms
        )
    )


class Everything(dj.Model):
    """Two delays, two switches with jumps, a jump at the start and one in the history."""

    delays: jnp.ndarray
    switch_times: jnp.ndarray
    matrices: jnp.ndarray
    level: float
    wave: float
    step_time: float
    start_time: float
    offset: float
    kick: float
    gain: float

    def history_breakpoints(self):
        return [self.step_time]

    def history(self, t):
        return jnp.array(
            [self.level + jnp.where(t >= self.step_time, 0.3, 0), jnp.cos(self.wave * t)]
        )

    def initial_state(self):
        return jnp.array([self.level + self.offset, 0.5])

    def dynamics(self, t, x, ctx):
        coupling = self.matrices[ctx.stage] @ jnp.sin(ctx.lagged[0])
        return coupling - x * (1 + 0.2 * ctx.lagged[1][::-1] ** 2) + 0.3 * jnp.cos(t)

    def jump(self, t, x, ctx):
        return 0.8 * x + self.kick * t * ctx.lagged[1] + 0.1 * ctx.stage

    def output(self, t, x, ctx):
        return jnp.array([self.gain * x[0] * t, x[1] * ctx.lagged[0][0]])


EVERYTHING_TIMES = np.array([0.31, 0.77, 1.23, 1.71, 2.09, 2.5])


def draw_everything(seed):
    rng = np.random.default_rng(seed)
    return Everything(
        delays=rng.uniform(0.15, 1.0, 2),
        switch_times=np.sort(rng.uniform(0.2, 2.0, 2)),
        matrices=rng.normal(size=(3, 2, 2)),
        level=rng.normal(),
        wave=rng.uniform(1, 3),
        step_time=rng.uniform(-0.3, -0.05),
        start_time=rng.uniform(0, 0.1),
        offset=rng.normal(),
        kick=rng.normal(),
        gain=rng.normal(),
    )


def method_of_steps(model, ts, depth=5):
    """A model's outputs by SciPy, restarting at every breakpoint. For array fields only."""
    delays, switches = np.asarray(model.delays), np.asarray(model.switch_times)
    start, pieces = float(model.start_time), []
    cuts = generation = {start, *switches, *map(float, model.history_breakpoints())}
    for _ in range(depth):
        generation = {round(c + d, 13) for c in generation for d in delays}
        cuts = cuts | generation
    grid = np.arange(start, max(ts), delays.min() * 0.99)
    cuts = sorted(c for c in {*cuts, *grid, max(ts)} if start <= c <= max(ts))

    def state(t, inside):
        if inside < start:
            return np.asarray(model.history(t + 1e-14 * np.sign(inside - t)))
        return next(piece for begin, piece in reversed(pieces) if begin <= inside)(t)

    def context(t, inside):
        lagged = np.array([state(t - d, inside - d) for d in delays])
        return dj.Context(lagged, None, int(np.sum(switches <= inside)), ())

    x = np.asarray(model.initial_state())
    for a, b in itertools.pairwise(cuts):
        if a in switches:
            x = np.asarray(model.jump(a, x, context(a, a + 1e-11)))

        def slope(t, x, middle=(a + b) / 2):
            return model.dynamics(t, x, context(t, t + 1e-6 * (middle - t)))

        piece = solve_ivp(slope, (a, b), x, "DOP853", rtol=1e-12, atol=1e-12, dense_output=True)
        pieces.append((a, piece.sol))
        x = piece.y[:, -1]
    return np.array([model.output(t, state(t, t), context(t, t)) for t in ts])
