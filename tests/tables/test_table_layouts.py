"""Comments, notes and headers of several rows, as published tables have them."""

import datetime
import json
from unittest import mock

import pytest

from torchcdp.tables import text
from torchcdp.tables.reading import Table, read_table

pytest_plugins = ["table_files"]

ROWS = [(1990 + i, 1.5 + i, 20.25 - i) for i in range(8)]


def body(separator=","):
    return "".join(separator.join(map(str, row)) + "\n" for row in ROWS)


CSV, SPACED = "year,x,y\n" + body(), "year x y\n" + body("  ")

LEFT_OUT = {
    "comments": ("# Means, by year, adjusted\n#\n" + CSV, "comments on lines 1 to 2"),
    "many comments": ('# a "long, preamble\n' * 400 + CSV, "comments on lines 1 to 400"),
    "commented names": ("# Means\n#  year  x  y\n" + body(" "), "line 2 gives the names"),
    "names over units": ("% year,x,y\n% (a),(m),(kg)\n%\n" + body(), "line 1 gives the names"),
    "spaced names over tabs": ("// Means\n// year x y\n" + body("\t"), "line 2 gives the names"),
    "comment among rows": (CSV.replace("1993", "# a new gauge\n1993"), "the first on line 5"),
    "padded comment": (CSV.replace("1993", "# a new gauge,,\n1993"), "the first on line 5"),
    "comment as wide": (SPACED.replace("1993", "# moved 2\n1993"), "the first on line 5"),
    "padded notes": (CSV + ",,\nSource: a port,,\n1997 is provisional,,\n", "lines 11 to 12"),
    "bare notes": (CSV + "\nFigures are rounded, and may not add up\n1,Revised\n", "11 to 12"),
    "numbered notes": (CSV + "\n1,Not yet final,\n", "notes on line 11"),
    "field types": ("# Gauge\nyear,x,y\n4s,5n,14n\n" + body(), "line 1 |on line 3"),
    "note as wide": (CSV + "Compiled by Ayr, Ely, and Rye\n", "notes on line 10"),
    "note between spaces": (SPACED + "* 1997 is provisional\n", "notes on line 10"),
    "note after a total": (CSV + "Total,1,2\nNotes\n", "totals row|notes on line 11"),
    "units": ("year,x,y\n,m,kg\n" + body(), "units or second names on line 2"),
    "two rows of units": ("year,x,y\na,m,1/s\n,Avg,Max\n" + body(), "on lines 2 to 3"),
    "units between spaces": ("year x y\n  (m) (kg)\n" + body(" "), "on line 2"),
}


@pytest.mark.parametrize("name", LEFT_OUT)
def test_what_holds_no_data_is_left_out_and_named(save, name):
    content, message = LEFT_OUT[name]
    with pytest.warns(UserWarning, match=message):
        frame = read_table(save(content))
    assert list(frame) == ["year", "x", "y"]
    assert list(frame.itertuples(index=False)) == ROWS


def test_notes_are_found_whatever_the_blocks(save):
    with mock.patch.object(text, "_BLOCK", 5), pytest.warns(UserWarning, match="lines 11 to 12"):
        assert list(read_table(save(LEFT_OUT["padded notes"][0])).itertuples(index=False)) == ROWS


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("content", "options"),
    [
        ("# year x y\n" + body(" "), {}),
        ("# Means\n#\n#  year  x  y\n" + body(" "), {"header_line": 3}),
        ("year x\ty\n" + "".join(f"{a}   {b}\t{c}\n" for a, b, c in ROWS), {}),
        ("# year,x,y\n" + body(), {}),
    ],
)
def test_names_find_their_own_columns(save, content, options):
    table = Table(save(content), **options)
    assert len(table.columns) == 3
    assert list(table.read(["year", "x", "y"])[0].itertuples(index=False)) == ROWS


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("content", "expected"),
    [
        ("#,name\n1,Ayr\n2,Ely\n", {"#": [1, 2], "name": ["Ayr", "Ely"]}),
        ("% change,n\n1,2\n", {"% change": [1], "n": [2]}),
        ("a,n\n#ff0000,1\n# of rooms,2\n", {"a": ["#ff0000", "# of rooms"], "n": [1, 2]}),
        ("a,n\nAyr,1\nIsle of Man,\n", {"a": ["Ayr", "Isle of Man"], "n": [1, -1]}),
        ("a,n\n#DIV/0!,#NAME?\n2,3\n4,#REF!\n", {"a": [-1, 2, 4], "n": [-1, 3, -1]}),
        ('n,a\n1,"x\n\nSource: y z"\n', {"n": [1], "a": ["x\n\nSource: y z"]}),
        ("mean price\tn\n1 234,5\t1\n2 000\t2\n", {"mean price": [1234.5, 2000], "n": [1, 2]}),
    ],
)
def test_data_that_look_like_comments_or_notes_stay(save, content, expected):
    assert read_table(save(content)).astype(object).fillna(-1).to_dict("list") == expected


def test_a_slip_in_the_first_row_is_not_a_row_of_units(save):
    with pytest.raises(ValueError, match="'tbd' on line 2"):
        read_table(save("id,y\nA,tbd\nB,2\nC,3\nD,4\n"))
    with pytest.raises(ValueError, match="'lost' on line 2"):
        read_table(save("year,x,y\n,lost,torn\n" + body()), header_line=[1, 1])


@pytest.mark.parametrize(
    ("header", "names", "last"),
    [
        ("Model,Model,y\nYear,,(g/km)\n", ["Model Year", "Model", "y (g/km)"], "y"),
        ("Year,Use,\n,City,Road\n", ["Year", "Use City", "Road"], "road"),
        (",Men,Women\nYear,n,n\n", ["Year", "Men n", "Women n"], "women"),
        (",,Women\nYear,n,n\n", ["Year", "n", "Women n"], "women"),
    ],
)
def test_two_rows_join_into_names(save, header, names, last):
    table = Table(save(header + body()))
    assert table.columns == names and table.find(last) == names[-1]
    with pytest.warns(UserWarning, match="the names join lines 1 to 2"):
        assert list(table.read(names)[0].itertuples(index=False)) == ROWS


def test_a_merged_cell_names_each_of_its_columns(save):
    table = Table(save("Title\nMen,,Women,\nn,age,n,age\n1,2,3,4\n"), header_line=[2, 3])
    assert table.columns == ["Men n", "Men age", "Women n", "Women age"]


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("year:x:y\n" + body(":"), "parted by ':'"),
        ("MEANS\n" + body(" "), "several numbers"),
        ("Dear reader\nthe table is elsewhere\n", "may be a title"),
    ],
)
def test_one_column_of_text_is_an_error_with_a_cause(save, content, cause):
    with pytest.raises(ValueError, match=f"one column of text.*{cause}"):
        read_table(path := save(content))
    with pytest.raises(ValueError, match=f"no column 'y'.*{cause}"):
        Table(path).find("y")
    assert read_table(path, text=Table(path).columns).shape[1] == 1


def conventions(table):
    table.read(table.columns)
    return json.loads(json.dumps(table.conventions))


def test_a_new_file_falls_back_on_the_training_files_options(save):
    content = "Łódź:1.5\nAyr:2.5\n".encode("cp1250")
    like = conventions(Table(save(content), header_line=0, separator=":", encoding="cp1250"))
    expected = {"column_1": ["Łódź", "Ayr"], "column_2": [1.5, 2.5]}
    with pytest.warns(UserWarning, match="training file's .*`header_line=0`"):
        assert read_table(save(content), like=like).to_dict("list") == expected
    named = save("column_1,column_2\nŁódź,1.5\nAyr,2.5\n")
    assert read_table(named, like=like).to_dict("list") == expected


def test_times_with_points_stay_times_in_a_new_file(save):
    table = Table(save("day;at\n10.03.04;18.00.00\n11.03.04;10.05.12\n"))
    day, at = table.read(table.columns)[0].iloc[0]
    assert (day, at) == (datetime.datetime(2004, 3, 10), datetime.time(18))
    new = read_table(save("day;at\n12.03.04;10.05.12\n"), like=table.conventions)
    assert new["at"][0] == datetime.time(10, 5, 12)
