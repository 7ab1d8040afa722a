"""Every kind of fit still gives what `results.json` holds. See `kinds.py` for how to add to it."""

import json
import re

import numpy as np
import pytest
from numpy.testing import assert_allclose

from .kinds import FILE, KINDS, flat

RECORDED = json.loads(FILE.read_text())

QUICK = {
    "least_squares",
    "least_squares_searched",
    "at_a_bound",
    "not_identifiable",
    "out_of_iterations",
    "correlated_residuals",
    "comparison",
    "linear_fit",
}
"""The cases that need no program but those of a plain fit, which other quick tests compile too."""

TOLERANCE = 1e-5
"""Relative. Another start moves no result of a converged fit by more than 2e-6, paths aside."""
PATH_TOLERANCE = 1e-4
"""With an estimated history, another start moves results other than the estimates by 2e-5."""

NUMBER = re.compile(r"[-+]?\d[\d,]*(\.\d+)?(e[-+]?\d+)?")


def tolerance(kind, key):
    if kind == "estimated_history" and not key.startswith("params/"):
        return PATH_TOLERANCE
    return TOLERANCE


def without_digits(warnings):
    return [NUMBER.sub("#", warning) for warning in warnings]


def test_every_kind_is_recorded():
    assert set(RECORDED) == set(KINDS)


@pytest.mark.parametrize(
    "kind",
    [kind if kind in QUICK else pytest.param(kind, marks=pytest.mark.slow) for kind in KINDS],
)
def test_a_fit_gives_what_was_recorded(kind):
    results = flat(KINDS[kind]())

    for key, expected in RECORDED[kind].items():
        found = results[key]
        if key == "warnings":
            assert without_digits(found) == without_digits(expected)
        elif np.asarray(expected).dtype.kind == "f":
            assert np.shape(found) == np.shape(expected), key
            assert_allclose(found, expected, rtol=tolerance(kind, key), err_msg=key)
        else:
            assert found == expected, key
