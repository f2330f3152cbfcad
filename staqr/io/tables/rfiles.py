"""Data frames in R's .rds and .rda files. No R code in them is run."""

import warnings
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from staqr.errors import StaqrError, listing, unknown, warn
from staqr.io.tables.formats import Source, reading
from staqr.io.tables.layout import UNNAMED
from staqr.io.tables.typed import Typed, counted_times, narrowed

_SECONDS = {"secs": 1, "mins": 60, "hours": 3600, "days": 86_400, "weeks": 604_800}
Attributes = Mapping[str, Any]


@dataclass(frozen=True)
class _Frame:
    columns: Mapping[str, Any]
    attributes: Attributes


@dataclass(frozen=True)
class _Coded:
    values: Any
    labels: dict[Any, str]


@dataclass(frozen=True)
class _Local:
    """Times that R shows in the zone of whichever computer it runs on."""

    values: Any


def read_r(source: Source, encoding: str | None, sheet: str | None) -> Typed:
    """Read the file's only data frame, or the one that ``sheet`` names."""
    try:
        import rdata
    except ImportError:
        raise StaqrError(
            f"{source.name} is an R file, which needs the library rdata: pip install rdata."
        ) from None
    with reading(source.name, "an R file"), warnings.catch_warnings():
        # Tibbles and the like are data frames by their second class, which rdata remarks on.
        warnings.filterwarnings("ignore", category=UserWarning, module="rdata")
        parsed = rdata.parser.parse_data(source.content, extension=f".{source.format}")
        codec = encoding or parsed.extra.encoding or "utf-8"
        convert = rdata.conversion.SimpleConverter(_CLASSES, default_encoding=codec).convert
        if source.format == "rda":  # a workspace holds functions and models too; leave them alone
            content = {
                name: convert(_with_label_names(value, convert))
                for name, value in _tagged(parsed.object, convert)
                if _is_frame(value, convert)
            }
        else:
            content = convert(_with_label_names(parsed.object, convert))
    objects = content if isinstance(content, dict) else {"": content}
    frames = {str(name): value for name, value in objects.items() if isinstance(value, _Frame)}
    if not frames:
        raise StaqrError(f"{source.name} holds no data frame. Save one made by as.data.frame().")
    if sheet is not None and sheet not in frames and "" not in frames:
        raise unknown("data frame", sheet, frames)
    if sheet is None and len(frames) > 1:
        raise StaqrError(
            f"{source.name} has the data frames {listing(frames)}. Choose one with sheet=."
        )
    with reading(source.name, "an R file"):
        return _typed(frames.get(sheet or "") or next(iter(frames.values())), source.name)


def _tagged(pairs: Any, convert: Callable[[Any], Any]) -> Iterator[tuple[str, Any]]:
    """Walk a list of names and values as the parser leaves it."""
    while pairs is not None and pairs.tag is not None:
        yield convert(pairs.tag), pairs.value[0]
        pairs = pairs.value[1]


def _is_frame(value: Any, convert: Callable[[Any], Any]) -> bool:
    attributes = dict(_tagged(value.attributes, convert))
    return "class" in attributes and "data.frame" in convert(attributes["class"])


def _with_label_names(value: Any, convert: Callable[[Any], Any]) -> Any:
    """Mark the labels of text columns as lists, since rdata drops the names of a text vector."""
    from rdata.parser import RObjectType

    if value.info.type == RObjectType.VEC:
        for part in value.value:
            _with_label_names(part, convert)
    elif value.info.type == RObjectType.STR:
        labels = dict(_tagged(value.attributes, convert)).get("labels")
        if labels is not None and labels.info.type == RObjectType.STR:
            labels.info.type = RObjectType.VEC
    return value


def _typed(frame: _Frame, file: str) -> Typed:
    if len(frame.columns) < len(frame.attributes.get("names", ())):
        raise StaqrError(f"{file} has several columns of one name. Rename them.")
    columns, labels, doubts, nested = {}, {}, {}, []
    row_names = frame.attributes["row.names"]
    if named := not np.ma.is_masked(row_names) and UNNAMED not in frame.columns:
        columns[UNNAMED] = _vector(row_names)
    for name, values in frame.columns.items():
        if isinstance(values, _Coded):
            values, labels[str(name)] = values.values, values.labels
        if isinstance(values, _Local):
            values = values.values
            doubts[str(name)] = (
                f"{file} does not say in which time zone {name} is, so it was read in UTC, where "
                "a local midnight can fall on the day before. Save it in R with a zone, as after "
                f'attr(d${name}, "tzone") <- "Europe/Berlin", or name it in dates= to accept UTC.'
            )
        if getattr(values, "shape", ())[1:] == (1,):  # as scale() returns
            values = np.asarray(values)[:, 0]
        if getattr(values, "ndim", None) == 1:
            columns[str(name)] = _vector(values)
        else:
            nested.append(name)
    if nested:
        warn(f"{file}: columns that hold lists or matrices were left out: {listing(nested)}.")
    return Typed(pd.DataFrame(columns), labels, named, doubts)


def _vector(values: Any) -> Any:
    """Turn R's missing values into those of pandas."""
    if hasattr(values, "dims"):  # a vector with names
        values = values.to_numpy()
    if not isinstance(values, np.ndarray):
        return values
    if values.dtype.kind in "UOS":
        if any(isinstance(text, bytes) for text in values):
            raise ValueError("its text is not UTF-8, so set encoding=")
        return np.array([None if pd.isna(t) else str(t) for t in values.tolist()], dtype=object)
    if values.dtype.kind == "b" and np.ma.is_masked(values):
        return pd.arrays.BooleanArray(np.ma.getdata(values), np.ma.getmaskarray(values))
    if values.dtype.kind == "f" or np.ma.is_masked(values):
        return narrowed(_floats(values))
    return np.asarray(values, dtype=np.int64 if values.dtype.kind == "i" else None)


def _floats(values: Any) -> Any:
    numbers = np.ma.filled(np.ma.asarray(values).astype(float), np.nan)
    return np.where(np.isnan(numbers), np.nan, numbers)  # R's NA is a NaN that signals


def _factor(codes: Any, attributes: Attributes) -> Any:
    categories = pd.Categorical(_vector(np.asarray(attributes["levels"], dtype=object)))
    known = [category for category in categories if not pd.isna(category)]
    ordered = "ordered" in attributes["class"]
    factor = categories.set_categories(known, ordered=ordered)
    return factor.take(np.nan_to_num(_floats(codes)).astype(np.int64) - 1, allow_fill=True)


def _times(seconds: Any, attributes: Attributes) -> Any:
    """Convert POSIXct. One that R would show in the computer's own zone is marked as UTC."""
    times = pd.array(counted_times(_floats(seconds), 1, "1970-01-01"))
    zone = str(attributes.get("tzone", [""])[0])
    if not zone:
        return _Local(times.tz_localize("UTC"))
    return times if zone in ("UTC", "GMT") else times.tz_localize("UTC").tz_convert(zone)


def _long_integers(bits: Any, _: Attributes) -> Any:
    """Convert bit64's integers, which are kept in the bits of doubles."""
    numbers = np.asarray(bits, dtype=np.float64).view(np.int64)
    missing = numbers == np.iinfo(np.int64).min
    return pd.arrays.IntegerArray(numbers, missing) if missing.any() else numbers


def _labelled(codes: Any, attributes: Attributes) -> _Coded:
    """Convert haven's columns, which have the labels and missing codes of Stata and SPSS."""
    values = pd.Series(_vector(codes))
    missing = values.isin(attributes.get("na_values", []))
    if "na_range" in attributes:
        missing |= values.between(*attributes["na_range"])
    named = attributes.get("labels")
    if named is not None and hasattr(named, "dims"):
        named = named.to_series()
    labels = named.items() if isinstance(named, dict | pd.Series) else ()
    return _Coded(values.mask(missing).to_numpy(), {code: str(text) for text, code in labels})


_CLASSES: dict[Any, Callable[[Any, Attributes], Any]] = {
    "data.frame": _Frame,
    "factor": _factor,
    "Date": lambda days, _: counted_times(_floats(days), 86_400, "1970-01-01"),
    "POSIXct": _times,
    "difftime": lambda counts, attributes: counted_times(
        _floats(counts), _SECONDS[attributes["units"][0]]
    ),
    "integer64": _long_integers,
    "haven_labelled": _labelled,
}
