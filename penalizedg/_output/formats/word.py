"""Word files. python-docx is imported on first use."""

import copy
import io
import re
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import pandas as pd
from statsmodels.iolib import summary, summary2
from statsmodels.iolib.table import SimpleTable

from ..._utils.checks import import_extra
from ..._utils.files import write
from ..labels import Labels
from .document import Figure, Heading, Part
from .frames import from_frame
from .tables import Report, Table

_NOT_XML = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]")
_WIDTH, _HEIGHT = 6.5, 8.2  # the inches that a page has across for a table, and down for a figure
_FIGURE_WIDTH = 5.6  # inches, at which a page holds two figures and their captions
_MAX_COLUMNS = 63  # Word's own limit
# In digits of a wide type: a page, a cell's margins, and the least for a row's name.
_ACROSS, _MARGINS, _LEAST_NAME = 81, 2.5, 13
_EXTENTS = dict.fromkeys(" .,:-()[]fijlrt", 0.6) | dict.fromkeys("%<>|mwMW", 1.5)
_BOLD = 1.12  # times as wide
_LINE = 100  # characters of a table's type that fit across a page


def _docx(module: str = "") -> Any:
    return import_extra(f"docx{module}", "word", "A Word file")


def _clean(text: str) -> str:
    return _NOT_XML.sub("\N{REPLACEMENT CHARACTER}", text)


def _rule(cell: Any, edges: list[str]) -> None:
    lines = "".join(f'<w:{edge} w:val="single" w:sz="6"/>' for edge in edges)
    borders = f"<w:tcBorders {_docx('.oxml.ns').nsdecls('w')}>{lines}</w:tcBorders>"
    cell._tc.get_or_add_tcPr().append(_docx(".oxml").parse_xml(borders))


def _sizes(table: Table) -> list[int]:
    """Each column gets room by its longest cell; a very long one wraps."""
    return [min(max(map(len, column)), 40) + 4 for column in zip(*table._lines, strict=True)]


def _room(texts: Sequence[str]) -> float:
    return max((sum(_EXTENTS.get(each, 1) for each in text) for text in texts), default=0)


def _widths(table: Table) -> list[float]:
    """In inches. In a crowded table the names and the heads wrap, so that no number has to."""
    columns = [(head, _room(cells)) for head, *cells in zip(*table._lines, strict=True)]
    sizes = [min(max(_BOLD * _room([head]), room), 40) + _MARGINS for head, room in columns]
    if sum(sizes) > _ACROSS:
        words = [max(_BOLD * _room(head.split()), room) + _MARGINS for head, room in columns[1:]]
        sizes = [min(sizes[0], max(_ACROSS - sum(words), _LEAST_NAME)), *words]
    return [_WIDTH * size / sum(sizes) for size in sizes]


def _blocks(table: Table) -> Iterator[Table]:
    """A table that is too wide for Word, as blocks that fit the page and repeat the row names."""
    sizes = _sizes(table)
    if len(sizes) <= _MAX_COLUMNS:
        yield table
        return
    blocks = [[0]]
    for k in range(1, len(sizes)):
        if sum(sizes[j] for j in blocks[-1]) + sizes[k] > _LINE:
            blocks.append([0])
        blocks[-1].append(k)
    for turn, block in enumerate(blocks):
        part = copy.copy(table)
        part._lines = [[line[k] for k in block] for line in table._lines]
        part._aligns = "".join(table._aligns[k] for k in block)
        part.title = f"{table.title} (continued)".lstrip() if turn else table.title
        yield part


def _add_cell_style(document: Any) -> str:
    """A size that is set only on the text would leave an empty cell, and so its row, taller."""
    points, kinds = _docx(".shared").Pt, _docx(".enum.style").WD_STYLE_TYPE
    style = document.styles.add_style("Table Text", kinds.PARAGRAPH)
    style.base_style, style.font.size = document.styles["Normal"], points(9)
    style.paragraph_format.space_before = style.paragraph_format.space_after = points(1)
    return str(style.style_id)


def _add_table(document: Any, table: Table, cell_style: str) -> None:
    """As journals set them: a rule above, under the heads and below, and none upright."""
    units, lines = _docx(".shared"), table._lines
    if table.title:
        caption = document.add_paragraph()
        caption.add_run(_clean(table.title)).bold = True
        caption.paragraph_format.keep_with_next = True
    grid = document.add_table(len(lines), len(lines[0]))
    grid.autofit = False
    widths = [units.Inches(width) for width in _widths(table)]
    for column, width in zip(grid.columns, widths, strict=True):
        column.width = width
    for k, (row, texts) in enumerate(zip(grid.rows, lines, strict=True)):
        is_head, is_last = table._has_headers and not k, k == len(lines) - 1
        # No row breaks across two pages, and the head is repeated on each.
        settings = ["w:cantSplit", "w:tblHeader"] if is_head else ["w:cantSplit"]
        for setting in settings:
            row._tr.get_or_add_trPr().append(_docx(".oxml").OxmlElement(setting))
        for cell, text, align, width in zip(row.cells, texts, table._aligns, widths, strict=True):
            cell.width, (paragraph,) = width, cell.paragraphs
            paragraph._p.style = cell_style  # the public setter searches the styles each time
            paragraph.add_run(_clean(text)).bold = is_head
            paragraph.alignment = 0 if align == "l" else 2
            style = paragraph.paragraph_format
            style.keep_with_next = not is_last and len(lines) < 30  # a short table stays whole
            edges = []
            if k == 0 or k in table._rules:
                edges.append("top")
            if is_last:
                edges.append("bottom")
            if edges:
                _rule(cell, edges)
    document.add_paragraph().paragraph_format.space_after = 0


def _add_figure(document: Any, figure: Figure) -> None:
    inches = _docx(".shared").Inches
    picture = document.add_picture(io.BytesIO(figure.png))
    shrink = min(1, inches(_FIGURE_WIDTH) / picture.width, inches(_HEIGHT) / picture.height)
    picture.width, picture.height = int(picture.width * shrink), int(picture.height * shrink)
    document.paragraphs[-1].paragraph_format.keep_with_next = True
    document.add_paragraph().add_run(_clean(figure.caption)).italic = True


def render(parts: Sequence[Part]) -> bytes:
    document, out = _docx().Document(), io.BytesIO()
    (section,) = document.sections
    section.left_margin = section.right_margin = _docx(".shared").Inches(1)
    document.core_properties.author = document.core_properties.comments = ""
    document.styles["Normal"].paragraph_format.widow_control = True
    cell_style = _add_cell_style(document)
    for part in parts:
        if isinstance(part, Heading):
            document.add_heading(_clean(part.text), part.level - 1)
        elif isinstance(part, Figure):
            _add_figure(document, part)
        elif isinstance(part, Table):
            for block in _blocks(part):
                _add_table(document, block, cell_style)
        else:
            document.add_paragraph(_clean(part))
    document.save(out)
    return out.getvalue()


def _as_part(part: SimpleTable | str) -> Part:
    if isinstance(part, Table | str):
        return part
    rows = [[str(cell) for cell in row] for row in part.data]
    return Table(rows, "l", title=part.title or "")


def to_word(
    table: Any, fname: Any, *, title: str = "", labels: Mapping[str, str] | None = None
) -> None:
    """Write a table to a Word file. This needs the ``word`` extra.

    Parameters
    ----------
    table : DataFrame, Series or summary
        Any table of this package: a frame such as ``results.baseline_table()``, a whole summary
        or `summary_table`, or one of their ``tables``; or a summary from statsmodels. Word allows
        63 columns, so a wider one is written in blocks.
    fname : str, path or binary file
        Where to write.
    title : str, optional
        A heading above it.
    labels : dict, optional
        Readable names for a frame's rows and columns. A level is replaced only by its own entry.
    """
    parts: list[Part] = [Heading(title, 3)] if title else []
    if isinstance(table, pd.DataFrame | pd.Series):
        if table.empty:
            raise ValueError("The table is empty, so there is nothing to write.")
        frame = table.to_frame() if isinstance(table, pd.Series) else table
        parts.append(from_frame(frame, Labels(labels)))
    elif isinstance(table, Report | SimpleTable):
        parts += map(_as_part, table._contents() if isinstance(table, Report) else [table])
    elif isinstance(table, summary.Summary):
        parts += [*map(_as_part, table.tables), *(table.extra_txt or "").splitlines()]
    elif isinstance(table, summary2.Summary):  # such as summary_col's, whose tables are frames
        parts += [*(from_frame(each, Labels(labels)) for each in table.tables), *table.extra_txt]
    else:
        raise TypeError(f"table must be a DataFrame or a summary; got {type(table).__name__}.")
    write(render(parts), fname)
