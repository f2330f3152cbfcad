"""Random tables come back from every format and dialect, or an error names the cause."""

import bz2
import csv
import datetime
import gzip
import lzma
import os
import re

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from staqr import StaqrError, read_table
from tests.io.savers import SAVERS, zipped

EXAMPLES = int(os.environ.get("STAQR_EXAMPLES", 8))
WORDS = ["Ulm", "Nan", "Bad Tölz", "a,b", "a;b", "x|y", 'say "hi" now', "Süd", "None", "May", "é"]
TIMES = st.datetimes(datetime.datetime(1901, 1, 1), datetime.datetime(2099, 1, 1))
KINDS = [
    st.integers(-(10**9), 10**9),
    st.builds(lambda n, places: n / 10**places, st.integers(-(10**7), 10**7), st.integers(1, 5)),
    st.sampled_from(WORDS),
    TIMES.map(lambda time: pd.Timestamp(time).floor("D")),
    TIMES.map(lambda time: pd.Timestamp(time).floor("s")),
]
PACKS = st.sampled_from([bytes, gzip.compress, bz2.compress, lzma.compress, zipped])
DIALECTS = st.fixed_dictionaries(
    {
        "sep": st.sampled_from(",;\t| "),
        "decimal": st.sampled_from(".,"),
        "encoding": st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "cp1252"]),
        "lineterminator": st.sampled_from(["\n", "\r\n", "\r"]),
        "quoting": st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
        "na_rep": st.sampled_from(["NA", "", ".", "#N/A"]),
        "date_format": st.sampled_from(
            ["%Y-%m-%d", "%Y/%m/%d", "%d.%m.%Y", "%d/%m/%Y", "%m/%d/%Y", "%d %b %Y", "%B %d, %Y"]
        ),
    }
)


@st.composite
def tables(draw):
    rows, columns = draw(st.integers(1, 6)), {}
    for k, kind in enumerate(draw(st.lists(st.sampled_from(KINDS), min_size=1, max_size=4))):
        rest = draw(st.lists(kind | st.none(), min_size=rows - 1, max_size=rows - 1))
        columns[f"V{k}"] = draw(st.permutations([draw(kind), *rest]))
    return pd.DataFrame({"ROW": range(rows), **columns})


def read_packed(path, pack, **options):
    (packed := path.with_name("packed")).write_bytes(pack(path.read_bytes()))
    return read_table(packed, **options)


def assert_same(back, table):
    assert list(back) == list(table)
    for name, cells in table.items():
        expected = cells.dropna().tolist()
        numbers = cells.dtype.kind == "f"  # SAS and SPSS portable files count in other bases
        assert back[name].isna().tolist() == cells.isna().tolist()
        assert back[name].dropna().tolist() == (
            pytest.approx(expected, 1e-13) if numbers else expected
        )


@pytest.mark.filterwarnings("ignore:.*could be a month and a year")
@pytest.mark.parametrize("suffix", SAVERS)
@settings(max_examples=EXAMPLES)
@given(tables(), PACKS)
def test_a_table_comes_back_from_every_format(tmp_path, suffix, table, pack):
    if suffix == "por":  # which has only ASCII, and no bar
        table = table.replace(r"[^ -z]", "o", regex=True)
    SAVERS[suffix](table, path := tmp_path / f"table.{suffix}")
    assert_same(read_packed(path, pack), table)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*(read as cp1252|could be a month and a year)")
@settings(max_examples=25 * EXAMPLES)
@given(tables(), DIALECTS, PACKS)
def test_a_table_comes_back_from_every_dialect(tmp_path, table, dialect, pack):
    told = {"decimal": dialect["decimal"], "dayfirst": dialect["date_format"].startswith("%d")}
    times = [cells.dropna() for _, cells in table.items() if cells.dtype.kind == "M"]
    if any((cells != cells.dt.normalize()).any() for cells in times):
        dialect["date_format"] += " %H:%M:%S"
    if dialect["sep"] == " ":
        dialect["na_rep"] = "NA"
    table.to_csv(path := tmp_path / "table.csv", index=False, **dialect)
    options = {}
    for _ in range(3):
        try:
            return assert_same(read_packed(path, pack, **options), table)
        except StaqrError as error:
            if not (asked := re.search("Set (decimal|dayfirst)=", str(error))):
                raise
            options[asked[1]] = told[asked[1]]
    pytest.fail(f"Still asking after {options}")


TITLES = [[], [["Rents of the town"]], [["", "Table 3"], [], ["Unit: euros"]]]
NOTES = [[], [["Source: town hall"]], [[], ["Compiled in May"], [":", "not known"]]]
LAYOUTS = st.fixed_dictionaries(
    {
        "title": st.sampled_from(TITLES),
        "notes": st.sampled_from(NOTES),
        "total": st.sampled_from([None, "Total", "Razem", ""]),
        "gap": st.sampled_from(["", ":", "..", "-"]),
        "margin": st.integers(0, 1),
    }
)


def publish(table, path, title, notes, total, gap, margin):
    """Save a table as an office would, if the format has room for that."""
    if (suffix := path.suffix[1:]) not in ("csv", "xlsx", "xls", "ods"):
        return SAVERS[suffix](table, path)
    body = table.astype(object).where(table.notna(), gap).to_numpy().tolist()
    totals = [] if total is None else [[total, *table.iloc[:, 1:].sum().round(2)]]
    rows = [[""] * margin + row for row in [*title, list(table), *body, *totals, *notes]]
    first, *rest = (row + [""] * (margin + table.shape[1] - len(row)) for row in rows)
    if suffix == "csv":
        return pd.DataFrame(rest, dtype=object).to_csv(path, sep=";", index=False, header=first)
    return SAVERS[suffix](pd.DataFrame(rest, columns=first, dtype=object), path)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*left out")
@pytest.mark.parametrize("suffix", ["csv", *SAVERS])
@settings(max_examples=2 * EXAMPLES)
@given(st.integers(0, 10**6), st.integers(8, 20), LAYOUTS)
def test_a_published_table_comes_back_from_a_file_and_a_folder(
    tmp_path_factory, suffix, seed, rows, layout
):
    rng, folder = np.random.default_rng(seed), tmp_path_factory.mktemp("parts")
    table = pd.DataFrame({"TOWN": [f"town {k}" for k in range(rows)]})
    table["FLATS"], table["RENT"] = rng.integers(10, 900, rows), rng.integers(500, 9999, rows) / 4
    table.loc[rng.choice(rows, 2), "RENT"] = np.nan
    publish(table, whole := tmp_path_factory.mktemp("whole") / f"all.{suffix}", **layout)
    for k, part in enumerate([table[: rows // 2], table[rows // 2 :]]):
        publish(part.reset_index(drop=True), folder / f"{k}.{suffix}", **layout)
    assert_same(read_table(whole), table)
    pd.testing.assert_frame_equal(read_table(folder), read_table(whole))
