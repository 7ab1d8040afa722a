"""Only a `Ring` makes a table wrap round, whatever the table's length."""

import numpy as np
import pytest

from delayjax._jax.rows import Ring, slot


def test_a_ring_wraps_round_and_a_plain_table_does_not():
    rows = np.arange(40)
    assert (slot(Ring(8), rows) == rows % 8).all()
    assert (slot(None, rows) == rows).all()


@pytest.mark.parametrize("length", [0, -4, 3, 12])
def test_a_length_that_a_bit_mask_would_get_wrong_is_refused(length):
    with pytest.raises(ValueError, match="power of two"):
        Ring(length)


@pytest.mark.parametrize(("rows", "below", "above"), [(1, 1, 2), (7, 4, 8), (8, 8, 16)])
def test_the_nearest_rings(rows, below, above):
    assert Ring.at_most(rows).length == below
    assert Ring.longer_than(rows).length == above
