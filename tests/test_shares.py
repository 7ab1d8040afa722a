"""CI runs each share on one Python, so a test in neither would never run."""

from collections import Counter

import pytest

from .shares import SHARES, in_share


class Item:
    """What `in_share` reads of one of pytest's tests."""

    def __init__(self, path, function, case, *markers):
        path.parent.mkdir(exist_ok=True)
        path.touch()
        self.path = path
        self.originalname = function
        self.name = f"{function}[{case}]"
        self.markers = markers

    def get_closest_marker(self, name):
        return name in self.markers


def six_tests(path, *markers):
    return [Item(path, function, case, *markers) for function in "fgh" for case in range(2)]


@pytest.mark.parametrize(
    ("files", "markers", "sizes"),
    [(6, [], [6, 6]), (1, [], [2]), (2, ["independent"], [2, 2])],
    ids=["whole files", "a file alone in its folder", "independent cases"],
)
def test_each_test_is_in_one_share_and_the_newest_has_a_third(files, markers, sizes, tmp_path):
    paths = [tmp_path / f"test_{k}.py" for k in range(files)]
    items = [item for path in paths for item in six_tests(path, *markers)]
    oldest, newest = (in_share(items, share) for share in SHARES)
    assert Counter(oldest + newest) == Counter(items)
    assert list(Counter(item.path for item in newest).values()) == sizes


def test_a_test_for_every_version_is_in_both(tmp_path):
    items = six_tests(tmp_path / "test_jax.py", "every_version")
    assert [in_share(items, share) for share in SHARES] == [items, items]
