"""A saved fit comes back as it was, and a file or a `like` that won't do gets a clear error."""

import io
import json
import os
import pickle
import zipfile
from types import MappingProxyType
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from matplotlib import pyplot
from numpy.testing import assert_allclose, assert_equal

import delayjax as dj
from delayjax import linear
from delayjax._estimation.objectives import saving as saved_objectives
from delayjax._estimation.objectives.interface import NoiseParameter, Objective
from tests.estimation.closed_forms import ClosedForm
from tests.saved import fits
from tests.saved.fits import FITS, FOLDER, QUICK, TS, Decay, Tank, any_tank

DELAY_FILE, LINEAR_FILE = FOLDER / "delay-v1.fit", FOLDER / "linear-v1.fit"
YS = np.exp(-TS) + 0.01 * np.random.default_rng(0).normal(size=TS.size)
RATE = {"rate": (0, 3)}
slow = pytest.mark.slow


class ExactDecay(ClosedForm, Decay):
    def state_at(self, t):
        return self.history * jnp.exp(-self.rate * t)


@pytest.fixture
def path(tmp_path):
    return tmp_path / "saved.fit"


@pytest.fixture
def reloaded(path):
    """Saves and loads a fit, and checks that it reports the same and would be saved the same."""

    def reload(fit, like=None, **keywords):
        fit.save(path)
        loaded, first = dj.load(path, like, **keywords), path.read_bytes()
        assert type(loaded) is type(fit)
        assert str(loaded) == str(fit)
        assert loaded.to_dict() == fit.to_dict()
        loaded.save(path)
        assert path.read_bytes() == first
        return loaded

    return reload


def assert_same(tree, other):
    assert jax.tree.structure(tree) == jax.tree.structure(other)
    assert_equal(*([np.asarray(leaf) for leaf in jax.tree.leaves(t)] for t in (tree, other)))


def drawn(fit):
    figure = fit.plot()
    pyplot.close(figure)
    return [line.get_xydata() for panel in figure.axes for line in panel.lines]


def members_of(path):
    with zipfile.ZipFile(path) as archive:
        return {name: archive.read(name) for name in archive.namelist()}


def write_members(path, members):
    with zipfile.ZipFile(path, "w") as archive:
        for name, content in members.items():
            archive.writestr(name, content)


def write_edited(source, path, edit):
    members = members_of(source)
    edit(manifest := json.loads(members["manifest.json"]))
    write_members(path, members | {"manifest.json": json.dumps(manifest)})


# There and back


def test_a_delay_fit_prints_plots_predicts_and_profiles_as_before(reloaded):
    fit = fits.delay_fit()
    loaded = reloaded(fit, any_tank())
    assert_same(loaded.models, fit.models)
    assert_same(loaded._problem.datas, fit._problem.datas)
    assert_equal(drawn(loaded), drawn(fit))
    assert_same(*(f.predict(TS, experiment=1).sample_high for f in (loaded, fit)))
    assert str(loaded.profile("delay")) == str(fit.profile("delay"))
    assert str(reloaded(fit, [any_tank(), any_tank()])) == str(fit)


def test_a_linear_fit_validates_and_plots_as_before(reloaded):
    fit = fits.linear_fit()
    loaded = reloaded(fit)
    assert_same(loaded.model, fit.model)
    assert_equal(drawn(loaded), drawn(fit))
    assert str(reloaded(fit, linear.Model(linear.first_order(9, 9, 9)))) == str(fit)


def test_a_prior_keeps_its_order_when_jax_rebuilds_the_fit(reloaded):
    prior = reloaded(jax.tree.map(lambda leaf: leaf, fits.linear_fit()))._criterion
    assert list(prior.mean) == ["plant.gain", "measurement_sd"]


@pytest.mark.slow
def test_a_multimodel_fit_predicts_and_plots_as_before(reloaded):
    fit = fits.multimodel_fit()
    loaded = reloaded(fit)
    assert_same(*(f.predict(*fits.signals()) for f in (loaded, fit)))
    assert_equal(drawn(loaded), drawn(fit))


def test_float32_is_kept_and_never_mixed_with_float64(reloaded, path):
    with jax.enable_x64(False):
        fit = dj.fit(Decay(0.5), dj.Data(TS, YS), RATE, starts=1, rtol=1e-4)
        assert reloaded(fit, Decay(9.0)).params["rate"].dtype == np.float32
        with pytest.raises(ValueError, match=r"in float64, but JAX is set to float32.*True"):
            dj.load(LINEAR_FILE)
    inside = path.read_bytes()
    fit.save(path)
    assert path.read_bytes() == inside
    with pytest.raises(ValueError, match=r"in float32, but JAX is set to float64.*False"):
        dj.load(path, Decay(9.0))


def squares(ys):
    return jnp.sum((ys - YS) ** 2)


def test_a_cost_is_passed_again_and_limits_of_detection_are_kept(reloaded, path):
    data = dj.Data(TS, YS, below=YS < 0.2, above=YS > 0.8, name="Zoë")
    fit = dj.fit(ExactDecay(0.5), data, RATE, objective=dj.Cost(squares), **QUICK)
    loaded = reloaded(fit, ExactDecay(9.0), objective=dj.Cost(lambda ys: squares(ys)))
    assert_same(loaded._problem.datas, [data])
    for objective, message in [
        (None, r"Pass it again: load\(path, like=model, objective=Cost"),
        (dj.LeastSquares(), "it is a LeastSquares, and not a Cost"),
        (dj.Cost(lambda ys: 2 * squares(ys)), "its cost at the fitted outputs is"),
    ]:
        with pytest.raises(ValueError, match=message):
            dj.load(path, ExactDecay(9.0), objective=objective)


class FittedSd(Objective):
    sd: float = 0.1

    def _noise_parameters(self, datas):
        return {"sd": NoiseParameter(self.sd, 1e-3, 1.0)}

    def _with_noise(self, values):
        return FittedSd(values[..., 0])

    def _noise_by_name(self, optimum):
        return {"sd": self.sd}

    def _costs(self, ys, samples):
        return jnp.sum((samples.residuals(ys) / self.sd) ** 2 / 2 + jnp.log(self.sd)).reshape(1)


@slow
def test_an_objective_may_fit_parameters_of_its_own(reloaded, path, monkeypatch):
    fit = dj.fit(ExactDecay(0.5), dj.Data(TS, YS), RATE, objective=FittedSd(), **QUICK)
    loaded = reloaded(fit, ExactDecay(9.0), objective=FittedSd())
    assert_allclose(loaded.noise["sd"], np.std(YS - np.exp(-TS)), rtol=0.2)
    write_edited(path, path, lambda m: m["objective"].update(noise_parameters=["width"]))
    with pytest.raises(ValueError, match=r"own parameters are \['sd'\], and not \['width'\]"):
        dj.load(path, ExactDecay(9.0), objective=FittedSd())
    entry = saved_objectives._Saved(FittedSd, lambda objective: {"sd": objective.sd})
    monkeypatch.setitem(saved_objectives._SAVED, "FittedSd", entry)
    assert reloaded(fit, ExactDecay(9.0)).params == fit.params


def test_every_public_objective_is_in_the_table():
    public = {name: getattr(dj, name) for name in dj.__all__}
    names = {n for n, kind in public.items() if isinstance(kind, type) and Objective in kind.mro()}
    assert names == set(saved_objectives._SAVED)


def test_a_function_is_found_inside_any_mapping_of_arguments(monkeypatch):
    entry = saved_objectives._Saved(FittedSd, lambda o: {"sd": MappingProxyType({"a": o.sd})})
    monkeypatch.setitem(saved_objectives._SAVED, "FittedSd", entry)
    assert saved_objectives._arguments(FittedSd(0.1)) == {"sd": {"a": 0.1}}
    assert saved_objectives._arguments(FittedSd(squares)) is None


def mixed_noise():
    walk = np.tri(TS.size) @ dj.noise.beta(2, 3, TS.size) @ np.eye(TS.size)
    return {"a": 0.01 * walk + YS, "b": dj.noise.uniform(0, 0.1, TS.size) + YS}


class TwoOutputs(ExactDecay):
    def output(self, t, x, ctx):
        return {"a": x, "b": x}


OTHER_FITS = {
    "huber": lambda: (dj.Data(TS, YS, 0.01), {"objective": dj.LeastSquares(loss="huber", scale=1)}),
    "relative": lambda: (dj.Data(TS, YS), {"objective": dj.LeastSquares(relative=True)}),
    "budget": lambda: (fits.skewed_data(), {"objective": dj.MinVariance(0.1)}),
    "replicates": lambda: (
        dj.Data.from_replicates(TS, YS + 0.01 * np.random.default_rng(1).normal(size=(4, 10))),
        {"objective": dj.MeanVariance(0.5)},
    ),
    "moments": lambda: (
        dj.Data.from_moments(TS, YS, 1e-4, square_variance=1e-6),
        {"objective": dj.MeanVariance(0.5)},
    ),
    "optax": lambda: (dj.Data(TS, YS), {"optimizer": optax.adam(0.1), "max_iterations": 20}),
    "adjoint": lambda: (dj.Data(TS, YS), {"gradient": "adjoint"}),
    "mesh": lambda: (dj.Data(TS, YS), {"steps": 20, "method": "dopri5", "starts": 4}),
    "failed": lambda: (dj.Data(TS, YS), {"max_steps": 2, "throw": False}),
}


@slow
@pytest.mark.parametrize("name", OTHER_FITS)
def test_every_objective_and_option_is_kept(name, reloaded):
    data, keywords = OTHER_FITS[name]()
    kind = Decay if name == "failed" else ExactDecay  # only the solver can run out of steps
    fit = dj.fit(kind(0.5), data, RATE, **QUICK | keywords)
    loaded = reloaded(fit, kind(9.0))
    assert_same(loaded._problem, fit._problem)
    assert_same(loaded.history, fit.history)


@slow
def test_a_key_gives_the_draws_that_it_gave_before(reloaded):
    fit = dj.fit(TwoOutputs(0.5), dj.Data.from_noise(TS, mixed_noise()), RATE, **QUICK)
    loaded = reloaded(fit, TwoOutputs(9.0))
    for study in (lambda f: f.noise_study(50), lambda f: f.refit(4), lambda f: f.bootstrap(4)):
        assert str(study(loaded)) == str(study(fit))


@slow
def test_data_with_a_sampler_of_the_users_is_passed_again_to_draw_from_it(reloaded):
    noise = dj.noise.custom(0, 1, 0, 3, jax.random.normal, TS.size)
    data = dj.Data.from_noise(TS, 0.01 * noise + YS)
    fit = dj.fit(ExactDecay(0.5), data, RATE, **QUICK)
    loaded = reloaded(fit, ExactDecay(9.0))
    with pytest.raises(ValueError, match="Pass the data again"):
        loaded.noise_study(50)
    assert loaded.noise_study(50, data=data).mean == fit.noise_study(50).mean


class Pair(NamedTuple):
    fast: jax.Array
    slow: jax.Array


class Network(dj.Model):
    layer: eqx.nn.MLP
    rates: dict[str, float]

    def history(self, t):
        return Pair(1.0, 1.0)

    def dynamics(self, t, x, ctx):
        push = 0.01 * self.layer(x.fast[None])[0]
        return Pair(push - self.rates["fast"] * x.fast, -self.rates["slow"] * x.slow)


@slow
def test_networks_and_the_users_own_containers_are_kept(reloaded):
    def network(seed):
        layer = eqx.nn.MLP(1, 1, 2, 1, jnp.tanh, key=jax.random.key(seed))
        return Network(layer, {"fast": 0.5 + seed, "slow": 0.5})

    data, atol = dj.Data(TS, Pair(YS**2, YS)), Pair(1e-8, 1e-9)
    fit = dj.fit(network(0), data, {"rates": (0, 3)}, atol=atol, **QUICK)
    assert eqx.tree_equal(reloaded(fit, network(1)).model, fit.model)


@slow
def test_one_fit_of_a_batch_can_be_saved_but_not_the_batch(reloaded, path):
    def fit(ys):
        return dj.fit(ExactDecay(0.5), dj.Data(TS, ys), RATE, **QUICK)

    batch = jax.jit(jax.vmap(fit))(np.stack([YS, YS**2]))
    with pytest.raises(ValueError, match="single fit"):
        batch.save(path)
    second = reloaded(jax.tree.map(lambda leaf: leaf[1], batch), ExactDecay(9.0))
    assert_allclose(second.params["rate"], 2, rtol=0.05)


class Refilled(Decay):
    level: float = 0.3
    dose: dj.Signal | None = None

    def inputs(self):
        return [self.dose]

    def events(self):
        return [dj.Event(lambda t, x, ctx: x - self.level, action=lambda t, x, ctx: x + 0.5)]

    def dynamics(self, t, x, ctx):
        return ctx.inputs[0] - self.rate * x


@slow
def test_events_and_the_fitted_delay_of_a_signal_are_kept(reloaded):
    def model(lag):
        return Refilled(1.0, dose=dj.Signal([0, 0.5], [0.2, 0], "linear", 0).delayed(lag))

    data = dj.Data(TS, dj.solve(model(0.3), TS).ys + YS - np.exp(-TS))
    fit = dj.fit(model(0.25), data, {"dose.delay": (0, 1)}, **QUICK)
    assert_same(reloaded(fit, fit.model).model, fit.model)


def chaotic_model(drift):
    class Chaotic(dj.Model):
        gain: float
        history: float = 1.2

        def delays(self):
            return [17.0]

        def dynamics(self, t, x, ctx):
            return (1 + drift) * self.gain * ctx.lagged[0] / (1 + ctx.lagged[0] ** 10) - 0.1 * x

    return Chaotic(0.2)


@slow
def test_a_chaotic_fit_survives_round_off_but_not_a_changed_equation(path):
    ts = np.linspace(10, 3000, 100)
    data = dj.Data(ts, dj.solve(chaotic_model(0), ts, rtol=1e-6).ys)
    fit = dj.fit(chaotic_model(0), data, {"gain": None}, max_iterations=1, **QUICK)
    fit.save(path)
    assert dj.load(path, chaotic_model(1e-10)).params == fit.params
    with pytest.raises(ValueError, match="doesn't reproduce"):
        dj.load(path, chaotic_model(1e-3))


def state_space():
    return linear.StateSpace([[0.5]], [[1.0]], [[1.0]], Rww=[[0.01]], Rvv=[[0.01]], dt=1.0)


LINEAR_FITS = {
    "identified": lambda record: linear.identify(record),
    "state space": lambda record: linear.fit(state_space(), record, {"A": (0, 0.9)}, starts=1),
    "horizon": lambda record: linear.fit(
        linear.Model(linear.TransferFunction([2], [2, 1], 1), linear.Integrator(0.1)),
        record,
        {"plant.numerator": None},
        criterion=linear.LeastSquares(3),
        starts=1,
    ),
}


@slow
@pytest.mark.parametrize("name", LINEAR_FITS)
def test_every_linear_structure_is_kept(name, reloaded):
    fit = LINEAR_FITS[name](fits.record())
    assert_same(reloaded(fit).model, fit.model)


def own_linear_model(gain, factor=1):
    class Scaled(linear.Oscillator):
        def coefficients(self):
            numerator, denominator = super().coefficients()
            return factor * numerator, denominator

    return linear.Model(Scaled(gain, 1, 1, 1))


@slow
def test_a_linear_model_of_the_users_own_class_needs_like(reloaded, path):
    fit = linear.fit(own_linear_model(2), fits.record(), {"plant.gain": None}, starts=1)
    reloaded(fit, own_linear_model(9))
    with pytest.raises(ValueError, match="a class of your own"):
        dj.load(path)
    with pytest.raises(ValueError, match="doesn't reproduce the fit"):
        dj.load(path, own_linear_model(2, factor=2))


# Files of earlier releases


@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=slow) if name == "path" else name for name in FITS]
)
def test_a_file_of_version_1_opens(name):
    fit = dj.load(FOLDER / f"{name}-v1.fit", fits.like(name))
    expected = json.loads((FOLDER / f"{name}-v1.json").read_text())
    assert_allclose(fits.results(name, fit), expected, rtol=1e-8, atol=1e-12)
    assert str(fit).startswith("Fit of ")


def test_an_identification_of_version_1_keeps_its_candidates_and_dropouts():
    fit = dj.load(FOLDER / "identified-v1.fit")
    assert "Verdict: usable" in str(fit)
    assert "lags with a zero, drift" in str(fit)
    assert "Sample 40 (time 40) reads -9999" in fit.warnings[0]


def test_a_file_can_be_read_without_delayjax():
    with np.load(DELAY_FILE, allow_pickle=False) as file:
        manifest = json.loads(file["manifest.json"], parse_constant=pytest.fail)
        estimates = file[manifest["search"]["estimates"]["$array"]]
    assert (manifest["format"], manifest["version"]) == ("delayjax fit", 1)
    assert_allclose(estimates, [0.8, 0.5, 1.1], rtol=0.03)  # the values that made the data


# The wrong arguments


def changed_tank(**members):
    return type(Tank)("Tank", (Tank,), members)(1.0, 1.0, dj.Signal([0], [0]))


WRONG_LIKES = {
    "your class Tank, whose code": lambda: None,
    "its class is Decay, and not Tank": lambda: Decay(1.0),
    "like has 3 models, but .* has 2 experiments": lambda: [any_tank()] * 3,
    r"rate is floats of shape \(2,\) in like": lambda: Tank(1.0, np.ones(2), any_tank().feed),
    "outlets is 2 in like, but 1 in the file": lambda: Tank(1, 1, any_tank().feed, outlets=2),
    "the file lacks leak": lambda: changed_tank(__annotations__={"leak": float}, leak=0.0),
    "doesn't reproduce the fit .*: in north, .*level.* at t = 0.2": lambda: changed_tank(
        dynamics=lambda self, t, x, ctx: 1.01 * ctx.inputs[0] - self.rate * ctx.lagged[0]
    ),
}


@pytest.mark.parametrize("message", WRONG_LIKES)
def test_the_wrong_like_is_refused(message):
    with pytest.raises(ValueError, match=message):
        dj.load(DELAY_FILE, WRONG_LIKES[message]())


def test_arguments_that_disagree_with_the_file_are_not_ignored():
    with pytest.raises(ValueError, match="the file has the arguments"):
        dj.load(DELAY_FILE, any_tank(), objective=dj.LeastSquares(loss="huber"))
    with pytest.raises(ValueError, match="takes no objective"):
        dj.load(LINEAR_FILE, objective=dj.LeastSquares())
    with pytest.raises(ValueError, match="like is not the model"):
        dj.load(LINEAR_FILE, any_tank())
    with pytest.raises(ValueError, match="takes no like"):
        dj.load(FOLDER / "multimodel-v1.fit", any_tank())
    with pytest.raises(TypeError, match="Tank"):
        dj.load(DELAY_FILE, Tank)


def test_saving_and_loading_are_refused_under_jit(path):
    fit = dj.load(LINEAR_FILE)
    for action in (lambda: fit.save(path), lambda: dj.load(LINEAR_FILE)):
        with pytest.raises(ValueError, match="under jit"):
            jax.jit(action)()


# Damaged and newer files

EDITS = {
    "newer delayjax: it has version 2": lambda m: m.update(version=2),
    "newer .* kind 'spectral'": lambda m: m.update(kind="spectral"),
    "newer .* section 'novelty'": lambda m: m.update(novelty={}),
    "newer .* 'Novel'": lambda m: m["objective"].update(name="Novel"),
    "newer .* argument 'novel'": lambda m: m["objective"]["arguments"].update(novel=1),
    "damaged.* lacks .format": lambda m: m.pop("format"),
    "damaged.* search.cost is missing": lambda m: m["search"].pop("cost"),
    "damaged.* search.iterations is of type str": lambda m: m["search"].update(iterations="3"),
    "damaged.* search.lower has the shape": lambda m: m["search"].update(
        lower=m["search"].pop("curvature")
    ),
    "damaged.* absent.npy is missing": lambda m: m["search"].update(cost={"$array": "absent.npy"}),
    "damaged.*loss must be": lambda m: m["objective"]["arguments"].update(loss="none"),
}


@pytest.mark.parametrize("message", EDITS)
def test_a_manifest_that_is_newer_or_damaged_is_refused(message, path):
    write_edited(DELAY_FILE, path, EDITS[message])
    with pytest.raises(ValueError, match=message):
        dj.load(path, any_tank())


def test_a_file_that_is_cut_short_or_of_another_sort_is_refused(path):
    whole = LINEAR_FILE.read_bytes()
    for content in (b"", b"t,y\n0,1\n", pickle.dumps({}), whole[:100], whole[:-30]):
        path.write_bytes(content)
        with pytest.raises(ValueError, match=r"saved\.fit' is damaged, or is no saved fit"):
            dj.load(path)
    with pytest.raises(FileNotFoundError):
        dj.load(path.with_name("absent.fit"))


def test_a_changed_byte_never_changes_the_fit(path):
    whole, expected, refused = LINEAR_FILE.read_bytes(), jax.tree.leaves(dj.load(LINEAR_FILE)), 0
    for at in range(0, len(whole), len(whole) // 200):
        path.write_bytes(whole[:at] + bytes([whole[at] ^ 4]) + whole[at + 1 :])
        try:
            assert_same(jax.tree.leaves(dj.load(path)), expected)  # it was a date or the like
        except ValueError as error:
            assert "is damaged" in str(error)
            refused += 1
    assert refused > 150


def test_a_pickled_array_is_refused(path):
    np.save(pickled := io.BytesIO(), np.array([{}], object))
    write_members(path, members_of(LINEAR_FILE) | {"arrays/0.npy": pickled.getvalue()})
    with pytest.raises(ValueError, match="an array holds object, and not numbers"):
        dj.load(path)


# Writing


@pytest.mark.parametrize("failure", [OSError("No space left"), KeyboardInterrupt()])
@pytest.mark.parametrize("step", ["numpy.lib.format.write_array", "os.fsync", "os.replace"])
def test_a_failed_save_leaves_the_old_file_and_nothing_else(step, failure, path, monkeypatch):
    def fail(*_, **__):
        raise failure

    fit = dj.load(LINEAR_FILE)
    path.write_bytes(b"old")
    with monkeypatch.context() as patch, pytest.raises(type(failure)):
        patch.setattr(step, fail)
        fit.save(path)
    assert path.read_bytes() == b"old"
    assert os.listdir(path.parent) == [path.name]


def test_saving_follows_a_link_and_keeps_permissions(path):
    fit, link = dj.load(LINEAR_FILE), path.with_name("latest")
    path.touch(0o600)
    link.symlink_to(path)
    fit.save(str(link))
    assert link.is_symlink()
    assert path.stat().st_mode & 0o777 == 0o600
    assert str(dj.load(path)) == str(fit)


def test_a_path_that_cannot_be_written_is_named(tmp_path):
    fit = dj.load(LINEAR_FILE)
    with pytest.raises(IsADirectoryError, match="names a folder"):
        fit.save(tmp_path)
    with pytest.raises(FileNotFoundError, match=r"absent.*its folder doesn't exist"):
        fit.save(tmp_path / "absent" / "saved.fit")
