"""Running a function as a Hydra command whose warnings and errors take one line each."""

import os
import re
import sys
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import wraps
from pathlib import Path
from typing import Any

import hydra
from hydra.core.hydra_config import HydraConfig
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.errors import HydraException, InstantiationException, OverrideParseException
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

_FULL_ERROR = "HYDRA_FULL_ERROR"
_EXPECTED = (ValueError, TypeError, OSError, RuntimeError, ArithmeticError, HydraException)
_FREE_TEXT = re.compile(
    r"(data\.(?:path|target|group)|split\.time|output_dir|model|input|output|group)=([^'\"].*)"
)


def config_dir() -> Path:
    """The YAML files: inside the package in a wheel, beside it in a checkout."""
    package = Path(__file__).resolve().parents[1]
    return package / "configs" if (package / "configs").is_dir() else package.parent / "configs"


class _JobFailed(BaseException):
    """Carries an error past Hydra, which prints a line of its own for each `Exception`."""


def run_command(task: Callable[[DictConfig], Any], config: str) -> None:
    """Run `task` on the named file in `configs/`, with the command line's overrides."""

    @wraps(task)
    def job(cfg: DictConfig) -> Any:
        try:
            with _plain_warnings():
                return task(cfg)
        except Exception as error:
            if HydraConfig.get().mode == RunMode.MULTIRUN:
                raise  # The other jobs go on, and Hydra's line says which one failed.
            raise _JobFailed from error

    sys.argv[1:] = map(_quoted, sys.argv[1:])
    path = config_dir() / config
    hydra.main(str(path.parent), path.name, version_base="1.3")(job)()


@contextmanager
def plain_errors() -> Iterator[None]:
    """Turn an error into one line and exit status 1, unless Hydra's traceback is asked for."""
    if os.environ.get(_FULL_ERROR) == "1":
        yield
        return
    os.environ[_FULL_ERROR] = "1"  # Hydra then raises errors instead of printing them.
    try:
        yield
    except KeyboardInterrupt:
        print("interrupted", file=sys.stderr)
        sys.exit(130)
    except (Exception, _JobFailed) as error:
        print(f"error: {_describe(error)}", file=sys.stderr)
        sys.exit(1)
    finally:
        del os.environ[_FULL_ERROR]


def require(cfg: DictConfig) -> None:
    """Refuse a config that still has `???` in it."""
    if missing := sorted(OmegaConf.missing_keys(cfg)):
        raise ValueError(f"the command needs {' '.join(f'{key}=...' for key in missing)}")


def names(value: Any) -> list[str]:
    """Let `ids=a` stand for `ids=[a]`."""
    if value is None:
        return []
    return [str(value)] if isinstance(value, str | int | float) else [str(v) for v in value]


@contextmanager
def _plain_warnings() -> Iterator[None]:
    """Print each distinct warning once, without its place in the source."""
    seen = set()

    def show(message: Warning | str, *_: Any, **__: Any) -> None:
        if (text := " ".join(str(message).split())) not in seen:
            seen.add(text)
            print(f"warning: {text}", file=sys.stderr)

    with warnings.catch_warnings():
        warnings.showwarning = show
        yield


@contextmanager
def table_options(prefix: str) -> Iterator[None]:
    """Spell the options that the table reader's errors name as they are typed in a command."""
    try:
        yield
    except ValueError as error:
        options = "encoding|separator|header_line|decimal|day_first|missing|text"
        raise ValueError(re.sub(f"`({options})`", rf"`{prefix}\1`", str(error))) from error


def _quoted(argument: str) -> str:
    """Quote a path or a column name whose brackets or accents Hydra's grammar would refuse."""
    if match := _FREE_TEXT.fullmatch(argument):
        try:
            OverridesParser.create().parse_overrides([argument])
        except OverrideParseException:
            escaped = match[2].replace('"', '\\"')
            return f'{match[1]}="{escaped}"'
    return argument


def _describe(error: BaseException) -> str:
    while isinstance(error, _JobFailed | InstantiationException) and error.__cause__:
        error = error.__cause__
    text = str(error).split("Config search path:")[0]
    if isinstance(error, OverrideParseException):
        return (
            f"cannot read the argument {error.override!r}; write key=value, with inner quotes "
            "around a value that has brackets, commas or accents: \"key=['a (b)']\""
        )
    if match := re.match(r"Could not override '(.+?)'\.\s+To append", text):
        hint = " (it may need data=table)" if match[1].startswith("data.") else ""
        return f"there is no setting {match[1]!r}{hint}; --help lists the settings"
    if text.startswith("Ambiguous value"):
        return f"{text.splitlines()[0]}: add -m to sweep over it, or write a list as [a,b]"
    if "pass groups=" in text:  # Advice for Python, where the labels are passed themselves.
        return "the model was calibrated by group; name the input's group column with group=..."
    if isinstance(error, FileExistsError | NotADirectoryError):
        return f"cannot make the folder {error.filename}: a file is in the way"
    text = re.sub(r"\s*\n\s*", " ", text.strip())
    if isinstance(error, (*_EXPECTED, OmegaConfBaseException)):
        return text
    return f"{type(error).__name__}: {text} ({_FULL_ERROR}=1 shows the traceback)"
