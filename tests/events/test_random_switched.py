"""Random switched systems, against differences of an independent solver."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp

import delayjax as dj

from .models import TIGHT

TS = np.array([1.3, 2.9, 4.0])


def slope(xp, p, t, x, lagged, relay, heating):
    """A forced oscillator with a delayed relay, and a heater that the position switches."""
    _, _, _, push, heat, coupling, _ = p
    force = -4 * x[0] + coupling * xp.sin(lagged[1]) - push * relay + heat * heating + xp.cos(t)
    return xp.array([x[1], force])


class Undeclared(dj.Model):
    p: jax.Array  # the delay, two levels, three gains, and what is left of the speed at a kick

    def delays(self):
        return [self.p[0]]

    def history(self, t):
        return jnp.array([1.0, 0.0])

    def dynamics(self, t, x, ctx):
        relay, heating = jnp.sign(ctx.lagged[0][0] - self.p[1]), jnp.where(x[0] < self.p[2], 1, 0)
        return slope(jnp, self.p, t, x, ctx.lagged[0], relay, heating)


class Declared(Undeclared):
    def events(self):
        def kick(t, x, ctx):
            return x.at[1].multiply(self.p[6])

        return [
            dj.Event(lambda t, x, ctx: ctx.lagged[0][0] - self.p[1]),
            dj.Event(lambda t, x, ctx: x[0] - self.p[2], action=kick),
        ]

    def dynamics(self, t, x, ctx):
        odd = ctx.fired % 2
        return slope(jnp, self.p, t, x, ctx.lagged[0], 1 - 2 * odd[0], odd[1])


def by_scipy(p, kicks):
    """The method of steps, restarting at every event and at its echoes."""
    delay, pieces, stops = p[0], [], [*(p[0] * np.arange(1, 12)), TS[-1]]
    t, x, sides = 0.0, np.array([1.0, 0.0]), [1, 1]

    def past(time, inside):
        later = [piece for start, piece in pieces if start <= inside]
        return later[-1](time) if later else np.array([1.0, 0.0])

    while t < TS[-1]:
        end = min(stop for stop in stops if stop > t + 1e-12)

        def lagged(s, middle=(t + end) / 2):
            return past(s - delay, s - delay + 1e-9 * (middle - s))

        events = [lambda s, x: lagged(s)[0] - p[1], lambda s, x: x[0] - p[2]]
        for event, side in zip(events, sides, strict=True):
            event.terminal, event.direction = True, -side
        modes = sides[0], sides[1] < 0
        piece = solve_ivp(
            lambda s, x, modes=modes: slope(np, p, s, x, lagged(s), *modes),
            (t, end), x, "DOP853", events=events, dense_output=True, rtol=1e-12, atol=1e-13,
            max_step=0.05,
        )  # fmt: skip
        pieces.append((t, piece.sol))
        t, x = piece.t[-1], piece.y[:, -1].copy()
        for k in np.flatnonzero([times.size for times in piece.t_events]):
            sides[k] *= -1
            stops += [*(t + delay * np.arange(1, 5))]
            x[1] *= p[6] if kicks and k == 1 else 1
    return np.array([past(time, time) for time in TS])


JACOBIANS = {
    kind: jax.jit(jax.jacrev(lambda p, k=kind: (dj.solve(k(p), TS, **TIGHT).ys,) * 2, has_aux=True))
    for kind in (Undeclared, Declared)
}


@pytest.mark.parametrize("kind", [Undeclared, Declared])
@settings(max_examples=6)
@given(seed=st.integers(0, 2**16))
@pytest.mark.slow
def test_autodiff_agrees_with_differences_of_scipy(kind, seed):
    rng = np.random.default_rng(seed)
    p = rng.uniform([0.4, -0.4, -0.4, 0.2, -0.5, -0.5, 0.5], [1.2, 0.4, 0.4, 1, 0.5, 0.5, 1])
    direction, kicks = rng.normal(size=p.size), kind is Declared
    jacobian, ys = JACOBIANS[kind](p)
    above, below = (by_scipy(p + h * direction, kicks) for h in (1e-6, -1e-6))
    assert_allclose(ys, (above + below) / 2, atol=1e-8)
    assert_allclose(jacobian @ direction, (above - below) / 2e-6, atol=1e-5, rtol=1e-5)
