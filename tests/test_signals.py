import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.interpolate import CubicSpline

import delayjax as dj

TS, VALUES = [0, 1, 1, 3], [2, 4, 0, 1]
AT = np.array([-1, 0, 0.5, 1, 2, 3, 9])


def test_holds():
    assert_allclose(dj.Signal(TS, VALUES)(AT), [2, 2, 2, 0, 0, 1, 1])
    assert_allclose(dj.Signal(TS, VALUES, "linear", before=7)(AT), [7, 2, 3, 0, 0.5, 1, 1])
    assert dj.Signal(TS, VALUES, "linear").delayed(1).delayed(0.5)(2.0) == 3


@pytest.mark.parametrize("lengths", [(2, 7), (3, 6), (4, 5)])
def test_each_run_between_steps_is_scipys_spline(lengths):
    rng = np.random.default_rng(0)
    first = np.cumsum(rng.uniform(0.2, 1, lengths[0]))
    second = first[-1] + np.r_[0, np.cumsum(rng.uniform(0.2, 1, lengths[1] - 1))]
    values = rng.normal(size=(9, 2))
    signal = dj.Signal(np.r_[first, second], values, "cubic")
    for ts, own in zip((first, second), np.split(values, [lengths[0]]), strict=True):
        at = np.linspace(ts[0], ts[-1], 20, endpoint=False)
        assert_allclose(signal(at), CubicSpline(ts, own)(at), atol=1e-12)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (([1, 0], [0, 0]), r"ts\[1\] = 0 comes after 1"),
        (([0, 1], [0, np.nan]), r"values\[1\] is not finite"),
        (([0, 1], [0]), "one value for each"),
        (([0, 1], [0, 1], "next"), "hold must be"),
        (([0, 1], [0, 1], "linear", [1, 2]), "before has shape"),
    ],
)
def test_bad_samples(arguments, message):
    with pytest.raises(ValueError, match=message):
        dj.Signal(*arguments)
