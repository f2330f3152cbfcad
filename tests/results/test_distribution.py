"""A fit's predictive distributions hold for new rows, and agree with its other answers."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import staqr
from staqr import StaqrError, StaqrWarning
from staqr.distribution.shape import Positions, Shape
from tests.support import default, quick, toy, unwarned

TAUS = [0.02, 0.1, 0.5, 0.9, 0.98]


def table(rows, seed=0, law=stats.norm):
    rng = np.random.default_rng(seed)
    x = rng.uniform(size=rows)
    return pd.DataFrame(
        {"x": x, "y": np.exp(x + (0.2 + 0.3 * x) * law.rvs(size=rows, random_state=rng))}
    )


NEW = table(6, 1).set_axis(list("uvwxyz"))


@pytest.fixture(scope="module")
def fit():
    return default("log(y) ~ x", table(4000), tau=TAUS)


def test_it_is_the_true_distribution_in_the_responses_unit(fit):
    truth = stats.lognorm(0.2 + 0.3 * NEW.x, scale=np.exp(NEW.x))
    ours = fit.distribution(NEW, back_transform=True)
    np.testing.assert_allclose(ours.cdf(NEW.y), truth.cdf(NEW.y), atol=0.035)
    lower, upper = ours.interval(0.99)
    assert np.mean(truth.cdf(upper) - truth.cdf(lower)) == pytest.approx(0.99, abs=0.006)
    np.testing.assert_allclose(ours.mean(), truth.mean(), rtol=0.03)
    assert ours.sf(-1).eq(1).all()
    assert ours.cdf(np.inf).eq(1).all()


def test_its_answers_agree_with_each_other_and_with_the_fits(fit):
    ours, count = fit.distribution(NEW), 100_000
    for tau in TAUS:
        np.testing.assert_allclose(ours.ppf(tau), fit.predict(NEW)[tau])
    np.testing.assert_allclose(100 * ours.cdf(np.log(NEW.y)), fit.percentile(NEW).percentile)
    np.testing.assert_allclose(ours.sf(ours.ppf(1 - 1e-9)), 1e-9, rtol=1e-5)
    draws, error = np.sort(ours.rvs(count, seed=1), axis=0), 4 * 0.5 / np.sqrt(count / 10)
    np.testing.assert_allclose(ours.mean(), draws.mean(axis=0), atol=error / 3)
    np.testing.assert_allclose(ours.tail_mean(0.1), draws[: count // 10].mean(axis=0), atol=error)
    np.testing.assert_allclose(ours.tail_mean(0.9), draws[-count // 10 :].mean(axis=0), atol=error)
    first, second = ours.rvs(count, seed=2), ours.rvs(count, seed=3)
    energy = abs(first - 1).mean(axis=0) - abs(first - second).mean(axis=0) / 2
    np.testing.assert_allclose(ours.crps(1), energy, atol=error / 3)


def test_arguments_follow_the_rows(fit, monkeypatch):
    ours = fit.distribution(NEW, back_transform=True)
    expected = ours.cdf(NEW.y)
    monkeypatch.setattr("staqr.distribution.constants.CHUNK_ROWS", 4)
    pd.testing.assert_series_equal(ours.cdf(NEW.y[::-1]), expected)
    several = fit.distribution({"x": NEW.x["u"]}, back_transform=True).cdf([1.0, NEW.y["u"]])
    assert several[NEW.y["u"]] == pytest.approx(expected["u"])
    with pytest.warns(StaqrWarning, match="missing"):
        gaps = fit.distribution(NEW.assign(x=NEW.x.drop("v"))).crps(
            NEW.y.drop("z").reindex(NEW.index)
        )
    assert list(gaps.index[gaps.isna()]) == ["v", "z"]
    assert fit.distribution(NEW[:0]).mean().empty


@pytest.mark.parametrize(
    ("ask", "message"),
    [
        (lambda d: d.ppf(1), "p must"),
        (lambda d: d.interval(95), "confidence must"),
        (lambda d: d.cdf([1, 2]), "one for each of the 6 rows"),
        (lambda d: d.sf("high"), "must be numbers"),
        (lambda d: d.plot(6), "row must"),
        (lambda _: default("y ~ x", toy(), tau=[0.2, 0.8]).distribution(), "3 or more levels"),
        (lambda _: quick("y > 2 ~ z", toy(), scale=1).distribution(), "predict_proba"),
    ],
)
def test_what_cannot_be_answered_is_refused(fit, ask, message):
    with pytest.raises(StaqrError, match=message):
        ask(fit.distribution(NEW))


def test_a_mean_that_a_tail_lacks_is_refused():
    data = toy(1000).assign(y=lambda d: d.x + abs(stats.cauchy.rvs(size=1000, random_state=0)))
    ours = unwarned("y ~ x", data, tau=TAUS).distribution(data[:3])
    for ask in ours.mean, lambda: ours.tail_mean(0.9):
        with pytest.raises(StaqrError, match="upper tail of y may be too heavy"):
            ask()
    assert np.isfinite([ours.tail_mean(0.1), ours.crps(1)]).all()
    wide = default("log(y) ~ x", table(1000, law=stats.laplace(scale=4)), tau=TAUS)
    with pytest.raises(StaqrError, match="upper tail of y"):
        wide.distribution(NEW, back_transform=True).mean()


def test_a_tail_grows_with_the_fits_uncertainty():
    fit = unwarned("y ~ x", toy(300), tau=[0.1, 0.5, 0.9])
    ours = fit.distribution(pd.DataFrame({"x": [0, 60]}))
    reach = (ours.ppf(0.99) - ours.ppf(0.9)) / (
        ours.ppf(0.9) - ours.ppf(0.5) + ours.ppf(0.9)[0] - ours.ppf(0.5)[0]
    )
    assert reach[1] > 1.5 * reach[0]


def test_zeros_keep_their_chance_through_a_transform():
    data = table(3000).assign(y=lambda d: d.y * (np.random.default_rng(3).random(3000) < 0.7))
    fit = unwarned("log1p(y) ~ x", data, tau=[0.1, 0.5, 0.75, 0.9])
    ours = fit.distribution(NEW, back_transform=True)
    np.testing.assert_allclose(ours.cdf(0), 0.3, atol=0.05)
    assert ours.ppf(0.2).eq(0).all()
    assert ours.cdf(-1e-6).eq(0).all()
    assert "%" in ours.plot().texts[0].get_text()
    np.testing.assert_allclose(
        [bar.get_height() for bar in fit.plot_percentiles().patches[:10]], 0.1, atol=0.03
    )


@pytest.mark.slow
def test_lifetimes_get_the_distribution_of_the_event():
    rng = np.random.default_rng(0)
    x, dropout = rng.uniform(size=1500), rng.uniform(9, 18, 1500)
    times = rng.normal(10 + x)
    data = pd.DataFrame({"x": x, "t": np.minimum(times, dropout), "died": times <= dropout})
    ours = unwarned("t ~ x", data, event="died", tau=[0.25, 0.5, 0.75]).distribution({"x": 0.5})
    levels = stats.norm.cdf(ours.ppf([0.1, 0.9, 0.99]), 10.5)
    np.testing.assert_array_less(abs(levels - [0.1, 0.9, 0.99]), [0.03, 0.03, 0.01])
    assert ours.mean().item() == pytest.approx(10.5, abs=0.12)


def test_a_hidden_tail_gets_a_warning():
    data = toy(600).assign(y=lambda d: np.random.default_rng(1).normal(size=600).clip(max=0.7))
    fit = unwarned("y ~ x", data, tau=[0.1, 0.5, 0.9], censored=(None, 0.7))
    with pytest.warns(StaqrWarning, match="over the quantile at tau = 0.9 are censored"):
        ours = fit.distribution({"x": 0})
    np.testing.assert_allclose(ours.cdf([-2, 0]), stats.norm.cdf([-2, 0]), atol=0.06)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*has not seen", "ignore:Fewer than 5")
@pytest.mark.parametrize("size", [4, 20])
def test_it_holds_for_known_and_for_new_individuals(size):
    rng = np.random.default_rng(0)
    effects = rng.normal(size=8000)

    def rows(ids):
        x = rng.uniform(size=len(ids))
        return pd.DataFrame(
            {"id": ids, "x": x, "y": x + effects[ids] + rng.normal(0, 0.7, len(ids))}
        )

    fit = unwarned("y ~ x + (1 | id)", rows(np.arange(4000) // size), tau=TAUS)
    known, new = rows(np.arange(4000) // size), rows(np.arange(4000, 8000))
    for data, groups in (known, "fitted"), (new, "fitted"), (new, "new"):
        chances = fit.distribution(data, groups=groups).cdf(data.y)
        assert stats.kstest(chances, "uniform").statistic < 0.06
        assert chances.between(0.005, 0.995).mean() == pytest.approx(0.99, abs=0.012)  # 200 groups


@pytest.mark.slow
def test_the_papers_scale_and_a_loaded_fit_have_one(tmp_path):
    fit = quick("log(y) ~ x", table(1000), tau=[0.1, 0.5, 0.9], draws=200)
    fit.save(tmp_path / "fit.nc")
    new = table(4000, 2)
    chances = staqr.load(tmp_path / "fit.nc").distribution(new).cdf(np.log(new.y))
    assert stats.kstest(chances, "uniform").statistic < 0.05
    assert [round(bar.get_height(), 1) for bar in fit.plot_percentiles(new, 5).patches[:5]] == [
        0.2
    ] * 5


def test_the_far_tail_is_right_even_if_twice_too_many_rows_pass_the_last_level():
    count, last_level = 50_000, stats.norm.isf(0.04)
    scores = stats.norm.ppf((np.arange(count) + 0.5) / count)
    rows = Positions(1 + scores / last_level, np.zeros(count), np.ones(count))
    shape = Shape.of(rows, np.array([0.02, 0.5, 0.98]), count, np.inf)
    bounds = shape.position(stats.norm.ppf([0.005, 0.995]))
    np.testing.assert_allclose(stats.norm.cdf(-abs(bounds - 1) * last_level), 0.005, rtol=0.1)
