import numpy as np
import pandas as pd
import pytest

import staqr
from staqr import StaqrError
from tests.support import lattice, quick, toy

DATA = toy()
FORMULA, MAPS = "y ~ x + g + s(z) + mrf(region)", {"region": lattice(4)}


def changed(column, row, value):
    data = DATA.copy()
    data.loc[row, column] = value
    return data


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"tau": 0}, "tau must be a number strictly between 0 and 1"),
        ({"tau": [0.5, 95]}, "not 95"),
        ({"tau": np.nan}, "tau must be"),
        ({"tau": "0.5"}, "tau must be"),
        ({"tau": []}, "one or more different levels"),
        ({"tau": [0.5, 0.5]}, "one or more different levels"),
        ({"scale": -1}, "scale"),
        ({"scale": "estimated"}, "scale"),
        ({"draws": 0}, "draws"),
        ({"draws": 10.5}, "draws"),
        ({"chains": 0}, "chains"),
        ({"warmup": -1}, "warmup"),
        ({"thin": 0}, "thin"),
        ({"seed": -1}, "seed"),
        ({"jobs": 0}, "jobs"),
        ({"executor": "cluster"}, "executor"),
        ({"missing": "keep"}, "missing must be one of 'drop', 'raise'"),
        ({"terms": ["s(z)"]}, "terms must be a list"),
    ],
)
def test_a_bad_argument_is_named(options, message):
    with pytest.raises(StaqrError, match=message):
        quick("y ~ x", DATA, **options)


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (changed("x", 7, np.inf), "x is infinite or undefined in 1 of the rows, first in row 7"),
        (changed("z", 8, -np.inf), "z is infinite .* row 8"),
        (changed("y", 9, np.inf), "y is infinite .* row 9"),
        (DATA.assign(y=3.0), "response y is 3.0 in every row"),
        (DATA.assign(x=np.nan), r"no complete rows: values are missing in x \(200\)"),
        (DATA[:0], "no rows"),
        (DATA.assign(x=0.1), "constant.*: x|collinear: Intercept, x"),
        (DATA.assign(x=1.0 * (DATA.g == "b")), r"collinear: x, g\[T.b\]\."),
        (
            DATA.assign(x=DATA.x.astype(str).mask(DATA.index == 6, "six")),
            "numbers, but 'six' in row 6",
        ),
        (DATA.assign(g="a"), "single level 'a'"),
        (pd.concat([DATA, DATA.x], axis=1), "several columns named x"),
        (DATA.to_numpy(), "must be a pandas DataFrame"),
    ],
)
def test_bad_data_are_explained(data, message):
    with pytest.raises(StaqrError, match=message):
        quick("y ~ x + g + s(z)", data)


def test_a_factor_with_too_many_levels_is_pointed_to_random_effects():
    data = pd.DataFrame({"y": np.arange(50_000.0), "id": np.arange(50_000).astype(str)})
    with pytest.raises(StaqrError, match=r"id has 50,000 levels: use a random effect, re\("):
        quick("y ~ id", data)


def test_incomplete_rows_are_dropped_and_counted_or_refused():
    data = changed("x", [3, 5], np.nan).assign(unused=np.nan)
    fit = quick("y ~ x", data)
    assert "Dropped 2 rows with missing values: x (2), first in row 3" in str(fit)
    assert fit.predict().index.equals(data.index.drop([3, 5]))
    with pytest.raises(StaqrError, match="missing in x"):
        quick("y ~ x", data, missing="raise")


@pytest.mark.parametrize(
    "convert",
    [
        lambda data: data.convert_dtypes(),
        lambda data: data.astype(object),
        lambda data: data.astype({"g": pd.CategoricalDtype(["a", "b", "c", "unused"])}),
        lambda data: data.set_axis([7] * len(data)),
        lambda data: data.to_dict("list"),
    ],
)
def test_column_types_do_not_change_the_fit(convert):
    expected = quick(FORMULA, DATA, maps=MAPS).predict().to_numpy()
    data = convert(DATA)
    np.testing.assert_array_equal(quick(FORMULA, data, maps=MAPS).predict(data), expected)


def test_the_fit_keeps_its_own_copy_of_the_data():
    data = DATA.copy()
    fit = quick("y ~ x", data)
    before = fit.predict()
    data.loc[:, "x"] = 0.0
    pd.testing.assert_frame_equal(fit.predict(), before)


def assert_same_posterior(first, second, factor=1.0, offset=0.0):
    """The fitted values differ by no more than Monte Carlo error at an ESS of 100."""
    lower, upper = first.credible()
    error = (upper - lower) / 3.92 * np.sqrt(2 / 100)
    assert (((second.predict() - offset) / factor - first.predict()).abs() < 4 * error).all(
        axis=None
    )


@pytest.fixture(scope="module")
def plain():
    return quick(FORMULA, DATA, maps=MAPS, tau=[0.2, 0.5], draws=600)


@pytest.mark.parametrize(("factor", "offset"), [(1e6, 0), (1e-6, 0), (1, 1e9)])
def test_the_responses_unit_only_scales_the_results(plain, factor, offset):
    data = DATA.assign(y=DATA.y * factor + offset)
    fit = quick(FORMULA, data, maps=MAPS, tau=[0.2, 0.5], draws=600)
    assert_same_posterior(plain, fit, factor, offset)
    for name, power in {"scale": 1, "s(z).variance": 2, "mrf(region).variance": 2}.items():
        a, b = (f.summary().xs(name, level=1) for f in (plain, fit))
        assert ((b["mean"] / factor**power - a["mean"]).abs() < 4 * a.sd * (2 / a.ess) ** 0.5).all()


@pytest.mark.parametrize(("factor", "offset"), [(1e9, 0), (1e-9, 0), (1, 1e9)])
def test_a_covariates_unit_does_not_matter(plain, factor, offset):
    data = DATA.assign(x=DATA.x * factor + offset, z=DATA.z * factor + offset)
    assert_same_posterior(plain, quick(FORMULA, data, maps=MAPS, tau=[0.2, 0.5], draws=600))


def test_an_integer_response_that_is_mostly_one_value_fits():
    counts = np.where(np.arange(200) % 5, 2, np.arange(200) % 7)
    predicted = quick("y ~ x + s(z)", DATA.assign(y=counts), draws=300).predict()
    np.testing.assert_allclose(predicted, 2, atol=0.1)


def test_a_response_without_noise_is_fitted_exactly():
    data = DATA.assign(y=1 + 2 * DATA.x)
    np.testing.assert_allclose(quick("y ~ x", data, tau=0.1).predict()[0.1], data.y, atol=1e-3)


def test_labels_that_differ_only_in_case_are_named():
    data = toy().assign(g=["Yes"] + ["yes", "no"] * 99 + ["no"])
    with pytest.warns(staqr.StaqrWarning, match="differ only in case.*Yes/yes"):
        quick("y ~ g", data)
    with pytest.raises(StaqrError, match="differ only in case: Yes/yes"):
        quick("g ~ x", data)


def test_a_factor_with_hundreds_of_levels_gets_its_cost_before_any_work():
    with pytest.raises(staqr.StaqrWarning, match=r"4,900 levels.* GB.*re\(1 \| column\)"):
        quick("y ~ C(k)", toy(9800).assign(k=np.arange(9800) // 2))


@pytest.mark.parametrize(
    ("right", "kept"),
    [("(x - 1)", False), ("z + (0 + x)", False), ("(x - 1) + 1", True), ("(x)", True)],
)
def test_brackets_drop_the_intercept_as_in_patsy(right, kept):
    assert ("Intercept" in quick(f"y ~ {right}", toy()).summary().loc[0.5].index) == kept


def test_a_basis_goes_on_along_its_tangent():
    fit, end = quick("y ~ bs(z, df=5)", toy()), toy().z.max()
    with pytest.warns(staqr.StaqrWarning, match="straight line"):
        values = fit.predict({"z": end + np.array([-1e-4, 0, 1, 2])})[0.5].to_numpy()
    np.testing.assert_allclose(np.diff(values) / [1e-4, 1, 1], values[3] - values[2], rtol=0.01)


def test_regions_counted_from_one_beside_a_bare_matrix_get_a_warning():
    chain = np.eye(17, k=1) + np.eye(17, k=-1)
    with pytest.raises(staqr.StaqrWarning, match="numbered from 0"):
        quick("y ~ mrf(region)", toy().eval("region = region + 1"), maps={"region": chain})
