"""What a `ConformalRegressor` adds to its state dict."""

from dataclasses import replace
from typing import TYPE_CHECKING, Any

from torchcdp.diagnostics.shift import Seen
from torchcdp.inputs.schema import Schema
from torchcdp.model.calibration import Calibration
from torchcdp.model.choices import Choices
from torchcdp.storage.migrations import renew_checksums

if TYPE_CHECKING:
    from torchcdp.model.regressor import ConformalRegressor

# Attributes that are saved as they are, beside the options. The names are part of the format.
_PLAIN = ("validation_volume", "metadata", "history")


def to_record(model: "ConformalRegressor") -> dict[str, Any]:
    settings = model.options | {name: getattr(model, name) for name in _PLAIN}
    settings["choices"] = model.choices.to_json()
    settings["schema"] = model.schema.to_json() | {"seen": model.seen.to_json()}
    record = {} if model.calibration is None else model.calibration.to_record()
    return record | {"settings": settings}


def load_record(model: "ConformalRegressor", record: dict[str, Any]) -> None:
    settings = record["settings"]
    for name in (*model.options, *_PLAIN):
        setattr(model, name, settings[name])
    model.choices = Choices.from_json(settings["choices"])
    model.schema = Schema.from_json(settings["schema"])
    model.seen = Seen.from_json(settings["schema"]["seen"], model.schema.encoding)
    model.calibration = record["calibration"] and Calibration.from_record(record)


def finish_loading(model: "ConformalRegressor", _: Any) -> None:
    """Runs once the network has loaded too."""
    if (calibration := model.calibration) is not None and calibration.checksums.quick is None:
        checksums = renew_checksums(calibration.checksums, model.forecaster)
        model.calibration = replace(calibration, checksums=checksums)
