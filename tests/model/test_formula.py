import contextlib

import numpy as np
import pandas as pd
import patsy
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from staqr import StaqrError
from tests.support import model_of, quick, toy

DATA = toy(60)


def model(formula, data=DATA):
    return model_of(formula, data=data)


@pytest.mark.parametrize(
    "right",
    [
        "x + g",
        "0 + g + x",
        "x * g - 1",
        "(x + z + g) ** 2",
        "g / x",
        "x:z + I(x ** 2) + np.log(z)",
        "C(g, Treatment('b')) + C(region > 7)",
        "C(g, Sum) + center(x) + standardize(z)",
        "C(g, levels=['c', 'b', 'a'])",
        "bs(z, df=5) + x",
        "x + z - x",
    ],
)
def test_the_linear_part_is_patsys(right):
    built = model(f"y ~ {right}")
    expected = patsy.dmatrix(right, DATA, return_type="dataframe")
    assert sorted(built.terms[0].columns) == sorted(expected.columns)
    few = built.recipe.apply(DATA[:3])[0]  # new rows use what was learned from all
    np.testing.assert_allclose(few[list(expected)], expected[:3])


def test_the_dot_leaves_out_what_is_in_use():
    assert model("log(y + 20) ~ . + s(z) - g").terms[0].columns == ("Intercept", "x", "region")


@pytest.mark.slow
def test_a_sum_of_two_thousand_columns_is_read():
    names = [f"v{k}" for k in range(2000)]
    data = pd.DataFrame(np.random.default_rng(0).normal(size=(5, 2001)), columns=["y", *names])
    with pytest.raises(StaqrError, match="2,001 coefficients under a flat prior but only 5"):
        model("y ~ " + " + ".join(names), data)


def test_names_with_spaces_dots_and_keywords_work():
    names = {"x": "living area", "z": "year.built", "y": "net.rent", "g": "class"}
    data = DATA.rename(columns=names)
    expected = quick("y ~ x + g + s(z)", DATA).predict()
    for area in ("`living area`", "Q('living area')", ". - region"):
        fit = quick(f"net.rent ~ {area} + class + s(year.built)", data)
        pd.testing.assert_frame_equal(fit.predict(data), expected)
        assert (0.5, "living area") in fit.summary().index


@pytest.mark.parametrize(
    "code",
    [
        "__import__('os').system('touch pwned')",
        "I(open('pwned', 'w'))",
        "I(x.__class__.__mro__)",
        "np.save('pwned', x)",
        "np.load('pwned')",
        "I(x.to_csv('pwned'))",
        "I(eval('1'))",
        "I((lambda: x)())",
        "I([v for v in x])",
        "I(x[0])",
        "I(f'{x}')",
        "I((q := x))",
        "s(z, knots=open('pwned', 'w'))",
        "np.log(x, out=z)",
        "np.log(x, z)",
        "C(g, contrast=open)",
        "I(**x)",
    ],
)
def test_code_is_refused_on_both_sides(code, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for formula in (f"y ~ {code}", f"{code} ~ x"):
        with pytest.raises(StaqrError):
            model(formula)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y ~ regoin", "Unknown column 'regoin'. Did you mean 'region'"),
        ("y x", "must look like"),
        ("y ~ x +", "term is missing"),
        ("y ~ s(z", "brackets"),
        ("y ~ living area", "backticks"),
        ("y ~ x:s(z)", "can only be added"),
        ("y ~ s(z) * s(x)", "can only be added"),
        ("y ~ x - s(z)", "cannot be subtracted"),
        ("y ~ y + x", "is the response"),
        ("y ~ 0", "no terms"),
        ("y ~ log(x)", "log.x. is infinite or undefined in .* of the rows, first in row 1"),
        ("y ~ I(x + 9 ** 9 ** 9)", "infinite or undefined"),
        ("y ~ I('a' * 1000000000000)", "Cannot compute"),
        ("y ~ bs(x, df=1000000000)", "at most 1000 basis functions"),
        ("y ~ " + "(" * 60 + "x" + ")" * 60, "more than 50 deep"),
        ("y ~ I(" + "-" * 60 + "x)", "more than 50 levels"),
        ("y ~ x" + " + x" * 30_000, "longer than 100,000 characters"),
        ("y ~ (" + " + ".join(f"I(x ** {k})" for k in range(30)) + ") ** 30", "5,000 terms"),
    ],
    ids=lambda value: value[:30],
)
def test_a_bad_formula_is_explained(formula, message):
    with pytest.raises(StaqrError, match=message):
        model(formula)


WORDS = (
    "x z g y region . 0 1 2 1e999 + - * : / ** ( ) ( ) , = | ~ ` ' [ ] s( mrf( I( C( Q( log( bs( "
    "center( Sum 'a' None knots levels np. == > \\ # lasso( ssvs( re( dpm( te( by"
)
ATOMS = st.sampled_from(["x", "z", "g", "region", "2", "0", "1.5", "'a'", "None", "Sum", "."])
SHAPES = "{}+{} {}:{} {}*{} {}**{} {}>{} {}|{} C({},{}) s({},knots={}) bs({},{}) s({},by={})"
CALLS = "I({}) C({}) s({}) log({}) center({}) [{}] -{} ({}) lasso({}) re({}) Treatment({})"
TREES = st.recursive(
    ATOMS,
    lambda inner: (
        st.builds(str.format, st.sampled_from(SHAPES.split()), inner, inner)
        | st.builds(str.format, st.sampled_from(CALLS.split()), inner)
    ),
    max_leaves=5,
)


@pytest.mark.slow
@settings(max_examples=1500)
@given(
    st.just("y") | TREES,
    TREES | st.lists(st.sampled_from(WORDS.split()), max_size=8).map("".join) | st.text(max_size=9),
)
@pytest.mark.filterwarnings("ignore::staqr.StaqrWarning")
def test_any_text_gives_a_model_or_a_clear_error(left, right):
    with contextlib.suppress(StaqrError):
        built = model(f"{left} ~ {right}")
        assert all(np.isfinite(design.values).all() for design in built.rows.designs)
