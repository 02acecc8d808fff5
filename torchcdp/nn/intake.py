"""How a network takes its input: a frame's columns, the number types, and the rows at once."""

import torch
from torch import Tensor, nn

from torchcdp.inputs.checks import as_real, holds_data
from torchcdp.inputs.errors import RowError
from torchcdp.inputs.nests import map_tensors
from torchcdp.inputs.schema import FrameUse
from torchcdp.inputs.traced import require
from torchcdp.inputs.types import Nest
from torchcdp.nn.heads import LinearHead
from torchcdp.nn.tabular import TabularNet


class ModuleIntake:
    """A user's network, about which little is known."""

    def __init__(self, net: nn.Module) -> None:
        self.net = net
        self.frame_use: FrameUse = "values" if isinstance(net, nn.Identity) else "numbers"

    def batch_size(self, device: torch.device) -> int:
        """The rows to run at once by default. Each may need megabytes."""
        if next(self.net.parameters(), None) is None:
            return 2**16
        return 2**11 if device.type == "cpu" else 2**9

    def cast(self, x: Nest) -> Nest:
        """Floats take the parameters' type, and so do whole numbers bound for a linear layer."""
        dtype = next((p.dtype for p in self.net.parameters() if p.is_floating_point()), None)
        if dtype is None:
            return x
        first = self.net
        while isinstance(first, nn.Sequential) and len(first):
            first = first[0]
        linear = isinstance(first, (nn.Linear, LinearHead))
        return map_tensors(lambda t: t.to(dtype) if linear or t.is_floating_point() else t, x)


class TableIntake:
    """The default network, which takes (n, d) or (n,), with NaN for a missing cell."""

    frame_use: FrameUse = "columns"

    def __init__(self, columns: int | None) -> None:
        self.columns = columns  # None before the network is built

    def batch_size(self, device: torch.device) -> int:
        return 2**14

    def cast(self, x: Nest) -> Tensor:
        own = "other inputs need a network of your own, given as net"
        if not isinstance(x, Tensor):
            raise TypeError(
                f"x must be a table for the default network, got {type(x).__name__}; {own}"
            )
        table = as_real(x, "x")
        if table.ndim == 1:
            table = table[:, None]
        if table.ndim != 2 or table.shape[1] == 0:
            raise ValueError(
                f"x must have shape (n, d) with d >= 1 for the default network, got "
                f"{tuple(table.shape)}; {own}"
            )
        if self.columns not in (None, table.shape[1]):
            raise ValueError(
                f"x must have {self.columns} columns, as it had in fit, "
                f"got shape {tuple(table.shape)}"
            )
        if torch.compiler.is_compiling():
            return require(~table.isinf().any(), "x must be finite or NaN", table)
        if holds_data(table) and table.isinf().any():
            row, column = table.isinf().nonzero()[0].tolist()
            raise RowError(
                "x must be finite or NaN, but row ", row, f", column {column} is infinite"
            )
        return table


def intake_for(net: nn.Module | None) -> ModuleIntake | TableIntake:
    """The intake of a network; None stands for the default one before it is built."""
    if net is None or isinstance(net, TabularNet):
        return TableIntake(None if net is None else net.config["columns"])
    return ModuleIntake(net)
