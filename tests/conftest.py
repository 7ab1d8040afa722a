import os

# The workers already fill the cores, so further threads of BLAS would only spin.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import gc
from pathlib import Path

import jax
import matplotlib
import pytest
from hypothesis import settings

from .compiler import set_optimising
from .shares import SHARES, in_share

jax.config.update("jax_enable_x64", True)
matplotlib.use("Agg")
# JAX keeps millions of objects over a run, and the collector would walk them again and again.
gc.set_threshold(50_000, 20, 20)
settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")


def pytest_addoption(parser):
    parser.addoption("--share", choices=SHARES, help="run what CI runs with this version of JAX")
    parser.addoption(
        "--optimised", action="store_true", help="compile every test with XLA's default settings"
    )


@pytest.hookimpl(tryfirst=True)  # before -m and -k, which must not move a test to the other share
def pytest_collection_modifyitems(config, items):
    share = config.getoption("share")
    if share is None:
        return
    chosen = in_share(items, share)
    config.hook.pytest_deselected(items=list(set(items) - set(chosen)))
    items[:] = chosen


@pytest.hookimpl(tryfirst=True)  # before fixtures, which may compile
def pytest_runtest_setup(item):
    marked = item.get_closest_marker("optimised") is not None
    set_optimising(marked or item.config.getoption("optimised"))


@pytest.fixture
def field_data():
    folder = os.environ.get("DELAYJAX_FIELD_DATA")
    if not folder:
        pytest.skip("DELAYJAX_FIELD_DATA is not set")
    return Path(folder)
