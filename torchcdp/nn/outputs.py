"""Reading the prediction in a mapping, such as the `ModelOutput` of a transformers model."""

from collections.abc import Mapping
from typing import Any

from torch import Tensor

from torchcdp.inputs.brief import brief

# Where the models of transformers put what they predict.
_PREDICTIONS = ("logits", "predicted_depth", "prediction_outputs", "regression_outputs")


def prediction_in(output: Any) -> Any:
    """The prediction that a mapping such as a `ModelOutput` holds; any other output as it is."""
    if not isinstance(output, Mapping):
        return output
    for key in _PREDICTIONS:
        if key in output:
            return output[key]
    raise TypeError(
        f"net returned a {type(output).__name__} with the keys {brief(list(output))}, but none of "
        f"{_PREDICTIONS}; return a tensor, or give a bare backbone to torchcdp.nn.Pretrained"
    )


def is_point(output: Any) -> bool:
    """Whether `output` is a mapping with one number for each label, and so no quantiles."""
    if not isinstance(output, Mapping) or not isinstance(value := prediction_in(output), Tensor):
        return False
    return "logits" not in output or value.ndim == 1 or value.shape[-1] == 1
