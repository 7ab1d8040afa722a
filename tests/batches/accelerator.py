"""Running on the CPU the programs that a GPU would get."""

import functools

import jax
import jax.numpy as jnp
from jax.interpreters import mlir

from delayjax._jax import members


def _cumulative_sum(x, *, axis, reverse):
    return jax.lax.associative_scan(jnp.add, x, reverse, axis)


FOR_A_GPU = {
    "platforms": ["cuda"],
    "disabled_checks": [jax.export.DisabledSafetyCheck.platform()],
    # JAX 0.12 gives a GPU a scan instruction for this, on which XLA's CPU back end aborts.
    "_override_lowering_rules": (
        (jax.lax.cumsum_p, mlir.lower_fun(_cumulative_sum, multiple_results=False)),
    ),
}


def compile_for_a_gpu(function, *args):
    return jax.jit(jax.export.export(jax.jit(function), **FOR_A_GPU)(*args).call)


def pretend_to_have_a_gpu(monkeypatch, memory):
    """Send searches and studies the accelerator's way. Gives the list of the chunks' sizes."""
    map_chunk, programs, sizes = members._map_chunk, {}, []

    def exported_chunk(function, *args):
        leaves, structure = jax.tree.flatten(args)
        sizes.append(len(args[-1]))
        if (key := (function, structure, sizes[-1])) not in programs:
            programs[key] = compile_for_a_gpu(functools.partial(map_chunk, function), *args)
        return programs[key](*jax.tree.unflatten(structure, leaves))

    monkeypatch.setattr(members, "_map_chunk", exported_chunk)
    monkeypatch.setattr(members, "_is_cpu", lambda device: False)
    monkeypatch.setattr(members, "usable_bytes", lambda devices: memory)
    return sizes
