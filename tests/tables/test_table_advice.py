"""Each piece of advice is pasted, and must cost the bad cells alone."""

import json

import numpy as np
import pandas as pd
import pytest

from torchcdp.tables.problems import ColumnProblems
from torchcdp.tables.reading import Table, read_table

pytest_plugins = ["table_files"]

VALUES = 10.5 + np.arange(200)


def pasted(path, message):
    with pytest.raises(ColumnProblems, match=message) as error:
        read_table(path)
    return eval(f"dict({str(error.value).split('To go on, add: ')[1]})")


@pytest.mark.filterwarnings("ignore:.*`coerce` empties", "ignore:.*many words")
@pytest.mark.parametrize(
    ("form", "bad", "message"),
    [
        ("{}", ["Petrol"], "'Petrol' on line 32"),
        ("{}", ["<0.5", "<0.5"], "its 2 such cells"),
        ("{}", [f"<{i}.5" for i in range(30)], "`coerce` to empty its 30 such cells"),
        ("{} kmpl", ["17.3 km/kg"], "'17.3 km/kg' on line 32, which is not a number in kmpl"),
        ("{} kmpl", [f"{i} km/kg" for i in range(1, 60)], "'1 km/kg' on line 32.* in kmpl"),
        ("{}bhp", ["11.5"], "'11.5' on line 32, which is not a number in bhp"),
        ("{}", ["3,25"], "two ways, and '3,25' on line 32"),
        ("${}", ["€7"], "currencies .* '€7' on line 32"),
    ],
)
def test_advice_empties_the_bad_cells_and_no_others(tmp_path, form, bad, message):
    cells, expected = [form.format(value) for value in VALUES], VALUES.copy()
    cells[30 : 30 + len(bad)], expected[30 : 30 + len(bad)] = bad, np.nan
    other = [bad[0], *[f"label {i % 3}" for i in range(199)]]
    pd.DataFrame({"a": cells, "b": other}).to_csv(path := tmp_path / "t.csv", index=False)
    table = Table(path, **pasted(path, message))
    frame = table.read(["a", "b"])[0]
    np.testing.assert_array_equal(frame.a, expected)
    assert list(frame.b) == other

    if bad != ["11.5"]:  # In a new file, a bare number has the unit of training.
        again = Table(path, like=json.loads(json.dumps(table.conventions)))
        chunks = again.chunks(["a"], detect_text=False, rows=70)
        np.testing.assert_array_equal(pd.concat([values.a for values, _ in chunks]), expected)


def test_coerce_says_what_it_empties(save):
    with pytest.warns(UserWarning, match="empties 2 of the cells in column 'a', such as 'x' on"):
        assert read_table(save("a,b\nx,1\n2,2\nx,3\n"), coerce=["a"]).a[1] == 2


def test_a_bare_zero_among_units_is_zero(save):
    assert list(read_table(save("a,b\n46 bhp,1\n0,2\n58 bhp,3\n")).a) == [46, 0, 58]


def test_missing_by_column(save):
    path = save("Age,price\n-9,-9\n3,tbd\n")
    for missing in {"age": -9, "price": "tbd"}, ["tbd", {"age": [-9]}], ["tbd", ["age", [-9]]]:
        np.testing.assert_array_equal(
            read_table(path, missing=missing), [[np.nan, -9], [3, np.nan]]
        )
    with pytest.raises(ValueError, match="no column 'aeg'"):
        read_table(path, missing={"aeg": [-9]})


def test_no_option_is_advised_that_would_break_another_column(save):
    path = save("a,b,c\n31/01/2024,01/31/2024,01/02/2024\n")
    assert list(read_table(path, **pasted(path, "both ways"))) == ["a", "b"]
    with pytest.raises(ColumnProblems, match="2 columns") as error:
        read_table(save("a;b\n1,234;1.234\n"))
    assert error.value.override == {}
