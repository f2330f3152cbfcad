"""Group terms are deviations, so their mean effects are the same however the model is written."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import staqr
from staqr.terms import Linear
from tests.io.everything import CASES, DATA, fitted
from tests.support import lattice, quick, toy, unwarned

GROUPS, SIZE = 60, 10
NEW = pd.DataFrame({"t": [0.0, 1, 0, 1], "g": list("aabb"), "x": 0.5})


def panel():
    rng, ids = np.random.default_rng(0), np.repeat(np.arange(GROUPS), SIZE)
    data = pd.DataFrame({"id": ids, "t": rng.normal(1, 1, len(ids)), "x": rng.random(len(ids))})
    data["g"], effects = np.where(ids % 2, "a", "b"), rng.normal(0, 0.3, (2, GROUPS))[:, ids]
    signal = 1 + effects[0] + (2 + effects[1]) * data.t + (data.g == "b")
    return data.assign(y=signal + rng.normal(0, 0.3, len(ids)))


@cache
def results(fixed, term):
    """Return the population's predictions, their bands' widths, and the slopes' deviations."""
    fit = quick(f"y ~ {fixed} + {term}(1 + t | id)", panel(), draws=400)
    lower, upper = fit.credible(NEW, groups="population")
    slopes = fit.effect(f"{term}(id)").query("effect == 't'")["mean"]
    return fit.predict(NEW, groups="population"), upper - lower, slopes


@pytest.mark.slow
@settings(max_examples=9)
@given(
    st.sampled_from(["{} + g", "0 + g + {}", "ridge({} + g, a=100, b=10000)"]),
    st.sampled_from(["t", "center(t)", "I(t / 1000)", "I(3 * t + 2000)"]),
    st.sampled_from(["re", "dpm"]),
)
def test_equivalent_models_give_the_same_fit(fixed, slope, term):
    (medians, widths, slopes), expected = results(fixed.format(slope), term), results("t + g", term)
    np.testing.assert_allclose((medians - expected[0]) / expected[1], 0, atol=0.08)  # 0.3 sd
    np.testing.assert_allclose(widths, expected[1], rtol=0.25)
    np.testing.assert_allclose(slopes, expected[2], atol=0.04)


@pytest.mark.slow
@pytest.mark.parametrize("term", ["re", "dpm"])
def test_a_mean_slope_has_the_sampling_error_of_the_groups(term):
    row = quick(f"y ~ g + lasso(t + x) + {term}(1 + t | id)", panel(), draws=600).summary()
    slopes = panel().groupby("id").apply(lambda group: np.polyfit(group.t, group.y, 1)[0])
    assert row.loc[(0.5, "t"), "mean"] == pytest.approx(slopes.mean(), abs=0.03)
    assert row.loc[(0.5, "t"), "sd"] == pytest.approx(slopes.sem(), rel=0.2)


@pytest.mark.parametrize(
    ("right", "added"),
    [
        ("g", "t"),
        ("0 + x", "Intercept, t"),
        ("g:t", None),
        ("0 + g + center(t)", None),
        ("s(t)", None),
        ("s(x, by=t)", None),
        (".", None),
        ("s(x)", "t"),
        ("ridge(center(t) + x)", None),
        ("ridge(g:t)", "t"),
        ("ridge(bs(t, df=5))", "t"),
        ("s(t, cyclic=(-4, 6))", "t"),
    ],
)
def test_a_mean_effect_is_added_and_named_unless_it_is_spanned(right, added):
    fit = unwarned(f"y ~ {right} + re(1 + t | id)", panel())
    assert (f"groups' effects: {added}." in str(fit)) == ("means" in fit.posterior) == bool(added)
    slope = np.diff(fit.predict(NEW, groups="population")[0.5])[0]
    assert slope == pytest.approx(2, abs=0.2)
    assert fit.summary().loc[(0.5, "re(id).variance[t]"), "mean"] < 0.2


@pytest.mark.slow
@pytest.mark.parametrize("term", ["re", "dpm"])
def test_a_random_slope_does_not_depend_on_where_its_column_starts(term):
    rows, predictions = NEW.assign(id=3), []
    for start in (20, 2000):
        fit = quick(f"y ~ g + t + {term}(1 + t | id)", panel().eval(f"t = t + {start}"), draws=300)
        shifted = rows.eval(f"t = t + {start}")
        predictions.append([fit.predict(shifted), *fit.credible(shifted, groups="new")])
        assert fit.summary().loc[(0.5, f"{term}(id).variance[t]"), "mean"] > 0.04
    np.testing.assert_allclose(predictions[0][0], predictions[1][0], atol=0.05)
    np.testing.assert_allclose(predictions[0][1:], predictions[1][1:], atol=0.25)
    individual = panel().query("id == 3")
    np.testing.assert_allclose(
        predictions[1][0][0.5][:2],
        np.polyval(np.polyfit(individual.t, individual.y, 1), [0, 1]),
        atol=0.25,
    )


def test_a_curve_stands_for_a_function_of_its_own_column_only():
    data = panel().eval("near = t + x / 20")
    assert "means" not in unwarned("y ~ s(t) + re(0 + I(t ** 2) | id)", data).posterior
    assert "means" in unwarned("y ~ s(t) + re(0 + near | id)", data).posterior


@pytest.mark.parametrize("term", ["re", "dpm"])
def test_a_tight_prior_on_the_intercept_holds(term):
    prior = Linear(prior_mean=0.8, prior_covariance=1e-6)
    fit = quick(f"y ~ {term}(1 + t | id)", panel(), terms=[prior])
    assert fit.summary().loc[(0.5, "Intercept"), "mean"] == pytest.approx(0.8, abs=0.002)


def assert_adds_up(fit, rows):
    """Interpolate each term's effect at some rows, and compare the sum with the population's."""
    model, tau = fit._model, fit.tau[0]
    frame, summary = model.recipe.apply(rows)[0].assign(Intercept=1.0), fit.summary()["mean"][tau]
    total = rows.get(model.response.offset, 0.0)
    for term in model.terms:
        if term.tabulated:
            total = total + frame[list(term.columns)].to_numpy() @ summary[list(term.columns)]
        elif not term.offers().groups:
            effect = fit.effect(term.name).query("tau == @tau")
            # The effect on its grid fixes the coefficients, up to what no row sees.
            design = term.design(effect).dot(np.eye(fit._run.draws[term.name].shape[3]))
            solved = np.linalg.lstsq(design, effect["mean"])[0]
            total = total + term.design(frame).dot(solved)
    expected = fit.predict(rows, groups="population", rearrange=False)[tau]
    np.testing.assert_allclose(total, expected, atol=1e-6)


@pytest.mark.parametrize("case", CASES)
def test_the_effects_of_every_term_add_up_to_the_population(case):
    assert_adds_up(fitted(case), DATA)


@pytest.mark.parametrize(
    "right",
    ["s(z, by=g)", "s(z, by=x) + (x | g)", "mrf(part)", "mrf(region, by=g) + dpm(z | region)"],
)
def test_effects_that_carry_a_level_add_up_too(right):
    maps = {"region": lattice(4), "part": {0: [1], 1: [0], 2: [3], 3: [2], 4: []}}
    data = toy(300).eval("part = region % 5")
    assert_adds_up(quick(f"y ~ {right}", data, maps=maps), data)


@pytest.mark.filterwarnings("ignore::staqr.ConvergenceWarning")
def test_the_effect_of_age_is_the_population_curve():
    visits = staqr.datasets.simulate_growth(100, seed=1)
    options = {"draws": 100, "warmup": 100, "chains": 1, "seed": 1, "progress": False}
    fit = staqr.presets.growth_curves("bmi ~ sex", visits, 0.5, **options)
    effect = fit.effect("s(age)")
    curve = fit.predict(effect[["age"]].assign(sex=0), groups="population")[0.5]
    assert np.ptp(effect["mean"] - curve) < 1e-9
