import datetime
import json

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from torchcdp.inputs import encoding
from torchcdp.inputs.encoding import Encoding

NAN = np.nan


def encode(cells, new=None):
    frame = pd.DataFrame({"a": cells})
    return Encoding.infer(frame)(frame if new is None else pd.DataFrame({"a": new}))


@pytest.mark.parametrize("rows", [1, 40])
def test_columns_match_by_name_whatever_the_order_case_and_spaces(rows):
    fitted = Encoding.infer(pd.DataFrame({"Floor Area": [1.0], "age": [2]}))
    new = pd.DataFrame({"id": 0, " AGE ": [5] * rows, "floorarea": 7})
    assert_array_equal(fitted(new), [[7, 5]] * rows)


def test_names_that_differ_only_in_case_stay_apart():
    fitted = Encoding.infer(pd.DataFrame({"t": [1], "T": [2]}))
    assert_array_equal(fitted(pd.DataFrame({"T": [4], "t": [3]})), [[3, 4]])
    with pytest.raises(ValueError, match="missing the column 'T'"):
        fitted(pd.DataFrame({"t": [3]}))


def test_missing_and_repeated_columns_are_errors():
    fitted = Encoding.infer(pd.DataFrame({"weight": [1.0]}))
    with pytest.raises(ValueError, match=r"missing the column 'weight'.*'wieght'"):
        fitted(pd.DataFrame({"wieght": [1.0]}))
    with pytest.raises(ValueError, match="2 columns named 'weight'"):
        fitted(pd.DataFrame({"Weight": [1.0], "WEIGHT": [2.0]}))
    with pytest.raises(ValueError, match="2 columns named 'a'"):
        Encoding.infer(pd.DataFrame([[1, 2]], columns=["a", "a"]))


def test_rare_unseen_and_missing_categories_are_unknown():
    cells = ["y"] * 3 + ["x"] * 3 + ["rare", None, "?", "?", "?"]
    matrix = encode(cells, ["x", " y ", "rare", "new", None, "?"])
    assert_array_equal(matrix[:, 0], [0, 1, NAN, NAN, NAN, NAN])


def test_categorical_codes_match_across_types():
    assert_array_equal(encode(pd.Categorical([7, 8] * 3), [8.0, NAN, 7.0])[:, 0], [1, NAN, 0])


@pytest.mark.parametrize(
    "cells",
    [
        ["1", "?", "0"],
        [1, None, "0"],
        [True, None, False],
        pd.array([1, None, 0], "Int64"),
        pd.array([True, None, False], "boolean"),
        pd.to_timedelta([1, None, 0], "s"),
    ],
)
def test_numbers_in_other_types(cells):
    assert_array_equal(encode(cells)[:, 0], [1, NAN, 0])


@pytest.mark.parametrize(
    ("cells", "word"),
    [
        ([1.5, 2.5, "twelve", 4.0], "twelve"),
        (["1", "2", "3", *["unknown"] * 20], "unknown"),
        (["1,5", "2,5"], "1,5"),
        (["2024-01-01", "soon", "2024-01-02"], "soon"),
        (["03/04/2024", "05/04/2024"], "03/04/2024"),
    ],
)
def test_a_stray_word_never_makes_categories(cells, word):
    with pytest.raises(ValueError, match=f"column 'a' has '{word}' in row {cells.index(word)}"):
        encode(cells)


def test_a_stray_word_is_found_deep_in_a_long_column():
    with pytest.raises(ValueError, match="'oops' in row 20000"):
        encode([*map(str, range(20_000)), "oops"])


def test_cells_that_are_lists_are_refused_by_name():
    with pytest.raises(TypeError, match="column 'a' must hold numbers, dates or text"):
        encode([[1], [2]])


def test_bad_cells_at_prediction_are_named():
    with pytest.raises(ValueError, match="'n/k' in row 1"):
        encode([1.0, 2.0], [3.0, "n/k"])
    with pytest.raises(ValueError, match=r"column 'a'.*row 1 is infinite"):
        encode([1.0, 2.0], [3.0, np.inf])


@pytest.mark.parametrize(
    "cells",
    [
        ["2024-02-03 06:30:00", None],
        ["20240203T063000", "NA"],
        ["2024-02-03T08:30+02:00", None],
        pd.to_datetime(["2024-02-03 06:30", None]),
        pd.to_datetime(["2024-02-03 07:30+01:00", None]),
        pd.Series([datetime.datetime(2024, 2, 3, 6, 30), None], dtype=object),
    ],
)
def test_dates_give_time_hour_weekday_and_day_of_year(cells):
    day = datetime.date(2024, 2, 3)
    time = (day - datetime.date(1970, 1, 1)).days + 6.5 / 24
    np.testing.assert_allclose(encode(cells), [[time, 6.5, day.weekday(), 33], [NAN] * 4])


def test_limits_are_refused_by_name():
    with pytest.raises(ValueError, match=f"1 to {encoding.MAX_COLUMNS} columns"):
        Encoding.infer(pd.DataFrame(np.zeros((1, encoding.MAX_COLUMNS + 1))))
    labels = [f"id{i}" for i in range(encoding.MAX_CATEGORIES + 1)]
    with pytest.raises(ValueError, match="column 'a' has more than 1000 categories"):
        encode(labels)
    with pytest.raises(ValueError, match="column 'a' has more than 1000 categories"):
        encode([f"id{i}" for i in range(20_000)])
    with pytest.raises(ValueError, match=f"{encoding.MAX_TOTAL_CATEGORIES} categories in all"):
        Encoding.infer(pd.DataFrame(dict.fromkeys("abcdef", labels[1:] * 3)))


def test_json_round_trip_and_zero_rows():
    frame = pd.DataFrame({"a": [1.0, 2, 3], "b": "x", "c": "2020-01-01", "d": None})
    fitted = Encoding.infer(frame)
    loaded = Encoding.from_json(json.loads(json.dumps(fitted.to_json())))
    assert_array_equal(loaded(frame), fitted(frame))
    assert loaded.categories == [0, 1, 0, 0, 0, 0, 0]
    assert loaded(frame[:0]).shape == (0, 7)


def test_a_code_written_as_a_float_is_the_same_category():
    codes = pd.Categorical(["1", "2"] * 3)
    assert_array_equal(encode(codes, ["2.0", "1", "2.5"])[:, 0], [1, 0, NAN])


def test_a_column_of_rare_words_does_not_vanish_silently():
    with pytest.warns(UserWarning, match="'a' is read as categories, but most"):
        encode([f"USD {i}" for i in range(20)])
