"""Tables of text that export safely. statsmodels' own exports do not escape every name."""

import csv
import html
import io
import re
import textwrap
from collections.abc import Sequence
from itertools import zip_longest
from operator import methodcaller
from typing import Any

import numpy as np
from statsmodels.iolib.summary import Summary
from statsmodels.iolib.table import SimpleTable

from . import latex

WIDTH = 78
DASH = "-"
_WIDE = 9  # columns, from which LaTeX needs a smaller type to keep a table on the page
_PAGE = 40  # lines that fit on a page of an article in 12 points, with a title and the heads
_MOST_DECIMALS = 6  # beyond these, a power of ten is easier to read than a run of zeros
_NUMBERS = re.compile(r"-\d([-+\d.,e ()\[\]]| to )*")
_CSS = {
    "table": "border-collapse:collapse;margin:0 0 1em;width:100%;table-layout:auto",
    "caption": "caption-side:top;font-weight:bold",
    "l": "text-align:left;padding:.15em .6em",
    "r": "text-align:right;padding:.15em .6em;white-space:nowrap",
}
_CONTROL = re.compile("[\x00-\x1f\x7f-\x9f\u2028\u2029]")


def number(value: float, digits: int = 4) -> str:
    """Fixed decimals, unless they would hide a small number or sprawl over a large one."""
    if np.isnan(value):
        return ""
    if value == 0 or 10.0 ** (1 - digits) <= abs(value) < 1000:
        return f"{value:.{digits}f}"
    return f"{value:.1f}" if 1000 <= abs(value) < 1e6 else f"{value:.2e}"


def measured(value: float, std_err: float, digits: int = 4) -> str:
    """An estimate, its error or a limit, with the decimals for two figures of the error."""
    if not (0 < std_err < np.inf and abs(value) < 1000):
        return number(value, digits)
    decimals = max(digits, 1 - int(np.floor(np.log10(std_err))))
    return f"{value:z.{decimals}f}" if decimals <= _MOST_DECIMALS else number(value, digits)


def p_value(value: float) -> str:
    return "<0.001" if value < 0.001 else f"{value:.3f}"


def _latex(text: str) -> str:
    return "--" if text == DASH else latex.escape(text)


def _spreadsheet_safe(text: str) -> str:
    start = _CONTROL.sub(" ", text).lstrip()  # a spreadsheet skips leading blanks
    is_number = start == DASH or _NUMBERS.fullmatch(start)
    is_formula = start.startswith(("=", "+", "-", "@")) and not is_number
    return "'" + text if is_formula else text


def _csv_line(row: Sequence[str]) -> str:
    """The writer quotes only the line breaks that its own terminator has, so it is given both."""
    out = io.StringIO()
    csv.writer(out, lineterminator="\r\n").writerow(map(_spreadsheet_safe, row))
    return out.getvalue().removesuffix("\r\n") + "\n"


class Table(SimpleTable):
    """Rows of text under optional `headers`, with a letter of `aligns` for each column.

    Columns beyond those letters are set right. `rules` are the rows that get a line above them.
    With `wrap`, the first column's text continues on further lines rather than widening the table.
    """

    def __init__(
        self,
        rows: list[list[str]],
        aligns: str,
        headers: Sequence[str] = (),
        title: str = "",
        rules: Sequence[int] = (),
        wrap: bool = False,
        width: int = WIDTH,
    ) -> None:
        super().__init__(rows, headers=list(headers) or None, title=title)
        self._lines = [list(headers), *rows] if headers else rows
        self._aligns, self._has_headers = aligns.ljust(len(self._lines[0]), "r"), bool(headers)
        self._wrap, self._width = wrap, width
        self._rules = {1, *(rule + 1 for rule in rules)} if headers else set(rules)

    def as_text(self, **fmt_dict: Any) -> str:
        widths = [max(map(len, column)) for column in zip(*self._lines, strict=True)]
        spare = self._width - sum(widths) - 2 * (len(widths) - 1)
        if self._wrap and spare < 0:
            widths[0] = max(widths[0] + spare, 20)
        elif spare > 0:
            right = [k for k, align in enumerate(self._aligns) if align != "l"]
            for turn, k in enumerate(right):
                widths[k] += (spare + turn) // len(right)
        total = sum(widths) + 2 * (len(widths) - 1)
        out = [self.title.center(total).rstrip()] if self.title else []
        out.append("=" * total)
        for k, cells in enumerate(self._lines):
            if k in self._rules:
                out.append("-" * total)
            first = cells[:1]
            if self._wrap:
                first = textwrap.wrap(cells[0], widths[0], subsequent_indent="  ")
            for line in zip_longest(first, *([cell] for cell in cells[1:]), fillvalue=""):
                fields = zip(line, self._aligns, widths, strict=True)
                padded = (c.ljust(w) if a == "l" else c.rjust(w) for c, a, w in fields)
                out.append("  ".join(padded).rstrip())
        return "\n".join(_CONTROL.sub(" ", line) for line in [*out, "=" * total])

    def as_csv(self, **fmt_dict: Any) -> str:
        lines = [[self.title], *self._lines] if self.title else self._lines
        return "".join(map(_csv_line, lines))

    def as_html(self, **fmt_dict: Any) -> str:
        out = [f'<table class="simpletable" style="{_CSS["table"]}">']
        if self.title:
            out.append(f'<caption style="{_CSS["caption"]}">{html.escape(self.title)}</caption>')
        for k, cells in enumerate(self._lines):
            tag = "th" if self._has_headers and not k else "td"
            style = ""
            if k == 0 or k in self._rules:
                style += "border-top:1px solid;"
            if k == len(self._lines) - 1:
                style += "border-bottom:1px solid;"
            fields = (
                f'<{tag} style="{_CSS[align]}">{html.escape(cell)}</{tag}>'
                for cell, align in zip(cells, self._aligns, strict=True)
            )
            out.append(f'<tr style="{style}">{"".join(fields)}</tr>')
        return "\n".join([*out, "</table>"])

    def _pages(self, across: int | None) -> list[list[int]]:
        """The lines for each page, under the heads. Names wrap after `across` characters."""
        heads = [0] if self._has_headers else []
        pages, height = [[*heads]], 0.0
        for k in range(len(heads), len(self._lines)):
            lines = 1 if across is None else 1 + len(self._lines[k][0]) // across
            if height and height + lines > _PAGE:
                pages.append([*heads])
                height = 0
            pages[-1].append(k)
            height += lines + (k in self._rules and k > len(heads)) / 2
        return pages

    def _tabular(self, page: list[int], aligns: str, is_wrapped: bool) -> list[str]:
        out = [rf"\begin{{tabular}}{{{aligns}}}", r"\toprule"]
        for turn, k in enumerate(page):
            fields = [_latex(cell) for cell in self._lines[k]]
            if is_wrapped:
                fields[0] = r"\raggedright " + fields[0]
            if turn and (k in self._rules or (turn == 1 and self._has_headers)):
                out.append(r"\midrule")
            out.append(" & ".join(fields) + r" \\")
        return [*out, r"\bottomrule", r"\end{tabular}"]

    def as_latex_tabular(self, center: bool = True, **fmt_dict: Any) -> str:
        """LaTeX cannot break a tabular, so a long table is several, each with the heads."""
        # A longer name would push the numbers off the page.
        is_wide, longest = len(self._aligns) >= _WIDE, max(len(cells[0]) for cells in self._lines)
        across, share = (16, 0.21) if is_wide else (30, 0.4)
        is_wrapped = longest > across
        aligns = rf"p{{{share}\linewidth}}" + self._aligns[1:] if is_wrapped else self._aligns
        out = []
        for turn, page in enumerate(self._pages(across if is_wrapped else None)):
            if turn:
                out.append(r"\par\bigskip")
            if self.title:
                title = f"{self.title} (continued)" if turn else self.title
                out.append(rf"\textbf{{{_latex(title)}}}\par\nopagebreak\smallskip")
            out += self._tabular(page, aligns, is_wrapped)
        if center:
            size, gap = ("scriptsize", 2) if is_wide else ("small", 4)
            out = [
                rf"\begin{{center}}\{size}\setlength{{\tabcolsep}}{{{gap}pt}}",
                *out,
                r"\end{center}",
            ]
        return latex.with_definitions("\n".join(out))


class Report(Summary):
    """A statsmodels summary: tables, each with any remarks under it.

    The tables `late` are printed in their place but come last in `tables`, whose first positions
    programs rely on.
    """

    def __init__(self, parts: Sequence[Table | str], late: Sequence[Table] = ()) -> None:
        super().__init__()
        self._parts = list(parts)
        tables = [part for part in parts if isinstance(part, Table)]
        self.tables = sorted(tables, key=lambda table: any(table is each for each in late))

    def _contents(self) -> list[Any]:
        """The parts as the caller has left `tables`. New ones follow the last of ours."""
        listed, present = {id(t) for t in self.tables}, {id(part) for part in self._parts}
        parts = [part for part in self._parts if isinstance(part, str) or id(part) in listed]
        end = max((k + 1 for k, part in enumerate(parts) if not isinstance(part, str)), default=0)
        parts[end:end] = [table for table in self.tables if id(table) not in present]
        return parts + (self.extra_txt or "").splitlines()

    def _join(self, of_table: Any, of_text: Any, separator: str = "\n") -> str:
        parts = self._contents()
        return separator.join(of_text(p) if isinstance(p, str) else of_table(p) for p in parts)

    def __repr__(self) -> str:
        return self.as_text()

    def as_text(self) -> str:
        def wrapped(remark: str) -> str:
            return textwrap.fill(remark, WIDTH, subsequent_indent="  ", break_on_hyphens=False)

        def spaced(table: Table) -> str:
            return "\n" + table.as_text() if table.title else table.as_text()

        text = self._join(spaced, wrapped)
        return re.sub(r"^(=+)\n=+$", r"\1", text, flags=re.MULTILINE).lstrip("\n")

    def as_csv(self) -> str:
        return self._join(methodcaller("as_csv"), lambda remark: _csv_line([remark]))

    def as_html(self) -> str:
        def paragraph(remark: str) -> str:
            return f'<p style="font-size:90%">{html.escape(remark)}</p>'

        body = self._join(methodcaller("as_html"), paragraph)
        # The classes stop a notebook from reading a dollar sign in a name as mathematics.
        return f'<div class="tex2jax_ignore mathjax_ignore" style="max-width:46em">\n{body}\n</div>'

    def as_latex(self) -> str:
        def footnote(remark: str) -> str:
            return latex.with_definitions(rf"{{\noindent\footnotesize {_latex(remark)}\par}}")

        return self._join(methodcaller("as_latex_tabular"), footnote, "\n\n")
