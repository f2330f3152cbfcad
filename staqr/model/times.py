"""Which columns hold dates, and new rows' dates in the form of the fitted ones."""

from collections.abc import Collection, Iterator
from typing import Any

import pandas as pd
from pandas.api.types import infer_dtype

from staqr.errors import StaqrError, listing, warn
from staqr.model.formula import constants
from staqr.terms.dates import is_time

_DATES = ("date", "datetime")
_ISO = r"\d{4}-\d\d"
_SPELLED = r"\d{4}[-/]\d\d?[-/]\d\d?|\d\d?[-/.]\d\d?[-/.](\d\d){1,2}"


def with_dates(table: pd.DataFrame, measured: Collection[str]) -> pd.DataFrame:
    """Convert those of the ``measured`` columns that hold Python's dates. As labels they stay."""
    for name, values in table.items():
        if name in measured and values.dtype == object and infer_dtype(values) in _DATES:
            zoned = any(getattr(value, "tzinfo", None) for value in values)
            table = table.assign(**{name: pd.to_datetime(values, utc=zoned)})
    return table


def review_linear(name: str, values: pd.Series) -> None:
    """Warn of a linear column whose type may not be what was meant: a trend, or dummies."""
    few = constants.FEW_DATES
    if values.dtype == "category":
        labels = values.cat.categories.astype(str)
        if len(labels) > few / 2 and labels.str.fullmatch(_SPELLED).all():
            warn(
                f"{name} holds dates as text, so each of the {len(labels):,} gets a dummy. For a "
                f"trend, convert it with pandas.to_datetime; for dummies, write C({name})."
            )
        elif len(labels) > few / 2 and labels.str.fullmatch(r"-?\d+\.\d+").all():
            warn(
                f"{name} holds decimals as text, so each of the {len(labels):,} gets a dummy. Dask "
                f"reads Parquet's decimals so. Convert it with astype(float), or write C({name})."
            )
    elif values.dtype.kind == "M" and values.nunique() <= few and (values.dt.day == 1).all():
        warn(
            f"{name} holds {values.nunique()} months, and enters as a trend in days. For a dummy "
            f"each, write C({name}); for the trend, center({name})."
        )


def unit_notes(data: pd.DataFrame, labels: Collection[str]) -> Iterator[str]:
    """State the unit of the columns of times."""
    for kind, unit in (("M", "days since 1970-01-01"), ("m", "days")):
        if names := [n for n, v in data.items() if v.dtype.kind == kind and n not in labels]:
            yield f"Counted in {unit}: {listing(names)}."


def as_fitted(new: pd.DataFrame, fitted: pd.DataFrame) -> pd.DataFrame:
    """Give the dates, durations and ordered factors of new rows their types in fitting."""
    for name in new.columns.intersection(fitted.columns) if len(new) else ():
        values, known = new[name], fitted[name]
        if is_time(known):
            new = new.assign(**{name: _times_like(values, known)})
        elif is_time(values) and known.dtype.kind in "iuf":
            raise StaqrError(f"{name} holds dates or durations, but it held numbers in fitting.")
        elif (
            known.dtype == "category"
            and known.cat.ordered
            and values.isin(known.cat.categories).all()
        ):
            new = new.assign(**{name: pd.Categorical(values.astype(object), dtype=known.dtype)})
        elif values.dtype.kind == "M" and known.dtype == "category":
            new = new.assign(**{name: _labels_like(values, known.cat.categories)})
    return new


def _times_like(times: pd.Series, known: pd.Series) -> pd.Series:
    """Convert to the type and zone of ``known``. Only ISO text is read; any other is ambiguous."""
    labels = known.dtype.kind == "M" and times.dtype == "category"
    if labels and (text := times.astype(str)).str.match(_ISO).all():
        zoned = bool(text.str.contains(r":\d\d(?:\.\d+)?(?:Z|[-+]\d)").all())
        try:
            times = pd.to_datetime(text, format="ISO8601", utc=zoned)
        except ValueError as error:
            raise StaqrError(f"{times.name} must hold dates: {error}".split("\n")[0]) from None
    if times.dtype.kind != known.dtype.kind:
        kind = "dates, such as '2024-09-06'" if known.dtype.kind == "M" else "durations"
        raise StaqrError(
            f"{times.name} must hold {kind}, as in fitting, not {times.tolist()[0]!r}. Convert it."
        )
    if known.dtype.kind == "m":
        return times
    if times.dt.tz is not None and known.dt.tz is not None:
        return times.dt.tz_convert(known.dt.tz)
    clock = times.dt.tz_localize(known.dt.tz, ambiguous="NaT", nonexistent="NaT")
    if clock.isna().any():
        raise StaqrError(
            f"{times.name}: clocks in {known.dt.tz} show {times[clock.isna()].iloc[0]} twice or "
            "never. Give the times with their zone."
        )
    return clock


def _labels_like(times: pd.Series, labels: pd.Index) -> Any:
    """Spell dates as the fitted labels, if those are days or months."""
    for pattern, form in ((_ISO, "%Y-%m"), (_ISO + r"-\d\d", "%Y-%m-%d")):
        if labels.astype(str).str.fullmatch(pattern).all():
            return pd.Categorical(times.dt.strftime(form))
    return times
