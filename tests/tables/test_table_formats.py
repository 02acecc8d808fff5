import bz2
import gzip
import io
import lzma
import pickle
import sys
import tempfile
import zipfile

import numpy as np
import pandas as pd
import pyreadstat
import pytest

from torchcdp.tables import archives
from torchcdp.tables.reading import Table, read_table

pytest_plugins = ["table_files"]

CSV = b"x,kind,y\n1.5,a b,3\n,c,4\n"
FRAME = pd.DataFrame({"x": [1.5, np.nan], "kind": pd.Categorical(["a b", "c"]), "y": [3.0, 4.0]})
ARFF = """% A comment: with a colon
@RELATION t
@attribute x numeric
@attribute kind {'a b',c}
@attribute y integer
@data
1.5,'a b',3
?,c,4
"""


def zipped(members):
    with zipfile.ZipFile(content := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for name, member in members.items():
            archive.writestr(name, member)
    return content.getvalue()


def as_bytes(write):
    write(content := io.BytesIO())
    return content.getvalue()


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "content",
    [
        pytest.param(ARFF, id="arff"),
        pytest.param(as_bytes(FRAME.to_feather), id="feather"),
        pytest.param(as_bytes(lambda to: FRAME.to_stata(to, write_index=False)), id="stata 114"),
        pytest.param(
            as_bytes(lambda to: FRAME.to_stata(to, write_index=False, version=118)), id="stata 118"
        ),
        pytest.param(zipped({"a/t.csv": CSV, "__MACOSX/a/._t.csv": b"?"}), id="zip"),
        pytest.param(zipped({"../../t.parquet": FRAME.to_parquet()}), id="zipped parquet"),
        pytest.param(bz2.compress(CSV), id="bz2"),
        pytest.param(lzma.compress(ARFF.encode()), id="xz"),
    ],
)
def test_a_format_is_known_by_its_content(save, content):
    pd.testing.assert_frame_equal(read_table(save(content, "table")), FRAME)


def test_labels_replace_numbers_only_where_all_have_one(tmp_path):
    labels = {"kind": {1: "a b", 2: "c"}, "y": {4: "four or more"}}
    for write in pyreadstat.write_sav, pyreadstat.write_dta:
        write(FRAME.assign(kind=[1, 2]), path := tmp_path / "table", variable_value_labels=labels)
        pd.testing.assert_frame_equal(read_table(path), FRAME)


def test_libsvm_keeps_each_features_number(save):
    table = Table(save("2.5 1:7 3:1 # a note\n-1 3:2\n4\n"))
    expected = {"x1": [7, 0, 0], "x2": [0, 0, 0], "x3": [1, 2, 0], "y": [2.5, -1, 4]}
    assert table.read(table.columns)[0].to_dict("list") == expected
    assert read_table(save("0 1:5\n"), like=table.conventions).to_numpy().tolist() == [[5, 0, 0, 0]]


@pytest.mark.parametrize(
    ("content", "name", "message"),
    [
        (pickle.dumps(FRAME), "t", "a pickle.*read_pickle"),
        (as_bytes(lambda to: np.savez(to, np.ones(2))), "t.npz", "NumPy.*numpy.load"),
        (gzip.compress(b"X\n\0\0\0\3"), "t", "an R file.*write.csv"),
        (b"\0" * 40, "t.sas7bdat", "SAS.*read_sas"),
        (b'[{"a": 1}]', "t.json", "JSON array.*read_json"),
        (b"<!DOCTYPE html><p>Not found", "t.csv", "web page"),
        (b"<stata_dta>cut short", "t.dta", "cannot be read as Stata"),
        (ARFF.replace("{'a b',c}", "string"), "t.arff", "liac-arff"),
        (b"1 1:1 9999999:1\n", "t", "the limit is 2,000"),
        (zipped({"a.csv": CSV, "b.csv": CSV}), "t.zip", "holds 'a.csv', 'b.csv'"),
        (gzip.compress(CSV)[:-9], "t.gz", "cannot be unpacked"),
    ],
    ids=lambda value: value if isinstance(value, str) and len(value) < 30 else "",
)
def test_what_cannot_be_read_is_named(save, content, name, message):
    with pytest.raises(ValueError, match=message):
        read_table(save(content, name))


def test_a_missing_library_names_the_extra(save, monkeypatch):
    monkeypatch.setitem(sys.modules, "pyreadstat", None)
    with pytest.raises(ImportError, match=r"SPSS needs pyreadstat.*torchcdp\[formats\]"):
        read_table(save(b"$FL2 and so on"))


def test_an_archive_unpacks_up_to_a_limit_and_leaves_nothing(save, tmp_path, monkeypatch):
    (scratch := tmp_path / "scratch").mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(scratch))
    monkeypatch.setattr(archives, "_ALWAYS_ALLOWED", 1000)
    with pytest.warns(UserWarning, match="read 't.data' of the files"):
        assert len(read_table(save(zipped({"t.data": CSV, "t.names": "x", "README": "y"})))) == 2
    assert not list(scratch.iterdir())
    long = b"a\n" + b"1\n" * 10**6
    for content in gzip.compress(long), zipped({"t": long}), zipped({"mimetype": long}):
        with pytest.raises(ValueError, match="unpacks to over"):
            read_table(save(content))
