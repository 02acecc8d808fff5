"""From a network's raw outputs for mixtures to a grid: in one kernel on CUDA, else by tensors."""

from importlib.util import find_spec

import torch
from torch import Tensor

from torchcdp.dp.backends import prefers_triton
from torchcdp.inputs.checks import holds_data
from torchcdp.nn import mixture
from torchcdp.nn.warp import Warp

# More components or quantiles than this do not fit into a program's registers.
_MOST_COMPONENTS, _MOST_QUANTILES = 127, 512
_HAS_TRITON = find_spec("triton") is not None


def mixture_grid(raw: Tensor, warp: Warp, n: int, output: Tensor | None = None) -> Tensor:
    """The warped quantiles `(*, n)` of the mean of the mixtures `raw` `(members, *, 3 K + 2)`.

    `output` says which of the warp's outputs each grid takes, as in `Warp.forward`.
    """
    if prefers_triton(raw.device) and _suits_kernel(raw, n):
        from torchcdp.dp.backends.self_check import attempt

        return attempt(check_mixture, raw.device, _by_kernel, _by_tensors, raw, warp, n, output)
    return _by_tensors(raw, warp, n, output)


def check_mixture(device: torch.device) -> None:
    """Raise unless the kernel agrees with the tensor operations on `device`, up to rounding."""
    draws = torch.randn(2, 6, 2, 26, generator=torch.Generator().manual_seed(0), device="cpu")
    warp = Warp(2).to(device)
    for members, output in (2, None), (1, torch.tensor([1, 0], device=device)):
        raw = draws[:members].to(device)
        results = (function(raw, warp, 129, output) for function in (_by_kernel, _by_tensors))
        torch.testing.assert_close(*results, rtol=5e-3, atol=5e-3, msg="mixtures differ")


def _suits_kernel(raw: Tensor, n: int) -> bool:
    components = raw.shape[0] * (raw.shape[-1] // 3)
    return (
        holds_data(raw)
        and not raw.requires_grad
        and raw.dtype != torch.float64
        and components <= _MOST_COMPONENTS
        and n <= _MOST_QUANTILES
        # `backend="auto"` is what warns of a missing Triton.
        and _HAS_TRITON
    )


def _by_tensors(raw: Tensor, warp: Warp, n: int, output: Tensor | None) -> Tensor:
    log_weight, location, scale = (p.movedim(0, -2).flatten(-2) for p in mixture.unpack(raw))
    return warp(mixture.quantiles(log_weight.exp() / raw.shape[0], location, scale, n), output)


def _by_kernel(raw: Tensor, warp: Warp, n: int, output: Tensor | None) -> Tensor:
    from torchcdp.nn import mixture_kernel

    if output is not None:
        output = output.expand(raw.shape[1:-1]).contiguous()
    return mixture_kernel.grid(raw, warp.knots.value, n, output)
