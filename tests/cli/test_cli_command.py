import argparse
import io
import os
import sys
import warnings

import pytest
import torch
from hydra.core.override_parser.overrides_parser import OverridesParser

import torchcdp
from torchcdp.cli.arguments import as_typed
from torchcdp.cli.commands import calibrate, predict, train
from torchcdp.cli.console import plain_warnings, say
from torchcdp.cli.processes import choose_device


def parsed(argument, sweep=False):
    return OverridesParser.create().parse_override(as_typed(argument, sweep))


@pytest.mark.parametrize(
    "path",
    [
        r"\\server\share\a.csv",
        r"\\?\C:\data\a.csv",
        r"C:\Users\Zoë\my data\(old)\a, b.csv",
        r"C:\data\[2024]",
        "C:\\out\\",
        "\\\\server\\share\\",
        'a "b" (c).csv',
    ],
)
def test_a_path_stays_as_typed(path):
    for key in ("data.path", "output_dir", "input"):
        assert parsed(f"{key}={path}").value() == path


@pytest.mark.parametrize(
    ("typed", "meant"),
    [
        (r"my\ file\(1\).csv", "my file(1).csv"),
        (r"\\\\server\\share\\a.csv", r"\\server\share\a.csv"),
        (r"'\\server\share\a.csv'", r"\\server\share\a.csv"),
        ("null", None),
        ("[Area (m²), 'b c']", ["Area (m²)", "b c"]),
    ],
)
def test_hydras_own_escapes_quotes_and_lists_keep_their_meaning(typed, meant):
    assert parsed(f"data.target={typed}").value() == meant


def test_a_sweep_over_windows_paths():
    choices = parsed(r"data.path=\\a\b.csv,C:\c.csv", sweep=True).sweep_iterator()
    assert [choice.text for choice in choices] == [r"\\a\b.csv", r"C:\c.csv"]


@pytest.fixture
def argparse_of_python_3_14(monkeypatch):
    """From 3.14, `add_argument` ends in `_check_help`, which looks for a % in the help."""
    if sys.version_info >= (3, 14):
        return
    container = argparse._ActionsContainer
    add_argument = container.add_argument

    def check_help(self, action):
        if not isinstance(action.help, str | None):
            raise ValueError("badly formed help string")

    def add_and_check(self, *args, **kwargs):
        action = add_argument(self, *args, **kwargs)
        self._check_help(action)
        return action

    monkeypatch.setattr(container, "_check_help", check_help, raising=False)
    monkeypatch.setattr(container, "add_argument", add_and_check)


@pytest.mark.parametrize("command", [train, predict, calibrate])
def test_help_under_python_3_14(argparse_of_python_3_14, command, monkeypatch, capsys):
    monkeypatch.setattr(sys, "argv", ["command", "--help"])
    with pytest.raises(SystemExit, match="0"):
        command.main()
    assert "device: auto" in capsys.readouterr().out
    with pytest.raises(ValueError, match="badly formed"):  # Other parsers are checked again.
        argparse.ArgumentParser().add_argument("-x", help=object())


@pytest.mark.parametrize("command", [train, predict, calibrate])
def test_the_version_is_the_packages(command, monkeypatch, capsys):
    monkeypatch.setattr(sys, "argv", ["command", "--version"])
    command.main()
    assert capsys.readouterr().out == f"torchcdp {torchcdp.__version__}\n"


def test_printing_survives_a_narrow_encoding_and_a_closed_pipe():
    log = io.TextIOWrapper(io.BytesIO(), "cp1252")
    say("Łódź", log)
    assert log.buffer.getvalue().decode("cp1252").strip() == r"\u0141ód\u017a"

    reader, writer = os.pipe()
    os.close(reader)
    with open(writer, "w") as pipe:
        say("nobody reads this", pipe)


def test_a_warning_that_changes_only_in_its_counts_is_printed_once(capsys):
    with plain_warnings():
        for text in ("3 rows lack 'x1'", "1,200 rows lack 'x1'", "3 rows lack 'x2'"):
            warnings.warn(text, stacklevel=1)
    assert capsys.readouterr().err == "warning: 3 rows lack 'x1'\nwarning: 3 rows lack 'x2'\n"


def test_each_process_of_a_machine_gets_its_own_gpu(monkeypatch):
    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 2)
    monkeypatch.setenv("LOCAL_RANK", "0")
    assert choose_device("cuda:1") == torch.device("cuda:1")
    monkeypatch.setenv("LOCAL_WORLD_SIZE", "2")
    for rank in (0, 1):
        monkeypatch.setenv("LOCAL_RANK", str(rank))
        assert choose_device("auto") == torch.device("cuda", rank)
        with pytest.raises(ValueError, match="on one GPU"):
            choose_device("cuda:1")


def test_mps_is_taken_where_it_exists(monkeypatch):
    monkeypatch.setattr(torch.backends.mps, "is_available", lambda: True)
    assert choose_device("mps") == torch.device("mps")
    monkeypatch.setattr(torch.backends.mps, "is_available", lambda: False)
    with pytest.raises(ValueError, match="no Apple GPU"):
        choose_device("mps")
