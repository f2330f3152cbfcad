"""A folder gives the table, and the model, that one file of the same rows does."""

import decimal
import io
import sys

import dask.dataframe
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import staqr
from staqr.cli import main
from tests.support import default, toy

DATA = toy(300)


def fitted(path, formula):
    out = path.with_name("fit.nc")
    assert main(["fit", str(path), formula, "--seed", "1", "--no-progress", "--out", str(out)]) == 0
    return staqr.load(out).summary()["mean"]


def halves(folder, data, suffix):
    folder.mkdir(parents=True)
    for name, part in ("9", data[: len(data) // 2]), ("10", data[len(data) // 2 :]):
        write = part.to_parquet if suffix == "parquet" else part.reset_index(drop=True).to_csv
        write(folder / f"{name}.{suffix}", **{"index": False} if suffix == "csv" else {})
    return folder


@pytest.mark.slow
def test_stored_types_give_one_model_from_a_file_and_a_folder(tmp_path):
    prices = [decimal.Decimal(f"{value:.2f}") for value in DATA.z]
    data = DATA.assign(price=prices, g=DATA.g.replace("c", "")).set_index("region")
    data.to_parquet(tmp_path / "all.parquet")
    halves(tmp_path / "region=1" / "v1", data.assign(y=data.y + 100), "parquet")
    folder, formula = halves(tmp_path / "region=1" / "v[1]", data, "parquet"), "y ~ ."
    whole = fitted(tmp_path / "all.parquet", formula)
    assert [*whole[0.5].index] == ["Intercept", "region", "x", "z", "g[T.b]", "price"]
    pd.testing.assert_series_equal(fitted(folder, formula), whole, rtol=0.02, atol=0.02)
    pd.testing.assert_frame_equal(*map(staqr.read_table, [folder, tmp_path / "all.parquet"]))


@pytest.mark.slow
def test_folders_below_the_named_one_are_columns(tmp_path):
    data = DATA.assign(zip=np.resize(["01067", "a b", None], 300))
    pq.write_to_dataset(pa.Table.from_pandas(data), tmp_path / "rows", ["zip", "region"])
    table = staqr.read_table(tmp_path / "rows").sort_values("x", ignore_index=True)
    expected = data.sort_values("x", ignore_index=True)
    assert table.region.tolist() == expected.region.tolist()
    assert table.zip.fillna("").tolist() == expected.zip.fillna("").tolist()
    assert [*fitted(tmp_path / "rows", "y ~ zip + region")[0.5].index][1:] == [
        "zip[T.a b]",
        "region",
    ]


@pytest.mark.slow
def test_a_folder_of_texts_is_fitted_and_predicted(tmp_path):
    folder = halves(tmp_path / "rows", DATA, "csv")
    (folder / "README.txt").write_text("Two halves.")
    expected = default("y ~ x + g", DATA)
    np.testing.assert_allclose(fitted(folder, "y ~ x + g"), expected.summary()["mean"])
    out = tmp_path / "out.parquet"
    assert main(["predict", str(tmp_path / "fit.nc"), str(folder), "--out", str(out)]) == 0
    np.testing.assert_allclose(pd.read_parquet(out)["q0.5"], expected.predict()[0.5])


def test_all_files_decide_on_a_type_and_a_fault_names_its_file(tmp_path):
    (tmp_path / "a.csv").write_text("code;rent\n80331;1.234\n")
    (tmp_path / "b.csv").write_text("code;rent\n01067;0,5\n")
    assert staqr.read_table(tmp_path).to_numpy().tolist() == [["80331", 1234], ["01067", 0.5]]
    (tmp_path / "c.csv").write_text("code;rent\n1;high\n")
    with pytest.raises(staqr.StaqrError, match=r"row 2 of c\.csv: rent holds 'high'"):
        staqr.read_table(tmp_path)
    (tmp_path / "c.csv").write_text("code;price\n1;2\n")
    with pytest.raises(staqr.StaqrError, match=r"a\.csv and .*c\.csv has price, rent"):
        staqr.read_table(tmp_path)


def test_each_dialect_keeps_its_decimal_mark_and_an_empty_file_is_named(tmp_path):
    for name, text in {"a": "x,y\n1.500,1\n", "b": "x;y\n2,5;1\n", "c": "x,y\n"}.items():
        (tmp_path / f"{name}.csv").write_text(text)
    with pytest.warns(staqr.StaqrWarning, match=r"left out c\.csv"):
        assert staqr.read_table(tmp_path).x.tolist() == [1.5, 2.5]


def test_declared_types_must_agree_unless_a_column_is_empty(tmp_path):
    grades = [
        pd.Categorical(labels, labels) for labels in (["low", "high"], ["low", "mid", "high"])
    ]
    pd.DataFrame({"x": 1.5, "g": grades[0]}).to_parquet(tmp_path / "a.parquet")
    pd.DataFrame({"x": None, "g": grades[1]}).to_parquet(tmp_path / "b.parquet")
    table = staqr.read_table(tmp_path)
    assert (table.x.dtype, [*table.g.cat.categories]) == (float, ["low", "mid", "high"])
    pd.DataFrame({"x": "1.5", "g": grades[1]}).to_parquet(tmp_path / "b.parquet")
    with pytest.raises(staqr.StaqrError, match="x has different types"):
        staqr.read_table(tmp_path)


def test_dasks_index_is_no_column_and_long_identifiers_keep_their_digits(tmp_path):
    dask.dataframe.from_pandas(DATA, npartitions=1).to_parquet(tmp_path / "rows")
    assert list(staqr.read_table(tmp_path / "rows")) == list(DATA)
    pq.write_table(pa.table({"id": [2**60 + 1, 2**60 + 2, None]}), tmp_path / "ids.parquet")
    assert staqr.read_table(tmp_path / "ids.parquet").id[1] == 2**60 + 2


def test_decimals_that_have_become_text_get_a_warning():
    with pytest.warns(staqr.StaqrWarning) as raised:
        default("y ~ price", DATA.assign(price=DATA.z.map("{:.1f}".format)))
    assert any("price holds decimals as text" in str(warning.message) for warning in raised)


@pytest.mark.filterwarnings("ignore:.*cannot have every name")
@pytest.mark.parametrize("suffix", [".dta", ".sav"])
def test_times_of_any_resolution_survive_stata_and_spss(tmp_path, suffix):
    default("y ~ x", DATA).save(fit := tmp_path / "fit.nc")
    times = pd.to_datetime(["2020-01-01 10:00", None]).as_unit("s")
    pd.DataFrame({"x": [0.2, 0.4], "t": times}).to_feather(new := tmp_path / "new.feather")
    assert main(["predict", str(fit), str(new), "--out", str(out := tmp_path / f"o{suffix}")]) == 0
    assert staqr.read_table(out).t.tolist() == times.tolist()
    assert suffix == ".sav" or b"<release>118<" in out.read_bytes()


def test_a_redirected_console_with_a_code_page_gets_utf8(tmp_path, monkeypatch):
    default("y ~ g", DATA.replace("b", "Łódź")).save(fit := tmp_path / "fit.nc")
    monkeypatch.setattr(sys, "stdout", io.TextIOWrapper(content := io.BytesIO(), "cp1252"))
    assert main(["summary", str(fit)]) == 0
    assert "Łódź" in content.getvalue().decode()
