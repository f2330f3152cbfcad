import numpy as np
import pandas as pd
import pytest
from scipy import stats

import staqr
from staqr import StaqrError, StaqrWarning
from staqr.results.prediction import constants
from staqr.results.tables import freedom
from tests.support import default, quick, toy, unwarned

TAUS = [0.1, 0.5, 0.9]


def houses(rows, seed):
    rng = np.random.default_rng(seed)
    table = pd.DataFrame({"x": rng.random(rows), "z": rng.random(rows) + 0.5})
    table["g"] = rng.choice(["a", "b"], rows)
    return table.assign(y=price(table, rng.normal(size=rows)))


def price(d, error):
    return np.exp(0.3 * (np.sin(4 * d.x) + (d.g == "b") + np.log(d.z) + d.z * error))


def children(count, visits, seed):
    rng, who = np.random.default_rng(seed), np.repeat(np.arange(count), visits)
    age, effects = rng.uniform(0, 4, len(who)), rng.gamma(2, size=(2, count))[:, who] - 2
    noise = rng.normal(0, 0.4, len(who))
    return pd.DataFrame(
        {"id": who, "age": age, "y": age + effects[0] * 0.6 + effects[1] * age / 4 + noise}
    )


DATA, NEW = houses(3000, 0), houses(6, 1).set_axis(list("uvwxyz"))


@pytest.fixture(scope="module")
def fit():
    return default("log(y) ~ s(x) + z + log(z) + g", DATA, tau=TAUS)


@pytest.fixture(scope="module")
def growth():
    return unwarned("y ~ s(age) + (1 + age | id)", children(1500, 4, 0), tau=TAUS, method="ep")


def truth(d):
    return np.array([price(d, error) for error in stats.norm.ppf(TAUS)])


def assert_near(table, expected):
    assert np.abs((table["mean"] - np.ravel(expected)) / table.sd).max() < 3.5
    assert ((table.lower < table["mean"]) & (table["mean"] < table.upper)).all()


def test_draws_are_labelled_and_give_the_predictions_in_any_chunks(fit, monkeypatch):
    monkeypatch.setattr(constants, "CHUNK_VALUES", 7000)
    with pytest.warns(StaqrWarning, match="NaN for 1 row"):
        draws = fit.predict_draws(NEW.assign(x=NEW.x.drop("w")), back_transform=True)
    assert draws.dims == ("chain", "draw", "tau", "row")
    assert draws.isnull().any(["chain", "draw", "tau"]).values.tolist() == [*(NEW.index == "w")]
    draws, rows = draws.drop_sel(row="w"), NEW.drop("w")
    np.testing.assert_allclose(draws, np.exp(fit.predict_draws(rows)))
    np.testing.assert_allclose(
        draws.mean(["chain", "draw"]).T, fit.predict(rows, back_transform=True)
    )
    lower = fit.credible(rows, 0.8, back_transform=True)[0]
    np.testing.assert_allclose(draws.quantile(0.1, ["chain", "draw"]).T, lower)
    shift = fit.predict_draws(rows.assign(g="b")) - fit.predict_draws(rows.assign(g="a"))
    np.testing.assert_allclose(
        shift[..., 0], fit.posterior["linear"].sel({"linear.coefficient": "g[T.b]"})
    )


@pytest.mark.parametrize(
    "left",
    ["np.log10(y)", "log1p(y)", "sqrt(y)", "I(3 + y / 100)", "log2(2 * y - 0.1)", "standardize(y)"],
)
def test_back_transforming_gives_the_quantile_of_the_column(left):
    quantile = default(f"{left} ~ 1", DATA, tau=0.8).predict({"x": 0}, back_transform=True)
    assert quantile.iloc[0, 0] == pytest.approx(DATA.y.quantile(0.8), rel=0.01)


@pytest.mark.parametrize("left", ["I(1 / y)", "I(-y)", "I(y * -2)", "log(y / z)", "I(y ** 2)"])
def test_what_cannot_be_undone_is_refused(left):
    with pytest.raises(StaqrError, match="cannot undo"):
        default(f"{left} ~ x", DATA[:200]).predict(back_transform=True)


def test_one_row_may_be_a_dict_or_a_series(fit):
    pd.testing.assert_frame_equal(fit.predict(NEW.loc["v"]), fit.predict(NEW.loc[["v"]]))
    np.testing.assert_array_equal(fit.predict(NEW.loc["v"].to_dict()), fit.predict(NEW.loc[["v"]]))


def test_contrasts_find_the_truth(fit):
    a, b, back = NEW.assign(g="b", z=1.4), NEW.assign(g="a"), {"back_transform": True}
    contrasts = fit.contrast(a, b, **back)
    assert contrasts.index.tolist() == [(tau, row) for tau in TAUS for row in NEW.index]
    assert_near(contrasts, truth(a) - truth(b))
    assert_near(fit.contrast(a, b.loc["u"], ratio=True, **back), truth(a) / truth(b[:1]))
    assert_near(fit.contrast(a, b, average=True, **back), (truth(a) - truth(b)).mean(axis=1))
    draws = (fit.predict_draws(a) - fit.predict_draws(b)).mean("row")
    average = fit.contrast(a, b, average=True, level=0.5)
    np.testing.assert_allclose(average.upper, draws.quantile(0.75, ["chain", "draw"]))
    with pytest.raises(StaqrError, match="row by row"):
        fit.contrast(a, b[:2])
    with pytest.warns(StaqrWarning, match="may be zero"):
        default("y ~ x", toy()).contrast(toy(), toy(), ratio=True)


def test_averages_take_the_weights():
    data = DATA[:300].assign(w=lambda d: 1 + 3 * (d.g == "a"))
    fit = default("y ~ g * z", data, weights="w")
    expected = np.average(fit.slopes("z")["mean"], weights=data.w)
    assert fit.slopes("z", average=True)["mean"].item() == pytest.approx(expected)


@pytest.mark.slow
def test_slopes_go_through_every_term_of_the_column(fit):
    for column in "xz":
        step = (truth(NEW.assign(**{column: NEW[column] + 1e-6})) - truth(NEW)) / 1e-6
        assert_near(fit.slopes(column, NEW, back_transform=True), step)
    coefficients = fit.summary()["mean"].unstack()
    exact = (
        coefficients["z"].to_numpy()[:, None]
        + coefficients["log(z)"].to_numpy()[:, None] / DATA.z.to_numpy()
    )
    np.testing.assert_allclose(fit.slopes("z")["mean"], exact.ravel(), atol=1e-4)


@pytest.mark.parametrize(
    ("right", "column", "message"),
    [
        ("g", "g", "holds labels"),
        ("C(region)", "region", "holds labels"),
        ("(1 | region)", "region", "holds labels"),
        ("region + I(region > 3)", "region", "jump, or rise vertically"),
        ("sqrt(region)", "region", "jump, or rise vertically"),
        ("x", "z", "Unknown column"),
    ],
)
def test_what_has_no_slope_is_refused(right, column, message):
    with pytest.raises(StaqrError, match=message):
        unwarned(f"y ~ {right}", toy()).slopes(column)


def test_levels_are_compared_by_row(fit):
    differences = fit.compare_levels(0.1, 0.9, NEW, back_transform=True)
    assert differences.index.equals(NEW.index)
    assert_near(differences, truth(NEW)[2] - truth(NEW)[0])
    with pytest.raises(StaqrError, match="drawn apart"):
        quick("y ~ x", toy(), tau=[0.4, 0.6]).compare_levels(0.4, 0.6)


@pytest.mark.slow
def test_a_difference_of_neighbouring_levels_has_its_sampling_spread():
    tables = [
        unwarned("log(y) ~ x + z + g", houses(400, seed), tau=[0.5, 0.55]).compare_levels(0.5, 0.55)
        for seed in range(80)
    ]
    parts = pd.concat(tables).groupby("parameter")
    assert (parts.sd.mean() / parts["mean"].std()).mean() == pytest.approx(1, abs=0.2)


def test_percentiles_are_uniform_and_exact_at_the_levels(fit):
    new = houses(5000, 2).query("0.01 < x < 0.99")
    ranks = fit.percentile(new)
    assert stats.kstest(ranks.percentile / 100, "uniform").statistic < 0.03
    assert ranks.beyond.equals(~ranks.percentile.between(10, 90))
    assert ranks.z[ranks.beyond].abs().mean() == pytest.approx(1.755, abs=0.08)
    on_a_level = fit.percentile(NEW.assign(y=np.exp(fit.predict(NEW)[0.9])))
    np.testing.assert_allclose(on_a_level[["percentile", "z"]], [[90, stats.norm.ppf(0.9)]] * 6)
    with pytest.warns(StaqrWarning, match="NaN for 1 row"):
        assert fit.percentile(NEW.assign(y=NEW.y.drop("v"))).z.isna().sum() == 1
    with pytest.raises(StaqrError, match="this fit has one"):
        default("y ~ x", toy()).percentile()


@pytest.mark.slow
def test_marginal_centiles_hold_new_individuals(growth):
    new = children(20_000, 1, 1).query("0.01 < age < 3.99").eval("id = -1 - id")
    under = growth.predict(new.drop(columns="id"), groups="marginal").gt(new.y, axis=0)
    # 1,500 children fix the median to 0.011.
    np.testing.assert_allclose(under.groupby(new.age > 2).mean(), [TAUS] * 2, atol=0.03)
    assert growth.predict(new, groups="population").gt(new.y, axis=0).mean()[0.9] < 0.8
    with pytest.warns(StaqrWarning, match="has not seen"):
        placed = growth.percentile(new)
    pd.testing.assert_frame_equal(placed, growth.percentile(new, groups="marginal"))
    lower, upper = growth.credible({"age": 2.0}, groups="marginal")
    assert 0.02 < (upper - lower)[0.5].item() / 3.92 < 0.05


def test_curves_are_predictions_at_the_held_values(fit, growth):
    table = fit.curves("x", by="g", at={"z": 1.2})
    assert list(table) == ["tau", "x", "g", "mean", "lower", "upper"]
    assert table.attrs == {"response": "y", "held": {"z": 1.2}}
    part = table[table.tau == 0.9]
    expected = fit.predict(part.assign(z=1.2), back_transform=True)[0.9]
    np.testing.assert_allclose(part["mean"], expected)
    assert fit.curves("g").attrs["held"]["z"] == DATA.z.quantile(0.5, "lower")
    assert fit.curves("x", by="z", at={"x": [0.2, 0.4]}).shape == (3 * 2 * 3, 6)
    ages = {"age": [1.0, 3.0]}
    for at, groups in ((ages, "marginal"), (ages | {"id": 7}, "fitted")):
        expected = growth.predict(at, groups=groups).T.to_numpy().ravel()
        np.testing.assert_allclose(growth.curves("age", at=at)["mean"], expected)
    with pytest.raises(StaqrError, match="set by="):
        fit.curves("x", at={"z": [1, 2]})


def test_the_printed_fit_has_the_levels_side_by_side(fit):
    lines = str(fit).splitlines()
    head = next(k for k, line in enumerate(lines) if "tau 0.1" in line)
    points = [k for k, mark in enumerate(lines[head]) if mark == "."]
    assert "95% intervals" in lines[head - 1]
    for means, intervals in zip(lines[head + 1 : head + 9 : 2], lines[head + 2 :: 2], strict=False):
        assert [means[k] + intervals[k] for k in points] == [".,"] * 3
    assert "Baselines: g = a" in lines
    assert lines[-1].startswith("s(x), 1 curve")
    assert "variance" not in str(fit)


def test_degrees_of_freedom_are_a_hat_matrix_trace(fit):
    model, run = fit._model, fit._run
    rows = np.hstack([design.dot(np.eye(design.size)) for design in model.rows.designs])
    approximation, term = run.approximations[1], model.terms[1]
    gram, prior = (
        rows.T * approximation.cavities.site_precision @ rows,
        np.zeros((rows.shape[1],) * 2),
    )
    penalty = term.structure().copy()
    penalty.data = term.precision(approximation.states[1])
    prior[4:, 4:] = penalty.toarray() + 1e9 * np.outer(*[term.constraints()] * 2)
    exact = freedom.degrees_of_freedom(model, run).iloc[0]
    assert exact[0.5] == pytest.approx(np.trace(np.linalg.solve(gram + prior, gram)) - 4, abs=0.01)
    plain = default("log(y) ~ s(x)", DATA[:800], scale=0.2, method="ep")
    exact = freedom.degrees_of_freedom(plain._model, plain._run).iloc[0]
    np.testing.assert_allclose(freedom._from_draws(plain._model, plain._run)[1], exact, rtol=0.25)


@pytest.mark.slow
def test_a_loaded_fit_answers_alike(growth, tmp_path):
    growth.save(tmp_path / "fit.nc")
    pd.testing.assert_frame_equal(
        staqr.load(tmp_path / "fit.nc").curves("age"), growth.curves("age")
    )


@pytest.mark.slow
def test_marginal_centiles_allow_for_cohorts_and_for_a_sex_that_varies_more():
    rng, who = np.random.default_rng(0), np.repeat(np.arange(1500), 6)
    born, sex = rng.uniform(0, 10, 1500)[who], rng.choice(["f", "m"], 1500)[who]
    effects = np.sin(born) + np.where(sex == "m", 2, 1) * rng.normal(size=1500)[who]
    data = pd.DataFrame({"id": who, "sex": sex, "age": born + rng.uniform(0, 1.5, len(who))})
    data["y"] = 0.2 * data.age + effects + rng.normal(0, 0.3, len(who))
    fit = unwarned("y ~ sex + s(age) + (1 | id)", data, tau=TAUS, method="ep")
    under = fit.predict(groups="marginal").gt(data.y, axis=0)
    np.testing.assert_allclose(under.groupby(sex).mean(), [TAUS] * 2, atol=0.015)
    np.testing.assert_allclose(under.groupby(pd.qcut(data.age, 5)).mean(), [TAUS] * 5, atol=0.04)


def test_a_new_individual_is_a_typical_one_in_any_unit():
    fit = unwarned("log(y + 9) ~ age + (1 | id)", children(100, 8, 0))
    new, typical = (
        fit.predict(groups=groups, back_transform=True) for groups in ("new", "population")
    )
    np.testing.assert_allclose(new, typical)
    with pytest.warns(StaqrWarning, match="not seen"), pytest.raises(StaqrError, match="different"):
        fit.contrast({"age": 1, "id": -1}, {"age": 1, "id": -2})


def test_questions_that_would_mislead_are_stopped(fit):
    with pytest.raises(StaqrWarning, match="ratio of log"):
        fit.contrast(NEW, NEW, ratio=True)
    with pytest.raises(StaqrError, match="latent"):
        quick("y > 2 ~ x", toy(), scale=1).contrast({"x": 1}, {"x": 0}, ratio=True)
    with pytest.raises(StaqrError, match="Unknown column 'y'"):
        fit.percentile(NEW.drop(columns="y"))
    with pytest.warns(StaqrWarning, match="many rows share"):
        unwarned("y ~ x", toy().eval("y = y * (y > 1)"), tau=[0.8, 0.9]).percentile()


@pytest.mark.slow
def test_marginal_centiles_of_few_groups_are_not_drawn_to_the_median():
    shares, new = [], children(4000, 1, 99).query("0.2 < age < 3.8")
    for seed in range(20):
        fit = unwarned("y ~ age + (age | id)", children(60, 8, seed), tau=[0.1, 0.9], method="ep")
        shares.append(fit.predict(new, groups="marginal").gt(new.y, axis=0).mean())
    np.testing.assert_allclose(np.mean(shares, axis=0), [0.1, 0.9], atol=0.02)
    with pytest.warns(StaqrWarning, match="Fewer than 5 of the 30 groups"):
        unwarned("y ~ (1 | id)", children(30, 10, 0), tau=0.9).predict(groups="marginal")


def test_marginal_centiles_do_not_stick_at_a_censoring_limit():
    rng, who = np.random.default_rng(0), np.repeat(np.arange(300), 5)
    data = pd.DataFrame({"id": who, "x": rng.random(1500)})
    data["y"] = 3 * data.x + np.where(who % 2, 1.5, -1.5) + rng.normal(0, 0.5, 1500)
    fit = unwarned("y ~ x + (1 | id)", data, tau=[0.25, 0.75], censored=(None, 3.2), method="ep")
    x = np.linspace(0, 1, 5)
    lower, upper = (bound[0.75] for bound in fit.credible({"x": x}, groups="marginal"))
    assert ((lower < 1.5 + 3 * x) & (1.5 + 3 * x < upper)).all()
    assert (upper - lower)[:2].max() < 1  # where the quantile is under the limit
