"""Paths and column names on the command line, kept as typed where Hydra would change them."""

import re
import shlex
from typing import Any

from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import Quote, QuotedString
from hydra.errors import OverrideParseException

_PATH_OR_NAME = re.compile(
    r"(\+{0,2}(?:data\.(?:path|target|group|sheet)|split\.(?:time|by)|net\.(?:name|column)"
    r"|trainer\.(?:tensorboard|text_encoder)|hydra\.(?:run|sweep)\.dir"
    r"|output_dir|model|net|input|output|target|group|sheet))=([^'\"].*)"
)
# Outside quotes, Hydra drops a backslash that stands before one of these characters.
_ESCAPE = re.compile(r"\\[\\()\[\]{}:=, \t]")


def names(value: Any) -> list[str]:
    """Let `ids=a` stand for `ids=[a]`."""
    if value is None:
        return []
    return [str(value)] if isinstance(value, str | int | float) else [str(v) for v in value]


def as_typed(argument: str, sweep: bool) -> str:
    r"""Quote a path or a name that Hydra would refuse or change. In a sweep, commas part values.

    >>> print(as_typed(r"input=\\server\share\a.csv", sweep=False))
    input="\\server\share\a.csv"
    """
    # Hydra cannot put a mapping in place of a list, but `missing` takes one inside its list.
    argument = re.sub(r"^((?:data\.)?missing=)(\{.*\})$", r"\1[\2]", argument)
    match = _PATH_OR_NAME.fullmatch(argument)
    if not match or _hydra_reads(argument):
        return argument
    key, value = match.groups()
    if value.startswith("[") and value.endswith("]"):
        return f"{key}=[{','.join(_quoted(name.strip()) for name in value[1:-1].split(','))}]"
    return f"{key}={','.join(map(_quoted, value.split(',') if sweep else [value]))}"


def for_shell(argument: str) -> str:
    """Double quotes suit every shell, Windows' too, unless the text has a sign that they expand."""
    if shlex.quote(argument) == argument or re.search(r'[$`"!\\]', argument):
        return shlex.quote(argument)
    return f'"{argument}"'


def _hydra_reads(argument: str) -> bool:
    # One backslash that escapes nothing shows that all of them are meant as they stand.
    if "\\" in _ESCAPE.sub("", argument):
        return False
    try:
        OverridesParser.create().parse_overrides([argument])
    except OverrideParseException:
        return False
    return True


def _quoted(text: str) -> str:
    already = len(text) > 1 and text[0] == text[-1] and text[0] in "'\""
    return text if already else QuotedString(text, Quote.double).with_quotes()
