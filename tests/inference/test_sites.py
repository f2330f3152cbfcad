"""The sampler on the sites, against closed forms, quadrature and exact chains."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import stats

import staqr
from staqr.checks.straying import has_strayed
from staqr.inference.constants import Constants
from staqr.inference.sites import SiteModel
from staqr.posterior.condensed import Condensed
from staqr.posterior.gaussian import GaussianPosterior
from staqr.posterior.run import Schedule
from staqr.posterior.system import System
from staqr.sampler.driver import Resources, sample
from tests.cluster.support import cut, gap
from tests.support import (
    assert_matches_quadrature,
    assert_same_moments,
    default,
    grid,
    lattice,
    toy,
    tuned,
    unwarned,
)

DATA = toy(500).assign(u=np.random.default_rng(3).normal(size=500)).eval("v = u + sin(9 * x)")
MAPS = {"region": lattice(4)}


def mode_of(fit):
    return GaussianPosterior.of(System.of(fit._model), fit._run.approximations[0])


def chains_on_sites(fit, draws, **changes):
    """Run the chained terms under a fit's sites, without the sandwich."""
    sites, constants = fit._run.approximations[0], replace(Constants(), **changes)
    source = SiteModel(fit._model, sorted(sites.stand_ins), "auto", constants)
    prepared = source.at(mode_of(fit), sites.cavities, fit.tau[0], sites.scale)
    schedule = Schedule(draws, 100, 2, 1, 1)
    return prepared, sample([prepared.problem], schedule, Resources(1, None, False)).draws


def test_condensed_sites_give_the_posterior_of_the_whole_model():
    fit = default("y ~ x + s(z) + mrf(region) + ridge(u + v)", DATA, maps=MAPS)
    posterior, position = mode_of(fit), len(fit._model.terms) - 1
    system, condensed = posterior.system, Condensed.of(posterior, [position])
    whole = system.in_model_order(
        system.in_model_order(posterior.normal.solve(np.eye(system.size))).T
    )
    prior = np.diag(posterior.precision[system.members[position].prior])
    covariance = np.linalg.inv(condensed.design.T @ condensed.design + prior)
    mean = covariance @ (condensed.response @ condensed.design)
    np.testing.assert_allclose(mean, fit._run.approximations[0].mean[-2:], rtol=1e-5)
    np.testing.assert_allclose(condensed.following @ covariance, whole[:, -2:], atol=1e-8)


@pytest.mark.slow
def test_a_lasso_on_the_sites_agrees_with_quadrature():
    formula = "y ~ x + s(z) + lasso(u + v, a=3, b=0.01, standardise=False)"
    prepared, draws = chains_on_sites(default(formula, DATA, tau=0.3), 4000)
    points, condensed = grid((-0.4, 0.4, 301), (-0.4, 0.4, 301)), prepared.condensed
    log_density = -((condensed.response - points @ condensed.design.T) ** 2).sum(axis=1) / 2
    penalties = np.sqrt(stats.gamma(3, scale=100).ppf((np.arange(100) + 0.5) / 100))
    prior = np.exp(-np.abs(points).sum(axis=1)[:, None] * penalties) @ penalties**2
    assert_matches_quadrature(draws["lasso"], points, log_density + np.log(prior))


@pytest.mark.slow
def test_a_site_for_each_row_gives_what_the_condensed_sites_do():
    fit = default("y ~ x + g + s(z, by=g, shape='concave', k=7) + alasso(u + v)", DATA)
    condensed, by_rows = (chains_on_sites(fit, 1000, most_condensed=n)[1] for n in (99, 0))
    assert "linear" in by_rows
    assert "linear" not in condensed
    for name in ("alasso", "s(z):g.variance"):
        assert_same_moments(condensed[name], by_rows[name])


@pytest.mark.slow
@pytest.mark.parametrize(
    "right", ["s(z) + lasso(x + u + v)", "x + s(z, shape='concave', k=8)", "z + ssvs(x + u + v)"]
)
def test_the_default_agrees_with_exact_chains_and_with_partitions(right, tmp_path):
    data = DATA.eval("y = y - sin(2 * z) - 0.3 * z ** 2")
    fit, exact = (default(f"y ~ {right}", data, tau=0.25, method=m) for m in ("auto", "mcmc"))
    assert fit.methods.item() == "ep"
    assert f"chains on the sites for {fit._model.terms[-1].name}" in str(fit)
    lower, upper = exact.credible()
    errors = (fit.predict() - exact.predict()) / (upper - lower) * 3.92
    assert np.sqrt(np.mean(errors**2)) < 0.15
    assert np.median(np.subtract(*fit.credible()) / (lower - upper)) == pytest.approx(1, abs=0.1)
    assert gap(default(f"y ~ {right}", cut(data), tau=0.25), fit, data[:50]) < 0.5

    fit.save(tmp_path / "fit.nc")
    loaded = staqr.load(tmp_path / "fit.nc")
    xr.testing.assert_identical(loaded.extend(20).posterior, fit.extend(20).posterior)


@pytest.mark.slow
def test_a_selection_stays_exact_in_a_thin_tail_beside_a_level_on_the_sites():
    fit = default("y ~ s(z, knots=6) + ssvs(x + u + v)", DATA, tau=[0.05, 0.5])
    assert fit.methods.to_dict() == {0.05: "mcmc", 0.5: "ep"}
    assert "for each candidate of the selection, so MCMC was used" in str(fit)
    assert fit.extend(10).inclusion().loc["x"].tolist() == [1, 1]


def test_a_move_along_a_straight_site_is_a_stray_only_past_its_row():
    data = DATA.assign(rare=1.0 * (DATA.index == 0)).eval("y = x + u + 8 * rare")
    fit = unwarned("y ~ x + ridge(rare, a=100, b=1e-6)", data)
    model, quantile, checks = fit._model, fit._run.fits[0], Constants().checks
    for move, expected in [(4.0, False), (20.0, True)]:
        assert has_strayed(model, quantile, np.array([[move / 500, 0, move]]), checks) == expected


@pytest.mark.slow
@tuned(checks={"far_move": 0, "overrated": 0})
def test_a_chain_that_strays_gives_way_to_an_exact_one_or_is_warned_of():
    formula, data = "y ~ lasso(x + u)", DATA.eval("y = x + u + sin(99 * z)")
    fit = default(formula, data)
    assert fit.methods.item() == "mcmc"
    assert "went where they no longer hold, so MCMC was used" in str(fit)
    with pytest.warns(staqr.StaqrWarning, match="no longer hold, so the draws may be off"):
        default(formula, data, method="ep")


@tuned(site_warmups=(10, 10), sampler={"most_sweeps": 20, "steady_first_draws": 4})
def test_chains_on_the_sites_are_judged_as_any():
    with pytest.warns(staqr.ConvergenceWarning, match="did not reach an ESS"):
        default("y ~ lasso(x + u + v)", DATA, chains=1)


def test_the_printed_fit_says_what_is_shrunk():
    assert "of ridge and their intervals are shrunk" in str(unwarned("y ~ z + ridge(x + u)", DATA))
    assert "shrunk" not in str(unwarned("y ~ z + x", DATA))


@dataclass(frozen=True)
class Positive(staqr.terms.Term):
    """A slope with a flat prior on the positive numbers, which reads the rows that it is given."""

    name, columns, gaussian = "positive", ("u",), False

    def design(self, data):
        return data[["u"]].to_numpy()

    def precision(self, state):
        return np.ones(1)

    def redraw(self, state, conditional, rng):
        assert len(conditional.response) == len(DATA)
        gram, score = conditional.cross_products()
        mean, sd = score[0] / gram[0, 0], gram[0, 0] ** -0.5
        below = stats.norm.cdf(-mean / sd)
        return state, np.array([mean + sd * stats.norm.ppf(rng.uniform(below, 1))])


@pytest.mark.slow
def test_a_custom_draw_gets_its_own_rows_and_takes_the_sites_only_if_asked():
    exact = default("y ~ x + s(z, knots=6)", DATA, terms=[Positive()], chains=2)
    assert exact.methods.item() == "mcmc"
    fit = unwarned("y ~ x + s(z, knots=6)", DATA, terms=[Positive()], method="ep", chains=2)
    slopes = [each.posterior["positive"].values for each in (fit, exact)]
    assert slopes[0].mean() == pytest.approx(slopes[1].mean(), abs=0.3 * slopes[1].std())
    with pytest.raises(staqr.StaqrError, match="cannot fit positive"):
        default("y ~ x", cut(DATA), terms=[Positive()])


@pytest.mark.slow
def test_a_mixture_of_small_groups_finds_its_clusters_and_pulls_no_tail(tmp_path):
    rng, ids = np.random.default_rng(0), np.repeat(np.arange(400), 6)
    kinds, x = np.arange(400) % 2, rng.uniform(0, 2, len(ids))
    effects = 5 * kinds + rng.normal(0, 0.5, 400)
    y = effects[ids] + x + (0.5 + 0.5 * x) * rng.normal(size=len(ids))
    fit = default("y ~ x + dpm(1 | id)", pd.DataFrame({"id": ids, "x": x, "y": y}), tau=[0.1, 0.5])
    assert "chains on the sites for dpm(id)" in str(fit)
    table, quantile = fit.summary().loc[0.1], 0.5 * stats.norm.ppf(0.1)
    truths = pd.Series({"x": 1 + quantile, "Intercept": 2.5 + quantile})
    assert ((table["mean"] - truths).dropna().abs() < 3 * table.sd[truths.index].max()).all()
    assert abs(table["mean"]["x"] - truths["x"]) < 2.5 * table.sd["x"] < 0.25
    assert table.sd["Intercept"] > effects.std() / 20
    assert table["mean"]["dpm(id).variance[Intercept]"] < 0.6
    assert pd.crosstab(fit.clusters().to_numpy(), kinds).max().sum() > 395
    fit.save(tmp_path / "fit.nc")
    loaded = staqr.load(tmp_path / "fit.nc")
    assert str(loaded) == str(fit)
    xr.testing.assert_identical(loaded.extend(10).posterior, fit.extend(10).posterior)
