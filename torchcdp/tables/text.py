"""From a file's bytes to blocks of whole lines, and from lines to cells."""

import codecs
import csv
import io
import re
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import partial
from pathlib import Path

import charset_normalizer

from torchcdp._warnings import warn
from torchcdp.inputs.brief import brief
from torchcdp.inputs.notices import quoted

MAX_LINE = 4_000_000  # characters
_BLOCK = 2_000_000  # characters
# UTF-32's little-endian mark begins with UTF-16's, so it goes first.
_MARKS = {
    "utf-32": (codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE),
    "utf-16": (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE),
}
# The usual code pages of other scripts. Given a free choice, a detector names rare ones.
_CODE_PAGES = "cp1251 koi8_r cp866 cp932 euc_jp gb18030 big5 cp949 cp1253 cp1255 cp1256 cp874"
_STRAY = re.compile("[\udc80-\udcff]")

Opener = Callable[[], io.TextIOWrapper | io.StringIO]
Row = tuple[int, list[str]]  # its first line and its cells


def opener(file: Path, encoding: str | None, code_page: str | None, path: Path) -> Opener:
    """A function that opens `file` as text, in the given encoding or else the detected one.

    `code_page` is the likely one if it is not Unicode, and warnings call the file `path`.
    """
    try:
        "".encode(encoding or "utf-8")
    except LookupError:
        raise ValueError(
            f"`encoding` must be a codec such as cp1250; got {brief(encoding)}"
        ) from None
    encoding = encoding or _unicode_encoding(file) or code_page or _other_encoding(file, path)
    return partial(open, file, encoding=encoding, newline="")


def blocks(open_text: Opener, line: int = 1) -> Iterator[tuple[range, str]]:
    """Yield the text from `line` on, some whole lines at a time, with their numbers."""
    with open_text() as stream:
        try:
            for _ in range(line - 1):
                if not stream.readline(MAX_LINE):
                    return
            while text := stream.read(_BLOCK):
                text += (rest := stream.readline(MAX_LINE))
                if len(rest) == MAX_LINE:
                    line += count_lines(text[:-1])
                    raise ValueError(f"line {line} is over the limit of {MAX_LINE:,} characters")
                text += "" if text.endswith(("\n", "\r")) else "\n"
                yield range(line, line := line + count_lines(text)), text.removeprefix("\ufeff")
        except UnicodeError as error:
            raise ValueError(f"this is not text in that `encoding` ({error})") from None


def count_lines(text: str) -> int:
    """The number of line ends, of any kind."""
    return text.count("\n") + (text.count("\r") - text.count("\r\n") if "\r" in text else 0)


def span(first: int, last: int) -> str:
    return f"line {first}" if first == last else f"lines {first} to {last}"


def split_rows(text: str, line: int, separator: str) -> list[Row]:
    """The rows of any text. The last one has no cells, unless its quote is still open."""
    if spaced := separator == "spaces":
        text, separator = text.replace("\t", " "), " "
    lines = [*io.StringIO(text, newline=""), "\n"]
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=spaced or separator != " ")
    first, rows, usual_limit = line, [], csv.field_size_limit(MAX_LINE)
    try:
        for cells in reader:
            rows.append((line, cells[:-1] if spaced and cells[-1:] == [""] else cells))
            line = first + reader.line_num
    except csv.Error:
        limit = f"the limit of {MAX_LINE:,} characters"
        raise ValueError(f"line {line} has a cell over {limit}, or an open quote") from None
    finally:
        csv.field_size_limit(usual_limit)
    return rows


def filled_rows(text: str, line: int, separator: str) -> list[Row]:
    return [row for row in split_rows(text, line, separator) if "".join(row[1]).strip()]


def _unicode_encoding(file: Path) -> str | None:
    with file.open("rb") as stream:
        head = stream.read(4096)
    for encoding, marks in _MARKS.items():
        if head.startswith(marks):
            return encoding
    if head.count(0) > len(head) // 4:
        return "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    with file.open("rb") as stream, suppress(UnicodeDecodeError):
        deque(codecs.iterdecode(iter(partial(stream.read, _BLOCK), b""), "utf-8"), maxlen=0)
        return "utf-8"
    return None


def _other_encoding(file: Path, path: Path) -> str:
    # Read this way, each byte that is not UTF-8 becomes a lone surrogate.
    lenient = partial(open, file, encoding="utf-8", errors="surrogateescape", newline="")
    valid = 0  # characters beyond ASCII
    for lines, text in blocks(lenient):
        start = stray.start() if (stray := _STRAY.search(text)) else len(text)
        valid += _count_valid(text[:start])
        if stray:
            line = lines[count_lines(text[:start])]
            return _code_page(path, text[max(0, start - 20) :][:50_000], line, valid)
    return "utf-8"


def _count_valid(text: str) -> int:
    return len(text.encode("utf-16-le", "ignore")) // 2 - len(text.encode("ascii", "ignore"))


def _code_page(path: Path, sample: str, line: int, valid: int) -> str:
    """Judge a file by its text from the first byte that is not UTF-8."""
    raw = sample.encode(errors="surrogateescape")
    valid, stray = valid + _count_valid(sample), len(_STRAY.findall(sample))
    # Western text has its accents one or two at a time, and is next to never valid UTF-8.
    runs = re.findall(rb"[\x80-\xff]+", raw)
    western = sum(len(run) > 2 for run in runs) <= len(runs) // 10
    western = western and "\ufffd" not in raw.decode("cp1252", "replace")
    if valid >= (stray / 10 if western else stray):
        raise ValueError(f"line {line} is not UTF-8, though other text is; retype that line")
    if western:
        warn(f"{path}: not UTF-8, so read as Windows-1252; set `encoding` if that is wrong")
        return "cp1252"
    words = [word for word in re.split(rb'[\s,;"]', raw[:-1]) if not word.isascii()]
    guesses = charset_normalizer.from_bytes(
        b" ".join(words[:-1] or words), cp_isolation=_CODE_PAGES.split()
    )
    shown = " or ".join(
        f"{guess.encoding} {quoted(str(guess)[:12])}" for guess in list(guesses)[:4]
    )
    advice = f", perhaps to the one that reads right: {shown}" if shown else ""
    raise ValueError(f"line {line} is neither UTF-8 nor Windows-1252 text; set `encoding`{advice}")
