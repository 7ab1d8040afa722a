"""Making XLA compile quickly, since compiling is most of the time that the tests take.

Without the optimiser a program compiles in about half the time, and runs a few times more slowly.
"""

import jax

_SETTING = "jax_disable_most_optimizations"


def set_optimising(optimising):
    """Choose XLA's default settings, or the quick ones, for the programs that are run from now."""
    if optimising and jax.config.read(_SETTING):
        # The setting is no part of a program's key, so unoptimised ones would be found again.
        jax.clear_caches()
    jax.config.update(_SETTING, not optimising)


def _use_older_emitters_when_not_optimising():
    """They save a further third. XLA_FLAGS would choose them for the optimised tests too."""
    from jax._src import compiler

    default_options = compiler.get_compile_options

    def options(*args, **keywords):
        chosen = default_options(*args, **keywords)
        if jax.config.read(_SETTING):
            chosen.env_option_overrides += [("xla_cpu_use_fusion_emitters", False)]
        return chosen

    compiler.get_compile_options = options


if jax.__version_info__ < (0, 11):  # JAX 0.12 no longer has them
    _use_older_emitters_when_not_optimising()
