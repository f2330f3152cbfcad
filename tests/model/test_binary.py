import numpy as np
import pandas as pd
import pytest
from scipy import stats

from staqr import StaqrError, presets
from staqr.errors import collecting
from staqr.numerics.laplace import impute
from staqr.numerics.variates import Random
from staqr.terms import Linear
from tests.support import (
    assert_matches_quadrature,
    assert_mean,
    default,
    grid,
    laplace_cdf,
    lattice,
    quick,
    toy,
)

DATA = toy(400).eval("y = y + 2 * sin(37 * region * z) > 2")


@pytest.mark.parametrize("side", [1, -1])
@pytest.mark.parametrize("bound", [-1e6, -3.0, 0.0, 0.5, 1e6])
def test_latent_draws_are_the_truncated_laplace_however_far_out(side, bound):
    rows, tau, sigma = 20_000, 0.2, 0.5
    residual, excess = np.full(rows, bound * sigma), np.zeros(rows)
    sides = np.full(rows, side, dtype=np.int8)
    for _ in range(2):  # the second call must find the bound again
        likelihood = np.full(rows, 4.0), 2.0, np.full(rows, tau)
        impute(Random.seeded(1).stream, sides, *likelihood, excess, residual)
    level, low, drawn = tau if side > 0 else 1 - tau, side * bound, side * residual / sigma
    if low > 0:
        uniform = stats.expon.cdf(level * (drawn - low))
    else:
        below = laplace_cdf(low, level)
        uniform = (laplace_cdf(drawn, level) - below) / (1 - below)
    assert stats.kstest(uniform, "uniform").pvalue > 0.001


@pytest.mark.slow
def test_the_posterior_and_its_probabilities_agree_with_quadrature():
    data, points = DATA[:25], grid((-14, 12, 301), (-8, 16, 301))
    prior = Linear(prior_covariance=9.0)
    fit = quick("y ~ x", data, tau=0.3, scale=None, terms=[prior], draws=20_000)
    zero = laplace_cdf(-(points[:, :1] + points[:, 1:] * data.x.to_numpy()), 0.3)
    log_density = (
        np.log(np.where(data.y, 1 - zero, zero)).sum(axis=1) - (points**2).sum(axis=1) / 18
    )
    assert_matches_quadrature(fit.posterior["linear"], points, log_density)
    draws = fit.posterior["linear"].values[:, :, 0]
    ones = 1 - laplace_cdf(-(draws[..., :1] + draws[..., 1:] * data.x.to_numpy()), 0.3)
    np.testing.assert_allclose(fit.predict_proba(), ones.mean(axis=(0, 1)))
    assert_mean(ones, np.average(1 - zero, axis=0, weights=np.exp(log_density)))


@pytest.mark.parametrize("tau", [0.1, 0.6])
def test_the_default_call_is_near_quadrature(tau):
    data, points = DATA[:120], grid((-30, 10, 201), (-2, 30, 201))
    zero = laplace_cdf(-(points[:, :1] + points[:, 1:] * data.x.to_numpy()), tau)
    mass = np.where(data.y, 1 - zero, zero).prod(axis=1)
    mean = np.average(points, axis=0, weights=mass)
    sd = np.average((points - mean) ** 2, axis=0, weights=mass) ** 0.5
    table = default("y ~ x", data, tau=tau).summary()
    assert (np.abs(table["mean"] - mean) < 0.1 * sd).all()
    np.testing.assert_allclose(table.sd, sd, rtol=0.1)


def test_the_bayesqr_preset_takes_the_middle_of_the_interval_in_which_the_sign_changes():
    with collecting():
        fit = presets.bayesqr("y ~ x", DATA, [0.2, 0.5, 0.6], ndraw=100, seed=1, jobs=1)
    positive = (fit.predict() >= 0).sum(axis=1)
    expected = positive.map({0: 0.2, 1: 0.45, 2: 0.65, 3: 0.9})
    np.testing.assert_allclose(fit.predict_proba(DATA), expected)
    with pytest.raises(StaqrError, match="move in steps"):
        fit.slopes("x", back_transform=True)


@pytest.mark.parametrize(
    "labels", [(0, 1), (0.0, 1.0), ("No", "Yes"), pd.Categorical(["well", "ill"], ["well", "ill"])]
)
def test_two_labels_are_binary_and_the_fit_says_so(labels):
    data = DATA.assign(y=pd.Series(labels).take(DATA.y.astype(int)).array)
    fit = quick("y ~ x", data, scale=None)
    assert f"binary: y = {labels[1]} counts as 1" in str(fit)
    assert fit.predict().equals(quick("y ~ x", DATA, scale=None).predict())
    assert "binary" not in str(quick("y ~ x", DATA, response="continuous"))


@pytest.mark.parametrize("term", ["s(x) + mrf(region)", "lasso(x + z)", "alasso(.)", "ssvs(x + g)"])
def test_every_term_takes_a_binary_response(term):
    fit = quick(f"y ~ {term}", DATA, maps={"region": lattice(4)}, scale=None)
    assert ((fit.predict_proba() > 0.5) == DATA.y).mean() > 0.75


@pytest.mark.parametrize(
    ("right", "outcome", "cause"),
    [
        ("x + z", "x > 0.3", "x"),
        ("g", "y and g != 'b'", r"g\[T.b\]"),
        ("s(z)", "z > 1", "trend of s"),
    ],
)
@pytest.mark.parametrize("rows", [100, 5000])
def test_separation_under_a_flat_prior_is_refused(right, outcome, cause, rows):
    data = toy(rows).eval("y = y > 2")
    with pytest.raises(StaqrError, match=f"separated by .*{cause}.*prior_covariance"):
        quick(f"y ~ {right}", data.assign(y=data.eval(outcome)), scale=None)


def test_one_row_of_overlap_among_thousands_is_enough():
    data = toy(5000).eval("y = x > 0")
    data.loc[1, ["x", "y"]] = [2.0, False]
    assert quick("y ~ x", data, scale=None).summary().loc[(0.5, "x"), "lower"] > 0


@pytest.mark.slow
def test_a_proper_prior_holds_separated_data():
    data = toy(40).eval("y = x > 0")
    fit = quick("y ~ x", data, scale=None, terms=[Linear(prior_covariance=100)], draws=200_000)
    points = grid((-15, 15, 201), (-5, 65, 301))
    zero = laplace_cdf(-(points[:, :1] + points[:, 1:] * data.x.to_numpy()), 0.5)
    with np.errstate(divide="ignore"):
        log_likelihood = np.log(np.where(data.y, 1 - zero, zero)).sum(axis=1)
    log_density = log_likelihood - (points**2).sum(axis=1) / 200
    assert_matches_quadrature(fit.posterior["linear"], points, log_density)
    assert fit.summary().rhat.max() < 1.02


def test_what_needs_the_other_kind_of_response_is_refused():
    with pytest.raises(StaqrError, match="cannot tell the scale"):
        quick("y ~ x", DATA, scale="estimate")
    with pytest.raises(StaqrError, match="has two values, but g has a, b, c"):
        quick("g ~ x", DATA, response="binary")
    with pytest.raises(StaqrError, match="needs numbers"):
        quick("g ~ x", DATA)
    with pytest.raises(StaqrError, match="needs a binary response"):
        quick("x ~ z", DATA).predict_proba()
