import numpy as np
import pytest
from scipy import stats

from staqr import StaqrError, presets
from tests.support import assert_mean, check_loss, lattice, toy

pytestmark = pytest.mark.filterwarnings("ignore::staqr.ConvergenceWarning")
DATA = toy()
QUIET = {"seed": 1, "jobs": 1, "progress": False}


@pytest.fixture(scope="module")
def fit():
    return presets.bayesqr("y ~ x + z", DATA, quantile=[0.2, 0.5], ndraw=2000, keep=2, **QUIET)


def test_adjusted_intervals_are_the_sandwich_after_the_chosen_burn_in(fit):
    draws = fit.posterior["linear"].values[0, 300:, 0]
    assert len(draws) == 700
    covariance, design = np.cov(draws.T), np.column_stack([np.ones(200), DATA.x, DATA.z])
    errors = np.sqrt(np.diag(0.2 * 0.8 * covariance @ design.T @ design @ covariance))
    summary = fit.summary(level=0.9, burnin=300).loc[0.2]
    np.testing.assert_allclose(
        summary.adj_upper, draws.mean(axis=0) + stats.norm.ppf(0.95) * errors
    )
    np.testing.assert_allclose(summary.adj_lower + summary.adj_upper, 2 * draws.mean(axis=0))
    assert "adj_lower" not in fit.summary(adjusted=False)


def test_quantile_plots_have_the_least_squares_line_and_histograms_the_normal(fit):
    slope = np.linalg.lstsq(np.column_stack([np.ones(200), DATA.x, DATA.z]), DATA.y)[0][1]
    assert fit.plot_coefficients("x").lines[0].get_ydata()[0] == pytest.approx(slope)
    x, density = fit.plot_posterior("x", tau=0.5).lines[0].get_data()
    row = fit.summary().loc[(0.5, "x")]
    expected = stats.norm.pdf(x, row["mean"], (row.adj_upper - row["mean"]) / 1.959964)
    np.testing.assert_allclose(density, expected, rtol=1e-5)


@pytest.mark.parametrize(
    ("alasso", "prior"),
    [(False, {"shape0": 50, "scale0": 200}), (True, {"sigma_shape": 50, "sigma_scale": 200})],
)
def test_without_the_approximation_the_scale_has_its_prior_as_given(alasso, prior):
    fit = presets.bayesqr("y ~ x", DATA, 0.5, alasso, False, 3000, prior=prior, **QUIET)
    draws = fit.posterior["alasso" if alasso else "linear"].values[:, :, 0]
    residuals = DATA.y.to_numpy() - draws[..., :1] - draws[..., 1:] * DATA.x.to_numpy()
    assert_mean(fit.posterior["scale"], (200 + check_loss(residuals, 0.5).sum(-1).mean()) / 249)
    assert "adj_lower" not in fit.summary()


def test_the_binary_adaptive_lasso_takes_its_own_prior():
    data, prior = DATA.eval("y = y > 2"), {"lambdasq_shape": 1e6, "lambdasq_scale": 1.0}
    fit = presets.bayesqr("y ~ 0 + x", data, alasso=True, ndraw=200, prior=prior, **QUIET)
    assert fit.summary().index.tolist() == [(0.5, "x")]
    assert abs(fit.summary()["mean"].item()) < 0.01


def test_mcmcquantreg_takes_a_precision():
    fit = presets.mcmcquantreg("y ~ x", DATA, mcmc=1000, thin=5, b0=[7, 8], B0=1e6, **QUIET)
    assert (fit.posterior.sizes["chain"], fit.posterior.sizes["draw"]) == (1, 200)
    np.testing.assert_allclose(fit.summary()["mean"], [7, 8], atol=0.01)


@pytest.mark.parametrize("include", [["(Intercept)", "g"], [1, 3, 4]])
def test_ssvsquantreg_includes_by_name_or_by_rs_positions(include):
    fit = presets.ssvsquantreg("y ~ z + g", DATA, include=include, mcmc=300, pi0b0=50, **QUIET)
    assert (fit.inclusion()[0.5] == 1).tolist() == [True, False, True, True]


@pytest.mark.parametrize("scale", [1.0, "estimate"])
def test_binary_lasso_is_hierarchical_and_leaves_the_intercept_alone(scale):
    fit = presets.binary_lasso("y ~ x + z", DATA.eval("y = y > 2"), scale=scale, draws=200, **QUIET)
    assert {"linear", "lasso", "lasso.penalty", "lasso.shape", "lasso.rate"} < set(fit.posterior)
    assert fit.selected().loc["x", 0.5]


@pytest.mark.slow
def test_geoadditive_puts_the_linear_terms_in_a_lasso():
    maps = {"region": lattice(4)}
    fit = presets.geoadditive("y ~ . + s(z) + mrf(region)", DATA, maps=maps, draws=20, **QUIET)
    assert fit.tau == (0.05, 0.2, 0.5, 0.8, 0.95)
    assert fit.posterior["lasso.coefficient"].values.tolist() == ["x", "g[T.b]", "g[T.c]"]
    assert "estimated" in str(fit)


@pytest.mark.parametrize(
    ("preset", "options", "message"),
    [
        ("bayesqr", {"prior": {"v0": 1}}, "Did you mean 'V0'"),
        ("bayesqr", {"prior": {"beta0": 1}, "alasso": True}, "prior parameter for this model"),
        ("bayesqr", {"prior": {"shape0": -1}}, "shape0 must be"),
        ("bayesqr", {"formula": "y ~ s(z)"}, "linear terms only"),
        ("mcmcquantreg", {"mcmc": 10, "thin": 3}, "multiple of thin"),
        ("mcmcquantreg", {"beta_start": [1, 2, 3]}, "each of the 2 linear coefficients"),
        ("ssvsquantreg", {"include": 0}, "position in include"),
    ],
)
def test_bad_arguments_are_explained(preset, options, message):
    with pytest.raises(StaqrError, match=message):
        getattr(presets, preset)(**{"formula": "y ~ x", "data": DATA, **options, **QUIET})


@pytest.mark.filterwarnings("ignore::staqr.ConvergenceWarning")
def test_verbose_prints_the_chain_and_changes_no_draw(capsys):
    options = {"burnin": 100, "mcmc": 200, "seed": 1, "progress": False}
    quiet, loud = (presets.mcmcquantreg("y ~ x", toy(), verbose=v, **options) for v in (0, 100))
    assert quiet.posterior.equals(loud.posterior)
    first, _, last = capsys.readouterr().out.splitlines()
    assert first == "tau 0.5, sweep 100 of 300: burn-in"
    assert last.endswith(f"x {loud.posterior['linear'].values[0, -1, 0, 1]:.4g}")
