import datetime

import pandas as pd
import pytest

from staqr import StaqrError, StaqrWarning, read_table
from staqr.io.tables.reading import Cells, Reading


@pytest.fixture
def read(tmp_path):
    def read(*cells, other="1", **options):
        lines = ["when;other", *(f"{cell};{other}" for cell in cells)]
        (path := tmp_path / "t.csv").write_text("\n".join(lines), encoding="utf-8")
        return read_table(path, **options).when

    return read


@pytest.mark.parametrize(
    ("cell", "meaning"),
    [
        *[(cell, "2023-11-15") for cell in ["15.11.2023", "15. 11. 2023", "11/15/2023"]],
        *[(cell, "2023-11-15") for cell in ["2023/11/15", "15-Nov-2023", "15nov2023"]],
        ("Wednesday, November 15th, 2023", "2023-11-15"),
        ("3. März 2024", "2024-03-03"),
        ("1 août 2024", "2024-08-01"),
        ("05/05/2024", "2024-05-05"),
        *[(cell, "2024-09-01") for cell in ["09.2024", "9/2024", "2024-09", "Sept 2024"]],
        ("15.11.2023 08:30", "2023-11-15 08:30"),
        ("11/15/2023 12:05:09 AM", "2023-11-15 00:05:09"),
        ("15NOV2023:13:00:01.25", "2023-11-15 13:00:01.25"),
        ("2023-11-15T08:30:00+02:00", "2023-11-15 06:30Z"),
        ("1066-10-14", "1066-10-14"),
    ],
)
def test_a_spelling_gives_its_time(read, cell, meaning):
    times = read(cell, "NA")
    assert times[0] == pd.Timestamp(meaning)
    assert times[1] is pd.NaT
    assert times.dt.unit == "us"


def test_day_and_month_are_settled_by_the_column_the_file_or_the_user(read):
    september, june = pd.Timestamp("2024-09-06"), pd.Timestamp("2024-06-09")
    with pytest.raises(StaqrError, match=r"row 3: when holds '06/09/2024'.*dayfirst="):
        read("01/01/2024", "06/09/2024")
    assert [read("06/09/2024", cell)[0] for cell in ("13/09/2024", "09/13/2024")] == [
        september,
        june,
    ]
    assert read("06/09/2024", other="09/13/2024")[0] == june
    assert [read("06/09/2024", dayfirst=first)[0] for first in (True, False)] == [september, june]


@pytest.mark.parametrize(
    ("cells", "options", "message"),
    [
        (["13/09/2024", "09/14/2024"], {}, "day first, but also '09/14/2024'"),
        (["13/09/2024"], {"dayfirst": False}, "not a date with the month first"),
        (["2024-02-28", "2024-02-30"], {"dates": "when"}, "row 3: when holds '2024-02-30', which"),
        (["2024-01-01 10:00Z", "2024-01-01 11:00"], {}, "has no time zone"),
        (["2024-01-01"], {"dayfirst": "yes"}, "True or False"),
    ],
)
def test_dates_that_disagree_are_explained(read, cells, options, message):
    with pytest.raises(StaqrError, match=message):
        read(*cells, **options)


def test_a_century_that_is_taken_is_named(read):
    with pytest.warns(StaqrWarning, match="read as 15 November 1965.*1950 to 2049"):
        assert read("15.11.65", "15.11.23").dt.year.tolist() == [1965, 2023]


def test_what_could_be_a_number_is_a_date_on_request(read):
    with pytest.warns(StaqrWarning, match="could be a month and a year.*dates="):
        assert read("10.2024", "9.2024").tolist() == [10.2024, 9.2024]
    assert read("10.2024", "9.2024", dates=["when"]).dt.month.tolist() == [10, 9]
    assert read("09.2024", numeric=["when"]).tolist() == [9.2024]
    assert read("20240906").tolist() == [20240906]
    assert read("20240906", dates=["when"])[0] == pd.Timestamp("2024-09-06")


@pytest.mark.parametrize(
    "cells",
    [
        ("2010-11", "2011-12"),
        ("2011/12", "2012/13"),
        ("1.2.3", "1.2.10"),
        ("12-34-5678",),
        ("May",),
        ("MAR1001", "SEP2001"),
        ("1001-1-1", "1001-1-2"),
        tuple(f"{week}/2020" for week in range(1, 21)),
    ],
)
def test_seasons_and_codes_stay_labels(read, cells):
    assert tuple(read(*cells)) == cells


def test_durations_as_pandas_writes_them(read):
    lengths = pd.to_timedelta(["36h", "-1h"])
    assert read(*lengths).tolist() == lengths.tolist()


@pytest.mark.parametrize(
    "cells", [("1/2019", "4/2019", "1/2020"), ("2019-01", "2020-04"), ("1/2020", "10/2020")]
)
def test_what_could_count_quarters_or_weeks_is_months_on_request(read, cells):
    with pytest.warns(StaqrWarning, match="kept as text.*months or (quarters|weeks).*dates="):
        assert tuple(read(*cells)) == cells
    assert read(*cells, dates=["when"])[0].month == 1


@pytest.mark.parametrize(
    "stray", ["3/-9/1848", "unknown", "0000-00-00", "31/12/9999", "2019", "2019-05"]
)
def test_dates_with_a_stray_cell_stay_text_unless_they_are_needed(read, tmp_path, stray):
    cells = ["2024-02-27", "2024-02-28", stray]
    with pytest.warns(StaqrWarning, match=f"row 4: when holds '{stray}'.*kept as text.*na="):
        assert read(*cells).tolist() == cells
    file = Cells.read(tmp_path / "t.csv", Reading())
    for needed in (file, file.typed_like(pd.DataFrame({"when": [pd.Timestamp(0)]}))):
        with pytest.raises(StaqrError, match=f"holds '{stray}'"):
            needed.converted(["when"])
    assert read(*cells, na=[stray]).dtype.kind == "M"


def test_text_among_a_workbooks_dates_is_a_sign_of_swapping(tmp_path):
    days = pd.DataFrame({"day": [datetime.datetime(2020, 12, 1), "13/01/2020"]})
    days.to_excel(path := tmp_path / "t.xlsx", index=False)
    with pytest.warns(StaqrWarning, match="'13/01/2020' as text.*swapped.*01 December 2020"):
        read_table(path)
    assert read_table(path, dates=["day"]).day.dt.month.tolist() == [12, 1]
