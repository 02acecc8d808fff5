"""The top of a text table: comments and titles, the separator, and the rows that name columns."""

import io
import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import islice, takewhile

from torchcdp.inputs.columns import MISSING
from torchcdp.tables.cells import SHEET_ERROR
from torchcdp.tables.text import Opener, Row, blocks, count_lines, filled_rows, span

HeaderLine = int | Sequence[int] | None

VALUE = re.compile(r"[-+(]?[$€£]?[.,]?\d[-+\d.,:/ TZeE]*[%)$€£]?")  # A number, a date or a time.

_SEPARATORS = ("\t", ";", "|", ",")  # On a tie the first wins: commas also occur in numbers.
_SAMPLE_LINES, _MAX_COMMENTS = 200, 5000
_COMMENT = re.compile(rf'"?(?!#N/A|{SHEET_ERROR})(#|%|//)')
_BRACKETED = re.compile(r"[(\[].*[)\]]")
_FIELD_TYPE = re.compile(r"\d+[sdn]")  # The US Geological Survey puts a row of these under names.
_FRACTION = re.compile(r"[-+]?\d*[.,]\d+")
_DIGITS = re.compile(r"[-+\d.,; ]*\d")
_NUMBER = r"[-+]?[\d.,]+([eE][-+]?\d+)?"
_SEVERAL_NUMBERS = re.compile(rf"(?![-+]?\d\d?\d?( \d{{3}})+([.,]\d+)?$){_NUMBER}( +{_NUMBER})+")


@dataclass
class Header:
    """What the first lines show. `names` has one for each cell of a row, and some may be empty."""

    separator: str
    names: list[str]
    start: int  # The first line of the rows.
    marker: str  # What the comments above the rows begin with, if there are any.
    numeric: list[bool]  # For each column, whether most of its cells are values and not words.
    aliases: dict[str, int] = field(default_factory=dict)
    notices: list[str] = field(default_factory=list)
    unsplit: str | None = None


def read_header(text: Opener, separator: str | None, lines: HeaderLine) -> Header:
    """Detect what is None. `lines` is the header's line, its first and last, or 0 for no header."""
    given, last = lines if isinstance(lines, Sequence) else (lines, None)
    first = given or 1
    sample, declared = _sample(text, first)
    separator = separator or declared
    marker, comments = _leading_comments(sample)
    body = "".join(sample[len(comments) :][:_SAMPLE_LINES])
    top, header = first + len(comments), None
    if comments and given != 0:
        found = _find_header(body, top, separator, 0)[0]
        header = _commented_header(comments, first, filled_rows(body, top, found), found, given)
        separator = separator if header is None else found
    if header is None:
        separator, header = _find_header(body, top, separator, given)
    assert separator is not None
    line, names = header
    rows = [row for row in filled_rows(body, top, separator) if not row[1][0].startswith("# ")]
    below = [row for row in rows if row[0] >= line + (given != 0)]
    result = Header(separator, names, line, marker, _numeric(below, len(names)))

    skipped = [n for n, text in enumerate(comments, first) if text.strip() and n != line]
    if skipped:
        named = f", and line {line} gives the names" * (line < top)
        lines_left = span(skipped[0], skipped[-1])
        result.notices.append(f"the comments on {lines_left} are left out{named}")
    elif marker and names[0].startswith(marker):
        result.marker = ""  # Its one marked line was a header such as "% change".
    if marker and line < top:
        bare = names[0].lstrip(marker + " ")
        result.aliases = {bare: 0, f"{marker} {bare}": 0, marker + bare: 0}

    if given == 0:
        result.names = [f"column_{i + 1}" for i in range(len(names))]
    else:
        above = [row for row in rows if row[0] == line - 1 and len(row[1]) == len(names)]
        heading = [*(above if _repeats(names) else []), header]
        if last is None:
            heading += takewhile(lambda row: _is_heading(row, result, below), below[:-1][:2])
        else:
            heading += [row for row in below if row[0] <= last]
        _name_columns(result, heading, join=last is not None)
        result.start = max(top, heading[-1][0] + 1 + count_lines("".join(heading[-1][1])))
    if len(names) == 1:
        result.unsplit = _unsplit(names[0], [cells[0] for _, cells in below])
    return result


def _sample(text: Opener, first: int) -> tuple[list[str], str | None]:
    """Some lines from `first` on, and the separator that a line such as `sep=;` declares."""
    block = next((block for _, block in blocks(text, first)), "")
    sample = list(islice(io.StringIO(block, newline=""), _MAX_COMMENTS + _SAMPLE_LINES))
    opening = next(blocks(text))[1] if block and first > 1 else block
    declared = re.match(r'"?sep=(.)"?[ \t]*[\r\n]', opening)
    if declared and first == 1:
        sample[0] = "\n"
    if not "".join(sample).strip():
        raise ValueError(f"the file is empty from line {first} on")
    return sample, declared[1] if declared else None


def _leading_comments(sample: list[str]) -> tuple[str, list[str]]:
    """Their marker and their lines, with any blank ones. Not all of a file can be comments."""
    if not (match := _COMMENT.match("".join(sample[:_SAMPLE_LINES]).lstrip())):
        return "", []
    marks = (found and found[1] for found in map(_COMMENT.match, map(str.lstrip, sample)))
    others = (i for i, mark in enumerate(marks) if mark != match[1] and sample[i].strip())
    count = next(others, 0)
    return match[1] * bool(count), sample[:count]


def _commented_header(
    comments: list[str], first: int, rows: list[Row], separator: str, given: int | None
) -> Row | None:
    """The last comment that has a name for each column, unless the rows have names of their own."""
    if not rows or (not given and not _has_number(rows[0]) and any(map(_has_number, rows))):
        return None
    worded = [(line, text) for line, text in enumerate(comments, first) if re.search(r"\w", text)]
    width = len(rows[0][1])
    for line, text in worded[:1] if given else worded[:-4:-1]:
        bare = text.lstrip("#%/ \t")
        # In a file's only such line, or before a separator, the marker may be part of a name.
        is_name = len(worded) == first == 1 or bare.startswith(separator)
        readings = [(text, separator)] * is_name + [(bare, separator)]
        for reading, between in readings + [(bare, "spaces")] * (separator == "\t"):
            cells = filled_rows(reading, line, between)[0][1]
            if len(cells) == width and not all(_BRACKETED.fullmatch(c.strip()) for c in cells):
                return line, cells
    if given and worded:
        raise ValueError(f"line {given} is a comment, with no name for each of {width} columns")
    return None


def _find_header(text: str, first: int, separator: str | None, line: int | None) -> tuple[str, Row]:
    """Choose the separator that gives most rows one width, and the first row that fills it."""
    found: list[tuple[int, str, Row]] = []
    splits: dict[str, Row] = {}  # the first row under each separator
    mixed = False  # whether tabs part some of the numbers, and spaces the others
    for candidate in [separator] if separator else [*_SEPARATORS, "spaces"]:
        if candidate == "spaces" and found and not mixed:
            break
        if not (rows := filled_rows(text, first, candidate)):
            continue
        width, agreeing = Counter(len(cells) for _, cells in rows).most_common(1)[0]
        header = rows[0] if line is not None else _first_full_row(rows, width)
        usual = next(row for row in reversed(rows) if len(row[1]) == width)
        if candidate == "\t" and width > 1:
            mixed = any(_SEVERAL_NUMBERS.fullmatch(cell.strip()) for cell in usual[1])
        if candidate == "spaces" != separator:
            # Words have spaces too, so here they must part numbers, under as many names.
            if agreeing < 2 or len(header[1]) != width or not _has_number(usual):
                continue
            if line is None and header is not rows[0] and _has_number(header):
                continue
        splits[candidate] = rows[0]
        if min(width, len(header[1])) > 1 and (line is not None or not _is_data(header[1])):
            found.insert(0 if candidate == "spaces" else len(found), (agreeing, candidate, header))
    if found:
        return max(found, key=lambda option: option[0])[1:]
    if splits and (line is not None or not any(_is_data(cells) for _, cells in splits.values())):
        # One column, unless ragged rows hid the separator: reading on then names the bad line.
        ragged = (s for s, (_, cells) in splits.items() if len(cells) > 1 and s != "spaces")
        return (separator := next(ragged, next(iter(splits)))), splits[separator]
    raise ValueError(
        "found no row of column names; set `header_line=0` if there is none, which names the "
        "columns column_1, column_2 and so on, or set `header_line` to its line"
    )


def _first_full_row(rows: list[Row], width: int) -> Row:
    used = {i for _, row in rows if len(row) == width for i, cell in enumerate(row) if cell.strip()}
    for line, cells in rows:
        named = {i for i, cell in enumerate(cells) if cell.strip()}
        # An index column, which comes first, often has no name.
        if len(cells) >= len(used) and 2 * len(named | {0}) > len(used):
            return line, cells
    return rows[0]


def _numeric(rows: list[Row], width: int) -> list[bool]:
    votes = [0] * width
    for _, cells in rows[min(2, len(rows) // 2) :][:20]:  # The first two may be headings.
        for i, cell in _filled(cells[:width]).items():
            votes[i] += 1 if VALUE.fullmatch(cell) else -1
    return [count > 0 for count in votes]


def _is_heading(row: Row, header: Header, rows: list[Row]) -> bool:
    """Whether a row below the names has units or more names: no values, and no cell that recurs."""
    filled, width = _filled(row[1]), len(header.names)
    if len(row[1]) != width:  # Between spaces, a column with no unit has no cell.
        return bool(filled) and all(map(_BRACKETED.fullmatch, filled.values()))
    if header.marker and all(map(_FIELD_TYPE.fullmatch, row[1])):
        return True
    over_values = [cell for i, cell in filled.items() if header.numeric[i]]
    if width == 1 or not any(header.numeric) or any(map(VALUE.fullmatch, over_values)):
        return False
    if any(filled.items() & _filled(cells).items() for _, cells in rows[2:] if cells is not row[1]):
        return False
    words = [cell for cell in over_values if not re.match(r"[-+<>~]?\.?\d", cell)]
    # One word among a row's labels is more likely to be a slip in its first row.
    several = len(set(words)) > 1 or len(words) == sum(c != "-" for c in filled.values()) > 0
    return several or any(map(_BRACKETED.fullmatch, words)) or _repeats(header.names)


def _name_columns(header: Header, heading: list[Row], join: bool) -> None:
    """Keep the first row's names if they are enough, and else join the rows."""
    top, width = heading[0][1], len(header.names)
    if not heading[1:]:
        return
    rows = [[cell.strip() for cell in cells] for _, cells in heading if len(cells) == width]
    columns = list(zip(*rows, strict=True))
    joined = [" ".join(filter(None, cells)) for cells in columns]
    uses, spanning = Counter(joined), ""
    for i, cells in enumerate(columns):
        spanning = cells[0] or spanning  # A merged cell has its text in its first column.
        if joined[i] and uses[joined[i]] > 1 and not cells[0]:
            joined[i] = f"{spanning} {joined[i]}".strip()
    first, second, last = heading[0][0], heading[1][0], heading[-1][0]
    if join or _repeats(top) or any(any(cells) and not cells[0] for cells in columns):
        header.names = joined
        header.notices += [f"the names join {span(first, last)}"] * (not join)
    else:
        header.notices.append(f"the units or second names on {span(second, last)} are left out")
    others = [(name, i) for i, cells in enumerate(columns) for name in {*cells, joined[i]} if name]
    uses = Counter(name for name, _ in others)
    header.aliases |= {name: i for name, i in others if uses[name] == 1}


def _unsplit(name: str, cells: list[str]) -> str | None:
    """Why a file may have come out as one column, unless that looks right."""
    lines = cells[-20:]
    for mark in dict.fromkeys(re.findall(r"[^\w\s.\"'()-]", name)):
        if lines and all(line.count(mark) == name.count(mark) for line in lines):
            return f"its cells may be parted by {mark!r}; if so, set `separator` to that"
    if 2 * sum(len(re.findall(r"(?<![^\s,;|])[-+]?\.?\d", c)) > 1 for c in lines) > len(lines):
        return (
            "its rows seem to hold several numbers; set `header_line` to the line of the names, "
            "or to 0, and `separator`. For columns of fixed width, use pandas.read_fwf"
        )
    if re.fullmatch(r"[\w.-]+", name.strip()):
        return None
    return "its first line may be a title or a note; set `header_line` and `separator`"


def _filled(cells: list[str]) -> dict[int, str]:
    stripped = enumerate(map(str.strip, cells))
    return {i: c for i, c in stripped if c not in MISSING and not re.fullmatch(SHEET_ERROR, c)}


def _repeats(cells: list[str]) -> bool:
    names = [cell.strip() for cell in cells if cell.strip()]
    return len(set(names)) < len(names)


def _has_number(row: Row) -> bool:
    return any(re.fullmatch(_NUMBER, cell.strip()) for cell in row[1])


def _is_data(cells: list[str]) -> bool:
    names = [cell.strip() for cell in cells if cell.strip()]
    if names == [str(i) for i in range(len(names))]:  # The names that pandas gives by default.
        return False
    return any(map(_FRACTION.fullmatch, names)) or all(map(_DIGITS.fullmatch, names))
