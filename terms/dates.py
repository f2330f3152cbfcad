"""Dates and durations as numbers: days since the start of 1970, and days."""

from typing import Any

import numpy as np
import pandas as pd

from staqr.numerics.jit import Array

_DAY = np.timedelta64(1, "D")
_EPOCH = np.datetime64("1970-01-01")


def is_time(values: Any) -> bool:
    """Tell whether a column holds dates or durations."""
    return getattr(getattr(values, "dtype", None), "kind", "") in ("M", "m")


def days(values: Any) -> Array:
    """Count days, whatever the resolution. Times in a zone count in UTC."""
    values = pd.Series(values)
    if values.dtype.kind == "M":
        naive = values if values.dt.tz is None else values.dt.tz_convert(None)
        return np.asarray((naive.to_numpy() - _EPOCH) / _DAY)
    return np.asarray(values.to_numpy() / _DAY)


def like(numbers: Any, column: pd.Series) -> Any:
    """Turn counts of days back into the kind of a column of times; leave other numbers alone."""
    if not is_time(column):
        return numbers
    spans = np.rint(np.asarray(numbers) * 86_400e6).astype("timedelta64[us]")
    if column.dtype.kind == "m":
        return pd.TimedeltaIndex(spans)
    times, zone = pd.DatetimeIndex(_EPOCH + spans), column.dt.tz
    return times if zone is None else times.tz_localize("UTC").tz_convert(zone)
