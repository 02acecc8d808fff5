"""A stand-in for a GPU: tensors on torch's PrivateUse1 device whose values live on the CPU.

Like a GPU, it refuses operands on mixed devices and `.numpy()`. It can refuse float64, as Apple's
MPS does. It records what would cost time on a GPU, each with the line of torchcdp that caused it.

    with emulated_device(float64=False) as gpu:
        model.to(gpu.device).calibrate(x, y)
        gpu.clear()
        model.predict(x)
    assert len(gpu.syncs) <= 2, gpu.report()
"""

import sys
from collections import Counter
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import cache
from unittest import SkipTest
from unittest.mock import patch

import torch
from torch.optim.optimizer import register_optimizer_step_post_hook
from torch.utils import backend_registration
from torch.utils._python_dispatch import (
    TorchDispatchMode,
    _disable_current_modes,
    return_and_correct_aliasing,
)
from torch.utils._pytree import tree_map_only

from torchcdp.inputs import devices

aten = torch.ops.aten

DEVICE = "emulated"

_COMPOSITE = torch.DispatchKey.CompositeImplicitAutograd
_COPIES = {aten._to_copy, aten.copy_}
_INDEXING = {aten.index, aten.index_put, aten.index_put_, aten._index_put_impl_}
# Their result, or its shape, is a value that the host must wait for.
_READS = {
    aten._local_scalar_dense,
    aten._unique2,
    aten.allclose,
    aten.bincount,
    aten.equal,
    aten.masked_select,
    aten.nonzero,
    aten.unique_consecutive,
    aten.unique_dim,
}
_REFUSED = {
    aten._assert_async: "a failed device-side assertion ruins a CUDA context",
    aten.index_add: "it is not deterministic on CUDA",
    aten.index_add_: "it is not deterministic on CUDA",
}


@dataclass
class Record:
    """What ran, as lists of (operator, line of torchcdp)."""

    calls: list = field(default_factory=list)  # On any device; views are free and left out.
    device_calls: list = field(default_factory=list)  # Those that touch the device.
    syncs: list = field(default_factory=list)  # The host waits for a value from the device.
    uploads: list = field(default_factory=list)  # Blocking copies from the host to the device.
    pageable: list = field(default_factory=list)  # Other uploads, which CUDA may block too.
    doubles: list = field(default_factory=list)  # Calls that write float64 on the device.

    @property
    def device(self):
        return torch.device(DEVICE, 0)

    def clear(self):
        for events in vars(self).values():
            events.clear()

    def of(self, task):
        """The record of `task()` alone."""
        self.clear()
        task()
        return self._copy()

    def of_ordinary_step(self, train):
        """The record from one optimizer step in `train()` to the next, with the median of calls."""
        steps = []

        def note(*_):
            steps.append(self._copy())
            self.clear()

        with register_optimizer_step_post_hook(note):
            train()
        return sorted(steps[1:], key=lambda step: len(step.calls))[len(steps) // 2 - 1]

    def _copy(self):
        return Record(*map(list, vars(self).values()))

    def report(self, kinds=("syncs", "uploads", "pageable")):
        return "\n".join(
            f"{kind}: {count} x {operator} at {line}"
            for kind in kinds
            for (operator, line), count in Counter(getattr(self, kind)).items()
        )


@contextmanager
def emulated_device(float64=True):
    """Make `DEVICE` usable, and yield the `Record` of all that runs inside."""
    if _libraries is None:
        raise SkipTest("the emulated device needs a newer torch than 2.9, and no real device")
    swapping = torch.__future__.get_swap_module_params_on_conversion()
    # `Module.to` cannot otherwise change the class of a parameter.
    torch.__future__.set_swap_module_params_on_conversion(True)
    mode = _Emulation(float64)
    _active.append(mode)
    # As with CUDA, torchcdp need not try whether the device has float64.
    known = patch.object(
        devices, "_WITH_FLOAT64", devices._WITH_FLOAT64 | {DEVICE if float64 else ""}
    )
    try:
        # One thread, so that the backward pass's operators are traced to their lines too.
        with torch.autograd.set_multithreading_enabled(False), mode, known:
            yield mode.record
    finally:
        _active.pop()
        torch.__future__.set_swap_module_params_on_conversion(swapping)


@contextmanager
def emulated_triton():
    """Inside `emulated_device`, let `"auto"` take Triton there, as if its self-check had passed.

    This needs TRITON_INTERPRET=1. A launch counts as one call.
    """
    from triton.runtime.interpreter import InterpretedFunction

    from torchcdp.dp import backends
    from torchcdp.dp.backends import self_check
    from torchcdp.nn.mixture_grid import check_mixture

    run, record = InterpretedFunction.run, _active[-1].record

    def launch(kernel, *arguments, **options):
        if any(type(argument) is torch.Tensor for argument in arguments):
            raise ValueError(f"{kernel.__name__} was given a tensor on the host")
        for events in record.calls, record.device_calls:
            events.append((f"triton.{kernel.__name__}", _caller()))
        with _disable_current_modes():
            return run(kernel, *_to_host(arguments), **options)

    passed = {(check, record.device): True for check in (self_check.check_chain, check_mixture)}
    with (
        patch.object(InterpretedFunction, "run", launch),
        patch.object(backends, "_TRITON_DEVICES", {DEVICE}),
        patch.dict(self_check._VERDICTS, passed),
    ):
        yield


class DeviceTensor(torch.Tensor):
    __torch_function__ = torch._C._disabled_torch_function_impl

    def __new__(cls, host):
        # A view of a normal tensor must be a normal tensor, even in inference mode.
        with torch.inference_mode(host.is_inference()):
            tensor = cls._make_wrapper_subclass(
                cls,
                host.shape,
                host.stride(),
                host.storage_offset(),
                dtype=host.dtype,
                device=f"{DEVICE}:0",
            )
        tensor.host = host
        return tensor

    @classmethod
    def __torch_dispatch__(cls, operator, types, args=(), kwargs=None):
        # Outside `emulated_device`, so that a test can still look at its results.
        return _Emulation(float64=True).__torch_dispatch__(operator, types, args, kwargs)

    def __repr__(self):
        return f"DeviceTensor({self.host})"

    def __deepcopy__(self, memo):
        copy = self.detach().clone().requires_grad_(self.requires_grad)
        copy.__dict__.update({**self.__dict__, "host": copy.host})
        return memo.setdefault(id(self), copy)

    def tolist(self):
        return self.cpu().tolist()

    def numpy(self, *, force=False):
        if not force:
            raise TypeError(f"can't convert {DEVICE} device type tensor to numpy")
        return self.detach().cpu().numpy()


class _Emulation(TorchDispatchMode):
    def __init__(self, float64):
        super().__init__()
        self.float64, self.record = float64, Record()

    @classmethod
    def _should_skip_dynamo(cls):
        return False  # Nothing is compiled here, and importing Dynamo takes seconds.

    def __torch_dispatch__(self, operator, types, args=(), kwargs=None):
        kwargs, family = kwargs or {}, operator.overloadpacket
        if _is_composite(operator):
            # Inference mode hands over whole what is otherwise split into parts first.
            with self:
                return operator._op_dk(_COMPOSITE, *args, **kwargs)
        event = operator.__name__, _caller()
        if counted := not operator.is_view and operator.namespace != "profiler":
            self.record.calls.append(event)
        tensors = _tensors([*args, *kwargs.values()])
        reads_device = DeviceTensor in map(type, tensors)
        target = args[0].device if family is aten.copy_ else kwargs.get("device")
        writes_device = reads_device if target is None else target.type == DEVICE
        if not reads_device and not writes_device:
            return operator(*args, **kwargs)

        if counted:
            self.record.device_calls.append(event)
        if family in _REFUSED:
            raise RuntimeError(f"{operator} is refused: {_REFUSED[family]}")
        blocking = not kwargs.get("non_blocking", family is aten.copy_ and args[-1] is True)
        if _uploads(family, args, tensors):
            # Nothing is pinned here. A CUDA graph refuses either kind.
            (self.record.uploads if blocking else self.record.pageable).append(event)
        if _waits(operator, args, kwargs) or (family in _COPIES and not writes_device and blocking):
            self.record.syncs.append(event)

        result = operator(*_to_host(args), **{name: _to_host(v) for name, v in kwargs.items()})
        outputs = _tensors([result])
        if not writes_device or not outputs:
            return result
        if any(output.dtype == torch.float64 for output in outputs):
            if not self.float64:
                raise TypeError(f"{operator}: the device doesn't support float64")
            if not operator.is_view:
                self.record.doubles.append(event)
        result = tree_map_only(torch.Tensor, DeviceTensor, result)
        if operator.is_view or operator._schema.is_mutable:
            return return_and_correct_aliasing(operator, args, kwargs, result)
        return result


@cache
def _is_composite(operator):
    return operator.has_kernel_for_dispatch_key(_COMPOSITE)


def _tensors(values):
    """The tensors among an operator's arguments or results, which nest one level at most."""
    flat = (v for value in values for v in (value if isinstance(value, list | tuple) else [value]))
    return [value for value in flat if isinstance(value, torch.Tensor)]


def _to_host(value):
    if isinstance(value, list | tuple):
        return [_to_host(item) for item in value]
    if isinstance(value, torch.device):
        return torch.device("cpu")
    return value.host if isinstance(value, DeviceTensor) else value


def _uploads(family, args, tensors):
    """Whether host values travel to the device. Only copies, indices and scalars may."""
    on_host = [tensor for tensor in tensors if not isinstance(tensor, DeviceTensor)]
    if family in _COPIES:
        return not isinstance(tensors[-1], DeviceTensor)
    if family in _INDEXING and isinstance(args[0], DeviceTensor):
        if len(args) < 3 or isinstance(args[2], DeviceTensor) or not args[2].ndim:
            return any(tensor.ndim for tensor in on_host)
    elif family.__name__.endswith("_like") or family.__name__.startswith("new_"):
        return False
    writes_host = family.__name__.endswith("_") and any(t is args[0] for t in on_host)
    if writes_host or any(tensor.ndim for tensor in on_host):
        raise RuntimeError(f"{family}: expected all tensors to be on the same device")
    return False


def _waits(operator, args, kwargs):
    if operator is aten.repeat_interleave.Tensor:
        return kwargs.get("output_size") is None
    if operator.overloadpacket in _INDEXING:
        return any(isinstance(i, DeviceTensor) and i.dtype == torch.bool for i in args[1])
    return operator.overloadpacket in _READS


def _caller():
    frame = sys._getframe()
    while frame and not frame.f_globals.get("__name__", "").startswith("torchcdp."):
        frame = frame.f_back
    return f"{frame.f_globals['__name__']}:{frame.f_lineno}" if frame else "outside torchcdp"


class _Module(getattr(backend_registration, "_DummyBackendModule", object)):
    """What torch asks of `torch.emulated`. Random numbers come from the CPU's generator."""

    def is_available(self):
        return bool(_active)

    def device_count(self):
        return int(self.is_available())

    def get_rng_state(self, device=None):
        return torch.get_rng_state()

    def set_rng_state(self, state, device=None):
        torch.set_rng_state(state)

    def get_amp_supported_dtype(self):
        return [torch.float16, torch.bfloat16]


_active = []


def _register():
    """Once a process, for good. Outside `emulated_device` it is like CUDA without a GPU."""
    backend_registration._setup_privateuseone_for_python_backend(DEVICE, _Module())

    # `torch.tensor(data, device=...)` makes its tensor where no dispatch mode can see it.
    def empty_strided(size, stride, dtype=None, **_):
        if dtype == torch.float64 and not _active[-1].float64:
            raise TypeError("torch.tensor: the device doesn't support float64")
        return DeviceTensor(torch.empty_strided(size, stride, dtype=dtype, device="cpu"))

    def copy_from(source, target, non_blocking=False):
        record = _active[-1].record
        for events in record.calls, record.device_calls, record.uploads:
            events.append(("tensor", _caller()))
        target.host.copy_(source)
        return target

    kernels, fallbacks = torch.library.Library("aten", "IMPL"), torch.library.Library("_", "IMPL")
    kernels.impl("empty_strided", empty_strided, "PrivateUse1")
    kernels.impl("_copy_from", copy_from, "PrivateUse1")
    fallbacks.fallback(torch.library.fallthrough_kernel, "AutocastPrivateUse1")
    return kernels, fallbacks


# On import, since autograd counts the devices once, at its first backward pass.
_possible = hasattr(backend_registration, "_setup_privateuseone_for_python_backend")
_libraries = _register() if _possible and not torch.accelerator.is_available() else None
