"""Writing a calibrated model as an ONNX file, which runs without torch or torchcdp."""

import json
import math
import os
import tempfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.distributions import Distribution

from torchcdp._warnings import warn
from torchcdp.dp.grids import widest_gap
from torchcdp.inputs.stream import one_batch
from torchcdp.inputs.types import Inputs
from torchcdp.model import ConformalRegressor
from torchcdp.model.calibration import valid_calibration

_OUTPUTS = ["lower", "upper", "valid"]
_CHECKED_ROWS = 256
_PROBED_CELLS = 2048  # Up to this many numbers a row, each is tried with NaN on its own.


def export_onnx(model: ConformalRegressor, example: Inputs, path: str | os.PathLike) -> None:
    """Write a calibrated model's network, DP and threshold as one ONNX graph.

    The graph takes any number B of rows, as `x` or under the keys of a mapping. It gives `lower`
    and `upper`, the float64 ends `(B, k)` or `(B, H, k)` of the sets with NaN in unused slots, and
    `valid` `(B,)`. That is false, and all ends are NaN, for a row that `predict` would refuse.

    Args:
        model: Calibrated with neither groups nor weights. Its alpha is fixed in the file.
        example: Some rows: a tensor, an array, a frame of numbers, or a mapping of tensors. They
            fix every axis but the first. The file is run on them and compared with the model.
        path: The file; missing folders are made. Weights over 2 GB go beside it, in `path.data`.
    Raises:
        ImportError: Without the `onnx` extra, or with a torch before 2.11.
        TypeError, ValueError: For a model or an example that has no ONNX form.
        RuntimeError: If the model is not calibrated, or ONNX cannot express its network.

    >>> grid = torch.linspace(-2, 2, 9).expand(100, -1)
    >>> model = ConformalRegressor(nn.Identity()).calibrate(grid, torch.randn(100))
    >>> export_onnx(model, grid, "sets.onnx")  # doctest: +SKIP
    """
    if not all(map(find_spec, ("onnx", "onnxscript", "onnxruntime"))):
        raise ImportError('export_onnx needs pip install "torchcdp[onnx]"')
    # An older exporter may pass over our translations, and round a bound to float32.
    if torch.__version__ < "2.11":
        raise ImportError(f"export_onnx needs torch 2.11 or later, but this is {torch.__version__}")
    _check_model(model)
    features, _ = one_batch(example, None, model.forecaster, model.schema)
    inputs = _named_inputs(features)
    graph = _Graph(model, list(inputs) if isinstance(features, Mapping) else None)
    expected = model(graph.features(*inputs.values()))
    graph.find_refused_cells(list(inputs.values()))

    path = Path(path).expanduser()
    path.parent.mkdir(parents=True, exist_ok=True)
    # A failure leaves an earlier file whole.
    with tempfile.TemporaryDirectory(dir=path.parent) as folder:
        draft = Path(folder) / path.name
        try:
            _write(graph, inputs, draft)
            found = _run(draft, inputs)
        except Exception as error:
            cause: BaseException = error
            while cause.__cause__ is not None:
                cause = cause.__cause__
            why = str(cause).strip().partition("\n")[0][:300]
            raise RuntimeError(f"the network could not be exported to ONNX: {why}") from error
        _compare(found, expected)
        for file in Path(folder).iterdir():
            file.replace(path.with_name(file.name))


class _Graph(nn.Module):
    """The model's `forward`, with a flag for each row in place of errors, which ONNX lacks."""

    def __init__(self, model: ConformalRegressor, keys: list[str] | None) -> None:
        super().__init__()
        self.model, self.keys, self.calibration = model, keys, valid_calibration(model)
        self.training = False  # `eval` would change the user's model too.
        self.refused: dict[int, tuple[Tensor, bool]] = {}

    def features(self, *inputs: Tensor) -> Any:
        return inputs[0] if self.keys is None else dict(zip(self.keys, inputs, strict=True))

    def forward(self, *inputs: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        forecast = self.model.forecaster.forecast(self.features(*inputs))
        rule, grid = self.calibration.rule_for(forecast.shape[1:]), forecast.grid()
        valid = _is_usable(grid)
        for i, (nan_cells, infinite) in self.refused.items():
            x = inputs[i]
            refused = x.isnan() & nan_cells
            refused = refused | (x.abs() == math.inf) if infinite else refused
            valid = valid & ~refused[..., None].flatten(1).any(1)
        grid = grid.where(valid[:, None, None], 0)
        sets = rule.sets(grid, self.calibration.shared_thresholds, "torch")
        shape = *forecast.shape[:-1], rule.k
        ends = sets.lower, sets.upper
        lower, upper = (e.where(valid.view(-1, 1, 1, 1), math.nan).view(shape) for e in ends)
        return lower, upper, valid

    def find_refused_cells(self, inputs: list[Tensor]) -> None:
        """Find out where the network cannot take a NaN, so that the graph can look for one there.

        Looking at the quantiles is not enough, since a runtime's ReLU may turn NaN into 0.
        """
        for i, x in enumerate(inputs):
            if not x.is_floating_point():
                continue
            cells = torch.eye(x[0].numel() if x[0].numel() <= _PROBED_CELLS else 1, device=x.device)
            refused = []
            for own in cells.bool().split(len(x)):
                rows = [part[: len(own)] for part in inputs]
                rows[i] = rows[i].reshape(len(own), -1).masked_fill(own, math.nan).view_as(rows[i])
                try:
                    grid = self.model.forecaster.forecast(self.features(*rows)).grid()
                    refused += (~_is_usable(grid)).tolist()
                except (ValueError, RuntimeError):  # as from a distribution's own checks
                    refused += [True] * len(own)
            mask = torch.tensor(refused, device=x.device)
            self.refused[i] = mask.view(x.shape[1:]) if len(mask) > 1 else mask, not x.isinf().any()


def _is_usable(grid: Tensor) -> Tensor:
    """Whether each row's grids `(B, outputs, n)` are finite, and small enough to add up."""
    return (grid.abs() < widest_gap(grid.dtype, grid.shape[-1]) / 2).flatten(1).all(1)


def _check_model(model: Any) -> None:
    if not isinstance(model, ConformalRegressor) or not model.needs_calibration:
        raise TypeError(f"only a ConformalRegressor can be exported, got {type(model).__name__}")
    rows = valid_calibration(model, None).rows
    if rows.groups is not None or rows.weights is not None:
        name = "weights" if rows.groups is None else "groups"
        raise ValueError(
            f"a model that was calibrated with {name} cannot be exported, since its threshold "
            "differs by row; calibrate without them, or on one group's rows for each file"
        )
    if (encoding := model.schema.encoding) is not None and encoding.needs_frame:
        raise ValueError(
            "a model that was fitted on text or date columns cannot be exported, since their "
            "encoding is not part of the graph; fit it on numbers"
        )


def _named_inputs(features: Any) -> dict[str, Tensor]:
    inputs = dict(features) if isinstance(features, Mapping) else {"x": features}
    for name, x in inputs.items():
        if not isinstance(x, Tensor) or not x.ndim:
            is_list = isinstance(x, list)
            got = "list; for text, pass a tokenizer's output" if is_list else type(x).__name__
            raise TypeError(
                "example must be a tensor, an array, a frame of numbers or a mapping of tensors, "
                f"each with an axis of rows; {name} is a {got}"
            )
        if not isinstance(name, str) or name in _OUTPUTS:
            raise ValueError(f"the keys of example must be text other than {_OUTPUTS}: {name!r}")
    if len(counts := {len(x) for x in inputs.values()}) != 1 or not min(counts):
        raise ValueError(f"the parts of example need the same rows, at least one; got {counts}")
    return {name: x[:_CHECKED_ROWS].detach() for name, x in inputs.items()}


def _write(graph: _Graph, inputs: dict[str, Tensor], path: Path) -> None:
    from onnxscript import ir, optimizer

    from torchcdp.integrations.onnx_operators import OPSET, TRANSLATIONS

    # An axis of length 1 would be taken for a constant.
    traced = tuple(torch.cat([x[:1]] * 3) for x in inputs.values())
    shapes = (tuple({0: torch.export.Dim("batch")} for _ in inputs),)
    # Left to itself, the exporter would try Dynamo after a failure, and report that attempt's.
    with _unvalidated_distributions():
        exported = torch.export.export(graph, traced, dynamic_shapes=shapes, strict=False)
    program = torch.onnx.export(
        exported,
        input_names=list(inputs),
        output_names=_OUTPUTS,
        opset_version=OPSET,
        custom_translation_table=TRANSLATIONS,
        dynamo=True,
        verbose=False,
        # Its rewrites take a factor within 1e-5 of 1 for 1, and such factors widen lattice points.
        optimize=False,
    )
    assert program is not None
    if any(value.shape is None or value.shape.is_static(0) for value in program.model.graph.inputs):
        raise ValueError("its graph holds for one number of rows only")
    optimizer.inline(program.model)
    optimizer.fold_constants(program.model)
    optimizer.remove_unused_nodes(program.model)
    for body in program.model.graph.subgraphs():  # The runtime would warn of each at every load.
        for name in [name for name, value in body.initializers.items() if not value.uses()]:
            del body.initializers[name]
    for node in program.model.graph.all_nodes():
        node.metadata_props.clear()  # Stack traces, which are most of the file and name folders.
    for value in *program.model.graph.inputs, *program.model.graph.outputs:
        value.shape = ir.Shape(["batch", *(value.shape or ())[1:]])
    notes = {"alpha": graph.model.alpha, "columns": graph.model.columns}
    program.model.metadata_props.update({key: json.dumps(value) for key, value in notes.items()})
    program.save(path, external_data=False)


@contextmanager
def _unvalidated_distributions() -> Iterator[None]:
    """A distribution's checks of its arguments read their values, which stops a trace."""
    before = Distribution._validate_args  # torch has a setter only.
    Distribution.set_default_validate_args(False)
    try:
        yield
    finally:
        Distribution.set_default_validate_args(before)


def _run(path: Path, inputs: dict[str, Tensor]) -> list[np.ndarray]:
    import onnxruntime

    session = onnxruntime.InferenceSession(path, providers=["CPUExecutionProvider"])
    return session.run(None, {name: x.numpy(force=True) for name, x in inputs.items()})


def _compare(found: list[np.ndarray], expected: tuple[Tensor, Tensor]) -> None:
    """Rounding in the network may tip a near tie in a few sets, but not in many."""
    ends, wanted = np.stack(found[:2]), torch.stack(expected).numpy(force=True)
    finite = wanted[np.isfinite(wanted)]
    tolerance = 0.01 * np.ptp(finite) if finite.size else 0.0
    differs = ~np.isclose(ends, wanted, atol=tolerance, equal_nan=True).all((0, -1))
    if differs.mean() > 0.1:
        warn(
            f"in onnxruntime, {differs.sum():,} of the example's {differs.size:,} sets differ from "
            "the model's, so they may not cover as promised; check the network's own export"
        )
