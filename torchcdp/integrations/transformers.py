"""Training under `transformers.Trainer`."""

from typing import Any

from torch import Tensor, nn

from torchcdp.inputs.checks import as_labels
from torchcdp.inputs.types import Values
from torchcdp.model import ConformalRegressor
from torchcdp.nn.contract import find_heads

__all__ = ["TrainerModel"]


class TrainerModel(nn.Module):
    """A model in the form that `transformers.Trainer` expects: named inputs in, a loss out.

    Training it trains `model` in place. Afterwards, call `model.calibrate`.

    Args:
        model: A `ConformalRegressor` with a network, such as `torchcdp.nn.Pretrained`.
        labels: The training labels `(n,)` or `(n, H)`, from which its head takes its scale.

    Raises:
        ValueError: If the model has no network, or the labels do not fit its head.

    >>> import torch
    >>> from torchcdp.nn import MixtureHead
    >>> wrapper = TrainerModel(ConformalRegressor(MixtureHead(2)), [1.0, 2.0, 4.0])
    >>> list(wrapper(x=torch.zeros(3, 2), labels=torch.ones(3)))
    ['loss']
    """

    accepts_loss_kwargs = False  # So Trainer itself averages the losses that it accumulates.

    def __init__(self, model: ConformalRegressor, labels: Values) -> None:
        super().__init__()
        if model.net is None:
            raise ValueError("Trainer needs a model with net=; the default network has only fit")
        self.model = model
        for head in find_heads(model):
            head.adapt(as_labels(labels, "labels"))

    def forward(
        self,
        labels: Tensor,
        x: Any = None,
        input_ids: Tensor | None = None,
        attention_mask: Tensor | None = None,
        token_type_ids: Tensor | None = None,
        pixel_values: Tensor | None = None,
        **inputs: Any,
    ) -> dict[str, Tensor]:
        """The mean `"loss"` of one batch.

        Args:
            labels: `(B,)` or `(B, H)`.
            x: What the network takes. Without it, the network gets the others as a mapping.
            input_ids, attention_mask, token_type_ids, pixel_values: A processor's output.
            inputs: Any other columns. Trainer drops them unless `remove_unused_columns=False`.
        """
        inputs |= {"input_ids": input_ids, "attention_mask": attention_mask}
        inputs |= {"token_type_ids": token_type_ids, "pixel_values": pixel_values}
        given = {name: value for name, value in inputs.items() if value is not None}
        return {"loss": self.model.loss(given if x is None else x, labels)}
