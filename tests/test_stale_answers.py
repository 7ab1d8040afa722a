"""A solve sees the user's code as it is now, and no result depends on earlier calls."""

import dataclasses
import functools
import gc
import sys
import threading
import types
import weakref

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import delayjax as dj
from delayjax._jax import garbage, programs
from delayjax._jax.watch import Watch

pytestmark = pytest.mark.every_version

RATE = 1.0


class Ramp(dj.Model):
    """x(1) is the slope."""

    settings: object = None
    history: float = 0.0

    def dynamics(self, t, x, ctx):
        return RATE * (1.0 if self.settings is None else self.settings.rate)


@dataclasses.dataclass
class Settings:
    rate: float


def at_one(model):
    return pytest.approx(float(dj.solve(model, [1.0], steps=1).ys[0]))


def test_a_changed_global_or_method_is_noticed(monkeypatch):
    assert at_one(Ramp()) == 1
    monkeypatch.setitem(globals(), "RATE", 2.0)
    assert at_one(Ramp()) == 2
    monkeypatch.setattr(Ramp, "output", lambda self, t, x, ctx: -x, raising=False)
    assert at_one(Ramp()) == -2


def test_a_plain_dataclass_is_a_field_whose_changes_are_noticed():
    first, equal = Settings(3.0), Settings(3.0)
    assert at_one(Ramp(first)) == at_one(Ramp(equal)) == 3
    equal.rate = 4.0
    assert at_one(Ramp(equal)) == 4
    equal.rate = 5.0
    assert at_one(Ramp(equal)) == 5


@pytest.mark.slow
def test_a_fit_notices_a_changed_global_in_its_model_and_its_cost(monkeypatch):
    target = [5.0]
    cost = dj.Cost(lambda ys: (ys[0] - target[0]) ** 2)

    def start():
        found = dj.fit(Ramp(), dj.Data([1.0]), {"history": None}, objective=cost, steps=1)
        return pytest.approx(float(found.params["history"]), abs=1e-5)

    assert start() == 4
    monkeypatch.setitem(globals(), "RATE", 2.0)
    assert start() == 3
    target[0] = 9.0
    assert start() == 7


PRELUDE = """
import dataclasses, functools, types, numpy as np, pandas as pd, jax, equinox as eqx
K, UNUSED, TABLE, ARRAY = 1.0, 1.0, {"a": [1.0]}, np.ones(3)
SERIES, SPACE = pd.Series({"k": 1.0}), types.SimpleNamespace(k=1.0, other=1.0)
class Plain:
    k = 1.0
    @property
    def twice(self): return 2 * K
    @staticmethod
    def helper(): return K
@dataclasses.dataclass(slots=True)
class Slotted:
    k: float = 1.0
class Layer(eqx.Module):
    def __call__(self): return K
PLAIN, SLOTTED, LAYER = Plain(), Slotted(), Layer()
def helper(scale=1.0): return scale * K
def make():
    k = 1.0
    def read(): return k
    def write(new):
        nonlocal k
        k = new
    return read, write
read, write = make()
BOUND, JITTED = functools.partial(helper, 2.0), jax.jit(helper)
"""
CHANGES = [
    ("K", "K = 2.0", True),
    ("[K for _ in range(2)]", "K = 2.0", True),
    ("helper()", "K = 2.0", True),
    ("helper()", "def helper(): return 3", True),
    ("helper()", "helper.__code__ = (lambda scale: 3).__code__", True),
    ("BOUND()", "K = 2.0", True),
    ("JITTED()", "K = 2.0", True),
    ("LAYER()", "K = 2.0", True),
    ("read()", "write(2.0)", True),
    ("TABLE['a'][0]", "TABLE['a'][0] = 2.0", True),
    ("ARRAY", "ARRAY[1] = 2.0", True),
    ("SERIES['k']", "SERIES['k'] = 2.0", True),
    ("SPACE.k", "SPACE.k = 2.0", True),
    ("PLAIN.k", "PLAIN.k = 2.0", True),
    ("PLAIN.k", "Plain.k = 2.0", True),
    ("getattr(PLAIN, 'k')", "PLAIN.k = 2.0", True),
    ("PLAIN.twice", "K = 2.0", True),
    ("Plain.helper()", "K = 2.0", True),
    ("SLOTTED.k", "SLOTTED.k = 2.0", True),
    ("config.k", "config.k = 2.0", True),
    ("K", "K = float('1')", False),
    ("K", "UNUSED = 2.0", False),
    ("SPACE.k", "SPACE.other = 2.0", False),
    ("np.exp(ARRAY)", "ARRAY[1] = 1.0", False),
]


@pytest.mark.parametrize(("expression", "change", "noticed"), CHANGES)
def test_what_a_watch_notices(expression, change, noticed, monkeypatch):
    notebook, config = types.ModuleType("notebook"), types.ModuleType("config")
    monkeypatch.setitem(sys.modules, "notebook", notebook)
    config.k, notebook.config = 1.0, config
    source = f"class User(eqx.Module):\n    def __call__(self): return {expression}"
    exec(PRELUDE + source, vars(notebook))
    watch = Watch(jax.tree.structure(notebook.User()))
    assert not watch.has_changed()
    exec(change, vars(notebook))
    assert watch.has_changed() == noticed


def test_code_that_keeps_a_log_is_traced_once():
    log = []

    def logged(x):
        log.append("traced")
        return x

    call = programs.jit_with_static(1)(lambda function, x: function(x))
    call(logged, 1.0), call(logged, 2.0)
    assert log == ["traced"]


@pytest.mark.slow
@pytest.mark.parametrize("clear", [jax.clear_caches, dj.clear_caches])
def test_clearing_the_caches_frees_a_model(clear):
    settings = Settings(2.0)
    assert at_one(Ramp(settings)) == 2
    settings = weakref.ref(settings)
    clear()
    gc.collect()
    assert settings() is None


def test_the_least_recently_used_program_is_dropped(monkeypatch):
    monkeypatch.setattr(programs, "MOST_PROGRAMS", 2)
    find = functools.partial(programs._Cache().find, jnp.add)
    first, second = find(1), weakref.ref(find(2))
    find(1), find(3)
    assert find(1) is first
    assert second() is None


class Spring(dj.Model):
    frequency: float

    def history(self, t):
        return jnp.array([1.0, 0.0])

    def dynamics(self, t, x, ctx):
        return self.frequency * jnp.array([x[1], -x[0]])


def test_a_hard_solve_changes_no_later_one():
    def fresh_jit_succeeds():
        return bool(jax.jit(lambda f: dj.solve(Spring(f), [1.0], throw=False).ok)(2000.0))

    before = dj.solve(Spring(1.0), [1.0])
    hard = dj.solve(Spring(2000.0), [1.0])
    assert hard.stats["steps"] > 2100
    assert not fresh_jit_succeeds()
    solutions = before, hard, dj.solve(Spring(1.0), [1.0])
    stacked = jax.tree.map(lambda *leaves: jnp.stack(leaves), *solutions)
    np.testing.assert_allclose(stacked.ys[:, 0, 0], np.cos([1, 2000, 1]), atol=1e-4)


def test_a_solution_keeps_its_own_times_and_numbers():
    ts, frequency = np.array([1.0]), np.array(1.0)
    solution = dj.solve(eqx.tree_at(lambda m: m.frequency, Spring(0.0), frequency), ts)
    ts[0], frequency[()] = 5.0, 7.0
    assert solution.ts[0] == 1
    assert solution.evaluate(0.5)[0] == pytest.approx(np.cos(0.5))


def test_threads_that_overlap_leave_garbage_collection_on():
    inside, may_leave = threading.Event(), threading.Event()

    def second():
        with garbage.without_collection():
            inside.set()
            may_leave.wait()

    with garbage.without_collection():
        (thread := threading.Thread(target=second)).start()
        inside.wait()
    may_leave.set()
    thread.join()
    assert gc.isenabled()
