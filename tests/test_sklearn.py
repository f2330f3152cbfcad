import pickle

import numpy as np
import pytest
from sklearn.base import clone
from sklearn.exceptions import NotFittedError
from sklearn.model_selection import cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from staqr.sklearn import QuantileRegressor
from tests.support import lattice, quick, toy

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
