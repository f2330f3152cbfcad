"""Quantiles beside many small groups, against the truth of a simulation."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy.stats import norm

import staqr
from staqr import StaqrWarning
from tests.support import default, unwarned

VARIANCE = "re(id).variance[Intercept]"


def panel(n_groups, size, seed=0):
    """The slope of x at the level tau is 1 + 0.5 * norm.ppf(tau)."""
    rng, ids = np.random.default_rng(seed), np.repeat(np.arange(n_groups), size)
    x, effect = rng.uniform(0, 2, len(ids)), rng.normal(size=n_groups)[ids]
    noise = (0.5 + 0.5 * x) * rng.normal(size=len(ids))
    return pd.DataFrame({"id": ids, "x": x, "effect": effect, "y": effect + x + noise})


def is_near(row, truth):
    return abs(row["mean"] - truth) < 3 * row.sd


@pytest.mark.slow
def test_a_tail_beside_thousands_of_groups_is_not_pulled():
    table = default("y ~ x + (1 | id)", panel(5000, 5), tau=0.05).summary().loc[0.05]
    assert table.sd.x < 0.04
    assert is_near(table.loc["x"], 1 + 0.5 * norm.ppf(0.05))
    assert is_near(table.loc["Intercept"], 0.5 * norm.ppf(0.05))
    assert is_near(table.loc[VARIANCE], 1)


def test_pairs_have_the_variance_and_the_mean_error_of_an_analysis_of_variance():
    pairs = np.random.default_rng(0).normal(size=(3, 800))
    pairs = pairs[0] + pairs[1:]
    data = pd.DataFrame({"id": np.tile(np.arange(800), 2), "y": pairs.ravel()})
    table = default("y ~ 1 + (1 | id)", data).summary().loc[0.5]
    assert table["mean"][VARIANCE] == pytest.approx(np.cov(pairs)[0, 1], abs=0.03)
    assert table.sd[VARIANCE] == pytest.approx(np.sqrt(5 / 800), rel=0.25)
    assert 1 < table.sd.Intercept / np.sqrt(1.5 / 800) < 1.5  # a median is less efficient


def test_the_intercept_is_as_uncertain_as_the_mean_of_the_groups():
    data = panel(40, 10).eval("y = y + 4 * effect")
    sd = default("y ~ x + (1 | id)", data).summary().loc[(0.5, "Intercept"), "sd"]
    assert sd == pytest.approx(5 * data.effect.std() / np.sqrt(40), rel=0.2)


@pytest.mark.slow
def test_effects_that_multiply_are_larger_in_the_upper_tail():
    rng, ids = np.random.default_rng(0), np.repeat(np.arange(400), 10)
    sizes = rng.uniform(1, 3, 400)
    data = pd.DataFrame({"id": ids, "y": sizes[ids] * (1 + 0.3 * rng.normal(size=4000))})
    table = default("y ~ 1 + (1 | id)", data, tau=[0.1, 0.9]).summary().xs(VARIANCE, level=1)
    truth = sizes.var() * (1 + 0.3 * norm.ppf([0.1, 0.9])) ** 2
    np.testing.assert_allclose(table["mean"], truth, rtol=0.25)


@pytest.mark.slow
def test_an_arm_with_more_noise_does_not_spoil_the_other():
    data = panel(3000, 4).eval("arm = id % 2")
    noise = np.random.default_rng(1).normal(size=len(data))
    data["y"] = data.effect + (0.5 + 1.5 * data.arm) * noise
    table = default("y ~ arm + (1 | id)", data, tau=0.1).summary().loc[0.1]
    assert is_near(table.loc["Intercept"], 0.5 * norm.ppf(0.1))
    assert is_near(table.loc["arm"], 1.5 * norm.ppf(0.1))


@pytest.mark.slow
def test_a_factor_of_small_groups_may_go_with_a_column_and_have_single_rows():
    rows = []
    for seed in range(30):
        data = panel(70, 5, seed).query("id < 60 or index % 5 == 0")
        data = data.assign(x=data.x + data.effect, y=data.y + data.effect)
        rows.append(unwarned("y ~ x + C(id)", data).summary().loc[(0.5, "x")])
    slopes = pd.DataFrame(rows)
    assert slopes["mean"].mean() == pytest.approx(1, abs=3 * slopes["mean"].sem())
    assert slopes.sd.mean() == pytest.approx(slopes["mean"].std(), rel=0.4)


@pytest.mark.slow
@pytest.mark.parametrize("right", ["x + (1 + x | id)", "x + C(id)"])
def test_chains_partitions_and_a_saved_fit_agree(right, tmp_path):
    data, formula = panel(40, 6), f"y ~ {right}"
    fit = default(formula, data, tau=[0.2, 0.5])
    assert "all quantiles share their effects" in str(fit)
    spread = (fit.credible()[1] - fit.predict()).mean() / 2
    chains = unwarned(formula, data, tau=[0.2, 0.5], draws=200, chains=2)
    assert ((chains.predict() - fit.predict()).std() < 0.2 * spread).all()
    parts = default(formula, dd.from_pandas(data, 2), tau=[0.2, 0.5])
    assert ((parts.predict(data) - fit.predict()).abs().max() < 0.1 * spread).all()
    fit.save(tmp_path / "fit.nc")
    loaded = staqr.load(tmp_path / "fit.nc")
    xr.testing.assert_identical(loaded.extend(20).posterior, fit.extend(20).posterior)


def test_sampling_weights_of_whole_groups_leave_their_variance():
    data = panel(500, 4).assign(w=np.random.default_rng(1).lognormal(size=500).repeat(4))
    fit = default("y ~ x + (1 | id)", data, weights="w", weighting="sampling")
    assert is_near(fit.summary().loc[(0.5, VARIANCE)], data.effect.var())


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["limit", "dropout"])
def test_censored_rows_leave_the_slope_and_the_variance(kind):
    data = panel(1500, 5)
    limit = 2.0 if kind == "limit" else np.random.default_rng(1).normal(1.5, 1.5, len(data))
    data = data.assign(y=np.minimum(data.y, limit), seen=data.y < limit)
    options = {"censored": (None, 2)} if kind == "limit" else {"event": "seen"}
    table = default("y ~ x + (1 | id)", data, tau=0.1, **options).summary().loc[0.1]
    assert is_near(table.loc["x"], 1 + 0.5 * norm.ppf(0.1))
    assert is_near(table.loc[VARIANCE], data.effect.var())
    assert table.sd.x < 0.07


def test_groups_that_cannot_be_shared_are_warned_of_by_their_number():
    data = panel(400, 8).eval("y = y.clip(upper=2.5)")
    with pytest.warns(StaqrWarning, match="with 400 groups of some 8 rows"):
        default("y ~ x + (1 | id)", data, tau=0.15)
    assert "groups of some" not in str(unwarned("y ~ x + (1 | id)", data[:240], tau=0.15))
