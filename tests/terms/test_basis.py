"""Where knots go, and the penalty between uneven ones."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.interpolate import BSpline

from staqr import StaqrError
from staqr.partitions.tally import Tally
from staqr.terms.basis import Basis
from tests.support import toy, unwarned

COLUMNS = {
    "log-normal": lambda rng: rng.lognormal(0, 2, 600),
    "one far value": lambda rng: np.append(rng.random(599), 1e4),
    "two clumps": lambda rng: rng.random(600) + 500 * (rng.random(600) < 0.5),
    "mostly zero": lambda rng: rng.exponential(size=600) ** 2 * (rng.random(600) < 0.6),
}


@pytest.mark.parametrize("law", ["uniform", "normal"])
def test_an_even_column_keeps_equidistant_knots(law):
    for seed in range(20):
        values = getattr(np.random.default_rng(seed), law)(size=500)
        assert not Basis.over(Tally.of(values), (20, 3, 2), "s(x)").positions


@pytest.mark.parametrize("kind", COLUMNS)
@pytest.mark.parametrize("term", ["s(x)", "s(x, by=u)", "te(x, u)"])
def test_a_curve_is_followed_where_the_rows_are(kind, term):
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"x": COLUMNS[kind](rng), "u": rng.uniform(0.5, 1.5, 600)})
    truth = np.sin(5 * data.x.rank(method="min").sub(1).clip(lower=(data.x == 0).sum()) / 600)
    truth *= 1 if term == "s(x)" else data.u
    fit = unwarned(f"y ~ {term}", data.assign(y=truth + rng.normal(0, 0.3, 600)))
    assert (fit.predict()[0.5] - truth).abs().mean() < 0.09


@given(st.lists(st.floats(0.01, 100), min_size=2, max_size=12), st.integers(1, 3))
def test_uneven_knots_give_b_splines_whose_penalty_spares_a_line(gaps, degree):
    knots = np.cumsum([0, *gaps])
    x = np.interp(np.linspace(0, len(gaps), 200), np.arange(len(knots)), knots)
    basis = Basis.over(Tally.of(x), (tuple(knots), degree, 2), "s(x)")
    values, columns = basis.evaluate(x, "s(x)")
    design = np.zeros((200, basis.size))
    np.put_along_axis(design, columns, values, axis=1)
    padded = np.r_[[0] * degree, knots, [knots[-1]] * degree]
    expected = BSpline.design_matrix(x, padded, degree).toarray()
    np.testing.assert_allclose(design @ np.linalg.lstsq(design, expected)[0], expected, atol=1e-6)
    line, penalty = np.linalg.lstsq(design, x / x.max())[0], basis.penalty().toarray()
    np.testing.assert_allclose(penalty @ line, 0, atol=1e-6)


def test_a_level_without_the_far_row_is_still_determined():
    data = toy(400).assign(z=lambda d: d.z.mask(d.index == 0, 999_999))
    fit = unwarned("y ~ x + region + g + s(z, by=g)", data)
    assert (fit.predict()[0.5] - data.y).abs().mean() < 0.45


def test_knots_may_be_positions():
    data = pd.DataFrame({"x": np.linspace(0, 10, 200)}).eval("y = abs(x - 3)")
    data["y"] += np.random.default_rng(0).normal(0, 0.01, 200)
    fit = unwarned("y ~ s(x, knots=[3, 7], degree=1)", data)
    np.testing.assert_allclose(fit.predict()[0.5], abs(data.x - 3), atol=0.01)
    with pytest.raises(StaqrError, match="increasing positions"):
        unwarned("y ~ s(x, knots=[7, 3])", data)
