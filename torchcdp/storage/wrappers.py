"""Seeing through the modules that wrap a network: compilation, DDP and weight averaging.

A file names each tensor as the plain network does, so it loads with or without the wrapper.
"""

from collections.abc import Iterator

from torch import nn
from torch.optim.swa_utils import AveragedModel

_WRAPPERS = (nn.DataParallel, nn.parallel.DistributedDataParallel, AveragedModel)


def plain_modules(
    module: nn.Module, path: str = "", plain_path: str = ""
) -> Iterator[tuple[str, str, nn.Module]]:
    """Every module but the wrappers, with its prefix in the state dict and in a plain one."""
    # By its child's name, since importing the compiled module's class would load the compiler.
    inner = "module" if isinstance(module, _WRAPPERS) else "_orig_mod"
    if (wrapped := module._modules.get(inner)) is not None:
        yield from plain_modules(wrapped, f"{path}{inner}.", plain_path)
        return
    yield path, plain_path, module
    for name, child in module._modules.items():
        if child is not None:
            yield from plain_modules(child, f"{path}{name}.", f"{plain_path}{name}.")


def plain_names(module: nn.Module) -> dict[str, str | None]:
    """The plain name of each entry of the state dict; None for an entry of a wrapper itself."""
    paths = {path: plain_path for path, plain_path, _ in plain_modules(module)}
    names: dict[str, str | None] = {}
    for name in module.state_dict():
        path = max((path for path in paths if name.startswith(path)), key=len, default="")
        rest = name[len(path) :]
        names[name] = None if rest.endswith(".n_averaged") else paths.get(path, "") + rest
    return names
