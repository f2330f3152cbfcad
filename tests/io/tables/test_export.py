import io

import numpy as np
import openpyxl
import pandas as pd
import pyreadstat
import pytest

from staqr import StaqrError, StaqrWarning, read_table
from staqr.io.tables.export import as_csv, write_table
from staqr.io.tables.reading import Cells, Reading

TEXT = "year;code;day;note;q\n1970;007;13.09.2024;=1+1;0,50\n;012;14.09.2024;Föhr;1,25\n"


def written(source, out=None, values=(1 / 3, np.nan)):
    cells = Cells.read(source, Reading(), verbatim=True)
    write_table(pd.DataFrame({"q": values}, cells.table.index), out, like=cells, beside=True)
    return out


@pytest.fixture
def source(tmp_path):
    (path := tmp_path / "in.csv").write_text(TEXT, encoding="utf-8")
    return path


@pytest.mark.parametrize("suffix", ["xlsx", "parquet", "feather", "dta", "sav"])
def test_a_typed_format_gets_typed_cells(source, suffix):
    out = written(source, source.with_name(f"out.{suffix}"))
    assert Cells.read(out, Reading()).format != "text"
    expected = read_table(source).rename(columns={"q": "q_input"}).assign(q=[1 / 3, np.nan])
    pd.testing.assert_frame_equal(read_table(out), expected)


@pytest.mark.parametrize(
    "name", ["q.csv", "q.out", "q.csv.gz", "q.csv.bz2", "q.csv.xz", "q.zip", "q.tsv"]
)
def test_text_keeps_the_dialect_and_the_cells(source, name):
    cells = Cells.read(out := written(source, source.with_name(name)), Reading())
    assert cells.sep == ("\t" if name == "q.tsv" else ";")
    assert cells.table.iloc[0].tolist() == [
        "1970",
        "007",
        "13.09.2024",
        "'=1+1",
        "0,50",
        "0,333333",
    ]
    assert out.read_bytes().startswith(b"\xef\xbb\xbfyear") == (out.suffix in ".csv .out .tsv")


@pytest.mark.parametrize(
    ("cells", "kind"),
    [
        *[(cells, "O") for cells in ["250.1 250.10", "250.10 401.9", "1E5 2E3", "+4930 +4940"]],
        *[(cells, "O") for cells in ["MAR1001 MAR1002", "2020-01 2020-02", "? missing"]],
        *[(cells, "f") for cells in ["7.10 8.25", "1.0 2.25", "7.4e-07 NA", "1,000 2.5"]],
    ],
)
def test_an_unused_column_gets_a_type_only_if_nothing_is_lost(tmp_path, cells, kind):
    (path := tmp_path / "in.csv").write_text("c;n\n{};1\n{};2\n".format(*cells.split()))
    back = pd.read_parquet(written(path, tmp_path / "out.parquet")).c
    assert back.dtype.kind == kind
    assert kind != "O" or back.tolist() == cells.split()


def test_white_space_stays_white_space(tmp_path, capsys):
    (path := tmp_path / "in.txt").write_text('x  name\n1.50 "Bad Ems"\n2 Ulm\n')
    written(path)
    assert capsys.readouterr().out == 'x name q\n1.50 "Bad Ems" 0.333333\n2 Ulm NA\n'


@pytest.mark.parametrize("save", [pd.DataFrame.to_parquet, pd.DataFrame.to_excel])
def test_typed_cells_are_spelled_plainly(tmp_path, capsys, save):
    days = pd.to_datetime(["2024-09-06", None])
    save(
        pd.DataFrame({"year": [1970, None], "day": days, "n": 1}),
        path := tmp_path / "in.xlsx",
        index=False,
    )
    written(path)
    assert capsys.readouterr().out == "year,day,n,q\n1970,2024-09-06,1,0.333333\n,,1,\n"


@pytest.mark.parametrize(
    ("values", "texts"),
    [
        ([1234.56789, 0.000123456789], ["1234.57", "0.000123457"]),
        ([123456789.4, 5.0], ["123456789", "5"]),
        ([2024.001234567, 2024.002345678], ["2024.001235", "2024.002346"]),
    ],
)
def test_digits_are_few_but_tell_the_results_apart(capsys, values, texts):
    write_table(pd.DataFrame({"q": values}), None)
    assert capsys.readouterr().out.split() == ["q", *texts]


@pytest.mark.parametrize("suffix", ["dta", "sav"])
def test_factors_are_labelled_and_names_made_legal(tmp_path, suffix):
    table = pd.DataFrame({"a b": pd.Categorical(["y", None], ["y", "x"]), "a_b": [0.5, 1]})
    with pytest.warns(StaqrWarning, match="a b is a_b, a_b is a_b_2"):
        write_table(table, path := tmp_path / f"q.{suffix}")
    assert read_table(path).iloc[0].to_dict() == {"a_b": "y", "a_b_2": 0.5}


@pytest.mark.parametrize("suffix", ["dta", "sav", "csv", "xlsx"])
def test_labelled_codes_come_back_as_they_were(tmp_path, suffix):
    table, labels = pd.DataFrame({"sex": [0, 9]}), {"sex": {0: "male", 9: "other"}}
    pyreadstat.write_sav(table, path := tmp_path / "in.sav", variable_value_labels=labels)
    out = written(path, tmp_path / f"q.{suffix}")
    assert read_table(out).sex.tolist() == ["male", "other"]
    if suffix in ("dta", "sav"):
        assert read_table(out, numeric=["sex"]).sex.tolist() == [0, 9]


@pytest.mark.parametrize(
    ("name", "cell", "message"),
    [("q.json", "", "not written as .json"), ("q.xlsx", "x" * 40_000, "a cell cannot hold")],
    ids=["format", "cell"],
)
def test_what_cannot_be_written_leaves_no_file(tmp_path, name, cell, message):
    with pytest.raises(StaqrError, match=message):
        write_table(pd.DataFrame({"a": [cell]}), tmp_path / name)
    assert list(tmp_path.iterdir()) == []


def test_written_text_cannot_become_a_formula(tmp_path):
    table = pd.DataFrame({"=name": ["=1+1", "@x", "-2+3", "-2.5", "-", 'a,"b"'], "n": -1.0})
    back = pd.read_csv(io.StringIO(as_csv(table)))
    assert back["'=name"].tolist() == ["'=1+1", "'@x", "'-2+3", "-2.5", "-", 'a,"b"']
    assert (back.n == -1).all()
    write_table(table, path := tmp_path / "q.xlsx")
    assert {cell.data_type for cell in openpyxl.load_workbook(path).active["A"]} == {"s"}
