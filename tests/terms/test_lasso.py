import numpy as np
import pandas as pd
import pytest
from scipy.special import logsumexp

from staqr import StaqrError
from tests.support import (
    assert_follows_prior,
    assert_matches_quadrature,
    check_loss,
    grid,
    inverse_gamma,
    joint_draws,
    lattice,
    make_problem,
    quick,
    toy,
)

rng = np.random.default_rng(5)
X = rng.normal(size=(12, 2)) @ [[1, 0.5], [0, 1]]
DATA = pd.DataFrame({"u": X[:, 0], "v": X[:, 1], "y": X[:, 0] + rng.normal(size=12)})
POINTS = grid((-3, 4, 351), (-3, 3, 301))
LIKELIHOOD = -check_loss(DATA.y.to_numpy() - POINTS @ X.T, 0.3).sum(axis=1) / 0.7


def log_marginal(total, count, a, b):
    """Of ``count`` Laplace coefficients whose sizes sum to ``total``, over all penalties."""
    penalty = np.linspace(0.005, 25, 2500)
    sizes, inverse = np.unique(total.round(9), return_inverse=True)
    terms = (count + 2 * a - 1) * np.log(penalty) - b * penalty**2 - sizes[:, None] * penalty
    return logsumexp(terms, axis=1)[inverse]


@pytest.mark.slow
def test_the_lasso_agrees_with_quadrature():
    formula = "y ~ 0 + lasso(u + v, a=1, b=0.2, standardise=False)"
    fit = quick(formula, DATA, tau=0.3, scale=0.7, draws=15_000)
    prior = log_marginal(np.abs(POINTS).sum(axis=1), 2, 1, 0.2)
    assert_matches_quadrature(fit.posterior["lasso"], POINTS, LIKELIHOOD + prior)


@pytest.mark.slow
def test_the_adaptive_lasso_agrees_with_quadrature():
    formula = "y ~ 0 + alasso(u + v, a=0.5, b=0.05, standardise=False)"
    fit = quick(formula, DATA, tau=0.3, scale=0.7, draws=15_000)
    prior = sum(log_marginal(np.abs(column), 1, 0.5, 0.05) for column in POINTS.T)
    assert_matches_quadrature(fit.posterior["alasso"], POINTS, LIKELIHOOD + prior)


@pytest.mark.slow
@pytest.mark.parametrize("option", ["hierarchical", "scale_dependent"])
def test_the_joint_distribution_is_preserved(option):
    hierarchical = option == "hierarchical"
    # Faint columns keep the data from pinning a heavy-tailed coefficient down for long.
    data = DATA[:4] * (0.02 if hierarchical else 1.0)
    problem = make_problem(
        f"y ~ 0 + lasso(u + v, a=3, b=2, {option}=True, standardise=False)", data
    )

    def statistics(chain):
        record = problem.terms[0].record(chain.hyperparameters[0])
        size = np.abs(chain.parts[0]).sum() * record["penalty"]
        return [chain.scale, *chain.parts[0], size, *record.values()]

    rng, size = np.random.default_rng(1), 200_000
    scale = inverse_gamma(rng, 6, 2, size)
    shape, rate = rng.exponential(size=(2, size)) if hierarchical else (3, 2)
    penalty = np.sqrt(rng.gamma(shape, size=size) / rate) + 1e-100
    coefficients = rng.laplace(size=(2, size)) / penalty * (1 if hierarchical else np.sqrt(scale))
    prior = [scale, *coefficients, np.abs(coefficients).sum(axis=0) * penalty, penalty]
    prior = np.column_stack([*prior, shape, rate] if hierarchical else prior)
    draws = joint_draws(problem, statistics, 40_000)
    if hierarchical:  # its tail is too long for any chain: compare where the penalty is not tiny
        draws, prior = draws[:, draws[0, :, 4] > 0.1], prior[penalty > 0.1]
    assert_follows_prior(draws, prior)


@pytest.mark.parametrize("term", ["lasso", "alasso", "ssvs"])
def test_standardising_inside_makes_units_irrelevant(term):
    data = toy()
    plain = quick(f"y ~ {term}(x + z + g)", data, draws=1000).summary().loc[0.5]
    moved = data.assign(x=data.x * 1e6 + 5e6, y=data.y * 1e-3)
    rescaled = quick(f"y ~ {term}(x + z + g)", moved, draws=1000).summary().loc[0.5, "mean"] * 1e3
    rescaled["x"] *= 1e6
    rescaled["Intercept"] += 5 * rescaled["x"]
    names = ["Intercept", "x", "z", "g[T.b]", "g[T.c]"]
    assert ((rescaled - plain["mean"]).abs() < 4 * plain.sd * np.sqrt(2 / plain.ess))[names].all()


@pytest.mark.slow
@pytest.mark.parametrize("term", ["lasso", "alasso", "ssvs"])
def test_more_predictors_than_rows_beside_a_spline_and_a_field(term):
    data = toy(120).drop(columns="g")
    data = data.join(pd.DataFrame(np.random.default_rng(9).normal(size=(120, 150))).add_prefix("v"))
    data["y"] -= 2 * data.v7
    formula = f"y ~ s(z) + mrf(region) + {term}(.)"
    fit = quick(formula, data, maps={"region": lattice(4)}, warmup=300)
    means = fit.posterior[term].mean(["chain", "draw", "tau"]).to_series().sort_values()
    assert (len(means), means.index[0], means.index[-1]) == (151, "v7", "x")
    assert fit.selected().loc[["x", "v7"], 0.5].all()


@pytest.mark.parametrize(
    ("right", "message"),
    [
        ("x + lasso(x + z)", "both linear terms and in lasso: x"),
        ("lasso(x + I(0 * z))", "constant columns"),
        ("lasso(x, z)", "one sum of columns"),
        ("lasso()", "no columns"),
        (". + lasso(.)", "Only one part"),
        ("lasso(1 + x) + ssvs(1 + z)", "Only one term can hold the intercept"),
        ("lasso(x, hierarchical='yes')", "True or False"),
        ("ssvs(x + z, include=['zz'])", "Did you mean 'z'"),
        ("ssvs(x, include='x')", "nothing to select"),
    ],
)
def test_a_bad_term_is_refused(right, message):
    with pytest.raises(StaqrError, match=message):
        quick(f"y ~ {right}", toy())
