"""Running a function as a Hydra command."""

import argparse
import logging
import os
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import wraps
from pathlib import Path
from typing import Any

import hydra
from hydra.core.hydra_config import HydraConfig
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf

from torchcdp import __version__
from torchcdp.cli.arguments import as_typed
from torchcdp.cli.commands.advice import Adviser
from torchcdp.cli.console import Stop, plain_warnings, say


def config_dir() -> Path:
    """The YAML files: inside the package in a wheel, beside it in a checkout."""
    package = Path(__file__).resolve().parents[2]
    return package / "configs" if (package / "configs").is_dir() else package.parent / "configs"


def run_command(task: Callable[[DictConfig], Any], config: str) -> None:
    """Run `task` on the named file in `configs/`, with the command line's overrides."""
    if "--version" in sys.argv[1:]:  # Hydra would give its own.
        say(f"torchcdp {__version__}")
        return

    @wraps(task)
    def job(cfg: DictConfig) -> Any:
        adviser = Adviser(cfg)
        try:
            with plain_warnings(adviser.reworded), adviser.rewording_errors():
                return task(cfg)
        except Exception as error:
            if sweep_folder() is not None:
                raise  # The other jobs go on, and Hydra's line says which one failed.
            raise Stop from error

    _quiet_downloads()
    sweep = not {"-m", "--multirun", "hydra.mode=MULTIRUN"}.isdisjoint(sys.argv)
    sys.argv[1:] = [as_typed(argument, sweep) for argument in sys.argv[1:]]
    path = config_dir() / config
    with _help_unchecked():
        hydra.main(str(path.parent), path.name, version_base="1.3")(job)()


def _quiet_downloads() -> None:
    """Opening a pretrained model would log each request to the hub, and draw bars into a log."""
    for client in ("httpx", "httpx2"):
        logging.getLogger(client).setLevel(logging.WARNING)
    if not sys.stderr.isatty():
        os.environ.setdefault("HF_HUB_DISABLE_PROGRESS_BARS", "1")


@contextmanager
def _help_unchecked() -> Iterator[None]:
    """Python 3.14 refuses one of Hydra's help texts, and neither has a public way around it."""
    parser: Any = argparse.ArgumentParser
    parser._check_help = lambda *_: None  # Hides the method that the class inherits.
    try:
        yield
    finally:
        del parser._check_help


def sweep_folder() -> Path | None:
    """The folder of the sweep that this job belongs to, if it does."""
    config = HydraConfig.get()
    return Path(config.runtime.cwd, config.sweep.dir) if config.mode == RunMode.MULTIRUN else None


def require(cfg: DictConfig) -> None:
    """Refuse a config that still has `???` in it."""
    if missing := sorted(OmegaConf.missing_keys(cfg)):
        raise ValueError(f"the command needs {' '.join(f'{key}=...' for key in missing)}")
