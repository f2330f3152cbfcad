"""What surrounds a table is left out and named, and what belongs to it is not."""

import io
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pyreadstat
import pytest

from staqr import StaqrError, StaqrWarning, read_table
from staqr.io.tables import regular

HEAD, BODY = "flat,district,area,rent\n", "F1,North,50,700.5\nF2,South,65,810\nF3,East,70,950\n"
RENTS = [700.5, 810, 950]


def read(folder, text, **options):
    (path := folder / "rents.csv").write_text(text, encoding="utf-8", newline="")
    return read_table(path, **options)


@pytest.mark.parametrize(
    ("text", "said"),
    [
        (HEAD + BODY + ",Yhteensä,185,2460.5\n", "line 5 .* as totals"),
        (HEAD + BODY + "All,all,61.7,2460.5\n", "line 5 .* as totals"),
        (HEAD + BODY + "All,,185,2461\nSource: town hall,,,\n", "line 6 .* below.*line 5"),
        (HEAD + "Town,all,185,2460.5\n" + BODY, "line 2 .* as totals"),
        (HEAD + BODY + "\nCompiled by the town hall\n:,not known\n", "lines 6, 7 .* below"),
        (HEAD + BODY + "1) Without heating,,,\n", "line 5 .* below"),
        (HEAD + ",,m2,EUR\n" + BODY, r"line 2 \('m2 EUR'\) as headings"),
        (HEAD + BODY.replace("F3", HEAD + "F3"), "line 4 .* as headings"),
        (HEAD + BODY.replace("810", "810,,see the annex"), "line 3 .*annex.* beside"),
        (HEAD + BODY + "Total,,185,2460.5\nMean,,61.7,820\n", "lines 5, 6 .* as totals"),
        (HEAD + BODY + "_______,,,\n", "line 5 .* below"),
        (HEAD + "1,2,3,4\n" + BODY, "line 2 .* as headings"),
        (HEAD + ",,1000,1000\n" + BODY, "line 2 .* as headings"),
        ("Survey,Rents,1999\n\n" + HEAD + BODY, "line 1 .* above"),
    ],
)
def test_what_is_no_data_is_left_out_and_named(tmp_path, text, said):
    with pytest.warns(StaqrWarning, match=f"left out .*{said}"):
        table = read(tmp_path, text)
    assert (list(table), table.rent.tolist()) == (HEAD.strip().split(","), RENTS)


def test_subtotals_and_their_total_are_left_out(tmp_path):
    rows = "A,310\nB,425\nC,97\nNorth,832\nD,511\nE,208\nSouth,719\nLand,1551\n"
    with pytest.warns(StaqrWarning, match="lines 5, 8, 9"):
        assert read(tmp_path, f"town,flats\n{rows}").town.tolist() == [*"ABCDE"]


@pytest.mark.parametrize(
    "rows", ["a,1\nb,2\nc,3", "a,5\nb,7\nc,12", "1,100\n2,250\n3,350", "a,1.5\nb,2\nKiel,"]
)
def test_a_coincidence_or_a_last_row_with_gaps_is_data(tmp_path, rows):
    assert len(read(tmp_path, f"x,y\n{rows}\n")) == 3


def test_last_overrules_the_guess_and_a_label_alone_is_only_doubted(tmp_path):
    assert len(read(tmp_path, HEAD + BODY + "All,,185,2460.5\nnote\n", last=5)) == 4
    assert len(read(tmp_path, HEAD + BODY, last=3)) == 2
    with pytest.warns(StaqrWarning, match="line 5 looks like a total.*last="):
        assert len(read(tmp_path, HEAD + BODY + "Total,,60,800\n")) == 4
    with pytest.warns(StaqrWarning, match="line 6 looks like a total"):
        assert len(read(tmp_path, HEAD + BODY + "F4,West,..,..\nAll,all,260,3300\n")) == 5


@pytest.mark.parametrize(
    ("text", "names"),
    [
        (";;Index\n2020;May;100.5\n2020;June;100.9\n", ["column1", "column2", "Index"]),
        (",Flats\ndistrict,heating\nNorth,gas\nSouth,oil\n", ["district", "heating"]),
        (",,Rents\nland,2019,2020\nA,1.5,2\nB,3,4\n", ["land", "2019", "2020"]),
        ("Series,Rents\n\nyear,\n2020,100.5\n2021,103.1\n", ["year", "column2"]),
    ],
)
def test_the_header_is_found_by_its_shape(tmp_path, text, names):
    assert list(read(tmp_path, text, header=3 if "Series" in text else None)) == names


def test_two_rows_of_headings_are_joined_unless_both_ends_are_named(tmp_path):
    text = "Area,Base,Estimate,\n,,2020,2021\nA,236,238,241\nB,263,261,266\nC,29,299,305\n"
    with pytest.warns(StaqrWarning, match="line 2 .* as headings"):
        assert list(read(tmp_path, text)) == ["Area", "Base", "Estimate 2020", "Estimate 2021"]
    assert len(read(tmp_path, "a,b,c\nA,x,x\nB,1,2\nC,3,5\n", na=["x"], header=1, last=4)) == 3


def test_repeated_names_are_numbered(tmp_path):
    with pytest.warns(StaqrWarning, match="later ones are a_3"):
        assert list(read(tmp_path, "a,a,a_2\n1,2,3\n")) == ["a", "a_3", "a_2"]


@pytest.mark.parametrize("sign", [":", "..", "…", "x", "k. A.", "(D)"])
def test_numbers_among_many_signs_for_gaps_never_become_text(tmp_path, sign):
    text = f"land,rent\nA,{sign}\nB,{sign}\nC,{sign}\nD,7.5\nE,8.25\n"
    if sign[0] in "xk(":
        with pytest.raises(StaqrError, match="na="):
            read(tmp_path, text)
    table = read(tmp_path, text, na=[sign] if sign[0] in "xk(" else [])
    assert table.rent.dropna().tolist() == [7.5, 8.25]


def long_table(rows=6000):
    rng = np.random.default_rng(0)
    columns = {"x": rng.normal(size=rows), "n": rng.integers(-9, 99, rows)}
    columns["day"] = pd.Timestamp("2020") + pd.to_timedelta(rng.integers(0, 10**8, rows), "s")
    columns |= {"g": rng.choice(["a b", "c,d", "TRUE"], rows), "id": [f"n{k}" for k in range(rows)]}
    return pd.DataFrame(columns).astype(object)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::staqr.StaqrWarning")
@pytest.mark.parametrize("dialect", [{}, {"sep": ";", "decimal": ",", "lineterminator": "\r\n"}])
@pytest.mark.parametrize(
    ("column", "cell"),
    [
        *(("x", cell) for cell in [".", "n/a", " 1", "high", "1.234", "-999"]),
        *(("n", cell) for cell in ["", "007", "12345678901234567", "0x1F", "2e3"]),
        *(("day", cell) for cell in ["NA", "2019", "2020-01-01T00:00:00Z"]),
        *(("id", cell) for cell in [" Nan ", "null", "two\nlines", "-999"]),
    ],
)
def test_arrow_reads_a_long_table_as_the_careful_path_does(
    tmp_path, monkeypatch, dialect, column, cell
):
    table = long_table().astype({"x": object if column == "x" else float})
    table.loc[3000, column] = cell
    text, parsed = f"Rents\n\n{table.to_csv(index=False, **dialect)}\nSource: a survey\n", []

    def outcome(parse):
        monkeypatch.setattr(regular, "_regular", lambda *a: parsed.append(parse(*a)) or parsed[-1])
        try:
            return read(tmp_path, text, na=["-999"])
        except StaqrError as error:
            return pd.DataFrame([str(error)])

    pd.testing.assert_frame_equal(outcome(regular._regular), outcome(lambda *_: None))
    assert (parsed[0] is None) == ("\n" in cell)


def test_a_long_table_loses_its_total(tmp_path):
    table = long_table()[["g", "n"]]
    text = table.to_csv(index=False)
    for ending in f"all,{table.n.sum()}\n", f"Total,{table.n.sum()}\nMean,44\n":
        with pytest.warns(StaqrWarning, match="6002.* as totals"):
            assert len(read(tmp_path, text + ending)) == 6000
    with pytest.warns(StaqrWarning, match="line 6002 .* as headings"):
        assert len(read(tmp_path, text + text)) == 12_000


def repacked(path, change):
    with zipfile.ZipFile(io.BytesIO(path.read_bytes())) as old, zipfile.ZipFile(path, "w") as new:
        for name in old.namelist():
            new.writestr(*change(name, old.read(name)))
    return path


def test_a_workbook_is_read_with_backslashes_and_without_addresses(tmp_path):
    book = openpyxl.Workbook()
    for row in (["x", "y"], [1, 2], [3, "#DIV/0!"], [5, 9]):
        book.active.append(row)
    book.save(path := tmp_path / "a.xlsx")
    repacked(path, lambda name, xml: (name.replace("/", "\\"), xml.replace(b"<c r=", b"<c q=")))
    with pytest.raises(StaqrError, match="row 3: y holds '#DIV/0!'"):
        read_table(path)


def test_a_password_a_nul_and_a_far_date_are_named(tmp_path):
    pd.DataFrame({"x": [1]}).to_excel(path := tmp_path / "a.ods", engine="odf")
    repacked(path, lambda name, xml: (name, xml + b"<m:encryption-data/>" * ("manifest" in name)))
    with pytest.raises(StaqrError, match="password"):
        read_table(path)
    with pytest.raises(StaqrError, match="line 2 has a NUL"):
        read(tmp_path, "street,rent\nMill Lane\0,700.5\n")
    far = pd.DataFrame({"moved": [7e12]})
    pyreadstat.write_sav(far, str(tmp_path / "a.sav"), variable_format={"moved": "DATETIME20"})
    with pytest.raises(StaqrError, match=r"moved in a\.sav"):
        read_table(tmp_path / "a.sav")
