"""The Python blocks of each page run in order, in one namespace."""

import re
from pathlib import Path

import pytest
from matplotlib import pyplot

ROOT = Path(__file__).parents[1]
BLOCK = re.compile(r"^```python\n(.*?)^```", re.M | re.S)
SHOWN = re.compile(r"^```\n\n```text\n(.*?)^```", re.M | re.S)
WORD = re.compile(r"[A-Za-z]{3,}")
PAGES = [ROOT / "README.md", ROOT / "CHANGELOG.md", *sorted((ROOT / "docs").rglob("*.md"))]
QUICK_PAGES = {"README", "internals", "questions"}


def as_case(page):
    marks = [pytest.mark.slow] * (page.stem not in QUICK_PAGES)
    return pytest.param(page, id=page.name, marks=marks)


@pytest.mark.independent
@pytest.mark.parametrize("page", [as_case(p) for p in PAGES if BLOCK.search(p.read_text())])
def test_examples_run(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    namespace = {"__name__": __name__}
    for block in BLOCK.findall(page.read_text()):
        exec(compile(block, page.name, "exec"), namespace)
    pyplot.close("all")
    assert "dj" in namespace
    # What a page shows as printed must still be worded so. Digits may differ between machines.
    printed = set(WORD.findall(capsys.readouterr().out))
    assert set(WORD.findall(" ".join(SHOWN.findall(page.read_text())))) <= printed


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!http)([^)#]+)", page.read_text())
    assert [target for target in targets if not (page.parent / target).exists()] == []
