"""One row's site update, against quadrature."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from staqr.numerics import tilted
from tests.support import check_loss, laplace_cdf


def by_quadrature(residual, variance, tau, rate, side):
    """Return the log mass, mean and variance of N(0, variance) times the row's likelihood."""
    spread = variance**0.5
    reach = 12 * spread + rate * variance
    kink = np.clip(residual, -reach, reach)
    nodes, weights = np.polynomial.legendre.leggauss(20)
    # Panels crowd towards the kink, beside which the likelihood may fall steeply.
    steps = np.linspace(0, 1, 150) ** 3
    edges = np.r_[kink - (kink + reach) * steps[::-1], kink + (reach - kink) * steps]
    half = np.diff(edges)[:, None] / 2
    x, weights = (edges[:-1, None] + half * (1 + nodes)).ravel(), (half * weights).ravel()
    standard = (residual - x) * rate
    with np.errstate(divide="ignore"):
        logs = {
            0: -check_loss(standard, tau),
            -1: np.log(laplace_cdf(standard, tau)),
            1: np.log(laplace_cdf(-standard, 1 - tau)),
        }[side] - x**2 / variance / 2
    mass = weights * np.exp(logs - logs.max())
    mean = np.average(x, weights=mass)
    log_mass = np.log(mass.sum() / np.sqrt(2 * np.pi * variance)) + logs.max()
    return log_mass, mean, np.average((x - mean) ** 2, weights=mass)


def row(residual, variance, tau, rate, side):
    return *np.array([[residual], [variance], [tau], [rate]]), np.array([side], np.int8)


@given(
    st.floats(-14, 14),
    st.sampled_from([1e-3, 0.1, 1.0, 20.0]),
    st.sampled_from([0.02, 0.3, 0.5, 0.9]),
    st.sampled_from([0.05, 1.0, 6.0]),
    st.sampled_from([-1, 0, 1]),
)
def test_the_tilted_moments_agree_with_quadrature(standard, variance, tau, rate, side):
    case = standard * variance**0.5, variance, tau, rate, side
    score, curvature, mass = np.empty((3, 1))
    tilted.moments(*row(*case), score, curvature)
    tilted.log_masses(*row(*case), mass)
    moments = mass[0], variance * score[0], variance * (1 - variance * curvature[0])
    np.testing.assert_allclose(moments, by_quadrature(*case), rtol=1e-6, atol=1e-8)


@pytest.mark.parametrize("side", [-1, 0, 1])
@pytest.mark.parametrize("residual", [-1e12, -40.0, 40.0, 1e12])
def test_a_far_row_pulls_with_the_slope_of_its_loss(residual, side):
    score, curvature = np.empty((2, 1))
    tilted.moments(*row(residual, 1.0, 0.3, 2.0, side), score, curvature)
    satisfied = side * residual < 0
    assert score[0] == pytest.approx(0 if satisfied else 2 * (0.3 - (residual < 0)), abs=1e-9)
    assert curvature[0] == pytest.approx(0, abs=1e-9)


@pytest.mark.parametrize("side", [-1, 0, 1])
def test_a_whole_step_gives_the_posterior_the_tilted_moments(side):
    case = 0.4, 0.7, 0.2, 3.0, side
    _, mean, variance = by_quadrature(*case)
    score, curvature, weight, slope = np.zeros((4, 1))
    tilted.moments(*row(*case), score, curvature)
    tilted.move_sites(np.array([0.7]), score, curvature, np.zeros(1), 0.0, 1.0, weight, slope)
    posterior = 1 / (1 / 0.7 + weight)
    np.testing.assert_allclose([posterior * slope, posterior], [[mean], [variance]], rtol=1e-6)

    residual, left_out, cavity = np.full((3, 1), 0.4)
    change = posterior * slope
    tilted.cavities(change, weight, slope, 0.0, 1e4, residual, posterior, left_out, cavity)
    np.testing.assert_allclose([left_out, cavity], [[0.4], [0.7]])
