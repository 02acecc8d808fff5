"""A model's options: attributes that are checked whenever they are set."""

import operator
from collections.abc import Callable
from typing import Any, Generic, TypeVar

from torchcdp.inputs.checks import check_k
from torchcdp.rules.targets import choose_target

_Value = TypeVar("_Value")


class Option(Generic[_Value]):
    """An attribute that its model keeps in `options`, as the user gave it, and saves from there.

    `check(value, name)` refuses a bad value, or returns it in plain form. An option that
    `shapes_sets` cannot change without a new calibration. `"auto"` reads as what `fit` chose.
    """

    def __init__(self, check: Callable[[Any, str], _Value], shapes_sets: bool = True) -> None:
        self.check, self.shapes_sets = check, shapes_sets

    def __set_name__(self, owner: Any, name: str) -> None:
        self.name = name
        if self.shapes_sets:
            owner.set_options = *getattr(owner, "set_options", ()), name

    def __get__(self, model: Any, owner: type | None = None) -> _Value:
        return self if model is None else model.choices.settled(self.name, model.options)  # type: ignore[return-value]

    def __set__(self, model: Any, value: Any) -> None:
        # A new dict, so that a shallow copy of the model keeps its own.
        model.options = model.options | {self.name: self.check(value, self.name)}


class NetworkOption(Option[_Value]):
    """An option that the model's forecaster needs too, under the same name."""

    def __set__(self, model: Any, value: Any) -> None:
        super().__set__(model, value)
        setattr(model.forecaster, self.name, model.options[self.name])


def check_k_or_auto(k: Any, name: str) -> Any:
    return k if isinstance(k, str) and k == "auto" else check_k(k)


def check_seed(seed: Any, name: str) -> int:
    try:
        return operator.index(seed)
    except TypeError:
        raise TypeError(f"{name} must be a whole number, got {type(seed).__name__}") from None


def check_together(options: dict[str, Any]) -> None:
    if options["joint"] and options["pooled"]:
        raise ValueError(
            "joint=True promises all of a row's labels at once, and pooled=True a share of them: "
            "choose one"
        )
    if options.get("period") is not None:
        # A circle refuses bounds, and a step that does not divide it: say so before any training.
        lists = [options[name] for name in ("bounds", "step") if isinstance(options[name], list)]
        choose_target(options, max(map(len, lists), default=1))
