"""Formatted tables as Excel and Word files, with a rule above, under the headings and below."""

import io
import math
from typing import Any

from msengine.data.wording import optional_module
from msengine.results.layout import Layout, Row

_MOST_SHEET_ROWS = 2**20 - 4
_MOST_WORD_ROWS = 5000
_LINE_POINTS = 15
_PAGE_CM = (21.0, 29.7)
_MARGIN_CM = 2.0
_CM_PER_CHARACTER = 0.165
_CELL_PADDING_CM = 0.5
_WIDEST_COLUMN = 36  # characters; longer cells wrap


def _refuse_long(layout: Layout, most: int, program: str) -> None:
    if len(layout.rows) > most:
        raise ValueError(
            f"The table has {len(layout.rows):,} rows, and the limit for {program} is {most:,}. "
            "Give times= to the estimator, or select() some curves."
        )


def workbook(layout: Layout) -> bytes:
    """Every cell is text, so that none is taken for a formula or a date."""
    xlsxwriter = optional_module("xlsxwriter", "tables", "Writing an Excel file")
    _refuse_long(layout, _MOST_SHEET_ROWS - len(layout.notes), "Excel")
    layout = layout.printable()
    stream = io.BytesIO()
    with xlsxwriter.Workbook(stream, {"in_memory": True}) as book:
        sheet = book.add_worksheet("Table")
        styles: dict[tuple[Any, ...], Any] = {}

        def style(**properties: Any) -> Any:
            key = tuple(properties.items())
            if key not in styles:
                styles[key] = book.add_format({"num_format": "@", **properties})
            return styles[key]

        widths = [width + 3 for width in layout.widths()]

        def across(line: int, words: str, **properties: Any) -> None:
            wrapped = style(text_wrap=True, valign="top", **properties)
            if len(widths) > 1:
                sheet.merge_range(line, 0, line, len(widths) - 1, "", wrapped)
            sheet.write_string(line, 0, words, wrapped)
            sheet.set_row(line, _LINE_POINTS * max(math.ceil(len(words) / sum(widths)), 1))

        across(0, layout.title, bold=True)
        for line, row in enumerate([Row(layout.headings), *layout.rows], start=1):
            for column, words in enumerate(row.cells):
                cell = style(
                    align="left" if column < layout.stubs else "right",
                    bold=line == 1 or row.kind == "section",
                    indent=int(row.kind == "indented" and not column),
                    top=int(line == 1),
                    bottom=int(line in (1, len(layout.rows) + 1)),
                )
                if words:
                    sheet.write_string(line, column, words, cell)
                else:
                    sheet.write_blank(line, column, None, cell)
        for line, note in enumerate(layout.notes, start=len(layout.rows) + 2):
            across(line, note, font_size=9)
        for column, width in enumerate(widths):
            sheet.set_column(column, column, width)
        sheet.ignore_errors({"number_stored_as_text": "A1:XFD1048576"})
        sheet.hide_gridlines(2)
        sheet.freeze_panes(2, 0)
        sheet.fit_to_pages(1, 0)
    return stream.getvalue()


def document(layout: Layout) -> bytes:
    docx = optional_module("docx", "tables", "Writing a Word file")
    _refuse_long(layout, _MOST_WORD_ROWS, "Word")
    layout = layout.printable()
    units = docx.shared
    file = docx.Document()
    file.core_properties.author = ""
    file.core_properties.comments = ""
    normal = file.styles["Normal"]
    normal.font.name = "Times New Roman"
    normal.font.size = units.Pt(10)
    normal.paragraph_format.line_spacing = 1
    normal.paragraph_format.space_before = normal.paragraph_format.space_after = units.Pt(2)
    widths = _fit_page(docx, file.sections[0], layout)
    caption = file.add_paragraph()
    caption.add_run(layout.title).bold = True
    caption.paragraph_format.keep_with_next = True
    table = file.add_table(rows=0, cols=len(widths))
    table.autofit = False
    for column, width in zip(table.columns, widths, strict=True):
        column.width = units.Cm(width)
    for line, row in enumerate([Row(layout.headings), *layout.rows]):
        rules = ["top"] * (line == 0) + ["bottom"] * (line in (0, len(layout.rows)))
        _fill(docx, table.add_row(), row, layout.stubs, rules)
    if layout.notes:
        file.add_paragraph().add_run(" ".join(layout.notes)).font.size = units.Pt(8)
    stream = io.BytesIO()
    file.save(stream)
    return stream.getvalue()


def _fit_page(docx: Any, page: Any, layout: Layout) -> list[float]:
    """The widths of the columns, in cm, on a page that lies on its side if they need it."""
    characters = [min(width, _WIDEST_COLUMN) for width in layout.widths(headings=False)]
    widths = [_CM_PER_CHARACTER * width + _CELL_PADDING_CM for width in characters]
    sideways = sum(widths) > 1.1 * (_PAGE_CM[0] - 2 * _MARGIN_CM)
    sides = _PAGE_CM[::-1] if sideways else _PAGE_CM
    if sideways:
        page.orientation = docx.enum.section.WD_ORIENT.LANDSCAPE
    page.page_width, page.page_height = map(docx.shared.Cm, sides)
    page.left_margin = page.right_margin = docx.shared.Cm(_MARGIN_CM)
    return [width * (sides[0] - 2 * _MARGIN_CM) / sum(widths) for width in widths]


def _fill(docx: Any, added: Any, row: Row, stubs: int, rules: list[str]) -> None:
    """The library has no words for borders or for a heading that repeats, so those are in XML."""
    namespace = docx.oxml.ns.nsdecls("w")
    is_heading = "top" in rules
    cells = added.cells
    if is_heading:
        added._tr.get_or_add_trPr().append(docx.oxml.parse_xml(f"<w:tblHeader {namespace}/>"))
    if row.kind == "section":
        cells = [cells[0].merge(cells[-1])]
    for column, (cell, words) in enumerate(zip(cells, row.cells, strict=False)):
        paragraph = cell.paragraphs[0]
        paragraph.add_run(words).bold = is_heading or row.kind == "section"
        paragraph.paragraph_format.keep_with_next = row.kind == "section"
        if column >= stubs:
            paragraph.alignment = docx.enum.text.WD_ALIGN_PARAGRAPH.RIGHT
        if row.kind == "indented" and not column:
            paragraph.paragraph_format.left_indent = docx.shared.Cm(0.4)
        if rules:
            lines = "".join(f'<w:{side} w:val="single" w:sz="6" w:color="auto"/>' for side in rules)
            borders = docx.oxml.parse_xml(f"<w:tcBorders {namespace}>{lines}</w:tcBorders>")
            cell._tc.get_or_add_tcPr().append(borders)
        if is_heading:
            cell.vertical_alignment = docx.enum.table.WD_CELL_VERTICAL_ALIGNMENT.BOTTOM
