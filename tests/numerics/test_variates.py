import numba
import numpy as np
import pytest
from scipy import stats

from staqr.numerics import laplace
from staqr.numerics.variates import Random, fill_normal, next_word
from tests.support import check_loss


def test_the_stream_is_numpys_sfc64():
    reference = np.random.SFC64(5)
    stream = reference.state["state"]["state"].copy()
    word = numba.njit(lambda state: next_word(state))
    assert [word(stream) for _ in range(100)] == reference.random_raw(100).tolist()


@pytest.mark.slow
def test_normal_draws_fit_in_the_body_and_in_the_tails():
    draws = np.empty(8_000_000)
    fill_normal(Random.seeded(1).stream, draws)
    inner = np.linspace(-4.4, 4.4, 177)
    observed = np.bincount(np.searchsorted(inner, draws))
    expected = np.diff(stats.norm.cdf([-np.inf, *inner, np.inf])) * len(draws)
    assert stats.chisquare(observed, expected).pvalue > 0.001


def test_a_generator_continues_from_its_words():
    first = Random.seeded(3, 1, 2)
    first.normal(size=7)
    fill_normal(first.stream, np.empty(5))
    second = Random(first.words())
    assert first.random() == second.random()
    assert (first.stream == second.stream).all()


@pytest.mark.parametrize("residual", [0.0, 1e-300, -0.01, 0.7, -30.0])
def test_latent_weights_follow_their_generalised_inverse_gaussian(residual):
    rows, scale, rate, tau = 40_000, 0.6, 1.5, 0.2
    weights, shift = np.empty((2, rows))
    residuals, rates, sigma = np.full(rows, residual), np.full(rows, rate), scale / rate
    taus = np.full(rows, tau)
    laplace.draw_weights(Random.seeded(2).stream, residuals, rates, scale, taus, weights, shift)
    w, size = shift / (1 - 2 * tau), abs(residual)
    np.testing.assert_allclose(weights, 1 / (2 * sigma * w))
    if size < 1e-100:
        assert stats.kstest(w, stats.gamma(0.5, scale=4 * sigma).cdf).pvalue > 0.001
    else:
        reciprocal = stats.invgauss(2 * sigma / size, scale=1 / (2 * sigma))
        assert stats.kstest(1 / w, reciprocal.cdf).pvalue > 0.001


def test_total_loss_is_the_weighted_check_loss():
    residual, rates = np.random.default_rng(0).normal([[0], [5]], size=(2, 101))
    taus = np.linspace(0.1, 0.3, 101)
    expected = rates @ check_loss(residual, taus)
    assert laplace.total_loss(residual, rates, taus) == pytest.approx(expected)
