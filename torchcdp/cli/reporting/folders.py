"""A folder of results, in which a run replaces only what an earlier run wrote."""

import hashlib
import json
import os
import tempfile
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path

from omegaconf import OmegaConf

RUN_FILES = ("config.yaml", "metrics.json", "model.safetensors", "predictions.csv", "report.png")
SWEEP_FILES = ("summary.csv", "summary.png")
HYDRA_FILE = "multirun.yaml"  # Hydra writes a sweep's config here.

_RECORD = ".torchcdp-files"  # A line for each file written: its SHA-256 checksum and its name.


@contextmanager
def staged(folder: Path) -> Iterator[Path]:
    """Give a scratch folder, and move its files into `folder` only if the block succeeds."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(prefix=".partial-", dir=folder) as scratch:
            yield Path(scratch)
            for file in sorted(Path(scratch).iterdir()):
                os.replace(file, folder / file.name)
    except OSError as error:
        if ".partial-" not in str(error):
            raise
        # The user has never heard of the scratch folder.
        target = error.filename2 or f"into {folder}"
        raise OSError(f"cannot write {target}: {error.strerror or error}") from error


def check_replaceable(folder: Path, files: Sequence[str]) -> None:
    """Refuse a folder in which one of `files` was not written by a run, or was edited since."""
    ours = _written(folder)
    if others := [name for name in files if (folder / name).exists() and name not in ours]:
        raise ValueError(
            f"the run would replace {', '.join(others)} in {folder}, which torchcdp did not write "
            "or which changed since; move that away, or choose another output_dir"
        )


@contextmanager
def replacing(folder: Path, files: Sequence[str]) -> Iterator[Path]:
    """As `staged`, for the results `files`. Those that the block does not write are removed."""
    with staged(folder) as scratch:
        yield scratch
        check_replaceable(folder, files)
        _record(folder, scratch.iterdir())
        for name in files:
            if not (scratch / name).exists():
                (folder / name).unlink(missing_ok=True)


def _record(folder: Path, new: Iterable[Path]) -> None:
    """Note that the files `new` are a run's own in `folder`, beside those that already are."""
    lines = {*map(_line, new), *(_line(folder / name) for name in _written(folder))}
    (folder / _RECORD).write_text("".join(f"{line}\n" for line in sorted(lines)), "utf-8")


def _line(path: Path) -> str:
    with path.open("rb") as file:
        return f"{hashlib.file_digest(file, 'sha256').hexdigest()}  {path.name}"


def _written(folder: Path) -> set[str]:
    """The names of the results in `folder` that are still as a run wrote them."""
    present = {name for name in (*RUN_FILES, *SWEEP_FILES) if (folder / name).is_file()}
    swept = _is_our_sweep(folder / HYDRA_FILE)
    if (folder / _RECORD).is_file():
        lines = (folder / _RECORD).read_text("utf-8").splitlines()
        ours = {name for name in present if _line(folder / name) in lines}
    else:
        # The first release kept no record, so its results are known by their content.
        ours = present & set(RUN_FILES) if _is_unrecorded_run(folder) else set()
        ours |= present & set(SWEEP_FILES) if swept else set()
    return ours | {HYDRA_FILE} if swept else ours


def _is_our_sweep(config: Path) -> bool:
    return config.is_file() and b"torchcdp.cli.sweep.Summary" in config.read_bytes()


def _is_unrecorded_run(folder: Path) -> bool:
    with suppress(Exception):  # However a file fails to be read, it is not a run's.
        config = (folder / "config.yaml").read_text("utf-8")
        settings = OmegaConf.create(config)
        return (
            "validation_volume" in json.loads((folder / "metrics.json").read_text("utf-8"))
            and {"data", "model", "split", "output_dir"} <= set(settings)
            and OmegaConf.to_yaml(settings) == config  # No comments, nor a layout of the user's.
        )
    return False
