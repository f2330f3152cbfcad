import itertools

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.special import betaln, logsumexp

from staqr import StaqrError
from tests.support import assert_mean, check_loss, grid, quick, toy


@pytest.mark.slow
@pytest.mark.parametrize("fixed", [None, 0.2])
def test_model_probabilities_and_means_agree_with_quadrature(fixed):
    rng = np.random.default_rng(2)
    x = rng.normal(size=(14, 3)) + rng.normal(size=(14, 1))
    data = pd.DataFrame(x, columns=list("uvw")).assign(y=0.6 * x[:, 0] + rng.normal(size=14))
    models = list(itertools.product([False, True], repeat=3))
    evidence, means = [], []
    for model in map(np.array, models):
        size = model.sum()
        points = np.zeros((101**size, 3))
        if size:
            points[:, model] = grid(*[(-3, 3, 101)] * size)
        log_mass = -check_loss(data.y.to_numpy() - points @ x.T, 0.4).sum(axis=1) / 0.5
        log_mass += (stats.cauchy.logpdf(points[:, model]) + np.log(0.06)).sum(axis=1)
        prior = size * np.log(fixed / (1 - fixed)) if fixed else betaln(2 + size, 1.5 + 3 - size)
        evidence.append(logsumexp(log_mass) + prior)
        means.append(np.exp(log_mass - logsumexp(log_mass)) @ points)
    probabilities = np.exp(evidence - logsumexp(evidence))

    options = f"probability={fixed}" if fixed else "a=2, b=1.5"
    formula = f"y ~ 0 + ssvs(u + v + w, {options}, standardise=False)"
    posterior = quick(formula, data, tau=0.4, scale=0.5, draws=4000 if fixed else 20_000).posterior
    included = posterior["ssvs.included"].values
    assert_mean((included == np.array(models)).all(axis=-1), probabilities)
    assert_mean(posterior["ssvs"], probabilities @ means)
    if not fixed:
        assert_mean(
            posterior["ssvs.probability"], probabilities @ (2 + np.sum(models, axis=1)) / 6.5
        )
    assert ((posterior["ssvs"].values != 0) == included).all()


@pytest.fixture(scope="module")
def fit():
    return quick("y ~ s(z) + ssvs(x + region + g + I(x ** 2))", toy(), tau=[0.25, 0.5], draws=500)


def test_the_tables_agree_with_each_other(fit):
    shares, top = fit.inclusion(), fit.top_models(0.5, count=100)
    assert shares.columns.tolist() == [0.25, 0.5]
    assert fit.median_model(0.5) == ["x", "region"] == list(top.predictors[1])
    assert fit.median_model(0.5, threshold=1e-9) == list(shares.index[shares[0.5] > 0])
    assert top.probability.is_monotonic_decreasing
    for name, share in shares[0.5].items():
        assert top.probability[[name in m for m in top.predictors]].sum() == pytest.approx(share)
    with pytest.raises(StaqrError, match=r"tau to one of 0.25, 0.5"):
        fit.median_model()
    with pytest.raises(StaqrError, match="needs an ssvs"):
        quick("y ~ x", toy()).inclusion()


def test_the_plots_show_the_tables(fit):
    ax = fit.plot_inclusion()
    names = [label.get_text() for label in ax.get_yticklabels()]
    np.testing.assert_array_equal(ax.lines[1].get_xdata(), fit.inclusion().loc[names, 0.5])
    assert len(fit.plot_models(0.5, 3).get_xticks()) == 3
    assert fit.plot_selected().get_yticklabels()[0].get_text() == "x"


def test_a_factor_can_be_forced_in_and_the_intercept_selected():
    data = toy().eval("y = y - 1 - sin(2 * z) - 0.1 * region")
    shares = quick("y ~ ssvs(1 + x + g, include='g')", data, draws=500).inclusion()[0.5]
    assert shares.drop("Intercept").to_dict() == {"x": 1, "g[T.b]": 1, "g[T.c]": 1}
    assert 0 < shares["Intercept"] < 0.5


def test_selection_among_basis_functions_finds_a_bump():
    z = np.linspace(0, 1, 300)
    bump = 3 * np.maximum(1 - 10 * np.abs(z - 0.5), 0)
    data = pd.DataFrame({"z": z, "y": bump + np.random.default_rng(0).normal(0, 0.3, 300)})
    fit = quick("y ~ ssvs(bs(z, df=10, degree=1))", data, draws=500)
    assert fit.median_model() == ["bs(z, df=10, degree=1)[4]"]
    assert fit.predict(pd.DataFrame({"z": [0.5]})).iloc[0, 0] == pytest.approx(3, abs=0.3)
