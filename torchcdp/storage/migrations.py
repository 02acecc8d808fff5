"""Bringing the state of an earlier format version up to today's, with the same sets."""

from torch import Tensor, nn

from torchcdp.storage.checksums import Checksums, checksums
from torchcdp.storage.file import FORMAT_VERSION, pack, unpack

# Options, with the values that earlier versions implied.
_NEW_IN_3 = {"pooled": False, "period": None}


def upgrade(entries: dict[str, Tensor], prefix: str) -> None:
    """Rewrite one model's entries in place. A module inside it upgrades its own when it loads."""
    version = unpack(entries[f"{prefix}settings"]).get("format", 1)
    if version > FORMAT_VERSION:
        raise ValueError(f"the state has format version {version}; upgrade torchcdp to read it")
    if version == 1:
        _from_version_1(entries, prefix)
    if version <= 2:
        _from_version_2(entries, prefix)


def renew_checksums(saved: Checksums, network: nn.Module) -> Checksums:
    """Finish an upgrade once the network has loaded, which may have changed its buffers' form."""
    if saved.quick is not None or saved.full is None:
        return saved
    # Loading into a narrower type changes the parameters, and so voids the calibration.
    unchanged = set(checksums(list(network.parameters()))) <= set(saved.full)
    return Checksums.of(network) if unchanged else Checksums(None, None)


def _from_version_1(entries: dict[str, Tensor], prefix: str) -> None:
    settings = unpack(entries[f"{prefix}settings"])
    network = unpack(entries[f"{prefix}forecaster._extra_state"])
    quantiles, auto_k = settings.pop("quantiles"), settings.pop("auto_k")
    network["grid_shape"] = quantiles and [quantiles]
    settings |= {
        "k": "auto" if auto_k else settings["k"],
        "bounds": "auto",
        "step": "auto",
        "joint": False,
        "check_shift": True,
        "history": [],
        "choices": {"k": settings["k"] if auto_k and settings["k"] != "auto" else None},
        "schema": {"columns": network.pop("columns"), "label_key": None, "seen": None},
    }
    entries[f"{prefix}settings"] = pack(settings)
    entries[f"{prefix}forecaster._extra_state"] = pack(network)
    if f"{prefix}seal" not in entries:
        return

    seal = unpack(entries.pop(f"{prefix}seal"))
    tensors = [value for name, value in entries.items() if name.startswith(f"{prefix}forecaster.")]
    # A model that was trained after calibrate and then saved must stay refused.
    current = set(seal["weights"]) <= set(checksums([t for t in tensors if isinstance(t, Tensor)]))
    rule = {name: seal[name] for name in ("k", "alpha", "objective")}
    entries[f"{prefix}calibration"] = pack(
        {
            "rule": rule | {"levels": network["levels"], "supports": [{}], "tail": "distance"},
            "options": rule | {"bounds": "auto", "step": "auto", "joint": False},
            "grid_shape": [seal["quantiles"]],
            "checksums": {"full": seal["weights"] if current else None, "quick": None},
            "slack": 1e-4 if seal["weights"] else 0.0,
        }
    )


def _from_version_2(entries: dict[str, Tensor], prefix: str) -> None:
    settings = unpack(entries[f"{prefix}settings"])
    choices = settings["choices"]
    summaries, supports = choices.pop("summaries", None), choices.pop("supports", None)
    if summaries is not None:
        choices |= {"summary": list(zip(*summaries, strict=True)), "target": _target(supports)}
    entries[f"{prefix}settings"] = pack(settings | _NEW_IN_3)
    if f"{prefix}groups" in entries:
        names = unpack(entries[f"{prefix}groups"])
        entries[f"{prefix}groups"] = pack({"names": names, "codes": list(range(len(names)))})
    if f"{prefix}calibration" in entries:
        calibration = unpack(entries[f"{prefix}calibration"])
        calibration["options"] |= _NEW_IN_3
        calibration["rule"]["target"] = _target(calibration["rule"].pop("supports"))
        entries[f"{prefix}calibration"] = pack(calibration)


def _target(supports: list[dict]) -> dict:
    """Version 2 listed a space for each output, and gave it a slack even without a step."""
    spaces = [own if own.get("step") else own | {"slack": None} for own in supports]
    return {"spaces": spaces, "index": None}
