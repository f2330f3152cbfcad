import numpy as np
import pandas as pd
import pytest

import staqr
from staqr import StaqrError
from tests.support import check_loss, quick, toy

pytestmark = pytest.mark.filterwarnings("ignore::staqr.ConvergenceWarning")
DATA = toy(300)
BRIEF = {
    "draws": 100,
    "warmup": 100,
    "chains": 2,
    "seed": 1,
    "scale": "estimate",
    "progress": False,
}


@pytest.fixture(scope="module")
def fit():
    return quick("y ~ x + s(z)", DATA, tau=[0.45, 0.5, 0.55], draws=1000)


@pytest.mark.slow
def test_rearranged_quantiles_do_not_cross_and_stay_within_their_bounds(fit):
    far = DATA.assign(x=np.linspace(-300, 300, 300))
    raw, ordered, (lower, upper) = (
        fit.predict(far, rearrange=False),
        fit.predict(far),
        fit.credible(far),
    )
    assert (np.diff(raw) < 0).any()
    np.testing.assert_array_equal(ordered, np.sort(raw))
    assert ((lower <= ordered) & (ordered <= upper)).all(axis=None)


def test_a_simultaneous_band_holds_whole_draws(fit):
    band = fit.effect("s(z)", level=0.9, simultaneous=True).query("tau == 0.5")
    draws = fit.posterior["s(z)"].sel(tau=0.5).values.reshape(2000, -1)
    curves = fit._model.term("s(z)").design(band).dot(draws.T).T
    inside = (band.lower.to_numpy() < curves) & (curves < band.upper.to_numpy())
    assert inside.all(axis=1).mean() == pytest.approx(0.9, abs=0.002)


def test_loss_and_shares_are_the_plain_expressions(fit):
    new = toy(100, seed=1).assign(z=DATA.z[:100])
    residual = new.y - fit.predict(new)[0.45]
    assert fit.check_loss(new)[0.45] == pytest.approx(check_loss(residual, 0.45).mean())
    assert fit.calibration(new).loc[0.45].tolist() == [(residual < 0).mean(), 100]
    by_group = fit.calibration(new, along="g").share[0.45]
    assert by_group.tolist() == (residual < 0).groupby(new.g).mean().tolist()
    line = fit.plot_calibration(new, "z", bins=4).lines[0]
    np.testing.assert_allclose(line.get_ydata(), (residual < 0).groupby(pd.qcut(new.z, 4)).mean())


def test_cluster_robust_errors_are_the_sandwich():
    rng = np.random.default_rng(0)
    cluster = np.repeat(np.arange(150), 12)
    x = rng.normal(size=150)[cluster]
    data = pd.DataFrame(
        {"x": x, "y": x + 0.8 * rng.normal(size=150)[cluster] + 0.6 * rng.normal(size=1800)}
    )
    fit = quick("y ~ x", data, draws=3000)
    design = np.column_stack([np.ones(1800), x])
    scores = pd.DataFrame(design * (0.5 - (data.y < fit.predict()[0.5]).to_numpy())[:, None])
    covariance = np.cov(fit.posterior["linear"].values.reshape(-1, 2).T)
    influence = scores.groupby(cluster).sum() @ covariance / fit.posterior["scale"].values.mean()
    summary = fit.summary(cluster=pd.Series(cluster)[::-1]).loc[0.5]
    errors = ((summary.robust_upper - summary["mean"]) / 1.96)[:2]
    np.testing.assert_allclose(errors, np.sqrt((influence**2).sum()), rtol=0.1)
    assert (errors > 2 * summary.sd[:2]).all()
    with pytest.raises(StaqrError, match=r"cluster=data\['school'\]"):
        fit.summary(cluster="school")


@pytest.mark.slow
def test_loo_is_close_to_refitting_without_each_row():
    data = DATA[:30]
    table = quick("y ~ x", data, draws=4000).loo()
    refitted = staqr.cross_validate("y ~ x", data, folds=30, jobs=1, **BRIEF | {"draws": 1000})
    assert table.loss[0.5] == pytest.approx(refitted.scores.loss[0.5], rel=0.015)
    assert table.unreliable[0.5] == 0
    assert table.p_loo[0.5] > 0


@pytest.mark.slow
def test_compare_by_loo_prefers_the_true_model(fit):
    table = staqr.compare({"line": quick("y ~ x", DATA, draws=500), "curve": fit}, criterion="loo")
    assert table.index.tolist() == [(0.5, "curve"), (0.5, "line")]


@pytest.mark.slow
def test_cross_validation_predicts_each_fold_from_the_others():
    data, folds = DATA.assign(x=DATA.x.mask(DATA.index == 4))[::-1], np.arange(300) % 3
    result = staqr.cross_validate("y ~ x", data, folds=folds, tau=[0.2, 0.8], jobs=2, **BRIEF)
    expected = quick("y ~ x", data[folds != 0], tau=[0.2, 0.8]).predict(data[folds == 0])
    pd.testing.assert_frame_equal(result.predictions.loc[expected.index], expected)
    residual = (data.y - result.predictions[0.2]).dropna()
    assert len(residual) == 299
    assert result.scores.loss[0.2] == pytest.approx(check_loss(residual, 0.2).mean())
    assert result.scores.share[0.2] == pytest.approx((residual < 0).mean())


def test_groups_stay_in_one_fold_and_are_predicted_as_new():
    options = {"folds": 4, "group": "region", "jobs": 1, **BRIEF}
    result = staqr.cross_validate("y ~ x + re(1 | region)", DATA, **options)
    assert (result.folds.groupby(DATA.region).nunique() == 1).all()
    assert np.isfinite(result.scores).all(axis=None)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"folds": 1}, "folds must be"),
        ({"folds": [0, 1]}, "a label for every row"),
        ({"taus": 0.5}, "Did you mean 'tau'"),
        ({"group": "g", "folds": 3}, "held out: g has a new level"),
    ],
)
def test_bad_folds_are_explained(options, message):
    with pytest.raises(StaqrError, match=message):
        staqr.cross_validate("y ~ x + g", DATA, jobs=1, **options, **BRIEF)


def test_a_basis_does_not_stop_cross_validation_at_the_ends_of_its_range():
    validation = staqr.cross_validate(
        "y ~ bs(z, df=5)", toy(), folds=3, seed=1, jobs=1, progress=False
    )
    assert len(validation) == 200
    assert validation.scores.share.item() == pytest.approx(0.5, abs=0.1)
