"""Reading dates, times and durations as people and programs spell them."""

import contextlib
import datetime
import functools
import re
import unicodedata
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import pandas as pd

from staqr.io import constants

_MONTHS = (
    "january february march april may june july august september october november december",
    "januar februar marz april mai juni juli august september oktober november dezember",
    "janvier fevrier mars avril mai juin juillet aout septembre octobre novembre decembre",
    "enero febrero marzo abril mayo junio julio agosto septiembre octubre noviembre diciembre",
    "janner - mrz",
)
_NAME = r"(?P<name>[^\W\d_]{3,10})\.?"
_WEEKDAY = r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? )?"
_YEAR, _SHORT = r"(?P<year>[12]\d{3})", r"(?P<year>[12]\d{3}|\d\d)"
_DAY = r"(?P<day>\d\d?)(?:st|nd|rd|th|\.)?"
_CLOCK = (
    r"(?:(?:,? +|[T:])(?P<hour>\d\d?):(?P<minute>\d\d)"
    r"(?::(?P<second>\d\d)(?:[.,](?P<fraction>\d+))?)? ?(?P<half>[ap]m)?"
    r" ?(?P<zone>Z|UTC|GMT|[-+]\d\d(?::?\d\d)?)?)?"
)


def _compiled(*patterns: str) -> list[re.Pattern[str]]:
    return [re.compile(pattern, re.IGNORECASE) for pattern in patterns]


# "one" and "two" are day and month in an order that the cell may not show.
_DAYS = _compiled(
    rf"(?P<year>\d{{4}})(?P<mark>[-/.])(?P<month>\d\d?)(?P=mark)(?P<day>\d\d?){_CLOCK}",
    rf"(?P<one>\d\d?)(?P<mark>[-/]|\. ?)(?P<two>\d\d?)(?P=mark)(?P<year>\d{{4}}){_CLOCK}",
    rf"(?P<one>\d\d?)/(?P<two>\d\d?)/(?P<year>\d\d){_CLOCK}",
    rf"(?P<one>\d\d)(?P<mark>[-.])(?P<two>\d\d)(?P=mark)(?P<year>\d\d){_CLOCK}",
    rf"{_WEEKDAY}{_DAY}[-/ ]?{_NAME}[-/, ]{{0,2}}{_SHORT}{_CLOCK}",
    rf"{_WEEKDAY}{_NAME}[-/ ]{_DAY}(?:, ?|[-/ ]){_SHORT}{_CLOCK}",
    rf"{_YEAR}[-/ ]{_NAME}[-/ ]{_DAY}{_CLOCK}",
)
_PERIODS = _compiled(
    r"(?P<month>\d\d?)[-/.](?P<year>(?:19|20)\d\d)",
    r"(?P<year>(?:19|20)\d\d)[-/](?P<month>\d\d)",
)
_WHOLE_MONTHS = [*_PERIODS, *_compiled(rf"{_NAME}[-/ ]{_YEAR}")]
_ON_REQUEST = _compiled(
    rf"{_YEAR}(?P<month>\d\d)(?P<day>\d\d)?{_CLOCK}",
    rf"{_YEAR}(?:\.|m)(?P<month>\d\d)",
    rf"{_NAME}[-/ ]?{_SHORT}",
    _YEAR,
)
# Two short cuts, for columns of many distinct cells.
_LIKELY = re.compile(r"\d+\D|[^\W\d_]{3}")
_ISO = re.compile(r"\d{4}-\d\d-\d\d(?:[ T]\d\d:\d\d:\d\d)?")
_DURATION = re.compile(r"-?\d{1,5} days? \+?\d\d:\d\d:\d\d(\.\d+)?")


class Date(NamedTuple):
    """A cell read with the day first and with the month first; None where that is no date."""

    day_first: datetime.datetime | None = None
    month_first: datetime.datetime | None = None
    short_year: bool = False
    whole_month: bool = False

    @property
    def is_valid(self) -> bool:
        """Whether either order gives a time."""
        return self.day_first is not None or self.month_first is not None

    @property
    def is_day(self) -> bool:
        """Whether the cell names a day, and not just a month."""
        return self.is_valid and not self.whole_month

    @property
    def shows_order(self) -> bool:
        """Whether only one of the two orders gives a time."""
        return (self.day_first is None) != (self.month_first is None)


def read_date(cell: Any, *, requested: bool = False) -> Date:
    """Read a cell. Spellings that look like other things, as 20240906, must be ``requested``."""
    if isinstance(cell, datetime.datetime):
        return Date(cell, cell)
    text = " ".join(str(cell).split())
    if not requested and not _LIKELY.match(text):
        return Date()
    if _ISO.fullmatch(text):
        with contextlib.suppress(ValueError):
            moment = datetime.datetime.fromisoformat(text)
            return Date(moment, moment)
    for pattern in [*_DAYS, *_WHOLE_MONTHS, *(_ON_REQUEST if requested else ())]:
        if match := pattern.fullmatch(text):
            parts = match.groupdict()
            if not (requested or len(parts["year"]) == 2 or int(parts["year"]) in constants.YEARS):
                return Date()
            month = _month(parts["name"]) if "name" in parts else parts.get("month", 1)
            day, month = parts.get("one") or parts.get("day") or 1, parts.get("two", month)
            usual = _moment(parts, int(month), int(day))
            other = _moment(parts, int(day), int(month)) if "one" in parts else usual
            return Date(usual, other, len(parts["year"]) == 2, pattern in _WHOLE_MONTHS)
    return Date()


def is_date(cell: Any) -> bool:
    """Say whether a cell names a day."""
    return read_date(cell).is_day


def numbered_periods(cells: Iterable[Any]) -> list[tuple[int, int]]:
    """Return the years and numbers of cells such as 3/2020 or 2020-03, if all are like that."""
    periods = []
    for cell in cells:
        match = next(filter(None, (form.fullmatch(str(cell)) for form in _PERIODS)), None)
        if match is None:
            return []
        periods.append((int(match["year"]), int(match["month"])))
    return periods


def read_duration(cell: Any) -> Any:
    """Read a workbook's duration, or one as pandas spells it; None for anything else."""
    known = isinstance(cell, datetime.timedelta) or _DURATION.fullmatch(str(cell))
    return pd.Timedelta(cell) if known else None


def as_times(moments: Sequence[Any]) -> Any:
    """Make an array of times and gaps, in microseconds and, if they have zones, in UTC."""
    zoned = any(moment is not None and moment.tzinfo for moment in moments)
    if zoned:
        moments = [m and m.astimezone(datetime.UTC).replace(tzinfo=None) for m in moments]
    times = pd.array(moments, dtype="datetime64[us]")
    return times.tz_localize("UTC") if zoned else times


@functools.lru_cache(maxsize=256)
def _month(name: str) -> int:
    """Return the number of the month whose name starts so, or 0."""
    plain = unicodedata.normalize("NFKD", name.lower()).encode("ascii", "ignore").decode()
    named = (pair for language in _MONTHS for pair in enumerate(language.split(), 1))
    months = {number for number, full in named if full.startswith(plain)}
    return months.pop() if len(months) == 1 else 0


def _moment(parts: dict[str, Any], month: int, day: int) -> datetime.datetime | None:
    year = int(parts["year"])
    hour, minute, second = (int(parts.get(name) or 0) for name in ("hour", "minute", "second"))
    if len(parts["year"]) == 2:
        year = constants.FIRST_YEAR + (year - constants.FIRST_YEAR) % 100
    if parts.get("half"):
        if not 1 <= hour <= 12:
            return None
        hour = hour % 12 + 12 * (parts["half"].lower() == "pm")
    micro = int((parts.get("fraction") or "").ljust(6, "0")[:6])
    try:
        return datetime.datetime(year, month, day, hour, minute, second, micro, _zone(parts))
    except ValueError:
        return None


def _zone(parts: dict[str, Any]) -> datetime.tzinfo | None:
    if not (zone := parts.get("zone")):
        return None
    offset = "Z" if zone.isalpha() else zone.replace(":", "").ljust(5, "0")
    return datetime.datetime.strptime(offset, "%z").tzinfo
