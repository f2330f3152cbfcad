import numpy as np
import pandas as pd
import pytest

import staqr
from staqr import StaqrWarning
from tests.support import check_loss, quick, unwarned

DATA = pd.DataFrame(np.random.default_rng(4).normal(size=(800, 3)), columns=["x", "w", "e"])
DATA = DATA.eval("y = x + e")
FORMULAS = {"true": "y ~ x", "padded": "y ~ x + s(w)", "useless": "y ~ w"}


@pytest.fixture(scope="module")
def fits():
    return {name: unwarned(formula, DATA, tau=[0.2, 0.5]) for name, formula in FORMULAS.items()}


@pytest.mark.slow
def test_calibrated_fits_are_ranked_by_the_left_out_loss(fits):
    table = staqr.compare(fits)
    assert {"dic", "deviance", "p_dic", "loss", "delta", "delta_se"} <= set(table)
    for tau, part in table.groupby("tau"):
        part = part.droplevel("tau")
        np.testing.assert_allclose(part.delta, part.loss - part.loss.min(), atol=1e-12)
        assert part.delta["true"] <= 2 * part.delta_se["true"]
        assert part.delta["useless"] > 5 * part.delta_se["useless"]
        losses = [check_loss(DATA.y - fits[n].predict()[tau], tau) for n in ("useless", "true")]
        expected = np.std(np.subtract(*losses)) / 800**0.5
        assert part.delta_se["useless"] == pytest.approx(expected, rel=0.05)


@pytest.mark.slow
def test_the_left_out_loss_is_that_of_cross_validation(fits):
    options = {"folds": 20, "tau": [0.2, 0.5], "seed": 1, "jobs": 1, "progress": False}
    scores = staqr.cross_validate(FORMULAS["padded"], DATA, **options).scores
    np.testing.assert_allclose(fits["padded"].loo().loss, scores.loss, rtol=0.005)


def test_dic_under_the_calibrated_scale_warns(fits):
    with pytest.warns(StaqrWarning, match="DIC is not valid under the calibrated scale"):
        assert "loss" not in staqr.compare(fits, "dic")


def test_fits_with_an_estimated_scale_are_ranked_by_dic():
    table = staqr.compare([quick(FORMULAS[name], DATA) for name in ("useless", "true")])
    assert table.delta.tolist() == (table.dic - table.dic.min()).tolist()
    assert table.index[0] == (0.5, "y ~ x")


@pytest.mark.parametrize("method", ["ep", "mcmc"])
def test_under_censoring_the_true_model_wins(method):
    options = {"tau": 0.7, "censored": (None, 1), "method": method}
    fits = [unwarned(FORMULAS[name], DATA, **options) for name in ("useless", "true")]
    assert staqr.compare(fits).index[0] == (0.7, "y ~ x")


def test_a_band_keeps_its_own_level_beside_a_censored_one():
    data = DATA.eval("y = sin(2 * x) + e / 2")
    fit = unwarned("y ~ s(x)", data, tau=[0.1, 0.5], censored=(-0.9, None))
    kept = (fit.predict() == fit.predict(rearrange=False)).all(axis=1)
    own_low, own_high = fit.credible(rearrange=False)
    assert (own_high[0.1] > own_high[0.5])[kept].any()
    for bound, expected in zip(fit.credible(), (own_low, own_high), strict=True):
        pd.testing.assert_frame_equal(bound[kept], expected[kept])
