import datetime
import gzip
import json
import unicodedata
from decimal import Decimal

import numpy as np
import openpyxl
import pandas as pd
import pytest

from torchcdp.tables import text
from torchcdp.tables.problems import ColumnProblems
from torchcdp.tables.reading import MAX_COLUMNS, Table, read_table

pytest_plugins = ["table_files"]

CLEAN = """sold,city,area,price
2024-01-31,Zürich,1234.5,1250000
2024-02-01,São Paulo,-7.25,980
2024-12-05,Köln,,43000
"""
GERMAN = """sold;city;area;price
31.01.2024;Zürich;1.234,5;1.250.000
01.02.2024;São Paulo;-7,25;980
05.12.2024;Köln;;43.000
"""


def assert_is_the_clean_table(frame):
    assert list(frame) == ["sold", "city", "area", "price"]
    assert list(frame.sold) == list(pd.to_datetime(["2024-01-31", "2024-02-01", "2024-12-05"]))
    assert list(frame.city) == ["Zürich", "São Paulo", "Köln"]
    np.testing.assert_array_equal(frame.area, [1234.5, -7.25, np.nan])
    np.testing.assert_array_equal(frame.price, [1250000, 980, 43000])


def with_dates(*dates):
    content = CLEAN
    for old, new in zip(["2024-01-31", "2024-02-01", "2024-12-05"], dates, strict=True):
        content = content.replace(old, new)
    return content


SAVED = {
    "clean": CLEAN,
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.replace(",", "\t").encode("utf-16"),
    "utf-16 with no mark": CLEAN.encode("utf-16-be"),
    "decomposed accents": unicodedata.normalize("NFD", CLEAN),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "german": GERMAN,
    "french": GERMAN.replace("1.234", "1\u202f234").replace("1.250.000", "1\xa0250\xa0000"),
    "thousands": CLEAN.replace("1234.5", '"1,234.5"').replace("43000", '"43,000"'),
    "indian": CLEAN.replace("1250000", '"12,50,000"'),
    "accounting": CLEAN.replace("-7.25", "(7.25)").replace("980", "$980"),
    "typographic minus": CLEAN.replace("-7.25", "\u22127.25"),
    "empty rows": CLEAN.replace("\n", "\n\n  \n") + ",,,\n",
    "title": "Sales, by city\n\n" + CLEAN,
    "padded title": "Sales;;;\n;;;\n" + GERMAN,
    "sep line": "sep=|\n" + CLEAN.replace(",", "|"),
    "spaces": CLEAN.replace(",", " , "),
    "trailing separator": CLEAN.replace("\n", ",\n"),
    "NA": CLEAN.replace(",,", ",NA,"),
    "question mark": CLEAN.replace(",,", ",?,"),
    "month first": with_dates("1/31/24", "2/1/24", "12/5/24"),
    "day first": with_dates("31/01/2024", "01/02/2024", "05/12/2024"),
    "month names": with_dates("31 Jan 2024", '"February 1, 2024"', "05-Dec-24"),
    "times": with_dates("20240131T000000", "2024-02-01T01:00+01:00", "12/5/2024 12:00 AM").replace(
        "12/5/2024", "Dec 5 2024"
    ),
}


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("name", SAVED)
def test_saved_forms_read_like_the_clean_file(save, name):
    assert_is_the_clean_table(read_table(save(SAVED[name])))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (CLEAN.encode("cp1252"), "Windows-1252"),
        (CLEAN.replace("\n", "\n,,,\n"), "left out, the first on line 2"),
        (CLEAN + "Total,,1227.25,1293980\n", "line 5 is a totals row"),
        ("".join(f"{i or ''},{row}\n" for i, row in enumerate(CLEAN.splitlines())), "no name"),
    ],
)
def test_what_is_assumed_or_left_out_is_said(save, content, message):
    with pytest.warns(UserWarning, match=message):
        assert_is_the_clean_table(read_table(save(content)))


def test_gzip_and_parquet(save, tmp_path):
    frame = read_table(save(gzip.compress(CLEAN.encode()), "table.csv.gz"))
    assert_is_the_clean_table(frame)
    frame["city"] = frame.city.astype("category")
    frame["price"] = [Decimal(1250000), Decimal(980), Decimal(43000)]
    frame["sold"] = frame.sold.dt.tz_localize("UTC").dt.tz_convert("Asia/Tokyo")
    frame.set_axis([7, 3, 5]).to_parquet(tmp_path / "table.parquet")
    assert_is_the_clean_table(read_table(tmp_path / "table.parquet"))
    assert read_table(tmp_path / "table.parquet", text=["area"]).area[0] == "1234.5"


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "empty"),
        ("a,b\n", "no rows"),
        ("1.5,2\n3,4\n", "no row of column names"),
        ("a,a\n1,2\n", "more than one column is named 'a'"),
        ("a,b\n1,2\n3,4\n5,6,7\n", "line 4 has 3 cells"),
        ("a,b\n1,2\n3,4\n5\n", "line 4 has 1 cells"),
        ('a,b\n1,x\n2,"y\n3,z\n', "line 3 has a quote"),
        ("a,b\n1,2\n3,oops\n5,6\n", "column 'b' has 'oops' on line 3, which is not a number"),
        ("a,b\n1,2\n3,inf\n5,6\n", "'inf' on line 3"),
        ("a\n" + "unknown\n" * 9 + "1.5\n2.5\n", "'unknown' on line 2"),
        ("a,b\n1,12 kg\n2,13 lb\n", "'12 kg' on line 2"),
        ("a,b\n1,$5\n2,€6\n", "mixes the currencies"),
        ("a;b\n1;2.5\n2;3,5\n", "two ways"),
        ("a,b\n1,2024-01-05\n2,2024-02-30\n3,2024-03-01\n", "line 3, which is not a date"),
        ("a,b\n1,2024-01-05\n2,2024-25-07\n3,2024-03-01\n", "line 3, which is not a date"),
        ("a,b\n1,é\n2,è\n".encode() + b"3,\xe9\n", "line 4 is not UTF-8"),
        (b"PK\x03\x04 and so on", "workbook"),
        (b"PAR1 cut short", "table.csv"),
    ],
)
def test_bad_files_name_the_cause(save, content, message):
    with pytest.raises(ValueError, match=message):
        read_table(save(content))


@pytest.mark.parametrize(
    ("content", "option", "value", "expected"),
    [
        ("a;b\n1;1.234\n", "decimal", "comma", 1234),
        ('a,b\n1,"1,234"\n', "decimal", "point", 1234),
        ('a,b\n1,"1,234"\n', "decimal", "comma", 1.234),
        ("a,b\n1,01/02/2024\n", "day_first", True, pd.Timestamp("2024-02-01")),
        ("a,b\n1,01/02/2024\n", "day_first", False, pd.Timestamp("2024-01-02")),
        ("a,b\n1,2\n3,tbd\n", "missing", ["tbd"], 2),
        ("a,b\n1,2\n3,4+\n", "text", ["b"], "2"),
        ("a,b\n1,Москва\n".encode("cp1251"), "encoding", "cp1251", "Москва"),
        ("400.5,b\n1,2\n", "header_line", 1, 2),
    ],
)
def test_an_ambiguous_file_names_the_option_that_settles_it(save, content, option, value, expected):
    path = save(content)
    with pytest.raises(ValueError, match=f"`{option}`"):
        read_table(path)
    assert read_table(path, **{option: value}).b[0] == expected


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        ("b\n1,5\n2,25\n3\n", [1.5, 2.25, 3]),
        ("a,b\n1,1.234\n", [1.234]),
        ("a;b\n0,5;1.234\n", [1234]),
        ("a,b\n1,12.5%\n", [0.125]),
        ("a,b\n1,TRUE\n2,false\n", [1, 0]),
        ("b,a\nTotal,1\nx,2\nTotal,3\n", ["Total", "x", "Total"]),
        ('a,b\n1,"two\nlines; or, so"\n', ["two\nlines; or, so"]),
    ],
)
def test_values(save, content, expected):
    assert list(read_table(save(content)).b) == expected


def test_chunks_follow_evidence_from_anywhere_in_the_file(save):
    table = Table(save("id;n;day;zip\n007;1.234;01/02/2024;1\n008;;;\n009;2,5;13/02/2024;x\n"))
    chunks = list(table.chunks(["n", "day", "zip"], text=["zip"], verbatim=["id"], rows=1))
    values, copies = (pd.concat(part) for part in zip(*chunks, strict=True))
    assert len(chunks) == 3
    np.testing.assert_array_equal(values.n, [1234, np.nan, 2.5])
    assert values.day.iloc[0] == pd.Timestamp("2024-02-01")
    assert [chunk.day.dtype.kind for chunk, _ in chunks] == ["M"] * 3
    assert values.zip.iloc[0] == "1"
    assert list(copies.id) == ["007", "008", "009"]


def test_words_are_refused_where_text_is_not_detected(save):
    with pytest.raises(ValueError, match="'x' on line 2"):
        next(Table(save("a,b\n1,x\n")).chunks(["a", "b"], detect_text=False))


def test_names(save):
    table = Table(save("Sale Price ,x,X\n1,2,3\n"))
    assert table.find("sale_price") == "Sale Price"
    assert table.find("X") == "X"
    with pytest.raises(ValueError, match="did you mean 'Sale Price'"):
        table.find("sale prise")
    with pytest.raises(ValueError, match="could be any"):
        table.find("x ")


def test_too_many_columns(save):
    header = ",".join(f"c{i}" for i in range(MAX_COLUMNS + 1))
    with pytest.raises(ValueError, match="the limit is 2,000"):
        read_table(save(header + "\n"))


def test_dates_with_a_zone_name_or_a_weekday(save):
    frame = read_table(save('a,b\n2024-01-31 10:00:00 UTC,"Wed, 31 Jan 2024"\n'))
    assert frame.iloc[0].tolist() == [pd.Timestamp("2024-01-31 10:00"), pd.Timestamp("2024-01-31")]


def test_a_short_year_between_dashes_is_not_guessed(save):
    path = save("day,n\n24-01-31,1\n24-02-15,2\n")
    with pytest.raises(ValueError, match="year may come first or last"):
        read_table(path)
    assert read_table(path, day_first=True)["day"][1] == pd.Timestamp("2015-02-24")


@pytest.mark.parametrize(
    "content",
    [
        'n  "the town"   y\n 1 "Ayr B"\t2.5 \n20  Ely  3\n',
        '{"n": 1, "the town": "Ayr B", "y": 2.5}\n\n{"y": "3", "n": 20, "the town": "Ely"}\n',
    ],
)
def test_columns_between_spaces_and_json_lines(save, content):
    expected = {"n": [1, 20], "the town": ["Ayr B", "Ely"], "y": [2.5, 3]}
    assert read_table(save(content, "table.data")).to_dict("list") == expected


def test_a_workbook(tmp_path):
    book = openpyxl.Workbook()
    book.active.title = "Notes"
    book.active.append(["nothing here"])
    sheet = book.create_sheet("Sales")
    day, clock = datetime.datetime(2024, 2, 1), datetime.time(7, 30)
    for row in (
        ["Report"],
        [],
        ["day", "at", "n", "typed"],
        [day, clock, 1.234, "2,5"],
        [day, None, 2],
    ):
        sheet.append(row)
    book.save(path := tmp_path / "book.xlsx")
    for name in "sales", 2:
        assert read_table(path, sheet=name).iloc[0].tolist() == [day, clock, 1.234, 2.5]
    with pytest.warns(UserWarning, match="read 'Sales' of the sheets 'Notes', 'Sales'"):
        Table(path)
    with pytest.raises(ValueError, match="`sheet` must be one of 'Notes', 'Sales'"):
        Table(path, sheet="Costs")


def test_a_folder_of_parquet_files(tmp_path):
    frame = pd.DataFrame({"y": np.float32([1.5, -999.9, 3]), "year": [2023, 2024, 2024]})
    frame.to_parquet(tmp_path, partition_cols=["year"])
    (tmp_path / "_SUCCESS").touch()
    np.testing.assert_array_equal(
        read_table(tmp_path, missing=[-999.9]), [[1.5, 2023], [np.nan, 2024], [3, 2024]]
    )
    frame.add_prefix("other").to_parquet(tmp_path / "odd.parquet")
    with pytest.raises(ValueError, match="the same columns"):
        Table(tmp_path)


def test_no_header(save):
    path = save("A,0.03,0.47\nB,0.57,0.05\n")
    with pytest.raises(ValueError, match="`header_line=0`"):
        Table(path)
    assert list(read_table(path, header_line=0).column_3) == [0.47, 0.05]
    with pytest.raises(ValueError, match=r"no column 'y'.*`header_line=0`"):
        Table(save("A,3,47\nB,57,5\n")).find("y")


@pytest.mark.filterwarnings("error")
def test_a_nameless_column_can_be_an_id(save):
    table = Table(save('"","x"\n"r0",0.5\n'))
    assert table.read(table.columns, verbatim=["column_1"])[1].iloc[0, 0] == "r0"


def test_every_spelling_of_a_missing_number(save):
    frame = read_table(save("x;y\n1;-200\n2;-200,0\n3;-2e2\n4;4,1\n"), missing=[-200])
    np.testing.assert_array_equal(frame.y, [np.nan, np.nan, np.nan, 4.1])


def test_units_and_times_of_day(save):
    content = "a,b,c,d,e\n22.3 kmpl,1431 CC,1 year,2WD,07:27\n,973 cc,2 years,4WD,7:30 PM\n"
    assert read_table(save(content)).iloc[1].tolist()[1:] == [973, 2, "4WD", datetime.time(19, 30)]
    powers = "a,b\n" + "".join(f"{i}bhp,{i}e3\n" for i in range(30))
    assert read_table(save(powers)).iloc[-1].tolist() == [29, 29000]


@pytest.mark.parametrize("labels", [["1. Yes", "2. No"], ["1 BHK", "2 BHK", "1 RK"] * 3])
def test_numbered_labels_are_categories(save, labels):
    assert list(read_table(save("\n".join(["a", *labels]))).a) == labels


def test_identifiers_of_which_most_are_numbers_are_text(save):
    tickets = [f"A/{i}" if i % 4 == 0 else str(i) for i in range(500)]
    with pytest.warns(UserWarning, match="'a' has many words"):
        assert list(read_table(save("\n".join(["a", *tickets]))).a) == tickets


def test_one_error_has_all_problems_and_an_override_that_works(save):
    rows = [f"{i},{i % 3},{i} {'kg' if i % 2 else 'lb'},01/02/2024\n" for i in range(200)]
    path = save("a,b,c,d\n" + "".join(rows) + "tbd,4+,,\n" + "x" * 30 + ",,,\n")
    with pytest.raises(ColumnProblems, match=r"4 columns(.*\n){5}To go on, add: missing") as error:
        read_table(path)
    override = {
        "missing": {"a": ["tbd", "x" * 30]},
        "text": ["b"],
        "drop": ["c"],
        "day_first": True,
    }
    assert error.value.override == override
    assert read_table(path, **override).shape == (202, 3)


@pytest.fixture
def predicted(save):
    table = Table(
        save("day,mass,share,n\n31/01/2023,2 kg,5%,-9\n01/02/2023,3 kg,6%,1\n"), missing=-9
    )
    table.read(table.columns)
    like = json.loads(json.dumps(table.conventions))

    def predicted(row):
        new = Table(save(f"Day,MASS,share,n\n{row}\n"), like=like)
        return next(new.chunks(table.columns, detect_text=False))[0].iloc[0].tolist()

    return predicted


def test_a_training_file_settles_what_a_new_one_leaves_open(predicted):
    october = pd.Timestamp("2023-10-02")
    assert predicted("02/10/2023,4kg,50%,1") == [october, 4, 0.5, 1]
    assert predicted("10/13/2023,4,50%,1")[:2] == [pd.Timestamp("2023-10-13"), 4]
    assert np.isnan(predicted("02/10/2023,4,50%,-9.0")[3])
    with pytest.raises(ValueError, match="'4 lb' on line 2, which is not a number in kg"):
        predicted("02/10/2023,4 lb,50%,1")
    with pytest.warns(UserWarning, match="'share' has no sign, but had % in training"):
        predicted("02/10/2023,4,50,1")
    with pytest.warns(UserWarning, match="'n' has %, but had no sign"):
        predicted("02/10/2023,4,50%,1%")


def test_the_conventions_that_the_first_release_saved(save):
    like = {"decimal_commas": True, "missing": ["tbd"]}
    with pytest.raises(ValueError, match=r"'4.500' on line 2, which is ambiguous"):
        read_table(save("a\n4.500\ntbd\n"), like=like)


def test_long_cells_are_read_and_endless_lines_refused(save):
    cell = "word\n" * 40_000
    assert read_table(save(f'a,b\n1,"{cell}"\n')).b[0] == cell.strip()
    with pytest.raises(ValueError, match="line 3 is over the limit of 4,000,000 characters"):
        read_table(save("a,b\n1,2\n3," + "x" * 2 * text.MAX_LINE))
    with pytest.raises(ValueError, match=r"has 'x{40}\.\.\.' on line 3"):
        read_table(save("a\n1\n" + "x" * 1000 + "\n2\n"))


@pytest.mark.parametrize(
    ("encoding", "towns"),
    [
        ("cp1251", "Москва Санкт-Петербург Казань Новосибирск"),
        ("cp932", "東京 大阪 さいたま市 名古屋"),
        ("gb18030", "北京 上海 广州 深圳"),
    ],
)
def test_the_hint_for_an_encoding_is_right(save, encoding, towns):
    content = "n,town\n" + "".join(f"1,{town}\n" for town in towns.split() * 5)
    with pytest.raises(ValueError, match=f"reads right: {encoding} '{towns[:2]}"):
        read_table(save(content.encode(encoding)))


def test_a_stray_byte_does_not_garble_the_text_around_it(save):
    with pytest.raises(ValueError, match="line 2 is not UTF-8"):
        read_table(save("a,b\nZürich,".encode() + b"caf\xe9\nAyr,th\xe9\n"))


def test_decimal_commas_is_set_by_reading_and_can_be_set_before(save):
    table = Table(save(GERMAN))
    assert not table.decimal_commas
    table.read(["area"])
    assert table.decimal_commas
    table = Table(save("a\n4.500\n"))
    assert table.read(["a"])[0]["a"][0] == 4.5
    table.decimal_commas = True
    with pytest.raises(ValueError, match="decimal"):
        table.read(["a"])
