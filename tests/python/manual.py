"""Runs the Python in a page of the manual, and keeps the output that the page shows real.

    python tests/python/manual.py [PAGE ...]

A page's `python` blocks run in order, in one namespace and a temporary folder. What a block prints or warns
of belongs in a `text` block directly after it. This command rewrites those blocks, in every page unless
some are named. It also copies into docs/figures each PNG that the code saved and the page shows.
test_manual.py runs the pages in the same way, and fails if their output is stale.
"""

import io
import os
import re
import sys
import tempfile
import textwrap
import time
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stdout
from decimal import Decimal
from pathlib import Path

import matplotlib
import numpy as np
import pandas as pd
from matplotlib import pyplot
from PIL import Image

ROOT = Path(__file__).resolve().parents[2]
WIDTH = 100

EXAMPLE = re.compile(
    r"(?P<block>^```python\n(?P<code>(?:.*\n)*?)```$)(?:\n+```text\n(?P<shown>(?:.*\n)*?)```$)?", re.MULTILINE
)
FIGURE = re.compile(r"!\[[^\]]*\]\(([^)\s]*figures/[^)\s]+\.png)\)")
# A number, a word with any digits in it, a ruled line of any length, or one other character.
TOKEN = re.compile(r"(?P<number>-?\d+(?:\.\d*)?(?:e[-+]?\d+)?)|\w+|(?P<rule>[-=─])(?P=rule){2,}|\S")


def pages() -> list[Path]:
    """The README and the pages of the manual."""
    return [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]


def print_warning(message: Warning | str, category: type[Warning], *_: object, **__: object) -> None:
    """Print a warning among the other output, without the file and line that it came from."""
    print(f"{category.__name__}: {message}")


def as_shown(printed: str) -> str:
    """Output with no space around it, and with long sentences wrapped. A table's rows are left whole."""
    lines = (line.rstrip() for line in printed.splitlines())
    wrapper = textwrap.TextWrapper(WIDTH, break_long_words=False, break_on_hyphens=False)
    return "\n".join(line if "  " in line else wrapper.fill(line) for line in lines).strip("\n")


@contextmanager
def session(folder: Path) -> Iterator[None]:
    """Work in `folder`, with settings that do not depend on the terminal and do not outlive the page."""
    home = Path.cwd()
    pyplot.switch_backend("agg")
    with (
        warnings.catch_warnings(),
        matplotlib.rc_context(),
        np.printoptions(linewidth=WIDTH),
        pd.option_context("display.width", WIDTH, "display.max_columns", None),
    ):
        warnings.simplefilter("always")
        # These depend on the versions of other packages, or on there being a screen.
        for category in (DeprecationWarning, PendingDeprecationWarning, ImportWarning, ResourceWarning):
            warnings.simplefilter("ignore", category)
        warnings.filterwarnings("ignore", "FigureCanvasAgg is non-interactive")
        warnings.showwarning = print_warning
        os.chdir(folder)
        try:
            yield
        finally:
            os.chdir(home)
            pyplot.close("all")


def run(page: Path, text: str, folder: Path) -> list[str]:
    """What each Python block in a page's `text` prints, when they run in `folder`."""
    namespace = {"__name__": "__main__"}
    outputs = []
    with session(folder):
        for example in EXAMPLE.finditer(text):
            padding = "\n" * text.count("\n", 0, example.start("code"))  # a traceback gives the page's line
            with redirect_stdout(io.StringIO()) as printed:
                exec(compile(padding + example["code"], str(page), "exec"), namespace)
            outputs.append(as_shown(printed.getvalue()))
    return outputs


def same_token(first: re.Match[str], second: re.Match[str]) -> bool:
    """Whether two tokens are the same, but for the length of a rule or one unit in a number's last digit."""
    if not (first["number"] and second["number"]):
        return (first["rule"] or first[0]) == (second["rule"] or second[0])
    a, b = Decimal(first[0]), Decimal(second[0])
    place = min(int(a.as_tuple().exponent), int(b.as_tuple().exponent))
    if place == 0 and abs(a) < 1000:  # a count or a label, which rounding does not touch
        return a == b
    return abs(a - b) <= Decimal(10) ** place


def agree(shown: str, printed: str) -> bool:
    """Whether two outputs differ by no more than another processor or version of pandas would make them."""
    first, second = list(TOKEN.finditer(shown)), list(TOKEN.finditer(printed))
    return len(first) == len(second) and all(map(same_token, first, second))


def stale(text: str, outputs: list[str]) -> list[str]:
    """A description of each block in `text` whose output is not the one that was printed."""
    found = []
    for example, printed in zip(EXAMPLE.finditer(text), outputs, strict=True):
        shown = example["shown"] or ""
        if not agree(shown, printed):
            line = text.count("\n", 0, example.start()) + 1
            found.append(f"The block at line {line} shows\n{shown}\nbut prints\n{printed}\n")
    return found


def with_outputs(text: str, outputs: list[str]) -> str:
    """`text`, with each Python block followed by its output if it has any."""
    blocks = iter(f"\n\n```text\n{output}\n```" if output else "" for output in outputs)
    return EXAMPLE.sub(lambda example: example["block"] + next(blocks), text)


def refresh(page: Path) -> None:
    """Run a page, and bring its outputs and figures up to date."""
    text = page.read_text(encoding="utf-8")
    with tempfile.TemporaryDirectory() as folder:
        outputs = run(page, text, Path(folder))
        for link in FIGURE.findall(text):
            saved = Path(folder, Path(link).name)
            if saved.exists():
                with Image.open(saved) as image:  # a palette makes the file much smaller
                    image.convert("RGB").quantize(256).save(page.parent / link, optimize=True)
    if page.read_text(encoding="utf-8") != text:
        raise SystemExit(f"{page} was edited while it ran, so it is left as it is.")
    page.write_text(with_outputs(text, outputs), encoding="utf-8", newline="\n")


if __name__ == "__main__":
    for path in [Path(name).resolve() for name in sys.argv[1:]] or pages():
        start = time.process_time()
        refresh(path)
        print(f"{os.path.relpath(path)}: {time.process_time() - start:.1f} s")
