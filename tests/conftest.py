import gc
import os
from pathlib import Path

import jax
import matplotlib
import pytest
from hypothesis import settings

jax.config.update("jax_enable_x64", True)
matplotlib.use("Agg")
# JAX keeps millions of objects over a run, and the collector would walk them again and again.
gc.set_threshold(50_000, 20, 20)
settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")


@pytest.hookimpl(tryfirst=True)
def pytest_runtest_setup(item):
    """Compile without optimising, which takes half the time, unless the test is `optimised`."""
    quickly = not item.get_closest_marker("optimised")
    if jax.config.read("jax_disable_most_optimizations") and not quickly:
        # The setting is no part of a program's key, so unoptimised ones would be found again.
        jax.clear_caches()
    jax.config.update("jax_disable_most_optimizations", quickly)


@pytest.fixture
def field_data():
    folder = os.environ.get("DELAYJAX_FIELD_DATA")
    if not folder:
        pytest.skip("DELAYJAX_FIELD_DATA is not set")
    return Path(folder)
