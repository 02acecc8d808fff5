import datetime
import json

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from numpy.testing import assert_array_equal

from torchcdp.inputs import encoding
from torchcdp.inputs.columns import MAX_CATEGORIES
from torchcdp.inputs.encoding import Encoding, LeftOutWarning

NAN = np.nan


def encode(cells, new=None):
    frame = pd.DataFrame({"a": cells})
    return Encoding.infer(frame)(frame if new is None else pd.DataFrame({"a": new}))


@pytest.mark.parametrize("rows", [1, 40])
def test_columns_match_by_name_whatever_the_order_case_and_spaces(rows):
    fitted = Encoding.infer(pd.DataFrame({"Floor Area": [1.0], "age": [2]}))
    new = pd.DataFrame({"id": 0, " AGE ": [5] * rows, "floorarea": 7})
    assert_array_equal(fitted(new), [[7, 5]] * rows)


def test_underscores_count_only_where_they_tell_columns_apart():
    fitted = Encoding.infer(pd.DataFrame({"floor_area": [1], "ab": [2], "a_b": [3]}))
    assert_array_equal(fitted(pd.DataFrame({"A_B": [6], "AB": 5, "Floor Area": 4})), [[4, 5, 6]])
    with pytest.raises(ValueError, match="missing the column 'a_b'"):
        fitted(pd.DataFrame({"AB": [5], "floor_area": 4}))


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
    with pytest.raises(ValueError, match=f"up to {encoding.MAX_COLUMNS} columns"):
        Encoding.infer(pd.DataFrame(np.zeros((1, encoding.MAX_COLUMNS + 1))))
    labels = [f"id{i}" for i in range(MAX_CATEGORIES)]
    with pytest.raises(ValueError, match=f"{encoding.MAX_TOTAL_CATEGORIES} categories in all"):
        Encoding.infer(pd.DataFrame(dict.fromkeys("abcdef", labels * 3)))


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


def arrow(values, kind):
    return pd.arrays.ArrowExtensionArray(pa.array(values, kind))


@pytest.mark.parametrize(
    ("cells", "first"),
    [
        (pd.array([2, None], "Float32"), 2),
        (pd.array(["2", None], "string"), 2),
        (pd.Series([2, pd.NA], dtype=object), 2),
        (pd.Series([2, pd.NaT], dtype=object), 2),
        (pd.arrays.SparseArray([2, NAN]), 2),
        (arrow([2, None], pa.int8()), 2),
        (arrow([2, NAN], pa.float64()), 2),
        (arrow([True, None], pa.bool_()), 1),
        (arrow([2, None], pa.decimal128(5, 2)), 2),
        (arrow([2, None], pa.duration("s")), 2),
        (arrow([2, None], pa.date32()), 2),
        (arrow([2 * 86400, None], pa.timestamp("s", "Asia/Tokyo")), 2),
        (arrow([2, None], pa.time32("s")), 2),
        (arrow(["a", None], pa.large_string()), 0),
        (arrow(["7", None], pa.dictionary(pa.int8(), pa.string())), 0),
        (arrow([None, None], pa.null()), NAN),
        (pd.period_range("1970-01-03", periods=1, freq="D").insert(1, pd.NaT), 2),
    ],
)
def test_every_type_and_its_missing_value(cells, first):
    column = pd.concat([pd.Series(cells)] * 3, ignore_index=True)
    assert_array_equal(encode(column)[:, 0], [first, NAN] * 3)


def test_times_of_day_are_seconds_since_midnight():
    cells = ["00:02", "7:30 PM", "12:00:01.5 am", datetime.time(23, 59), None]
    assert_array_equal(encode(cells)[:, 0], [120, 70200, 1.5, 86340, NAN])
    with pytest.raises(ValueError, match="'25:00' in row 0, which is not a time of day"):
        encode(cells, ["25:00"])


def test_categories_match_whatever_the_case_but_short_codes_stay_apart():
    cells = ["South", "South", "SOUTH"] + ["Aa", "aa"] * 3
    assert_array_equal(encode(cells, ["south", "Aa", "aa", "AA"])[:, 0], [1, 0, 2, NAN])


def test_a_released_encoding_keeps_categories_that_differ_in_case():
    saved = [{"name": "a", "kind": "text", "categories": ["Ayr", "ayr"]}]
    assert_array_equal(Encoding.from_json(saved)(pd.DataFrame({"a": ["ayr", "Ayr"]})), [[1], [0]])


@pytest.mark.parametrize("rows", [60, 20_000])
def test_identifiers_are_left_out_with_one_warning(rows):
    frame = pd.DataFrame({"id": [f"r{i}" for i in range(rows)], "x": 1.0})
    frame["note"] = "see " + frame.id
    with pytest.warns(LeftOutWarning, match="'id', 'note'") as caught:
        fitted = Encoding.infer(frame)
    assert [w.message.override for w in caught] == [{"drop": ["id", "note"]}]
    assert_array_equal(fitted(frame[["x"]][:1]), [[1]])
    with pytest.warns(LeftOutWarning, match="No feature is left"):
        assert_array_equal(Encoding.infer(frame[["id"]])(frame[:2]), [[0], [0]])


def test_free_text_is_spelt_out_for_the_default_network_alone():
    notes = [f"{a}{b} note" for a in "abcdefgh" for b in "abcdefgh"]
    frame = pd.DataFrame({"note": notes, "key": [n.encode().hex() for n in notes], "x": 1.0})
    with pytest.warns(LeftOutWarning, match="identifiers: 'key'$"):
        fitted = Encoding.from_json(json.loads(json.dumps(Encoding.infer(frame).to_json())))
    matrix = fitted(pd.DataFrame({"note": ["né", "z" * 20, "", None], "x": 2}))
    empty = [NAN, *[0] * 16, 2]
    assert_array_equal(matrix, [[0, 110, 233, *[0] * 14, 2], [0, *[122] * 16, 2], empty, empty])
    assert fitted(frame[:0]).shape == (0, 18)
    with pytest.warns(LeftOutWarning, match="'note', 'key'"):
        assert Encoding.for_own_network(frame).width == 2


def test_times_with_dots_are_times_unless_all_could_be_dates():
    assert_array_equal(encode(["18.00.00", "9.05.30", None])[:, 0], [64800, 32730, NAN])
    assert_array_equal(encode(["18.00", "9.05"])[:, 0], [18, 9.05])
    with pytest.raises(ValueError, match="not an ISO date"):
        encode(["10.03.04", "11.03.04"])


def test_categories_are_advised_only_where_they_would_keep_the_values():
    with pytest.raises(ValueError, match=r"make it missing$"):
        encode([*map(str, range(60)), "many"])
    cells = ["1", "2", "many"] * 5
    with pytest.raises(ValueError, match="dtype 'category'"):
        encode(cells)
    assert_array_equal(encode(pd.Categorical(cells))[:, 0], [0, 1, 2] * 5)


def test_the_common_categories_of_a_long_list_are_kept():
    cells = ["Ayr", "Ely"] * 1000 + [f"town {i}" for i in range(MAX_CATEGORIES)]
    assert_array_equal(encode(cells, ["Ely", "town 1"])[:, 0], [1, NAN])


def test_one_error_names_every_column():
    fitted = Encoding.infer(pd.DataFrame({"a": [1], "b": [2], "c": ["2024-01-01"]}))
    with pytest.raises(ValueError, match=r"'a' has 'x' in row 7.*\n.*'b'.*infinite\n.*'c' has 'z'"):
        fitted(pd.DataFrame({"a": "x", "b": np.inf, "c": "z"}, index=[7]))
    with pytest.raises(ValueError, match=r"missing the column 'a'.*\n.*missing the column 'c'"):
        fitted(pd.DataFrame({"b": [1]}))


def test_the_standardized_matrix_is_dense_and_survives_saving():
    frame = pd.DataFrame({"x": [1, 3, None] * 2, "town": ["Ayr", "Ely"] * 3, "day": "2024-01-01"})
    fitted = Encoding.from_json(json.loads(json.dumps(Encoding.for_own_network(frame).to_json())))
    new = pd.DataFrame({"x": [4, None], "town": ["Ely", "new"], "day": ["2024-01-02", None]})
    assert fitted.width == 10
    assert_array_equal(
        fitted(new), [[2, 0, 0, 1, 0, 1, 0, 1, 1, 0], [0, 1, 0, 0, 1, 0, 0, 0, 0, 1]]
    )


def test_an_own_network_gets_a_frame_of_numbers_as_it_is():
    frame = pd.DataFrame({"x": [10.0, 30.0], "code": pd.Categorical([7, 8]), "n": ["1", "2"]})
    assert_array_equal(Encoding.for_own_network(frame)(frame), [[10, 7, 1], [30, 8, 2]])
