import datetime

import numpy as np
import pandas as pd
import pytest

import staqr
from staqr import StaqrError
from tests.support import ROOT, default, unwarned

RNG = np.random.default_rng(0)
DAYS = RNG.integers(0, 1000, 400)
DATA = pd.DataFrame(
    {"wait": pd.to_timedelta(DAYS, "D"), "y": 0.01 * DAYS + RNG.normal(0, 0.3, 400)}
)
DATA = DATA.assign(date=pd.Timestamp("2020-01-01") + DATA.wait, id=np.arange(400) % 20)
DAY = pd.to_datetime(["2021-05-15"])


@pytest.mark.parametrize(
    "right", ["date", "center(date)", "s(date)", "bs(date, df=4)", "(date | id)"]
)
def test_a_day_is_the_same_in_any_type(right, tmp_path):
    default(f"y ~ {right}", DATA.assign(date=DATA.date.dt.date)).save(tmp_path / "fit.nc")
    fit = staqr.load(tmp_path / "fit.nc")
    days = [DAY.as_unit("s"), DAY.as_unit("ns"), DAY.date, ["2021-05-15"], DAY.tz_localize("CET")]
    days += [DAY.to_period("D"), pd.array(DAY.date, "date32[pyarrow]")]
    medians = [fit.predict({"date": day}, groups="population").iloc[0, 0] for day in days]
    assert np.ptp(medians) == 0
    assert medians[0] == pytest.approx(5, abs=0.15)
    assert "Counted in days since 1970-01-01: date." in str(fit)
    assert fit.slopes("date", average=True)["mean"].item() == pytest.approx(0.01, rel=0.05)


def test_durations_count_in_days_on_either_side():
    assert default("y ~ wait", DATA).summary()["mean"].iloc[1] == pytest.approx(0.01, rel=0.03)
    wait = default("wait ~ s(y)", DATA).predict({"y": 5.0}).iloc[0, 0]
    assert wait == pytest.approx(500, abs=15)


def test_a_date_can_still_be_a_label_or_be_compared():
    data = DATA.assign(year=DATA.date.dt.to_period("Y").dt.to_timestamp())
    fit = unwarned("y ~ C(year) + I(date > '2021-07-01')", data)
    assert len(fit.summary()) == 4
    assert "1970-01-01: date." in str(fit)


@pytest.mark.parametrize("value", [18762, "06/09/2024", datetime.timedelta(3)])
def test_anything_else_in_place_of_a_date_is_refused(value):
    with pytest.raises(StaqrError, match="date must hold dates"):
        default("y ~ date", DATA).predict({"date": value})


def test_tables_and_plots_show_dates(tmp_path):
    fit = default("y ~ s(date)", DATA, tau=[0.2, 0.8])
    for table in (
        fit.effect("s(date)"),
        fit.curves("date"),
        fit.calibration(along="date").reset_index(),
    ):
        assert table.date.between(DATA.date.min(), DATA.date.max()).all()
    assert len(fit.plot_quantiles("date", at={"date": ["2020-06-01", "2021-01-01"]}).lines) == 2
    for ax in (
        fit.plot_effect("s(date)"),
        fit.plot_quantiles("date"),
        fit.plot_calibration(along="date"),
    ):
        ax.figure.canvas.draw()
        assert "2021" in [label.get_text() for label in ax.get_xticklabels()]


def test_a_fit_of_format_1_keeps_its_unit():
    """It is ``y ~ center(date)`` on these rows, with the dates in seconds."""
    fit = staqr.load(ROOT / "tests/io/saved/dates_in_format_1.nc")
    for unit in ("s", "ns"):
        assert fit.predict({"date": DAY.as_unit(unit)}).iloc[0, 0] == pytest.approx(5, abs=0.15)


def test_times_with_a_zone_are_saved(tmp_path):
    data = DATA.assign(date=DATA.date.dt.tz_localize("America/New_York"))
    (fit := default("y ~ s(date)", data)).save(tmp_path / "fit.nc")
    loaded = staqr.load(tmp_path / "fit.nc")
    pd.testing.assert_frame_equal(loaded.predict(data), fit.predict())
    with pytest.raises(StaqrError, match="twice or never"):
        loaded.predict({"date": "2020-11-01 01:30"})


def test_periods_and_dates_that_are_labels_keep_their_spelling():
    data = DATA.assign(year=DATA.date.dt.to_period("Y"))
    data["day"] = data.year.dt.to_timestamp().dt.date
    assert "year[T.2021]" in str(unwarned("y ~ year", data))
    fit = unwarned("y ~ C(day, Treatment('2021-01-01'))", data)
    assert fit.predict({"day": pd.Timestamp("2021-01-01")}).iloc[0, 0] == pytest.approx(
        5.5, abs=0.5
    )


def test_a_linear_date_that_may_be_meant_otherwise_gets_a_warning():
    with pytest.raises(staqr.StaqrWarning, match="dates as text"):
        default("y ~ date", DATA.assign(date=DATA.date.dt.strftime("%d/%m/%Y")))
    with pytest.raises(staqr.StaqrWarning, match=r"11 months.*C\(date\)"):
        default("y ~ date", DATA.assign(date=DATA.date.dt.to_period("Q").dt.to_timestamp()))
