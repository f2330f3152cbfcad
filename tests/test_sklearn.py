import pickle

import numpy as np
import pandas as pd
import pytest
from joblib import cpu_count
from sklearn.base import clone
from sklearn.exceptions import NotFittedError
from sklearn.model_selection import cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import (
    OneHotEncoder,
    PolynomialFeatures,
    SplineTransformer,
    StandardScaler,
)

import staqr
from staqr.sampler import driver
from staqr.sklearn import QuantileRegressor
from staqr.terms import Linear
from tests.support import lattice, quick, toy, unwarned

pytestmark = pytest.mark.filterwarnings("ignore::staqr.StaqrWarning")
DATA = toy()
X, Y = DATA.drop(columns="y"), DATA.y
BRIEF = {"draws": 100, "warmup": 100, "chains": 2, "random_state": 1, "scale": "estimate"}


@pytest.mark.parametrize("left", ["", "rent ~ "])
def test_it_predicts_as_fit_does_after_cloning_and_pickling(left):
    options = {"tau": [0.2, 0.8], "maps": {"region": lattice(4)}}
    model = clone(QuantileRegressor(f"{left}. + s(z) + mrf(region)", **options, **BRIEF)).fit(X, Y)
    expected = quick("y ~ . + s(z) + mrf(region)", DATA, **options).predict()
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(model)).predict(X), expected)


def test_it_works_on_arrays_in_a_pipeline_under_cross_validation():
    numbers = X[["x", "z", "region"]].to_numpy()
    scores = [
        cross_val_score(make_pipeline(StandardScaler(), model), numbers, Y, cv=3).mean()
        for model in (QuantileRegressor(f, tau=0.8, **BRIEF) for f in ("x0", "x0 + x2 + s(x1)"))
    ]
    assert 0.3 < scores[0] < scores[1] < 1


def test_a_feature_named_y_and_sample_weights_are_no_trouble():
    features, first = X[["x"]].rename(columns={"x": "y"}), np.arange(200) < 100
    model = QuantileRegressor(**BRIEF).fit(features, Y + 100 * ~first, sample_weight=1.0 * first)
    assert model.predict(features).shape == (200,)
    assert np.abs(model.predict(features) - Y).mean() < 1


def test_it_keeps_scikit_learns_checks_of_input():
    with pytest.raises(NotFittedError):
        QuantileRegressor().predict(X)
    with pytest.raises(ValueError, match="feature names"):
        QuantileRegressor(**BRIEF).fit(X, Y).predict(X[["x"]])


@pytest.mark.parametrize(
    ("encoder", "option", "columns"),
    [
        (OneHotEncoder, {"drop": "first"}, ["g", "region"]),
        (PolynomialFeatures, {"include_bias": False}, ["x", "z"]),
        (SplineTransformer, {"include_bias": False}, ["x", "z"]),
    ],
)
def test_a_default_encoder_predicts_as_one_without_repeated_columns(encoder, option, columns):
    plain, lean = (
        make_pipeline(transformer, QuantileRegressor(tau=0.43, random_state=1)).fit(X[columns], Y)
        for transformer in (encoder(), encoder(**option))
    )
    assert plain[-1].redundant_
    assert not lean[-1].redundant_
    np.testing.assert_allclose(plain.predict(X[columns]), lean.predict(X[columns]), atol=0.01)


@pytest.mark.parametrize(
    ("formula", "terms", "redundant"),
    [
        (".", [], ["one", "c"]),
        ("c + .", [], ["one", "b"]),
        ("0 + . - one", [], []),
        ("0 + .", [], ["c"]),
        ("lasso(.)", [], ["one"]),
        (".", [Linear(prior_covariance=4)], []),
    ],
)
def test_only_columns_that_make_no_difference_are_left_out(formula, terms, redundant):
    features = pd.DataFrame({"one": 1.0, **pd.get_dummies(X.g, dtype="float32")})
    model = QuantileRegressor(formula, terms=terms, **BRIEF).fit(features, Y)
    assert model.redundant_ == redundant


def test_collinear_columns_that_the_formula_names_are_refused():
    with pytest.raises(staqr.StaqrError, match="collinear"):
        QuantileRegressor("a + b + c", **BRIEF).fit(pd.get_dummies(X.g, dtype=float), Y)


def test_an_unseen_category_is_not_taken_for_the_last_one_in_silence():
    model = make_pipeline(OneHotEncoder(handle_unknown="ignore"), QuantileRegressor(**BRIEF))
    model.fit([[g] for g in X.g], Y)
    with pytest.warns(staqr.StaqrWarning, match="x2 followed from .* not in 1 row"):
        model.predict([["a"], ["c"], ["new"]])


def test_negative_jobs_leave_cores_free(monkeypatch):
    asked, workers = [], driver.Workers
    monkeypatch.setattr(driver, "Workers", lambda s, jobs, _: asked.append(jobs) or workers(s, 1))
    QuantileRegressor(n_jobs=-2, **BRIEF).fit(X, Y)
    assert asked == [max(cpu_count() - 1, 1)]


def test_it_takes_the_columns_of_events_and_clusters():
    table = X.assign(seen=X.z > 0.5)[["x", "seen", "region"]]
    model = QuantileRegressor(event="seen", cluster="region", random_state=1).fit(table, Y)
    expected = unwarned("y ~ x", table.assign(y=Y), event="seen", cluster="region")
    np.testing.assert_array_equal(model.predict(table), expected.predict()[0.5])


def test_smooth_gives_curves_to_the_numbers_in_the_dot_and_the_search_adds_to_them():
    table = X.assign(flag=X.region % 2, twice=2 * X.z)
    model = QuantileRegressor(". - region", smooth=True, interactions="auto", random_state=1)
    formula = model.fit(table, Y + 3 * X.x * table.flag).fit_.formula
    assert formula.startswith("y ~ s(x) + s(z) + g + region + flag - region + ti(x, flag)")


def test_quantile_takes_the_place_of_tau_as_mapie_sets_it():
    model = clone(QuantileRegressor(tau=[0.1, 0.9], random_state=1)).set_params(quantile=0.8)
    assert model.fit(X, Y).fit_.tau == (0.8,)
    assert model.predict(X).shape == Y.shape


@pytest.mark.slow
def test_it_works_inside_mapies_conformal_regressor():
    regression = pytest.importorskip("mapie.regression")
    data = toy(2400).eval("y = y + x * z")
    columns = data.drop(columns="y")
    model = QuantileRegressor(smooth=True, interactions="auto", random_state=1)
    conformal = regression.ConformalizedQuantileRegressor(model, confidence_level=0.9)
    conformal.fit(columns[:800], data.y[:800]).conformalize(columns[800:1400], data.y[800:1400])
    lower, upper = conformal.predict_interval(columns[1400:])[1][:, :, 0].T
    assert data.y[1400:].between(lower, upper).mean() == pytest.approx(0.9, abs=0.05)
    assert np.median(upper - lower) < 1.3 * 2 * 1.645 * 0.5
