import numpy as np
import pandas as pd
import pytest
from arviz_stats.base import array_stats

from staqr import StaqrError, StaqrWarning
from staqr.results.prediction import constants
from tests.support import lattice, quick, toy

DATA = toy(300)
NEW = toy(20, seed=1).drop(columns="y").assign(z=np.linspace(0.1, 2.9, 20))
NEW.index = [f"flat {k}" for k in range(20)][::-1]


@pytest.fixture(scope="module")
def fit():
    formula = "y ~ x + g + s(z) + mrf(region)"
    return quick(formula, DATA, maps={"region": lattice(4)}, tau=[0.9, 0.1], draws=300)


def test_the_posterior_is_labelled(fit):
    posterior = fit.posterior
    assert set(posterior) == {
        *("linear", "s(z)", "mrf(region)", "s(z).variance", "mrf(region).variance", "scale")
    }
    assert all(variable.dims[:3] == ("chain", "draw", "tau") for variable in posterior.values())
    assert posterior.tau.values.tolist() == [0.1, 0.9]
    assert posterior["linear.coefficient"].values.tolist() == ["Intercept", "x", "g[T.b]", "g[T.c]"]
    assert posterior["mrf(region)"].sel(region=15).shape == (2, 300, 2)
    assert fit.to_arviz()["posterior"].to_dataset().identical(posterior)


def test_the_summary_describes_the_draws(fit):
    draws = fit.posterior["linear"].sel({"tau": 0.9, "linear.coefficient": "x"}).values
    expected = [draws.mean(), draws.std(ddof=1), *np.quantile(draws, [0.1, 0.9])]
    expected += [array_stats.ess(draws), array_stats.rhat(draws)]
    summary = fit.summary(level=0.8)
    assert list(summary) == ["mean", "sd", "lower", "upper", "ess", "rhat"]
    assert summary.index.names == ["tau", "parameter"]
    np.testing.assert_allclose(summary.loc[(0.9, "x")], expected)


def test_the_printed_fit_says_what_was_done(fit):
    for text in ["y ~ x + g", "300", "estimated", "seed 1", "tau 0.9", "mrf(region), 16"]:
        assert text in str(fit)


def test_predictions_and_bounds_come_from_the_draws_of_the_predictor(monkeypatch):
    monkeypatch.setattr(constants, "CHUNK_VALUES", 1500)
    fit = quick("y ~ x + mrf(region)", DATA, maps={"region": lattice(4)}, tau=[0.1, 0.9])
    linear, field = fit.posterior["linear"].values, fit.posterior["mrf(region)"].values
    draws = linear[..., :1] + linear[..., 1:] * NEW.x.to_numpy() + field[..., NEW.region]
    predicted, (lower, upper) = fit.predict(NEW), fit.credible(NEW, level=0.5)
    assert predicted.index.equals(NEW.index)
    assert predicted.columns.tolist() == [0.1, 0.9]
    np.testing.assert_allclose(predicted, draws.mean(axis=(0, 1)).T)
    np.testing.assert_allclose(lower, np.quantile(draws, 0.25, axis=(0, 1)).T)
    np.testing.assert_allclose(upper, np.quantile(draws, 0.75, axis=(0, 1)).T)


def test_the_fitted_quantiles_split_the_data(fit):
    np.testing.assert_allclose(fit.predict().gt(DATA.y, axis=0).mean(), [0.1, 0.9], atol=0.04)


def test_a_prediction_does_not_depend_on_the_other_rows(fit):
    pd.testing.assert_frame_equal(fit.predict(DATA[5:6]), fit.predict()[5:6])
    assert fit.predict(NEW[:0]).shape == (0, 2)


def test_rows_with_missing_values_are_kept_with_a_reason(fit):
    new = NEW.assign(x=NEW.x.mask(NEW.index == "flat 3"))
    with pytest.warns(StaqrWarning, match=r"NaN for 1 row .* x \(1\), first in row flat 3"):
        predicted = fit.predict(new)
    assert predicted.isna().any(axis=1).tolist() == (NEW.index == "flat 3").tolist()


@pytest.mark.parametrize(
    ("new", "message"),
    [
        (NEW.assign(g="d"), "g has a new level in row flat 19: d. The model knows only a, b, c"),
        (NEW.assign(region=99), "the map lacks 1 region"),
        (NEW.drop(columns="z"), "rows lack z"),
        (NEW.assign(x="big"), "x must be numeric"),
        (NEW.assign(x=np.inf), "infinite"),
    ],
)
def test_new_rows_that_do_not_fit_are_explained(fit, new, message):
    with pytest.raises(StaqrError, match=message):
        fit.predict(new)


def test_effects_are_tidy(fit):
    effect = fit.effect("mrf(region)")
    assert list(effect) == ["tau", "region", "mean", "lower", "upper"]
    means = fit.posterior["mrf(region)"].mean(["chain", "draw"])
    np.testing.assert_allclose(effect["mean"], means.values.ravel(), atol=1e-9)
    with pytest.raises(StaqrError, match=r"Did you mean 's\(z\)'"):
        fit.effect("s(x)")
    with pytest.raises(StaqrError, match="level must be"):
        fit.effect("s(z)", level=95)
