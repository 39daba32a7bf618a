"""Formatted tables as plain text, HTML, LaTeX and Markdown."""

import html
import re
import textwrap

from msengine.results.layout import Layout, Row

# A console or a log file on Windows may lack these.
_ASCII = str.maketrans({"\N{RIGHTWARDS ARROW}": "->", "\N{MULTIPLICATION SIGN}": "x"})
_STYLE = """<style>
table.msengine {border-collapse: collapse; font-variant-numeric: tabular-nums}
table.msengine caption {text-align: left; font-weight: bold; padding-bottom: .5em}
table.msengine th, table.msengine td {padding: .2em .7em; text-align: left; font-weight: normal}
table.msengine thead th {border-top: 2px solid; border-bottom: 1px solid; font-weight: bold}
table.msengine tbody {border-bottom: 2px solid}
table.msengine .number {text-align: right}
table.msengine td.number {white-space: nowrap}
table.msengine .section th {font-weight: bold; padding-top: .6em}
table.msengine .indented th:first-child {padding-left: 1.9em}
table.msengine tfoot td {font-size: 85%; max-width: 0; padding-top: .5em}
</style>"""
_LATEX = str.maketrans(
    {mark: f"\\{mark}" for mark in "&%$#_{}"}
    | {
        "\\": r"\textbackslash{}",
        "~": r"\textasciitilde{}",
        "^": r"\textasciicircum{}",
        "<": r"\textless{}",
        ">": r"\textgreater{}",
        "|": r"\textbar{}",
        # After the end of a row, LaTeX would take these for that command's options.
        "[": "{[}",
        "]": "{]}",
        "*": "{*}",
        "\N{RIGHTWARDS ARROW}": r"$\rightarrow$",
        "\N{MULTIPLICATION SIGN}": r"$\times$",
        "\N{LESS-THAN OR EQUAL TO}": r"$\leq$",
        "\N{GREATER-THAN OR EQUAL TO}": r"$\geq$",
        "\N{GREEK SMALL LETTER MU}": r"$\mu$",
    }
)
_MINUS = re.compile(r"(?<![^\s(])-(?=\d)")
_MARKDOWN = re.compile(r"[\\`*_\[\]|~$^@]")
_ROWS_ON_A_PAGE = 40
_CHARACTERS_ON_A_LINE = 75


def in_ascii(words: str) -> str:
    """Without the signs that msengine adds. The user's own characters stay."""
    return words.translate(_ASCII)


def text(layout: Layout) -> str:
    rows = tuple(Row(tuple(map(in_ascii, row.cells)), row.kind) for row in layout.rows)
    layout = layout._replace(rows=rows).printable()
    widths = layout.widths()

    def line(row: Row) -> str:
        cells = ["  " * (row.kind == "indented") + row.cells[0], *row.cells[1:]]
        padded = [
            cell.ljust(width) if column < layout.stubs else cell.rjust(width)
            for column, (cell, width) in enumerate(zip(cells, widths, strict=True))
        ]
        return "  ".join(padded).rstrip()

    body = map(line, [Row(layout.headings), *layout.rows])
    return in_ascii("\n".join([layout.title, *layout.notes, *body]))


def html_table(layout: Layout, *, bare: bool = False) -> str:
    layout = layout.printable()
    span = len(layout.headings)

    def cell(column: int, words: str, scope: str) -> str:
        number = ' class="number"' if column >= layout.stubs else ""
        if number and scope == "row":
            return f"<td{number}>{html.escape(words)}</td>"
        return f'<th scope="{scope}"{number}>{html.escape(words)}</th>'

    def line(row: Row, scope: str = "row") -> str:
        if row.kind == "section":
            cells = f'<th colspan="{span}">{html.escape(row.cells[0])}</th>'
        else:
            cells = "".join(cell(column, words, scope) for column, words in enumerate(row.cells))
        return (
            f"<tr>{cells}</tr>" if row.kind == "plain" else f'<tr class="{row.kind}">{cells}</tr>'
        )

    parts = [f"<thead>{line(Row(layout.headings), 'col')}</thead>", "<tbody>"]
    parts += [*map(line, layout.rows), "</tbody>"]
    if not bare:
        parts.insert(0, f"<caption>{html.escape(layout.title)}</caption>")
    if layout.notes and not bare:
        notes = "<br>".join(map(html.escape, layout.notes))
        parts.append(f'<tfoot><tr><td colspan="{span}">{notes}</td></tr></tfoot>')
    table = "\n".join(['<table class="msengine">', *parts, "</table>"])
    return table if bare else f"{_STYLE}\n{table}"


def html_page(layout: Layout) -> str:
    title = html.escape(layout.printable().title)
    return (
        f'<!DOCTYPE html>\n<html lang="en">\n<head><meta charset="utf-8"><title>{title}</title>'
        f'</head>\n<body style="font-family: sans-serif">\n{html_table(layout)}\n</body>\n</html>\n'
    )


def _latex(words: str) -> str:
    return _MINUS.sub("$-$", words.translate(_LATEX))


def latex(layout: Layout) -> str:
    layout = layout.printable()
    span = len(layout.headings)
    sides = "l" * layout.stubs + "r" * (span - layout.stubs)

    def line(row: Row) -> str:
        if row.kind == "section":
            bold = rf"\textbf{{{_latex(row.cells[0])}}}"
            return rf"\addlinespace\multicolumn{{{span}}}{{l}}{{{bold}}} \\"
        return r"\quad " * (row.kind == "indented") + " & ".join(map(_latex, row.cells)) + r" \\"

    def heading(words: str, width: int, side: str) -> str:
        lines = textwrap.wrap(words, max(width, 12), break_long_words=False)
        stacked = r" \\ ".join(map(_latex, lines))
        if len(lines) < 2:
            return stacked
        return rf"\begin{{tabular}}[b]{{@{{}}{side}@{{}}}}{stacked}\end{{tabular}}"

    widths = layout.widths(headings=sum(layout.widths()) + 2 * span <= _CHARACTERS_ON_A_LINE)
    headings = " & ".join(map(heading, layout.headings, widths, sides))
    head = [r"\toprule", rf"{headings} \\", r"\midrule"]
    body = [*map(line, layout.rows), r"\bottomrule"]
    caption = rf"\caption{{{_latex(layout.title)}}}"
    notes = [rf"\par\smallskip\noindent{{\footnotesize {_latex(' '.join(layout.notes))}\par}}"]
    size = r"\footnotesize" if sum(widths) + 2 * span > _CHARACTERS_ON_A_LINE else ""
    if len(layout.rows) > _ROWS_ON_A_PAGE:
        begin = [rf"{{{size}\begin{{longtable}}{{{sides}}}", rf"{caption} \\"]
        lines = [*begin, *head, r"\endfirsthead", *head, r"\endhead", *body, r"\end{longtable}}"]
        return "\n".join([*lines, *notes, ""])
    begin = [r"\begin{table}[htbp]", caption, rf"\begin{{center}}{size}"]
    lines = [*begin, rf"\begin{{tabular}}{{{sides}}}", *head, *body, r"\end{tabular}"]
    return "\n".join([*lines, r"\end{center}", *notes, r"\end{table}", ""])


def _markdown(words: str) -> str:
    return html.escape(_MARKDOWN.sub(r"\\\g<0>", words), quote=False)


def markdown(layout: Layout) -> str:
    layout = layout.printable()

    def line(row: Row) -> str:
        first, *others = map(_markdown, row.cells)
        shapes = {"plain": first, "section": f"**{first.strip()}**", "indented": f"&emsp;{first}"}
        return f"| {' | '.join([shapes[row.kind], *others])} |"

    rule = "|" + ":--|" * layout.stubs + "--:|" * (len(layout.headings) - layout.stubs)
    table = "\n".join([line(Row(layout.headings)), rule, *map(line, layout.rows)])
    paragraphs = [f"**{_markdown(layout.title)}**", table, _markdown(" ".join(layout.notes))]
    return "\n\n".join(filter(None, paragraphs)) + "\n"
