"""Check the torch and Triton back ends on a GPU against the CPU, and print their speed.

    python -m torchcdp.gpu_check [--device cuda:1] [--rows 65536]

The exit status is 1 if a check fails. This module is a command, and exports nothing.
"""

import argparse
import math
import statistics
import sys
import time
import warnings
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from itertools import pairwise, product

import torch
from torch import Tensor, nn

from torchcdp.data import synthetic
from torchcdp.dp import BackendName, Chain, min_volume_sets
from torchcdp.dp.backends import select
from torchcdp.dp.backends.self_check import check_chain
from torchcdp.dp.locating import places
from torchcdp.dp.options import OBJECTIVES, Objective
from torchcdp.inputs.devices import float64_device
from torchcdp.model import ConformalRegressor
from torchcdp.nn import MixtureHead
from torchcdp.nn.mixture_grid import check_mixture

_BACKENDS: tuple[BackendName, ...] = ("torch", "triton")
_K, _ANCHOR = 4, 116  # The defaults: four pieces, and 90 % of a grid of 129 quantiles.
_CHECKED_ROWS = 4096
_FITTED_ROWS = 1000


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit status."""
    options = _parse(arguments)
    device = options.device
    name = torch.cuda.get_device_name(device) if device.type == "cuda" else device
    print(f"{name}, torch {torch.__version__}, {options.rows:,} rows of 129 quantiles\n")
    backends = [backend for backend in _BACKENDS if _is_usable(backend, device)]
    grids, y = _grids(device, options.rows, options.epochs)

    failures = 0
    for backend in backends:
        for label, check in _checks(grids, y[:_CHECKED_ROWS], device, backend):
            try:
                check()
                print(f"ok      {backend}: {label}", flush=True)
            except Exception as error:  # Whatever it is, the other checks still tell something.
                failures += 1
                print(f"FAILED  {backend}: {label}\n{type(error).__name__}: {error}", flush=True)
    if failures:
        print(f"\nFailed checks: {failures}. Do not rely on a back end that fails one.")
        return 1
    _print_speed(grids, y, device, backends, options.repeats)
    return 0


def _parse(arguments: Sequence[str] | None) -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        "python -m torchcdp.gpu_check", description=__doc__.splitlines()[0]
    )
    parser.add_argument("--device", default="cuda", help="default: cuda")
    parser.add_argument("--rows", type=int, default=65_536, help="rows to time; default: 65536")
    parser.add_argument("--repeats", type=int, default=7, help="timings of each call; default: 7")
    parser.add_argument("--epochs", type=int, help="to train the network that gives the grids")
    options = parser.parse_args(arguments)
    if min(options.rows, options.repeats, 1 if options.epochs is None else options.epochs) < 1:
        parser.error("--rows, --repeats and --epochs must be at least 1")
    try:
        options.device = torch.empty(0, device=options.device).device
    except (AssertionError, RuntimeError) as error:
        parser.error(f"cannot use --device {options.device}: {str(error).splitlines()[0]}")
    if float64_device(options.device) != options.device:
        parser.error(f"{options.device} has no float64, so its sets are computed on the CPU anyway")
    return options


def _is_usable(backend: BackendName, device: torch.device) -> bool:
    try:
        select(backend, device)
    except (ImportError, ValueError) as error:
        print(f"skipped {backend}: {error}")
        return False
    return True


def _grids(device: torch.device, rows: int, epochs: int | None) -> tuple[dict[str, Tensor], Tensor]:
    """Kinds of grids and their labels, on the CPU. The network is trained on the device."""
    x, y = synthetic.izbicki(_FITTED_ROWS + rows)
    model = ConformalRegressor().to(device)
    model.fit(x[:_FITTED_ROWS], y[:_FITTED_ROWS], epochs=epochs, progress=False)
    fitted = model.quantiles(x[_FITTED_ROWS:])
    samples = (
        torch.randn(fitted.shape, generator=torch.Generator().manual_seed(0), device="cpu")
        .sort()
        .values
    )
    grids = {
        "fitted float32": fitted.float(),
        "fitted float64": fitted,
        # These need the DP, and the second is full of ties.
        "sampled": samples,
        "rounded": samples.round(decimals=1),
        "unsorted": samples.roll(5, 1),
    }
    return grids, y[_FITTED_ROWS:].double()


def _checks(
    grids: dict[str, Tensor], y: Tensor, device: torch.device, backend: BackendName
) -> Iterator[tuple[str, Callable[[], None]]]:
    for kind, rows in grids.items():
        grid = rows[: len(y)].to(device)
        yield f"places of labels, {kind} grids", partial(_check_places, grid, y, backend)
        yield f"smallest sets, {kind} grids", partial(_check_optimum, grid, backend)
        for objective in OBJECTIVES:
            yield (
                f"{objective} sets, {kind} grids",
                partial(_check_chain, grid, y, objective, backend),
            )
    yield "a bad row is refused, and the device works on", partial(_check_bad_row, grid, backend)
    if backend == "triton":
        yield "the self-check of backend='auto'", partial(check_chain, device)
        yield "mixtures to grids", partial(check_mixture, device)
    if backend == "triton" and device.type == "cuda":
        for objective in OBJECTIVES:
            yield f"{objective} model(x) in a CUDA graph", partial(_check_graph, objective, device)


def _check_places(grid: Tensor, y: Tensor, backend: BackendName) -> None:
    found = [place.cpu() for place in places(grid, y.to(grid.device), backend)]
    _assert_equal(found, places(grid.cpu(), y, "auto"))


def _check_graph(objective: Objective, device: torch.device) -> None:
    """Capture fails if anything inside waits, or uploads from the host."""
    x, y = synthetic.izbicki(1024)
    net = nn.Sequential(nn.Linear(x.shape[1], 16), nn.ReLU(), MixtureHead(16).adapt(y))
    model = ConformalRegressor(net, _K, objective=objective, backend="triton").to(device)
    with warnings.catch_warnings(action="ignore"):  # The network is not trained.
        model.calibrate(x, y)
    given, new = x.to(device).chunk(2)
    expected, graph = model(new), torch.cuda.CUDAGraph()
    with torch.cuda.device(device), torch.cuda.graph(graph):
        ends = model(given)
    given.copy_(new)
    graph.replay()
    _assert_equal(ends, expected)


def _check_optimum(grid: Tensor, backend: BackendName) -> None:
    for kind in ("samples", "quantiles"):
        _assert_equal(
            min_volume_sets(grid, [0.9, 0.7], _K, kind, backend).numpy(),
            min_volume_sets(grid.cpu(), [0.9, 0.7], _K, kind).numpy(),
        )


def _check_chain(grid: Tensor, y: Tensor, objective: Objective, backend: BackendName) -> None:
    chain, reference = Chain(_K, _ANCHOR, objective, backend), Chain(_K, _ANCHOR, objective)
    scores, expected = chain.score(grid, y).cpu(), reference.score(grid.cpu(), y)
    thresholds = expected.quantile(y.new_tensor([0.5, 0.9]), interpolation="lower").tolist()
    # The last two reach past the grids.
    thresholds += [0.92, 1.5, expected.max().item()]
    sets = chain.sets(grid, thresholds)
    # The guarantee rests on this.
    _assert_equal(sets.contains(y).cpu(), scores[:, None] <= y.new_tensor(thresholds))
    if objective == "conditional" or backend == "triton":
        _assert_equal(scores, expected)
        _assert_equal(sets.numpy(), reference.sets(grid.cpu(), thresholds).numpy())
    else:
        # torch finds the hull in another way, which can move a price by the last of its ten bits.
        torch.testing.assert_close(scores, expected, rtol=2**-9, atol=1e-9)
    _assert_equal(chain.score(grid[:1], y[:1]).cpu(), scores[:1])


def _check_bad_row(grid: Tensor, backend: BackendName) -> None:
    chain, bad = Chain(_K, _ANCHOR, backend=backend), grid.clone()
    bad[-1, 5] = math.nan
    try:
        chain.sets(bad, [0.9])
    except ValueError:
        expected = Chain(_K, _ANCHOR).sets(grid.cpu(), [0.9])
        _assert_equal(chain.sets(grid, [0.9]).numpy(), expected.numpy())
    else:
        raise AssertionError("a grid with NaN gave a set")


def _assert_equal(actual: object, expected: object) -> None:
    torch.testing.assert_close(actual, expected, rtol=0, atol=0, equal_nan=True)


def _print_speed(
    grids: dict[str, Tensor],
    y: Tensor,
    device: torch.device,
    backends: list[BackendName],
    repeats: int,
) -> None:
    def rate(task: Callable[[], object]) -> float:
        """Rows a second, from the median time after one call to warm up."""
        clock = []
        for _ in range(repeats + 1):
            task()
            y[0].item()  # Waits for the device.
            clock.append(time.perf_counter())
        return len(y) / statistics.median(b - a for a, b in pairwise(clock))

    y = y.to(device)
    sort = rate(torch.rand(grids["sampled"].shape, device=device).sort)
    print(f"\n`torch.sort` of as many float32 values: {sort:,.0f} rows/s\n")
    print("| call | grids | back end | rows/s | times the sort's |\n|---|---|---|---|---|")
    cases: list[tuple[str, Objective, str]] = [
        ("predict", "conditional", "fitted float32"),
        ("predict", "conditional", "fitted float64"),
        ("calibrate", "conditional", "fitted float32"),
        ("predict", "marginal", "fitted float32"),
        ("predict", "conditional", "sampled"),
    ]
    for (call, objective, kind), backend in product(cases, backends):
        grid = grids[kind].to(device)
        # A row's own quantile, at a level that varies, is a label that suits its grid.
        labels = grid.gather(1, torch.arange(len(y), device=device)[:, None] * 37 % grid.shape[1])
        model = ConformalRegressor(nn.Identity(), _K, objective=objective, backend=backend)
        calibrate = partial(model.calibrate, grid, labels)
        calibrate()
        own = rate(calibrate if call == "calibrate" else partial(model.predict, grid))
        print(f"| `{call}`, {objective} | {kind} | {backend} | {own:,.0f} | {own / sort:.2f} |")


if __name__ == "__main__":
    sys.exit(main())
