"""Weights, offsets and censoring."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import staqr
from staqr import StaqrError, StaqrWarning
from staqr.terms import Linear
from tests.support import (
    assert_matches_quadrature,
    assert_same_moments,
    check_loss,
    default,
    grid,
    laplace_cdf,
    lattice,
    quick,
    toy,
)

DATA = toy(60).assign(k=np.arange(60) % 4, one=1.0)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("y ~ lasso(x + g) + s(z, knots=5) + mrf(region)", {"scale": 0.5}),
        ("y ~ x", {"scale": "estimate", "censored": (None, 3)}),
        ("y > 2 ~ z", {"scale": 1, "terms": [Linear(prior_covariance=9)]}),
    ],
)
def test_a_whole_weight_gives_the_posterior_of_so_many_copies(formula, options):
    options = {"maps": {"region": lattice(4)}, "tau": 0.3, "draws": 6000, **options}
    weighted = quick(formula, DATA, weights="k", **options)
    copied = quick(formula, DATA.loc[DATA.index.repeat(DATA.k)], seed=2, **options)
    assert "Dropped 15 rows with a weight of zero" in str(weighted)
    assert weighted._model.response.unit == pytest.approx(copied._model.response.unit)
    for name in weighted._run.diagnoses:
        assert_same_moments(weighted.posterior[name], copied.posterior[name])
    assert weighted.dic().dic.item() == pytest.approx(copied.dic().dic.item(), abs=2)


@pytest.mark.parametrize("scale", ["estimate", "calibrated"])
def test_an_offset_is_a_known_part_of_the_predictor(scale):
    data = toy().eval("known = 2 * x")
    fit = quick("y ~ .", data[["y", "z", "known"]], offset="known", scale=scale)
    plain = quick("I(y - known) ~ z", data, scale=scale)
    np.testing.assert_allclose(
        fit.predict(data), plain.predict().add(data.known, axis=0), atol=0.02
    )
    assert fit.check_loss().item() == pytest.approx(plain.check_loss().item(), rel=0.01)


@pytest.mark.slow
def test_the_censored_posterior_agrees_with_quadrature():
    data, points = DATA[:20].assign(high=np.linspace(2, 4, 20)), grid((-3, 5, 321), (-0.5, 9, 321))
    fit = quick("y ~ x", data, tau=0.3, scale=0.4, censored=(0, "high"), draws=20_000)
    residual = (
        data.y.clip(0, data.high).to_numpy() - points[:, :1] - points[:, 1:] * data.x.to_numpy()
    ) / 0.4
    below = laplace_cdf(residual, 0.3)
    exact = np.exp(-check_loss(residual, 0.3))
    likelihood = np.select([data.y <= 0, data.y >= data.high], [below, 1 - below], exact)
    assert_matches_quadrature(fit.posterior["linear"], points, np.log(likelihood).sum(axis=1))


@pytest.mark.parametrize("side", ["low", "high"])
def test_censoring_recovers_the_slope_that_ignoring_it_flattens(side):
    rng = np.random.default_rng(0)
    x = rng.normal(size=4000)
    limit = np.sqrt(2) * stats.norm.ppf(0.7)
    limits = (-limit, None) if side == "low" else (None, limit)
    data = pd.DataFrame({"x": x, "y": np.clip(x + rng.normal(size=4000), *limits)})
    fits = [default("y ~ x", data, censored=limits)]
    with pytest.warns(StaqrWarning, match="misses its level"):
        fits.append(default("y ~ x", data))
    aware, naive = (fit.summary().loc[(0.5, "x")] for fit in fits)
    assert abs(aware["mean"] - 1) < 3 * aware.sd
    assert naive.upper < 0.9
    assert fits[0].calibration().share.item() == pytest.approx(0.5, abs=0.02)


def test_rows_whose_quantile_is_censored_do_not_bias_the_slope():
    rng = np.random.default_rng(0)
    x = rng.normal(size=5000)
    data = pd.DataFrame({"x": x, "y": x + rng.normal(0, 0.5, 5000)})
    fit = quick("y ~ x", data, tau=0.1, scale=None, draws=600, censored=(-0.6, None))
    slope = fit.summary().loc[(0.1, "x")]
    assert abs(slope["mean"] - 1) < 3 * slope.sd


@pytest.mark.slow
def test_a_curve_that_dips_beyond_the_limit_mixes_and_is_covered():
    rng = np.random.default_rng(0)
    x = rng.random(600)
    data = pd.DataFrame({"x": x, "y": np.sin(6 * x) + rng.normal(0, 0.5, 600)})
    fit = quick("y ~ s(x)", data, tau=0.1, scale=None, draws=2000, censored=(-0.5, None))
    truth, (lower, upper) = np.sin(6 * x) + 0.5 * stats.norm.ppf(0.1), fit.credible()
    assert ((np.ravel(lower) < truth) & (truth < np.ravel(upper))).mean() > 0.8
    assert fit.summary().loc[(0.1, "Intercept"), "ess"] > 100


def test_a_group_whose_quantile_is_censored_is_named():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"g": np.arange(400) % 2})
    data["y"] = 3 * (1 - data.g) + rng.normal(size=400)
    with pytest.warns(staqr.StaqrWarning) as caught:
        staqr.fit("y ~ g", data, tau=0.1, censored=(0, None), draws=20, jobs=1, seed=1)
    assert any("cannot tell apart Intercept, g." in str(w.message) for w in caught)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"weights": "x"}, "x is negative in row 1"),
        ({"weights": np.ones(60)}, "name of a column"),
        ({"weights": "g"}, "needs numbers"),
        ({"offset": "of"}, "Unknown column 'of'"),
        ({"offset": "y"}, "its offset plus a constant"),
        ({"censored": 3}, "must be a pair"),
        ({"censored": (3, 1)}, "not below the high one"),
        ({"censored": (100, None)}, "nearly every row"),
        ({"censored": (1, None), "weights": "z"}, "must be whole numbers"),
        ({"censored": (0, None), "formula": "y ~ I(y < -1)"}, "separated by"),
    ],
)
def test_bad_arguments_are_explained(options, message):
    with pytest.raises(StaqrError, match=message):
        quick(**{"formula": "y ~ x", "data": DATA, **options})
