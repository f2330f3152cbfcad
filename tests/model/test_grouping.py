"""Formulas as lme4's users write them."""

import numpy as np
import pandas as pd
import pytest

import staqr
from staqr import StaqrError, StaqrWarning
from tests.support import toy, unwarned

DATA = toy(400).eval("a = region % 4\nb = region // 4\nyes = x > 0\nflag = 1 * (z > 1)")


@pytest.mark.parametrize(
    ("right", "same"),
    [
        ("(1 + z | a)", "re(1 + z | a)"),
        ("(z | a)", "re(1 + z | a)"),
        ("(1 | flag)", "re(1 | flag)"),
        ("(1 + z || a)", "re(1 + z || a)"),
        ("(1 | a) + (0 + z | a)", "re(1 + z || a)"),
        ("(1 | a / b)", "re(1 | a) + re(1 | a:b)"),
        ("re(1 | a + b)", "re(1 | a) + re(1 | b)"),
    ],
)
def test_spellings_agree(right, same):
    first, second = (unwarned(f"y ~ x + {spelling}", DATA).posterior for spelling in (right, same))
    assert first.equals(second)


def test_a_combination_is_a_group_of_its_own(tmp_path):
    fit, plain = (unwarned(f"y ~ x + (1 | {group})", DATA) for group in ("b:a", "region"))
    np.testing.assert_allclose(fit.predict(DATA), plain.predict(), atol=1e-9)
    assert fit.effect("re(b:a)")["b:a"][:2].tolist() == ["0:0", "0:1"]
    fit.save(tmp_path / "fit.nc")
    fit = staqr.load(tmp_path / "fit.nc")
    population = fit.predict(DATA[["x"]][:1], groups="population")
    with pytest.warns(StaqrWarning, match=r"has not seen \(9:1\)"):
        pd.testing.assert_frame_equal(fit.predict(DATA[:1].assign(a=1.0, b=9)), population)


@pytest.mark.parametrize("either", ["(yes | flag)", "(yes | (z > 1))"])
def test_a_bar_between_truth_values_is_a_logical_or(either):
    fit = unwarned(f"y ~ {either}", DATA)
    assert list(fit.posterior) == ["linear", "scale"]
    assert (fit.predict()[0.5].groupby(DATA.yes | (DATA.flag == 1)).nunique() == 1).all()


def test_the_dot_keeps_a_random_slopes_column():
    fit = unwarned("y ~ . + (1 + z | a)", DATA[["y", "x", "z", "a"]])
    assert fit.posterior["linear.coefficient"].values.tolist() == ["Intercept", "x", "z"]


@pytest.mark.parametrize(
    ("right", "message"),
    [
        ("x - (1 | a)", "cannot be subtracted"),
        ("(1 | nothing)", "Unknown column 'nothing'"),
        ("a:b + (1 | a:b)", "both a linear term and a grouping"),
        ("x:(1 + z | a)", "can only be added"),
        ("(1 + z | a) + (1 + x | a)", r"More than one term is named re\(a\)"),
        ("(1 | a) + (0 + g | a)", "a copy of the grouping column"),
        ("x + 1 | a", "goes in brackets"),
    ],
)
def test_a_bad_grouping_is_refused(right, message):
    with pytest.raises(StaqrError, match=message):
        unwarned(f"y ~ {right}", DATA)
