"""Reading times of day, for frames and files alike."""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

_CLOCK = (
    r"^(?P<hour>[01]?\d|2[0-3]):(?P<minute>[0-5]?\d)(?::(?P<second>[0-5]?\d(?:\.\d+)?))?"
    r"(?: ?(?P<half>[AaPp])[Mm])?$"
)
_DOTTED = r"^(\d\d?)\.(\d\d)\.(\d\d)$"  # All three parts, since 18.00 is a number.


def seconds_of_day(cells: pa.Array) -> np.ndarray:
    """Seconds since midnight for `07:30`, `19:30:15.5`, `7:30 PM` or `18.00.00`, or else NaN."""
    cells = pc.replace_substring_regex(cells, _DOTTED, r"\1:\2:\3")
    parts = pc.extract_regex(cells, _CLOCK).flatten()
    hour, minute, second = (
        pc.utf8_lpad(part, 1, "0").cast(pa.float64()).to_numpy(zero_copy_only=False)
        for part in parts[:3]
    )
    morning, afternoon = (
        pc.is_in(parts[3], pa.array(letters)).to_numpy(zero_copy_only=False)
        for letters in (["a", "A"], ["p", "P"])
    )
    on_dial = np.where(hour <= 12, hour % 12 + 12 * afternoon, np.nan)
    return 3600 * np.where(morning | afternoon, on_dial, hour) + 60 * minute + second
