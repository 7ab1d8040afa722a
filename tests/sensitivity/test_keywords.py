"""Every keyword of `solve` reaches the gradient routes, or is refused in our own words."""

import inspect

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import delayjax as dj
from delayjax._sensitivity.adjoint import adjoint
from delayjax._sensitivity.forward import forward_jacobian
from delayjax._sensitivity.parametric import ParametricProblem
from delayjax._solver import flatten_model
from delayjax._solver.keywords import read_keywords


class Drift(dj.Model):
    """dx = rate x(t - delay) dt + noise dW from a history of 1.

    Up to the delay, x = 1 + rate t + noise W(t).
    """

    rate: float = -0.5
    delay: float = 1.3
    noise: float = 0.3

    def history(self, t):
        return 1.0

    def delays(self):
        return [self.delay]

    def dynamics(self, t, x, ctx):
        return self.rate * ctx.lagged[0]

    def diffusion(self, t, x, ctx):
        return self.noise


class Pair(dj.Model):
    delay: float

    def history(self, t):
        return jnp.ones(2)

    def edges(self):
        return dj.Edges(jnp.full((2, 2), self.delay))

    def dynamics(self, t, x, ctx):
        return -ctx.edges.sum(1)


HAND_WRITTEN = {
    "forward_sensitivity": lambda **options: dj.forward_sensitivity(Drift(), [1.0], **options),
    "adjoint_gradient": lambda **options: dj.adjoint_gradient(Drift(), [1.0], jnp.sum, **options),
    "costate": lambda **options: dj.costate(Drift(), [1.0], jnp.sum, [0.5], **options),
}
ALL = HAND_WRITTEN | {
    "check_gradients": lambda **options: dj.check_gradients(Drift(), [1.0], **options)
}


def test_the_routes_read_the_same_keywords_as_solve():
    def keywords(function):
        parameters = inspect.signature(function).parameters.values()
        return {each.name: each.default for each in parameters if each.kind is each.KEYWORD_ONLY}

    assert keywords(read_keywords) == keywords(dj.solve)


def test_check_gradients_follows_one_path_of_noise():
    ts = [1.0, 2.0]
    report = dj.check_gradients(Drift(), ts, lambda ys: ys[0], key=3, steps=40)

    assert report.ok
    assert list(report.gradients) == ["autodiff forward", "autodiff reverse", "finite differences"]
    for route, note in zip(["forward system", "adjoint system"], report.notes, strict=True):
        assert note.startswith(f"Left out: {route}. The {route} doesn't cover noise.")

    x = dj.solve(Drift(), ts, key=3, steps=40, rtol=1e-11, atol=1e-11).ys[0]
    wiener = (x - 0.5) / 0.3
    assert abs(wiener) > 0.01
    assert_allclose(list(report.gradients.values()), [[1, 0, wiener]] * 3, atol=1e-8)


@pytest.mark.parametrize("name", HAND_WRITTEN)
@pytest.mark.parametrize("options", [{"key": 0}, {"key": 0, "steps": 10}])
def test_the_hand_written_systems_refuse_noise(name, options):
    with pytest.raises(NotImplementedError, match="system doesn't cover noise"):
        HAND_WRITTEN[name](**options)


def test_max_delay_steps_leaves_the_sensitivities_as_they_are():
    # After the delay, x = 1 + rate t + rate^2 (t - delay)^2 / 2.
    found = dj.forward_sensitivity(Drift(), [2.0], max_delay_steps=50, key=None, method="dopri5")
    assert_allclose([found.rate[0], found.delay[0]], [2 - 0.5 * 0.7**2, -0.25 * 0.7], rtol=1e-7)


@pytest.mark.parametrize("name", ALL)
def test_an_unknown_keyword_is_blamed_on_the_public_function(name):
    with pytest.raises(TypeError, match=rf"^{name}\(\) .* 'max_step'\. Did you mean 'max_steps'"):
        ALL[name](max_step=10)


@pytest.mark.parametrize("name", ALL)
def test_a_known_keyword_is_checked_as_in_solve(name):
    with pytest.raises(ValueError, match="max_delay_steps"):
        ALL[name](max_delay_steps=0)


@pytest.mark.parametrize(
    ("model", "key", "feature"),
    [(Pair, None, "edges"), (Drift, np.zeros(2, np.uint32), "noise")],
)
def test_the_systems_themselves_refuse_what_their_equations_lack(model, key, feature):
    def build(x):
        return flatten_model(model(delay=x[0]), jnp.ones(1), 1e-8, 1e-8, key=key)

    parametric = ParametricProblem(build, jnp.ones(1))
    options = read_keywords("solve", steps=10).options
    with pytest.raises(NotImplementedError, match=f"forward system doesn't cover {feature}"):
        forward_jacobian(parametric, options)
    with pytest.raises(NotImplementedError, match=f"adjoint system doesn't cover {feature}"):
        adjoint(parametric, options, lambda ys, _: jnp.ones_like(ys), None)


@pytest.mark.parametrize(
    ("only", "message"),
    [(["rat"], '^only names "rat", but .* Did you mean "rate"'), ([], "^only must list")],
)
def test_an_error_in_only_names_that_argument(only, message):
    with pytest.raises(ValueError, match=message):
        dj.check_gradients(Drift(), [1.0], only=only)
