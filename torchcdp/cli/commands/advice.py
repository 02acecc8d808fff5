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
from torchcdp.diagnostics.shift import ShiftWarning
from torchcdp.inputs.notices import DataWarning
from torchcdp.tables.problems import ColumnProblems

_SECTIONS = ("", "data.", "split.", "model.")


class Adviser:
    """Words the warnings and errors of one job, whose config is `cfg`."""

    def __init__(self, cfg: DictConfig) -> None:
        self._cfg = cfg
        # An override replaces a whole list, so each one repeats the user's and the earlier ones.
        self._lists: dict[str, list[str]] = {}
        self._worded: dict[str, str] = {}

    def reworded(self, message: Any) -> str:
        """The text of a warning or an error, with its options named as the config names them."""
        text = message.report if isinstance(message, ColumnProblems) else str(message)
        if text not in self._worded:
            named = re.sub(r"`(\w+)(?=[`=])", lambda m: f"`{self._key(m[1]) or m[1]}", text)
            self._worded[text] = self._with_override(named, message)
        return self._worded[text]

    @contextmanager
    def rewording_errors(self) -> Iterator[None]:
        try:
            yield
        except Exception as error:
            cause = first_cause(error)
            if isinstance(cause, ValueError) and (text := self.reworded(cause)) != str(cause):
                raise (Listing if isinstance(cause, ColumnProblems) else ValueError)(
                    text
                ) from error
            raise

    def _with_override(self, text: str, message: Any) -> str:
        if isinstance(message, ShiftWarning) and (key := self._key("check_shift")):
            return f"{text}; {key}=false turns this check off"
        if isinstance(message, ColumnProblems | DataWarning):
            overrides = [self._override(*item) for item in message.override.items()]
            if line := " ".join(filter(None, overrides)):
                gap = "\n" if "\n" in text else ". "
                return f"{text.rstrip('.')}{gap}To settle this, run again with: {line}"
        return text

    def _key(self, option: str) -> str | None:
        """Where an option of the library sits in the config."""
        for section in _SECTIONS:
            node = self._cfg.get(section[:-1]) if section else self._cfg
            if isinstance(node, DictConfig) and option in list(node):
                return section + option
        return None

    def _override(self, option: str, value: Any) -> str | None:
        if (key := self._key(option)) is None:
            return None
        if not isinstance(value, list):
            text = str(value).lower() if isinstance(value, bool) else _for_hydra(str(value))
            return _for_shell(f"{key}={text}")
        if option in ("drop", "text"):  # A target can have no second role.
            targets = names(OmegaConf.select(self._cfg, "data.target"))
            value = [name for name in value if name.casefold() not in map(str.casefold, targets)]
        if not value:
            return None
        words = self._lists.setdefault(key, names(OmegaConf.select(self._cfg, key)))
        words += [word for word in map(str, value) if word not in words]
        return _for_shell(f"{key}=[{','.join(map(_for_hydra, words))}]")


def _for_hydra(text: str) -> str:
    """Quote whatever Hydra would not give back as the same text."""
    plain = re.fullmatch(r"[A-Za-z_][A-Za-z0-9_.-]*|-?[1-9][0-9]*", text)
    if plain and text.lower() not in ("null", "true", "false", "inf", "nan"):
        return text
    return QuotedString(text, Quote.single).with_quotes()


def _for_shell(argument: str) -> str:
    """Double quotes suit every shell, Windows' too, unless the text has a sign that they expand."""
    if shlex.quote(argument) == argument or re.search(r'[$`"!\\]', argument):
        return shlex.quote(argument)
    return f'"{argument}"'
