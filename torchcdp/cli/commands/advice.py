"""Advice that the library words for Python, put as overrides that can be pasted into a command."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from hydra.core.override_parser.types import Quote, QuotedString
from omegaconf import DictConfig, OmegaConf

from torchcdp.cli.arguments import for_shell, names
from torchcdp.cli.console import Listing, first_cause
from torchcdp.diagnostics.shift import ShiftWarning
from torchcdp.inputs.names import match_names
from torchcdp.inputs.notices import DataWarning
from torchcdp.tables.problems import ColumnProblems

_SECTIONS = ("", "data.", "split.", "model.")


class Adviser:
    """Words the warnings and errors of one job, whose config is `cfg`."""

    def __init__(self, cfg: DictConfig) -> None:
        self._cfg = cfg
        # An override replaces a whole list, so each one repeats the user's and the earlier ones.
        self._lists: dict[str, list[Any]] = {}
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
            overrides = [self._override(*item) for item in self._suited(message.override).items()]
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

    def _suited(self, override: dict[str, Any]) -> dict[str, Any]:
        """The options, with the targets named, and given no second role."""
        targets, override = names(OmegaConf.select(self._cfg, "data.target")), dict(override)
        for option in {"drop", "text"} & set(override):
            own = [name for name in override[option] if any(match_names(targets, [name]).values())]
            override[option] = [name for name in override[option] if name not in own]
            if option == "text":  # A target must stay numbers.
                override["coerce"] = override.get("coerce", []) + own
        if by_column := override.get("missing"):
            # Training knows a target only by its index, or as None.
            places: dict = {None: targets} | {i: [name] for i, name in enumerate(targets)}
            override["missing"] = [
                {name: words} for key, words in by_column.items() for name in places.get(key, [key])
            ]
        return override

    def _override(self, option: str, value: Any) -> str | None:
        if (key := self._key(option)) is None or value == []:
            return None
        if isinstance(value, list):
            given = OmegaConf.select(self._cfg, key)
            given = OmegaConf.to_container(given) if OmegaConf.is_config(given) else names(given)
            entries = self._lists.setdefault(key, given if isinstance(given, list) else [given])
            entries += [entry for entry in value if entry not in entries]
            value = entries
        return for_shell(f"{key}={_for_hydra(value)}")


def _for_hydra(value: Any) -> str:
    """Write a value in Hydra's grammar, quoting any text that it would not give back as it is."""
    if isinstance(value, bool):
        return str(value).lower()
    if isinstance(value, list):
        return f"[{','.join(map(_for_hydra, value))}]"
    if isinstance(value, dict):
        # A key cannot be quoted, so one that needs it goes into a pair.
        pairs = [(_for_hydra(key), _for_hydra(item)) for key, item in value.items()]
        return ",".join(f"[{k},{v}]" if k[0] == "'" else f"{{{k}:{v}}}" for k, v in pairs)
    plain = re.fullmatch(r"[A-Za-z_][A-Za-z0-9_.-]*|-?[1-9][0-9]*", text := str(value))
    if plain and text.lower() not in ("null", "true", "false", "inf", "nan"):
        return text
    return QuotedString(text, Quote.single).with_quotes()
