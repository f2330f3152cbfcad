import numpy as np
import pandas as pd
import pytest
from scipy import stats

from staqr import StaqrError
from staqr.sampler.state import Chain, first_state
from staqr.sampler.sweep import Sweep
from staqr.terms import Linear
from tests.support import (
    assert_matches_quadrature,
    assert_mean,
    check_loss,
    grid,
    make_problem,
    quick,
    toy,
)

rng = np.random.default_rng(3)
X = rng.normal(1.0, 1.0, 15)
DATA = pd.DataFrame({"x": X, "y": np.round(1 + X + rng.normal(size=15))})  # with ties
POINTS = grid((-9, 9, 401), (-5, 7, 401))


def loss(tau):
    return check_loss(DATA.y.to_numpy() - POINTS @ np.stack([np.ones(15), X]), tau).sum(axis=1)


@pytest.mark.parametrize("tau", [0.1, 0.5])
def test_a_flat_prior_and_a_fixed_scale_agree_with_quadrature(tau):
    fit = quick("y ~ x", DATA, tau=tau, scale=0.3, draws=15_000)
    assert_matches_quadrature(fit.posterior["linear"], POINTS, -loss(tau) / 0.3)


def test_an_estimated_scale_agrees_with_quadrature():
    fit = quick("y ~ x", DATA, tau=0.8, draws=15_000)
    shape, rate = 15.001, loss(0.8) + 0.001 * stats.iqr(DATA.y) / 1.349
    assert_matches_quadrature(fit.posterior["linear"], POINTS, -shape * np.log(rate))
    assert_mean(fit.posterior["scale"], np.average(rate / (shape - 1), weights=rate**-shape))


def test_a_correlated_normal_prior_agrees_with_quadrature():
    mean, covariance = [2.0, -1.0], [[0.5, 0.3], [0.3, 0.4]]
    prior = Linear(prior_mean=mean, prior_covariance=covariance)
    fit = quick("y ~ x", DATA, tau=0.3, scale=1, terms=[prior], draws=15_000)
    log_density = stats.multivariate_normal(mean, covariance).logpdf(POINTS) - loss(0.3)
    assert_matches_quadrature(fit.posterior["linear"], POINTS, log_density)


def test_a_normal_prior_allows_collinear_columns():
    fit = quick("y ~ x + I(2 * x)", toy(), terms=[Linear(prior_covariance=10.0)])
    means = fit.summary().loc[0.5, "mean"]
    assert means["x"] + 2 * means["I(2 * x)"] == pytest.approx(2, abs=0.3)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"prior_covariance": [1, 2, 3]}, "each of the 2 linear coefficients: Intercept, x"),
        ({"prior_covariance": [[1, 2], [2, 1]]}, "positive definite"),
        ({"prior_covariance": [[1, 0.5], [0, 1]]}, "symmetric"),
        ({"prior_covariance": 0}, "positive definite"),
        ({"prior_covariance": "wide"}, "finite number"),
        ({"prior_covariance": 1, "prior_precision": 1}, "not both"),
        ({"prior_mean": 3}, "flat prior"),
    ],
)
def test_a_bad_prior_is_refused(options, message):
    with pytest.raises(StaqrError, match=message):
        quick("y ~ x", DATA, terms=[Linear(**options)])


def test_a_chain_starts_at_the_initial_values():
    problem = make_problem("y ~ x", DATA, terms=[Linear(initial=[100, -3])])
    chain = Chain(problem, first_state(problem, 0, 0), warmup=0)
    Sweep(chain)
    np.testing.assert_allclose(problem.likelihood.observed.values - chain.residual, 100 - 3 * X)
