"""The formats that another library reads whole, and those that must be converted first."""

import importlib
import re
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.feather

from torchcdp._warnings import warn
from torchcdp.inputs.encoding import MAX_COLUMNS
from torchcdp.tables.source import Source, plain
from torchcdp.tables.text import Opener

START = 2**16  # The bytes from which a format is told.

_ARFF = re.compile(rb"(?i)(\xef\xbb\xbf)?(\s|%[^\r\n]*[\r\n])*+@relation\s")
_SPARSE_ROW = re.compile(rb"[-+.\deE]+(\s+(\d+|qid):[-+.\deE]+)*\s*")
_CSV = "and save it as CSV or Parquet"
# Each format's first bytes or the ending of its name, what it is, and how to convert it.
_OTHERS = (
    (rb"HEADER RECORD\*", "sas7bdat xpt", "a SAS file", f"open it with pandas.read_sas {_CSV}"),
    (rb"RD[XAB]\d\n|X\n\0\0", "rds rda rdata", "an R file", "load it in R and use write.csv"),
    (rb"MATLAB \d\.\d MAT", "", "a MATLAB file", f"open it with scipy.io.loadmat {_CSV}"),
    (rb"CDF[\1\2\5]", "nc", "a NetCDF file", f"open it with xarray.open_dataset {_CSV}"),
    (rb"\x89HDF", "", "an HDF5 file", f"open it with pandas.read_hdf or h5py {_CSV}"),
    (rb"\x93NUMPY", "", "a NumPy array", f"open it with numpy.load {_CSV}"),
    (rb"\x80[\2-\5]", "pkl", "a pickle", f"if you trust it, use pandas.read_pickle {_CSV}"),
    (rb"SQLite format 3", "", "an SQLite database", f"query it with pandas.read_sql {_CSV}"),
    (rb"ORC[\0-\x08]", "orc", "an ORC file", f"open it with pandas.read_orc {_CSV}"),
    (rb"Obj\x01", "", "an Avro file", f"open it with polars.read_avro {_CSV}"),
    (rb"(?!)", "dbf", "a dBASE file", f"open it in a spreadsheet {_CSV}"),
    (rb"\s*\[\s*(\{|\[[^a-z])", "", "a JSON array", f"open it with pandas.read_json {_CSV}"),
    (rb"(?i)\s*<(!doctype|html|table)\b", "", "a web page", f"use pandas.read_html {_CSV}"),
    (rb"\s*<\?xml", "xml", "an XML file", f"open it with pandas.read_xml {_CSV}"),
    (rb"%PDF-", "", "a PDF document", f"extract the table with pdfplumber or Tabula {_CSV}"),
    (rb"(?s).{257}ustar[\0 ]", "", "a tar archive", "unpack it with tar -xf"),
    (rb"7z\xbc\xaf|Rar!\x1a", "", "a 7z or RAR archive", "unpack it with 7z x"),
    (rb"\x28\xb5\x2f\xfd", "", "a Zstandard file", "unpack it with zstd -d"),
    (rb"\x1f[\x8b\x9d]", "", "compressed with gzip or compress", "unpack it with gzip -d"),
)


class LoadedTable(Source):
    """A table that a library has read into memory."""

    place = "row"

    def __init__(self, path: Path, kind: str, read: Callable[[], Any]) -> None:
        self.path = path
        try:
            table = read()
            if isinstance(table, pd.DataFrame):
                table = pa.Table.from_pandas(table, preserve_index=False)
        except ImportError as error:
            needs = f"needs {error.name}; install the extra torchcdp[formats]"
            raise ImportError(f"{path}: reading {kind} {needs}") from error
        except Exception as error:  # Each library has its own errors for a damaged file.
            raise ValueError(f"it cannot be read as {kind}: {error}") from error
        self.names = [name for name in table.column_names if not name.startswith("__index_level_")]
        self.categorical = {f.name for f in table.schema if pa.types.is_dictionary(f.type)}
        self._table = table

    def chunks(self, columns: list[int]) -> Iterator[tuple[np.ndarray, list[pa.Array]]]:
        cells = [plain(self._table[self.names[i]].combine_chunks()) for i in columns]
        yield 1 + np.arange(len(self._table)), cells


def open_binary(path: Path, file: Path, start: bytes) -> LoadedTable | None:
    """Open `file`, which begins with `start`, or refuse it by name. None for anything else."""
    if start.startswith((b"ARROW1", b"FEA1")):
        return LoadedTable(path, "Feather", partial(pyarrow.feather.read_table, file))
    if re.match(rb"<stata_dta>|[f-s][\0-\2]\x01", start):
        return LoadedTable(path, "Stata", partial(_with_labels, pd.read_stata, file, path))
    if start.startswith((b"$FL2", b"$FL3")):
        return LoadedTable(path, "SPSS", partial(_with_labels, _read_spss, file, path))
    for mark, endings, kind, remedy in _OTHERS:
        if re.match(mark, start) or file.suffix[1:].lower() in endings.split():
            raise ValueError(f"this is {kind}, which is not read; {remedy}")
    return None


def open_text(path: Path, text: Opener, start: bytes, known: Sequence[str]) -> LoadedTable | None:
    """Open ARFF or libsvm. `known` are the columns of a related table."""
    if _ARFF.match(start) or path.suffix.lower() == ".arff":
        return LoadedTable(path, "ARFF", partial(_read_arff, text))
    start = start if len(start) < START else start.rpartition(b" ")[0]  # It may end in mid-word.
    lines = [line.partition(b"#")[0].strip() for line in start.splitlines()]
    if b":" in b"".join(lines := [*filter(None, lines)]) and all(map(_SPARSE_ROW.fullmatch, lines)):
        return LoadedTable(path, "libsvm", partial(_read_libsvm, text, known))
    return None


def _read_spss(file: Path, **options: Any) -> pd.DataFrame:
    importlib.import_module("pyreadstat")  # The error of pandas would not name the module.
    return pd.read_spss(file, **options)


def _with_labels(read: Callable[..., pd.DataFrame], file: Path, path: Path) -> pd.DataFrame:
    """A column holds its value labels if every value has one, and otherwise its numbers."""
    frame = read(file, convert_categoricals=False)
    frame.attrs = {}  # Arrow would warn of SPSS's.
    try:
        labelled = read(file, convert_categoricals=True)
    except ValueError:
        warn(f"{path}: two values share a label, so all values are read as their numbers")
        return frame
    for name, cells in labelled.select_dtypes("category").items():
        cells = cells.cat.remove_unused_categories()
        if all(isinstance(label, str) for label in cells.cat.categories):
            frame[name] = cells
    return frame


def _read_arff(text: Opener) -> pd.DataFrame:
    from scipy.io.arff import loadarff

    with text() as stream:
        try:
            rows, _ = loadarff(stream)
        except (NotImplementedError, ValueError, IndexError) as error:
            raise ValueError(
                f"{error}. SciPy takes no sparse rows, string attributes or accented labels; "
                f"open such a file with liac-arff {_CSV}"
            ) from error
    columns = {name: rows[name] for name in rows.dtype.names}
    for name, cells in columns.items():
        if cells.dtype.kind == "S":
            columns[name] = pd.Categorical(cells.astype(str))
    return pd.DataFrame(columns)


def _read_libsvm(text: Opener, known: Sequence[str]) -> pd.DataFrame:
    """Feature i is the column `xi`, and the label is `y`."""
    from sklearn.datasets import load_svmlight_file

    with text() as stream:
        x, y = load_svmlight_file(stream.buffer, zero_based=True)
    # A feature that is zero in every row is written nowhere, though a model may need it.
    used = [*np.unique(x.indices), *(int(n[1:]) for n in known if re.fullmatch(r"x\d+", n))]
    first, last = min(1, *used), max(used)
    if last - first >= MAX_COLUMNS:
        raise ValueError(f"it has {last - first + 1:,} features; the limit is {MAX_COLUMNS:,}")
    x.resize(len(y), last + 1)
    names = [f"x{i}" for i in range(first, last + 1)]
    return pd.DataFrame(np.column_stack([x[:, first:].toarray(), y]), columns=[*names, "y"])
