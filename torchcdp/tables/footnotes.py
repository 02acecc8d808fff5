"""Telling the notes under a text table from its last rows."""

import re

from torchcdp.tables.header import VALUE, Header
from torchcdp.tables.text import filled_rows

MAX_NOTES = 100  # lines

_OPENING = re.compile(
    r"(?i)((data )?sources?|(foot)?notes?|quellen?|fuente|fonte)\b[^:]{0,12}(:|$)"
    r"|[*†‡©]+ ?\w|```$"
)


def count_notes(lines: list[str], header: Header) -> int:
    """How many of a file's last `lines` are notes. A row that only lacks values is not one."""
    count, words_below = 0, False
    for taken, line in enumerate(reversed(lines)):
        cells = next((cells for _, cells in filled_rows(line, 0, header.separator)), [])
        if words_below and not cells:  # After an empty row, any words begin the notes.
            count = taken
        if cells and _is_row(cells, header):
            break
        filled = [cell.strip() for cell in cells if cell.strip()]
        text = line.strip() if header.separator == "spaces" else "".join(filled[:1])
        words_below = any(map(_is_prose, [text, *filled[1:2]]))  # The first may be its number.
        if _OPENING.match(text) or (_is_prose(text) and (header.numeric[0] or len(cells) == 1)):
            count = taken + 1
    # With an odd number of quotes, these lines are the end of a cell that spans lines.
    return 0 if "".join(lines[len(lines) - count :]).count('"') % 2 else count


def _is_row(cells: list[str], header: Header) -> bool:
    width = len(header.names)
    while width > 1 and not header.names[width - 1].strip():
        width -= 1
    first, *others = map(str.strip, cells[:width])
    if len(cells) < width or "".join(cells[width:]).strip():
        return False
    if width == 1 or any(map(VALUE.fullmatch, others)):
        return True
    # With no value to go by, a row of a table of labels is known by having several.
    return not any(header.numeric[1:]) and any(others) and not (header.numeric[0] and " " in first)


def _is_prose(text: str) -> bool:
    return sum(word.strip(".,:;()").isalpha() for word in text.split()) >= 2
