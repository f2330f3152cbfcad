"""Predictions keep to a response's edges, and bands hold the steps of a count."""

import pickle

import dask.dataframe
import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal
from scipy.stats import norm, poisson

from staqr import StaqrWarning
from staqr.results.questions.charts import Chart
from tests.support import unwarned

TAUS = [0.1, 0.5, 0.9]
GRID = pd.DataFrame({"x": np.linspace(-1.9, 1.9, 39)})


def scores(rows=1000):
    """A normal response that is cut off at 0 and 2, as are its quantiles."""
    rng = np.random.default_rng(0)
    x = rng.uniform(-2, 2, rows)
    y = np.clip(1 + 0.5 * x + 0.5 * rng.normal(size=rows), 0, 2)
    return pd.DataFrame({"x": x, "y": y, "id": np.arange(rows) // 10})


def fitted(formula, data, **options):
    return unwarned(formula, data, **{"tau": TAUS, "method": "ep", "draws": 50, **options})


@pytest.fixture(scope="module")
def fit():
    return fitted("y ~ x", scores())


def lines(fit, rows):
    """Return the draws of the straight lines as (chain, draw, tau, row)."""
    return fit.posterior["linear"].to_numpy() @ np.stack([np.ones(len(rows)), rows.x])


def test_draws_and_means_are_moved_to_the_edges(fit):
    free = lines(fit, GRID)
    assert free.min() < -0.1
    assert free.max() > 2.1
    np.testing.assert_allclose(fit.predict_draws(GRID), free.clip(0, 2), atol=1e-12)
    np.testing.assert_allclose(fit.predict(GRID), free.mean(axis=(0, 1)).T.clip(0, 2), atol=1e-12)
    truth = np.clip(1 + 0.5 * GRID.to_numpy() + 0.5 * norm.ppf(TAUS), 0, 2)
    errors = [
        np.abs(values - truth).mean()
        for values in (fit.predict(GRID).to_numpy(), free.T.mean(axis=(2, 3)))
    ]
    assert errors[0] < errors[1]


def test_no_bound_or_chart_passes_an_edge(fit):
    for table in pd.concat(fit.credible()), fit.curves("x")[["mean", "lower", "upper"]]:
        assert (table.min(axis=None), table.max(axis=None)) == (0, 2)
    other = fitted("y ~ x + id", scores())
    assert Chart.of(other._model, other._run, "id").points()["mean"].between(0, 2).all()


def test_an_average_contrast_is_that_of_the_moved_draws(fit):
    gaps = lines(fit, GRID).clip(0, 2) - lines(fit, GRID[:1]).clip(0, 2)
    average = fit.contrast(GRID, GRID[:1], average=True)["mean"]
    np.testing.assert_allclose(average, gaps.mean(axis=(0, 1, 3)))
    assert fit.slopes("x", GRID[:1]).loc[(0.1, 0), "mean"] == 0


def test_a_ratio_to_an_edge_at_zero_spoils_no_other_level(fit):
    with pytest.warns(StaqrWarning, match="may be zero"):
        ratios = fit.contrast(GRID[-1:], GRID[:1], ratio=True)["mean"]
    assert np.isnan(ratios[0.1, 38])
    assert ratios[0.9, 38] > 1


def test_the_edge_is_that_of_the_left_side_with_its_offset():
    data = scores().assign(y=lambda d: np.exp(d.y + 1), known=lambda d: 3 + 0.2 * d.x)
    fit = fitted("log(y) ~ x", data, offset="known")
    for table in fit.predict(back_transform=True), *fit.credible(back_transform=True):
        np.testing.assert_allclose([table.min(axis=None), table.max(axis=None)], np.exp([1, 3]))


@pytest.mark.slow
def test_marginal_quantiles_keep_to_the_edges():
    table = pd.concat(fitted("y ~ x + (1 | id)", scores()).credible(GRID, groups="marginal"))
    assert (table.min(axis=None), table.max(axis=None)) == (0, 2)


@pytest.mark.slow
def test_partitions_and_a_pickled_fit_keep_to_them(fit):
    lazy = dask.dataframe.from_pandas(GRID, 2)
    with dask.config.set(scheduler="synchronous"):
        assert_frame_equal(fit.predict(lazy).compute(), fit.predict(GRID))
        assert_frame_equal(fit.credible(lazy)[0].compute(), fit.credible(GRID)[0])
        assert (
            fitted("y ~ x", dask.dataframe.from_pandas(scores(), 2)).predict(GRID).min(axis=None)
            == 0
        )
    assert_frame_equal(pickle.loads(pickle.dumps(fit)).predict(), fit.predict())


def test_the_printed_fit_names_the_edges(fit):
    for text in str(fit), fit._repr_html_():
        assert "smallest y, 0, so no" in text
        assert "largest y, 2, so no" in text
        assert "whole number" not in text


def test_a_fixed_scale_and_a_rare_extreme_make_no_edge():
    rare = scores().assign(y=lambda d: d.y.mask(d.index < 12, -0.01))
    for fit in fitted("y ~ x", scores(), scale=0.2), fitted("y ~ x", rare):
        assert fit.predict(GRID).min(axis=None) < -0.05
        assert "smallest" not in str(fit)


def test_an_edge_that_stops_an_extrapolation_is_named():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"x": rng.uniform(0, 10, 500)}).assign(y=lambda d: d.x.round())
    fit = fitted("y ~ x", data, tau=0.5)
    assert fit.predict({"x": -0.7}).iloc[0, 0] == 0  # any warning is an error
    with pytest.warns(StaqrWarning, match="In 1 row far outside .* uniform noise"):
        fit.predict({"x": [-5, 3]})


def test_rows_that_are_all_missing_are_no_extrapolation(fit):
    with pytest.warns(StaqrWarning, match="missing"):
        assert fit.predict({"x": [None]}).isna().all(axis=None)


def test_a_band_holds_the_staircase_of_a_count():
    rng = np.random.default_rng(0)
    x = rng.uniform(-2, 2, 5000)
    fit = fitted("y ~ x", pd.DataFrame({"x": x, "y": rng.poisson(20 + 2 * x)}))
    (lower, upper), truth = fit.credible(GRID), poisson.ppf(TAUS, 20 + 2 * GRID.to_numpy())
    assert ((lower <= truth) & (truth <= upper)).mean(axis=None) > 0.95
    assert ((lower <= fit.predict(GRID)) & (fit.predict(GRID) <= upper)).all(axis=None)
    assert (upper - lower).mean(axis=None) < 1
    assert "y is a whole number" in str(fit)


def test_prices_in_whole_dollars_keep_their_bands():
    data = scores().assign(y=np.random.default_rng(1).normal(5000, 500, 1000).round())
    fit = fitted("y ~ x", data)
    expected = np.quantile(lines(fit, GRID), [0.025, 0.975], axis=(0, 1)).swapaxes(1, 2)
    np.testing.assert_allclose(fit.credible(GRID), expected)
    assert "whole number" not in str(fit)
