"""Stata, SPSS and SAS files, with their value labels, missing codes and dates."""

import re
import tempfile
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from staqr.errors import warn
from staqr.io.tables.formats import Source, reading
from staqr.io.tables.typed import Typed, counted_times, narrowed

READERS = {
    "Stata": "read_dta",
    "SPSS": "read_sav",
    "SPSS portable": "read_por",
    "SAS": "read_sas7bdat",
    "SAS transport": "read_xport",
}
_DAY = 86_400
_WIDTH = r"\d*\.?\d*$"  # nothing else may follow, as SAS's users name formats of their own
# A date is a number whose display format tells its unit in seconds, and its origin.
_TIMES: dict[str, list[tuple[str, float, str | None]]] = {
    "Stata": [(r"%-?t?d", _DAY, "1960-01-01"), (r"%-?tc", 0.001, "1960-01-01")],
    "SPSS": [
        (r"[AEJS]?DATE|QYR|MOYR|WKYR|YMDHMS", 1, "1582-10-14"),
        (r"[DM]?TIME", 1, None),
    ],
    "SAS": [
        (
            r"(DATETIME|DATEAMPM|DT(DATE|MONYY|WKDATX|YEAR|YYQC)|(E|B|IS)8601D[TNZX]|NLDATM\w*"
            rf"|MDYAMPM|EURDFDT){_WIDTH}",
            1,
            "1960-01-01",
        ),
        (rf"(TIME|TIMEAMPM|HHMM|MMSS|HOUR|TOD|(E|B|IS)8601T[MZX]){_WIDTH}", 1, None),
        (
            r"(DATE|(DDMMYY|MMDDYY|YYMMDD|YYMM|MMYY|YYQR?)[BCDNPS]?|MONYY|YYMON|WEEKDAT[EX]"
            rf"|WORDDAT[EX]|JULIAN|YEAR|(E|B|IS)8601DA|NLDATE\w*|EURDFD[DE]){_WIDTH}",
            _DAY,
            "1960-01-01",
        ),
    ],
}
_STATA_PERIODS = {"m": 12, "q": 4, "h": 2, "w": 52}


def read_statistical(source: Source, encoding: str | None) -> Typed:
    """Read the file. Codes that it declares as missing, such as Stata's ``.a``, become gaps."""
    import pyreadstat

    program = source.format.split()[0]
    options = {"encoding": encoding} if encoding and source.format != "SPSS portable" else {}
    with reading(source.name, source.format), tempfile.TemporaryDirectory() as folder:
        (path := Path(folder, "table")).write_bytes(source.content)
        read = getattr(pyreadstat, READERS[source.format])
        table, meta = read(str(path), disable_datetime_conversion=True, **options)
        for name, cells in table.items():
            stored = meta.readstat_variable_types[name]
            if stored != "string":
                shown = meta.original_variable_types.get(name) or ""
                with reading(f"{name} in {source.name}", source.format):
                    table[name] = _numbers(cells.to_numpy(dtype=float), stored, shown, program)
        labels = meta.variable_value_labels
        if source.format == "SAS":
            labels = _from_catalogue(source, meta.variable_to_label)
    return Typed(table, {name: labels[name] for name in labels if table[name].dtype.kind != "M"})


def _numbers(values: Any, stored: str, shown: str, program: str) -> Any:
    for pattern, seconds, origin in _TIMES[program]:
        if re.match(pattern, shown if program == "Stata" else shown.upper()):
            return counted_times(values, seconds, origin)
    if period := re.match(r"%-?t([mqhw])", shown):
        return _period_starts(values, _STATA_PERIODS[period[1]])
    if stored == "float":  # in single precision 7.95 is stored as 7.949999809
        shortest = values.astype(np.float32).astype(str).astype(float)
        values = np.where(values == np.round(values), values, shortest)
    return narrowed(values)


def _period_starts(counts: Any, in_a_year: int) -> Any:
    """Return the first day of each of Stata's weeks, months, quarters or half-years since 1960."""
    years, periods = np.divmod(np.nan_to_num(counts).astype(np.int64), in_a_year)
    months, days = (0, 7 * periods) if in_a_year == 52 else (periods * 12 // in_a_year, 0)
    firsts = np.datetime64("1960-01") + (12 * years + months).astype("timedelta64[M]")
    starts = firsts.astype("datetime64[us]") + np.asarray(days, dtype="timedelta64[D]")
    return pd.Series(starts).mask(np.isnan(counts)).to_numpy()


def _from_catalogue(source: Source, formats: dict[str, str]) -> dict[str, Any]:
    """Read the value labels that SAS keeps in a file beside the table."""
    import pyreadstat

    stem = source.path.name.partition(".")[0]
    beside = (source.path.with_name(f"{name}.sas7bcat") for name in (stem, "formats"))
    if (catalogue := next(filter(Path.is_file, beside), None)) is None:
        return {}
    try:
        labels = pyreadstat.read_sas7bcat(str(catalogue))[1].value_labels
    except (pyreadstat.ReadstatError, pyreadstat.PyreadstatError) as error:
        warn(f"{source.name} keeps its codes, as {catalogue.name} cannot be read: {error}.")
        return {}
    width = "0123456789."  # which may follow a format's name
    known = {name.rstrip(width): codes for name, codes in labels.items()}
    used = {column: name.rstrip(width) for column, name in formats.items()}
    return {column: known[name] for column, name in used.items() if name in known}
