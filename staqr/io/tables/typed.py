"""Files that declare their columns' types. Nothing in them is guessed."""

import datetime
import re
from collections.abc import Collection, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from staqr.errors import StaqrError, listing, warn
from staqr.io.tables.dates import as_times
from staqr.io.tables.formats import Source, reading
from staqr.io.tables.layout import distinct
from staqr.io.tables.values import listed_numbers, spelled


class Typed(NamedTuple):
    """A table as its file declares it, with the labels of its coded columns' values.

    ``doubts`` holds a warning for each column whose meaning the file leaves open.
    """

    table: pd.DataFrame
    value_labels: Mapping[str, Mapping[Any, str]] = {}
    row_names: bool = False
    doubts: Mapping[str, str] = {}


def read_arrow(source: Source) -> Typed:
    """Read Parquet or Feather."""
    from pyarrow import BufferReader, feather, parquet

    with reading(source.name, source.format):
        content = BufferReader(source.content)
        stored = (
            parquet.ParquetFile(content).read()
            if source.format == "Parquet"
            else feather.read_table(content)
        )
        return Typed(from_arrow(stored, source.name))


def from_arrow(stored: Any, name: str) -> pd.DataFrame:
    """Convert an Arrow table, or a part of one. An index with a name becomes a column."""
    if len(set(stored.column_names)) < stored.num_columns:
        stored = stored.rename_columns(
            distinct(stored.column_names, name)
        ).replace_schema_metadata()
    table = stored.to_pandas(integer_object_nulls=True)
    named = [level for level in table.index.names if level not in (None, "__null_dask_index__")]
    table = table.reset_index(named, allow_duplicates=True) if named else table
    table = table.reset_index(drop=True).set_axis(distinct([*map(str, table)], name), axis=1)
    return pd.DataFrame({name: _unboxed(cells) for name, cells in table.items()}, table.index)


def _unboxed(cells: pd.Series) -> Any:
    """Give dates, times of day, decimals and truth values the nearest type of pandas."""
    if re.fullmatch(r"(date\d|time\d|decimal).*\[pyarrow\]", str(cells.dtype)):
        cells = cells.astype(object).where(cells.notna(), None)
    if cells.dtype != object:
        return cells
    kind = pd.api.types.infer_dtype(cells)
    if kind == "date":
        midnight = datetime.time()
        return as_times([day and datetime.datetime.combine(day, midnight) for day in cells])
    if kind == "time":
        return pd.to_timedelta(cells.map(str, na_action="ignore")).dt.as_unit("us")
    if kind == "integer":  # with gaps, which a float can hold unless they are long identifiers
        return (
            cells.astype(float) if cells.dropna().abs().max() < 2**53 else pd.array(cells.tolist())
        )
    if kind in ("decimal", "boolean"):
        return cells.astype(float if kind == "decimal" else "boolean")
    return cells


def counted_times(counts: Any, seconds: float, origin: str | None = None) -> Any:
    """Convert counts of a unit of so many ``seconds`` to times since an origin, or to durations."""
    counts = np.asarray(counts, dtype=float)
    known = np.isfinite(counts)
    # Convert whole units as integers: a float cannot count the microseconds since 1582.
    fraction, whole = np.modf(np.where(known, counts, 0.0))
    if (abs(whole) * seconds > 1e12).any():
        raise ValueError("a date or a duration is out of range")
    unit = round(seconds * 1e6)
    micro = whole.astype(np.int64) * unit + np.round(fraction * unit).astype(np.int64)
    lengths = np.where(known, micro.astype("timedelta64[us]"), np.timedelta64("NaT", "us"))
    return lengths if origin is None else np.datetime64(origin, "us") + lengths


def narrowed(values: Any) -> Any:
    """Give whole numbers without gaps an integer type."""
    numbers = np.asarray(values, dtype=float)
    whole = (abs(numbers) < 2**53).all() and (numbers % 1 == 0).all()
    return numbers.astype(np.int64) if whole else numbers


def without(cells: pd.Series, na: Collection[str], labels: Mapping[Any, str]) -> pd.Series:
    """Set cells to missing if they are blank, or if ``na`` lists their value or their label."""
    listed = {"", *(text.lower() for text in na)}
    gaps = [code for code, text in labels.items() if text and text.lower() in listed]
    is_factor = isinstance(cells.dtype, pd.CategoricalDtype)
    if cells.dtype.kind in "iuf":
        gaps += listed_numbers(na)
    elif is_factor or pd.api.types.infer_dtype(cells) == "string":
        gaps += [c for c in cells.dropna().unique() if spelled(c).strip().lower() in listed]
    elif cells.dtype.kind == "M" and na:
        gaps += [c for c in cells.dropna().unique() if spelled(c) in listed]
    if not gaps or not (absent := cells.isin(gaps)).any():
        return cells
    if is_factor:
        return cells.cat.remove_categories(cells.cat.categories.intersection(gaps))
    return cells.mask(absent)


def labelled(cells: pd.Series, labels: Mapping[Any, str], file: str) -> Any:
    """Turn codes into a factor in the codes' order, if every one of them has a label."""
    present = sorted(cells.dropna().unique())
    named = [code for code in present if code in labels]
    if len(named) < len(present) or not named:
        if named:
            pairs = listing(f"{spelled(code)} ({labels[code]})" for code in named)
            warn(
                f"{file}: {cells.name} keeps its codes, as only some have labels: {pairs}. List "
                "any that stand for a missing value in na=; if none does, name it in numeric=."
            )
        return cells
    texts = pd.Index([labels[code] for code in named])
    names = [
        f"{text} ({spelled(code)})".strip() if shared or not text else text
        for code, text, shared in zip(named, texts, texts.duplicated(keep=False), strict=True)
    ]
    return pd.Categorical.from_codes(pd.Index(named).get_indexer(cells), names)


def measurements(cells: pd.Series, labels: Mapping[Any, str], file: str) -> pd.Series:
    """Return the numbers that a coded column stands for, which need not be its codes."""
    if not isinstance(labelled(cells, labels, file), pd.Categorical):
        return cells
    texts = {code: labels[code].strip() for code in sorted(cells.dropna().unique())}
    pairs = listing(f"{spelled(code)} ({text})" for code, text in texts.items())
    numbers = listed_numbers([text for text in texts.values() if "," not in text])
    if len(numbers) < len(texts):
        raise StaqrError(
            f"{file}: {cells.name} holds codes with labels, where the fit had numbers: {pairs}. "
            "If the fit had these codes, name the column in numeric=. List any that stand for a "
            "missing value in na=."
        )
    if numbers != list(texts):
        warn(
            f"{file}: {cells.name} holds codes whose labels are numbers: {pairs}. The labels "
            "were used; if the fit had the codes, name the column in numeric=."
        )
    return cells.map(dict(zip(texts, numbers, strict=True))).astype(float)
