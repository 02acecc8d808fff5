"""Another library's trained model as a network."""

import copy
import math
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import Any, Protocol, Self

import numpy as np
import torch
from torch import Tensor, nn

from torchcdp.inputs.checks import as_real, check_lengths
from torchcdp.inputs.errors import RowError
from torchcdp.inputs.nests import RowList, row_counts
from torchcdp.nn.adapters import FromPoint
from torchcdp.nn.network import Network
from torchcdp.tabular.network import TabularNet
from torchcdp.tabular.probe import Probe
from torchcdp.tabular.side_features import SideFeatures


class Predicts(Protocol):
    def predict(self, x: Any, /) -> Any: ...


class Trained(Network):
    """Any object with `predict`, of which nothing else is used. It is never copied or saved.

    `cast` runs the object on the user's rows. Until `fit`, the layers get its predictions and
    give a grid of no width. After, they are the default network, on a matrix of the `features`
    and then the predictions.
    """

    kind = "trained"
    frame_use = "raw"

    def __init__(
        self,
        model: Predicts,
        features: SideFeatures | None = None,
        layers: TabularNet | None = None,
    ) -> None:
        super().__init__()
        if isinstance(model, type) or not callable(getattr(model, "predict", None)):
            got = f"the class {model.__name__}" if isinstance(model, type) else type(model).__name__
            raise TypeError(
                f"net must be a torch.nn.Module or None, or have a predict method; got {got}"
            )
        self.model, self.features = model, features
        self.layers: nn.Module = FromPoint() if layers is None else layers
        self._probe: Probe | None = None
        self._wants_probe = False

    @property
    def config(self) -> dict[str, Any]:  # type: ignore[override]
        return {
            "class": type(self.model).__name__,
            "features": None if self.features is None else self.features.to_json(),
            "layers": getattr(self.layers, "config", None),
            "probe": None if self._probe is None else self._probe.saved,
        }

    @classmethod
    def from_config(cls, config: dict[str, Any], given: nn.Module | None) -> Self:
        if not isinstance(given, Trained):
            raise ValueError(
                f"the model was saved around a trained {config['class']}, which its file does not "
                "hold; pass that object as net"
            )
        features = config["features"] and SideFeatures.from_json(config["features"])
        net = cls(given.model, features, config["layers"] and TabularNet(**config["layers"]))
        net._probe = config["probe"] and Probe(config["probe"])
        if difference := net._difference():
            raise ValueError(
                f"net is not the {config['class']} that the model was saved around: {difference}"
            )
        return net

    def for_fit(self, x: Any, y: Tensor | None) -> Self:
        """A new network around the object, to be fitted on rows like x and their labels y."""
        net = type(self)(self.model, SideFeatures.infer(x))
        net._probe = Probe.of(net._predict, x)
        return net

    def held_out_predictions(
        self, x: Any, y: Tensor, subjects: Tensor | None, seed: int
    ) -> Tensor | None:
        """What stands in for the object's predictions, if it has trained on the rows of `fit`."""
        return None

    @contextmanager
    def calibrating(self) -> Iterator[None]:
        """Accept the object as it is now, and remember it by the first batch of rows inside."""
        before, self._probe, self._wants_probe = self._probe, None, True
        try:
            yield
        except BaseException:
            self._probe = before
            raise
        finally:
            if self._wants_probe:  # The object did not run, as for precomputed grids.
                self._probe, self._wants_probe = before, False

    def batch_size(self, device: torch.device) -> int:
        return 2**14

    def cast(self, x: Any) -> Tensor:
        if torch.compiler.is_exporting():
            raise TypeError(
                f"a {type(self.model).__name__} is not a torch module, so cannot export"
            )
        if torch.compiler.is_compiling():
            return torch.compiler.disable(self._inputs)(x)
        return self._inputs(x)

    def forward(self, inputs: Tensor) -> Tensor:
        return self.layers(inputs)

    def extra_repr(self) -> str:
        return type(self.model).__name__

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        memo[id(self.model)] = self.model
        twin = memo[id(self)] = object.__new__(type(self))
        twin.__dict__.update(copy.deepcopy(self.__dict__, memo))
        return twin

    def _inputs(self, x: Any) -> Tensor:
        if difference := self._difference():
            raise RuntimeError(f"net changed after calibrate or fit: {difference}; calibrate again")
        # Features first, since some objects change their input.
        features = None if self.features is None else self.features(x)
        if row_counts(x) == [0] and self._probe is not None:  # Most objects refuse no rows.
            predictions = np.array(self._probe.saved["predictions"])[:0]
        else:
            predictions = self._predict(list(x) if isinstance(x, RowList) else x)
        if self._wants_probe:
            self._probe, self._wants_probe = Probe.of(self._predict, x), False
        if features is not None:
            check_lengths(len(features), len(predictions), "the result of net.predict")
            outputs = math.prod(predictions.shape[1:])
            predictions = np.hstack([features, predictions.reshape(len(features), outputs)])
        return torch.from_numpy(predictions)

    def _predict(self, x: Any) -> np.ndarray:
        """Finite float64 predictions, `(B,)` or `(B, H)`."""
        given = as_real(self.model.predict(x), "the result of net.predict")
        result = np.array(given.numpy(force=True), np.float64)
        if not result.ndim:
            raise ValueError("net.predict must give a number for each row, got one number in all")
        if len(bad := np.argwhere(~np.isfinite(result))):
            value = result[tuple(bad[0])]
            raise RowError(
                "net.predict must be finite, but for row ", int(bad[0, 0]), f" is {value}"
            )
        return result[:, 0] if result.shape[1:] == (1,) else result

    def _difference(self) -> str | None:
        return None if self._probe is None else self._probe.difference(self._predict)


def as_module(net: nn.Module | Predicts | None) -> nn.Module | None:
    """What a user gave as `net`, as a module."""
    return net if net is None or isinstance(net, nn.Module) else Trained(net)


def calibrating(net: nn.Module | None, appends: bool) -> AbstractContextManager[None]:
    """The context for `calibrate`, which accepts a refitted object unless it adds to old scores."""
    return net.calibrating() if isinstance(net, Trained) and not appends else nullcontext()
