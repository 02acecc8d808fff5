"""The saved format: one safetensors file, with no pickle and no class names."""

import hashlib
import json
import os
import uuid
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

FORMAT_VERSION = 3

_LOADERS = {
    "model": "torchcdp.load",
    "cross": "torchcdp.CrossConformalRegressor.load",
    "online": "torchcdp.OnlineCalibrator.load",
    "checkpoint": "fit(checkpoint=...)",
}


def pack(value: Any) -> Tensor:
    """Plain values as a tensor of JSON bytes, which fits in a state dict."""
    return torch.frombuffer(bytearray(json.dumps(value).encode()), dtype=torch.uint8)


def unpack(tensor: Tensor) -> Any:
    return json.loads(tensor.numpy(force=True).tobytes())


def write(path: str | os.PathLike, kind: str, state: Mapping[str, Any]) -> None:
    """Write the file under another name first, so that a failure leaves an earlier one whole."""
    tensors, storages = {}, set()
    for name, value in state.items():
        if not isinstance(value, Tensor):
            raise TypeError(f"only tensors can be saved, but {name} is a {type(value).__name__}")
        tensor = value.detach().cpu().contiguous()
        storage = tensor.untyped_storage()
        # safetensors refuses tied weights and views. Others go uncopied, as they may be huge.
        is_shared = storage.data_ptr() in storages or storage.nbytes() != tensor.nbytes
        tensors[name] = tensor.clone() if is_shared else tensor
        storages.add(storage.data_ptr())
    header = {"format": "torchcdp", "format_version": str(FORMAT_VERSION), "kind": kind}
    _replace(Path(path).expanduser(), tensors, {**header, "sha256": _checksum(tensors)})


def read(path: str | os.PathLike, kind: str) -> dict[str, Tensor]:
    """Check a file of this kind and return its tensors."""
    with _opened(path) as (file, header):
        if header["kind"] != kind:
            raise ValueError(f"{path} opens with {_LOADERS[header['kind']]}, not {_LOADERS[kind]}")
        # Copies, so that nothing depends on the mapped file staying as it is.
        tensors = {name: file.get_tensor(name).clone() for name in file.keys()}  # noqa: SIM118
    if header.get("sha256") != _checksum(tensors, int(header["format_version"])):
        raise ValueError(f"{path} is damaged: its contents do not match their checksum")
    return tensors


def kind_of(path: str | os.PathLike) -> str:
    with _opened(path) as (_, header):
        return header["kind"]


def read_metadata(path: str | os.PathLike) -> dict[str, Any]:
    """The user's `metadata` in a saved model, without building its network."""
    return unpack(read(path, kind_of(path))["settings"])["metadata"]


def _replace(path: Path, tensors: dict[str, Tensor], header: dict[str, str]) -> None:
    from safetensors import SafetensorError
    from safetensors.torch import save_file

    draft = path.with_name(f".{path.name}.{uuid.uuid4().hex}.tmp")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        draft.touch(exist_ok=False)
        mode = draft.stat().st_mode  # safetensors may put a private file in its place.
        save_file(tensors, draft, header)
        draft.chmod(mode)
        with draft.open("r+b") as file:
            os.fsync(file.fileno())
        os.replace(draft, path)
    except OSError as error:
        # The original names the draft, of which the user has never heard.
        raise OSError(error.errno, error.strerror or str(error), str(path)) from None
    except SafetensorError as error:
        raise OSError(f"{path} could not be written: {error}") from None
    finally:
        with suppress(OSError):
            draft.unlink()


@contextmanager
def _opened(path: str | os.PathLike) -> Iterator[tuple[Any, dict[str, str]]]:
    """The open file and its checked header."""
    from safetensors import SafetensorError, safe_open

    path = Path(path).expanduser()
    if not path.is_file():
        raise FileNotFoundError(f"there is no model file at {path}")
    try:
        with safe_open(path, framework="pt") as file:
            header = file.metadata() or {}
            _check_header(path, header)
            yield file, header
    except SafetensorError as error:
        raise ValueError(
            f"{path} is truncated, or is not a safetensors file from torchcdp ({error})"
        ) from None


def _check_header(path: Path, header: dict[str, str]) -> None:
    if header.get("format") != "torchcdp":
        raise ValueError(f"{path} is a safetensors file, but not a model saved by torchcdp")
    version = header.get("format_version", "")
    if version.isdecimal() and int(version) > FORMAT_VERSION:
        raise ValueError(
            f"{path} has format version {version}, newer than this torchcdp reads "
            f"({FORMAT_VERSION}); upgrade torchcdp"
        )
    if version not in map(str, range(1, FORMAT_VERSION + 1)) or header.get("kind") not in _LOADERS:
        raise ValueError(f"{path} is damaged: its header is not that of any format version")


def _checksum(tensors: Mapping[str, Tensor], version: int = FORMAT_VERSION) -> str:
    digest = hashlib.sha256()
    for name, tensor in sorted(tensors.items()):
        digest.update(name.encode())
        if version > 1:  # One letter in the file's header turns floats into integers.
            digest.update(f"{tensor.dtype}{list(tensor.shape)}".encode())
        if tensor.numel():
            digest.update(np.asarray(tensor.reshape(-1).view(torch.uint8)).data)
    return digest.hexdigest()
