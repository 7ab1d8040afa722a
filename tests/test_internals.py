"""These fail when JAX changes an experimental interface that delayjax relies on."""

import re
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import delayjax as dj
from delayjax._jax import kernels, transforms
from delayjax._jax.members import map_members
from delayjax._solver.analysis import tracing
from delayjax.examples import Reactor, reactor

pytestmark = [pytest.mark.every_version, pytest.mark.optimised]


@pytest.mark.parametrize("mode", [jax.jacfwd, jax.grad])
def test_derivatives_compile_to_kernels_that_never_copy_a_buffer(mode):
    def loss(model):
        return dj.solve(model, reactor.TIMES, max_steps=775, throw=False).ys.sum()

    text = jax.jit(mode(loss)).lower(Reactor()).compile().as_text()
    assert len(re.findall(r'call\(.*inlineable="false"', text)) == 2
    assert re.search(r"f64\[777,\d+\]", text)
    assert not re.search(r"f64\[(\d+,)?777,\d+\]\S* copy\(", text)


def test_a_kernel_may_ignore_its_arguments_or_get_constants():
    def function(x, unused):
        constant = jnp.full(2, 3.0)
        return kernels.as_one_kernel(lambda: (x * constant, unused + 1)[0])

    assert jax.jit(function)(jnp.ones(2), jnp.ones(5)).tolist() == [3, 3]


def test_library_calls_stay_out_of_kernels():
    def inverse(matrix):
        return kernels.as_one_kernel(lambda: jnp.linalg.inv(matrix))

    np.testing.assert_allclose(jax.jit(inverse)(2 * jnp.eye(3)), jnp.eye(3) / 2)


INDEX = np.array([[3, 0, 3], [1, 69, 200]])
LARGE_OPERATIONS = {
    "sum": lambda a: a.sum(1),
    "extremes": lambda a: a.max(1) - a.min(0),
    "products": lambda a: jnp.einsum(
        "bij,kjb->kib", a[:6, :4].reshape(2, 3, 4), a[:5, :8].reshape(5, 4, 2)
    ),
    "matrices": lambda a: a @ a[:, :3] + (a @ a[0])[:, None],
    "scatters": lambda a: a.at[:, INDEX].add(a[:, :6].reshape(70, 2, 3)).at[INDEX[1], 2].set(7.0),
    "scatters by row": jax.grad(
        lambda a: jnp.sin(jnp.take_along_axis(a, INDEX[:1].repeat(70, 0), axis=1)).sum()
    ),
}


@pytest.mark.parametrize("name", LARGE_OPERATIONS)
def test_operations_that_libraries_would_run_get_into_kernels(name):
    operation, a = LARGE_OPERATIONS[name], jax.random.normal(jax.random.key(0), (70, 70))

    def kernel(a):
        return kernels.as_one_kernel(lambda: jax.lax.map(operation, a[None].repeat(2, 0))[1])

    compiled = jax.jit(kernel).lower(a).compile()
    assert 'inlineable="false"' in compiled.as_text()
    np.testing.assert_allclose(compiled(a), operation(a), atol=1e-12)


def test_tracing_hoists_constants_and_finds_unread_arguments():
    scale = jnp.array(2.0)
    traced = tracing.TracedFunction(lambda x, y: jnp.exp(scale) * x, 1.0, 1.0)
    assert traced.reads == [True, False]
    assert traced.constants == [pytest.approx(np.exp(2))]
    assert traced([5.0], 3.0, 0.0) == 15


def test_what_transformations_hide():
    seen = []

    def look(x):
        seen.append((transforms.is_untransformed(), transforms.known_value(x) is not None))
        return x

    look(1.0), jax.grad(look)(1.0), jax.jit(look)(1.0), jax.vmap(look)(jnp.ones(2))
    assert seen == [(True, True), (False, True), (False, False), (False, False)]


def test_importing_changes_no_setting_and_loads_nothing_heavy():
    script = (
        "import os, sys, jax; before = dict(jax.config.values), dict(os.environ); import delayjax;"
        "assert before == (jax.config.values, dict(os.environ));"
        "assert not {'matplotlib', 'pandas', 'optax', 'tqdm'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", script], check=True)


def place_among(knots, value):
    return jnp.searchsorted(knots, value)


def test_a_primitive_of_ours_may_hold_an_operation_that_jax_expands_late():
    places = map_members(place_among, np.arange(5.0), np.array([0.5, 3.5]))
    assert places.tolist() == [1, 4]
