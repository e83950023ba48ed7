"""The README and the manual show what their code prints. `python tests/python/manual.py` refreshes them."""

import manual
import pytest
from PIL import Image

TEXTS = {page: page.read_text(encoding="utf-8") for page in manual.pages()}
PAGE = """# A page

```python
import warnings
x = 2
```

Some prose.

```python
print(x / 3 > 0, round(x / 3, 3))
warnings.warn("take care")
```

```text
True 0.667
UserWarning: take care
```

```py
never_run()
```
"""


@pytest.mark.parametrize(
    "page",
    [page for page, text in TEXTS.items() if manual.EXAMPLE.search(text)],
    ids=lambda page: page.relative_to(manual.ROOT).as_posix(),
)
def test_a_page_shows_its_real_output(page, tmp_path):
    stale = manual.stale(TEXTS[page], manual.run(page, TEXTS[page], tmp_path))
    assert not stale, "\n".join(stale)


def test_every_figure_that_is_shown_exists():
    shown = [page.parent / link for page, text in TEXTS.items() for link in manual.FIGURE.findall(text)]
    assert shown and [figure for figure in shown if not figure.exists()] == []


@pytest.mark.parametrize(
    ("shown", "printed"),
    [
        ("x  1.234", "x 1.235"),
        ("0.5", "0.51"),  # pandas drops a last zero
        ("-0.000", "0.000"),
        ("9.99e-05", "1.00e-04"),
        ("[ 1.2 -3.4]", "[1.2 -3.5]"),
        ("25143", "25144"),
        ("a\n-----", "a\n------"),
    ],
)
def test_rounding_and_spacing_may_differ(shown, printed):
    assert manual.agree(shown, printed) and manual.agree(printed, shown)


@pytest.mark.parametrize(
    ("shown", "printed"),
    [
        ("1.234", "1.236"),
        ("0.5", "0.58"),
        ("1.2", "-1.2"),
        ("1.2e-05", "1.2e-06"),
        ("groups: 15", "groups: 16"),
        ("period2", "period3"),
        ("Estimate", "estimate"),
        ("0.01 *", "0.01 **"),
        ("1.0", "NaN"),
        ("1.0", "1.0\n2.0"),
        ("", "a warning"),
    ],
)
def test_nothing_else_may_differ(shown, printed):
    assert not manual.agree(shown, printed) and not manual.agree(printed, shown)


@pytest.mark.parametrize(
    ("old", "new", "line"),
    [
        ("0.667", "0.669", 10),
        ("UserWarning: take care\n", "", 10),
        ("\n\n```text\nTrue 0.667\nUserWarning: take care\n```", "", 10),
        ("x = 2\n```", "x = 2\n```\n\n```text\n2\n```", 3),
    ],
    ids=["number", "warning", "missing", "left over"],
)
def test_stale_output_is_found_and_mended(old, new, line, tmp_path):
    page, text = tmp_path / "page.md", PAGE.replace(old, new)
    outputs = manual.run(page, text, tmp_path)
    assert manual.stale(PAGE, outputs) == []
    [report] = manual.stale(text, outputs)
    assert f"line {line} " in report

    page.write_text(text, encoding="utf-8")
    manual.refresh(page)
    assert page.read_text(encoding="utf-8") == PAGE


def test_long_sentences_are_wrapped_and_tables_are_not():
    sentence, row = " ".join(["word"] * 30), "  ".join(["1.25"] * 30)
    assert manual.as_shown(f"\n{row} \n{sentence}\n").splitlines() == [row, sentence[:99], sentence[100:]]


def test_only_the_figures_that_a_page_shows_are_kept(tmp_path):
    (tmp_path / "figures").mkdir()
    page = tmp_path / "page.md"
    page.write_text(
        "```python\nfrom matplotlib import pyplot\nfigure = pyplot.figure(figsize=(2, 1), dpi=50)\n"
        "figure.savefig('shown.png')\nfigure.savefig('other.png')\n```\n\n![Blank](figures/shown.png)\n"
    )
    manual.refresh(page)
    [kept] = tmp_path.rglob("*.png")
    with Image.open(kept) as image:
        assert (kept, image.size) == (tmp_path / "figures" / "shown.png", (100, 50))
