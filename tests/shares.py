"""Dividing the tests in two shares, so that CI can give one to each version of Python and JAX.

A file stays whole, since its tests reuse each other's compiled programs. The files of each folder
are dealt out in turn, so both versions see every area and a new file needs no entry here.
"""

from collections import defaultdict

SHARES = ("oldest", "newest")
_TURNS = ("newest", "oldest", "oldest")
"""The newest JAX takes about twice as long to compile a test, so it gets one turn in three."""


def _unit(item):
    """The name of the part of its file with which a test is dealt out; None for the whole file."""
    if item.get_closest_marker("independent"):
        return item.name
    if len(_files_beside(item.path)) == 1:
        return item.originalname
    return None


def _files_beside(path):
    # Read from the disk, so that the turns don't depend on what each Python could collect.
    return sorted(path.parent.glob("test_*.py"))


def in_share(items, share):
    """Those of pytest's `items` that belong to `share`. Each is in at least one of `SHARES`."""
    units = defaultdict(list)
    for item in items:
        if _unit(item) not in units[item.path]:
            units[item.path].append(_unit(item))

    def belongs(item):
        if item.get_closest_marker("every_version"):
            return True
        turn = _files_beside(item.path).index(item.path) + units[item.path].index(_unit(item))
        return _TURNS[turn % len(_TURNS)] == share

    return [item for item in items if belongs(item)]
