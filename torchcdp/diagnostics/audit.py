"""Looking through training data for columns that would spoil the sets in silence."""

from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import numpy as np
from torch import Tensor

from torchcdp._warnings import warn
from torchcdp.diagnostics.shift import MAX_WIDTH
from torchcdp.diagnostics.subjects import is_subject_id, ranks, subject_columns
from torchcdp.inputs.notices import DataWarning, listed, quoted

if TYPE_CHECKING:
    from torchcdp.inputs.encoding import Encoding

_MIN_ROWS = 30  # With fewer, any of these patterns may be chance.
_MAX_CELLS = 2_000_000  # The rows are thinned out to this, so that the audit takes little time.
_MAX_OUTPUTS = 4  # Comparing each column with each step of a long horizon would be slow.
_MAX_CODED_OUTPUTS = 64  # Each output is searched for codes alone, and an image has too many.


def audit(x: Any, y: Tensor, encoding: "Encoding | None", subjects_given: bool = False) -> None:
    """Warn of row counters, copies of the target, codes for missing, and subjects.

    Args:
        x: The encoded rows (n, d), in the user's order. Of anything else, only y is checked.
        y: The labels, (n,) or (n, H).
        encoding: What gave x, if it came from a frame.
        subjects_given: Whether each subject's rows are kept together already.
    """
    if len(y) < _MIN_ROWS:
        return
    is_table = isinstance(x, Tensor) and x.ndim == 2 and x.is_floating_point()
    is_table = is_table and x.shape[1] <= MAX_WIDTH
    y = y.reshape(len(y), -1)
    rows = _sample(len(y), y.shape[1] + (x.shape[1] if is_table else 0))
    labels = y[rows].detach().cpu().double().numpy().T
    columns = list(_columns(x[rows].detach().cpu().double().numpy(), encoding)) if is_table else []
    numbers = {name: values for name, kind, values in columns if kind == "number"}

    def warn_of(
        names: list[str], text: str, override: dict[str, Any], noun: str = "column"
    ) -> None:
        if names:
            shown = listed(names if encoding is None else map(quoted, names))
            warn(DataWarning(f"{noun} {shown} {text}", names, override))

    counters = [name for name, values in numbers.items() if _is_row_counter(values)]
    text = "counts the rows, so new rows will lie outside its range; drop it if it is an identifier"
    warn_of(counters, text, {"drop": counters})

    targets = [(target, ranks(target)) for target in labels[:_MAX_OUTPUTS]]
    copies = [
        name
        for name, values in numbers.items()
        if name not in counters and any(_leaks_target(values, *pair) for pair in targets)
    ]
    text = "gives the target away; drop it unless it is known when you predict"
    warn_of(copies, text, {"drop": copies})

    # The commands know the target's name; here it is None, or an output's index.
    outputs = (
        {None: labels[0]} if len(labels) == 1 else dict(enumerate(labels[:_MAX_CODED_OUTPUTS]))
    )
    places: dict[Any, np.ndarray] = {**numbers, **outputs}
    if codes := {p: code for p, v in places.items() if (code := _missing_code(v)) is not None}:
        shown = {name: f"column {quoted(name) if encoding else name}" for name in numbers}
        found = (
            f"{c:.10g} in {shown.get(p, 'the target')} ({np.mean(places[p] == c):.0%} of rows)"
            for p, c in codes.items()
        )
        message = (
            f"a far, repeated value looks like a code for missing: {listed(found)}; "
            "if it is one, make those cells missing"
        )
        missing = {p: [int(code) if code.is_integer() else code] for p, code in codes.items()}
        warn(DataWarning(message, [p for p in codes if p in numbers], {"missing": missing}))

    if subjects_given or not columns:
        return
    advice = (
        "If new rows come from new subjects, their sets will be too small: keep each subject's "
        "rows on one side of every split, and pass"
    )
    ids = (
        n for n, kind, v in columns if kind in ("number", "text") and is_subject_id(v, labels[0])
    )
    if encoding is not None and (name := next(ids, None)) is not None:
        text = "looks like a subject, such as a patient, with several rows each"
        warn_of([name], f"{text}. {advice} the column to fit as `subjects`", {"by": name})
    elif subjects := subject_columns(np.stack([values for *_, values in columns], 1), labels[0]):
        text = (
            f"repeat together in groups of about {subjects[1]} rows with like targets, so the rows "
            f"seem to share subjects, such as patients. {advice} each row's subject to fit as "
            "`subjects`"
        )
        warn_of([columns[j][0] for j in subjects[0]], text, {}, "columns")


def _sample(rows: int, width: int) -> Any:
    """Evenly spaced rows. An odd step samples both kinds where two kinds of row alternate."""
    return slice(None, None, rows * width // _MAX_CELLS | 1)


def _columns(x: np.ndarray, encoding: "Encoding | None") -> Iterator[tuple[str, str, np.ndarray]]:
    """The name, kind and values of each of the user's columns, with any scaling undone."""
    if encoding is None:
        yield from ((str(j), "number", values) for j, values in enumerate(x.T))
        return
    for column, start in zip(encoding.columns, encoding.starts, strict=True):
        values = x[:, start]
        if column.mean is not None and column.spread is not None:
            block = x[:, start : start + column.width]
            if column.kind == "text":
                values = block.argmax(1)
            else:
                values = values * column.spread[0] + column.mean[0]
                # Scaling in float32 moves whole numbers slightly, and the checks look for them.
                error = 1e-6 * (abs(values - column.mean[0]) + column.spread[0])
                values = np.where(abs(values - values.round()) <= error, values.round(), values)
            values = np.where(block[:, -1] > 0, np.nan, values)
        yield column.name, column.kind, values


def _is_row_counter(values: np.ndarray) -> bool:
    """Whole numbers that never repeat, and either run in order or nearly fill their range."""
    if not (values == values.round()).all() or len(np.unique(values)) < len(values):
        return False
    steps = np.diff(values)
    # A random part of a table keeps about half of a counter's values.
    return bool((steps > 0).all() or (steps < 0).all() or np.ptp(values) < 3 * len(values))


def _leaks_target(values: np.ndarray, target: np.ndarray, target_ranks: np.ndarray) -> bool:
    """Whether the column is the target up to units, a monotone function and rounding."""
    known = np.isfinite(values) & np.isfinite(target)
    if known.sum() < max(_MIN_ROWS, len(values) / 2):
        return False
    own, others = ranks(values[known]), target_ranks if known.all() else ranks(target[known])
    if own.std() == 0 or others.std() == 0:
        return False
    # Features that leak nothing, such as yesterday's price, reach 0.999.
    return bool(abs(np.corrcoef(own, others)[0, 1]) > 0.9999)


def _missing_code(values: np.ndarray) -> float | None:
    """A repeated value at either end, far from all others, such as -999 among temperatures."""
    distinct, counts = np.unique(values[np.isfinite(values)], return_counts=True)
    if len(distinct) < 5:
        return None
    for end, rest in ((0, distinct[1:]), (-1, distinct[:-1])):
        code, width = float(distinct[end]), rest[-1] - rest[0]
        gap = min(abs(code - rest[0]), abs(code - rest[-1]))
        if counts[end] < max(3, counts.sum() / 500):
            continue
        # Nines, and a whole negative number among positive ones, are such usual codes that a
        # smaller gap will do. A far 0 or 1 is mostly a true value.
        nines = abs(code) >= 99 and not f"{abs(code):.7g}".strip("9.")
        negative = code < 0 <= rest[0] and code.is_integer()
        if (
            (abs(code) >= 9 and gap > 3 * width)
            or (nines and gap > width / 2)
            or (negative and (code <= -99 or gap > 5 * np.median(np.diff(rest))))
        ):
            return code
    return None
