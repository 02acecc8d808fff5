"""Opening a transformers model by name, and building it again from JSON alone."""

import copy
import importlib
import inspect
import json
import os
import sys
from typing import Any

import torch
from torch import nn

from torchcdp.inputs.brief import brief

# Through these keys of a configuration, transformers can fetch other models, kernels or code.
_REMOTE_KEYS = {
    *("auto_map", "attn_implementation", "experts_implementation", "quantization_config"),
    *("backbone", "use_pretrained_backbone", "use_timm_backbone"),
}
# Other arguments of peft's LoraConfig can import modules or read files.
_LORA_KEYS = {
    *("r", "lora_alpha", "lora_dropout", "use_rslora", "use_dora"),
    *("target_modules", "exclude_modules", "layers_to_transform", "layers_pattern"),
}


def require(library: str) -> Any:
    try:
        return importlib.import_module(library)
    except ImportError as error:
        raise ImportError(
            f'pretrained models need {library}: pip install "torchcdp[transformers]"'
        ) from error


def is_transformers_model(module: Any) -> bool:
    modeling = sys.modules.get("transformers.modeling_utils")
    return modeling is not None and isinstance(module, modeling.PreTrainedModel)


def open_model(name: str | os.PathLike[str], dtype: torch.dtype | str) -> Any:
    """The model in a folder or on the hub, without its task's head."""
    transformers, path = require("transformers"), os.path.expanduser(name)
    is_path = not isinstance(name, str) or path.startswith((".", os.sep))
    if (is_path or os.path.isdir(path)) and not os.path.isfile(os.path.join(path, "config.json")):
        raise FileNotFoundError(f"{path} is not a folder with a model's config.json")
    try:
        return transformers.AutoModel.from_pretrained(path, dtype=dtype, trust_remote_code=False)
    except ImportError:
        # Refuse a timm model now, and not once the user has installed timm.
        _local(transformers.PreTrainedConfig.get_config_dict(path)[0])
        raise
    except OSError as error:
        raise OSError(f"cannot open the pretrained model {path!r}: {_reason(error)}") from error


def describe(model: Any) -> dict[str, Any]:
    """The JSON from which `build_model` makes the same architecture."""
    if not is_transformers_model(model) or getattr(model, "peft_config", None):
        raise TypeError(
            "name must be a model's name, its folder, or a transformers model with no adapters "
            f"(merge them, or use lora=); got a {type(model).__name__}"
        )
    config = json.loads(model.config.to_json_string(use_diff=False))
    config["dtype"] = str(model.dtype).removeprefix("torch.")
    del config["transformers_version"]
    return _local(config)


def build_model(config: dict[str, Any]) -> Any:
    """A model with random parameters, made of the installed library's own classes."""
    transformers = require("transformers")
    with torch.random.fork_rng([]):
        settings = transformers.AutoConfig.for_model(**_local(config))
        return transformers.AutoModel.from_config(settings, trust_remote_code=False)


def encoder_of(model: Any) -> Any:
    """The part of a model that gives hidden states, less a decoder and a trained pooling layer."""
    model = model.base_model
    inner: Any = getattr(model, "encoder", None)
    # In most models `encoder` is only the stack of layers, which takes no tokens.
    if is_transformers_model(inner) and "input_ids" in inspect.signature(inner.forward).parameters:
        model = inner
    if isinstance(pooler := getattr(model, "pooler", None), nn.Module) and [*pooler.parameters()]:
        # Checkpoints differ in whether they have one. The copy leaves a user's model as it is.
        model = copy.copy(model)
        model._modules = {**model._modules, "pooler": nn.Identity()}
    return model


def lora_options(lora: int | dict[str, Any]) -> dict[str, Any]:
    options: Any = {"r": lora} if type(lora) is int else lora
    if not hasattr(options, "keys") or not options.keys() <= _LORA_KEYS:
        raise ValueError(
            f"lora must be a rank or a dict of {sorted(_LORA_KEYS)}, got {brief(lora)}"
        )
    options = {"r": 8, "target_modules": "all-linear", **options}
    return json.loads(json.dumps({"lora_alpha": 2 * options["r"], **options}, default=list))


def add_lora(model: Any, options: dict[str, Any]) -> None:
    """Freeze the model, and give its layers trainable low-rank adapters."""
    peft = require("peft")
    try:
        peft.get_peft_model(model, peft.LoraConfig(**lora_options(options)))
    except ValueError as error:
        raise ValueError(
            f"lora cannot adapt this model; name its layers in target_modules. {error}"
        ) from error


def _local(config: Any) -> Any:
    """A configuration without all that could make transformers reach for the network."""
    if not isinstance(config, dict):
        return config
    if str(config.get("model_type")).startswith("timm"):
        raise ValueError(
            "a timm model cannot be rebuilt from a file safely; put it in a module of your own, "
            "and pass it to fit as backbone="
        )
    return {
        key: _local(value)
        for key, value in config.items()
        if key not in _REMOTE_KEYS and not key.startswith("_")
    }


def _reason(error: BaseException) -> str:
    errors = require("huggingface_hub.errors")
    cause: BaseException | None = error
    while cause is not None:
        if isinstance(cause, errors.GatedRepoError):
            return "its owner restricts access; accept the terms on the hub, and log in"
        if isinstance(cause, errors.RepositoryNotFoundError | errors.HFValidationError):
            return "no folder has that name, and no model on the hub; a private one needs a login"
        if isinstance(cause, errors.LocalEntryNotFoundError | errors.OfflineModeIsEnabled):
            return "it is not in the cache, and the hub cannot be reached; check the connection"
        cause = cause.__cause__ or cause.__context__
    return str(error)
