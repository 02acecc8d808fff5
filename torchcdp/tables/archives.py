"""Unpacking a compressed file, or a zip that holds one table, up to a limit."""

import bz2
import gzip
import lzma
import re
import zipfile
import zlib
from collections.abc import Callable
from functools import partial
from pathlib import Path, PurePosixPath
from typing import Any

from torchcdp._warnings import warn
from torchcdp.inputs.notices import listed, quoted

# Tables shrink to a tenth or so. A file that was made to fill the disk shrinks far more.
_MAX_RATIO, _ALWAYS_ALLOWED, _MAX_BYTES = 200, 100 * 10**6, 20 * 10**9
_COMPRESSED: dict[bytes, Any] = {
    rb"\x1f\x8b": gzip.open,
    rb"BZh\d1AY&SY": bz2.open,
    rb"\xfd7zXZ": lzma.open,
}
_WORKBOOK_PARTS = {"[Content_Types].xml", "mimetype"}  # Of Excel's and OpenDocument's zips.
_HIDDEN = re.compile(r"(^|/)(\.[^./]|__MACOSX/)|/$")
_DOCUMENT = re.compile(r"(?i)(^|/)(read.?me|licen[cs]e|index$)[^/]*$|\.(names|md|pdf|html?|docx?)$")
# A zip's member that is encrypted, or packed in an unknown way, raises RuntimeError.
_DAMAGE = (zipfile.BadZipFile, gzip.BadGzipFile, lzma.LZMAError, zlib.error, EOFError, RuntimeError)


def unpacked(path: Path, new_folder: Callable[[], Path]) -> Path:
    """The file with the table: `path` itself, or else its content, written to `new_folder()`."""
    if not path.is_file():
        return path
    with path.open("rb") as stream:
        start = stream.read(10)
    limit = min(max(_ALWAYS_ALLOWED, _MAX_RATIO * path.stat().st_size), _MAX_BYTES)
    try:
        for mark, open_stream in _COMPRESSED.items():
            if re.match(mark, start):
                name = re.sub(r"(?i)(?<=.)\.(gz|bz2|xz)$", "", path.name)
                return _copy(partial(open_stream, path), new_folder() / name, limit)
        if not start.startswith(b"PK\x03\x04"):
            return path
        with zipfile.ZipFile(path) as archive:
            if _WORKBOOK_PARTS.isdisjoint(archive.namelist()):
                member = _only_table(archive.namelist(), path)
                # Of the member's name only the ending is used, so it cannot point elsewhere.
                name = "table." + re.sub(r"\W", "", PurePosixPath(member).suffix)
                return _copy(partial(archive.open, member), new_folder() / name, limit)
            _check_size(sum(member.file_size for member in archive.infolist()), limit)
            return path
    except _DAMAGE as error:
        raise ValueError(f"this archive or workbook cannot be unpacked ({error})") from None


def _only_table(members: list[str], path: Path) -> str:
    files = [name for name in members if not _HIDDEN.search(name)]
    tables = [name for name in files if not _DOCUMENT.search(name)]
    shown = listed(map(quoted, files)) or "nothing"
    if len(tables) != 1:
        raise ValueError(f"a zip must hold one table, but this holds {shown}; unpack the right one")
    if files != tables:
        warn(f"{path}: read {quoted(tables[0])} of the files {shown}")
    return tables[0]


def _copy(open_source: Callable[[], Any], target: Path, limit: int) -> Path:
    with open_source() as source, target.open("wb") as copy:
        while piece := source.read(2**20):
            _check_size(copy.tell() + len(piece), limit)
            copy.write(piece)
    return target


def _check_size(size: int, limit: int) -> None:
    if size > limit:
        raise ValueError(
            f"it unpacks to over {limit / 1e6:,.0f} MB, the limit for a file of its size; "
            "if you trust it, unpack it yourself, or save a workbook as CSV"
        )
