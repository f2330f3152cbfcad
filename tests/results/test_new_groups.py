"""Rows of groups that a fit has not seen lie between their quantiles as often as they should."""

import dask.dataframe
import numpy as np
import pandas as pd
import pytest
from scipy.stats import norm

import staqr
from staqr import StaqrWarning
from staqr.sklearn import QuantileRegressor
from tests.support import unwarned

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::staqr.StaqrWarning")]
FORMULA, TAUS = "y ~ x + (1 | id)", [0.1, 0.9]
OPTIONS = {"tau": TAUS, "method": "ep", "draws": 50}


def panel(groups, rows, first=0):
    rng, ids = np.random.default_rng(first), np.repeat(np.arange(groups), rows)
    x, noise = rng.normal(size=(2, len(ids)))
    y = x + 2 * rng.normal(size=groups)[ids] + 0.5 * noise
    return pd.DataFrame({"id": ids + first, "x": x, "y": y})


DATA, NEW = panel(200, 8), panel(3000, 1, first=200)
TOLERANCE = 4 * np.sqrt(0.09 / 200)  # of a share, from 200 groups; a typical individual's are 0.38


@pytest.fixture(scope="module")
def fit():
    return unwarned(FORMULA, DATA, **OPTIONS)


def test_predict_keeps_to_a_typical_individual_and_leads_to_marginal(fit):
    with pytest.warns(StaqrWarning, match="within a typical individual.* groups='marginal'"):
        predicted = fit.predict(NEW)
    np.testing.assert_allclose(predicted, fit.predict(NEW, groups="population"), atol=1e-9)


def test_the_checks_of_a_fit_take_marginal_quantiles(fit):
    with pytest.warns(StaqrWarning, match="over all such groups"):
        shares, loss = fit.calibration(NEW).share, fit.check_loss(NEW)
    with dask.config.set(scheduler="synchronous"):
        lazy = fit.check_loss(dask.dataframe.from_pandas(NEW, 2))
    np.testing.assert_allclose(shares, TAUS, atol=TOLERANCE)
    np.testing.assert_allclose(loss, np.hypot(2, 0.5) * norm.pdf(norm.ppf(0.9)), rtol=0.1)
    np.testing.assert_allclose(lazy, loss)


def test_the_estimator_widens_only_the_rows_of_unseen_groups():
    model = QuantileRegressor(FORMULA, random_state=1, **OPTIONS).fit(DATA[["id", "x"]], DATA.y)
    with pytest.warns(StaqrWarning, match="has not seen"):
        predicted = model.predict(pd.concat([DATA, NEW])[["id", "x"]])
    np.testing.assert_allclose(predicted[: len(DATA)], model.fit_.predict())
    below = NEW[["y"]].to_numpy() < predicted[len(DATA) :]
    np.testing.assert_allclose(below.mean(axis=0), TAUS, atol=TOLERANCE)


def test_cross_validation_by_group_holds_the_levels():
    settings = {"folds": 2, "group": "id", "seed": 1, "jobs": 1, "progress": False}
    scores = staqr.cross_validate(FORMULA, DATA, **settings, **OPTIONS).scores
    np.testing.assert_allclose(scores.share, TAUS, atol=TOLERANCE)


def test_a_new_class_keeps_the_effect_of_its_school_and_allows_for_its_error():
    rng = np.random.default_rng(0)
    schools = 3 * rng.normal(size=150)

    def pupils(classes, size, first):
        ids = np.repeat(np.arange(150 * classes), size)
        y = schools[ids // classes] + rng.normal(size=150 * classes)[ids]
        y += 0.5 * rng.normal(size=len(ids))
        return pd.DataFrame({"school": ids // classes, "room": ids + first, "y": y})

    fit = unwarned("y ~ (1 | school) + (1 | room)", pupils(2, 6, 0), **OPTIONS)
    new = pupils(20, 1, 1000)
    strangers = new.assign(school=new.school + 150)
    shares = fit.calibration(new).share
    known, unknown = fit.check_loss(new), fit.check_loss(strangers)
    assert shares[0.9] - shares[0.1] == pytest.approx(0.8, abs=0.06)
    assert (known < 0.5 * unknown).all()  # the spreads are 1.3 and 3.2
