"""What a Dask DataFrame cannot be fitted with, and where its bad values are."""

from concurrent.futures import ThreadPoolExecutor

import dask.dataframe
import numpy as np
import pytest

import staqr
from staqr.runtime import memory
from tests.cluster.support import MAPS, cut, of_parts, table
from tests.support import default

DATA = table(900)


def with_value(column, value, partition=2):
    parts = [DATA[start : start + 300].copy() for start in (0, 300, 600)]
    original = parts[partition][column]
    parts[partition][column] = original.astype(object if isinstance(value, str) else float)
    parts[partition].loc[original.index[7], column] = value
    return of_parts(parts)


@pytest.mark.parametrize(
    ("formula", "column", "value", "options"),
    [
        ("y ~ x", "x", np.inf, {}),
        ("y ~ s(z)", "z", -np.inf, {}),
        ("y ~ x", "y", np.inf, {}),
        ("y ~ x", "x", "1,5", {}),
        ("y ~ s(z)", "z", "n/a", {}),
        ("y ~ log(u)", "u", -1, {}),
        ("y ~ x", "w", -1, {"weights": "w"}),
        ("y ~ x", "u", np.inf, {"offset": "u"}),
        ("y ~ x", "x", np.nan, {"missing": "raise"}),
        ("y ~ mrf(region)", "region", 99, {"maps": MAPS}),
    ],
)
def test_a_bad_value_is_named_with_its_column_and_partition(formula, column, value, options):
    with pytest.raises(staqr.StaqrError, match=rf"\b{column}\b") as raised:
        default(formula, with_value(column, value), **options)
    assert "partition 2" in str(raised.value)


def test_partitions_keep_their_numbers_when_few_columns_of_files_are_read(tmp_path):
    for k in range(6):
        part = DATA[150 * k : 150 * (k + 1)]
        part.assign(x=part.x + (np.inf if k == 4 else 0)).to_parquet(tmp_path / f"{k}.parquet")
    with pytest.raises(staqr.StaqrError, match="In partition 4: x is infinite"):
        default("y ~ x", dask.dataframe.read_parquet(tmp_path))


@pytest.mark.parametrize("formula", ["y ~ s(z)", "z ~ x", "y ~ z"])
def test_a_stray_word_is_found_in_a_column_that_is_text_everywhere(formula):
    data = DATA.assign(z=DATA.z.astype(str).mask(DATA.index == 800, "unknown"))
    with pytest.raises(staqr.StaqrError, match=r"In partition 5: .*z.*'unknown' in row 800"):
        default(formula, cut(data))


def test_a_value_too_large_to_square_is_named():
    with pytest.raises(staqr.StaqrError, match=r"In partition 5: x is beyond .* in row 800"):
        default("y ~ x + s(z)", cut(DATA.assign(x=DATA.x.mask(DATA.index == 800, 1e300))))


def test_a_partition_that_dask_cannot_read_is_named(tmp_path):
    for k in range(3):
        part = DATA[300 * k : 300 * (k + 1)].astype({"x": object})
        part.iloc[5, 0] = "unknown" if k == 1 else 0.5
        part.to_csv(tmp_path / f"{k}.csv", index=False)
    with pytest.raises(staqr.StaqrError, match=r"(?s)In partition 1: Dask cannot read.*\bx\b"):
        default("y ~ x", dask.dataframe.read_csv(tmp_path / "*.csv"))


@pytest.mark.parametrize("stray", ["n/a", 0.5])
def test_a_file_whose_column_has_another_type_is_named_with_that_column(stray, tmp_path):
    for k in range(3):
        (folder := tmp_path / f"key={k}").mkdir()
        part = DATA[300 * k : 300 * (k + 1)].assign(years=stray if k == 2 else k)
        part.to_parquet(folder / "rows.parquet")
    with pytest.raises(staqr.StaqrError, match=r"In partition 2: Dask cannot read years\. .*\.$"):
        default("y ~ x + years + key", dask.dataframe.read_parquet(tmp_path))


@pytest.mark.slow
def test_missing_values_are_counted_over_all_partitions():
    data = DATA.assign(x=DATA.x.mask((DATA.index < 300) | (DATA.index == 700)))
    fit = default("y ~ x + s(z)", cut(data))
    assert "Dropped 301 rows with missing values: x (301), first in row 0 of partition 2" in str(
        fit
    )
    assert "Rows:     599" in str(fit)


@pytest.mark.parametrize(
    ("formula", "options", "words"),
    [
        ("y ~ dpm(1 | id)", {}, "cannot fit dpm"),
        ("y ~ x", {"scale": "estimate"}, "an estimated scale"),
        ("y ~ x", {"method": "mcmc"}, "no chains"),
        ("y ~ x", {"thin": 2}, "no chains"),
        ("y ~ x", {"executor": ThreadPoolExecutor()}, "must be a Dask client"),
        ("y ~ xx", {}, "Did you mean 'x'"),
        ("y ~ x", {"weights": "ww"}, "Did you mean 'w'"),
        ("y ~ x + I(2 * x)", {}, "collinear"),
        ("y ~ x + I(0 * z + 1)", {}, "constant"),
    ],
)
def test_what_cannot_be_fitted_is_refused(formula, options, words):
    with pytest.raises(staqr.StaqrError, match=words):
        default(formula, cut(DATA), **options)


def test_a_column_that_is_constant_only_within_each_partition_is_fine():
    parts = [rows for _, rows in DATA.groupby("copies")]
    assert abs(default("y ~ x + s(z) + copies", of_parts(parts)).summary()["mean"].iloc[2]) < 0.2


def test_no_rows_and_other_collections_are_refused():
    with pytest.raises(staqr.StaqrError, match="no rows"):
        default("y ~ x", of_parts([DATA[:0]] * 2))
    with pytest.raises(staqr.StaqrError, match="not Series"):
        default("y ~ x", cut(DATA).x)
    with pytest.raises(staqr.StaqrError, match="rows in memory"):
        staqr.cross_validate("y ~ x", cut(DATA))


def test_the_local_scheduler_asks_for_a_client_before_memory_runs_out(monkeypatch):
    monkeypatch.setattr(memory, "available_bytes", lambda: 10_000)
    with pytest.raises(staqr.StaqrError, match="Start a Dask client"):
        default("y ~ x", cut(DATA))
