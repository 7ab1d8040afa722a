"""A new objective needs only its own class, and no other code asks which objective it has."""

import ast
import inspect
from pathlib import Path

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import curve_fit, least_squares

import delayjax as dj
from delayjax._estimation.objectives.interface import CovarianceScale, NoiseParameter, Objective
from delayjax._optimize.criterion import Point

from .closed_forms import ExactRamp
from .ramp import FREE, TS, YS, ramp, values

PACKAGE = Path(dj.__file__).parent
OBJECTIVES = PACKAGE / "_estimation" / "objectives"
METHODS = {
    name: member
    for name, member in vars(Objective).items()
    if callable(member) and not name.startswith("__")
}


def subclasses(kind):
    return {kind}.union(*map(subclasses, kind.__subclasses__()))


CLASSES = {kind.__name__ for kind in subclasses(Objective)}


def is_objective(node):
    """Whether an expression is an objective, going by its name."""
    node = node.func if isinstance(node, ast.Call) else node
    return getattr(node, "attr", getattr(node, "id", "")).split("_")[-1] == "objective"


def mentions_objective(*nodes):
    parts = [part for node in nodes for part in ast.walk(node)]
    return any(
        is_objective(part) or getattr(part, "attr", getattr(part, "id", None)) in CLASSES
        for part in parts
    )


def asks_which_objective(node):
    match node:
        case ast.Call(func=ast.Name("isinstance" | "issubclass" | "type" | "getattr" | "hasattr")):
            return mentions_objective(*node.args)
        case ast.Attribute(value=value, attr=name) if is_objective(value):
            return name not in METHODS
        case ast.Compare() | ast.BoolOp():
            return mentions_objective(node)
        case ast.If(test=test) | ast.IfExp(test=test) | ast.Match(subject=test):
            return mentions_objective(test)
    return False


def questions(source):
    return [ast.unparse(node) for node in ast.walk(ast.parse(source)) if asks_which_objective(node)]


def test_no_code_outside_the_objectives_asks_which_one_it_has():
    # `linear`, which the examples use, has criteria of its own that share some of the names.
    for path in PACKAGE.rglob("*.py"):
        if not {OBJECTIVES, PACKAGE / "linear", PACKAGE / "examples"} & set(path.parents):
            assert not questions(path.read_text("utf-8")), path


@pytest.mark.parametrize(
    "source",
    [
        "isinstance(chosen, Cost | MinVariance)",
        "type(self._objective)",
        "getattr(objective, 'loss', None)",
        "args.objective.relative",
        "self._fitted_objective()._has_curvature",
        "objective == LeastSquares()",
        "1 if objective._covariance_scale(optimum) else 2",
    ],
)
def test_such_questions_are_noticed(source):
    assert questions(source)


def test_the_interface_is_private_and_has_no_method_that_names_a_kind():
    assert "_costs" in METHODS
    for name, method in METHODS.items():
        assert name.startswith("_")
        assert inspect.signature(method).return_annotation not in (bool, str)


class LogCosh(Objective):
    def _costs(self, ys, samples):
        return jnp.sum(jnp.log(jnp.cosh(samples.residuals(ys))))[None]


def test_a_cost_is_all_that_an_objective_needs():
    ys = YS + (np.arange(20) == 4)
    fit = dj.fit(ExactRamp(2, 1.2), dj.Data(TS, ys), FREE, objective=LogCosh(), starts=1)

    def log_cosh(z):
        r = np.sqrt(z)
        return np.stack([np.log(np.cosh(r)), np.tanh(r) / (2 * r), 0 * r])

    tight = {"ftol": 1e-15, "xtol": 1e-15, "gtol": 1e-15}
    expected = least_squares(lambda p: ramp(TS, *p) - ys, [2, 1.2, 1], loss=log_cosh, **tight)
    assert_allclose(values(fit.params), expected.x, rtol=1e-5)
    assert str(fit).splitlines()[1] == f"Cost {fit.cost:.6g}"
    assert np.isnan(values(fit.stderr)).all()


class NormalLikelihood(Objective):
    """The negative log-likelihood of normal errors, whose standard deviation is fitted."""

    sd: float = 0.1
    _has_curvature = True

    def _noise_parameters(self, datas):
        return {"sd": NoiseParameter(self.sd, lower=1e-6)}

    def _with_noise(self, values):
        return eqx.tree_at(lambda objective: objective.sd, self, values[..., 0])

    def _costs(self, ys, samples):
        count, r = jnp.sum(~jnp.isnan(samples.ys)), samples.residuals(ys) / self.sd
        return (jnp.sum(r**2) / 2 + count * jnp.log(self.sd))[None]

    def _quadratic_model(self, outputs, samples, rtol):
        present = ~jnp.isnan(samples.ys).ravel()
        count, r = present.sum(), samples.residuals(outputs.ys).ravel() / self.sd
        jacobian = outputs.tangents * present / self.sd
        gradient = jnp.append(jacobian @ r, (count - r @ r) / self.sd)
        fisher = jax.scipy.linalg.block_diag(jacobian @ jacobian.T, 2 * count / self.sd**2)
        cost = self._costs(outputs.ys, samples)
        return Point(cost, gradient[None], fisher[None], jnp.zeros(1))

    def _covariance_scale(self, optimum):
        return CovarianceScale.known(0.5, optimum)


@pytest.mark.parametrize("gradient", ["autodiff", "adjoint"])
@pytest.mark.slow
def test_an_objective_can_fit_noise_parameters_of_its_own(gradient):
    datas = [dj.Data(TS[:12], YS[:12]), dj.Data(TS[12:], YS[12:])]
    options = {"objective": NormalLikelihood(), "gradient": gradient, "starts": 1}
    fit = dj.fit(ExactRamp(2, 1.2), datas, FREE, **options)
    best, covariance = curve_fit(ramp, TS, YS, [2, 1.1, 1])
    sd = np.sqrt(np.mean((ramp(TS, *best) - YS) ** 2))
    assert fit.converged and fit.names == [*FREE, "sd"]
    assert_allclose(values(fit.params), best, rtol=1e-5)
    assert fit.profile("sd").estimate == pytest.approx(sd, rel=1e-5)
    # Maximum likelihood divides the sum of squares by all 20 values, and SciPy by 17.
    stderr = [*np.sqrt(np.diag(covariance) * 17 / 20), sd / np.sqrt(2 * 20)]
    assert_allclose(np.sqrt(np.diag(fit.covariance)), stderr, rtol=1e-4)
    if gradient == "autodiff":
        ends = np.array(fit.profile("sd").interval) / sd
        assert_allclose(20 * (ends**-2 - 1 + 2 * np.log(ends)), 1.959964**2, rtol=1e-3)
