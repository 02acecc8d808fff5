"""Advice that the library words for Python, put as overrides that can be pasted into a command."""

import re
import shlex
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from hydra.core.override_parser.types import Quote, QuotedString
from omegaconf import DictConfig, OmegaConf

from torchcdp.cli.arguments import names
from torchcdp.cli.console import Listing, first_cause
from torchcdp.inputs.notices import DataWarning
from torchcdp.inputs.shift import ShiftWarning
from torchcdp.tables.problems import ColumnProblems

_SECTIONS = ("", "data.", "split.", "model.")
_PLAIN_WORD = re.compile(r"[A-Za-z0-9_.+-]+")


def reworded(message: Any, cfg: DictConfig) -> str:
    """The text of a warning or an error, with its options named as `cfg` names them."""
    text = message.report if isinstance(message, ColumnProblems) else str(message)
    text = re.sub(r"`(\w+)(?=[`=])", lambda match: f"`{_key(match[1], cfg) or match[1]}", text)
    if isinstance(message, ShiftWarning) and (key := _key("check_shift", cfg)):
        return f"{text}; {key}=false turns this check off"
    if isinstance(message, ColumnProblems | DataWarning):
        overrides = [_override(*item, cfg) for item in message.override.items()]
        if line := " ".join(filter(None, overrides)):
            gap = "\n" if "\n" in text else ". "
            return f"{text.rstrip('.')}{gap}To settle this, run again with: {line}"
    return text


@contextmanager
def rewording_errors(cfg: DictConfig) -> Iterator[None]:
    try:
        yield
    except Exception as error:
        cause = first_cause(error)
        if isinstance(cause, ValueError) and (text := reworded(cause, cfg)) != str(cause):
            raise (Listing if isinstance(cause, ColumnProblems) else ValueError)(text) from error
        raise


def _key(option: str, cfg: DictConfig) -> str | None:
    """Where an option of the library sits in this command's config."""
    for section in _SECTIONS:
        node = cfg.get(section[:-1]) if section else cfg
        if isinstance(node, DictConfig) and option in list(node):
            return section + option
    return None


def _override(option: str, value: Any, cfg: DictConfig) -> str | None:
    if (key := _key(option, cfg)) is None:
        return None
    if isinstance(value, list):
        if option in ("drop", "text"):  # A target can have no second role.
            targets = [name.casefold() for name in names(OmegaConf.select(cfg, "data.target"))]
            value = [name for name in value if name.casefold() not in targets]
        if not value:
            return None
        words = dict.fromkeys([*names(OmegaConf.select(cfg, key)), *map(str, value)])
        text = f"[{','.join(map(_word, words))}]"
    else:
        text = str(value).lower() if isinstance(value, bool) else _word(str(value))
    if _PLAIN_WORD.fullmatch(text):
        return f"{key}={text}"
    # Shells act on brackets and spaces. Double quotes suit them all, unless the text has a $.
    if not re.search(r'[$`"!\\]', text):
        return f'"{key}={text}"'
    return shlex.quote(f"{key}={text}")


def _word(text: str) -> str:
    """Quote whatever Hydra would not give back as the same text."""
    plain = re.fullmatch(r"[A-Za-z_][A-Za-z0-9_.-]*|-?[1-9][0-9]*", text)
    if plain and text.lower() not in ("null", "true", "false", "inf", "nan"):
        return text
    return QuotedString(text, Quote.single).with_quotes()
