"""Whether the rows of delimited text are short enough for Arrow to read in blocks."""

import re
from typing import Any

_LINE_END = re.compile(rb"[\r\n]")
_REST_OF_QUOTED = rb'(?:[^"]++|"")*+"'


def rows_surely_fit(body: Any, block: int, separator: str, *, has_quotes: bool) -> bool:
    """Whether a row ends in each block between the first and the last. In doubt, it does not.

    Only the start of each block is read. Its first line end either ends a row or lies within
    quotes, so it is enough that a row would end in the block in the second case too.
    """
    mark = re.escape(separator.encode())
    bare = rb"[^%b\r\n]*+" % mark
    field = rb'(?:"%b|(?!"))%b' % (_REST_OF_QUOTED, bare)
    rest_of_row = re.compile(rb"%b%b(?:%b%b)*+[\r\n]" % (_REST_OF_QUOTED, bare, mark, field))
    text = memoryview(body)
    for begin in range(block, len(text) - block, block):
        end = begin + block
        # The first byte may be the second half of a line end in the block before.
        line_end = _LINE_END.search(text, begin + 1, end)
        if line_end is None or (has_quotes and not rest_of_row.match(text, line_end.end(), end)):
            return False
    return True
