"""Each test shows what a workaround in `delayjax._jax` is for, and fails once it can go.

Where JAX has already changed, a test asserts the old behaviour on old versions and the new one on
new versions. That workaround can go when delayjax drops the old versions.
"""

import re
import signal
import subprocess
import sys
import time

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import delayjax as dj
from delayjax._jax import inline, kernels, rows
from delayjax.examples import Reactor, reactor

pytestmark = [
    pytest.mark.every_version,
    pytest.mark.optimised,
    pytest.mark.skipif(jax.default_backend() != "cpu", reason="these concern the CPU"),
]

JAX = jax.__version_info__[:2]
ASKED_FOR_KERNEL = 'inlineable="false"'
"""Only delayjax sets this. XLA sets `xla_cpu_small_call` too, on the kernels that it chooses."""


def compiled_text(function, *args):
    return jax.jit(function).lower(*args).compile().as_text()


def has_outer_loop(text):
    """Whether the runtime steps through a loop, which is then in no kernel."""
    return " while(" in text[text.index("\nENTRY") :]


def bare_kernel(function):
    """`function` with the attributes of a kernel, and none of the precautions."""
    return lambda *args: kernels.mark_as_kernel(jax.jit(function)(*args))


def looped(operation, steps=3):
    return lambda x: lax.fori_loop(0, steps, lambda _, x: x + operation(x), x)


@pytest.fixture(autouse=True)
def kernels_are_on(monkeypatch):
    monkeypatch.delenv("DELAYJAX_ONE_KERNEL", raising=False)


@pytest.fixture
def count_kernels(tmp_path_factory):
    """Counts the object files of a program: one per kernel, whatever its attributes ask for."""

    def count(function, *args):
        folder = tmp_path_factory.mktemp("dump")
        jax.jit(function).lower(*args).compile({"xla_dump_to": str(folder)})
        found = len(list(folder.glob("*.o")))
        assert found, "XLA no longer dumps object files: count its kernels another way."
        return found

    return count


def test_a_small_loop_is_still_not_one_kernel_by_itself(count_kernels):
    loop, x = looped(jnp.sin), jnp.ones(256)
    assert count_kernels(bare_kernel(loop), x) == 1
    if JAX < (0, 12):
        assert count_kernels(loop, x) > 1, "XLA fuses loops: as_one_kernel can go from around them."
    else:
        assert count_kernels(loop, x) == 1, "Loops need as_one_kernel again: correct its docstring."

    def straight(x):
        y = jnp.sin(x) / jnp.cos(x).max()
        return y / y.sum(), y.min()

    assert count_kernels(bare_kernel(straight), x[:8]) == 1
    assert count_kernels(straight, x[:8]) > 1, (
        "XLA fuses code outside loops too: as_one_kernel and fused can be deleted."
    )


LIBRARY_CALLS = {
    "sum": lambda a: a.sum(1),
    "maximum": lambda a: a.max(1),
    "product": lambda a: a @ a[:, :8] @ a[:8],
    "scatter": lambda a: a.at[np.array([3, 0, 3])].add(a[:3]),
}


@pytest.mark.parametrize("name", LIBRARY_CALLS)
def test_a_library_call_in_a_kernel_still_fails(name, count_kernels):
    """Either XLA refuses to compile it, or it silently gives up the kernel."""
    loop, a = looped(LIBRARY_CALLS[name]), jnp.eye(64)
    assert a.size == inline._LIBRARY_SIZE
    assert count_kernels(lambda a: kernels.as_one_kernel(lambda: loop(a)), a) == 1
    try:
        fits = count_kernels(bare_kernel(loop), a) == 1
    except jax.errors.JaxRuntimeError as error:
        assert "UNIMPLEMENTED" in str(error)
        fits = False
    if name == "scatter" and JAX >= (0, 12):
        assert fits, "A scatter needs its stand-in again: correct the docstring of inline.py."
    else:
        assert not fits, f"A kernel can hold a {name}: its stand-in in inline.py can be deleted."


# JAX drops an argument that is plainly unused, so this one is unused only once XLA simplifies.
UNUSED_ARGUMENT = """
import jax, jax.numpy as jnp
from jax.experimental.xla_metadata import set_xla_metadata

@jax.jit
def kernel(x, unused):
    return jnp.sin(x) + jnp.concatenate([x, unused])[:3]

@jax.jit
def program(x, unused):
    return set_xla_metadata(kernel(x, unused), xla_cpu_small_call="true", inlineable="false")

program(jnp.ones(3), jnp.ones(5)).block_until_ready()
"""


@pytest.mark.slow
def test_a_kernel_with_an_unused_argument_still_aborts(tmp_path):
    command = [sys.executable, "-c", UNUSED_ARGUMENT]
    child = subprocess.run(command, capture_output=True, text=True, cwd=tmp_path, check=False)
    if JAX < (0, 12):
        assert child.returncode, "The last output and the barrier in _call_as_kernel can go."
        assert child.returncode == -signal.SIGABRT, child.stderr
        assert "slices should have an explicit index" in child.stderr
    else:
        assert not child.returncode, f"Correct the versions in _call_as_kernel.\n{child.stderr}"


def test_a_kernel_with_one_large_output_still_fails():
    x = jax.ShapeDtypeStruct((10**6,), float)
    compiled_text(lambda x: kernels.fused(lambda: jnp.sin(x)), x)
    try:
        compiled_text(bare_kernel(lambda x: jnp.sin(x)), x)
        compiles = True
    except jax.errors.JaxRuntimeError as error:
        assert "Invalid LLVM IR" in str(error)
        compiles = False
    if JAX >= (0, 11):
        assert compiles, "Correct the versions in _call_as_kernel."
    elif compiles:
        # XLA splits work only where it has several cores, so this can't count as a fix.
        pytest.skip("XLA did not split the kernel among threads")


def test_a_loop_over_kernels_is_still_merged():
    def program(guard):
        return looped(lambda x: guard(bare_kernel(looped(jnp.sin))(x)))

    x = jnp.ones(2)
    assert has_outer_loop(compiled_text(program(kernels.outside_kernels), x))
    assert not has_outer_loop(compiled_text(program(lambda x: x), x)), (
        "XLA leaves a loop over kernels alone: outside_kernels can be deleted."
    )


def test_only_a_callback_still_keeps_a_program_on_the_calling_thread():
    if jax.config.values["jax_compilation_cache_dir"]:
        pytest.skip("on_calling_thread does nothing when there is a compilation cache")

    def runs_here(guard):
        """Whether this thread does most of the work. Waiting, or a busy machine, adds none."""
        work = bare_kernel(looped(lambda x: jnp.sin(x[::-1]), steps=5000))
        program, x = jax.jit(lambda x: guard(work(x))), jnp.ones(2000)
        program(x).block_until_ready()
        here, everywhere = time.thread_time(), time.process_time()
        program(x).block_until_ready()
        return time.thread_time() - here > (time.process_time() - everywhere) / 2

    assert runs_here(kernels.on_calling_thread), "on_calling_thread has no effect: delete it."
    assert not runs_here(lambda x: x), (
        "JAX runs programs on the calling thread anyway: on_calling_thread can be deleted."
    )


def test_a_plain_update_before_reading_still_copies():
    def copies_table(put):
        def step(i, state):
            table, row = state
            table = put(table, i, row)
            return table, row + table[:, 0].sum()

        def program():
            return lax.fori_loop(0, 777, step, (jnp.ones((777, 18)), jnp.ones(18)))

        loop = compiled_text(program).split("\nENTRY")[0]
        return bool(re.search(r"\[777,18\]\S* copy\(", loop))

    assert not copies_table(rows.put_before_reading)
    assert copies_table(rows.put), "XLA updates in place: put can replace put_before_reading."


@pytest.mark.slow
def test_the_environment_can_turn_kernels_off(monkeypatch):
    def solved():
        jax.clear_caches()  # the variable is read while compiling
        solve = jax.jit(lambda model: dj.solve(model, reactor.TIMES, throw=False).ys)
        compiled = solve.lower(Reactor()).compile()
        return compiled.as_text(), compiled(Reactor())

    monkeypatch.setenv("DELAYJAX_ONE_KERNEL", "0")
    text_without, without = solved()
    monkeypatch.delenv("DELAYJAX_ONE_KERNEL")
    text, ys = solved()
    assert ASKED_FOR_KERNEL in text
    assert ASKED_FOR_KERNEL not in text_without
    assert np.isfinite(ys).all()
    np.testing.assert_allclose(without, ys, rtol=1e-12)
