"""One table of plain cells, written as text, HTML, Markdown or LaTeX. All escaping is done here."""

from __future__ import annotations

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from html import escape

from merkit.reports.formatting import text_table

Row = Sequence[str]

# Beside CommonMark's own, those that GitHub, Jupyter and pandoc read as mathematics, scripts or citations.
_MARKDOWN_SPECIALS = re.compile(r"[\\`*_\[\]<>|&~$^@]")
_LATEX_SPECIALS = str.maketrans(
    {
        **{character: "\\" + character for character in "&%$#_{}"},
        # After the end of a row, these would be read as its options.
        **{character: f"{{{character}}}" for character in "[]*"},
        "\\": r"\textbackslash{}",
        "~": r"\textasciitilde{}",
        "^": r"\textasciicircum{}",
        "`": r"\textasciigrave{}",
        # LaTeX's default font has other signs in the place of these.
        "<": r"\textless{}",
        ">": r"\textgreater{}",
        "|": r"\textbar{}",
    }
)


@dataclass(frozen=True)
class Sheet:
    """A header, sections of rows, and notes. The first column has labels, and the others numbers."""

    header: Row
    sections: Sequence[Sequence[Row]]
    notes: Sequence[str]

    def text(self) -> str:
        """Lay the table out in a fixed-width font."""
        header, sections, notes = self._escaped(str)
        rows = [header, *(row for section in sections for row in section)]
        first, *rest = text_table([[label, *(f"  {cell}" for cell in cells)] for label, *cells in rows], "<>")
        rule, body = "-" * len(first), iter(rest)
        lines = [first, rule]
        for section in sections:
            lines += [*(next(body).rstrip() for _ in section), rule]
        return "\n".join([*lines, *notes])

    def html(self) -> str:
        """Return a ``table`` element. Its classes keep a notebook from reading ``$`` as mathematics."""
        header, sections, notes = self._escaped(escape)

        def line(row: Row, tag: str) -> str:
            cells = "".join(f'<{tag} style="text-align:right">{cell}</{tag}>' for cell in row[1:])
            return f'<tr><th style="text-align:left">{row[0]}</th>{cells}</tr>'

        lines = [
            '<table class="tex2jax_ignore mathjax_ignore" style="border-collapse:collapse">',
            f"<thead>{line(header, 'th')}</thead>",
        ]
        for section in sections:
            lines += [
                '<tbody style="border-top:1px solid">',
                *(line(row, "td") for row in section),
                "</tbody>",
            ]
        foot = f'<td colspan="{len(header)}" style="text-align:left">{"<br>".join(notes)}</td>'
        return "\n".join([*lines, f'<tfoot style="border-top:1px solid"><tr>{foot}</tr></tfoot>', "</table>"])

    def markdown(self) -> str:
        """Return a pipe table, with a paragraph for each note."""
        header, sections, notes = self._escaped(lambda text: _MARKDOWN_SPECIALS.sub(r"\\\g<0>", text))
        rows = [header, [":--", *["--:"] * (len(header) - 1)], *(row for part in sections for row in part)]
        return "\n\n".join(["\n".join(f"| {' | '.join(row)} |" for row in rows), *notes])

    def latex(self) -> str:
        """Return a ``tabular`` that needs no package, with the notes below it."""
        header, sections, notes = self._escaped(_latex)
        lines = [rf"\begin{{tabular}}{{l{'r' * (len(header) - 1)}}}", r"\hline"]
        for section in [[header], *sections]:
            lines += [*(" & ".join(row) + r" \\" for row in section), r"\hline"]
        return "\n".join([*lines, r"\end{tabular}", "", r"{\footnotesize " + "\n".join(notes) + r"\par}"])

    def _escaped(self, convert: Callable[[str], str]) -> tuple[Row, list[list[Row]], Row]:
        def each(texts: Row) -> Row:  # a line break within a cell would end its row
            return [convert(" ".join(text.split())) for text in texts]

        sections = [list(map(each, section)) for section in self.sections if section]
        return each(self.header), sections, each(self.notes)


def _latex(text: str) -> str:
    text = re.sub(r"-(?=-)", "-{}", text.translate(_LATEX_SPECIALS))  # two hyphens would make a dash
    return re.sub(r"(?<![^\s(}])-(?=\d|Inf)", "$-$", text)
