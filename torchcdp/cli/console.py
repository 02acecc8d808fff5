"""What a command prints: text that cannot fail a run, and warnings and errors of one line each."""

import os
import re
import sys
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any, TextIO

from hydra.errors import HydraException, InstantiationException, OverrideParseException
from omegaconf.errors import OmegaConfBaseException

from torchcdp.inputs.errors import MissingGroupsError

_FULL_ERROR = "HYDRA_FULL_ERROR"
_EXPECTED = (ValueError, TypeError, OSError, RuntimeError, ArithmeticError, ImportError)


class Stop(BaseException):
    """Carries an error past Hydra, which reports each `Exception` in its own way."""


class Listing(ValueError):
    """Several mistakes, which keep a line each."""


def say(text: str, stream: TextIO | None = None) -> None:
    """Print, whatever the stream's encoding, and even if nobody reads it any more."""
    stream = stream or sys.stdout
    encoding = getattr(stream, "encoding", None) or "utf-8"
    try:
        print(text.encode(encoding, "backslashreplace").decode(encoding), file=stream, flush=True)
    except OSError:
        # Python flushes the stream again as it exits, and would then fail after all.
        with suppress(OSError), open(os.devnull, "w") as nowhere:
            os.dup2(nowhere.fileno(), stream.fileno())


@contextmanager
def plain_warnings(reword: Callable[[Any], str] = str) -> Iterator[None]:
    """Print each warning once, without its place in the source."""
    seen = set()

    def show(message: Warning | str, *_: Any, **__: Any) -> None:
        text = " ".join(reword(message).split())
        # From one chunk of rows to the next, a warning changes only in its counts and shares.
        gist = re.sub(r"[\d,.]+(?= ?(%|rows?\b|of\b))", "", text)
        if gist not in seen:
            seen.add(gist)
            say(f"warning: {text}", sys.stderr)

    with warnings.catch_warnings():
        warnings.showwarning = show
        yield


@contextmanager
def plain_errors() -> Iterator[None]:
    """Turn an error into one line and exit status 1, unless Hydra's traceback is asked for."""
    if os.environ.get(_FULL_ERROR) == "1":
        yield
        return
    os.environ[_FULL_ERROR] = "1"  # Hydra then raises errors instead of printing them.
    try:
        yield
    except KeyboardInterrupt as interrupt:
        say("; ".join(["interrupted", *getattr(interrupt, "__notes__", [])]), sys.stderr)
        sys.exit(130)
    except (Exception, Stop) as error:
        say(f"error: {_describe(error)}", sys.stderr)
        sys.exit(1)
    finally:
        del os.environ[_FULL_ERROR]


@contextmanager
def optional_picture(picture: str) -> Iterator[None]:
    """Let a failure to draw cost the picture alone."""
    try:
        yield
    except Exception as error:
        say(f"warning: {picture} could not be drawn: {_describe(error)}", sys.stderr)


def first_cause(error: BaseException) -> BaseException:
    """The error that Hydra or `Stop` has wrapped."""
    while isinstance(error, Stop | InstantiationException) and error.__cause__:
        error = error.__cause__
    return error


def _describe(error: BaseException) -> str:
    error = first_cause(error)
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
    if isinstance(error, MissingGroupsError):  # In Python, the labels are passed themselves.
        return "the model was calibrated by group; name the input's group column with group=..."
    if isinstance(error, FileExistsError | NotADirectoryError):
        return f"cannot make the folder {error.filename}: a file is in the way"
    if not isinstance(error, Listing):
        text = re.sub(r"\s*\n\s*", " ", text.strip())
    if isinstance(error, (*_EXPECTED, HydraException, OmegaConfBaseException)):
        return text
    return f"{type(error).__name__}: {text} ({_FULL_ERROR}=1 shows the traceback)"
