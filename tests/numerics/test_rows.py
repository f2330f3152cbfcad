import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from staqr.numerics.rows import loss_at
from tests.support import check_loss, lattice, make_problem, toy

RATES = np.random.default_rng(0).uniform(0.3, 3, 3000)


@pytest.fixture(scope="module", params=["x * g + z", "x + s(z, knots=6) + mrf(region)", "0 + x"])
def problem(request):
    maps = {"region": lattice(4)}
    return make_problem(f"y ~ {request.param}", toy(3000), maps=maps, moves="auto", rates=RATES)


@given(st.integers(0, 10**6), st.sampled_from([0.0, 0.1, 1.0, 5.0, 1000.0]))
def test_the_screened_loss_and_slope_are_exact_at_any_distance(problem, seed, distance):
    (smooth,) = problem.candidates
    normal, rows = smooth.approximation, smooth.rows
    change = distance * np.random.default_rng(seed).normal(size=len(normal.root)) @ normal.root
    slope = np.empty(len(change))
    loss = loss_at(
        rows, smooth.reference, change, np.empty(3000), np.empty(len(rows.values)), slope
    )
    design = np.hstack([design.dot(np.eye(design.size)) for design in problem.designs])
    residual = problem.likelihood.observed.values - design @ (normal.centre + change)
    assert loss == pytest.approx(RATES @ check_loss(residual, 0.3), rel=1e-10)
    np.testing.assert_allclose(slope, RATES * (0.3 - (residual < 0)) @ design, atol=1e-7)


def test_a_change_of_the_posteriors_size_touches_few_rows():
    (smooth,) = make_problem("y ~ x", toy(40_000), moves="auto").candidates
    assert 0 < np.searchsorted(smooth.reference.ratios, 3.0) < 5 * 40_000**0.5
