"""Whatever is written in a supported way comes back; anything else fails with a clear error."""

import csv
import datetime
import io
from unittest import mock

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from torchcdp.tables import text
from torchcdp.tables.reading import Table, read_table

quick = settings(max_examples=15, derandomize=True, deadline=None, database=None)

ROWS = st.lists(
    st.tuples(
        st.none() | st.integers(-(10**9), 10**9).map(lambda cents: cents / 100),
        st.datetimes(datetime.datetime(1900, 1, 1), datetime.datetime(2100, 1, 1)),
        st.text('ab ,;\t"\r\né', max_size=6).map(lambda middle: f"x{middle}y"),
    ),
    min_size=1,
    max_size=5,
)


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    return tmp_path_factory.mktemp("properties") / "table.csv"


@quick
@given(
    rows=ROWS,
    separator=st.sampled_from(",;\t|"),
    marks=st.sampled_from([",.", ".,", " ,", "'."]),
    spelling=st.sampled_from(["%Y-%m-%dT%H:%M:%S", "%d/%m/%Y %H:%M:%S", "%b %d, %Y %I:%M:%S %p"]),
    line_end=st.sampled_from(["\n", "\r\n", "\r"]),
    block=st.sampled_from([20, 10**6]),
    chunk=st.integers(2, 5),
)
def test_values_come_back_whole_or_in_chunks(
    path, rows, separator, marks, spelling, line_end, block, chunk
):
    lines = (
        ["n", "day", "label"],
        *(
            [
                "" if n is None else f"{n:,.2f}".translate(str.maketrans(",.", marks)),
                f"{day:{spelling}}",
                label,
            ]
            for n, day, label in rows
        ),
    )
    with path.open("w", encoding="utf-8", newline="") as stream:
        for cells in lines:
            csv.writer(line := io.StringIO(), delimiter=separator).writerow(cells)
            stream.write(line.getvalue().removesuffix("\r\n") + line_end)
    table = Table(path, day_first=True)
    with mock.patch.object(text, "_BLOCK", block):
        whole = table.read(table.columns)[0]
        parts = list(table.chunks(table.columns, text=["label"], detect_text=False, rows=chunk))
    numbers, days, labels = zip(*rows, strict=True)
    for frame in whole, pd.concat([values for values, _ in parts]):
        np.testing.assert_array_equal(frame.n, np.array(numbers, float))
        assert list(frame.day) == [day.replace(microsecond=0) for day in days]
        assert list(frame.label) == list(labels)


@pytest.mark.filterwarnings("ignore::UserWarning")
@settings(quick, max_examples=60)
@given(
    st.lists(
        st.sampled_from([*(bytes([c]) for c in b'a1.,;"\n\r {}:%-/\0\xe9'), b"2024-01-", b"kg"])
    )
)
def test_any_bytes_give_a_table_or_an_error_that_names_the_file(path, pieces):
    path.write_bytes(b"".join(pieces))
    try:
        assert len(read_table(path)) > 0
    except ValueError as error:
        assert str(error).startswith(str(path))
