"""Distributions that are learned around true quantiles are the true ones."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import integrate, stats
from scipy.special import ndtr, ndtri

from staqr.distribution import integrals
from staqr.distribution.family import Evidence, Family
from staqr.distribution.tails import Tail

TAUS = np.array([0.02, 0.1, 0.5, 0.9, 0.98])
LEVELS = np.array([0.002, 0.01, 0.05, 0.2, 0.3, 0.7, 0.8, 0.95, 0.99, 0.998])
ROWS = 40_000
OPEN = -np.inf, np.inf


def family_of(values, quantiles, taus=TAUS, sides=None, weights=None, edges=OPEN):
    quantiles = np.broadcast_to(quantiles, (len(values), len(taus)))
    sides = np.zeros(len(values), int) if sides is None else sides
    weights = np.ones(len(values)) if weights is None else weights
    rows = Evidence(values, sides, weights, quantiles, np.zeros((len(values), 2)))
    return Family.of(rows, taus, 1.0, edges, False)


def one_row(family, quantiles):
    return family.at(np.array([quantiles], float), np.zeros((1, 2)))


def assert_levels(actual, count=ROWS, bias=0.02):
    """Allow four binomial errors, and a small share of each tail for the family's smoothing."""
    allowed = 4 * np.sqrt(LEVELS * (1 - LEVELS) / count) + bias * np.minimum(LEVELS, 1 - LEVELS)
    np.testing.assert_array_less(abs(actual - LEVELS), allowed)


@pytest.mark.parametrize("taus", [TAUS, np.array([0.25, 0.5, 0.75]), np.array([0.5, 0.9, 0.95])])
@pytest.mark.parametrize("law", [stats.norm(), stats.t(3), stats.gumbel_r()])
def test_it_has_the_true_levels_between_and_beyond_the_fitted_ones(law, taus):
    row = one_row(family_of(law.rvs(ROWS, random_state=0), law.ppf(taus), taus), law.ppf(taus))
    assert_levels(law.cdf(row.value(ndtri(LEVELS)[None])[0]))
    np.testing.assert_allclose(row.value(ndtri(taus)[None])[0], law.ppf(taus), atol=1e-12)


def test_censored_and_weighted_rows_count_as_they_should():
    law, rng = stats.gumbel_r(), np.random.default_rng(0)
    values, limits = law.rvs(ROWS, random_state=rng), rng.uniform(-1, 14, ROWS)
    censored = family_of(np.minimum(values, limits), law.ppf(TAUS), sides=1 * (values > limits))
    chances = ndtr(values / 2)
    taken = rng.random(ROWS) < chances
    weighted = family_of(values[taken], law.ppf(TAUS), weights=1 / chances[taken])
    for family in censored, weighted:
        row = one_row(family, law.ppf(TAUS))
        assert_levels(law.cdf(row.value(ndtri(LEVELS)[None])[0]), ROWS / 4)


def test_the_tails_make_up_for_outer_levels_that_lie_too_close():
    quantiles = ndtri(TAUS) * [0.85, 1, 1, 1, 0.85]
    row = one_row(family_of(stats.norm.rvs(size=ROWS, random_state=0), quantiles), quantiles)
    assert ndtr(row.value(ndtri([[0.005]])))[0, 0] == pytest.approx(0.005, abs=0.0015)


@pytest.mark.parametrize("shape", [0.0, 0.3, 1.2])
def test_a_pareto_tail_is_scipys(shape):
    excesses = stats.genpareto.rvs(shape, scale=2, size=5000, random_state=0)
    tail = Tail.of(excesses, excesses > 0, np.ones(5000), 1.0, np.inf)
    expected, _, scale = stats.genpareto.fit(excesses, floc=0)
    assert (tail.shape, tail.scale) == pytest.approx((expected, scale), abs=0.04)
    assert (tail.heaviest >= 1) == (shape >= 1)


def test_an_atom_gets_each_rows_true_chance():
    rng = np.random.default_rng(0)
    centres = rng.uniform(-1, 2, ROWS)
    quantiles = np.maximum(centres[:, None] + ndtri(TAUS), 0)
    family = family_of(np.maximum(rng.normal(centres), 0), quantiles, edges=(0, np.inf))
    rows = family.at(quantiles[:200], np.zeros((200, 2)))
    chances = ndtr(rows.score(np.zeros((1, 1))))[:, 0]
    assert np.sqrt(np.mean((chances - ndtr(-centres[:200])) ** 2)) < 0.015
    assert not ndtr(rows.score(np.zeros((1, 1)), strictly=True)).any()
    assert not rows.value(ndtri(0.99 * chances)[:, None]).any()
    assert rows.value(ndtri(1.01 * chances)[:, None]).all()


def test_counts_get_the_chances_of_their_steps():
    rng = np.random.default_rng(0)
    law = stats.poisson(rng.uniform(1, 6, (ROWS, 1)))
    steps = law.ppf(TAUS)  # and now those of the count plus uniform noise
    quantiles = steps + 0.5 - (law.cdf(steps) - TAUS) / law.pmf(steps)
    rows = family_of(law.rvs(random_state=rng)[:, 0] * 1.0, quantiles)
    rows, counts = rows.at(quantiles[:200], np.zeros((200, 2))), np.arange(-1.0, 14)[None]
    assert abs(ndtr(rows.score(counts)) - law.cdf(counts)[:200]).max() < 0.04
    assert not (rows.value(ndtri(LEVELS)[None]) % 1).any()


FAMILY = family_of(stats.t.rvs(4, size=3000, random_state=0).clip(-1), stats.t.ppf(TAUS, 4))


@settings(max_examples=60, derandomize=True, deadline=None)
@given(st.lists(st.floats(-3, 9).map(lambda x: round(x, 1)), min_size=5, max_size=5))
def test_the_quantile_function_increases_and_undoes_the_cdf(quantiles):
    row, scores = one_row(FAMILY, sorted(quantiles)), np.linspace(-7, 7, 141)[None]
    values = row.value(scores)
    assert np.diff(values).min() > -1e-12
    assert values.min() >= -1
    assert (row.score(values + 1e-9) >= scores - 1e-6).all()
    assert (row.score(values - 1e-9) <= scores + 1e-6).all()


@pytest.mark.parametrize("law", [stats.t(3), stats.lognorm(1)])
def test_the_integrals_are_scipys(law):
    def quantile(scores):
        return np.where(scores < 0, law.ppf(ndtr(scores)), law.isf(ndtr(-scores)))

    for level, side in (0.03, "ub"), (0.5, "lb"), (0.99, "lb"):
        (mean,), (endless,) = integrals.tail_means(quantile, np.array([level]))
        assert mean == pytest.approx(law.expect(conditional=True, **{side: law.ppf(level)}), 1e-3)
        assert not endless
    parts = integrate.quad(lambda x: law.cdf(x) ** 2, -np.inf, 2)[0]
    parts += integrate.quad(lambda x: law.sf(x) ** 2, 2, np.inf)[0]
    crps = integrals.ranked_probability_scores(quantile, np.array([2.0]))
    assert crps == pytest.approx([parts], 1e-3)
    assert integrals.tail_means(lambda z: 1 / ndtr(-z), np.array([0.5]))[1].all()
