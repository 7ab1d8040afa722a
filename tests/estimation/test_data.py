import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

import delayjax as dj


@pytest.mark.parametrize(
    "ys",
    [
        [1, None, 3],
        np.ma.array([1, 99, 3], mask=[0, 1, 0]),
        pd.Series([1, pd.NA, 3], dtype="Int64"),
        pd.DataFrame({"y": [1, pd.NA, 3]}, dtype="Float64"),
    ],
    ids=["list", "masked", "series", "frame"],
)
def test_every_kind_of_gap_is_a_missing_value(ys):
    assert_array_equal(dj.Data(range(3), ys).ys.ravel(), [1, np.nan, 3])


def test_sigma_spreads_over_times_or_outputs():
    ys = np.zeros((3, 2))
    assert_array_equal(dj.Data(range(3), ys, [1, 2, 3]).sigma, [[1, 1], [2, 2], [3, 3]])
    assert_array_equal(dj.Data(range(3), ys, [1, 2]).sigma, [[1, 2]] * 3)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (([0, 1], [1, 2, 3]), "2 times and ys has the shape"),
        (([0, 1], np.ones((3, 2))), "Transpose"),
        (([0, np.nan], [1, 2]), r"ts\[1\] is not finite"),
        (([0, 1], [1, np.inf]), r"ys\[1\] is infinite"),
        (([0, 1], [1, 2], [1, 0]), r"sigma\[1\] is 0"),
        (([0, 1], np.ones((2, 2)), [1, 2]), "per time or per output"),
        (([0, 1], ["a", "b"]), "plain numbers"),
        ((np.array(["2020-01-01"], "datetime64[D]"), [1]), "plain numbers"),
    ],
)
def test_bad_data(arguments, message):
    with pytest.raises((ValueError, TypeError), match=message):
        dj.Data(*arguments)
