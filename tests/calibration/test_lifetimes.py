"""Rows that drop out, against Kaplan and Meier's estimate and against closed forms."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import staqr
from staqr import StaqrError, StaqrWarning
from staqr.cli import main
from staqr.numerics.laplace import check_loss
from tests.support import default, quick, tuned, unwarned


def trial(n_rows=4000, seed=0):
    """Lifetimes are standard exponential in both arms. Dropout has the rate 0.1 or 1."""
    rng, arm = np.random.default_rng(seed), np.arange(n_rows) % 2
    life, dropout = rng.exponential(size=n_rows), rng.exponential(np.where(arm, 1, 10))
    columns = {"time": np.minimum(life, dropout), "died": life <= dropout, "dropout": dropout}
    return pd.DataFrame({"arm": arm, **columns})


def kaplan_meier(data, tau):
    data = data.sort_values("time")
    survival = np.cumprod(1 - data.died / np.arange(len(data), 0, -1))
    return data.time[survival <= 1 - tau].iloc[0]


def greenwood(rate, tau, n_rows):
    """Return the standard error of a standard exponential's quantile under exponential dropout."""
    return np.sqrt(((1 - tau) ** -(1 + rate) - 1) / (1 + rate) / n_rows)


DATA = trial()


@pytest.mark.parametrize("method", ["ep", pytest.param("mcmc", marks=pytest.mark.slow)])
def test_each_arm_has_kaplan_and_meiers_quantiles(method):
    fit = default("time ~ 0 + C(arm)", DATA, tau=[0.03, 0.3, 0.7], event="died", method=method)
    for (tau, name), row in fit.summary().iterrows():
        arm = DATA[DATA.arm == int(name[-2])]
        assert row["mean"] == pytest.approx(kaplan_meier(arm, tau), abs=0.6 * row.sd)


@pytest.mark.slow
def test_each_arm_has_greenwoods_error():
    fits = (default("time ~ 0 + C(arm)", trial(seed=s), tau=0.7, event="died") for s in range(12))
    errors = np.mean([fit.summary().sd for fit in fits], axis=0)
    # One estimate is off by 15%. Scores that took the ranks as known would be 90% too wide.
    np.testing.assert_allclose(errors, greenwood(np.array([0.1, 1]), 0.7, 2000), rtol=0.17)


def test_early_dropouts_tell_nothing():
    rng = np.random.default_rng(0)
    life, dropout = rng.normal(10, 1, 10_000), rng.uniform(0, 20, 10_000)
    data = pd.DataFrame({"time": np.minimum(life, dropout), "died": life <= dropout})
    row = default("time ~ 1", data, tau=0.1, event="died").summary().iloc[0]
    assert row["mean"] == pytest.approx(kaplan_meier(data, 0.1), abs=0.6 * row.sd)


def test_a_limit_of_the_censored_rows_alone_is_dropout_on_either_side():
    expected = default("time ~ arm", DATA, tau=0.6, event="died").summary()
    data = DATA.assign(limit=DATA.time.mask(DATA.died, np.inf))
    right = default("time ~ arm", data, tau=0.6, censored=(None, "limit"))
    pd.testing.assert_frame_equal(right.summary(), expected)
    assert "they count as dropping out" in str(right)
    mirrored = data.assign(time=-data.time, limit=-data.limit)
    left = default("time ~ arm", mirrored, tau=0.4, censored=("limit", None)).summary()
    np.testing.assert_allclose(-left["mean"], expected["mean"], atol=0.15 * expected.sd.min())
    np.testing.assert_allclose(left.sd, expected.sd, rtol=0.15)


def test_the_loss_and_the_shares_are_those_under_known_limits():
    fit, new = default("time ~ arm", DATA, tau=[0.3, 0.6], event="died"), trial(20_000, seed=1)
    quantiles = fit.predict(new)
    reached = np.minimum(quantiles.to_numpy(), new[["dropout"]].to_numpy())
    powell = check_loss(new[["time"]].to_numpy() - reached, fit.tau).mean(axis=0)
    np.testing.assert_allclose(fit.check_loss(new), powell, rtol=0.015)
    truth = 1 - np.exp(-quantiles.groupby(new.arm).first().T.stack())
    np.testing.assert_allclose(fit.calibration(new, along="arm").share, truth, atol=0.02)


def test_a_level_beyond_the_follow_up_is_named():
    ended = DATA.assign(time=DATA.time.clip(upper=1), died=DATA.died & (DATA.time < 1))
    with pytest.warns(StaqrWarning, match="tau = 0.8 the quantile lies beyond the follow-up"):
        fit = default("time ~ 1", ended, tau=[0.5, 0.8], event="died")
    assert fit.predict().iloc[0, 0] == pytest.approx(np.log(2), abs=0.06)
    one_arm = DATA.where(DATA.arm == 0, ended).infer_objects()
    with pytest.warns(StaqrWarning, match="follow-up for 50% of the rows at tau = 0.8"):
        default("time ~ arm", one_arm, tau=[0.5, 0.8], event="died")


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("Surv(time, died) ~ arm", {}, "pass event='status'"),
        ("time ~ arm", {"censored": (None, "flag")}, "write event='flag'"),
        ("time ~ arm", {"censored": (None, "status")}, "write event='status'"),
        ("time ~ arm", {"event": "status"}, r"data\['status'\] == 2"),
        ("time ~ arm", {"event": DATA.died}, "the name of a column"),
        ("time ~ arm", {"event": "died", "censored": (0, None)}, "not both"),
        ("I(1 / time) ~ arm", {"event": "died"}, "bounded on the wrong side"),
        ("time ~ arm", {"event": "never"}, "censored in nearly every row"),
    ],
)
def test_what_is_no_lifetime_is_refused(formula, options, message):
    data = DATA.assign(time=10 * DATA.time, flag=1 * DATA.died, status=1 + DATA.died, never=0)
    with pytest.raises(StaqrError, match=message):
        default(formula, data, **options)


def test_dask_is_refused_and_another_scale_is_warned_of():
    with pytest.raises(StaqrError, match="cannot be fitted on Dask"):
        default("time ~ arm", dd.from_pandas(DATA, 2), event="died")
    with pytest.warns(StaqrWarning, match="dropout biases the fit"):
        quick("time ~ arm", DATA[:200], event="died")


@pytest.mark.slow
def test_a_fit_from_the_command_line_is_saved_extended_and_reported(tmp_path):
    DATA[:600].assign(x=np.linspace(0, 1, 600)).to_csv(path := tmp_path / "trial.csv", index=False)
    options = ["--event", "died", "--seed", "1", "--out", f"{path}.nc"]
    assert main(["fit", str(path), "time ~ arm + s(x)", *options]) == 0
    loaded, fit = (
        staqr.load(f"{path}.nc"),
        default("time ~ arm + s(x)", staqr.read_table(path), event="died"),
    )
    xr.testing.assert_allclose(loaded.extend(10).posterior, fit.extend(10).posterior, atol=1e-6)
    assert loaded.loo().loss.item() == pytest.approx(loaded.check_loss().item(), rel=0.05)
    loaded.report(tmp_path / "report.html")
    assert "Lifetimes:" in (tmp_path / "report.html").read_text("utf-8")


@pytest.mark.slow
def test_a_level_that_is_censored_everywhere_spoils_no_other():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"x": rng.random(1500), "g": rng.integers(0, 4, 1500)})
    data["y"] = (rng.random(1500) < 0.7) * rng.lognormal(3 + data.x, 1.5)
    with pytest.warns(StaqrWarning, match="tau = 0.02 the quantile lies beyond the limit"):
        predicted = default("y ~ s(x) + C(g)", data, tau=[0.02, 0.6], censored=(0, None)).predict()
    assert predicted[0.02].between(-data.y.max(), 0).mean() > 0.95
    assert (data.y < predicted[0.6]).mean() == pytest.approx(0.6, abs=0.02)


def test_a_level_beyond_the_follow_up_displaces_no_other():
    ended = DATA.assign(time=DATA.time.clip(upper=1), died=DATA.died & (DATA.time < 1))
    run = unwarned("time ~ 1", ended, tau=[0.2, 0.4, 0.9], event="died")._run
    crossed = np.array([[2.0, 1.0, -5.0], [1.0, 2.0, 3.0]])
    np.testing.assert_array_equal(run.rearranged(crossed), [[1, 2, 2], [1, 2, 3]])


@pytest.mark.slow
def test_groups_run_away_only_if_they_are_not_shared_and_are_then_named():
    rng, ids = np.random.default_rng(0), np.repeat(np.arange(100), 5)
    life = 2 * rng.normal(size=100)[ids] + 0.5 * rng.normal(size=500)
    dropout = rng.normal(size=500)
    data = pd.DataFrame({"id": ids, "time": np.minimum(life, dropout), "died": life <= dropout})
    variance = unwarned("time ~ (1 | id)", data, event="died").posterior["re(id).variance"]
    assert 2 < variance.mean() < 8
    with tuned(many_groups=10**9):
        assert "have run away" in str(unwarned("time ~ (1 | id)", data, event="died", method="ep"))
