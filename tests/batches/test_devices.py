import json
import os
import socket
import subprocess
import sys

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import delayjax as dj
from delayjax._jax.members import map_members

from . import device_study

# The other processes compile with the default settings, and results must agree to round-off.
pytestmark = pytest.mark.optimised


@pytest.fixture(scope="module")
def on_one_device():
    return device_study.study()


def run_together(*argument_lists):
    command = [sys.executable, device_study.__file__]
    env = {name: value for name, value in os.environ.items() if "proxy" not in name.lower()}
    processes = [
        subprocess.Popen([*command, *arguments], stdout=subprocess.PIPE, env=env)
        for arguments in argument_lists
    ]
    try:
        return [json.loads(p.communicate(timeout=1800)[0].splitlines()[-1]) for p in processes]
    finally:
        for process in processes:
            process.kill()


@pytest.mark.slow
def test_several_devices_give_the_result_of_one(on_one_device):
    (report,) = run_together(["3"])
    assert report["devices"] == 3
    assert_allclose(report["numbers"], on_one_device, rtol=1e-12)


@pytest.mark.slow
def test_two_processes_give_the_result_of_one_and_refuse_different_inputs(on_one_device):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    for report in run_together(["1", address, "0"], ["1", address, "1"]):
        assert report["devices"] == 2 and report["refused"]
        assert_allclose(report["numbers"], on_one_device, rtol=1e-12)


def scaled(factor, member):
    return factor * member


@pytest.mark.parametrize("chunk", [1, 4, 64])
def test_the_chunk_size_changes_nothing(chunk):
    with dj.use_devices(jax.devices()[:1]):
        assert_array_equal(map_members(scaled, 2.0, np.arange(11.0), chunk), 2 * np.arange(11))
