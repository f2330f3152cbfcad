import contextlib

import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from staqr import StaqrError, StaqrWarning, read_table
from staqr.io.tables.reading import Cells, Reading

HEADER = ["rent", "living area", "district", "town", "lift"]
ROWS = [
    ["1234.5", "45", "0017", "Föhr", "TRUE"],
    ["980.25", "", "0204", "Bad Tölz", "FALSE"],
    ["-2500", "120", "1100", "Ulm", "TRUE"],
]
CLEAN = {
    "rent": [1234.5, 980.25, -2500],
    "living area": [45, np.nan, 120],
    "district": ["0017", "0204", "1100"],
    "town": ["Föhr", "Bad Tölz", "Ulm"],
    "lift": [True, False, True],
}


def text(sep=",", cell=str, rents=None, missing=""):
    rows = [[rent, *row[1:]] for rent, row in zip(rents or [r[0] for r in ROWS], ROWS, strict=True)]
    return "".join(sep.join(cell(c or missing) for c in row) + "\n" for row in [HEADER, *rows])


def read(folder, content, **options):
    (path := folder / "table.csv").write_bytes(
        content if isinstance(content, bytes) else content.encode()
    )
    return read_table(path, **options)


def assert_clean(table):
    pd.testing.assert_frame_equal(table, pd.DataFrame(CLEAN))


FORMS = {
    "plain": text(),
    "byte-order mark": text().encode("utf-8-sig"),
    "utf-16": text("\t").encode("utf-16"),
    "utf-16 without a mark": text("\t").encode("utf-16-be"),
    "windows lines": text().replace("\n", "\r\n"),
    "old mac lines": text().replace("\n", "\r"),
    "tabs": text("\t"),
    "bars": text("|"),
    "white space": text("   ", lambda c: f'"{c}"' if " " in c else c, missing="NA"),
    "decimal commas": text(";", rents=["1234,5", "980,25", "-2500"]),
    "german thousands": text(";", rents=["1.234,5", "980,25", "-2.500"]),
    "english thousands": text(rents=['"1,234.5"', "980.25", '"-2,500"']),
    "french thousands": text(";", rents=["1\u202f234,5", "980,25", "\u22122\xa0500"]),
    "swiss thousands": text(";", rents=["1'234.5", "980.25", "-2'500"]),
    "exponents": text(rents=["1.2345E+03", "+980.25", "-2.5e3"]),
    "title": "Rents of 1999\nSource: a survey, second wave\n\n" + text(),
    "padded title": "Rents;;;;\nYear;1999;;;\n;;;;\n" + text(";"),
    "separator hint": "sep=;\n" + text(";"),
    "empty rows": text().replace("\n", "\n\n,,,,\n"),
    "empty columns": text().replace("\n", ",,\n"),
    "stray spaces": text(cell=lambda c: f" {c}\xa0 "),
    "quoted": text(cell=lambda c: f' "{c}" '),
    **{f"missing as {m}": text(missing=m) for m in ["NA", "n/a", "#N/A", "NULL", ".", "-", "None"]},
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_clean_table(tmp_path, form):
    assert_clean(read(tmp_path, FORMS[form]))


def test_workbooks_and_parquet_give_the_clean_table(tmp_path):
    pd.DataFrame(CLEAN).to_parquet(tmp_path / "t.parquet")
    assert_clean(read_table(tmp_path / "t.parquet"))
    book = openpyxl.Workbook()
    for row in [["Rents"], [], HEADER, *pd.DataFrame(CLEAN).astype(object).to_numpy().tolist()]:
        book.active.append([None if cell != cell else cell for cell in row])
    book.active["C4"], book.active["C4"].number_format = 17, "0000"
    book.save(path := tmp_path / "t.xlsx")
    assert_clean(read_table(path))
    book.create_sheet("notes").append(["a note"])
    book.save(path)
    assert_clean(read_table(path))
    book["notes"].append(["year", 1999])
    book.save(path)
    with pytest.raises(StaqrError, match=r"sheets Sheet, notes.*sheet="):
        read_table(path)
    assert_clean(read_table(path, sheet="Sheet"))
    book["Sheet"]["B5"] = "=B4 + 1"
    book.save(path)
    with pytest.raises(StaqrError, match="never computed, in B5"):
        read_table(path, sheet="Sheet")


@pytest.mark.parametrize(
    ("content", "index"),
    [
        ('"x" "y"\n"7" 0.5 2\n"2" 1.5 3\n', [7, 2]),
        ('"","x","y"\n"1",0.5,2\n"5",1.5,3\n', [1, 5]),
        ('"","x","y"\n"7",0.5,2\n"7.1",1.5,3\n', ["7", "7.1"]),
        ('"x" "y"\n"7" 0.5 2\n"7.1" 1.5 3\n', ["7", "7.1"]),
        (",x,y\nFiat 128,0.5,2\nValiant,1.5,3\n", ["Fiat 128", "Valiant"]),
    ],
)
def test_row_names_become_the_index(tmp_path, content, index):
    table = read(tmp_path, content)
    assert table.to_dict("list") == {"x": [0.5, 1.5], "y": [2, 3]}
    assert table.index.tolist() == index
    assert read(tmp_path, content, text=["column1"]).column1.tolist() == [*map(str, index)]


@pytest.mark.parametrize(
    "first", ["a a", "0.5 1.5", "2024-01-01 2024-01-02", "1990 1991", "0 5 10", "1 1.1 1.2"]
)
def test_other_data_without_a_heading_stay_a_column(tmp_path, first):
    content = ",y\n" + "".join(f"{cell},1\n" for cell in first.split())
    assert list(read(tmp_path, content)) == ["column1", "y"]


def test_row_names_that_only_count_are_dropped(tmp_path):
    table = read(tmp_path, '"x"\t"y"\n"1"\t0.5\t2\n"2"\t1.5\t\n"3"\t2.5\t4\n')
    expected = pd.DataFrame({"x": [0.5, 1.5, 2.5], "y": [2, np.nan, 4]})
    pd.testing.assert_frame_equal(table, expected)


@pytest.mark.parametrize("names", [("", ""), ('"1" ', '"2" ')])
def test_a_time_is_one_cell_though_r_does_not_quote_it(tmp_path, names):
    table = read(tmp_path, '"n" "t"\n{}7 2020-01-31 08:30:00\n{}8 NA\n'.format(*names))
    assert table.to_dict("list") == {"n": [7, 8], "t": [pd.Timestamp("2020-01-31 08:30"), pd.NaT]}


@pytest.mark.parametrize(
    "content",
    [
        "1.5e+00 2.5e-01\n3.5e+00 4.5e+00\n1.0e+00 2.0e+00\n",
        "Ulm,1.5,NA\nKiel,2.5,3\nHof,1,4\n",
        "Ulm,2024-01-31\nKiel,2024-02-01\nHof,2024-02-02\n",
        "Ulm,1999\nKiel,2001\nHof,2003\n",
        "low,yes\nhigh,no\nlow,yes\n",
    ],
)
def test_a_first_row_of_data_is_not_taken_for_the_header(tmp_path, content):
    with pytest.raises(StaqrError, match="line 1: expected the names of the columns"):
        read(tmp_path, content)
    assert len(read(tmp_path, content, header=1)) == 2


@pytest.mark.parametrize("head", ["t,2019,2020", "t,1/22/20,1/23/20", "t,2020-01-22,2020-01-23"])
def test_years_and_days_can_head_a_wide_table(tmp_path, head):
    assert list(read(tmp_path, f"{head}\nUlm,1.5,2\nKiel,3,4\n")) == head.split(",")


@pytest.mark.parametrize("head", ["t,0,1", "t,2000,1950"])
def test_other_numbers_head_a_wide_table_with_a_warning(tmp_path, head):
    with pytest.warns(StaqrWarning, match="taken for the names of columns.*header=1"):
        assert list(read(tmp_path, f"{head}\nUlm,15,2\nKiel,3,4\n")) == head.split(",")


def test_nan_is_a_province_among_labels_and_a_gap_among_numbers(tmp_path):
    table = read(tmp_path, "province,y\nNan,Nan\nNaN,Nan\nTak,3\n")
    assert table.province.fillna("gap").tolist() == ["Nan", "gap", "Tak"]
    np.testing.assert_array_equal(table.y, [np.nan, np.nan, 3])


def test_none_is_a_word_beside_other_words(tmp_path):
    cells = ["none", "none", "some", "2", "5"]
    assert read(tmp_path, "y,years\n" + "".join(f"1,{c}\n" for c in cells)).years.tolist() == cells


def test_long_columns_keep_their_types(tmp_path):
    steps = np.arange(300)
    days = pd.Timestamp("2020") + pd.to_timedelta(steps, "D")
    table = pd.DataFrame({"x": steps / 7, "id": [f"n{k}" for k in steps], "day": days})
    content = table.assign(age=days - days[0] + pd.Timedelta("1h")).to_csv(index=False)
    assert [dtype.kind for dtype in read(tmp_path, content).dtypes] == [*"fOMm"]


def test_namibia_is_not_lost_in_silence(tmp_path):
    with pytest.warns(StaqrWarning, match="NA was read as missing in land.*text="):
        read(tmp_path, "land,y\nNA,1\nDE,2\n")
    assert read(tmp_path, "land,y\nNA,1\nDE,2\n", na=["NA"]).land.isna().tolist() == [True, False]


def test_new_rows_take_the_types_of_the_fitted_ones(tmp_path):
    (path := tmp_path / "new.csv").write_text("land,code,n,day\nNA,1,01,10.2024\n")
    fitted = {"land": ["NA"], "code": ["1a"], "n": [1.5], "day": pd.to_datetime(["2024-01-01"])}
    table = Cells.read(path, Reading()).typed_like(pd.DataFrame(fitted)).converted(fitted)
    assert table.iloc[0].tolist() == ["NA", "1", 1, pd.Timestamp("2024-10-01")]


def test_a_missing_code_matches_however_it_is_spelled(tmp_path):
    table = read(tmp_path, "a;b\n-999,0;1\n2,5;-999\n", na=["-999"])
    np.testing.assert_array_equal(table, [[np.nan, 1], [2.5, np.nan]])


def test_a_field_can_be_as_long_as_an_outline(tmp_path):
    outline = f"POLYGON (({'10.5 20.5, ' * 20_000}10.5 20.5))"
    assert read(tmp_path, f'y,wkt\n1,"{outline}"\n2,"{outline}"\n').wkt[1] == outline


@pytest.mark.parametrize("sep", " ,\t")
def test_a_backslash_escapes_a_quotation_mark_unless_it_ends_a_path(tmp_path, sep):
    escaped = '"s"_"y"\n"say \\"hi\\" now"_1\n"5\\""_2\n'.replace("_", sep)
    assert read(tmp_path, escaped).s.tolist() == ['say "hi" now', '5"']
    paths = '"s"_"y"\n"C:\\"_1\n"D:\\"_2\n'.replace("_", sep)
    assert read(tmp_path, paths).s.tolist() == ["C:\\", "D:\\"]


@pytest.mark.parametrize(
    "words",
    [
        "Größe Süd Fläche/m² 20°C €/m³ Maß",
        "Côte-d\u2019Or Châteauneuf cœur Haÿ août «été» n°5 È",
        "São João regiões Açores Coruña ¿qué? 1º 2ªB",
        "Århus Tromsø Ærø Jyväskylä Hämeenlinna Ísafjörður Forlì Škoda µg/l £5",
    ],
)
def test_western_text_is_read_with_a_note(tmp_path, words):
    content = "name;y\n" + "".join(f"{word};1\n" for word in words.split())
    with pytest.warns(StaqrWarning, match="read as cp1252"):
        assert read(tmp_path, content.encode("cp1252")).name.tolist() == words.split()


@pytest.mark.parametrize(
    ("words", "encoding"),
    [
        ("Москва", "cp1251"),
        ("Αθήνα", "cp1253"),
        ("Wrocław", "cp1250"),
        ("Přerov Kroměříž", "cp1250"),
        ("Győr", "cp1250"),
        ("Petrović", "cp1250"),
        ("Eskişehir Kütahya", "cp1254"),
        ("München", "cp850"),
        ("Köln", "cp850"),
        ("München", "mac_roman"),
        ("Köln", "mac_roman"),
        ("東京", "shift_jis"),
        ("北京", "gbk"),
    ],
)
def test_another_code_page_is_asked_for(tmp_path, words, encoding):
    content = f"name;y\nUlm;1\n{words};2\n".encode(encoding)
    with pytest.raises(StaqrError, match=r"line 3: the text is not UTF-8.*encoding="):
        read(tmp_path, content)
    assert read(tmp_path, content, encoding=encoding).name[1] == words


def test_the_option_in_the_message_settles_it(tmp_path):
    with pytest.raises(StaqrError, match=r"row 3: living area holds 'unknown'.*na="):
        read(tmp_path, text(missing="unknown"))
    assert_clean(read(tmp_path, text(missing="unknown"), na=["unknown"]))


@pytest.mark.parametrize(
    ("content", "point", "comma"),
    [("a;b\n1.234;1\n", 1.234, 1234), ('a,b\n"1,234",1\n', 1234, 1.234)],
)
def test_an_ambiguous_mark_is_asked_about(tmp_path, content, point, comma):
    with pytest.raises(StaqrError, match=r"row 2: a holds .* decimal="):
        read(tmp_path, content)
    assert [read(tmp_path, content, decimal=mark).a[0] for mark in ".,"] == [point, comma]


def test_another_column_can_show_the_mark(tmp_path):
    assert read(tmp_path, "a;b\n1.234;0,5\n").iloc[0].tolist() == [1234, 0.5]


def test_text_and_numeric_overrule_what_a_column_looks_like(tmp_path):
    table = read(
        tmp_path, "land,code,month\nNA,1,01\nDE,2A,12\n", text=["land", "code"], numeric=["month"]
    )
    assert table.to_dict("list") == {"land": ["NA", "DE"], "code": ["1", "2A"], "month": [1, 12]}


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "no data"),
        ("1,2\n3,4\n5,6\n", "found numbers"),
        ("a,b\n1,2\n3,4,5\n6,7\n", "line 3: 3 cells"),
        ("a,b,c\n1,2,3\n3,4,5\n6,7\n", "line 4: 2 cells"),
        ('a,b\n1,"x\n3,y\n', "quotation mark"),
        ("a;b\n1,5;1\n2.5;1\n3,5;1\n", "row 3: a holds '2.5'"),
        ("a,b\n5%,1\n7%,2\n", "holds '5%'"),
        ("a,b\n$5,1\n$7,2\n", r"holds '\$5'"),
        ("a,b\nFöhr,1\nTölz,2\n".encode() + b"K\xf6ln,3", "line 4: the text is not utf-8"),
        (b"PK\x03\x04broken", "xlsx workbook"),
        (b"\xd0\xcf\x11\xe0", "xls workbook"),
        (b"\x01\x00\x02\x03\x04\x05\x06\x07", "not a text file"),
    ],
)
def test_a_damaged_table_is_explained(tmp_path, content, message):
    with pytest.raises(StaqrError, match=message):
        read(tmp_path, content)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::staqr.StaqrWarning")
@settings(max_examples=600)
@given(st.text('ab01.,;"\t \n-e%', max_size=40) | st.binary(max_size=20))
def test_any_file_gives_a_table_or_a_clear_error(tmp_path, content):
    with contextlib.suppress(StaqrError):
        assert read(tmp_path, content).columns.is_unique
