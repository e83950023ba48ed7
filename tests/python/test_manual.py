"""Runs the Python in the README and the manual: each page's blocks in order, in one namespace."""

import re
from pathlib import Path

import merkit as mk
import pytest
from matplotlib import pyplot

ROOT = Path(__file__).parents[2]
BLOCK = re.compile(r"^```python\n(.*?)^```", re.DOTALL | re.MULTILINE)
PAGES = [
    page
    for page in [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
    if BLOCK.search(page.read_text())
]


@pytest.mark.filterwarnings("ignore::merkit.SingularFitWarning")
@pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))
def test_code_runs(page, tmp_path, monkeypatch):
    pyplot.switch_backend("agg")
    monkeypatch.chdir(tmp_path)
    namespace, text = {"__name__": "manual"}, page.read_text()
    for block in BLOCK.finditer(text):
        padding = "\n" * text.count("\n", 0, block.start(1))  # so that a traceback gives the page's line
        exec(compile(padding + block[1], str(page), "exec"), namespace)
    pyplot.close("all")
    assert len(namespace) > 2


def test_readme_shows_the_real_output(capsys):
    text = (ROOT / "README.md").read_text()
    exec(BLOCK.search(text)[1], {})
    printed = "\n".join(line.rstrip() for line in capsys.readouterr().out.splitlines())
    assert printed and printed in text


def test_every_public_name_is_in_the_reference_and_has_a_docstring():
    listed = set(re.findall(r"`(?:\w+\.)?(\w+)", (ROOT / "docs" / "api.md").read_text()))
    for owner, names in [(mk, mk.__all__), (mk.MerMod, [name for name in dir(mk.MerMod) if name[0] != "_"])]:
        assert set(names) <= listed
        assert all(getattr(owner, name).__doc__ for name in names)
