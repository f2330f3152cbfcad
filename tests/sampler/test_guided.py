"""The moves that the sites guide leave the posterior of plain Gibbs, and mix better."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.special import digamma, polygamma

from staqr.numerics.gaussian import leap
from staqr.numerics.variates import Random
from staqr.posterior.run import Schedule
from staqr.sampler.driver import Resources, sample
from staqr.sampler.problem import exact_problems
from tests.support import (
    assert_matches_quadrature,
    assert_mean,
    assert_same_moments,
    check_loss,
    grid,
    lattice,
    toy,
    unwarned,
)


def chains(right, data, moves, draws, tau=0.2, sites=1.0):
    """Sample a calibrated level's working posterior, before the sandwich corrects it.

    The precisions of the ``sites`` are multiplied by that factor.
    """
    fitted = unwarned(f"y ~ {right}", data, tau=tau, maps={"region": lattice(4)}, method="ep")
    fit, cavities = fitted._run.fits[0], fitted._run.cavities[0]
    cavities = replace(cavities, site_precision=sites * cavities.site_precision)
    approximation = replace(fit.approximation, cavities=cavities)
    fit = replace(fit, method="mcmc", approximation=approximation, sandwich=None)
    schedule = Schedule(draws, 300, 2, 1, 1, moves)
    return sample(exact_problems(fitted._model, [fit], moves), schedule, Resources(1, None, False))


@pytest.mark.parametrize("moves", ["auto", "gibbs"])
def test_a_level_for_each_row_agrees_with_quadrature(moves):
    data, points = toy(14), grid((-9, 5, 401), (-5, 9, 401))
    run = chains("x", data, moves, 10_000)
    level = run.likelihoods[0]
    assert np.ptp(level.taus) > 0.02
    residual = data.y.to_numpy() - points[:, :1] - points[:, 1:] * data.x.to_numpy()
    log_density = -check_loss(residual, level.taus).sum(axis=1) / level.scale
    assert_matches_quadrature(run.draws["linear"], points, log_density)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("right", "tuned"),
    [("x + s(z, knots=6) + mrf(region)", ":rough"), ("x + re(1 | id, a=2, b=0.2)", ":angle")],
    ids=["as a whole", "by blocks"],
)
def test_guided_moves_give_the_posterior_of_plain_gibbs(right, tuned):
    data = toy(440).assign(id=np.arange(440) // 2)
    guided, plain = (chains(right, data, moves, 4000, tau=0.4) for moves in ("auto", "gibbs"))
    assert any(key.endswith(tuned) for key in guided.states[0][0].tuning)
    assert not any(key.endswith(tuned) for key in plain.states[0][0].tuning)
    for name in guided.diagnoses:
        assert_same_moments(*(run.draws[name][..., :8] for run in (guided, plain)))


@pytest.mark.slow
def test_guided_moves_give_an_adaptive_curve_the_posterior_of_plain_gibbs():
    guided, plain = (chains("x + s(z)", toy(300), m, 5000, tau=0.3) for m in ("auto", "gibbs"))
    assert "s(z):leap" in guided.states[0][0].tuning
    for name in ("s(z)", "s(z).variance"):
        assert_same_moments(guided.draws[name], plain.draws[name])


@pytest.mark.slow
def test_a_selection_that_wrong_sites_guide_has_the_posterior_of_plain_gibbs():
    data = toy(60).eval("y = y - 1.7 * x")
    right = "ssvs(x + z + region)"
    guided, plain = (chains(right, data, m, 4000, 0.2, sites=3) for m in ("auto", "gibbs"))
    assert "ssvs:angle" in guided.states[0][0].tuning
    assert_same_moments(guided.draws["ssvs"], plain.draws["ssvs"])


@pytest.mark.parametrize("df", [0, 6])
def test_a_leap_leaves_any_density_as_it_is(df):
    """The target is that of two independent gamma variables, whose logarithms the leap moves."""
    rng, shapes, logs, kept = Random.seeded(0), np.array([2.0, 5.0]), np.zeros(2), []
    proposal, scratch = np.array([[0.2, 1.0], [1.2, 0.0], [0.3, 0.9]]), np.empty((2, 2))
    for _ in range(20_000):
        ratio = leap(rng.stream, proposal, df, 0.8, step := logs.copy(), scratch)
        gain = (shapes - 1) @ step - np.exp(logs + step).sum() + np.exp(logs).sum()
        kept.append(logs := logs + step * (np.log(rng.random()) < gain + ratio))
    assert_mean(np.array(kept)[None], digamma(shapes))
    assert_mean((np.array(kept)[None] - digamma(shapes)) ** 2, polygamma(1, shapes))


@pytest.mark.slow
def test_wrong_sites_cost_the_carried_variances_speed_but_not_their_posterior():
    data = toy(120).assign(id=np.arange(120) // 10)
    guided, plain = (chains("re(1 | id)", data, m, 5000, 0.4, sites=3) for m in ("auto", "gibbs"))
    assert guided.states[0][0].tuning["0+1:rough"] < 20
    assert_same_moments(guided.draws["re(id).variance"], plain.draws["re(id).variance"])
