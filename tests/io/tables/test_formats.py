import bz2
import datetime
import decimal
import gzip
import io
import lzma
import sys
import types
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pyarrow
import pyreadstat
import pytest

from staqr import StaqrError, StaqrWarning, read_table
from staqr.io import constants
from staqr.io.tables.export import write_table
from staqr.io.tables.reading import Cells, Reading
from tests.io.savers import r_file, zipped

CSV = b"x,y\n1.5,2\n"


def workbook(folder, *rows, **cells):
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append(row)
    for address, attributes in cells.items():
        for name, value in attributes.items():
            setattr(book.active[address], name, value)
    book.save(path := folder / "t.xlsx")
    return path


@pytest.mark.parametrize("mark", [None, ","])
def test_a_decimal_comma_leaves_a_workbooks_numbers_whole(tmp_path, mark):
    path = workbook(tmp_path, ["rent", "rooms"], [7.95, 2], [0.35, "2,5"])
    assert read_table(path, decimal=mark).to_dict("list") == {
        "rent": [7.95, 0.35],
        "rooms": [2, 2.5],
    }


def test_a_workbooks_cells_keep_their_types(tmp_path):
    day, length = datetime.datetime(2024, 9, 16), datetime.timedelta(hours=36)
    path = workbook(
        tmp_path,
        ["day", "length", "clock", "lift"],
        [day, length, datetime.time(8, 30), True],
        ["13.09.2024", None, None, False],
    )
    table = read_table(path)
    assert table.iloc[0].tolist() == [day, length, pd.Timedelta("8.5h"), True]
    assert [dtype.kind for dtype in table.dtypes] == [*"Mmmb"]
    assert table.day[1] == pd.Timestamp("2024-09-13")


@pytest.mark.parametrize(
    ("cells", "message"),
    [
        ([1, 2, "#DIV/0!"], "row 4: a holds '#DIV/0!'"),
        ([1, 2, True], "row 4: a holds 'TRUE'"),
        ([1, 2, datetime.date(2024, 5, 2)], "row 4: a holds 2024-05-02, which is not a number"),
        (["250.1", "250.10"], "same number but another code"),
    ],
)
def test_a_cell_of_another_kind_is_explained(tmp_path, cells, message):
    with pytest.raises(StaqrError, match=message):
        read_table(workbook(tmp_path, ["a", "b"], *([cell, 1] for cell in cells)))


def test_the_last_cell_of_a_sheet_does_not_make_it_vast(tmp_path):
    rows = ["a", "b"], [1, 2]
    path = workbook(tmp_path, *rows, XFD1048576={"number_format": "0000"})
    assert read_table(path).to_dict("list") == {"a": [1], "b": [2]}
    with pytest.raises(StaqrError, match="as far out as column XFD and row 1048576"):
        read_table(workbook(tmp_path, *rows, XFD1048576={"value": 1}))


@pytest.mark.parametrize("mapper", [None, pd.ArrowDtype])
def test_parquet_keeps_its_types_until_told_otherwise(tmp_path, mapper):
    columns = {
        "price": [decimal.Decimal("1.250"), None],
        "code": ["250.1", "250.10"],
        "land": ["NA", "DE"],
        "day": [datetime.date(2024, 9, 6), None],
        "spelled": ["13.09.2024", ""],
        "n": [-999, 3],
    }
    pyarrow.table(columns).to_pandas(types_mapper=mapper).to_parquet(path := tmp_path / "t.parquet")
    first = [1.25, "250.1", "NA", pd.Timestamp("2024-09-06"), "13.09.2024", -999]
    assert read_table(path).iloc[0].tolist() == first
    told = read_table(path, numeric=["code"], dates=["spelled"], text=["price"], na=["-999"])
    assert told.iloc[0, :5].tolist() == ["1.25", 250.1, *first[2:4], pd.Timestamp("2024-09-13")]
    assert told.n.isna().tolist() == [True, False]


def coded_file(path):
    labels = {"sex": {1: "male", 2: "female", 9: "unknown"}, "age": {99: "refused"}}
    table = pd.DataFrame({"sex": [2.0, 1, 9], "age": [30.0, 99, 41]})
    if path.suffix == ".sav":
        pyreadstat.write_sav(table, path, variable_value_labels=labels, missing_ranges={"sex": [9]})
    elif path.suffix == ".dta":
        table["sex"] = pd.Series([2, 1, "a"], dtype=object)
        options = {"variable_value_labels": labels, "missing_user_values": {"sex": ["a"]}}
        pyreadstat.write_dta(table, path, **options)
    else:
        columns = {
            name: (
                table[name].tolist(),
                {
                    "class": ["haven_labelled"],
                    "labels": ([*map(float, codes)], {"names": [*codes.values()]}),
                    "na_values": [9.0],
                },
            )
            for name, codes in labels.items()
        }
        path.write_bytes(r_file(columns))
    return path


@pytest.mark.parametrize("suffix", ["dta", "sav", "rds"])
def test_value_labels_make_a_factor_and_missing_codes_a_gap(tmp_path, suffix):
    path = coded_file(tmp_path / f"t.{suffix}")
    with pytest.warns(StaqrWarning, match=r"age keeps its codes.*99 \(refused\)"):
        table = read_table(path)
    assert table.sex.cat.categories.tolist() == ["male", "female"]
    assert (table.sex.cat.codes.tolist(), table.age.tolist()) == ([1, 0, -1], [30, 99, 41])
    table = read_table(path, numeric=["sex"], na=["refused"])
    np.testing.assert_array_equal(table, [[2, 30], [1, np.nan], [np.nan, 41]])


def as_numbers(path, name, **options):
    cells = Cells.read(path, Reading(**options)).typed_like(pd.DataFrame({name: [0.5]}))
    return cells, cells.converted([name])[name].tolist()


def test_codes_do_not_pass_for_the_numbers_of_a_fit(tmp_path, capsys):
    path, labels = tmp_path / "t.dta", {"dose": {1: "5", 2: "10"}}
    pyreadstat.write_dta(pd.DataFrame({"dose": [2, 1]}), path, variable_value_labels=labels)
    with pytest.warns(StaqrWarning, match=r"1 \(5\), 2 \(10\). The labels were used.*numeric="):
        cells, doses = as_numbers(path, "dose")
    assert (doses, as_numbers(path, "dose", numeric=("dose",))[1]) == ([10, 5], [2, 1])
    write_table(pd.DataFrame({"q": [7, 8]}, cells.table.index), None, like=cells, beside=True)
    assert capsys.readouterr().out == "dose,q\n10,7\n5,8\n"
    with pytest.raises(StaqrError, match=r"where the fit had numbers: 1 \(male\).*numeric="):
        as_numbers(coded_file(path), "sex")
    with pytest.warns(StaqrWarning, match=r"99 \(refused\)"):
        as_numbers(path, "age")
    np.testing.assert_array_equal(as_numbers(path, "age", na=("99",))[1], [30, np.nan, 41])


def test_rs_local_times_are_questioned(tmp_path):
    columns = {"t": ([-3600.0], {"class": ["POSIXct", "POSIXt"], "tzone": [""]})}
    (path := tmp_path / "t.rds").write_bytes(r_file(columns))
    with pytest.warns(StaqrWarning, match="time zone t is.*tzone.*dates="):
        read_table(path)
    assert read_table(path, dates=["t"]).t[0] == pd.Timestamp("1969-12-31 23:00Z")


def test_havens_labels_of_text_are_kept(tmp_path):
    labels = (["m", "f"], {"names": ["male", "female"]})
    columns = {
        "sex": (
            ["f", "m", "x"],
            {"class": ["haven_labelled"], "labels": labels, "na_values": ["x"]},
        )
    }
    (path := tmp_path / "t.rds").write_bytes(r_file(columns))
    assert read_table(path).sex.tolist() == ["female", "male", np.nan]


def test_a_sas_format_of_the_users_own_makes_no_time(tmp_path):
    shown = ["TIMEPT", "HOURSF", "DTYPE", "TIME8.2", "DATETIME20.", "DATE9."]
    named = dict(zip("abcdef", shown, strict=True))
    table = pd.DataFrame(dict.fromkeys(named, (1.5,)))
    pyreadstat.write_xport(table, path := tmp_path / "t.xpt", variable_format=named)
    assert [dtype.kind for dtype in read_table(path).dtypes] == [*"fffmMM"]


def test_codes_that_share_a_label_stay_apart(tmp_path):
    labels = {"g": {1: "other", 2: "other"}}
    pyreadstat.write_sav(pd.DataFrame({"g": [1, 2]}), tmp_path / "t", variable_value_labels=labels)
    assert read_table(tmp_path / "t").g.tolist() == ["other (1)", "other (2)"]


def test_sas_takes_its_labels_from_the_catalogue_beside_it(tmp_path, monkeypatch):
    meta = types.SimpleNamespace(  # no library writes these two formats
        readstat_variable_types={"sex": "double"},
        original_variable_types={"sex": "SEX6."},
        variable_to_label={"sex": "SEX6."},
        variable_value_labels={},
        value_labels={"SEX": {1.0: "male"}},
    )
    for reader in ("read_sas7bdat", "read_sas7bcat"):
        monkeypatch.setattr(pyreadstat, reader, lambda *_, **__: (pd.DataFrame({"sex": [1]}), meta))
    (path := tmp_path / "t.sas7bdat").write_bytes(bytes(12) + b"\xc2\xea\x81\x60")
    assert read_table(path).sex.tolist() == [1]
    (tmp_path / "formats.sas7bcat").touch()
    assert read_table(path).sex.tolist() == ["male"]


def test_statas_periods_and_single_precision(tmp_path):
    starts = {"tw": "2024-01-15", "tm": "1959-11-01", "tq": "2024-10-01", "th": "2024-07-01"}
    table = pd.DataFrame({unit: pd.to_datetime([day, None]) for unit, day in starts.items()})
    table["x"] = np.float32([7.95, 123_456_792])
    units = {unit: unit for unit in starts}
    table.to_stata(tmp_path / "t.dta", write_index=False, convert_dates=units)
    back = read_table(tmp_path / "t.dta")
    assert back.iloc[0].tolist() == [*map(pd.Timestamp, starts.values()), 7.95]
    assert back.iloc[1].tolist() == [*[pd.NaT] * 4, 123_456_792]


def test_rs_classes_keep_their_meaning(tmp_path):
    columns = {
        "f": ([2, None], {"levels": ["low", "high"], "class": ["ordered", "factor"]}),
        "t": ([0.0, None], {"class": ["POSIXct", "POSIXt"], "tzone": ["Europe/Berlin"]}),
        "u": ([1.5, None], {"class": ["difftime"], "units": ["weeks"]}),
        "id": (np.array([2**60 + 1, 5]).view(float).tolist(), {"class": ["integer64"]}),
        "z": ([0.5, 1.5], {"dim": [2, 1]}),
        "m": ([1, 2, 3, 4], {"dim": [2, 2]}),
    }
    (path := tmp_path / "t.rds").write_bytes(r_file(columns, row_names=["Ulm", "Kiel"]))
    with pytest.warns(StaqrWarning, match="left out: m"):
        table = read_table(path)
    first = ["high", pd.Timestamp("1970-01-01 00:00Z"), pd.Timedelta(days=10.5), 2**60 + 1, 0.5]
    assert table.loc["Ulm"].tolist() == first
    assert table.loc["Kiel"].isna().tolist() == [True, True, True, False, False]
    assert (table.t.iloc[0].hour, table.f.cat.categories.tolist()) == (1, ["low", "high"])


def test_a_workspace_with_several_tables_is_asked_about(tmp_path, monkeypatch):
    (path := tmp_path / "t.rda").write_bytes(r_file({"x": [1.5]}, workspace=["old", "new"]))
    with pytest.raises(StaqrError, match=r"data frames old, new.*sheet="):
        read_table(path)
    assert read_table(path, sheet="new").x.tolist() == [1.5]
    monkeypatch.setitem(sys.modules, "rdata", None)
    with pytest.raises(StaqrError, match="pip install rdata"):
        read_table(path)


@pytest.mark.parametrize("pack", [gzip.compress, bz2.compress, lzma.compress, zipped])
def test_a_compressed_table_is_read_up_to_a_limit(tmp_path, monkeypatch, pack):
    monkeypatch.setattr(constants, "MOST_UNPACKED", 10**6)
    (path := tmp_path / "t").write_bytes(pack(CSV))
    assert read_table(path).to_dict("list") == {"x": [1.5], "y": [2]}
    path.write_bytes(pack(CSV)[:-9])
    with pytest.raises(StaqrError, match="Cannot read t as"):
        read_table(path)
    path.write_bytes(pack(bytes(10**6 + 1)))
    with pytest.raises(StaqrError, match="expands to more than 1 MB"):
        read_table(path)


def test_a_workbook_has_a_limit_too(tmp_path, monkeypatch):
    monkeypatch.setattr(constants, "MOST_UNPACKED", 100)
    with pytest.raises(StaqrError, match="limit for a workbook"):
        read_table(workbook(tmp_path, ["a"], [1]))


def archive(*names):
    with zipfile.ZipFile(content := io.BytesIO(), "w") as file:
        for name in names:
            file.writestr(zipfile.ZipInfo(name), CSV)
    return content.getvalue()


def test_an_archives_notes_are_passed_over(tmp_path):
    (tmp_path / "t.zip").write_bytes(archive("README.txt", "d/", "d/t.csv", "__MACOSX/d/._t.csv"))
    assert read_table(tmp_path / "t.zip").x.tolist() == [1.5]


OTHERS = {
    "HDF5": b"\x89HDF\r\n\x1a\n",
    "SQLite": b"SQLite format 3\0",
    "pickle": b"\x80\x05\x95",
    "PDF": b"%PDF-1.7\n",
    "JSON": b'[\n {"x": 1,\n  "y": 2}]',
    "HTML": b"<html>\n<table>",
    "tar": gzip.compress(bytes(257) + b"ustar\0"),
    "Word": archive("word/document.xml"),
    "the files a.csv, b.csv": archive("a.csv", "b.csv"),
    "within archives": gzip.compress(gzip.compress(gzip.compress(CSV))),
    "as Stata": b"<stata_dta><header>",
    "as SPSS": b"$FL2@(#) cut short",
    "as Parquet": b"PAR1\x15",
    "as an R file": b"X\n\0\0\0\x03",
}


@pytest.mark.parametrize("message", OTHERS)
def test_any_other_file_is_named(tmp_path, message):
    (tmp_path / "t.csv").write_bytes(OTHERS[message])
    with pytest.raises(StaqrError, match=message):
        read_table(tmp_path / "t.csv")
