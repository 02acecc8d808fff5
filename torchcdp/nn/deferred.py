"""A head's grid that is worked out only if the network goes on to use it.

A grid costs several times its loss, and an image's grids may not fit in memory at once.
"""

from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import dataclass
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torchcdp.inputs.devices import for_float64
from torchcdp.inputs.traced import require

_CONVERSIONS = "to type_as contiguous clone cpu cuda double float half bfloat16".split()  # noqa: SIM905
_ARITHMETIC = ("add", "sub", "mul", "truediv", "floordiv", "mod", "pow")
_WRITING = ("__setitem__", *(f"__i{name}__" for name in _ARITHMETIC))
_READING = "neg pos abs eq ne lt le gt ge matmul rmatmul getitem len iter array bool".split()  # noqa: SIM905
_UNSEEN_CHANGE = (
    "net changes its head's grid in place, through a view or a function, which a compiled loss "
    "cannot follow; assign the result instead, as in grid[:, 0] = grid[:, 0].clamp(min=0)"
)


@dataclass(eq=False, slots=True)  # DDP and FSDP find the tensors in a dataclass.
class Deferred:
    """Stands for `head`'s grid of `raw`.

    A conversion or a copy stays deferred. Any other use works the grid out, once, and acts on
    that tensor, so the network computes just what it would with no deferring.
    """

    head: Any
    raw: Tensor
    grad_enabled: bool  # when the head ran; the first use may be under `no_grad`
    casts: tuple[Tensor, ...] = ()  # an empty tensor of each type and device that it went through
    value: Tensor | None = None
    original: Tensor | None = None  # `value` as it was at first; only while compiling
    written: bool = False  # A compiler does not show the count of writes.

    def tensor(self) -> Tensor:
        if self.value is None:
            compiling = torch.compiler.is_compiling()
            # A fresh tensor outside inference mode counts the writes to it and to its views.
            counting = nullcontext() if compiling else torch.inference_mode(False)
            with counting, torch.set_grad_enabled(self.grad_enabled):
                grid = self.cast(self.head.grid(self.raw))
                self.value, self.original = grid.clone(), grid if compiling else None
        return self.value

    def cast(self, grid: Tensor) -> Tensor:
        """The head's grid, or a block of it, as the network has converted it."""
        grid = for_float64(grid).double()
        for like in self.casts:
            grid = grid.to(like)
        return grid

    def is_unchanged(self) -> bool:
        """Whether it is still the head's grid, so that the head's loss applies."""
        if self.value is None or self.written:
            return not self.written
        if self.original is None:
            return self.value._version == 0
        same = self.value.isclose(self.original, 0, 0, equal_nan=True).all()
        self.raw = require(same, _UNSEEN_CHANGE, self.raw)
        return True

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or not hasattr(Tensor, name):
            raise AttributeError(name)
        if callable(getattr(Tensor, name)):
            return partial(self._method, name)
        return getattr(self.tensor(), name)

    def _method(self, name: str, *args: Any, **kwargs: Any) -> Any:
        if name in _CONVERSIONS and self.is_unchanged():
            old = self.cast(self.raw.new_empty(0))
            new = getattr(old, name)(*_tensors(args), **_tensors(kwargs))
            if new.is_floating_point():
                copy = Deferred(self.head, self.raw, self.grad_enabled, (*self.casts, new))
                return self if new is old else copy
        result = getattr(self.tensor(), name)(*_tensors(args), **_tensors(kwargs))
        if name in _WRITING or (name.endswith("_") and not name.endswith("__")):
            self.written = True
        return self if result is self.value else result

    @classmethod
    def __torch_function__(
        cls, function: Callable, types: Any, args: tuple = (), kwargs: dict | None = None
    ) -> Any:
        kwargs = kwargs or {}
        first = args[0] if args and isinstance(args[0], Deferred) else None
        if first is not None and function is torch.clone:
            return first._method("clone", **kwargs)
        result = function(*_tensors(args), **_tensors(kwargs))
        target = first if kwargs.get("inplace") else kwargs.get("out")
        if isinstance(target, Deferred):
            target.written = True
        return first if first is not None and result is first.value else result


def _tensors(value: Any) -> Any:
    if isinstance(value, (list, tuple)):
        return type(value)([_tensors(part) for part in value])
    if isinstance(value, dict):
        return {key: _tensors(part) for key, part in value.items()}
    return value.tensor() if isinstance(value, Deferred) else value


def _operator(name: str) -> Callable:
    return lambda self, *args, **kwargs: self._method(name, *args, **kwargs)


# Python looks operators up on the class, past `__getattr__`.
for _name in (*_READING, *_ARITHMETIC, *(f"r{name}" for name in _ARITHMETIC)):
    setattr(Deferred, f"__{_name}__", _operator(f"__{_name}__"))
for _name in _WRITING:
    setattr(Deferred, _name, _operator(_name))
